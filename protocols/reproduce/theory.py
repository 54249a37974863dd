"""Figure 2, and the arguments about spread time constants and noise."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import figures
from ..figures import COLOURS
from ..tasks.tracking import tracking
from ..tasks.tracking_figures import slope
from . import figure3
from .figure3 import tracking_runs
from .section import Claim, Effort, Plan, Runs, Section, claim, scores

LAG_NEURONS = ("prospective", "sodium", "adaptive", "leaky")


def _plan_2(effort: Effort) -> Plan:
    lags = [{"neuron": neuron, "tau": "100 ms"} for neuron in LAG_NEURONS]
    return tracking_runs(effort, "2A", "2B") | {"lag": (tracking, lags)}


def _draw_2(runs: Runs) -> Any:
    figure, axes = figures.panels(3)
    for axis, name in zip(axes, ("2A", "2B"), strict=False):
        runs[name][0].plot(axis).set_title(name, loc="left")
    figures.plot_lag(runs["lag"], axes[2]).set_title("τ = 100 ms", loc="left")
    return figure


def _claims_2(runs: Runs) -> list[Claim]:
    fitted, decay = slope(runs["2A"][0], worst_case=True), runs["2B"][0]
    rates = []
    for sample, tau in enumerate(decay["tau"].values):
        early = decay.data.sel(time=slice(0, 2 * tau))
        rates.append(-np.polyfit(early["time"], np.log(early["error"][:, sample]), 1)[0] * tau)
    leaky, prospective = (runs["lag"][LAG_NEURONS.index(name)]["error_lag"].values for name in ("leaky", "prospective"))
    return [
        claim(
            "Figure 2A",
            "The leaky tracking error grows linearly with τω₀, in the worst case.",
            "the largest errors have a log-log slope within 1 ± 0.1",
            f"slope {fitted:.3f} ({slope(runs['2A'][0]):.3f} for all samples)",
            abs(fitted - 1) <= 0.1,
        ),
        claim(
            "Figure 2B",
            "The prospective tracking error decays as exp(−t/τ).",
            "rate within 1% of 1/τ for each τ",
            f"rate × τ from {min(rates):.4f} to {max(rates):.4f}",
            np.abs(np.subtract(rates, 1)).max() <= 0.01,
        ),
        claim(
            "Section 1",
            "Leaky errors arrive later the further they are from the output; prospective ones arrive in time.",
            "leaky lag grows backwards, and is over 10× the prospective lag",
            f"lags of {', '.join(f'{x:g}' for x in leaky)} ms against {', '.join(f'{x:g}' for x in prospective)} ms",
            (np.diff(leaky) < 0).all() and (leaky > 10 * prospective).all(),
        ),
    ]


SPREADS = (0.0, 0.1, 0.3, 0.6)


def _plan_robustness(effort: Effort) -> Plan:
    plan = tracking_runs(effort, "noise")
    for neuron in ("prospective", "presynaptic"):
        plan[neuron] = (
            tracking,
            [{"neuron": neuron, "tau": "300 ms", "tau_spread": sd, "lag": False, "sines": 100} for sd in SPREADS],
        )
    return plan


def _draw_robustness(runs: Runs) -> Any:
    figure, axes = figures.panels(2)
    for neuron, label in (("prospective", "post-synaptic"), ("presynaptic", "pre-synaptic")):
        axes[0].plot(SPREADS, scores(runs[neuron], "tracking_error"), "o-", color=COLOURS[neuron], label=label)
    axes[0].set(xlabel="sd of log τ between neurons", ylabel="tracking error, max ‖s − f‖", yscale="log")
    figures.legend(axes[0])
    runs["noise"][0].plot(axes[1])
    return figure


def _claims_robustness(runs: Runs) -> list[Claim]:
    post, pre = (scores(runs[neuron], "tracking_error")[2] for neuron in ("prospective", "presynaptic"))
    noise = runs["noise"][0]
    best = 1e3 * noise["tau_a"].values[:10][noise["rms_error"].values.reshape(-1, 10).argmin(axis=1)]
    return [
        claim(
            "Section 2.2",
            "Post-synaptic prospectivity is the more robust to time constants that differ between neurons.",
            "at least 3× less tracking error when log τ has sd 0.3",
            f"{pre / post:.0f}× less",
            pre >= 3 * post,
        ),
        claim(
            "Section 2.1",
            "Adaptation is more robust to noise than an exact derivative.",
            "the best τₐ is dt without noise, and grows with the noise",
            f"best τₐ = {', '.join(f'{x:.3g}' for x in best)} ms "
            f"for σ = {', '.join(f'{x:g}' for x in np.unique(noise['noise']))} √s",
            np.isclose(best[0], 1) and (np.diff(best) >= 0).all() and best[-1] > best[0],
        ),
    ]


SECTIONS = [
    Section("figure2", "Figure 2: tracking", _plan_2, _draw_2, _claims_2),
    figure3.SECTION,
    Section("robustness", "Spread time constants, and noise", _plan_robustness, _draw_robustness, _claims_robustness),
]
