"""The user's data as trials × time × channels with a mask; its coding for the network; and its split.

A row of a table is a trial of one frame.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from neuron_models import InputError
from neuron_models.errors import in_quotes, warn

from .storage.grids import NUMBER
from .storage.spikes import SpikeEvents

NOTHING = np.zeros(0)


@dataclass(frozen=True)
class Dataset:
    """Trials in the user's own units.

    Parameters
    ----------
    inputs : (trial, time, channel)
        NaN after a trial's end.
    targets : (trial, time) of labels, or (trial, time, output) of values
    known : (trial, time, output), with one output for labels
        Where there is a target.
    numbers : (trial,)
        What the user calls each trial or row.
    channels, outputs : tuple of str
        Their names, if they have any.
    coordinates : mapping
        Further values for each trial, which a result carries along.
    spikes : SpikeEvents, optional
        The inputs, if they are events. Then `inputs` are one channel of zeros, which gives only the trials' lengths.
    """

    inputs: np.ndarray
    targets: np.ndarray
    known: np.ndarray
    numbers: np.ndarray
    channels: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    coordinates: Mapping[str, np.ndarray] = field(default_factory=dict)
    spikes: SpikeEvents | None = None

    def __len__(self) -> int:
        return len(self.inputs)

    def __getitem__(self, chosen: np.ndarray | slice) -> Dataset:
        coordinates = {name: values[chosen] for name, values in self.coordinates.items()}
        arrays: dict[str, Any] = {
            name: getattr(self, name)[chosen] for name in ("inputs", "targets", "known", "numbers")
        }
        return replace(self, **arrays, coordinates=coordinates, spikes=self.spikes and self.spikes[chosen])

    def trimmed(self) -> Dataset:
        """With no more frames than its longest trial has."""
        frames = int(self.lengths.max(initial=1))
        return replace(
            self, inputs=self.inputs[:, :frames], targets=self.targets[:, :frames], known=self.known[:, :frames]
        )

    @property
    def frames(self) -> int:
        return int(self.inputs.shape[1])

    @property
    def channel_count(self) -> int:
        return int(self.inputs.shape[2]) if self.spikes is None else self.spikes.channels

    @property
    def running(self) -> np.ndarray:
        """(trial, time): whether a frame is before its trial's end."""
        return np.asarray(~np.isnan(self.inputs[:, :, 0]))

    @property
    def lengths(self) -> np.ndarray:
        return np.asarray(self.running.sum(axis=1))

    @property
    def has_labels(self) -> bool:
        return self.targets.ndim == 2

    @property
    def first_labels(self) -> np.ndarray:
        return np.asarray(self.targets[np.arange(len(self)), self.known[:, :, 0].argmax(axis=1)])

    @property
    def labels_change(self) -> bool:
        """Whether any trial has more than one label."""
        return self.has_labels and bool((self.known[:, :, 0] & (self.targets != self.first_labels[:, None])).any())

    def classes(self) -> np.ndarray:
        return np.unique(self.targets[self.known[:, :, 0]])

    def last(self, frames: int | None) -> np.ndarray:
        """(trial, time, 1): the last so many frames of each trial, or all of them."""
        late = np.arange(self.frames) >= (self.lengths - (frames or self.frames))[:, None]
        return np.asarray(late & self.running)[:, :, None]

    def fingerprints(self, with_targets: bool = True) -> np.ndarray:
        """A number for each trial, by which it is known again in other data."""
        found = np.zeros(len(self), np.int64)
        for trial, length in enumerate(self.lengths):
            known = self.known[trial, :length] & with_targets
            targets = self.targets[trial, :length][known[:, 0] if self.has_labels else known]
            wanted = label_name(targets[-1]).encode() if self.has_labels and targets.size else b""
            with np.errstate(over="ignore"):
                wanted += b"" if self.has_labels else targets.astype(np.float32).tobytes()
                content = self.inputs[trial, :length].astype(np.float32).tobytes() + wanted
            content += b"" if self.spikes is None else self.spikes.as_bytes(trial)
            found[trial] = int.from_bytes(hashlib.blake2b(content, digest_size=8).digest(), signed=True)
        return found

    def trained_on(self, held_out: np.ndarray) -> np.ndarray:
        """The fingerprints of the trials that are unlike all those `held_out`.

        If the inputs seldom recur, they alone tell a trial, which is then also known under another target.
        """
        whole, of_inputs = self.fingerprints(), self.fingerprints(with_targets=False)
        kinds = [whole, of_inputs] if len(np.unique(of_inputs)) >= 0.9 * len(self) else [whole]
        return np.concatenate([np.setdiff1d(prints, prints[held_out]) for prints in kinds])


