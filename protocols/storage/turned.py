"""Notices plain arrays whose axes are in another order than (trial, time, channel), and says how to mend them."""

from __future__ import annotations

import numpy as np

from neuron_models.errors import warn

SWAP = "If they are (trial, channel, time), as MNE has them, give inputs.transpose(0, 2, 1)."
EACH = "If each is (channel, time), give [trial.T for trial in inputs]."
NAME = "If they are right, name their axes: xarray.DataArray(inputs, dims=('trial', 'time', 'channel'))."
LOOKED_AT = 200_000  # values


def trials_elsewhere(shape: tuple[int, ...], count: int) -> str:
    """For inputs of a `shape` whose first axis is not as long as the targets are."""
    if len(shape) == 2 and shape[1] == count:
        return " The inputs look transposed. If they are (time, trial), give inputs.T."
    if len(shape) == 3 and shape[2] == count:
        return (
            " The inputs look transposed. If they are (channel, time, trial), as is usual in MATLAB, give "
            "inputs.transpose(2, 1, 0), or save permute(inputs, [3 2 1]). If they are (time, channel, trial), give "
            "inputs.transpose(2, 0, 1)."
        )
    if len(shape) == 3 and shape[1] == count:
        return (
            " The inputs look transposed. If they are (time, trial, channel), give inputs.transpose(1, 0, 2). If they "
            "are (channel, trial, time), give inputs.transpose(1, 2, 0)."
        )
    return ""


def turned_hint(shape: tuple[int, ...], channels: int) -> str:
    """For inputs of a `shape` whose last axis does not have the `channels` that were expected."""
    if shape[1:] == (channels, 1):
        return " If they are one trial of (time, channel), give inputs[None]."
    if shape[1] == channels:
        return f" The inputs look transposed. {SWAP}"
    if shape[0] == channels:
        return " The inputs look transposed. If they are (channel, time, trial), give inputs.transpose(2, 1, 0)."
    return ""


def _smoothness(values: np.ndarray, axis: int) -> float:
    """The correlation of neighbours along an axis."""
    turned = np.moveaxis(values, axis, 0)
    power = np.sqrt(np.sum(turned[1:] ** 2) * np.sum(turned[:-1] ** 2))
    return float(np.sum(turned[1:] * turned[:-1]) / power) if power else 0.0


def _follows_on(values: np.ndarray) -> bool:
    """Whether each trial is much more like the last than each frame is. Sorted conditions would repeat exactly."""
    sample = values[:500, :100, :4]
    if min(sample.shape[:2]) < 8 or np.isnan(sample).any() or np.mean(sample[1:] == sample[:-1]) > 0.1:
        return False
    sample = sample - sample.mean(axis=0)
    return _smoothness(sample, 0) > 0.8 and _smoothness(sample, 1) < 0.3


def warn_if_both_turned(inputs: np.ndarray, targets: np.ndarray) -> None:
    """Targets over time that are transposed as the inputs are pass every check of shapes."""
    count, frames, channels = inputs.shape
    if targets.shape[2] == channels > count and channels >= 8:
        order, line = "(channel, time, trial), as is usual in MATLAB", "transpose(2, 1, 0)"
    elif _follows_on(targets):
        order, line = "(time, trial, channel)", "transpose(1, 0, 2)"
    else:
        return
    warn(
        f"The inputs and targets are read as {count} trials of {frames} frames, but they look transposed. If they "
        f"are {order}, give inputs.{line} and targets.{line}. {NAME}"
    )


def warn_if_turned(inputs: np.ndarray) -> None:
    """Many neurons in a few bins are common, so the shape counts only if it is extreme, and time is not smooth."""
    _, frames, channels = inputs.shape
    if channels <= frames or channels < 8:
        return
    sample = inputs[: max(LOOKED_AT // (frames * channels), 2)]
    sample = np.nan_to_num(sample - np.nanmean(sample))
    along_time, along_channels = _smoothness(sample, 1), _smoothness(sample, 2)
    smooth = along_channels > 0.5 and 1 - along_channels < (1 - along_time) / 2
    if smooth or (channels >= 10 * frames and along_time < along_channels + 0.05):
        warn(f"The inputs are read as {frames} frames of {channels} channels, but they look transposed. {SWAP} {NAME}")
