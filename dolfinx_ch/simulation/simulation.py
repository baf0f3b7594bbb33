"""The simulation that users drive, and its result."""

import math
import os
import time as clock
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_ch.discretisations import SCHEMES, MixedDG, nodes
from dolfinx_ch.discretisations.initial import initial_values
from dolfinx_ch.meshes.box import box_of
from dolfinx_ch.meshes.cells import global_cell_count, require_supported
from dolfinx_ch.physics.model import Model
from dolfinx_ch.simulation.dynamics import Dynamics
from dolfinx_ch.simulation.evolution import Evolution
from dolfinx_ch.simulation.history import as_columns
from dolfinx_ch.simulation.sanity import Resolution, WallFlow, check_fraction
from dolfinx_ch.solvers.choice import Outline, plan_solver
from dolfinx_ch.solvers.flux import balanced_flux, total_flux
from dolfinx_ch.solvers.options import Options
from dolfinx_ch.stepping.controller import SAME_TIME
from dolfinx_ch.support import parallel
from dolfinx_ch.support.errors import InputError, finite, one_of, positive, warn
from dolfinx_ch.support.garbage import collect_and_watch


@dataclass(frozen=True)
class Result:
    """What `Simulation.run` ends with. `outcome` is "finished" or "stopped"."""

    outcome: str
    time: float
    phi: fem.Function
    mu: fem.Function
    history: dict[str, np.ndarray]

    def plot(self, path: str | os.PathLike) -> None:
        """Draw φ to an image file. Call it on all ranks."""
        from dolfinx_ch.output.pictures import draw_function

        draw_function(self.phi, self.time, path)


