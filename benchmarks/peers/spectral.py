"""Cosine modes with ETDRK4 (Cox and Matthews, 2002). Arguments: modes, step."""

import json
import sys

import numpy as np
from pfhub import KAPPA, LENGTH, MOBILITY, TIMES, initial, potential, slope
from scipy.fft import dctn, idctn

modes, step = int(sys.argv[1]), float(sys.argv[2])
x = (np.arange(modes) + 0.5) * LENGTH / modes
k2 = np.add.outer(*[(np.pi * np.arange(modes) / LENGTH) ** 2] * 2)
z = -step * MOBILITY * KAPPA * k2**2

# Means over a circle avoid the cancellation near z = 0 (Kassam and Trefethen, 2005).
w = z[..., None] + np.exp(1j * np.pi * (np.arange(16) + 0.5) / 16)
half, first, middle, last = (
    step * terms.mean(axis=-1).real
    for terms in (
        (np.exp(w / 2) - 1) / w,
        (-4 - w + np.exp(w) * (4 - 3 * w + w**2)) / w**3,
        (4 + 2 * w + np.exp(w) * (2 * w - 4)) / w**3,
        (-4 - 3 * w - w**2 + np.exp(w) * (4 - w)) / w**3,
    )
)
decay, half_decay = np.exp(z), np.exp(z / 2)


def rate(amplitudes):
    return -MOBILITY * k2 * dctn(slope(idctn(amplitudes, norm="ortho")), norm="ortho")


u, energies = dctn(initial(x[:, None], x), norm="ortho"), []
for interval in np.diff([0, *TIMES]):
    for _ in range(round(interval / step)):
        at_u = rate(u)
        at_a = rate(a := half_decay * u + half * at_u)
        at_b = rate(half_decay * u + half * at_a)
        at_c = rate(half_decay * a + half * (2 * at_b - at_u))
        u = decay * u + first * at_u + middle * (at_a + at_b) + last * at_c
    density = potential(idctn(u, norm="ortho")) + KAPPA / 2 * k2 * u**2
    energies.append(density.mean() * LENGTH**2)
print(json.dumps(energies))
