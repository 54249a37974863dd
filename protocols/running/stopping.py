"""How long to train: a search on a validation split, and a note for a run that was still improving when it ended."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from neuron_models import InputError
from neuron_models.errors import warn

from .jobs import Job
from .search import Runner, score_of
from .settings import SEARCH

DOUBLINGS, PATIENCE = 8, 2
LEAST_GAIN, LEAST_GAIN_OF_FIRST = 0.05, 0.005  # shares of the best loss so far, and of the first
STILL_IMPROVING = (
    "The training loss was still falling at the end. Give more epochs, or epochs='search' to train for as long as a "
    "validation split improves."
)


def _has_stopped(losses: Sequence[float]) -> bool:
    """Whether the last doublings gained nothing. A loss that only creeps towards 0 gains nothing either."""
    if len(losses) <= PATIENCE:
        return False
    before, latest = min(losses[:-PATIENCE]), min(losses[-PATIENCE:])
    first = next((loss for loss in losses if math.isfinite(loss)), 0)
    return not latest < before - max(LEAST_GAIN * before, LEAST_GAIN_OF_FIRST * first)


def with_best_epochs(jobs: Sequence[Job], run: Runner) -> list[tuple[Job, dict[int, float]]]:
    """Each job with the best number of epochs in place of "search", and the validation loss of each that was tried.

    The learning rate decays over a run, so a longer run does not begin as a shorter one does. Each number is
    therefore a run of its own, twice as long as the last. A rate that is to be searched for has its default here.
    """
    losses: list[dict[int, float]] = [{} for _ in jobs]
    searching = [number for number, job in enumerate(jobs) if getattr(job.settings, "epochs", None) == SEARCH]
    for doubling in range(DOUBLINGS + 1):
        if not searching:
            break
        attempts = [_on_validation_split(jobs[number], doubling) for number in searching]
        for number, attempt, result in zip(searching, attempts, run(attempts), strict=True):
            losses[number][result.settings["epochs"]] = score_of(attempt, result)
        searching = [number for number in searching if not _has_stopped(list(losses[number].values()))]
    if searching:
        warn(f"The validation loss was still falling at {max(losses[searching[0]]):,} epochs, where the search ends.")
    return [
        (job.with_settings(epochs=min(tried, key=tried.__getitem__)) if tried else job, tried)
        for job, tried in zip(jobs, losses, strict=True)
    ]


def _on_validation_split(job: Job, doubling: int) -> Job:
    epochs = job.settings.__dataclass_fields__["epochs"].metadata["default"] * 2**doubling
    rate = {"learning_rate": None} if getattr(job.settings, "learning_rate", None) == SEARCH else {}
    try:
        return job.with_settings(**job.settings.for_tuning() | rate | {"epochs": epochs})  # type: ignore[attr-defined]
    except InputError as error:
        raise InputError(
            f"epochs = 'search' holds out a part of the training data, which fails: {error} Or give a number of epochs."
        ) from None


def is_still_improving(losses: np.ndarray) -> bool:
    """Whether the loss fell at least half as far in the second half of the learning as in the first.

    The rate decays as a cosine, so every curve is flat at its end. The loss is therefore set against the sum of the
    rate so far, and a parabola through it smooths out the noise of single epochs.
    """
    if len(losses) < 5 or not np.isfinite(losses).all():
        return False
    share = (np.arange(len(losses)) + 0.5) / len(losses)
    learned = share + np.sin(np.pi * share) / np.pi
    parabola = np.polynomial.Polynomial.fit(learned, losses, 2)
    start, middle, end = parabola(np.array([0, 0.5, 1]))
    noise = np.std(losses - parabola(learned), ddof=3) / math.sqrt(len(losses))
    return bool(middle - end > (start - middle) / 2 and start - end > max(0.02 * start, 8 * noise))
