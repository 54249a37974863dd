"""One time step of a compartment under any of Brian's methods, as statements.

The input is held over the step, so the compartment can be integrated apart from the rest of its layer.
"""

from __future__ import annotations

from collections.abc import Mapping

from brian2 import Equations, StateUpdateMethod
from brian2.equations.equations import DIFFERENTIAL_EQUATION, extract_constant_subexpressions
from brian2.equations.refractory import add_refractoriness
from brian2.parsing.sympytools import sympy_to_str
from brian2.stateupdaters.base import UnsupportedEquationsException

from .editing import as_text, flagged, reads, rename, substitute
from .errors import InputError, unknown
from .parsing import Statement, variables_for
from .symbolic import symbol, sympy_of
from .values import Value

METHODS = ("euler", "exact", "linear", "exponential_euler", "rk2", "rk4", "heun", "milstein")
_TAKE_NOISE = ("euler", "heun", "milstein")
Method = str | tuple[str, ...]  # of several, the first that suits the equations
MOST_COUPLED = 2  # states that the exact method can solve for together
_steps: dict[tuple[str, Method], list[Statement]] = {}


def check_method(method: Method) -> None:
    for name in method if isinstance(method, tuple) and method else [method]:
        if name not in METHODS:
            raise unknown("method", name, METHODS)


def _statements(code: str) -> list[Statement]:
    pairs = (line.partition("=") for line in code.splitlines() if line.strip())
    return [(name.strip(), value.strip()) for name, _, value in pairs]


def _noise(equations: Equations) -> list[Statement]:
    """Adds each state's noise after a step that knows none: Euler-Maruyama, for the noise alone."""
    noises = sorted(equations.stochastic_variables)
    statements = [(f"_{noise}", "sqrt(dt)*randn()") for noise in noises]
    for name, expression in equations.get_substituted_expressions():
        for noise in sorted(expression.identifiers & set(noises)):
            strength = sympy_of(expression.code).diff(symbol(noise))
            if strength.has(*map(symbol, [*equations.diff_eq_names, *noises])):
                raise UnsupportedEquationsException(f"The noise of '{name}' depends on the state.")
            statements.append((name, f"{name} + ({sympy_to_str(strength)})*_{noise}"))
    return statements


def _check_coupling(equations: Equations) -> None:
    """SymPy would look for the roots of a cubic in symbols, and not return."""
    sources = {name: reads(equations, [name], through_states=True) for name in equations.diff_eq_names}
    for name in sorted(sources):
        loop = sorted(other for other in sources if other in sources[name] and name in sources[other])
        if len(loop) > MOST_COUPLED:
            raise UnsupportedEquationsException(f"{', '.join(loop)} all drive each other, which has no closed form.")


def _step(equations: Equations, values: Mapping[str, Value], method: str) -> list[Statement]:
    variables = variables_for(equations, values)
    del variables["dt"], variables["t"]  # Brian would ask the first for a clock's value
    updater = StateUpdateMethod.stateupdaters[method]
    if method in _TAKE_NOISE:
        return _statements(updater(equations, variables))
    held = {}
    if method in ("exact", "linear"):
        _check_coupling(equations)
        held = {"t": "t_of_this_step"}
    quiet = rename(equations, dict.fromkeys(equations.stochastic_variables, "0") | held)
    return _statements(substitute(updater(quiet, variables), {"t_of_this_step": "t"})) + _noise(equations)


def step_statements(equations: Equations, values: Mapping[str, Value], method: Method) -> list[Statement]:
    """`values` has one for each parameter. Lines that are constant over dt stay names, as in Brian."""
    key = (as_text(equations), method)
    if key in _steps or not any(line.type == DIFFERENTIAL_EQUATION for line in equations.values()):
        return _steps.get(key, [])
    prepared = add_refractoriness(equations) if flagged(equations, "unless refractory") else equations
    prepared, reason = extract_constant_subexpressions(prepared)[0], ""
    for name in (method,) if isinstance(method, str) else method:
        try:
            _steps[key] = _step(prepared, values, name)
            return _steps[key]
        except (UnsupportedEquationsException, ValueError, TypeError, NotImplementedError) as error:
            reason = str(error).rstrip(".")
    advice = (
        "'heun', which takes any noise" if equations.is_stochastic else "'rk4' or 'euler', which take any equations"
    )
    raise InputError(f"method = {method!r} cannot integrate these equations: {reason}. Use {advice}.")
