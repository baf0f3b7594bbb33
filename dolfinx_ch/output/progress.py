"""The observer that shows how far a run has come."""

import math
import sys
import time as clock
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from dolfinx_ch.simulation.simulation import Simulation

_SECONDS_PER_LINE = 5.0


class Progress:
    """An observer that shows time, step size and energy: a bar on a terminal, else plain lines."""

    def __init__(self) -> None:
        self._bar: tqdm | None = None
        self._shown_at = -math.inf

    def __call__(self, simulation: Simulation) -> None:
        if simulation.mesh.comm.rank != 0:
            return
        row = simulation._evolution.rows[-1]
        text = f"step {row.step}  t = {row.time:.6g}  dt = {row.dt:.3g}"
        text += f"  energy = {row.free_energy:.8g}"
        if self._bar is not None:
            self._bar.set_description_str(text, refresh=False)
            self._bar.update(min(row.time, self._bar.total) - self._bar.n)
        elif simulation._landed or clock.monotonic() - self._shown_at > _SECONDS_PER_LINE:
            print(text, file=sys.stderr, flush=True)
            self._shown_at = clock.monotonic()

    @contextmanager
    def _attach(self, simulation: Simulation, until: float) -> Iterator[None]:
        if simulation.mesh.comm.rank == 0 and sys.stderr.isatty():
            layout = "{percentage:3.0f}% |{bar}| {desc}  [{elapsed}]"
            self._bar = tqdm(total=until, bar_format=layout, miniters=0)
        try:
            yield
        finally:
            if self._bar is not None:
                self._bar.close()
            self._bar = None
