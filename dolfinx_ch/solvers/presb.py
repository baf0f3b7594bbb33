"""The factored preconditioner, for any mesh and mobility.

With μ and the fluxes eliminated, the Jacobian is M/a + T + K M⁻¹ (W + κL), for the stage weight a
and the mass matrix W weighted by F''. It is preconditioned by

    ((M/a + T) Γ⁻¹ + K) M⁻¹ (ΓM + κL),    Γ = max(F'', √(κ / (a d))) in each cell,

which has the same zeroth- and fourth-order terms. Each factor is a mixed Helmholtz problem.
"""

import math
from typing import ClassVar

import numpy as np
from petsc4py import PETSc

from dolfinx_ch.discretisations import MixedDG
from dolfinx_ch.solvers.coupled import CoupledSystem, Fields
from dolfinx_ch.solvers.helmholtz import Helmholtz, HelmholtzProblem, factorise
from dolfinx_ch.solvers.multigrid import Multigrid
from dolfinx_ch.solvers.newton import Shell, Stage, StageSolver
from dolfinx_ch.solvers.options import Options
from dolfinx_ch.support import parallel

# Set-up is reused until a coefficient has changed by this factor.
_DRIFT = 2.0
# Beyond this many cells, a diffusion length makes the first factor singular to round-off.
_LONGEST_DIFFUSION = 1e5
# How much μ and the fluxes count beside φ in the Krylov norm.
_AUXILIARY_WEIGHT = 0.2


class Presb(StageSolver):
    estimates_error = True
    scheme: MixedDG
    # The Courant number a|u|/h from which the first factor includes transport.
    transport_from: ClassVar[float] = math.inf

    def __init__(self, scheme: MixedDG, options: Options) -> None:
        super().__init__(scheme, options)
        self.system = CoupledSystem(scheme)
        self._factors: list[Helmholtz] = []
        self._frozen_gamma: np.ndarray | None = None
        self._frozen_diffusivity = np.empty(0)

    def invert(self, problem: HelmholtzProblem) -> Helmholtz:
        raise NotImplementedError

    def forget(self) -> None:
        self.system.forget()
        self._frozen_gamma = None

    def start(self, stage: Stage) -> np.ndarray:
        self.system.start(stage)
        self._update_factors(stage.weight)
        gamma = parallel.smallest(self.comm, self._gamma)
        self.system.scale(self._weight, gamma)
        for field in self.system.fields[1:]:
            self.system.units[field] /= _AUXILIARY_WEIGHT
        return self.system.unknowns()

    def residual(self, x: np.ndarray) -> np.ndarray:
        self.system.assign(x)
        if self.scheme.coefficients.mobility_varies:
            self._update_factors(self.stage.weight)  # near its floor, d changes manyfold
        return self.system.pack(self._apply(self.system.residual()))

    def jacobian(self, sizes: tuple[int, int]) -> PETSc.Mat:
        return Shell(self._apply_jacobian).as_matrix(self.comm, sizes)

    def _apply_jacobian(self, x: np.ndarray) -> np.ndarray:
        system = self.system
        return system.pack(self._apply(system.apply_jacobian(system.unpack(x))))

    def linearise(self) -> None:
        """The blocks that vary are assembled when first applied."""

    def _apply(self, rows: Fields) -> Fields:
        scheme, (first, second) = self.scheme, self._factors
        phi, j, mu, sigma = self.system.fields
        load = rows[phi] + rows[mu] / (self._weight * self._gamma)
        if self._transport is not None:
            load += self._transport @ (scheme.project(rows[mu]) / self._gamma)
        potential, flux = first.solve(load, rows[j])
        potential /= scheme.material.mobility_scale
        load = (scheme.mass_matrix @ potential - rows[mu]) / scheme.kappa
        change, negative_gradient = second.solve(load, -rows[sigma])
        return {phi: change, j: flux, mu: potential, sigma: -negative_gradient}

    def _update_factors(self, weight: float) -> None:
        scheme = self.scheme
        scale, fluxes = scheme.material.mobility_scale, scheme.fluxes
        curvature = self._curvature()
        if (least := parallel.smallest(self.comm, curvature)) > 0:
            weight = min(weight, (_LONGEST_DIFFUSION * scheme.cell_size) ** 2 / (scale * least))
        mobility = cell_mobility = np.full(len(curvature), scale)
        if scheme.coefficients.mobility_varies:
            mobility = scheme.material.mobility()
            cell_mobility = 1 / scheme.quadrature.cell_means(1 / mobility)
        balanced = np.sqrt(scheme.kappa / (weight * cell_mobility))
        gamma = np.maximum(curvature, balanced)

        renew_both = self._frozen_gamma is None or self._drifted(gamma, self._frozen_gamma)
        if not renew_both and not self._drifted(weight * mobility, self._frozen_diffusivity):
            return
        # With short steps and a constant mobility the factors are equal, and one serves twice.
        self._transport = scheme.transport if scheme.courant(weight) > self.transport_from else None
        equal = not (
            scheme.coefficients.mobility_varies
            or self._transport
            or parallel.anywhere(self.comm, (curvature > balanced).any())
        )
        renew_both = renew_both or equal or self._factors[0] is self._factors[1]
        for factor in self._factors[: 1 + renew_both]:
            factor.destroy()
        if renew_both:
            self._frozen_gamma, self._gamma = gamma, np.repeat(gamma, scheme.basis.shape[1])
            second = self.invert(HelmholtzProblem(self._gamma / scheme.kappa, fluxes.mass))
            self._factors = [second, second]
        self._weight, self._frozen_diffusivity = weight, weight * mobility
        if not equal:
            fluxes.resistance_matrix.expire()
            self._factors[0] = self.invert(
                HelmholtzProblem(
                    1 / (weight * scale * self._gamma),
                    fluxes.resistance_matrix,
                    cell_mobility / scale if scheme.coefficients.mobility_varies else None,
                    (weight, self._transport) if self._transport else None,
                )
            )

    def _curvature(self) -> np.ndarray:
        """F'' per cell, with its value in the wells standing in across the interfaces."""
        material = self.scheme.material
        at_points = material.potential()[2]
        least = min(material.least_curvature, parallel.smallest(self.comm, at_points))
        wells = max(least, -2 * least)  # exact for a quartic
        cells = self.scheme.quadrature.cell_means(at_points)
        if parallel.largest(self.comm, cells) <= _DRIFT * wells:
            return np.full(len(cells), wells)
        return np.maximum(cells, wells)

    def _drifted(self, now: np.ndarray, then: np.ndarray) -> bool:
        return parallel.anywhere(self.comm, ((now > _DRIFT * then) | (then > _DRIFT * now)).any())


class PresbLU(Presb):
    """Sparse factors invert both Helmholtz problems exactly."""

    transport_from = 0.5

    def invert(self, problem: HelmholtzProblem) -> Helmholtz:
        return factorise(self.scheme, self.options, problem)


class PresbAMG(Presb):
    """One multigrid cycle stands for each Helmholtz problem."""

    def __init__(self, scheme: MixedDG, options: Options) -> None:
        super().__init__(scheme, options)
        self._multigrid = Multigrid(scheme, options)

    def invert(self, problem: HelmholtzProblem) -> Helmholtz:
        return self._multigrid.invert(problem)


class AIR(PresbAMG):
    """The factor with transport gets hypre's approximate ideal restriction."""

    transport_from = 0.0
