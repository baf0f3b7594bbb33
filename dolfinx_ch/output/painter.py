"""A second process that loads matplotlib while a run goes on, and then paints its pictures.

Loading takes several times as long as painting. The process knows nothing of MPI, and ends when
its input does, so it cannot outlive a killed run.
"""

import io
import os
import pickle
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_ch.output.scene import Scene

_START = "import sys; sys.path[:] = sys.argv[1:]; import dolfinx_ch.output.painter as p; p.serve()"
_DONE = b"done"


class Painter:
    """Paints in this process if matplotlib is loaded already, or if the other one fails."""

    def __init__(self) -> None:
        self._jobs: list[tuple] = []
        self._process: Any = None
        if "matplotlib.figure" not in sys.modules:
            with suppress(OSError):
                self._process = subprocess.Popen(
                    [sys.executable, "-c", _START, *map(str, sys.path)],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    start_new_session=True,  # Ctrl-C is for the run
                )

    def begin(self, figure: str, content: Any, path: Path, dpi: float) -> None:
        """Start on a figure, named by its function in `painting`."""
        self._jobs.append(job := (figure, content, path.absolute(), dpi))
        if self._process:
            with suppress(OSError):
                pickle.dump(job, self._process.stdin)
                self._process.stdin.flush()

    def finish(self) -> None:
        if not self._process or not self._process.communicate()[0].endswith(_DONE):
            for job in self._jobs:
                _paint(*job)
        self._process, self._jobs = None, []

    def close(self) -> None:
        if self._process:
            self._process.kill()
            with suppress(OSError, ValueError):  # an interrupted `finish` has closed its input
                self._process.communicate()
            self._process = None


def serve() -> None:
    # A first figure loads the fonts and the rest of matplotlib.
    limits, layers = {"phi": (0.0, 1.0)}, {"phi": np.eye(2)}
    scene = Scene("t = 1", np.array([[0.0, 0.0], [1, 1]]), "xy", limits, "RdBu_r", True, layers)
    _paint("field_figure", scene, io.BytesIO(), 20)
    painters = []
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        job = pickle.load(sys.stdin.buffer)
        if not (child := os.fork()):  # the run is waiting, so its figures are painted side by side
            _paint(*job)
            os._exit(0)
        painters.append(child)
    if not sum(os.waitpid(child, 0)[1] for child in painters):
        os.write(sys.stdout.fileno(), _DONE)
    os._exit(0)


def _paint(figure: str, content: Any, path: Any, dpi: float) -> None:
    from dolfinx_ch.output import painting

    painting.save(getattr(painting, figure)(content), path, dpi)
