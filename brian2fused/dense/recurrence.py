"""Finds out whether a time step of some synapses is a linear recurrence, as that of eligibility traces is.

Each state's new value must be a sum of the old states and of pre-synaptic factors, with coefficients that are the same
for all synapses onto a neuron.
"""

from __future__ import annotations

import ast
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from brian2.core.variables import ArrayVariable

from .one_pass import Member, Update
from .sums import DenseSum, Flattened

ONE = "1"


class NotLinear(Exception):
    """The step is no such recurrence."""


@dataclass(frozen=True)
class Factor:
    """A part of an expression that reads one `side` of the synapses: "pre", "post", or "uniform" for neither."""

    name: str
    side: str
    expression: str


# The coefficient of each state and pre-synaptic factor, as terms to be added. They are C++, in the names of factors.
Form = dict[ArrayVariable | Factor, tuple[str, ...]]


def _scaled(form: Form, factor: str) -> Form:
    return {cause: (f"({' + '.join(terms)}) * {factor}",) for cause, terms in form.items()}


def _added(first: Form, second: Form) -> Form:
    return {cause: (*first.get(cause, ()), *second.get(cause, ())) for cause in first | second}


def _is_float(variable: Any) -> bool:
    return np.dtype(variable.dtype).kind == "f"


def _parsed(expression: str) -> ast.expr:
    """Anew each time, since `_with_names` changes the tree."""
    return ast.parse(expression.strip(), mode="eval").body


def _multiplied(node: ast.expr) -> list[ast.expr]:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
        return [*_multiplied(node.left), *_multiplied(node.right)]
    return [node]


