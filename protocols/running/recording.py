"""What any run can record or start from: chosen variables, the errors' lag, and weights."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from brian2 import NeuronGroup, StateMonitor
from brian2.units.fundamentalunits import Dimension, get_unit

from brian2fused import DenseSynapses
from networks import Circuit, LagMeter
from neuron_models.errors import InputError, unknown, warn

from ..storage.memory import check_memory
from ..storage.result import TRAINED, labelled
from .experiment import Experiment, Variables
from .settings import RunSettings


def unit_name(dimension: Dimension) -> str:
    return "1" if dimension.is_dimensionless else str(get_unit(dimension))


def _layout(circuit: Circuit, group: NeuronGroup) -> tuple[tuple[str, ...], tuple[int, ...]]:
    if isinstance(group, DenseSynapses):
        return (f"{group.name}_pre", f"{group.name}_post"), group.shape
    if group.name not in circuit.batches:  # it is inside another object
        owner = next(obj for obj in circuit.objects.values() if any(group is inner for inner in obj.contained_objects))
        if group is owner.copies:
            return (f"{group.name}_copy", f"{owner.name}_pre", f"{owner.name}_post"), (owner.batch, *owner.shape)
        return (f"{group.name}_copy", f"{group.name}_neuron"), (owner.batch, owner.shape[0])
    batch = circuit.batches[group.name]
    return (f"{group.name}_copy", f"{group.name}_neuron"), (batch, len(group) // batch)


def record(settings: RunSettings, experiment: Experiment) -> Callable[[], Variables]:
    """Add a monitor for each variable in `record`. The function that is returned reads them after the run."""
    circuit, groups, monitors, readers, size = experiment.circuit, experiment.circuit.groups, {}, {}, 0
    for path in dict.fromkeys(settings.record):
        name, variable = path.split(".")
        if name not in groups:
            raise unknown("group to record,", name, groups)
        group = groups[name]
        if isinstance(group, DenseSynapses) and variable in group.copies.equations:
            group = group.copies
        if variable not in group.equations.names:
            raise unknown(f"variable of '{name}',", variable, sorted(group.equations.names))
        if experiment.record is not None and group.name in circuit.batches and not isinstance(group, DenseSynapses):
            readers[path] = experiment.record(group, variable)
            continue
        size += len(group) * experiment.steps // settings.steps("record_interval")
        check_memory(32 * size, f"The {size:,} recorded values", "Use a longer record_interval, or record less.")
        monitor = StateMonitor(group, variable, True, dt=settings.record_interval, name=f"record_{name}_{variable}")
        circuit.place("observe", circuit.add(monitor))
        monitors[path] = (monitor, variable, _layout(circuit, group))

    def read() -> Variables:
        variables = {path: reader() for path, reader in readers.items()}
        for path, (monitor, variable, (dimensions, shape)) in monitors.items():
            stored = monitor.variables[variable]
            unit = unit_name(stored.dim)
            variables[path] = labelled(("record_time", *dimensions), np.reshape(stored.get_value(), (-1, *shape)), unit)
            variables["record_time"] = labelled("record_time", monitor.t_[:], "s")
        return variables

    return read


def measure_lag(experiment: Experiment) -> Callable[[], Variables]:
    meters = [LagMeter(network, "tracing > 0") for network in experiment.networks]

    def read() -> Variables:
        lags = {layer: found for meter in meters for layer, found in meter.lags().items()}
        seconds, correlations = np.transpose(list(lags.values()))
        return {
            "layer": labelled("layer", list(lags)),
            "error_lag": labelled("layer", np.round(1e3 * seconds, 9), "ms"),
            "error_correlation": labelled("layer", correlations),
        }

    return read


def trained_weights(circuit: Circuit) -> Variables:
    variables = {}
    for group, name in circuit.learned:
        (dimensions, shape), stored, key = _layout(circuit, group), group.variables[name], f"{group.name}.{name}"
        values = np.reshape(stored.get_value(), shape)
        if key in circuit.same_in_all_copies and shape[0] > 1:
            dimensions, values = (f"{group.name}_all_copies", dimensions[1]), values[:1]
        variables[TRAINED + key] = labelled(dimensions, values, unit_name(stored.dim))
    return variables


def _within_limits(circuit: Circuit, name: str, weights: dict[str, Any]) -> None:
    """Random sparsity is that of the run that the weights came from, if it is as dense. Then all limits apply."""
    limits, mask = circuit.limits[name], weights.pop(f"{name}.present", None)
    if mask is not None and limits.present is not None and np.sum(mask) == limits.present.sum():
        weights[f"{name}.present"] = limits.present = np.asarray(mask, bool)
    allowed = limits.imposed(weights[f"{name}.w"])
    if count := int((~np.isclose(allowed, weights[f"{name}.w"], rtol=1e-6, atol=0)).sum()):
        warn(f"{count:,} of the given weights of '{name}' break its mask, signs or bounds, and were cut.")
    weights[f"{name}.w"] = allowed


def load_weights(circuit: Circuit, weights: Mapping[str, Any]) -> None:
    """The weights must match. Other learned variables are taken where both networks have them."""
    places = {f"{group.name}.{name}": (group, name) for group, name in circuit.learned}
    for key in sorted(places.keys() ^ weights.keys()):
        if key.endswith((".w", ".w_im")) and ("synapses" in key or "bias" in key):
            holder = (
                "this network, but not the given weights"
                if key in places
                else "the given weights, but not this network"
            )
            raise InputError(
                f"'{key}' is in {holder}. Use the task, layers and connections of the run that they came from."
            )
    taken = {key: weights[key] for key in sorted(places.keys() & weights.keys())}
    for key, values in taken.items():
        group = places[key][0]
        shape = _layout(circuit, group)[1]
        for_all_copies = not isinstance(group, DenseSynapses) and np.shape(values) == (1, shape[1])
        if np.shape(values) != shape and not for_all_copies:
            raise InputError(
                f"The given weights '{key}' have the shape {np.shape(values)}, but this network needs {shape}. "
                "Use the sizes and the batch of the run that they came from."
            )
    for name in circuit.limits:
        if f"{name}.w" in taken:
            _within_limits(circuit, name, taken)
    for key, values in taken.items():
        group, name = places[key]
        group.variables[name].set_value(np.broadcast_to(values, _layout(circuit, group)[1]).astype(float).ravel())
