"""From sizes, models and the user's connections to the nodes and edges of a graph."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from brian2 import Quantity

from neuron_models import InputError, NeuronModel
from plasticity import BP, Rule

from .connection import Connection
from .graph import Draw, Edge, Node, Role

Neurons = NeuronModel | Sequence[NeuronModel]
Weights = Sequence[np.ndarray | Draw] | Mapping[str, np.ndarray]
End = int | str
LOOP_GAIN = 0.5  # small enough for a loop to be stable


def for_each(value: object, count: int, what: str, where: str) -> list:
    """One value for all layers, or a list with one for each."""
    values = list(value) if isinstance(value, list | tuple) else [value] * count
    if len(values) != count:
        raise InputError(f"There are {len(values)} {what} for {count} {where}. Give one for all, or one for each.")
    return values


def by_fan_in(generator: str, sizes: Sequence[int]) -> list[Draw]:
    """Weights from each layer to the next that keep the variance of their input."""
    return [Draw(f"{generator} {number}", size**-0.5) for number, size in enumerate(sizes[:-1])]


@dataclass(frozen=True)
class Memories:
    """The layers below a readout. `MemoryNetwork` explains the fields; without a `rule` they do not learn."""

    inputs: int
    sizes: Sequence[int]
    models: Sequence[NeuronModel]
    rule: Rule | None
    recurrent: bool
    input_equations: str


def _ends(connection: Connection, layers: int, memories: int) -> tuple[End, End]:
    """Its source and target, each under the one name that the wiring has for it."""
    names = ["input", *(f"memory{number}" for number in range(1, memories + 1))]
    for end in (connection.source, connection.target):
        if end not in (*names, *range(layers)):
            named = f", or one of {', '.join(map(repr, names))}" if memories else ""
            raise InputError(
                f"{connection} names a layer that is not there. Use numbers from 0 to {layers - 1}{named}."
            )
    source, target = connection.source, connection.target
    if source == 0 and isinstance(target, str):
        raise InputError(
            f"{connection} is ambiguous: above a memory, layer 0 is what the memory shows to the readout. Write "
            f"Connection('input', '{target}') or Connection('memory1', '{target}')."
        )
    is_layer_0 = source == names[-1] and memories <= 1 and not isinstance(target, str)
    return (0 if is_layer_0 else source), target


def connections_of(
    given: Sequence[Connection], layers: int, memories: int = 0, recurrent: bool = False
) -> dict[tuple[End, End], Connection]:
    """Those from each layer to the next, replaced by those that are given, and then the others."""
    chosen: dict[tuple[End, End], Connection] = {}
    for connection in given:
        if not isinstance(connection, Connection):
            raise InputError(f"connections has {connection!r}. Give a list such as [Connection(0, 2)].")
        ends = _ends(connection, layers, memories)
        if ends in chosen:
            raise InputError(f"Layer {ends[0]} is connected to layer {ends[1]} twice. Join the two in one Connection.")
        chosen[ends] = connection
    names = [f"memory{number}" for number in range(1, memories + 1)]
    usual: list[tuple[End, End]] = [(number - 1, number) for number in range(1, layers)]
    if any((name, 1) in chosen for name in names):  # each memory then reaches the readout on its own
        if (0, 1) in chosen:
            raise InputError(f"{chosen[0, 1]} holds the weights from all memory layers. Give it, or one for each.")
        usual[:1] = [(name, 1) for name in names]
    usual += zip(["input", *names], names, strict=False)
    usual += [(name, name) for name in names if recurrent]
    return {ends: Connection(*ends) for ends in usual} | chosen


def steps_to_output(
    neurons: Neurons, hidden: Sequence[int], connections: Sequence[Connection] = (), dt: Quantity | None = None
) -> int:
    """How many steps an input takes to reach the output on its slowest forward path, if no neuron lags by more."""
    models = for_each(neurons, len(hidden) + 1, "neuron models", "layers after the input")
    named = [each for each in connections if isinstance(each, Connection) and each.has_names]
    numbered = connections_of([each for each in connections if each not in named], len(hidden) + 2)
    paths = [*numbered.values(), *(replace(each, source=0) for each in named if not isinstance(each.target, str))]
    arrival = [0]
    for number, model in enumerate(models, 1):
        before = [each for each in paths if each.target == number and int(each.source) < number]
        latest = max(arrival[int(each.source)] + each.delay_steps(dt) for each in before)
        arrival.append(latest + (not model.is_instantaneous))
    return arrival[-1]


class Wiring:
    """The nodes and edges between some `numbered` layers, and of any memory layers below them."""

    def __init__(
        self,
        numbered: Sequence[Node],
        given: Sequence[Connection],
        memories: Memories | None,
        weights: Weights | None,
        symmetric: bool,
        prefix: str,
    ) -> None:
        self.weights, self.symmetric, self.prefix = weights, symmetric, prefix
        count = 0 if memories is None else len(memories.sizes)
        self.connections = connections_of(given, len(numbered), count, memories is not None and memories.recurrent)
        self.numbered = list(numbered)
        self.nodes: list[Node] = []
        self._targets: dict[End, Node] = {}
        self._senders: dict[tuple[End, bool], Node] = {}  # by the source, and by whether its target is a memory
        if memories is not None:
            self._add_memories(memories)
        for number, node in enumerate(self.numbered):
            self.nodes.append(node)
            self._targets[number] = self._senders[number, False] = self._senders[number, True] = node
        self.edges = [self._edge(ends, connection) for ends, connection in self.connections.items()]

    def _add_memories(self, memories: Memories) -> None:
        first, learns = self.numbered[0], memories.rule is not None and memories.rule.has_errors
        skips = any(source == "input" and not isinstance(target, str) for source, target in self.connections)
        rule = first.rule if skips else None
        source = Node("input", "_input", Role.INPUT, memories.inputs, rule=rule, equations=memories.input_equations)
        self._senders["input", False] = self._senders["input", True] = source
        self.nodes.append(source)
        for number, (size, model) in enumerate(zip(memories.sizes, memories.models, strict=True), 1):
            name = f"memory{number}"
            memory = Node(name, f"_{name}", Role.MEMORY, size, model, rule=memories.rule, has_errors=learns)
            self._targets[name] = memory
            self.nodes.append(memory)
            targets = [target for sender, target in self.connections if sender == name]
            if any(isinstance(target, str) for target in targets):
                above = any(isinstance(target, str) and target not in self._targets for target in targets)
                self._senders[name, True] = self._relay(f"relay{number}", memory, learns and above)
                self.nodes.append(self._senders[name, True])
            if any(not isinstance(target, str) for target in targets):
                view = replace(first, name=f"{name}_shown", tag=memory.tag, size=memory.width, shows=(memory,))
                self._senders[name, False] = view
                self.nodes.append(view)
        self.numbered[0] = replace(first, shows=tuple(node for node in self.nodes if node.role is Role.MEMORY))

    def _relay(self, name: str, memory: Node, passes_errors: bool) -> Node:
        """What a memory layer sends to memory layers: its spikes; or its output, through its axon or else tanh."""
        axon = memory.neuron if memory.model.axon else None
        relay = Node(name, memory.tag, Role.INPUT, memory.width, self.numbered[0].neuron, axon, shows=(memory,))
        if memory.model.threshold is not None:
            return replace(relay, equations="r : 1", shown="spike")
        relay = replace(relay, activation="tanh") if axon is None else replace(relay, equations="r : 1")
        return replace(relay, rule=BP if passes_errors else None, has_errors=passes_errors)

    def _edge(self, ends: tuple[End, End], connection: Connection) -> Edge:
        source, target = self._senders[ends[0], isinstance(ends[1], str)], self._targets[ends[1]]
        name, scale = self._name(*ends), source.size**-0.5
        is_forward = self.nodes.index(source) < self.nodes.index(target)
        start: Draw | np.ndarray
        if target.role is Role.MEMORY:
            start = Draw(name, scale * (LOOP_GAIN if target.model.threshold is None else 1))
        elif self.symmetric or not is_forward:
            start = Draw(name, LOOP_GAIN * scale)
        else:
            start = Draw(name, target.size**-0.5 if name == f"{self.prefix}synapses{ends[1]}" else scale)
        if isinstance(self.weights, Mapping):
            start = self._named_weights(name)
        elif self.weights is not None and name == f"{self.prefix}synapses{ends[1]}":
            start = self.weights[int(ends[0])]
        return Edge(name, source, target, connection, start)

    def _name(self, source: End, target: End) -> str:
        if isinstance(source, str) or isinstance(target, str):
            below = "input" if target == "memory1" else f"memory{int(str(target).removeprefix('memory')) - 1}"
            if isinstance(target, str) and source == below:
                return f"{target}_synapses"
            return "_".join(end if isinstance(end, str) else f"layer{end}" for end in (source, target))
        return f"{self.prefix}synapses{target}" if target == source + 1 else f"{self.prefix}synapses{source}_{target}"

    def _named_weights(self, name: str) -> np.ndarray:
        assert isinstance(self.weights, Mapping)
        if f"{name}.w" not in self.weights:
            raise InputError(f"The weights have no '{name}.w', only {', '.join(self.weights)}. Give the same layers.")
        parts = [self.weights[key] for key in (f"{name}.w", f"{name}.w_im") if key in self.weights]
        return np.asarray(parts[0]) if len(parts) == 1 else np.asarray(parts[0]) + 1j * np.asarray(parts[1])

    def add_biases(self, rule: Rule | None) -> None:
        """They learn only from a teacher, and not in a layer whose weights are all fixed."""
        constant = Node(f"{self.prefix}constant", "_constant", Role.CONSTANT, 1, rule=rule)
        self.nodes.insert(0, constant)
        for node in self.numbered[1:]:
            name = f"{self.prefix}bias{node.tag}"
            plastic = any(edge.connection.plastic for edge in self.edges if edge.target is node)
            connection = Connection(0, 1, plastic=plastic and rule is not None and rule.is_supervised)
            start = self._named_weights(name) if isinstance(self.weights, Mapping) else 0.0
            self.edges.append(Edge(name, constant, node, connection, start))

    def direct(self, rule: Rule | None) -> list[Edge]:
        """The rule's own connections, from the output to each layer below that has errors."""
        output = self.numbered[-1]
        if rule is None or not rule.direct:
            return []
        below = [node for node in self.nodes if node.has_errors and node.rule is rule and node is not output]
        return [Edge(f"{self.prefix}direct{node.tag}", output, node) for node in below]
