"""Table 1: each learning rule with prospective and leaky neurons, and what the time step adds to the loss."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import figures
from ..tasks.teacher_student import teacher_student
from .section import (
    LONGER,
    Claim,
    Effort,
    Plan,
    Runs,
    Section,
    claim,
    draw_spread,
    finished,
    median,
    rate_of,
    scores,
    seeded,
    span,
)

PAPER_TABLE = {  # test losses
    ("instantaneous", "bp"): 1.15e-3,
    ("prospective", "bp"): 1.13e-3,
    ("prospective", "dfa"): 1.32e-2,
    ("prospective", "fa"): 1.75e-2,
    ("leaky", "bp"): 13.2,
    ("prospective", "rbp"): 8.34e-4,
    ("prospective", "hep"): 1.10e-2,
    ("leaky", "rbp"): 1.30e-2,
    ("leaky", "hep"): 33.9,
}
RECURRENT = ("rbp", "hep")
RULE_NAMES = {"bp": "BP", "dfa": "DFA", "fa": "FA", "rbp": "RBP", "hep": "hEP"}
TIME_STEPS = (0.25, 0.5, 1, 2)  # ms


def _plan(effort: Effort) -> Plan:
    def settings(rule: str) -> dict[str, Any]:
        epochs = 5 if effort == "quick" else 20 if rule in RECURRENT else 100
        return {"rule": rule, "epochs": epochs} | ({LONGER: True} if effort == "full" else {})

    return {
        (neuron, rule): (teacher_student, seeded(effort, neuron=neuron, **settings(rule)))
        for neuron, rule in PAPER_TABLE
    }


def _plan_time_steps(runs: Runs) -> Plan:
    """The instantaneous students' weights, frozen, in prospective neurons: whatever they lose is the neurons' delay."""
    students = finished(runs["instantaneous", "bp"])
    changes: dict[float, dict[str, str]] = {0: {}} | {
        dt: {"neuron": "prospective", "dt": f"{dt} ms"} for dt in TIME_STEPS
    }
    return {
        ("frozen", dt): (
            teacher_student,
            [teacher_student.for_testing(each, None, {"test_sequences": 50, **changed}) for each in students],
        )
        for dt, changed in changes.items()
    }


def _added_by_time_step(runs: Runs) -> np.ndarray:
    """(time step, seed)"""
    return np.array([scores(runs["frozen", dt], "test_mse") for dt in TIME_STEPS]) - scores(
        runs["frozen", 0], "test_mse"
    )


def _table(runs: Runs) -> list[Sequence[str]]:
    rows: list[Sequence[str]] = [
        (
            "Method",
            "Epochs",
            "Learning rate",
            "Test NMSE (median)",
            "Test MSE of each seed",
            "Test MSE (median)",
            "The paper's test loss",
        )
    ]
    for (neuron, rule), paper in PAPER_TABLE.items():
        results = runs[neuron, rule]
        each = ", ".join("diverged" if np.isinf(value) else f"{value:.2g}" for value in scores(results, "test_mse"))
        training = str(results[0].settings["epochs"]), rate_of(results)
        losses = f"{median(results, 'test_nmse'):.2g}", each, f"{median(results, 'test_mse'):.2g}", f"{paper:.3g}"
        rows.append((f"{neuron} {RULE_NAMES[rule]}", *training, *losses))
    return rows


def _draw(runs: Runs) -> Any:
    figure, (losses, steps) = figures.panels(2, size=(5.2, 3.8))
    for place, ((neuron, rule), paper) in enumerate(PAPER_TABLE.items()):
        found = scores(finished(runs[neuron, rule]), "test_mse")
        losses.plot(found, [place] * len(found), "o", color=figures.COLOURS[neuron], alpha=0.6)
        losses.plot(
            paper, place, "|", color="black", markersize=14, markeredgewidth=2, label=None if place else "the paper"
        )
    losses.plot([], [], "o", color="grey", label="our seeds")
    losses.set_yticks(range(len(PAPER_TABLE)), [f"{neuron} {RULE_NAMES[rule]}" for neuron, rule in PAPER_TABLE])
    losses.set(xscale="log", xlabel="test MSE", ylim=(len(PAPER_TABLE) - 0.5, -0.5))
    figures.legend(losses)
    added = np.abs(_added_by_time_step(runs))
    draw_spread(
        steps, TIME_STEPS, added, color=figures.COLOURS["prospective"], label="prospective, with instantaneous weights"
    )
    steps.plot(
        TIME_STEPS,
        np.median(added[-1]) / 2 * (np.array(TIME_STEPS) / TIME_STEPS[-1]) ** 2,
        ":",
        color="black",
        label="∝ dt²",
    )
    steps.set(xscale="log", yscale="log", xlabel="dt (ms)", ylabel="test MSE above the instantaneous one")
    steps.set_xticks(TIME_STEPS, map(str, TIME_STEPS))
    steps.set_xticks([], minor=True)
    figures.legend(steps)
    return figure


def _claims_on_order(mse: dict[tuple[str, str], np.ndarray]) -> list[Claim]:
    bp, alignment = mse["prospective", "bp"], np.array([mse["prospective", rule] for rule in ("fa", "dfa")])
    matched, leaky = bp / mse["instantaneous", "bp"], mse["leaky", "bp"] / bp
    claims = [
        claim(
            "Table 1",
            "Prospective BP matches instantaneous BP.",
            "MSE within 3×",
            f"{span(matched, ',.0f')}×",
            matched <= 3,
        ),
        claim(
            "Table 1",
            "Leaky BP fails.",
            "MSE at least 50× that of prospective BP",
            f"{span(leaky, ',.0f')}×",
            leaky >= 50,
        ),
        claim(
            "Table 1",
            "Prospective FA and DFA learn, less well than BP but better than leaky BP.",
            "MSE between theirs",
            f"{span(alignment[0] / bp)}× and {span(alignment[1] / bp)}× that of BP",
            (bp < alignment) & (alignment < mse["leaky", "bp"]),
        ),
    ]
    for rule in RECURRENT:
        gain = mse["leaky", rule] / mse["prospective", rule]
        statement = f"Prospective {RULE_NAMES[rule]} learns far better than its leaky version."
        claims.append(claim("Table 1", statement, "MSE at least 10× lower", f"{span(gain, ',.0f')}× lower", gain >= 10))
    return claims


def claims_on_table(runs: Runs) -> list[Claim]:
    """The paper does not say how large an epoch is, so a loss that we do not reach refutes nothing."""
    mse = {key: np.array(scores(runs[key], "test_mse")) for key in PAPER_TABLE}
    claims = _claims_on_order(mse)
    for (neuron, rule), paper in ((key, loss) for key, loss in PAPER_TABLE.items() if loss < 1):
        statement, found = (
            f"{neuron.capitalize()} {RULE_NAMES[rule]} reaches a test loss of {paper:.3g}.",
            mse[neuron, rule],
        )
        claims.append(
            claim("Table 1", statement, "MSE at most 3× that", span(found), found <= 3 * paper, comparable=False)
        )
    return claims


def _claims(runs: Runs) -> list[Claim]:
    added = np.abs(_added_by_time_step(runs))
    slopes = np.polyfit(np.log(TIME_STEPS), np.log(added), 1)[0]
    return [
        *claims_on_table(runs),
        claim(
            "Ours",
            "What prospective neurons add to the loss falls with dt².",
            "a log-log slope within 2 ± 0.3, from 0.25 to 2 ms",
            f"slope {span(slopes, '.2f')}; an MSE of {span(added[TIME_STEPS.index(1)])} at 1 ms",
            np.abs(slopes - 2) <= 0.3,
        ),
    ]


SECTION = Section("table1", "Table 1: learning rules", _plan, _draw, _claims, _table, _plan_time_steps)
