"""Recording during chosen steps only, and measuring how late each layer's error is."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import scipy
from brian2 import Clock, Equations, EventMonitor, NeuronGroup, linked_var
from brian2.units.fundamentalunits import Dimension

from neuron_models import INSTANTANEOUS, InputError, NeuronModel
from neuron_models.editing import as_parameter, as_text, flagged, reads, unit_of
from neuron_models.error_compartment import axon_has_gain
from neuron_models.parsing import parse
from plasticity import BP, RBP, Loss, Rule

from .build import LayeredNetwork
from .circuit import Circuit
from .graph import Edge, Graph, Node, Role

# A recurrent network has no order of evaluation, so its reference iterates to equilibrium on a faster clock.
ITERATION = NeuronModel("du/dt = (f - u)/dt : 1", name="iteration")
ITERATIONS_PER_STEP = 20

ANSWER_AND_TARGET = {"u": "r", "y": "y"}  # of an output layer, whose rate is `u` unless it has an activation


def _dimension(group: NeuronGroup, name: str) -> Dimension:
    """A linked variable has an equation, but no variable yet."""
    return (group.equations if name in group.equations else group.variables)[name].dim


class Probe:
    """Records variables of a group's first `count` elements, in the steps in which `condition` holds."""

    def __init__(
        self,
        circuit: Circuit,
        name: str,
        group: NeuronGroup,
        variables: Sequence[str] | Mapping[str, str],
        count: int,
        condition: str,
    ) -> None:
        """`variables` may map the names under which to record to those in the group."""
        self.count = count
        sources = dict(variables) if isinstance(variables, Mapping) else {variable: variable for variable in variables}
        circuit.watched |= set(sources.values())
        units = {variable: unit_of(_dimension(group, source)) for variable, source in sources.items()}
        equations = "\n".join(f"{name} : {unit}\nsource_{name} : {unit} (linked)" for name, unit in units.items())
        probe = circuit.group(name, count, equations, group.namespace, events={"sample": condition})
        for variable, source in sources.items():
            setattr(probe, f"source_{variable}", linked_var(group, source, index=np.arange(count)))
        # A copy, since brian2cuda's event monitors cannot record every subexpression.
        circuit.on_event(probe, "sample", "\n".join(f"{name} = source_{name}" for name in variables), "observe")
        self.monitor = circuit.add(EventMonitor(probe, "sample", list(variables), name=f"{name}_monitor"))
        circuit.place("observe", self.monitor)

    def __getitem__(self, variable: str) -> np.ndarray:
        """A copy of the record, of shape (samples, count). "t" gives the times in seconds."""
        values, step, element = (np.asarray(self.monitor.variables[name].get_value()) for name in (variable, "t", "i"))
        if (element.reshape(-1, self.count) == np.arange(self.count)).all():
            return np.array(values).reshape(-1, self.count)
        return values[np.lexsort((element, step))].reshape(-1, self.count)  # a GPU records in any order


def lag_between(late: np.ndarray, reference: np.ndarray) -> tuple[float, float]:
    """The shift in samples at which two records of shape (time, neurons) correlate best, and that correlation."""
    length, late, reference = len(late), late.astype(float), reference.astype(float)
    reach = length // 4
    if reach < 2 or not late.any() or not reference.any():
        return float("nan"), float("nan")
    window = late[reach : length - reach]
    size = scipy.fft.next_fast_len(length)
    spectrum = (scipy.fft.rfft(reference, size, axis=0) * scipy.fft.rfft(window, size, axis=0).conj()).sum(axis=1)
    products = scipy.fft.irfft(spectrum, size)[: 2 * reach + 1]
    energy = np.concatenate([[0], np.cumsum((reference**2).sum(axis=1))])
    norms = np.sqrt(np.maximum(energy[len(window) :] - energy[: -len(window)], 1e-300) * max((window**2).sum(), 1e-300))
    correlation = (products / norms)[::-1]
    best = int(np.argmax(correlation))
    return float(best - reach), float(correlation[best])


def _only_errors(model: str) -> str:
    """Of synaptic lines, the sums and what they read. The twin shares those variables, and moves none."""
    lines = parse(model)
    needed = {*flagged(lines, "summed"), *reads(lines, flagged(lines, "summed"))} - {"w"}
    return as_text(
        Equations(
            [as_parameter(line) if n in lines.diff_eq_names else line for n, line in lines.items() if n in needed]
        )
    )


def _pathway(rule: Rule) -> Rule:
    """The way that errors take, without plasticity. For a rule that nudges, the one whose gradient it finds."""
    if rule.recurrent or "nudge" in rule.layer_names:
        rule = RBP if rule.recurrent else BP
    synapses, direct = _only_errors(rule.synapses) + "\ngrad : 1", _only_errors(rule.direct)
    random = tuple(name for name in rule.random if name in parse(synapses) or name in parse(direct))
    return replace(rule, synapses=synapses, direct=direct, random=random, on_pre="", on_post="")


