"""Statements that bring a compartment to equilibrium with its present input, at the start of a sequence."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from brian2 import Equations, second

from .editing import substitute, zero_of
from .parsing import Statement
from .symbolic import equilibrium
from .tangent import Flow, Partials, needed_lines
from .values import Value

ITERATIONS, GROWTH = 20, 3  # each implicit step is so much longer than the last, and the last ones are Newton's


def _solved(states: list[str]) -> list[Statement]:
    """Gaussian elimination of ``_m_<row>_<column>`` times ``_x_<column>`` = ``_x_<row>``, in place."""
    statements, count = [], len(states)
    for pivot in range(count):
        for row in range(pivot + 1, count):
            ratio = f"_m_{row}_{pivot}/_m_{pivot}_{pivot}"
            statements += [(f"_m_{row}_{k}", f"_m_{row}_{k} - {ratio}*_m_{pivot}_{k}") for k in range(pivot + 1, count)]
            statements.append((f"_b_{row}", f"_b_{row} - {ratio}*_b_{pivot}"))
    for row in reversed(range(count)):
        known = "".join(f" - _m_{row}_{k}*_x_{k}" for k in range(row + 1, count))
        statements.append((f"_x_{row}", f"(_b_{row}{known})/_m_{row}_{row}"))
    return statements


def _iteration(flow: Flow, states: list[str]) -> list[Statement]:
    """An implicit Euler step of the length `_span`, in which no state moves by much more than its usual size."""
    partials, system = Partials(flow, states), []
    for row, state in enumerate(states):
        system.append((f"_b_{row}", flow.rates[state]))
        for column, by in enumerate(states):
            zero = zero_of(flow.dimension_of(state) / flow.dimension_of(by) / second.dim)
            slope = partials.names.get((state, by), zero)
            system.append((f"_m_{row}_{column}", f"1/_span - {slope}" if row == column else f"-{slope}"))
    lines = flow.lines | {name: code for name, (code, _) in partials.lines.items()}
    needed = needed_lines(lines, *(value for _, value in system))
    moves = []
    for row, state in enumerate(states):
        reach = f"({flow.size_of(state)} + abs({state})/4)"
        moves.append((state, f"{state} + clip(_x_{row}, -{reach}, {reach})"))
    names = {name: f"_at_{name}" for name in (*states, *needed)}
    statements = [*needed.items(), *system, *_solved(states), *moves]
    return [(names.get(name, name), substitute(value, names)) for name, value in statements]


def _written_once(statements: list[Statement]) -> list[Statement]:
    """With a new name for each value of a temporary, since Brian decides once whether that is one for all neurons."""
    latest: dict[str, str] = {}
    result = []
    for count, (name, value) in enumerate(statements):
        value = substitute(value, latest)
        if name.startswith("_"):
            latest[name] = f"{name}_{count}"
        result.append((latest.get(name, name), value))
    return result


def settling(
    equations: Equations, values: Mapping[str, Value], held: Collection[str], moved: Collection[str]
) -> list[Statement]:
    """Sets the `moved` states to their values at the equilibrium of all that are not `held`.

    Where that takes more than linear algebra, it is found numerically, by following the dynamics from rest.
    """
    states = sorted(equations.diff_eq_names - set(held))
    if not set(states) & set(moved):
        return []
    if (solved := equilibrium(equations, held)) is not None:
        return [(name, value) for name, value in solved.items() if name in moved]
    flow = Flow(equations, values)
    if not set(states) <= {row for row, _ in Partials(flow, states).names}:  # without a leak there is none
        return []
    statements, iteration = [(f"_at_{name}", name) for name in states], _iteration(flow, states)
    for count in range(ITERATIONS):
        statements += [("_span", f"{float(GROWTH**count)}*dt"), *iteration]
    return _written_once([*statements, *((name, f"_at_{name}") for name in states if name in moved)])
