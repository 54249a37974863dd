"""Equations in complex numbers, as the pairs of real ones that Brian needs.

A string may use ``I``, ``real``, ``imag`` and ``conj``. A complex variable ``z`` becomes ``z``, its real part, and
``z_im``.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import sympy
from brian2 import Equations
from brian2.equations.codestrings import Expression
from brian2.equations.equations import SingleEquation
from brian2.parsing.sympytools import str_to_sympy, sympy_to_str

from .errors import InputError
from .symbolic import symbol

Pair = tuple[Any, Any]
ZERO, ONE = sympy.Integer(0), sympy.Integer(1)


def imaginary(name: str) -> str:
    return re.sub(r"(_pre|_post|)$", r"_im\1", name, count=1)


def _times(x: Pair, y: Pair) -> Pair:
    return x[0] * y[0] - x[1] * y[1], x[0] * y[1] + x[1] * y[0]


def _inverse(x: Pair) -> Pair:
    return x[0] / (x[0] ** 2 + x[1] ** 2), -x[1] / (x[0] ** 2 + x[1] ** 2)


def _function(name: str, a: Any, b: Any) -> Pair | None:
    cos, sin, tanh = sympy.cos(b), sympy.sin(b), sympy.tanh(a)
    return {
        "exp": (sympy.exp(a) * cos, sympy.exp(a) * sin),
        "tanh": (tanh / (cos**2 + (tanh * sin) ** 2), sin * cos * (1 - tanh**2) / (cos**2 + (tanh * sin) ** 2)),
        "sin": (sympy.sin(a) * sympy.cosh(b), sympy.cos(a) * sympy.sinh(b)),
        "cos": (sympy.cos(a) * sympy.cosh(b), -sympy.sin(a) * sympy.sinh(b)),
        "real": (a, ZERO),
        "imag": (b, ZERO),
        "conj": (a, -b),
    }.get(name)


def _parts(expression: Any, names: set[str]) -> Pair:
    if expression.is_Symbol and expression.name == "I":
        return ZERO, ONE
    if not expression.args:
        return expression, symbol(imaginary(expression.name)) if str(expression) in names else ZERO
    arguments = [_parts(argument, names) for argument in expression.args]
    name = expression.func.__name__
    if all(argument[1] == 0 for argument in arguments) and name not in ("real", "imag", "conj"):
        return expression.func(*(argument[0] for argument in arguments)), ZERO
    if expression.is_Add:
        return sum(argument[0] for argument in arguments), sum(argument[1] for argument in arguments)
    if expression.is_Mul or (expression.is_Pow and expression.exp.is_number and expression.exp % 1 == 0):
        factors = arguments if expression.is_Mul else [arguments[0]] * abs(int(expression.exp))
        scale = sympy.Mul(*(factor[0] for factor in factors if factor[1] == 0))
        product = (ONE, ZERO)
        for factor in (factor for factor in factors if factor[1] != 0):
            product = _times(product, factor)
        return _inverse(product) if expression.is_Pow and expression.exp < 0 else _times(product, (scale, ZERO))
    if pair := _function(name, *arguments[0]):
        return pair
    raise InputError(
        f"'{sympy_to_str(expression)}' would get a complex argument, but is not holomorphic. Complex equations may "
        "use + - * /, whole powers, exp, tanh, sin and cos."
    )


def split_complex(equations: Equations, complex_names: Iterable[str]) -> Equations:
    """Real equations, given the inputs that are complex. Whatever they reach becomes complex too."""
    names, known = set(complex_names), -1
    sides = {name: str_to_sympy(expression.code) for name, expression in equations.eq_expressions}
    while known < len(names):
        known = len(names)
        parts = {name: _parts(side, names) for name, side in sides.items()}
        names |= {name for name, pair in parts.items() if pair[1] != 0}
    result = []
    for name, equation in equations.items():
        for part, new_name in enumerate([name, imaginary(name)][: 1 + (name in names)]):
            changed = name in parts and parts[name][part] != sides[name]
            expression = Expression(sympy_to_str(parts[name][part])) if changed else equation.expr
            result.append(
                SingleEquation(equation.type, new_name, equation.dim, equation.var_type, expression, equation.flags)
            )
    return Equations(result)
