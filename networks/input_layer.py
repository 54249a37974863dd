"""A layer without neurons: the task's input, a layer that shows memory layers, or the bias unit."""

from __future__ import annotations

from neuron_models.compartment import Compartment
from neuron_models.derivative import derivative
from neuron_models.editing import as_equations, as_text

from .axon import NO_GAIN, add_axon, through_axon
from .circuit import Circuit
from .graph import Graph, Node, Role
from .layer import Layer
from .layer_rules import Traces, add_rule, add_what_memories_need
from .requests import add_requested


class InputLayer(Layer):
    """Its rate `r` is set from outside. With an activation, `u` is."""

    def __init__(self, circuit: Circuit, graph: Graph, node: Node, traces: Traces) -> None:
        super().__init__(circuit, graph, node)
        is_constant = node.role is Role.CONSTANT
        if self.is_stimulated:
            self.lines.append("r_stimulated = r + stimulus : 1")
            self.sent = self.outgoing = "r_stimulated"
        counts_spikes = not node.shows or node.shown == "spike"
        spikes = "0" if is_constant else self.heard(self.sent) if counts_spikes else None  # before any axon
        self.add_task(as_equations(as_text(node.equations)), *([] if is_constant else ["r"]))
        gain = NO_GAIN if node.axon is None else self._add_axon()
        self.silence_ports()
        add_rule(self, None)
        add_what_memories_need(self, traces)

        self.name_parts(self.common_names())
        if is_constant:
            self.lines.append("r = 1 : 1")
        elif self.activation != "u":
            self.lines += ["u : 1", f"r = {self.activation} : 1 (constant over dt)"]
        if node.has_errors:
            self.lines.append(f"slope = {self.heard(through_axon(self, derivative(self.activation, 'u'), gain))} : 1")
        add_requested(self, spikes)
        equations = self.joined()
        self.build(equations, kept=equations.diff_eq_names if is_constant else ())
        self.saved = [] if is_constant else self.saved
        self.note_written_lines()

    def _add_axon(self) -> str:
        """The axon of a memory that it shows has that memory's parameters, and rests with it. Returns its gain."""
        node, neuron = self.node, None
        assert node.axon is not None
        memory = node.shows[0] if node.shows and node.axon is node.shows[0].neuron else None
        values = node.axon.draw_values(node.size, self.rng if memory is None else self.circuit.rng(memory.name))
        if memory is not None and node.shown == "u" and not memory.is_complex:
            neuron = Compartment.of(memory.model, values, self.circuit.dt)
        dynamics, gain = add_axon(self, values, neuron)
        self.add_dynamics("neuron", dynamics, ["sent"], gain)
        return gain
