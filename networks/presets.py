"""The networks that users build: each is a short graph, which the one builder turns into Brian objects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from brian2 import Clock, Equations

from neuron_models import MEMORY, PROSPECTIVE, InputError, NeuronModel
from neuron_models.activations import Activation
from neuron_models.parsing import parse, spelled_keys
from neuron_models.values import Value
from plasticity import ADAM, BP, EPROP, RBP, SQUARED_ERROR, Loss, Optimiser, Rule
from plasticity.rule import summed_onto

from .build import LayeredNetwork
from .circuit import Circuit
from .connection import Connection
from .effects import watch_effects
from .graph import Graph, Node, Role
from .stability import loop_eigenvalues
from .wiring import Memories, Neurons, Weights, Wiring, by_fan_in, for_each


def _input_axon(models: Sequence[NeuronModel]) -> NeuronModel | None:
    """An axon that every layer has is how this network sends rates, so the input sends through it too."""
    return models[0] if models[0].axon and all(model.axon == models[0].axon for model in models) else None


class FeedforwardNetwork(LayeredNetwork):
    """Layers of neurons and the dense synapses between them, with their errors and plasticity.

    Set the input through `layers[0].r` and the target through `layers[-1].y`, or define them with equations.

    Args:
        circuit: The `Circuit` to which the Brian objects are added.
        sizes: The number of neurons in each layer, from the input to the output.
        neuron: The `NeuronModel` of all layers after the input, or a list with one for each of them.
        rule: The learning `Rule`. None gives a network without errors or plasticity.
        optimiser: The `Optimiser` that moves the weights. None keeps them fixed, while errors and gradients are still
            computed.
        activation: The function that turns a hidden neuron's `u` into its rate `r`: a name in `ACTIVATIONS`, an
            expression in `u`, or a Brian function. A list has one for each hidden layer. The output is linear, unless
            the list has one more for it: then the loss sees its rate.
        connections: `Connection` objects, which add to those from each layer to the next, or replace them.
        loss: The `Loss` that compares the output with its target.
        batch: The number of copies of the network that run side by side and share the weights. Each layer's group holds
            all copies, one after another.
        weights: The initial weights from each layer to the next, as a list of arrays of shape (pre, post), or as a
            result's `weights`. By default they are Gaussian, with a standard deviation of `weight_scale`/sqrt(post).
        weight_scale: A factor on the random initial weights.
        bias: Whether each neuron after the input has a learned bias, which starts at zero.
        input_equations: The equations of the input layer, which define its rate `r`. By default that is a variable for
            you to set.
        output_equations: Further equations of the output layer, which define the target `y`, or whatever else the loss
            needs. By default `y` is a variable for you to set.
        input_error: Whether the input layer has an error compartment too, for a part of the circuit that learns below
            it.
        parameters: The values of the other names in `input_equations` and `output_equations`. By default there are
            none.
        start: The state that the neurons take whenever the signal `starting` is 1. "zero" is at rest, and "settled" is
            at equilibrium with the input. With "unsettled", `u` and `delta` are at rest, while the neuron's other
            states are at that equilibrium.
        name: A prefix for the names of the Brian objects, so that one circuit can hold several networks. With "actor",
            `layer1` and `synapses1` become `actor_layer1` and `actor_synapses1`.
        clock: The Brian `Clock` of the layers. By default it is the circuit's.

    Attributes:
        layers: A `NeuronGroup` for each layer, from the input to the output.
        synapses: The `DenseSynapses`. `synapses[k]` leads from `layers[k]` to `layers[k + 1]`, and those of other
            connections follow.
    """

    recurrent = False

    def __init__(
        self,
        circuit: Circuit,
        sizes: Sequence[int],
        neuron: Neurons = PROSPECTIVE,
        rule: Rule | None = BP,
        optimiser: Optimiser | None = ADAM,
        *,
        activation: Activation | Sequence[Activation] = "relu",
        connections: Sequence[Connection] = (),
        loss: Loss = SQUARED_ERROR,
        batch: int = 1,
        weights: Weights | None = None,
        weight_scale: float = 1.0,
        bias: bool = False,
        input_equations: str = "r : 1",
        output_equations: str | Equations = "y : 1",
        input_error: bool = False,
        parameters: Mapping[str, Value] | None = None,
        start: str = "zero",
        name: str = "",
        clock: Clock | None = None,
        _memories: Memories | None = None,
    ) -> None:
        if len(sizes) < 2 or min(sizes) < 1:
            raise InputError(f"sizes = {list(sizes)} is no network. Give two or more positive sizes.")
        if weights is not None and not isinstance(weights, Mapping) and len(weights) < len(sizes) - 1:
            raise InputError(f"There are {len(weights)} weight arrays for {len(sizes)} layers. Give {len(sizes) - 1}.")
        models = for_each(neuron, len(sizes) - 1, "neuron models", "layers after the input")
        with_output = isinstance(activation, list | tuple) and len(activation) == len(models)
        activations = for_each(activation, len(models) - (not with_output), "activations", "hidden layers")
        prefix, learns = f"{name}_" if name else "", rule is not None

        def node(number: int, role: Role, model: NeuronModel, **fields: Any) -> Node:
            fields = {"axon": model if model.axon else None, "has_errors": learns, **fields}
            return Node(f"{prefix}layer{number}", str(number), role, sizes[number], model, rule=rule, **fields)

        first = {"axon": _input_axon(models), "has_errors": learns and input_error, "equations": input_equations}
        last = {"activation": activations[-1] if with_output else "linear", "equations": output_equations}
        numbered = [
            node(0, Role.INPUT, models[0], **first),
            *(node(k, Role.HIDDEN, models[k - 1], activation=activations[k - 1]) for k in range(1, len(models))),
            node(len(models), Role.OUTPUT, models[-1], **last),
        ]
        wiring = Wiring(numbered, connections, _memories, weights, self.recurrent, prefix)
        if bias:
            wiring.add_biases(rule)
        graph = Graph(
            tuple(wiring.nodes),
            tuple(wiring.numbered),
            tuple(wiring.edges),
            tuple(wiring.direct(rule)),
            rule=rule,
            optimiser=optimiser,
            loss=loss,
            symmetric=self.recurrent,
            batch=batch,
            weight_scale=weight_scale,
            parameters=spelled_keys(parameters or {}),
            start=start,
            prefix=prefix,
            clock=clock,
        )
        super().__init__(circuit, graph)
        watch_effects(self)


class RecurrentNetwork(FeedforwardNetwork):
    """A continuous Hopfield network, whose connections carry rates in both directions through the same weights.

    The weights start with a standard deviation of 0.5/sqrt(pre), so that the time step is stable.

    Args:
        circuit: The `Circuit` to which the Brian objects are added.
        sizes: The number of neurons in each layer, from the input to the output.
        neuron: The `NeuronModel` of all layers after the input, or a list with one for each of them. It cannot be
            instantaneous, since the layers form loops.
        rule: The learning `Rule`, such as `RBP` (recurrent backpropagation) or `HEP`. None gives a network without
            errors or plasticity.
        *arguments: The `optimiser`, as for `FeedforwardNetwork`.
        activation: The function that turns a hidden neuron's `u` into its rate, as for `FeedforwardNetwork`.
        **options: Any other arguments of `FeedforwardNetwork`.
    """

    recurrent = True

    def __init__(
        self,
        circuit: Circuit,
        sizes: Sequence[int],
        neuron: Neurons = PROSPECTIVE,
        rule: Rule | None = RBP,
        *arguments: Any,
        activation: Activation | Sequence[Activation] = "shifted-sigmoid",
        **options: Any,
    ) -> None:
        super().__init__(circuit, sizes, neuron, rule, *arguments, activation=activation, **options)

    def lowest_eigenvalue(self, copy: int = 0) -> float:
        """Return the lowest eigenvalue of df/du, the slopes of all inputs by all voltages, at the present state.

        The eigenvalues are real. Prospective neurons are stable only while this one is above -1.

        Args:
            copy: The number of the copy in the batch whose state is taken, from 0.
        """
        return float(loop_eigenvalues(self.graph, self.circuit, copy).min())


def layered_network(
    circuit: Circuit, sizes: Sequence[int], neuron: Neurons, rule: Rule, *args: Any, **options: Any
) -> FeedforwardNetwork:
    """The kind of network that the rule is made for."""
    return (RecurrentNetwork if rule.recurrent else FeedforwardNetwork)(circuit, sizes, neuron, rule, *args, **options)


class MemoryNetwork:
    """An input, layers of memory neurons that keep its past, and a layered readout above them.

    The readout sees the output `u` of all memory layers; of complex neurons, the real and the imaginary parts. To
    another memory layer, or to itself, a layer sends its spikes if it has any, and otherwise tanh(u). If its model has
    an axon, that gets the spikes, or u itself, as its rate `r`.

    Each memory layer learns with its own eligibility traces, which leave out the paths through other memory neurons. So
    the update is exact for the last layer, if it is not recurrent.

    Args:
        circuit: The `Circuit` to which the Brian objects are added.
        inputs: The number of input neurons.
        memory: The number of neurons in each memory layer.
        readout: The number of neurons in each of the readout's hidden layers, and then in its output.
        neuron: The `NeuronModel` of the readout, or a list with one for each of its layers. The first also gives the
            dynamics of the memory's errors.
        optimiser: The `Optimiser` of all that is learned. None keeps it all fixed.
        memory_neuron: The `NeuronModel` of the memory neurons, or a list with one for each memory layer.
        rule: The learning `Rule` of the readout. For the memory to learn from errors, it must send them back to the
            readout's input.
        memory_rule: The learning `Rule` of the synapses into the memory layers.
        recurrent: Whether each memory layer is also connected to itself, all to all.
        batch: The number of copies of the network that run side by side and share the weights.
        learn_memory: Whether the memory neurons' own parameters and the weights into them learn. If not, only the
            readout does.
        input_equations: The equations of the input group, which define its rate `r`. By default that is a variable for
            you to set.
        parameters: The values of the other names in `input_equations` and `output_equations`. By default there are
            none.
        **options: Further arguments of the readout, a `FeedforwardNetwork` whose layer 0 shows the memory, such as
            `output_equations`. It has biases by default. Its `connections` may also name "input" and "memory1" onwards.

    Attributes:
        input: The `NeuronGroup` of the inputs.
        memories: A `NeuronGroup` for each memory layer.
        synapses: The `DenseSynapses` into each memory layer from the one below.
        readout: The layered network above them.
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
        memory_rule: Rule = EPROP,
        recurrent: bool = False,
        batch: int = 1,
        learn_memory: bool = True,
        input_equations: str = "r : 1",
        parameters: Mapping[str, Value] | None = None,
        **options: Any,
    ) -> None:
        if not memory or min(memory) < 1:
            raise InputError(f"memory = {list(memory)} has an empty layer. Give a positive size for each.")
        needs_errors = learn_memory and memory_rule.has_errors
        if needs_errors and not (rule.has_errors and (summed_onto(parse(rule.synapses), "pre") or rule.direct)):
            raise InputError(
                f"The rule '{rule.name}' sends no errors back to the readout's input, so the memory could not learn. "
                "Use a rule such as 'bp', or freeze the memory."
            )
        models = for_each(memory_neuron, len(memory), "memory neuron models", "memory layers")
        memories = Memories(inputs, memory, models, memory_rule if learn_memory else None, recurrent, input_equations)
        sizes = [sum(size * (1 + model.is_complex) for size, model in zip(memory, models, strict=True)), *readout]
        usual: dict[str, Any] = {"bias": True, "input_error": needs_errors, "parameters": parameters, "batch": batch}
        usual["weights"] = None if rule.recurrent else by_fan_in("readout", sizes)
        self.readout = layered_network(circuit, sizes, neuron, rule, optimiser, _memories=memories, **usual | options)
        self.circuit, self.learn_memory, groups = circuit, learn_memory, circuit.groups
        numbers = range(1, len(memory) + 1)
        self.input = groups["input"]
        self.memories = [groups[f"memory{number}"] for number in numbers]
        self.synapses = [groups[f"memory{number}_synapses"] for number in numbers]
        self.relays = [groups[f"relay{number}"] for number in numbers if f"relay{number}" in groups]
