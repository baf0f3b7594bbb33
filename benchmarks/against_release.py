"""The present code beside an earlier release, as whole processes."""

from measure import RELEASE, ROOT, case, header, release, row, warm
from scaling import PATHS, quench


def both(name, ours, theirs=None):
    runs = []
    for settings, root in ((ours, ROOT), (ours if theirs is None else theirs, release())):
        warm(name, settings, root)
        runs.append(case(name, settings, root=root))
    return runs


def compare(title, runs):
    header(title, "Run", "Steps", "Final energy", "Seconds", "Ratio")
    first = next(iter(runs.values()))
    for label, run in runs.items():
        energy, ratio = run.energies[max(run.energies)], run.seconds / first.seconds
        row(label, run.summary["steps"], f"{energy:.6g}", f"{run.seconds:.1f}", f"{ratio:.2f}")


def late():
    end = {"time.end": 1e6}
    now, then = both("pfhub-1b", end, end | {"mesh.cells": [100, 100]})
    compare("PFHub 1b to t = 1e6", {"now": now, f"{RELEASE}, 100²": then})


def polymer_blend():
    now, then = both("polymer-blend", {})
    warm("polymer-blend", {"model.mobility": 0.24})
    constant = case("polymer-blend", {"model.mobility": 0.24})
    compare("polymer-blend", {"now": now, RELEASE: then, "now, constant mobility": constant})
    gap = max(abs(now.energies[t] / then.energies[t] - 1) for t in (0, 30, 60, 100, 200, 300))
    print(f"\nThe energies at the output times differ from {RELEASE}'s by at most {gap:.3%}.")


def dolfinx_demo():
    now, then = both(ROOT / "benchmarks" / "cases" / "dolfinx-demo.toml", {})
    compare("DOLFINx's demo problem", {"now": now, RELEASE: then})


def one_field():
    """The same settings on both sides."""
    for name, mesh in PATHS.items():
        end = 1000 if name == "uniform" else 50
        settings = {"mesh.cells": [64, 64], "method.degree": 1, "time.atol": 2e-4, "time.end": end}
        now, then = both("pfhub-1b", mesh | settings)
        compare(f"PFHub 1b to t = {end}, {name} 64², degree 1", {"now": now, RELEASE: then})


def memory():
    """What a larger mesh adds to the peak, so that the libraries' own memory does not count."""
    header("Bytes per unknown at degree 1", "Mesh", "Now", RELEASE, "Ratio")
    for dim, sizes in ((2, (128, 256)), (3, (12, 24))):
        for name, mesh in PATHS.items():
            mesh = mesh | {"method.solver": "tensor" if name == "uniform" else "presb-amg"}
            scale = 2 if name == "uniform" else 1
            small, large = (
                [
                    case("pfhub-1b", mesh | quench(scale * n, dim, 1), root=root)
                    for root in (ROOT, release())
                ]
                for n in sizes
            )
            added = (2 * scale) ** dim * (sizes[1] ** dim - sizes[0] ** dim)
            now, then = (
                1e9 * (b.gigabytes - a.gigabytes) / added for a, b in zip(small, large, strict=True)
            )
            row(f"{name}, {dim}D", f"{now:.0f}", f"{then:.0f}", f"{now / then:.2f}")
