"""Settings as plain JSON and arrays, and back, so that files can hold them without pickle."""

from __future__ import annotations

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from brian2 import Quantity, TimedArray, second
from brian2.units.fundamentalunits import get_or_create_dimension

from networks import Connection
from neuron_models import NEURONS, NeuronModel, Spread, Uniform
from plasticity import Optimiser, Rule

from .digest import digest
from .network import TrainedNetwork
from .spikes import SpikeEvents
from .tables import Table
from .trials import Trials

KINDS: dict[str, type] = {
    kind.__name__: kind
    for kind in (NeuronModel, Spread, Uniform, Rule, Optimiser, Connection, Table, Trials, SpikeEvents, TrainedNetwork)
}
# Fields that format 1 lacks are left out where they have their defaults, so that its fingerprints stay.
_FORMAT_1_FIELDS = {NeuronModel: 5, Rule: 10, Table: 2, Trials: 2}


@dataclasses.dataclass(frozen=True)
class NotStored:
    """Stands in a result's settings for what no file holds: a function, an environment, or a model with a function."""

    name: str

    def __str__(self) -> str:
        return self.name

    @classmethod
    def of(cls, value: Any) -> NotStored:
        """What a result would hold in its place."""
        return value if isinstance(value, cls) else cls(_name_of(flatten(value, {})))


def _origin_by_name(name: str) -> str:
    """Format 1 has no `origin`, and told it by a model's name."""
    shipped = NEURONS.get(name.rpartition(" ")[2])
    return shipped.origin if shipped else ""


def _stored_fields(value: Any) -> list[str]:
    fields = [field for field in dataclasses.fields(value) if field.compare]
    always = _FORMAT_1_FIELDS.get(type(value), len(fields))

    def is_default(field: dataclasses.Field[Any]) -> bool:
        default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
        default = _origin_by_name(value.name) if field.name == "origin" else default
        return flatten(getattr(value, field.name), {}) == flatten(default, {})

    return [field.name for place, field in enumerate(fields) if place < always or not is_default(field)]


def _unstorable(value: Any) -> dict[str, str]:
    function = getattr(value, "pyfunc", None) or value
    name = getattr(function, "__name__", None) or (
        str(value) if isinstance(value, gymnasium.Env) else type(value).__name__
    )
    return {"$object": name, "digest": digest(value)}


def flatten(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """`value` as JSON; its arrays go to `arrays`, named by a hash of their content."""
    if isinstance(value, Quantity):
        return {"$quantity": flatten(np.asarray(value)[()], arrays), "dimensions": list(value.dim._dims)}
    if isinstance(value, np.ndarray) and value.dtype == object:  # text whose cells differ much in length
        texts, codes = np.unique(value, return_inverse=True)
        return {"$texts": texts.tolist(), "codes": flatten(codes.reshape(value.shape), arrays)}
    if isinstance(value, np.ndarray):
        key = hashlib.sha256(f"{value.dtype}{value.shape}".encode() + value.tobytes()).hexdigest()[:16]
        arrays[key] = value
        return {"$array": key}
    if isinstance(value, NotStored):
        return {"$missing": value.name}
    if isinstance(value, TimedArray):
        return {"$timed": flatten(Quantity(value.values, value.dim), arrays), "dt": float(value.dt)}
    if type(value) in KINDS.values():
        fields = {name: flatten(getattr(value, name), arrays) for name in _stored_fields(value)}
        return {"$kind": type(value).__name__, **fields}
    if isinstance(value, Mapping):
        return {key: flatten(item, arrays) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [flatten(item, arrays) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    return value if value is None or isinstance(value, str | int | float) else _unstorable(value)


def written(value: Any, separator: str = " ") -> str:
    """A setting's value, short enough for a label."""
    if isinstance(value, tuple):
        return separator.join(written(item, separator) for item in value)
    if isinstance(value, Mapping) and not isinstance(value, TrainedNetwork):
        return separator.join(f"{key}={written(item, separator)}" for key, item in value.items())
    if isinstance(value, Connection | TrainedNetwork):
        return repr(value)
    if isinstance(value, np.ndarray) and value.ndim and not isinstance(value, Quantity):
        return f"array {fingerprint(value)[:6]}"
    return str(getattr(value, "name", None) or getattr(getattr(value, "pyfunc", value), "__name__", value))


def _lacks_objects(value: Any) -> bool:
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return (isinstance(value, dict) and "$object" in value) or any(map(_lacks_objects, items))


def _name_of(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_name_of, value))
    return str(value.get("$object", value.get("name", "a function")) if isinstance(value, dict) else value)


def inflate_settings(settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    return {k: NotStored(_name_of(v)) if _lacks_objects(v) else inflate(v, arrays) for k, v in settings.items()}


def inflate(value: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if isinstance(value, list):
        return tuple(inflate(item, arrays) for item in value)
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        return arrays[value["$array"]]
    if "$quantity" in value:
        return Quantity(inflate(value["$quantity"], arrays), dim=get_or_create_dimension(value["dimensions"]))
    if "$missing" in value:
        return NotStored(value["$missing"])
    if "$texts" in value:
        return np.array(value["$texts"], object)[inflate(value["codes"], arrays)]
    if "$timed" in value:
        return TimedArray(inflate(value["$timed"], arrays), value["dt"] * second)
    fields = {key: inflate(item, arrays) for key, item in value.items() if key != "$kind"}
    if value.get("$kind") == "NeuronModel":
        fields.setdefault("origin", _origin_by_name(fields["name"]))
    return KINDS[value["$kind"]](**fields) if "$kind" in value else fields


def fingerprint(value: Any) -> str:
    return hashlib.sha256(json.dumps(flatten(value, {}), sort_keys=True).encode()).hexdigest()[:16]
