"""What remains of statements when some of their arrays are known to be all zero, or all one.

Zero times anything is taken as zero here, even times NaN. A statement goes if it assigns what its target holds already.
"""

from __future__ import annotations

import ast
import functools
import operator
from collections.abc import Callable, Hashable, Mapping, Set
from typing import Any

import numpy as np
from brian2.codegen.statements import Statement
from brian2.core.variables import ArrayVariable, Variable
from brian2.utils.stringtools import get_identifiers

from .statements import Code, stateful

# What is known of a value: it is a certain number, or it equals every value that has the same mark.
Known = Hashable
Fixed = Mapping[ArrayVariable, int]
Folded = tuple[ast.expr, Known]
COMPARISONS: dict[type, Callable[..., bool]] = {
    **{ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge},
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne},
}


def _fold(node: ast.expr, known: Callable[[str], Known]) -> Folded:
    match node:
        case ast.Constant(value=number):
            return node, number
        case ast.Name(id=name):
            return node, known(name)
        case ast.UnaryOp(op=ast.USub() as op, operand=operand):
            inner, value = _fold(operand, known)
            return (inner, 0) if value == 0 else (ast.UnaryOp(op, inner), object())
        case ast.BinOp(left=left, op=op, right=right):
            return _fold_arithmetic(_fold(left, known), op, _fold(right, known))
        case ast.Compare(left=left, ops=[comparison], comparators=[right]) if type(comparison) in COMPARISONS:
            sides = [_fold(side, known)[1] for side in (left, right)]
            if all(isinstance(side, int | float) for side in sides):
                return node, int(COMPARISONS[type(comparison)](*sides))
        case ast.Call(func=ast.Name(id="int"), args=[argument]) if (value := _fold(argument, known)[1]) in (0, 1):
            return node, value
        case ast.BoolOp(op=ast.And(), values=parts) if any(_fold(part, known)[1] == 0 for part in parts):
            return node, 0
    return node, object()


def _fold_arithmetic(left: Folded, op: ast.operator, right: Folded) -> Folded:
    a, b, zero = left[1], right[1], (ast.Constant(0), 0)
    match op:
        case ast.Mult() if a == 0 or b == 0:
            return zero
        case ast.Div() if a == 0 and b != 0:
            return zero
        case ast.Sub() if a == b:
            return zero
        case ast.Add() | ast.Sub() if b == 0:
            return left
        case ast.Add() if a == 0:
            return right
        case ast.Mult() if a == 1 or b == 1:
            return right if a == 1 else left
    return ast.BinOp(left[0], op, right[0]), object()


@functools.lru_cache(maxsize=4096)
def _parsed(expression: str) -> ast.expr:
    return ast.parse(expression.strip(), mode="eval").body


def is_zero(expression: str, variables: Mapping[str, Any], fixed: Fixed) -> bool:
    known = {name: fixed[each] for name, each in variables.items() if isinstance(each, ArrayVariable) and each in fixed}
    return bool(known) and _fold(_parsed(expression), lambda name: known.get(name, object()))[1] == 0


class _Values:
    """What is known of each name, as the statements run."""

    def __init__(self, code: Code, fixed: Fixed) -> None:
        self.code, self.fixed = code, dict(fixed)
        self._known: dict[Any, dict[str, Known]] = {}  # for each array or temporary, by index

    def _place(self, name: str) -> tuple[Any, str]:
        variable = self.code.variables.get(name)
        return (variable, self.code.indices[name]) if isinstance(variable, ArrayVariable) else (name, "")

    def of(self, name: str) -> Known:
        holder, index = self._place(name)
        return self.fixed.get(holder, self._known.setdefault(holder, {}).setdefault(index, object()))

    def assign(self, name: str, value: Known) -> None:
        holder, index = self._place(name)
        is_array = isinstance(holder, ArrayVariable)
        is_certain = getattr(holder, "conditional_write", None) is None
        self.fixed.pop(holder, None)
        # Storing may round, so an array equals nothing else afterwards, except zero.
        self._known[holder] = {index: value if not is_array or (value == 0 and is_certain) else object()}
        if is_array and holder.scalar and value == 0 and is_certain:
            self.fixed[holder] = 0


