"""Equations in complex numbers, as the pairs of real ones that Brian needs.

A string may use ``I``, ``real``, ``imag`` and ``conj``. A complex variable ``z`` becomes ``z``, its real part, and
``z_im``.
"""

from __future__ import annotations

import re
from collections.abc import Iterable

import sympy
from brian2 import Equations, second
from brian2.equations.equations import DIFFERENTIAL_EQUATION
from brian2.parsing.sympytools import str_to_sympy, sympy_to_str

from .editing import changed, reads, zero_of
from .errors import InputError, in_quotes
from .parsing import Statement
from .symbolic import symbol

Pair = tuple[sympy.Expr, sympy.Expr]
ZERO, ONE = sympy.Integer(0), sympy.Integer(1)


def imaginary(name: str) -> str:
    return re.sub(r"(_pre|_post|)$", r"_im\1", name, count=1)


def _times(x: Pair, y: Pair) -> Pair:
    return x[0] * y[0] - x[1] * y[1], x[0] * y[1] + x[1] * y[0]


def _inverse(x: Pair) -> Pair:
    return x[0] / (x[0] ** 2 + x[1] ** 2), -x[1] / (x[0] ** 2 + x[1] ** 2)


def _function(name: str, a: sympy.Expr, b: sympy.Expr) -> Pair | None:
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


def _parts(expression: sympy.Expr, names: set[str]) -> Pair:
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
        "use + - * /, whole powers, exp, tanh, sin and cos. If you meant no complex numbers, note that 'I' in a neuron "
        "or a rule is the imaginary unit, unless you define it."
    )


def complex_names(equations: Equations, inputs: Iterable[str]) -> set[str]:
    """The complex inputs, and whatever they or ``I`` reach."""
    names, known = set(inputs), -1
    sides = {name: str_to_sympy(expression.code) for name, expression in equations.eq_expressions}

    def is_complex(name: str, side: sympy.Expr) -> bool:
        try:
            return bool(_parts(side, names)[1] != 0)
        except InputError as error:
            causes = in_quotes(sorted(reads(equations, [name], through_states=True) & {*names, "I"}))
            raise InputError(f"{error} Of what '{name}' depends on, these are complex: {causes}.") from None

    while known < len(names):
        known = len(names)
        names |= {name for name, side in sides.items() if name not in names and is_complex(name, side)}
    return names


def split_complex(equations: Equations, inputs: Iterable[str]) -> Equations:
    """Real equations, given the inputs that are complex."""
    names, result = complex_names(equations, inputs), []
    for name, line in equations.items():
        codes: list[str | None] = [None, None]
        if line.expr is not None:
            side = str_to_sympy(line.expr.code)
            zero = zero_of(line.dim / second.dim ** (line.type == DIFFERENTIAL_EQUATION))
            codes = [
                None if part == side else sympy_to_str(part) if part != 0 else zero for part in _parts(side, names)
            ]
        result.append(changed(line, code=codes[0]))
        if name in names:
            result.append(changed(line, imaginary(name), codes[1]))
    return Equations(result)


def split_statements(statements: Iterable[Statement], inputs: Iterable[str]) -> list[Statement]:
    """Real statements, given the variables that are complex before the first."""
    names, result = set(inputs), []
    for name, expression in statements:
        side = str_to_sympy(expression)
        real, imag = _parts(side, names)
        if imag == 0 and name not in names:
            result.append((name, expression if real == side else sympy_to_str(real)))
        else:
            names.add(name)
            result += [("_real", sympy_to_str(real)), (imaginary(name), sympy_to_str(imag)), (name, "_real")]
    return result
