"""Which synapses exist, the range of each weight, and the one place where weights are drawn."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from neuron_models import InputError
from neuron_models.errors import warn
from neuron_models.numeric import evaluate

from .connection import Connection
from .graph import Draw, Edge

Generators = Callable[[str], np.random.Generator]  # one for each name


def _for_each_synapse(
    connection: Connection, name: str, shape: tuple[int, int], rng: np.random.Generator
) -> np.ndarray:
    """The values of one of a connection's properties. In a string, `i` is the source's neuron and `j` the target's."""
    given = getattr(connection, name)
    if not isinstance(given, str):
        if np.shape(given) not in ((), shape):
            raise InputError(f"{connection} needs {name} of shape (pre, post) = {shape}, not {np.shape(given)}.")
        return np.broadcast_to(given, shape)
    known = {"i": np.arange(shape[0], dtype=float)[:, None], "j": np.arange(shape[1], dtype=float)}
    draws = {"rand": lambda: rng.random(shape), "randn": lambda: rng.standard_normal(shape)}
    values = evaluate(given, {**known, **draws, "N_pre": float(shape[0]), "N_post": float(shape[1])})
    return np.broadcast_to(values, shape)


def _refuse_unless(holds: np.ndarray, connection: Connection, name: str, values: np.ndarray, remedy: str) -> None:
    if not holds.all():
        i, j = np.argwhere(~holds)[0]
        raise InputError(f"In {connection}, {name} is {values[i, j]:.4g} for i = {i} and j = {j}. {remedy}")


def _present(connection: Connection, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray | None:
    """A number as the density picks that share of the synapses that the mask allows. A string is a probability."""
    allowed = None if connection.mask is None else _for_each_synapse(connection, "mask", shape, rng).astype(bool)
    if connection.density is None:
        return allowed
    allowed = np.ones(shape, bool) if allowed is None else allowed
    if isinstance(connection.density, str):
        chance = _for_each_synapse(connection, "density", shape, rng)
        usable = ~allowed | ((chance >= 0) & (chance <= 1))
        _refuse_unless(usable, connection, "density", chance, "Give a probability from 0 to 1.")
        return np.asarray(allowed & (rng.random(shape) < chance))
    present, count = np.zeros(shape, bool), int(allowed.sum())
    present[allowed] = rng.permutation(count) < round(connection.density * count)
    return present


def _inside(bound: float, towards: float, dtype: type) -> float:
    """The nearest number of that type that is not beyond the bound."""
    with np.errstate(over="ignore"):
        rounded = dtype(bound)
    beyond = float(rounded) < bound if towards > 0 else float(rounded) > bound
    return float(np.nextafter(rounded, dtype(towards)) if beyond else rounded)


class Limits:
    """Which synapses of a connection exist, and the range of each weight."""

    def __init__(self, connection: Connection, shape: tuple[int, int], rng: np.random.Generator, dtype: type) -> None:
        self.present = _present(connection, shape, rng)
        if self.present is not None and not self.present.any() and connection.has_strings:
            warn(f"{connection} has no synapse at all. In a string, i is the source's neuron and j the target's.")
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

    def signed(self, weights: np.ndarray) -> np.ndarray:
        """Weights of the given sizes, with their neurons' signs."""
        return weights if self.signs is None else self.signs * np.abs(weights)


def _given_weights(edge: Edge, limits: Limits, generators: Generators) -> np.ndarray:
    connection, exists = edge.connection, np.ones(edge.shape, bool) if limits.present is None else limits.present
    if connection.weights is None:
        if np.shape(edge.start) not in ((), edge.shape):  # type: ignore[arg-type]
            raise InputError(f"The weights for '{edge.name}' have the shape {np.shape(edge.start)}, not {edge.shape}.")  # type: ignore[arg-type]
        return np.broadcast_to(edge.start, edge.shape)  # type: ignore[arg-type]
    given = np.where(exists, _for_each_synapse(connection, "weights", edge.shape, generators(edge.name)), 0.0)
    _refuse_unless(np.isfinite(given), connection, "weights", given, "Give finite weights, or mask that synapse.")
    if count := int((~np.isclose(limits.imposed(limits.signed(given)), limits.signed(given))).sum()):
        warn(f"{count:,} of the weights given in {connection} lie beyond its bounds, and start at the nearest bound.")
    return given


def starting_weights(edge: Edge, limits: Limits, scale: float, generators: Generators) -> list[np.ndarray]:
    """The weights; into complex neurons, their real and their imaginary parts. `scale` is a factor on random ones."""
    count, start = 2 if edge.target.is_complex else 1, edge.start
    if isinstance(start, Draw) and edge.connection.weights is None:
        rng = generators(start.generator)
        rng.normal(size=start.skipped)
        parts = [limits.balanced(scale * start.sd * rng.normal(size=edge.shape)) for _ in range(count)]
    else:
        given = _given_weights(edge, limits, generators)
        parts = [given.real, given.imag][:count]
    return [limits.imposed(limits.signed(part)) for part in parts]


def feedback_weights(edge: Edge, place: int, senders: int, generators: Generators) -> np.ndarray:
    """The rule's random array of that place in its list, for errors that come from so many neurons."""
    return generators(f"{edge.name} B{place or ''}").normal(0, senders**-0.5, edge.shape)
