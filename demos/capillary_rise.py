"""A liquid climbs a slit and a tube that it wets, to Jurin's height."""

import numpy as np
import ufl
from common import launch, panels, save, say

import dolfinx_ch as ch

# The tension and the liquid's density are 1. Both ends are open, at the same pressure.
RADIUS, LENGTH, ANGLE, GAS, JURIN = 0.5, 2.5, 60, 1e-3, 1.5


def climb(symmetry, epsilon):
    """The times, and the liquid's mean height."""
    pull = np.cos(np.radians(ANGLE)) / RADIUS * (2 if symmetry else 1)
    gravity = pull / (JURIN + GAS * (LENGTH - JURIN))
    cells = [round(size / (3.3 * epsilon)) for size in (RADIUS, LENGTH)]
    walls = {
        "xmin": ch.Wall(velocity="slip"),
        "xmax": ch.Wall(contact_angle=ANGLE),
        "ymin": ch.Wall(velocity="open", inflow=1),
        "ymax": ch.Wall(velocity="open", inflow=-1),
    }
    fluid = ch.Fluid(density=(GAS, 1), viscosity=(0.003, 0.1), gravity=(0, -gravity))
    simulation = ch.Simulation(
        ch.box_mesh((RADIUS, LENGTH), cells, symmetry=symmetry),
        ch.Model(epsilon=epsilon, surface_tension=1, fluid=fluid, walls=walls),
        lambda x: np.tanh((0.8 - x[1]) / (2**0.5 * epsilon)),
        degree=4,
        atol=1e-2,
        integrals={"liquid": lambda phi: ufl.conditional(phi > 0, 1, 0)},
    )
    history = simulation.run(60).history
    return history["time"], history["liquid"] / (np.pi * RADIUS**2 if symmetry else RADIUS)


def main(folder, quick):
    figure, axes = panels()
    errors = []
    for name, symmetry in [("tube", "cylinder"), ("slit", None)][: 1 if quick else 2]:
        time, height = climb(symmetry, 0.075 if quick else 0.03)
        errors.append(height[-1] / JURIN - 1)
        axes.plot(time, height, label=name)
        say(f"{name}: {errors[-1]:+.2%} from Jurin's height, after {len(time) - 1} steps")
    axes.axhline(JURIN, color="k", linestyle=":", label="Jurin")
    axes.set(xlabel="time", ylabel="mean height")
    axes.legend()
    save(figure, folder / "capillary-rise.png")
    return errors


if __name__ == "__main__":
    launch(main)
