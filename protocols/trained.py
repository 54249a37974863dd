"""A trained network, run again: what a result keeps of it, and how a later run gets it back.

`weights=result` brings the network's settings, its arrays and its protocol's coding. A setting that is given beside it
wins, also over the arrays that follow from that setting.
"""

from __future__ import annotations

import inspect
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from brian2 import Quantity

from neuron_models.errors import InputError, unknown
from plasticity import RULES

from .running import values
from .running.readers import read_connection, read_set
from .storage.files import merged
from .storage.network import TrainedNetwork
from .storage.plain import NotStored, fingerprint
from .storage.result import DRAWN, Result, load

MEMORY_SETTINGS = ("memory_neuron", "memory_equations")
NETWORK_SETTINGS = (
    *("neuron", "equations", "tau", "tau_prime", "tau_a", "tau_spread", "noise", "error_neuron", "set", "dt"),
    *("sizes", "hidden", "memory", "recurrent", "bias", "activation", "connections", "silence"),
    *("rule", "readout_rule", "memory_rule", "beta", "frame", "presentation", "neuron_steps"),
    *MEMORY_SETTINGS,
)
REWIRING = "To prune or add synapses, give connections=[Connection(source, target, mask=...)]."
# For each part of `set`, the settings that choose its model.
_CHOOSERS = {
    "neuron": ("neuron", "equations"),
    "error_neuron": ("neuron", "equations", "error_neuron"),
    "memory_neuron": MEMORY_SETTINGS,
    "rule": ("rule", "readout_rule"),
    "memory_rule": ("memory_rule",),
}


def _edits(result: Result, weights: Any) -> list[str]:
    """The drawn arrays that the seed would not give again: they came with the run's weights, or were changed since."""
    if isinstance(weights, TrainedNetwork):
        given = {*weights.edited, *weights.carried.get("edited", ())}
    else:
        given = set(weights) if isinstance(weights, Mapping) else set()
    now = {key: fingerprint(array) for key, array in result.drawn.items()}
    return sorted(k for k in now if k in given or now[k] != result[DRAWN + k].attrs.get("fingerprint", now[k]))


def network_of(result: Result) -> TrainedNetwork:
    settings = result.settings
    earlier, kept = settings.get("weights"), {name: settings[name] for name in NETWORK_SETTINGS if name in settings}
    kept["set"] = {key: v for key, v in _entries(kept.get("set")).items() if not key.startswith("optimiser.")} or None
    if isinstance(settings.get("set"), NotStored):
        kept["set"] = settings["set"]
    carried, others = {}, ["optimiser"]
    if result.task in Result.tasks:
        kind = result.protocol.settings
        carried = kind.carried_by(result)
        others += [] if result.protocol.is_shipped else list(inspect.get_annotations(kind))
    # Array parameters may also follow from these settings, which a later run does not inherit.
    carried["other_settings"] = {name: settings[name] for name in others if name in settings and name != "weights"}
    if (edits := _edits(result, earlier)) or isinstance(earlier, TrainedNetwork):
        carried["edited"] = edits
    return TrainedNetwork(
        result.task,
        kept,
        dict(result.weights),
        dict(result.drawn),
        earlier.seed if isinstance(earlier, TrainedNetwork) else settings["seed"],
        carried,
    )


def is_evaluation(result: Result) -> bool:
    return getattr(result.settings.get("weights"), "test", None) is not None


def noted(result: Result, name: str, default: Any) -> Any:
    """A note on where the test begins, if the result is itself one of `evaluate`."""
    return (getattr(result.settings.get("weights"), "test", None) or {}).get(name, default)


def _array(key: str, given: Any) -> np.ndarray:
    array = np.asarray(given)
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise InputError(f"The given weights '{key}' are not all finite numbers. Correct them.")
    return array


def read_weights(name: str, value: Any) -> Mapping[str, np.ndarray]:
    """A whole network, from a result or its path; or only arrays, from a mapping."""
    source = load(value) if isinstance(value, str | os.PathLike) else value
    if isinstance(source, Result | TrainedNetwork):
        return network_of(source) if isinstance(source, Result) else source
    if not isinstance(source, Mapping):
        raise InputError(f"{name} = {value!r} holds no weights. Give a result, or the path of a saved one.")
    return {key: _array(key, array) for key, array in source.items()}


