"""MNIST-1D (Greydanus and Kobak), learned online by memory neurons under a readout: ``python -m benchmarks.mnist_1d``.

``--tune`` holds out the last quarter of the training set instead, and tries the given learning rates on another seed.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from mnist1d.data import get_dataset_args, make_dataset

from protocols import trials
from protocols.running.jobs import Job, run_all

NETWORK = {"memory": [16], "hidden": [100, 100], "batch": 50, "frame": "8 ms", "epochs": 60}
CONDITIONS: dict[str, dict[str, Any]] = {
    "prospective readout": {"learning_rate": 3e-4},
    "leaky readout": {"neuron": "leaky", "tau": "100 ms", "learning_rate": 3e-4},
    "frozen memory": {"learn_memory": False, "learning_rate": 3e-4},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/mnist1d"))
    parser.add_argument("--tune", type=float, nargs="+", metavar="RATE")
    parser.add_argument("--conditions", nargs="+", default=list(CONDITIONS), choices=list(CONDITIONS))
    parser.add_argument("--epochs", type=int, default=NETWORK["epochs"])
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    made = make_dataset(get_dataset_args())
    data, test = (made["x"], made["y"]), (made["x_test"], made["y_test"])
    variants: list[dict[str, Any]] = [{"seed": seed} for seed in range(3)]
    if arguments.tune:
        data, test = (made["x"][:3000], made["y"][:3000]), (made["x"][3000:], made["y"][3000:])
        variants = [{"seed": 1000, "learning_rate": rate} for rate in arguments.tune]
    for name in arguments.conditions:
        shared = NETWORK | CONDITIONS[name] | {"data": data, "test": test, "epochs": arguments.epochs}
        results = run_all(
            [Job.checked(trials, shared | each) for each in variants], arguments.out, workers=arguments.workers
        )
        accuracies = [result.metrics.get("test_accuracy", np.nan) for result in results]
        count = sum(weights.size for weights in results[0].weights.values())
        print(
            f"{name}: {', '.join(f'{each:.1%}' for each in accuracies)}; mean {np.mean(accuracies):.1%}; {count:,} parameters"
        )


if __name__ == "__main__":
    main()
