"""Refusing work that cannot fit in memory."""

from pathlib import Path

from mpi4py import MPI

import psutil

from dolfinx_ch.errors import InputError
from dolfinx_ch.parallel import together

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def _node_memory() -> int:
    limits = [psutil.virtual_memory().total]
    for path in map(Path, _CONTAINER_LIMITS):
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def require_memory(comm: MPI.Comm, needed: float, what: str) -> None:
    """Raise if `needed` bytes, shared evenly by the ranks, overflow any node."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    available = _node_memory() * comm.size / node.size  # type: ignore[union-attr]
    node.Free()  # type: ignore[union-attr]
    with together(comm):
        if needed > available:
            raise InputError(
                f"{what} needs about {needed / 1e9:.3g} GB of memory, and there are "
                f"{available / 1e9:.3g} GB. Use fewer cells, or more nodes."
            )
