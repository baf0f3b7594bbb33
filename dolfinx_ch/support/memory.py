"""Refusing work that cannot fit in memory."""

from pathlib import Path

from mpi4py import MPI

import psutil

from dolfinx_ch.support.errors import InputError
from dolfinx_ch.support.parallel import smallest

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def _node_memory() -> int:
    limits = [psutil.virtual_memory().total]
    for path in map(Path, _CONTAINER_LIMITS):
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def usable_memory(comm: MPI.Comm) -> float:
    """The most bytes that the ranks can share evenly without overflowing a node."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    per_rank = _node_memory() / node.size
    node.Free()
    return smallest(comm, per_rank) * comm.size


def require_memory(comm: MPI.Comm, needed: float, what: str) -> None:
    available = usable_memory(comm)
    if needed > available:
        raise InputError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory, and there are "
            f"{available / 1e9:.3g} GB. Use fewer cells, or more nodes."
        )
