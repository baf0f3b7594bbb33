"""Initial fields."""

import itertools
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_ch.discretisations import nodes
from dolfinx_ch.meshes.cells import owned_cell_numbers, physical_points
from dolfinx_ch.support.errors import InputError, finite
from dolfinx_ch.support.parallel import keyed_uniform, together


@dataclass(frozen=True)
class RandomField:
    """A function of positions and of `random()`, which draws one number per unknown."""

    values: Callable[[np.ndarray, Callable[[], np.ndarray]], Any]
    seed: int


def noise(amplitude: Any, *, mean: Any = 0.0, seed: int = 0) -> RandomField:
    """An initial field, uniform within `mean` ± `amplitude`, the same on any number of ranks.

    Each of the two is a number, or a NumPy function of the positions `x`.
    """
    if not isinstance(seed, numbers.Integral):
        raise InputError(f"seed = {seed!r}: give a whole number.")
    size, centre = _as_function("amplitude", amplitude), _as_function("mean", mean)
    return RandomField(lambda x, random: centre(x) + size(x) * (2 * random() - 1), int(seed))


def _as_function(name: str, given: Any) -> Callable[[np.ndarray], Any]:
    if not callable(given):
        number = finite(name, given)
        return lambda x: number

    def evaluate(x: np.ndarray) -> np.ndarray:
        try:
            return np.asarray(given(x), dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{name} fails on an array of positions ({error!s:.100}). Give a function of one "
                "argument x, of shape (3, n), that uses np.sin, np.where and the like."
            ) from error

    return evaluate


def initial_values(space: fem.FunctionSpace, initial: Any) -> np.ndarray:
    """The owned unknowns that sample `initial` at the nodes."""
    mesh, reference = space.mesh, nodes.reference_nodes(space)
    shape = nodes.cell_dofs(space).shape
    x = np.zeros((3, shape[0] * shape[1]))
    x[: mesh.geometry.dim] = physical_points(mesh, reference).reshape(-1, mesh.geometry.dim).T

    if isinstance(initial, ufl.core.expr.Expr):
        if initial.ufl_shape or set(ufl.domain.extract_domains(initial)) - {mesh.ufl_domain()}:
            raise InputError("initial: give a scalar expression on the simulation's own mesh.")
        values = nodes.Sampler(mesh, initial, reference)().ravel()
    elif isinstance(initial, RandomField):
        draws = itertools.count()
        values = initial.values(x, lambda: _random(space, initial.seed, next(draws)))
    else:
        values = _as_function("initial", initial)(x)

    with together(mesh.comm):
        if np.shape(values) not in ((), x[0].shape):
            raise InputError(
                f"initial gave shape {np.shape(values)} for {x.shape[1]} points. "
                "Give one value per point."
            )
        values = np.broadcast_to(values, x[0].shape).astype(float)
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            place = ", ".join(f"{c:.4g}" for c in x[: mesh.geometry.dim, bad[0]])
            raise InputError(
                f"The initial phi is {values[bad[0]]} at ({place}). Make it finite everywhere: "
                "look for a division by zero, or the logarithm or root of a negative number."
            )
    return nodes.averaged_over_cells(space, values.reshape(shape))


def _random(space: fem.FunctionSpace, seed: int, draw: int) -> np.ndarray:
    per_cell = nodes.cell_dofs(space).shape[1]
    keys = owned_cell_numbers(space.mesh)[:, None] * per_cell + np.arange(per_cell)
    # A sum of uniform numbers modulo 1 is uniform, and the same for all cells at a shared node.
    shared = nodes.summed_over_cells(space, keyed_uniform(keys, seed, draw)) % 1
    return nodes.by_cell(space, shared).ravel()
