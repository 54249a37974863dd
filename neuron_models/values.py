"""The values that a parameter can have."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from brian2 import Function, Quantity, get_dimensions, have_same_dimensions

from .errors import InputError


@dataclass(frozen=True)
class Spread:
    """A parameter that differs from neuron to neuron, with a log-normal distribution.

    Args:
        median: The median, in the parameter's unit.
        sd: The standard deviation of the parameter's natural logarithm, which has no unit. With 0.5, two thirds of the
            neurons lie within a factor of 1.6 of the median.
    """

    median: float | Quantity
    sd: float

    def __str__(self) -> str:
        return f"{self.median} * exp({self.sd} * randn())"

    def draw(self, size: int | tuple[int, int], rng: np.random.Generator) -> np.ndarray:
        """Return random values, with the parameter's unit.

        Args:
            size: How many to draw, or the shape of the array.
            rng: The NumPy generator to draw from.
        """
        return self.median * np.exp(self.sd * rng.standard_normal(size))


@dataclass(frozen=True)
class Uniform:
    """A parameter that differs from neuron to neuron, with a uniform distribution.

    Args:
        low: The lowest value, in the parameter's unit.
        high: The highest value, in the same unit.
    """

    low: float | Quantity
    high: float | Quantity

    def __post_init__(self) -> None:
        if not have_same_dimensions(self.low, self.high) or not self.low <= self.high:
            raise InputError(f"Uniform({self.low}, {self.high}) is no range. Give the lower end first, in one unit.")

    def __str__(self) -> str:
        return f"uniform from {self.low} to {self.high}"

    @property
    def median(self) -> float | Quantity:
        return (self.low + self.high) / 2

    def draw(self, size: int | tuple[int, int], rng: np.random.Generator) -> np.ndarray:
        """Return random values, with the parameter's unit.

        Args:
            size: How many to draw, or the shape of the array.
            rng: The NumPy generator to draw from.
        """
        return self.low + (self.high - self.low) * rng.random(size)


# A string names another parameter, whose value this one shares.
Value: TypeAlias = float | Quantity | np.ndarray | Spread | Uniform | Function | str


def as_array(value: Value) -> np.ndarray:
    """With its unit. What is no number gives an array without dimensions."""
    return np.asanyarray(value)


def as_function(value: Value) -> Value:
    """A Python function with Brian's `check_units` becomes a `Function`; anything else stays.

    Compiled code gets the name that it defines, so that equations may call the function by another.
    """
    if not callable(value):
        return value
    if not isinstance(value, Function) and not hasattr(value, "_arg_units"):
        raise InputError(
            f"The function '{getattr(value, '__name__', value)}' states no units. Put @brian2.check_units(x=1, "
            "result=1) before it, and @brian2.implementation('cpp', code) to run it at full speed."
        )
    function = value if isinstance(value, Function) else Function(value)
    own_name = getattr(function.pyfunc, "__name__", "?")
    for implementation in function.implementations._implementations.values():
        if (
            implementation.name is None
            and isinstance(implementation._code, str)
            and f"{own_name}(" in implementation._code
        ):
            implementation.name = own_name
    return function


def _shared(values: Mapping[str, Value]) -> dict[str, Value]:
    for value in values.values():
        if isinstance(value, str) and isinstance(values.get(value, ""), str):
            raise InputError(f"The parameter value {value!r} names no other parameter. Give a quantity: 100*ms.")
    return {name: values[value] if isinstance(value, str) else value for name, value in values.items()}


def typical(values: Mapping[str, Value]) -> dict[str, Value]:
    """With each distribution's median in its place."""
    return _shared({name: v.median if isinstance(v, Spread | Uniform) else v for name, v in values.items()})


def medians(values: Mapping[str, Value]) -> dict[str, Value]:
    """One number for each parameter."""
    return {
        name: Quantity(np.median(np.asarray(value)), get_dimensions(value)) if as_array(value).ndim else value
        for name, value in values.items()
    }


def drawn(values: Mapping[str, Value], size: int | tuple[int, int], rng: np.random.Generator) -> dict[str, Value]:
    """With `size` samples of each distribution in its place."""
    return _shared({name: v.draw(size, rng) if isinstance(v, Spread | Uniform) else v for name, v in values.items()})


def check_finite(values: Mapping[str, Value]) -> None:
    for name, value in typical(values).items():
        if not isinstance(value, Function):
            numbers = np.asarray(value)
            if numbers.dtype.kind not in "biuf" or not np.isfinite(numbers).all():
                raise InputError(f"{name} = {value} is not a finite number or quantity.")
