"""A model's functions as UFL expressions on a mesh."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_constants
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from dolfinx_ch.physics.model import Model
from dolfinx_ch.support.errors import InputError


class Coefficients:
    """F, F', F'', d, u and S, as functions of `phi` and `time`. Absent terms are None."""

    def __init__(self, model: Model, phi: fem.Function) -> None:
        mesh = phi.function_space.mesh
        self._mesh = mesh
        self.kappa = model.kappa
        self.time = fem.Constant(mesh, 0.0)
        self.mobility_floor = fem.Constant(mesh, model.mobility_floor or 0.0)

        variable = _Symbol(phi)
        self.potential = self._expression("potential", model.potential, (), variable)
        self.potential_slope = ufl.diff(self.potential, variable)
        self.potential_curvature = ufl.diff(self.potential_slope, variable)

        self.unfloored_mobility: Any = model.mobility
        self.mobility: Any = model.mobility
        if callable(model.mobility):
            self.unfloored_mobility = self._expression("mobility", model.mobility, (), variable)
            self.mobility = ufl.max_value(self.unfloored_mobility, self.mobility_floor)
        self.mobility_varies = callable(model.mobility)

        x = ufl.SpatialCoordinate(mesh)
        self.velocity = self._forcing("velocity", model.velocity, x.ufl_shape, x)
        self.source = self._forcing("source", model.source, (), x)

        laws = ufl.as_vector([self.potential, self.unfloored_mobility])
        self._inputs = [item for item in inputs(laws) if item is not phi]

    def material_inputs(self) -> list[np.ndarray]:
        """The values of the caller's own constants and functions in F and d."""
        return [
            np.ravel(item.value) if isinstance(item, fem.Constant) else item.x.array
            for item in self._inputs
        ]

    def _forcing(self, name: str, given: Any, shape: tuple[int, ...], x: Any) -> Any:
        if given is None:
            return None
        expression = self._expression(name, given, shape, x, _Symbol(self.time))
        return None if isinstance(expression, ufl.constantvalue.Zero) else expression

    def _expression(self, name: str, given: Any, shape: tuple[int, ...], *arguments: Any) -> Any:
        try:
            if callable(given) and not isinstance(given, ufl.core.expr.Expr):
                given = given(*arguments)
            if isinstance(given, np.ndarray):
                given = given.tolist()
            is_list = isinstance(given, list | tuple)
            expression = ufl.as_vector(given) if is_list else ufl.as_ufl(given)
        except InputError:
            raise
        except (TypeError, ValueError, IndexError, ArithmeticError) as error:
            variables = "phi" if len(arguments) == 1 else "(x, t)"
            raise InputError(
                f"{name} is not a UFL expression ({error!s:.100}). Give a function of {variables} "
                "that uses **, ufl.sin, ufl.conditional and the like, not math or NumPy."
            ) from error
        if expression.ufl_shape != shape:
            wanted = f"{shape[0]} components" if shape else "a scalar"
            raise InputError(f"{name} has shape {expression.ufl_shape}. Give {wanted}.")
        if any(
            other != self._mesh.ufl_domain() for other in ufl.domain.extract_domains(expression)
        ):
            raise InputError(f"{name} is defined on another mesh. Interpolate it to this one.")
        return map_expr_dag(_PowersAsProducts(), expression)


def inputs(expression: Any) -> list[Any]:
    """The functions and constants in a UFL expression or form."""
    return [*extract_coefficients(expression), *extract_constants(expression)]


class _Symbol(ufl.classes.Variable):
    """Has no value, so that `math.sin(t)` fails where it would keep the sine of 0 for ever."""

    def evaluate(self, *_: Any) -> Any:
        raise ValueError("a variable is used as a number")


class _PowersAsProducts(MultiFunction):
    """Compiled forms call `pow` for x³, which costs more than the rest of a kernel."""

    expr: Callable = MultiFunction.reuse_if_untouched

    def power(self, node: Any, base: Any, exponent: Any) -> Any:
        if isinstance(exponent, ufl.constantvalue.RealValue) and float(exponent) in range(2, 9):
            return functools.reduce(operator.mul, [base] * int(exponent))
        return self.reuse_if_untouched(node, base, exponent)
