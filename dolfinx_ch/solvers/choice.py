"""Which solvers can take a problem, and which one `auto` picks."""

from dataclasses import dataclass

from dolfinx_ch.discretisations import Discretisation, MixedDG
from dolfinx_ch.errors import InputError, one_of
from dolfinx_ch.meshes.box import box_of
from dolfinx_ch.solvers.nested import Direct, SchurAMG
from dolfinx_ch.solvers.newton import StageSolver
from dolfinx_ch.solvers.options import has_hypre
from dolfinx_ch.solvers.presb import AIR, PresbAMG, PresbLU
from dolfinx_ch.solvers.tensor import Tensor


@dataclass(frozen=True)
class Kind:
    build: type[StageSolver]
    # Peak bytes per unknown of φ in 2D and in 3D, at degree 1.
    memory: tuple[float, float]
    needs_hypre: bool = False
    needs_fluxes: bool = True


SOLVERS = {
    "tensor": Kind(Tensor, (600, 700)),
    "presb-lu": Kind(PresbLU, (4000, 40000)),
    "presb-amg": Kind(PresbAMG, (2500, 7000)),
    "air": Kind(AIR, (4000, 12000), needs_hypre=True),
    "schur-amg": Kind(SchurAMG, (8000, 25000), needs_hypre=True, needs_fluxes=False),
    "direct": Kind(Direct, (20000, 200000), needs_fluxes=False),
}

# Unknowns of φ up to which sparse factors beat multigrid, by dimension.
_FACTOR_LIMIT = {1: float("inf"), 2: 100_000, 3: 5_000}
_FACTOR_RANKS = 4


def available_solvers() -> list[str]:
    return [name for name, kind in SOLVERS.items() if has_hypre() or not kind.needs_hypre]


def choose_solver(name: str, scheme: Discretisation, fixed_step: float | None) -> str:
    """The solver that `auto` stands for, or `name` once it is known to fit."""
    name = one_of("solver", name, ["auto", *SOLVERS])
    if name == "auto":
        return _fastest(scheme, fixed_step)
    if obstacle := _obstacle(name, scheme):
        raise InputError(f"solver = {name!r} {obstacle}. Use solver = 'auto'.")
    return name


def memory_estimate(name: str, scheme: Discretisation) -> float:
    """Bytes over all ranks, to within a factor of about two."""
    per_unknown = SOLVERS[name].memory[scheme.dim == 3]
    if name != "tensor":
        per_unknown *= scheme.basis.shape[1] / 2**scheme.dim
    return per_unknown * scheme.size + 2e8 * scheme.comm.size


def _obstacle(name: str, scheme: Discretisation) -> str | None:
    kind = SOLVERS[name]
    if kind.needs_hypre and not has_hypre():
        return "needs hypre, which this PETSc lacks (the Docker image and conda-forge have it)"
    if kind.needs_fluxes and not isinstance(scheme, MixedDG):
        return "is for the mixed-dg scheme"
    if name != "tensor":
        return None
    box = box_of(scheme.mesh)
    if box is None or not box.is_uniform or box.dim == 1:
        return "needs an unperturbed box_mesh of quadrilaterals or hexahedra"
    if scheme.coefficients.mobility_varies:
        return "needs a constant mobility"
    if scheme.comm.size > min(box.cells[:2]):
        return "needs at least as many cells along x and y as there are ranks"
    return None


def _fastest(scheme: Discretisation, fixed_step: float | None) -> str:
    small = scheme.size <= _FACTOR_LIMIT[scheme.dim] and scheme.comm.size <= _FACTOR_RANKS
    if not isinstance(scheme, MixedDG):
        return "schur-amg" if has_hypre() and not small else "direct"
    if not _obstacle("tensor", scheme):
        return "tensor"
    return "presb-lu" if small else "presb-amg"
