"""Putting off Ctrl-C and SIGTERM until the state is saved."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from dolfinx_ch.support.parallel import largest


@contextmanager
def deferred_signals(comm: MPI.Comm, notify: Callable[[], None]) -> Iterator[None]:
    """Call `notify` on a signal, and let the signal act on all ranks once the body is done."""
    received = 0

    def handle(number: int, _: Any) -> None:
        nonlocal received
        received = number
        notify()

    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main_thread else ()
    former = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield
        received = int(largest(comm, float(received)))
    finally:
        for number, handler in former.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
    if received:
        signal.raise_signal(received)
