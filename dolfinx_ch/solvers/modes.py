"""The eigenvectors of the mixed Laplacian on a uniform interval.

Cell polynomials that are even about the cell's centre vary from cell to cell as cosines, and odd
ones as sines. A fast transform across the cells so leaves one small block per wave number.
"""

import numpy as np
import scipy.fft
import scipy.sparse
import scipy.sparse.linalg
from numpy.polynomial import legendre

# Up to this many unknowns, one dense product beats the fast transform.
_DENSE_LIMIT = 320
# Entries per pass of the fast transform, which then stays in cache.
_CHUNK = 2**15


class IntervalModes:
    """An orthogonal transform that diagonalises −d²/dx², whose `eigenvalues` it lists.

    It acts on values at Gauss points, each times the square root of its Gauss weight.
    """

    def __init__(self, cells: int, spacing: float, degree: int, periodic: bool) -> None:
        self._cells, self._modes, self._periodic = cells, degree + 1, periodic
        points, weights = legendre.leggauss(self._modes)
        self.root_weights = np.sqrt(weights / 2)
        norms = np.sqrt(2 * np.arange(self._modes) + 1)
        self._to_legendre = (legendre.legvander(points, degree) * norms).T * self.root_weights

        # Probe with every wave number at once, one polynomial at a time.
        probes = np.tile(np.eye(self._modes), (cells, 1, 1))
        self._across_cells(probes, inverse=True)
        blocks = _unit_laplacian(cells, degree, periodic, probes.reshape(-1, self._modes))
        blocks = blocks.reshape(probes.shape)
        self._across_cells(blocks, inverse=False)
        values, self._vectors = np.linalg.eigh(blocks)
        values[0, 0] = 0.0  # the constant, exactly: no step is too long to keep the mass
        self.eigenvalues = values.ravel() / spacing**2

        size = cells * self._modes
        self._dense = self._fast(np.eye(size), False) if size <= _DENSE_LIMIT else None

    def transform(self, array: np.ndarray, axis: int, inverse: bool) -> np.ndarray:
        size = array.shape[axis]
        lines = array.reshape(np.prod(array.shape[:axis], dtype=int), size, -1)
        last = lines.shape[2] == 1
        if self._dense is not None:
            matrix = self._dense.T if inverse else self._dense
            return (lines[..., 0] @ matrix.T if last else matrix @ lines).reshape(array.shape)
        result = np.empty_like(lines)
        width = max(1, _CHUNK // size)
        for source, target in zip(*(a.T if last else a for a in (lines, result)), strict=True):
            for first in range(0, source.shape[1], width):
                chunk = np.ascontiguousarray(source[:, first : first + width])
                target[:, first : first + width] = self._fast(chunk, inverse)
        return result.reshape(array.shape)

    def _fast(self, columns: np.ndarray, inverse: bool) -> np.ndarray:
        values = columns.reshape(self._cells, self._modes, -1)
        values = (self._vectors if inverse else self._to_legendre) @ values
        self._across_cells(values, inverse)
        values = (self._to_legendre.T if inverse else self._vectors.transpose(0, 2, 1)) @ values
        return values.reshape(columns.shape)

    def _across_cells(self, values: np.ndarray, inverse: bool) -> None:
        """Transform [cell, polynomial, column] along its first axis, in place."""
        even, odd = values[:, 0::2], values[:, 1::2]
        even[:] = cosine_transform(even, 0, self._periodic, inverse)
        if self._periodic:
            spectrum = scipy.fft.fft(odd, axis=0, norm="ortho")
            np.add(spectrum.real, spectrum.imag, out=odd)
        elif inverse:  # sines run from wave number 1, and the last takes the free place of 0
            odd[:] = scipy.fft.idst(np.roll(odd, -1, axis=0), axis=0, norm="ortho")
        else:
            sines = scipy.fft.dst(odd, axis=0, norm="ortho")
            odd[1:], odd[0] = sines[:-1], sines[-1]


def cosine_transform(values: np.ndarray, axis: int, periodic: bool, inverse: bool) -> np.ndarray:
    """The orthogonal cosine transform, or Hartley's on a periodic axis, which is real too."""
    if periodic:
        spectrum = scipy.fft.fft(values, axis=axis, norm="ortho")
        return spectrum.real - spectrum.imag
    return (scipy.fft.idct if inverse else scipy.fft.dct)(values, axis=axis, norm="ortho")


def _unit_laplacian(cells: int, degree: int, periodic: bool, columns: np.ndarray) -> np.ndarray:
    """D Mv⁻¹ Dᵀ applied to orthonormal Legendre coefficients on cells of length 1."""
    # Flux shapes in a cell, as Legendre series on [−1, 1]: two hats, then bubbles.
    count = degree + 2
    shapes = np.zeros((count, count))
    shapes[:2, :2] = [[0.5, -0.5], [0.5, 0.5]]
    for order in range(2, count):
        shapes[order, [order - 2, order]] = -1, 1
    square_norms = 1 / (2 * np.arange(count) + 1)
    cell_mass = shapes * square_norms @ shapes.T
    cell_divergence = (2 * legendre.legder(shapes, axis=1) * np.sqrt(square_norms[:-1])).T

    # A cell owns its left hat and its bubbles. Walls drop the hat that wraps around.
    total = cells * (degree + 1)
    numbers = (
        np.arange(cells)[:, None] * (degree + 1) + [0, degree + 1, *range(1, count - 1)]
    ) % total
    gather = scipy.sparse.identity(total, format="csr")[numbers.ravel()][
        :, (0 if periodic else 1) :
    ]
    each_cell = scipy.sparse.identity(cells)
    mass = gather.T @ scipy.sparse.kron(each_cell, cell_mass) @ gather
    divergence = scipy.sparse.kron(each_cell, cell_divergence) @ gather
    if not mass.shape[0]:
        return np.zeros_like(columns)
    return divergence @ scipy.sparse.linalg.splu(mass.tocsc()).solve(divergence.T @ columns)
