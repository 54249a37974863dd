"""Data in trials: one plain value, from arrays, xarrays, long tables, files, or a function that draws them."""

from __future__ import annotations

import copy
import itertools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from neuron_models import InputError
from neuron_models.errors import in_quotes, unknown, warn

from . import arrays, axes, labels, padding
from .long_tables import from_long_table, warn_if_long, with_index_as_columns
from .neurogym import EnvironmentTrials, is_environment
from .padding import lengths_of, pad
from .spikes import SpikeEvents, Spikes, are_spikes
from .tables import Reading, read_table, with_gaps
from .turned import turned_hint, warn_if_both_turned, warn_if_turned
from .variables import RECIPES

__all__ = [
    "Trials",
    "as_draw",
    "draw_trials",
    "has_targets",
    "lengths_of",
    "pad",
    "read_trials",
    "read_unlabelled",
    "turned_hint",
]

INPUT_NAMES, TARGET_NAMES = ("inputs", "x", "X"), ("targets", "y", "Y", "labels", "label", "target")
PLAINLY = Reading()
USUAL_FRAME = 1e-3  # seconds
DrawTrial = Callable[[np.random.Generator], tuple[Any, Any]]


@dataclass(frozen=True)
class Trials:
    """`inputs` are (trial, time, channel), with NaN after the end of a shorter trial.

    `targets` have one entry for each trial; or are numbers of (trial, time, output), with NaN where nothing is
    scored; or text of (trial, time), which is empty there. The other fields hold what the source said beside them.
    """

    inputs: np.ndarray
    targets: np.ndarray
    channels: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    frame: float | None = None  # in seconds
    kind: str | None = None  # labels or values
    coordinates: Mapping[str, np.ndarray] = field(default_factory=dict)  # each has a value for each trial
    times: np.ndarray | None = None  # of each frame, in the data's own unit
    spikes: SpikeEvents | None = None  # with these, `inputs` are one channel of zeros that gives the lengths

    def __len__(self) -> int:
        return len(self.inputs)

    def __repr__(self) -> str:
        trials, frames, channels = self.inputs.shape
        return f"<{trials} trials of {frames} frames and {self.spikes.channels if self.spikes else channels} channels>"

    def __getitem__(self, chosen: np.ndarray) -> Trials:
        coordinates = {name: values[chosen] for name, values in self.coordinates.items()}
        arrays = {"inputs": self.inputs[chosen], "targets": self.targets[chosen], "coordinates": coordinates}
        return replace(self, **arrays, spikes=self.spikes and self.spikes[chosen])  # type: ignore[arg-type]

    @property
    def lengths(self) -> np.ndarray:
        return lengths_of(self.inputs)

    def padded(self, frames: int) -> Trials:
        targets = pad(self.targets, frames) if self.targets.ndim > 1 else self.targets
        times = None if self.times is None else pad(self.times[None], frames)[0]
        return replace(self, inputs=pad(self.inputs, frames), targets=targets, times=times)


def _refuse_mne(given: Any) -> None:
    """NumPy takes its objects for arrays, but their time comes last, and their trigger channels hold the labels."""
    if type(given).__module__.partition(".")[0] == "mne":
        raise InputError(
            f"MNE's {type(given).__name__} is not read as it is. Pick its channels, and name its axes. {RECIPES}"
        )


def _input_array(given: Any, found: axes.Axes, reading: Reading) -> tuple[np.ndarray, dict[str, Any]]:
    _refuse_mne(given)
    if found:
        values, details = padding.as_numbers(axes.in_order(given, found), "inputs"), axes.details_of(given, found)
    elif padding.is_list(given):
        values, channels = padding.stacked(given, "inputs")
        details = {"channels": channels}
    else:
        values, details = padding.as_numbers(given, "inputs"), {}
    return with_gaps(values, reading.missing), details


def _unlabelled(inputs: np.ndarray, details: Mapping[str, Any]) -> Trials:
    return Trials(padding.checked_inputs(inputs), np.zeros(len(inputs)), **details)


