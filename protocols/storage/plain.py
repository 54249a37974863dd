"""Settings as plain JSON and arrays, and back, so that files can hold them without pickle."""

from __future__ import annotations

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from brian2 import Quantity
from brian2.units.fundamentalunits import get_or_create_dimension

from neuron_models import NeuronModel, Spread
from plasticity import Optimiser, Rule

from .tables import Table

KINDS: dict[str, type] = {kind.__name__: kind for kind in (NeuronModel, Spread, Rule, Optimiser, Table)}


def flatten(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """`value` as JSON; its arrays go to `arrays`, named by a hash of their content."""
    if isinstance(value, Quantity):
        return {"$quantity": flatten(np.asarray(value)[()], arrays), "dimensions": list(value.dim._dims)}
    if isinstance(value, np.ndarray):
        key = hashlib.sha256(f"{value.dtype}{value.shape}".encode() + value.tobytes()).hexdigest()[:16]
        arrays[key] = value
        return {"$array": key}
    if type(value) in KINDS.values():
        fields = {field.name: flatten(getattr(value, field.name), arrays) for field in dataclasses.fields(value)}
        return {"$kind": type(value).__name__, **fields}
    if isinstance(value, Mapping):
        return {key: flatten(item, arrays) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [flatten(item, arrays) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    return value if value is None or isinstance(value, str | int | float) else {"$object": str(value)}


def written(value: Any, separator: str = " ") -> str:
    """A setting's value, short enough for a label."""
    if isinstance(value, tuple):
        return separator.join(map(str, value))
    return str(getattr(value, "name", value))


def inflate(value: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if isinstance(value, list):
        return tuple(inflate(item, arrays) for item in value)
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        return arrays[value["$array"]]
    if "$quantity" in value:
        return Quantity(inflate(value["$quantity"], arrays), dim=get_or_create_dimension(value["dimensions"]))
    fields = {key: inflate(item, arrays) for key, item in value.items() if key != "$kind"}
    return KINDS[value["$kind"]](**fields) if "$kind" in value else fields


def fingerprint(value: Any) -> str:
    return hashlib.sha256(json.dumps(flatten(value, {}), sort_keys=True).encode()).hexdigest()[:16]
