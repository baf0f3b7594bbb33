"""The numbers that a run records at each step."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Row(NamedTuple):
    """Iterations include those of rejected attempts. The energy budget is summed from the start:

    free_energy − its initial value ≈ source_work + flow_work − dissipation.
    """

    step: int
    time: float
    dt: float
    mass: float
    free_energy: float
    phi_min: float
    phi_max: float
    newton_iterations: int
    linear_iterations: int
    rejections: int
    dissipation: float
    source_work: float
    flow_work: float


def as_columns(rows: Iterable[Row]) -> dict[str, np.ndarray]:
    table = np.array(list(rows), dtype=list(Row.__annotations__.items()))
    return {name: table[name].copy() for name in Row._fields}
