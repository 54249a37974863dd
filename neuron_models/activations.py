"""Activation functions, as expressions in `u`. SymPy takes their derivatives, so any expression will do."""

from __future__ import annotations

from brian2.utils.stringtools import get_identifiers

from .errors import InputError, unknown
from .parsing import check_units, parse

# The sigmoids are written with tanh, whose derivative does not overflow.
ACTIVATIONS = {
    "relu": "clip(u, 0, inf)",
    "sigmoid": "(1 + tanh(u/2))/2",  # 1/(1 + exp(-u))
    "shifted-sigmoid": "(1 + tanh(2*u - 1))/2",  # 1/(1 + exp(-4*u + 2))
    "tanh": "tanh(u)",
    "linear": "u",
}


def activation_expression(activation: str) -> str:
    """The expression of a named activation, or the given expression once it is checked."""
    if not isinstance(activation, str):
        raise InputError(f"activation = {activation!r} is neither a name nor an expression in u, such as 'tanh(u)'.")
    expression = ACTIVATIONS.get(activation, activation)
    if "u" not in get_identifiers(expression):
        raise InputError(f"{unknown('activation', activation, ACTIVATIONS)} Or give an expression in u.")
    check_units(parse(f"r = {expression} : 1"), {"u": 1})
    return expression
