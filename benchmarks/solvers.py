"""Our solvers against one another."""

import functools
import sys

from measure import case, header, process, row, warm


@functools.cache
def has_hypre():
    return "no hypre" not in process(sys.executable, "-m", "dolfinx_ch", "info").stdout


def bubbles():
    """`schur-amg` stops at t = 20, to save time, so its ratio is a lower bound."""
    columns = ("End", "Steps", "Iterations per Newton step", "Seconds", "Ratio")
    header("The bubble run", "Solver", *columns, "Energies differ by")
    first = None
    for solver, end in [("auto", 1000), *[("schur-amg", 20)] * has_hypre()]:
        warm("bubbles", {"method.solver": solver})
        run = case("bubbles", {"method.solver": solver, "time.end": end})
        first = first or run
        figures = (f"{x:.1f}" for x in (run.iterations, run.seconds, run.seconds / first.seconds))
        gap = max(abs(run.energies[t] / first.energies[t] - 1) for t in (2, 4, 8, 12, 20))
        row(f"`{solver}`", end, run.summary["steps"], *figures, f"{gap:.0e}" if gap else "")


def simplices():
    """Two fixed steps from noise, with interfaces that the mesh just resolves."""
    header("`presb-amg`: iterations per Newton step to 1e-8", "Cells", "Iterations")
    for cell_type, dim, sizes in (("triangle", 2, (32, 128)), ("tetrahedron", 3, (8, 16))):
        for cells in sizes:
            step = 0.1 / cells**2
            settings = {
                "mesh.cells": [cells] * dim,
                "mesh.size": [1] * dim,
                "mesh.periodic": [],
                "mesh.cell_type": cell_type,
                "mesh.perturbation": 0.1,
                "model.epsilon": 1 / cells,
                "model.mobility": 0.1,
                "method.degree": 1,
                "method.solver": "presb-amg",
                "time.adaptive": False,
                "time.step": step,
                "time.end": 2 * step,
            }
            run = case("spinodal", settings)
            row(f"{cells}{'²³'[dim - 2]}, {cell_type}", f"{run.iterations:.1f}")


def peclet():
    """One fixed step of a wavy band in the paper's shear flow, with the mobility 1/Pe."""
    solvers = ["tensor", "presb-lu", "presb-amg", *["air", "schur-amg"] * has_hypre(), "auto"]
    title = "Iterations per Newton step to 1e-8 (seconds); * marks steps that had to be cut"
    header(title, "Courant number", "Pe", *(f"`{solver}`" for solver in solvers))
    band = {
        "mesh.cells": [48, 48],
        "mesh.perturbation": 0,
        "method.degree": 1,
        "initial.phi": "tanh((0.25 + 0.01*sin(2*pi*x) - abs(y - 0.5)) / 0.0283)",
        "time.adaptive": False,
    }
    for solver in solvers:
        warm("shear", band | {"method.solver": solver})
    for step in (0.02, 0.5):
        for number in (1, 1e2, 1e4, 1e6):
            cells = []
            for solver in solvers:
                if solver == "schur-amg" and step > 0.1:  # takes minutes
                    cells.append("")
                    continue
                settings = {"time.step": step, "time.end": step, "model.mobility": 1 / number}
                run = case("shear", band | settings | {"method.solver": solver})
                seconds, cut = run.summary["seconds"]["stepping"], run.summary["rejected_steps"]
                cells.append(f"{run.iterations:.0f} ({seconds:.2g}){'*' if cut else ''}")
            row(f"{step * 2 * 48:.0f}", f"{number:g}", *cells)