def _twin_node(node: Node, name: str, rule: Rule, given: str, iterates: bool) -> Node:
    """An input copies the original's rate, and the output its `given` variable."""
    neuron, axon = ITERATION if iterates else INSTANTANEOUS, None
    if node.axon is not None and axon_has_gain(node.axon):
        initial = {name: value for name, value in node.axon.initial.items() if name in parse(node.axon.axon)}
        neuron = axon = replace(neuron, axon=node.axon.axon, parameters=node.axon.parameters, initial=initial)
    copied = {Role.INPUT: "r", Role.OUTPUT: given}.get(node.role)
    equations = f"{copied} = original : 1 (constant over dt)\noriginal : 1 (linked)" if copied else ""
    fields = {"neuron": neuron, "axon": axon, "rule": rule, "has_errors": node.has_neurons, "equations": equations}
    return replace(node, name=name, shows=(), **fields)  # type: ignore[arg-type]


def _twin(graph: Graph, given: str, clock: Clock | None) -> tuple[Graph, dict[str, str]]:
    """The numbered layers without any lag or delay, and the original of each name."""
    assert graph.rule is not None
    rule, edges = _pathway(graph.rule), [edge for edge in graph.edges if not edge.keeps_traces]

    def named(original: str) -> str:
        return f"{graph.prefix}twin_{original.removeprefix(graph.prefix)}"

    kept = [node for node in graph.nodes if node in graph.numbered or any(edge.source is node for edge in edges)]
    nodes = {node: _twin_node(node, named(node.name), rule, given, clock is not None) for node in kept}

    def twin(edge: Edge) -> Edge:
        connection = replace(edge.connection, delay=None, weights=None)
        return Edge(named(edge.name), nodes[edge.source], nodes[edge.target], connection)

    direct = [edge for edge in graph.direct if edge.target.has_neurons and rule.direct]
    copy = replace(
        graph,
        nodes=tuple(nodes.values()),
        numbered=tuple(nodes[node] for node in graph.numbered),
        edges=tuple(map(twin, edges)),
        direct=tuple(map(twin, direct)),
        rule=rule,
        optimiser=None,
        loss=graph.loss if given == "y" else Loss(""),
        batch=1,
        start="zero",
        prefix=f"{graph.prefix}twin_",
        clock=clock,
    )
    return copy, {named(name): name for name in graph.names}


class LagMeter:
    """Measures how late a network's errors are.

    It adds a twin without any dynamics or delays to the network's circuit, which shares its input, target and weights.
    The errors of both are recorded for the first copy of the batch. Make it before `Circuit.network`, and call `lags`
    after the run.

    Args:
        network: The layered network to measure. Its rule must have errors.
        condition: A Brian condition for the time steps in which to record, such as "t > 1*second". It should hold for
            one unbroken stretch. By default all steps are recorded.
    """

    def __init__(self, network: LayeredNetwork, condition: str = "True") -> None:
        circuit, graph, output = network.circuit, network.graph, network.layers[-1]
        if graph.rule is None or not graph.rule.has_errors:
            raise InputError("The rule has no errors, so there is no lag to measure. Leave lag out.")
        self.dt, given = circuit.dt, "y" if "y" in output.variables else "cost_slope"
        iterates = graph.symmetric or graph.looped
        clock = Clock(circuit.dt / ITERATIONS_PER_STEP, name=f"{network.prefix}twin_clock") if iterates else None
        (twin_graph, originals), learned, drawn = _twin(graph, given, clock), list(circuit.learned), list(circuit.drawn)
        twin = LayeredNetwork(circuit, twin_graph)
        circuit.learned, circuit.drawn = learned, drawn
        for node in twin_graph.nodes:
            layer, source = circuit.groups[node.name], circuit.groups[originals[node.name]]
            if node.role in (Role.INPUT, Role.OUTPUT):
                layer.namespace.update(source.namespace | layer.namespace)
                layer.original = linked_var(
                    source, "r" if node.role is Role.INPUT else given, index=np.arange(len(layer))
                )
        circuit.place("evaluate", twin.layers[-1].subexpression_updater)
        for mine in (*twin.synapses, *twin.biases, *twin.direct):
            theirs = circuit.objects[originals[mine.name]]
            for variable in (mine.equations.parameter_names & theirs.equations.names) - {"grad"}:
                mine.variables._variables[variable] = theirs.variables[variable]  # Brian links no constant or sum
        self.probes = {
            layer.name: [
                Probe(circuit, f"{each.name}_lag", each, ["delta"], size, condition) for each in (layer, other)
            ]
            for layer, other, size in zip(network.layers[1:], twin.layers[1:], network.sizes[1:], strict=True)
        }

    def lags(self) -> dict[str, tuple[float, float]]:
        """For each layer, the lag in seconds and the correlation at that lag; NaN for errors that stayed at zero."""
        found = {name: lag_between(late["delta"], twin["delta"]) for name, (late, twin) in self.probes.items()}
        return {name: (steps * float(self.dt), correlation) for name, (steps, correlation) in found.items()}
