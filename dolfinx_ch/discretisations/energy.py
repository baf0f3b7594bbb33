"""The free energy of some fields, and its parts."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class GradientEnergy:
    """∫ ½ κ∇φ·∇φ and the walls' energy, its load, and the size of the terms that it sums."""

    value: float
    load: np.ndarray
    magnitude: float


@dataclass(frozen=True)
class Energy:
    """`bulk` is ∫ F alone, and `gradient` the load Mμ. The curvatures are each field's own."""

    value: float
    round_off: float
    bulk: float
    gradient: np.ndarray
    least_curvature: np.ndarray
    greatest_curvature: np.ndarray
