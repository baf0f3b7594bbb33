"""A P1 pair on triangles, implicit midpoint, Newton and MUMPS. Arguments: cells, step.

Written for the DOLFINx of ./with-env. A step is cut short only to land on a listed time.
"""

import json
import sys

from mpi4py import MPI

import basix.ufl
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from pfhub import KAPPA, LENGTH, MOBILITY, TIMES, initial, potential, slope
from ufl import dx, grad, inner

cells, step = int(sys.argv[1]), float(sys.argv[2])
square = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [LENGTH, LENGTH]], [cells, cells])
linear = basix.ufl.element("Lagrange", "triangle", 1)
space = fem.functionspace(square, basix.ufl.mixed_element([linear, linear]))
new, old, dt = fem.Function(space), fem.Function(space), fem.Constant(square, step)
new.sub(0).interpolate(lambda x: initial(x[0], x[1]))
(c, mu), (q, v) = ufl.split(new), ufl.TestFunctions(space)
middle = (c + old[0]) / 2
residual = ((c - old[0]) * q + dt * MOBILITY * inner(grad(mu), grad(q))) * dx
residual += ((mu - slope(middle)) * v - KAPPA * inner(grad(middle), grad(v))) * dx
options = {
    "snes_linesearch_type": "none",
    "snes_rtol": 1e-6,
    "snes_error_if_not_converged": True,
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
}
problem = NonlinearProblem(residual, new, petsc_options_prefix="plain_", petsc_options=options)
energy = fem.form((potential(c) + KAPPA / 2 * inner(grad(c), grad(c))) * dx)

time, energies = 0.0, []
for target in TIMES:
    while time < target:
        dt.value = min(step, target - time)
        old.x.array[:] = new.x.array
        problem.solve()
        time += float(dt.value)
    energies.append(fem.assemble_scalar(energy))
print(json.dumps(energies))
