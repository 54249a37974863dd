"""Edits, renames and inspects equations."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Collection, Iterable, Mapping

from brian2 import Equations
from brian2.equations.codestrings import Expression
from brian2.equations.equations import (
    DIFFERENTIAL_EQUATION,
    PARAMETER,
    SUBEXPRESSION,
    SingleEquation,
    dimensions_and_type_from_string,
)
from brian2.units.fundamentalunits import Dimension, get_unit
from brian2.utils.stringtools import get_identifiers

from .parsing import parse, spelled


def unit_of(dimension: Dimension) -> str:
    """A dimension as it is written after an equation's colon."""
    if dimension.is_dimensionless:
        return "1"
    unit = repr(get_unit(dimension))
    try:
        dimensions_and_type_from_string(unit)
    except ValueError:
        return repr(dimension)
    return unit if unit.isidentifier() else repr(dimension)


def zero_of(dimension: Dimension) -> str:
    return "0" if dimension.is_dimensionless else f"0*{unit_of(dimension)}"


def written(line: SingleEquation) -> str:
    """A line as Brian reads it, which is not how Brian prints it."""
    left = f"d{line.varname}/dt" if line.type == DIFFERENTIAL_EQUATION else line.varname
    right = "" if line.expr is None else f" = {line.expr.code}"
    unit = unit_of(line.dim) if line.var_type == "float" else line.var_type
    return f"{left}{right} : {unit}" + (f" ({', '.join(line.flags)})" if line.flags else "")


def as_text(equations: str | Equations) -> str:
    """What a user gave as equations, as a string with plain names."""
    if isinstance(equations, Equations):
        return "\n".join(map(written, equations.values()))
    return spelled(equations) if isinstance(equations, str) else equations


def as_equations(*parts: str | Equations) -> Equations:
    lines = [line for part in parts for line in (Equations(part) if isinstance(part, str) else part).values()]
    return Equations(lines)


def edit(text: str, lines: str | Equations) -> str:
    """`text`, with each of `lines` in place of the equation for the same variable, or added at the end."""
    result = textwrap.dedent(text).strip("\n")
    equation = r"(?m)^[ \t]*(?:d{0}[ \t]*/[ \t]*dt|{0})[ \t]*(?:=(?:[^:#]|#.*)*)?:.*$"
    lines = textwrap.dedent(as_text(lines)).strip("\n")
    for name in parse(lines):
        pattern = re.compile(equation.format(re.escape(name)))
        new = "".join(match.group(0).strip() for match in pattern.finditer(lines))
        old = pattern.search(result)
        result = f"{result[: old.start()]}{new}{result[old.end() :]}" if old else f"{result}\n{new}"
    return result


def substitute(expression: str, names: Mapping[str, str]) -> str:
    return re.sub(r"(?<![\w.])[A-Za-z_]\w*", lambda match: names.get(match[0], match[0]), expression)


def identifiers(*codes: object) -> set[str]:
    """The names in those of the `codes` that are strings."""
    return {name for code in codes if isinstance(code, str) for name in get_identifiers(re.sub("#.*", "", code))}


def subexpression(name: str, code: str, dimension: Dimension, *flags: str) -> SingleEquation:
    return SingleEquation(SUBEXPRESSION, name, dimension, expr=Expression(code), flags=list(flags))


def differential(name: str, code: str, dimension: Dimension, *flags: str) -> SingleEquation:
    return SingleEquation(DIFFERENTIAL_EQUATION, name, dimension, expr=Expression(code), flags=list(flags))


def changed(
    line: SingleEquation, name: str | None = None, code: str | None = None, flags: Iterable[str] | None = None
) -> SingleEquation:
    """A line with another name, right-hand side or flags."""
    expression = line.expr if code is None else Expression(code)
    flags = line.flags if flags is None else list(flags)
    return SingleEquation(line.type, name or line.varname, line.dim, line.var_type, expression, flags)


def as_parameter(line: SingleEquation) -> SingleEquation:
    return SingleEquation(PARAMETER, line.varname, line.dim, line.var_type)


def rename(equations: Equations, names: Mapping[str, str]) -> Equations:
    """Rename variables and other identifiers, all at once."""
    return Equations(
        [
            changed(line, names.get(name), None if line.expr is None else substitute(line.expr.code, names))
            for name, line in equations.items()
        ]
    )


def flagged(equations: Equations, flag: str) -> list[str]:
    return [name for name, line in equations.items() if flag in line.flags]


def without_flag(equations: Equations, flag: str) -> Equations:
    return Equations([changed(line, flags=[f for f in line.flags if f != flag]) for line in equations.values()])


def without(equations: Equations, names: Collection[str]) -> Equations:
    return Equations([line for name, line in equations.items() if name not in names])


def only(equations: Equations, names: Collection[str]) -> Equations:
    return Equations([line for name, line in equations.items() if name in names])


def reads(equations: Equations, names: Iterable[str], through_states: bool = False) -> set[str]:
    """The names that some lines use, also through subexpressions, and if asked through differential equations."""
    found: set[str] = set()
    waiting = [used for name in names if name in equations for used in equations[name].identifiers]
    while waiting:
        name = waiting.pop()
        if name not in found:
            found.add(name)
            if name in equations and (through_states or equations[name].type == SUBEXPRESSION):
                waiting += equations[name].identifiers
    return found


def fresh(name: str, taken: Collection[str]) -> str:
    """`name`, with a number after it if it is taken."""
    candidates = (f"{name}{number if number > 1 else ''}" for number in range(1, len(taken) + 2))
    return next(candidate for candidate in candidates if candidate not in taken)
