"""The paper's rectangle in an unstable background: DG against CG, with and without flow."""

import ufl
from common import launch, panels, save, say
from convergence import counter_forcing, norm
from dolfinx import fem

import dolfinx_ch as ch

EPSILON, MOBILITY, SMOOTHING = 0.01, 1 / 4000, 0.03


def plateau(a, start):
    return (ufl.tanh((a - start) / SMOOTHING) - ufl.tanh((a - 1 + start) / SMOOTHING)) / 2


def rectangle(x, distance):
    """Carried a `distance` along the periodic x axis."""
    angle = 2 * ufl.pi * distance
    shift = ufl.atan2(ufl.sin(angle), ufl.cos(angle)) / (2 * ufl.pi)
    return sum(plateau(x[0] - shift + image, 0.4) for image in (-1, 0, 1)) * plateau(x[1], 0.2)


def error_history(scheme, flow, end):
    mesh = ch.box_mesh((1, 1), (20, 20), periodic="xy", perturbation=0.06)
    speed, now = fem.Constant(mesh, flow), fem.Constant(mesh, 0.0)
    exact = rectangle(ufl.SpatialCoordinate(mesh), speed * now)
    model = ch.Model(
        epsilon=EPSILON,
        mobility=MOBILITY,
        velocity=(speed, 0),
        source=lambda x, t: counter_forcing(rectangle(x, speed * t), EPSILON, MOBILITY),
    )
    simulation = ch.Simulation(mesh, model, exact, step=0.01, adaptive=False, scheme=scheme)
    error, errors = norm(simulation.phi - exact), []

    def measure(simulation):
        now.value = simulation.time
        errors.append(error())

    return simulation.run(until=end, observers=[measure]).history["time"], errors


def main(folder, quick):
    figure, axes = panels()
    final = {}
    for scheme, colour in (("mixed-dg", "C0"), ("cg", "C1")):
        for flow, line in ((0.0, ":"), (1.0, "-")):
            time, errors = error_history(scheme, flow, 0.1 if quick else 8)
            axes.semilogy(time, errors, line, color=colour, label=f"{scheme}, u = {flow:g}")
            final[scheme, flow] = errors[-1]
            say(f"{scheme}, u = {flow:g}: error {errors[0]:.2g} at first, {errors[-1]:.2g} at last")
    axes.set(xlabel="time", ylabel="L² error")
    axes.legend()
    save(figure, folder / "transport-stability.png")
    return final


if __name__ == "__main__":
    launch(main)
