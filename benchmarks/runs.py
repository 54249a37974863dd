"""What the studies share: runs over seeds that are kept in a folder, and a command line."""

from __future__ import annotations

import argparse
import functools
from pathlib import Path
from typing import Any

import numpy as np

from protocols import Result, Task
from protocols.reproduce.section import scores
from protocols.running.jobs import Job, run_all
from protocols.running.search import with_best_rates


class Runs:
    """Each public method of a subclass is a study."""

    def __init__(self, out: Path, workers: int | None) -> None:
        self.out, self.run = out, functools.partial(run_all, out=out, workers=workers)

    def runs(self, task: Task, conditions: dict[Any, dict[str, Any]], seeds: int) -> dict[Any, list[Result]]:
        jobs = [
            Job.checked(task, {**settings, "seed": seed}) for settings in conditions.values() for seed in range(seeds)
        ]
        results = self.run([job for job, _ in with_best_rates(jobs, self.run)])
        return {name: results[k * seeds : (k + 1) * seeds] for k, name in enumerate(conditions)}


def each_seed(results: list[Result], metric: str, form: str = ".3g") -> str:
    return ", ".join("diverged" if np.isinf(value) else format(value, form) for value in scores(results, metric))


def with_rates(
    title: str, runs: dict[Any, list[Result]], metric: str = "test_nmse", form: str = ".2g"
) -> list[list[str]]:
    """A table of each condition's learning rate and its scores."""
    rows = [
        [str(name), f"{each[0].settings['learning_rate']:g}", each_seed(each, metric, form)]
        for name, each in runs.items()
    ]
    return [[title, "Learning rate", f"{metric} of each seed"], *rows]


def run_studies(studies: type[Runs], description: str) -> None:
    names = [name for name in vars(studies) if not name.startswith("_")]
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", help=f"default: {' '.join(names)}")
    parser.add_argument("--out", type=Path, default=Path("results/paper"))
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    for name in set(arguments.names) - set(names):
        parser.error(f"unknown study '{name}'; choose from {', '.join(names)}")
    for name in arguments.names or names:
        getattr(studies(arguments.out, arguments.workers), name)()
