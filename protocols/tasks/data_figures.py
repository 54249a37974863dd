"""The figures of `fit` and `trials`: learning curves, the test against chance, and the confusion of classes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from neuron_models import InputError

from .. import figures
from ..storage.result import Result

SERIES_ROWS = 120  # more would run together


def _confusion(result: Result, ax: Any) -> None:
    """Each row is one class's trials, as shares."""
    counts, names = result["confusion"].values, [figures.plain_text(label) for label in result["actual_class"].values]
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    image = ax.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    ax.set(xlabel="predicted class", ylabel="actual class")
    if len(names) > 12:
        ax.figure.colorbar(image, ax=ax, label="share of the class")
        return
    ax.set_xticks(range(len(names)), names, rotation=45 * (max(map(len, names)) * len(names) > 30))
    ax.set_yticks(range(len(names)), names)
    for (row, column), count in np.ndenumerate(counts):
        colour = "white" if shares[row, column] > 0.6 else "black"
        ax.text(column, row, count, ha="center", va="center", color=colour, fontsize="small")


def _panels(results: Sequence[Result], ax: Any) -> tuple[Any, list[Any]]:
    """The learning curves, if anything was learned, and one result's confusion matrix. Gives the axes for the test."""
    for result in results:
        if "actual" not in result.data:
            raise InputError("This test had no targets, so there is no score to draw. See result['outputs'].")
    learned, confused = (
        any(each["epoch"].size for each in results),
        len(results) == 1 and "confusion" in results[0].data,
    )
    drawn, axes = figures.panels(learned + 1 + confused, ax=ax)
    if learned and all("held_out_loss" in result.data for result in results):
        figures.learning_curves(results, axes[0], "held_out_epoch", "held-out loss", loss="held_out_loss")
    elif learned:
        figures.learning_curves(results, axes[0], "epoch", "training loss")
    if confused and ax is None:
        _confusion(results[0], axes[-1])
    return drawn, axes[learned:][:1]


def plot_fit(results: Sequence[Result], ax: Any = None) -> Any:
    drawn, axes = _panels(results, ax)
    labels = [style["label"].replace(", ", ",\n") for _, style in figures.styled(results)]
    for axis in axes:
        for place, (result, style) in enumerate(figures.styled(results)):
            actual, predicted = result["actual"].values, result["predicted"].values
            target = figures.plain_text(result.settings["target"][0])
            if result.metrics["kind"] == "labels":
                bar = axis.bar(
                    place, 100 * result.metrics["test_accuracy"], 0.6, color=style["color"], label=style["label"]
                )
                axis.bar_label(bar, fmt="%.1f")
                axis.set(ylabel="test accuracy (%)", ylim=(0, 105), xlim=(-1, len(results)))
                axis.set_xticks(range(len(results)), labels)
                if result is results[-1] and "chance_accuracy" in result.data:
                    figures.chance_line(axis, 100 * result.metrics["chance_accuracy"])
                    figures.legend(axis, handles=axis.lines, loc="upper left")
            elif result.metrics["kind"] == "series":
                rows = result["test_row"][:SERIES_ROWS]
                axis.plot(
                    rows,
                    actual[:SERIES_ROWS, 0],
                    color="black",
                    linewidth=5,
                    alpha=0.15,
                    label=None if place else "data",
                )
                axis.plot(rows, predicted[:SERIES_ROWS, 0], linewidth=1.2, **style)
                part = f" (the first {len(rows)} of {len(actual):,})" if len(rows) < len(actual) else ""
                axis.set(xlabel=f"held-out row{part}", ylabel=target)
                figures.legend(axis)
            else:
                axis.plot(actual[:, 0], predicted[:, 0], ".", color=style["color"], label=style["label"])
                axis.set(xlabel=f"actual {target}", ylabel="predicted")
                figures.legend(axis)
    return drawn


def plot_trials(results: Sequence[Result], ax: Any = None) -> Any:
    drawn, axes = _panels(results, ax)
    for axis in axes:
        for place, (result, style) in enumerate(figures.styled(results)):
            if result.metrics["kind"] == "labels":
                actual, on_top = (
                    result["actual"].values,
                    result["classes"].values[result["outputs"].values.argmax(axis=-1)],
                )
                running = result["lengths"].values[:, None] > np.arange(result["time"].size)
                counted = result["scored"].values if actual.ndim == 2 else running
                right = (on_top == actual.reshape(len(actual), -1)) & counted
                style["label"] += (
                    f": {result.metrics['test_accuracy']:.1%} of {'frames' if actual.ndim == 2 else 'trials'}"
                )
                share = right.sum(axis=0) / np.where(counted.any(axis=0), counted.sum(axis=0), np.nan)
                axis.plot(result["time"], 100 * share, **style)
                axis.set(ylabel="trials answered correctly (%)", ylim=(0, 105))
                if result is results[-1] and "chance_accuracy" in result.data:
                    figures.chance_line(axis, 100 * result.metrics["chance_accuracy"])
            else:
                axis.plot(
                    result["time"],
                    result["actual"][0, :, 0],
                    "o-",
                    color="black",
                    lw=5,
                    ms=3,
                    alpha=0.15,
                    label=None if place else "target",
                )
                axis.plot(result["time"], result["predicted"][0, :, 0], linewidth=1.2, **style)
                axis.set(ylabel="output 0 in a test trial")
        axis.set(xlabel="time in the trial (s)")
        figures.legend(axis)
    return drawn
