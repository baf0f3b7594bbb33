"""Reading a run back from its folder."""

import json
import os
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_ch.output import table
from dolfinx_ch.output.checkpoint import load_checkpoint
from dolfinx_ch.output.claim import CHECKPOINT, SUMMARY
from dolfinx_ch.output.series import FieldSeries
from dolfinx_ch.simulation.simulation import Simulation
from dolfinx_ch.support.errors import InputError


class SavedRun:
    """A run's folder.

    Attributes:
        history: The columns of ``history.csv``.
        summary: The contents of ``summary.json``.
        times: The times that have fields.
    """

    def __init__(self, folder: Path) -> None:
        if not (folder / table.NAME).is_file():
            raise InputError(f"'{folder}' holds no {table.NAME}. Give the output folder of a run.")
        self.folder = folder
        self.history = table.read_history(folder)
        self.summary: dict[str, Any] = {}
        if (path := folder / SUMMARY).is_file():
            try:
                self.summary = json.loads(path.read_bytes())
            except ValueError as error:
                raise InputError(f"'{path}' is damaged ({error}). Delete it.") from None
        self._series = FieldSeries(folder)
        self._steps = {time: step for step, time in self._series.entries().items()}
        self.times = list(self._steps)

    def fields(self, time: float | None = None) -> Any:
        """A pyvista grid with "phi" and "mu", at one of `times`. Default: the last."""
        import pyvista

        matches = [t for t in self.times if time is None or np.isclose(t, time, rtol=1e-9, atol=0)]
        if not matches:
            raise InputError(f"time = {time}: '{self.folder}' has fields at {self.times}.")
        return pyvista.from_meshio(self._series.read(self._steps[matches[-1]]))

    def simulation(self, comm: MPI.Comm = MPI.COMM_WORLD) -> Simulation:
        """The simulation at its checkpoint, for a run made from a case file."""
        from dolfinx_ch.cases.build import build_simulation
        from dolfinx_ch.cases.stored import stored_case

        simulation = build_simulation(stored_case(self.folder, [], comm), self.folder, comm)
        load_checkpoint(simulation, self.folder / CHECKPOINT)
        return simulation

    def plot(self) -> list[Path]:
        """Draw the history, each field and an animation into the folder, and list the files."""
        from dolfinx_ch.output.pictures import draw_animation, draw_field, draw_history

        draw_history(self.history, path := self.folder / "history.png")
        drawn = [path]
        limits = (self.history["phi_min"].min(), self.history["phi_max"].max())
        for time, step in self._steps.items():
            path = self._series.picture(step)
            if not draw_field(self._series.read(step), time, path, limits):
                return drawn
            drawn.append(path)
        if self._steps:
            draw_animation(drawn[1:], path := self.folder / "animation.gif")
            drawn.append(path)
        return drawn


def load(folder: str | os.PathLike) -> SavedRun:
    """Open the output folder of a run, finished or not."""
    return SavedRun(Path(folder))
