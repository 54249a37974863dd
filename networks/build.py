"""The one builder: from a graph to Brian objects, and their order within a step."""

from __future__ import annotations

from brian2 import NeuronGroup

from brian2fused import DenseSynapses
from neuron_models import InputError
from neuron_models.activations import activation_expression
from neuron_models.editing import as_text, substitute

from . import stability
from .circuit import Circuit
from .graph import Graph, Node, Role
from .input_layer import BiasUnit, InputLayer
from .layer import Layer
from .learner import Learner
from .memory_layer import MemoryLayer, derive
from .neuron_layer import NeuronLayer
from .synapses import Synapses


class LayeredNetwork:
    """Adds the layers and synapses of a `Graph` to a circuit.

    Attributes:
        layers: A `NeuronGroup` for each numbered layer.
        synapses: ``synapses[k]`` leads from ``layers[k]`` to ``layers[k + 1]``. Those of other connections into them
            follow.
        biases, direct: The `DenseSynapses` of the biases, and those from the output to each hidden layer.
        learned: The variables that make up the trained network, each as (group, name).
    """

    def __init__(self, circuit: Circuit, graph: Graph) -> None:
        graph.check(circuit.dt)
        self.circuit, self.graph, self.prefix = circuit, graph, graph.prefix
        self.rule, self.loss, self.batch = graph.rule, graph.loss, graph.batch
        self.has_bias, self.input_error = graph.has_bias(graph.output), graph.numbered[0].has_errors
        self.sizes = [node.size for node in graph.numbered]
        self.neurons = [node.model for node in graph.numbered[1:]]
        self.activation = activation_expression(graph.numbered[1].activation)
        self.learner = None
        if graph.rule is not None and graph.optimiser is not None:
            self.learner = Learner(circuit, graph.optimiser, f"{self.prefix}optimiser")
        self._build()
        self.parts = [self.built[node] for node in graph.numbered]
        self.layers: list[NeuronGroup] = [part.group for part in self.parts]
        numbered = [each for each in self._synapses if not each.edge.keeps_traces]
        self.synapses: list[DenseSynapses] = [each.group for each in numbered if not each.edge.is_bias]
        self.biases: list[DenseSynapses] = [each.group for each in numbered if each.edge.is_bias]
        self.direct: list[DenseSynapses] = [each.group for each in self._direct]
        holders: list[Synapses | Layer] = [*self._synapses, *self._direct, *self.built.values()]
        self.learned = [(each.group, name) for each in holders for name in dict.fromkeys(each.saved)]
        if graph.rule is not None:
            circuit.learned += self.learned
            circuit.drawn += [(each.group, name) for each in holders for name in each.drawn]
        self._schedule()

    def _build(self) -> None:
        circuit, graph = self.circuit, self.graph
        self.derived = {node: derive(circuit, node) for node in graph.nodes if node.role is Role.MEMORY}
        self.built = {node: self._layer(node) for node in graph.nodes}
        self._synapses = [Synapses(edge, self.built, self.derived, self.learner) for edge in graph.edges]
        self._direct = [Synapses(edge, self.built, self.derived, self.learner) for edge in graph.direct]
        self._memories = [layer for layer in self.built.values() if isinstance(layer, MemoryLayer)]
        for memory in self._memories:
            memory.attach([layer for layer in self.built.values() if memory.node in layer.node.shows])

    def _layer(self, node: Node) -> Layer:
        if node.role is Role.MEMORY:
            return MemoryLayer(self.circuit, self.graph, node, self.derived[node], self.learner)
        if node.role is Role.CONSTANT:
            return BiasUnit(self.circuit, self.graph, node)
        return (NeuronLayer if node.has_neurons else InputLayer)(self.circuit, self.graph, node, self.derived)

    def _into(self, layer: Layer) -> list[Synapses]:
        return [each for each in self._synapses if each.target is layer]

    def _schedule(self) -> None:
        """Rates go up layer by layer, and then round the loops. Errors come down from the output."""
        everything = [*self._synapses, *self._direct]
        for synapses in everything:
            synapses.schedule_sensing()
        at_once = [each for each in self._synapses if self.graph.is_forward(each.edge) and not each.edge.keeps_traces]
        for layer in self.built.values():
            layer.schedule_start("rest")
            for synapses in self._into(layer):
                if synapses in at_once:
                    synapses.schedule_rates()
            layer.schedule_rates()
        for synapses in self._synapses:
            if synapses not in at_once:
                synapses.schedule_rates()
        if self.rule is not None:
            self._evaluate()
        for synapses in self._direct:
            synapses.schedule_errors()
        for layer in reversed(self.built.values()):
            layer.schedule_errors()
            for synapses in self._into(layer):
                synapses.schedule_errors()
        for synapses in everything:
            synapses.schedule_plasticity()
        for memory in self._memories:
            memory.schedule_plasticity()

    def _evaluate(self) -> None:
        """The sums that the loss needs, and the loss itself for the layers whose rule reads it."""
        circuit, output = self.circuit, self.layers[-1]
        if self.loss.lateral:
            of_rates = {} if self.parts[-1].activation == "u" else {"u_pre": "r_pre", "u_post": "r_post"}
            model = substitute(as_text(self.loss.lateral), of_rates)
            circuit.connect(f"{self.prefix}lateral", output, output, model, batch=self.batch, phase="evaluate")
        for node, layer in self.built.items():
            if not layer.hears_loss:
                continue
            if "cost" not in output.equations:
                raise InputError(
                    f"The rule uses the loss, but the {self.loss.name} loss has only a slope. Use 'cost_slope'."
                )
            name = f"{self.prefix}loss{node.tag}" if node in self.graph.numbered else f"loss_{node.name}"
            model = "loss_post = cost_pre : 1 (summed)"
            circuit.connect(name, output, layer.group, model, batch=self.batch, phase="evaluate")

    @property
    def error_kinds(self) -> dict[str, str]:
        """The kind of each numbered layer's error compartment, by the layer's name."""
        return {part.name: part.error_kind for part in self.parts if part.error_kind}

    def instability(self, copy: int = 0) -> str | None:
        """Say why the time step is unstable at the present state, and what to do; or return None if it is stable.

        Args:
            copy: The number of the copy in the batch whose state is taken, from 0.
        """
        return stability.instability(self.graph, self.circuit, copy)

    def __str__(self) -> str:
        names = self.graph.names
        return "\n\n".join(f"{n} ({len(self.circuit.groups[n])}):\n{self.circuit.equations[n]}" for n in names)
