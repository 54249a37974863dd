"""Layers of complex leaky neurons that remember their input, below a feedforward readout."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from brian2 import NeuronGroup, linked_var

from brian2fused import DenseSynapses
from neuron_models import COMPLEX_LEAKY, PROSPECTIVE, InputError, NeuronModel
from neuron_models.complex_numbers import split_complex
from plasticity import ADAM, BP, Optimiser, rtrl

from .circuit import Circuit, as_equations
from .feedforward import FeedforwardNetwork
from .layer import LayerEquations

SHORTEST_TAU, LONGEST_TAU = 0.1, 10.0  # seconds; drawn log-uniformly
LARGEST_OMEGA = 10.0


class MemoryNetwork:
    """Input → memory layers → readout, at batch 1.

    Each memory layer after the first receives the real and imaginary parts of the one below, through tanh. The
    readout sees all layers. Each layer learns with its own sensitivities: exactly for the last, and for the others
    approximately along the path through the memories above.

    Parameters
    ----------
    inputs : int
    memory : sequence of int
        The number of complex neurons in each layer.
    readout : sequence of int
        The readout's hidden and output sizes.
    neuron : NeuronModel
        Of the readout, and of the memories' error compartments.
    learn_memory : bool
        False freezes tau, omega and the input weights: spatial backpropagation.
    **options
        For the readout, a `FeedforwardNetwork`.
    """

    def __init__(
        self,
        circuit: Circuit,
        inputs: int,
        memory: Sequence[int],
        readout: Sequence[int],
        neuron: NeuronModel = PROSPECTIVE,
        optimiser: Optimiser = ADAM,
        *,
        learn_memory: bool = True,
        input_equations: str = "r : 1",
        parameters: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        if not memory or min(memory) < 1:
            raise InputError(f"memory = {list(memory)} has an empty layer. Give a positive size for each.")
        self.circuit, self.learn_memory = circuit, learn_memory
        self.input = circuit.group("input", inputs, input_equations, parameters)
        circuit.place("sense", self.input.subexpression_updater)
        sizes = [2 * sum(memory), *readout]
        shapes = list(zip(sizes, readout, strict=False))
        weights = [circuit.rng(f"readout {k}").normal(0, shape[0] ** -0.5, shape) for k, shape in enumerate(shapes)]
        options = {"bias": True, "weights": weights, "input_error": learn_memory, "parameters": parameters, **options}
        self.readout = FeedforwardNetwork(circuit, sizes, neuron, BP, optimiser, **options)
        self.memories: list[NeuronGroup] = []
        self.synapses: list[DenseSynapses] = []
        self.relays: list[NeuronGroup] = []
        for number, size in enumerate(memory, 1):
            self.memories.append(self._memory(number, size, number < len(memory)))
            self.synapses.append(self._connect(number, self.relays[-1] if self.relays else self.input))
            self._wire(self.memories[-1], self.readout.layers[0][2 * sum(memory[: number - 1]) :], "r", "readout")
            if number < len(memory):
                self.relays.append(self._relay(number, size, neuron))
                self._wire(self.memories[-1], self.relays[-1][:], "u", "above")
        for layer, synapses in zip(self.memories[::-1], self.synapses[::-1], strict=True):
            self._schedule(layer, synapses)

    def _memory(self, number: int, size: int, feeds_another: bool) -> NeuronGroup:
        circuit, learner = self.circuit, self.readout.learner
        equations = as_equations(COMPLEX_LEAKY, "f : 1")
        if self.learn_memory:
            equations += as_equations(rtrl.NEURON_SENSITIVITIES, "delta : 1")
        equations = split_complex(equations, ["f", "delta"])
        restart = "\n".join(f"{name} = 0" for name in sorted(equations.diff_eq_names))
        if self.learn_memory and learner:
            equations += learner.equations(log_tau="grad_log_tau", omega="grad_omega")
        else:
            equations += as_equations("log_tau : 1", "omega : 1")
        for source in ("readout", "above")[: self.learn_memory * (1 + feeds_another)]:
            equations += as_equations(f"{source}_error : 1 (linked)", f"{source}_error_im : 1 (linked)")
        layer = circuit.group(f"memory{number}", size, equations, events={"restart": "starting > 0"})
        rng = circuit.rng(layer.name)
        omega = rng.uniform(-LARGEST_OMEGA, LARGEST_OMEGA, size)
        stable = np.log(float(circuit.dt) * (1 + omega**2))
        layer.omega, layer.log_tau = (
            omega,
            np.maximum(rng.uniform(np.log(SHORTEST_TAU), np.log(LONGEST_TAU), size), stable),
        )
        circuit.learned += [(layer, "log_tau"), (layer, "omega")]
        circuit.on_event(layer, "restart", restart, "sense")
        if self.learn_memory and learner:
            learner.supply(layer)
            circuit.every_step(layer, "keep_stable", rtrl.STABLE_TAU, "sense")
        circuit.place("sense", layer.subexpression_updater)
        return layer

    def _connect(self, number: int, source: NeuronGroup) -> DenseSynapses:
        circuit, learner = self.circuit, self.readout.learner
        lines, events = ["f_post = w*r_pre : 1 (summed)"], {}
        if self.learn_memory:
            lines += [rtrl.SYNAPSE_SENSITIVITIES, *[rtrl.FEEDBACK_THROUGH_MEMORY] * (number > 1)]
            events = {"restart": "starting > 0"}
        model = split_complex(as_equations(*lines), ["w", "delta_post"])
        model += learner.equations(w="grad", w_im="grad_im") if self.learn_memory and learner else "w : 1\nw_im : 1"
        name = f"memory{number}_synapses"
        synapses = circuit.add(DenseSynapses(source, self.memories[-1], model, name=name, namespace={}, events=events))
        rng, sd = circuit.rng(name), 0.5 * len(source) ** -0.5
        synapses.w, synapses.w_im = rng.normal(0, sd, (2, len(synapses)))
        circuit.learned += [(synapses, "w"), (synapses, "w_im")]
        if self.learn_memory:
            circuit.on_event(synapses, "restart", "S = 0\nS_im = 0", "sense")
        if learner:
            learner.supply(synapses)
        return synapses

    def _relay(self, number: int, size: int, neuron: NeuronModel) -> NeuronGroup:
        """Passes one memory on to the next, and the next one's errors back."""
        name = f"relay{number}"
        parts = LayerEquations(2 * size, self.circuit.dt, self.circuit.rng(name))
        parts.add("u : 1", "r = tanh(u) : 1 (constant over dt)")
        if self.learn_memory:
            parts.add("feedback : 1", "slope = 1 - r**2 : 1", BP.hidden)
            parts.add_error_compartment(neuron)
        equations = parts.joined()
        restart = parts.restart_code(equations, "zero")
        events = {"restart": "starting > 0"} if restart else {}
        relay = self.circuit.group(name, 2 * size, equations, parts.parameters, events=events)
        if restart:
            self.circuit.on_event(relay, "restart", restart, "sense")
        self.circuit.place("forward", relay.subexpression_updater)
        return relay

    def _wire(self, memory: NeuronGroup, receivers: Any, variable: str, source: str) -> None:
        """Copy a memory's real parts, then its imaginary ones, to the first `receivers`; link their errors back."""
        group, size = receivers.source, len(memory)
        for part, suffix in enumerate(("", "_im")):
            index = receivers.start + part * size + np.arange(size)
            handle = f"to_{source}{suffix}"
            memory.variables.add_array(
                f"{handle}_index", size, values=index, dtype=np.int32, constant=True, read_only=True, unique=True
            )
            memory.variables.add_reference(handle, group, variable, index=f"{handle}_index")
            if self.learn_memory:
                setattr(memory, f"{source}_error{suffix}", linked_var(group, "delta", index=index))
        memory.namespace.update(group.namespace)
        self.circuit.every_step(memory, f"to_{source}", f"to_{source} = u\nto_{source}_im = u_im", "sense")

    def _schedule(self, layer: NeuronGroup, synapses: DenseSynapses) -> None:
        circuit, sums = self.circuit, synapses.sums
        circuit.place("evaluate", sums["f_post"], sums["f_im_post"])
        if self.learn_memory:
            sources = [source for source in ("readout", "above") if f"{source}_error" in layer.variables]
            totals = [
                f"delta{part} = " + " + ".join(f"{source}_error{part}" for source in sources) for part in ("", "_im")
            ]
            circuit.every_step(layer, "gather_errors", "\n".join(totals), "backward")
            circuit.place("backward", sums.get("feedback_pre"))
            circuit.place(
                "plasticity", *(line for line in sums.values() if line.side == "synapse"), synapses.state_updater
            )
