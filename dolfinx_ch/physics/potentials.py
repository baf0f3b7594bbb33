"""Ready-made bulk free energies F(φ)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import ufl

from dolfinx_ch.support.errors import InputError, finite, positive


def double_well(low: float = -1.0, high: float = 1.0, height: float = 0.25) -> Callable[[Any], Any]:
    """The quartic that is 0 at the wells `low` and `high`, and `height` midway between them."""
    if finite("low", low) >= finite("high", high):
        raise InputError(f"wells at {low} and {high}: give the lower well first.")
    factor = 16 * positive("height", height) / (high - low) ** 4
    return lambda phi: factor * ((phi - low) * (high - phi)) ** 2


def flory_huggins(
    chi: float, n1: float = 1.0, n2: float = 1.0, cutoff: float = 1e-4
) -> Callable[[Any], Any]:
    """φ ln φ / n1 + (1 − φ) ln(1 − φ) / n2 + χ φ (1 − φ), for chain lengths n1 and n2.

    Below `cutoff`, x ln x continues as its second-order Taylor polynomial. F is then twice
    differentiable for every φ, and exact for cutoff ≤ φ ≤ 1 − cutoff.
    """
    chi, n1, n2 = finite("chi", chi), positive("n1", n1), positive("n2", n2)
    if positive("cutoff", cutoff) >= 0.5:
        raise InputError(f"cutoff = {cutoff}: give a number below 0.5, such as 1e-4.")

    def x_log_x(x: Any) -> Any:
        inside = ufl.conditional(ufl.gt(x, cutoff), x, cutoff)
        excess = x - inside
        return x * ufl.ln(inside) + excess + excess**2 / (2 * cutoff)

    return OfFraction(lambda phi: x_log_x(phi) / n1 + x_log_x(1 - phi) / n2 + chi * phi * (1 - phi))


@dataclass(frozen=True)
class OfFraction:
    """A potential that has a meaning only for φ from 0 to 1."""

    law: Callable[[Any], Any]

    def __call__(self, phi: Any) -> Any:
        return self.law(phi)
