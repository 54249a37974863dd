"""What a layered network is, as frozen values, and what follows from its graph. Nothing here makes a Brian object."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from brian2 import Clock, Equations, Quantity

from brian2fused.dense.delay import delay_steps
from neuron_models import InputError, NeuronModel
from neuron_models.activations import Activation
from neuron_models.errors import unknown
from neuron_models.parsing import parse
from neuron_models.values import Value
from plasticity import SQUARED_ERROR, Loss, Optimiser, Rule

from .connection import Connection

STARTS = ("zero", "settled", "unsettled")
Neurons = NeuronModel | Sequence[NeuronModel]


@dataclass(frozen=True)
class Layer:
    """`size` neurons. The input layer has none of its own: its `neuron` gives only an axon and an error compartment."""

    size: int
    neuron: NeuronModel
    activation: Activation = "linear"
    equations: str | Equations = ""  # the task's: they define the input's rate, or the output's target


def for_each(value: object, count: int, what: str, where: str) -> list:
    """One value for all layers, or a list with one for each."""
    values = list(value) if isinstance(value, list | tuple) else [value] * count
    if len(values) != count:
        raise InputError(f"There are {len(values)} {what} for {count} {where}. Give one for all, or one for each.")
    return values


def wiring(layers: int, given: Sequence[Connection]) -> tuple[Connection, ...]:
    """The connection from each layer to the next, then the other ones that are given."""
    pairs = {(number - 1, number): Connection(number - 1, number) for number in range(1, layers)}
    seen = set()
    for connection in given:
        if not isinstance(connection, Connection):
            raise InputError(f"connections has {connection!r}. Give a list such as [Connection(0, 2)].")
        pair = (connection.source, connection.target)
        if max(pair) >= layers:
            raise InputError(f"{connection} names a layer that is not there. Use numbers from 0 to {layers - 1}.")
        if pair in seen:
            raise InputError(f"Layer {pair[0]} is connected to layer {pair[1]} twice. Join the two in one Connection.")
        seen.add(pair)
        pairs[pair] = connection
    return tuple(pairs.values())


def steps_to_output(
    neurons: Neurons, hidden: Sequence[int], connections: Sequence[Connection] = (), dt: Quantity | None = None
) -> int:
    """How many steps an input takes to reach the output on its slowest forward path, if no neuron lags by more."""
    models = for_each(neurons, len(hidden) + 1, "neuron models", "layers after the input")
    forward = [each for each in wiring(len(hidden) + 2, connections) if each.is_forward]
    arrival = [0]
    for number, model in enumerate(models, 1):
        times = [arrival[each.source] + _delay_steps(each, dt) for each in forward if each.target == number]
        arrival.append(max(times) + (not model.is_instantaneous))
    return arrival[-1]


def _delay_steps(connection: Connection, dt: Quantity | None) -> int:
    try:
        return delay_steps(connection.delay, dt) if connection.is_delayed else 0
    except ValueError as error:
        raise InputError(f"In {connection}: {error}") from None


@dataclass(frozen=True)
class Description:
    """Layers, all their connections, and how they learn. `FeedforwardNetwork` explains the other fields."""

    layers: tuple[Layer, ...]
    connections: tuple[Connection, ...]
    rule: Rule | None
    optimiser: Optimiser | None
    loss: Loss = SQUARED_ERROR
    symmetric: bool = False  # whether each connection also carries rates backwards
    batch: int = 1
    bias: bool = False
    input_error: bool = False
    weights: Sequence[np.ndarray] | None = None
    weight_scale: float = 1.0
    parameters: Mapping[str, Value] = field(default_factory=dict)
    start: str = "zero"
    name: str = ""
    clock: Clock | None = None

    @property
    def prefix(self) -> str:
        return f"{self.name}_" if self.name else ""

    @property
    def output(self) -> int:
        return len(self.layers) - 1

    def arriving(self, number: int) -> list[Connection]:
        return [each for each in self.connections if each.target == number]

    def leaving(self, number: int) -> list[Connection]:
        return [each for each in self.connections if each.source == number]

    @cached_property
    def looped(self) -> list[int]:
        """The layers whose activity comes back to them."""
        matrix = np.zeros((len(self.layers),) * 2)
        for each in self.connections:
            matrix[each.source, each.target] = each.source > 0
        matrix += matrix.T * self.symmetric
        reaches = matrix > 0
        for through in range(len(matrix)):
            reaches |= np.outer(reaches[:, through], reaches[through])
        return [number for number in range(len(matrix)) if reaches[number, number]]

    def check(self, dt: Quantity) -> None:
        """Refuse parts that do not go together."""
        if self.start not in STARTS:
            raise unknown("start", self.start, STARTS)
        if self.rule is not None and self.rule.recurrent != self.symmetric:
            kind = "a RecurrentNetwork" if self.rule.recurrent else "a FeedforwardNetwork"
            raise InputError(f"The rule '{self.rule.name}' is made for {kind}. Use that, or another rule.")
        for layer in (layer for layer in self.layers[1:] if layer.neuron.is_complex):
            raise InputError(f"'{layer.neuron.name}' neurons use the imaginary unit I. Use them as memory neurons.")
        self._check_loops()
        for connection in self.connections:
            _delay_steps(connection, dt)
            shares = {each.excitatory for each in self.leaving(connection.source)} - {None}
            if len(shares) > 1:
                raise InputError(
                    f"The connections from layer {connection.source} have excitatory = {sorted(shares)}, so some "  # type: ignore[type-var]
                    "neurons would be of both kinds. Give them one share."
                )
            if self.symmetric and connection.source > 0:
                self._check_symmetric(connection)
        if self.symmetric and self.rule is not None and self.loss.lateral and "nudge" in parse(self.rule.output):
            raise InputError(
                f"The rule '{self.rule.name}' nudges each output on its own, but the {self.loss.name} loss couples "
                "them. Use the squared error, or the rule 'rbp'."
            )

    def _check_loops(self) -> None:
        for number in range(1, len(self.layers)) if self.symmetric else self.looped:
            neuron = self.layers[number].neuron
            if neuron.is_instantaneous or (neuron.error_model or neuron).is_instantaneous:
                raise InputError(
                    "Instantaneous neurons need an order in which to evaluate the layers, and a recurrent network has "
                    f"none: layer {number} is in a loop. Use prospective neurons, which track the same equilibrium."
                )

    def _check_symmetric(self, connection: Connection) -> None:
        rule = self.rule
        reads_a_sine = rule is not None and "transit" in rule.neuronal_names - rule.names
        reasons = {
            f"it is there already, as Connection({connection.target}, {connection.source})": connection.target
            < connection.source,
            "a delay would act in one direction only": connection.is_delayed,
            "a weight would need the signs of two neurons": connection.excitatory is not None,
            "the oscillation would reach a layer by paths of different lengths": reads_a_sine
            and connection.target > connection.source + 1,
        }
        for reason in (reason for reason, applies in reasons.items() if applies):
            raise InputError(
                f"{connection} makes no sense where each weight carries rates both ways: {reason}. Leave that out, "
                "or use a rule such as 'bp'."
            )
