"""Spikes as the inputs of trials. They stay events, so their size is that of the spikes and not of time × channels."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from brian2 import Quantity, have_same_dimensions, second

from neuron_models import InputError


def _seconds(name: str, given: Any) -> np.ndarray:
    if isinstance(given, list | tuple) and given and all(isinstance(each, Quantity) for each in given):
        given = Quantity(given)
    if np.size(given) and not (isinstance(given, Quantity) and have_same_dimensions(given, second)):
        raise InputError(f"Spikes has {name} without a unit of time. Multiply by one, as in {name}*ms.")
    return np.array(given, float)


class Spikes:
    """The inputs of one trial, as spikes. The arguments come in the order of Brian's `SpikeGeneratorGroup`.

    Args:
        N: The number of input channels.
        indices: The channel of each spike, as a whole number from 0.
        times: The time of each spike from the start of the trial, with a unit and in any order.
        duration: The length of the trial, with a unit. All spikes must come before its end.
    """

    N: int
    indices: np.ndarray
    times: Quantity
    duration: Quantity

    def __init__(self, N: int, indices: Any, times: Quantity, duration: Quantity) -> None:
        if not isinstance(N, numbers.Integral) or N < 1:
            raise InputError(f"Spikes has N = {N!r}. Give the number of channels, 1 or more.")
        channels, seconds, length = np.asarray(indices), _seconds("times", times), _seconds("duration", duration)
        if length.ndim or not 0 < length < math.inf:
            raise InputError(f"Spikes has duration = {duration}. Give one time above zero, such as 1400*ms.")
        if channels.ndim != 1 or channels.shape != seconds.shape:
            raise InputError(
                f"Spikes has {channels.shape} indices and {seconds.shape} times. Give one of each a spike."
            )
        if channels.size and channels.dtype.kind not in "iuf":
            raise InputError(f"Spikes has the index {channels[0]!r}. Give each spike's channel as a number from 0.")
        if (wrong := ~((channels >= 0) & (channels < N) & (channels % 1 == 0))).any():
            raise InputError(f"Spikes has the index {channels[wrong][0]}, but N = {N}. Number them from 0 to {N - 1}.")
        if (wrong := ~((seconds >= 0) & (seconds < length))).any():
            raise InputError(
                f"Spikes has a spike at {seconds[wrong][0] * second}, but the trial lasts from 0 to {duration}. Count "
                "times from the trial's start, and leave out those from its end on."
            )
        self.N, self.indices = int(N), channels.astype(np.int32)
        self.times, self.duration = seconds * second, float(length) * second

    def __repr__(self) -> str:
        return f"<{len(self.indices)} spikes of {self.N} channels in {self.duration}>"


def are_spikes(inputs: Any) -> bool:
    if isinstance(inputs, Spikes):
        raise InputError("A Spikes holds the inputs of one trial. Give a list with one for each trial.")
    is_list = isinstance(inputs, list | tuple) or (isinstance(inputs, np.ndarray) and inputs.dtype == object)
    return is_list and any(isinstance(each, Spikes) for each in inputs)


@dataclass(frozen=True)
class SpikeEvents:
    """The spikes of some trials: each one's frame and channel. Those of trial k lie from `starts[k]` to the next."""

    channels: int
    starts: np.ndarray
    frames: np.ndarray
    indices: np.ndarray

    @classmethod
    def of(cls, trials: Sequence[Spikes], frame: float) -> tuple[SpikeEvents, np.ndarray]:
        """With each trial's length in frames. A spike falls into its frame as Brian's do into their time step."""
        for number, each in enumerate(trials):
            if not isinstance(each, Spikes) or trials[0].N != each.N:
                raise InputError(f"Trial {number} is {each!r:.60}. Give every trial as Spikes, with the same N.")
        lengths = np.array([max(math.ceil(float(each.duration) / frame - 1e-3), 1) for each in trials])
        frames = [
            np.minimum(np.asarray(each.times) / frame + 1e-3, length - 1).astype(np.int32)
            for each, length in zip(trials, lengths, strict=True)
        ]
        starts, indices = np.cumsum([0, *map(len, frames)]), np.concatenate([each.indices for each in trials])
        return cls(trials[0].N, starts, np.concatenate(frames), indices), lengths

    def __getitem__(self, chosen: np.ndarray | slice) -> SpikeEvents:
        kept = [np.arange(self.starts[k], self.starts[k + 1]) for k in np.arange(len(self.starts) - 1)[chosen]]
        places = np.concatenate([np.zeros(0, int), *kept])
        return SpikeEvents(self.channels, np.cumsum([0, *map(len, kept)]), self.frames[places], self.indices[places])

    @property
    def most_in_a_trial(self) -> int:
        return int(np.diff(self.starts).max(initial=0))

    def counts(self, frames: int) -> np.ndarray:
        """(trial, time, channel), for a few trials at a time."""
        counts = np.zeros((len(self.starts) - 1, frames, self.channels), np.float32)
        np.add.at(counts, (np.repeat(np.arange(len(counts)), np.diff(self.starts)), self.frames, self.indices), 1)
        return counts

    def as_bytes(self, trial: int) -> bytes:
        own = slice(self.starts[trial], self.starts[trial + 1])
        return np.sort(self.frames[own].astype(np.int64) * self.channels + self.indices[own]).tobytes()
