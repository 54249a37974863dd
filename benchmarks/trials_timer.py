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

TRIALS, FRAMES, EPOCHS = 2000, 40, 3


def seconds(call: Callable[[], Any]) -> float:
    started = time.process_time()
    call()
    return time.process_time() - started


def main() -> None:
    """A call for few trials is subtracted from one for many, which leaves out the time to build the network."""
    rng = np.random.default_rng(0)
    inputs, labels = rng.normal(size=(TRIALS, FRAMES, 1)), np.arange(TRIALS) % 10
    given: dict[str, Any] = {
        "test": (inputs[:20], labels[:20]),
        "hidden": [120, 120],
        "kind": "labels",
        "progress": False,
    }
    result = trials((inputs, labels), epochs=1, **given)
    short, long = (seconds(lambda n=n: trials((inputs, labels), epochs=n, **given)) for n in (1, 1 + EPOCHS))  # type: ignore[misc]
    many = np.tile(inputs, (2 * EPOCHS + 1, 1, 1))
    predict(result, inputs[:20])
    few, more = (seconds(lambda x=x: predict(result, x)) for x in (inputs, many))  # type: ignore[misc]
    found = {"training": (long - short) / EPOCHS, "predict": (more - few) / (2 * EPOCHS)}
    print(json.dumps({name: 1e6 * value / TRIALS for name, value in found.items()}))


if __name__ == "__main__":
    main()
