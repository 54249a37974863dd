"""A layer whose neurons keep sensitivities, and are seen by the rest of the network through the layers that show it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from brian2 import Equations, NeuronGroup, Quantity, linked_var

from neuron_models import InputError
from neuron_models.compartment import Compartment
from neuron_models.complex_numbers import imaginary, split_statements
from neuron_models.editing import as_equations, as_parameter, only, substitute, without
from neuron_models.numeric import evaluate
from neuron_models.parsing import Statement, parse_statements
from neuron_models.sensitivities import Sensitivities
from neuron_models.spikes import gap_of
from plasticity import Rule, rtrl
from plasticity.rule import FORWARD

from .circuit import Circuit
from .compartments import Dynamics, dynamics_of
from .graph import Node
from .group import code_of
from .layer import Layer
from .rule_lines import Inlets, inlets, role_lines, total
from .scope import Scope

FIXED_INDEX = {"dtype": np.int32, "constant": True, "read_only": True, "unique": True}


def derive(circuit: Circuit, node: Node) -> Sensitivities:
    """With the parameters that the layer's neurons will draw."""
    own_forward = node.rule is not None and bool(node.rule.synaptic.names & set(FORWARD))
    return Sensitivities(node.model, node.model.draw_values(node.size, circuit.rng(node.name)), not own_forward)


def _check_rule(rule: Rule) -> None:
    reasons = {
        "has sums of its own": bool(rule.sums or rule.direct),
        "carries rates both ways": rule.recurrent,
        "defines an error compartment": bool(rule.compartments),
        "nudges the voltages": "nudge" in rule.layer_names,
    }
    for reason, applies in reasons.items():
        if applies:
            raise InputError(
                f"The rule '{rule.name}' {reason}, so it cannot be a memory_rule: a memory's errors come from the "
                "readout, as 'feedback'. Edit EPROP, and give rule=... to choose how errors return."
            )