# --- The split ---


def split(order: np.ndarray, fraction: float, unit: str, seen: np.ndarray | None = None) -> list[np.ndarray]:
    """The trials to train on, and the last `fraction` of `order` to test on. Those that were `seen` go first."""
    if not 0 < (held_out := round(fraction * len(order))) < len(order):
        raise InputError(f"test_fraction = {fraction} of {len(order)} {unit} leaves one part empty. Give more {unit}.")
    if seen is not None and seen[order[-held_out:]].any():
        order = order[np.argsort(~seen[order], kind="stable")]
    return np.split(order, [-held_out])


# --- The coding ---


def _varies(values: np.ndarray) -> np.ndarray:
    """Whether each channel differs by more than the rounding of its numbers, which may have been single."""
    low, high = np.nanmin(values, axis=(0, 1)), np.nanmax(values, axis=(0, 1))
    with np.errstate(over="ignore"):
        is_single = (low.astype(np.float32) == low) & (high.astype(np.float32) == high) & ((low % 1 + high % 1) > 0)
    rounding = np.where(is_single, np.finfo(np.float32).eps, 4 * np.finfo(float).eps)
    return np.asarray(high - low > 4 * rounding * np.maximum(np.abs(low), np.abs(high)))


def _range(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.nanmax(values, axis=(0, 1)) - np.nanmin(values, axis=(0, 1)))


def half_range(values: np.ndarray) -> np.ndarray:
    """Not the sd: a column that is nearly always zero, as an image's edge, must not be blown up."""
    scale = np.where(_varies(values), _range(values) / 2, 0)
    return np.where(scale > 0, scale, scale.max() or 1)


def spread(values: np.ndarray) -> np.ndarray:
    """The sd of each channel, but at least a tenth of its range: a rare pulse must not be blown up."""
    return np.where(_varies(values), np.maximum(np.nanstd(values, axis=(0, 1)), _range(values) / 10), 1)


def label_name(label: Any, as_number: bool = False) -> str:
    """By which labels match: 1, 1.0 and True are one."""
    if isinstance(label, str) and not (as_number and NUMBER.fullmatch(label) and "," not in label):
        return str(label)
    return str(int(label)) if isinstance(label, int | np.integer) else f"{float(label):.16g}"


