"""A discretisation and a solver, as the system that the time stepper advances."""

import numpy as np

from dolfinx_ch.discretisations import Discretisation
from dolfinx_ch.discretisations.base import Energy
from dolfinx_ch.solvers.choice import SOLVERS, Plan
from dolfinx_ch.solvers.newton import Stage, StageSolver
from dolfinx_ch.solvers.options import Options
from dolfinx_ch.stepping.stepper import Forcing, StageFailure, State
from dolfinx_ch.support import parallel


class Dynamics:
    def __init__(self, scheme: Discretisation, plan: Plan, options: Options) -> None:
        self.scheme, self._plan, self._options = scheme, plan, options
        self._solvers: dict[str, StageSolver] = {}
        self.solver_name = plan.name
        self.newton_iterations = self.linear_iterations = 0

    @property
    def solver(self) -> StageSolver:
        if self.solver_name not in self._solvers:
            build = SOLVERS[self.solver_name].build
            self._solvers[self.solver_name] = build(self.scheme, self._options)
        return self._solvers[self.solver_name]

    def rms(self, values: np.ndarray) -> float:
        return parallel.rms(self.scheme.comm, values)

    def peak(self, values: np.ndarray) -> float:
        return parallel.largest(self.scheme.comm, abs(values))

    def energy(self, phi: np.ndarray) -> Energy:
        return self.scheme.energy(phi, self.solver.laplacian)

    def first_state(self, time: float, phi: np.ndarray, energy: Energy) -> State:
        scheme = self.scheme
        mu = scheme.project(energy.gradient)
        mu -= scheme.mass(mu) / scheme.volume  # a constant adds nothing but round-off
        diffusion = -scheme.project(self.solver.diffusion(mu))
        return State(time, phi, diffusion, np.zeros_like(phi), scheme.mass(phi))

    def forcing(self, time: float, phi: np.ndarray) -> Forcing:
        scheme = self.scheme
        self._set_time(time)
        return Forcing(
            source=scheme.project(scheme.source.values) if scheme.source else 0.0,
            flow=-scheme.project(scheme.transport @ phi) if scheme.transport else 0.0,
            mass=self._supply(),
        )

    def solve_stage(
        self,
        time: float,
        weight: float,
        known: np.ndarray,
        known_mass: float,
        guess: np.ndarray,
        tolerance: np.ndarray | None,
    ) -> np.ndarray:
        self._set_time(time)
        mass = known_mass + weight * self._supply()
        stage = Stage(weight, self._with_mass(known, known_mass), guess, tolerance)
        self._follow_flow(weight)
        with self._options.blamed():
            solution = self.solver.solve(stage)
        self.newton_iterations += solution.newton_iterations
        self.linear_iterations += solution.linear_iterations
        if solution.failure:
            raise StageFailure(solution.failure)
        # The exact stage has this mass, so the shift only takes away from the solver's error.
        return self._with_mass(solution.values, mass)

    def _follow_flow(self, weight: float) -> None:
        plan, scheme = self._plan, self.scheme
        if plan.flow_solver:
            # The flow does not matter on lengths that diffusion smooths within the stage.
            smoothed = 2 * (weight * scheme.material.mobility_scale * scheme.kappa) ** 0.25
            courant = scheme.courant(weight) * min(1, scheme.cell_size / smoothed)
            name = plan.flow_solver if courant > plan.flow_from else plan.name
            if name != self.solver_name:
                self.solver_name = name
                self.solver.forget()

    def _set_time(self, time: float) -> None:
        if time != self.scheme.coefficients.time.value:
            self.scheme.set_time(time)

    def _supply(self) -> float:
        source = self.scheme.source
        return parallel.total(self.scheme.comm, source.values) if source else 0.0

    def _with_mass(self, values: np.ndarray, mass: float) -> np.ndarray:
        return values + (mass - self.scheme.mass(values)) / self.scheme.volume
