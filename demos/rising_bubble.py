"""The two rising bubbles of Hysing and others (2009), on half of their domain."""

import numpy as np
import ufl
from common import launch, panels, save, say

import dolfinx_ch as ch

# The bubble's density and viscosity, and the tension.
CASES = {1: (100, 1, 24.5), 2: (1, 0.1, 1.96)}
# The first top speed, the height at t = 3 and the least circularity. For case 2, mid-range.
REFERENCE = {1: (0.2417, 1.0813, 0.9012), 2: (0.2513, 1.1315, np.nan)}
# The case, ε, and the cells per unit.
RUNS = [(1, 0.01, 16), (1, 0.005, 36), (2, 0.01, 16)]
QUICK = [(1, 0.02, 8)]


def inside(phi):
    return ufl.conditional(phi > 0, 1, 0)


def rise(case, epsilon, cells):
    """The history, and the area and the perimeter by time."""
    density, viscosity, tension = CASES[case]
    simulation = ch.Simulation(
        ch.box_mesh((0.5, 2), (cells // 2, 2 * cells)),
        ch.Model(
            epsilon=epsilon,
            surface_tension=tension,
            fluid=ch.Fluid(density=(1000, density), viscosity=(10, viscosity), gravity=(0, -0.98)),
            walls={name: ch.Wall(velocity="slip") for name in ("xmin", "xmax")},
        ),
        lambda x: np.tanh((0.25 - np.hypot(x[0], x[1] - 0.5)) / (2**0.5 * epsilon)),
        degree=4,
        atol=1e-2,
        integrals={
            "area": inside,
            "moment": lambda phi, x: x[1] * inside(phi),
            "rise": lambda phi, u: u[1] * inside(phi),
        },
    )
    shapes = {}

    def measure(simulation):
        """Of the whole bubble. These sample the cells more finely than the history does."""
        if simulation.rows[-1]["step"] % 3 == 0 or simulation.time == 3:
            measures = ch.analysis.phase_fraction, ch.analysis.interface_area
            shapes[simulation.time] = [2 * of(simulation.phi, 0) for of in measures]

    return simulation.run(3, observers=[measure]).history, shapes


def compared(case, epsilon, cells, axes):
    """The relative errors of the three measures, and the change of area."""
    history, shapes = rise(case, epsilon, cells)
    time, (area, perimeter) = history["time"], np.transpose(list(shapes.values()))
    speed, height = history["rise"] / history["area"], history["moment"] / history["area"]
    circularity = 2 * np.sqrt(np.pi * area) / perimeter
    found = speed[time < 1.2].max(), height[-1], circularity.min()
    errors, loss = np.divide(found, REFERENCE[case]) - 1, area[-1] / area[0] - 1
    axes[0].plot(time, speed, label=f"case {case}, ε = {epsilon}")
    axes[1].plot(list(shapes), circularity)
    names = ("top speed", "height", "least circularity")
    figures = (
        f"{name} {value:.4f}" + ("" if np.isnan(error) else f" ({error:+.2%})")
        for name, value, error in zip(names, found, errors, strict=True)
    )
    say(
        f"case {case}, ε = {epsilon}: {', '.join(figures)}, area {loss:+.2%}, {len(time) - 1} steps"
    )
    return *errors, loss


def main(folder, quick):
    figure, axes = panels(1, 2, size=(8, 3.2))
    results = np.array([compared(*run, axes) for run in (QUICK if quick else RUNS)])
    axes[0].plot([0.92, 0.73], [REFERENCE[1][0], REFERENCE[2][0]], "k+", label="Hysing and others")
    axes[1].plot(1.9, REFERENCE[1][2], "k+")
    axes[0].set(xlabel="time", ylabel="speed of rise")
    axes[1].set(xlabel="time", ylabel="circularity")
    axes[0].legend(fontsize=8)
    save(figure, folder / "rising-bubble-curves.png")
    return results


if __name__ == "__main__":
    launch(main)
