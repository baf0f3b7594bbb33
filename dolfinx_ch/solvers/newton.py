"""Newton's method for one implicit stage, on PETSc's SNES."""

import abc
import math
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from petsc4py import PETSc

from dolfinx_ch.discretisations import Discretisation
from dolfinx_ch.solvers.options import Options
from dolfinx_ch.support import parallel

_Reason = PETSc.SNES.ConvergedReason
_REASON_NAMES = {value: name for name, value in vars(_Reason).items() if name.isupper()}
_ROUND_OFF = 50 * np.finfo(float).eps
_KRYLOV_RANGE = (1e-3, 1e-1)
_KRYLOV_MARGIN = 0.2
_MOST_INEXACT_ITERATIONS = 8


@dataclass(frozen=True)
class Stage:
    """Solve φ = known + weight · dφ/dt.

    `tolerance` is the error allowed per unknown. Without one, the relative tolerances apply.
    """

    weight: float
    known: np.ndarray
    guess: np.ndarray
    tolerance: np.ndarray | None


@dataclass(frozen=True)
class Solution:
    values: np.ndarray
    newton_iterations: int
    linear_iterations: int
    failure: str | None


class StageSolver(abc.ABC):
    """Subclasses supply a residual in the units of φ, whose unknowns start with φ."""

    # True where the residual is preconditioned, and so estimates the error.
    estimates_error: ClassVar[bool] = False

    def __init__(self, scheme: Discretisation, options: Options) -> None:
        self.scheme, self.options, self.comm = scheme, options, scheme.comm
        self._snes: PETSc.SNES | None = None

    @abc.abstractmethod
    def start(self, stage: Stage) -> np.ndarray:
        """Prepare for `stage`, and return the first iterate."""

    @abc.abstractmethod
    def residual(self, x: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def jacobian(self, sizes: tuple[int, int]) -> PETSc.Mat:
        """The matrix that `linearise` keeps up to date."""

    @abc.abstractmethod
    def linearise(self) -> None:
        """Form the Jacobian at the point of the last `residual`."""

    def precondition(self, pc: PETSc.PC) -> dict[str, Any]:
        """Attach a preconditioner, and return its default options."""
        return {"pc_type": "none"}

    def laplacian(self, values: np.ndarray) -> np.ndarray:
        return self.scheme.laplacian(values)

    def diffusion(self, mu: np.ndarray) -> np.ndarray:
        return self.scheme.diffusion(mu)

    def forget(self) -> None:  # noqa: B027
        """Drop what earlier stages left, so that what follows depends on the state alone."""

    def solve(self, stage: Stage) -> Solution:
        self.stage = stage
        first = self.start(stage)
        snes = self._snes = self._snes or self._create(len(first))
        self._size = parallel.rms(self.comm, stage.guess)
        self._inexact = (
            self.estimates_error
            and stage.tolerance is not None
            and "snes_rtol" not in self.options.given
        )
        snes.ksp.setTolerances(rtol=self._krylov_tolerance)
        self._x.array[:] = first
        snes.solve(None, self._x)
        reason = snes.getConvergedReason()
        if reason <= 0:
            self.forget()
        return Solution(
            self._x.array_r[: len(stage.guess)].copy(),
            snes.getIterationNumber(),
            snes.getLinearSolveIterations(),
            None if reason > 0 else f"Newton's method failed ({_REASON_NAMES.get(reason, reason)})",
        )

    def _create(self, local_size: int) -> PETSc.SNES:
        self._x = PETSc.Vec().createMPI((local_size, None), comm=self.comm)
        snes = PETSc.SNES().create(self.comm)
        snes.setFunction(Shell(self.residual).mult, self._x.duplicate())
        linearise = _weakly(self.linearise)
        snes.setJacobian(lambda *_: linearise(), self.jacobian(self._x.getSizes()))
        defaults = {
            "snes_linesearch_type": "basic",  # a smaller time step is the better damping
            "snes_rtol": 1e-8,
            "snes_stol": 1e-10,
            "snes_max_it": 25,
            "ksp_type": "gmres",
            "ksp_rtol": 1e-8,
            "ksp_max_it": 500,
        }
        self.options.apply(snes, "", defaults | self.precondition(snes.ksp.pc))
        snes.setConvergenceTest(_weakly(self._judge))
        self._krylov_tolerance = snes.ksp.rtol
        return snes

    def _judge(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> int:
        norm = norms[2]
        if iteration == 0:
            self._first_norm = norm
        rtol, atol, stol, most_iterations = snes.getTolerances()
        if norm <= max(atol, _ROUND_OFF * self._size * math.sqrt(self._x.size)):
            return _Reason.CONVERGED_FNORM_ABS
        if norm <= rtol * self._first_norm:
            return _Reason.CONVERGED_FNORM_RELATIVE
        count = len(self.stage.guess)
        update = snes.getSolutionUpdate().array_r[:count] if iteration else None
        if update is not None and parallel.rms(self.comm, update) <= stol * self._size:
            return _Reason.CONVERGED_SNORM_RELATIVE
        if self._inexact:
            most_iterations = min(most_iterations, _MOST_INEXACT_ITERATIONS)
            if self._error(snes, snes.getFunction()[0].array_r[:count], update) <= 1 and iteration:
                return _Reason.CONVERGED_SNORM_RELATIVE
        if iteration >= most_iterations:
            return _Reason.DIVERGED_MAX_IT
        if norm > 1e4 * self._first_norm:
            return _Reason.DIVERGED_DTOL
        return _Reason.ITERATING

    def _error(self, snes: PETSc.SNES, residual: np.ndarray, update: np.ndarray | None) -> float:
        """The error in the step controller's norm. It also sets the next Krylov tolerance."""
        norm = parallel.rms(self.comm, residual / self.stage.tolerance)
        # The preconditioner understates slow interface modes: the last update shows by how much.
        gain = 1.0
        if update is not None and self._last_norm > 0:
            gain = max(1, parallel.rms(self.comm, update / self.stage.tolerance) / self._last_norm)
        self._last_norm: float = norm
        error = gain * norm
        if "ksp_rtol" not in self.options.given:
            wanted = _KRYLOV_MARGIN / max(error, 1.0)
            snes.ksp.setTolerances(rtol=float(np.clip(wanted, *_KRYLOV_RANGE)))
        return error


def _weakly(method: Callable) -> Callable:
    """Python cannot collect a cycle that runs through PETSc, so PETSc must not own a solver."""
    reference: Any = weakref.WeakMethod(method)
    return lambda *arguments: reference()(*arguments)


class Shell:
    """Lets PETSc use a method on arrays as a function, a matrix or a preconditioner."""

    def __init__(self, action: Callable[[np.ndarray], np.ndarray]) -> None:
        self._action = _weakly(action)

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._action(x.array_r)

    apply = mult

    def as_matrix(self, comm: Any, sizes: tuple[int, int]) -> PETSc.Mat:
        mat = PETSc.Mat().createPython((sizes, sizes), self, comm=comm)
        mat.setUp()
        return mat
