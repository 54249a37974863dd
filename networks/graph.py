"""What a network is, as frozen values: its layers are nodes, and its connections edges. Nothing here touches Brian."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property

import numpy as np
from brian2 import Clock, Equations, Quantity

from neuron_models import InputError, NeuronModel
from neuron_models.activations import Activation
from neuron_models.errors import unknown
from neuron_models.parsing import COMPLEX_FUNCTIONS, parse
from neuron_models.values import Value
from plasticity import SQUARED_ERROR, Loss, Optimiser, Rule

from .connection import Connection

STARTS = ("zero", "settled", "unsettled")


class Role(Enum):
    INPUT = "input"  # its rates are set from outside: by the task, or by the memory layers that it shows
    CONSTANT = "constant"  # the one neuron whose rate is always 1; a bias is a weight from it
    MEMORY = "memory"  # it keeps traces of how each weight has changed it
    HIDDEN = "hidden"
    OUTPUT = "output"


@dataclass(frozen=True, eq=False)
class Node:
    """A layer.

    Parameters
    ----------
    name : str
        Of its group.
    tag : str
        What stands for it in other names: its number, or a name such as "_memory1".
    neuron : NeuronModel, optional
        An input has no neurons, and takes from this only the timing of its errors.
    axon : NeuronModel, optional
        The model whose axon it sends through.
    rule : Rule, optional
        The one whose layer equations it runs.
    equations : str
        The task's: they define an input's rate, or the output's target.
    shows : tuple of Node
        The memory layers whose variable `shown` it passes on: the real parts of each, then any imaginary ones.
    """

    name: str
    tag: str
    role: Role
    size: int
    neuron: NeuronModel | None = None
    axon: NeuronModel | None = None
    activation: Activation = "linear"
    rule: Rule | None = None
    has_errors: bool = False
    equations: str | Equations = ""
    shows: tuple[Node, ...] = ()
    shown: str = "u"

    @property
    def model(self) -> NeuronModel:
        assert self.neuron is not None
        return self.neuron

    @property
    def has_neurons(self) -> bool:
        return self.role not in (Role.INPUT, Role.CONSTANT)

    @property
    def is_complex(self) -> bool:
        return self.has_neurons and self.model.is_complex

    @property
    def width(self) -> int:
        """The number of real values that it shows."""
        return self.size * (2 if self.is_complex else 1)


@dataclass(frozen=True)
class Draw:
    """Gaussian weights, from the generator of that name after it has given so many `skipped` numbers."""

    generator: str
    sd: float
    skipped: int = 0


@dataclass(frozen=True, eq=False)
class Edge:
    """Synapses. They follow their target's rule, and start from `start` unless the `connection` gives weights."""

    name: str
    source: Node
    target: Node
    connection: Connection = Connection(0, 1)
    start: Draw | np.ndarray | float = 0.0

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.size, self.target.size

    @property
    def is_bias(self) -> bool:
        return self.source.role is Role.CONSTANT

    @property
    def keeps_traces(self) -> bool:
        return self.target.role is Role.MEMORY


