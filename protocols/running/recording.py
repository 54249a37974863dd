"""What any run can record or start from: chosen variables, the errors' lag, and weights."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from brian2 import NeuronGroup, StateMonitor
from brian2.units.fundamentalunits import get_unit

from brian2fused import DenseSynapses
from networks import Circuit, LagMeter
from neuron_models.errors import InputError, unknown

from ..storage.result import TRAINED, labelled
from .experiment import Experiment, Variables, check_memory
from .settings import Settings


def _layout(circuit: Circuit, group: NeuronGroup) -> tuple[tuple[str, ...], tuple[int, ...]]:
    if isinstance(group, DenseSynapses):
        return (f"{group.name}_pre", f"{group.name}_post"), group.shape
    batch = circuit.batches[group.name]
    return (f"{group.name}_copy", f"{group.name}_neuron"), (batch, len(group) // batch)


def record(settings: Settings, experiment: Experiment) -> Callable[[], Variables]:
    """Add a monitor for each variable in `record`. The function that is returned reads them after the run."""
    circuit, monitors, size = experiment.circuit, {}, 0
    groups = {name: obj for name, obj in circuit.objects.items() if isinstance(obj, NeuronGroup)}
    for path in dict.fromkeys(settings.record):
        name, variable = path.split(".")
        if name not in groups:
            raise unknown("group to record,", name, groups)
        group = groups[name]
        if variable not in group.equations.names:
            raise unknown(f"variable of '{name}',", variable, sorted(group.equations.names))
        size += len(group) * experiment.steps // settings.steps("record_interval")
        check_memory(32 * size, f"The {size:,} recorded values", "Use a longer record_interval, or record less.")
        monitor = StateMonitor(group, variable, True, dt=settings.record_interval, name=f"record_{name}_{variable}")
        circuit.place("observe", circuit.add(monitor))
        monitors[path] = (monitor, variable, _layout(circuit, group))

    def read() -> Variables:
        variables = {}
        for path, (monitor, variable, (dimensions, shape)) in monitors.items():
            stored = monitor.variables[variable]
            unit = "1" if stored.dim.is_dimensionless else str(get_unit(stored.dim))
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
        dimensions, shape = _layout(circuit, group)
        variables[f"{TRAINED}{group.name}.{name}"] = labelled(
            dimensions, np.reshape(group.variables[name].get_value(), shape)
        )
    return variables


def load_weights(circuit: Circuit, weights: Mapping[str, Any]) -> None:
    """Random feedback weights are taken where both networks have them; all others must match."""
    places = {f"{group.name}.{name}": (group, name) for group, name in circuit.learned}
    for key in sorted(places.keys() ^ weights.keys()):
        if key.endswith((".w", ".w_im")):
            holder = (
                "this network, but not the given weights"
                if key in places
                else "the given weights, but not this network"
            )
            raise InputError(f"'{key}' is in {holder}. Use the task and layers of the run that they came from.")
    for key in places.keys() & weights.keys():
        group, name = places[key]
        shape = _layout(circuit, group)[1]
        if np.shape(weights[key]) != shape:
            raise InputError(
                f"The given weights '{key}' have the shape {np.shape(weights[key])}, but this network needs {shape}. "
                "Use the sizes of the run that they came from."
            )
        group.variables[name].set_value(np.ravel(weights[key]))
