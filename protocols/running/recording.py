"""What any run can record: chosen variables, and the errors' lag."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from brian2 import StateMonitor

from brian2fused import DenseSynapses
from networks import LagMeter
from neuron_models.errors import unknown, warn

from ..storage.memory import check_memory
from ..storage.result import labelled
from .experiment import Experiment, Variables
from .loading import laid_out, layout
from .loading import load_weights as load_weights
from .loading import trained_weights as trained_weights
from .loading import unit_name as unit_name
from .settings import RunSettings
from .spiking import COUNT, add_counter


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
        if variable == "spikes":
            variable = add_counter(circuit, group)
        elif variable not in group.equations.names:
            raise unknown(f"variable of '{name}',", variable, sorted(group.equations.names))
        if experiment.record is not None and group.name in circuit.batches and not isinstance(group, DenseSynapses):
            readers[path] = experiment.record(group, variable)
            continue
        size += math.prod(layout(circuit, group)[1]) * experiment.steps // settings.steps("record_interval")
        check_memory(32 * size, f"The {size:,} recorded values", "Use a longer record_interval, or record less.")
        monitor = StateMonitor(group, variable, True, dt=settings.record_interval, name=f"record_{name}_{variable}")
        circuit.place("observe", circuit.add(monitor))
        if variable == COUNT:
            circuit.place(
                "observe", group.run_regularly(f"{COUNT} = 0", clock=monitor.clock, name=f"{name}_clear_count")
            )
        monitors[path] = (monitor, variable, group)
    if readers and not monitors and not settings.is_default("record_interval"):
        warn("record_interval has no effect: neurons are recorded once in each frame of the test trials.")

    def read() -> Variables:
        variables = {path: reader() for path, reader in readers.items()}
        for path, (monitor, variable, group) in monitors.items():
            stored = monitor.variables[variable]
            unit = unit_name(stored.dim)
            variables[path] = labelled(
                ("record_time", *layout(circuit, group)[0]), laid_out(circuit, group, stored.get_value()), unit
            )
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
