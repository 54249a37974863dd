"""A layered network of any depth, for any neuron model and rule."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from brian2 import Equations, NeuronGroup

from brian2fused import DenseSynapses
from neuron_models import PROSPECTIVE, InputError, NeuronModel
from neuron_models.activations import activation_expression
from neuron_models.errors import unknown
from neuron_models.model import rename
from neuron_models.parsing import parse
from neuron_models.stability import phase_delay
from neuron_models.symbolic import derivative
from plasticity import ADAM, BP, SQUARED_ERROR, Loss, Optimiser, Rule

from .circuit import Circuit, as_equations
from .layer import STARTS, LayerEquations
from .learner import Learner


def _summed_onto(model: Equations, side: str) -> set[str]:
    return {name.removesuffix(side) for name, line in model.items() if "summed" in line.flags and name.endswith(side)}


class FeedforwardNetwork:
    """Adds layers and their dense synapses to `circuit`.

    Set the input through ``layers[0].r`` and the target through ``layers[-1].y``, or define them with equations.

    Parameters
    ----------
    sizes : sequence of int
        From the input to the output, which is linear.
    neuron : NeuronModel, or one for each layer after the input
    rule : Rule or None
        None gives a network without errors or plasticity.
    optimiser : Optimiser or None
        None keeps the weights fixed, while errors and gradients are still computed.
    activation : str
        A name, or an expression in `u`.
    weights : sequence of arrays, optional
        Each of shape (pre, post). By default Gaussian, with sd `weight_scale`/sqrt(post).
    bias : bool
        Whether each layer learns a bias, which starts at zero.
    input_equations, output_equations : str
        They define the input's rate `r`, and the target `y` or whatever else the loss needs.
    input_error : bool
        Whether the input has an error compartment, for a part of the circuit that learns below it.
    parameters : mapping
        Constants for those equations.
    start : str
        The state whenever the signal `starting` is 1: "zero", "settled" or "unsettled".
    name : str
        Goes before the objects' names, ``layer0`` and ``synapses1`` onwards.

    Attributes
    ----------
    layers : list of NeuronGroup
    synapses : list of DenseSynapses
        ``synapses[k]`` leads from ``layers[k]`` to ``layers[k + 1]``.
    """

    recurrent = False

    def __init__(
        self,
        circuit: Circuit,
        sizes: Sequence[int],
        neuron: NeuronModel | Sequence[NeuronModel] = PROSPECTIVE,
        rule: Rule | None = BP,
        optimiser: Optimiser | None = ADAM,
        *,
        activation: str = "relu",
        loss: Loss = SQUARED_ERROR,
        batch: int = 1,
        weights: Sequence[np.ndarray] | None = None,
        weight_scale: float = 1.0,
        bias: bool = False,
        input_equations: str = "r : 1",
        output_equations: str | Equations = "y : 1",
        input_error: bool = False,
        parameters: Mapping[str, Any] | None = None,
        start: str = "zero",
        name: str = "",
        clock: Any = None,
    ) -> None:
        self.circuit, self.sizes, self.rule, self.loss, self.batch = circuit, list(sizes), rule, loss, batch
        self.neurons = [neuron] * (len(sizes) - 1) if isinstance(neuron, NeuronModel) else list(neuron)
        self.activation, self.prefix = activation_expression(activation), f"{name}_" if name else ""
        self.has_bias, self.input_error = bias, input_error
        self._check(start)
        self._start, self._clock, self._parameters = start, clock or circuit.clock, dict(parameters or {})
        self._rule_synapses = parse(rule.synapses if rule else "")
        self._complex = rule is not None and bool(re.search(r"\bI\b", rule.hidden + rule.output))
        self.learner = Learner(circuit, optimiser, f"{self.prefix}optimiser") if rule and optimiser else None
        self._restart_code: dict[int, str] = {}
        self.layers = [self._input_layer(input_equations)]
        self.layers += [self._layer(number, output_equations) for number in range(1, len(sizes))]
        self.synapses = [self._connect(number) for number in range(1, len(sizes))]
        self.biases = [self._bias(number) for number in range(1, len(sizes))] if bias else []
        self.direct = [self._direct(number) for number in range(1, len(sizes) - 1)] if rule and rule.direct else []
        for position, synapses in enumerate(self.synapses):
            drawn = (
                weight_scale
                * self._initial_sd(*synapses.shape)
                * circuit.rng(synapses.name).normal(size=synapses.shape)
            )
            given = drawn if weights is None else np.asarray(weights[position])
            if given.shape != synapses.shape:
                raise InputError(
                    f"The weights for '{synapses.name}' have the shape {given.shape}, not {synapses.shape}."
                )
            synapses.w = given.ravel()
        self._schedule()

    def _check(self, start: str) -> None:
        if len(self.sizes) < 2 or min(self.sizes) < 1 or len(self.neurons) != len(self.sizes) - 1:
            raise InputError(
                f"sizes = {self.sizes} with {len(self.neurons)} neuron models is no network. Give two or more positive "
                "sizes, and one model, or one for each layer after the input."
            )
        if start not in STARTS:
            raise unknown("start", start, STARTS)
        if self.rule is not None and self.rule.recurrent != self.recurrent:
            kind = "a RecurrentNetwork" if self.rule.recurrent else "a FeedforwardNetwork"
            raise InputError(f"The rule '{self.rule.name}' is made for {kind}. Use that, or another rule.")

    @staticmethod
    def _initial_sd(pre: int, post: int) -> float:
        return float(post**-0.5)

    def _inputs_of(self, number: int) -> list[str]:
        """The sums that make up a layer's input."""
        return ["basal", "bias"] if self.has_bias else ["basal"]

    def _sent(self, number: int) -> str:
        return "sent" if self.neurons[max(number - 1, 0)].axon else "r"

    def _signal_lines(self, number: int) -> list[str]:
        """The lines of a connection that carry rates."""
        lines = [f"basal_post = w*{self._sent(number - 1)}_pre : 1 (summed)"]
        if self._complex and number > 1:
            lines.append(f"basal_im_post = w*{self._sent(number - 1)}_im_pre : 1 (summed)")
        return lines

    def _group(self, number: int, parts: LayerEquations, complex_inputs: list[str] | None = None) -> NeuronGroup:
        parts.parameters |= self.rule.parameters if self.rule else {}
        if self.rule and "omega" in self.rule.parameters:
            omega, crossed = self.rule.parameters["omega"], self.neurons[max(number - 1, 0) :]
            delays = [phase_delay(neuron, omega, self.circuit.dt) for neuron in crossed]
            if crossed[0].axon:  # its own voltage has not passed its axon
                delays[0] = phase_delay(replace(crossed[0], axon=""), omega, self.circuit.dt)
            parts.parameters["transit"] = sum(delays[1:], delays[0])
        parts.parameters |= self._parameters
        equations = parts.joined(complex_inputs)
        code = self._restart_code[number] = parts.restart_code(equations, self._start)
        name, events = f"{self.prefix}layer{number}", {"restart": "starting > 0"} if code else {}
        return self.circuit.group(
            name, parts.size, equations, parts.parameters, self.batch, events=events, clock=self._clock
        )

    def _parts(self, number: int) -> LayerEquations:
        return LayerEquations(self.sizes[number], self.circuit.dt, self.circuit.rng(f"{self.prefix}layer{number}"))

    def _input_layer(self, equations: str) -> NeuronGroup:
        parts = self._parts(0)
        parts.add(equations, self.rule.everywhere if self.rule else "")
        if self.neurons[0].axon:
            parts.add_axon(self.neurons[0])
        if self.rule and self.input_error:
            parts.add("slope = 1 : 1", self.rule.hidden)
            parts.declare(_summed_onto(self._rule_synapses, "_pre"))
            parts.add_error_compartment(self.neurons[0])
        return self._group(0, parts)

    def _layer(self, number: int, output_equations: str | Equations) -> NeuronGroup:
        parts, rule, is_output = self._parts(number), self.rule, number == len(self.sizes) - 1
        if rule is not None:
            parts.add(rule.output if is_output else rule.hidden, rule.everywhere)
            parts.declare(_summed_onto(self._rule_synapses, "_post"))
            if is_output:
                parts.add(self.loss.equations, output_equations, "slope = 1 : 1")
            else:
                parts.add(f"slope = {derivative(self.activation, 'u')} : 1")
                parts.declare(_summed_onto(self._rule_synapses, "_pre") | _summed_onto(parse(rule.direct), "_post"))
        inputs = self._inputs_of(number)
        parts.add(*(f"{name} : 1" for name in inputs))
        parts.add(f"f = {' + '.join(inputs + ['nudge'] * ('nudge' in parts.names))} : 1")
        parts.add("r = u : 1" if is_output else f"r = {self.activation} : 1 (constant over dt)")
        parts.add_voltage(self.neurons[number - 1])
        parts.add_error_compartment(self.neurons[number - 1])
        real_inputs = ("bias", "basal") if number == 1 else ("bias",)
        return self._group(
            number, parts, [name for name in inputs if name not in real_inputs] if self._complex else None
        )

    def _plastic(self, name: str, source: NeuronGroup, number: int, lines: list[str], rule: Equations) -> DenseSynapses:
        if "delta" not in source.equations.names:
            rule = rename(rule, {"delta_pre": "0"})
        weight = self.learner.equations(w="grad") if self.learner else "w : 1"
        parameters = {**(self.rule.parameters if self.rule else {}), **self._parameters}
        model = as_equations(*lines, rule, weight)
        synapses = self.circuit.connect(name, source, self.layers[number], model, parameters, self.batch)
        if self.learner:
            self.learner.supply(synapses)
        if self.rule:
            self.circuit.learned.append((synapses, "w"))
            self._draw_feedback(synapses, self.sizes[number])
        return synapses

    def _draw_feedback(self, synapses: DenseSynapses, senders: int) -> None:
        for name in set(self.rule.random if self.rule else ()) & synapses.equations.names:
            values = self.circuit.rng(f"{synapses.name} {name}").normal(0, senders**-0.5, len(synapses))
            synapses.variables[name].set_value(values)
            self.circuit.learned.append((synapses, name))

    def _without_sums(self, *sides: str) -> Equations:
        lines = self._rule_synapses.values()
        return Equations([line for line in lines if not ("summed" in line.flags and line.varname.endswith(sides))])

    def _connect(self, number: int) -> DenseSynapses:
        rule = self._rule_synapses if number > 1 or self.input_error else self._without_sums("_pre")
        name = f"{self.prefix}synapses{number}"
        return self._plastic(name, self.layers[number - 1], number, self._signal_lines(number), rule)

    def _bias(self, number: int) -> DenseSynapses:
        """A bias is the weight from a neuron whose rate is always 1."""
        name = f"{self.prefix}constant"
        if name not in self.circuit.objects:
            equations = as_equations("r = 1 : 1", self.rule.everywhere if self.rule else "")
            parameters = self.rule.parameters if self.rule else {}
            self.circuit.group(name, 1, equations, parameters, self.batch, clock=self._clock)
        source, lines = self.circuit.objects[name], ["bias_post = w*r_pre : 1 (summed)"]
        return self._plastic(f"{self.prefix}bias{number}", source, number, lines, self._without_sums("_pre", "_post"))

    def _direct(self, number: int) -> DenseSynapses:
        assert self.rule is not None
        name, output = f"{self.prefix}direct{number}", self.layers[-1]
        synapses = self.circuit.connect(
            name, output, self.layers[number], self.rule.direct, self.rule.parameters, self.batch
        )
        self._draw_feedback(synapses, self.sizes[-1])
        return synapses

    def _schedule(self) -> None:
        circuit, output = self.circuit, self.layers[-1]
        for number, layer in enumerate(self.layers):
            for synapses in [group[number - 1] for group in (self.synapses, self.biases) if group and number]:
                circuit.place(
                    "forward", *(line for key, line in synapses.sums.items() if key.startswith(("basal", "bias")))
                )
            if self._restart_code[number]:
                circuit.on_event(layer, "restart", self._restart_code[number], "forward")
            circuit.place("forward", layer.subexpression_updater)
        if self.rule and self.loss.lateral:
            circuit.connect(
                f"{self.prefix}lateral", output, output, self.loss.lateral, batch=self.batch, phase="evaluate"
            )
        for synapses in [*self.direct, *reversed(self.synapses)]:
            sums = [(key, line) for key, line in synapses.sums.items() if line.side != "synapse"]
            circuit.place("backward", *(line for key, line in sums if not key.startswith("basal")))
        for synapses in [*self.synapses, *self.biases, *self.direct]:
            means = [line for line in synapses.sums.values() if line.side == "synapse"]
            circuit.place("plasticity", *means, synapses.state_updater)

    def __str__(self) -> str:
        groups = [*self.layers, *self.synapses, *self.biases, *self.direct]
        return "\n\n".join(f"{group.name} ({len(group)}):\n{self.circuit.equations[group.name]}" for group in groups)
