"""Checks a neuron model as it is made: its names, units and flags."""

from __future__ import annotations

import numpy as np
from brian2 import Equations, Function, Quantity, get_dimensions, second
from brian2.equations.equations import DIFFERENTIAL_EQUATION, PARAMETER, SUBEXPRESSION
from brian2.units.fundamentalunits import DIMENSIONLESS

from . import parsing
from .definition import COPY, Definition
from .editing import as_equations, unit_of, without
from .errors import InputError, unknown
from .integration import check_method
from .parsing import Variables, parse, parse_statements
from .values import Value, as_array, check_finite

_FLAGS = {
    DIFFERENTIAL_EQUATION: ("persistent", "unless refractory"),
    SUBEXPRESSION: ("constant over dt",),
    PARAMETER: ("persistent", "constant"),
}
_EXAMPLE = "'du/dt = (f - u)/tau : 1'"


def _check_ports(model: Definition, equations: Equations) -> None:
    if "u" not in equations.names or equations["u"].type == PARAMETER or not equations["u"].dim.is_dimensionless:
        raise InputError(
            f"The equations do not define a dimensionless 'u', which is what the neuron shows to the network. Add a "
            f"line such as 'u = (v - E_L)/(10*mV) : 1' or {_EXAMPLE}, and rename any other u."
        )
    if "f" in model.dynamics.names or "f" in model.parameters or "f" not in equations.identifiers:
        raise InputError(
            f"The equations must use the input 'f', and not define it: {_EXAMPLE}. For a current, write 'f*100*pA'."
        )
    for name in sorted({"t", "dt"} & model.parameters.keys()):
        raise InputError(f"'{name}' belongs to the clock, and cannot be a parameter. Rename yours.")
    axon = parse(model.axon)
    if model.axon and "sent" not in axon.names:
        raise InputError("The axon's equations do not define 'sent'. Add one such as 'sent = r : 1'.")
    if model.axon and (twice := sorted(axon.names & equations.names | {"r"} & model.names)):
        raise InputError(f"'{twice[0]}' has one meaning in the axon and another in the neuron. Rename one of them.")


def _check_lines(model: Definition, equations: Equations, typical: dict[str, Value]) -> None:
    for name, line in equations.items():
        given = (name in model.parameters) + (name in model.initial or name == "f")
        if given != 1 if line.type == PARAMETER else name in model.parameters:
            raise InputError(
                f"'{name}' needs exactly one value: in a line such as '{name} = 0.5 : 1', as a parameter, or in "
                "`initial` if a reset changes it."
            )
        if name in model.parameters and get_dimensions(typical[name]) is not line.dim:
            raise InputError(f"{name} = {typical[name]} does not have the unit {unit_of(line.dim)} of its line.")
        for flag in line.flags:
            if flag not in _FLAGS[line.type]:
                raise InputError(f"The flag '{flag}' of '{name}' has no meaning in a neuron model. Remove it.")
        if "unless refractory" in line.flags and model.refractory is False:
            raise InputError(f"'{name}' is held while refractory, but the model never is. Give refractory=2*ms.")
        if line.type == SUBEXPRESSION and line.identifiers & {"rand", "randn", "poisson"} and not line.flags:
            raise InputError(f"'{name}' draws a random number. Flag it '(constant over dt)', or use xi for noise.")
        if line.type == DIFFERENTIAL_EQUATION and line.identifiers & {"rand", "randn", "poisson"}:
            raise InputError(f"d{name}/dt draws a random number. Use xi, or draw it in a '(constant over dt)' line.")


def _check_units(model: Definition, known: dict[str, Value]) -> None:
    try:
        parsing.check_units(model.dynamics, known)
        parsing.check_units(parse(model.axon), {"r": 1, **model.typical_values()})
    except InputError as error:
        for name, value in known.items():
            if name.startswith("tau") and get_dimensions(value) is not second.dim and "Unit error" in str(error):
                raise InputError(f"{name} = {value} is not a time. Give its unit, as in 100*ms.") from None
        raise
    for name, value in known.items():
        if name.startswith("tau") and get_dimensions(value) is second.dim:
            shortest = np.min(np.asarray(value))
            if shortest < 0 or (shortest == 0 and name != "tau_prime"):
                raise InputError(
                    f"{name} = {as_array(value).min()} is not positive. Use a time above zero, such as 100 ms."
                )


