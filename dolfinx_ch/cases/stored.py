"""The copy of a case that its output folder keeps, and from which it resumes."""

import shutil
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import tomli_w

from dolfinx_ch.cases.reading import read_case
from dolfinx_ch.cases.schema import Case
from dolfinx_ch.meshes.box import box_of
from dolfinx_ch.meshes.files import mesh_files
from dolfinx_ch.output import atomic
from dolfinx_ch.output.claim import CASE
from dolfinx_ch.simulation.simulation import Simulation
from dolfinx_ch.support.errors import InputError
from dolfinx_ch.support.parallel import on_root

_MAY_CHANGE = ("time.", "output.", "method.solver", "method.petsc")


def with_defaults(case: Case, simulation: Simulation) -> Case:
    filled = case.model_copy(deep=True)
    filled.method.degree = simulation._scheme.degree
    if box := box_of(simulation.mesh):
        filled.mesh.origin, filled.mesh.cell_type = list(box.origin), box.cell_type
        filled.mesh.periodic, filled.mesh.perturbation = case.mesh.periodic or [], box.perturbation
    return filled


def store_case(case: Case, source: Path, folder: Path) -> None:
    """Write the case into `folder`, with a copy of its mesh, which is relative to `source`."""
    tables = case.model_dump(exclude_none=True)
    if case.mesh.file and source != folder:
        mesh = source / case.mesh.file
        files = [file.resolve() for file in mesh_files(mesh)]
        # Data files keep their places relative to the XDMF file that names them.
        common = next(p for p in files[0].parents if all(f.is_relative_to(p) for f in files))
        for file in files:
            copy = folder / "mesh" / file.relative_to(common)
            copy.parent.mkdir(parents=True, exist_ok=True)
            with atomic.replacing(copy) as draft:
                shutil.copyfile(file, draft)
        tables["mesh"]["file"] = ("mesh" / files[0].relative_to(common)).as_posix()
    atomic.write_text(folder / CASE, tomli_w.dumps(tables))


def stored_case(folder: Path, settings: Sequence[str], comm: MPI.Comm) -> Case:
    for setting in settings:
        if not setting.strip().startswith(_MAY_CHANGE):
            raise InputError(
                f"--set {setting!r} would make this another run. A resumed run may change "
                "[time], [output], method.solver and method.petsc."
            )
    if not on_root(comm, (folder / CASE).is_file):
        raise InputError(
            f"'{folder}' holds no {CASE}. Give the output folder of `dolfinx-ch run`. "
            "A run made in Python resumes with Output(folder, resume=True)."
        )
    return on_root(comm, lambda: read_case(folder / CASE, settings))
