"""Moves a network's arrays between a circuit and a result."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from brian2 import NeuronGroup
from brian2.units.fundamentalunits import Dimension, get_unit

from brian2fused import DenseSynapses
from networks import Circuit, Connection
from neuron_models.errors import InputError, warn

from .. import trained
from ..storage.network import TrainedNetwork
from ..storage.plain import fingerprint
from ..storage.result import DRAWN, TRAINED, Result
from .experiment import Variables
from .settings import RunSettings

Places = dict[str, tuple[NeuronGroup, str]]


def unit_name(dimension: Dimension) -> str:
    return "1" if dimension.is_dimensionless else str(get_unit(dimension))


def _synapses_of(circuit: Circuit, group: NeuronGroup) -> DenseSynapses | None:
    """The group itself, or the synapses whose copies it is."""
    everyone = (obj for obj in circuit.objects.values() if isinstance(obj, DenseSynapses))
    return next((each for each in everyone if group is each or group is each.copies), None)


def layout(circuit: Circuit, group: NeuronGroup) -> tuple[tuple[str, ...], tuple[int, ...]]:
    if isinstance(group, DenseSynapses):
        return (f"{group.name}_pre", f"{group.name}_post"), group.shape
    if group.name not in circuit.batches:  # it is inside another object
        owner = next(obj for obj in circuit.objects.values() if any(group is inner for inner in obj.contained_objects))
        if group is owner.copies:
            return (f"{group.name}_copy", f"{owner.name}_pre", f"{owner.name}_post"), (owner.batch, *owner.shape)
        return (f"{group.name}_copy", f"{group.name}_neuron"), (owner.batch, owner.shape[0])
    batch = circuit.batches[group.name]
    return (f"{group.name}_copy", f"{group.name}_neuron"), (batch, len(group) // batch)


def laid_out(circuit: Circuit, group: NeuronGroup, values: np.ndarray) -> np.ndarray:
    """A copy, with the group's `layout` in place of a last axis of its elements. Absent synapses get zero."""
    before, shape, synapses = np.shape(values)[:-1], layout(circuit, group)[1], _synapses_of(circuit, group)
    if synapses is None or not synapses.is_sparse:
        return np.array(values).reshape(*before, *shape)
    return synapses.as_matrix(np.reshape(values, (*before, *shape[:-2], len(synapses))))


def _by_key(variables: Iterable[tuple[NeuronGroup, str]]) -> Places:
    return {f"{group.name}.{name}": (group, name) for group, name in variables}


def _drawn(circuit: Circuit) -> Places:
    learned = _by_key(circuit.learned)
    return {key: place for key, place in _by_key(circuit.drawn).items() if key not in learned}


def _is_weight(key: str) -> bool:
    return key.endswith((".w", ".w_im")) and bool(re.search(r"synapses|bias|^(input|memory\d+|layer\d+)_", key))


def _saved(circuit: Circuit, places: Places, same_in_all_copies: Collection[str]) -> Variables:
    variables = {}
    for key, (group, name) in places.items():
        (dimensions, shape), stored = layout(circuit, group), group.variables[name]
        values = laid_out(circuit, group, stored.get_value())
        has_copies = not isinstance(group, DenseSynapses) and shape[0] > 1
        if key in same_in_all_copies and has_copies and (values == values[:1]).all():
            dimensions, values = (f"{group.name}_all_copies", *dimensions[1:]), values[:1]
        variables[key] = xr.Variable(dimensions, values, {"units": unit_name(stored.dim)})
    return variables


def trained_weights(circuit: Circuit) -> Variables:
    learned = _saved(circuit, _by_key(circuit.learned), circuit.same_in_all_copies)
    return {TRAINED + key: each for key, each in learned.items()}


def drawn_parameters(circuit: Circuit) -> Variables:
    """Each with its fingerprint, which tells a later run whether the user has edited it."""
    places = _drawn(circuit)
    variables = {DRAWN + key: each for key, each in _saved(circuit, places, places).items()}
    for each in variables.values():
        each.attrs["fingerprint"] = fingerprint(each.values)
    return variables