def _check_assignment(name: str, value: Value, targets: list[str], variables: Variables, what: str) -> None:
    if name not in targets:
        raise unknown(f"variable for the {what} to set,", name, targets)
    dimension, where = variables[name].dim, f"the {what} of '{name}'"
    if isinstance(value, str):
        parsing.check_expression(value)
        parsing.check_unit(value, dimension, variables, where)
    elif not isinstance(value, int | float | np.ndarray) or get_dimensions(value) is not dimension:
        raise InputError(f"{where.capitalize()} is {value}. Give a quantity in {unit_of(dimension)}, or an expression.")
    else:
        check_finite({name: value})


def _check_spikes(model: Definition, states: list[str], variables: Variables) -> None:
    if model.threshold is not None and model.is_complex:
        raise InputError(
            f"threshold = '{model.threshold}' is not possible with the imaginary unit I. Write the real and the "
            "imaginary part as two states."
        )
    if model.threshold is None:
        if model.reset or model.refractory is not False:
            raise InputError("A reset or a refractory period needs spikes. Give a threshold, such as 'v > -50*mV'.")
        return
    for what, text in (("threshold", model.threshold), ("refractory", model.refractory)):
        if isinstance(text, str):
            parsing.check_expression(text)
            is_time = parsing.dimension_of(text, variables, f"the {what}") is second.dim
            if not parsing.is_condition(text, variables) and not (is_time and what == "refractory"):
                raise InputError(f"{what} = '{text}' is not a condition. Write one such as 'v > -50*mV'.")
        elif what == "threshold":
            raise InputError(f"threshold = {text} is not a condition. Write one such as 'v > -50*mV'.")
        elif text is not False and not (isinstance(text, Quantity) and text.dim is second.dim and float(text) >= 0):
            raise InputError(f"refractory = {text} is not a time. Give one such as 2*ms, or a condition.")
    for name, value in parse_statements(model.reset or "", "reset"):
        _check_assignment(name, value, states, variables, "reset")


def _check_constants(model: Definition) -> None:
    """Before they are evaluated."""
    lines = parse(model.equations)
    variables = parsing.variables_for(without(lines, lines.names - model.constants.keys()), model.given_values())
    for name, value in model.constants.items():
        _check_assignment(name, value, [name], variables, "initial value")


def check_model(model: Definition) -> None:
    check_finite(model.parameters)
    check_method(model.method)
    if not (model.error_model is None or model.own_error_model or model.error_model == COPY):
        raise InputError(f"error_model = {model.error_model!r} is no model. Give a NeuronModel, or '{COPY}'.")
    _check_constants(model)
    equations, typical = parse(model.equations), model.typical_values()
    _check_ports(model, equations)
    everything = as_equations(equations, parse(model.axon))
    _check_lines(model, everything, typical)
    known = {"f": 1, **({"I": 1, **parsing.COMPLEX_FUNCTIONS} if model.is_complex else {}), **typical}
    if model.refractory is not False:
        known |= {"not_refractory": 1, "lastspike": 1 * second}
    _check_units(model, known)
    variables = parsing.variables_for(everything, known)
    states = [name for name, line in everything.items() if line.type != SUBEXPRESSION and name not in known]
    _check_spikes(model, states, variables)
    for name, value in model.initial.items():
        _check_assignment(name, value, [*states, *model.constants], variables, "initial value")
    if model.surrogate:
        parsing.check_expression(model.surrogate)
        spiking = {} if model.threshold is None else {"distance": 1}
        names = parsing.variables_for(everything, spiking | known)
        parsing.check_unit(model.surrogate, DIMENSIONLESS, names, "the surrogate slope")
    numbers = [name for name, value in typical.items() if not isinstance(value, Function)]
    for name in model.learned:
        if name not in numbers:
            raise unknown("parameter to learn,", name, numbers)
    for name, value in parse_statements(model.limits, "limits"):
        _check_assignment(name, value, list(model.learned), variables, "limit")
