"""PFHub 1b to t = 1000: error, time and memory beside other solvers."""

import json
import sys

import meshio
import numpy as np
from matplotlib.figure import Figure
from measure import RESULTS, ROOT, case, header, process, row, warm
from peers.pfhub import TIMES
from scipy.spatial import Delaunay

# A cosine-spectral solution with 256² modes and a step of 0.1. peers/spectral.py can repeat it.
CONVERGED = [318.84, 317.02, 304.12, 209.43, 166.69, 129.88, 111.45, 92.20, 73.98]
PEERS = ROOT / "benchmarks" / "peers"
# Cells along a side, and atol, at the example's degree of 4.
OURS = {
    "dolfinx-ch, uniform": [(20, 3e-3), (24, 2e-3), (28, 1e-3), (36, 1e-4)],
    "dolfinx-ch, perturbed": [(20, 3e-3), (28, 1e-3)],
    "dolfinx-ch, triangles": [(20, 3e-3), (24, 2e-3)],
}
# Modes and step. The step must divide the first time, 1.
SPECTRAL = [(80, 1), (96, 1), (96, 0.5), (112, 0.5), (128, 0.5)]


def unstructured_triangles(cells):
    """A Delaunay mesh of scattered points, which Laplacian smoothing has evened out."""
    points = np.mgrid[0 : cells + 1, 0 : cells + 1].reshape(2, -1).T * 200 / cells
    inner = ((points > 0) & (points < 200)).all(axis=1)
    points[inner] += np.random.default_rng(0).uniform(-80, 80, (inner.sum(), 2)) / cells
    for _ in range(5):
        starts, neighbours = Delaunay(points).vertex_neighbor_vertices
        means = np.add.reduceat(points[neighbours], starts[:-1]) / np.diff(starts)[:, None]
        points[inner] = (points + means)[inner] / 2
    path = RESULTS / f"triangles-{cells}.msh"
    mesh = meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), [("triangle", Delaunay(points).simplices)])
    meshio.gmsh.write(path, mesh)
    return {"mesh.file": str(path), "mesh.size": None, "mesh.cells": None}


def our_runs():
    for name, sizes in OURS.items():
        for cells, atol in sizes:
            settings = {"mesh.cells": [cells] * 2, "time.atol": atol}
            if "perturbed" in name:
                settings["mesh.perturbation"] = 0.06
            if "triangles" in name:
                settings |= unstructured_triangles(cells)
            warm("pfhub-1b", settings)
            ours = case("pfhub-1b", settings)
            yield name, f"{cells}², atol {atol:g}", ours, [ours.energies[time] for time in TIMES]
    example = case("pfhub-1b", {"output.fields": True, "output.pictures": True})
    yield "the example", "with fields and pictures", example, [example.energies[t] for t in TIMES]


def py_pde_python():
    """py-pde brings Numba, so it gets an environment of its own."""
    environment = RESULTS / "py-pde"
    if not (environment / "ready").exists():
        process(sys.executable, "-m", "venv", environment)
        process(environment / "bin" / "pip", "install", "py-pde==0.60.0")
        (environment / "ready").touch()
    return environment / "bin" / "python"


def runs():
    """Each as (solver, settings, measurement, energies)."""
    yield from our_runs()
    peers = {
        "spectral": (sys.executable, "spectral.py", SPECTRAL),
        "py-pde": (py_pde_python(), "py_pde.py", [(141, 0.01)]),
        "plain DOLFINx": (sys.executable, "plain_dolfinx.py", [(200, 2)]),
    }
    for name, (python, script, settings) in peers.items():
        process(python, PEERS / script, 8, 1)
        for cells, step in settings:
            peer = process(python, PEERS / script, cells, step)
            yield name, f"{cells}², δt = {step}", peer, json.loads(peer.stdout)


def peers():
    header("PFHub 1b to t = 1000", "Solver", "Settings", "Worst error", "Seconds", "GB")
    results = []
    for name, label, m, energies in runs():
        error = 100 * abs(np.divide(energies, CONVERGED) - 1).max()
        row(name, label, f"{error:.2f}%", f"{m.seconds:.1f}", f"{m.gigabytes:.2f}")
        results.append((name, m.seconds, error))

    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    axes = figure.add_subplot(xlabel="seconds on one core", ylabel="worst energy error, %")
    for name in dict.fromkeys(result[0] for result in results if result[0] != "the example"):
        points = [(seconds, error) for n, seconds, error in results if n == name]
        axes.loglog(*zip(*points, strict=True), "o-", label=name)
    axes.axhline(1, color="grey", linestyle=":")
    axes.legend(fontsize=8)
    figure.savefig(RESULTS / "work-precision.png", dpi=100)
