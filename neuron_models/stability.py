"""What a neuron model's linearisation at rest tells: whether its steps are stable, and how late it responds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from brian2 import Function, Quantity, get_dimensions, second

from .compartment import Compartment
from .definition import Definition
from .editing import as_equations, reads
from .errors import InputError
from .numeric import System, transfer
from .parsing import parse
from .values import Value, as_array, medians


def _check_finite(compartment: Compartment, system: System, point: np.ndarray) -> None:
    """At rest or just beside it, so that a rate function may be 0/0 at one voltage."""
    usable = np.isfinite(system(point)) | np.isfinite(system(point + 0.01 * system.sizes))
    for row, name in enumerate([*system.states, system.output]):
        if not usable[..., row].all():
            used = sorted(reads(system.equations, [name]) & compartment.values.keys())
            numbers = [key for key in used if not isinstance(compartment.values[key], Function)]
            shown = ", ".join(f"{key} = {as_array(compartment.values[key]).min()}" for key in numbers) or "its numbers"
            if system.step is None:
                raise InputError(f"With {shown}, the equation for '{name}' divides by zero or overflows. Change one.")
            raise InputError(
                f"With {shown}, method = {compartment.method!r} gives no number for '{name}', as happens when a rate "
                "is zero, two time constants are equal or the solution oscillates. Use method='rk4'."
            )


def _check_decay(compartment: Compartment, system: System, matrix: np.ndarray) -> None:
    dt = float(compartment.dt)
    for row, state in enumerate(system.states):
        fastest = np.min(matrix[..., row, row])
        if fastest * dt < -1 - 1e-6:
            used = system.equations[state].identifiers & compartment.values.keys()
            times = [name for name in used if get_dimensions(compartment.values[name]) is second.dim]
            times = [
                name for name in times if np.isclose(-fastest * float(as_array(compartment.values[name]).min()), 1)
            ]
            name = times[0] if times else f"the time constant of '{state}'"
            remedy = f"{name} >= dt or a smaller dt" if times else "a smaller dt, or method='exponential_euler'"
            raise InputError(
                f"{name} = {-1e3 / fastest:.3g} ms is shorter than dt = {1e3 * dt:.3g} ms, so '{state}' would ring "
                f"or diverge. Use {remedy}."
            )


def _growth(matrix: np.ndarray, dt: Quantity) -> np.ndarray:
    """Of a small deviation, in each step."""
    return np.abs(np.linalg.eigvals(np.eye(matrix.shape[-1]) + float(dt) * matrix)).max(axis=-1, initial=0)


def check_compartment(compartment: Compartment) -> None:
    """Refuse a compartment that cannot start, or whose steps would diverge where its equations do not."""
    system = compartment.system(typical=False)
    origin = np.zeros(len(system.sizes))
    if (
        not np.isfinite(
            system(origin + system.sizes * np.array([-6.3, 0.37, 1.1]).reshape(3, *[1] * len(system.shape), 1))
        )
        .all(axis=-1)
        .any()
    ):
        _check_finite(compartment, system, origin)
    resting = compartment.resting_values()
    resting |= compartment.initial_numbers(compartment.values, resting)
    point = np.stack(np.broadcast_arrays(*(resting[name] for name in system.states), 0.0), axis=-1)
    stepped = compartment.system(typical=False, stepped=True)
    if compartment.equations.is_stochastic:
        compartment.step()
    for each in (system, stepped):
        _check_finite(compartment, each, point)
    matrix, achieved = (np.nan_to_num(each.jacobian(point)[..., :-1, :-1]) for each in (system, stepped))
    if compartment.method == "euler" and not compartment.is_complex:  # a fast turn is no fast decay
        _check_decay(compartment, system, matrix)
    if system.states:
        growth = _growth(achieved, compartment.dt)
        if ((np.linalg.eigvals(matrix).real.max(axis=-1) < 0) & (growth > 1 + 1e-9)).any():
            raise InputError(
                f"'{compartment.name}' neurons are stable at rest, but with method = {compartment.method!r} and dt = "
                f"{compartment.dt} a deviation grows {np.max(growth):.4g} times in each step. Use a smaller dt, or "
                "method='rk4'."
            )


def check_time_step(model: Definition, values: Mapping[str, Value], dt: Quantity) -> None:
    check_compartment(Compartment.of(model, values, dt))
    if model.axon:
        check_compartment(Compartment.axon(model, values, dt))


def _steps_at_rest(model: Definition, dt: Quantity) -> np.ndarray:
    """The linearised step from the input `f` to `u`, or to what the axon sends if the rate were `u`."""
    compartment = Compartment.typical(model, dt)
    if model.axon:
        axon = Compartment.axon(model, medians(model.typical_values()), dt)
        equations = as_equations(compartment.equations, axon.equations, parse("r = u : 1"))
        compartment = replace(
            compartment,
            equations=equations,
            ports=("f", "sent"),
            initial={**compartment.initial, **axon.initial},
            persistent=compartment.persistent + axon.persistent,
        )
    if compartment.point is None:
        raise InputError(f"{compartment.no_single_rest()} This rule needs their response at rest. Use another rule.")
    matrix = compartment.system(stepped=True).jacobian(compartment.point)
    if not np.isfinite(matrix).all():
        raise InputError(
            f"The equations of '{model.name}' neurons have no finite slope at rest, and this rule needs their response "
            "there. Look for a root, a power or a logarithm of 0."
        )
    return matrix


def phase_delay(model: Definition, omega: Quantity, dt: Quantity) -> Quantity:
    """By how long the neuron's response to a small sine is late: one step, for a prospective neuron."""
    change = (np.exp(1j * float(omega * dt)) - 1) / float(dt)
    return -np.angle(transfer(_steps_at_rest(model, dt), change)) / omega


def growth_per_step(model: Definition, gain: complex | np.ndarray, dt: Quantity) -> np.ndarray:
    """By what factor a perturbation grows in each step, if the neuron's input is `gain` times its own `u`."""
    matrix = _steps_at_rest(model, dt)
    loop = np.multiply.outer(gain, np.outer(matrix[:-1, -1], matrix[-1, :-1]))
    return _growth(matrix[:-1, :-1] + loop, dt)