def _within_limits(circuit: Circuit, name: str, weights: dict[str, Any]) -> np.ndarray:
    """The weight of each synapse. Random sparsity is that of the run that they came from, if it is as dense."""
    synapses, limits, given = circuit.groups[name], circuit.limits[name], weights[f"{name}.w"]
    mask = weights.pop(f"{name}.present", None)
    if mask is not None and limits.present is not None:
        if np.count_nonzero(mask) == np.count_nonzero(limits.present):
            circuit.rewire[name](np.asarray(mask, bool))
        else:
            warn(
                f"'{name}.present' has {np.count_nonzero(mask):,} synapses, where this run's connection has "
                f"{np.count_nonzero(limits.present):,}, so the connection keeps its own. {trained.REWIRING}"
            )
    kept = synapses.from_matrix(given) if synapses.is_sparse else given
    allowed = (limits.of_listed() if synapses.is_sparse else limits).imposed(kept)
    absent = np.count_nonzero(given) - np.count_nonzero(kept)
    if count := int(absent + (~np.isclose(allowed, kept, rtol=1e-6, atol=0)).sum()):
        warn(f"{count:,} of the given weights of '{name}' break its mask, signs or bounds, and were cut.")
    return allowed.ravel()


def _elements(circuit: Circuit, key: str, group: NeuronGroup, given: Mapping[str, Any], values: Any) -> np.ndarray:
    """A value for each element. What a sparse run had for no synapse, such as a time constant, stays as drawn here."""
    values, synapses = np.broadcast_to(values, layout(circuit, group)[1]), _synapses_of(circuit, group)
    if synapses is None:
        return values.ravel()
    own = circuit.limits[synapses.name].present if synapses.name in circuit.limits else None
    values, mask = synapses.from_matrix(values), np.asarray(given.get(f"{synapses.name}.present", own))
    if not _is_weight(key) and not key.endswith(".present") and mask.shape == synapses.shape:
        lacking = (values == 0) & (synapses.from_matrix(mask) == 0)
        if lacking.any():
            values = np.where(
                lacking, np.reshape(group.variables[key.partition(".")[2]].get_value(), values.shape), values
            )
    return values.ravel()


def _fitted(circuit: Circuit, key: str, group: NeuronGroup, values: np.ndarray, pooled: bool) -> np.ndarray:
    """What differs between the copies of a batch is averaged for another batch, or if it is to be `pooled`."""
    shape = layout(circuit, group)[1]
    if not isinstance(group, DenseSynapses) and np.shape(values)[1:] == shape[1:]:
        return values if len(values) == shape[0] and not pooled else np.mean(values, axis=0, keepdims=True)
    if np.shape(values) != shape:
        raise InputError(
            f"The given weights '{key}' have the shape {np.shape(values)}, but this network needs {shape}. "
            "Use the sizes of the run that they came from."
        )
    return values


def load_weights(circuit: Circuit, weights: Mapping[str, Any], pooled: bool = False, whole: bool = True) -> None:
    """Every given matrix must have its place, and if `whole`, every place its matrix.

    Other variables are taken where both networks have them.
    """
    places = _drawn(circuit) | _by_key(circuit.learned)
    for key in filter(_is_weight, sorted(places.keys() ^ weights.keys())):
        if key not in places or whole:
            holder = (
                "this network, but not the given weights"
                if key in places
                else "the given weights, but not this network"
            )
            raise InputError(
                f"'{key}' is in {holder}. Use the task, layers and connections of the run that they came from."
            )
    taken = {key: _fitted(circuit, key, places[key][0], weights[key], pooled) for key in places if key in weights}
    limited = {f"{name}.w": _within_limits(circuit, name, taken) for name in circuit.limits if f"{name}.w" in taken}
    for key, values in taken.items():
        group, name = places[key]
        group.variables[name].set_value(
            limited[key] if key in limited else _elements(circuit, key, group, weights, values)
        )


