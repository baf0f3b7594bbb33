"""A drop between two sliding walls, without inertia.

In the plane, a gentle shear G gives a drop of radius R the deformation (a − b)/(a + b) = ηGR/γ,
where a and b are its axes. The walls are near enough to add a little to that.
"""

import numpy as np
import ufl
from common import launch, say

import dolfinx_ch as ch

# The tension, the viscosity and the radius are 1.
MOMENTS = {"area": (0, 0), "xx": (2, 0), "xy": (1, 1), "yy": (0, 2)}


def moment(i, j):
    return lambda phi, x: ufl.conditional(phi > 0, 1, 0) * x[0] ** i * x[1] ** j


def sheared(rate, epsilon, size):
    """The result, the deformation over the capillary number, and the long axis's angle."""
    cells = round(size / (4 * epsilon))
    mesh = ch.box_mesh((size, size), (cells, cells), origin=(-size / 2,) * 2, periodic="x")
    model = ch.Model(
        epsilon=epsilon,
        surface_tension=1,
        fluid=ch.Fluid(density=1, viscosity=1, inertia=False),
        walls={"other": ch.Wall(velocity=lambda x: (rate * x[1], 0))},
    )
    simulation = ch.Simulation(
        mesh,
        model,
        lambda x: np.tanh((1 - np.hypot(x[0], x[1])) / (2**0.5 * epsilon)),
        degree=4,
        atol=3e-3,
        integrals={name: moment(*powers) for name, powers in MOMENTS.items()},
    )
    result = simulation.run(15)
    area, xx, xy, yy = (result.history[name][-1] for name in MOMENTS)
    short, long = np.sqrt(np.linalg.eigvalsh([[xx, xy], [xy, yy]]))
    deformation, capillary = (long - short) / (long + short), rate * np.sqrt(area / np.pi)
    angle = np.degrees(np.arctan2(2 * xy, xx - yy)) / 2
    say(
        f"capillary number {capillary:.4f}: deformation {deformation:.4f} at {angle:.1f}°, after "
        f"{result.history['step'][-1]} steps"
    )
    return result, deformation / capillary, angle


def main(folder, quick):
    runs = [(0.1, 0.08, 6)] if quick else [(rate, 0.05, 8) for rate in (0.1, 0.3)]
    found = [sheared(*run) for run in runs]
    found[-1][0].plot(folder / "drop-in-shear.png")
    return [figures for _, *figures in found]


if __name__ == "__main__":
    launch(main)