def _with_names(node: ast.expr, replaced: Callable[[str], ast.expr]) -> ast.expr:
    class Replacer(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.expr:
            return replaced(node.id)

    result: ast.expr = Replacer().visit(node)
    return result


class Recurrence:
    """What the `members` do in a step, one after the other. It raises `NotLinear` if that is no such recurrence.

    A state that all copies share is the mean of one for each copy, which follows the same recurrence.

    Attributes:
        states: The arrays that the updates write, with the side of each: "copy", "synapse" or "pre".
        flat: What the names in the factors stand for.
    """

    def __init__(self, members: Sequence[Member], batch: int) -> None:
        updates = [member for member in members if isinstance(member, Update)]
        self.states = {
            variable: update.side
            for update in updates
            for variable in update.code.arrays.values()
            if variable in update.code.writes
        }
        self.flat, self._batch = Flattened(), batch
        self._factors: dict[str, Factor] = {}
        self._names: dict[Any, str] = {}
        self._forms: dict[str, Form] = {self._name(state, side): {state: (ONE,)} for state, side in self.states.items()}
        for member in members:
            self._run_update(member) if isinstance(member, Update) else self._run_sum(member)

    @property
    def factors(self) -> list[Factor]:
        return list(self._factors.values())

    @property
    def inputs(self) -> list[Factor]:
        return [factor for factor in self.factors if factor.side == "pre"]

    @property
    def input_arrays(self) -> set[ArrayVariable]:
        """Those of the inputs that are plain variables."""
        return {self.flat.variables[each.expression] for each in self.inputs if each.expression in self.flat.variables}

    def change(self, state: ArrayVariable) -> dict[ArrayVariable | Factor, str]:
        """The coefficients of what a step adds to a state. A slow decay would lose its digits in a sum with 1."""
        form = dict(self._forms[self._name(state, self.states[state])])
        own = list(form.pop(state, ()))
        own.remove(ONE) if ONE in own else own.append(f"-{ONE}")
        return {cause: " + ".join(terms) for cause, terms in {state: own, **form}.items() if terms}

    def _name(self, variable: Any, side: str | None = None) -> str:
        """The members call things by names of their own, so each gets a new one here."""
        key = (id(variable), side if side in ("pre", "post") else None)
        if key not in self._names:
            self._names[key] = f"value{len(self._names)}_"
            self.flat.variables[self._names[key]] = variable
        if side is not None:
            self.flat.sides[self._names[key]] = side
        return self._names[key]

    def _run_sum(self, line: DenseSum) -> None:
        flat = line.flattened
        if line.side == "copy" and "synapse" in flat.sides.values():
            raise NotLinear

        def renamed(name: str) -> ast.expr:
            return ast.Name(self._name(flat.variables[name], flat.sides.get(name)))

        self._forms[self._name(line.target_var)] = self._form(_with_names(_parsed(flat.expression), renamed))

    def _run_update(self, update: Update) -> None:
        code, numbers = update.code, itertools.count()
        temporaries: dict[str, ast.expr] = {}

        def renamed(name: str) -> ast.expr:
            if name in temporaries:
                return temporaries[name]
            variable = code.variables[name]
            varies = isinstance(variable, ArrayVariable) and not variable.scalar
            if varies and (code.indices[name] != "_idx" or variable.conditional_write is not None):
                raise NotLinear
            return ast.Name(self._name(variable, update.side if varies else None))

        for line in code.statements:
            whole = f"{line.var} {line.op[:-1]} ({line.expr})" if line.inplace else line.expr
            value = _with_names(_parsed(whole), renamed)
            if line.var in code.variables and not _is_float(code.variables[line.var]):  # storing it would round
                raise NotLinear
            if line.var in code.arrays:
                self._forms[ast.unparse(renamed(line.var))] = self._form(value)
            elif self._sides(value) <= {"pre"}:
                temporaries[line.var] = value
            else:
                name = f"{update.name}_temporary{next(numbers)}"
                self._forms[name], temporaries[line.var] = self._form(value), ast.Name(name)

    def _sides(self, node: ast.expr) -> set[str]:
        sides: Mapping[str, str] = self.flat.sides | dict.fromkeys(self._forms, "synapse")
        return {sides[name.id] for name in ast.walk(node) if isinstance(name, ast.Name) and name.id in sides}

    def _factor(self, node: ast.expr) -> Factor:
        (side,), expression = self._sides(node) or {"uniform"}, ast.unparse(node)
        return self._factors.setdefault(expression, Factor(f"{side}{len(self._factors)}", side, expression))

    def _times(self, node: ast.expr, *coefficients: ast.expr) -> Form:
        """A mean over the copies stays one only under factors that are the same in all of them."""
        form, sides = self._form(node), self.flat.sides
        is_mean = self._batch > 1 and any(sides.get(getattr(name, "id", "")) == "synapse" for name in ast.walk(node))
        for factor in map(self._factor, coefficients):
            if is_mean and factor.side == "post":
                raise NotLinear
            form = _scaled(form, factor.name)
        return form

    def _form(self, node: ast.expr) -> Form:
        def is_coefficient(part: ast.expr) -> bool:
            return self._sides(part) <= {"post"}

        match node:
            case ast.Constant(value=0):
                return {}
            case ast.Name(id=name) if name in self._forms:
                return self._forms[name]
            case _ if is_coefficient(node):  # on its own it might nearly cancel another term, as in v_pre - v_post
                raise NotLinear
            case ast.BinOp(op=ast.Mult()) if any(map(is_coefficient, parts := _multiplied(node))):
                others = [part for part in parts if not is_coefficient(part)]
                product = functools.reduce(lambda left, right: ast.BinOp(left, ast.Mult(), right), others)
                return self._times(product, *filter(is_coefficient, parts))
            case ast.BinOp(left=left, op=ast.Div(), right=right) if is_coefficient(right):
                return self._times(left, ast.BinOp(ast.Constant(1.0), ast.Div(), right))
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return _scaled(self._form(operand), "-1")
            case _ if self._sides(node) == {"pre"}:
                return {self._factor(node): (ONE,)}
            case ast.BinOp(left=left, op=ast.Add(), right=right):
                return _added(self._form(left), self._form(right))
            case ast.BinOp(left=left, op=ast.Sub(), right=right):
                return _added(self._form(left), _scaled(self._form(right), "-1"))
        raise NotLinear