def _take_in_parameters(circuit: Circuit, keys: Iterable[str]) -> None:
    """What an earlier rule learned may be a plain parameter of this one. It stays part of the network."""
    known = _drawn(circuit) | _by_key(circuit.learned)
    for key in keys:
        name, _, variable = key.partition(".")
        group = circuit.groups.get(name)
        if key in known or group is None or variable not in group.user_equations.parameter_names:
            continue
        if variable != "present" and "linked" not in group.user_equations[variable].flags:
            circuit.learned.append((group, variable))


def _connections(circuit: Circuit, settings: RunSettings) -> list[tuple[str, Connection]]:
    """Those that the settings give, each with the name of its synapses."""
    return [(name, each) for name, each in circuit.connections.items() if each in getattr(settings, "connections", ())]


def _overruled(circuit: Circuit, network: TrainedNetwork, settings: RunSettings) -> set[str]:
    """The network's arrays that follow from a setting which this run has changed.

    Parameters are then drawn again from the network's seed, so those that do not depend on it stay the same.
    """
    differing = trained.differing(network, settings.as_dict())
    found = set(network.drawn) if differing - {"silence", "stimulate"} else set()
    for name in differing:
        part, _, parameter = name.partition(".")
        holder = {"neuron": "layer", "memory_neuron": "memory"}.get(part, "")
        for key in network.learned if holder and parameter else ():
            group, _, variable = key.partition(".")
            if holder in group and variable in (parameter, f"log_{parameter}"):
                found.add(key)
    earlier = network.settings.get("connections", ())
    for name, connection in _connections(circuit, settings):
        if isinstance(earlier, tuple) and connection not in earlier:
            found |= set() if connection.weights is None else {f"{name}.w", f"{name}.w_im"}
            found |= set() if connection.mask is None else {f"{name}.present"}
    named = {"tau" if name == "tau_spread" else name.rpartition(".")[2] for name in differing}
    earlier_edits = {key for key in network.carried.get("edited", ()) if key.partition(".")[2] not in named}
    return found - {*network.edited, *earlier_edits}


def _warn_of_other_memory(network: TrainedNetwork, settings: RunSettings) -> None:
    """No setting holds a protocol's default memory neuron, so another protocol does not inherit it."""
    origin = getattr(Result.tasks.get(network.task), "settings", type(settings))
    is_default = not any(getattr(settings, name, None) for name in trained.MEMORY_SETTINGS)
    models = {getattr(kind, "default_memory", None) for kind in (origin, type(settings))} - {None}
    if is_default and len(models) > 1 and any(getattr(settings, "memory", ())):
        warn(
            f"This protocol has other memory neurons than '{network.task}', which trained the network, so the memory "
            "does not do what it has learned. To transfer it, give both runs the same memory_neuron."
        )


def start_from_weights(settings: RunSettings, circuit: Circuit, part: str = "") -> None:
    """Load the setting `weights`, except for what the other settings overrule.

    If the circuit has only one `part` of the network, the names of its groups begin with that.
    """
    given, network = getattr(settings, "weights", None), settings.given_network
    if given is None:
        return
    _take_in_parameters(circuit, given)
    if network is None:
        fixed = [name for name, c in _connections(circuit, settings) if c.weights is not None and not c.plastic]
        overruled = {f"{name}.{variable}" for name in fixed for variable in ("w", "w_im")}
        if lacking := [key for key in _by_key(circuit.learned) if _is_weight(key) and key not in given]:
            warn(f"The given weights lack {', '.join(lacking)}, which start as in a new network.")
    else:
        _warn_of_other_memory(network, settings)
        overruled, given = _overruled(circuit, network, settings), {**network.drawn, **network.learned}
    arrays = {key: array for key, array in given.items() if key not in overruled and not settings.starts_anew(key)}
    arrays = {key: array for key, array in arrays.items() if key.startswith(part)}
    load_weights(circuit, arrays, pooled=settings.only_tests and not settings.repeats_test, whole=False)
