"""Translates the user's trials for the network: scaled inputs, one-hot or scaled targets, and a mask."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
from scipy.special import log_softmax

from neuron_models import InputError
from neuron_models.errors import warn

from ..running.experiment import Variables
from ..storage.result import Result, labelled
from ..storage.trials import Trials
from .fit_data import warn_of_look_alikes


def _spread(values: np.ndarray) -> np.ndarray:
    """The sd of each channel, but at least a tenth of its range: a rare pulse must not be blown up."""
    spread = np.maximum(
        np.nanstd(values, axis=(0, 1)), (np.nanmax(values, axis=(0, 1)) - np.nanmin(values, axis=(0, 1))) / 10
    )
    return np.where(spread > 0, spread, 1)


def _over_time(trials: Trials) -> np.ndarray:
    """The targets as (trial, time, output)."""
    if trials.targets.ndim == 3:
        return trials.targets
    return np.where(np.isnan(trials.inputs[:, :, :1]), np.nan, trials.targets.astype(float)[:, None, None])


def _labels(trials: Trials) -> np.ndarray:
    targets = trials.targets
    if targets.ndim == 3:
        low, high = np.nanmin(targets, axis=(1, 2)), np.nanmax(targets, axis=(1, 2))
        if targets.shape[2] > 1 or (low != high).any():
            raise InputError(
                "kind = 'labels' needs one label a trial, with NaN where it is not scored, "
                f"but trial {(low != high).argmax()} "
                "has several. For targets that change, give one output for each class and kind = 'values'."
            )
        targets = low
    return targets.astype(int) if targets.dtype.kind == "f" and not (targets % 1).any() else targets


def _guess_kind(targets: np.ndarray) -> str:
    if targets.ndim > 1 or (targets.dtype.kind == "f" and (targets % 1).any()):
        return "values"
    counts = np.unique(targets, return_counts=True)[1]
    if targets.dtype.kind in "iuf" and len(counts) > 10 and (counts <= 2).sum() >= 2:
        warn(
            f"The targets are {len(counts)} whole numbers, which are taken as classes. For amounts, pass kind='values'."
        )
    return "labels"


def _from_the_end(mask: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Turns each trial's frames around, so that its last one comes first."""
    places = lengths[:, None] - 1 - np.arange(mask.shape[1])
    return np.asarray(np.take_along_axis(mask, np.maximum(places, 0), axis=1) & (places >= 0))


@dataclass(frozen=True)
class Coding:
    """What the training trials fix. `classes` is empty for values."""

    input_offset: np.ndarray
    input_scale: np.ndarray
    classes: np.ndarray
    target_offset: np.ndarray
    target_scale: np.ndarray
    frames_with_labels: np.ndarray  # counted from a trial's end, whether most trials that reach so far are scored there

    @classmethod
    def of(cls, train: Trials, test: Trials, kind: str | None) -> Coding:
        shapes = [
            (part.inputs.shape[2:], part.targets.shape[2:], part.targets.dtype.kind == "U") for part in (train, test)
        ]
        if shapes[0] != shapes[1]:
            raise InputError(
                f"The test has inputs {test.inputs.shape} and targets {test.targets.shape} of type "
                f"{test.targets.dtype}, and the "
                f"data {train.inputs.shape} and {train.targets.shape} of type {train.targets.dtype}. "
                "Give both the same channels and targets."
            )
        scaling, none = (np.nanmean(train.inputs, axis=(0, 1)), _spread(train.inputs)), np.zeros(0)
        if (kind or _guess_kind(train.targets)) == "values":
            if train.targets.dtype.kind == "U":
                raise InputError(
                    f"kind = 'values' needs numbers, but a target is '{train.targets[0]}'. Use kind = 'labels'."
                )
            targets = _over_time(train)
            if (never := np.isnan(targets).all(axis=(0, 1))).any():
                raise InputError(
                    f"Output {never.argmax()} is scored in no training trial. Give it targets, or remove it."
                )
            spread = np.nanstd(targets, axis=(0, 1))
            return cls(*scaling, none, np.nanmean(targets, axis=(0, 1)), np.where(spread > 0, spread, 1), none)
        classes = np.unique(np.concatenate([_labels(train), _labels(test)]))
        if not 2 <= len(classes) <= max(len(train) // 2, 2):
            raise InputError(
                f"There are {len(classes)} different labels in {len(train)} training trials. Labels need two or more "
                "classes that recur; for numbers, use kind = 'values'."
            )
        warn_of_look_alikes(classes)
        running = ~np.isnan(train.inputs[:, :, 0])
        scored = running if train.targets.ndim == 1 else ~np.isnan(train.targets[:, :, 0])
        shares = _from_the_end(scored, train.lengths).sum(axis=0) / np.maximum(running.sum(axis=0), 1)
        return cls(*scaling, classes, none, none, (shares >= shares.max() / 2)[: train.lengths.max()])

    @classmethod
    def stored(cls, result: Result) -> Coding:
        return cls(*(result[field.name].values if field.name in result.data else np.zeros(0) for field in fields(cls)))

    def variables(self) -> Variables:
        axes = {"input": "channel", "classes": "output", "target": "output", "frames": "frame_from_end"}
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: labelled(axes[name.split("_")[0]], values) for name, values in arrays.items() if values.size}

    @property
    def kind(self) -> str:
        return "labels" if self.classes.size else "values"

    @property
    def outputs(self) -> int:
        return len(self.classes) or len(self.target_scale)

    def inputs(self, inputs: np.ndarray) -> np.ndarray:
        return np.nan_to_num((inputs - self.input_offset) / self.input_scale)

    def labels(self, trials: Trials) -> np.ndarray:
        return _labels(trials)

    def targets(self, trials: Trials) -> np.ndarray:
        if self.kind == "values":
            return np.nan_to_num((_over_time(trials) - self.target_offset) / self.target_scale)
        one_hot = (_labels(trials)[:, None, None] == self.classes).astype(float)
        return np.repeat(one_hot, trials.inputs.shape[1], axis=1)

    def scored(self, trials: Trials, last: int | None) -> np.ndarray:
        """(trial, time, output): where there is a target, within the `last` frames."""
        mask = ~np.isnan(trials.targets if trials.targets.ndim == 3 else trials.inputs[:, :, :1])
        late = np.arange(mask.shape[1]) >= (trials.lengths - (last or mask.shape[1]))[:, None]
        return np.broadcast_to(mask & late[:, :, None], (*mask.shape[:2], self.outputs))

    def usually_scored(self, lengths: np.ndarray, frames: int, last: int | None) -> np.ndarray:
        """The same for trials that come without targets."""
        known = self.frames_with_labels.astype(bool) if self.kind == "labels" else np.ones(1, bool)
        from_end = known[np.minimum(np.arange(frames), len(known) - 1)] & (np.arange(frames) < (last or frames))
        return _from_the_end(np.tile(from_end, (len(lengths), 1)), lengths)[:, :, None]

    def decoded(self, outputs: np.ndarray, scored: np.ndarray, lengths: np.ndarray, loss: str | None) -> np.ndarray:
        """The label with the most evidence over the scored frames; or values in the user's units, NaN after the end."""
        if self.kind == "labels":
            evidence = log_softmax(outputs, axis=-1) if loss == "cross-entropy" else outputs
            return np.asarray(self.classes[(scored * evidence).sum(axis=1).argmax(axis=-1)])
        running = np.arange(outputs.shape[1])[:, None] < lengths[:, None, None]
        return np.where(running, outputs * self.target_scale + self.target_offset, np.nan)
