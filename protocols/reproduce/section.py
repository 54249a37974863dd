"""A part of the paper: the runs that it needs, its figure, and its claims."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..running.task import Task
from ..storage.result import Result

Runs = Mapping[Any, list[Result]]  # for each condition, its results: one for each seed or learning rate
Plan = dict[Any, tuple[Task, list[dict[str, Any]]]]


@dataclass(frozen=True)
class Claim:
    source: str
    statement: str
    criterion: str
    measured: str
    verdict: str


def claim(source: str, statement: str, criterion: str, measured: str, holds: Any) -> Claim:
    return Claim(source, statement, criterion, measured, "reproduced" if holds else "not reproduced")


@dataclass(frozen=True)
class Section:
    name: str  # of the figure's file
    title: str
    plan: Callable[[bool], Plan]  # given whether to be quick
    draw: Callable[[Runs], Any]
    claims: Callable[[Runs], list[Claim]]
    table: Callable[[Runs], list[Sequence[str]]] | None = None


def scores(results: Sequence[Result], metric: str) -> list[float]:
    """A run that diverged scores infinitely badly."""
    return [result.metrics.get(metric, math.inf) for result in results]


def median(results: Sequence[Result], metric: str) -> float:
    return float(np.median(scores(results, metric)))


def finished(results: Sequence[Result]) -> list[Result]:
    return [result for result in results if "diverged" not in result.data.attrs]
