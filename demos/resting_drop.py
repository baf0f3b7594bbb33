"""A drop at rest: Laplace's jump of the pressure, and the flow that is left."""

import itertools

import numpy as np
import ufl
from common import comm, launch, say
from dolfinx import fem

import dolfinx_ch as ch

TENSION, VISCOSITY = 1.0, 0.1


def settled(cell_type, ratio, epsilon, cells):
    """The jump's relative error, and the capillary number ηu/γ. A quarter of the drop is solved."""
    mesh = ch.box_mesh((0.5, 0.5), (cells, cells), cell_type=cell_type)
    fluid = ch.Fluid(density=(1 / ratio, 1), viscosity=VISCOSITY)
    mirrors = {name: ch.Wall(velocity="slip") for name in ("xmin", "ymin")}
    model = ch.Model(epsilon=epsilon, surface_tension=TENSION, fluid=fluid, walls=mirrors)
    simulation = ch.Simulation(
        mesh,
        model,
        lambda x: np.tanh((0.3 - np.hypot(x[0], x[1])) / (2**0.5 * epsilon)),
        degree=3,
        atol=1e-2,
    )
    result = simulation.run(1000)
    history, x = result.history, ufl.SpatialCoordinate(mesh)
    pressure = result.fields["pressure"]
    inside, outside = (
        mean(pressure, ufl.conditional(where, 1, 0))
        for where in (ufl.lt(ufl.dot(x, x), 0.1**2), ufl.gt(ufl.dot(x, x), 0.5**2))
    )
    radius = np.sqrt(ch.analysis.phase_fraction(result.phi, 0) / np.pi)
    error = (inside - outside) * radius / TENSION - 1
    capillary = VISCOSITY * history["speed_max"][-1] / TENSION
    say(
        f"{cell_type}s, density ratio {ratio}: the jump is wrong by {error:+.2%}, and the "
        f"capillary number is {capillary:.1e} after {history['step'][-1]} steps"
    )
    return error, capillary


def mean(function, weight):
    forms = (fem.form(integrand * ufl.dx(degree=4)) for integrand in (function * weight, weight))
    total, size = (comm.allreduce(fem.assemble_scalar(form)) for form in forms)
    return total / size


def main(folder, quick):
    if quick:
        return np.array([settled("quadrilateral", 1000, 0.025, 6)])
    cases = itertools.product(("quadrilateral", "triangle"), (1, 1000))
    return np.array([settled(*case, 0.02, 12) for case in cases])


if __name__ == "__main__":
    launch(main)
