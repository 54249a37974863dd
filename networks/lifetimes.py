"""Every variable is drawn once, learned, or reset with each sequence. This holds the learned ones still in a test."""

from __future__ import annotations

from collections.abc import Collection, Iterable

from brian2 import Equations
from brian2.units.fundamentalunits import DIMENSIONLESS

from neuron_models.editing import changed, fresh, reads, rename, subexpression
from neuron_models.parsing import Statement

WHILE_PLASTIC = "int(plastic > 0)"


def with_drawn_noise(equations: Equations, states: Collection[str]) -> Equations:
    """With a drawn number for each xi of the `states`, since Brian's Euler method takes no factor on a xi."""
    noises = sorted(reads(equations, states) & equations.stochastic_variables)
    draws = {noise: fresh(f"drawn_{noise}", {*equations.names, *equations.identifiers}) for noise in noises}
    lines = [subexpression(name, "randn()", DIMENSIONLESS, "constant over dt") for name in draws.values()]
    return Equations([*rename(equations, {xi: f"({name}/sqrt(dt))" for xi, name in draws.items()}).values(), *lines])


def gated(equations: Equations, states: Collection[str], gate: str = WHILE_PLASTIC) -> Equations:
    """The equations, in which the `states` move only while the `gate` is not 0."""
    moving = equations.diff_eq_names & set(states)
    if not moving:
        return equations
    lines = with_drawn_noise(equations, moving).items()
    return Equations([changed(line, code=f"{gate}*({line.expr.code})") if n in moving else line for n, line in lines])


def gated_statements(statements: Iterable[Statement], states: Collection[str]) -> list[Statement]:
    return [(n, f"{n} + {WHILE_PLASTIC}*(({value}) - {n})" if n in states else value) for n, value in statements]


def gated_step(step: list[Statement], held_step: list[Statement], states: Collection[str]) -> list[Statement]:
    """A method's `step` while the network learns, and otherwise the `held_step`, in which nothing learned moves.

    It is not enough to hold the learned states afterwards: the others' step would count on their moving.
    """
    names = sorted(states)
    return [
        *((f"_{name}_before", name) for name in names),
        *held_step,
        *((f"_{name}_if_held", name) for name in names),
        *((name, f"_{name}_before") for name in names),
        *step,
        *((name, f"{WHILE_PLASTIC}*{name} + (1 - {WHILE_PLASTIC})*_{name}_if_held") for name in names),
    ]
