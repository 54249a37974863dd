"""Evaluates a compartment's equations at single points, for its resting state and its linearisation.

This serves checks and initial values only: no simulation runs through it. Numbers are in SI units, without dimensions.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from types import CodeType
from typing import Any

import numpy as np
import scipy
from brian2 import Equations, Function, Quantity, TimedArray, get_dimensions
from brian2.core.functions import DEFAULT_CONSTANTS, DEFAULT_FUNCTIONS
from brian2.core.namespace import DEFAULT_UNITS
from brian2.equations.equations import SUBEXPRESSION
from brian2.parsing.rendering import NumpyNodeRenderer

from .derivative import is_smooth
from .editing import as_text
from .parsing import Statement
from .tangent import USUAL_SIZES, Change, Flow
from .values import Value

Numbers = dict[str, Any]  # arrays that broadcast together, and functions of them
BESIDE = 1e-6  # of a state's size
_NUMPY: Numbers = {
    **{name: getattr(np, name) for name in DEFAULT_FUNCTIONS if hasattr(np, name)},
    **{name: np.float64(constant.value) for name, constant in DEFAULT_CONSTANTS.items()},
    **{name: np.float64(unit) for name, unit in DEFAULT_UNITS.items()},
    "__builtins__": {},
    "logical_not": np.logical_not,
    "exprel": lambda x: scipy.special.exprel(x),  # SciPy loads that part only now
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


_tangents: dict[tuple[object, ...], tuple[Flow, Change]] = {}


def _changed(name: str) -> str:
    return f"{name}__change"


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
        self.values = values
        self.states = sorted(equations.diff_eq_names - values.keys())
        quiet = dict.fromkeys(equations.stochastic_variables, 0.0)
        at_rest = {"t": 0.0, "not_refractory": 1, "lastspike": -1e4, "f_im": 0}
        self.numbers = as_numbers({**at_rest, "dt": dt, **quiet, **values})
        self.shape = np.broadcast_shapes(*(np.shape(value) for value in self.numbers.values()))
        self.sizes = np.array([*(self._size(name, values) for name in self.states), 1.0])
        self._subexpressions = [line for line in equations.ordered if line.type == SUBEXPRESSION]

    def _size(self, state: str, values: Mapping[str, Value]) -> float:
        """Roughly how much the state must change to matter."""
        dimension = self.equations[state].dim
        if dimension.is_dimensionless or dimension in USUAL_SIZES:
            return USUAL_SIZES.get(dimension, 1.0)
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

    @functools.cached_property
    def _tangent(self) -> tuple[Flow, Change]:
        units = tuple((name, get_dimensions(v)) for name, v in self.values.items() if not isinstance(v, Function))
        key = (as_text(self.equations), tuple(self.step or ()), (*self.states, self.input), units)
        if key not in _tangents:
            flow = Flow(self.equations, self.values, self.step)
            _tangents[key] = flow, flow.along({name: _changed(name) for name in key[2]}, _changed)
        return _tangents[key]

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        """The matrix [[A, B], [C, D]] of the tangent equations.

        It is their mean just to either side of the point, which may lie on a kink or where a rate function is 0/0.
        """
        (flow, change), count = self._tangent, len(self.sizes)
        point = np.broadcast_to(point, (*np.broadcast_shapes(point.shape[:-1], self.shape), count))
        beside = BESIDE * np.maximum(self.sizes, np.abs(point)) / np.sqrt(np.arange(1, count + 1))
        numbers = self.at(np.stack([point + beside, point - beside]))
        for name in flow.stages:
            numbers[name] = evaluate(flow.lines[name], numbers)
        for name, direction in zip([*self.states, self.input], np.eye(count), strict=True):
            numbers[_changed(name)] = direction.reshape(count, *[1] * point.ndim)
        for name, code in change.lines.items():
            numbers[_changed(name)] = evaluate(code, numbers)
        codes = [*(change.rates.get(name, "0") for name in self.states), change.names.get(self.output, "0")]
        rows = [np.broadcast_to(evaluate(code, numbers), (count, 2, *point.shape[:-1])) for code in codes]
        with np.errstate(all="ignore"):
            return np.moveaxis(np.stack(rows, axis=-1, dtype=float).mean(axis=1), 0, -1)

    def is_linear(self) -> bool:
        """Whether the linearisation is the same everywhere. The parameters must be single numbers."""
        flow, _ = self._tangent
        if not is_smooth(*flow.lines.values(), *flow.rates.values()):  # a kink may lie beyond any points that we try
            return flow.is_linear_in([*self.states, self.input], self.output)
        points = 3 * self.sizes * np.random.default_rng(0).normal(size=(8, len(self.sizes)))
        scaled = self.jacobian(points) * self.sizes
        return bool((np.abs(scaled - scaled[0]) <= 1e-6 * np.abs(scaled[0]).max(axis=-1, keepdims=True)).all())


def transfer(matrix: np.ndarray, s: np.ndarray) -> np.ndarray:
    """The complex gain C (s - A)⁻¹ B + D of a linearisation, at each `s`."""
    resolvent = np.asarray(s)[..., None, None] * np.eye(len(matrix) - 1) - matrix[:-1, :-1]
    return np.asarray(np.linalg.solve(resolvent, matrix[:-1, -1]) @ matrix[-1, :-1] + matrix[-1, -1])
