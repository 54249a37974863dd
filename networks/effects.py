"""Names whatever the user wrote that nothing reads, since an edit without effect could pass for a finding."""

from __future__ import annotations

import contextlib
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
from brian2 import Equations

from neuron_models import NEURONS, RATE, NeuronModel
from neuron_models.activations import activation_expression
from neuron_models.editing import flagged, identifiers, reads, written
from neuron_models.error_compartment import axon_has_gain
from neuron_models.errors import warn
from neuron_models.parsing import parse, parse_statements
from neuron_models.spikes import surrogate_of
from plasticity import RULES, Optimiser, Rule
from plasticity.objectives import doubts_about
from plasticity.rule import FORWARD, LAYER_PARTS

from .build import LayeredNetwork
from .graph import Graph, Node, Role

_SUFFIX = re.compile(r"(_im)?(_neuron|_memory_rule|_rule|_optimiser|_delta|_pre|_post)?$")
_AFTER_A_SPIKE = re.compile(r"_after_(pre|post)_spike\d*$")  # the lines that stand for on_pre and on_post


def _stems(names: Iterable[str]) -> set[str]:
    """Each name as it is, and as its own part has it."""
    return {form for name in names for form in (name, _SUFFIX.sub("", name, count=1))}


@dataclass
class _Reading:
    """What each name of a model reads, and the names through which the model acts."""

    title: str
    ran: str  # what runs all the same
    uses: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    ports: set[str] = field(default_factory=set)

    def add(self, equations: Equations) -> None:
        for name, line in equations.items():
            target = name.rpartition("_")[0] if "summed" in line.flags else name
            self.uses[target] |= _stems(line.identifiers)
        self.ports |= set(flagged(equations, "persistent"))

    def add_parameters(self, model: NeuronModel | Rule | Optimiser) -> None:
        for name, value in model.parameters.items():
            self.uses[name] |= identifiers(value)

    @property
    def foreign(self) -> set[str]:
        return set().union(*self.uses.values()) - self.uses.keys()

    def unread(self, read: Collection[str]) -> list[str]:
        live, waiting = set(), [*self.ports, *read]
        while waiting:
            if (name := waiting.pop()) not in live:
                live.add(name)
                waiting += self.uses.get(name, ())
        return [name for name in self.uses if name not in live]


def _of_neuron(model: NeuronModel) -> _Reading:
    """A protocol gives any model a `tau`, and says itself when that is not used."""
    reading = _Reading(f"'{model.name}' neurons", "They run as if it were not there.")
    reading.add(parse(model.equations))
    reading.add(parse(model.axon))
    reading.add_parameters(model)
    for name, value in (*parse_statements(model.reset or "", "reset"), *model.initial.items()):
        reading.uses[name] |= identifiers(value)
    reading.ports |= {
        "u",
        "sent",
        "tau",
        *identifiers(model.threshold, model.refractory, model.surrogate, model.limits),
    }
    return reading


def _of_rule(rule: Rule) -> _Reading:
    moving = "descend 'grad'" if rule.uses_optimiser else "follow the rule's own dw/dt alone"
    reading = _Reading(f"the rule '{rule.name}'", f"The weights {moving}.")
    for equations in (*(parse(getattr(rule, part)) for part in (*LAYER_PARTS, "direct")), rule.synaptic):
        reading.add(equations)
    reading.add_parameters(rule)
    for state in rule.compartments:
        reading.uses[state].add(f"f_{state}")
    reading.ports |= {"w", "nudge", *(name.removesuffix("_post") for name in FORWARD if name in rule.synaptic)}
    reading.ports |= {"grad"} if rule.uses_optimiser else set()
    reading.ports |= {"omega"} if "transit" in rule.requested else set()
    reading.ports |= {"delta"} if rule.reads_eligibility else set()
    return reading


