"""A hidden layer or the output: neurons that sum their input, and carry errors in compartments of their own."""

from __future__ import annotations

from brian2 import Equations

from neuron_models import InputError
from neuron_models.compartment import Compartment
from neuron_models.derivative import derivative
from neuron_models.editing import as_equations, as_text, changed, fresh, identifiers, rename, unit_of, without
from neuron_models.parsing import parse
from plasticity.rule import summed_onto

from .axon import Axon, axon_of
from .circuit import Circuit
from .compartments import dynamics_of
from .graph import Graph, Node, Role
from .layer import Layer
from .learning_parts import Derived, add_rule, add_what_memories_need
from .requests import add_requested, is_requested
from .rule_lines import PRESENT_RATE, inlets, reads_present_rate, total

SEEN_AS_REAL = ("cost", "slope")  # in a complex network, these see the real part


class NeuronLayer(Layer):
    def __init__(self, circuit: Circuit, graph: Graph, node: Node, derived: Derived) -> None:
        super().__init__(circuit, graph, node)
        self._is_output = node.role is Role.OUTPUT
        self.rate_inlets["basal"] = inlets("basal", graph.arriving(node), "post")
        if graph.symmetric and graph.returning(node):
            self.rate_inlets["top_down"] = inlets("top_down", graph.returning(node), "pre")
        if self._is_output:  # the loss must not hear a silenced neuron either
            self.activation = self.heard(self.activation)
        self.add_task(self._loss_and_target(), "y", "cost", "cost_slope")
        neuron, axon = self._add_neuron()
        if not self._is_output:
            self.silence_ports()
        add_rule(self, neuron)
        add_what_memories_need(self, derived)

        self.name_parts(self.common_names() | ({PRESENT_RATE} if reads_present_rate(node) else set()))
        self.lines += self._rate_lines()
        self.lines += self._slope_lines(axon) if node.has_errors else []
        add_requested(self)
        self._build()
        self.note_written_lines()

    def _loss_and_target(self) -> Equations:
        """With an activation at the output, the loss takes the rate for `u`, and its slope follows the chain rule."""
        if not self._is_output or self.node.rule is None:
            return Equations("")
        lines = rename(as_equations(as_text(self.graph.loss.equations)), self.places)
        lateral = parse(as_text(self.graph.loss.lateral))
        for name in sorted({*summed_onto(lateral, "post")} - lines.names):
            lines = as_equations(lines, f"{name} : {unit_of(lateral[f'{name}_post'].dim)}")
        if self.activation != "u":
            lines = rename(lines, {"u": "r"})
            code = f"({derivative(self.activation, 'u')})*({lines['cost_slope'].expr.code})"
            lines = as_equations(without(lines, ["cost_slope"]), Equations([changed(lines["cost_slope"], code=code)]))
        return as_equations(lines, as_text(self.node.equations))

    def _add_neuron(self) -> tuple[Compartment, Axon | None]:
        model = self.node.model
        values = model.draw_values(self.node.size, self.rng)
        neuron = Compartment.of(model, values, self.circuit.dt)
        axon = None if self.node.axon is None else axon_of(self, values, neuron)
        voltage = dynamics_of(neuron, self.shape, self.rng, self.graph.start)
        voltage = voltage.renamed({"xi": fresh("xi_u", voltage.equations.identifiers)})
        if axon is None:
            self.add_dynamics("neuron", voltage, ["u"], *model.codes)
        else:
            self.add_dynamics("neuron", voltage.joined(axon.dynamics), ["u", "sent"], axon.gain, *model.codes)
            self.sent, self.outgoing = axon.ports(self.sent)
        self.spiking = model if model.threshold is not None else None
        return neuron, axon

    def _rate_lines(self) -> list[str]:
        """The input `f` as the sum of all that arrives, and the rate."""
        lines = [line for name, found in self.rate_inlets.items() for line in total(name, found.values())]
        optional = {"bias": self.graph.has_bias(self.node), "top_down": "top_down" in self.rate_inlets}
        optional |= {"nudge": "nudge" in self.rule_names["rule"], "stimulus": self.is_stimulated}
        inputs = ["basal", *(name for name, is_there in optional.items() if is_there)]
        lines += ["bias : 1"] if optional["bias"] else []
        lines += [f"{PRESENT_RATE} = {self.activation} : 1"] if reads_present_rate(self.node) else []
        stored = "" if self._is_output else " (constant over dt)"
        return [*lines, f"f = {' + '.join(inputs)} : 1", f"r = {self.activation} : 1{stored}"]

    def _slope_lines(self, axon: Axon | None) -> list[str]:
        """`slope` is the derivative of what the layer sends by its voltage. At the output, the loss's slope has it."""
        model, slope = self.node.model, derivative(self.activation, "u")
        if model.surrogate and not self._is_output:
            if "distance" in identifiers(model.surrogate) - model.names:
                raise InputError(
                    f"The surrogate of '{model.name}' neurons is a function of 'distance', which is for memory "
                    "layers. In a hidden layer, give the slope of the rate against f, as in surrogate='int(f > 0)'."
                )
            slope = self.scope.translate("neuron", model.surrogate)
        slope = slope if axon is None else axon.slope(slope, self.scope)
        if not self._is_output:
            return [f"slope = {self.heard(slope)} : 1"]
        return ["slope = 1 : 1", *([f"sending_slope = {slope} : 1"] if is_requested(self, "sending_slope") else [])]

    def _build(self) -> None:
        """What comes round a loop is a step old, so a restart clears it."""
        graph, rule = self.graph, self.node.rule
        arriving = [(edge, name) for each in self.rate_inlets.values() for edge, name in each.items()]
        from_neurons = [name for edge, name in arriving if edge.source.has_neurons]
        self.build(
            self.joined(),
            complex_inputs=from_neurons if graph.is_complex(rule) else None,
            real=SEEN_AS_REAL,
            cleared=[name for edge, name in self.rate_inlets["basal"].items() if not graph.is_forward(edge)],
            rests_first=rule is not None and bool(rule.read_by_forward_sum),
        )
