"""Combining the values that share a key, whichever ranks hold them."""

from mpi4py import MPI

import numpy as np


class Meeting:
    """Each key is sent to the rank that its hash names. All methods are collective."""

    def __init__(self, comm: MPI.Comm, keys: np.ndarray) -> None:
        self._comm = comm
        distinct, mine = np.unique(keys.ravel(), return_inverse=True)
        hosts = (distinct % np.uint64(comm.size)).astype(int)
        order = np.argsort(hosts, kind="stable")
        self._mine = np.argsort(order)[mine]
        self._sent = np.bincount(hosts, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)
        hosted = self._exchange(distinct[order], self._sent, self._received)
        self._hosted = np.unique(hosted, return_inverse=True)[1]

    def sum(self, values: np.ndarray) -> np.ndarray:
        return self._combined(np.add, 0.0, values)

    def max(self, values: np.ndarray) -> np.ndarray:
        return self._combined(np.maximum, -np.inf, values)

    def _combined(self, operation: np.ufunc, neutral: float, values: np.ndarray) -> np.ndarray:
        mine = np.full(self._sent.sum(), neutral)
        operation.at(mine, self._mine, values.ravel())
        hosted = np.full(len(self._hosted), neutral)
        operation.at(hosted, self._hosted, self._exchange(mine, self._sent, self._received))
        mine = self._exchange(hosted[self._hosted], self._received, self._sent)
        return mine[self._mine].reshape(values.shape)

    def _exchange(self, items: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        result = np.empty(received.sum(), items.dtype)
        self._comm.Alltoallv([items, sent], [result, received])
        return result
