"""The layers without neurons: the task's input, those that show memory layers, and the bias unit."""

from __future__ import annotations

from brian2 import Equations

from neuron_models.compartment import Compartment
from neuron_models.derivative import derivative
from neuron_models.editing import as_equations, as_text

from .axon import Axon, axon_of
from .circuit import Circuit
from .graph import Graph, Node
from .layer import Layer
from .learning_parts import Derived, add_rule, add_what_memories_need
from .requests import add_requested


def _stimulate_rate(layer: Layer) -> None:
    if layer.is_stimulated:
        layer.lines.append("r_stimulated = r + stimulus : 1")
        layer.sent = layer.outgoing = "r_stimulated"


class InputLayer(Layer):
    """Its rate `r` is set from outside. With an activation, `u` is."""

    def __init__(self, circuit: Circuit, graph: Graph, node: Node, derived: Derived) -> None:
        super().__init__(circuit, graph, node)
        _stimulate_rate(self)
        counts_spikes = not node.shows or node.shown == "spike"
        spikes = self.heard(self.sent) if counts_spikes else None  # before any axon
        self.add_task(as_equations(as_text(node.equations)), "r")
        axon = self._axon()
        if axon is not None:
            self.add_dynamics("neuron", axon.dynamics, ["sent"], axon.gain)
            self.sent, self.outgoing = axon.ports(self.sent)
        self.silence_ports()
        add_rule(self, None)
        add_what_memories_need(self, derived)

        self.name_parts(self.common_names())
        if self.activation != "u":
            self.lines += ["u : 1", f"r = {self.activation} : 1 (constant over dt)"]
        if node.has_errors:
            slope = derivative(self.activation, "u")
            self.lines.append(f"slope = {self.heard(slope if axon is None else axon.slope(slope, self.scope))} : 1")
        add_requested(self, spikes)
        self.build(self.joined())
        self.note_written_lines()

    def _axon(self) -> Axon | None:
        """The axon of a memory that it shows has that memory's parameters, and rests with it."""
        node, neuron = self.node, None
        if node.axon is None:
            return None
        memory = node.shows[0] if node.shows and node.axon is node.shows[0].neuron else None
        values = node.axon.draw_values(node.size, self.rng if memory is None else self.circuit.rng(memory.name))
        if memory is not None and node.shown == "u" and not memory.is_complex:
            neuron = Compartment.of(memory.model, values, self.circuit.dt)
        return axon_of(self, values, neuron)


class BiasUnit(Layer):
    """Its rate is always 1. So a rule's states in it are neither reset nor saved."""

    def __init__(self, circuit: Circuit, graph: Graph, node: Node) -> None:
        super().__init__(circuit, graph, node)
        _stimulate_rate(self)
        self.add_task(Equations(""))
        self.silence_ports()
        add_rule(self, None)

        self.name_parts(self.common_names())
        self.lines.append("r = 1 : 1")
        add_requested(self, spikes="0")
        equations = self.joined()
        self.build(equations, kept=equations.diff_eq_names)
        self.saved = []
        self.note_written_lines()