def _with_targets(
    trials: Trials,
    given: Any,
    kind: str | None,
    names: tuple[str, ...] = (),
    whole_trial: bool | None = None,
    marks: tuple[str, ...] = (),
) -> Trials:
    """`whole_trial` says that a second axis holds outputs and not time, where that is known."""
    inputs, frames = trials.inputs, trials.inputs.shape[1]
    targets, own_names = padding.target_array(given, inputs)
    targets = with_gaps(targets, marks)
    names, said = names or own_names, "labels" if labels.is_categorical(given) else None
    if targets.shape[1:] == (1,):
        targets, names = targets[:, 0], ()
    in_doubt = whole_trial is None and targets.shape[1:] == (frames,)
    whole_trial = targets.ndim == 2 and (targets.shape[1] != frames if whole_trial is None else whole_trial)
    if in_doubt and kind == "labels" and labels.is_one_hot(targets) and (targets.sum(axis=1) == 1).all():
        raise InputError(
            f"The targets {targets.shape} could be one-hot for {frames} classes, or labels for {frames} frames. Give "
            "targets.argmax(axis=1) for the first, or targets[:, :, None] for the second."
        )
    if (whole_trial or targets.shape[1:-1] == (frames,)) and labels.is_one_hot(targets):
        if kind == "labels":
            targets, names, whole_trial = labels.from_one_hot(targets, names), (), False
            said = "labels"
        elif kind is None:
            warn(
                f"The targets look one-hot, and are taken as {targets.shape[-1]} amounts. For classes, pass "
                "kind='labels'; for amounts, kind='values'."
            )
    if targets.ndim > 1:
        targets = padding.over_time(labels.as_amounts(targets, said or kind), inputs, whole_trial)
    elif targets.dtype.kind == "c":
        raise InputError("The targets are complex. Give their real and imaginary parts as two outputs.")
    labels.check_scored(targets)
    if said is None and kind != "values":
        labels.warn_of_marks(targets)
    return replace(trials, targets=targets, outputs=names if targets.shape[2:] == (len(names),) else (), kind=said)


def from_spikes(inputs: Sequence[Spikes], frame: float) -> Trials:
    """Without targets. `frame` is in seconds."""
    events, lengths = SpikeEvents.of(list(inputs), frame)
    running = np.where(np.arange(lengths.max()) < lengths[:, None], np.float32(0), np.float32(np.nan))
    return Trials(running[:, :, None], np.zeros(len(lengths)), frame=frame, spikes=events)


def from_spike_pair(
    inputs: Sequence[Spikes], targets: Any, kind: str | None, frame: float, whole_trial: bool | None = None
) -> Trials:
    trials = from_spikes(inputs, frame)
    padding.check_count(trials.inputs.shape, targets)
    return _with_targets(trials, targets, kind, whole_trial=whole_trial)


def from_pair(
    inputs: Any, targets: Any, kind: str | None = None, reading: Reading = PLAINLY, frame: float = USUAL_FRAME
) -> Trials:
    """`frame` is the width of the bins, if the inputs are `Spikes`."""
    if are_spikes(inputs):
        return from_spike_pair(inputs, targets, kind, frame)
    shared: axes.Axes = {"trial": targets.dims[0]} if axes.has_names(targets) and targets.ndim == 1 else {}
    found = axes.find_axes(inputs, "inputs", shared) if axes.has_names(inputs) else {}
    values, details = _input_array(inputs, found, reading)
    targets = padding.paired_with_cells(inputs, targets)
    if found:
        targets = axes.aligned_rows(targets, inputs, found["trial"])
    names: tuple[str, ...] = ()
    whole_trial = None
    if axes.has_names(targets):
        own = axes.target_axes(targets, found)
        if found or axes.role_of(own.get("time", "time")) == "time":
            whole_trial = "time" not in own
        targets = axes.aligned(targets, own, inputs, found) if found else targets
        names, targets = axes.names_along(targets, own.get("channel")), targets.transpose(*own.values()).data
    padding.check_count(values.shape, targets)
    trials = _with_targets(_unlabelled(values, details), targets, kind, names, whole_trial, reading.missing)
    if not found and not trials.channels and trials.targets.ndim == 1:
        warn_if_turned(trials.inputs)
    elif not found and not padding.is_list(inputs) and trials.targets.ndim == np.ndim(inputs) == 3:
        warn_if_both_turned(trials.inputs, trials.targets)
    return trials


def _names(given: str | Sequence[str] | None, found: Any) -> list[str]:
    """One name, or several with commas between them."""
    if isinstance(given, str):
        return [given] if given in found else [name.strip() for name in given.split(",")]
    return list(given or ())