def places_by_name(what: str, given: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """Where each of the network's channels or targets is among the given ones."""
    if sorted(given) != sorted(wanted):
        raise InputError(
            f"The data has the {what} {in_quotes(given[:20])}, but the network was trained on "
            f"{in_quotes(wanted[:20])}. Give the same ones, in any order."
        )
    return [given.index(name) for name in wanted]


def _from_the_end(mask: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Turns each trial's frames around, so that its last one comes first."""
    places = lengths[:, None] - 1 - np.arange(mask.shape[1])
    return np.asarray(np.take_along_axis(mask, np.maximum(places, 0), axis=1) & (places >= 0))


@dataclass(frozen=True)
class Window:
    """The frames in which the training trials had their label, and from which the label of a new trial is read."""

    frames: np.ndarray  # whether most trials that reach so far have a label there
    counted_from: str = "end"  # or "start"; or from the end, though "either" would fit all trials, or it "varies"

    @classmethod
    def of(cls, labelled: np.ndarray, lengths: np.ndarray) -> Window:
        running = np.arange(labelled.shape[1]) < lengths[:, None]
        candidates = []
        for counted_from, mask in (("end", _from_the_end(labelled, lengths)), ("start", labelled)):
            shares = mask.sum(axis=0) / np.maximum(running.sum(axis=0), 1)
            candidates.append(cls((shares >= shares.max() / 2)[: lengths.max()], counted_from))
        fitting = [each for each in candidates if (each.over(lengths, labelled.shape[1]) == labelled).all()]
        if len(fitting) == 2 and not fitting[0].frames[0]:  # a label in the last frame is taken to belong to the end
            return replace(fitting[0], counted_from="either")
        return fitting[0] if fitting else replace(candidates[0], counted_from="varies")

    def over(self, lengths: np.ndarray, frames: int) -> np.ndarray:
        """(trial, time), for trials of these lengths."""
        mask = np.tile(self.frames[np.minimum(np.arange(frames), len(self.frames) - 1)], (len(lengths), 1)).astype(bool)
        if self.counted_from == "start":
            return np.asarray(mask & (np.arange(frames) < lengths[:, None]))
        return _from_the_end(mask, lengths)


@dataclass(frozen=True)
class Coding:
    """What the training trials fix: the scale of the inputs, and the classes or the scale of the targets."""

    input_offset: np.ndarray
    input_scale: np.ndarray
    classes: np.ndarray = field(default_factory=NOTHING.copy)
    target_offset: np.ndarray = field(default_factory=NOTHING.copy)
    target_scale: np.ndarray = field(default_factory=NOTHING.copy)
    channels: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    per_frame: bool = False  # whether each frame has a label of its own
    window: Window = Window(np.ones(1, bool))

    @classmethod
    def of(cls, train: Dataset, scale: Callable[[np.ndarray], np.ndarray], classes: np.ndarray) -> Coding:
        """Spikes are neither centred nor scaled."""
        if train.spikes is not None:
            return cls(np.zeros(train.channel_count), np.ones(train.channel_count)).with_targets(train, classes)
        inputs = cls(np.nanmean(train.inputs, axis=(0, 1)), scale(train.inputs), channels=train.channels)
        return inputs.with_targets(train, classes)

    def with_targets(self, train: Dataset, classes: np.ndarray) -> Coding:
        """The same coding of the inputs, for the targets of these trials."""
        inputs = Coding(self.input_offset, self.input_scale, channels=self.channels)
        if train.has_labels:
            return replace(inputs, classes=classes).with_timing(train)
        if (never := ~train.known.any(axis=(0, 1))).any():
            raise InputError(f"Output {never.argmax()} is scored in no training trial. Give it targets, or remove it.")
        scale = np.where(_varies(train.targets), np.nanstd(train.targets, axis=(0, 1)), 1)
        offset = np.nanmean(train.targets, axis=(0, 1))
        return replace(inputs, target_offset=offset, target_scale=scale, outputs=train.outputs)

    def with_timing(self, train: Dataset) -> Coding:
        """The same coding, for labels that come when those of these trials do."""
        if not train.has_labels:
            return self
        return replace(self, per_frame=train.labels_change, window=Window.of(train.known[:, :, 0], train.lengths))

    def as_plain(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)} | {"window": vars(self.window)}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Coding:
        return cls(**{**plain, "window": Window(**plain["window"])})

    @property
    def has_labels(self) -> bool:
        return bool(self.classes.size)

    @property
    def width(self) -> int:
        """Of the output layer."""
        return len(self.classes) or len(self.target_scale)

    def with_its_channels(self, data: Dataset, hint: str = "") -> Dataset:
        """The data with its channels in the network's order: by name if both have names, and otherwise by place."""
        if data.channels and self.channels and data.channels != self.channels:
            places = places_by_name("channels", data.channels, self.channels)
            return replace(data, inputs=data.inputs[:, :, places], channels=self.channels)
        if data.channel_count != len(self.input_scale):
            raise InputError(
                f"The data has {data.channel_count} channels, but the network was trained on "
                f"{len(self.input_scale)}. Give the same ones.{hint}"
            )
        return data

    def with_its_targets(self, data: Dataset, remedy: str = "") -> Dataset:
        """The same for the targets."""
        if not data.known.any():
            return data
        if data.has_labels != self.has_labels:
            given, wanted = ("labels", "values") if data.has_labels else ("values", "labels")
            raise InputError(f"The targets are {given}, but the network was trained on {wanted}. Give those.{remedy}")
        if self.has_labels:
            return data
        if data.targets.shape[2] != self.width:
            raise InputError(
                f"The data has {data.targets.shape[2]} targets, but the network was trained on {self.width}. "
                f"Give the same ones.{remedy}"
            )
        if self.width > 1 and data.outputs and self.outputs and data.outputs != self.outputs:
            places = places_by_name("targets", data.outputs, self.outputs)
            return replace(
                data, targets=data.targets[:, :, places], known=data.known[:, :, places], outputs=self.outputs
            )
        return data

    def places_of(self, labels: np.ndarray) -> np.ndarray:
        """Each label's place among the classes; -1 if it is none of them."""
        are_numbers = self.classes.dtype.kind not in "UO"
        places = {label_name(label): place for place, label in enumerate(self.classes.tolist())}
        distinct, codes = np.unique(labels, return_inverse=True)
        found = [places.get(label_name(label, are_numbers), -1) for label in distinct.tolist()]
        return np.array(found, int)[codes].reshape(labels.shape)

    def check_classes(self, data: Dataset, refuse: bool, remedy: str = "") -> None:
        if not (self.has_labels and data.known.any()):
            return
        classes = data.classes()
        if (strangers := classes[self.places_of(classes) < 0]).size:
            problem = (
                f"The network has no output for the labels {strangers[:10].tolist()}: "
                f"its classes are {self.classes[:20].tolist()}."
            )
            if refuse:
                raise InputError(f"{problem} Give the data the same labels.{remedy}")
            warn(f"{problem} They count as wrong answers, and are left out of the test loss.")

    def usual_frames(self, data: Dataset, last: int | None) -> np.ndarray:
        """(trial, time): those in which the training trials had their label, within the `last` ones."""
        if self.window.counted_from == "varies":
            warn(
                "The training trials had their labels in different frames, so the answer to a new trial is read from "
                "the most usual ones. To choose the frames, give evaluate() a label for each, and -1 for the others."
            )
        if self.window.counted_from == "either" and (data.lengths != len(self.window.frames)).any():
            warn(
                f"The training trials had {len(self.window.frames)} frames, and labels only in some. In "
                "trials of another length, the answer is read as far from the end. If the labels were timed from the "
                "start, give evaluate() a label for each frame, and -1 for the others."
            )
        usual = self.window.over(data.lengths, data.frames) & data.last(last)[:, :, 0]
        return np.asarray(usual | (~usual.any(axis=1, keepdims=True) & data.last(1)[:, :, 0]))

    @property
    def scales_inputs(self) -> bool:
        return bool(self.input_offset.any() or (self.input_scale != 1).any())

    def inputs(self, data: Dataset) -> np.ndarray:
        if data.spikes is None:
            return np.nan_to_num((data.inputs - self.input_offset) / self.input_scale)
        counts = data.spikes.counts(data.frames)
        if self.scales_inputs:  # the network was trained on arrays
            return np.asarray(data.running[:, :, None] * (counts - self.input_offset) / self.input_scale)
        return counts

    def targets(self, data: Dataset) -> np.ndarray:
        """(trial, time, output), one-hot or scaled, and zero where there is none."""
        if not data.known.any():
            return np.zeros((len(data), data.frames, self.width))
        if self.has_labels:
            return np.asarray(data.known & (self.places_of(data.targets)[:, :, None] == np.arange(self.width)), float)
        return np.nan_to_num((data.targets - self.target_offset) / self.target_scale)


@dataclass(frozen=True)
class Parts:
    """All that a run needs of its data. `context` is shown before the test, and is not scored."""

    train: Dataset
    test: Dataset
    coding: Coding
    context: Dataset | None = None
