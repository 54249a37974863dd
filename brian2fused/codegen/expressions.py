"""Brian expressions as C++, for one element at a time or for a vector of them."""

from __future__ import annotations

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from .functions import BUILT_IN, ForeignFunctions
from .kernel import Kernel, NotFusable

SCALAR_TYPES = {"bool": "bool", "int": "int64_t", "float": "double"}
LARGEST_COUNT = 2**24  # that single precision holds exactly
BOUNDED = ("sin", "cos", "tanh", "arctan", "arcsin", "arccos", "sign", "exp", "expm1", "exprel")  # give no counts
OPERATORS = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}


class NotVectorisable(Exception):
    """The code is fine, but needs a loop over single elements."""


@dataclass(frozen=True)
class Value:
    """A C++ expression. Outside vectors, numbers are 64-bit whatever their arrays hold."""

    code: str
    kind: str  # "bool", "int" or "float"
    vector: bool = False
    needs_double: bool = False  # a time or a count, whose steps single precision would lose late in a run


def literal(number: Any) -> Value:
    if isinstance(number, bool):
        return Value(str(number).lower(), "bool")
    if isinstance(number, int) and abs(number) < 2**63:
        return Value(f"int64_t({number})", "int", needs_double=abs(number) > LARGEST_COUNT)
    return Value(repr(float(number)).replace("inf", "__builtin_inf()"), "float")


def _common_kind(*values: Value) -> str:
    return "float" if any(value.kind == "float" for value in values) else "int"


def _written_number(node: ast.expr) -> float | None:
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        inner = _written_number(node.operand)
        return None if inner is None else -inner
    return float(node.value) if isinstance(node, ast.Constant) and isinstance(node.value, int | float) else None


