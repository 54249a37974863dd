"""Adds to a layer the parts that learning needs: its rule, its error compartments, and the traces of what it sends."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from brian2 import Equations

from neuron_models import InputError
from neuron_models.compartment import Compartment
from neuron_models.editing import rename
from neuron_models.parsing import parse
from neuron_models.sensitivities import Sensitivities
from neuron_models.values import drawn
from plasticity import Rule

from .compartments import ErrorCompartments
from .graph import Node, Role
from .layer import Layer
from .rule_lines import ON_REQUEST, read_from_source, role_lines, runnable, with_sums
from .scope import BRIANS_NAMES, Part

Derived = Mapping[Node, Sensitivities]  # of each memory layer


def add_rule_part(layer: Layer, kind: str, rule: Rule, lines: Equations, compartments: Collection[str] = ()) -> None:
    meant = layer.places | {"outgoing": layer.outgoing}
    lines = rename(lines, {name: code for name, code in meant.items() if name in rule.requested})
    layer.rule_names[kind] = {*lines.names, *compartments}
    provides = ("delta", "nudge", *(f"f_{state}" for state in rule.compartments))
    values = drawn(rule.parameters, layer.node.size, layer.circuit.rng(f"{layer.name} {kind}"))
    elsewhere = rule.layer_names - lines.names
    layer.parts.append(Part(kind, lines, values, provides, also_uses=rule.neuronal_names, elsewhere=elsewhere))


def _runnable(layer: Layer, rule: Rule, lines: Equations) -> Equations:
    """A layer without neurons has no `u` and no `f`, so it goes without the lines that need them."""
    known = {"r", "cost", "I", "real", "imag", "conj", *ON_REQUEST, *BRIANS_NAMES, *layer.circuit.shared}
    return runnable(lines, known | {*rule.parameters, *(name for part in layer.parts for name in part.defines)})


def add_rule(layer: Layer, neuron: Compartment | None) -> None:
    """The lines of the layer's own rule, and a compartment for each error whose input they define."""
    graph, node, rule = layer.graph, layer.node, layer.node.rule
    if rule is None:
        return
    if node.has_errors:
        lines, layer.rule_inlets = with_sums(graph, node, rule, role_lines(graph, node, rule))
    else:
        lines = read_from_source(rule) if node.role is Role.CONSTANT else parse(rule.everywhere)
        lines = lines if node.has_neurons else _runnable(layer, rule, lines)
    compartments = [state for state in rule.compartments if f"f_{state}" in lines and state not in lines]
    for state in compartments:
        maker = ErrorCompartments(node.model, neuron, layer.circuit.dt, layer.shape, layer.rng, graph.start)
        layer.add_dynamics("error" if state == "delta" else state, maker.make(state), [state])
        layer.error_kind = maker.kind
    add_rule_part(layer, "rule", rule, lines, compartments)
    if lacking := lines.identifiers & rule.layer_names - lines.names - {*compartments}:
        raise InputError(f"The rule uses '{min(lacking)}' in '{layer.name}', but defines it only in other layers.")


def add_what_memories_need(layer: Layer, derived: Derived) -> None:
    """The presynaptic side of the synapses that it sends to memory layers."""
    edges = [edge for edge in layer.graph.leaving(layer.node) if edge.keeps_traces and edge.connection.plastic]
    rule = edges[0].target.rule if edges else None
    if rule is None:
        return
    add_rule_part(layer, "memory_rule", rule, _runnable(layer, rule, read_from_source(rule)))
    for edge in edges if rule.reads_eligibility else ():
        own, suffix = derived[edge.target], f"_for{edge.target.tag}"
        values = {name: v for name, v in own.values.items() if name in own.source.identifiers - own.source.names}
        names = {name: name + suffix for name in (*own.source.names, *values)}
        lines = rename(own.source, names | {own.arriving: layer.sent})
        layer.parts.append(Part(f"traces{edge.target.tag}", lines, {names[k]: v for k, v in values.items()}))
