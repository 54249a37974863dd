"""Refuses equations that would blow up when Brian writes out their subexpressions and SymPy works on them exactly."""

from __future__ import annotations

import ast
import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from .errors import InputError

MOST_TERMS, MOST_DEPTH, HIGHEST_POWER = 5000, 150, 10_000
_OPERATIONS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


@dataclass(frozen=True)
class _Measure:
    terms: int = 1
    depth: int = 1
    power: float = 1  # the highest to which anything in it is raised
    value: float | None = None  # if it is a plain number


class _Measurer:
    def __init__(self, sides: Mapping[str, str]) -> None:
        self.sides = sides
        self.done: dict[str, _Measure] = {}
        self.open: list[str] = []

    def line(self, name: str) -> _Measure:
        if name in self.open:
            circle = " uses ".join([*self.open[self.open.index(name) :], name])
            raise InputError(
                f"'{name}' is defined by itself: {circle}. Make one a differential equation, or use another name."
            )
        if name not in self.done:
            self.open.append(name)
            self.done[name] = self._node(ast.parse(self.sides[name].strip(), mode="eval").body, name)
            self.open.pop()
        return self.done[name]

    def _node(self, node: ast.expr, name: str) -> _Measure:
        if isinstance(node, ast.Constant):
            return _Measure(value=float(node.value))  # type: ignore[arg-type]
        if isinstance(node, ast.Name):
            return self.line(node.id) if node.id in self.sides else _Measure()
        parts = [self._node(part, name) for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr)]
        operation, values = type(getattr(node, "op", None)), [part.value for part in parts]
        power = max(part.power for part in parts)
        if operation is ast.Pow and values[1] is not None:
            power = parts[0].power * max(abs(values[1]), 1)
        if operation in (ast.Div, ast.FloorDiv, ast.Mod) and values[1] == 0:
            raise InputError(f"'{name}' divides by zero. Correct '{ast.unparse(node)}'.")
        if power > HIGHEST_POWER:
            raise InputError(f"'{name}' is not plain arithmetic: it has a power above {HIGHEST_POWER:,}. Lower it.")
        terms, depth = 1 + sum(part.terms for part in parts), 1 + max(part.depth for part in parts)
        if terms > MOST_TERMS or depth > MOST_DEPTH:
            raise InputError(
                f"Written out, '{name}' has over {MOST_TERMS:,} terms or {MOST_DEPTH} levels, which Brian would not "
                "finish with. Use fewer nested subexpressions."
            )
        known = operation in _OPERATIONS and None not in values
        return _Measure(terms, depth, power, _OPERATIONS[operation](*values) if known else None)


def check_expansion(sides: Mapping[str, str]) -> None:
    """`sides` has the right-hand side of each line, by its left-hand side."""
    measurer = _Measurer(sides)
    for name in sides:
        try:
            measurer.line(name)
        except InputError:
            raise
        except RecursionError:
            raise InputError(f"'{name}' is nested too deeply. Use at most {MOST_DEPTH} levels.") from None
        except (OverflowError, ValueError):
            raise InputError(f"'{name}' is not plain arithmetic: a number in it is not finite and real.") from None
