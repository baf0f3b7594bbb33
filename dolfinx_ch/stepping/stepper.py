"""One Runge-Kutta step: a candidate state and its error."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from dolfinx_ch.stepping.tableau import Tableau

# Newton's error, as a share of the step's tolerance.
_NEWTON_SHARE = 0.05
_ROUND_OFF = 1e-13


class StageFailure(Exception):
    """An implicit stage has no acceptable solution."""


@dataclass(frozen=True)
class Forcing:
    """The rates of change of φ by source and by flow, and that of the total mass."""

    source: np.ndarray | float = 0.0
    flow: np.ndarray | float = 0.0
    mass: float = 0.0


class System(Protocol):
    def rms(self, values: np.ndarray) -> float: ...

    def peak(self, values: np.ndarray) -> float: ...

    def forcing(self, time: float, phi: np.ndarray) -> Forcing: ...

    def solve_stage(
        self,
        time: float,
        weight: float,
        known: np.ndarray,
        known_mass: float,
        guess: np.ndarray,
        tolerance: np.ndarray | None,
    ) -> np.ndarray:
        """Solve φ = known + weight · dφ/dt, or raise StageFailure."""


@dataclass(frozen=True)
class State:
    """`mass` is what the total must be: the initial mass and all that sources have added.

    `diffusion` is dφ/dt less the forcing, which a caller may change between steps. It comes from
    the last stage's equation, since evaluating it would amplify Newton's error. `acceleration`
    only serves to guess the next stage.
    """

    time: float
    phi: np.ndarray
    diffusion: np.ndarray
    acceleration: np.ndarray
    mass: float


@dataclass(frozen=True)
class Candidate:
    """A step's result, its stages as (weight, time, φ), and its change by source and by flow."""

    state: State
    error: float
    stages: list[tuple[float, float, np.ndarray]] = field(repr=False)
    by_source: np.ndarray | float
    by_flow: np.ndarray | float


@dataclass(frozen=True)
class Stepper:
    system: System
    tableau: Tableau
    atol: float
    rtol: float
    adaptive: bool

    def attempt(self, state: State, end: float, newton_error: float) -> Candidate:
        """`newton_error` bounds the error in a stage, where the tolerances would allow more."""
        system, tableau, step = self.system, self.tableau, end - state.time
        times = [state.time + c * step for c in tableau.c[:-1]] + [end]
        values, forcings = [state.phi], [system.forcing(state.time, state.phi)]
        rates = [state.diffusion + (forcings[0].source + forcings[0].flow)]
        tolerance = None
        if self.adaptive:
            share = _NEWTON_SHARE * (self.atol + self.rtol * abs(state.phi))
            tolerance = np.minimum(share, newton_error)
        acceleration, reach = state.acceleration, system.peak(state.phi)

        for i in range(1, len(times)):
            *explicit, weight = (step * a for a in tableau.a[i])
            known = state.phi + _combine(explicit, rates)
            mass = state.mass + _combine(explicit, [forcing.mass for forcing in forcings])
            gap = (tableau.c[i] - tableau.c[i - 1]) * step
            guess = known + weight * (rates[-1] + gap * acceleration)
            # Extrapolate neither across a long step, nor round-off, which may be unstable.
            if not _ROUND_OFF * reach < system.peak(guess - values[-1]) <= reach / 4:
                guess = values[-1]
            values.append(system.solve_stage(times[i], weight, known, mass, guess, tolerance))
            forcings.append(system.forcing(times[i], values[-1]))
            rates.append((values[-1] - known) / weight)
            acceleration = (rates[-1] - rates[-2]) / gap

        phi, last = values[-1], forcings[-1]
        differences = [step * (b - e) for b, e in zip(tableau.b, tableau.embedded, strict=True)]
        error = _combine(differences, rates)
        allowed = self.atol + self.rtol * np.maximum(abs(phi), abs(phi - error))
        weights = [step * b for b in tableau.b]
        diffusion = rates[-1] - (last.source + last.flow)
        return Candidate(
            State(end, phi, diffusion, acceleration, mass + weight * last.mass),
            system.rms(error / allowed),
            list(zip(tableau.b, times, values, strict=True)),
            _combine(weights, [forcing.source for forcing in forcings]),
            _combine(weights, [forcing.flow for forcing in forcings]),
        )


def _combine(weights: list[float], terms: list) -> np.ndarray:
    result = weights[0] * terms[0]
    for weight, term in zip(weights[1:], terms[1:], strict=True):
        result += weight * term
    return result
