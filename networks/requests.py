"""What the network works out in a layer only if a rule reads it there, such as the loss or a spike. See `Rule`."""

from __future__ import annotations

from dataclasses import replace

from brian2 import Quantity

from neuron_models import InputError
from neuron_models.editing import substitute
from neuron_models.stability import phase_delay

from .graph import Role
from .layer import Layer


def is_requested(layer: Layer, name: str) -> bool:
    """Whether a rule reads a name in this layer, from its lines there or from synapses, and does not define it."""
    parts = [part for part in layer.parts if part.kind in layer.rule_names]
    if any(name in part.equations.identifiers - layer.rule_names[part.kind] for part in parts):
        return not any(name in part.values for part in parts)
    for edge in (*layer.graph.edges, *layer.graph.direct):
        rule = edge.target.rule
        for side, node in (("pre", edge.source), ("post", edge.target)):
            if node is layer.node and rule and name in rule.requested and f"{name}_{side}" in rule.synaptic_names:
                return True
    return False


def _transit(layer: Layer) -> Quantity:
    """The time that the rule's sine takes from the output's input to the layer's voltage."""
    rule, numbered = layer.node.rule, layer.graph.numbered
    if rule is None or "omega" not in rule.parameters:
        raise InputError("The rule uses 'transit', the delay of a sine. Give its angular velocity as 'omega'.")
    own, *above = [node.model for node in numbered[numbered.index(layer.node) if layer.node in numbered else 0 :]]
    crossed = [replace(own, axon=""), *above]  # its own voltage has not passed its axon
    delays = [phase_delay(neuron, rule.parameters["omega"], layer.circuit.dt) for neuron in crossed]
    return sum(delays[1:], delays[0])


def add_requested(layer: Layer, spikes: str | None = None) -> None:
    """A layer without a threshold may have an expression for its `spikes`."""
    is_output = layer.node.role is Role.OUTPUT
    layer.hears_loss = is_requested(layer, "loss") or (is_requested(layer, "cost") and not is_output)
    if layer.hears_loss:  # outside the output, a rule's cost is the whole loss
        layer.lines += ["loss : 1"] if is_output else ["loss : 1", "cost = loss : 1"]
    if is_requested(layer, "running") and "running" not in layer.circuit.shared:
        expression, tables = layer.circuit.running
        expression = substitute(expression, {"copy": f"(i // {layer.node.size})"})
        layer.lines.append(f"running = {expression} : 1 (constant over dt)")
        layer.values |= tables
    if is_requested(layer, "transit"):
        layer.values["transit"] = _transit(layer)
    if is_requested(layer, "spike"):
        if spikes is None and layer.spiking is None:
            raise InputError(
                f"The rule acts on spikes, through on_pre, on_post, spike, spike_pre or spike_post, but "
                f"'{layer.name}' sends none. Give its neurons a threshold, or keep its connections fixed with "
                "plastic=False."
            )
        layer.notes_spikes = layer.spiking is not None
        layer.lines += [] if spikes is None else [f"spike = {spikes} : 1"]
