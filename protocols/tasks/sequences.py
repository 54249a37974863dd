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
    """Sequences of `steps`. The first `training` ones are plastic after `warm_up`; all are scored after `settle`."""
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
    """Sums expressions over the output layer and the steps with `scoring`, and notes the totals at each `ending`."""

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
        costs = self.monitor.variables["cost"].get_value()
        return f"loss {costs[-1] / samples:.3g}" if len(costs) else ""


class Sequences:
    """A supervised experiment: `training` sequences of one `duration`, then `testing` ones with frozen weights.

    The neurons are reset at each start, and no loss counts the first `settle` of a sequence. Equations may use the
    signals `elapsed`, the time in the sequence; `sequence`, its number from 0; `training`; and any in `signals`.

    Attributes
    ----------
    circuit : Circuit
        For further groups.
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
        """The network that the settings describe. `inputs` define the input's rate `r`, and `targets` the output's `y`.

        `options` are as for `FeedforwardNetwork`.
        """
        check_size(self.settings, sizes, batch, self.steps * (self.training + self.testing))
        if len(sizes) == 2 and not self.settings.is_default("activation"):
            warn(f"activation has no effect: {NO_HIDDEN_LAYER}.")
        options |= {"input_equations": inputs, "output_equations": targets, "batch": batch, "loss": loss}
        options["parameters"] = self.parameters | dict(options.get("parameters", {}))
        return learning_network(self.settings, self.circuit, sizes, **options)[1]

    def experiment(self, network: FeedforwardNetwork) -> Experiment:
        """It reports `train_loss`, `test_loss`, `test_nmse`, and the `output` and `target` of the last sequence."""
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
