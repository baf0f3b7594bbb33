"""The coarsening law from the structure factor. Lifshitz and Slyozov predict L ∝ t^(1/3)."""

import numpy as np
from common import launch, panels, save, say

import dolfinx_ch as ch


def main(folder, quick):
    cells, first, last = (64, 200, 2000) if quick else (256, 1000, 20000)
    mesh = ch.box_mesh([2 * cells] * 2, [cells] * 2, periodic="xy")
    simulation = ch.Simulation(mesh, ch.Model(epsilon=1), ch.noise(0.1, seed=1), atol=5e-3)
    figure, (left, right) = panels(1, 2, size=(8, 3.4))
    times, lengths = np.geomspace(first, last, 9), []
    for number, time in enumerate(times):
        phi = simulation.run(until=time).phi
        lengths.append(length := ch.analysis.characteristic_length(phi))
        k, power = ch.analysis.structure_factor(phi)
        if number % 4 == 0:
            right.loglog(k * length, power / length**2, label=f"t = {time:.0f}")

    exponent, offset = np.polyfit(np.log(times), np.log(lengths), 1)
    left.loglog(times, lengths, "o")
    left.loglog(times, np.exp(offset) * times**exponent, label=f"exponent {exponent:.3f}")
    left.set(xlabel="time", ylabel="characteristic length L")
    right.set(xlabel="k L", ylabel="S(k) / L²", xlim=(1, 50), ylim=(1e-5, 1))
    left.legend()
    right.legend()
    save(figure, folder / "coarsening.png")
    say(f"exponent {exponent:.3f}, in {simulation.history['step'][-1]} steps")
    return exponent


if __name__ == "__main__":
    launch(main)
