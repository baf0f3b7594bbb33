"""Surface-directed spinodal decomposition: a wall that prefers one phase makes layers."""

import numpy as np
from common import launch, panels, save, say

import dolfinx_ch as ch

DEPTH = 80


def main(folder, quick):
    width = 20 if quick else 120
    mesh = ch.box_mesh((width, DEPTH), (width // 4, DEPTH // 4), periodic="x")
    model = ch.Model(epsilon=1, walls={"ymin": ch.Wall(energy=lambda phi: -0.4 * phi)})
    start = ch.noise(0.01, seed=1, normal=True)
    result = ch.Simulation(mesh, model, start, degree=4, atol=1e-3).run(until=45)

    profile, depths = result.array((width, 4 * DEPTH)).mean(axis=0), np.arange(0.125, DEPTH, 0.25)
    crossings = depths[np.flatnonzero(np.diff(np.sign(profile)))]
    period = crossings[3] - crossings[1]
    say(f"φ at the wall: {profile[0]:.2f}. The layers' period: {period:.1f}")
    say(f"The wave that grows fastest has the length {2 * np.pi * np.sqrt(2):.1f}")

    figure, (field, mean) = panels(1, 2, (8, 3.6), width_ratios=(3, 1), sharey=True)
    result.plot(axes=field)
    mean.plot(profile, depths)
    mean.set(xlabel="mean φ", ylim=(0, DEPTH))
    save(figure, folder / "wall-layers.png")
    return profile[0], period


if __name__ == "__main__":
    launch(main)
