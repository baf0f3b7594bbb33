"""The paper's shear flow, which draws a separating mixture into filaments."""

from common import launch, say, snapshots
from convergence import norm

import dolfinx_ch as ch


def main(folder, quick):
    size = 0.375 if quick else 1
    mesh = ch.box_mesh((size, size), [64 * size] * 2, periodic="x", perturbation=0.06)
    model = ch.Model(epsilon=0.02, mobility=1 / 400, velocity=lambda x, t: (1 + x[1], 0))
    strip = ch.noise(lambda x: abs(x[1] / size - 0.5) <= 0.45, seed=1)
    simulation = ch.Simulation(mesh, model, strip, step=1e-5, atol=1e-2 if quick else 1e-4)
    times = (0, 2, 5) if quick else (0, 2, 3, 7, 10, 20)
    history = snapshots(simulation, times, folder / "shear.png", columns=3).history

    along, across = (norm(component)() for component in simulation.gradient())
    say(f"{history['step'][-1]} steps; |∂φ/∂x| / |∂φ/∂y| = {along / across:.3f} at the end")
    return along / across


if __name__ == "__main__":
    launch(main)
