"""Terms of an equation, and their matrices and vectors. Constant ones are assembled once."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from dolfinx_ch.discretisations.coefficients import inputs
from dolfinx_ch.discretisations.nodes import owned

_ROUND_OFF = 1e-12
_ROWS_PER_PASS = 16384  # bounds the temporary arrays


def compiled(form: ufl.Form) -> fem.Form:
    """Without the compiler's warnings about generated code, which users can do nothing about."""
    return fem.form(form, jit_options={"cffi_extra_compile_args": ["-O2", "-g0", "-w"]})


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
        return compiled(self._ufl)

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
        return compiled(self._ufl)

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
        vector.expire()
        for matrix in blocks.values():
            matrix.expire()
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


def solve_mass(mat: PETSc.Mat, load: np.ndarray, similar: PETSc.Mat | None = None) -> np.ndarray:
    """Invert a mass matrix to round-off, with sweeps on a `similar` one if that is cheaper."""
    ksp = PETSc.KSP().create(mat.comm)
    ksp.setOperators(mat, similar)
    ksp.setType("cg")
    ksp.getPC().setType("sor")
    ksp.setTolerances(rtol=1e-13, atol=0.0)
    solution = solve(ksp, load)
    if ksp.getConvergedReason() < 0:
        solution[:] = np.nan
    ksp.destroy()
    return solution


def block_inverse(mat: PETSc.Mat, size: int) -> PETSc.Mat:
    """The inverse of the diagonal blocks of `mat`, which have `size` rows each."""
    (first, last), (starts, columns, data) = mat.getOwnershipRange(), mat.getValuesCSR()
    count, index = last - first, PETSc.IntType
    if len(data) == count:
        inverse = scipy.sparse.csr_array((1 / data, columns - first, starts), (count, count))
    else:
        rows, columns = np.repeat(np.arange(count), np.diff(starts)), columns - first
        inside = rows // size == columns // size
        blocks = np.zeros((count, size))
        blocks[rows[inside], columns[inside] % size] = data[inside]
        blocks, cells = np.linalg.inv(blocks.reshape(-1, size, size)), np.arange(count // size + 1)
        inverse = scipy.sparse.bsr_array((blocks, cells[:-1], cells), (count, count)).tocsr()
    csr = (inverse.indptr.astype(index), inverse.indices.astype(index) + first, inverse.data)
    return PETSc.Mat().createAIJ(mat.getSizes(), csr=csr, comm=mat.comm)


def thinned(mat: PETSc.Mat, share: float) -> PETSc.Mat:
    """A copy without the entries below `share` of the largest in their row."""
    starts, indices, data = mat.getValuesCSR()
    csr = _large_entries(starts, indices, data, share)
    return PETSc.Mat().createAIJ(mat.getSizes(), csr=csr, comm=mat.comm)


def _assemble_without_zeros(form: fem.Form, conditions: list, diagonal: float) -> PETSc.Mat:
    """Orthogonal bases make most entries zero, above all on undistorted cells."""
    full = fem.assemble_matrix(form, conditions, diagonal)
    full.scatter_reverse()
    rows, columns = full.index_map(0), full.index_map(1)
    to_global = np.concatenate([np.arange(*columns.local_range), columns.ghosts])
    sizes = [(side.size_local, side.size_global) for side in (rows, columns)]
    owned_rows = full.indptr[: rows.size_local + 1]
    starts, indices, data = _large_entries(owned_rows, full.indices, full.data, _ROUND_OFF)
    del full, owned_rows
    indices = to_global.astype(PETSc.IntType)[indices]
    return PETSc.Mat().createAIJ(sizes, csr=(starts, indices, data), comm=form.mesh.comm)


def _large_entries(
    starts: np.ndarray, indices: np.ndarray, data: np.ndarray, share: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    keep = np.zeros(len(data), dtype=bool)
    counts = np.zeros(len(starts), dtype=PETSc.IntType)
    for first in range(0, len(starts) - 1, _ROWS_PER_PASS):
        bounds = starts[first : first + _ROWS_PER_PASS + 1]
        size, offsets = abs(data[bounds[0] : bounds[-1]]), bounds[:-1] - bounds[0]
        large = size > share * np.repeat(np.maximum.reduceat(size, offsets), np.diff(bounds))
        large |= ~np.isfinite(size)  # dropping these would hide bad input
        keep[bounds[0] : bounds[-1]] = large
        counts[first + 1 : first + len(bounds)] = np.add.reduceat(large, offsets)
    return counts.cumsum(dtype=PETSc.IntType), indices[keep], data[keep]
