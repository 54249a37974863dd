"""Prediction-correction dynamics: the exact form of prospective dynamics, which inverts the Jacobian."""

from __future__ import annotations

from collections.abc import Mapping

import sympy
from brian2 import Equations
from brian2.parsing.sympytools import str_to_sympy, sympy_to_str

from .derivative import derivative
from .parsing import check_expression
from .symbolic import symbol


def prediction_correction(inputs: Mapping[str, str]) -> Equations:
    """Return the equations of exactly prospective dynamics, `tau ds/dt = (1 - df/ds)^-1 (-s + f + tau df/dt)`.

    With them, states `s` that feed back on their own inputs `f` follow the moving equilibrium `s = f` without lag. The
    linear system is solved symbolically, which suits a handful of states. Give the time constant `tau` in the namespace
    of your `NeuronGroup`.

    Args:
        inputs: For the name of each state, its input as an expression in the states and `t`, such as
            `{"s": "0.5*tanh(s) + sin(t/second)"}`. States and inputs have no unit.
    """
    for expression in inputs.values():
        check_expression(expression)
    names, tau = list(inputs), symbol("tau")

    def slope(name: str, by: str) -> sympy.Expr:
        return str_to_sympy(derivative(inputs[name], by))

    jacobian = sympy.Matrix([[slope(name, by) for by in names] for name in names])
    pull = [(str_to_sympy(inputs[name]) - symbol(name)) / tau + slope(name, "t") for name in names]
    velocity = (sympy.eye(len(names)) - jacobian).LUsolve(sympy.Matrix(pull))
    return Equations("\n".join(f"d{name}/dt = {sympy_to_str(v)} : 1" for name, v in zip(names, velocity, strict=True)))
