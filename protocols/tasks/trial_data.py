"""What `trials` makes of the user's trials: whether they have labels or values, and which frames are scored."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from neuron_models import InputError
from neuron_models.errors import warn

from ..dataset import Coding, Dataset
from ..storage.labels import NOT_SCORED
from ..storage.spikes import are_spikes
from ..storage.tables import Reading
from ..storage.trials import Trials, from_pair, from_spikes, has_targets, read_trials, read_unlabelled
from .fit_data import MOST_GUESSED_CLASSES


def _is_two_trials(source: Any, channels: int) -> bool:
    """Rather than (inputs, targets)."""
    shapes = [np.shape(each) if hasattr(each, "shape") else () for each in source]
    return all(shape[1:] == (channels,) or (len(shape) == 1 and channels == 1) for shape in shapes)


def read_test(
    source: Any, inputs: str | None, target: str | Literal[False] | None, kind: str, coding: Coding, reading: Reading
) -> Trials:
    """Trials for a trained network. If they have no targets, or `target` is False, theirs are NaN."""
    if target is False:
        labelled = False
    elif isinstance(source, list):
        labelled = len(source) == 2 and not _is_two_trials(source, len(coding.input_scale))
    else:
        labelled = has_targets(source, inputs, target, reading)
    if labelled:
        return read_trials(source, inputs, target or None, kind, reading, coding.channels)
    trials = read_unlabelled(source, inputs, coding.channels, reading)
    return replace(trials, targets=np.full(len(trials), np.nan), outputs=())


def read_spikes(source: Any, kind: str | None, frame: float) -> Trials | None:
    """A list of `Spikes`, or a pair of such a list and targets. None for any other source."""
    if are_spikes(source):
        return replace(from_spikes(source, frame), targets=np.full(len(source), np.nan))
    is_pair = isinstance(source, tuple | list) and len(source) == 2
    return from_pair(source[0], source[1], kind, frame=frame) if is_pair and are_spikes(source[0]) else None


def guess_kind(trials: Trials) -> str:
    """Text is labels, and so is one whole number for each trial. Whole numbers in each frame are amounts."""
    targets = trials.targets
    if trials.kind is not None or targets.dtype.kind in "UOb":
        return trials.kind or "labels"
    distinct = np.unique(targets[~np.isnan(targets)])
    if (distinct % 1).any() or targets.shape[2:] > (1,):
        return "values"
    if targets.ndim == 1 and len(distinct) > 2:
        warn(
            f"The targets are {len(distinct)} whole numbers, which are taken as classes. For amounts, pass "
            "kind='values'; kind='labels' ends this warning."
        )
    if targets.ndim > 1 and 2 <= len(distinct) <= MOST_GUESSED_CLASSES:
        warn(
            f"The targets of the frames are {len(distinct)} whole numbers, which are taken as amounts. For classes, "
            "pass kind='labels'; kind='values' ends this warning."
        )
    return "labels" if targets.ndim == 1 else "values"


def _labels(trials: Trials, running: np.ndarray, classes: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """(trial, time), and where there is one. Among a trial's frames, a negative label marks those not to score."""
    targets = trials.targets
    if targets.shape[2:] > (1,):
        raise InputError(
            f"kind = 'labels' needs one label a trial or a frame, but the targets have {targets.shape[2]} outputs. "
            "Give the labels as (trial, time), or pass kind='values'."
        )
    labels = targets.reshape(len(targets), -1)
    if labels.dtype.kind in "UO":
        return np.broadcast_to(labels, running.shape), running & (labels != "")
    known = running & ~np.isnan(labels)
    if targets.ndim > 1:
        negative = known & (labels < 0)
        if classes is None:  # -1 and 1 are two classes if no trial has both
            marks = negative & (negative.any(axis=1) & (known & ~negative).any(axis=1)).any()
        elif classes.dtype.kind not in "UO" and (classes < 0).any():
            marks = negative & np.isin(labels, np.setdiff1d(NOT_SCORED, classes))
        else:
            marks = negative
        if (unusual := np.setdiff1d(labels[marks], NOT_SCORED)).size:
            warn(
                f"Frames with the label {unusual[0]:g} are not scored, as it is negative. If it is a class, give the "
                "labels as text; if not, use -1."
            )
        known = known & ~marks
    labels = np.nan_to_num(labels)
    is_whole = labels.dtype.kind == "f" and not (labels % 1).any()
    return np.broadcast_to(labels.astype(int) if is_whole else labels, running.shape), known


def as_dataset(trials: Trials, are_labels: bool, classes: np.ndarray | None) -> Dataset:
    """`classes` are those of the network, if it has been trained."""
    running, targets = ~np.isnan(trials.inputs[:, :, 0]), trials.targets
    if are_labels:
        targets, known = _labels(trials, running, classes)
        known = known[:, :, None]
    elif targets.dtype.kind in "UO":
        raise InputError(f"kind = 'values' needs numbers, but a target is '{targets.flat[0]}'. Use kind='labels'.")
    else:
        targets = np.where(running[:, :, None], targets if targets.ndim == 3 else targets[:, None, None], np.nan)
        known = ~np.isnan(targets)
    numbers = np.arange(len(trials))
    names = (trials.channels, trials.outputs)
    return Dataset(trials.inputs, targets, known, numbers, *names, trials.coordinates, trials.spikes)