def _of_optimiser(optimiser: Optimiser) -> _Reading:
    ran = f"The weights follow {written(parse(optimiser.equations)['w'])}."
    reading = _Reading(f"the optimiser '{optimiser.name}'", ran, ports={"w"})
    reading.add(parse(optimiser.equations))
    reading.add(parse(optimiser.schedule))
    reading.add_parameters(optimiser)
    return reading


def _rules_of(graph: Graph) -> list[Rule]:
    return list({id(node.rule): node.rule for node in graph.nodes if node.rule is not None}.values())


def _unread(graph: Graph, watched: Collection[str]) -> list[str]:
    neurons = [node.model for node in graph.nodes if node.has_neurons]
    readings = [*map(_of_neuron, neurons), *map(_of_rule, _rules_of(graph))]
    if graph.optimiser is not None and any(rule.uses_optimiser for rule in _rules_of(graph)):
        readings.append(_of_optimiser(graph.optimiser))
    tasks = [node.equations for node in graph.nodes] + [graph.loss.equations, graph.loss.lateral]
    read = _stems(watched).union(*(each.foreign for each in readings))
    read |= _stems(
        name for each in tasks for name in (identifiers(each) if isinstance(each, str) else each.identifiers)
    )
    messages = []
    for reading in readings:
        own = {name for name in read if name not in reading.foreign or name in _stems(watched)}
        if names := [name for name in reading.unread(own) if not _AFTER_A_SPIKE.search(name)]:
            subject = ", ".join(f"'{name}'" for name in names)
            it = "has no effect: nothing reads it" if len(names) == 1 else "have no effect: nothing reads them"
            messages.append(f"In {reading.title}, {subject} {it}. {reading.ran}")
    return messages


def _of_learned(graph: Graph, node: Node) -> Iterator[str]:
    subject = f"learned = {node.model.learned} has no effect in '{node.model.name}' neurons"
    if node.model.learned and node.role is not Role.MEMORY:
        yield f"{subject}: only memory neurons learn their parameters. Those of '{node.name}' stay as they are."
    elif node.model.learned and node.rule is not None and not node.has_errors:
        yield f"{subject}: the memory's rule has no errors. They stay as they are."


def _of_surrogate(graph: Graph, node: Node) -> Iterator[str]:
    model = node.model
    if node.role is Role.HIDDEN and node.has_errors and model.threshold is not None and not model.surrogate:
        yield (
            f"'{model.name}' neurons spike, but have no surrogate, so learning takes their rate to rise with f as the "
            "activation does with u. Say how it rises, as in surrogate='int(f > 0)'."
        )
    if not model.surrogate or node.rule is None:
        return
    if node.role is Role.MEMORY and (model.threshold is None or surrogate_of(model) != model.surrogate):
        yield (
            f"surrogate = '{model.surrogate}' has no effect in a memory layer, where it must be a spike's slope "
            "against 'distance'. The derived one runs."
        )
    takers = [other for other in graph.nodes if other.has_neurons and other.model.surrogate == model.surrogate]
    if takers == [graph.output] and all(model.surrogate != shipped.surrogate for shipped in NEURONS.values()):
        yield f"The surrogate of '{model.name}' neurons has no effect: the output's error is the loss's slope."


def _of_error_model(graph: Graph, node: Node) -> Iterator[str]:
    if node.role is Role.MEMORY and node.model.own_error_model is not None:
        yield f"The error model of '{node.model.name}' neurons has no effect: a memory's errors have no dynamics."


def _of_axon(graph: Graph, node: Node) -> Iterator[str]:
    model = node.model
    if not model.axon or any(model.axon == shipped.axon for shipped in (*NEURONS.values(), RATE)):
        return
    senders = [other for other in graph.nodes if other.axon is not None and other.axon.axon == model.axon]
    if not any(graph.leaving(other) for other in senders):
        yield f"The axon of '{model.name}' neurons has no effect: nothing leaves through it, and u is read as it is."
    elif graph.numbered[0] in senders and axon_has_gain(model):
        yield (
            f"Every layer has the axon of '{model.name}' neurons, so the inputs pass through it too. To leave them as "
            "they are, give a list of models whose last, the output's, has no axon."
        )


