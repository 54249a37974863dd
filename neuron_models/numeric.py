"""Evaluates a compartment's equations at single points, for its resting state and its linearisation.

This serves checks and initial values only: no simulation runs through it. Numbers are in SI units, without dimensions.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from types import CodeType
from typing import Any

import numpy as np
from brian2 import Equations, Function, Quantity, TimedArray, amp, farad, get_dimensions, hertz, second, siemens, volt
from brian2.core.functions import DEFAULT_CONSTANTS, DEFAULT_FUNCTIONS
from brian2.core.namespace import DEFAULT_UNITS
from brian2.equations.equations import SUBEXPRESSION
from brian2.parsing.rendering import NumpyNodeRenderer
from scipy.special import exprel

from .parsing import Statement
from .values import Value

Numbers = dict[str, Any]  # arrays that broadcast together, and functions of them
DIFFERENCE = 1e-5  # of a state's size
_USUAL_SIZES = {volt.dim: 1e-2, amp.dim: 1e-10, siemens.dim: 1e-8, farad.dim: 1e-10, second.dim: 1e-2, hertz.dim: 10.0}
_NUMPY: Numbers = {
    **{name: getattr(np, name) for name in DEFAULT_FUNCTIONS if hasattr(np, name)},
    **{name: np.float64(constant.value) for name, constant in DEFAULT_CONSTANTS.items()},
    **{name: np.float64(unit) for name, unit in DEFAULT_UNITS.items()},
    "__builtins__": {},
    "logical_not": np.logical_not,
    "exprel": exprel,
    "int": lambda x: np.trunc(np.asarray(x, float)),
    "timestep": lambda t, dt: np.floor(t / dt + 1e-3),
    "rand": lambda: 0.5,
    "randn": lambda: 0.0,
    "poisson": lambda mean: mean,
}


@functools.lru_cache(maxsize=4096)
def _compiled(expression: str) -> CodeType:
    return compile(NumpyNodeRenderer().render_expr(expression.strip()), "<equation>", "eval")


def _without_units(function: Function) -> Callable[..., np.ndarray]:
    if isinstance(function, TimedArray):  # as at the start, and of the typical column
        return lambda *_: np.median(np.asarray(function.values)[0])

    def call(*arguments: np.ndarray) -> np.ndarray:
        units = [1 if unit is None or isinstance(unit, str | type) else unit for unit in function._arg_units]
        return np.asarray(function.pyfunc(*(x * unit for x, unit in zip(arguments, units, strict=True))), float)

    return call


def evaluate(expression: str, numbers: Numbers) -> np.ndarray:
    """The value of an expression that `parsing` has checked, with each random number at its mean."""
    with np.errstate(all="ignore"):
        return np.asarray(eval(_compiled(expression), _NUMPY, numbers))


def as_numbers(values: Mapping[str, Value]) -> Numbers:
    return {k: _without_units(v) if isinstance(v, Function) else np.asarray(v, float) for k, v in values.items()}


class System:
    """A compartment as a function: from its states and its input, to the states' rates of change and its output.

    Points are arrays whose last axis has the `states`, then the input. Parameters broadcast with the other axes.
    States that have a value in `values` are held at it. Given the statements of a `step`, the rates are those that
    the step achieves in `dt`.
    """

    def __init__(
        self,
        equations: Equations,
        values: Mapping[str, Value],
        dt: Quantity,
        ports: tuple[str, str] = ("f", "u"),
        step: Sequence[Statement] | None = None,
    ) -> None:
        self.equations, self.step, (self.input, self.output) = equations, step, ports
        self.states = sorted(equations.diff_eq_names - values.keys())
        quiet = dict.fromkeys(equations.stochastic_variables, 0.0)
        self.numbers = as_numbers({"t": 0.0, "dt": dt, "not_refractory": 1, "f_im": 0, **quiet, **values})
        self.shape = np.broadcast_shapes(*(np.shape(value) for value in self.numbers.values()))
        self.sizes = np.array([*(self._size(name, values) for name in self.states), 1.0])
        self._subexpressions = [line for line in equations.ordered if line.type == SUBEXPRESSION]

    def _size(self, state: str, values: Mapping[str, Value]) -> float:
        """Roughly how much the state must change to matter."""
        dimension = self.equations[state].dim
        if dimension.is_dimensionless or dimension in _USUAL_SIZES:
            return _USUAL_SIZES.get(dimension, 1.0)
        alike = [np.abs(np.asarray(v)).max() for v in values.values() if get_dimensions(v) is dimension]
        return float(min(filter(None, alike), default=1.0))

    def at(self, point: np.ndarray) -> Numbers:
        """The value of every name."""
        numbers = self.numbers | {name: point[..., k] for k, name in enumerate([*self.states, self.input])}
        for line in self._subexpressions:
            numbers[line.varname] = evaluate(line.expr.code, numbers)
        return numbers

    def __call__(self, point: np.ndarray) -> np.ndarray:
        numbers = self.at(point)
        if self.step is None:
            rates = [evaluate(self.equations[name].expr.code, numbers) for name in self.states]
        else:
            after = dict(numbers)
            for name, expression in self.step:
                after[name] = evaluate(expression, after)
            rates = [(after[name] - numbers[name]) / numbers["dt"] for name in self.states]
        shape = np.broadcast_shapes(point.shape[:-1], self.shape)
        return np.stack([np.broadcast_to(part, shape) for part in (*rates, numbers[self.output])], axis=-1, dtype=float)

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        """The matrix [[A, B], [C, D]] of the linearisation, by central differences."""
        point = np.broadcast_to(point, (*np.broadcast_shapes(point.shape[:-1], self.shape), point.shape[-1]))
        steps = DIFFERENCE * np.maximum(self.sizes, np.abs(point))
        nudges = np.moveaxis(steps[..., None, :] * np.eye(len(self.sizes)), -2, 0)
        with np.errstate(all="ignore"):
            return np.moveaxis(self(point + nudges) - self(point - nudges), 0, -1) / (2 * steps[..., None, :])

    def is_linear(self) -> bool:
        """Whether the linearisation is the same at points far apart. The parameters must be single numbers."""
        points = 3 * self.sizes * np.random.default_rng(0).normal(size=(8, len(self.sizes)))
        scaled = self.jacobian(points) * self.sizes
        return bool((np.abs(scaled - scaled[0]) <= 1e-6 * np.abs(scaled[0]).max(axis=-1, keepdims=True)).all())


def transfer(matrix: np.ndarray, s: np.ndarray) -> np.ndarray:
    """The complex gain C (s - A)⁻¹ B + D of a linearisation, at each `s`."""
    resolvent = np.asarray(s)[..., None, None] * np.eye(len(matrix) - 1) - matrix[:-1, :-1]
    return np.asarray(np.linalg.solve(resolvent, matrix[:-1, -1]) @ matrix[-1, :-1] + matrix[-1, -1])
