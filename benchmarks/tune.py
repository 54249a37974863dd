"""Finds the default learning rate of each neuron model and rule: ``python -m benchmarks.tune``.

From the present default it walks along a grid of half decades, as long as that lowers the test NMSE of a short run.
Short runs favour high rates, so a step up must gain 1.5 times, and a step down only 1.15 times.
"""

from __future__ import annotations

import argparse
import math
from pathlib import Path

from neuron_models import NEURONS
from plasticity import RULES
from protocols import teacher_student
from protocols.running.sweeps import Job, run_all
from protocols.tasks.learning_rates import tuned_rate

GRID = [float(f"{digit}e{power}") for power in range(-7, -2) for digit in (1, 3)]
SEED, EPOCHS, GAIN, LEAST_GAIN = 100, 12, 1.5, 1.15


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/tune"))
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    # With one tau for all, pre-synaptic neurons are prospective ones. Instantaneous ones cannot close a loop.
    pairs = [
        (n, r)
        for r in RULES
        for n in NEURONS
        if n != "presynaptic" and (n != "instantaneous" or r in ("bp", "fa", "dfa"))
    ]
    places = {
        (n, r): min(range(len(GRID)), key=lambda k: abs(math.log(GRID[k] / tuned_rate(NEURONS[n], RULES[r]))))
        for n, r in pairs
    }
    scores: dict[tuple[str, str, int], float] = {}
    while wanted := [
        (*pair, k)
        for pair, at in places.items()
        for k in (at - 1, at, at + 1)
        if 0 <= k < len(GRID) and (*pair, k) not in scores
    ]:
        shared = {"seed": SEED, "epochs": EPOCHS, "test_sequences": 50}
        jobs = [
            Job.checked(teacher_student, {"neuron": n, "rule": r, "learning_rate": GRID[k], **shared})
            for n, r, k in wanted
        ]
        for point, result in zip(wanted, run_all(jobs, arguments.out, workers=arguments.workers), strict=True):
            scores[point] = result.metrics.get("test_nmse", math.inf)
        for pair in places:
            tried = {k: score for (*other, k), score in scores.items() if tuple(other) == pair}
            best, at = min(tried, key=lambda k: tried[k]), places[pair]
            if tried[best] * (GAIN if best > at else LEAST_GAIN) < tried[at]:
                places[pair] = best
    for pair, at in places.items():
        tried = {k: score for (*other, k), score in sorted(scores.items()) if tuple(other) == pair}
        print(*pair, f"{GRID[at]:g}", "(" + ", ".join(f"{GRID[k]:g}: {score:.3g}" for k, score in tried.items()) + ")")


if __name__ == "__main__":
    main()
