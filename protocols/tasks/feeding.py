"""Shows trials as lists of changes, which are loaded a sequence at a time. So a run holds few trials at once.

A standalone back end cannot return to Python, and gets the lists of the whole run at the start.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from brian2 import NetworkOperation, NeuronGroup, prefs

from networks import Circuit
from neuron_models import InputError

from ..schedule import Schedule
from ..storage.memory import check_memory
from ..storage.spikes import SpikeEvents, Spikes
from ..storage.trials import DrawTrial, Trials, drawn_pairs, from_spike_pair

NEVER = 2**31 - 1
SURVEYED_AT_ONCE, MOST_CLASSES_SEEN = 200, 100
ADVANCE = """
    shown = value
    due = next_due
    moved_place += 1
"""


@dataclass(frozen=True)
class Stream:
    """The `count` training trials of a function that draws spikes. Each can be drawn again, by its number."""

    draw: DrawTrial
    seed: int
    kind: str | None
    frame: float
    count: int

    def _pairs(self, numbers: Iterable[int]) -> list[tuple[Spikes, Any]]:
        return [next(drawn_pairs(self.draw, np.random.default_rng([self.seed, 11, k]), k)) for k in numbers]

    @functools.cached_property
    def _whole_trial(self) -> bool | None:
        """Whether a vector of targets is for the whole trial. One batch may not tell that from one for each frame."""
        inputs, targets = zip(*self._pairs(range(min(self.count, SURVEYED_AT_ONCE))), strict=True)
        shapes, lengths = {np.shape(target) for target in targets}, SpikeEvents.of(inputs, self.frame)[1]
        are_vectors = len(shapes) == 1 and len(min(shapes)) == 1
        return bool((lengths != len(targets[0])).any()) if are_vectors else None

    def __getitem__(self, numbers: np.ndarray) -> Trials:
        inputs, targets = zip(*self._pairs(numbers), strict=True)
        given = np.array(targets) if self._whole_trial else list(targets)
        return from_spike_pair(list(inputs), given, self.kind, self.frame, self._whole_trial)

    @functools.cached_property
    def _survey(self) -> tuple[np.ndarray, np.ndarray, list[int]]:
        """Each trial's length and number of spikes, and the first trial of each class."""
        lengths, spikes, firsts, seen = [], [], [], set[object]()
        for first in range(0, self.count, SURVEYED_AT_ONCE):
            trials = self[np.arange(first, min(first + SURVEYED_AT_ONCE, self.count))]
            assert trials.spikes is not None
            lengths.append(trials.lengths)
            spikes.append(np.diff(trials.spikes.starts))
            for number, target in enumerate(trials.targets if len(seen) < MOST_CLASSES_SEEN else (), first):
                if new := {label for label in np.unique(target).tolist() if label == label} - seen:
                    seen |= new
                    firsts.append(number)
        return np.concatenate(lengths), np.concatenate(spikes), firsts

    @property
    def lengths(self) -> np.ndarray:
        return self._survey[0]

    def sample(self) -> Trials:
        """The first trials, the longest, that with the most spikes, and one of each class."""
        lengths, spikes, firsts = self._survey
        return self[np.unique([*range(min(self.count, SURVEYED_AT_ONCE)), lengths.argmax(), spikes.argmax(), *firsts])]


