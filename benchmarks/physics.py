"""What more fields, and wetting walls, cost."""

import numpy as np
from measure import RESULTS, case, header, row, warm
from scaling import PATHS


def coupled_fields(count):
    """Double wells that all repel one another, with full matrices."""
    names = [f"c{i}" for i in range(count)]
    terms = [f"(1 - {a}^2)^2 / 4" for a in names]
    terms += [f"0.1 * {a}^2 * {b}^2" for i, a in enumerate(names) for b in names[:i]]
    starts = [
        f'{name} = "0.6 * cos({0.3 + 0.03 * i} * x) * cos({0.35 - 0.02 * i} * y + {i})"'
        for i, name in enumerate(names)
    ]
    path = RESULTS / f"fields-{count}.toml"
    lines = [
        "[model]",
        f"fields = {names}",
        f'potential = "{" + ".join(terms)}"',
        f"kappa = {(0.9 * np.eye(count) + 0.1).tolist()}",
        f"mobility = {(1.1 * np.eye(count) - 0.1).tolist()}",
        "[initial]",
        *starts,
    ]
    path.write_text("\n".join(lines), encoding="utf-8")
    return path


def steps(cells, count, length=0.2):
    return {
        "mesh.cells": [cells] * 2,
        "mesh.size": [cells] * 2,
        "time.step": length,
        "time.max_step": length,
        "time.atol": 1e-3,
        "time.end": count * length,
    }


def many_fields():
    columns = ("Seconds per step", "Ratio", "GB", "Ratio", "Iterations per Newton step")
    header("Coupled fields at 128² cells", "Solver", "Fields", *columns)
    for name, mesh in PATHS.items():
        mesh = mesh | {"method.solver": "tensor" if name == "uniform" else "presb-amg"}
        one = None
        for count in (1, 2, 3, 5):
            path, settings = (
                coupled_fields(count),
                mesh | steps(128, 15 if name == "uniform" else 5),
            )
            warm(path, mesh | steps(8, 1))
            run = case(path, settings)
            one = one or run
            figures = []
            for measure in ("seconds_per_step", "gigabytes"):
                value = getattr(run, measure)
                figures += [f"{value:.3g}", f"{value / getattr(one, measure):.1f}"]
            row(f"`{run.summary['solver']}`", count, *figures, f"{run.iterations:.1f}")

    sizes = (16, 32, 64)
    header("Three fields: iterations per Newton step to 1e-8", "Solver", *(f"{n}²" for n in sizes))
    for solver in ("tensor", "presb-amg"):
        fixed = {"mesh.size": [16, 16], "time.adaptive": False, "method.solver": solver}
        runs = (case(coupled_fields(3), steps(cells, 1) | fixed) for cells in sizes)
        row(f"`{solver}`", *(f"{run.iterations:.1f}" for run in runs))


def wetting():
    """A quench, so that interfaces meet the walls everywhere."""
    header("Seconds per step at 64² cells", "Solver", "Neutral", "Four walls at 60°", "Ratio")
    for name, mesh in PATHS.items():
        neutral = mesh | {"time.end": 200 if name == "uniform" else 30, "method.degree": 1}
        neutral |= {"mesh.cells": [64, 64], "time.atol": 2e-4}
        wet = neutral | {"walls.other.contact_angle": 60}
        warm("pfhub-1b", wet)
        # These runs are short, so each counts as its best of three, taken in turn.
        runs = [[case("pfhub-1b", settings) for settings in (neutral, wet)] for _ in range(3)]
        plain, wetted = (min(r.seconds_per_step for r in side) for side in zip(*runs, strict=True))
        solver = f"`{runs[0][1].summary['solver']}`"
        row(solver, f"{plain:.3g}", f"{wetted:.3g}", f"{wetted / plain:.2f}")
