"""A neuron's voltage, its axon and its error compartment, as parts of a layer, each with the way it starts."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import sympy
from brian2 import Equations, Quantity
from brian2.parsing.sympytools import sympy_to_str
from brian2.utils.stringtools import get_identifiers

from neuron_models import PROSPECTIVE, InputError, NeuronModel
from neuron_models.compartment import Compartment, as_error_names
from neuron_models.editing import as_equations, fresh, reads, rename, substitute, zero_of
from neuron_models.parsing import Statement
from neuron_models.stability import check_compartment
from neuron_models.symbolic import differentiate, equilibrium, expanded, symbol, sympy_of
from neuron_models.values import Value


@dataclass
class Dynamics:
    """One or more compartments in the names of one part, and what the layer must know about them."""

    equations: Equations
    values: dict[str, Value]
    input: str = "f"
    resting: list[Statement] = field(default_factory=list)  # at the start of a sequence
    settling: list[Statement] = field(default_factory=list)  # after those, where it starts with its input
    first: dict[str, np.ndarray] = field(default_factory=dict)  # the states before any step
    persistent: tuple[str, ...] = ()
    step: list[Statement] | None = None  # None for Euler's method
    stepped: frozenset[str] = frozenset()  # the states of that step

    def renamed(self, names: dict[str, str]) -> Dynamics:
        def statements(lines: list[Statement]) -> list[Statement]:
            return [(names.get(name, name), substitute(value, names)) for name, value in lines]

        return Dynamics(
            rename(self.equations, names),
            {names.get(name, name): value for name, value in self.values.items()},
            names.get(self.input, self.input),
            statements(self.resting),
            statements(self.settling),
            {names.get(name, name): value for name, value in self.first.items()},
            tuple(names.get(name, name) for name in self.persistent),
            None if self.step is None else statements(self.step),
            frozenset(names.get(name, name) for name in self.stepped),
        )

    def joined(self, axon: Dynamics) -> Dynamics:
        return replace(
            self,
            equations=as_equations(self.equations, axon.equations),
            values=self.values | axon.values,
            resting=self.resting + axon.resting,
            first=self.first | axon.first,
            persistent=self.persistent + axon.persistent,
        )


def _settling(compartment: Compartment, start: str) -> list[Statement]:
    """settled: all states at equilibrium with the input. unsettled: only those that are not the output itself.

    Where that equilibrium has no closed form, and for neurons that spike, the states stay at rest.
    """
    if start == "zero" or compartment.threshold is not None:
        return []
    equations = compartment.equations
    solved = equilibrium(equations, {*compartment.persistent, *compartment.initial}) or {}
    shown = {"u"} if "u" in equations.diff_eq_names else reads(equations, ["u"])
    return [(name, value) for name, value in solved.items() if start == "settled" or name not in shown]


def dynamics_of(
    compartment: Compartment, shape: tuple[int, int], rng: np.random.Generator, start: str = "zero"
) -> Dynamics:
    """`shape` is (batch, neurons)."""
    check_compartment(compartment)
    equations, values, resting = compartment.equations, dict(compartment.values), []
    rest = compartment.resting_values()

    def assignment(state: str, value: np.ndarray | float) -> Statement:
        dimension = compartment.real_equations[state].dim
        if not np.any(value):
            return state, zero_of(dimension)
        name = fresh(f"{state}_at_start", {*values, *equations.names, *equations.identifiers})
        values[name] = Quantity(value, dimension)
        return state, name

    resting += [assignment(state, value) for state, value in rest.items()]
    for state, value in compartment.initial.items():
        if state not in compartment.persistent:
            resting.append((state, value) if isinstance(value, str) else assignment(state, np.asarray(value)))
    first = rest | compartment.initial_numbers(compartment.values, rest, rng, shape)
    return Dynamics(
        equations,
        values,
        resting=resting,
        settling=_settling(compartment, start),
        first={name: value for name, value in first.items() if np.any(value)},
        persistent=compartment.persistent,
        step=None if compartment.method == "euler" else compartment.step(),
        stepped=frozenset(equations.diff_eq_names),
    )


def error_dynamics(
    model: NeuronModel, state: str, dt: Quantity, shape: tuple[int, int], rng: np.random.Generator, start: str
) -> Dynamics:
    """A compartment named `state`, with the input ``f_<state>``, whose dynamics follow from the neuron's."""
    kind = model.error_kind(dt)
    source = PROSPECTIVE if kind == "prospective" else model.error_model or model
    compartment = Compartment.of(source, source.draw_values(shape[1], rng), dt)
    if kind == "linearisation":
        compartment = compartment.linearised()
    dynamics = dynamics_of(compartment, shape, rng, "zero" if start == "settled" else start)
    return dynamics.renamed(as_error_names(dynamics.equations, dynamics.values, state))


def axon_gain(model: NeuronModel) -> str | None:
    """By how much a lasting change of the rate changes what is sent; None for an axon that only changes the timing."""
    if not model.axon:
        return None
    equations = Compartment.axon(model, {}, Quantity(1)).equations
    states, sides = sorted(equations.diff_eq_names - set(model.persistent)), expanded(equations)
    sent = symbol("sent") if "sent" in states else sides["sent"]
    settled = equilibrium(equations, model.persistent)
    if settled is not None and sympy.expand(
        sent.xreplace({symbol(k): sympy_of(v) for k, v in settled.items()})
    ) == symbol("r"):
        return None
    rows = sympy.Matrix(
        [[differentiate(side, by) for by in (*states, "r")] for side in (*map(sides.get, states), sent)]
    )
    try:
        gain = rows[-1, -1] - (rows[-1, :-1] * rows[:-1, :-1].LUsolve(rows[:-1, -1]))[0] if states else rows[0, 0]
    except ValueError:
        raise InputError(
            f"The axon of '{model.name}' neurons has no steady state, so errors cannot pass it. Give each state a "
            "leak, or flag it '(persistent)'."
        ) from None
    return str(sympy_to_str(gain))


def identifiers(*codes: object) -> set[str]:
    """The names in those of the `codes` that are strings."""
    return {name for code in codes if isinstance(code, str) for name in get_identifiers(code)}
