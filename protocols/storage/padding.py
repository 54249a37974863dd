"""Inputs and targets as arrays of (trial, time, channel), with NaN after the end of a shorter trial."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from neuron_models import InputError
from neuron_models.errors import warn

from . import labels, turned
from .axes import one_trial, role_of
from .memory import check_memory
from .variables import CellGrid

Names = tuple[str, ...]


def lengths_of(inputs: np.ndarray) -> np.ndarray:
    return np.asarray((~np.isnan(inputs[:, :, 0])).sum(axis=1))


def gap_for(values: np.ndarray) -> str | float:
    return "" if values.dtype.kind == "U" else np.nan


def pad(values: np.ndarray, frames: int) -> np.ndarray:
    widths = [(0, 0), (0, frames - values.shape[1])] + [(0, 0)] * (values.ndim - 2)
    return np.pad(values, widths, constant_values=gap_for(values))


def is_list(given: Any) -> bool:
    return isinstance(given, list | tuple) or (
        isinstance(given, np.ndarray | pd.Series) and given.dtype == object and given.ndim > 0
    )


def as_numbers(given: Any, what: str) -> np.ndarray:
    try:
        values = labels.plain(given)
        if values.dtype.kind == "c":
            raise TypeError("they are complex")
        return np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The {what} are not an array of numbers ({error}). Give one of shape (trial, time, channel)."
        ) from None


def _shared_names(each: Sequence[Names], what: str) -> Names:
    """Those of the first trial's channels, if all trials have them."""
    other = next((number for number, names in enumerate(each) if set(names) != set(each[0])), None)
    if other is not None and each[0] and each[other]:
        warn(
            f"Only one of trials 0 and {other} has '{min(set(each[0]) ^ set(each[other]))}' among its {what}, so "
            "channels are paired by their place. Give all trials the same names."
        )
    if places := [name for name in each[0] if role_of(name) in ("trial", "time")]:
        warn(
            f"The columns {places} of each trial are among its {what}. If they only say where a row belongs, give "
            f"trial.drop(columns={places})."
        )
    return each[0] if other is None else ()


def stacked(each: Sequence[Any], what: str) -> tuple[np.ndarray, Names]:
    """A list of (time, channel) arrays as one, padded with NaN; and the channels' names, if all trials share them."""
    named = [one_trial(trial, what) for trial in each]
    trials = [np.atleast_1d(as_numbers(trial, f"{what} of trial {k}")) for k, (trial, _) in enumerate(named)]
    trials = [trial[:, None] if trial.ndim == 1 else trial for trial in trials]
    if not trials:
        return np.zeros((0, 0, 0)), ()
    for number, trial in enumerate(trials):
        if not trial.size:
            raise InputError(f"Trial {number} has no frames. Remove it.")
        if trial.ndim != 2 or trial.shape[1] != trials[0].shape[1]:
            hint = f" They look transposed. {turned.EACH}" if len({len(other) for other in trials}) == 1 else ""
            raise InputError(
                f"The {what} of trial {number} have the shape {trial.shape}, and those of trial 0 {trials[0].shape}. "
                f"Give each as (time, channel), with the same channels.{hint}"
            )
    names = _shared_names([own for _, own in named], what)
    if any(own != names for _, own in named) and names:
        trials = [trial[:, list(map(own.index, names))] for trial, (_, own) in zip(trials, named, strict=True)]
    shape = (len(trials), max(map(len, trials)), trials[0].shape[1])
    check_memory(8 * np.prod(shape, dtype=float), f"The {what}", "Use fewer or shorter trials.")
    values = np.full(shape, np.nan)
    for row, trial in zip(values, trials, strict=True):
        row[: len(trial)] = trial
    return values, names


def _first_gap(inputs: np.ndarray) -> int | None:
    """The first trial that lacks a value before its end."""
    over = np.arange(inputs.shape[1])[:, None] >= lengths_of(inputs)[:, None, None]
    wrong = np.where(over, ~np.isnan(inputs), ~np.isfinite(inputs)).any(axis=(1, 2))
    return int(wrong.argmax()) if wrong.any() else None


def _warn_of_marks(inputs: np.ndarray) -> None:
    """A number such as -999 that fills the last frames of some trials, and stands nowhere else, is likely padding."""
    for mark in {np.nanmin(inputs), np.nanmax(inputs)}:
        if abs(mark) < 99 or not 0 < (count := (inputs[:, -1] == mark).all(axis=1).sum()) < len(inputs):
            continue
        found = inputs == mark
        at_the_end = np.logical_and.accumulate(found.all(axis=2)[:, ::-1], axis=1)
        others = inputs[~found]
        if at_the_end.sum() * inputs.shape[2] == found.sum() and abs(mark) > 2 * np.nanmax(np.abs(others)):
            warn(f"{count} trials end in frames of {mark:g}, which count as data. If they pad, pass missing={mark:g}.")


def checked_inputs(inputs: np.ndarray) -> np.ndarray:
    inputs = inputs[:, :, None] if inputs.ndim == 2 else inputs
    if inputs.ndim != 3 or not inputs.size:
        raise InputError(f"The inputs have the shape {inputs.shape}. Give them as (trial, time, channel).")
    if (trial := _first_gap(inputs)) is not None:
        frame, channel = np.argwhere(~np.isfinite(inputs[trial]))[0]
        swapped = inputs.transpose(0, 2, 1)
        fits_swapped = _first_gap(swapped) is None and lengths_of(swapped).all()
        raise InputError(
            f"The input of trial {trial} is {inputs[trial, frame, channel]} at frame {frame}, channel {channel}, "
            "before the trial's end. Fill the gap: NaN or a mask may only pad all channels after the end."
            + (f" The inputs look transposed. {turned.SWAP}" if fits_swapped else "")
        )
    if not lengths_of(inputs).all():
        raise InputError(f"Trial {lengths_of(inputs).argmin()} has no frames. Remove it.")
    _warn_of_marks(inputs)
    return np.ascontiguousarray(inputs)  # sums round alike, whatever the order in a file


