"""Readers for the settings `silence` and `stimulate`."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from brian2 import Quantity

from neuron_models import InputError
from neuron_models.parsing import check_expression

from ..storage.axes import role_of
from . import values


def _by_layer(name: str, value: Any, example: str) -> dict[str, Any]:
    """From a mapping, or from a flag's texts such as ``layer1=0,3``."""
    found: dict[str, Any] = {}
    for item in value if isinstance(value, list | tuple) else [value]:
        if isinstance(item, str) and (item == "none" or "=" in item):
            item = {} if item == "none" else {item.partition("=")[0].strip(): item.partition("=")[2]}
        if not isinstance(item, Mapping) or not all(isinstance(key, str) for key in item):
            raise InputError(f"{name} has {item!r}. Name the layer, as in {name}={example}.")
        for layer in found.keys() & item.keys():
            raise InputError(f"{name} names '{layer}' twice. Give all of that layer's in one entry.")
        found |= item
    return dict(sorted(found.items()))


def _neurons(layer: str, given: Any) -> tuple[int, ...]:
    listed = np.atleast_1d(sorted(given) if isinstance(given, set | frozenset) else given)
    is_zeros_and_ones = len(listed) > 2 and listed.dtype.kind in "iuf" and np.isin(listed, (0, 1)).all()
    if listed.dtype == bool or is_zeros_and_ones or listed.ndim > 1:
        raise InputError(
            f"silence['{layer}'] is a mask, or has several axes. Give one list of the neurons' numbers, as "
            "np.flatnonzero(mask) does."
        )
    return tuple(sorted(set(values.several(values.whole(0), 0, 10**7)(f"silence['{layer}']", listed.tolist()))))


@values.takes("LAYER=NEURONS")
def read_silence(name: str, value: Any) -> dict[str, tuple[int, ...]]:
    return {layer: _neurons(layer, given) for layer, given in _by_layer(name, value, "{'layer1': [0, 3]}").items()}


def _in_order(layer: str, given: Any) -> Any:
    """A labelled array with time first. Its columns must be the neurons in order, since labels cannot be matched."""
    if isinstance(given, xr.DataArray) and given.ndim == 2:
        is_turned = role_of(given.dims[1]) == "time" or role_of(given.dims[0]) == "channel"
        is_turned = is_turned or str(given.dims[0]).endswith("neuron")
        given = (given.T if is_turned else given).to_pandas()
    if isinstance(given, pd.DataFrame) and given.columns.tolist() != list(range(given.shape[1])):
        raise InputError(
            f"The stimulus of '{layer}' has the columns {given.columns.tolist()[:10]}, but neurons are known only by "
            "their places. Put the columns in the layer's order (for inputs, that of result['channel']), "
            "and give their .values."
        )
    return given


def _stimulus(layer: str, given: Any) -> str | np.ndarray:
    if isinstance(given, str):
        check_expression(given)
        return given.strip()
    if isinstance(given, numbers.Real) and np.isfinite(float(given)):
        return repr(float(given))
    given = _in_order(layer, given)
    try:
        array = np.array(given, float)
    except (TypeError, ValueError):
        array = np.full((), np.nan)
    if isinstance(given, Quantity) or array.ndim != 2 or not array.size or not np.isfinite(array).all():
        shown = f"has the shape {array.shape}" if array.ndim not in (0, 2) else "is not made of plain, finite numbers"
        raise InputError(
            f"The stimulus of '{layer}' {shown}. Give an array of (time, neuron), with one row if it is constant, or "
            "an expression such as '0.5*int(i < 5)'."
        )
    return array


@values.takes("LAYER=EXPRESSION")
def read_stimulate(name: str, value: Any) -> dict[str, str | np.ndarray]:
    example = "{'layer1': '0.5*int(i < 5)'}"
    return {layer: _stimulus(layer, given) for layer, given in _by_layer(name, value, example).items()}