def edited(network: TrainedNetwork, arrays: Mapping[str, np.ndarray]) -> TrainedNetwork:
    """With some of its arrays replaced. One number stands for a whole array."""
    own, changes = {**network.drawn, **network.learned}, {}
    for key, array in arrays.items():
        if key not in own:
            raise unknown("array of the network,", key, own)
        changes[key] = array if np.ndim(array) else np.full(own[key].shape, array)
        if changes[key].shape != own[key].shape:
            raise InputError(
                f"The given weights '{key}' have the shape {np.shape(array)}, but the network's have "
                f"{own[key].shape}. Give that shape."
            )
        if key.endswith(".present") and np.count_nonzero(changes[key]) != np.count_nonzero(own[key]):
            raise InputError(f"The given '{key}' changes the number of synapses, which weights cannot do. {REWIRING}")
    differing = [key for key in changes if not np.array_equal(changes[key], own[key])]
    return replace(
        network,
        learned={key: changes.get(key, array) for key, array in network.learned.items()},
        drawn={key: changes.get(key, array) for key, array in network.drawn.items()},
        edited=tuple(sorted({*network.edited, *differing})),
    )


# --- Its settings, under those that are given ---


def _entries(given: Any) -> dict[str, Any]:
    return read_set("set", given) if given and not isinstance(given, NotStored) else {}


def is_same(stored: Any, given: Any) -> bool:
    """A function that no result holds is known by its name."""
    if isinstance(stored, NotStored):
        return stored.name == NotStored.of(given).name
    return fingerprint(stored) == fingerprint(given)


def overlaid(stored: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """What is given wins. Connections and the entries of `set` win one by one, and leave the others."""
    settings = merged(dict(stored), dict(given))
    named = _entries(given.get("set")) | {key: value for key, value in given.items() if "." in key}
    replaced = {name for name, value in given.items() if name in stored and not is_same(stored[name], value)}
    if not isinstance(stored.get("set"), NotStored) and (given.get("set") or "set" not in given):
        kept = {
            key: value
            for key, value in _entries(stored.get("set")).items()
            if not replaced & {key.partition(".")[2], *_CHOOSERS.get(key.partition(".")[0], ())}
        }
        settings["set"] = (kept | _entries(given.get("set"))) or None
    for key in named.keys() & {"neuron.tau", "neuron.tau_prime", "neuron.tau_a", "rule.beta"}:
        if key.partition(".")[2] not in given:
            settings.pop(key.partition(".")[2], None)
    if replaced & set(_CHOOSERS["rule"]) and "beta" not in given:
        settings.pop("beta", None)
    if given.get("connections") and isinstance(stored.get("connections"), tuple):
        new = values.several(read_connection, 0, 10_000, split=False)("connections", given["connections"])
        by_pair = {(each.source, each.target): each for each in (*stored["connections"], *new)}
        settings["connections"] = tuple(by_pair.values())
    return settings


def inherited(network: TrainedNetwork, defaults: Mapping[str, Any], default_tau: Quantity) -> dict[str, Any]:
    """The network's settings, as a protocol with these defaults takes them. It may be another than the network's."""
    settings, origin = dict(network.settings), getattr(Result.tasks.get(network.task), "settings", None)
    rules = {name: settings.pop(name, "bp") for name in ("rule", "readout_rule")}
    rule = rules[getattr(origin, "rule_setting", "rule")]
    settings["readout_rule" if "readout_rule" in defaults else "rule"] = rule
    own_tau = getattr(origin, "default_tau", default_tau)
    has_tau = settings.get("tau") is not None or "neuron.tau" in _entries(settings["set"])
    if own_tau != default_tau and not has_tau and isinstance(settings["neuron"], str):
        settings["tau"] = own_tau
    if settings.get("activation") is None and defaults.get("activation") is not None:
        is_recurrent = getattr(RULES.get(rule) if isinstance(rule, str) else rule, "recurrent", False)
        settings["activation"] = "shifted-sigmoid" if is_recurrent else "relu"
    return {k: v for k, v in settings.items() if k in defaults and (v is not None or defaults[k] is None)}


def differing(network: TrainedNetwork, settings: Mapping[str, Any]) -> set[str]:
    """The settings, and the entries of `set`, in which a run differs from the network that it starts from."""
    known = {**network.carried.get("other_settings", {}), **network.settings}
    stored = {name: value for name, value in known.items() if name in settings and name != "set"}
    old, new = _entries(network.settings.get("set")), _entries(settings.get("set"))
    found = {name for name, value in stored.items() if not is_same(value, settings[name])}
    return found | {key for key in old.keys() | new.keys() if not is_same(old.get(key), new.get(key))}
