"""Reads equation strings, refusing anything but arithmetic before Brian or SymPy sees it."""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping
from typing import Any

from brian2 import DimensionMismatchError, Equations, get_dimensions, second
from brian2.core.functions import DEFAULT_CONSTANTS, DEFAULT_FUNCTIONS
from brian2.core.namespace import DEFAULT_UNITS
from brian2.core.variables import Constant
from brian2.equations.equations import DIFFERENTIAL_EQUATION, EquationError
from brian2.equations.unitcheck import check_dimensions

from .errors import InputError

BUILT_IN_NAMES = {*DEFAULT_FUNCTIONS, *DEFAULT_CONSTANTS, *DEFAULT_UNITS}
_ARITHMETIC = (
    *(ast.Expression, ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.Call, ast.Name, ast.Constant, ast.Load),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.UAdd, ast.USub),
    *(ast.And, ast.Or, ast.Not, ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq),
)
_UNIT = re.compile(r"(1|[A-Za-z]\w*)( *\*\* *-?[\d.]{1,4})?( *[*/] *[A-Za-z]\w*( *\*\* *-?[\d.]{1,4})?)*")


def _is_large_power(node: ast.AST) -> bool:
    """Whether exact arithmetic on it could take forever, as on 9**9**9."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow)):
        return False
    parts = list(ast.walk(node.right))
    if any(isinstance(part, ast.Name) for part in parts):
        return False
    size = 1.0
    for part in parts:
        size *= max(abs(part.value), 1) if isinstance(part, ast.Constant) and isinstance(part.value, int | float) else 1
    return size > 100 or any(isinstance(part, ast.Pow) for part in parts)


def check_expression(expression: str) -> None:
    try:
        nodes = list(ast.walk(ast.parse(expression.strip(), mode="eval")))
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise InputError(f"Syntax error in '{expression.strip()}': {getattr(error, 'msg', error)}.") from None
    for node in nodes:
        if isinstance(node, ast.BitXor):
            raise InputError(f"'{expression.strip()}' uses ^. Write powers with **.")
        odd_constant = isinstance(node, ast.Constant) and not isinstance(node.value, int | float)
        odd_call = isinstance(node, ast.Call) and not isinstance(node.func, ast.Name)
        private = isinstance(node, ast.Name) and node.id.startswith("_")
        if not isinstance(node, _ARITHMETIC) or odd_constant or odd_call or private or _is_large_power(node):
            raise InputError(
                f"'{expression.strip()}' is not plain arithmetic. Use real numbers, names, + - * / **, "
                "comparisons and Brian's functions, with exponents up to 100."
            )


def parse(text: str) -> Equations:
    """Brian equations from a string that may have come from a file."""
    if not isinstance(text, str):
        raise InputError(f"Equations must be a string, not {type(text).__name__}.")
    pending = ""
    for number, line in enumerate(text.splitlines(), 1):
        statement, colon, unit = line.partition("#")[0].partition(":")
        pending += f" {statement}"
        if colon:
            if not _UNIT.fullmatch(re.sub(r"\(.*\)\s*$", "", unit).strip()):
                raise InputError(f"Line {number} has '{unit.strip()}' after the colon. Give a unit: 1, second, Hz.")
            if len(re.findall(r"(?<![<>=!])=(?!=)", pending)) > 1:
                raise InputError(f"A line before line {number} lacks its unit. End each equation with one, as ': 1'.")
            if "=" in pending:
                check_expression(pending.partition("=")[2])
            pending = ""
    if pending.strip():
        raise InputError(f"'{pending.strip()}' lacks its unit. End each equation with one, as ': 1'.")
    try:
        return Equations(text)
    except (EquationError, SyntaxError, ValueError, TypeError) as error:
        raise InputError(f"The equations cannot be read: {error}") from None


def check_units(equations: Equations, known: Mapping[str, Any]) -> None:
    """Check names and units, given a value for each name that the equations may use without defining it."""
    values = {**DEFAULT_UNITS, "t": second, "dt": second, **known}
    dimensions = {name: get_dimensions(value) for name, value in values.items()} | equations.dimensions
    dimensions |= dict.fromkeys(equations.stochastic_variables, (second**-0.5).dim)
    variables = {name: Constant(name, 1.0, dimension) for name, dimension in dimensions.items()}
    variables |= {**DEFAULT_FUNCTIONS, **DEFAULT_CONSTANTS}
    for name, expression in equations.eq_expressions:
        if missing := sorted(expression.identifiers - variables.keys()):
            raise InputError(
                f"The equation for '{name}' uses '{missing[0]}', which is not defined. It may use "
                f"{', '.join(['t', 'dt', *known])}, or define it in a line such as '{missing[0]} = 0.5 : 1'."
            )
        per_time = equations[name].type == DIFFERENTIAL_EQUATION
        try:
            check_dimensions(expression.code, equations[name].dim / second.dim**per_time, variables)
        except (DimensionMismatchError, SyntaxError, TypeError, ValueError) as error:
            hint = " A derivative needs a division by a time, such as /tau." if per_time else ""
            raise InputError(f"Unit error in the equation for '{name}': {str(error).rstrip('.')}.{hint}") from None
