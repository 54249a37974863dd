"""An edge of the graph as `DenseSynapses`: the line that carries rates, the rule's lines, and the optimiser's."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from brian2 import Equations, Quantity, get_dimensions, prefs
from brian2.equations.equations import PARAMETER, SingleEquation

from brian2fused import DenseSynapses
from brian2fused.dense.synapses import gains_from_a_list
from neuron_models import InputError
from neuron_models.complex_numbers import imaginary, split_complex
from neuron_models.derivative import change_of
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
    zero_of,
)
from neuron_models.parsing import parse
from neuron_models.values import Value, as_array, drawn
from plasticity import rtrl
from plasticity.rule import FORWARD

from .circuit import DEFAULT_SIGNALS, Circuit
from .graph import Edge, Graph, Node
from .group import code_of
from .layer import PRESENT_RATE, Layer
from .learner import Learner
from .lifetimes import gated
from .scope import Part, Scope
from .weights import Limits, feedback_weights, starting_weights
from .written import Written

COMMON = {"w", "grad", "N_pre", "N_post", "index_pre", "index_post", "present", "w_low", "w_high", *DEFAULT_SIGNALS}
COMPLEX = {"w_im", "grad_im", "I", "real", "imag", "conj"}


class Synapses:
    """One `DenseSynapses` of a network, with what its schedule needs to know.

    Attributes
    ----------
    group : DenseSynapses
    saved, drawn : list of str
        The variables that make up what it has learned, and the parameters that were drawn once for each synapse.
    """

    def __init__(
        self, circuit: Circuit, graph: Graph, edge: Edge, layers: Mapping[Node, Layer], learner: Learner | None
    ) -> None:
        self.circuit, self.graph, self.edge, self.learner = circuit, graph, edge, learner
        self.source, self.target, self.rule = layers[edge.source], layers[edge.target], edge.target.rule
        self.kind = "memory_rule" if edge.keeps_traces else "rule"
        self.weights = [] if edge in graph.direct else ["w", "w_im"] if edge.target.is_complex else ["w"]
        self.limits = Limits(
            edge.connection, edge.shape, circuit.rng(f"{edge.name} mask"), prefs.core.default_float_dtype
        )
        self._choose_lines()
        has_traces = edge.keeps_traces or bool(flagged(self._lines, "per copy"))
        is_sparse = gains_from_a_list(edge.shape, self.limits.density, has_traces)
        self._listed = self.limits.present if is_sparse else None  # the mask, if only its synapses are stored
        self._is_masked = self.limits.present is not None and not is_sparse
        self.scope = self._scope()
        equations = self._equations()
        self._check_size(equations)
        self._build(equations)
        circuit.connections[edge.name] = edge.connection
        self._set_values()
        self.saved += [self.scope.name("rule", name) for name in self._random.values()]
        self.saved += ["present"] * edge.connection.is_random
        if self.limits.is_bounded or self.limits.present is not None:
            circuit.limits[edge.name], circuit.rewire[edge.name] = self.limits, self._rewire
        if self.rule is not None:
            circuit.written.append(Written(self.kind.replace("_", " "), self._lines, self._names("rule"), self.group))
        if self._descends:
            lines = self.scope.parts["optimiser"].equations
            circuit.written.append(Written("optimiser", lines, self._names("optimiser"), self.group))

    # --- The equations ---

    def _choose_lines(self) -> None:
        """`_sums` has the variable onto which each sum goes, and `_lines` the rule's lines that run here."""
        rule, edge = self.rule, self.edge
        lines = Equations("") if rule is None else rule.synaptic if self.weights else parse(rule.direct)
        self._forward = next((name for name in FORWARD if name in lines and self.weights and not edge.is_bias), None)
        self._sums = {}
        for name in flagged(lines, "summed"):
            layer, side = (self.source, "pre") if name.endswith("_pre") else (self.target, "post")
            if (name, edge) in layer.rule_inlets and not edge.keeps_traces:
                self._sums[name] = f"{layer.scope.name('rule', layer.rule_inlets[name, edge])}_{side}"
        taken = [*self._sums, *filter(None, [self._forward])]
        lines = without(lines, set(flagged(lines, "summed")) - {*taken})
        if self.weights and not edge.connection.plastic:
            lines = only(lines, {*taken, *reads(without(lines, ["w"]), taken, through_states=True)} - {"w"})
        elif self.graph.optimiser is None:
            lines = without(lines, ["w"])
        self._lines = without(lines, {"w"} & lines.parameter_names)
        descends = rule is not None and rule.uses_optimiser and "grad" in lines and bool(self.weights)
        self._descends = descends and self.learner is not None
        if self._descends and "grad" in lines.subexpr_names and not lines["grad"].flags:  # one for all copies
            averaged = Equations([changed(lines["grad"], flags=["batch mean"])])
            self._lines = as_equations(without(self._lines, ["grad"]), averaged)

    def _trace_lines(self) -> Equations:
        """A memory's eligibility traces, and the errors that it passes down, in the names of the two layers."""
        edge, lines = self.edge, Equations("")
        if not edge.keeps_traces or self.rule is None:
            return lines
        own = self.target.traces[edge.target]
        if "eligibility" in self._lines.identifiers - self.rule.names:
            lines = as_equations(own.synapse, rtrl.eligibility(own))
            self._lines = rtrl.for_both_parts(own, self.rule, self._lines)
        if ("feedback_pre", edge) in self.source.rule_inlets:
            inlet = f"{self.source.scope.name('rule', self.source.rule_inlets['feedback_pre', edge])}_pre"
            lines = as_equations(lines, f"{inlet} = {rtrl.feedback_through_memory(own)} : 1 (summed)")
        names = {f"{name}_post": f"{self.target.scope.name('neuron', name)}_post" for name in own.names}
        names |= {f"{name}_pre": f"{name}_for{edge.target.tag}_pre" for name in own.source}
        if self._forward and "eligibility" in lines:  # driven by what w adds to the rule's own sum, unless it is flat
            code = dict(self._lines.get_substituted_expressions(include_subexpressions=True))[self._forward].code
            self._lines = as_equations(self._lines, f"forward_by_w = {change_of(code, {'w': '1.0'}) or 'r_pre'} : 1")
            names["r_pre"] = "forward_by_w"
        return rename(lines, {"r_pre": f"{self.source.sent}_pre"} | names)

    def _scope(self) -> Scope:
        traces, parts = self._trace_lines(), []
        self._passing = only(traces, flagged(traces, "summed"))
        if len(traces):
            parts.append(Part("traces", without(traces, self._passing.names), provides=["eligibility"]))
        if self.rule is not None:
            own = without(self._lines, flagged(self._lines, "summed"))
            values = self._drawn(self.rule.parameters, "rule")
            parts.append(Part("rule", own, values, ("w", "grad", "grad_im"), also_uses=self._lines.identifiers))
        parts.append(Part("task", values=self._drawn(self.graph.parameters, "task")))
        if self.learner is not None:
            moved = {weight: weight.replace("w", "grad") for weight in self.weights if self._descends}
            parts.append(self.learner.part(self._drawn(self.learner.optimiser.parameters, "optimiser"), **moved))
        common = COMMON | (COMPLEX if self.edge.target.is_complex else set())
        return Scope(parts, common | ({"eligibility"} if "eligibility" in traces else set()), self.circuit.shared)

    def _drawn(self, parameters: Mapping[str, Value], kind: str) -> dict[str, Value]:
        return drawn(parameters, self.edge.shape, self.circuit.rng(f"{self.edge.name} {kind}"))

    def _neuronal_name(self, name: str) -> str:
        """What a rule's ``x_pre`` or ``x_post`` is called in that layer."""
        stem, _, side = name.rpartition("_")
        layer, rule = self.source if side == "pre" else self.target, self.rule
        assert rule is not None
        is_own = stem in rule.layer_names or stem in rule.compartments
        if stem == "i" and not is_own:
            return f"index_{side}"
        if stem == "delta" and side == "pre" and not layer.node.has_neurons:  # the task sets it, whatever its error
            return "0"
        if is_own and stem not in layer.own_names[self.kind]:
            if stem in rule.compartments and not layer.node.has_errors:
                return "0"
            raise InputError(
                f"The rule's synapses use '{name}', but the rule does not define '{stem}' in '{layer.name}'. Give it a "
                "line in the rule's part 'everywhere' that needs no more than the rate r."
            )
        if not is_own and (stem == "outgoing" or (stem == "r" and (side == "pre" or self.graph.symmetric))):
            return f"{layer.outgoing}_{side}"
        found = layer.scope.name(self.kind, stem) if self.kind in layer.scope.parts else stem
        if found not in layer.group.variables and found not in {*layer.group.equations, *layer.group.namespace}:
            raise InputError(
                f"The rule's synapses use '{name}', but '{layer.name}' has no '{stem}'. Use what it has, such as "
                f"'{'u' if layer.node.has_neurons else 'r'}_{side}'."
            )
        return f"{found}_{side}"

    def _names(self, kind: str) -> dict[str, str]:
        """What a part's names are called in the synapses, with those of the two layers."""
        names, own = self.scope.names(kind), {*COMMON, *self.scope.parts[kind].defines}
        foreign = [
            name for name in names if name.endswith(("_pre", "_post")) and name not in own and names[name] == name
        ]
        as_in_brian = {"i": "index_pre", "j": "index_post"} if "j" in names.keys() - own else {}
        return names | as_in_brian | {name: self._neuronal_name(name) for name in foreign}

    def _rate_lines(self) -> Equations:
        """The sums that carry rates. A rule may write its own, onto ``basal_post``."""
        edge, source, target = self.edge, self.source, self.target
        if not self.weights:
            return Equations("")
        inlet = "bias" if edge.is_bias else target.rate_inlets["basal"][edge]
        code = f"w*{source.sent}_pre"
        if self._forward is not None:
            names = self._names("rule") | {"r_pre": f"{source.sent}_pre"}
            names |= {"r_post": f"{PRESENT_RATE}_post"} if target.gives_present_rate else {}
            code = self._masked(substitute(self._showing_r_post(self._forward), names))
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
        lines = self._lines
        plain = (other for other in lines[name].identifiers & lines.subexpr_names if not lines[other].flags)
        inner = {other: f"({self._showing_r_post(other)})" for other in plain if "r_post" in reads(lines, [other])}
        return substitute(lines[name].expr.code, inner)

    def _masked(self, code: str) -> str:
        return f"({code})*present" if self._is_masked else code

    def _equations(self) -> Equations:
        rates = self._rate_lines()
        self._carrying = {*rates.names, imaginary(next(iter(rates), ""))}
        model = [rates]
        if "traces" in self.scope.parts:
            model += [self.scope.equations_of("traces"), self._passing]
        if self.rule is not None:
            names = self._names("rule")
            model.append(rename(self.scope.parts["rule"].equations, names))
            for name, inlet in self._sums.items():
                line = self._lines[name]
                model.append(Equations([changed(line, inlet, self._masked(substitute(line.expr.code, names)))]))
        equations = as_equations(*model)
        if self.edge.target.is_complex:
            equations = self._in_parts(equations)
        persistent = flagged(equations, "persistent")
        self._traces = [name for name in flagged(equations, "per copy") if name in equations.diff_eq_names]
        learned = equations.diff_eq_names - {*self._traces, *self.weights}
        self.saved = [*self.weights, *sorted(learned)]
        self._traces = [name for name in self._traces if name not in {*persistent, *self._lasting_traces()}]
        equations = gated(gated(without_flag(equations, "persistent"), learned), self.weights, "plastic")
        return self._with_optimiser(gated(equations, learned, "present") if self._is_masked else equations)

    def _lasting_traces(self) -> set[str]:
        """Those of a memory neuron's persistent states."""
        if not self.edge.keeps_traces:
            return set()
        own = self.target.traces[self.edge.target]
        lasting = {trace for trace, state in own.traced.items() if state in own.model.persistent}
        return lasting | set(map(imaginary, lasting))

    def _in_parts(self, equations: Equations) -> Equations:
        """Real equations for complex weights. The traces of a neuron that is not holomorphic are real already."""
        in_layer = self.target.group.equations
        inputs = ["w", *(f"{name}_post" for name in in_layer if imaginary(name) in in_layer)]
        if self.target.traces[self.edge.target].is_holomorphic:
            split = split_complex(equations, inputs)
            return as_equations(split, "grad_im = 0 : 1") if "grad" in split and "grad_im" not in split else split
        return as_equations(split_complex(only(equations, self._carrying), inputs), without(equations, self._carrying))

    def _with_optimiser(self, equations: Equations) -> Equations:
        """Each weight moves by the optimiser's line, plus the rule's own if it has one."""
        moves = Equations("") if self.learner is None else self.learner.gated(self.scope, self._names("optimiser"))
        both = [
            changed(moves[w], code=f"{moves[w].expr.code} + {equations[w].expr.code}")
            for w in self.weights
            if w in moves and w in equations
        ]
        equations = as_equations(without(equations, moves.names), without(moves, equations.names), Equations(both))
        self._moves = any(weight in equations for weight in self.weights)
        return as_equations(equations, *(f"{weight} : 1" for weight in self.weights if weight not in equations))

    # --- The group ---

    def _check_size(self, equations: Equations) -> None:
        """Each trace has a value and a rate of change, and a run keeps two further copies to go back to."""
        traces, (pre, post) = equations.diff_eq_names & set(flagged(equations, "per copy")), self.edge.shape
        shape = (self.graph.batch, pre, post) if self._listed is None else (self.graph.batch, int(self._listed.sum()))
        count, remedy = math.prod(shape), "Use a smaller batch or fewer neurons."
        what = f"The {len(traces)} traces of '{self.edge.name}', each of {' x '.join(f'{n:,}' for n in shape)} values,"
        needed = 6 * len(traces) * count * np.dtype(prefs.core.default_float_dtype).itemsize
        self.circuit.reserve(needed, what, remedy)
        if traces and count >= 2**31:
            raise InputError(f"{what} need {needed / 1e9:,.1f} GB, and exceed Brian's limit of 2**31 values. {remedy}")

    def _build(self, equations: Equations) -> None:
        limits, values = self.limits, self.scope.values()
        arrays = {n: values.pop(n) for n in list(values) if as_array(values[n]).ndim}
        arrays = {name: value for name, value in arrays.items() if name in equations.identifiers}
        self.drawn = list(arrays)
        arrays |= {"w_low": limits.low, "w_high": limits.high} if limits.is_bounded else {}
        arrays |= {} if limits.present is None else {"present": limits.present}
        declared = [SingleEquation(PARAMETER, n, get_dimensions(v), flags=["constant"]) for n, v in arrays.items()]
        self._arrays: dict[str, np.ndarray | Quantity] = arrays
        self.group = self.circuit.add(
            DenseSynapses(
                self.source.group,
                self.target.group,
                as_equations(equations, Equations(declared)),
                self.graph.batch,
                self.edge.name,
                delay=self.edge.connection.delay,
                present=self._listed,
                copy_events={"restart": "starting > 0"} if self._traces else None,
                namespace=values,
            )
        )
        if self.learner is not None:
            self.learner.supply(self.group, self.scope)

    def _set_values(self) -> None:
        edge, rng, listed, arrays = self.edge, self.circuit.rng, self._listed, {}
        for name, values in self._arrays.items():
            try:
                arrays[name] = self.group.from_matrix(np.broadcast_to(np.asarray(values), edge.shape))
            except ValueError:
                raise InputError(
                    f"{name} has the shape {np.shape(values)}, which does not fit the {edge.shape} synapses of "
                    f"'{edge.name}'. Give one value, or a Spread."
                ) from None
        if self.weights:
            starts = starting_weights(edge, self.limits, self.graph.weight_scale, rng, listed)
            arrays |= dict(zip(self.weights, starts, strict=True))
        for place, name in self._random.items():
            senders = edge.target.size if self.weights else edge.source.size
            arrays[self.scope.name("rule", name)] = feedback_weights(edge, place, senders, rng, listed)
        for name, values in arrays.items():
            self.group.variables[name].set_value(np.asarray(values, float).ravel())

    @property
    def _random(self) -> dict[int, str]:
        """The rule's random arrays that these synapses have, by their place in its list."""
        return {place: name for place, name in enumerate(self.rule.random if self.rule else ()) if name in self._lines}

    def _rewire(self, present: np.ndarray) -> None:
        """Start anew, with this mask."""
        if self.limits.present is None or not np.array_equal(present, self.limits.present):
            self.limits.present = self._arrays["present"] = present
            if self.group.is_sparse:
                self._listed = present
                self.group.rewire(present)
            self._set_values()

    # --- The order of a step ---

    def schedule_sensing(self) -> None:
        """What must be cleared or handed on before the step's first sum."""
        circuit, line = self.circuit, self.group.delay_line
        if self._traces:
            zeros = [(name, zero_of(self.group.model[name].dim)) for name in self._traces]
            circuit.on_event(self.group.copies, "restart", code_of(zeros), "sense")
        if line is not None:
            circuit.every_step(line, "empty", "filled = filled*int(starting == 0)", "sense")
            circuit.place("sense", line.reader)
            circuit.place("observe", line.writer)

    def schedule_rates(self) -> None:
        sums = self.group.sums
        self.circuit.place("forward", *(sums[n] for n in sums if n in self._carrying and sums[n].side == "post"))

    def schedule_errors(self) -> None:
        sums = self.group.sums
        backward = [n for n in sums if sums[n].side == "pre" or (sums[n].side == "post" and n not in self._carrying)]
        self.circuit.place("backward", *(sums[name] for name in backward))

    def schedule_plasticity(self) -> None:
        """All rates of change are computed before any state moves."""
        circuit, group, limits = self.circuit, self.group, self.limits
        circuit.place("plasticity", *(line for line in group.sums.values() if line.side in ("copy", "synapse")))
        circuit.place("plasticity", group.state_updater)
        if group.copies is not group:
            circuit.place("plasticity", group.copies.state_updater)
        if self._moves and (limits.is_bounded or self._is_masked):
            value = "clip({0}, w_low, w_high)" if limits.is_bounded else "{0}"
            value = f"present*{value}" if self._is_masked else value
            circuit.every_step(group, "limits", code_of((w, value.format(w)) for w in self.weights), "plasticity")
