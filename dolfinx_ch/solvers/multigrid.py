"""Multigrid for the mixed Helmholtz problem."""

import functools

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_ch.discretisations import MixedDG, nodes
from dolfinx_ch.discretisations.assembly import Matrix, solve
from dolfinx_ch.discretisations.operators import interior_penalty
from dolfinx_ch.solvers.helmholtz import Helmholtz, HelmholtzProblem
from dolfinx_ch.solvers.options import Options, has_hypre

_SMOOTHER = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"}
_GAMG = {
    "pc_type": "gamg",
    "pc_gamg_aggressive_coarsening": 0,
    **{f"mg_levels_{name}": value for name, value in _SMOOTHER.items()},
}
_AIR = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_restriction_type": 1,
    "pc_hypre_boomeramg_prerelax": "A",
    "pc_hypre_boomeramg_postrelax": "F,F,C",
    "pc_hypre_boomeramg_grid_sweeps_down": 1,
    "pc_hypre_boomeramg_grid_sweeps_up": 3,
}


class Multigrid:
    """Builds cycles for C + L̃, where the interior-penalty Laplacian L̃ stands for D B⁻¹ Dᵀ.

    The first coarse level is the continuous linear functions. Their matrix is an ordinary
    Laplacian, on which BoomerAMG and GAMG are both independent of the mesh.
    """

    def __init__(self, scheme: MixedDG, options: Options) -> None:
        self._scheme, self._options = scheme, options

    def invert(self, problem: HelmholtzProblem) -> Helmholtz:
        scheme, unit = self._scheme, self._scheme.fluxes.walls.diagonal
        mat = self._laplacian(problem.conductivity).mat.copy()
        reaction = problem.reaction(scheme)
        mat.axpy(1.0, reaction)
        reaction.destroy()
        mat.scale(unit)
        cycle = self._air(mat) if problem.transport else self._two_level(mat)
        mat.destroy()
        # Frozen, because the cycle must match it.
        flux_mass = problem.flux_mass.mat.copy() if problem.flux_mass.varies else None
        sweep = self._options.inverse(
            flux_mass or problem.flux_mass.mat, "flux_", {"pc_type": "sor"}
        )
        if flux_mass:
            flux_mass.destroy()
        return _BlockFactorisation(scheme, cycle, sweep)

    def _two_level(self, mat: PETSc.Mat) -> PETSc.KSP:
        algebraic = _GAMG
        if has_hypre() and self._options.given.get("coarse_pc_type") != "gamg":
            threshold = 0.5 if self._scheme.dim == 3 else 0.25
            algebraic = {"pc_type": "hypre", "pc_hypre_boomeramg_strong_threshold": threshold}
        if self._scheme.degree == 0:
            return self._options.inverse(mat, "coarse_", algebraic)
        smoother = {f"mg_levels_{name}": value for name, value in _SMOOTHER.items()}
        levels = {"pc_type": "mg", "pc_mg_levels": 2, "pc_mg_galerkin": "both"}
        ksp = self._options.inverse(mat, "block_", levels | smoother)
        ksp.pc.setMGInterpolation(1, self._embedding)
        self._options.apply(ksp.pc.getMGCoarseSolve(), "coarse_", algebraic)
        return ksp

    def _air(self, mat: PETSc.Mat) -> PETSc.KSP:
        return self._options.inverse(mat, "air_", _AIR)

    def _laplacian(self, conductivity: np.ndarray | None) -> Matrix:
        if conductivity is None:
            return self._plain_laplacian
        weight, matrix = self._weighted_laplacian
        nodes.assign(weight, conductivity)
        matrix.expire()
        return matrix

    @functools.cached_property
    def _plain_laplacian(self) -> Matrix:
        return self._interior_penalty(1.0)

    @functools.cached_property
    def _weighted_laplacian(self) -> tuple[fem.Function, Matrix]:
        weight = fem.Function(fem.functionspace(self._scheme.mesh, ("DG", 0)))
        return weight, self._interior_penalty(weight)

    def _interior_penalty(self, weight: float | fem.Function) -> Matrix:
        scheme = self._scheme
        penalty = float((scheme.degree + 1) ** 2)
        return Matrix(
            interior_penalty(scheme.trial, scheme.test, penalty, scheme.dx, scheme.dS, weight)
        )

    @functools.cached_property
    def _embedding(self) -> PETSc.Mat:
        """Continuous linear functions, as discontinuous ones."""
        scheme, index = self._scheme, PETSc.IntType
        coarse = fem.functionspace(scheme.mesh, ("Lagrange", 1))
        vertices, local = coarse.dofmap.index_map, nodes.cell_dofs(coarse)
        values = nodes.basis_at(coarse, nodes.reference_nodes(scheme.space))
        columns = vertices.local_to_global(local.ravel()).astype(index).reshape(local.shape)
        rows = len(local) * len(values)
        csr = (
            np.arange(rows + 1, dtype=index) * values.shape[1],
            np.repeat(columns, len(values), axis=0).ravel(),
            np.tile(values.ravel(), len(local)),
        )
        sizes = ((rows, scheme.size), (vertices.size_local, vertices.size_global))
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=scheme.comm)


class _BlockFactorisation:
    def __init__(self, scheme: MixedDG, cycle: PETSc.KSP, sweep: PETSc.KSP) -> None:
        self._fluxes, self._cycle, self._sweep = scheme.fluxes, cycle, sweep

    def solve(self, f: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fluxes = self._fluxes
        load = f - fluxes.divergence @ solve(self._sweep, g)
        u = solve(self._cycle, load * fluxes.walls.diagonal)
        return u, solve(self._sweep, g + fluxes.adjoint @ u)

    def destroy(self) -> None:
        self._cycle.destroy()
        self._sweep.destroy()
