"""What the figures share. They are drawn without pyplot's global state, and show themselves in a notebook."""

from __future__ import annotations

import io
import itertools
import os
import re
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.figure import Figure

from neuron_models.errors import InputError, unknown

from .storage.files import write_atomically
from .storage.plain import written
from .storage.result import Result

# Okabe and Ito's colour-blind safe palette, one colour for each neuron model.
COLOURS = {
    "prospective": "#D55E00",
    "leaky": "#0072B2",
    "instantaneous": "#777777",
    "adaptive": "#009E73",
    "sodium": "#CC79A7",
    "presynaptic": "#44AA99",
    "self-tuning": "#AA4499",
    "gated": "#661100",
    "cortical": "#332288",
    "lif": "#117733",
}
OTHER_COLOURS = ("#000000", "#56B4E9", "#882255", "#999933")
LINE_STYLES = ("-", "--", ":", "-.")
MAIN_METRICS = ("test_accuracy", "test_nmse", "normalized_loss", "test_return", "test_episode_seconds", "test_loss")


class NotebookFigure(Figure):
    def png(self, dpi: int = 110) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=dpi)
        return buffer.getvalue()

    def _repr_png_(self) -> bytes:
        return self.png()


def panels(
    columns: int, rows: int = 1, ax: Any = None, size: tuple[float, float] = (4.4, 3.3)
) -> tuple[Any, list[Any]]:
    """What to return, and the axes to draw on: a new figure's, or the one that was given."""
    if ax is not None:
        return ax, [ax]
    figure = NotebookFigure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).ravel())
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def shades(count: int) -> list[Any]:
    """Colours for an ordered parameter."""
    from matplotlib import colormaps

    return list(colormaps["viridis"](np.linspace(0.05, 0.85, count)))


def _differences(results: Sequence[Result]) -> list[list[str]]:
    """For each result, the settings in which they differ, such as "frame = 6 ms"."""
    unnamed = ("neuron", "equations", "weights", "data", "test")
    shown = [
        {key: written(value, ",") or "none" for key, value in result.settings.items() if key not in unnamed}
        for result in results
    ]
    differing = [key for key in shown[0] if len({each.get(key) for each in shown}) > 1]
    texts = [[f"{key} = {each[key]}" for key in differing if each.get(key, "None") != "None"] for each in shown]
    return [[re.sub(r"(?<=\d)\.(?= )", "", text) for text in each] for each in texts]  # Brian writes "6. ms"


def styled(results: Sequence[Result]) -> Iterator[tuple[Result, dict[str, Any]]]:
    """Each result with its line's colour, style and label. Labels name the settings that differ.

    Each neuron model has its colour. If all results have the same model, colours tell the results apart instead.
    """
    names = [result.label for result in results]
    spare, colours, is_one_model = itertools.cycle(OTHER_COLOURS), dict(COLOURS), len(set(names)) == 1
    for place, (result, differences) in enumerate(zip(results, _differences(results), strict=True)):
        name = names[place]
        if name not in colours or (is_one_model and place):
            colours[name] = next(spare)
        repeat = place // (len(OTHER_COLOURS) + (name in COLOURS)) if is_one_model else names[:place].count(name)
        label = ", ".join(differences if is_one_model and differences else [name, *differences])
        line = LINE_STYLES[repeat % len(LINE_STYLES)]
        yield result, {"color": colours[name], "linestyle": line, "label": plain_text(label)}


def log_scale(ax: Any) -> None:
    """For the y axis, once it has its curves. A narrow range gets plain numbers, in place of 6 × 10²."""
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    if high < 100 * low and low > 1e-3 and high < 1e5:
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high > 5 * low else "all"))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter(ticker.NullFormatter())


def _count_along_x(ax: Any, values: Any) -> None:
    if np.all(np.asarray(values) % 1 == 0):
        ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))


def plain_text(text: object) -> str:
    """A user's name for something, so that Matplotlib takes it neither for a formula nor for a hidden label."""
    return str(text).replace("$", r"\$").replace("_", "\N{ZERO WIDTH SPACE}_", str(text).startswith("_"))


def legend(ax: Any, **options: Any) -> None:
    ax.legend(**{"frameon": False, "fontsize": "small", **options})


def rolling_mean(values: Any, window: int) -> np.ndarray:
    """Over the last `window` values, or as many as there are."""
    sums, index = np.concatenate([[0], np.cumsum(values)]), np.arange(1, len(values) + 1)
    return np.asarray((sums[index] - sums[np.maximum(index - window, 0)]) / np.minimum(index, window))


