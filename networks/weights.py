"""Which synapses exist, the range of each weight, and the one place where weights are drawn."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable

import numpy as np

from neuron_models import InputError
from neuron_models.errors import warn
from neuron_models.numeric import evaluate

from .connection import Connection
from .graph import Draw, Edge

Generators = Callable[[str], np.random.Generator]  # one for each name
BLOCK = 2**22  # large matrices are made so many values at a time


def _blocks(shape: tuple[int, int]) -> list[slice]:
    height = max(BLOCK // shape[1], 1)
    return [slice(first, min(first + height, shape[0])) for first in range(0, shape[0], height)]


def _for_each_synapse(
    connection: Connection, name: str, shape: tuple[int, int], rng: np.random.Generator, rows: slice
) -> np.ndarray:
    """Some rows of one of a connection's properties. In a string, `i` is the source's neuron and `j` the target's."""
    given = getattr(connection, name)
    if not isinstance(given, str):
        if np.shape(given) not in ((), shape):
            raise InputError(f"{connection} needs {name} of shape (pre, post) = {shape}, not {np.shape(given)}.")
        return np.broadcast_to(given, shape)[rows]
    block = (rows.stop - rows.start, shape[1])
    known = {"i": np.arange(shape[0], dtype=float)[rows, None], "j": np.arange(shape[1], dtype=float)}
    draws = {"rand": lambda: rng.random(block), "randn": lambda: rng.standard_normal(block)}
    values = evaluate(given, {**known, **draws, "N_pre": float(shape[0]), "N_post": float(shape[1])})
    return np.broadcast_to(values, block)


def _refuse_unless(
    holds: np.ndarray, connection: Connection, name: str, values: np.ndarray, rows: slice, remedy: str
) -> None:
    if not holds.all():
        i, j = np.argwhere(~holds)[0]
        raise InputError(
            f"In {connection}, {name} is {values[i, j]:.4g} for i = {rows.start + i} and j = {j}. {remedy}"
        )


def _present(connection: Connection, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray | None:
    """A number as the density picks that share of the synapses that the mask allows. A string is a probability."""
    if connection.mask is None and connection.density is None:
        return None
    present = np.ones(shape, bool)
    for rows in _blocks(shape) if connection.mask is not None else ():
        present[rows] = _for_each_synapse(connection, "mask", shape, rng, rows)
    if isinstance(connection.density, str):
        for rows in _blocks(shape):
            chance = _for_each_synapse(connection, "density", shape, rng, rows)
            usable = ~present[rows] | ((chance >= 0) & (chance <= 1))
            _refuse_unless(usable, connection, "density", chance, rows, "Give a probability from 0 to 1.")
            present[rows] &= rng.random(chance.shape) < chance
    elif connection.density is not None:
        picked = np.zeros(np.count_nonzero(present), bool)
        picked[: round(connection.density * len(picked))] = True
        rng.shuffle(picked)
        present[present.copy()] = picked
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
        self.density = 1.0 if self.present is None else np.count_nonzero(self.present) / self.present.size
        self._excitatory = 0.0 if self.signs is None else float((self.signs > 0).mean())

    def of_listed(self) -> Limits:
        """For weights that are no matrix, but a list with one for each synapse that exists."""
        assert self.present is not None
        listed, rows = copy.copy(self), np.nonzero(self.present)[0]
        listed.present = None
        if self.signs is not None:
            listed.signs, listed.low, listed.high = (each[rows, 0] for each in (self.signs, self.low, self.high))
        return listed

    def balanced(self, drawn: np.ndarray) -> np.ndarray:
        """Random weights, scaled so that sparsity keeps the input's variance, and inhibition balances excitation."""
        drawn = drawn / np.sqrt(self.density or 1)
        if self.signs is not None and 0 < (share := self._excitatory) < 1:
            drawn = drawn * np.where(self.signs > 0, (1 - share) / share, share / (1 - share)) ** 0.5
        return drawn

    def imposed(self, weights: np.ndarray) -> np.ndarray:
        """The nearest weights that are allowed."""
        bounded = np.clip(weights, self.low, self.high)
        return np.asarray(bounded if self.present is None else bounded * self.present)

    def signed(self, weights: np.ndarray) -> np.ndarray:
        """Weights of the given sizes, with their neurons' signs."""
        return weights if self.signs is None else self.signs * np.abs(weights)


def _gathered(edge: Edge, listed: np.ndarray | None, of_rows: Callable[[slice], np.ndarray]) -> np.ndarray:
    """A matrix from its blocks of rows; or, given the mask of `listed` synapses, only their values."""
    blocks = _blocks(edge.shape)
    return np.concatenate([of_rows(rows) if listed is None else of_rows(rows)[listed[rows]] for rows in blocks])


def _normal(edge: Edge, listed: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
    """Absent synapses draw too, so a seed gives the same weights however they are stored."""
    return _gathered(edge, listed, lambda rows: rng.normal(size=(rows.stop - rows.start, edge.shape[1])))


def _given_rows(edge: Edge, present: np.ndarray | None, rng: np.random.Generator, rows: slice) -> np.ndarray:
    connection = edge.connection
    if connection.weights is None:
        if np.shape(edge.start) not in ((), edge.shape):  # type: ignore[arg-type]
            raise InputError(f"The weights for '{edge.name}' have the shape {np.shape(edge.start)}, not {edge.shape}.")  # type: ignore[arg-type]
        return np.broadcast_to(edge.start, edge.shape)[rows]  # type: ignore[arg-type]
    given = _for_each_synapse(connection, "weights", edge.shape, rng, rows)
    given = np.where(True if present is None else present[rows], given, 0.0)
    _refuse_unless(np.isfinite(given), connection, "weights", given, rows, "Give finite weights, or mask that synapse.")
    return given


def starting_weights(
    edge: Edge, limits: Limits, scale: float, generators: Generators, listed: np.ndarray | None
) -> list[np.ndarray]:
    """The weights; into complex neurons, their real and their imaginary parts. `scale` is a factor on random ones."""
    count, start, connection = 2 if edge.target.is_complex else 1, edge.start, edge.connection
    present, limits = limits.present, limits if listed is None else limits.of_listed()
    if isinstance(start, Draw) and connection.weights is None:
        rng = generators(start.generator)
        rng.normal(size=start.skipped)
        parts = [limits.balanced(scale * start.sd * _normal(edge, listed, rng)) for _ in range(count)]
    else:
        given = _gathered(edge, listed, functools.partial(_given_rows, edge, present, generators(edge.name)))
        parts = [given.real, given.imag][:count]
        cut = int((~np.isclose(limits.imposed(limits.signed(given)), limits.signed(given))).sum())
        if cut and connection.weights is not None:
            warn(f"{cut:,} of the weights given in {connection} lie beyond its bounds, and start at the nearest bound.")
        against = int((limits.signed(given.real) > 0)[given.real < 0].sum())
        if against and connection.weights is not None and not isinstance(connection.weights, str):
            warn(f"{against:,} of the weights given in {connection} are negative but excitatory. Their sizes count.")
    return [limits.imposed(limits.signed(part)) for part in parts]


def feedback_weights(
    edge: Edge, place: int, senders: int, generators: Generators, listed: np.ndarray | None
) -> np.ndarray:
    """The rule's random array of that place in its list, for errors that come from so many neurons."""
    return np.asarray(senders**-0.5 * _normal(edge, listed, generators(f"{edge.name} B{place or ''}")))
