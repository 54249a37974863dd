"""Recurrent rate and spiking networks that learn online: ``python -m benchmarks.recurrent [NAME ...]``."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from brian2 import mV

from networks import Connection
from neuron_models import ALIF, RATE
from protocols import trials
from protocols.reproduce.section import scores
from protocols.running.jobs import Job

from .recurrent_tasks import ADEX, REGULARISED, Pattern, evidence, flip_flop
from .runs import Runs, each_seed, run_studies
from .timers import print_table

TUNING_SEED, SEEDS = 100, (0, 1, 2)
Settings = dict[str, Any]
NETWORK: Settings = {"memory": 100, "recurrent": True, "hidden": []}
PATTERN = NETWORK | {"batch": 1, "train_trials": 10, "epochs": 20, "test_trials": 1}


def grid(
    rates: Sequence[float], scales: Sequence[float] = (), ends: tuple[str, str] = ("input", "memory1")
) -> dict[str, Settings]:
    """Learning rates; and if given, standard deviations of one connection's first weights."""
    if not scales:
        return {f"rate {rate:g}": {"learning_rate": rate} for rate in rates}
    return {
        f"rate {rate:g}, sd {sd:g}": {
            "learning_rate": rate,
            "connections": [Connection(*ends, weights=f"{sd}*randn()")],
        }
        for rate, sd in itertools.product(rates, scales)
    }


class Recurrent(Runs):
    def _row(
        self, name: str, task: Callable[[int], Any], settings: Settings, choices: dict[str, Settings], metric: str
    ) -> list[str]:
        """The choice with the lowest test loss on the tuning seed, and its score on each of the others."""

        def job(choice: Settings, seed: int) -> Job:
            return Job.checked(trials, settings | choice | {"data": task(seed), "seed": seed})

        losses = scores(self.run([job(choice, TUNING_SEED) for choice in choices.values()]), "test_loss")
        best = list(choices)[int(np.argmin(losses))]
        results = self.run([job(choices[best], seed) for seed in SEEDS])
        tuned = f"{best} (loss {min(losses):.3g})"
        return [name, tuned, each_seed(results, metric, ".1%" if metric == "test_accuracy" else ".2g")]

    def evidence(self) -> None:
        shared = NETWORK | {"memory_neuron": "alif", "update_every": "trial", "batch": 8, "scored_frames": 150}
        shared |= {"train_trials": 200, "epochs": 25, "test_trials": 512}
        conditions = {
            "e-prop": (shared, grid([2e-3, 5e-3])),
            "only the readout learns": (shared | {"learn_memory": False}, grid([5e-3, 2e-2, 8e-2], [0.16, 0.5, 1.5])),
        }
        rows = [self._row(name, lambda _: evidence, *each, "test_accuracy") for name, each in conditions.items()]
        print_table([["Network", "Tuned", "Accuracy on fresh trials"], *rows])

    def flip_flop(self) -> None:
        shared = NETWORK | {"memory": 64, "memory_neuron": "rate", "neuron": "instantaneous", "dt": "10 ms"}
        shared |= {"frame": "10 ms", "batch": 8, "train_trials": 2000, "epochs": 6, "test_trials": 200}
        dale = {
            "memory_neuron": RATE.with_equations("u = (1 + tanh(v))/2 : 1"),
            "connections": [Connection("memory1", "memory1", excitatory=0.8, mask="i != j")],
        }
        loop = ("memory1", "memory1")
        conditions = {
            "RFLO": (shared, grid([3e-5, 1e-4, 3e-4])),
            "with random feedback": (shared | {"rule": "fa"}, grid([3e-5, 1e-4, 3e-4])),
            "under Dale's law": (shared | dale, grid([3e-5, 1e-4, 3e-4])),
            "only the readout learns": (
                shared | {"learn_memory": False},
                grid([3e-4, 3e-3], [0.06, 0.125, 0.19], loop),
            ),
        }
        rows = [self._row(name, lambda _: flip_flop, *each, "test_nmse") for name, each in conditions.items()]
        print_table([["Network", "Tuned", "Test NMSE"], *rows])

    def adex(self) -> None:
        """For each size of the first input weights, since that decides how good a frozen layer is.

        Adam's steps have no unit, so `jump` sets how fast the memory learns beside the readout. The frozen layer gets
        the strength of its recurrent weights to choose in place of that.
        """

        def choice(sd: float, readout: str, rate: float, jump: float, loop: float) -> tuple[str, Settings]:
            sizes = {"input": sd, "memory1": loop}  # in mV
            return f"{readout} readout, rate {rate:g}, jump {jump} mV, loop {loop} mV", {
                "neuron": readout,
                "learning_rate": rate,
                "memory_neuron": ADEX.with_parameters(jump=jump * mV),
                "connections": [Connection(k, "memory1", weights=f"{v / jump}*randn()") for k, v in sizes.items()],
            }

        rows, readouts, rates = [], ("prospective", "instantaneous"), (1e-4, 3e-4, 1e-3)
        sides = {"derived traces": (True, (40, 160), (1,)), "only the readout learns": (False, (10,), (1, 4, 16))}
        for sd, (name, (learns, jumps, loops)) in itertools.product((10, 40, 160, 640, 2560), sides.items()):
            choices = dict(choice(sd, *each) for each in itertools.product(readouts, rates, jumps, loops))
            rows.append(
                self._row(f"{sd} mV, {name}", Pattern, PATTERN | {"learn_memory": learns}, choices, "test_nmse")
            )
        print_table([["Network", "Tuned", "Test NMSE"], *rows])

    def spiking_claim(self) -> None:
        """Do prospective neurons matter above a spiking layer too?"""
        shared = PATTERN | {"memory_neuron": ALIF.with_parameters(beta=0), "memory_rule": REGULARISED}
        readouts: dict[str, Settings] = {
            "prospective": {},
            "leaky": {"neuron": "leaky"},
            "leaky, instantaneous errors": {"neuron": "leaky", "error_neuron": "instantaneous"},
        }
        rows = []
        for hidden, tau, (name, readout) in itertools.product(([], [50]), ("20 ms", "200 ms"), readouts.items()):
            settings, label = shared | readout | {"hidden": hidden, "tau": tau}, f"{name}; {len(hidden) + 1}; {tau}"
            rows.append(self._row(label, Pattern, settings, grid([3e-6, 3e-5, 1e-4, 3e-4, 1e-3]), "test_nmse"))
        print_table([["Readout; layers; tau", "Tuned", "Test NMSE"], *rows])


if __name__ == "__main__":
    run_studies(Recurrent, __doc__)