@dataclass(frozen=True)
class Changes:
    """At each of the `steps`, one of the `elements` of a group takes a new value."""

    elements: np.ndarray
    steps: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, start: int, stop: int, frame_steps: int, delay: int) -> Changes:
        """For (copy, time, width), shown so many steps late in a sequence. Before and after its frames come zeros."""
        course = np.pad(rows, [(0, 0), (int(delay > 0), 1), (0, 0)])
        steps = start + np.concatenate([[0] * (delay > 0), delay + frame_steps * np.arange(rows.shape[1] + 1)])
        is_new = np.ones(course.shape, bool)
        np.not_equal(course[:, 1:], course[:, :-1], out=is_new[:, 1:])
        is_new[:, steps >= stop] = False
        copies, times, channels = places = np.unravel_index(np.flatnonzero(is_new), course.shape)
        return cls(copies * rows.shape[2] + channels, steps[times].astype(int), course[places])

    @classmethod
    def of_spikes(cls, spikes: SpikeEvents, start: int, stop: int, frame_steps: int) -> Changes:
        """As for the number of spikes in each frame, without an array of those."""
        copies, span = len(spikes.starts) - 1, spikes.frames.max(initial=0) + 2
        elements = np.repeat(np.arange(copies), np.diff(spikes.starts)) * spikes.channels + spikes.indices
        spiking = np.sort(elements * span + spikes.frames)  # a number for each element in each frame
        changing = np.sort(np.concatenate([np.arange(copies * spikes.channels) * span, spiking, spiking + 1]))
        changing = changing[(np.diff(changing, prepend=-1) > 0) & (start + changing % span * frame_steps < stop)]
        counts = np.bincount(np.searchsorted(changing, spiking), minlength=len(changing))
        return cls(changing // span, start + changing % span * frame_steps, counts)


class Feeder:
    """Groups whose variable `shown` follows the trials of each sequence.

    Parameters
    ----------
    rows_of : function
        Gives a sequence's arrays of (copy, time, width) or its spikes, by the name of their group.
    delays, most_changes : mapping
        For each group, how many steps late it shows a frame, and how many changes a trial can have in it.
    whole : bool
        Whether to load all of the run's `steps` at once.
    """

    def __init__(
        self,
        circuit: Circuit,
        schedule: Schedule,
        rows_of: Callable[[int], Mapping[str, np.ndarray | SpikeEvents]],
        delays: Mapping[str, int],
        most_changes: Mapping[str, int],
        steps: int,
        whole: bool,
    ) -> None:
        self.circuit, self.schedule, self.rows_of, self.delays, self.steps = circuit, schedule, rows_of, delays, steps
        self._changes = functools.lru_cache(maxsize=2)(self._changes_in)
        self.window = steps if whole else schedule.sequence_steps
        sequences = self.schedule.sequence_at(steps - 1) + 1 if whole else 3
        self.groups: dict[str, NeuronGroup] = {}
        for name, rows in rows_of(0).items():
            batch, width = (len(rows.starts) - 1, rows.channels) if isinstance(rows, SpikeEvents) else rows.shape[::2]
            room = batch * (sequences * (most_changes[name] + 2 * width) + width)
            check_memory(48 * room, f"The {name} of all trials", "Use backend='fused', which loads them one by one.")
            self.groups[name] = self._group(name, batch, width, room)
        self._load(0)
        if not whole:
            timestep = circuit.clock.variables["timestep"]
            load = NetworkOperation(
                lambda: self._load(int(timestep.item())), dt=self.window * circuit.dt, name="feeder"
            )
            circuit.add(load)

    def _group(self, name: str, batch: int, width: int, room: int) -> NeuronGroup:
        """An element's `place` in the lists is that of its next change, which is `due` in some step."""
        lines, events = "shown : 1\nplace : integer\ndue : integer", {"change": "due <= t_in_timesteps"}
        group = self.circuit.group(name, width, lines, batch=batch, events=events)
        group.variables.add_array("next_due", room, dtype=np.int32, index="place")
        group.variables.add_array("value", room, dtype=prefs.core.default_float_dtype, index="place")
        group.variables.add_reference("moved_place", group, "place")  # Brian writes no index under its own name
        self.circuit.on_event(group, "change", ADVANCE, "sense")
        return group

    def _changes_in(self, sequence: int) -> dict[str, Changes]:
        times = self.schedule.start_of(sequence), self.schedule.start_of(sequence + 1), self.schedule.frame_steps
        return {
            name: Changes.of_spikes(rows, *times)
            if isinstance(rows, SpikeEvents)
            else Changes.of(rows, *times, self.delays[name])
            for name, rows in self.rows_of(sequence).items()
        }

    def _load(self, start: int) -> None:
        """Each element gets its changes in order, and then one that is never due."""
        stop = min(start + self.window, self.steps)
        sequences = [
            self._changes(k) for k in range(self.schedule.sequence_at(start), self.schedule.sequence_at(stop - 1) + 1)
        ]
        for name, group in self.groups.items():
            ends = Changes(np.arange(len(group)), np.full(len(group), NEVER), np.zeros(len(group)))
            parts = [*(each[name] for each in sequences), ends]
            elements = np.concatenate([part.elements for part in parts])
            steps, values = np.concatenate([p.steps for p in parts]), np.concatenate([p.values for p in parts])
            kept = np.flatnonzero((steps >= start) & ((steps < stop) | (steps == NEVER)))
            kept = kept[np.argsort(elements[kept], kind="stable")]
            if len(kept) > group.variables["value"].size:
                raise unrepeatable()
            steps, places = steps[kept], np.searchsorted(elements[kept], np.arange(len(group)))
            for variable, given in (("next_due", steps[1:]), ("value", values[kept])):
                padded = np.zeros(group.variables[variable].size, group.variables[variable].dtype)
                padded[: len(given)] = given
                group.variables[variable].set_value(padded)
            group.variables["place"].set_value(places)
            group.variables["due"].set_value(steps[places])


def unrepeatable() -> InputError:
    return InputError(
        "The function drew a longer trial, or one with far more spikes, than when it was first given the same "
        "generator. Take all its random numbers from that generator, its argument."
    )
