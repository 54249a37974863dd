"""Reads equation strings, refusing anything but arithmetic before Brian or SymPy sees it."""

from __future__ import annotations

import ast
import functools
import keyword
import re
import unicodedata
from collections.abc import Iterable, Mapping

from brian2 import DimensionMismatchError, Equations, Function, get_dimensions, second
from brian2.core.functions import DEFAULT_CONSTANTS, DEFAULT_FUNCTIONS
from brian2.core.namespace import DEFAULT_UNITS
from brian2.core.variables import Constant
from brian2.equations.equations import DIFFERENTIAL_EQUATION, EquationError
from brian2.equations.unitcheck import check_dimensions
from brian2.parsing.bast import brian_ast
from brian2.parsing.expressions import parse_expression_dimensions
from brian2.units.fundamentalunits import Dimension

from .errors import InputError, in_quotes
from .expansion import check_expansion
from .values import Value

BUILT_IN_NAMES = {*DEFAULT_FUNCTIONS, *DEFAULT_CONSTANTS, *DEFAULT_UNITS}
MOST_EQUATIONS = 500
COMPLEX_FUNCTIONS = {
    name: Function(None, arg_units=[None], return_unit=lambda unit: unit) for name in ("real", "imag", "conj")
}
Statement = tuple[str, str]  # a variable, and its new value
Variables = dict[str, Constant | Function]
_ARITHMETIC = (
    *(ast.Expression, ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.Call, ast.Name, ast.Constant, ast.Load),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.UAdd, ast.USub),
    *(ast.And, ast.Or, ast.Not, ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq),
)
_UNIT = re.compile(r"(1|[A-Za-z]\w*)( *\*\* *-?[\d.]{1,4})?( *[*/] *[A-Za-z]\w*( *\*\* *-?[\d.]{1,4})?)*")
_STATEMENT = re.compile(r"(\w+)\s*([-+*/]?)=(?!=)(.*)")
_WORD = re.compile(r"#.*|(?<![\w.])[^\W\d][\w′∞]*")


def _letter(character: str) -> str:
    words = unicodedata.name(character, "").split()
    if character in "′∞":
        return "_prime" if character == "′" else "inf"
    if "SUBSCRIPT" in words:
        return "_" + unicodedata.normalize("NFKC", character)
    words = unicodedata.name(unicodedata.normalize("NFKC", character)[0], "").split()
    if words[:1] == ["GREEK"]:
        return words[-1].capitalize() if "CAPITAL" in words else words[-1].lower()
    return character


def spelled(text: str) -> str:
    """`text` with the names that Brian cannot read spelled out: τₐ becomes tau_a, and τ′ tau_prime."""
    if text.isascii():
        return text
    origins: dict[str, str] = {}

    def spell(match: re.Match[str]) -> str:
        word = match[0]
        if word.startswith("#"):
            return word
        name = word if word.isascii() else "".join(map(_letter, word)).replace("__", "_")
        if not name.isascii():
            raise InputError(f"The name '{word}' has letters that are neither Latin nor Greek. Spell it out.")
        if origins.setdefault(name, word) != word and not keyword.iskeyword(name):
            raise InputError(f"'{word}' and '{origins[name]}' are both read as '{name}'. Rename one of them.")
        return name

    return _WORD.sub(spell, text)


def spelled_keys(values: Mapping[str, Value]) -> dict[str, Value]:
    renamed = {spelled(name): spelled(value) if isinstance(value, str) else value for name, value in values.items()}
    if len(renamed) < len(values):
        spelled(" ".join(values))  # which names the pair
    return renamed


def check_expression(expression: str) -> None:
    shown = expression.strip()[:200]
    try:
        nodes = list(ast.walk(ast.parse(expression.strip(), mode="eval")))
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise InputError(f"Syntax error in '{shown}': {getattr(error, 'msg', error)}.") from None
    for node in nodes:
        if isinstance(node, ast.BitXor):
            raise InputError(f"'{shown}' uses ^. Write powers with **.")
        odd_constant = isinstance(node, ast.Constant) and not isinstance(node.value, int | float)
        odd_call = isinstance(node, ast.Call) and not isinstance(node.func, ast.Name)
        private = isinstance(node, ast.Name) and node.id.startswith("_")
        if not isinstance(node, _ARITHMETIC) or odd_constant or odd_call or private:
            raise InputError(
                f"'{shown}' is not plain arithmetic. Use real numbers, names, + - * / **, comparisons and Brian's "
                "functions."
            )
    if not shown.isidentifier():
        check_expansion({shown: expression})


def parse(text: str) -> Equations:
    """Brian equations from a string that may have come from a file."""
    if not isinstance(text, str):
        raise InputError(f"Equations must be a string or brian2.Equations, not {type(text).__name__}.")
    return _parse(text)


