"""The preset for layers of neurons that remember their input, below a readout."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from brian2 import NeuronGroup

from neuron_models import MEMORY, PROSPECTIVE, InputError, NeuronModel
from neuron_models.editing import as_equations
from neuron_models.parsing import parse
from neuron_models.values import Value
from plasticity import ADAM, BP, Optimiser, Rule
from plasticity.rule import summed_onto

from .circuit import DEFAULT_SIGNALS, Circuit
from .compartments import error_dynamics
from .description import Neurons, for_each
from .layer import LayerGroup
from .memory_layer import MemoryLayer
from .recurrent import layered_network


def _relay(circuit: Circuit, name: str, size: int, batch: int, neuron: NeuronModel | None) -> LayerGroup:
    """Passes one memory on to the next; with a `neuron`, it also passes the next one's errors back."""
    relay, frame = LayerGroup(circuit, name, size, batch), ["u : 1", "r = tanh(u) : 1 (constant over dt)"]
    if neuron is not None:
        relay.add_dynamics(
            "error", error_dynamics(neuron, "delta", circuit.dt, relay.shape, relay.rng, "zero"), ["delta"]
        )
        frame += ["feedback : 1", "slope = 1 - r**2 : 1", BP.hidden]
    relay.name_parts({*as_equations(*frame).names, "delta", *DEFAULT_SIGNALS})
    relay.build(frame)
    relay.schedule_restart("sense")
    circuit.place("forward", relay.group.subexpression_updater)
    return relay


class MemoryNetwork:
    """Input → memory layers → readout.

    Each memory layer after the first receives the outputs of the one below, through tanh. The readout sees all
    layers; of complex neurons, the real and the imaginary parts. Each layer learns with its own sensitivities: exactly
    for the last, and for the others approximately along the path through the memories above.

    Parameters
    ----------
    inputs : int
    memory : sequence of int
        The number of neurons in each layer.
    readout : sequence of int
        The readout's hidden and output sizes.
    neuron : NeuronModel, or one for each layer of the readout
        The first also gives the memories' error compartments.
    memory_neuron : NeuronModel, or one for each memory layer
    rule : Rule
        Of the readout.
    learn_memory : bool
        False freezes the memory neurons and their input weights: spatial backpropagation.
    **options
        For the readout, a `FeedforwardNetwork` whose layer 0 is what the memories show.
    """

    def __init__(
        self,
        circuit: Circuit,
        inputs: int,
        memory: Sequence[int],
        readout: Sequence[int],
        neuron: Neurons = PROSPECTIVE,
        optimiser: Optimiser | None = ADAM,
        *,
        memory_neuron: Neurons = MEMORY,
        rule: Rule = BP,
        batch: int = 1,
        learn_memory: bool = True,
        input_equations: str = "r : 1",
        parameters: Mapping[str, Value] | None = None,
        **options: Any,
    ) -> None:
        if not memory or min(memory) < 1:
            raise InputError(f"memory = {list(memory)} has an empty layer. Give a positive size for each.")
        if learn_memory and not (rule.has_errors and (summed_onto(parse(rule.synapses), "pre") or rule.direct)):
            raise InputError(
                f"The rule '{rule.name}' sends no errors back to the readout's input, so the memory could not learn. "
                "Use a rule such as 'bp', or freeze the memory."
            )
        self.circuit, self.learn_memory = circuit, learn_memory
        self.input = circuit.group("input", inputs, input_equations, parameters, batch)
        circuit.place("sense", self.input.subexpression_updater)
        models = for_each(memory_neuron, len(memory), "memory neuron models", "memory layers")
        widths = [size * (2 if model.is_complex else 1) for size, model in zip(memory, models, strict=True)]
        sizes = [sum(widths), *readout]
        if not rule.recurrent:
            shapes = enumerate(itertools.pairwise(sizes))
            options.setdefault("weights", [circuit.rng(f"readout {k}").normal(0, s[0] ** -0.5, s) for k, s in shapes])
        options = {"bias": True, "input_error": learn_memory, "parameters": parameters, "batch": batch, **options}
        self.readout = layered_network(circuit, sizes, neuron, rule, optimiser, **options)
        self.relays: list[NeuronGroup] = []
        layers = []
        for number, (size, model) in enumerate(zip(memory, models, strict=True), 1):
            is_last = number == len(memory)
            layer = MemoryLayer(
                circuit,
                f"memory{number}",
                size,
                batch,
                model,
                source=self.relays[-1] if self.relays else self.input,
                learns=learn_memory,
                learner=self.readout.learner,
                receivers=("readout",) if is_last else ("readout", "above"),
                passes_errors=number > 1,
            )
            layers.append(layer)
            layer.schedule_sensing()
            layer.show("readout", self.readout.layers[0], "r", first=sum(widths[: number - 1]))
            if not is_last:
                errors = self.readout.neurons[0] if learn_memory else None
                self.relays.append(_relay(circuit, f"relay{number}", widths[number - 1], batch, errors).group)
                layer.show("above", self.relays[-1], "u", first=0)
        for layer in reversed(layers):
            layer.schedule_learning()
        self.memories = [layer.group for layer in layers]
        self.synapses = [layer.synapses for layer in layers]
