"""The flux that accounts for a step's change in every cell."""

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_ch.discretisations import MixedDG, nodes
from dolfinx_ch.discretisations.assembly import Vector, solve_mass
from dolfinx_ch.solvers.helmholtz import FluxCholesky, HelmholtzProblem
from dolfinx_ch.solvers.options import Options
from dolfinx_ch.support import parallel

_MOST_PASSES = 30


def total_flux(scheme: MixedDG, values: np.ndarray) -> np.ndarray:
    """j + uφ for the field `values`, at the scheme's current time."""
    mu = scheme.project(scheme.energy(values, scheme.laplacian).gradient)
    flux = scheme.diffusive_flux(mu)
    if (velocity := scheme.coefficients.velocity) is not None:
        fluxes = scheme.fluxes
        form = ufl.inner(velocity * scheme.phi, ufl.TestFunction(fluxes.space)) * scheme.dx
        flux += solve_mass(fluxes.mass.mat, Vector(form, fluxes.walls).values)
    return flux


def balanced_flux(scheme: MixedDG, estimate: np.ndarray, outflow: np.ndarray) -> fem.Function:
    """The flux nearest to `estimate` whose divergence has the load `outflow`.

    This adds the upwinding, and removes what an inexact Newton solve leaves in the balance.
    """
    fluxes = scheme.fluxes
    # A Helmholtz problem screened beyond the domain is a Poisson problem with no null space.
    extent = (
        parallel.largest(scheme.comm, np.ptp(scheme.mesh.geometry.x, axis=0)) * scheme.comm.size
    )
    screening = min(30 * extent, 1e5 * scheme.cell_size)
    problem = HelmholtzProblem(np.full(len(outflow), screening**-2), fluxes.mass)
    poisson = FluxCholesky(scheme, Options(None), problem)
    flux, previous = estimate.copy(), np.inf
    for _ in range(_MOST_PASSES):
        imbalance = outflow - fluxes.divergence @ flux
        size = parallel.rms(scheme.comm, imbalance)
        if not size < 0.9 * previous:
            break
        flux += poisson.solve(imbalance, np.zeros_like(flux))[1]
        previous = size
    poisson.destroy()
    function = fem.Function(fluxes.space, name="flux")
    nodes.assign(function, flux)
    return function
