"""Multigrid for the mixed Helmholtz problem."""

import functools

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_ch.discretisations import MixedDG, nodes
from dolfinx_ch.discretisations.assembly import Matrix, block_inverse, multiply, solve
from dolfinx_ch.discretisations.operators import interior_penalty
from dolfinx_ch.meshes.cells import has_bricks
from dolfinx_ch.solvers.helmholtz import Helmholtz, HelmholtzProblem
from dolfinx_ch.solvers.options import Options, has_hypre

# By degree, the penalties that bring L̃ closest to the mixed Laplacian, as iteration counts tell.
_BRICK_PENALTIES = (1.5, 5.5, 9.0)
_SIMPLEX_PENALTIES = (1.0, 4.0, 9.0)
_SMOOTHER = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
_GAMG = {"pc_type": "gamg", "pc_gamg_aggressive_coarsening": 0, **_SMOOTHER}
_TWO_LEVELS = {"pc_type": "mg", "pc_mg_levels": 2, "pc_mg_galerkin": "both", **_SMOOTHER}
# Gauss-Seidel on all points: the usual F-F-C relaxation stalls on closed streamlines.
_AIR = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_restriction_type": 1,
    "pc_hypre_boomeramg_prerelax": "A",
    "pc_hypre_boomeramg_postrelax": "A",
    "pc_hypre_boomeramg_grid_sweeps_down": 1,
    "pc_hypre_boomeramg_grid_sweeps_up": 1,
    "pc_hypre_boomeramg_interp_type": "classical",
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
        scaling = None
        if problem.transport:
            # AIR works on pointwise couplings, so each cell's own block is inverted first.
            scaling = block_inverse(mat, scheme.basis.shape[1])
            scaled = scaling.matMult(mat)
            cycle = self._options.inverse(scaled, "air_", _AIR)
            scaled.destroy()
        else:
            cycle = self._two_level(mat)
        mat.destroy()
        # A flux mass that varies is frozen, because the cycle must match it.
        varies = problem.flux_mass.varies
        flux_mass = problem.flux_mass.mat.copy() if varies else scheme.fluxes.thin_mass
        sweep = self._options.inverse(flux_mass, "flux_", {"pc_type": "sor"})
        if varies:
            flux_mass.destroy()
        return _BlockFactorisation(scheme, scaling, cycle, sweep)

    def _two_level(self, mat: PETSc.Mat) -> PETSc.KSP:
        algebraic = _GAMG
        if has_hypre() and self._options.given.get("coarse_pc_type") != "gamg":
            threshold = 0.5 if self._scheme.dim == 3 else 0.25
            algebraic = {"pc_type": "hypre", "pc_hypre_boomeramg_strong_threshold": threshold}
        if self._scheme.degree == 0:
            return self._options.inverse(mat, "coarse_", algebraic)
        ksp = self._options.inverse(mat, "block_", _TWO_LEVELS)
        ksp.pc.setMGInterpolation(1, self._embedding)
        self._options.apply(ksp.pc.getMGCoarseSolve(), "coarse_", algebraic)
        return ksp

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
        penalty = (_BRICK_PENALTIES if has_bricks(scheme.mesh) else _SIMPLEX_PENALTIES)[
            scheme.degree
        ]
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
    def __init__(
        self, scheme: MixedDG, scaling: PETSc.Mat | None, cycle: PETSc.KSP, sweep: PETSc.KSP
    ) -> None:
        self._scaling = scaling
        self._fluxes, self._cycle, self._sweep = scheme.fluxes, cycle, sweep

    def solve(self, f: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fluxes = self._fluxes
        load = f - fluxes.divergence @ solve(self._sweep, g)
        if self._scaling:
            load = multiply(self._scaling, load)
        u = solve(self._cycle, load * fluxes.walls.diagonal)
        return u, solve(self._sweep, g + fluxes.adjoint @ u)

    def destroy(self) -> None:
        self._cycle.destroy()
        self._sweep.destroy()
        if self._scaling:
            self._scaling.destroy()