def _listed_over_time(given: Any, inputs: np.ndarray) -> tuple[np.ndarray, Names] | None:
    """Targets that are a list with a value for each frame of each trial."""
    if not is_list(given) or len(given) != len(inputs):
        return None
    each = [one_trial(trial, "targets")[0] for trial in given]
    if [np.shape(trial)[:1] for trial in each] != [(length,) for length in lengths_of(inputs)]:
        return None
    each = [labels.compact(trial) for trial in each]
    if not any(trial.dtype.kind == "U" for trial in each):
        values, names = stacked(given, "targets")
        return pad(values, inputs.shape[1]), names
    texts = [trial.astype(str).reshape(1, len(trial), -1) for trial in each]
    return np.concatenate([pad(trial, inputs.shape[1]) for trial in texts]), ()


def target_array(given: Any, inputs: np.ndarray) -> tuple[np.ndarray, Names]:
    """The targets in the shape in which they were given, and the names of their last axis."""
    try:
        if (listed := _listed_over_time(given, inputs)) is not None:
            return listed
        return labels.compact(given), one_trial(given, "targets")[1] if isinstance(given, pd.DataFrame) else ()
    except InputError:
        raise
    except ValueError:
        raise InputError(
            "The targets' lengths differ from those of the inputs. Give one for each frame of each trial."
        ) from None


def paired_with_cells(inputs: Any, targets: Any) -> Any:
    """The targets, one after another as the inputs are, if those come from a grid of MATLAB's cells."""
    layouts = [each.layout if isinstance(each, CellGrid) else None for each in (inputs, targets)]
    if isinstance(targets, np.ndarray) and targets.shape == layouts[0]:
        return targets.ravel()
    if layouts[0] != layouts[1]:
        what, layout = ("inputs", layouts[0]) if layouts[0] else ("targets", layouts[1])
        warn(
            f"The {what} are a cell array of the size {layout}, which is read row by row, while MATLAB's (:) goes "
            "column by column. To be sure that each trial gets its target, give both one size, or save both with (:)."
        )
    return targets


def check_count(shape: tuple[int, ...], targets: Any) -> None:
    """That there are as many targets as trials, in inputs of this `shape`."""
    own = (len(targets),) if isinstance(targets, list | tuple) else np.shape(targets)
    if len(shape) < 2 or own[:1] == shape[:1]:
        return
    text = targets.item() if isinstance(targets, np.ndarray) and targets.size == 1 else targets
    if isinstance(text, str) and len(text) == shape[0]:
        raise InputError(
            f"There are {shape[0]} trials of inputs, but the targets are one text. If each letter is a label, give "
            "list(targets), or in MATLAB save cellstr(targets(:))."
        )
    hint = turned.trials_elsewhere(shape, max(own) if len(own) == 2 and 1 in own else own[0]) if own else ""
    if shape[0] in own[1:]:
        hint = f" The targets look transposed: give numpy.moveaxis(targets, {own.index(shape[0], 1)}, 0)."
    elif own and not hint:
        hint = turned.trials_elsewhere(shape, own[-1])
    raise InputError(
        f"There are {shape[0]} trials of inputs, but the targets have the shape {own}. Put trials first in both.{hint}"
    )


def over_time(targets: np.ndarray, inputs: np.ndarray, whole_trial: bool) -> np.ndarray:
    """Numbers as (trial, time, output), or text as (trial, time). With `whole_trial`, a second axis is the outputs."""
    count, frames, channels = inputs.shape
    if targets.dtype.kind == "U" and not whole_trial and targets.shape in ((count, frames), (count, frames, 1)):
        texts = np.where(np.isnan(inputs[:, :, 0]), "", targets.reshape(count, frames))
        if (texts == "None").any():
            warn("Frames with the label 'None' are not scored. If it is a class, rename it; if not, leave it empty.")
        return np.where(labels.missing(texts), "", texts)
    targets = as_numbers(targets, "targets")
    if targets.ndim == 2:
        if whole_trial and targets.shape[1] == channels > frames:
            warn(
                f"The targets are read as {channels} outputs that hold for a whole trial of {frames} frames, but the "
                f"inputs look transposed. {turned.SWAP}"
            )
        targets = np.repeat(targets[:, None], frames, axis=1) if whole_trial else targets[:, :, None]
    if targets.ndim != 3 or targets.shape[1] != frames:
        hint = f" The inputs look transposed. {turned.SWAP}" if channels in targets.shape[1:] else ""
        if targets.shape[2:] == (frames,):
            hint = " The targets look transposed: give targets.transpose(0, 2, 1)."
        raise InputError(
            f"The inputs have the shape {inputs.shape}, and the targets {targets.shape}. Give a label for each trial, "
            f"or targets of shape ({count}, {frames}, outputs): time comes second, and channels last.{hint}"
        )
    return np.ascontiguousarray(np.where(np.isnan(inputs[:, :, :1]), np.nan, targets))
