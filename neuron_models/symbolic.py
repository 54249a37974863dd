"""What SymPy works out from equation strings: fixed points that have a closed form."""

from __future__ import annotations

from collections.abc import Callable, Collection

import sympy
from brian2 import Equations
from brian2.parsing.sympytools import str_to_sympy, sympy_to_str
from sympy import Expr

from .derivative import derivative as derivative

MOST_OPERATIONS = 60  # in an expression that SymPy is asked to simplify
_ODD = ("tanh", "sinh", "sin", "tan", "arctan", "atan")  # each is zero where its argument is


def sympy_of(expression: str) -> Expr:
    return str_to_sympy(expression)


def symbol(name: str) -> Expr:
    return str_to_sympy(name)


def _calls(*names: str) -> Callable[[Expr], bool]:
    return lambda part: isinstance(part, sympy.Function) and part.func.__name__ in names


def expanded(equations: Equations) -> dict[str, Expr]:
    """Each right-hand side with its subexpressions written out, and without noise."""
    quiet = {symbol(name): 0 for name in equations.stochastic_variables}
    lines = equations.get_substituted_expressions(include_subexpressions=True)
    return {name: sympy_of(expression.code).xreplace(quiet) for name, expression in lines}


def _tidied(value: Expr) -> Expr:
    return sympy.factor(value) if sympy.count_ops(value) <= MOST_OPERATIONS else value


def _solve(sides: list[Expr], unknowns: list[Expr]) -> list[Expr] | None:
    """Where the sides are zero, if they are linear in the unknowns."""
    if len(sides) == 1 and _calls(*_ODD)(inner := sides[0].as_independent(*unknowns, as_Add=False)[1]):
        return _solve([inner.args[0]], unknowns)
    if any(call.has(*unknowns) for side in sides for call in side.atoms(sympy.Function)):
        return None
    origin, matrix = dict.fromkeys(unknowns, 0), sympy.Matrix(sides).jacobian(unknowns)
    if matrix.has(*unknowns):
        return None
    try:
        return [_tidied(value) for value in matrix.LUsolve(-sympy.Matrix(sides).xreplace(origin))]
    except (ValueError, ZeroDivisionError):
        return None


def equilibrium(equations: Equations, held: Collection[str] = ()) -> dict[str, str] | None:
    """Each state's value when nothing changes, in terms of the input; None if it takes more than linear algebra.

    States are solved for one at a time, and those that are left then together.
    """
    sides = {name: side for name, side in expanded(equations).items() if name in equations.diff_eq_names - set(held)}
    solved: dict[Expr, Expr] = {}
    while sides:
        alone = [[name] for name in sorted(sides) if not sides[name].has(*map(symbol, sides.keys() - {name}))]
        names = alone[0] if alone else sorted(sides)
        values = _solve([sides.pop(name) for name in names], [symbol(name) for name in names])
        if values is None:
            return None
        solved |= dict(zip(map(symbol, names), values, strict=True))
        sides = {name: side.xreplace(solved) for name, side in sides.items()}
    return {unknown.name: sympy_to_str(value) for unknown, value in solved.items()}