def _chosen(found: Any, given: str | Sequence[str] | None, usual: Sequence[str], flag: str) -> list[str]:
    if names := _names(given, found) or [name for name in usual if name in found][:1]:
        return names
    raise InputError(
        f"Nothing is named {' or '.join(usual)}. Choose one of these with {flag}: {in_quotes(list(found)[:200])}."
    )


def _choose_array(found: Mapping[str, Any], name: str | None, usual: Sequence[str], flag: str) -> Any:
    """The array of that name; or those of several names, each (trial, time), as its channels."""
    names = _chosen(found, name, usual, flag)
    for each in names:
        if each not in found:
            raise unknown("array", each, list(map(str, found)))
    if len(names) == 1:
        return found[names[0]]
    parts = [found[each] for each in names]
    are_alike = all(map(axes.has_names, parts)) and len({frozenset(part.dims) for part in parts}) == 1
    if are_alike and "channel" not in parts[0].dims:
        return xr.concat(parts, pd.Index(names, name="channel"), coords="minimal", compat="override", join="exact")
    raise InputError(f"{flag} names the arrays {in_quotes(names)}. Join them into one of (trial, time, channel).")


def _opened(source: Any, inputs: str | None) -> Any:
    """Named arrays, or else the source of a long table."""
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in arrays.SUFFIXES:
        source = arrays.read_arrays(source)
        if isinstance(source, np.ndarray) and not source.dtype.names:
            return {"inputs": source}
    if isinstance(source, xr.DataArray):
        of_trials = {
            name: values
            for name, values in source.coords.items()
            if any(axes.role_of(axis) in ("trial", None) for axis in values.dims)
        }
        source = axes.with_channels(source, _names(inputs, ()))
        return {**of_trials, "inputs": source, inputs or "inputs": source}
    if isinstance(source, xr.Dataset):
        return {name: source[name] for name in source.variables}
    return with_index_as_columns(source) if isinstance(source, pd.DataFrame) else source


def _is_long(source: Any, inputs: str | None) -> bool:
    if not isinstance(source, Mapping):
        is_records = isinstance(source, np.ndarray) and bool(source.dtype.names)
        return is_records or isinstance(source, str | os.PathLike | pd.DataFrame)
    named = [name for name in _names(inputs, source) or INPUT_NAMES if name in source]
    if named and not _is_column(source[named[0]]):
        return False
    trial = next((name for name in source if axes.role_of(name) == "trial"), None)
    return trial is not None and getattr(source[trial], "dims", None) != (trial,) and _is_column(source[trial])


def _is_wide(source: Any) -> bool:
    """Whether it is a DataFrame of (trial, time)."""
    if not isinstance(source, pd.DataFrame) or "trial" in map(axes.role_of, source.columns):
        return False
    return source.index.nlevels == 1 and (source.index.is_unique or source.index.name is None)


def _is_column(values: Any) -> bool:
    return not any(np.ndim(item) for item in list(values)[:1]) if padding.is_list(values) else np.ndim(values) == 1


def _from_table(
    source: Any, inputs: Any, target: Any, reading: Reading, labelled: bool = True, channels: Sequence[str] = ()
) -> tuple[Trials, Any, tuple[str, ...]]:
    expected = ("trial", *_names(target, ()))
    table = read_table("data", source, replace(reading, expected=expected))
    usual = sorted({match for name in TARGET_NAMES for match in table.matches(name)})
    if labelled and not target and len(usual) > 1:
        raise InputError(f"Each of the columns {usual} could be the target. Give target=... one of them.")
    wanted = _chosen(table.columns, target, usual or TARGET_NAMES, "target=...") if labelled else []
    unused = [] if labelled else usual
    columns = _names(inputs, table.columns) or (channels if all(map(table.matches, channels)) else ())
    values, targets, details = from_long_table(table, columns, wanted, unused)
    if len(wanted) == 1 and isinstance(source, pd.DataFrame) and labels.is_categorical(source.get(wanted[0])):
        details["kind"] = "labels"
    return _unlabelled(values, details), targets, tuple(wanted) if len(wanted) > 1 else ()


