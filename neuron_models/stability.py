"""A neuron model's linearisation at rest: whether its Euler steps are stable, and how late it responds."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy
from brian2 import Quantity, get_dimensions, second
from brian2.core.namespace import DEFAULT_UNITS

from .errors import InputError
from .model import NeuronModel
from .parsing import parse
from .symbolic import differentiate, expanded, symbol

_NUMPY = {"clip": np.clip, "int_": lambda x: np.trunc(np.asarray(x, float)), "exprel": lambda x: 1.0}


@functools.cache
def _jacobian(text: str, output: str = "u") -> tuple[list[str], dict[tuple[str, str], Any]]:
    """The states, and the derivative of each state's rate and of the output by each state and by `f`."""
    equations = parse(text)
    states, sides = sorted(equations.diff_eq_names), expanded(equations)
    rows = {**{name: sides[name] for name in states}, "output": symbol(output) if output in states else sides[output]}
    return states, {(row, by): differentiate(side, by) for row, side in rows.items() for by in (*states, "f")}


@functools.cache
def _compiled(expression: Any) -> tuple[list[str], Any]:
    symbols = sorted(expression.free_symbols, key=str)
    return [str(name) for name in symbols], sympy.lambdify(symbols, expression, [_NUMPY, "numpy"])


def _evaluate(expression: Any, values: Mapping[str, Any], dt: Quantity) -> np.ndarray:
    """At zero state and input."""
    known, (names, function) = {**DEFAULT_UNITS, **values, "dt": dt}, _compiled(expression)
    arguments = [np.asarray(known.get(name, 0.0), float) for name in names]
    with np.errstate(all="ignore"):
        return np.asarray(function(*arguments), float)


def check_time_step(model: NeuronModel, values: Mapping[str, Any], dt: Quantity) -> None:
    """Refuse a state that decays faster than the time step can follow."""
    states, jacobian = _jacobian(model.equations)
    for (row, by), expression in jacobian.items():
        used = [name for name in values if expression.has(symbol(name))]
        slope = _evaluate(expression, values, dt)
        if used and not np.isfinite(slope).all() and not expression.has(*map(symbol, [*states, "f"])):
            shown = ", ".join(f"{name} = {np.min(values[name])}" for name in used)
            raise InputError(f"With {shown}, the equation for '{row}' divides by zero. Change one of these values.")
        if row == by and np.min(slope) * float(dt) < -1 - 1e-9:
            times = [name for name in used if get_dimensions(values[name]) is second.dim]
            name = times[0] if len(times) == 1 else f"the time constant of '{row}'"
            raise InputError(
                f"{name} = {-1e3 / np.min(slope):.3g} ms is shorter than dt = {1e3 * float(dt):.3g} ms, so '{row}' "
                f"would ring or diverge. Use {name} >= dt or a smaller dt."
            )


@functools.cache
def _linear_system(text: str, output: str, values: tuple[tuple[str, float], ...], dt: float) -> np.ndarray:
    states, jacobian = _jacobian(text, output)
    rows = [[_evaluate(jacobian[row, by], dict(values), dt) for by in (*states, "f")] for row in (*states, "output")]
    return np.array(rows)


def _typical_system(model: NeuronModel, dt: Quantity) -> np.ndarray:
    """From the input `f` to `u`, or to what the axon sends if the rate were `u`."""
    values = tuple((name, float(np.median(np.asarray(value)))) for name, value in model.typical_values().items())
    if model.axon:
        return _linear_system(f"{model.equations}\n{model.axon}\nr = u : 1", "sent", values, float(dt))
    return _linear_system(model.equations, "u", values, float(dt))


def phase_delay(model: NeuronModel, omega: Quantity, dt: Quantity) -> Quantity:
    """By how long the neuron's response to a small sine is late: one step, for a prospective neuron."""
    system, step = _typical_system(model, dt), float(dt)
    change = (np.exp(1j * float(omega) * step) - 1) / step * np.eye(len(system) - 1)
    response = system[-1, :-1] @ np.linalg.solve(change - system[:-1, :-1], system[:-1, -1]) + system[-1, -1]
    return -np.angle(response) / omega


def growth_per_step(model: NeuronModel, gain: float, dt: Quantity) -> float:
    """By what factor a perturbation grows in each step, if the neuron's input is `gain` times its own `u`."""
    system = _typical_system(model, dt)
    closed = system[:-1, :-1] + gain * np.outer(system[:-1, -1], system[-1, :-1])
    return float(np.abs(np.linalg.eigvals(np.eye(len(closed)) + float(dt) * closed)).max())
