"""Shows a dataset to a network by a schedule, and reads the network once in each frame of the test."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from brian2 import NeuronGroup, TimedArray, second

from networks import Circuit
from networks.probes import Probe
from neuron_models.editing import reads

from ..running.spiking import COUNT
from ..schedule import Schedule, Stage
from ..storage.memory import check_memory


def in_slots(trials: np.ndarray, batch: int) -> np.ndarray:
    """(slots, batch), in which each copy takes a run of consecutive trials; the last is filled up from the start."""
    return np.resize(trials, (batch, math.ceil(len(trials) / batch))).T


def add_presenter(
    circuit: Circuit, name: str, table: np.ndarray, order: np.ndarray, when: str, row: str = "item"
) -> NeuronGroup:
    """A group whose `shown` becomes a row of `table` in each step in which `when` holds.

    `order` has the item of each copy in each sequence. `row` is an expression in `item`.
    Both arrays are looked up by whole seconds, which stay exact where multiples of dt would not.
    """
    width = table.shape[1]
    parameters = {"table": TimedArray(table, 1 * second), "order": TimedArray(order, 1 * second), "width": width}
    group = circuit.group(name, width, "shown : 1", parameters, order.shape[1], events={"switch": when})
    found = row.replace("item", "order(sequence*second, i // width)")
    circuit.on_event(group, "switch", f"shown = table(({found})*second, i % width)", "sense")
    return group


def _follows_input(group: NeuronGroup, variable: str) -> bool:
    """Whether it changes with the layer's input at once, and not a step later with the layer's state."""
    lines = group.user_equations
    names = {variable} | (reads(lines, [variable]) if variable in lines.subexpr_names else set())
    return any(name in ("f", "f_im", "bias", "top_down", "stimulus") or name.startswith("basal") for name in names)


class Showing:
    """The trials of a run, in the order of its sequences.

    Args:
        order: The number of the trial that each copy sees, as (sequence, copy).
        tested: The trials whose answers are wanted. Each must come in a sequence of the test.
    """

    def __init__(self, circuit: Stage, schedule: Schedule, order: np.ndarray, tested: np.ndarray) -> None:
        self.circuit, self.schedule, self.order = circuit, schedule, order
        traced = order[schedule.first_traced :]
        numbers, first = np.unique(traced.T, return_index=True)
        self._copies, self._slots = np.divmod(first[np.searchsorted(numbers, tested)], len(traced))
        self.is_read = np.zeros(order.shape, bool)  # not in training, nor where a trial only fills a batch up
        self.is_read[schedule.first_traced + self._slots, self._copies] = True

    def present(self, name: str, parts: Sequence[np.ndarray], delay: int = 0) -> NeuronGroup:
        """Shows arrays of (trial, time, width), so many steps late. Before and after a trial's frames come zeros."""
        schedule = self.schedule
        rows = max(part.shape[1] for part in parts) + bool(schedule.tail)
        table = np.concatenate([np.pad(part, [(0, 0), (0, rows - part.shape[1]), (0, 0)]) for part in parts])
        frame = f"(int(clip({schedule.frame_after(delay)}, -1, {rows - 1})) + {rows}) % {rows}"
        row = "item" if rows == 1 else f"item*{rows} + {frame}"
        when = schedule.frame_begins_after(delay)
        return add_presenter(self.circuit, name, table.reshape(-1, table.shape[2]), self.order, when, row)

    def recorder(self, group: NeuronGroup, variable: str, name: str) -> Callable[[], np.ndarray]:
        """Records in the last step in which the variable belongs to each frame. Gives (trial, time, neuron)."""
        schedule, batch = self.schedule, self.circuit.batches[group.name]
        slots, frames = len(self.order) - schedule.first_traced, schedule.test_frames
        check_memory(
            48 * len(group) * frames * slots, f"The recordings of {group.name}", "Record less, or test on fewer trials."
        )
        early, late = schedule.arrivals.get(group.name, (schedule.latency, schedule.latency))
        when = schedule.test_frame_ends_after(early if _follows_input(group, variable) else late)
        probe = Probe(self.circuit, name, group, {"u": variable}, len(group), when)
        if variable == COUNT:
            clearing = f"{COUNT} = {COUNT}*int(tracing > 0 and starting == 0 and not ({when}))"
            self.circuit.every_step(group, "clear_count", clearing, "observe")

        def read() -> np.ndarray:
            return probe["u"].reshape(slots, frames, batch, -1)[self._slots, :, self._copies % batch].astype(float)

        return read
