"""PFHub 1b to t = 1000: error, time and memory beside other solvers."""

import json
import sys

import numpy as np
from matplotlib.figure import Figure
from measure import RESULTS, ROOT, case, header, process, row, warm
from peers.pfhub import TIMES

# A cosine-spectral solution with 256² modes and a step of 0.1. peers/spectral.py can repeat it.
CONVERGED = [318.84, 317.02, 304.12, 209.43, 166.69, 129.88, 111.45, 92.20, 73.98]
PEERS = ROOT / "benchmarks" / "peers"
PATHS = {"dolfinx-ch, uniform": {}, "dolfinx-ch, perturbed": {"mesh.perturbation": 0.06}}
OUR_SIZES = {"dolfinx-ch, uniform": (48, 64, 100, 160), "dolfinx-ch, perturbed": (48, 64, 100)}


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
    for name, settings in PATHS.items():
        warm("pfhub-1b", settings)
        for cells in OUR_SIZES[name]:
            ours = case("pfhub-1b", settings | {"mesh.cells": [cells] * 2})
            label = f"{cells}², `{ours.summary['solver']}`"
            yield name, label, ours, [ours.energies[time] for time in TIMES]
    peers = {
        "spectral": (sys.executable, "spectral.py", [(128, 0.5)]),
        "py-pde": (py_pde_python(), "py_pde.py", [(141, 0.01)]),
        "plain DOLFINx": (sys.executable, "plain_dolfinx.py", [(141, 2), (200, 2)]),
    }
    for name, (python, script, settings) in peers.items():
        process(python, PEERS / script, 8, 1)
        for cells, step in settings:
            peer = process(python, PEERS / script, cells, step)
            yield name, f"{cells}², δt = {step}", peer, json.loads(peer.stdout)


def peers():
    results = [
        (name, label, 100 * abs(np.divide(energies, CONVERGED) - 1).max(), measured)
        for name, label, measured, energies in runs()
    ]
    # The ratios are to our quickest run that is within 1%.
    ours = [min(m.seconds for n, _, error, m in results if n == p and error < 1) for p in PATHS]
    columns = ("Worst error", "Seconds", "GB", "Time ÷ uniform", "Time ÷ perturbed")
    header("PFHub 1b to t = 1000", "Solver", "Settings", *columns)
    for name, label, error, m in results:
        ratios = (f"{m.seconds / seconds:.3g}" for seconds in ours)
        row(name, label, f"{error:.2f}%", f"{m.seconds:.1f}", f"{m.gigabytes:.2f}", *ratios)

    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    axes = figure.add_subplot(xlabel="seconds on one core", ylabel="worst energy error, %")
    for name in dict.fromkeys(result[0] for result in results):
        points = [(m.seconds, error) for n, _, error, m in results if n == name]
        axes.loglog(*zip(*points, strict=True), "o-", label=name)
    axes.axhline(1, color="grey", linestyle=":")
    axes.legend(fontsize=8)
    figure.savefig(RESULTS / "work-precision.png", dpi=100)
