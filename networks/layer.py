"""What layers of every role have in common: the ports that synapses use, and what an experiment can do to them.

Each role has a subclass, whose `__init__` goes through the same stages. It adds the task and the neuron, which settles
the ports `sent` and `outgoing`. Then it adds the rules, which read those. Once all parts are named, it adds the
network's own lines, and builds the group.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
from brian2 import Equations

from neuron_models import InputError
from neuron_models.activations import activation_expression, activation_functions
from neuron_models.editing import as_equations, substitute
from neuron_models.parsing import parse
from neuron_models.values import drawn
from plasticity import Rule

from .circuit import DEFAULT_SIGNALS, Circuit
from .graph import Edge, Graph, Node
from .group import LayerGroup
from .rule_lines import ON_REQUEST, Inlets
from .scope import Part
from .written import Written


class Layer(LayerGroup):
    """A node of the graph as a Brian group.

    Attributes:
        rate_inlets: For each sum of rates, such as "basal", the variable onto which each edge takes it.
        rule_inlets: The same for each of the rule's summed lines and each edge.
        sent, outgoing: The variable that its synapses carry, and the one that their gradients read.
        rule_names: What each rule defines in it, by the rule's kind: "rule" or "memory_rule".
        hears_loss: Whether a rule reads the loss in it.
        error_kind: Of its error compartment; empty if it has none.
    """

    def __init__(self, circuit: Circuit, graph: Graph, node: Node) -> None:
        super().__init__(circuit, node.name, node.size, graph.batch, graph.clock)
        self.graph, self.node = graph, node
        self.activation = activation_expression(node.activation)
        self.values |= activation_functions(node.activation)
        self.rate_inlets: dict[str, Inlets] = {}
        self.rule_inlets: dict[tuple[str, Edge], str] = {}
        self.sent = self.outgoing = "r"
        self.rule_names: dict[str, set[str]] = {"rule": set(), "memory_rule": set()}
        self.hears_loss, self.error_kind = False, ""
        self.is_silenced, self.is_stimulated = self.name in circuit.silence, self.name in circuit.stimulate
        if self.is_silenced:
            self._silence(np.asarray(circuit.silence[self.name], int))
        if self.is_stimulated:
            self._stimulate()

    # --- Experiments ---

    def _silence(self, silenced: np.ndarray) -> None:
        size = self.node.size
        if (wrong := silenced[(silenced < 0) | (silenced >= size)]).size:
            raise InputError(f"'{self.name}' has no neuron {wrong[0]} to silence. Give numbers from 0 to {size - 1}.")
        self.values["heard"] = 1.0 - np.isin(np.arange(size), silenced)
        self.circuit.intervened.add(self.name)

    def _stimulate(self) -> None:
        expression, values = self.circuit.stimulate[self.name]
        line = f"stimulus = {substitute(expression, self.places)} : 1 (constant over dt)"
        self.parts.append(Part("experiment", parse(line), values, ["stimulus"]))
        self.circuit.intervened.add(self.name)

    def heard(self, expression: str) -> str:
        """The expression, which is 0 in a silenced neuron."""
        return f"heard*({expression})" if self.is_silenced else expression

    def silence_ports(self) -> None:
        if self.is_silenced:
            self.lines += [f"{name}_heard = heard*{name} : 1" for name in sorted({self.sent, self.outgoing})]
            self.sent, self.outgoing = f"{self.sent}_heard", f"{self.outgoing}_heard"

    # --- The parts and their names ---

    def add_task(self, equations: Equations, *provides: str) -> None:
        values = drawn(self.graph.parameters, self.node.size, self.circuit.rng(f"{self.name} task"))
        self.parts.append(Part("task", equations, values, ("stream", *provides)))

    def common_names(self) -> set[str]:
        """Those that mean the same to all its parts."""
        graph, names = self.graph, {"u", "f", "r", "basal", "stream", "activation", *DEFAULT_SIGNALS}
        names |= {name for found in self.rate_inlets.values() for name in found.values()}
        names |= {*as_equations(*self.lines).names, *self.values, self.sent}
        names |= {"bias"} if graph.has_bias(graph.output) else set()
        names |= {"top_down"} if graph.symmetric else set()
        names |= {"stimulus"} if self.is_stimulated else set()
        for rule in filter(None, [self.node.rule, *(edge.target.rule for edge in graph.leaving(self.node))]):
            names |= {"slope", "y", "cost", "cost_slope", "sending_slope", *(rule.requested & ON_REQUEST)}
            names |= {"delta", "nudge"} & rule.layer_names
            names |= {name for state in rule.compartments for name in (state, f"f_{state}")}
            names |= {"I", "real", "imag", "conj"} if graph.is_complex(rule) else set()
        return names

    def name_parts(self, common: Collection[str]) -> None:
        super().name_parts(common)
        for kind in self.rule_names.keys() & self.scope.parts.keys():
            self.read_from_outside |= {self.scope.name(kind, name) for name in self.scope.parts[kind].also_uses}

    def note_written_lines(self) -> None:
        """So that an error can quote them as the user wrote them."""
        for kind in ("task", "rule", "memory_rule", "experiment"):
            if kind in self.scope.parts:
                lines, names = self.scope.parts[kind].equations, self.scope.names(kind)
                self.circuit.written.append(Written(kind.replace("_", " "), lines, names, self.group))

    def as_seen_by_synapses(self, name: str, rule: Rule, kind: str) -> str:
        """What a rule's ``x_pre`` or ``x_post`` stands for, where this layer is that side."""
        stem, _, side = name.rpartition("_")
        is_the_rules = stem in rule.layer_names or stem in rule.compartments
        ports = {"i": "index", "outgoing": self.outgoing}
        if side == "pre" or self.graph.symmetric:
            ports["r"] = self.outgoing
        if stem in ports and not is_the_rules:
            return f"{ports[stem]}_{side}"
        if name == "delta_pre" and not self.node.has_neurons:  # the task sets its rate, whatever its error
            return "0"
        if is_the_rules and stem not in self.rule_names[kind]:
            if stem in rule.compartments and not self.node.has_errors:
                return "0"
            raise InputError(
                f"The rule's synapses use '{name}', but the rule does not define '{stem}' in '{self.name}'. Give it a "
                "line in the rule's part 'everywhere' that needs no more than the rate r."
            )
        found = self.scope.name(kind, stem) if kind in self.scope.parts else stem
        if found not in self.group.variables and found not in {*self.group.equations, *self.group.namespace}:
            raise InputError(
                f"The rule's synapses use '{name}', but '{self.name}' has no '{stem}'. Use what it has, such as "
                f"'{'u' if self.node.has_neurons else 'r'}_{side}'."
            )
        return f"{found}_{side}"

    # --- The order of a step ---

    def schedule_rates(self) -> None:
        self.schedule_start("restart")
        self.circuit.place("forward", self.group.subexpression_updater)

    def schedule_errors(self) -> None:
        """Its errors are subexpressions of what the synapses have summed."""