def learning_curves(
    results: Sequence[Result], ax: Any, along: str, ylabel: str, window: int = 1, loss: str = "train_loss"
) -> None:
    for result, style in styled(results):
        ax.plot(
            result[along],
            rolling_mean(result[loss].values, window),
            marker="." if result[along].size < 15 else None,
            **style,
        )
    ax.set(xlabel=along.rpartition("_")[2], ylabel=ylabel)
    if any(result[along].size for result in results):
        log_scale(ax)
        _count_along_x(ax, np.concatenate([result[along] for result in results]))
    if max(map(len, ax.get_legend_handles_labels()[1])) > 24:  # too wide to find room among the curves
        legend(ax, loc="lower left", bbox_to_anchor=(0, 1))
    else:
        legend(ax)


def chance_line(ax: Any, level: float) -> None:
    ax.axhline(level, color="black", linestyle=":", linewidth=1, label="chance")


def training_curves(results: Sequence[Result], ax: Any = None) -> Any:
    """The figure of a task that brings none of its own."""
    drawn, (axis,) = panels(1, ax=ax)
    if all("train_loss" in result.data for result in results):
        learning_curves(results, axis, str(results[0]["train_loss"].dims[0]), "training loss")
    else:
        axis.text(0, 0.5, plain_text("\n".join(map(repr, results)).replace(", ", "\n")), va="center", fontsize="small")
        axis.set_axis_off()
    return drawn


def plot_lag(results: Result | Sequence[Result], ax: Any = None) -> Any:
    """Draw how late each layer's error is, in ms, and return the figure or the given axes.

    Args:
        results: One result, or a list to compare. They must be of runs with `lag=True`.
        ax: Matplotlib axes to draw on. By default a new figure is made.
    """
    results = [results] if isinstance(results, Result) else results
    drawn, (axis,) = panels(1, ax=ax)
    width = 0.8 / len(results)
    for position, (result, style) in enumerate(styled(results)):
        lag = result["error_lag"]
        bars = axis.bar(
            np.arange(lag.size) + (position + 0.5) * width - 0.4, lag, width, color=style["color"], label=style["label"]
        )
        axis.bar_label(bars, fmt="%g", fontsize="small")
        axis.set_xticks(range(lag.size), lag["layer"].values)
    axis.set(ylabel="lag of the error (ms)", yscale="symlog")
    axis.margins(y=0.3)
    legend(axis, ncols=2, loc="upper center")
    return drawn


def _spread(ax: Any, x: np.ndarray, runs: np.ndarray, **style: Any) -> None:
    """The mean of (x, run), and a band from the lowest to the highest run. Runs without a result are left out."""
    values = np.ma.masked_invalid(runs)
    ax.plot(x, values.mean(axis=1), **style)
    if runs.shape[1] > 1:
        ax.fill_between(x, values.min(axis=1), values.max(axis=1), color=style["color"], alpha=0.15, linewidth=0)


def _sweep_metric(data: xr.Dataset, metric: str | None) -> str:
    numbers = [str(n) for n, each in data.items() if each.dims == data["run"].dims and each.dtype.kind in "fiu"]
    usual = [name for name in (*MAIN_METRICS, *numbers) if name in numbers and name != "us_per_step"]
    if metric is None and not usual:
        raise InputError("No run of this sweep has a result to draw. See its 'message'.")
    if metric is not None and metric not in numbers:
        raise unknown("metric", metric, numbers)
    return metric or usual[0]


def _in_words(metric: str) -> str:
    return " ".join({"nmse": "NMSE", "mse": "MSE", "r2": "R²"}.get(word, word) for word in metric.split("_"))


def _point_label(data: xr.Dataset, point: dict[str, Any]) -> str:
    units = {name: data[name].attrs.get("units", "1") for name in point}
    named = (f"{name} = {value}" + ("" if units[name] == "1" else f" {units[name]}") for name, value in point.items())
    return plain_text(", ".join(named) or "mean")


