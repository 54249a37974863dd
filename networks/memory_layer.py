"""A layer whose neurons keep sensitivities, and are seen by the rest of the network through the layers that show it."""

from __future__ import annotations

from collections.abc import Sequence

from brian2 import Equations, Quantity

from neuron_models import InputError, NeuronModel
from neuron_models.compartment import Compartment
from neuron_models.complex_numbers import imaginary, split_statements
from neuron_models.editing import as_equations, as_parameter, only, substitute, without
from neuron_models.numeric import evaluate
from neuron_models.parsing import code_of, parse_statements
from neuron_models.sensitivities import Sensitivities
from neuron_models.spikes import gap_of
from plasticity import Rule, rtrl
from plasticity.rule import FORWARD

from .circuit import Circuit
from .compartments import dynamics_of
from .graph import Graph, Node
from .layer import Layer
from .learner import Learner
from .learning_parts import add_rule_part
from .requests import add_requested
from .rule_lines import inlets, role_lines, total
from .scope import Scope
from .viewers import Viewers, error_inlets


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


def _gap_at_rest(neuron: Compartment, model: NeuronModel) -> Quantity:
    """How far each neuron starts below its threshold, which is the surrogate's width."""
    gap = gap_of(model)
    below = -evaluate(gap, neuron.system(typical=False).at(neuron.start_point()))
    if not (below > 0).all():
        raise InputError(
            f"'{neuron.name}' neurons start at or above their threshold, so the surrogate has no width. Start "
            "them below it, with `initial`."
        )
    return Quantity(below, neuron.flow().dimension_of(gap))


