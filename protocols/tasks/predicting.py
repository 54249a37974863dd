"""Asks a network that `fit` or `trials` trained about new data."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from neuron_models import InputError

from ..storage.result import Result, load
from .fit import predict_rows
from .trials import predict_trials


def predict(result: Result | str | os.PathLike[str], data: Any, **changes: Any) -> np.ndarray:
    """What a trained network answers: one label, or one array of values, for each row or trial of `data`.

    `data` is as for the protocol, without the target; `changes` are settings such as `backend`. A row with a gap gets
    NaN, or for labels None.
    """
    result = result if isinstance(result, Result) else load(result)
    if result.task not in ("fit", "trials"):
        raise InputError(f"Predictions need a result of 'fit' or 'trials', not of '{result.task}'.")
    return predict_rows(result, data, changes) if result.task == "fit" else predict_trials(result, data, changes)
