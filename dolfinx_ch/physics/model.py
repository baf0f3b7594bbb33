"""The physics: potential, gradient coefficient, mobility, velocity and source."""

import numbers
from collections.abc import Callable
from typing import Any

from dolfinx_ch.physics.potentials import double_well
from dolfinx_ch.support.errors import InputError, positive


class Model:
    """∂φ/∂t + ∇·(uφ) = ∇·(d(φ)∇μ) + S, with μ = F'(φ) − κΔφ.

    Args:
        kappa: κ, the gradient coefficient. Give this or `epsilon`.
        epsilon: ε, with κ = ε².
        potential: F, a function of φ written in UFL. Default: (1 − φ²)²/4.
        mobility: d, a number or a function of φ written in UFL.
        mobility_floor: The least value of a varying mobility. Default: 1e-4 of its largest
            value over the range of the initial field.
        velocity: u, as numbers, a UFL expression, a `Function`, or a UFL function of (x, t).
        source: S, in any of the forms of `velocity`.
    """

    def __init__(
        self,
        *,
        kappa: float | None = None,
        epsilon: float | None = None,
        potential: Callable[[Any], Any] | None = None,
        mobility: float | Callable[[Any], Any] = 1.0,
        mobility_floor: float | None = None,
        velocity: Any = None,
        source: Any = None,
    ) -> None:
        if (kappa is None) == (epsilon is None):
            raise InputError(
                f"kappa = {kappa}, epsilon = {epsilon}: give exactly one (kappa = epsilon^2)."
            )
        if epsilon is not None:
            epsilon = positive("epsilon", epsilon)
            kappa = epsilon * epsilon
        if potential is not None and not callable(potential):
            raise InputError(
                f"potential = {potential!r:.80}: give a function of phi, written in UFL."
            )
        if isinstance(mobility, numbers.Real) or not callable(mobility):
            mobility = positive("mobility", mobility)
        if mobility_floor is not None:
            mobility_floor = positive("mobility_floor", mobility_floor)
        self.kappa = positive("kappa", kappa)
        self.potential = double_well() if potential is None else potential
        self.mobility = mobility
        self.mobility_floor = mobility_floor
        self.velocity = velocity
        self.source = source
        self._frozen = True

    def __setattr__(self, name: str, value: Any) -> None:
        if hasattr(self, "_frozen"):
            raise AttributeError(
                f"A Model is compiled into its simulations, so {name} cannot be set. Make a new "
                "Model, or write this one with a fem.Constant and change that."
            )
        super().__setattr__(name, value)
