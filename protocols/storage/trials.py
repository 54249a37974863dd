"""Data in trials, from arrays, files or a function that draws them."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from neuron_models import InputError
from neuron_models.errors import unknown

from . import arrays
from .memory import check_memory

INPUT_NAMES, TARGET_NAMES = ("inputs", "x", "X"), ("targets", "y", "Y", "labels")
DrawTrial = Callable[[np.random.Generator], tuple[Any, Any]]


@dataclass(frozen=True)
class Trials:
    """`inputs` are (trial, time, channel), with NaN after the end of a shorter trial.

    `targets` have one entry for each trial, or are (trial, time, output) with NaN where nothing is scored.
    """

    inputs: np.ndarray
    targets: np.ndarray

    def __len__(self) -> int:
        return len(self.inputs)

    def __repr__(self) -> str:
        return "<{} trials of {} frames and {} channels>".format(*self.inputs.shape)

    def __getitem__(self, chosen: np.ndarray) -> Trials:
        return Trials(self.inputs[chosen], self.targets[chosen])

    @property
    def lengths(self) -> np.ndarray:
        return lengths_of(self.inputs)

    def padded(self, frames: int) -> Trials:
        return Trials(pad(self.inputs, frames), pad(self.targets, frames) if self.targets.ndim == 3 else self.targets)


def lengths_of(inputs: np.ndarray) -> np.ndarray:
    return np.asarray((~np.isnan(inputs[:, :, 0])).sum(axis=1))


def pad(values: np.ndarray, frames: int) -> np.ndarray:
    return np.pad(values, [(0, 0), (0, frames - values.shape[1]), (0, 0)], constant_values=np.nan)


def _numbers(given: Any, what: str) -> np.ndarray:
    try:
        if np.iscomplexobj(given):
            raise TypeError("they are complex")
        return np.asarray(given, float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The {what} are not an array of numbers ({error}). Give one of shape (trial, time, channel)."
        ) from None


def _stacked(each: Sequence[Any], what: str) -> np.ndarray:
    """A list of (time, channel) arrays as one, padded with NaN."""
    trials = [np.atleast_1d(_numbers(trial, f"{what} of trial {number}")) for number, trial in enumerate(each)]
    trials = [trial[:, None] if trial.ndim == 1 else trial for trial in trials]
    for number, trial in enumerate(trials):
        if trial.ndim != 2 or trial.shape[1] != trials[0].shape[1]:
            raise InputError(
                f"The {what} of trial {number} have the shape {trial.shape}, and those of trial 0 {trials[0].shape}. "
                "Give each as (time, channel), with the same channels."
            )
    frames = max(map(len, trials), default=0)
    check_memory(
        8 * len(trials) * frames * (trials[0].shape[1] if trials else 0), f"The {what}", "Use fewer or shorter trials."
    )
    return np.concatenate([pad(trial[None], frames) for trial in trials]) if trials else np.zeros((0, 0, 0))


def read_inputs(given: Any) -> np.ndarray:
    is_list = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.dtype == object)
    inputs = _stacked(given, "inputs") if is_list else _numbers(given, "inputs")
    inputs = inputs[:, :, None] if inputs.ndim == 2 else inputs
    if inputs.ndim != 3 or not inputs.size:
        raise InputError(f"The inputs have the shape {inputs.shape}. Give them as (trial, time, channel).")
    over = np.arange(inputs.shape[1])[:, None] >= lengths_of(inputs)[:, None, None]
    if (wrong := np.where(over, ~np.isnan(inputs), ~np.isfinite(inputs))).any():
        trial = int(np.argwhere(wrong)[0, 0])
        frame, channel = np.argwhere(~np.isfinite(inputs[trial]))[0]
        raise InputError(
            f"The input of trial {trial} is {inputs[trial, frame, channel]} at frame {frame}, channel {channel}, "
            "before "
            "the trial's end. Fill the gap: NaN may only pad all channels after the end."
        )
    if not lengths_of(inputs).all():
        raise InputError(f"Trial {lengths_of(inputs).argmin()} has no frames. Remove it.")
    return inputs


def _read_targets(given: Any, inputs: np.ndarray) -> np.ndarray:
    count, frames = inputs.shape[:2]
    is_ragged = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.dtype == object)
    over_time = (
        is_ragged
        and len(given) == count
        and [np.shape(each)[:1] for each in given] == [(n,) for n in lengths_of(inputs)]
    )
    try:
        targets = pad(_stacked(given, "targets"), frames) if over_time else np.asarray(given)
    except ValueError as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            "The targets' lengths differ from those of the inputs. Give one for each frame of each trial."
        ) from None
    if targets.ndim == 0 or len(targets) != count:
        raise InputError(
            f"There are {count} trials of inputs, but the targets have the shape {targets.shape}. "
            "Put trials first in both."
        )
    targets = targets[:, 0] if targets.shape[1:] == (1,) else targets
    if targets.ndim == 1:
        return targets.astype(str) if targets.dtype.kind in "OS" else targets
    targets = _numbers(targets, "targets")
    if targets.ndim == 2:  # one output over time, or else several that hold for the whole trial
        targets = targets[:, :, None] if targets.shape[1] == frames else np.repeat(targets[:, None], frames, axis=1)
        return np.where(np.isnan(inputs[:, :, :1]), np.nan, targets)
    if targets.ndim != 3 or targets.shape[1] != frames:
        raise InputError(
            f"The inputs have the shape {inputs.shape}, and the targets {targets.shape}. "
            "Give a label for each trial, or "
            f"targets of shape ({count}, {frames}, outputs): time comes second, and channels last."
        )
    return np.where(np.isnan(inputs[:, :, :1]), np.nan, targets)


def from_pair(inputs: Any, targets: Any) -> Trials:
    inputs = read_inputs(inputs)
    targets = _read_targets(targets, inputs)
    if targets.dtype.kind == "f" and np.isinf(targets).any():
        raise InputError(
            f"A target of trial {np.argwhere(np.isinf(targets))[0, 0]} is infinite. Use NaN where nothing is scored."
        )
    missing = np.isnan(targets) if targets.dtype.kind == "f" else np.isin(targets.astype(str), ("", "nan", "None"))
    unscored = missing.reshape(len(targets), -1).all(axis=1)
    if unscored.any():
        raise InputError(
            f"Trial {unscored.argmax()} has nothing to score: all its targets are missing. Give it one, or remove the "
            f"{unscored.sum()} such trials."
        )
    return Trials(inputs, targets)


def choose_array(found: Mapping[str, Any], name: str | None, usual: Sequence[str], flag: str) -> Any:
    chosen = name or next((each for each in usual if each in found), None)
    if chosen is None:
        raise InputError(f"None of the arrays is named {' or '.join(usual)}. Name one with {flag}: {', '.join(found)}.")
    if chosen not in found:
        raise unknown("array", chosen, found)
    return found[chosen]


def arrays_in(source: str | os.PathLike[str]) -> Mapping[str, Any]:
    if Path(source).suffix.lower() not in arrays.SUFFIXES:
        raise InputError(f"'{source}' is no .npz or .mat file. Save the trials in one, or use 'fit' for a table.")
    found = arrays.read_arrays(source)
    return found if isinstance(found, Mapping) else {"inputs": found}


def read_trials(source: Any, inputs: str | None = None, target: str | None = None) -> Trials:
    """From a pair (inputs, targets), or by their names from a mapping or a file."""
    if isinstance(source, Trials):
        return source
    if isinstance(source, tuple | list) and len(source) == 2:
        return from_pair(*source)
    found = arrays_in(source) if isinstance(source, str | os.PathLike) else source
    if not isinstance(found, Mapping):
        raise InputError(
            f"A {type(source).__name__} holds no trials. Give (inputs, targets), a file, or a function that draws one."
        )
    return from_pair(
        choose_array(found, inputs, INPUT_NAMES, "--inputs"), choose_array(found, target, TARGET_NAMES, "--target")
    )


def draw_trials(draw: DrawTrial, count: int, rng: np.random.Generator) -> Trials:
    pairs, name = [], getattr(draw, "__name__", "that draws trials")
    for number in range(count):
        try:
            pair = draw(rng)
        except Exception as error:
            raise InputError(
                f"The function '{name}' raised {type(error).__name__} at trial {number}: {error}. It must take a NumPy "
                "generator, and return (inputs, target)."
            ) from error
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(
                f"The function '{name}' returned a {type(pair).__name__}. Return (inputs, target) of one trial."
            )
        pairs.append(copy.deepcopy(pair))  # it may fill the same arrays again
    return from_pair(*map(list, zip(*pairs, strict=True)))
