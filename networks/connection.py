"""The description of one connection between layers, and the weights that it allows."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from brian2 import Quantity, have_same_dimensions, second

from neuron_models import InputError


def _is_plain_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and not math.isnan(float(value))


@dataclass(frozen=True, eq=False)
class Connection:
    """Synapses from one layer to another, by number: the input is layer 0.

    Each layer is connected to the next one anyway, so such a `Connection` replaces that default. Any other is added:
    a skip, a lateral connection or a backward one. Errors return along it at once, whatever its delay.

    Parameters
    ----------
    source, target : int
    density : float, optional
        The share of synapses that exist, chosen at random.
    mask : array of shape (pre, post), optional
        True where a synapse exists.
    excitatory : float, optional
        Dale's law: this share of the source's neurons, the first ones, has weights of at least 0, and the others of
        at most 0.
    bounds : (float, float), optional
        The lowest and the highest weight.
    plastic : bool
        False keeps the weights fixed.
    delay : Quantity, optional
        The conduction delay of the rates.
    weights : float or array of shape (pre, post), optional
        To start from, in place of random ones.
    """

    source: int
    target: int
    density: float | None = None
    mask: np.ndarray | None = None
    excitatory: float | None = None
    bounds: tuple[float, float] | None = None
    plastic: bool = True
    delay: Quantity | None = None
    weights: float | np.ndarray | None = None

    def __post_init__(self) -> None:
        for name in ("source", "target"):
            value = getattr(self, name)
            self._require(name, isinstance(value, numbers.Integral) and int(value) >= 0, "a layer's number, from 0")
        self._require("target", self.target > 0, "a layer after the input, whose rates the task sets")
        for name in ("density", "excitatory"):
            share = getattr(self, name)
            self._require(name, share is None or (_is_plain_number(share) and 0 <= share <= 1), "a share from 0 to 1")
        self._require("mask", self.mask is None or self.density is None, "either a mask or a density")
        self._require("plastic", isinstance(self.plastic, bool | np.bool_), "True or False")
        if self.delay is not None:
            is_time = have_same_dimensions(self.delay, second) and np.ndim(self.delay) == 0
            self._require("delay", is_time and 0 <= float(self.delay) < math.inf, "one time, such as 4*ms")
        self._tidy_arrays()
        self._check_bounds()

    def _require(self, name: str, holds: object, remedy: str) -> None:
        if not holds:
            value = getattr(self, name)
            shown = (
                f"an array of shape {np.shape(value)}" if isinstance(value, np.ndarray) and value.ndim else repr(value)
            )
            raise InputError(f"Connection({self.source}, {self.target}) has {name} = {shown}. Give {remedy}.")

    def _tidy_arrays(self) -> None:
        for name in ("mask", "weights"):
            if getattr(self, name) is not None:
                self._require(name, not isinstance(getattr(self, name), Quantity), "plain numbers")
                try:
                    object.__setattr__(self, name, np.array(getattr(self, name), dtype=float))
                except (TypeError, ValueError):
                    self._require(name, False, "numbers in the shape (pre, post)")
        if self.mask is not None:
            self._require(
                "mask", self.mask.ndim == 2 and np.isin(self.mask, (0, 1)).all(), "0 or 1 for each (pre, post)"
            )
            object.__setattr__(self, "mask", self.mask.astype(bool))
        if self.weights is not None:
            usable = np.ndim(self.weights) in (0, 2) and np.isfinite(self.weights).all()
            self._require("weights", usable, "one finite number, or one for each (pre, post)")
            object.__setattr__(self, "weights", self.weights if np.ndim(self.weights) else float(self.weights))

    def _check_bounds(self) -> None:
        if self.bounds is None:
            return
        pair = tuple(self.bounds) if np.ndim(self.bounds) == 1 else ()
        ordered = len(pair) == 2 and all(map(_is_plain_number, pair)) and pair[0] <= pair[1]
        self._require("bounds", ordered, "the lowest and the highest weight, as (-1, 1)")
        object.__setattr__(self, "bounds", (float(pair[0]), float(pair[1])))
        if self.excitatory is not None:
            fits = (self.excitatory == 0 or pair[1] >= 0) and (self.excitatory == 1 or pair[0] <= 0)
            self._require("bounds", fits, f"bounds that allow the signs of excitatory = {self.excitatory}")

    def _given(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self)[2:] if getattr(self, f.name) is not f.default}

    def __repr__(self) -> str:
        shown = [f"{k}={f'array{np.shape(v)}' if np.ndim(v) == 2 else v}" for k, v in self._given().items()]
        return f"Connection({', '.join([str(self.source), str(self.target), *shown])})"

    def __eq__(self, other: object) -> bool:
        names = [field.name for field in fields(self)]
        return isinstance(other, Connection) and all(np.array_equal(getattr(self, n), getattr(other, n)) for n in names)

    def __hash__(self) -> int:
        return hash((self.source, self.target))

    @property
    def name(self) -> str:
        """Of its synapses."""
        return f"synapses{self.target}" if self.is_default_pair else f"synapses{self.source}_{self.target}"

    @property
    def is_default_pair(self) -> bool:
        return self.target == self.source + 1

    @property
    def is_forward(self) -> bool:
        return self.target > self.source

    @property
    def is_delayed(self) -> bool:
        return self.delay is not None and float(self.delay) > 0


class Limits:
    """Which synapses of a connection exist, and the range of each weight."""

    def __init__(self, connection: Connection, shape: tuple[int, int], rng: np.random.Generator, dtype: type) -> None:
        for name in ("mask", "weights"):
            given = np.shape(getattr(connection, name))
            if given not in ((), shape):
                raise InputError(f"{connection} needs {name} of shape (pre, post) = {shape}, not {given}.")
        self.present = connection.mask
        if connection.density is not None:
            count = math.prod(shape)
            self.present = (rng.permutation(count) < round(connection.density * count)).reshape(shape)
        low, high = connection.bounds or (-math.inf, math.inf)
        self.low, self.high = np.asarray(_inside(low, math.inf, dtype)), np.asarray(_inside(high, -math.inf, dtype))
        self.signs = None
        if connection.excitatory is not None:
            self.signs = np.where(np.arange(shape[0]) < round(connection.excitatory * shape[0]), 1.0, -1.0)[:, None]
            self.low = np.where(self.signs > 0, np.maximum(self.low, 0), self.low)
            self.high = np.where(self.signs < 0, np.minimum(self.high, 0), self.high)
        self.is_bounded = connection.bounds is not None or self.signs is not None

    def balanced(self, drawn: np.ndarray) -> np.ndarray:
        """Random weights, scaled so that sparsity keeps the input's variance, and inhibition balances excitation."""
        if self.present is not None and self.present.any():
            drawn = drawn / np.sqrt(self.present.mean())
        if self.signs is not None and 0 < (share := (self.signs > 0).mean()) < 1:
            drawn = drawn * np.where(self.signs > 0, (1 - share) / share, share / (1 - share)) ** 0.5
        return drawn

    def imposed(self, weights: np.ndarray) -> np.ndarray:
        """The nearest weights that are allowed."""
        bounded = np.clip(weights, self.low, self.high)
        return np.asarray(bounded if self.present is None else bounded * self.present)

    def starting(self, weights: np.ndarray) -> np.ndarray:
        """Allowed weights of the given sizes."""
        return self.imposed(weights if self.signs is None else self.signs * np.abs(weights))


def _inside(bound: float, towards: float, dtype: type) -> float:
    """The nearest number of that type that is not beyond the bound."""
    with np.errstate(over="ignore"):
        rounded = dtype(bound)
    beyond = float(rounded) < bound if towards > 0 else float(rounded) > bound
    return float(np.nextafter(rounded, dtype(towards)) if beyond else rounded)
