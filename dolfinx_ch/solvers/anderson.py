"""Anderson's acceleration of a fixed-point iteration."""

from mpi4py import MPI

import numpy as np

_DEPTH = 20


class Anderson:
    """Mixes earlier iterates so that their mixed correction is least, in a weighted norm."""

    def __init__(self, comm: MPI.Comm, weights: np.ndarray) -> None:
        self._comm, self._weights = comm, weights
        self._corrections: list[np.ndarray] = []
        self._results: list[np.ndarray] = []

    def next(self, iterate: np.ndarray, correction: np.ndarray) -> np.ndarray:
        self._corrections = [*self._corrections[-_DEPTH:], self._weights * correction]
        self._results = [*self._results[-_DEPTH:], iterate + correction]
        if len(self._results) == 1:
            return self._results[0]
        changes = np.diff(self._corrections, axis=0)
        products = changes @ np.vstack([changes, self._corrections[-1]]).T
        self._comm.Allreduce(MPI.IN_PLACE, products)
        sizes = np.sqrt(products.diagonal())
        if not (np.isfinite(products).all() and sizes.all()):
            return self._results[-1]
        gram, overlaps = products[:, :-1] / np.outer(sizes, sizes), products[:, -1] / sizes
        shares = np.linalg.lstsq(gram, overlaps, rcond=1e-12)[0] / sizes
        return self._results[-1] - shares @ np.diff(self._results, axis=0)
