"""Table 1 and figures 4C, 5C and 5D."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import figures
from ..tasks import reach as reaching
from ..tasks.cartpole import cartpole
from ..tasks.teacher_student import teacher_student
from .section import Claim, Plan, Runs, Section, claim, finished, median, scores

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


def _seeded(count: int, **settings: Any) -> list[dict[str, Any]]:
    return [{**settings, "seed": seed} for seed in range(count)]


def _plan_table(quick: bool) -> Plan:
    def epochs(rule: str) -> int:
        return 5 if quick else {"rbp": 20, "hep": 30}.get(rule, 100)

    return {
        (n, r): (teacher_student, _seeded(1 if quick else 3, neuron=n, rule=r, epochs=epochs(r)))
        for n, r in PAPER_TABLE
    }


def _table(runs: Runs) -> list[Sequence[str]]:
    rows: list[Sequence[str]] = [
        ("Method", "Epochs", "Test NMSE (median)", "NMSE of each seed", "Test MSE (median)", "The paper's test loss")
    ]
    for (neuron, rule), paper in PAPER_TABLE.items():
        results = runs[neuron, rule]
        each = ", ".join("diverged" if np.isinf(value) else f"{value:.2g}" for value in scores(results, "test_nmse"))
        figures_ = [f"{median(results, 'test_nmse'):.2g}", each, f"{median(results, 'test_mse'):.2g}", f"{paper:.3g}"]
        rows.append((f"{neuron} {RULE_NAMES[rule]}", str(results[0].settings["epochs"]), *figures_))
    return rows


def _draw_table(runs: Runs) -> Any:
    figure, axes = figures.panels(2, size=(5, 3.5))
    lines = {"bp": "-", "fa": "--", "dfa": ":", "rbp": "-", "hep": "--"}
    for neuron, rule in PAPER_TABLE:
        for result in finished(runs[neuron, rule])[:1]:
            style = {"color": figures.COLOURS[neuron], "label": f"{neuron} {RULE_NAMES[rule]}"}
            axes[rule in RECURRENT].plot(result["epoch"], result["train_loss"], lines[rule], **style)
    for axis, title in zip(axes, ("feedforward", "recurrent"), strict=True):
        axis.set(xlabel="epoch", ylabel="training loss, ½ Σ (u − y)²", yscale="log", title=title)
        figures.legend(axis)
    return figure


def _claims_table(runs: Runs) -> list[Claim]:
    nmse, mse = ({key: median(runs[key], metric) for key in PAPER_TABLE} for metric in ("test_nmse", "test_mse"))
    bp, alignment = nmse["prospective", "bp"], [nmse["prospective", rule] for rule in ("fa", "dfa")]
    matched, leaky = bp / nmse["instantaneous", "bp"], nmse["leaky", "bp"] / bp
    claims = [
        claim("Table 1", "Prospective BP matches instantaneous BP.", "NMSE within 3×", f"{matched:.2f}×", matched <= 3),
        claim("Table 1", "Leaky BP fails.", "NMSE at least 50× that of prospective BP", f"{leaky:.0f}×", leaky >= 50),
        claim(
            "Table 1",
            "Prospective FA and DFA learn, less well than BP but better than leaky BP.",
            "NMSE between theirs, and at most 0.04",
            f"{alignment[0]:.2g} and {alignment[1]:.2g}",
            all(bp < value <= min(0.04, nmse["leaky", "bp"]) for value in alignment),
        ),
    ]
    for rule in RECURRENT:
        own, slow = mse["prospective", rule], mse["leaky", rule]
        statement = f"Prospective {RULE_NAMES[rule]} learns, and far better than its leaky version."
        claims.append(
            claim(
                "Table 1",
                statement,
                "MSE at most 0.03, and 10× lower",
                f"{own:.2g} against {slow:.2g}",
                own <= 0.03 and slow >= 10 * own,
            )
        )
    for neuron, statement in (
        ("prospective", "Prospective RBP reaches a test loss of 8.3e-4."),
        ("leaky", "Leaky RBP still learns, to a test loss of 1.3e-2."),
    ):
        own = mse[neuron, "rbp"]
        claims.append(
            claim("Table 1", statement, "MSE within 3× of that", f"{own:.2g}", own <= 3 * PAPER_TABLE[neuron, "rbp"])
        )
    return claims


MISMATCHES = (0.25, 0.5, 0.9, 1.1, 1.5)


def _plan_cartpole(quick: bool) -> Plan:
    seeds, shared = (2, {"episodes": 1000}) if quick else (5, {})
    plan: Plan = {
        name: (cartpole, _seeded(seeds, neuron=name, **shared)) for name in ("instantaneous", "prospective", "leaky")
    }
    return plan | {ratio: (cartpole, _seeded(seeds, tau_prime=f"{100 * ratio:g} ms", **shared)) for ratio in MISMATCHES}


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
            "Figure 4C", "Learning fails at about τ′ = τ/2.", "no seed solved at 0.5 τ", counts(0.5), solved[0.5] == 0
        ),
    ]


def _plan_reach(quick: bool) -> Plan:
    seeds, shared = (1, {"sequences": 100, "test_sequences": 10}) if quick else (3, {})
    plan: Plan = {
        "no memory": (reaching.reach, _seeded(seeds, memory=0, **shared)),
        "leaky": (reaching.reach, _seeded(seeds, neuron="leaky", **shared)),
    }
    for rule in ("rtrl", "spatial"):
        for size in (10, 158) if quick else (10, 40, 158):
            plan[rule, size] = reaching.reach, _seeded(seeds if size == 10 else 1, rule=rule, memory=size, **shared)
    return plan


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
    loss = {key: median(results, "normalized_loss") for key, results in runs.items()}
    few, many = (loss["spatial", size] / loss["rtrl", size] for size in (10, 158))
    return [
        claim(
            "Figure 5C",
            "RTRL solves the delayed reach.",
            "normalised loss at most 0.04",
            f"{loss['rtrl', 10]:.3f}",
            loss["rtrl", 10] <= 0.04,
        ),
        claim(
            "Figure 5C",
            "With frozen memory the movements stay imprecise.",
            "at least 3× that loss",
            f"{loss['spatial', 10]:.3f}, or {few:.1f}×",
            few >= 3,
        ),
        claim(
            "Figure 5C",
            "Without memory, the network does no better than not moving.",
            "normalised loss at least 0.8",
            f"{loss['no memory']:.2f}",
            loss["no memory"] >= 0.8,
        ),
        claim(
            "Section 3.3",
            "Nor does it with a leaky readout.",
            "normalised loss at least 0.8",
            f"{loss['leaky']:.2f}",
            loss["leaky"] >= 0.8,
        ),
        claim(
            "Figure 5D",
            "Learning the memory matters more when there is less of it.",
            "spatial BP over RTRL is larger at 10 neurons than at 158",
            f"{few:.1f}× and {many:.1f}×",
            few > many,
        ),
    ]


SECTIONS = [
    Section("table1", "Table 1: learning rules", _plan_table, _draw_table, _claims_table, _table),
    Section("figure4", "Figure 4C: cartpole", _plan_cartpole, _draw_cartpole, _claims_cartpole),
    Section("figure5", "Figures 5C and 5D: the delayed reach", _plan_reach, _draw_reach, _claims_reach),
]
