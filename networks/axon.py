"""The axon through which a layer sends its rate, and the slope of all that lies between voltage and synapses."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from neuron_models.compartment import Compartment
from neuron_models.editing import as_equations, rename, substitute
from neuron_models.error_compartment import steady_gain
from neuron_models.numeric import as_numbers, evaluate
from neuron_models.values import Value

from .compartments import Dynamics, dynamics_of
from .layer import Layer

NO_GAIN = "1"


def add_axon(layer: Layer, values: Mapping[str, Value], neuron: Compartment | None) -> tuple[Dynamics, str]:
    """Lead the layer's ports through its axon, and return that with its steady gain.

    An axon that only changes the timing has no part in the gradient. Any other rests with the `neuron`, or else at 0.
    """
    assert layer.node.axon is not None
    rate, layer.sent = layer.sent, "sent"
    compartment = Compartment.axon(layer.node.axon, values, layer.circuit.dt)
    gain, resting_rate = steady_gain(compartment), None
    if gain is not None and neuron is not None and compartment.equations.diff_eq_names:
        voltage = neuron.system(typical=False)(neuron.start_point())[..., -1]
        resting_rate = evaluate(layer.activation, as_numbers(layer.values) | {"u": voltage})
    dynamics = dynamics_of(compartment, layer.shape, layer.rng, resting_input=resting_rate)
    if gain is None:
        return dynamics.renamed({"r": rate}), NO_GAIN
    layer.outgoing, names = "sent", {name: f"{name}_of_axon" for name in gain.equations}
    dynamics = replace(dynamics, equations=as_equations(dynamics.equations, rename(gain.equations, names)))
    return dynamics.renamed({"r": rate}), substitute(gain.expression, names)


def through_axon(layer: Layer, slope: str, gain: str) -> str:
    """The slope of what the layer sends, from that of its rate."""
    return slope if gain == NO_GAIN else f"({slope})*({layer.scope.translate('neuron', gain)})"
