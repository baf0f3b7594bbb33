"""The mixed Helmholtz problem, and its solution by sparse factors."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from dolfinx_ch.discretisations import MixedDG
from dolfinx_ch.discretisations.assembly import Matrix, as_vec, multiply, solve
from dolfinx_ch.solvers.options import MUMPS_LU, Options

# PETSc's own Cholesky solves twice as fast as MUMPS, and up to this size factorises as fast.
_NATIVE_LIMIT = 100_000


@dataclass(frozen=True)
class HelmholtzProblem:
    """C u + D w = f and B w − Dᵀu = g, with C = (M + a T) diag(`shift`).

    B is `flux_mass`, weighted by 1/`conductivity` (per cell) if that is given. `transport`
    is (a, T). The shift is constant in each cell.
    """

    shift: np.ndarray
    flux_mass: Matrix
    conductivity: np.ndarray | None = None
    transport: tuple[float, Matrix] | None = None

    def reaction(self, scheme: MixedDG) -> PETSc.Mat:
        """A new matrix that holds C."""
        mat = scheme.mass_matrix.mat.copy()
        if self.transport:
            mat.axpy(self.transport[0], self.transport[1].mat)
        mat.diagonalScale(R=as_vec(mat.comm, self.shift, scheme.size))
        return mat


class Helmholtz(Protocol):
    def solve(self, f: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...

    def destroy(self) -> None: ...


def factorise(scheme: MixedDG, options: Options, problem: HelmholtzProblem) -> Helmholtz:
    return (SaddleLU if problem.transport else FluxCholesky)(scheme, options, problem)


class FluxCholesky:
    """C is block diagonal, so eliminating u leaves the sparse, definite B + DᵀC⁻¹D."""

    def __init__(self, scheme: MixedDG, options: Options, problem: HelmholtzProblem) -> None:
        self._fluxes = scheme.fluxes
        self._inverse = scheme.inverse_mass.copy()
        self._inverse.diagonalScale(L=as_vec(scheme.comm, 1 / problem.shift, scheme.size))
        divergence = self._inverse.matMult(self._fluxes.divergence.mat)
        mat = self._fluxes.adjoint.mat.matMult(divergence)
        mat.axpy(1.0, problem.flux_mass.mat)
        self._unit = self._fluxes.walls.diagonal
        mat.scale(1 / self._unit)
        mat.setOption(PETSc.Mat.Option.SPD, True)
        self._ksp = options.inverse(mat, "factor_", self._defaults(mat))
        mat.destroy()
        divergence.destroy()

    @staticmethod
    def _defaults(mat: PETSc.Mat) -> dict[str, Any]:
        if mat.comm.size > 1 or mat.getSize()[0] > _NATIVE_LIMIT:
            return {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
        ordering = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
        return {"pc_type": "cholesky", "pc_factor_mat_ordering_type": ordering}

    def solve(self, f: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        load = g + self._fluxes.adjoint @ multiply(self._inverse, f)
        w = solve(self._ksp, load / self._unit)
        return multiply(self._inverse, f - self._fluxes.divergence @ w), w

    def destroy(self) -> None:
        self._ksp.destroy()
        self._inverse.destroy()


class SaddleLU:
    """Transport couples the cells, so both fields are factorised."""

    def __init__(self, scheme: MixedDG, options: Options, problem: HelmholtzProblem) -> None:
        fluxes = scheme.fluxes
        # Divided by the size of B, every block is of order one in any unit of length.
        self._unit = fluxes.walls.diagonal
        reaction, flux_mass = problem.reaction(scheme), problem.flux_mass.mat.copy()
        gradient = fluxes.adjoint.mat.copy()
        reaction.scale(self._unit)
        gradient.scale(-1.0)
        flux_mass.scale(1 / self._unit)
        layout = [[reaction, fluxes.divergence.mat], [gradient, flux_mass]]
        nest = PETSc.Mat().createNest(layout, comm=scheme.comm)
        mat = nest.convert("aij", PETSc.Mat())
        self._ksp = options.inverse(mat, "saddle_", MUMPS_LU)
        for temporary in (mat, nest, reaction, gradient, flux_mass):
            temporary.destroy()

    def solve(self, f: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        both = solve(self._ksp, np.concatenate([f, g / self._unit]))
        return both[: len(f)] * self._unit, both[len(f) :]

    def destroy(self) -> None:
        self._ksp.destroy()