@functools.lru_cache(maxsize=512)
def _parse(text: str) -> Equations:
    pending, sides, subexpressions = "", {}, set()
    for number, line in enumerate(text.splitlines(), 1):
        statement, colon, unit = line.partition("#")[0].partition(":")
        pending += f" {statement}"
        if colon:
            if not _UNIT.fullmatch(re.sub(r"\(.*\)\s*$", "", unit).strip()):
                raise InputError(f"Line {number} has '{unit.strip()}' after the colon. Give a unit: 1, second, Hz.")
            if len(re.findall(r"(?<![<>=!])=(?!=)", pending)) > 1:
                raise InputError(f"A line before line {number} lacks its unit. End each equation with one, as ': 1'.")
            left, equals, right = pending.partition("=")
            if equals:
                check_expression(right)
            sides[left.strip()] = right or "0"
            subexpressions |= {left.strip()} if equals else set()
            if len(sides) > MOST_EQUATIONS:
                raise InputError(f"There are over {MOST_EQUATIONS} equations, which is the limit. Use fewer.")
            pending = ""
    if pending.strip():
        raise InputError(f"'{pending.strip()[:200]}' lacks its unit. End each equation with one, as ': 1'.")
    check_expansion({name: sides[name] for name in sorted(subexpressions)})
    try:
        equations = Equations(text)
    except (EquationError, SyntaxError, ValueError, TypeError) as error:
        raise InputError(f"The equations cannot be read: {error}") from None
    _check_noise(equations)
    return equations


def _check_noise(equations: Equations) -> None:
    """Brian asserts that each noise is the factor of a term, without naming the line."""
    for name, expression in equations.diff_eq_expressions if equations.is_stochastic else ():
        try:
            expression.split_stochastic()
        except (AssertionError, ValueError):
            raise InputError(
                f"In the equation for '{name}', the noise is inside a function, a power or a divisor. Write it as the "
                "factor of a term, as in '+ sigma*xi'."
            ) from None


def parse_statements(code: str, what: str) -> list[Statement]:
    """Lines such as ``v = E_L`` and ``w += b``, each as a plain assignment."""
    statements = []
    for line in map(str.strip, re.split(r"[;\n]", re.sub("#.*", "", code))):
        if line:
            match = _STATEMENT.fullmatch(line)
            if match is None:
                raise InputError(f"'{line}' in the {what} is no assignment. Write one such as 'v = E_L' or 'w += b'.")
            name, operator, value = match.groups()
            check_expression(value)
            statements.append((name, f"{name} {operator} ({value.strip()})" if operator else value.strip()))
    return statements


_UNITS = {name: Constant(name, 1.0, get_dimensions(unit)) for name, unit in DEFAULT_UNITS.items()}


def variables_for(equations: Equations, known: Mapping[str, Value]) -> Variables:
    """What Brian needs to know of each name in order to work out units: its dimension, or its function."""
    values = {"t": second, "dt": second, **known}
    functions = {name: value for name, value in values.items() if isinstance(value, Function)}
    dimensions = {name: get_dimensions(value) for name, value in values.items() if name not in functions}
    dimensions |= equations.dimensions | dict.fromkeys(equations.stochastic_variables, (second**-0.5).dim)
    constants = {name: Constant(name, 1.0, dimension) for name, dimension in dimensions.items()}
    truths = {name: Constant(name, True) for name, line in equations.items() if line.var_type == "boolean"}
    return {**DEFAULT_FUNCTIONS, **DEFAULT_CONSTANTS, **_UNITS, **constants, **truths, **functions}


def dimension_of(expression: str, variables: Variables, where: str) -> Dimension:
    """The dimension of an expression that may use only these `variables`."""
    _check_names(expression, variables, where)
    try:
        return parse_expression_dimensions(expression, variables)
    except (DimensionMismatchError, SyntaxError, TypeError, ValueError) as error:
        raise InputError(f"Unit error in {where}: {str(error).rstrip('.')}.") from None


def _check_names(expression: str, variables: Variables, where: str) -> None:
    used = {node.id for node in ast.walk(ast.parse(expression.strip())) if isinstance(node, ast.Name)}
    if missing := sorted(used - variables.keys()):
        known = [name for name in variables if name not in BUILT_IN_NAMES]
        raise InputError(
            f"{where[0].upper()}{where[1:]} uses '{missing[0]}', which is not defined. It may use {in_quotes(known)}. "
            f"Give '{missing[0]}' as a parameter, or define it in a line such as '{missing[0]} = 0.5 : 1'."
        )


def check_unit(expression: str, dimension: Dimension, variables: Variables, where: str, hint: str = "") -> None:
    _check_names(expression, variables, where)
    try:
        check_dimensions(expression, dimension, variables)
    except (DimensionMismatchError, SyntaxError, TypeError, ValueError) as error:
        raise InputError(f"Unit error in {where}: {str(error).rstrip('.')}.{hint}") from None


def is_condition(expression: str, variables: Variables) -> bool:
    return bool(brian_ast(expression, variables).dtype == "boolean")


def check_units(equations: Equations, known: Mapping[str, Value]) -> None:
    """Check names and units, given a value for each name that the equations may use without defining it."""
    variables = variables_for(equations, known)
    for name, expression in equations.eq_expressions:
        per_time = equations[name].type == DIFFERENTIAL_EQUATION
        hint = " A derivative needs a division by a time, such as /tau." if per_time else ""
        dimension = equations[name].dim / second.dim**per_time
        check_unit(expression.code, dimension, variables, f"the equation for '{name}'", hint)


def code_of(statements: Iterable[Statement]) -> str:
    return "\n".join(f"{name} = {value}" for name, value in statements)
