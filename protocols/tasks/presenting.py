"""Shows stored rows to a network in a given order, for the tasks that learn from the user's data."""

from __future__ import annotations

import math

import numpy as np
from brian2 import NeuronGroup, TimedArray, second

from networks import Circuit


def in_slots(rows: np.ndarray, batch: int) -> np.ndarray:
    """(slots, batch), in which each copy takes a run of consecutive rows; the last is filled up from the start."""
    return np.resize(rows, (batch, math.ceil(len(rows) / batch))).T


def out_of_slots(values: np.ndarray, count: int) -> np.ndarray:
    """From (slots, batch, ...) back to the first `count` rows."""
    return values.swapaxes(0, 1).reshape(-1, *values.shape[2:])[:count]


def add_presenter(
    circuit: Circuit, name: str, table: np.ndarray, order: np.ndarray, when: str, row: str = "item"
) -> NeuronGroup:
    """A group whose `shown` becomes a row of `table` in each step in which `when` holds.

    `order` has the item of each copy in each slot, which the signal `slot` counts. `row` is an expression in `item`.
    Both arrays are looked up by whole seconds, which stay exact where multiples of dt would not.
    """
    width = table.shape[1]
    parameters = {"table": TimedArray(table, 1 * second), "order": TimedArray(order, 1 * second), "width": width}
    group = circuit.group(name, width, "shown : 1", parameters, order.shape[1], events={"switch": when})
    found = row.replace("item", "order(slot*second, i // width)")
    circuit.on_event(group, "switch", f"shown = table(({found})*second, i % width)", "sense")
    return group
