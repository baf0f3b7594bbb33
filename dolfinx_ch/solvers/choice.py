"""Which solvers can take a problem, and which one `auto` picks."""

import math
from dataclasses import dataclass

from mpi4py import MPI

import basix

from dolfinx_ch.discretisations import Discretisation, MixedDG
from dolfinx_ch.discretisations.elements import gauss_element
from dolfinx_ch.meshes.grid import Box
from dolfinx_ch.solvers.nested import Direct, SchurAMG
from dolfinx_ch.solvers.newton import StageSolver
from dolfinx_ch.solvers.options import has_hypre
from dolfinx_ch.solvers.presb import AIR, PresbAMG, PresbLU
from dolfinx_ch.solvers.tensor import Tensor
from dolfinx_ch.support.errors import InputError, one_of
from dolfinx_ch.support.memory import require_memory, usable_memory


@dataclass(frozen=True)
class Outline:
    """What is known of a problem before anything large is built."""

    scheme: type[Discretisation]
    degree: int
    cell_type: str
    cells: int
    box: Box | None
    mobility_varies: bool
    comm: MPI.Comm

    @property
    def dim(self) -> int:
        return len(basix.topology(basix.CellType[self.cell_type])) - 1

    @property
    def nodes_per_cell(self) -> int:
        return gauss_element(self.cell_type, self.degree).dim

    @property
    def unknowns(self) -> int:
        return self.cells * self.nodes_per_cell


@dataclass(frozen=True)
class Kind:
    build: type[StageSolver]
    # Peak bytes per unknown of φ in 2D and in 3D, at degree 1.
    memory: tuple[float, float]
    needs_hypre: bool = False
    needs_fluxes: bool = True


SOLVERS = {
    "tensor": Kind(Tensor, (750, 850)),
    "presb-lu": Kind(PresbLU, (4000, 40000)),
    "presb-amg": Kind(PresbAMG, (3300, 7000)),
    "air": Kind(AIR, (4000, 12000), needs_hypre=True),
    "schur-amg": Kind(SchurAMG, (8000, 25000), needs_hypre=True, needs_fluxes=False),
    "direct": Kind(Direct, (20000, 200000), needs_fluxes=False),
}

# Unknowns of φ up to which sparse factors beat multigrid, by dimension.
_FACTOR_LIMIT = {1: math.inf, 2: 40_000, 3: 5_000}
_FACTOR_RANKS = 4
# The Courant number of a stage from which the second solver beats the first.
_FLOW_SWITCH = {
    ("tensor", "air"): 10.0,
    ("tensor", "presb-lu"): 10.0,
    ("presb-amg", "air"): 0.5,
    ("presb-amg", "presb-lu"): 3.0,
}
_BYTES_PER_RANK = 2e8


def available_solvers() -> list[str]:
    return [name for name, kind in SOLVERS.items() if has_hypre() or not kind.needs_hypre]


@dataclass(frozen=True)
class Plan:
    """A solver and its bytes of memory, and another for stages beyond a Courant number."""

    name: str
    memory: float
    flow_solver: str | None = None
    flow_from: float = math.inf


def plan_solver(name: str, outline: Outline) -> Plan:
    wanted = one_of("solver", name, ["auto", *SOLVERS])
    if wanted != "auto" and (obstacle := _obstacle(wanted, outline)):
        raise InputError(f"solver = {wanted!r} {obstacle}. Use solver = 'auto'.")
    name = _fastest(outline) if wanted == "auto" else wanted
    memory = _memory(name, outline)
    require_memory(outline.comm, memory, f"A mesh of {outline.cells:,} cells with solver {name!r}")
    flow_solver = "air" if has_hypre() else "presb-lu"
    if wanted == "auto" and (name, flow_solver) in _FLOW_SWITCH:
        fits = memory + _memory(flow_solver, outline) < usable_memory(outline.comm)
        if fits and (has_hypre() or outline.dim < 3 or _is_small(outline)):
            return Plan(name, memory, flow_solver, _FLOW_SWITCH[name, flow_solver])
    return Plan(name, memory)


def _memory(name: str, outline: Outline) -> float:
    """To within a factor of about two."""
    per_unknown = SOLVERS[name].memory[outline.dim == 3]
    if name != "tensor":
        per_unknown *= outline.nodes_per_cell / 2**outline.dim
    return per_unknown * outline.unknowns + _BYTES_PER_RANK * outline.comm.size


def _is_small(outline: Outline) -> bool:
    return outline.unknowns <= _FACTOR_LIMIT[outline.dim] and outline.comm.size <= _FACTOR_RANKS


def _obstacle(name: str, outline: Outline) -> str | None:
    kind, box = SOLVERS[name], outline.box
    if kind.needs_hypre and not has_hypre():
        return "needs hypre, which this PETSc lacks (the Docker image and conda-forge have it)"
    if kind.needs_fluxes and outline.scheme is not MixedDG:
        return "is for the mixed-dg scheme"
    if name != "tensor":
        return None
    if box is None or not box.is_uniform or box.dim == 1:
        return "needs an unperturbed box_mesh of quadrilaterals or hexahedra"
    if outline.mobility_varies:
        return "needs a constant mobility"
    if outline.comm.size > min(box.cells[:2]):
        return "needs at least as many cells along x and y as there are ranks"
    return None


def _fastest(outline: Outline) -> str:
    small = _is_small(outline)
    if outline.scheme is not MixedDG:
        return "schur-amg" if has_hypre() and not small else "direct"
    if not _obstacle("tensor", outline):
        return "tensor"
    return "presb-lu" if small else "presb-amg"
