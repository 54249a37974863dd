"""Values as people keep them (masked, as bytes, as categories, one-hot) become plain numbers or text."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from neuron_models import InputError
from neuron_models.errors import warn

NOT_SCORED = (-1, -100)  # as Keras and PyTorch mark it


def _text(value: object) -> str:
    if not isinstance(value, bytes):
        return str(value)
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("cp1252", errors="replace")


def unmasked(given: Any) -> np.ndarray:
    """An array, with NaN or None where `given` is masked."""
    if isinstance(given, list | tuple) and any(isinstance(item, np.ma.MaskedArray) for item in given):
        return np.array([None if item is np.ma.masked else unmasked(item)[()] for item in given])
    if not isinstance(given, np.ma.MaskedArray) or given.dtype.names or not np.ma.is_masked(given):
        return np.asarray(given)
    if given.dtype.kind in "mM":
        return np.where(given.mask, np.array("NaT", given.dtype), given.data)
    if given.dtype.kind in "biufc":
        return np.where(given.mask, np.nan, given.data)
    return np.where(given.mask, np.array(None), given.data.astype(object))


def plain(given: Any) -> np.ndarray:
    """Numbers with NaN in the gaps, or text with nothing in them. Dates become text, and durations seconds."""
    values = unmasked(given)
    if values.dtype.kind == "m":
        return np.asarray(values / np.timedelta64(1, "s"))
    if values.dtype.kind not in "OSMT":
        return values
    flat = values.ravel().astype(object) if values.dtype.kind == "T" else values.ravel()
    if any(isinstance(item, list | tuple | dict) or np.ndim(item) for item in flat if not isinstance(item, str)):
        raise ValueError("it holds Python objects or rows of unequal length")
    gaps = pd.isna(flat)
    if values.dtype.kind == "O" and all(isinstance(item, numbers.Real | np.bool_) for item in flat[~gaps]):
        return np.where(gaps, np.nan, flat).astype(float).reshape(values.shape)
    texts = ["" if gap else _text(item) for item, gap in zip(flat, gaps, strict=True)]
    return np.array(texts, object).reshape(values.shape)


def compact(given: Any) -> np.ndarray:
    """As `plain`, with text of a fixed width."""
    values = plain(given)
    return values.astype(str) if values.dtype == object else values


def as_amounts(targets: np.ndarray, kind: str | None) -> np.ndarray:
    """Text that spells numbers as those numbers, if they are amounts by `kind` or by their fractions."""
    if targets.dtype.kind != "U" or kind == "labels":
        return targets
    try:
        amounts = np.where(missing(targets), "nan", targets).astype(float)
    except ValueError:
        return targets
    return amounts if kind == "values" or (np.nan_to_num(amounts) % 1).any() else targets


def is_categorical(given: Any) -> bool:
    kinds = list(given.dtypes) if isinstance(given, pd.DataFrame) else [getattr(given, "dtype", None)]
    return len(kinds) == 1 and isinstance(kinds[0], pd.CategoricalDtype)


def missing(targets: np.ndarray) -> np.ndarray:
    return np.isnan(targets) if targets.dtype.kind == "f" else np.isin(targets.astype(str), ("", "nan", "None"))


def is_one_hot(targets: np.ndarray) -> bool:
    """Whether the last axis has a 1 for the class and 0 for the others. Rows of zeros or NaN have no label."""
    if targets.ndim < 2 or targets.shape[-1] < 2 or targets.dtype.kind not in "biuf":
        return False
    filled = np.nan_to_num(targets.astype(float))
    return bool(np.isin(filled, (0, 1)).all() and filled.sum(axis=-1).max() == 1)


def from_one_hot(targets: np.ndarray, names: Sequence[str] = ()) -> np.ndarray:
    """Without the last axis: the name of the column that has the 1, or else its number."""
    hot = targets == 1
    places, labelled = hot.argmax(axis=-1), hot.any(axis=-1)
    if names and not all(name.isdecimal() for name in names):
        return np.where(labelled, np.array(names)[places], "")
    found = np.array(list(map(int, names)))[places] if names else places
    return found if labelled.all() else np.where(labelled, found, np.nan)


def check_scored(targets: np.ndarray) -> None:
    if targets.dtype.kind == "f" and np.isinf(targets).any():
        raise InputError(
            f"A target of trial {np.argwhere(np.isinf(targets))[0, 0]} is infinite. Use NaN where nothing is scored."
        )
    unscored = missing(targets).reshape(len(targets), -1).all(axis=1)
    if unscored.any():
        raise InputError(
            f"Trial {unscored.argmax()} has nothing to score: all its targets are missing. Give it one, or remove "
            + ("it." if unscored.sum() == 1 else f"the {unscored.sum()} such trials.")
        )


def warn_of_marks(labels: np.ndarray) -> None:
    """Among labels for whole trials, -1 is a class if the other is 1. Among more, it may mark trials without one."""
    if labels.ndim != 1 or labels.dtype.kind not in "if" or (labels % 1).any():
        return
    negative, others = np.unique(labels[labels < 0]), np.unique(labels[labels >= 0])
    if len(negative) == 1 and negative[0] in NOT_SCORED and len(others) > 1:
        mark = int(negative[0])
        warn(
            f"{(labels == mark).sum()} trials have the label {mark}, which counts like any other. If it means 'not "
            f"scored', leave them out: inputs[labels != {mark}], labels[labels != {mark}]. If it is a class, give the "
            "labels as text or as categories."
        )
