"""Which of a rule's lines run on an edge of the graph, and the traces that a memory adds to them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from brian2 import Equations

from neuron_models.derivative import change_of
from neuron_models.editing import as_equations, changed, flagged, only, reads, rename, without
from neuron_models.parsing import parse
from neuron_models.sensitivities import Sensitivities
from plasticity import rtrl
from plasticity.rule import FORWARD

from .graph import Edge
from .layer import Layer


@dataclass(frozen=True)
class SynapseRule:
    """A rule as it runs on one edge.

    Attributes:
        lines: Those that run there, in the rule's own names.
        sums: The variable of a layer onto which each of the summed ones goes.
        forward: The rule's own sum of the rates, if it has one.
        descends: Whether the optimiser moves the weights along its `grad`.
        derived: A memory's eligibility traces and the errors that it passes down, in the names of the two layers.
    """

    lines: Equations
    sums: Mapping[str, str]
    forward: str | None
    descends: bool
    derived: Equations = field(default_factory=lambda: Equations(""))


def _sums(edge: Edge, source: Layer, target: Layer, lines: Equations) -> dict[str, str]:
    sums = {}
    for name in flagged(lines, "summed"):
        layer, side = (source, "pre") if name.endswith("_pre") else (target, "post")
        if (name, edge) in layer.rule_inlets and not edge.keeps_traces:
            sums[name] = f"{layer.scope.name('rule', layer.rule_inlets[name, edge])}_{side}"
    return sums


def rule_on(edge: Edge, source: Layer, target: Layer, has_optimiser: bool) -> SynapseRule:
    """Fixed synapses keep only the sums and what those read."""
    rule, has_weights = edge.target.rule, edge not in target.graph.direct
    if rule is None:
        return SynapseRule(Equations(""), {}, None, False)
    lines = rule.synaptic if has_weights else parse(rule.direct)
    forward = next((name for name in FORWARD if name in lines and has_weights and not edge.is_bias), None)
    sums = _sums(edge, source, target, lines)
    taken = {*sums, *filter(None, [forward])}
    lines = without(lines, set(flagged(lines, "summed")) - taken)
    if has_weights and not edge.connection.plastic:
        lines = only(lines, {*taken, *reads(without(lines, ["w"]), taken, through_states=True)} - {"w"})
    elif target.graph.optimiser is None:
        lines = without(lines, ["w"])
    lines = without(lines, {"w"} & lines.parameter_names)
    descends = has_optimiser and has_weights and rule.uses_optimiser and "grad" in lines
    if descends and "grad" in lines.subexpr_names and not lines["grad"].flags:  # one for all copies
        lines = as_equations(without(lines, ["grad"]), Equations([changed(lines["grad"], flags=["batch mean"])]))
    return SynapseRule(lines, sums, forward, descends)


def with_traces(own: SynapseRule, edge: Edge, source: Layer, target: Layer, memory: Sensitivities) -> SynapseRule:
    """For an edge into a memory layer."""
    rule, lines, derived = edge.target.rule, own.lines, Equations("")
    if rule is None:
        return own
    if "eligibility" in lines.identifiers - rule.names:
        derived = as_equations(memory.synapse, rtrl.eligibility(memory))
        lines = rtrl.for_both_parts(memory, rule, lines)
    if ("feedback_pre", edge) in source.rule_inlets:
        inlet = source.scope.name("rule", source.rule_inlets["feedback_pre", edge])
        derived = as_equations(derived, f"{inlet}_pre = {rtrl.feedback_through_memory(memory)} : 1 (summed)")
    names = {"r_pre": f"{source.sent}_pre"}
    names |= {f"{name}_post": f"{target.scope.name('neuron', name)}_post" for name in memory.names}
    names |= {f"{name}_pre": f"{name}_for{edge.target.tag}_pre" for name in memory.source}
    if own.forward and "eligibility" in derived:  # driven by what w adds to the rule's own sum, unless it is flat
        code = dict(lines.get_substituted_expressions(include_subexpressions=True))[own.forward].code
        lines = as_equations(lines, f"forward_by_w = {change_of(code, {'w': '1.0'}) or 'r_pre'} : 1")
        names["r_pre"] = "forward_by_w"
    return replace(own, lines=lines, derived=rename(derived, names))
