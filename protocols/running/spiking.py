"""Counts the spikes of a run: for recordings, and to notice a memory that has fallen silent or fires without bound."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from brian2 import NeuronGroup, Quantity, prefs

from networks import Circuit
from networks.graph import Role
from neuron_models.editing import substitute
from neuron_models.errors import InputError, warn

from ..schedule import within
from ..storage.result import labelled
from .experiment import Experiment, Variables

COUNT = "spikes_since_sample"
SILENT, RUNAWAY = 0.05, 200.0  # mean rates, in Hz
BUSIEST_SHARE = 1 / 3  # of the rate that the refractory period allows


def _count(circuit: Circuit, group: NeuronGroup, name: str, by: str) -> None:
    group.variables.add_array(name, len(group), dtype=prefs.core.default_float_dtype)
    group.event_codes["spike"] += f"\n{name} += {by}"
    circuit.equations[f"{group.name}: counted at each spike, {name}"] = f"{name} += {by}"


def add_counter(circuit: Circuit, group: NeuronGroup) -> str:
    """The variable that counts a layer's spikes. Whoever records it clears it after each sample."""
    if "spike" not in group.events:
        raise InputError(
            f"'{group.name}' has no spikes to record, since it has no threshold. Record '{group.name}.r' or "
            f"'{group.name}.u'."
        )
    if "spike" not in group.event_codes:
        group.run_on_event("spike", "")
    _count(circuit, group, COUNT, "1")
    return COUNT


def _warn_of_rate(name: str, rate: float, refractory: object, dt: Quantity) -> None:
    period = max(float(refractory) if isinstance(refractory, Quantity) else 0, float(dt))
    if rate < SILENT:
        warn(
            f"'{name}' is silent: its neurons fired at {rate:.2g} Hz in the test, so the readout sees next to nothing. "
            "Give it stronger input weights or a lower threshold, or add a firing-rate regulariser to memory_rule."
        )
    elif rate > min(RUNAWAY, BUSIEST_SHARE / period):
        warn(
            f"The firing of '{name}' has run away: {rate:.0f} Hz in the test, of at most {1 / period:.0f} Hz. Start "
            "it with weaker weights. If learning drove it there, lower learning_rate, use update_every='trial', or add "
            "a firing-rate regulariser to memory_rule."
        )


def watch_firing(experiment: Experiment) -> Callable[[], Variables]:
    """The function that is returned gives each spiking memory neuron's mean rate in the traced part of the test."""
    circuit, tested = experiment.circuit, experiment.tested_steps
    nodes = [node for network in experiment.networks for node in network.graph.nodes if node.role is Role.MEMORY]
    nodes = [node for node in nodes if node.model.threshold is not None]
    if not nodes or "tracing" not in circuit.shared:
        return lambda: {}
    batch = circuit.batches[nodes[0].name]
    counts_now, tables = ("int(tracing)", {}) if tested is None else within(tested)
    timer = circuit.group("traced", 1, "counts : 1\nsteps : integer", tables, batch)
    circuit.every_step(
        timer, "count", f"counts = {substitute(counts_now, {'copy': 'i'})}\nsteps += int(counts)", "sense"
    )
    for node in nodes:
        group, copies = circuit.groups[node.name], np.repeat(np.arange(batch), node.size)
        group.variables.add_array("traced_copy", len(copies), values=copies, dtype=np.int32, constant=True)
        group.variables.add_reference("is_traced", timer, "counts", index="traced_copy")
        _count(circuit, group, "traced_spikes", "is_traced")

    def read() -> Variables:
        seconds, rates = np.sum(timer.steps[:], dtype=float) * float(circuit.dt), {}
        for node in nodes if seconds else ():
            counts = np.reshape(circuit.groups[node.name].variables["traced_spikes"].get_value(), (-1, node.size))
            each = counts.sum(axis=0, dtype=float) / seconds
            rates[f"{node.name}.firing_rate"] = labelled(f"{node.name}_neuron", each, "Hz")
            _warn_of_rate(node.name, each.mean(), node.model.refractory, circuit.dt)
        return rates

    return read
