"""Memory neurons on MNIST-1D and two cognitive tasks: ``python -m benchmarks.sequences [NAME ...]``."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from brian2 import ms

from neuron_models import Uniform, trial_memory
from protocols import trials
from protocols.running.jobs import Job
from protocols.running.search import with_best_rates

from .runs import Runs, each_seed, run_studies, with_rates
from .timers import print_table

NETWORK = {"memory": [16], "hidden": [100, 100], "batch": 50}
TUNING_EPOCHS, EPOCHS = 10, 40
READOUTS: dict[str, dict[str, Any]] = {
    "prospective readout": {},
    "leaky readout": {"neuron": "leaky", "tau": "100 ms"},
    "frozen memory": {"learn_memory": False},
}


def match_to_sample(rng: np.random.Generator) -> tuple[np.ndarray, str]:
    """One of four stimuli, a delay, and a second one. Were they the same?"""
    sample = rng.integers(4)
    probe = sample if rng.random() < 0.5 else (sample + rng.integers(1, 4)) % 4
    inputs = 0.1 * rng.normal(size=(40, 4))
    inputs[2:7, sample] += 1
    inputs[27:32, probe] += 1
    return inputs, "match" if sample == probe else "other"


def context_decision(rng: np.random.Generator) -> tuple[np.ndarray, str]:
    """A brief cue says which of two noisy streams counts. Did that one lean left or right?"""
    context, leanings = rng.integers(2), rng.choice([-1, 1], 2) * rng.uniform(0.3, 1, 2)
    inputs = np.zeros((40, 4))
    inputs[:5, 2 + context] = 1
    inputs[5:30, :2] = leanings + 0.5 * rng.normal(size=(25, 2))
    return inputs, "right" if leanings[context] > 0 else "left"


def _last_samples(series: np.ndarray, count: int) -> np.ndarray:
    """(trial, time, channel), with each frame's last so many samples as its channels."""
    return np.lib.stride_tricks.sliding_window_view(np.pad(series, [(0, 0), (count - 1, 0)]), count, axis=1).copy()


class Sequences(Runs):
    def mnist_1d(self) -> None:
        """Each learning rate is searched for with shorter runs, which hold out a fifth of the training set."""
        from mnist1d.data import get_dataset_args, make_dataset

        made = make_dataset(get_dataset_args())
        shared = NETWORK | {"data": (made["x"], made["y"]), "test": (made["x_test"], made["y_test"])}
        searching = {"epochs": TUNING_EPOCHS, "learning_rate": "search"}
        tuned = with_best_rates(
            [Job.checked(trials, shared | each | searching) for each in READOUTS.values()], self.run
        )
        conditions = {
            name: shared | each | {"epochs": EPOCHS, "learning_rate": min(scores, key=scores.__getitem__)}
            for (name, each), (_, scores) in zip(READOUTS.items(), tuned, strict=True)
        }
        runs = self.runs(trials, conditions, 3)
        print_table(with_rates("Network", runs, "test_accuracy", ".1%"))
        print(f"{sum(weights.size for weights in runs['prospective readout'][0].weights.values()):,} parameters")

    def mnist_1d_short_memory(self) -> None:
        """The settings were chosen with seed 100 and 8 epochs, on a fifth of the training set."""
        from mnist1d.data import get_dataset_args, make_dataset

        made = make_dataset(get_dataset_args())
        resonators = trial_memory(40, 8 * ms).with_parameters(log_tau=Uniform(0.5, 1.5), turn=Uniform(0, 3))
        parts = {"data": (made["x"], made["y"]), "test": (made["x_test"], made["y_test"])}
        buffered = {name: (_last_samples(x, 14), y) for name, (x, y) in parts.items()}
        conditions = {
            "short memory": NETWORK | parts | {"memory_neuron": replace(resonators, learned=("turn",)), "epochs": 30},
            "buffer of 14 frames": NETWORK | buffered | {"memory": 0, "epochs": 15},
        }
        runs = self.runs(trials, {name: each | {"kind": "labels"} for name, each in conditions.items()}, 5)
        rows = [
            [name, f"{sum(w.size for w in each[0].weights.values()):,}", each_seed(each, "test_accuracy", ".1%")]
            for name, each in runs.items()
        ]
        print_table([["Network", "Parameters", "Test accuracy of each seed"], *rows])

    def cognitive(self) -> None:
        rows = [["Task", "Test accuracy of each seed", "Without memory"]]
        for task in (match_to_sample, context_decision):
            runs = self.runs(trials, {size: {"data": task, "scored_frames": 5, "memory": size} for size in (32, 0)}, 3)
            rows.append([task.__name__, *(each_seed(results, "test_accuracy", ".1%") for results in runs.values())])
        print_table(rows)


if __name__ == "__main__":
    run_studies(Sequences, __doc__)