class Simulation:
    """A Cahn-Hilliard problem, advanced in time from t = 0. Under MPI, every call is collective.

    Args:
        mesh: From `box_mesh` or `read_mesh`, or any DOLFINx mesh with ghost cells.
        model: The physics.
        initial: φ at t = 0: a number, `noise(...)`, a NumPy function of the positions ``x``,
            a UFL expression or a `Function`.
        step: The first step, or every step if not `adaptive`. Default: from the model's scales.
        adaptive: Whether the error estimate chooses the steps.
        max_step: The longest step.
        atol: The absolute error in φ allowed per step.
        rtol: The relative error in φ allowed per step.
        scheme: "mixed-dg", "cg" or "interior-penalty".
        degree: The polynomial degree of φ. Default: 1, and 2 for "cg".
        solver: "auto", or a name that ``dolfinx-ch info`` lists.
        petsc: PETSc options, such as ``{"ksp_rtol": 1e-8}``.

    Attributes:
        phi: The phase field. Each step updates it in place, and starts from any change made to it.
    """

    def __init__(
        self,
        mesh: Mesh,
        model: Model,
        initial: Any,
        *,
        step: float | None = None,
        adaptive: bool = True,
        max_step: float | None = None,
        atol: float = 1e-4,
        rtol: float = 1e-5,
        scheme: str = "mixed-dg",
        degree: int | None = None,
        solver: str = "auto",
        petsc: Mapping[str, Any] | None = None,
    ) -> None:
        started = clock.perf_counter()
        step = None if step is None else positive("step", step)
        max_step = math.inf if max_step is None else positive("max_step", max_step)
        atol = positive("atol", atol)
        if finite("rtol", rtol) < 0:
            raise InputError(f"rtol = {rtol}: give 0 or a positive number.")
        if not adaptive and step is None:
            raise InputError("adaptive = false needs a step size. Set step.")
        if not isinstance(model, Model):
            raise InputError(f"model = {model!r}: give a Model.")
        require_supported(mesh)
        self.mesh, self.model = mesh, model
        self._scheme_name = one_of("scheme", scheme, SCHEMES)
        discretisation = SCHEMES[self._scheme_name]
        outline = Outline(
            discretisation,
            discretisation.checked_degree(degree),
            mesh.topology.cell_name(),
            global_cell_count(mesh),
            box_of(mesh),
            callable(model.mobility),
            mesh.comm,
        )
        self._plan = plan_solver(solver, outline)
        self._scheme = discretisation(mesh, model, outline.degree)
        collect_and_watch(mesh.comm, self._scheme)
        values = initial_values(self._scheme.space, initial)
        self._scheme.material.survey(values)
        check_fraction(self._scheme, model, values)
        self._resolution, self._wall_flow = Resolution(self._scheme), WallFlow(self._scheme)

        self._options = Options(petsc)
        dynamics = Dynamics(self._scheme, self._plan, self._options)
        _require_finite_forcing(dynamics, values)
        self._evolution = Evolution(dynamics, values, step, adaptive, max_step, atol, rtol)

        self.phi = fem.Function(self._scheme.space, name="phi")
        self._mu = fem.Function(self._scheme.space, name="mu")
        self._stopping = self._landed = self._mu_in_use = self._options_checked = False
        self._publish()
        self._seconds = {"set_up": clock.perf_counter() - started, "stepping": 0.0}

    @property
    def solver(self) -> str:
        """The name of the solver in use."""
        return self._evolution.dynamics.solver_name

    @property
    def time(self) -> float:
        return self._evolution.state.time

    @property
    def mass(self) -> float:
        """∫ φ after the last step."""
        return self._evolution.rows[-1].mass

    @property
    def free_energy(self) -> float:
        """∫ F(φ) + κ/2 |∇φ|², with the scheme's own gradient."""
        return self._evolution.energy.value

    @property
    def history(self) -> dict[str, np.ndarray]:
        """The columns of ``history.csv``: the initial state, then one entry per accepted step."""
        return as_columns(self._evolution.rows)

    @property
    def mu(self) -> fem.Function:
        """The chemical potential. From first use on, each step updates it in place."""
        if not self._mu_in_use:
            self._mu_in_use = True
            self._publish_mu()
        return self._mu

    def gradient(self) -> fem.Function:
        """σ, the mixed scheme's ∇φ, as a new H(div) function."""
        scheme = self._mixed("gradient")
        sigma = fem.Function(scheme.fluxes.space, name="sigma")
        nodes.assign(sigma, scheme.gradient(self._evolution.state.phi))
        return sigma

    def flux(self) -> fem.Function:
        """The flux uφ − d∇μ, averaged over the last step, as a new H(div) function.

        Its divergence accounts for that step's change of φ in every cell, to round-off. Before
        any step it is the flux at this instant.
        """
        scheme, evolution = self._mixed("flux"), self._evolution
        if evolution.last_step is None:
            state = evolution.state
            scheme.set_time(state.time)
            stages = [(1.0, state.time, state.phi)]
            inflow = state.diffusion + evolution.dynamics.forcing(state.time, state.phi).flow
        else:
            before, taken = evolution.last_step
            stages = taken.stages
            inflow = (taken.state.phi - before.phi - taken.by_source) / (self.time - before.time)
        parts = []
        for weight, time, values in stages:
            scheme.set_time(time)
            parts.append(weight * total_flux(scheme, values))
        return balanced_flux(scheme, np.sum(parts, axis=0), -(scheme.mass_matrix @ inflow))

    def capillary_force(self, test: Any) -> ufl.Form:
        """The force −φ∇μ on a fluid, as a form that is linear in the velocity's `test` function.

        With the model's velocity as `test` it is the power that transport takes from the free
        energy, to round-off. It follows `phi` and `mu`, so compile it once.
        """
        return self._scheme.transport_form(test, self.phi, self.mu)

    def advance(self, until: float = math.inf) -> None:
        """Take one accepted step, which ends at `until` at the latest."""
        if not until > self.time:
            raise InputError(f"until = {until}: give a time after the present, {self.time}.")
        if self._reached(until):  # only round-off remains, which no step can cross
            self._evolution.state = replace(self._evolution.state, time=until)
            return
        started = clock.perf_counter()
        self._adopt_changes()
        self._evolution.advance(until)
        self._landed = self._reached(until)
        self._publish()
        self._seconds["stepping"] += clock.perf_counter() - started
        if not self._options_checked and self._evolution.rows[-1].newton_iterations:
            self._options_checked = True
            if unused := self._options.unused():
                warn(f"Solver {self.solver!r} has not used the PETSc options {unused}.")

    def run(
        self,
        until: float,
        *,
        times: Iterable[float] = (),
        observers: Iterable[Callable[["Simulation"], Any]] = (),
    ) -> Result:
        """Advance to `until`, with steps that land on each of `times`.

        Each observer is called with the simulation at the start and after every accepted step.

        Raises:
            SolverError: If no step succeeds. The simulation keeps its last good state.
        """
        until, observers = finite("until", until), _listed(observers)
        for observer in observers:
            if not callable(observer) or isinstance(observer, type):
                raise InputError(
                    f"observers holds {observer!r:.80}. Give functions of the simulation, or "
                    "objects such as Progress()."
                )
        targets = sorted({finite("times", time) for time in _listed(times)} | {until})
        self._require_ahead(until)
        self._stopping = False
        with ExitStack() as stack:
            for observer in observers:
                if hasattr(observer, "_attach"):
                    stack.enter_context(observer._attach(self, until))
            for observer in observers:
                observer(self)
            for target in targets[: targets.index(until) + 1]:
                if not self._reached(target):
                    # A run resumed from here then takes the same steps as one that goes on.
                    self._evolution.dynamics.solver.forget()
                while not self._reached(target) and not self._stop_agreed():
                    self.advance(target)
                    for observer in observers:
                        observer(self)
        outcome = "finished" if self._reached(until) else "stopped"
        return Result(outcome, self.time, self.phi.copy(), self.mu.copy(), self.history)

    def stop(self) -> None:
        """End `run` after the current step. It is enough to call this on one rank."""
        self._stopping = True

    def _stop_agreed(self) -> bool:
        return parallel.anywhere(self.mesh.comm, self._stopping)

    def _require_ahead(self, until: float) -> None:
        if until < self.time * (1 - SAME_TIME):
            raise InputError(f"The end time, {until}, is past: the run is at t = {self.time}.")

    def _reached(self, time: float) -> bool:
        return time <= self.time * (1 + SAME_TIME)

    def _mixed(self, wanted: str) -> MixedDG:
        if not isinstance(self._scheme, MixedDG):
            raise InputError(f"{wanted}() needs scheme = 'mixed-dg', not {self._scheme_name!r}.")
        return self._scheme

    def _publish(self) -> None:
        nodes.assign(self.phi, self._evolution.state.phi)
        if self._mu_in_use:
            self._publish_mu()
        self._material_inputs = [a.copy() for a in self._scheme.coefficients.material_inputs()]
        self._resolution.check(self._evolution.energy.least_curvature)
        self._wall_flow.check()

    def _publish_mu(self) -> None:
        nodes.assign(self._mu, self._scheme.project(self._evolution.energy.gradient))

    def _adopt_changes(self) -> None:
        """Start afresh if the caller has changed φ, or a coefficient in F or d."""
        comm, scheme, phi = self.mesh.comm, self._scheme, nodes.owned(self.phi)
        inputs = scheme.coefficients.material_inputs()
        new_laws = not all(map(np.array_equal, inputs, self._material_inputs))
        if not parallel.anywhere(comm, new_laws or (phi != self._evolution.state.phi).any()):
            return
        if not math.isfinite(self._evolution.dynamics.energy(phi).value):
            raise InputError(
                "phi, or a coefficient of the potential, has been changed so that the free "
                "energy is not finite. Give finite values, inside the potential's domain."
            )
        if parallel.anywhere(comm, new_laws):
            scheme.material.renew_floor(phi)
        self._evolution.start_from(self.time, phi.copy())


def _listed(given: Any) -> list:
    return list(given) if isinstance(given, Iterable) else [given]


def _require_finite_forcing(dynamics: Dynamics, values: np.ndarray) -> None:
    forcing = dynamics.forcing(0.0, values)
    for name, rate in (("source", forcing.source), ("velocity", forcing.flow)):
        if parallel.anywhere(dynamics.scheme.comm, not np.isfinite(rate).all()):
            raise InputError(
                f"The {name} is not finite at t = 0. Look for a division by zero, or the "
                "logarithm or root of a negative number."
            )