def plot_sweep(data: xr.Dataset, metric: str | None = None, ax: Any = None) -> Any:
    """Against the first swept setting that is a number, with a line for each combination of the others."""
    metric, swept = _sweep_metric(data, metric), list(map(str, data["run"].dims))
    repeats = [name for name in swept if name in ("seed", "result")]
    varied = sorted(
        (name for name in swept if name not in repeats), key=lambda name: data[name].dtype.kind not in "fiu"
    )
    along, others = (varied[0], varied[1:]) if varied else (repeats.pop(), [])
    has_curves = "train_loss" in data and data["train_loss"].ndim == len(swept) + 1 and data["train_loss"].size > 0
    drawn, axes = panels(1 + has_curves, ax=ax)
    is_number, labels = data[along].dtype.kind in "fiu" and bool(varied), data[along].values
    order = np.argsort(labels) if is_number else np.arange(len(labels))
    x = labels[order] if is_number else order
    lines = list(itertools.product(*(data[name].values.tolist() for name in others)))
    for point, shade in zip(lines, shades(len(lines)), strict=True):
        chosen = dict(zip(others, point, strict=True))
        runs = data[metric].sel(chosen).transpose(along, ...).values[order].reshape(len(x), -1).astype(float)
        colour = COLOURS.get(chosen["neuron"], shade) if others == ["neuron"] else shade
        label = _point_label(data, chosen)
        if is_number:
            _spread(axes[0], x, runs, color=colour, marker="o", markersize=4, label=label)
        else:
            axes[0].plot(x, np.ma.masked_invalid(runs).mean(axis=1), "_", color=colour, markersize=20, label=label)
        axes[0].plot(x, runs, ".", color=colour, alpha=0.4)
    if (chance := metric.replace("test_", "chance_")) != metric and chance in data:
        chance_line(axes[0], float(data[chance].mean()))
    unit = data[along].attrs.get("units", "1")
    axes[0].set(xlabel=plain_text(along) + ("" if unit == "1" else f" ({unit})"), ylabel=_in_words(metric))
    if not is_number:
        texts = [plain_text(textwrap.shorten(str(label), 20, placeholder="…")) for label in labels]
        axes[0].set_xticks(x, texts, rotation=30 * (sum(map(len, texts)) > 40))
        axes[0].set_xlim(-0.5, len(x) - 0.5)
    elif x.min() > 0 and x.max() > 30 * x.min():
        axes[0].set_xscale("log")
    legend(axes[0])
    if len(axes) > 1:
        _sweep_curves(data, varied, axes[1])
    return drawn


def _sweep_curves(data: xr.Dataset, varied: Sequence[str], ax: Any) -> None:
    loss = "held_out_loss" if "held_out_loss" in data else "train_loss"
    along, points = str(data[loss].dims[-1]), list(itertools.product(*(data[name].values.tolist() for name in varied)))
    for point, shade in zip(points, shades(len(points)), strict=True):
        chosen = dict(zip(varied, point, strict=True))
        runs = data[loss].sel(chosen).transpose(along, ...).values.reshape(data[along].size, -1)
        label = _point_label(data, chosen)
        colour = COLOURS.get(chosen["neuron"], shade) if list(varied) == ["neuron"] else shade
        _spread(ax, data[along].values, runs, color=colour, label=label)
    ax.set(xlabel=along.rpartition("_")[2], ylabel="training loss" if loss == "train_loss" else "held-out loss")
    log_scale(ax)
    _count_along_x(ax, data[along])
    if len(points) <= 10:
        ax.figure.set_figwidth(ax.figure.get_figwidth() + 2)  # inches, for the legend
        legend(ax, loc="center left", bbox_to_anchor=(1, 0.5))


def plot(*results: Any, ax: Any = None, metric: str | None = None) -> Any:
    """Draw several results of one protocol together, or a sweep, and return the figure.

    Args:
        *results: The results to compare; or the one dataset that `sweep` returned.
        ax: Matplotlib axes on which to draw only the main panel, and which are then returned. By default a new figure
            is made.
        metric: For a sweep, the name of the number to draw against the swept settings, with its spread over the seeds.
            By default it is the protocol's main score, such as "test_accuracy".
    """
    if len(results) == 1 and isinstance(results[0], xr.Dataset) and "run" in results[0]:
        return plot_sweep(results[0], metric, ax)
    if metric is not None:
        raise InputError(f"metric = {metric!r} chooses what to draw of a sweep, but these are results. Leave it out.")
    for other in (each for each in results if not isinstance(each, Result)):
        raise InputError(
            f"protocols.plot draws results, not a {type(other).__name__}. If you meant Matplotlib's plot, 'from "
            "protocols import *' has replaced it: import the names that you need, or write plt.plot."
        )
    if len({result.task for result in results}) != 1:
        raise ValueError(f"plot needs results of one task, but got {[result.task for result in results]}.")
    return results[0].protocol.plot(results, ax)


def save_figure(figure: NotebookFigure, path: str | os.PathLike[str]) -> None:
    write_atomically(Path(path), figure.png())