class Translator:
    """Translates expressions; whatever is the same for all lanes goes to `hoisted`, ahead of the loop.

    `lane` is the C type of a vector's elements, or None for scalar code.
    """

    def __init__(
        self,
        kernel: Kernel,
        variables: Mapping[str, Any],
        owner: Any,
        lane: str | None,
        look_up: Callable[[str], Value],
        draw: Callable[[str], Value],
        once: Callable[[Value], Value],
    ) -> None:
        self.kernel, self.variables, self.lane, self.look_up, self.draw = kernel, variables, lane, look_up, draw
        self.once = once  # keeps a costly vector for its next use
        self.foreign = ForeignFunctions(kernel, owner)
        self.vector_type = f"bf::Vector<{lane}>"
        self.element = "-1"
        self.hoisted: list[str] = []
        self._splats: dict[str, str] = {}

    def translate(self, expression: str) -> Value:
        return self._visit(ast.parse(expression.strip(), mode="eval").body)

    def numbers(self, value: Value) -> str:
        """The value as a vector of numbers."""
        if value.vector:
            return f"bf::from_mask<{self.vector_type}>({value.code})" if value.kind == "bool" else value.code
        if value.needs_double and self.lane == "float":
            raise NotVectorisable
        if value.code not in self._splats:
            name = self._splats[value.code] = self.kernel.fresh("uniform")
            self.hoisted.append(f"const auto {name} = bf::splat<{self.vector_type}>({value.code});")
        return self._splats[value.code]

    def mask(self, value: Value) -> str:
        """The value as a vector of truth values."""
        return value.code if value.vector and value.kind == "bool" else f"({self.numbers(value)} != 0)"

    def choice(self, condition: Value, if_true: Value, if_false: Value) -> Value:
        kind = if_true.kind if if_true.kind == if_false.kind else _common_kind(if_true, if_false)
        if condition.vector or if_true.vector or if_false.vector:
            convert = self.mask if kind == "bool" else self.numbers
            return Value(f"({self.mask(condition)} ? {convert(if_true)} : {convert(if_false)})", kind, vector=True)
        timelike = if_true.needs_double or if_false.needs_double
        return Value(f"({condition.code} ? {if_true.code} : {if_false.code})", kind, needs_double=timelike)

    def _apply(self, pattern: str, operands: list[Value], operand_kind: str, kind: str) -> Value:
        if any(operand.vector for operand in operands):
            return Value(pattern.format(*map(self.numbers, operands)), kind, vector=True)
        cast = SCALAR_TYPES[operand_kind]
        codes = [value.code if value.kind == operand_kind else f"{cast}({value.code})" for value in operands]
        timelike = kind != "bool" and any(value.needs_double for value in operands)
        return Value(pattern.format(*codes), kind, needs_double=timelike)

    def _visit(self, node: ast.expr) -> Value:
        match node:
            case ast.Constant(value=number):
                return literal(number)
            case ast.Name(id=name):
                return self.look_up(name)
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                value = self._visit(operand)
                return Value(f"(~{self.mask(value)})" if value.vector else f"(!{value.code})", "bool", value.vector)
            case ast.UnaryOp(op=op, operand=operand):
                value = self._visit(operand)
                kind = _common_kind(value)
                return self._apply("(-{})" if isinstance(op, ast.USub) else "({})", [value], kind, kind)
            case ast.BoolOp(op=op, values=parts):
                values, symbol = [self._visit(part) for part in parts], "&" if isinstance(op, ast.And) else "|"
                vector = any(value.vector for value in values)
                codes = [self.mask(value) if vector else value.code for value in values]
                return Value("(" + f" {symbol * (1 if vector else 2)} ".join(codes) + ")", "bool", vector)
            case ast.Compare(left=left, ops=[comparison], comparators=[right]) if type(comparison) in OPERATORS:
                values = [self._visit(left), self._visit(right)]
                return self._apply(f"({{}} {OPERATORS[type(comparison)]} {{}})", values, _common_kind(*values), "bool")
            case ast.BinOp(left=left, op=ast.Pow(), right=right):
                return self._power(self._visit(left), right)
            case ast.BinOp(left=left, op=operator, right=right):
                return self._arithmetic(operator, self._visit(left), self._visit(right))
            case ast.Call(func=ast.Name(id=name), args=arguments):
                return self._call(name, [self._visit(argument) for argument in arguments])
        raise NotFusable(f"'{ast.unparse(node)}' has no C++ form")

    def _arithmetic(self, op: ast.operator, left: Value, right: Value) -> Value:
        kind = _common_kind(left, right)
        if isinstance(op, ast.Div):
            return self._apply("({} / {})", [left, right], "float", "float")
        patterns = {ast.Mod: "bf::mod({}, {})", ast.FloorDiv: "bf::floordiv({}, {})"}
        pattern = patterns.get(type(op)) or f"({{}} {OPERATORS[type(op)]} {{}})"
        if type(op) in patterns and self.lane == "float" and right.vector and not left.vector:
            raise NotVectorisable  # what is divided into periods may be a count that is kept as a float
        value = self._apply(pattern, [left, right], kind, kind)
        return replace(value, needs_double=right.needs_double) if isinstance(op, ast.Mod) else value

    def _power(self, base: Value, exponent: ast.expr) -> Value:
        number = _written_number(exponent)
        if number is None or not (abs(number) == 0.5 or (number.is_integer() and 1 <= abs(number) <= 16)):
            return self._apply("bf::pow({}, {})", [base, self._visit(exponent)], "float", "float")
        whole = isinstance(exponent, ast.Constant) and isinstance(exponent.value, int)
        kind = _common_kind(base) if whole else "float"
        pattern = "bf::sqrt({})" if abs(number) == 0.5 else f"bf::power<{int(abs(number))}>({{}})"
        return self._apply(pattern if number > 0 else f"(1 / {pattern})", [base], kind, kind)

    def _call(self, name: str, values: list[Value]) -> Value:
        function = self.variables[name]
        built_in = BUILT_IN.get(id(function))
        vector = any(value.vector for value in values)
        if built_in in ("rand", "randn"):
            self.kernel.draws_normal |= built_in == "randn"
            return self.draw("uniform" if built_in == "rand" else "normal")
        if built_in == "int":
            if vector and values[0].kind == "float":
                return self._apply("bf::trunc({})", values, "float", "int")
            return self._apply("({})", values, "int", "int")
        if built_in == "timestep":
            if vector and self.lane == "float":
                raise NotVectorisable
            return self._apply("bf::timestep({}, {})", values, "float", "int")
        if built_in is not None:
            kind = _common_kind(*values) if built_in in ("abs", "sign", "clip") else "float"
            value = self._apply(f"bf::{built_in}({', '.join(['{}'] * len(values))})", values, kind, kind)
            if built_in == "clip":
                is_bounded = not (values[2].needs_double or "inf" in values[2].code)
                return replace(value, needs_double=value.needs_double and not is_bounded)
            return self.once(replace(value, needs_double=False)) if built_in in BOUNDED else value
        if vector or (self.lane and self.element != "-1" and (function.auto_vectorise or not function.stateless)):
            raise NotVectorisable
        codes = [value.code for value in values] + [self.element] * function.auto_vectorise
        kinds = {"highest": _common_kind(*values), "integer": "int", "boolean": "bool"}
        kind = kinds.get(function._return_type, "float")
        return Value(f"{SCALAR_TYPES[kind]}({self.foreign.name_of(name, function)}({', '.join(codes)}))", kind)
