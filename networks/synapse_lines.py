"""The equations of an edge of the graph: the line that carries rates, the rule's lines, and the optimiser's."""

from __future__ import annotations

from collections.abc import Mapping

from brian2 import Equations

from brian2fused import DenseSynapses
from brian2fused.dense.synapses import gains_from_a_list
from neuron_models.complex_numbers import imaginary, split_complex
from neuron_models.editing import (
    as_equations,
    changed,
    flagged,
    only,
    reads,
    rename,
    substitute,
    without,
    without_flag,
)
from neuron_models.sensitivities import Sensitivities
from neuron_models.values import Value, drawn

from .circuit import DEFAULT_SIGNALS
from .graph import Edge
from .layer import Layer
from .learner import Learner
from .lifetimes import gated
from .rule_lines import PRESENT_RATE, reads_present_rate
from .scope import Part, Scope
from .synapse_rule import rule_on, with_traces
from .weights import Limits
from .written import Written

COMMON = {"w", "grad", "N_pre", "N_post", "index_pre", "index_post", "present", "w_low", "w_high", *DEFAULT_SIGNALS}
COMPLEX = {"w_im", "grad_im", "I", "real", "imag", "conj"}


class SynapseLines:
    """Works out the `equations` of the synapses from `source` to `target`.

    Attributes:
        weights: Their names: none for a rule's own connection, and two if they are complex.
        saved: The variables that make up what they have learned.
        traces: The states of each copy that a restart clears.
        carrying: The sums that carry rates.
        moves: Whether the weights change.
        random: The rule's random arrays that they have, by their place in its list.
        is_listed, is_masked: Whether only the synapses that exist are stored, or all with a factor `present`.
    """

    def __init__(
        self,
        edge: Edge,
        source: Layer,
        target: Layer,
        limits: Limits,
        sensitivities: Sensitivities | None,
        learner: Learner | None,
    ) -> None:
        self.edge, self.source, self.target = edge, source, target
        self.circuit, self.graph, self.rule = target.circuit, target.graph, edge.target.rule
        self.sensitivities, self.learner = sensitivities, learner
        self.kind = "memory_rule" if edge.keeps_traces else "rule"
        self.weights = [] if edge in self.graph.direct else ["w", "w_im"] if edge.target.is_complex else ["w"]
        own = rule_on(edge, source, target, learner is not None)
        has_traces = edge.keeps_traces or bool(flagged(own.lines, "per copy"))
        self.is_listed = gains_from_a_list(edge.shape, limits.density, has_traces)
        self.is_masked = limits.present is not None and not self.is_listed
        self._own = own if sensitivities is None else with_traces(own, edge, source, target, sensitivities)
        self.scope = self._scope()

        rates = self._rate_lines()
        self.carrying = {*rates.names, imaginary(next(iter(rates), ""))}
        equations = self._as_written(rates)
        learned = equations.diff_eq_names - {*flagged(equations, "per copy"), *self.weights}
        self.traces = self._cleared(equations)
        self.equations = self._with_optimiser(self._held_in_tests(equations, learned))
        self.moves = any(weight in self.equations.diff_eq_names for weight in self.weights)
        random = enumerate(self.rule.random if self.rule else ())
        self.random = {place: self.scope.name("rule", name) for place, name in random if name in self._own.lines}
        self.saved = [*self.weights, *sorted(learned), *self.random.values()]

    def written(self, group: DenseSynapses) -> list[Written]:
        """The user's lines among them, so that an error can quote those."""
        found = []
        if self.rule is not None:
            found.append(Written(self.kind.replace("_", " "), self._own.lines, self._names("rule"), group))
        if self._own.descends:
            found.append(Written("optimiser", self.scope.parts["optimiser"].equations, self._names("optimiser"), group))
        return found

    def _scope(self) -> Scope:
        derived, lines, parts = self._own.derived, self._own.lines, []
        if len(derived):
            parts.append(Part("traces", without(derived, flagged(derived, "summed")), provides=["eligibility"]))
        if self.rule is not None:
            values, provides = self._drawn(self.rule.parameters, "rule"), ("w", "grad", "grad_im")
            stored = without(lines, flagged(lines, "summed"))
            parts.append(Part("rule", stored, values, provides, also_uses=lines.identifiers))
        parts.append(Part("task", values=self._drawn(self.graph.parameters, "task")))
        if self.learner is not None:
            moved = {weight: weight.replace("w", "grad") for weight in self.weights if self._own.descends}
            parts.append(self.learner.part(self._drawn(self.learner.optimiser.parameters, "optimiser"), **moved))
        common = COMMON | (COMPLEX if self.edge.target.is_complex else set())
        return Scope(parts, common | ({"eligibility"} & derived.names), self.circuit.shared)

    def _drawn(self, parameters: Mapping[str, Value], kind: str) -> dict[str, Value]:
        return drawn(parameters, self.edge.shape, self.circuit.rng(f"{self.edge.name} {kind}"))

    def _names(self, kind: str) -> dict[str, str]:
        """What a part's names are called in the synapses, with those of the two layers."""
        names, own = self.scope.names(kind), {*COMMON, *self.scope.parts[kind].defines}
        foreign = [
            name for name in names if name.endswith(("_pre", "_post")) and name not in own and names[name] == name
        ]
        as_in_brian = {"i": "index_pre", "j": "index_post"} if "j" in names.keys() - own else {}
        return names | as_in_brian | {name: self._in_layer(name) for name in foreign}

    def _in_layer(self, name: str) -> str:
        assert self.rule is not None
        layer = self.source if name.endswith("_pre") else self.target
        return layer.as_seen_by_synapses(name, self.rule, self.kind)

    def _rate_lines(self) -> Equations:
        """The sums that carry rates. A rule may write its own, onto ``basal_post``."""
        edge, source, target = self.edge, self.source, self.target
        if not self.weights:
            return Equations("")
        inlet = "bias" if edge.is_bias else target.rate_inlets["basal"][edge]
        code = f"w*{source.sent}_pre"
        if self._own.forward is not None:
            names = self._names("rule") | {"r_pre": f"{source.sent}_pre"}
            names |= {"r_post": f"{PRESENT_RATE}_post"} if reads_present_rate(edge.target) else {}
            code = self._masked(substitute(self._showing_r_post(self._own.forward), names))
        lines = as_equations(f"{inlet}_post = {code} : 1 (summed)")
        if edge in source.rate_inlets.get("top_down", {}):
            lines = as_equations(
                lines, f"{source.rate_inlets['top_down'][edge]}_pre = w*{target.sent}_post : 1 (summed)"
            )
        if self.graph.is_complex(self.rule) and edge.source.has_neurons and not edge.keeps_traces:
            sides = {"pre": source, "post": target}  # a layer that no complex value reaches stays real
            rates = [f"{at.sent}_{side}" for side, at in sides.items() if imaginary(at.sent) in at.group.variables]
            return split_complex(lines, rates)
        return lines

    def _showing_r_post(self, name: str) -> str:
        """A line's expression, with the plain lines through which it reads `r_post` written out."""
        lines = self._own.lines
        plain = (other for other in lines[name].identifiers & lines.subexpr_names if not lines[other].flags)
        inner = {other: f"({self._showing_r_post(other)})" for other in plain if "r_post" in reads(lines, [other])}
        return substitute(lines[name].expr.code, inner)

    def _masked(self, code: str) -> str:
        return f"({code})*present" if self.is_masked else code

    def _as_written(self, rates: Equations) -> Equations:
        """The lines of the rates, the traces and the rule, in the synapses' names."""
        own, model = self._own, [rates]
        if "traces" in self.scope.parts:
            model += [self.scope.equations_of("traces"), only(own.derived, flagged(own.derived, "summed"))]
        if self.rule is not None:
            names = self._names("rule")
            model.append(rename(self.scope.parts["rule"].equations, names))
            for name, inlet in own.sums.items():
                line = own.lines[name]
                model.append(Equations([changed(line, inlet, self._masked(substitute(line.expr.code, names)))]))
        equations = as_equations(*model)
        return self._in_parts(equations) if self.edge.target.is_complex else equations

    def _cleared(self, equations: Equations) -> list[str]:
        lasting = set() if self.sensitivities is None else self.sensitivities.lasting
        kept = {*flagged(equations, "persistent"), *lasting, *map(imaginary, lasting)}
        return [name for name in flagged(equations, "per copy") if name in equations.diff_eq_names - kept]

    def _held_in_tests(self, equations: Equations, learned: set[str]) -> Equations:
        """The states of an absent synapse stand still too."""
        equations = gated(gated(without_flag(equations, "persistent"), learned), self.weights, "plastic")
        return gated(equations, learned, "present") if self.is_masked else equations

    def _in_parts(self, equations: Equations) -> Equations:
        """Real equations for complex weights. The traces of a neuron that is not holomorphic are real already."""
        in_layer = self.target.group.equations
        inputs = ["w", *(f"{name}_post" for name in in_layer if imaginary(name) in in_layer)]
        if self.sensitivities is not None and self.sensitivities.is_holomorphic:
            split = split_complex(equations, inputs)
            return as_equations(split, "grad_im = 0 : 1") if "grad" in split and "grad_im" not in split else split
        return as_equations(split_complex(only(equations, self.carrying), inputs), without(equations, self.carrying))

    def _with_optimiser(self, equations: Equations) -> Equations:
        """Each weight moves by the optimiser's line, plus the rule's own if it has one."""
        moves = Equations("") if self.learner is None else self.learner.gated(self.scope, self._names("optimiser"))
        both = [
            changed(moves[w], code=f"{moves[w].expr.code} + {equations[w].expr.code}")
            for w in self.weights
            if w in moves and w in equations
        ]
        equations = as_equations(without(equations, moves.names), without(moves, equations.names), Equations(both))
        return as_equations(equations, *(f"{weight} : 1" for weight in self.weights if weight not in equations))
