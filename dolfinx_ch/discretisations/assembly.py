"""Terms of an equation, and their matrices and vectors. Constant ones are assembled once."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from dolfinx_ch.discretisations.coefficients import inputs
from dolfinx_ch.discretisations.nodes import owned

_ROUND_OFF = 1e-12


@dataclass(frozen=True)
class Walls:
    """The unknowns that no-flux walls fix at zero, and the diagonal entry of their rows."""

    condition: fem.DirichletBC
    diagonal: float


class Matrix:
    """The matrix of a bilinear form, assembled when first needed and again after `expire`."""

    def __init__(self, form: ufl.Form, walls: Walls | None = None) -> None:
        self._ufl = form
        self._walls = ([walls.condition], walls.diagonal) if walls else ([], 1.0)
        self._mat: PETSc.Mat | None = None
        self._expired = False
        self.varies = bool(inputs(form))

    @functools.cached_property
    def _form(self) -> fem.Form:
        return fem.form(self._ufl)

    def expire(self) -> None:
        self._expired = self.varies

    @property
    def mat(self) -> PETSc.Mat:
        if self._mat is None:
            assemble = petsc.assemble_matrix if self.varies else _assemble_without_zeros
            self._mat = assemble(self._form, *self._walls)
            self._mat.assemble()
        elif self._expired:
            self._mat.zeroEntries()
            petsc.assemble_matrix(self._mat, self._form, *self._walls)
            self._mat.assemble()
        self._expired = False
        return self._mat

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        return multiply(self.mat, values)


class Vector:
    """The owned entries of a linear form, assembled when first needed and after `expire`."""

    def __init__(self, form: ufl.Form, walls: Walls | None = None) -> None:
        self._ufl = form
        self._walls = walls
        self._values: np.ndarray | None = None
        self.varies = bool(inputs(form))

    @functools.cached_property
    def _form(self) -> fem.Form:
        return fem.form(self._ufl)

    def expire(self) -> None:
        if self.varies:
            self._values = None

    @property
    def values(self) -> np.ndarray:
        if self._values is None:
            result = fem.Function(self._ufl.arguments()[0].ufl_function_space())
            fem.assemble_vector(result.x.array, self._form)
            result.x.scatter_reverse(la.InsertMode.add)
            if self._walls:
                self._walls.condition.set(result.x.array)
            self._values = owned(result).copy()
        return self._values


class Term:
    """`factor` times a form, with its derivative by each field that it depends on."""

    def __init__(
        self, factor: float, value: Callable[[], np.ndarray], blocks: dict[fem.Function, Matrix]
    ) -> None:
        self.factor = factor
        self.value = value
        self.blocks = blocks


def linear(matrix: Matrix, field: fem.Function, factor: float = 1.0) -> Term:
    return Term(factor, lambda: matrix @ owned(field), {field: matrix})


def nonlinear(
    form: ufl.Form, fields: list[fem.Function], factor: float = 1.0, walls: Walls | None = None
) -> Term:
    """A term that is assembled anew for each value, and differentiated by UFL."""
    vector = Vector(form, walls)
    derivatives = {field: expand_derivatives(ufl.derivative(form, field)) for field in fields}
    blocks = {field: Matrix(a, walls) for field, a in derivatives.items() if not a.empty()}

    def value() -> np.ndarray:
        for item in (vector, *blocks.values()):
            item.expire()
        return vector.values

    return Term(factor, value, blocks)


def as_vec(comm: PETSc.Comm, values: np.ndarray, size: int) -> PETSc.Vec:
    """A PETSc view of `values`. The global `size` spares a reduction."""
    return PETSc.Vec().createWithArray(values, (len(values), size), comm=comm)


def multiply(mat: PETSc.Mat, values: np.ndarray) -> np.ndarray:
    rows, columns = mat.getSizes()
    product = np.empty(rows[0])
    x, y = as_vec(mat.comm, values, columns[1]), as_vec(mat.comm, product, rows[1])
    mat.mult(x, y)
    x.destroy()
    y.destroy()
    return product


def solve(ksp: PETSc.KSP, load: np.ndarray) -> np.ndarray:
    solution, size = np.zeros(len(load)), ksp.getOperators()[0].getSize()[0]
    b, x = as_vec(ksp.comm, load, size), as_vec(ksp.comm, solution, size)
    ksp.solve(b, x)
    b.destroy()
    x.destroy()
    return solution


def solve_mass(mat: PETSc.Mat, load: np.ndarray) -> np.ndarray:
    """Invert a mass matrix to round-off. They are well conditioned on any mesh."""
    ksp = PETSc.KSP().create(mat.comm)
    ksp.setOperators(mat)
    ksp.setType("cg")
    ksp.getPC().setType("sor")
    ksp.setTolerances(rtol=1e-13, atol=0.0)
    solution = solve(ksp, load)
    if ksp.getConvergedReason() < 0:
        solution[:] = np.nan
    ksp.destroy()
    return solution


def _assemble_without_zeros(form: fem.Form, conditions: list, diagonal: float) -> PETSc.Mat:
    """Orthogonal bases make most entries zero, above all on undistorted cells."""
    full = fem.assemble_matrix(form, conditions, diagonal)
    full.scatter_reverse()
    row_map, column_map = full.index_map(0), full.index_map(1)
    starts = full.indptr[: row_map.size_local + 1]
    data, columns = full.data[: starts[-1]], full.indices[: starts[-1]]
    keep = np.empty(len(data), dtype=bool)
    kept = np.zeros(len(starts), dtype=PETSc.IntType)
    for first in range(0, row_map.size_local, chunk := 16384):  # bounds the temporaries
        bounds = starts[first : first + chunk + 1]
        size, offsets = abs(data[bounds[0] : bounds[-1]]), bounds[:-1] - bounds[0]
        large = size > _ROUND_OFF * np.repeat(np.maximum.reduceat(size, offsets), np.diff(bounds))
        keep[bounds[0] : bounds[-1]] = large
        kept[first + 1 : first + len(bounds)] = np.add.reduceat(large, offsets)
    to_global = np.concatenate([np.arange(*column_map.local_range), column_map.ghosts])
    csr = (
        kept.cumsum(dtype=PETSc.IntType),
        to_global.astype(PETSc.IntType)[columns[keep]],
        data[keep],
    )
    sizes = [(side.size_local, side.size_global) for side in (row_map, column_map)]
    del full, data, columns, starts, keep
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=form.mesh.comm)
