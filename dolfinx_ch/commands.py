"""What each command of the command line does."""

import itertools
import math
import shlex
import time
from pathlib import Path

from mpi4py import MPI

from dolfinx_ch.cases.build import build_simulation
from dolfinx_ch.cases.reading import read_case
from dolfinx_ch.cases.schema import Case
from dolfinx_ch.cases.stored import store_case, stored_case, with_defaults
from dolfinx_ch.output.folder import Output
from dolfinx_ch.output.progress import Progress
from dolfinx_ch.output.saved import load
from dolfinx_ch.output.versions import versions
from dolfinx_ch.simulation.simulation import Simulation
from dolfinx_ch.solvers.choice import SOLVERS, available_solvers
from dolfinx_ch.support.errors import InputError, Signalled
from dolfinx_ch.support.parallel import on_root


def run(
    comm: MPI.Comm, path: Path, settings: list[str], output: Path | None, overwrite: bool
) -> None:
    case = on_root(comm, lambda: read_case(path, settings))
    simulation = build_simulation(case, path.parent, comm)
    folder = output or on_root(comm, lambda: _new_folder(path.stem))
    _carry_out(case, simulation, path.parent, folder, overwrite=overwrite)


def resume(comm: MPI.Comm, folder: Path, settings: list[str]) -> None:
    case = stored_case(folder, settings, comm)
    _carry_out(case, build_simulation(case, folder, comm), folder, folder, resume=True)


def check(comm: MPI.Comm, path: Path, settings: list[str]) -> None:
    case = on_root(comm, lambda: read_case(path, settings))
    simulation = build_simulation(case, path.parent, comm)
    width, cell_size = simulation._resolution.width, simulation._resolution.cell_size
    resolution = f"{width / cell_size:.3g} (width {width:.3g}, cell size {cell_size:.3g})"
    facts = {
        "unknowns": f"{simulation._scheme.size:,} for phi",
        "cells per interface width": resolution if width < math.inf else "no interface at first",
        "solver": simulation.solver,
        "memory": f"about {simulation._plan.memory / 1e9:.2g} GB",
        "initial free energy": f"{simulation.free_energy:.8g}",
        "initial mass": f"{simulation.mass:.8g}",
    }
    _say(comm, "The case is valid.", *(f"{name}: {fact}" for name, fact in facts.items()))


def plot(comm: MPI.Comm, folder: Path) -> None:
    _say(comm, *map(str, on_root(comm, lambda: load(folder).plot())))


def info(comm: MPI.Comm) -> None:
    available = available_solvers()
    facts = versions() | {"ranks": str(comm.size), "solvers": ", ".join(["auto", *available])}
    if missing := [name for name in SOLVERS if name not in available]:
        facts["unavailable"] = f"{', '.join(missing)} (this PETSc has no hypre)"
    _say(comm, *(f"{name}: {fact}" for name, fact in facts.items()))


def _carry_out(
    case: Case, simulation: Simulation, source: Path, folder: Path, **mode: bool
) -> None:
    comm, filled = simulation.mesh.comm, with_defaults(case, simulation)
    output = Output(folder, **mode, **case.output.model_dump(exclude={"times"}))

    def on_open(_: Path) -> None:
        store_case(filled, source, folder)
        ranks = f"{comm.size} rank{'s' * (comm.size > 1)}"
        size = f"{simulation._scheme.size:,} unknowns"
        _say(comm, f"{size}, solver {simulation.solver}, {ranks}. Writing to {folder}")

    output._on_open = on_open
    try:
        simulation.run(case.time.end, times=case.output.times, observers=[output, Progress()])
    except Signalled:
        again = shlex.join(["dolfinx-ch", "resume", str(folder)])
        _say(comm, f"Saved at t = {simulation.time:.6g}. To go on: {again}")
        raise
    steps, seconds = simulation.history["step"][-1], simulation._seconds["stepping"]
    _say(
        comm,
        f"Reached t = {simulation.time:.6g} at step {steps}, after {seconds:.3g} s of stepping.",
    )


def _new_folder(name: str) -> Path:
    stem = f"results/{name}-{time.strftime('%Y%m%d-%H%M%S')}"
    for attempt in itertools.count(1):
        folder = Path(stem if attempt == 1 else f"{stem}-{attempt}")
        try:
            folder.mkdir(parents=True)
            break
        except OSError as error:
            if not folder.exists():
                raise InputError(f"'{folder}' cannot be made ({error}). Give --output.") from None
    return folder


def _say(comm: MPI.Comm, *lines: str) -> None:
    if comm.rank == 0:
        print(*lines, sep="\n", flush=True)
