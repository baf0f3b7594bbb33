"""py-pde with explicit Euler. Arguments: cells, step."""

import json
import sys

import pde
from pfhub import KAPPA, LENGTH, MOBILITY, TIMES, initial, potential

cells, step = int(sys.argv[1]), float(sys.argv[2])
grid = pde.CartesianGrid([[0, LENGTH]] * 2, cells)
field = pde.ScalarField(grid, initial(*grid.cell_coords.transpose(2, 0, 1)))
walls = {"derivative": 0}
mu = f"10 * (c - 0.3) * (0.7 - c) * (1 - 2 * c) - {KAPPA} * laplace(c)"
equation = pde.PDE({"c": f"{MOBILITY} * laplace({mu})"}, bc=walls)
energies = []


def record(c):
    energies.append(float((potential(c) - KAPPA / 2 * c * c.laplace(walls)).integral))


tracker = pde.CallbackTracker(record, interrupts=TIMES)
equation.solve(field, t_range=TIMES[-1], dt=step, solver="euler", adaptive=False, tracker=tracker)
print(json.dumps(energies))