class MemoryLayer(Layer):
    """Its synapses keep the eligibility traces, and its neurons the sensitivities to their own learned parameters."""

    def __init__(
        self, circuit: Circuit, graph: Graph, node: Node, sensitivities: Sensitivities, learner: Learner | None
    ) -> None:
        super().__init__(circuit, graph, node)
        self.sensitivities, rule = sensitivities, node.rule
        learns_parameters = bool(sensitivities.learned) and node.has_errors
        self._learner = learner if learns_parameters else None
        self._is_traced = rule is not None and (rule.reads_eligibility or learns_parameters)
        self.rate_inlets["basal"] = inlets("basal" if self.is_stimulated else "f", graph.arriving(node), "post")
        self.add_task(Equations(""))
        self._add_neuron()
        if rule is not None:
            _check_rule(rule)
            add_rule_part(self, "memory_rule", rule, role_lines(graph, node, rule))
        self._errors = list(error_inlets(graph, node).values())
        if self._errors:
            self.lines += [f"{name} : 1 (linked)" for name in self._errors]
            self.lines.append(f"feedback = {self.heard(' + '.join(self._errors))} : 1")

        self._name_all()
        add_requested(self)
        sums = self.rate_inlets["basal"].values()
        self.lines += [*total("basal", sums), "f = basal + stimulus : 1"] if self.is_stimulated else total("f", sums)
        self.lines += self._gradient_lines() if node.has_errors else []
        self._build()
        self.note_written_lines()

    def _add_neuron(self) -> None:
        model, own = self.node.model, self.sensitivities
        neuron = Compartment.of(model, model.draw_values(self.node.size, self.rng), self.circuit.dt)
        dynamics = dynamics_of(neuron, self.shape, self.rng)
        replaced = own.dynamics.names | {*model.learned}
        dynamics.values = {name: value for name, value in dynamics.values.items() if name not in replaced}
        dynamics.first |= own.starting_values(neuron.values)
        dynamics.equations = as_equations(own.dynamics, *(f"{name} : 1" for name in own.learned.values()))
        self.spiking = model if model.threshold is not None else None
        if self._is_traced:
            dynamics.equations = as_equations(dynamics.equations, own.derivatives, own.neuron)
            dynamics.resting += own.at_start
            if self.spiking is not None:
                dynamics.values[own.rest_gap] = _gap_at_rest(neuron, model)
        provides = ("u",) if own.is_holomorphic or not model.is_complex else ("u", "u_im")
        self.add_dynamics("neuron", dynamics, provides, *model.codes, *(value for _, value in own.at_threshold))

    def _name_all(self) -> None:
        """The optimiser moves the neuron's learned variables, so it needs their names in the group."""
        common = self.common_names() - {"r", "basal", "bias", "slope", "y"}
        common |= {"delta", *self.rate_inlets["basal"].values()}
        common |= {"I", "real", "imag", "conj", "f_im", "delta_im"} if self.node.is_complex else set()
        common |= {"spike"} if self.spiking else set()
        scope = Scope(self.parts, common)
        self._learned = [scope.name("neuron", name) for name in self.sensitivities.learned.values()]
        if self._learner is not None:
            self.parts.append(self._learner.part(**{name: f"grad_{name}" for name in self._learned}))
        self.name_parts(common | self._gradient_names)

    @property
    def _gradient_names(self) -> set[str]:
        return {f"{kind}_{name}" for name in self._learned for kind in ("grad", "own_grad")}

    def _gradient_lines(self) -> list[str]:
        """Each copy has the parameters and an optimiser of its own. All follow the batch mean, so they stay equal."""
        lines = []
        for own_name, name in zip(self.sensitivities.learned.values(), self._learned, strict=True):
            gradient = self.scope.translate("neuron", rtrl.parameter_gradient(self.sensitivities, own_name))
            if self.shape[0] == 1:
                lines.append(f"grad_{name} = {gradient} : 1")
            else:
                lines += [f"own_grad_{name} = {gradient} : 1", f"grad_{name} : 1"]
        return lines

    def _equations(self) -> Equations:
        """The optimiser has the lines of the learned variables. `delta` is stored, for the synapses to read."""
        if self._learner is None:
            equations = self.joined()
        else:
            neuron = without(self.scope.equations_of("neuron"), self._learned)
            equations = self.joined(neuron=neuron, optimiser=self._learner.gated(self.scope))
        self._gathering = only(equations, {"delta"} & equations.subexpr_names)
        return Equations([as_parameter(line) if name in self._gathering else line for name, line in equations.items()])

    def _build(self) -> None:
        own, equations, is_complex = self.sensitivities, self._equations(), self.node.is_complex
        names = self.scope.names("neuron") | {own.spike: "spike"}
        kept = {*self._learned, *(names.get(name, name) for name in own.lasting)}
        kept |= self.scope.equations_of("optimiser").diff_eq_names if self._learner is not None else set()
        derived = {names.get(name, name) for name in (*own.derivatives, *own.neuron)}
        at_threshold = [(names.get(name, name), substitute(value, names)) for name, value in own.at_threshold]
        self.notes_spikes = self.spiking is not None
        self.read_from_outside |= {"heard", *self._gathering.identifiers}
        self.build(
            equations,
            complex_inputs=[*self.rate_inlets["basal"].values(), *self._errors, "delta"] if is_complex else None,
            real=() if own.is_holomorphic else derived | self._gradient_names,
            kept=kept,
            at_threshold=at_threshold if self._is_traced else (),
        )
        if self._learner is not None:
            self._learner.supply(self.group, self.scope)
        self.saved = [*self._learned, *self.saved]
        self.circuit.same_in_all_copies |= {f"{self.name}.{name}" for name in self._learned}

    def attach(self, viewers: Sequence[Layer]) -> None:
        self._viewers = Viewers(self, viewers)

    # --- The order of a step ---

    def _limits(self) -> str:
        statements = []
        for name, value in parse_statements(self.node.model.limits, "limits"):
            variable = self.sensitivities.learned[name]
            statements.append((variable, value if variable == name else f"{variable} + log(({value})/{name})"))
        return self.scope.translate("neuron", code_of(statements))

    def schedule_rates(self) -> None:
        """Its input is summed later, once every layer has its rates."""
        self.schedule_start("restart")
        if self._learner is not None and self.node.model.limits:
            self.circuit.every_step(self.group, "keep_stable", self._limits(), "forward")
        self.circuit.every_step(self.group, "show", code_of(self._viewers.statements), "forward")

    def schedule_errors(self) -> None:
        circuit = self.circuit
        circuit.place("evaluate", self.group.subexpression_updater)
        for group, name in self._viewers.stored_errors:
            circuit.every_step(group, name, f"{name} = delta", "backward")
        if "delta" in self._gathering:
            statements = [("delta", self._gathering["delta"].expr.code)]
            if self.node.is_complex:
                names = {name for name in self.group.equations if imaginary(name) in self.group.equations}
                statements = split_statements(statements, names)
            circuit.every_step(self.group, "gather_errors", code_of(statements), "backward")

    def schedule_plasticity(self) -> None:
        if self.shape[0] == 1 or not (self._learned and self.node.has_errors):
            return
        one = self.circuit.group(f"{self.name}_mean_source", 1, "", batch=self.shape[0])
        lines = [f"mean_{name} = own_grad_{name}_post : 1 (batch mean)" for name in self._learned]
        lines += [f"grad_{name}_post = mean_{name} : 1 (summed)" for name in self._learned]
        mean = self.circuit.connect(f"{self.name}_mean", one, self.group, "\n".join(lines), batch=self.shape[0])
        self.circuit.place("plasticity", *mean.sums.values())
