"""Taking accepted steps: retries, the energy guard and the energy budget."""

import math

import numpy as np

from dolfinx_ch.discretisations.base import Energy
from dolfinx_ch.simulation.dynamics import Dynamics
from dolfinx_ch.simulation.history import Row
from dolfinx_ch.stepping.controller import Controller
from dolfinx_ch.stepping.stepper import Candidate, StageFailure, State, Stepper
from dolfinx_ch.stepping.tableau import TR_BDF2
from dolfinx_ch.support import parallel
from dolfinx_ch.support.errors import SolverError, warn

_MOST_REJECTIONS = 60
_LEAST_RELATIVE_STEP = 1e-14
_FIRST_STEP_SHARE = 0.1
_HARMLESS_SHARE = 0.03


class Evolution:
    """The state of a run, its history, and the step that leads on from it."""

    def __init__(
        self,
        dynamics: Dynamics,
        phi: np.ndarray,
        step: float | None,
        adaptive: bool,
        max_step: float,
        atol: float,
        rtol: float,
    ) -> None:
        self.dynamics, self._scheme = dynamics, dynamics.scheme
        self._stepper = Stepper(dynamics, TR_BDF2, atol, rtol, adaptive)
        self._warned: set[str] = set()
        self.start_from(0.0, phi)
        first = self._natural_step() if step is None else step
        self.controller = Controller(first, TR_BDF2.order, max_step, None if adaptive else step)
        self.rows = [self._row(0, 0.0, (0, 0, 0), (0.0, 0.0, 0.0))]

    def start_from(self, time: float, phi: np.ndarray) -> None:
        energy = self.dynamics.energy(phi)
        self.set_state(self.dynamics.first_state(time, phi, energy), energy)

    def set_state(self, state: State, energy: Energy | None = None) -> None:
        self.state, self.energy = state, energy or self.dynamics.energy(state.phi)
        self.last_step: tuple[State, Candidate] | None = None
        self.dynamics.solver.forget()

    def advance(self, target: float) -> None:
        """Take one accepted step, no further than `target`."""
        dynamics, before = self.dynamics, self.state
        dynamics.newton_iterations = dynamics.linear_iterations = 0
        self._scheme.set_time(before.time)  # the caller may have changed the flow or the source
        planned = self.controller.step
        cause, rejections = "the step is too short to change the time", 0
        while True:
            end = self.controller.next_time(before.time, target)
            step = end - before.time
            too_short = not _LEAST_RELATIVE_STEP * before.time < step < math.inf
            if too_short or rejections > _MOST_REJECTIONS:
                # Whoever mends the cause and goes on must not inherit the collapsed step.
                self.controller.step = max(planned, *(row.dt for row in self.rows))
                raise SolverError(
                    f"The solver cannot get past t = {before.time:.9g}. After {rejections} "
                    f"rejected attempts the step is {step:.3g}, and {cause}. Check that the "
                    "potential is bounded below and defined wherever phi goes, that the source "
                    "and velocity are finite, and that the mesh resolves the interface."
                )
            try:
                with np.errstate(all="ignore"):  # a NaN rejects the step
                    candidate, energy = self._attempt(end)
            except StageFailure as failure:
                cause = str(failure)
                self.controller.retreat(step)
                if self.controller.fixed:
                    self._warn_once(
                        "retry",
                        f"At t = {before.time:.6g}, {cause}. Steps shorter "
                        "than the fixed one are taken wherever that happens.",
                    )
            else:
                if self.controller.judge(step, candidate.error):
                    break
                cause = "the error estimate exceeds the tolerance"
            rejections += 1

        budget = self._budget(candidate, energy)
        self.state, self.energy, self.last_step = candidate.state, energy, (before, candidate)
        counts = (dynamics.newton_iterations, dynamics.linear_iterations, rejections)
        self.rows.append(self._row(self.rows[-1].step + 1, step, counts, budget))

    def _attempt(self, end: float) -> tuple[Candidate, Energy]:
        candidate = self._stepper.attempt(self.state, end, self._harmless_error(end))
        energy = self.dynamics.energy(candidate.state.phi)
        if not math.isfinite(energy.value + energy.round_off + candidate.error):
            raise StageFailure("the solution or its energy is not finite")
        rise = energy.value - self.energy.value
        if rise > energy.round_off and not self._is_forced(candidate):
            if self.controller.fixed:
                self._warn_once(
                    "rise",
                    f"The free energy rose by {rise:.3g} in the step to t = "
                    f"{end:.6g}. Use a shorter step, or adaptive steps.",
                )
            elif candidate.error <= 1:
                raise StageFailure("the free energy rises")
        return candidate, energy

    def _harmless_error(self, end: float) -> float:
        """An error in φ whose energy is small beside what the step dissipates."""
        scheme, state, energy = self._scheme, self.state, self.energy
        dissipation = -parallel.total(scheme.comm, energy.gradient * state.diffusion)
        drop = max(dissipation * (end - state.time), energy.round_off)
        stiffness = max(energy.greatest_curvature, 0) + scheme.kappa / scheme.cell_size**2
        return _HARMLESS_SHARE * math.sqrt(drop / (stiffness * scheme.volume)) or math.inf

    def _is_forced(self, candidate: Candidate) -> bool:
        forced = np.any(candidate.by_source) or np.any(candidate.by_flow)
        return parallel.anywhere(self._scheme.comm, forced)

    def _budget(self, candidate: Candidate, energy: Energy) -> tuple[float, ...]:
        """Each part of the change in φ, times the step's mean μ."""
        mu_load = (self.energy.gradient + energy.gradient) / 2
        by_diffusion = (
            candidate.state.phi - self.state.phi - (candidate.by_source + candidate.by_flow)
        )
        parts, last = (-by_diffusion, candidate.by_source, candidate.by_flow), self.rows[-1]
        return tuple(
            so_far + parallel.total(self._scheme.comm, mu_load * part)
            for so_far, part in zip(
                (last.dissipation, last.source_work, last.flow_work), parts, strict=True
            )
        )

    def _row(self, number: int, step: float, counts: tuple, budget: tuple) -> Row:
        comm, phi = self._scheme.comm, self.state.phi
        extremes = parallel.smallest(comm, phi), parallel.largest(comm, phi)
        mass = self._scheme.mass(phi)
        return Row(
            number, self.state.time, step, mass, self.energy.value, *extremes, *counts, *budget
        )

    def _natural_step(self) -> float:
        """A share of the model's time scale, or the time in which φ changes by its tolerance."""
        scheme, material, state = self._scheme, self._scheme.material, self.state
        curvature = max(-material.least_curvature, material.greatest_curvature)
        curvature += scheme.kappa / scheme.volume ** (2 / scheme.dim)
        step = _FIRST_STEP_SHARE * scheme.kappa / (material.mobility_scale * curvature**2)
        forcing = self.dynamics.forcing(state.time, state.phi)
        allowed = self._stepper.atol + self._stepper.rtol * abs(state.phi)
        rate = self.dynamics.rms((state.diffusion + forcing.source + forcing.flow) / allowed)
        return min(step, 10 / rate) if rate > 0 else step

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warn(message)
