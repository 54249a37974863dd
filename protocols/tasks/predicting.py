"""Asks a trained network about new data, or tests it again."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from neuron_models import InputError

from ..storage.result import Result, load


def evaluate(result: Result | str | os.PathLike[str], data: Any = None, **changes: Any) -> Result:
    """`Result.evaluate`, for a result or the path of a saved one. It can be swept, also over `result`."""
    return (result if isinstance(result, Result) else load(result)).evaluate(data, **changes)


def predict(result: Result | str | os.PathLike[str], data: Any, **changes: Any) -> np.ndarray:
    """What a trained network answers: one label, or one array of values, for each row or trial of `data`.

    `data` is as for the protocol, without the target; `changes` are as for `Result.evaluate`, which also gives the
    probabilities and the data's coordinates. A row with a gap gets NaN, or for labels None.
    """
    result = result if isinstance(result, Result) else load(result)
    if result.task not in ("fit", "trials"):
        raise InputError(f"Predictions need a result of 'fit' or 'trials', not of '{result.task}'.")
    if data is None:
        raise InputError("There is nothing to answer. Give data, or use result.evaluate() for the result's own test.")
    answered = result.protocol.evaluate(result, data, changes, without_targets=True)
    answers = answered["predicted"]
    if "classes" not in answered.data or answers.ndim > 1 or not answers.isnull().any():
        return np.asarray(answers.values)
    labels = answered["classes"].values[answered["probabilities"].fillna(0).values.argmax(axis=-1)]
    return np.where(answers.isnull(), np.array(None), labels.astype(object))
