"""The figures of the tracking task."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import figures
from ..figures import COLOURS
from ..storage.result import Result

NO_ADAPTATION = 1e9  # a tau_a/tau at which the adaptive neuron is the leaky one
PEAK = "tracking error, max ‖s − f‖"


def slope(result: Result, worst_case: bool = False) -> float:
    """Of the tracking error against tau*omega_0, on logarithmic axes.

    Theorem 1 bounds the worst case: the largest error in each tenth of the samples. A fit to all samples is steeper,
    since the slowest inputs do not reach their peak within a run.
    """
    x, y = np.log(result["tau"].values * result["omega_0"].values), np.log(result["peak_error"].values)
    tenths = np.array_split(np.argsort(x), min(10, len(x)))
    chosen = [tenth[y[tenth].argmax()] for tenth in tenths] if worst_case else slice(None)
    return float(np.polyfit(x[chosen], y[chosen], 1)[0])


def _families(key: Any) -> list[tuple[float, np.ndarray, Any]]:
    """For each value of `key`, its samples and a colour."""
    levels = np.array([float(f"{value:.6g}") for value in np.asarray(key)])
    distinct = np.unique(levels)
    return [
        (level, levels == level, colour) for level, colour in zip(distinct, figures.shades(len(distinct)), strict=True)
    ]


def _scatter(results: Sequence[Result], ax: Any) -> None:
    for result, style in figures.styled(results):
        fit = (
            f", slope {slope(result):.2f} (worst case {slope(result, True):.2f})"
            if result["tau"].size > 1 and result["peak_error"].min() > 0
            else ""
        )
        ax.plot(
            result["tau"] * result["omega_0"],
            result["peak_error"],
            ".",
            ms=3,
            color=style["color"],
            label=style["label"] + fit,
        )
    ax.set(xscale="log", yscale="log", xlabel="τ ω₀", ylabel=PEAK)


def _courses(results: Sequence[Result], ax: Any) -> None:
    for result, style in figures.styled(results):
        if "tau" not in result.data:
            ax.plot(result["time"], result["error"][:, 0], **style)
            continue
        for tau, chosen, colour in _families(result["tau"]):
            ax.plot(result["time"], result["error"][:, chosen], color=colour, label=f"τ = {tau:g} s")
            ax.plot(
                result["time"],
                result["error"][0, chosen].item() * np.exp(-result["time"] / tau),
                ":",
                color="black",
                lw=1,
            )
        ax.plot([], [], ":", color="black", lw=1, label="exp(−t/τ)")
        ax.set_ylim(0.3 * float(result["error"].min()), 1000 * float(result["error"].max()))
    positive = any(result["error"].max() > 0 for result in results)
    ax.set(yscale="log" if positive else "linear", xlabel="time (s)", ylabel="tracking error, ‖s − f‖")


def _against_tau(results: Sequence[Result], ax: Any) -> None:
    result = results[0]
    adaptive = "tau_a" in result.data
    for ratio, chosen, colour in _families(result["tau_a" if adaptive else "tau_prime"] / result["tau"]):
        name = "leaky" if ratio in (0, NO_ADAPTATION) else f"τₐ = {ratio:g} τ" if adaptive else "prospective"
        ax.plot(
            result["tau"][chosen], result["peak_error"][chosen], "o-", ms=4, color=COLOURS.get(name, colour), label=name
        )
    ax.set(xscale="log", yscale="log", xlabel="τ (s)", ylabel=PEAK)


def _mismatch(results: Sequence[Result], ax: Any) -> None:
    result = results[0]
    for tau, chosen, colour in _families(result["tau"]):
        ax.plot(
            result["tau_prime"][chosen] / tau, result["peak_error"][chosen], ".-", color=colour, label=f"τ = {tau:g} s"
        )
    ax.set(yscale="log", xlabel="τ′ / τ", ylabel=PEAK)


def _noise(results: Sequence[Result], ax: Any) -> None:
    result = results[0]
    for noise, chosen, colour in _families(result["noise"]):
        ax.plot(
            1e3 * result["tau_a"][chosen], result["rms_error"][chosen], ".-", color=colour, label=f"σ = {noise:g} √s"
        )
    ax.set(xscale="log", yscale="log", xlabel="τₐ (ms)", ylabel="tracking error, rms ‖s − f‖")


def plot(results: Sequence[Result], ax: Any = None) -> Any:
    with_lag = all("error_lag" in result.data for result in results)
    drawn, axes = figures.panels(1 + with_lag, ax=ax)
    by_figure = {"3A": _against_tau, "3C": _against_tau, "3E": _mismatch, "noise": _noise}
    by_figure.get(results[0].settings["figure"], _scatter if "omega_0" in results[0].data else _courses)(
        results, axes[0]
    )
    figures.legend(axes[0], **({"ncols": 3, "loc": "upper right"} if results[0].settings["figure"] == "2B" else {}))
    for axis in axes[1:]:
        figures.plot_lag(results, axis)
    return drawn
