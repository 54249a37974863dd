"""A node of the graph as a Brian group: which parts its role gives it, and the ports that synapses use."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from brian2 import Equations, Quantity

from neuron_models import InputError
from neuron_models.activations import activation_expression, activation_functions
from neuron_models.compartment import Compartment
from neuron_models.derivative import derivative
from neuron_models.editing import (
    as_equations,
    as_text,
    changed,
    fresh,
    identifiers,
    rename,
    substitute,
    unit_of,
    without,
)
from neuron_models.error_compartment import steady_gain
from neuron_models.numeric import as_numbers, evaluate
from neuron_models.parsing import parse
from neuron_models.sensitivities import Sensitivities
from neuron_models.stability import phase_delay
from neuron_models.values import Value, drawn
from plasticity import Rule
from plasticity.rule import summed_onto

from .circuit import DEFAULT_SIGNALS, Circuit
from .compartments import Dynamics, ErrorCompartments, dynamics_of
from .graph import Edge, Graph, Node, Role
from .group import LayerGroup
from .learner import Learner
from .rule_lines import Inlets, inlets, read_from_source, role_lines, runnable, total, with_sums
from .scope import BRIANS_NAMES, Part
from .written import Written

PRESENT_RATE = "r_now"  # the rate, for a sum that runs before `r` is stored
# What the network works out for a rule that reads it: see `Rule`.
ON_REQUEST = {"loss", "transit", "outgoing", "sending_slope", "spike", "running"}
SEEN_AS_REAL = ("cost", "slope")  # in a complex network, these see the real part


class Layer(LayerGroup):
    """`traces` has the sensitivities of the graph's memory layers.

    Attributes
    ----------
    rate_inlets : dict
        For each sum of rates, such as "basal", the variable onto which each edge takes it.
    rule_inlets : dict
        The same for each of the rule's summed lines and each edge.
    sent, outgoing : str
        The variable that its synapses carry, and the one that their gradients read.
    own_names : dict
        What each rule defines in it, by the rule's kind: "rule" or "memory_rule".
    """

    def __init__(
        self, circuit: Circuit, graph: Graph, node: Node, traces: Mapping[Node, Sensitivities], learner: Learner | None
    ) -> None:
        super().__init__(circuit, node.name, node.size, graph.batch, graph.clock)
        self.graph, self.node, self.traces, self.learner = graph, node, traces, learner
        self.activation = activation_expression(node.activation)
        self.rule_inlets: dict[tuple[str, Edge], str] = {}
        self.own_names: dict[str, set[str]] = {"rule": set(), "memory_rule": set()}
        self.frame: list[str] = []  # the network's own lines
        self.frame_values: dict[str, Value] = activation_functions(node.activation)
        self.neuron: Compartment | None = None
        self.error_kind, self._axon_gain = "", "1"
        self.rate = self.sent = self.outgoing = "r"
        self._add_interventions()
        self.rate_inlets = self._rate_inlets()
        self._add_task()
        self._add_neuron()
        if self.is_silenced and node.role not in (Role.OUTPUT, Role.MEMORY):
            self.frame += [f"{name}_heard = heard*{name} : 1" for name in sorted({self.sent, self.outgoing})]
            self.sent, self.outgoing = f"{self.sent}_heard", f"{self.outgoing}_heard"
        self._add_rule()
        self._add_what_memories_need()
        self._finish()
        for kind in ("task", "rule", "memory_rule", "experiment"):
            if kind in self.scope.parts:
                lines, names = self.scope.parts[kind].equations, self.scope.names(kind)
                circuit.written.append(Written(kind.replace("_", " "), lines, names, self.group))

    # --- The parts ---

    @property
    def _places(self) -> dict[str, str]:
        """Brian's `i` and `N`, counted within one copy of the batch."""
        return {"i": f"(i % {self.node.size})", "N": f"{self.node.size}.0"}

    def _add_interventions(self) -> None:
        """What an experiment does to it: `heard` is 0 for a silenced neuron, and `stimulus` is added to the input."""
        circuit, size = self.circuit, self.node.size
        self.is_silenced, self.is_stimulated = self.name in circuit.silence, self.name in circuit.stimulate
        if self.is_silenced:
            silenced = np.asarray(circuit.silence[self.name], int)
            if ((silenced < 0) | (silenced >= size)).any():
                wrong = silenced[(silenced < 0) | (silenced >= size)][0]
                raise InputError(f"'{self.name}' has no neuron {wrong} to silence. Give numbers from 0 to {size - 1}.")
            self.frame_values["heard"] = 1.0 - np.isin(np.arange(size), silenced)
            if self.node.role is Role.OUTPUT:
                self.activation = f"heard*({self.activation})"
        if self.is_stimulated:
            expression, values = circuit.stimulate[self.name]
            line = f"stimulus = {substitute(expression, self._places)} : 1 (constant over dt)"
            self.parts.append(Part("experiment", parse(line), values, ["stimulus"]))
            if not self.node.has_neurons:
                self.frame.append("r_stimulated = r + stimulus : 1")
                self.rate = self.sent = self.outgoing = "r_stimulated"
        if self.is_silenced or self.is_stimulated:
            circuit.intervened.add(self.name)

    def _rate_inlets(self) -> dict[str, Inlets]:
        if not self.node.has_neurons:
            return {}
        found = {"basal": inlets("basal", self.graph.arriving(self.node), "post")}
        if self.graph.symmetric and self.graph.returning(self.node):
            found["top_down"] = inlets("top_down", self.graph.returning(self.node), "pre")
        return found

    def _loss_lines(self) -> Equations:
        """With an activation at the output, the loss takes the rate for `u`, and its slope follows the chain rule."""
        lines = rename(as_equations(as_text(self.graph.loss.equations)), self._places)
        lateral = parse(as_text(self.graph.loss.lateral))
        for name in sorted({*summed_onto(lateral, "post")} - lines.names):
            lines = as_equations(lines, f"{name} : {unit_of(lateral[f'{name}_post'].dim)}")
        if self.activation == "u":
            return lines
        lines = rename(lines, {"u": "r"})
        code = f"({derivative(self.activation, 'u')})*({lines['cost_slope'].expr.code})"
        return as_equations(without(lines, ["cost_slope"]), Equations([changed(lines["cost_slope"], code=code)]))

    def _add_task(self) -> None:
        node = self.node
        equations = as_equations(as_text(node.equations) if node.role is Role.INPUT or node.rule else "")
        if node.role is Role.OUTPUT and node.rule is not None:
            equations = as_equations(self._loss_lines(), equations)
        provides = ("r", "stream") if node.role is Role.INPUT else ("y", "cost", "cost_slope", "stream")
        values = drawn(self.graph.parameters, node.size, self.circuit.rng(f"{self.name} task"))
        self.parts.append(Part("task", equations, values, provides))

    def _axon(self, values: Mapping[str, Value]) -> Dynamics:
        """An axon that only changes the timing has no part in the gradient. Any other rests with its neuron."""
        assert self.node.axon is not None
        compartment = Compartment.axon(self.node.axon, values, self.circuit.dt)
        gain, self.sent = steady_gain(compartment), "sent"
        resting_rate = self._resting_rate(values) if gain and compartment.equations.diff_eq_names else None
        dynamics = dynamics_of(compartment, self.shape, self.rng, resting_input=resting_rate)
        if gain is not None:
            names = {name: f"{name}_of_axon" for name in gain.equations}
            self._axon_gain, self.outgoing = substitute(gain.expression, names), "sent"
            dynamics = replace(dynamics, equations=as_equations(dynamics.equations, rename(gain.equations, names)))
        return dynamics.renamed({"r": self.rate})

    def _resting_rate(self, values: Mapping[str, Value]) -> np.ndarray | None:
        """That of its own neurons, or of the memory whose output it passes on. Inputs and spikes rest at 0."""
        node, neuron = self.node, self.neuron
        if node.shows and node.axon is node.shows[0].neuron and node.shown == "u" and not node.shows[0].is_complex:
            neuron = Compartment.of(node.shows[0].model, values, self.circuit.dt)
        if neuron is None:
            return None
        voltage = neuron.system(typical=False)(neuron.start_point())[..., -1]
        return evaluate(self.activation, as_numbers(self.frame_values) | {"u": voltage})

    def _add_neuron(self) -> None:
        node = self.node
        if not node.has_neurons:
            if node.axon is not None:
                is_a_memorys = bool(node.shows) and node.axon is node.shows[0].neuron  # then it has its parameters
                rng = self.circuit.rng(node.shows[0].name) if is_a_memorys else self.rng
                axon = self._axon(node.axon.draw_values(node.size, rng))
                self.add_dynamics("neuron", axon, ["sent"], self._axon_gain)
            return
        model, values = node.model, node.model.draw_values(node.size, self.rng)
        self.neuron = Compartment.of(model, values, self.circuit.dt)
        axon_dynamics = None if node.axon is None else self._axon(values)
        voltage = dynamics_of(self.neuron, self.shape, self.rng, self.graph.start)
        voltage = voltage.renamed({"xi": fresh("xi_u", voltage.equations.identifiers)})
        self.spiking = model if model.threshold is not None else None
        dynamics = voltage if axon_dynamics is None else voltage.joined(axon_dynamics)
        self.add_dynamics("neuron", dynamics, ["u", "sent"] if axon_dynamics else ["u"], self._axon_gain, *model.codes)

    def _rule_lines(self, rule: Rule) -> Equations:
        if self.node.role is Role.CONSTANT:
            lines = read_from_source(rule)
        else:
            lines = role_lines(self.graph, self.node, rule) if self.node.has_errors else parse(rule.everywhere)
        if self.node.has_errors:
            lines, self.rule_inlets = with_sums(self.graph, self.node, rule, lines)
        return lines if self.node.has_neurons or self.node.has_errors else self._runnable(rule, lines)

    def _runnable(self, rule: Rule, lines: Equations) -> Equations:
        """A layer without neurons has no `u` and no `f`, so it goes without the lines that need them."""
        known = {"r", "cost", "I", "real", "imag", "conj", *ON_REQUEST, *BRIANS_NAMES, *self.circuit.shared}
        known |= {*rule.parameters, *(name for part in self.parts for name in part.defines)}
        return runnable(lines, known)

    def _add_rule(self) -> None:
        node, rule = self.node, self.node.rule
        if rule is None:
            return
        lines = self._rule_lines(rule)
        compartments = [state for state in rule.compartments if f"f_{state}" in lines and state not in lines]
        for state in compartments:
            maker = ErrorCompartments(node.model, self.neuron, self.circuit.dt, self.shape, self.rng, self.graph.start)
            self.add_dynamics("error" if state == "delta" else state, maker.make(state), [state])
            self.error_kind = maker.kind
        self.add_rule_part("rule", rule, lines, compartments)
        if lacking := lines.identifiers & rule.layer_names - lines.names - {*compartments}:
            raise InputError(f"The rule uses '{min(lacking)}' in '{self.name}', but defines it only in other layers.")

    def add_rule_part(self, kind: str, rule: Rule, lines: Equations, compartments: list[str]) -> None:
        meant = self._places | {"outgoing": self.outgoing}
        lines = rename(lines, {name: code for name, code in meant.items() if name in rule.requested})
        self.own_names[kind] = {*lines.names, *compartments}
        provides = ("delta", "nudge", *(f"f_{state}" for state in rule.compartments))
        values = drawn(rule.parameters, self.node.size, self.circuit.rng(f"{self.name} {kind}"))
        elsewhere = rule.layer_names - lines.names
        self.parts.append(Part(kind, lines, values, provides, also_uses=rule.neuronal_names, elsewhere=elsewhere))

    def _add_what_memories_need(self) -> None:
        """The presynaptic side of the synapses that it sends to memory layers."""
        edges = [edge for edge in self.graph.leaving(self.node) if edge.keeps_traces and edge.connection.plastic]
        rule = edges[0].target.rule if edges else None
        if rule is None:
            return
        self.add_rule_part("memory_rule", rule, self._runnable(rule, read_from_source(rule)), [])
        for edge in edges if rule.reads_eligibility else ():
            traces, suffix = self.traces[edge.target], f"_for{edge.target.tag}"
            values = {k: v for k, v in traces.values.items() if k in traces.source.identifiers - traces.source.names}
            names = {name: name + suffix for name in (*traces.source.names, *values)}
            lines = rename(traces.source, names | {traces.arriving: self.sent})
            self.parts.append(Part(f"traces{edge.target.tag}", lines, {names[k]: v for k, v in values.items()}))

    # --- The group ---

    @property
    def _rules(self) -> list[Rule]:
        """Those that have lines in it, or read from it."""
        found = [self.node.rule, *(edge.target.rule for edge in self.graph.leaving(self.node))]
        return [rule for rule in found if rule is not None]

    def _wants(self, name: str) -> bool:
        """Whether a rule reads, in this layer, something that it leaves to the network."""
        kinds = [kind for kind in self.own_names if kind in self.scope.parts]
        if any(name in self.scope.parts[kind].equations.identifiers - self.own_names[kind] for kind in kinds):
            return not any(name in self.scope.parts[kind].values for kind in kinds)
        for edge in (*self.graph.edges, *self.graph.direct):
            rule = edge.target.rule
            for side, node in (("pre", edge.source), ("post", edge.target)):
                if node is self.node and rule and name in rule.requested and f"{name}_{side}" in rule.synaptic_names:
                    return True
        return False

    @property
    def gives_present_rate(self) -> bool:
        """Whether a rule's own sum reads its rate, which is stored as `r` only after that sum."""
        rule = self.node.rule
        return self.node.role in (Role.HIDDEN, Role.OUTPUT) and rule is not None and "r" in rule.read_by_forward_sum

    def common_names(self) -> set[str]:
        graph, names = self.graph, {"u", "f", "r", "basal", "stream", "activation", *DEFAULT_SIGNALS}
        names |= {name for found in self.rate_inlets.values() for name in found.values()}
        names |= {*as_equations(*self.frame).names, *self.frame_values, self.sent}
        names |= {"bias"} if graph.has_bias(graph.output) else set()
        names |= {"top_down"} if graph.symmetric else set()
        names |= {PRESENT_RATE} if self.gives_present_rate else set()
        names |= {"stimulus"} if self.is_stimulated else set()
        for rule in self._rules:
            names |= {"slope", "y", "cost", "cost_slope", "sending_slope", *(rule.requested & ON_REQUEST)}
            names |= {"delta", "nudge"} & rule.layer_names
            names |= {name for state in rule.compartments for name in (state, f"f_{state}")}
            names |= {"I", "real", "imag", "conj"} if graph.is_complex(rule) else set()
        return names

    def _transit(self) -> Quantity:
        """The time that the rule's sine takes from the output's input to this layer's voltage."""
        rule, numbered = self.node.rule, self.graph.numbered
        if rule is None or "omega" not in rule.parameters:
            raise InputError("The rule uses 'transit', the delay of a sine. Give its angular velocity as 'omega'.")
        own, *above = [node.model for node in numbered[numbered.index(self.node) if self.node in numbered else 0 :]]
        crossed = [replace(own, axon=""), *above]  # its own voltage has not passed its axon
        delays = [phase_delay(neuron, rule.parameters["omega"], self.circuit.dt) for neuron in crossed]
        return sum(delays[1:], delays[0])

    def _slope_lines(self) -> list[str]:
        """`slope` is the derivative of what the layer sends by its voltage."""
        node, slope = self.node, derivative(self.activation, "u")
        if node.role is Role.HIDDEN and node.model.surrogate:
            if "distance" in identifiers(node.model.surrogate) - node.model.names:
                raise InputError(
                    f"The surrogate of '{node.model.name}' neurons is a function of 'distance', which is for memory "
                    "layers. In a hidden layer, give the slope of the rate against f, as in surrogate='int(f > 0)'."
                )
            slope = self.scope.translate("neuron", node.model.surrogate)
        if self._axon_gain != "1":
            slope = f"({slope})*({self.scope.translate('neuron', self._axon_gain)})"
        if node.role is Role.OUTPUT:
            return ["slope = 1 : 1", f"sending_slope = {slope} : 1" if self._wants("sending_slope") else ""]
        return [f"slope = heard*({slope}) : 1" if self.is_silenced else f"slope = {slope} : 1"]

    def _rate_lines(self) -> list[str]:
        node = self.node
        if node.role is Role.CONSTANT:
            return ["r = 1 : 1"]
        rate = f"r = {self.activation} : 1" + ("" if node.role is Role.OUTPUT else " (constant over dt)")
        if node.role is Role.INPUT:
            return [] if self.activation == "u" else ["u : 1", rate]
        optional = {"bias": self.graph.has_bias(node), "top_down": "top_down" in self.rate_inlets}
        optional |= {"nudge": "nudge" in self.own_names["rule"], "stimulus": self.is_stimulated}
        inputs = ["basal", *(name for name, is_there in optional.items() if is_there)]
        lines = [line for name, found in self.rate_inlets.items() for line in total(name, found.values())]
        lines += [f"{PRESENT_RATE} = {self.activation} : 1"] if self.gives_present_rate else []
        return [*lines, "bias : 1" if optional["bias"] else "", f"f = {' + '.join(inputs)} : 1", rate]

    def requested_lines(self) -> list[str]:
        """Outside the output, a rule's `cost` is the whole loss. An input's rate counts its spikes."""
        node, lines = self.node, []
        is_output = node.role is Role.OUTPUT
        self.hears_loss = self._wants("loss") or (self._wants("cost") and not is_output)
        if self.hears_loss:
            lines += ["loss : 1", "" if is_output else "cost = loss : 1"]
        if self._wants("running") and "running" not in self.circuit.shared:
            expression, tables = self.circuit.running
            lines.append(f"running = {substitute(expression, {'copy': f'(i // {node.size})'})} : 1 (constant over dt)")
            self.frame_values |= tables
        if self._wants("transit"):
            self.frame_values["transit"] = self._transit()
        if self._wants("spike"):
            self.notes_spikes = self.spiking is not None
            if node.role is Role.CONSTANT or (node.role is Role.INPUT and (not node.shows or node.shown == "spike")):
                arriving = f"heard*{self.rate}" if self.is_silenced else self.rate  # before any axon
                lines.append(f"spike = {arriving if node.role is Role.INPUT else 0} : 1")
            elif not self.notes_spikes:
                raise InputError(
                    f"The rule acts on spikes, through on_pre, on_post, spike, spike_pre or spike_post, but "
                    f"'{self.name}' sends none. Give its neurons a threshold, or keep its connections fixed with "
                    "plastic=False."
                )
        return lines

    def _finish(self) -> None:
        node = self.node
        self.name_parts(self.common_names())
        self.rests_first = node.has_neurons and node.rule is not None and bool(node.rule.read_by_forward_sum)
        slopes = self._slope_lines() if node.has_errors else []
        equations = self.joined(*self.frame, *self._rate_lines(), *slopes, *self.requested_lines())
        found = [(edge, name) for each in self.rate_inlets.values() for edge, name in each.items()]
        is_complex = self.graph.is_complex(node.rule) and node.has_neurons
        self.build(
            equations,
            self.frame_values,
            [name for edge, name in found if edge.source.has_neurons] if is_complex else None,
            real=SEEN_AS_REAL,
            cleared=[name for edge, name in found if not self.graph.is_forward(edge) and name.startswith("basal")],
            kept=equations.diff_eq_names if node.role is Role.CONSTANT else (),
            also_uses={self.scope.name(kind, name) for kind in self.own_names for name in self._read_by(kind)},
        )
        self.saved = [] if node.role is Role.CONSTANT else self.saved

    def _read_by(self, kind: str) -> set[str]:
        return set(self.scope.parts[kind].also_uses) if kind in self.scope.parts else set()

    # --- The order of a step ---

    def schedule_rates(self) -> None:
        self.schedule_start("restart")
        self.circuit.place("forward", self.group.subexpression_updater)

    def schedule_errors(self) -> None:
        """Its errors are subexpressions of what the synapses have summed."""
