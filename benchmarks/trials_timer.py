"""Prints the microseconds that `trials` and `predict` take for each trial, as JSON.

It is a script that needs nothing else from this folder, so that it can also time a checkout of an earlier release.
"""

from __future__ import annotations

import json
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from protocols import predict, trials

TRIALS, FRAMES, EPOCHS = 2000, 40, 2


def seconds(call: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    """The best of two."""
    times = []
    for _ in range(2):
        started = time.process_time()
        call(*arguments, **options)
        times.append(time.process_time() - started)
    return min(times)


def main() -> None:
    """A call for few trials is subtracted from one for many, which leaves out the time to build the network."""
    rng = np.random.default_rng(0)
    inputs, labels = rng.normal(size=(TRIALS, FRAMES, 1)), np.arange(TRIALS) % 10
    few = inputs[:20], labels[:20]
    given: dict[str, Any] = {"test": few, "hidden": [120, 120], "kind": "labels", "epochs": EPOCHS, "progress": False}
    result = trials((inputs[:400], labels[:400]), **given)
    training = (seconds(trials, (inputs, labels), **given) - seconds(trials, few, **given)) / EPOCHS
    predicting = (seconds(predict, result, np.tile(inputs, (EPOCHS, 1, 1))) - seconds(predict, result, few[0])) / EPOCHS
    print(json.dumps({"training": 1e6 * training / (TRIALS - 20), "predict": 1e6 * predicting / (TRIALS - 10)}))


if __name__ == "__main__":
    main()
