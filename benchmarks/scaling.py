"""How time and memory grow with the mesh, and how they fall with the ranks."""

import math
from concurrent.futures import ThreadPoolExecutor

from measure import case, header, row, warm

PATHS = {"uniform": {}, "perturbed": {"mesh.perturbation": 0.06}}
CELL_SIZE = 3.125


def quench(cells, dim, steps):
    """PFHub 1b at degree 1, in a larger box."""
    return {
        "method.degree": 1,
        "time.atol": 2e-4,
        "mesh.cells": [cells] * dim,
        "mesh.size": [CELL_SIZE * cells] * dim,
        "time.step": 0.5,
        "time.max_step": 0.5,
        "time.end": 0.5 * steps,
        "output.times": [],
    }


def growth():
    columns = ("Solver", "Seconds per step", "Exponent", "GB", "Exponent")
    header("Growth with the mesh", "Mesh", "Cells", *columns)
    for dim, sizes in ((2, (128, 512)), (3, (16, 32))):
        for name, settings in PATHS.items():
            steps = 20 if name == "uniform" else 6
            warm("pfhub-1b", settings | quench(sizes[0], dim, steps))
            first = None
            for cells in sizes:
                run = case("pfhub-1b", settings | quench(cells, dim, steps))
                first, figures = first or run, []
                for measure in ("seconds_per_step", "gigabytes"):
                    value, base = getattr(run, measure), getattr(first, measure)
                    power = run is not first and math.log(value / base, (cells / sizes[0]) ** dim)
                    figures += [f"{value:.3g}", f"{power:.2f}" if power else ""]
                row(name, f"{cells}{'²³'[dim - 2]}", f"`{run.summary['solver']}`", *figures)


def ranks():
    """Two serial runs side by side show how much more work the machine does with both cores."""
    columns = ("1 rank", "2 ranks", "Speed-up", "Gain of two serial runs at once")
    header("Seconds per step at 256² cells", "Mesh", "Solver", *columns)
    for name, settings in PATHS.items():
        settings = settings | quench(256, 2, 40 if name == "uniform" else 10)
        warm("pfhub-1b", settings)
        # The best of three, taken in turn, so that a busy moment favours neither.
        runs = [
            [case("pfhub-1b", settings, 1), case("pfhub-1b", settings, 2), in_company(settings)]
            for _ in range(3)
        ]
        one, two, pair = (min(r.seconds_per_step for r in side) for side in zip(*runs, strict=True))
        figures = (f"{one:.3g}", f"{two:.3g}", f"{one / two:.2f}", f"{2 * one / pair:.2f}")
        row(name, f"`{runs[0][0].summary['solver']}`", *figures)


def in_company(settings):
    """The slower of two serial runs made at the same time."""
    with ThreadPoolExecutor(2) as pool:
        runs = pool.map(case, ["pfhub-1b"] * 2, [settings] * 2)
        return max(runs, key=lambda run: run.seconds_per_step)


def many_ranks():
    """Counts only: these ranks may share cores."""
    counts = (1, 2, 4, 8)
    header("Iterations per Newton step to 1e-8, 128² cells", "Solver", *counts)
    settings = quench(128, 2, 2) | {"mesh.size": [200, 200], "time.adaptive": False}
    for solver, mesh in (("tensor", {}), ("presb-amg", PATHS["perturbed"])):
        runs = (case("pfhub-1b", settings | mesh | {"method.solver": solver}, n) for n in counts)
        row(f"`{solver}`", *(f"{run.iterations:.1f}" for run in runs))
