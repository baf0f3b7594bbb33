"""The paper's two tables: GMRES iterations per Newton step to 1e-8.

As in the paper, counts are averaged over the last ten of twenty steps. To save an hour, the two
finest meshes take the last two of four.
"""

import numpy as np
from common import launch, panels, save, say

import dolfinx_ch as ch

# (cells, k of the step 0.002 / 2^k): the counts of Wimmer, Southworth and Tang at ε = 2⁻⁴ and 2⁻⁶.
BY_MESH = {
    (8, 6): (46, 32),
    (16, 6): (63, 51),
    (32, 6): (75, 72),
    (64, 6): (65, 76),
    (128, 6): (63, 72),
    (256, 6): (60, 65),
}
BY_STEP = {
    (64, 3): (64, 80),
    (64, 4): (65, 80),
    (64, 5): (65, 78),
    (64, 6): (65, 76),
    (64, 7): (66, 74),
    (64, 8): (68, 70),
}
EPSILONS = (2**-4, 2**-6)


def initial(x):
    return (1 - np.cos(4 * np.pi * x[0])) * (1 - np.cos(2 * np.pi * x[1])) / 2 - 1


def iterations(solver, cells, k, epsilon, steps):
    mesh, step = ch.box_mesh((1, 1), (cells, cells), periodic="xy"), 0.002 / 2**k
    model = ch.Model(epsilon=epsilon)
    simulation = ch.Simulation(mesh, model, initial, step=step, adaptive=False, solver=solver)
    history, late = simulation.run(until=steps * step).history, slice(-(steps // 2), None)
    return history["linear_iterations"][late].sum() / history["newton_iterations"][late].sum()


def main(folder, quick):
    published = dict(list(BY_MESH.items())[:2]) if quick else BY_MESH | BY_STEP
    counts = {"paper": published}
    for solver in ("schur-amg", "presb-amg", "presb-lu", "tensor"):
        try:
            counts[solver] = {}
            for entry in published:
                steps = 2 if quick else 20 if entry[0] <= 64 else 4
                found = [iterations(solver, *entry, epsilon, steps) for epsilon in EPSILONS]
                counts[solver][entry] = found
                say(solver, entry, np.round(found, 1), "paper", published[entry])
        except ch.InputError as error:  # no hypre
            say(error)
            del counts[solver]

    figure, axes = panels(1, 2, size=(8, 3.4), sharey=True)
    for index, (panel, table) in enumerate(zip(axes, (BY_MESH, BY_STEP), strict=True)):
        entries = [entry for entry in table if entry in published]
        for number, (solver, found) in enumerate(counts.items()):
            for which, line in enumerate(("o-", "s--")):
                x, y = [entry[index] for entry in entries], [found[e][which] for e in entries]
                panel.plot(x, y, line, color=f"C{number}", label=None if which else solver)
    axes[0].set(xscale="log", xlabel="cells per side", ylabel="iterations per Newton step")
    axes[1].set(xlabel="k, for the step 0.002 / 2ᵏ", ylim=(0, None))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right")
    figure.suptitle("solid: ε = 2⁻⁴, dashed: ε = 2⁻⁶", fontsize=10)
    save(figure, folder / "iteration-tables.png")
    return counts


if __name__ == "__main__":
    launch(main)
