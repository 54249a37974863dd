"""Tells trials, time and channels apart by the names of an xarray's axes, or of a table's columns."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from neuron_models import InputError
from neuron_models.errors import warn

from .labels import compact

ROLES = ("trial", "time", "channel")
_WORDS = {
    "trial": "trial|epoch|batch|instance|case|sweep|repetition",
    "time": "time|t|frame|bin|step|time_?(?:step|point|bin|stamp)",
    "channel": "channel|chan|ch|neuron|unit|cell|roi|electrode|sensor|feature|input|output|class(?:e)?|variable",
}
_ENDINGS = "id|index|idx|number|num|no|nr|name|s|ms|sec|seconds"
Axes = dict[str, Hashable]  # the name of the axis that has each role


def role_of(name: Hashable) -> str | None:
    """'Trial', 'trial_id', 'times' and 'Time (ms)' all count."""
    spelled = re.sub(r"[\W_]+", "_", str(name).casefold()).strip("_")
    for role, words in _WORDS.items():
        if re.fullmatch(rf"(?:n_)?(?:{words})s?(?:_?(?:{_ENDINGS}))?", spelled):
            return role
    return None


def has_names(array: Any) -> bool:
    """Whether it is an xarray whose axes somebody named."""
    return isinstance(array, xr.DataArray) and not all(re.fullmatch(r"(phony_)?dim_\d+", str(d)) for d in array.dims)


def find_axes(array: xr.DataArray, what: str, known: Axes, roles: tuple[str, ...] = ROLES) -> Axes:
    """Axes that are `known` from another array keep their role. One whose name says nothing takes the role left."""
    found = {role: name for role, name in known.items() if name in array.dims}
    for name in sorted(array.dims, key=lambda name: not str(name).casefold().startswith(ROLES)):
        role = role_of(name)
        if name not in found.values() and role in roles and role not in found:
            found[str(role)] = name
    unnamed, left = [name for name in array.dims if name not in found.values()], [r for r in roles if r not in found]
    if len(unnamed) > len(left) or roles[0] not in [*found, *left[: len(unnamed)]]:
        raise InputError(
            f"The {what} have the axes {array.dims}. Give them the axes {roles}: select with .sel, join several with "
            f".stack, or add one with .expand_dims('{roles[0]}')."
        )
    guessed = dict(zip(left, unnamed, strict=False))
    if (len(guessed) > 1 or any(map(role_of, unnamed))) and has_names(array):
        renaming = {name: role for role, name in guessed.items()}
        warn(
            f"The names of the {what}' axes {array.dims} do not say which is which, and those in doubt are read "
            f"in their order. Say so, or otherwise, with .rename({renaming})."
        )
    return {role: (found | guessed)[role] for role in roles if role in found | guessed}


def names_along(array: xr.DataArray, axis: Hashable | None) -> tuple[str, ...]:
    if axis not in array.indexes:
        return ()
    return distinct_names(array.indexes[axis])


def distinct_names(index: pd.Index) -> tuple[str, ...]:
    """Nothing, if the names cannot tell the entries apart."""
    entries = ["_".join(map(str, entry)) for entry in index] if isinstance(index, pd.MultiIndex) else compact(index)
    names = tuple(map(str, entries))
    return names if len(set(names)) == len(names) else ()


def uneven(steps: np.ndarray) -> tuple[np.ndarray, float]:
    """Which steps of a time differ from the usual one by more than rounding would; and that one."""
    usual = float(np.quantile(steps, 0.5, method="lower")) if steps.size else 0.0
    return np.abs(steps - usual) > 0.45 * usual, usual


def _warn_of_times(times: np.ndarray, axis: Hashable) -> None:
    odd, usual = uneven(steps := np.diff(times))
    if (steps < 0).any():
        warn(f"Frames are read in their order, but '{axis}' does not rise. Use .sortby('{axis}').")
    elif odd.any():
        warn(
            f"'{axis}' goes from {times[odd.argmax()]:g} to {times[odd.argmax() + 1]:g}, but its usual step is "
            f"{usual:g}. Frames are equally long: resample, or use .drop_vars('{axis}') if that is meant."
        )


def details_of(array: xr.DataArray, axes: Axes) -> dict[str, Any]:
    """What the coordinates say, as fields of `Trials`."""
    coordinates = {
        "trial" if name == axes["trial"] else str(name): compact(values.values)
        for name, values in array.coords.items()
        if values.dims == (axes["trial"],) and not any(isinstance(value, tuple) for value in values.values[:1])
    }
    times = compact(array[axes["time"]].values) if axes.get("time") in array.coords else None
    times = times.astype(float) if times is not None and times.dtype.kind in "iuf" else None
    if times is not None:
        _warn_of_times(times, axes["time"])
    return {"channels": names_along(array, axes.get("channel")), "coordinates": coordinates, "times": times}


def with_channels(array: xr.DataArray, names: Sequence[str]) -> xr.DataArray:
    """Only the channels of these names, if it has them all."""
    for axis in array.dims:
        have = names_along(array, axis)
        if names and role_of(axis) in ("channel", None) and set(names) <= set(have):
            return array.isel({axis: list(map(have.index, names))})
    return array


def in_order(array: xr.DataArray, axes: Axes) -> np.ndarray:
    """(trial, time, channel), with a length of 1 where there is no such axis."""
    values = np.asarray(array.transpose(*axes.values()).values)
    return np.expand_dims(values, tuple(place for place, role in enumerate(ROLES) if role not in axes))


def _paired(array: xr.DataArray, axis: Hashable, other: xr.DataArray, its_axis: Hashable) -> xr.DataArray:
    """An array in the order of another along one axis, if both have coordinates for it."""
    if axis not in array.indexes or its_axis not in other.indexes:
        return array
    have, wanted = array.indexes[axis], other.indexes[its_axis]
    if have.equals(wanted):
        return array
    if have.is_unique and wanted.isin(have).all():
        return array.isel({axis: have.get_indexer(wanted)})
    if len(have) == len(wanted):
        warn(
            f"The inputs and the targets have different coordinates for '{axis}', and are paired in their order. To "
            "pair them by coordinate, use xarray.align(inputs, targets)."
        )
    return array


def aligned(targets: xr.DataArray, own: Axes, inputs: xr.DataArray, theirs: Axes) -> xr.DataArray:
    """The targets in the order of the inputs' trials and times."""
    for role in ("trial", "time"):
        targets = _paired(targets, own.get(role), inputs, theirs.get(role))
    return targets