def folded(code: Code, fixed: Fixed, vanishing: str = "") -> tuple[list[Statement], dict[ArrayVariable, int]]:
    """The statements that still change something, and the arrays that are known after they have run.

    A temporary that is `vanishing` is zero too.
    """
    values, kept, drawing, floats = _Values(code, fixed), [], stateful(code), _floats(code)
    for line in code.statements:
        names = get_identifiers(line.expr)
        if names & drawing:
            values.assign(line.var, object())
            kept.append(line)
            continue
        whole = f"{line.var} {line.op[:-1]} ({line.expr})" if line.inplace else line.expr
        node, value = _fold(written := _parsed(whole), values.of)
        is_array = isinstance(code.variables.get(line.var), ArrayVariable)
        if is_array and value == values.of(line.var):
            continue
        if not is_array and value not in (0, 1) and line.var not in floats:
            value = object()  # an integer or a truth value need not equal what it is given
        values.assign(line.var, 0 if line.var == vanishing else value)
        expression = ast.unparse(node)
        is_no_shorter = names <= get_identifiers(expression)
        if is_no_shorter or _in_integers(node, floats) - _in_integers(written, floats):  # (n + 0*x)**7 may overflow
            kept.append(line)
        else:
            assigning = "=" if line.inplace else line.op
            kept.append(Statement(line.var, assigning, expression, line.comment, line.dtype, scalar=line.scalar))
    return kept, values.fixed


def _floats(code: Code) -> set[str]:
    """The names of floating-point variables and temporaries."""
    types = {name: each.dtype for name, each in code.variables.items() if isinstance(each, Variable)}
    types |= {line.var: line.dtype for line in code.statements if line.op == ":="}
    return {name for name, dtype in types.items() if np.dtype(dtype).kind == "f"}


def _in_integers(expression: ast.expr, floats: Set[str]) -> set[str]:
    """The products, powers and remainders that may have no floating-point operand."""

    def is_float(node: ast.expr) -> bool:
        match node:
            case ast.BinOp(left=left, op=op, right=right):
                return isinstance(op, ast.Div) or is_float(left) or is_float(right)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return is_float(operand)
            case ast.Name(id=name):
                return name in floats
        return isinstance(node, ast.Constant) and isinstance(node.value, float)

    operations = (node for node in ast.walk(expression) if isinstance(node, ast.BinOp) and not is_float(node))
    return {ast.dump(node) for node in operations if not isinstance(node.op, ast.Add | ast.Sub)}


def feeding(code: Code, statements: list[Statement], unread: Set[ArrayVariable]) -> list[Statement]:
    """Without the statements that feed only `unread` arrays. Those that draw stay, as later random numbers follow."""
    kept: list[Statement] = []
    needed: set[Any] = set()
    drawing = stateful(code)

    def holder(name: str) -> Any:
        variable = code.variables.get(name)
        return variable if isinstance(variable, ArrayVariable) else name

    for line in reversed(statements):
        target, names = holder(line.var), get_identifiers(line.expr)
        if target in needed or names & drawing or (isinstance(target, ArrayVariable) and target not in unread):
            kept.append(line)
            needed |= set(map(holder, names)) | ({target} if line.inplace else set())
    return kept[::-1]


def compared(code: Code) -> set[ArrayVariable]:
    """The arrays that stand alone on one side of a comparison."""
    nodes = (node for line in code.statements for node in ast.walk(_parsed(line.expr)) if isinstance(node, ast.Compare))
    names = {side.id for node in nodes for side in (node.left, *node.comparators) if isinstance(side, ast.Name)}
    return {variable for name, variable in code.arrays.items() if name in names}


def _effort(statements: list[Statement]) -> int:
    nodes = (node for line in statements if not line.scalar for node in ast.walk(_parsed(line.expr)))
    return sum(8 if isinstance(node, ast.Call) else isinstance(node, ast.BinOp) for node in nodes)


def shortcut(code: Code, is_uniform: Callable[[str], bool]) -> tuple[str, list[Statement]] | None:
    """A uniform temporary that holds a condition, and the statements that remain when it is 0, if that halves the work.

    So it is with a neuron that moves only in every n-th step.
    """
    targets = [line.var for line in code.statements]
    if any(variable.scalar for variable in code.writes):
        return None
    for line in code.statements:
        is_condition = any(isinstance(node, ast.Compare) for node in ast.walk(_parsed(line.expr)))
        if is_condition and line.var not in code.arrays and targets.count(line.var) == 1 and is_uniform(line.var):
            remaining = feeding(code, folded(code, {}, line.var)[0], set())
            if 2 * _effort(remaining) < _effort(code.statements):
                return line.var, remaining
    return None
