"""Orders of the three schemes on the paper's manufactured steady state."""

import numpy as np
import ufl
from common import comm, launch, panels, save, say
from dolfinx import fem

import dolfinx_ch as ch

EPSILON = 0.1


def exact(x):
    return ufl.sin(2 * ufl.pi * x[0]) * ufl.sin(4 * ufl.pi * x[1])


def counter_forcing(phi, epsilon, mobility):
    """The source that cancels the Cahn-Hilliard flux of `phi`."""
    mu = phi**3 - phi - epsilon**2 * ufl.div(ufl.grad(phi))
    return -mobility * ufl.div(ufl.grad(mu))


def norm(field):
    form = fem.form(ufl.inner(field, field) * ufl.dx(degree=8))
    return lambda: np.sqrt(comm.allreduce(fem.assemble_scalar(form)))


def errors(scheme, cells):
    mesh = ch.box_mesh((1, 1), (cells, cells), periodic="xy")
    phi = exact(ufl.SpatialCoordinate(mesh))
    model = ch.Model(epsilon=EPSILON, source=counter_forcing(phi, EPSILON, 1))
    simulation = ch.Simulation(
        mesh, model, phi, step=1e-3, adaptive=False, scheme=scheme, solver="direct"
    )
    simulation.run(until=1e-2)
    found = {f"{scheme} φ": norm(simulation.phi - phi)()}
    if scheme != "interior-penalty":
        gradient = simulation.gradient() if scheme == "mixed-dg" else ufl.grad(simulation.phi)
        found[f"{scheme} ∇φ"] = norm(gradient - ufl.grad(phi))()
    return found


def main(folder, quick):
    sizes = np.array([12, 24] if quick else [16, 32, 64])
    figure, axes = panels()
    orders = {}
    for scheme in ("mixed-dg", "cg", "interior-penalty"):
        runs = [errors(scheme, cells) for cells in sizes]
        for name in runs[0]:
            error = [run[name] for run in runs]
            orders[name] = -np.diff(np.log2(error))
            axes.loglog(1 / sizes, error, "o-", label=f"{name}: order {orders[name][-1]:.2f}")
            say(name, "orders", orders[name].round(2))
    axes.set(xlabel="cell size", ylabel="L² error")
    axes.legend(fontsize=8)
    save(figure, folder / "convergence.png")
    return orders


if __name__ == "__main__":
    launch(main)
