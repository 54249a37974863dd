"""Recording during chosen steps only, and measuring how late each layer's error is."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from brian2 import Clock, EventMonitor, NeuronGroup, linked_var
from scipy.fft import irfft, next_fast_len, rfft

from neuron_models import INSTANTANEOUS, NeuronModel
from plasticity import BP, RBP, Loss

from .circuit import Circuit
from .feedforward import FeedforwardNetwork

# A recurrent network has no order of evaluation, so its reference iterates to equilibrium on a faster clock.
ITERATION = NeuronModel("du/dt = (f - u)/dt : 1", name="iteration")
ITERATIONS_PER_STEP = 20


class Probe:
    """Records variables of a group's first `count` elements, in the steps in which `condition` holds."""

    def __init__(
        self, circuit: Circuit, name: str, group: NeuronGroup, variables: list[str], count: int, condition: str
    ) -> None:
        self.count = count
        equations = "\n".join(f"{variable} : 1\nsource_{variable} : 1 (linked)" for variable in variables)
        probe = circuit.group(name, count, equations, group.namespace, events={"sample": condition})
        for variable in variables:
            setattr(probe, f"source_{variable}", linked_var(group, variable, index=np.arange(count)))
        # A copy, since brian2cuda's event monitors cannot record every subexpression.
        circuit.on_event(probe, "sample", "\n".join(f"{name} = source_{name}" for name in variables), "observe")
        self.monitor = circuit.add(EventMonitor(probe, "sample", variables, name=f"{name}_monitor"))
        circuit.place("observe", self.monitor)

    def __getitem__(self, variable: str) -> np.ndarray:
        """A copy of the record, of shape (samples, count). "t" gives the times in seconds."""
        values, step, element = (np.asarray(self.monitor.variables[name].get_value()) for name in (variable, "t", "i"))
        return values[np.lexsort((element, step))].reshape(-1, self.count)  # a GPU records in any order


def lag_between(late: np.ndarray, reference: np.ndarray) -> tuple[float, float]:
    """The shift in samples at which two records of shape (time, neurons) correlate best, and that correlation."""
    length, late, reference = len(late), late.astype(float), reference.astype(float)
    reach = length // 4
    if reach < 2 or not late.any() or not reference.any():
        return float("nan"), float("nan")
    window = late[reach : length - reach]
    size = next_fast_len(length)
    spectrum = (rfft(reference, size, axis=0) * rfft(window, size, axis=0).conj()).sum(axis=1)
    products = irfft(spectrum, size)[: 2 * reach + 1]
    energy = np.concatenate([[0], np.cumsum((reference**2).sum(axis=1))])
    norms = np.sqrt(np.maximum(energy[len(window) :] - energy[: -len(window)], 1e-300) * max((window**2).sum(), 1e-300))
    correlation = (products / norms)[::-1]
    best = int(np.argmax(correlation))
    return float(best - reach), float(correlation[best])


class LagMeter:
    """Compares a network's errors with those of an instantaneous twin, which shares its input, target and weights.

    Both are recorded, for the first copy of the batch, in the steps in which `condition` holds.
    """

    def __init__(self, network: FeedforwardNetwork, condition: str = "True") -> None:
        circuit, rule, output = network.circuit, network.rule, network.layers[-1]
        assert rule is not None
        self.dt, name = circuit.dt, f"{network.prefix}twin"
        given = "y" if "y" in output.variables else "cost_slope"
        copy = "{0} = original : 1 (constant over dt)\noriginal : 1 (linked)"
        pathway = replace(rule, synapses="\n".join(_error_lines(rule.synapses)) + "\ngrad : 1")
        if network.recurrent or "nudge" in rule.hidden + rule.output:
            base = RBP if network.recurrent else BP
            pathway = replace(base, synapses="\n".join(_error_lines(base.synapses)) + "\ngrad : 1")
        clock = Clock(circuit.dt / ITERATIONS_PER_STEP, name=f"{name}_clock") if network.recurrent else None
        learned = list(circuit.learned)
        twin = type(network)(
            *(circuit, network.sizes, ITERATION if network.recurrent else INSTANTANEOUS, pathway, None),
            activation=network.activation,
            loss=network.loss if given == "y" else Loss(""),
            bias=network.has_bias,
            input_equations=copy.format("r"),
            output_equations=copy.format(given),
            name=name,
            clock=clock,
        )
        circuit.learned = learned
        for layer, source, variable in [(twin.layers[0], network.layers[0], "r"), (twin.layers[-1], output, given)]:
            layer.namespace.update(source.namespace)
            layer.original = linked_var(source, variable, index=np.arange(len(layer)))
        circuit.place("evaluate", twin.layers[-1].subexpression_updater)
        for kind in ("synapses", "biases", "direct"):
            for mine, theirs in zip(getattr(twin, kind), getattr(network, kind), strict=True):
                for variable in ("w", *pathway.random):
                    if variable in mine.variables:
                        mine.variables._variables[variable] = theirs.variables[variable]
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


def _error_lines(synapses: str) -> list[str]:
    return [line for line in synapses.splitlines() if "(summed)" in line or "(constant)" in line]
