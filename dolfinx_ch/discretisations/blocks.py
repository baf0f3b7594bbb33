"""Small dense matrices, one per cell. NumPy's loops over these cost more than their arithmetic."""

import numpy as np

from dolfinx_ch.support.kernels import Kernels

_PRODUCT = """
void add_product(long cells, const double *blocks, const int *rows, const int *columns,
                 const double *x, double *y) {
  for (long c = 0; c < cells; c++, blocks += ROWS * COLUMNS) {
    double sum[ROWS] = {0};
    for (int j = 0; j < COLUMNS; j++) {
      const double factor = x[columns ? columns[c * COLUMNS + j] : c * COLUMNS + j];
#pragma GCC unroll 1
      for (int i = 0; i < ROWS; i++) sum[i] += blocks[j * ROWS + i] * factor;
    }
    for (int i = 0; i < ROWS; i++) y[rows ? rows[c * ROWS + i] : c * ROWS + i] += sum[i];
  }
}
"""
# Gauss-Jordan elimination, which needs no pivoting on a definite matrix.
_INVERSE = """
void invert(long cells, double *a) {
  for (long c = 0; c < cells; c++, a += SIZE * SIZE)
    for (int k = 0; k < SIZE; k++) {
      double row[SIZE];
      const double pivot = a[k * SIZE + k] > 0 ? 1 / a[k * SIZE + k] : __builtin_nan("");
      a[k * SIZE + k] = 1;
      for (int j = 0; j < SIZE; j++) row[j] = a[k * SIZE + j] * pivot;
      for (int i = 0; i < SIZE; i++) {
        const double factor = a[i * SIZE + k];
        a[i * SIZE + k] = 0;
#pragma GCC unroll 1
        for (int j = 0; j < SIZE; j++) a[i * SIZE + j] -= factor * row[j];
      }
      for (int j = 0; j < SIZE; j++) a[k * SIZE + j] = row[j];
    }
}
"""
_LAPACK_FROM = 64


class CellBlocks:
    """A sum of one block per cell, given as [cell, column, row].

    `rows` and `columns` are each block's places as [cell, place]. By default they follow on.
    """

    def __init__(
        self, blocks: np.ndarray, rows: np.ndarray | None = None, columns: np.ndarray | None = None
    ) -> None:
        self.blocks, self._rows, self._columns = np.ascontiguousarray(blocks), rows, columns
        self._kernel = Kernels(_PRODUCT, COLUMNS=blocks.shape[1], ROWS=blocks.shape[2])

    def add_product(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        places = (self._rows, self._columns)
        self._kernel.call("add_product", len(self.blocks), self.blocks, *places, x, y)
        return y

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        """For square blocks, on each row of [field, unknown]."""
        result = np.zeros(x.shape)
        for row, target in zip(np.ascontiguousarray(x), result, strict=True):
            self.add_product(row, target)
        return result


def inverted(blocks: np.ndarray) -> np.ndarray:
    """The inverses of symmetric positive definite blocks, which are overwritten."""
    if blocks.shape[1] >= _LAPACK_FROM and np.isfinite(blocks).all():
        return np.linalg.inv(blocks)
    blocks = np.ascontiguousarray(blocks)
    Kernels(_INVERSE, SIZE=blocks.shape[1]).call("invert", len(blocks), blocks)
    return blocks
