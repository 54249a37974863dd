"""Finds each run's best learning rate on a grid of half decades, with a seed or data that it does not test on."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from neuron_models import InputError
from neuron_models.errors import warn

from ..storage.result import Result
from .jobs import Job
from .settings import SEARCH, LearningSettings

GRID = [float(f"{digit}e{power}") for power in range(-8, 1) for digit in (1, 3)][:-1]
Runner = Callable[[Sequence[Job]], list[Result]]


def score_of(job: Job, result: Result) -> float:
    """A run that diverged scores infinitely badly."""
    if "failed" in result.data.attrs:
        raise InputError(f"The search cannot go on. {result.data.attrs['failed']}")
    score = math.inf if "diverged" in result.data.attrs else job.task.objective(result.metrics)
    return math.inf if math.isnan(score) else score


def _first_place(settings: LearningSettings) -> int:
    if not settings.rate > 0:
        raise InputError("The optimiser has no positive learning_rate from which to search. Give it one.")
    return min(range(len(GRID)), key=lambda place: abs(math.log(GRID[place] / settings.rate)))


def with_best_rates(jobs: Sequence[Job], run: Runner, seeds: int = 1) -> list[tuple[Job, dict[float, float]]]:
    """Each job with the best rate in place of "search", and the mean score of each rate that was tried.

    The grid starts with the default rate and its two neighbours, and widens for as long as the best is at its edge.
    """
    searching = {
        number: job.settings for number, job in enumerate(jobs)
        if isinstance(job.settings, LearningSettings) and job.settings.learning_rate == SEARCH
    }  # fmt: skip
    changes = {number: settings.for_tuning() for number, settings in searching.items()}
    best = {number: _first_place(settings) for number, settings in searching.items()}
    scores: dict[int, dict[int, float]] = {number: {} for number in range(len(jobs))}
    while wanted := [
        (number, place)
        for number, at in best.items()
        for place in (at - 1, at, at + 1)
        if 0 <= place < len(GRID) and place not in scores[number]
    ]:
        trials = [
            jobs[number].with_settings(
                **changes[number] | {"learning_rate": GRID[place], "seed": changes[number]["seed"] + k}
            )
            for number, place in wanted
            for k in range(seeds)
        ]
        found = [score_of(job, result) for job, result in zip(trials, run(trials), strict=True)]
        for position, (number, place) in enumerate(wanted):
            scores[number][place] = sum(found[position * seeds : (position + 1) * seeds]) / seeds
        best = {number: min(sorted(scores[number]), key=scores[number].__getitem__) for number in best}
    for place in {0, len(GRID) - 1} & set(best.values()):
        warn(f"The best learning rate is {GRID[place]:g}, at the end of the search's range.")
    return [
        (
            job.with_settings(learning_rate=GRID[best[number]]) if number in best else job,
            {GRID[place]: score for place, score in sorted(scores[number].items())},
        )
        for number, job in enumerate(jobs)
    ]
