"""Signals for a run that is a series of sequences, and the loss of each one."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from brian2 import EventMonitor, NeuronGroup

from networks import Circuit

from ..running.settings import Settings

SIGNALS = """
    sequence = t_in_timesteps // sequence_steps                       : integer
    sequence_step = t_in_timesteps % sequence_steps                   : integer
    elapsed = sequence_step*dt                                        : second
    starting = int(sequence_step == 0)                                : 1
    ending = int(sequence_step == sequence_steps - 1)                 : 1
    training = int(sequence < training_sequences)                     : 1
    plastic = training*int(sequence_step >= warm_up_steps)            : 1
    progress = clip(t/training_time, 0, 1)                            : 1
    scoring = int(sequence_step >= settle_steps)                      : 1
    tracing = int(sequence >= first_traced)                           : 1
"""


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
    parameters = {
        "sequence_steps": steps,
        "training_sequences": training,
        "training_time": max(training, 1) * steps * settings.dt,
        "first_traced": first_traced,
        "warm_up_steps": warm_up,
        "settle_steps": settle,
    }
    return Circuit(settings.dt, SIGNALS + signals, parameters | more, settings.seed)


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
