"""The compartment that carries a neuron's error: its tangent equations, driven by the error that arrives.

In a steady state it holds (∂u/∂f) times that error, which is the gradient. For a linear neuron it is a copy.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from brian2 import Equations, Quantity, ms

from .compartment import Compartment
from .definition import COPY, Definition
from .derivative import is_smooth
from .editing import as_text, changed, rename, substitute
from .errors import InputError
from .numeric import as_numbers, evaluate
from .parsing import Statement
from .tangent import Partials, needed_lines
from .values import as_array


def as_error_names(equations: Equations, parameters: Iterable[str], state: str) -> dict[str, str]:
    """New names for a second compartment in a layer: `state` for `u`, and ``_<state>`` after all others."""
    own = equations.names | equations.stochastic_variables | {*parameters, "f"}
    return {name: f"{name}_{state}" for name in own} | {"u": state}


def is_derived(model: Definition, dt: Quantity) -> bool:
    """Not where a model is given for the errors, or a surrogate stands in for the neuron's slope."""
    if model.error_model is not None or model.threshold is not None:
        return False
    return not model.surrogate or Compartment.typical(model, dt).is_linear


def kind_apart(model: Definition, dt: Quantity) -> str:
    """What a compartment is that does not follow the neuron's state, and is made from its error model or itself."""
    source, is_given = model.own_error_model or model, model.own_error_model is not None
    compartment = Compartment.typical(source, dt)
    if source.threshold is not None:
        return "prospective"
    if compartment.point is None:
        return "copy" if is_given and compartment.is_plain else "prospective"
    silent = compartment.system()(compartment.point)[-1] == 0 and "t" not in source.dynamics.identifiers
    ordinary = compartment.is_plain and not source.persistent and not compartment.point.any()
    return "copy" if silent and (ordinary or is_given) else "linearisation"


def error_kind(model: Definition, dt: Quantity) -> str:
    if not is_derived(model, dt):
        return kind_apart(model, dt)
    return "copy" if Compartment.typical(model, dt).is_linear and kind_apart(model, dt) == "copy" else "linearisation"


@dataclass(frozen=True)
class Derived:
    """An error compartment's equations, and for any method but Euler's the statements of its step."""

    equations: Equations
    step: list[Statement] | None


def _changed(name: str) -> str:
    return f"{name}__change"


def _temporary(name: str) -> str:
    return f"_{name}__change"


def _step(neuron: Compartment, states: list[str]) -> list[Statement]:
    """The change of the neuron's own step. It must run before that step has moved the neuron."""
    flow = neuron.flow(stepped=True)
    change = flow.along({name: _changed(name) for name in ("f", *states)}, _temporary)
    after = {f"_{name}__next": f"{_changed(name)} + dt*({change.rates.get(name, '0')})" for name in states}
    lines = {name: flow.lines[name] for name in flow.stages}
    lines |= {_temporary(name): code for name, code in change.lines.items()}
    statements = [*needed_lines(lines, *after.values()).items(), *after.items()]
    statements += [(_changed(name), f"_{name}__next") for name in states]
    hidden = {name: f"_{name}__quiet" for name in flow.stages}
    return [(hidden.get(name, name), substitute(value, hidden)) for name, value in statements]


def derived(neuron: Compartment, state: str, of_neuron: Mapping[str, str]) -> Derived:
    """The compartment `state`, with the input ``f_<state>``. `of_neuron` says what to call the neuron's own names.

    Persistent states are learned, so they count as parameters.
    """
    flow = neuron.flow()
    states = flow.reached_from("f", neuron.persistent)
    change = flow.along({name: _changed(name) for name in ("f", *states)}, _changed)
    if "u" not in change.names:
        raise InputError(
            f"A small change of f does not change u in '{neuron.name}' neurons, so no error could pass them. Give the "
            "slope that learning should assume, as surrogate='1', or a smooth function in place of the step."
        )
    codes = change.lines | {name: change.rates[name] for name in states}
    lines = [
        changed(line, _changed(name), codes[name], flags=[]) for name, line in neuron.equations.items() if name in codes
    ]
    own = as_error_names(neuron.equations, (), state)
    names = {**of_neuron, **{_changed(name): own[name] for name in change.names}}
    step = None
    if neuron.method != "euler" and states:
        step = [(names.get(name, name), substitute(value, names)) for name, value in _step(neuron, states)]
    return Derived(rename(Equations(lines), names), step)


@dataclass(frozen=True)
class Gain:
    """By how much a lasting change of a compartment's input changes its output: an expression, and what it reads."""

    expression: str
    equations: Equations


def _is_one(gain: Gain, compartment: Compartment) -> bool:
    """Whether it is 1 whatever the states, the input and the time are."""
    rng, equations = np.random.default_rng(0), compartment.equations
    shape = (4, *np.broadcast_shapes(*(as_array(value).shape for value in compartment.values.values())))
    numbers = as_numbers({"dt": compartment.dt, **compartment.values})
    lines = needed_lines(
        compartment.flow().lines | {k: v.expr.code for k, v in gain.equations.items()}, gain.expression
    )
    if not is_smooth(gain.expression, *lines.values()):
        return False
    for name in sorted({"t", compartment.ports[0], *(equations.names - equations.subexpr_names)}):
        numbers[name] = rng.uniform(-2, 2, shape) * (
            1 if name not in equations or equations[name].dim.is_dimensionless else 0.02
        )
    for name, code in lines.items():
        numbers[name] = evaluate(code, numbers)
    return bool(np.allclose(evaluate(gain.expression, numbers), 1, rtol=1e-9, atol=0))


def steady_gain(compartment: Compartment) -> Gain | None:
    """At the present state. None if it is always 1, so that the compartment changes only the timing."""
    flow, (cause, output) = compartment.flow(), compartment.ports
    states = flow.reached_from(cause, compartment.persistent)
    partials = Partials(flow, [*states, cause])
    expression = partials.steady_gain(states, cause, output)
    if expression is None:
        raise InputError(
            f"'{output}' of '{compartment.name}' neurons has no steady state, so it has no gain by which errors could "
            "pass. Give each state a leak, or flag it '(persistent)'."
        )
    gain = Gain(expression, partials.as_equations(expression))
    return None if _is_one(gain, compartment) else gain


def axon_has_gain(model: Definition) -> bool:
    values = model.draw_values(2, np.random.default_rng(0))
    return bool(model.axon) and steady_gain(Compartment.axon(model, values, 1 * ms)) is not None


def shown_errors(model: Definition, dt: Quantity) -> dict[str, str]:
    """The section of a printed model."""
    if is_derived(model, dt):
        return {"error compartment": as_text(derived(Compartment.typical(model, dt), "delta", {}).equations)}
    given = model.own_error_model
    return {"error compartment": given.equations if given else COPY if model.error_model else ""}
