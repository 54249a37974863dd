"""The axon through which a layer sends its rate."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from neuron_models.compartment import Compartment
from neuron_models.editing import as_equations, rename, substitute
from neuron_models.error_compartment import steady_gain
from neuron_models.numeric import as_numbers, evaluate
from neuron_models.values import Value

from .compartments import Dynamics, dynamics_of
from .layer import Layer
from .scope import Scope


@dataclass(frozen=True)
class Axon:
    """Its `dynamics` define `sent`. If it only changes the timing, it has no `gain` and no part in the gradient."""

    dynamics: Dynamics
    gain: str | None

    def ports(self, rate: str) -> tuple[str, str]:
        """What the layer's synapses carry, and what their gradients read."""
        return "sent", rate if self.gain is None else "sent"

    def slope(self, of_rate: str, scope: Scope) -> str:
        return of_rate if self.gain is None else f"({of_rate})*({scope.translate('neuron', self.gain)})"


def axon_of(layer: Layer, values: Mapping[str, Value], neuron: Compartment | None) -> Axon:
    """For what the layer has `sent` so far. An axon with a gain rests with the `neuron`, and any other at 0."""
    assert layer.node.axon is not None
    compartment = Compartment.axon(layer.node.axon, values, layer.circuit.dt)
    gain, resting_rate = steady_gain(compartment), None
    if gain is not None and neuron is not None and compartment.equations.diff_eq_names:
        voltage = neuron.system(typical=False)(neuron.start_point())[..., -1]
        resting_rate = evaluate(layer.activation, as_numbers(layer.values) | {"u": voltage})
    dynamics = dynamics_of(compartment, layer.shape, layer.rng, resting_input=resting_rate)
    if gain is None:
        return Axon(dynamics.renamed({"r": layer.sent}), None)
    names = {name: f"{name}_of_axon" for name in gain.equations}
    dynamics = replace(dynamics, equations=as_equations(dynamics.equations, rename(gain.equations, names)))
    return Axon(dynamics.renamed({"r": layer.sent}), substitute(gain.expression, names))
