"""Which of a rule's equations a layer gets. Each role has only those that it can run and needs."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from brian2 import Equations

from neuron_models import InputError
from neuron_models.derivative import change_of
from neuron_models.editing import as_equations, changed, identifiers, only, reads, substitute, unit_of, without
from neuron_models.parsing import parse
from plasticity import Rule
from plasticity.rule import summed_onto

from .graph import Edge, Graph, Node, Role

Inlets = dict[Edge, str]  # the variable of a layer onto which each edge sums
PRESENT_RATE = "r_now"  # the rate, for a sum that runs before `r` is stored
ON_REQUEST = {"loss", "transit", "outgoing", "sending_slope", "spike", "running"}  # see `Rule`


def reads_present_rate(node: Node) -> bool:
    """Whether the rule's own forward sum reads a layer's rate, which is stored as `r` only after that sum."""
    return node.role in (Role.HIDDEN, Role.OUTPUT) and node.rule is not None and "r" in node.rule.read_by_forward_sum


def inlets(name: str, edges: Sequence[Edge], side: str) -> Inlets:
    """A variable for each sum, as Brian needs. One sum goes straight onto the name itself."""
    if len(edges) == 1:
        return {edges[0]: name}
    return {e: f"{name}_from{e.source.tag}" if side == "post" else f"{name}_from_above{e.target.tag}" for e in edges}


def total(name: str, terms: Collection[str], unit: str = "1") -> list[str]:
    """The lines that declare some inlets, and add them up."""
    lines = [f"{term} : {unit}" for term in terms or [name]]
    return lines if list(terms) in ([], [name]) else [*lines, f"{name} = {' + '.join(terms)} : {unit}"]


def read_from_source(rule: Rule) -> Equations:
    """Of the lines for all layers, those that the synapses read on their presynaptic side."""
    lines = parse(rule.everywhere)
    wanted = {name.removesuffix("_pre") for name in rule.synaptic.identifiers if name.endswith("_pre")}
    return only(lines, wanted | reads(lines, wanted, through_states=True))


def runnable(lines: Equations, known: Collection[str]) -> Equations:
    """Without the lines that need more than each other and what is `known`."""
    unknown = {name for line in lines.values() for name in line.identifiers} - {*lines.names, *known}
    unknown -= lines.stochastic_variables
    return without(lines, [name for name in lines if reads(lines, [name], through_states=True) & unknown])


def _with_feedback(rule: Rule, output: Equations) -> Equations:
    """The equations of an output layer that sends rates on: its error gains what returns, as a hidden layer's does."""
    hidden = parse(rule.hidden)
    name = "f_delta" if "f_delta" in output else "delta"
    returning = None
    if name in output.subexpr_names & hidden.subexpr_names:
        returning = dict(hidden.get_substituted_expressions(include_subexpressions=True))[name].code
        if identifiers(returning) & hidden.diff_eq_names:  # such a term is meant for hidden layers alone
            returning = change_of(returning, {each: each for each in summed_onto(rule.synaptic, "pre")})
    if returning is None or identifiers(returning) & hidden.diff_eq_names:
        raise InputError(
            f"The rule '{rule.name}' does not say how errors return to an output layer that sends rates on. Remove "
            f"the connections from the output, or let the hidden '{name}' follow from the sums without a state between."
        )
    arriving = dict.fromkeys(summed_onto(rule.synaptic, "post"), "0")
    code = f"{output[name].expr.code} + {substitute(returning, arriving | {'slope': 'sending_slope'})}"
    return as_equations(without(output, [name]), Equations([changed(output[name], code=code)]))


def role_lines(graph: Graph, node: Node, rule: Rule) -> Equations:
    """Those that the rule has for a layer with errors or neurons."""
    own = parse(rule.output if node.role is Role.OUTPUT else rule.hidden)
    if node.role is Role.OUTPUT and graph.returning(node) and summed_onto(rule.synaptic, "pre") and rule.has_errors:
        own = _with_feedback(rule, own)
    return as_equations(own, parse(rule.everywhere))


def with_sums(graph: Graph, node: Node, rule: Rule, lines: Equations) -> tuple[Equations, dict[tuple[str, Edge], str]]:
    """`lines` with the variables that the rule's synapses sum onto; and that variable for each sum and edge."""
    synapses, direct = rule.synaptic, parse(rule.direct)
    senders = [
        (synapses, "post", graph.arriving(node)),
        (synapses, "pre", graph.returning(node)),
        (direct, "post", [edge for edge in graph.direct if edge.target is node]),
        (direct, "pre", [edge for edge in graph.direct if edge.source is node]),
    ]
    added: dict[str, list[str]] = {}
    places: dict[tuple[str, Edge], str] = {}
    for name in sorted(rule.sums):
        takers = [(model, side, edges) for model, side, edges in senders if name in summed_onto(model, side)]
        if sum(side == "post" or model is synapses for model, side, _ in takers) > 1:
            raise InputError(f"The rule has two sums onto '{name}'. Give each its own variable, and add those up.")
        model, side, edges = max(takers, key=lambda taker: len(taker[2]))
        found = inlets(name, edges, side)
        places |= {(f"{name}_{side}", edge): inlet for edge, inlet in found.items()}
        if name in lines.names - lines.parameter_names and (found or name in lines.identifiers):
            raise InputError(f"The rule sums onto '{name}', and also has an equation for it. Rename one of them.")
        if found or name in lines.identifiers or name in lines.parameter_names:
            added[name] = total(name, found.values(), unit_of(model[f"{name}_{side}"].dim))
    return as_equations(without(lines, added), *(line for each in added.values() for line in each)), places
