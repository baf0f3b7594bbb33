"""PFHub benchmark 1b, as the peers need it. They print their energies as JSON."""

import numpy as np

LENGTH, KAPPA, MOBILITY = 200.0, 2.0, 5.0
TIMES = [1, 5, 10, 20, 50, 100, 200, 500, 1000]


def potential(c):
    return 5 * (c - 0.3) ** 2 * (0.7 - c) ** 2


def slope(c):
    return 10 * (c - 0.3) * (0.7 - c) * (1 - 2 * c)


def initial(x, y):
    return 0.5 + 0.01 * (
        np.cos(0.105 * x) * np.cos(0.11 * y)
        + (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
        + np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y)
    )
