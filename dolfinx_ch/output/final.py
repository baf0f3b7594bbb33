"""The pictures that end every run: final.png and history.png."""

from pathlib import Path
from typing import Any

from dolfinx_ch.output.painter import Painter
from dolfinx_ch.output.solids import RenderError
from dolfinx_ch.output.staging import Style, limits_in, phase_names, staged
from dolfinx_ch.sampling.field import fields_of, on_one_rank
from dolfinx_ch.support.errors import warn
from dolfinx_ch.support.parallel import on_root

_MOST_UNKNOWNS = 2_000_000
_STYLE = Style(dpi=130, hasty=True)


class FinalPictures:
    """Make it when the run starts, and close it whether or not it has drawn."""

    def __init__(self, simulation: Any) -> None:
        self._simulation = simulation
        self._painter = Painter() if simulation.mesh.comm.rank == 0 else None

    def draw(self, folder: Path) -> None:
        """Collective."""
        simulation, painter = self._simulation, self._painter
        comm, history = simulation.mesh.comm, simulation.history
        if painter:
            painter.begin("history_figure", history, folder / "history.png", _STYLE.dpi)
        if simulation.phi.function_space.dofmap.index_map.size_global > _MOST_UNKNOWNS:
            warn("Could not draw final.png: the field is too large for one rank. Use ParaView.")
            fields = {}
        else:
            fields = on_one_rank(fields_of(simulation.fields))

        def paint() -> None:
            assert painter
            if fields:
                phases = phase_names(fields)
                limits = limits_in(history, phases) if len(phases) > 1 else {}
                try:
                    scene = staged(fields, simulation.time, _STYLE, limits)
                    painter.begin("field_figure", scene, folder / "final.png", _STYLE.dpi)
                except RenderError as error:
                    warn(f"Could not draw final.png: {error}.")
            painter.finish()

        on_root(comm, paint)

    def close(self) -> None:
        if self._painter:
            self._painter.close()