def aligned_rows(targets: Any, inputs: xr.DataArray, axis: Hashable) -> Any:
    """A Series or DataFrame in the order of the inputs' trials, if its index is named as their axis."""
    if not isinstance(targets, pd.Series | pd.DataFrame) or axis not in inputs.indexes:
        return targets
    if targets.index.name != axis:
        have, wanted = targets.index, inputs.indexes[axis]
        if not have.equals(wanted) and set(have) == set(wanted):
            warn(
                f"The targets' index has the inputs' '{axis}' in another order, but they are paired by place. To "
                f"pair them by it, give targets.rename_axis('{axis}'); if not, give targets.values."
            )
        return targets
    places = xr.DataArray(np.arange(len(targets)), {axis: targets.index}, [axis])
    return targets.iloc[_paired(places, axis, inputs, axis).values]


def target_axes(targets: xr.DataArray, of_inputs: Axes) -> Axes:
    """Beside named inputs, a second axis is time only if its name says so."""
    found = find_axes(targets, "targets", {role: name for role, name in of_inputs.items() if role != "channel"})
    second = found.get("time")
    if of_inputs and targets.ndim == 2 and second not in (None, of_inputs.get("time")) and role_of(second) != "time":
        return {"trial": found["trial"], "channel": second}
    return found


def one_trial(given: Any, what: str) -> tuple[Any, tuple[str, ...]]:
    """One trial of a list, with time first, and the names of its channels."""
    if isinstance(given, pd.DataFrame):
        return given, () if isinstance(given.columns, pd.RangeIndex) else distinct_names(given.columns)
    if not has_names(given):
        return given, ()
    axes = find_axes(given, what, {}, ROLES[1:])
    return given.transpose(*axes.values()).values, names_along(given, axes.get("channel"))


def _has_rows(values: Any) -> bool:
    return isinstance(values, list | tuple) or getattr(values, "ndim", 0) > 0


def _unlike_rows(name: Hashable) -> int:
    """Neurons and times can be either samples or features."""
    word = str(name).casefold().removesuffix("s")
    return -1 if word in ("sample", "row", "trial") else int(word in ("feature", "channel", "input", "variable"))


def rows_first(columns: Mapping[Any, Any]) -> dict[Any, Any]:
    """For a table: each xarray with the axis of its samples first, and those in one order."""
    named = [array for array in columns.values() if has_names(array) and array.ndim]
    if not named:
        return dict(columns)
    lengths = {len(other) for other in columns.values() if not has_names(other) and _has_rows(other)}
    shared = [name for name in named[0].dims if all(name in array.dims for array in named)]
    shared = [name for name in shared if named[0].sizes[name] in lengths] or shared
    rows = min(shared, key=_unlike_rows, default=None)
    return {
        key: _paired(array, rows, named[0], rows).transpose(rows, ...)
        if has_names(array) and rows in array.dims
        else array
        for key, array in columns.items()
    }


def as_frame(inputs: Any) -> Any:
    """An xarray of samples by named features as a DataFrame; anything else as it is."""
    if not has_names(inputs) or inputs.ndim != 2:
        return inputs
    names = names_along(inputs, inputs.dims[1])
    return pd.DataFrame(inputs.values, columns=list(names)) if names else inputs
