"""Signals for a run that is a series of sequences, and the loss of each one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from brian2 import EventMonitor, NeuronGroup, Quantity, ms

from networks import Circuit, FeedforwardNetwork, MemoryNetwork
from networks.presets import layered_network
from networks.probes import ANSWER_AND_TARGET, Probe
from networks.wiring import by_fan_in
from neuron_models import InputError
from neuron_models.errors import warn
from neuron_models.values import Value
from plasticity import SQUARED_ERROR, Loss

from ..running import values
from ..running.effects import NO_HIDDEN_LAYER
from ..running.experiment import Experiment, Variables, check_size
from ..running.settings import MemorySettings, Settings
from ..schedule import Schedule
from ..storage.result import labelled


def sequence_circuit(
    settings: Settings,
    steps: int,
    training: int,
    first_traced: int,
    warm_up: int = 0,
    settle: int = 0,
    signals: str = "",
    **more: Any,
) -> Circuit:
    """Return a `Circuit` whose signals divide a run into equally long sequences: first training, then a test.

    The neurons are reset at the start of each sequence. Beside the usual signals there are `sequence`, its number from
    0; `elapsed`, the time within it; and `scoring`, `ending` and `tracing`. `Sequences` calls this for you.

    Args:
        settings: The run's settings, which give the time step, the seed and any interventions.
        steps: The length of each sequence, in time steps.
        training: The number of sequences in which the network learns. All later ones are the test.
        first_traced: The number of the sequence from which on the signal `tracing` is 1. It marks the stretch that
            figures show, and over which `lag` is measured.
        warm_up: The time steps at the start of each sequence in which nothing is learned.
        settle: The time steps at the start of each sequence in which `scoring` is 0, so that they count in no loss.
        signals: Equations for further single numbers that every group can use.
        **more: The values of the other names in `signals`.
    """
    schedule = Schedule(
        training=training, frames=steps, test_frames=steps, first_traced=first_traced, warm_up=warm_up, settle=settle
    )
    return schedule.circuit(settings, signals, more)


def learning_network(
    settings: MemorySettings, circuit: Circuit, sizes: Sequence[int], **options: Any
) -> tuple[NeuronGroup, FeedforwardNetwork]:
    """The input group, and the layers up to the output: a readout, if the settings put memory layers between them."""
    neuron, rule, optimiser = settings.neuron_model(), settings.rule_model(), settings.optimiser_model()
    options = settings.network_options() | options
    if any(settings.memory):
        options |= {"memory_neuron": settings.memory_model(), "rule": rule}
        options |= {"memory_rule": settings.memory_rule_model(), "recurrent": settings.recurrent}
        stack = MemoryNetwork(circuit, sizes[0], settings.memory, sizes[1:], neuron, optimiser, **options)
        return stack.input, stack.readout
    options.pop("learn_memory", None)
    if not rule.recurrent:
        options.setdefault("weights", by_fan_in("fit", sizes))
    network = layered_network(circuit, sizes, neuron, rule, optimiser, **{"bias": True} | options)
    return network.layers[0], network


class Score:
    """Adds up expressions over a layer's neurons and over each sequence, such as the loss.

    The sums run over all copies of the batch, and over the time steps in which the signal `scoring` is 1. After the
    run, `score["name"]` is an array with the total at each `ending` of a sequence.

    Args:
        circuit: A circuit that has those two signals, as that of `sequence_circuit` does.
        output: The group to sum over, usually the output layer.
        expressions: For each name, an expression without a unit, in which the group's variables end in `_pre`: for
            instance `{"cost": "cost_pre"}`.
    """

    def __init__(self, circuit: Circuit, output: NeuronGroup, expressions: Mapping[str, str]) -> None:
        equations = [f"{name}_now : 1\nd{name}/dt = scoring*{name}_now/dt : 1" for name in expressions]
        dtype = dict.fromkeys(expressions, np.float64)
        group = circuit.group("score", 1, "\n".join(equations), dtype=dtype, events={"ending": "ending > 0"})
        lines = "\n".join(f"{name}_now_post = {expression} : 1 (summed)" for name, expression in expressions.items())
        circuit.connect("scoring", output, group, lines, phase="observe")
        group.run_on_event("ending", "\n".join(f"{name} = 0" for name in expressions))
        self.monitor = circuit.add(EventMonitor(group, "ending", list(expressions), name="score_monitor"))

    def __getitem__(self, name: str) -> np.ndarray:
        return np.array(self.monitor.variables[name].get_value())

    def latest(self, samples: int) -> str:
        """Return a text for the progress bar, with the mean of the sum named "cost" in the latest sequence.

        Args:
            samples: The number to divide that sum by: a sequence's scored time steps, times the batch.
        """
        costs = self.monitor.variables["cost"].get_value()
        return f"loss {costs[-1] / samples:.3g}" if len(costs) else ""


class Sequences:
    """A supervised experiment of your own: sequences to train on, and then some to test on with frozen weights.

    The neurons are reset at the start of each sequence. Your equations may use the signals `elapsed`, the time within
    the sequence; `sequence`, its number from 0; and `training`, which is 0 in the test.

    Args:
        settings: The settings that your `protocol` function gets as its first argument.
        duration: How long each sequence lasts, as a quantity or a text such as "2 s". It must be a multiple of dt.
        training: The number of sequences to train on.
        testing: The number of sequences to test on.
        settle: The time at the start of each sequence that the reported losses leave out.
        signals: Equations for further single numbers that every group can use.
        parameters: The values of the other names in `signals`, and in the equations of the inputs and targets. By
            default there are none.

    Attributes:
        circuit: The `Circuit`, to which you can add further groups.
    """

    def __init__(
        self,
        settings: MemorySettings,
        duration: Quantity | str,
        training: int,
        testing: int = 1,
        settle: Quantity | str = 0 * ms,
        signals: str = "",
        parameters: Mapping[str, Value] | None = None,
    ) -> None:
        self.settings, self.parameters = settings, dict(parameters or {})
        self.training, self.testing = values.whole(0)("training", training), values.whole()("testing", testing)
        self.steps = settings.steps("duration", values.time()("duration", duration))
        self.settle = settings.steps("settle", values.time(zero=True)("settle", settle))
        if self.settle >= self.steps:
            raise InputError(f"settle = {settle} leaves nothing of duration = {duration}. Make settle shorter.")
        waiting, last = settings.warm_up_steps(), self.training + self.testing - 1
        self.circuit = sequence_circuit(
            settings, self.steps, training, last, waiting, self.settle, signals, **self.parameters
        )

    def network(
        self,
        sizes: Sequence[int],
        inputs: str,
        targets: str,
        batch: int = 1,
        loss: Loss = SQUARED_ERROR,
        **options: Any,
    ) -> FeedforwardNetwork:
        """Build the network that the settings describe, and return it; with memory layers, return their readout.

        Args:
            sizes: The number of neurons in each layer, from the input to the output. Any memory layers of the settings
                come after the input.
            inputs: Brian equations that define the rate `r` of each input neuron `i`, without a unit.
            targets: Brian equations that define the target `y` of each output neuron `i`, without a unit.
            batch: The number of copies of the network that run side by side and share the weights.
            loss: The `Loss` that compares the output with its target.
            **options: Further arguments of `FeedforwardNetwork`.
        """
        check_size(self.settings, sizes, batch, self.steps * (self.training + self.testing))
        if len(sizes) == 2 and not self.settings.is_default("activation"):
            warn(f"activation has no effect: {NO_HIDDEN_LAYER}.")
        options |= {"input_equations": inputs, "output_equations": targets, "batch": batch, "loss": loss}
        options["parameters"] = self.parameters | dict(options.get("parameters", {}))
        return learning_network(self.settings, self.circuit, sizes, **options)[1]

    def experiment(self, network: FeedforwardNetwork) -> Experiment:
        """Return the `Experiment` that your protocol is to return.

        Its result has `train_loss`, `test_loss`, `test_nmse`, and the `output` and `target` of the last sequence.

        Args:
            network: The network whose output is scored, as the method `network` returned it.
        """
        output, samples = network.layers[-1], network.batch * (self.steps - self.settle)
        score = Score(self.circuit, output, {"cost": "cost_pre", "power": "y_pre**2", "miss": "(r_pre - y_pre)**2"})
        trace = Probe(self.circuit, "example", output, ANSWER_AND_TARGET, network.sizes[-1], "tracing > 0")

        def collect() -> tuple[Variables, Variables]:
            cost, miss, power = (score[name][self.training :].mean() / samples for name in ("cost", "miss", "power"))
            metrics = {
                "test_loss": cost,
                **({"test_nmse": miss / power} if power else {}),
                "learning_rate": self.settings.rate,
            }
            learned = 0 if self.settings.only_tests else self.training
            return {name: labelled((), value) for name, value in metrics.items()}, {
                "sequence": labelled("sequence", np.arange(1, learned + 1)),
                "train_loss": labelled("sequence", score["cost"][:learned] / samples),
                "time": labelled("time", np.arange(self.steps) * float(self.settings.dt), "s"),
                "output": labelled(("time", "neuron"), trace["u"]),
                "target": labelled(("time", "neuron"), trace["y"]),
            }

        return Experiment(
            self.circuit,
            [network],
            steps=self.steps * (self.training + self.testing),
            epoch_steps=self.steps,
            status=lambda: (None, score.latest(samples)),
            collect=collect,
        )
