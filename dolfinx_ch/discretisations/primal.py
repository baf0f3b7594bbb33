"""The paper's two comparison schemes, which have no flux unknowns."""

import abc
import functools
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import grad, inner

from dolfinx_ch.discretisations.assembly import Matrix, Term, linear, nonlinear
from dolfinx_ch.discretisations.base import Discretisation
from dolfinx_ch.discretisations.nodes import assign
from dolfinx_ch.discretisations.operators import interior_penalty


class Primal(Discretisation):
    """With l(k; u, ψ) a weak form of −∇·(k∇u):

    ⟨ψ, ∂φ/∂t⟩ + l(d; μ, ψ) + transport = ⟨ψ, S⟩
    ⟨ψ, μ⟩ − ⟨ψ, F'(φ)⟩ − κ l(1; φ, ψ)   = 0
    """

    degrees = (1, 2)

    @abc.abstractmethod
    def _weak_laplacian(self, u: Any, weight: Any = 1.0) -> ufl.Form: ...

    @functools.cached_property
    def stiffness(self) -> Matrix:
        return Matrix(self._weak_laplacian(self.trial))

    @functools.cached_property
    def _diffusion(self) -> Term:
        mobility = self.coefficients.mobility
        if self.coefficients.mobility_varies:
            return nonlinear(self._weak_laplacian(self.mu, mobility), [self.mu, self.phi])
        return linear(self.stiffness, self.mu, mobility)

    @functools.cached_property
    def equations(self) -> dict[fem.Function, list[Term]]:  # type: ignore[override]
        phi, mu = self.phi, self.mu
        bulk = nonlinear(self.coefficients.potential_slope * self.test * self.dx, [phi], -1.0)
        return {
            phi: [self._diffusion, *self.forcing_terms()],
            mu: [linear(self.mass_matrix, mu), bulk, linear(self.stiffness, phi, -self.kappa)],
        }

    def laplacian(self, values: np.ndarray) -> np.ndarray:
        return self.stiffness @ values

    def diffusion(self, mu: np.ndarray) -> np.ndarray:
        assign(self.mu, mu)
        return self._diffusion.factor * self._diffusion.value()


class ContinuousGalerkin(Primal):
    default_degree = 2
    continuous = True

    def _weak_laplacian(self, u: Any, weight: Any = 1.0) -> ufl.Form:
        return weight * inner(grad(u), grad(self.test)) * self.dx


class InteriorPenalty(Primal):
    def _weak_laplacian(self, u: Any, weight: Any = 1.0) -> ufl.Form:
        penalty = float((self.degree + 1) ** 2)  # the paper's 4 at degree 1
        return interior_penalty(u, self.test, penalty, self.dx, self.dS, weight)
