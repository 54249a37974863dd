"""Figures 4C, 5C and 5D: cartpole and the delayed reach."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import figures
from ..tasks import reach as reaching
from ..tasks.cartpole import cartpole
from .section import Claim, Effort, Plan, Runs, Section, claim, finished, rate_of, scores, seeded, span

MISMATCHES = (0.25, 0.5, 0.9, 1.1, 1.5)
MEMORIES = (10, 25, 63)


def _plan_cartpole(effort: Effort) -> Plan:
    shared: dict[str, Any] = {"episodes": 1000} if effort == "quick" else {}
    plan: Plan = {
        name: (cartpole, seeded(effort, 5, neuron=name, **shared)) for name in ("instantaneous", "prospective", "leaky")
    }
    return plan | {
        ratio: (cartpole, seeded(effort, 5, tau_prime=f"{100 * ratio:g} ms", **shared)) for ratio in MISMATCHES
    }


def _table_cartpole(runs: Runs) -> list[Sequence[str]]:
    rows: list[Sequence[str]] = [("Neurons", "The actor's learning rate", "Episodes until solved, for each seed")]
    for key, results in runs.items():
        each = [str(r.metrics["episodes"]) if r.metrics.get("solved") else "–" for r in results]
        rows.append((key if isinstance(key, str) else f"τ′ = {key:g} τ", rate_of(results), ", ".join(each)))
    return rows


def _draw_cartpole(runs: Runs) -> Any:
    return figures.plot(*(result for results in runs.values() for result in finished(results)))


def _claims_cartpole(runs: Runs) -> list[Claim]:
    solved = {key: sum(result.metrics["solved"] for result in finished(results)) for key, results in runs.items()}
    seeds = len(runs["leaky"])

    def counts(*keys: Any) -> str:
        return f"{' and '.join(str(solved[key]) for key in keys)} of {seeds} seeds solved"

    both = ("prospective", "instantaneous")
    return [
        claim(
            "Figure 4C",
            "Prospective neurons solve cartpole, as instantaneous ones do.",
            "each in at least half of the seeds",
            counts(*both),
            all(2 * solved[k] >= seeds for k in both),
        ),
        claim("Figure 4C", "Leaky neurons do not.", "no seed solved", counts("leaky"), solved["leaky"] == 0),
        claim(
            "Figure 4C",
            "A mismatch of 10% does no harm.",
            "0.9 τ and 1.1 τ each solve at least half",
            counts(0.9, 1.1),
            all(2 * solved[k] >= seeds for k in (0.9, 1.1)),
        ),
        claim(
            "Figure 4C",
            "Learning fails at about τ′ = τ/2.",
            "no seed solved at 0.5 τ",
            counts(0.5),
            solved[0.5] == 0,
            comparable=False,  # our rates and our timing of credit differ from the paper's
        ),
    ]


def _plan_reach(effort: Effort) -> Plan:
    shared: dict[str, Any] = {"sequences": 100, "test_sequences": 10} if effort == "quick" else {}
    plan: Plan = {
        "no memory": (reaching.reach, seeded(effort, memory=0, **shared)),
        "leaky": (reaching.reach, seeded(effort, neuron="leaky", **shared)),
    }
    for rule in ("rtrl", "spatial"):
        for size in MEMORIES[::2] if effort == "quick" else MEMORIES:
            plan[rule, size] = reaching.reach, seeded(effort, rule=rule, memory=size, **shared)
    return plan


def _table_reach(runs: Runs) -> list[Sequence[str]]:
    rows: list[Sequence[str]] = [("Network", "Learning rate", "Normalised loss of each seed")]
    for key, results in runs.items():
        name = f"{key[0]}, {key[1]} memory neurons" if isinstance(key, tuple) else key
        each = ", ".join(f"{value:.2g}" for value in scores(results, "normalized_loss"))
        rows.append((name, rate_of(results), each))
    return rows


def _draw_reach(runs: Runs) -> Any:
    figure, axes = figures.panels(5, size=(3.2, 3.5))
    for axis, key in zip(axes, (("rtrl", 10), ("spatial", 10), "no memory", "leaky"), strict=False):
        for result in finished(runs[key])[:1]:
            reaching.plot_movements(result, axis)
    reaching.plot_against_memory(
        [r for key, results in runs.items() if isinstance(key, tuple) for r in finished(results)], axes[4]
    )
    return figure


def _claims_reach(runs: Runs) -> list[Claim]:
    loss = {key: np.array(scores(results, "normalized_loss")) for key, results in runs.items()}
    few, many = (loss["spatial", size] / loss["rtrl", size] for size in (MEMORIES[0], MEMORIES[-1]))
    return [
        claim(
            "Figure 5C",
            "RTRL solves the delayed reach.",
            "normalised loss at most 0.04",
            span(loss["rtrl", 10]),
            loss["rtrl", 10] <= 0.04,
        ),
        claim(
            "Figure 5C",
            "With frozen memory the movements stay imprecise.",
            "at least 3× that loss",
            f"{span(loss['spatial', 10])}, or {span(few)}×",
            few >= 3,
        ),
        claim(
            "Figure 5C",
            "Without memory, the network does no better than not moving.",
            "normalised loss at least 0.8",
            span(loss["no memory"], ".2f"),
            loss["no memory"] >= 0.8,
        ),
        claim(
            "Section 3.3",
            "Nor does it with a leaky readout.",
            "normalised loss at least 0.8",
            span(loss["leaky"], ".2f"),
            loss["leaky"] >= 0.8,
        ),
        claim(
            "Figure 5D",
            "Learning the memory matters more when there is less of it.",
            f"spatial BP over RTRL is larger at {MEMORIES[0]} neurons than at {MEMORIES[-1]}",
            f"{span(few)}× and {span(many)}×",
            few > many,
        ),
    ]


SECTIONS = [
    Section(
        "figure4",
        "Figure 4C: cartpole",
        _plan_cartpole,
        _draw_cartpole,
        _claims_cartpole,
        _table_cartpole,
        tuning_seeds=3,
    ),
    Section("figure5", "Figures 5C and 5D: the delayed reach", _plan_reach, _draw_reach, _claims_reach, _table_reach),
]
