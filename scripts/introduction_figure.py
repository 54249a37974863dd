"""Draws docs/figures/idea.png: a pulse of input, and the error that returns to the first synapse."""

from __future__ import annotations

from pathlib import Path

from brian2 import StateMonitor, ms, set_device

from networks import Circuit, FeedforwardNetwork
from neuron_models import LEAKY, PROSPECTIVE
from protocols import figures

PULSE = "r = exp(-((t - 300*ms)/(70*ms))**2) : 1"

set_device("fused")
figure, axes = figures.panels(2, size=(4.4, 2.6))
for axis, model in zip(axes, (LEAKY, PROSPECTIVE), strict=True):
    circuit, neuron = Circuit(), model.with_parameters(tau=50 * ms)
    chain = {"weights": [[[1.0]]] * 3, "activation": "linear", "input_equations": PULSE}
    layers = FeedforwardNetwork(circuit, [1, 1, 1, 1], neuron, optimiser=None, **chain).layers
    activity, error = (circuit.add(StateMonitor(layers[k], name, 0)) for k, name in enumerate(["r", "delta"]))
    circuit.network().run(1100 * ms, namespace={})
    axis.fill_between(activity.t / ms, activity.r[0], color="0.82", label="activity at the synapse")
    axis.plot(error.t / ms, error.delta[0], color=figures.COLOURS[model.name], label="the error that it caused")
    axis.set(title=f"{model.name} neurons", xlabel="time (ms)", ylabel="rate, or error")
    axis.legend(frameon=False, loc="upper right", fontsize="small")
figures.save_figure(figure, Path(__file__).parents[1] / "docs" / "figures" / "idea.png")
