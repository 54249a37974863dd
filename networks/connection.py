"""One connection between layers, as the user describes it."""

from __future__ import annotations

import math
import numbers
import re
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from brian2 import Equations, Quantity, have_same_dimensions, second
from brian2.units.fundamentalunits import DIMENSIONLESS

from brian2fused.dense.delay import delay_steps
from neuron_models import InputError, parsing
from neuron_models.editing import identifiers

_IN_STRINGS = {"i": 1, "j": 1, "N_pre": 1, "N_post": 1}


def _is_plain_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and not math.isnan(float(value))


@dataclass(frozen=True, eq=False)
class Connection:
    """The synapses from one layer to another.

    Each layer is connected to the next one anyway, so such a `Connection` replaces that default. Any other is added: a
    skip, a lateral connection or a backward one. Errors return along it at once, whatever its delay.

    In strings, as in Brian, `i` is the number of the source's neuron and `j` that of the target's, out of `N_pre` and
    `N_post`. Weights have no unit.

    Args:
        source: The number of the layer that sends, from 0 for the input. With memory layers, the numbers are those of
            the readout above them, and the others are named "input", "memory1" and so on.
        target: The layer that receives, named in the same way. It cannot be the input.
        density: The share of the synapses that exist, from 0 to 1, which are chosen at random; or a string with each
            one's probability, such as "exp(-abs(i - j)/5)". By default all exist.
        mask: Where a synapse may exist: a condition such as "i != j", or an array of 0 and 1 of shape (pre, post). By
            default one may exist anywhere.
        excitatory: The share of the source's neurons that are excitatory, under Dale's law. They are the first ones,
            and their weights stay at or above 0, while those of the others stay at or below 0. By default any weight
            may have either sign.
        bounds: The lowest and the highest weight, such as (-1, 1). By default there are no limits.
        plastic: Whether the weights learn.
        delay: The conduction delay of the rates, as a time that is a multiple of dt. It is the same for all synapses.
            By default there is none.
        weights: The initial weights: one number, an array of shape (pre, post), or a string such as "0.1*randn()". With
            `excitatory`, these are their sizes. By default they are random.
    """

    source: int | str
    target: int | str
    density: float | str | None = None
    mask: np.ndarray | str | None = None
    excitatory: float | None = None
    bounds: tuple[float, float] | None = None
    plastic: bool = True
    delay: Quantity | None = None
    weights: float | np.ndarray | str | None = None

    def __post_init__(self) -> None:
        self._tidy_ends()
        self._check_strings()
        for name in ("density", "excitatory"):
            share = getattr(self, name)
            is_share = _is_plain_number(share) and 0 <= share <= 1
            is_text = name == "density" and isinstance(share, str)
            self._require(name, share is None or is_share or is_text, "a share from 0 to 1")
        self._require("plastic", isinstance(self.plastic, bool | np.bool_), "True or False")
        if self.delay is not None:
            is_one = not isinstance(self.delay, str) and np.ndim(self.delay) == 0
            remedy = "one time for all synapses, such as 4*ms. A delay for each synapse is not possible"
            self._require("delay", is_one, remedy)
            is_time = have_same_dimensions(self.delay, second) and 0 <= float(self.delay) < math.inf
            self._require("delay", is_time, "one time, such as 4*ms")
        self._tidy_arrays()
        self._check_bounds()

    def _tidy_ends(self) -> None:
        for name in ("source", "target"):
            value = getattr(self, name)
            if isinstance(value, str) and re.fullmatch(r"layer\d+", value):
                object.__setattr__(self, name, int(value.removeprefix("layer")))
            elif isinstance(value, str):
                self._require(name, re.fullmatch(r"input|memory[1-9]\d*", value), "a number, 'input' or 'memory1'")
            else:
                self._require(name, isinstance(value, numbers.Integral) and int(value) >= 0, "a layer's number, from 0")
        self._require("target", self.target not in (0, "input"), "a layer after the input, whose rates the task sets")

    def _check_strings(self) -> None:
        variables = parsing.variables_for(Equations(""), _IN_STRINGS)
        variables = {name: value for name, value in variables.items() if name not in ("t", "dt", "poisson")}
        for name in ("mask", "density", "weights"):
            text = getattr(self, name)
            if not isinstance(text, str):
                continue
            parsing.check_expression(text)
            known = identifiers(text) <= variables.keys()
            self._require(name, known, "an expression in i, j, N_pre and N_post, with numbers for any other names")
            parsing.check_unit(text, DIMENSIONLESS, variables, f"{name} = '{text}'")
            self._require(name, name != "mask" or parsing.is_condition(text, variables), "a condition such as 'i != j'")

    def _require(self, name: str, holds: object, remedy: str) -> None:
        if not holds:
            value = getattr(self, name)
            shown = (
                f"an array of shape {np.shape(value)}" if isinstance(value, np.ndarray) and value.ndim else repr(value)
            )
            raise InputError(f"Connection({self.source!r}, {self.target!r}) has {name} = {shown}. Give {remedy}.")

    def _tidy_arrays(self) -> None:
        for name in ("mask", "weights"):
            if getattr(self, name) is not None and not isinstance(getattr(self, name), str):
                self._require(name, not isinstance(getattr(self, name), Quantity), "plain numbers")
                try:
                    object.__setattr__(self, name, np.array(getattr(self, name), dtype=float))
                except (TypeError, ValueError):
                    self._require(name, False, "numbers in the shape (pre, post)")
        if isinstance(self.mask, np.ndarray):
            self._require(
                "mask", self.mask.ndim == 2 and np.isin(self.mask, (0, 1)).all(), "0 or 1 for each (pre, post)"
            )
            object.__setattr__(self, "mask", self.mask.astype(bool))
        if isinstance(self.weights, np.ndarray):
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
        def shown(value: Any) -> str:
            return (
                repr(value) if isinstance(value, str) else f"array{value.shape}" if np.ndim(value) == 2 else str(value)
            )

        options = [f"{name}={shown(value)}" for name, value in self._given().items()]
        return f"Connection({', '.join([shown(self.source), shown(self.target), *options])})"

    def __eq__(self, other: object) -> bool:
        names = [field.name for field in fields(self)]
        return isinstance(other, Connection) and all(np.array_equal(getattr(self, n), getattr(other, n)) for n in names)

    def __hash__(self) -> int:
        return hash((self.source, self.target))

    @property
    def has_names(self) -> bool:
        """Whether an end is given by a name, "input" or that of a memory layer, and not by a number."""
        return isinstance(self.source, str) or isinstance(self.target, str)

    @property
    def name(self) -> str:
        """The name of its `DenseSynapses`, such as "synapses2" or "synapses0_2", if it joins numbered layers."""
        return f"synapses{self.target}" if self.is_default_pair else f"synapses{self.source}_{self.target}"

    @property
    def is_default_pair(self) -> bool:
        return not self.has_names and self.target == int(self.source) + 1

    @property
    def is_forward(self) -> bool:
        return not self.has_names and int(self.target) > int(self.source)

    @property
    def has_strings(self) -> bool:
        return isinstance(self.mask, str) or isinstance(self.density, str)

    @property
    def is_random(self) -> bool:
        """Whether the seed decides which synapses exist."""
        return self.density is not None or bool(identifiers(self.mask) & {"rand", "randn"})

    @property
    def is_delayed(self) -> bool:
        return self.delay is not None and float(self.delay) > 0

    def delay_steps(self, dt: Quantity | None) -> int:
        """Return the delay as a number of time steps.

        Args:
            dt: The time step. It may be None for a connection without a delay.
        """
        try:
            return delay_steps(self.delay, dt) if self.is_delayed else 0
        except ValueError as error:
            raise InputError(f"In {self}, the connection's {error}") from None
