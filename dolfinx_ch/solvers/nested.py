"""Solvers that assemble the Jacobian as a nested matrix, and converge to relative tolerances."""

import math
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_ch.discretisations import Discretisation, MixedDG
from dolfinx_ch.discretisations.assembly import Matrix, multiply, solve
from dolfinx_ch.discretisations.operators import interior_penalty
from dolfinx_ch.solvers.coupled import CoupledSystem
from dolfinx_ch.solvers.newton import Shell, Stage, StageSolver
from dolfinx_ch.solvers.options import MUMPS_LU, Options
from dolfinx_ch.support import parallel

_PAPERS_PENALTY = 10.0


class NestedSolver(StageSolver):
    def __init__(self, scheme: Discretisation, options: Options) -> None:
        super().__init__(scheme, options)
        self.system = CoupledSystem(scheme)
        self.blocks: dict = {}

    def forget(self) -> None:
        self.system.forget()

    def start(self, stage: Stage) -> np.ndarray:
        scheme = self.scheme
        # The paper's scaling, c₀ = τ/κ, under which both Laplacians carry the factor τ.
        self.tau = math.sqrt(scheme.kappa * stage.weight * scheme.material.mobility_scale)
        self.system.scale(stage.weight, scheme.kappa / self.tau)
        self.system.start(stage)
        return self.system.unknowns()

    def residual(self, x: np.ndarray) -> np.ndarray:
        self.system.assign(x)
        return self.system.pack(self.system.residual(), self.system.row_units)

    def jacobian(self, sizes: tuple[int, int]) -> PETSc.Mat:
        fields, self.blocks = self.system.fields, self.system.scaled_blocks()
        layout = [[self.blocks.get((row, column)) for column in fields] for row in fields]
        self.nest = PETSc.Mat().createNest(layout, comm=self.comm)
        self.nest.assemble()
        return self.nest

    def linearise(self) -> None:
        for place, block in self.system.scaled_blocks().items():
            block.copy(self.blocks[place], PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            block.destroy()
        self.nest.assemble()


class Direct(NestedSolver):
    """MUMPS on the whole Jacobian."""

    def jacobian(self, sizes: tuple[int, int]) -> PETSc.Mat:
        self._whole = super().jacobian(sizes).convert("aij", PETSc.Mat())
        return self._whole

    def linearise(self) -> None:
        super().linearise()
        whole = self.nest.convert("aij", PETSc.Mat())
        whole.copy(self._whole, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        whole.destroy()

    def precondition(self, pc: PETSc.PC) -> dict[str, Any]:
        return {"ksp_type": "preonly", **MUMPS_LU}


class SchurAMG(NestedSolver):
    """The paper's preconditioner.

    One SOR sweep stands for each flux mass in a full block factorisation. The Schur complement
    has its rows swapped, and one BoomerAMG cycle stands for each of its diagonal blocks:
    (1 + c₀ F'') M + τ L̃ for φ, and M + τ L̃ + weight · T for μ. A scheme without fluxes is its
    own Schur complement.
    """

    def __init__(self, scheme: Discretisation, options: Options) -> None:
        super().__init__(scheme, options)
        self._fluxes = [f for f in self.system.fields if f is not scheme.phi and f is not scheme.mu]
        if isinstance(scheme, MixedDG):
            penalty = _PAPERS_PENALTY * scheme.degree**2 or 1.0
            form = interior_penalty(scheme.trial, scheme.test, penalty, scheme.dx, scheme.dS)
            self._laplacian = Matrix(form)
        else:
            self._laplacian = scheme.stiffness  # type: ignore[attr-defined]
        self._inverses: dict = {}
        self._set_up_for = math.nan

    def forget(self) -> None:
        super().forget()
        self._set_up_for = math.nan

    def precondition(self, pc: PETSc.PC) -> dict[str, Any]:
        pc.setType("python")
        pc.setPythonContext(Shell(self._apply))
        return {"ksp_gmres_restart": 200, "ksp_max_it": 2000}

    def linearise(self) -> None:
        super().linearise()
        if self._set_up_for != self.stage.weight:
            self._set_up()

    def _set_up(self) -> None:
        scheme, weight = self.scheme, self.stage.weight
        for ksp in self._inverses.values():
            ksp.destroy()
        self._inverses = {
            flux: self.options.inverse(self.blocks[flux, flux], "flux_", {"pc_type": "sor"})
            for flux in self._fluxes
        }
        # The paper's F'' ≈ 2 is the curvature in the bulk phases, which this mean favours.
        convex = np.maximum(scheme.material.potential()[2], 0)
        bulk = parallel.total(self.comm, convex**2) / (parallel.total(self.comm, convex) or 1.0)
        for field, shift in ((scheme.phi, bulk * self.tau / scheme.kappa), (scheme.mu, 0.0)):
            block = self._laplacian.mat.copy()
            block.scale(self.tau)
            block.axpy(1 + shift, scheme.mass_matrix.mat)
            if field is scheme.mu and scheme.transport and not scheme.continuous:
                block.axpy(weight, scheme.transport.mat)
            block.scale(scheme.cell_size**-scheme.dim)
            self._inverses[field] = self.options.inverse(block, "block_", {"pc_type": "hypre"})
            block.destroy()
        self._set_up_for = weight

    def _apply(self, residual: np.ndarray) -> np.ndarray:
        phi, mu = self.scheme.phi, self.scheme.mu
        rows = self.system.split(residual)

        def invert(field: Any, load: np.ndarray) -> np.ndarray:
            return solve(self._inverses[field], load)

        def less_coupling(row: Any, known: dict) -> np.ndarray:
            coupled = [
                (self.blocks[row, f], x) for f, x in known.items() if (row, f) in self.blocks
            ]
            return rows[row] - sum(multiply(block, x) for block, x in coupled)

        first = {flux: invert(flux, rows[flux]) for flux in self._fluxes}
        scalars = {a: invert(a, less_coupling(b, first)) for a, b in ((phi, mu), (mu, phi))}
        result = scalars | {flux: invert(flux, less_coupling(flux, scalars)) for flux in first}
        return np.concatenate([result[field] for field in self.system.fields])
