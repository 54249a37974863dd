"""Finds the events whose condition depends on the step's number alone. The host can tell when to skip those."""

from __future__ import annotations

import ast
from collections.abc import Sequence
from typing import Any

from brian2 import EventMonitor
from brian2.core.variables import Constant, Subexpression
from brian2.groups.neurongroup import Resetter, Thresholder

# Python's // and % round down, and C's round towards zero.
HELPERS = """
static const auto _modulo = [](const long long a, const long long b) { return (a % b + b) % b; };
static const auto _quotient = [](const long long a, const long long b) { return (a - (a % b + b) % b) / b; };
"""
SYMBOLS: dict[type, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.And: "&&", ast.Or: "||"},
    **{ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="},
}
CALLS = {ast.Mod: "_modulo", ast.FloorDiv: "_quotient"}


class _Unknown(Exception):
    """The expression is not whole-number arithmetic on the step's number."""


def _whole(value: Any) -> str:
    if not isinstance(value, int | float) or not abs(value) < 2**53 or value != int(value):
        raise _Unknown
    return f"({int(value)}LL)"


def _name(name: str, group: Any, clock: Any) -> str:
    try:
        variable = group._resolve(name, {}, user_identifier=False)
    except KeyError:
        raise _Unknown from None
    if variable is clock.variables["timestep"]:
        return f"{clock.name}.timestep[0]"
    if isinstance(variable, Constant):
        return _whole(variable.value.item() if hasattr(variable.value, "item") else variable.value)
    owner: Any = getattr(variable, "owner", None)
    if isinstance(variable, Subexpression):
        return _translated(variable.expr, owner, clock)
    updater = getattr(owner, "subexpression_updater", None)
    if updater is None or updater.when != "before_start" or updater.clock.name != clock.name:
        raise _Unknown
    line = owner.user_equations.get(variable.name)
    if line is None or "constant over dt" not in line.flags or variable.dtype().itemsize < 4:
        raise _Unknown
    return _translated(line.expr.code, owner, clock)


def _translated(expression: str, group: Any, clock: Any) -> str:
    def of(node: ast.expr) -> str:
        match node:
            case ast.Constant(value=value):
                return _whole(value)
            case ast.Name(id=name):
                return _name(name, group, clock)
            case ast.Call(func=ast.Name(id="int"), args=[inner]):
                return of(inner)
            case ast.UnaryOp(op=ast.Not() | ast.USub() as op, operand=inner):
                return f"({'!' if isinstance(op, ast.Not) else '-'}{of(inner)})"
            case ast.BinOp(left=left, op=op, right=right) if type(op) in CALLS:
                return f"{CALLS[type(op)]}({of(left)}, {of(right)})"
            case ast.BinOp(left=left, op=op, right=right) | ast.Compare(left=left, ops=[op], comparators=[right]):
                if type(op) in SYMBOLS:
                    return f"({of(left)} {SYMBOLS[type(op)]} {of(right)})"
            case ast.BoolOp(op=op, values=values):
                return f"({f' {SYMBOLS[type(op)]} '.join(map(of, values))})"
        raise _Unknown

    return of(ast.parse(expression.strip(), mode="eval").body)


def gates(objects: Sequence[Any]) -> dict[str, str]:
    """For each code object that may be skipped, a condition in C++ without which it does nothing.

    A skipped threshold leaves its last events behind, so all that read them must come later and be skipped with it.
    """
    found: dict[str, str] = {}
    for position, threshold in enumerate(objects):
        if not isinstance(threshold, Thresholder) or threshold.when == "before_start":
            continue
        group, clock = threshold.group, threshold.clock
        space = group.variables[f"_{threshold.event}space"]
        users = [obj for obj in objects if any(v is space for c in obj.code_objects for v in c.variables.values())]
        later = {obj.name for obj in objects[position:] if obj.clock.name == clock.name}
        if all(isinstance(obj, Thresholder | Resetter | EventMonitor) and obj.name in later for obj in users):
            try:
                condition = _translated(group.events[threshold.event], group, clock)
            except _Unknown:
                continue
            found |= {code.name: condition for obj in users for code in obj.code_objects}
    return found
