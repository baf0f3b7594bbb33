"""A drop relaxes in a Hele-Shaw cell: u + ∇p = −φ∇μ and ∇·u = 0, with u in H(div).

Darcy flow has no inertia, so the free energy is the total energy.
"""

import basix.ufl
import dolfinx
import numpy as np
import ufl
from common import launch, panels, save, say, snapshots
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

import dolfinx_ch as ch


def darcy_flow(simulation, space, velocity):
    """An observer that sets `velocity` from the present capillary force."""
    mesh = simulation.mesh
    (u, p), (w, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    # The last term fixes the constant in the pressure.
    darcy = (ufl.inner(u, w) - p * ufl.div(w) - q * ufl.div(u) - 1e-10 * p * q) * ufl.dx
    force = fem.form(simulation.capillary_force(w))

    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    on_walls = fem.locate_dofs_topological((space.sub(0), velocity.function_space), 1, facets)
    walls = fem.dirichletbc(fem.Function(velocity.function_space), on_walls, space.sub(0))
    matrix = petsc.assemble_matrix(fem.form(darcy), [walls])
    matrix.assemble()
    solver = PETSc.KSP().create(mesh.comm)
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.pc.setType("lu")
    solver.pc.setFactorSolverType("mumps")
    load, solution = fem.Function(space), fem.Function(space)

    def update(_):
        load.x.array[:] = 0
        fem.assemble_vector(load.x.array, force)
        load.x.scatter_reverse(dolfinx.la.InsertMode.add)
        walls.set(load.x.array)
        solver.solve(load.x.petsc_vec, solution.x.petsc_vec)
        solution.x.scatter_forward()
        velocity.interpolate(solution.sub(0))

    return update


def main(folder, quick):
    cells, epsilon, end = (20, 0.04, 0.2) if quick else (48, 0.02, 0.6)
    mesh = ch.box_mesh((1, 1), (cells, cells))
    elements = [
        basix.ufl.element(*kind)
        for kind in (("RT", "quadrilateral", 2), ("DG", "quadrilateral", 1))
    ]
    space = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
    velocity = fem.Function(space.sub(0).collapse()[0])

    def ellipse(x):
        a, b = (x[0] - 0.5) / 0.36, (x[1] - 0.5) / 0.17
        radius = np.hypot(a, b)
        distance = (1 - radius) * radius / np.hypot(a / 0.36, b / 0.17)
        return np.tanh(distance / (np.sqrt(2) * epsilon))

    model = ch.Model(epsilon=epsilon, mobility=0.25, velocity=velocity)
    # The flow lags by a step. A lower mobility would need shorter steps to stay stable.
    simulation = ch.Simulation(mesh, model, ellipse, max_step=2.5 * epsilon**2)
    observers = [darcy_flow(simulation, space, velocity)]
    times, path = (0, end / 5, end), folder / "hele-shaw-fields.png"
    history = snapshots(simulation, times, path, columns=3, observers=observers).history

    figure, axes = panels()
    change = history["free_energy"] - history["free_energy"][0]
    axes.plot(history["time"], change, label="change of total energy")
    axes.plot(history["time"], history["flow_work"], label="by flow")
    axes.plot(history["time"], -history["dissipation"], label="by diffusion")
    axes.set(xlabel="time")
    axes.legend()
    save(figure, folder / "hele-shaw.png")
    rise, share = np.diff(change).max(), history["flow_work"][-1] / change[-1]
    say(f"largest change of energy in a step {rise:.1e}; the flow takes {share:.0%} of the fall")
    return rise, share


if __name__ == "__main__":
    launch(main)
