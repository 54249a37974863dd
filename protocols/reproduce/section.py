"""A part of the paper: the runs that it needs, its figure, and its claims."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ..running.settings import SEARCH
from ..running.task import Task
from ..storage.result import Result

Runs = Mapping[Any, list[Result]]  # for each condition, its results: one for each seed
Plan = dict[Any, tuple[Task, list[dict[str, Any]]]]
Effort = Literal["quick", "usual", "full"]
SEEDS = 3
# Among a run's settings: once its rate is found, it trains ten times as long, at the next lower rate of the grid.
LONGER = "longer"


@dataclass(frozen=True)
class Claim:
    source: str
    statement: str
    criterion: str
    measured: str
    verdict: str


def claim(source: str, statement: str, criterion: str, measured: str, holds: Any, comparable: bool = True) -> Claim:
    """`holds` has a truth value for each seed. A setup that is not `comparable` with the paper's refutes nothing."""
    verdict = (
        "reproduced" if np.all(holds) else "not reproduced" if comparable and not np.any(holds) else "inconclusive"
    )
    return Claim(source, statement, criterion, measured, verdict)


@dataclass(frozen=True)
class Section:
    name: str  # of the figure's file
    title: str
    plan: Callable[[Effort], Plan]
    draw: Callable[[Runs], Any]
    claims: Callable[[Runs], list[Claim]]
    table: Callable[[Runs], list[Sequence[str]]] | None = None
    follow_up: Callable[[Runs], Plan] | None = None  # runs that start from the results of the first ones
    tuning_seeds: int = 1


def seeded(effort: Effort, count: int = SEEDS, **settings: Any) -> list[dict[str, Any]]:
    """One point's runs. They share a learning rate, searched for on other seeds; quick runs take the default."""
    if effort == "quick":
        return [{**settings, "seed": 0}]
    return [{"learning_rate": SEARCH, **settings, "seed": seed} for seed in range(count)]


def draw_spread(
    axis: Any, places: Sequence[float], values: Sequence[Sequence[float]] | np.ndarray, **style: Any
) -> None:
    """The median over seeds as a line, in a band from the lowest to the highest."""
    finite = np.where(np.isfinite(values), values, np.nan)
    axis.plot(places, np.median(finite, axis=1), **{"marker": "o", "markersize": 4} | style)
    axis.fill_between(places, finite.min(axis=1), finite.max(axis=1), color=style["color"], alpha=0.15, linewidth=0)


def span(values: Any, form: str = ".2g") -> str:
    """The range over seeds."""
    low, high = format(np.min(values), form), format(np.max(values), form)
    return low if low == high else f"{low} to {high}"


def scores(results: Sequence[Result], metric: str) -> list[float]:
    """A run that diverged scores infinitely badly."""
    return [result.metrics.get(metric, math.inf) for result in results]


def median(results: Sequence[Result], metric: str) -> float:
    return float(np.median(scores(results, metric)))


def rate_of(results: Sequence[Result]) -> str:
    """The learning rate of one condition's runs. A run that diverged has it only if it was among its settings."""
    rates = (result.settings["learning_rate"] or result.metrics.get("learning_rate") for result in results)
    return next((f"{rate:g}" for rate in rates if rate is not None), "–")


def finished(results: Sequence[Result]) -> list[Result]:
    return [result for result in results if "diverged" not in result.data.attrs]