def _of_traces(network: LayeredNetwork) -> Iterator[str]:
    for node, traces in network.derived.items():
        if set(traces.effects["w"]) == {"0"}:
            yield (
                f"Nothing that f drives in '{node.model.name}' neurons reaches u, so the readout does not see the "
                f"input of '{node.name}', and its weights get no gradient. If they spike, add 'u += 1' to the reset."
            )


def _of_parts(graph: Graph, rule: Rule) -> Iterator[str]:
    """Lines of the user's own for a kind of layer that is not there."""
    takers = [node for node in graph.nodes if node.rule is rule and (node.has_errors or node.has_neurons)]
    runs = {"output": graph.output in takers, "hidden": takers != [graph.output] or bool(graph.returning(graph.output))}
    for part, other in (("hidden", "output"), ("output", "hidden")):
        known = [getattr(rule, other), *(getattr(shipped, part) for shipped in RULES.values())]
        elsewhere = {written(line) for text in known for line in parse(text).values()}
        own = [name for name, line in parse(getattr(rule, part)).items() if written(line) not in elsewhere]
        if own and not runs[part]:
            yield f"The {part} line for '{own[0]}' has no effect: the rule '{rule.name}' runs in no {part} layer."


def _of_short_term_states(rule: Rule) -> Iterator[str]:
    lines = rule.synaptic
    for name in sorted({*flagged(lines, "per copy")} & {*flagged(lines, "persistent")}):
        yield (
            f"The synapses' '{name}' has a value in each copy, so it is not learned: it is never reset, goes on in a "
            "test, and is not saved. Flag it only '(per copy)' or only '(persistent)'."
        )
    for name in sorted(reads(lines, FORWARD, through_states=True) & lines.diff_eq_names - {"w"}):
        if not {"per copy", "persistent", "batch mean"} & set(lines[name].flags):
            yield (
                f"The synapses' '{name}' counts as learned, so it stands still in a test. Flag it '(per copy)' if it "
                "should go on there and start anew with each sequence, or '(persistent)' if not."
            )


def _never_set(network: LayeredNetwork, rule: Rule) -> Iterator[str]:
    """A rule's variables without an equation, which nothing has given a value."""
    graph, parts = network.graph, [rule.synaptic, *(parse(getattr(rule, part)) for part in (*LAYER_PARTS, "direct"))]
    groups = [network.circuit.groups[name] for name in graph.names]
    declared = {name for lines in parts for name in lines.parameter_names if "linked" not in lines[name].flags}
    for name in sorted(declared - {"w", "grad", *rule.sums, *rule.random}):
        variables = [group.variables[name] for group in groups if name in group.equations]
        with contextlib.suppress(NotImplementedError):  # a standalone device sets some values later
            if variables and not any(np.any(variable.get_value()) for variable in variables):
                yield (
                    f"The rule declares '{name}', but nothing sets it, so it is 0. Give it as a parameter, or draw a "
                    f"synaptic one with random=('{name}',)."
                )


def _messages(network: LayeredNetwork, watched: Collection[str]) -> Iterator[str]:
    graph = network.graph
    yield from (*_unread(graph, watched), *_of_traces(network))
    if graph.rule is not None:
        yield from doubts_about(graph.loss, activation_expression(graph.output.activation))
    for node in graph.nodes:
        for check in (_of_learned, _of_surrogate, _of_error_model, _of_axon) if node.has_neurons else ():
            yield from check(graph, node)
    for rule in _rules_of(graph):
        yield from (*_of_parts(graph, rule), *_of_short_term_states(rule), *_never_set(network, rule))


def watch_effects(network: LayeredNetwork) -> None:
    """Check once the circuit is complete, when it is known what is recorded."""

    def check(watched: Collection[str]) -> None:
        for message in dict.fromkeys(_messages(network, watched)):
            warn(message)

    network.circuit.checks.append(check)
