"""Rough times on one core, in microseconds. They decide what threads share, and whether a GPU can gain."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from brian2 import NeuronGroup

# Threads start only for a network with a large kernel, and then share all but the small ones.
LARGE_WORK, SMALL_WORK = 25, 2
PRODUCTS_PER_MICROSECOND, UPDATES_PER_MICROSECOND = 40_000, 2000
FETCHING_A_WEIGHT = 12  # costs as much as so many products
LOOKING_UP_A_NEURON = 4  # makes a sum over listed synapses so many times slower


def of_update(elements: int) -> float:
    return elements / UPDATES_PER_MICROSECOND


def of_sum(synapses: Any) -> float:
    """Of one sum over a `DenseSynapses`."""
    products = len(synapses) * (synapses.batch + FETCHING_A_WEIGHT)
    return float(products * (LOOKING_UP_A_NEURON if synapses.is_sparse else 1) / PRODUCTS_PER_MICROSECOND)


def of_step(objects: Iterable[Any]) -> float:
    """Of the dense sums and the neurons' states among a network's objects."""
    total = 0.0
    for obj in objects:
        if type(obj) is NeuronGroup:
            total += of_update(len(obj) * len(obj.equations.diff_eq_names))
        elif isinstance(obj, NeuronGroup) and hasattr(obj, "sums"):
            total += len(obj.sums) * of_sum(obj)
    return total
