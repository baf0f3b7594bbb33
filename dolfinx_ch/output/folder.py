"""The observer that keeps a run in a folder."""

import json
import os
import time as clock
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from dolfinx_ch.output import atomic, series, table
from dolfinx_ch.output.checkpoint import load_checkpoint, save_checkpoint
from dolfinx_ch.output.claim import CHECKPOINT, SUMMARY, claim, locked
from dolfinx_ch.output.versions import versions
from dolfinx_ch.simulation.history import Row
from dolfinx_ch.simulation.simulation import Simulation
from dolfinx_ch.support.errors import InputError, SolverError, positive, warn
from dolfinx_ch.support.parallel import anywhere, on_root
from dolfinx_ch.support.signals import deferred_signals

FORMAT = 1
_MOST_UNKNOWNS_TO_DRAW = 2_000_000


class Output:
    """An observer that writes the history, fields, checkpoints, a summary and pictures.

    Fields and a checkpoint are written at the start and at each time that `run` lands on. Ctrl-C
    and SIGTERM take effect after the current step, once a checkpoint is written.

    Args:
        folder: Where to write. One that already holds a run needs `overwrite` or `resume`.
        overwrite: Replace the run in the folder.
        resume: Go on from the folder's checkpoint, if there is one.
        checkpoint_interval: Seconds of wall-clock time between further checkpoints.
        fields: Whether to write φ and μ for ParaView.
        pictures: Whether to draw the final field and the history.
    """

    def __init__(
        self,
        folder: str | os.PathLike,
        *,
        overwrite: bool = False,
        resume: bool = False,
        checkpoint_interval: float = 600.0,
        fields: bool = True,
        pictures: bool = True,
    ) -> None:
        if overwrite and resume:
            raise InputError("overwrite and resume exclude each other. Choose one.")
        self.folder = Path(folder)
        self._overwrite, self._resume = overwrite, resume
        self._interval = positive("checkpoint_interval", checkpoint_interval)
        self._fields, self._pictures = fields, pictures
        self._series = series.FieldSeries(self.folder)
        self._simulation: Simulation | None = None
        self._rows: list[Row] = []
        self._rows_written, self._saved_step, self._saved_at = 0, 0, 0.0
        # Lets a case file store itself as soon as the folder is ours.
        self._on_open: Callable[[Path], None] = lambda folder: None

    def __call__(self, simulation: Simulation) -> None:
        self._open(simulation)
        comm, rows = simulation.mesh.comm, simulation._evolution.rows
        if len(rows) == self._rows_written:
            return
        on_root(comm, lambda: table.append_history(self.folder, rows[self._rows_written :]))
        self._rows_written = len(rows)
        if simulation._landed:
            self._save(simulation, with_fields=True)
        elif anywhere(comm, clock.monotonic() - self._saved_at > self._interval):
            self._save(simulation, with_fields=False)

    @contextmanager
    def _attach(self, simulation: Simulation, until: float) -> Iterator[None]:
        comm = simulation.mesh.comm
        with deferred_signals(comm, simulation.stop), ExitStack() as stack:
            on_root(comm, lambda: stack.enter_context(locked(self.folder)))
            self._open(simulation, until)
            self._summarise(simulation, "running")
            try:
                yield
            except SolverError as error:
                self._close(simulation, "failed", str(error))
                raise
            except (InputError, OSError) as error:
                with suppress(OSError):
                    self._summarise(simulation, "failed", str(error))
                raise
            self._close(simulation, "finished" if simulation._reached(until) else "stopped")

    def _open(self, simulation: Simulation, until: float | None = None) -> None:
        if self._simulation is simulation:
            if simulation._evolution.rows is not self._rows:
                raise InputError(
                    f"A checkpoint has been loaded, so the run no longer continues the one in "
                    f"'{self.folder}'. Make a new Output."
                )
            return
        if self._simulation is not None:
            raise InputError("This Output already serves another simulation. Make a new one.")
        comm, checkpoint = simulation.mesh.comm, self.folder / CHECKPOINT
        resumed = self._resume and on_root(comm, checkpoint.exists)
        if resumed:
            load_checkpoint(simulation, checkpoint)
        if until is not None:
            simulation._require_ahead(until)
        rows = simulation._evolution.rows

        def prepare() -> None:
            claim(self.folder, self._overwrite, self._resume)
            self._on_open(self.folder)
            self._series.keep_until(rows[-1].step if resumed else -1)
            table.write_history(self.folder, rows)

        on_root(comm, prepare)
        self._simulation, self._rows, self._rows_written = simulation, rows, len(rows)
        self._saved_at, self._saved_step = clock.monotonic(), rows[-1].step
        if not resumed:
            self._save(simulation, with_fields=True)

    def _save(self, simulation: Simulation, with_fields: bool) -> None:
        step = simulation._evolution.rows[-1].step
        if with_fields and self._fields:
            self._write_fields(simulation, step)
        save_checkpoint(simulation, self.folder / CHECKPOINT)
        self._saved_at, self._saved_step = clock.monotonic(), step

    def _write_fields(self, simulation: Simulation, step: int) -> None:
        self._series.write(step, simulation.time, {"phi": simulation.phi, "mu": simulation.mu})

    def _close(self, simulation: Simulation, outcome: str, message: str | None = None) -> None:
        self(simulation)
        if self._saved_step != simulation._evolution.rows[-1].step:
            self._save(simulation, with_fields=outcome == "failed")
        self._summarise(simulation, outcome, message)
        # A scheduler that sends SIGTERM does not wait long.
        if self._pictures and outcome != "stopped":
            self._draw(simulation)

    def _draw(self, simulation: Simulation) -> None:
        from dolfinx_ch.output.pictures import draw_function, draw_history

        on_root(
            simulation.mesh.comm,
            lambda: draw_history(simulation.history, self.folder / "history.png"),
        )
        if simulation._scheme.size > _MOST_UNKNOWNS_TO_DRAW:
            warn("Could not draw final.png: the field is too large for one rank. Use ParaView.")
        else:
            draw_function(simulation.phi, simulation.time, self.folder / "final.png")

    def _summarise(self, simulation: Simulation, outcome: str, message: str | None = None) -> None:
        history, comm = simulation.history, simulation.mesh.comm
        summary = {
            "format": FORMAT,
            "outcome": outcome,
            "message": message,
            "time": simulation.time,
            "free_energy": simulation.free_energy,
            "mass": simulation.mass,
            "steps": int(history["step"][-1]),
            "rejected_steps": int(history["rejections"].sum()),
            "newton_iterations": int(history["newton_iterations"].sum()),
            "linear_iterations": int(history["linear_iterations"].sum()),
            "unknowns": simulation._scheme.size,
            "scheme": simulation._scheme_name,
            "degree": simulation._scheme.degree,
            "solver": simulation.solver,
            "ranks": comm.size,
            "seconds": simulation._seconds,
            "versions": versions(),
        }
        text = json.dumps(summary, indent=2) + "\n"
        on_root(comm, lambda: atomic.write_text(self.folder / SUMMARY, text))
