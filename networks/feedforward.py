"""The preset for a layered network of any depth and wiring, for any neuron model and rule."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from brian2 import Clock, Equations

from neuron_models import PROSPECTIVE, InputError
from neuron_models.activations import Activation
from neuron_models.parsing import spelled_keys
from neuron_models.values import Value
from plasticity import ADAM, BP, SQUARED_ERROR, Loss, Optimiser, Rule

from .circuit import Circuit
from .connection import Connection
from .description import Description, Layer, Neurons, for_each, wiring
from .layered import LayeredNetwork


class FeedforwardNetwork(LayeredNetwork):
    """Adds layers and their dense synapses to `circuit`.

    Set the input through ``layers[0].r`` and the target through ``layers[-1].y``, or define them with equations.

    Parameters
    ----------
    sizes : sequence of int
        From the input to the output.
    neuron : NeuronModel, or one for each layer after the input
    rule : Rule or None
        None gives a network without errors or plasticity.
    optimiser : Optimiser or None
        None keeps the weights fixed, while errors and gradients are still computed.
    activation : str or Function, or one for each hidden layer
        A name, an expression in `u`, or a Brian function. The output is linear, unless a list has one more for it:
        then the loss sees its rate `r`.
    connections : sequence of Connection
        Beyond or in place of those from each layer to the next.
    weights : sequence of arrays, optional
        From each layer to the next, of shape (pre, post). By default Gaussian, with sd `weight_scale`/sqrt(post).
    bias : bool
        Whether each layer learns a bias, which starts at zero.
    input_equations, output_equations : str
        They define the input's rate `r`, and the target `y` or whatever else the loss needs.
    input_error : bool
        Whether the input has an error compartment, for a part of the circuit that learns below it.
    parameters : mapping
        Constants for those equations.
    start : str
        The state whenever the signal `starting` is 1: "zero", at rest; "settled", at equilibrium with the input; or
        "unsettled", with `u` and `delta` at rest and their helper states at that equilibrium.
    name : str
        Goes before the objects' names, ``layer0`` and ``synapses1`` onwards.

    Attributes
    ----------
    layers : list of NeuronGroup
    synapses : list of DenseSynapses
        ``synapses[k]`` leads from ``layers[k]`` to ``layers[k + 1]``. Those of other connections follow.
    """

    recurrent = False

    def __init__(
        self,
        circuit: Circuit,
        sizes: Sequence[int],
        neuron: Neurons = PROSPECTIVE,
        rule: Rule | None = BP,
        optimiser: Optimiser | None = ADAM,
        *,
        activation: Activation | Sequence[Activation] = "relu",
        connections: Sequence[Connection] = (),
        loss: Loss = SQUARED_ERROR,
        batch: int = 1,
        weights: Sequence[np.ndarray] | None = None,
        weight_scale: float = 1.0,
        bias: bool = False,
        input_equations: str = "r : 1",
        output_equations: str | Equations = "y : 1",
        input_error: bool = False,
        parameters: Mapping[str, Value] | None = None,
        start: str = "zero",
        name: str = "",
        clock: Clock | None = None,
    ) -> None:
        if len(sizes) < 2 or min(sizes) < 1:
            raise InputError(f"sizes = {list(sizes)} is no network. Give two or more positive sizes.")
        models = for_each(neuron, len(sizes) - 1, "neuron models", "layers after the input")
        with_output = isinstance(activation, list | tuple) and len(activation) == len(models)
        activations = for_each(activation, len(models) - (not with_output), "activations", "hidden layers")
        layers = (
            Layer(sizes[0], models[0], equations=input_equations),
            *map(Layer, sizes[1:-1], models, activations),
            Layer(sizes[-1], models[-1], activations[-1] if with_output else "linear", equations=output_equations),
        )
        description = Description(
            layers,
            wiring(len(layers), connections),
            rule,
            optimiser,
            loss=loss,
            symmetric=self.recurrent,
            batch=batch,
            bias=bias,
            input_error=input_error,
            weights=weights,
            weight_scale=weight_scale,
            parameters=spelled_keys(parameters or {}),
            start=start,
            name=name,
            clock=clock,
        )
        super().__init__(circuit, description)
