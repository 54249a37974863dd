"""What SymPy works out from equation strings: derivatives and fixed points."""

from __future__ import annotations

from typing import Any

import sympy
from brian2 import Equations
from brian2.parsing.sympytools import str_to_sympy, sympy_to_str

from .errors import InputError


def symbol(name: str) -> Any:
    return str_to_sympy(name)


class _Clip(sympy.Function):
    nargs = 3

    def fdiff(self, argindex: int = 1) -> Any:
        value, low, high = self.args
        above = 1 if low == -sympy.oo else _Above(value - low)
        below = 1 if high == sympy.oo else _Above(high - value)
        return (above * below, 1 - above, 1 - below)[argindex - 1]


class _Above(sympy.Function):
    """1 where the argument is positive, else 0."""


def _calls(name: str) -> Any:
    return lambda part: isinstance(part, sympy.Function) and part.func.__name__ == name


def differentiate(expression: Any, name: str) -> Any:
    """The derivative, taking steps such as ``int(u > 0)`` to be flat."""
    is_step = (_calls("int_"), _calls("floor"), _calls("ceiling"), _calls("sign"))
    steps = {part: sympy.Dummy(real=True) for part in expression.atoms(sympy.Function) if any(f(part) for f in is_step)}
    result = expression.xreplace(steps).replace(_calls("clip"), _Clip_of).diff(symbol(name))
    if result.has(sympy.Derivative, sympy.Subs):
        raise InputError(f"'{sympy_to_str(expression)}' has no derivative that SymPy knows. Use Brian's functions.")
    result = result.replace(_Clip, sympy.Function("clip"))
    result = result.replace(_Above, lambda x: str_to_sympy(f"int({sympy_to_str(x)} > 0)"))
    return result.xreplace({dummy: part for part, dummy in steps.items()})


def _Clip_of(call: Any) -> Any:
    return _Clip(*call.args)


def derivative(expression: str, name: str) -> str:
    return str(sympy_to_str(differentiate(str_to_sympy(expression), name)))


def expanded(equations: Equations) -> dict[str, Any]:
    """Each right-hand side with its subexpressions written out, and without noise."""
    quiet = {symbol(name): 0 for name in equations.stochastic_variables}
    lines = equations.get_substituted_expressions(include_subexpressions=True)
    return {name: str_to_sympy(expression.code).xreplace(quiet) for name, expression in lines}


def equilibrium(equations: Equations) -> dict[str, str]:
    """Each state's value when nothing changes, in terms of the inputs."""
    names, sides = sorted(equations.diff_eq_names), expanded(equations)
    if not names:
        return {}
    unknowns = [symbol(name) for name in names]
    # Calls such as tanh(f - a) are taken to be at rest where their argument is zero, if that solves the system.
    candidates = [[sides[name] for name in names]]
    candidates.insert(
        0, [side.replace(lambda part: _varies(part, unknowns), lambda part: part.args[0]) for side in candidates[0]]
    )
    for system in candidates:
        try:
            solutions = sympy.solve(system, unknowns, dict=True, simplify=True)
        except NotImplementedError:
            continue
        for solution in solutions:
            solved = set(solution) == set(unknowns) and not any(value.has(sympy.I) for value in solution.values())
            if solved and all(_at_rest(sides[name].xreplace(solution)) for name in names):
                return {name: sympy_to_str(solution[symbol(name)]) for name in names}
    raise InputError(
        f"SymPy finds no resting state of {', '.join(names)} for a constant input, and this task starts from one. "
        "Write the model so that it can be solved for, or start from zero (start='zero')."
    )


def _varies(part: Any, unknowns: list[Any]) -> bool:
    return isinstance(part, sympy.Function) and part.has(*unknowns)


def _at_rest(side: Any) -> bool:
    inside = side.replace(lambda part: _calls("clip")(part) and sympy.simplify(part.args[0]) == 0, lambda part: 0)
    return bool(sympy.simplify(inside) == 0)
