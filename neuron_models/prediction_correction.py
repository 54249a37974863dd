"""Prediction-correction dynamics: the exact form of prospective dynamics, which inverts the Jacobian."""

from __future__ import annotations

from collections.abc import Mapping

import sympy
from brian2 import Equations
from brian2.parsing.sympytools import str_to_sympy, sympy_to_str

from .parsing import check_expression
from .symbolic import differentiate, symbol


def prediction_correction(inputs: Mapping[str, str]) -> Equations:
    """Equations for ``tau ds/dt = (1 - df/ds)^-1 (-s + f + tau df/dt)``.

    `inputs` gives each state's input `f` as an expression in the states and `t`. The linear system is solved
    symbolically, which suits a handful of states.
    """
    for expression in inputs.values():
        check_expression(expression)
    names, tau = list(inputs), symbol("tau")
    f = [str_to_sympy(inputs[name]) for name in names]
    jacobian = sympy.Matrix([[differentiate(row, by) for by in names] for row in f])
    pull = [(row - symbol(name)) / tau + differentiate(row, "t") for name, row in zip(names, f, strict=True)]
    velocity = (sympy.eye(len(names)) - jacobian).LUsolve(sympy.Matrix(pull))
    return Equations("\n".join(f"d{name}/dt = {sympy_to_str(v)} : 1" for name, v in zip(names, velocity, strict=True)))
