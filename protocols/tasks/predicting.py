"""Asks a trained network about new data, or tests it again."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from neuron_models import InputError

from ..storage.result import Result, load


def evaluate(result: Result | str | os.PathLike[str], data: Any = None, **changes: Any) -> Result:
    """Test a trained network again, with frozen weights, and return a new `Result`.

    This is `Result.evaluate` as a function, so that it takes a path too, and so that `sweep` can vary `result`.

    Args:
        result: The trained network: a result, or the folder or file of a saved one.
        data: Other data to test on, in any form that the result's protocol takes; for gym, another environment. Without
            targets you get answers and recordings, but no scores. By default the result's own test is repeated.
        **changes: Any of the protocol's settings, such as `tau`, `record`, `silence` or `stimulate`, and run options
            such as `out`. The others keep the result's values.
    """
    return (result if isinstance(result, Result) else load(result)).evaluate(data, **changes)


def predict(result: Result | str | os.PathLike[str], data: Any, **changes: Any) -> np.ndarray:
    """Ask a network that `fit` or `trials` has trained about new data.

    Args:
        result: The trained network: a result of fit or trials, or the folder or file of a saved one.
        data: The new rows or trials, with the same inputs as in training and in any form that the protocol takes. They
            need no targets.
        **changes: Any of the protocol's settings, as for `Result.evaluate`, which also gives the probabilities and the
            data's coordinates.

    Returns:
        One label, or one array of values in the targets' own units, for each row or trial. A row with a gap gets NaN,
        or for labels None.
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
