"""PFHub benchmark 1, spinodal decomposition: periodic (a), no-flux (b) and in a T (c)."""

import meshio
import numpy as np
from common import comm, energies_at, launch, panels, save, say

import dolfinx_ch as ch

TIMES = [1, 5, 10, 20, 50, 100, 200, 500, 1000]
REFERENCES = {
    "1a": {},
    "1b": {
        "converged spectral": [
            318.84,
            317.02,
            304.12,
            209.43,
            166.69,
            129.88,
            111.45,
            92.20,
            73.98,
        ],
    },
    # Interpolated from mfrichtl/PFHub_benchmarks and smondal44/spinodal-decomposition on GitHub.
    "1c": {
        "MOOSE (M. Frichtl)": [31.86, 31.61, 29.36, 21.37, 17.90, 14.37, 11.88, 9.72, 8.34],
        "FEniCS (S. Mondal)": [31.87, 31.64, 29.51, 21.38, 17.90, 14.26, 11.81, 9.71, 8.27],
    },
}


def initial(points):
    x, y, cos = points[0], points[1], np.cos
    return 0.5 + 0.01 * (
        cos(0.105 * x) * cos(0.11 * y)
        + (cos(0.13 * x) * cos(0.087 * y)) ** 2
        + cos(0.025 * x - 0.15 * y) * cos(0.07 * x - 0.02 * y)
    )


def tee(cell_size, path):
    """[0, 20] × [0, 100] under [−40, 60] × [100, 120], by way of a gmsh file."""
    if comm.rank == 0:
        x, y = np.mgrid[-40:60.1:cell_size, 0:120.1:cell_size]
        points = np.stack([x, y, 0 * x], axis=-1).reshape(-1, 3)
        n = np.arange(x.size).reshape(x.shape)
        cells = np.stack([n[:-1, :-1], n[1:, :-1], n[1:, 1:], n[:-1, 1:]], axis=-1).reshape(-1, 4)
        centres = points[cells].mean(axis=1)
        inside = (abs(centres[:, 0] - 10) < 10) | (centres[:, 1] > 100)
        meshio.gmsh.write(path, meshio.Mesh(points, [("quad", cells[inside])]))
    comm.barrier()
    return ch.read_mesh(path)


def solve(mesh, times):
    model = ch.Model(kappa=2, mobility=5, potential=lambda c: 5 * (c - 0.3) ** 2 * (0.7 - c) ** 2)
    return ch.Simulation(mesh, model, initial).run(until=times[-1], times=times)


def main(folder, quick):
    times = TIMES[:4] if quick else TIMES
    refinements = (50, 70, 100) if quick else (64, 128, 256)
    meshes = {
        "1a": {f"{n}²": ch.box_mesh((200, 200), (n, n), periodic="xy") for n in refinements},
        "1b": {f"{n}²": ch.box_mesh((200, 200), (n, n)) for n in [64 if quick else 100]},
        "1c": {f"h = {h}": tee(h, folder / "tee.msh") for h in [2.5 if quick else 1.25]},
    }
    figure, axes = panels(1, 3, size=(10, 3.2))
    energies = {}
    for panel, (problem, variants) in zip(axes, meshes.items(), strict=True):
        for label, mesh in variants.items():
            result = solve(mesh, times)
            curve = np.column_stack([result.history["time"], result.history["free_energy"]])
            panel.semilogx(*curve[1:].T, label=label)
            energies.setdefault(problem, []).append(energies_at(result.history, times))
            say(problem, label, energies[problem][-1].round(2))
        result.plot(folder / f"pfhub-{problem}-field.png")
        if comm.rank == 0:
            path = folder / f"free_energy_{problem}.csv"
            np.savetxt(path, curve, delimiter=",", header="time,free_energy", comments="")
        for (name, values), mark in zip(REFERENCES[problem].items(), ("k+", "kx"), strict=False):
            panel.plot(TIMES, values, mark, label=name)
            error = abs(energies[problem][-1] / values[: len(times)] - 1).max()
            say(f"{problem} against {name}: at most {error:.2%}")
        panel.set(title=problem, xlabel="time", ylabel="free energy", xlim=(0.8, None))
        panel.legend(fontsize=8)
    save(figure, folder / "pfhub.png")
    return energies


if __name__ == "__main__":
    launch(main)