@dataclass(frozen=True)
class Graph:
    """All layers, in the order in which rates pass them; their connections; and how they learn.

    `numbered` are the layers from the input to the output, which above memory layers are the readout. `direct` are the
    rule's own connections from the output. `FeedforwardNetwork` explains the other fields.
    """

    nodes: tuple[Node, ...]
    numbered: tuple[Node, ...]
    edges: tuple[Edge, ...]
    direct: tuple[Edge, ...]
    rule: Rule | None
    optimiser: Optimiser | None
    loss: Loss = SQUARED_ERROR
    symmetric: bool = False  # whether each connection between numbered layers also carries rates backwards
    batch: int = 1
    weight_scale: float = 1.0
    parameters: Mapping[str, Value] = field(default_factory=dict)
    start: str = "zero"
    prefix: str = ""
    clock: Clock | None = None

    @property
    def output(self) -> Node:
        return self.numbered[-1]

    @property
    def names(self) -> list[str]:
        """Of all its groups."""
        return [node.name for node in self.nodes] + [edge.name for edge in (*self.edges, *self.direct)]

    def is_forward(self, edge: Edge) -> bool:
        return self.nodes.index(edge.source) < self.nodes.index(edge.target)

    def arriving(self, node: Node) -> list[Edge]:
        """Without its bias."""
        return [edge for edge in self.edges if edge.target is node and not edge.is_bias]

    def leaving(self, node: Node) -> list[Edge]:
        return [edge for edge in self.edges if edge.source is node]

    def returning(self, node: Node) -> list[Edge]:
        """The edges along which errors return to a layer. From a memory layer they return only to those below it."""
        if node.shows and all(edge.keeps_traces for edge in self.leaving(node)):
            return [edge for edge in self.leaving(node) if self.is_forward(edge)]
        return [edge for edge in self.leaving(node) if not edge.keeps_traces]

    def is_complex(self, rule: Rule | None) -> bool:
        """Not if the rule's `I` can be the neurons' own, such as a current."""
        if rule is None or not rule.is_complex:
            return False
        is_taken = any("I" in node.model.names for node in self.nodes if node.has_neurons)
        return not is_taken or bool(rule.neuronal_names & COMPLEX_FUNCTIONS.keys())

    def has_bias(self, node: Node) -> bool:
        return any(edge.target is node and edge.is_bias for edge in self.edges)

    @cached_property
    def looped(self) -> list[Node]:
        """The layers whose activity comes back to them, other than through a memory."""
        layers = [node for node in self.numbered if node.has_neurons]
        reaches = np.zeros((len(layers),) * 2, bool)
        for edge in self.edges:
            if edge.source in layers and edge.target in layers:
                reaches[layers.index(edge.source), layers.index(edge.target)] = True
        reaches |= reaches.T & self.symmetric
        for through in range(len(layers)):
            reaches |= np.outer(reaches[:, through], reaches[through])
        return [node for place, node in enumerate(layers) if reaches[place, place]]

    def check(self, dt: Quantity) -> None:
        """Refuse parts that do not go together."""
        if self.start not in STARTS:
            raise unknown("start", self.start, STARTS)
        if self.rule is not None:
            self._check_rule(self.rule)
        for node in self.numbered[1:]:
            self._check_layer(node)
        for edge in self.edges:
            edge.connection.delay_steps(dt)
            if self.symmetric and edge.source.has_neurons and not edge.keeps_traces:
                self._check_symmetric(edge)
        for node in self.nodes:
            senders = [node, *(other for other in self.nodes if other.shows == (node,))]
            shares = {edge.connection.excitatory for each in senders for edge in self.leaving(each)} - {None}
            if len(shares) > 1:
                raise InputError(
                    f"The connections from {node.name} have excitatory = {sorted(shares, key=str)}, so some neurons "
                    "would be of both kinds. Give them one share."
                )

    def _check_rule(self, rule: Rule) -> None:
        if rule.recurrent != self.symmetric:
            kind = "a RecurrentNetwork" if rule.recurrent else "a FeedforwardNetwork"
            raise InputError(f"The rule '{rule.name}' is made for {kind}. Use that, or another rule.")
        if rule.reads_eligibility:
            raise InputError(
                f"The rule '{rule.name}' reads 'eligibility', which only memory layers keep. Give it as memory_rule."
            )
        if "delta" in rule.neuronal_names and not rule.output and "feedback" in rule.requested:
            raise InputError(
                f"The rule '{rule.name}' defines no error for the output. Add output equations, or give it as "
                "memory_rule."
            )
        if self.symmetric and self.loss.lateral and "nudge" in parse(rule.output):
            raise InputError(
                f"The rule '{rule.name}' nudges each output on its own, but the {self.loss.name} loss couples "
                "them. Use the squared error, or the rule 'rbp'."
            )

    def _check_layer(self, node: Node) -> None:
        neuron = node.model
        if neuron.is_complex:
            raise InputError(f"'{neuron.name}' neurons use the imaginary unit I. Use them as memory neurons.")
        if neuron.is_instantaneous and node.rule is not None and node.rule.read_by_forward_sum & {"u", "r"}:
            raise InputError(
                f"The forward sum of the rule '{node.rule.name}' reads u_post or r_post, but in '{neuron.name}' "
                "neurons those follow from that very sum. Use neurons with a state."
            )
        is_instantaneous = neuron.is_instantaneous or (neuron.own_error_model or neuron).is_instantaneous
        if is_instantaneous and (self.symmetric or node in self.looped):
            raise InputError(
                "Instantaneous neurons need an order in which to evaluate the layers, and a recurrent network has "
                f"none: layer {node.tag} is in a loop. Use prospective neurons, which track the same equilibrium."
            )

    def _check_symmetric(self, edge: Edge) -> None:
        connection, span = edge.connection, self.nodes.index(edge.target) - self.nodes.index(edge.source)
        if span < 0:
            reason = f"it is there already, as Connection({connection.target}, {connection.source})"
        elif connection.is_delayed:
            reason = "a delay would act in one direction only"
        elif connection.excitatory is not None:
            reason = "a weight would need the signs of two neurons"
        elif span > 1 and self.rule is not None and "transit" in self.rule.requested:
            reason = "the oscillation would reach a layer by paths of different lengths"
        else:
            return
        raise InputError(
            f"{connection} makes no sense where each weight carries rates both ways: {reason}. Leave that out, "
            "or use a rule such as 'bp'."
        )
