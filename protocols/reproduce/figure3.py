"""Figure 3: tracking in the upper row, and learning in the lower."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import figures
from ..figures import COLOURS
from ..tasks.teacher_student import teacher_student
from ..tasks.tracking import tracking
from .section import Claim, Effort, Plan, Runs, Section, claim, draw_spread, rate_of, scores, seeded, span

EPOCHS = 20
LEARNING_TAUS = (0.003, 0.01, 0.03, 0.1, 0.3, 1)
ADAPTIVE_TAUS, ADAPTIVE_RATIOS = LEARNING_TAUS[1:], (0.1, 0.3, 1)
MISMATCH_TAU, MISMATCH_RATIOS = 0.1, (0.25, 0.5, 0.75, 0.9, 1.1, 1.5, 2)


def tracking_runs(effort: Effort, *names: str) -> Plan:
    short = {"sines": 100} if effort == "quick" else {}
    return {name: (tracking, [{"figure": name, **short}]) for name in names}


def _plan(effort: Effort) -> Plan:
    def learning(neuron: str, **times: float) -> Any:
        settings: dict[str, Any] = {
            "neuron": neuron,
            "epochs": 2 if effort == "quick" else EPOCHS,
            "test_sequences": 50,
        }
        settings |= {name: f"{time:g} s" for name, time in times.items()}
        return teacher_student, seeded(effort, **settings)

    plan = tracking_runs(effort, "3A", "3C", "3E") | {"instantaneous": learning("instantaneous")}
    for tau in LEARNING_TAUS:
        plan |= {(neuron, tau): learning(neuron, tau=tau) for neuron in ("leaky", "prospective")}
    for tau in ADAPTIVE_TAUS:
        plan |= {
            ("adaptive", tau, ratio): learning("adaptive", tau=tau, tau_a=ratio * tau) for ratio in ADAPTIVE_RATIOS
        }
    for ratio in MISMATCH_RATIOS:
        plan["mismatch", ratio] = learning("prospective", tau=MISMATCH_TAU, tau_prime=ratio * MISMATCH_TAU)
    return plan


def _nmse(runs: Runs, keys: Sequence[Any]) -> np.ndarray:
    """(condition, seed)"""
    return np.array([scores(runs[key], "test_nmse") for key in keys])


def _mismatches() -> dict[float, tuple[str, float]]:
    ends = {0: ("leaky", MISMATCH_TAU), 1: ("prospective", MISMATCH_TAU)}
    return dict(sorted((ends | {ratio: ("mismatch", ratio) for ratio in MISMATCH_RATIOS}).items()))


def _draw(runs: Runs) -> Any:
    figure, axes = figures.panels(3, 2)
    for axis, name in zip(axes, ("3A", "3C", "3E"), strict=False):
        runs[name][0].plot(axis).set_title(name, loc="left")
    for axis, neuron in ((axes[3], "prospective"), (axes[3], "leaky"), (axes[4], "leaky")):
        values = _nmse(runs, [(neuron, tau) for tau in LEARNING_TAUS])
        draw_spread(axis, LEARNING_TAUS, values, color=COLOURS[neuron], label=neuron)
    for ratio, colour in zip(ADAPTIVE_RATIOS, figures.shades(5), strict=False):
        values = _nmse(runs, [("adaptive", tau, ratio) for tau in ADAPTIVE_TAUS])
        draw_spread(axes[4], ADAPTIVE_TAUS, values, color=colour, label=f"τₐ = {ratio:g} τ", linestyle="-.")
    values = _nmse(runs, list(_mismatches().values()))
    draw_spread(axes[5], list(_mismatches()), values, color=COLOURS["prospective"], label=f"τ = {MISMATCH_TAU:g} s")
    for axis, name in zip(axes[3:], ("3B", "3D", "3F"), strict=True):
        ends = (0, MISMATCH_RATIOS[-1]) if name == "3F" else (LEARNING_TAUS[0], LEARNING_TAUS[-1])
        style = {"color": COLOURS["instantaneous"], "linestyle": "--", "marker": None, "label": "instantaneous"}
        draw_spread(axis, ends, _nmse(runs, ["instantaneous"] * 2), **style)
        axis.set(yscale="log", ylabel="test NMSE")
        axis.set(**({"xlabel": "τ′ / τ"} if name == "3F" else {"xlabel": "τ (s)", "xscale": "log"}))
        axis.set_title(name, loc="left")
        figures.legend(axis)
    return figure


def _table(runs: Runs) -> list[Sequence[str]]:
    rows: list[Sequence[str]] = [("Neurons", "τ (s)", "τₐ/τ or τ′/τ", "Learning rate", "Test NMSE of each seed")]
    for key, results in runs.items():
        if results[0].task == "teacher-student":
            name, *numbers = key if isinstance(key, tuple) else (key,)
            numbers = [MISMATCH_TAU, *numbers] if name == "mismatch" else numbers
            each = ", ".join(f"{value:.2g}" for value in scores(results, "test_nmse"))
            rows.append((name, *[*map(str, numbers), "", ""][:2], rate_of(results), each))
    return rows


def _claims_on_learning(runs: Runs) -> list[Claim]:
    worst = _nmse(runs, [("prospective", tau) for tau in LEARNING_TAUS]).max(axis=0) / _nmse(runs, ["instantaneous"])[0]
    ladders = np.array(  # (tau, neuron, seed)
        [
            _nmse(runs, [*(("adaptive", tau, ratio) for ratio in ADAPTIVE_RATIOS), ("leaky", tau)])
            for tau in ADAPTIVE_TAUS
        ]
    )
    better, ordered = (
        (ladders[:, :-1] < ladders[:, -1:]).all(axis=1),
        (np.diff(ladders[:, :-1], axis=1) > 0).all(axis=1),
    )
    wide = _nmse(runs, [("mismatch", ratio) for ratio in MISMATCH_RATIOS if 0.5 <= ratio <= 1.5]).max(axis=0)
    gain = _nmse(runs, [("leaky", MISMATCH_TAU)])[0] / wide
    return [
        claim(
            "Figure 3B",
            "Prospective neurons learn as well as instantaneous ones at any τ.",
            "NMSE within 3× at each τ",
            f"at worst {span(worst, '.2f')}×",
            worst <= 3,
        ),
        claim(
            "Figure 3D",
            "Adaptive neurons learn better than leaky ones.",
            "a lower NMSE at τₐ = 0.1 τ, 0.3 τ and τ, for each τ and seed",
            f"for {better.sum()} of {better.size}",
            better,
        ),
        claim(
            "Figure 3D",
            "They learn the better, the smaller τₐ is.",
            "NMSE rises from τₐ = 0.1 τ over 0.3 τ to τ, for each τ and seed",
            f"for {ordered.sum()} of {ordered.size}",
            ordered,
        ),
        claim(
            "Figure 3F",
            "With a wide mismatch, learning still beats that of leaky neurons.",
            "NMSE at least 2× lower for τ′ from 0.5 τ to 1.5 τ",
            f"at worst {span(gain, '.1f')}× lower",
            gain >= 2,
        ),
    ]


def _claims_on_tracking(runs: Runs) -> list[Claim]:
    leaky, prospective = runs["3A"][0]["peak_error"].values.reshape(2, -1)
    adaptive, mismatch = runs["3C"][0]["peak_error"].values.reshape(5, -1), runs["3E"][0]
    ratios = (mismatch["tau_prime"] / mismatch["tau"]).values.reshape(3, -1)[0]
    lowest = ratios[mismatch["peak_error"].values.reshape(3, -1).argmin(axis=1)]
    ordered, lower = (np.diff(adaptive[:3], axis=0) > 0).all(axis=0), adaptive[3] < adaptive[4]
    return [
        claim(
            "Figure 3A",
            "Prospective neurons track at any τ; leaky ones only as τ → 0.",
            "for each τ from 10 ms to 2 s, the prospective error is under 1% of the leaky one",
            f"at most {(prospective / leaky).max():.2%}",
            (prospective < 0.01 * leaky).all(),
        ),
        claim(
            "Figure 3C",
            "Adaptive neurons track better as τₐ shrinks.",
            "the error at τₐ = 0.1 τ, 0.3 τ and τ rises in that order, for each τ",
            f"in order for {ordered.sum()} of {ordered.size} values of τ",
            ordered,
        ),
        claim(
            "Figure 3C",
            "Adaptive neurons track better than leaky ones, even for τₐ > τ.",
            "a lower error at τₐ = 3 τ, for each τ",
            f"lower for {lower.sum()} of {lower.size} values of τ",
            lower,
        ),
        claim(
            "Figure 3E",
            "Tracking is best at τ′ = τ.",
            "the minimum is at τ′ = τ for each τ",
            f"minima at τ′/τ = {', '.join(f'{x:g}' for x in lowest)}",
            np.allclose(lowest, 1),
        ),
    ]


def _claims(runs: Runs) -> list[Claim]:
    return sorted([*_claims_on_tracking(runs), *_claims_on_learning(runs)], key=lambda each: each.source)


SECTION = Section("figure3", "Figure 3: tracking and learning", _plan, _draw, _claims, _table)
