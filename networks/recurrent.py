"""A continuous Hopfield network: a layered network whose connections carry rates in both directions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from neuron_models import PROSPECTIVE, InputError, NeuronModel
from neuron_models.stability import growth_per_step
from plasticity import RBP, Rule

from .circuit import Circuit
from .feedforward import FeedforwardNetwork


class RecurrentNetwork(FeedforwardNetwork):
    """Takes the arguments of `FeedforwardNetwork`. Weights start with sd 0.5/sqrt(pre), so that the step is stable."""

    recurrent = True

    def __init__(
        self,
        circuit: Circuit,
        sizes: Sequence[int],
        neuron: NeuronModel | Sequence[NeuronModel] = PROSPECTIVE,
        rule: Rule | None = RBP,
        *arguments: Any,
        activation: str = "shifted-sigmoid",
        **options: Any,
    ) -> None:
        super().__init__(circuit, sizes, neuron, rule, *arguments, activation=activation, **options)

    def _check(self, start: str) -> None:
        super()._check(start)
        for neuron in self.neurons:
            if neuron.is_instantaneous or (neuron.error_model or neuron).is_instantaneous:
                raise InputError(
                    "Instantaneous neurons need an order in which to evaluate the layers, and a recurrent network has "
                    "none. Use prospective neurons, which track the same equilibrium."
                )
        if self.loss.lateral and self.rule is not None and "nudge" in self.rule.output:
            raise InputError(
                f"The rule '{self.rule.name}' nudges each output on its own, but the {self.loss.name} loss couples "
                "them. Use the squared error, or the rule 'rbp'."
            )

    @staticmethod
    def _initial_sd(pre: int, post: int) -> float:
        return float(0.5 * pre**-0.5)

    def _inputs_of(self, number: int) -> list[str]:
        return super()._inputs_of(number) + ["top_down"] * (number < len(self.sizes) - 1)

    def _signal_lines(self, number: int) -> list[str]:
        parts = ("", "_im") if self._complex else ("",)
        backwards = [f"top_down{part}_pre = w*{self._sent(number)}{part}_post : 1 (summed)" for part in parts]
        return super()._signal_lines(number) + (backwards if number > 1 else [])

    def lowest_eigenvalue(self, copy: int = 0) -> float:
        """Of df/du at the present state of one copy of the batch. The spectrum is real, and symmetric about zero."""
        layers = zip(self.layers[1:], self.sizes[1:], strict=True)
        slopes = [np.broadcast_to(layer.slope[:], len(layer))[copy * n : (copy + 1) * n] for layer, n in layers]
        roots, edges = [np.sqrt(np.abs(slope)) for slope in slopes], np.cumsum([0, *self.sizes[1:]])
        matrix = np.zeros((edges[-1], edges[-1]))
        for k, synapses in enumerate(self.synapses[1:]):
            block = roots[k][:, None] * synapses.w[:].reshape(synapses.shape) * roots[k + 1]
            matrix[edges[k] : edges[k + 1], edges[k + 1] : edges[k + 2]] = block
        return float(np.linalg.eigvalsh(matrix, "U")[0]) if np.isfinite(matrix).all() else 0.0

    def instability(self, copy: int = 0) -> str | None:
        """Why the time step is unstable at the present state, with the remedy; None if it is stable."""
        lowest, neuron = self.lowest_eigenvalue(copy), self.neurons[0]
        if growth_per_step(neuron, lowest, self.circuit.dt) <= 1 + 1e-9:
            return None
        tau_a = np.ceil(1.2 * (1 - lowest) / 2) * 1e3 * float(self.circuit.dt)
        return (
            f"The recurrent weights make the step unstable: df/du has the eigenvalue {lowest:.2f}, at which "
            f"'{neuron.name}' neurons ring at the step frequency, however small dt is. Use adaptive neurons with "
            f"tau_a >= {tau_a:g} ms, or smaller weights (a lower weight_scale or learning rate)."
        )


def layered_network(
    circuit: Circuit, sizes: Sequence[int], neuron: Any, rule: Rule, *args: Any, **options: Any
) -> FeedforwardNetwork:
    """The kind of network that the rule is made for."""
    return (RecurrentNetwork if rule.recurrent else FeedforwardNetwork)(circuit, sizes, neuron, rule, *args, **options)
