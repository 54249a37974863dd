"""Activation functions, as expressions in `u`. SymPy takes their derivatives, so any expression will do."""

from __future__ import annotations

import ast
from typing import TypeAlias

import numpy as np
from brian2 import Function
from brian2.utils.stringtools import get_identifiers

from .errors import InputError, unknown
from .numeric import as_numbers, evaluate
from .parsing import check_expression, check_units, parse
from .values import Value, as_function

# The sigmoids are written with tanh, whose derivative does not overflow.
ACTIVATIONS = {
    "relu": "clip(u, 0, inf)",
    "sigmoid": "(1 + tanh(u/2))/2",  # 1/(1 + exp(-u))
    "shifted-sigmoid": "(1 + tanh(2*u - 1))/2",  # 1/(1 + exp(-4*u + 2))
    "softplus": "(u + abs(u))/2 + log1p(exp(-abs(u)))",  # log(1 + exp(u))
    "tanh": "tanh(u)",
    "linear": "u",
}
Activation: TypeAlias = str | Function  # a name, an expression in u, or a Brian function of one number


class _InBriansWords(ast.NodeTransformer):
    """Brian has no max and min, and takes no comparison for a number."""

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        name = getattr(node.func, "id", "")
        if name not in ("max", "maximum", "min", "minimum") or len(node.args) != 2:
            return node
        value, limit = map(ast.unparse, sorted(node.args, key=lambda each: isinstance(each, ast.Constant)))
        bounds = f"{limit}, inf" if name.startswith("max") else f"-inf, {limit}"
        return ast.parse(f"clip({value}, {bounds})", mode="eval").body

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        node.left, node.right = (
            ast.Call(ast.Name("int", ast.Load()), [side], []) if isinstance(side, ast.Compare) else side
            for side in (node.left, node.right)
        )
        return node


def activation_functions(activation: Activation) -> dict[str, Value]:
    """What the activation's expression needs beside `u`."""
    return {"activation": as_function(activation)} if callable(activation) else {}


def activation_expression(activation: Activation) -> str:
    """The expression of a named activation, or the given expression once it is checked."""
    if not isinstance(activation, str) and not callable(activation):
        raise InputError(f"activation = {activation!r} is neither a name nor an expression in u, such as 'tanh(u)'.")
    expression = "activation(u)" if callable(activation) else ACTIVATIONS.get(activation, activation)
    if expression in ACTIVATIONS.values():
        return expression
    if "u" not in get_identifiers(expression):
        raise InputError(f"{unknown('activation', activation, ACTIVATIONS)} Or give an expression in u.")
    check_expression(expression)
    expression = ast.unparse(_InBriansWords().visit(ast.parse(expression.strip(), mode="eval")))
    known = {"u": np.linspace(-2.1, 2, 9), **activation_functions(activation)}
    check_units(parse(f"r = {expression} : 1"), known)
    if not np.isfinite(evaluate(expression, as_numbers({**known, "t": 1, "dt": 1e-3}))).any():
        raise InputError(f"activation = '{expression}' is nowhere a finite number. Check its divisions and roots.")
    return expression