def read_trials(
    source: Any,
    inputs: str | None = None,
    target: str | None = None,
    kind: str | None = None,
    reading: Reading = PLAINLY,
    channels: Sequence[str] = (),
) -> Trials:
    """From a pair (inputs, targets); or by their names from a mapping, an xarray, a long table or a file.

    With `kind` = "labels", one-hot targets become labels. `channels` are those of a trained network: if a long table
    has them all, they are its inputs.
    """
    if isinstance(source, Trials):
        return source
    if isinstance(source, tuple | list) and len(source) == 2:
        warn_if_long(source[0], {})
        return from_pair(source[0], source[1], kind, reading)
    found = _opened(source, inputs)
    if _is_long(found, inputs):
        trials, targets, names = _from_table(found, inputs, target, reading, channels=channels)
        labelled = _with_targets(trials, targets, kind, names)
        return replace(labelled, kind=labelled.kind or trials.kind)
    if not isinstance(found, Mapping):
        _refuse_mne(source)
        hint = " For a list of (inputs, target), give tuple(zip(*data))." if padding.is_list(source) else ""
        raise InputError(
            f"A {type(source).__name__} holds no trials. Give (inputs, targets), a long table, a file, or a function "
            f"that draws one.{hint}"
        )
    given, targets = _inputs_in(found, inputs), _choose_array(found, target, TARGET_NAMES, "target=...")
    warn_if_long(given, found)
    return from_pair(given, targets, kind, reading)


def has_targets(source: Any, inputs: str | None = None, target: str | None = None, reading: Reading = PLAINLY) -> bool:
    """Whether `read_trials` would find any."""
    if isinstance(source, Trials | tuple):
        return isinstance(source, Trials) or len(source) == 2
    found = _opened(source, inputs)
    if _is_long(found, inputs):
        table = read_table("data", found, replace(reading, expected=("trial",)))
        return any(map(table.matches, _names(target, table.columns) or TARGET_NAMES))
    return isinstance(found, Mapping) and any(name in found for name in _names(target, found) or TARGET_NAMES)


def _inputs_in(found: Mapping[str, Any], name: str | None) -> Any:
    return _choose_array(found, name, INPUT_NAMES, "inputs=...")


def read_unlabelled(
    source: Any, inputs: str | None = None, channels: Sequence[str] = (), reading: Reading = PLAINLY
) -> Trials:
    """Trials in any form, whose targets are not read, and are 0. Of a long table, the `channels` are read."""
    if isinstance(source, Trials):
        return source
    if _is_wide(source) and not channels and not inputs:
        return _unlabelled(with_gaps(padding.as_numbers(source, "inputs"), reading.missing), {})
    found = _opened(source, inputs)
    if _is_long(found, inputs):
        return _from_table(found, channels or inputs, None, reading, labelled=False)[0]
    given = _inputs_in(found, inputs) if isinstance(found, Mapping) else found
    return _unlabelled(
        *_input_array(given, axes.find_axes(given, "inputs", {}) if axes.has_names(given) else {}, reading)
    )


def as_draw(source: Any) -> Any:
    """A NeuroGym environment as a function that draws trials; any other source as it is."""
    return EnvironmentTrials(source) if is_environment(source) else source


def drawn_pairs(draw: DrawTrial, rng: np.random.Generator, first: int = 0) -> Iterator[tuple[Any, Any]]:
    """Trial after trial, of which the first has this number."""
    name = getattr(draw, "__name__", "that draws trials")
    for number in itertools.count(first):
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
        yield copy.deepcopy((pair[0], pair[1]))  # it may fill the same arrays again


def draw_trials(
    draw: DrawTrial,
    count: int,
    rng: np.random.Generator,
    kind: str | None = None,
    frame: float = USUAL_FRAME,
    streams: bool = False,
) -> Trials:
    """If the caller `streams` spikes, a function that draws them gives one trial only."""
    draw = draw.fresh() if isinstance(draw, EnvironmentTrials) else draw
    source = drawn_pairs(draw, rng)
    pairs = [next(source)]
    pairs += itertools.islice(source, 0 if streams and isinstance(pairs[0][0], Spikes) else count - 1)
    inputs, targets = map(list, zip(*pairs, strict=True))
    if not isinstance(draw, EnvironmentTrials):
        return from_pair(inputs, targets, kind, frame=frame)
    trials = _with_targets(read_unlabelled(inputs), targets, kind or draw.kind)
    return replace(trials, frame=draw.frame, kind=trials.kind or draw.kind)
