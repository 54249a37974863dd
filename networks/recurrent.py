"""A continuous Hopfield network: a layered network whose connections carry rates in both directions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from neuron_models import PROSPECTIVE
from neuron_models.activations import Activation
from plasticity import RBP, Rule

from .circuit import Circuit
from .description import Neurons
from .feedforward import FeedforwardNetwork
from .stability import loop_eigenvalues


class RecurrentNetwork(FeedforwardNetwork):
    """Takes the arguments of `FeedforwardNetwork`. Weights start with sd 0.5/sqrt(pre), so that the step is stable."""

    recurrent = True

    def __init__(
        self,
        circuit: Circuit,
        sizes: Sequence[int],
        neuron: Neurons = PROSPECTIVE,
        rule: Rule | None = RBP,
        *arguments: Any,
        activation: Activation | Sequence[Activation] = "shifted-sigmoid",
        **options: Any,
    ) -> None:
        super().__init__(circuit, sizes, neuron, rule, *arguments, activation=activation, **options)

    def lowest_eigenvalue(self, copy: int = 0) -> float:
        """Of df/du at the present state of one copy of the batch. The spectrum is real."""
        return float(loop_eigenvalues(self, copy).min())


def layered_network(
    circuit: Circuit, sizes: Sequence[int], neuron: Neurons, rule: Rule, *args: Any, **options: Any
) -> FeedforwardNetwork:
    """The kind of network that the rule is made for."""
    return (RecurrentNetwork if rule.recurrent else FeedforwardNetwork)(circuit, sizes, neuron, rule, *args, **options)
