"""Finding what a law does between the times at which a step looks at it.

Interval arithmetic bounds each part of the law over slices of the step. A slice whose bounds
leave the range that the stages see is sliced again, until a value there confirms it or the bounds
close in. So a pulse is found however narrow it is.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from dolfinx_ch.discretisations.program import LEAVES, Program

Bounds = tuple[np.ndarray, np.ndarray]

_SLICES = 16
_DEPTH = 13  # 16⁻¹³ of a step is round-off
_MOST_SUSPECTS = 64
_ROUND_OFF = 1e-9
_RISING: dict[str, Callable] = {
    "exp": np.exp,
    "tanh": np.tanh,
    "sinh": np.sinh,
    "atan": np.arctan,
    "erf": np.vectorize(math.erf, otypes=[float]),
    "sqrt": lambda a: np.sqrt(np.maximum(a, 0)),
    "log": lambda a: np.log(np.maximum(a, 0)),
    "asin": lambda a: np.arcsin(np.clip(a, -1, 1)),
}
# Sums and products hide nothing that their operands do not show, and tests show in their choices.
_SHAPES = {*_RISING, "acos", "atan2", "cosh", "sin", "cos", "tan", "/", "pow", "if", "min", "max"}


class Foresight:
    """Watches the parts of a program that depend on time, at the positions `x`: [axis, point]."""

    def __init__(self, program: Program, x: np.ndarray) -> None:
        self._program, self._x = program, x
        self._watched = [
            number
            for number in program.needed_for(program.outputs)
            if program.steps[number][0] in _SHAPES | {"&", "|", "fabs"}
            and "time" in program.leaves[number]
            and not program.leaves[number] & {"phi", "mu", "sample"}
        ]
        self._needed = program.needed_for(self._watched)

    def __bool__(self) -> bool:
        return bool(self._watched)

    def unseen(self, times: Sequence[float]) -> float:
        """The first time found at which a part strays from its values at `times`, or infinity."""
        with np.errstate(all="ignore"):
            seen = [low for low, _ in self._bounds(np.array(times), np.array(times))]
            limits = []
            for values in seen:
                low, high = values.min(axis=0), values.max(axis=0)
                slack = np.nanmax(high - low, initial=0) + _ROUND_OFF * np.nanmax(
                    abs(values), initial=0
                )
                limits.append((low - slack, high + slack))
            starts, width = np.array(times[:1]), times[-1] - times[0]
            for _ in range(_DEPTH):
                width /= _SLICES
                starts = (starts[:, None] + width * np.arange(_SLICES)).ravel()
                excess = self._excess(starts, starts + width, limits)
                suspects = np.argsort(-excess, kind="stable")[:_MOST_SUSPECTS]
                starts = np.sort(starts[suspects[excess[suspects] > 0]])
                if not len(starts):
                    break
                middles = starts + width / 2
                if (confirmed := self._excess(middles, middles, limits) > 0).any():
                    return float(middles[confirmed.argmax()])
        return math.inf

    def _excess(self, starts: np.ndarray, ends: np.ndarray, limits: list[Bounds]) -> np.ndarray:
        worst = np.zeros(len(starts))
        for (low, high), (least, greatest) in zip(self._bounds(starts, ends), limits, strict=True):
            beyond = np.fmax(least - low, high - greatest)
            worst = np.fmax(worst, np.fmax.reduce(beyond, axis=1, initial=0))
        return worst

    def _bounds(self, starts: np.ndarray, ends: np.ndarray) -> list[Bounds]:
        """For each watched part, as [slice, point]."""
        found: dict[int, Bounds] = {}
        for number in self._needed:
            name, *operands = step = self._program.steps[number]
            if name == "time":
                found[number] = starts[:, None], ends[:, None]
            elif name in LEAVES:
                value = self._x[step[1]] if name == "x" else np.array(self._program.value(step))
                found[number] = value, value
            elif name == "*" and operands[0] == operands[1]:
                low, high = _magnitude(*found[operands[0]])
                found[number] = low * low, high * high
            else:
                found[number] = _operate(name, *(found[operand] for operand in operands))
        return [found[number] for number in self._watched]


def _operate(name: str, a: Bounds, *others: Bounds) -> Bounds:
    if name in _RISING:
        return _RISING[name](a[0]), _RISING[name](a[1])
    if not others:
        return _of_one(name, *a)
    b = others[0]
    match name:
        case "+":
            return a[0] + b[0], a[1] + b[1]
        case "*":
            return _corners(np.multiply, a, b)
        case "/":
            return _unless((b[0] <= 0) & (b[1] >= 0) & (b[0] < b[1]), _corners(np.divide, a, b))
        case "pow":
            low, high = _corners(np.power, a, b)
            at_zero = np.where((a[0] < 0) & (a[1] > 0), np.power(0.0, b[0]), np.nan)
            return np.fmin(low, at_zero), np.fmax(high, at_zero)
        case "atan2":
            cut = (a[0] < 0) & (a[1] >= 0) & (b[0] < 0)
            return _unless(cut, _corners(np.arctan2, a, b), math.pi)
        case "min" | "&":
            return np.minimum(a[0], b[0]), np.minimum(a[1], b[1])
        case "max" | "|":
            return np.maximum(a[0], b[0]), np.maximum(a[1], b[1])
        case "if":
            c = others[1]
            low = np.where(a[0], b[0], np.where(a[1], np.fmin(b[0], c[0]), c[0]))
            return low, np.where(a[0], b[1], np.where(a[1], np.fmax(b[1], c[1]), c[1]))
        case "<":
            return 1.0 * (a[1] < b[0]), 1.0 * (a[0] < b[1])
        case "<=":
            return 1.0 * (a[1] <= b[0]), 1.0 * (a[0] <= b[1])
        case ">" | ">=":
            return _operate(name.replace(">", "<"), b, a)
    equal = _operate("&", _operate("<=", a, b), _operate(">=", a, b))
    return equal if name == "==" else _of_one("!", *equal)


def _of_one(name: str, low: np.ndarray, high: np.ndarray) -> Bounds:
    def passes(phase: float, period: float) -> np.ndarray:
        return np.floor((high - phase) / period) > np.floor((low - phase) / period)

    match name:
        case "!":
            return 1 - high, 1 - low
        case "fabs":
            return _magnitude(low, high)
        case "cosh":
            low, high = _magnitude(low, high)
            return np.cosh(low), np.cosh(high)
        case "acos":
            return np.arccos(np.clip(high, -1, 1)), np.arccos(np.clip(low, -1, 1))
        case "tan":
            return _unless(passes(math.pi / 2, math.pi), (np.tan(low), np.tan(high)))
    crest = math.pi / 2 if name == "sin" else 0.0
    ends = np.cos(low - crest), np.cos(high - crest)
    least = np.where(passes(crest + math.pi, 2 * math.pi), -1, np.minimum(*ends))
    return least, np.where(passes(crest, 2 * math.pi), 1, np.maximum(*ends))


def _magnitude(low: np.ndarray, high: np.ndarray) -> Bounds:
    return np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)


def _corners(operation: Callable, a: Bounds, b: Bounds) -> Bounds:
    w, x, y, z = (operation(first, second) for first in a for second in b)
    return np.fmin(np.fmin(w, x), np.fmin(y, z)), np.fmax(np.fmax(w, x), np.fmax(y, z))


def _unless(unbounded: np.ndarray, bounds: Bounds, size: float = math.inf) -> Bounds:
    return np.where(unbounded, -size, bounds[0]), np.where(unbounded, size, bounds[1])