class MemoryLayer(Layer):
    """Its synapses keep the eligibility traces, and its neurons the sensitivities to their own learned parameters."""

    def _rate_inlets(self) -> dict[str, Inlets]:
        name = "basal" if self.is_stimulated else "f"
        return {"basal": inlets(name, self.graph.arriving(self.node), "post")}

    def _add_neuron(self) -> None:
        node, model = self.node, self.node.model
        own = self.sensitivities = self.traces[node]
        self.suffixes = ("", "_im") if model.is_complex else ("",)
        self.neuron = Compartment.of(model, model.draw_values(node.size, self.rng), self.circuit.dt)
        dynamics = dynamics_of(self.neuron, self.shape, self.rng)
        dynamics.values = {
            name: value for name, value in dynamics.values.items() if name not in own.dynamics.names | {*model.learned}
        }
        dynamics.first |= own.starting_values(self.neuron.values)
        dynamics.equations = as_equations(own.dynamics, *(f"{name} : 1" for name in own.learned.values()))
        self.spiking = model if model.threshold is not None else None
        self.is_traced = node.rule is not None and (
            node.rule.reads_eligibility or bool(node.has_errors and own.learned)
        )
        if self.is_traced:
            dynamics.equations = as_equations(dynamics.equations, own.derivatives, own.neuron)
            dynamics.resting += own.at_start
            if self.spiking is not None:
                dynamics.values[own.rest_gap] = self._gap_at_rest(dynamics)
        provides = ("u",) if own.is_holomorphic or not model.is_complex else ("u", "u_im")
        self.add_dynamics("neuron", dynamics, provides, *model.codes, *(value for _, value in own.at_threshold))

    def _gap_at_rest(self, dynamics: Dynamics) -> Quantity:
        """How far each neuron starts below its threshold, which is the surrogate's width."""
        assert self.neuron is not None
        system, gap = self.neuron.system(typical=False), gap_of(self.node.model)
        below = -evaluate(gap, system.at(self.neuron.start_point()))
        if not (below > 0).all():
            raise InputError(
                f"'{self.neuron.name}' neurons start at or above their threshold, so the surrogate has no width. Start "
                "them below it, with `initial`."
            )
        return Quantity(below, self.neuron.flow().dimension_of(gap))

    def _add_rule(self) -> None:
        if (rule := self.node.rule) is not None:
            _check_rule(rule)
            self.add_rule_part("memory_rule", rule, role_lines(self.graph, self.node, rule), [])

    def _error_lines(self) -> list[str]:
        """`feedback` is the sum of the errors of the layers that show it."""
        shown = [node for node in self.graph.nodes if self.node in node.shows and node.has_errors]
        self._errors = [f"{node.name}_error" for node in shown] if self.node.has_errors else []
        if not self._errors:
            return []
        feedback = " + ".join(self._errors)
        feedback = f"heard*({feedback})" if self.is_silenced else feedback
        return [*(f"{name} : 1 (linked)" for name in self._errors), f"feedback = {feedback} : 1"]

    def _gradient_lines(self) -> list[str]:
        """Each copy has the parameters and an optimiser of its own. All follow the batch mean, so they stay equal."""
        lines = []
        for own_name, name in zip(self.sensitivities.learned.values(), self.variables, strict=True):
            gradient = self.scope.translate("neuron", rtrl.parameter_gradient(self.sensitivities, own_name))
            if self.shape[0] == 1:
                lines.append(f"grad_{name} = {gradient} : 1")
            else:
                lines += [f"own_grad_{name} = {gradient} : 1", f"grad_{name} : 1"]
        return lines

    def _name_all(self) -> None:
        """The optimiser moves the neuron's learned variables, so it needs their names in the group."""
        self.frame += self._error_lines()
        common = self.common_names() - {"r", "basal", "bias", "slope", "y"} | {
            "delta",
            *self.rate_inlets["basal"].values(),
        }
        common |= {"I", "real", "imag", "conj", "f_im", "delta_im"} if self.node.is_complex else set()
        common |= {"spike"} if self.spiking else set()
        scope = Scope(self.parts, common)
        self.variables = [scope.name("neuron", name) for name in self.sensitivities.learned.values()]
        self.learner = self.learner if self.variables and self.node.has_errors else None
        common |= {f"{kind}_{name}" for name in self.variables for kind in ("grad", "own_grad")}
        if self.learner is not None:
            self.parts.append(self.learner.part(**{name: f"grad_{name}" for name in self.variables}))
        self.name_parts(common)

    def _finish(self) -> None:
        self._name_all()
        own, names, sums = self.sensitivities, self.scope.names("neuron"), list(self.rate_inlets["basal"].values())
        frame = [*self.frame, *self.requested_lines()]
        frame += [*total("basal", sums), "f = basal + stimulus : 1"] if self.is_stimulated else total("f", sums)
        frame += self._gradient_lines() if self.node.has_errors else []
        kept = {*self.variables, *(names.get(t, t) for t, state in own.traced.items() if state in own.model.persistent)}
        parts = {kind: self.scope.equations_of(kind) for kind in self.scope.parts}
        if self.learner is not None:
            parts["neuron"] = without(parts["neuron"], self.variables)
            parts["optimiser"] = self.learner.gated(self.scope)
            kept |= parts["optimiser"].diff_eq_names
        equations = as_equations(*parts.values(), *frame)
        self._gathering = only(equations, {"delta"} & equations.subexpr_names)  # stored, for the synapses to read
        equations = Equations([as_parameter(line) if n in self._gathering else line for n, line in equations.items()])
        self.notes_spikes = self.spiking is not None
        names |= {own.spike: "spike"}
        in_parts = self.node.is_complex and not own.is_holomorphic
        derived = {names.get(name, name) for name in (*own.derivatives, *own.neuron)}
        self.build(
            equations,
            self.frame_values,
            [*sums, *self._errors, "delta"] if self.node.is_complex else None,
            real={*derived, *(f"{k}_{n}" for k in ("grad", "own_grad") for n in self.variables)} if in_parts else (),
            kept=kept,
            at_threshold=[(names.get(n, n), substitute(v, names)) for n, v in own.at_threshold if self.is_traced],
            also_uses={"heard", *self._gathering.identifiers, *self._read_by("memory_rule")},
        )
        if self.learner is not None:
            self.learner.supply(self.group, self.scope)
        self.saved = [*self.variables, *self.saved]
        self.circuit.same_in_all_copies |= {f"{self.name}.{name}" for name in self.variables}

    # --- The order of a step ---

    def attach(self, viewers: Sequence[Layer]) -> None:
        """Let it write into the layers that show it, and read their errors."""
        (batch, size), memory = self.shape, self.group
        self._showing: list[Statement] = []
        self._storing: list[tuple[NeuronGroup, str]] = []
        for viewer in viewers:
            before = viewer.node.shows[: viewer.node.shows.index(self.node)]
            port = "r" if viewer.activation == "u" else "u"
            for part, suffix in enumerate(self.suffixes):
                starts = sum(node.width for node in before) + part * size + np.arange(batch) * viewer.node.size
                index, handle = np.add.outer(starts, np.arange(size)).ravel(), f"to_{viewer.name}{suffix}"
                is_all = len(viewer.group) == len(memory)  # without an index, the copying runs in vectors
                if not is_all:
                    memory.variables.add_array(f"{handle}_index", len(index), values=index, **FIXED_INDEX)
                memory.variables.add_reference(handle, viewer.group, port, "_idx" if is_all else f"{handle}_index")
                self._showing.append((handle, f"{'heard*' * self.is_silenced}{viewer.node.shown}{suffix}"))
                if f"{viewer.name}_error" in self._errors:
                    link = linked_var(viewer.group, self._stored_error(viewer), index=None if is_all else index)
                    setattr(memory, f"{viewer.name}_error{suffix}", link)

    def _stored_error(self, viewer: Layer) -> str:
        """A link to a subexpression would look its constants up in this layer, so the viewer computes it."""
        group, name = viewer.group, f"delta_for_{self.name}"
        if "delta" not in group.equations.subexpr_names:
            return "delta"
        if name not in group.variables:
            group.variables.add_array(name, len(group), dtype=group.variables["delta"].dtype)
            self._storing.append((group, name))
        return name

    def _limits(self) -> str:
        statements = []
        for name, value in parse_statements(self.node.model.limits, "limits"):
            variable = self.sensitivities.learned[name]
            statements.append((variable, value if variable == name else f"{variable} + log(({value})/{name})"))
        return self.scope.translate("neuron", code_of(statements))

    def schedule_rates(self) -> None:
        """Its input is summed later, once every layer has its rates."""
        self.schedule_start("restart")
        if self.learner is not None and self.node.model.limits:
            self.circuit.every_step(self.group, "keep_stable", self._limits(), "forward")
        self.circuit.every_step(self.group, "show", code_of(self._showing), "forward")

    def schedule_errors(self) -> None:
        circuit = self.circuit
        circuit.place("evaluate", self.group.subexpression_updater)
        for group, name in self._storing:
            circuit.every_step(group, name, f"{name} = delta", "backward")
        if "delta" in self._gathering:
            statements = [("delta", self._gathering["delta"].expr.code)]
            if self.node.is_complex:
                names = {name for name in self.group.equations if imaginary(name) in self.group.equations}
                statements = split_statements(statements, names)
            circuit.every_step(self.group, "gather_errors", code_of(statements), "backward")

    def schedule_plasticity(self) -> None:
        if self.shape[0] == 1 or not (self.variables and self.node.has_errors):
            return
        one = self.circuit.group(f"{self.name}_mean_source", 1, "", batch=self.shape[0])
        lines = [f"mean_{name} = own_grad_{name}_post : 1 (batch mean)" for name in self.variables]
        lines += [f"grad_{name}_post = mean_{name} : 1 (summed)" for name in self.variables]
        mean = self.circuit.connect(f"{self.name}_mean", one, self.group, "\n".join(lines), batch=self.shape[0])
        self.circuit.place("plasticity", *mean.sums.values())
