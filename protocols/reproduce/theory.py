"""Figures 2 and 3, and the arguments about spread time constants and noise."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import figures
from ..figures import COLOURS
from ..tasks.teacher_student import teacher_student
from ..tasks.tracking import tracking
from ..tasks.tracking_figures import slope
from .section import Claim, Plan, Runs, Section, claim, scores

LEARNING_TAUS = (0.003, 0.01, 0.1, 1)
ADAPTIVE_TAUS, ADAPTIVE_RATIOS = (0.1, 1), (0.01, 0.1, 1)
MISMATCH_TAU, MISMATCH_RATIOS = 0.1, (0.5, 0.9, 1.1, 1.5)
LAG_NEURONS = ("prospective", "sodium", "adaptive", "leaky")


def _tracking_runs(quick: bool, *names: str) -> Plan:
    short = {"sines": 100} if quick else {}
    return {name: (tracking, [{"figure": name, **short}]) for name in names}


def _plan_2(quick: bool) -> Plan:
    lags = [{"neuron": neuron, "tau": "100 ms"} for neuron in LAG_NEURONS]
    return _tracking_runs(quick, "2A", "2B") | {"lag": (tracking, lags)}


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


def _plan_3(quick: bool) -> Plan:
    def learning(rates: tuple[Any, ...], neuron: str, **times: float) -> Any:
        shared = {
            "neuron": neuron,
            "epochs": 2 if quick else 10,
            "test_sequences": 50,
            **{k: f"{v:g} s" for k, v in times.items()},
        }
        return teacher_student, [{**shared, "learning_rate": rate} for rate in (rates[:1] if quick else rates)]

    plan = _tracking_runs(quick, "3A", "3C", "3E") | {"instantaneous": learning((None,), "instantaneous")}
    for tau in LEARNING_TAUS:
        plan["leaky", tau] = learning((1e-5, 1e-4), "leaky", tau=tau)
        plan["prospective", tau] = learning((None,), "prospective", tau=tau)
    for tau, ratio in ((tau, ratio) for tau in ADAPTIVE_TAUS for ratio in ADAPTIVE_RATIOS):
        plan["adaptive", tau, ratio] = learning((3e-4, 1e-5), "adaptive", tau=tau, tau_a=ratio * tau)
    for ratio in MISMATCH_RATIOS:
        plan["mismatch", ratio] = learning(
            (3e-4, 1e-5), "prospective", tau=MISMATCH_TAU, tau_prime=ratio * MISMATCH_TAU
        )
    return plan


def _best(runs: Runs, *key: Any) -> float:
    """As in the paper, the best learning rate counts."""
    return min(scores(runs[key if len(key) > 1 else key[0]], "test_nmse"))


def _mismatch_curve(runs: Runs) -> dict[float, float]:
    ends = {0: _best(runs, "leaky", MISMATCH_TAU), 1: _best(runs, "prospective", MISMATCH_TAU)}
    return dict(sorted((ends | {ratio: _best(runs, "mismatch", ratio) for ratio in MISMATCH_RATIOS}).items()))


def _draw_3(runs: Runs) -> Any:
    figure, axes = figures.panels(3, 2)
    for axis, name in zip(axes, ("3A", "3C", "3E"), strict=False):
        runs[name][0].plot(axis).set_title(name, loc="left")
    for axis, neuron in ((axes[3], "prospective"), (axes[3], "leaky"), (axes[4], "leaky")):
        axis.plot(
            LEARNING_TAUS,
            [_best(runs, neuron, tau) for tau in LEARNING_TAUS],
            "o-",
            color=COLOURS[neuron],
            label=neuron,
        )
    for ratio, colour in zip(ADAPTIVE_RATIOS, figures.shades(3), strict=True):
        axes[4].plot(
            ADAPTIVE_TAUS,
            [_best(runs, "adaptive", tau, ratio) for tau in ADAPTIVE_TAUS],
            "o-",
            color=colour,
            label=f"τₐ = {ratio:g} τ",
        )
    curve = _mismatch_curve(runs)
    axes[5].plot(list(curve), list(curve.values()), "o-", color=COLOURS["prospective"], label=f"τ = {MISMATCH_TAU:g} s")
    for axis, name in zip(axes[3:], ("3B", "3D", "3F"), strict=True):
        axis.axhline(
            _best(runs, "instantaneous"), color=COLOURS["instantaneous"], linestyle="--", label="instantaneous"
        )
        axis.set(
            yscale="log",
            ylabel="test NMSE",
            xlabel="τ′ / τ" if name == "3F" else "τ (s)",
            xscale="linear" if name == "3F" else "log",
        )
        axis.set_title(name, loc="left")
        figures.legend(axis)
    return figure


def _claims_3(runs: Runs) -> list[Claim]:
    leaky, prospective = runs["3A"][0]["peak_error"].values.reshape(2, -1)
    adaptive = runs["3C"][0]["peak_error"].values.reshape(5, -1)
    mismatch = runs["3E"][0]
    errors, ratios = (
        mismatch["peak_error"].values.reshape(3, -1),
        (mismatch["tau_prime"] / mismatch["tau"]).values.reshape(3, -1),
    )
    lowest = ratios[0][errors.argmin(axis=1)]
    worst = max(_best(runs, "prospective", tau) for tau in LEARNING_TAUS) / _best(runs, "instantaneous")
    ladders = [
        [*(_best(runs, "adaptive", tau, ratio) for ratio in ADAPTIVE_RATIOS), _best(runs, "leaky", tau)]
        for tau in ADAPTIVE_TAUS
    ]
    curve = _mismatch_curve(runs)
    gain = curve[0] / max(curve[ratio] for ratio in MISMATCH_RATIOS)
    return [
        claim(
            "Figure 3A",
            "Prospective neurons track at any τ; leaky ones only as τ → 0.",
            "for each τ from 10 ms to 2 s, the prospective error is under 1% of the leaky one",
            f"at most {(prospective / leaky).max():.2%}",
            (prospective < 0.01 * leaky).all(),
        ),
        claim(
            "Figure 3B",
            "Prospective neurons learn as well as instantaneous ones at any τ.",
            "NMSE within 3× at each τ",
            f"at worst {worst:.2f}×",
            worst <= 3,
        ),
        claim(
            "Figure 3C",
            "Adaptive neurons track better as τₐ shrinks.",
            "the error at τₐ = 0.1 τ, 0.3 τ and τ rises in that order, for each τ",
            f"in order for {(np.diff(adaptive[:3], axis=0) > 0).all(axis=0).sum()} of {adaptive.shape[1]} values of τ",
            (np.diff(adaptive[:3], axis=0) > 0).all(),
        ),
        claim(
            "Figure 3C",
            "Adaptive neurons track better than leaky ones, even for τₐ > τ.",
            "a lower error at τₐ = 3 τ, for each τ",
            f"lower for {(adaptive[3] < adaptive[4]).sum()} of {adaptive.shape[1]} values of τ",
            (adaptive[3] < adaptive[4]).all(),
        ),
        claim(
            "Figure 3D",
            "Adaptive neurons learn better than leaky ones, the more so the smaller τₐ is.",
            "NMSE rises from τₐ = 0.01 τ over 0.1 τ and τ to leaky, for each τ",
            "; ".join(", ".join(f"{value:.2g}" for value in ladder) for ladder in ladders),
            (np.diff(ladders) > 0).all(),
        ),
        claim(
            "Figure 3E",
            "Tracking is best at τ′ = τ.",
            "the minimum is at τ′ = τ for each τ",
            f"minima at τ′/τ = {', '.join(f'{x:g}' for x in lowest)}",
            np.allclose(lowest, 1),
        ),
        claim(
            "Figure 3F",
            "With a wide mismatch, learning still beats that of leaky neurons.",
            "NMSE at least 2× lower for τ′ from 0.5 τ to 1.5 τ",
            f"at worst {gain:.1f}× lower",
            gain >= 2,
        ),
    ]


SPREADS = (0.0, 0.1, 0.3, 0.6)


def _plan_robustness(quick: bool) -> Plan:
    plan = _tracking_runs(quick, "noise")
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
    Section("figure3", "Figure 3: tracking and learning", _plan_3, _draw_3, _claims_3),
    Section("robustness", "Spread time constants, and noise", _plan_robustness, _draw_robustness, _claims_robustness),
]
