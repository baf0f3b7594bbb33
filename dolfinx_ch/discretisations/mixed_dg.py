"""The four-field scheme of Wimmer, Southworth and Tang (arXiv:2410.13087)."""

import functools

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl import div, inner

from dolfinx_ch.discretisations.assembly import (
    Matrix,
    Term,
    Walls,
    linear,
    nonlinear,
    solve_mass,
    thinned,
)
from dolfinx_ch.discretisations.base import Discretisation
from dolfinx_ch.discretisations.elements import flux_element
from dolfinx_ch.meshes.cells import has_bricks, wall_facets

_WEAK_COUPLING = 0.1


class MixedDG(Discretisation):
    """φ and μ are discontinuous. The flux j and the gradient σ are in H(div), zero on walls.

    ⟨ψ, ∂φ/∂t⟩ + ⟨ψ, ∇·j⟩ + transport = ⟨ψ, S⟩
    ⟨v, j/d(φ)⟩ − ⟨∇·v, μ⟩            = 0
    ⟨ψ, μ⟩ − ⟨ψ, F'(φ)⟩ + κ⟨ψ, ∇·σ⟩   = 0
    ⟨v, σ⟩ + ⟨∇·v, φ⟩                 = 0
    """

    degrees = (0, 1, 2)

    @functools.cached_property
    def equations(self) -> dict[fem.Function, list[Term]]:  # type: ignore[override]
        phi, j, mu, sigma = self.phi, self.fluxes.j, self.mu, self.fluxes.sigma
        mass, fluxes = self.mass_matrix, self.fluxes
        bulk = nonlinear(self.coefficients.potential_slope * self.test * self.dx, [phi], -1.0)
        return {
            phi: [linear(fluxes.divergence, j), *self.forcing_terms()],
            j: [fluxes.resistance, linear(fluxes.adjoint, mu, -self.material.mobility_scale)],
            mu: [linear(mass, mu), bulk, linear(fluxes.divergence, sigma, self.kappa)],
            sigma: [linear(fluxes.mass, sigma), linear(fluxes.adjoint, phi)],
        }

    @functools.cached_property
    def fluxes(self) -> "Fluxes":
        """Built on first use: the tensor solver never needs them."""
        return Fluxes(self)

    def gradient(self, values: np.ndarray) -> np.ndarray:
        """σ, the weak gradient."""
        fluxes = self.fluxes
        return solve_mass(fluxes.mass.mat, -(fluxes.adjoint @ values), fluxes.thin_mass)

    def diffusive_flux(self, mu: np.ndarray) -> np.ndarray:
        """j, at the current `phi`."""
        resistance = self.fluxes.resistance_matrix
        resistance.expire()
        load = self.material.mobility_scale * (self.fluxes.adjoint @ mu)
        return solve_mass(resistance.mat, load)

    def laplacian(self, values: np.ndarray) -> np.ndarray:
        return -(self.fluxes.divergence @ self.gradient(values))

    def diffusion(self, mu: np.ndarray) -> np.ndarray:
        return self.fluxes.divergence @ self.diffusive_flux(mu)


class Fluxes:
    """The H(div) fields and their forms. The equation of j is scaled by a typical mobility."""

    def __init__(self, scheme: MixedDG) -> None:
        mesh, dx = scheme.mesh, scheme.dx
        self.space = fem.functionspace(mesh, flux_element(mesh.topology.cell_name(), scheme.degree))
        self.j, self.sigma = fem.Function(self.space), fem.Function(self.space)
        on_walls = fem.locate_dofs_topological(self.space, scheme.dim - 1, wall_facets(mesh))
        condition = fem.dirichletbc(fem.Function(self.space), on_walls)
        self.walls = Walls(condition, scheme.cell_size ** (2 - scheme.dim))

        w, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.mass = Matrix(inner(w, v) * dx, self.walls)
        self.divergence = Matrix(div(w) * scheme.test * dx, self.walls)
        self.adjoint = Matrix(scheme.trial * div(v) * dx, self.walls)
        self.resistance = linear(self.mass, self.j)
        if scheme.coefficients.mobility_varies:
            scale = fem.Constant(mesh, scheme.material.mobility_scale)
            form = scale / scheme.coefficients.mobility * inner(self.j, v) * dx
            self.resistance = nonlinear(form, [self.j, scheme.phi], walls=self.walls)
        self.resistance_matrix = self.resistance.blocks[self.j]

    @functools.cached_property
    def thin_mass(self) -> PETSc.Mat:
        """The mass to relax on. On bricks, only the coupling of opposite facets is strong."""
        mass = self.mass.mat
        return thinned(mass, _WEAK_COUPLING) if has_bricks(self.space.mesh) else mass
