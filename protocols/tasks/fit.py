"""Learning from the user's own data: rows are shown one after another, and the neurons are never reset."""

from __future__ import annotations

import itertools
import math
import os
import unicodedata
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from brian2 import TimedArray, linked_var, ms
from scipy.special import log_softmax

from networks import Circuit, MemoryNetwork
from networks.actor_critic import steps_to_output
from networks.probes import Probe
from networks.recurrent import layered_network
from neuron_models import InputError
from plasticity.objectives import LOSSES

from .. import figures
from ..running import values
from ..running.experiment import Experiment, Variables, check_size
from ..running.settings import SupervisedSettings, setting, sizes
from ..running.task import Task
from ..storage.result import Result, labelled, load
from ..storage.tables import Table, read_table
from .sequences import Score

MOST_GUESSED_CLASSES, MOST_CLASSES = 100, 10_000
# For a few steps after a switch, the new target meets the old activity. That error would spoil learning.
SIGNALS = """
    slot = t_in_timesteps // shown_steps                          : integer
    shown_step = t_in_timesteps % shown_steps                     : integer
    training = int(slot < training_slots)                         : 1
    plastic = training*int(shown_step >= pause_steps)             : 1
    progress = clip(t/training_time, 0, 1)                        : 1
    scoring = int(shown_step == shown_steps - 1)                  : 1
    ending = training*scoring*int((slot + 1) % epoch_slots == 0)  : 1
    tracing = 1 - training                                        : 1
"""
_names = values.several(values.text, 0, 10**6, split=False)


@dataclass(frozen=True, kw_only=True)
class FitSettings(SupervisedSettings):
    """Learn your own labelled samples or time series, shown one row after another."""

    data: Any = setting(
        None, read_table, "a CSV or .npz file; in Python also (inputs, targets) or a mapping of columns"
    )
    target: tuple[str, ...] = setting(("y",), _names, "the columns to predict", many=True)
    ignore: tuple[str, ...] = setting((), _names, "columns that are not inputs", many=True)
    kind: Any = setting(
        None,
        values.choice(["labels", "series", "samples"]),
        "labels; series, shown in order; or samples, numbers in any order "
        "(labels for text or few whole numbers, else series)",
    )
    loss: Any = setting(None, values.choice(LOSSES), "squared-error or cross-entropy (cross-entropy for labels)")
    hidden: tuple[int, ...] = setting((100,), sizes(0), "hidden layers", many=True)
    memory: tuple[int, ...] = setting(
        (), sizes(0), "layers of memory neurons below them, which learn by RTRL", many=True
    )
    batch: int = setting(1, values.whole(1, 100_000), "rows that are shown side by side")
    epochs: int = setting(10, values.whole(0, 100_000), "passes through the training rows")
    presentation: Any = setting(20 * ms, values.time(), "how long each row is shown")
    pause: Any = setting(
        None, values.time(zero=True), "how long plasticity waits after a switch (until the errors are back)"
    )
    test_fraction: float = setting(
        0.2, values.number(0, 1, inclusive=False), "share of rows held out; the last ones of a series"
    )

    def complete(self) -> None:
        if self.data is None or not self.target:
            raise InputError("There is nothing to fit. Give data, and the name of its target column.")
        for name in (name for name in self.ignore if name not in self.data.columns):
            self.data.column(name)
        first = self.data.column(self.target[0])
        single = len(self.target) == 1 and first.size == len(first)
        if self.kind is None:
            few = first.dtype.kind != "U" and not (first % 1).any() and len(np.unique(first)) <= MOST_GUESSED_CLASSES
            self._set(
                "kind", "labels" if single and (few or not self.data.mostly_numbers(self.target[0])) else "series"
            )
        if self.loss is None:
            self._set("loss", "cross-entropy" if self.kind == "labels" else "squared-error")
        if self.kind == "labels" and not single:
            raise InputError(
                f"target = {list(self.target)} has several values a row, but a label is one. Name one column."
            )
        if self.loss == "cross-entropy" and self.kind != "labels":
            raise InputError(
                f"The cross-entropy needs labels, but kind = '{self.kind}'. Use --kind labels, or the squared error."
            )
        if self.memory and (self.batch > 1 or self.rule != "bp"):
            raise InputError("Memory neurons keep one sensitivity per synapse, so they need batch = 1 and rule = 'bp'.")

    def input_names(self) -> list[str]:
        names = [name for name in self.data.columns if name not in (*self.target, *self.ignore)]
        if not names:
            raise InputError(
                f"No column is left as an input beside {list(self.target)}. Check the file's separator and header."
            )
        return names


def _presenter(circuit: Circuit, name: str, table: np.ndarray, order: TimedArray, batch: int) -> Any:
    width = table.shape[1]
    parameters = {"table": TimedArray(table, circuit.dt), "order": order, "width": width}
    group = circuit.group(name, width, "shown : 1", parameters, batch, events={"switch": "shown_step == 0"})
    circuit.on_event(group, "switch", "shown = table(order(slot*dt, i // width)*dt, i % width)", "sense")
    return group


def _in_slots(rows: np.ndarray, batch: int) -> np.ndarray:
    """(slots, batch), in which each copy takes a run of consecutive rows; the last is filled up from the start."""
    return np.resize(rows, (batch, math.ceil(len(rows) / batch))).T


def _experiment(
    settings: FitSettings, inputs: np.ndarray, targets: np.ndarray, epochs: Sequence[np.ndarray], test: np.ndarray
) -> tuple[Experiment, Any]:
    """The network that is shown these rows; and a function that gives its outputs for the test rows."""
    neuron, rule, batch, shown = (
        settings.neuron_model(),
        settings.rule_model(),
        settings.batch,
        settings.steps("presentation"),
    )
    order = np.concatenate([_in_slots(rows, batch) for rows in (*epochs, test)])
    layers = [inputs.shape[1], *settings.hidden, targets.shape[1]]
    check_size(
        settings, [layers[0], *(4 * n for n in settings.memory), *layers[1:]], batch, shown * len(order), inputs.size
    )
    pause = 2 * steps_to_output(neuron, settings.hidden) if settings.pause is None else settings.steps("pause")
    if pause >= shown and (settings.kind != "series" or settings.pause is not None):
        raise InputError(
            f"presentation = {settings.presentation} is over before plasticity resumes, after {pause} steps. "
            f"Show each row for at least {(pause + 1) * settings.dt}."
        )
    epoch_slots = math.ceil(len(epochs[0]) / batch) if epochs else 1
    slots = epoch_slots * len(epochs)
    timing = {
        "shown_steps": shown,
        "pause_steps": pause * (pause < shown),
        "epoch_slots": epoch_slots,
        "training_slots": slots,
    }
    circuit = Circuit(
        settings.dt, SIGNALS, {**timing, "training_time": max(slots, 1) * shown * settings.dt}, settings.seed
    )
    schedule = TimedArray(order, settings.dt)
    sources = [
        _presenter(circuit, name, table, schedule, batch) for name, table in (("inputs", inputs), ("targets", targets))
    ]
    optimiser = settings.optimiser_model(1e-4 * min(batch, 25) ** 0.5)
    options = {
        "loss": LOSSES[settings.loss],
        "input_equations": "r : 1 (linked)",
        "output_equations": "y : 1 (linked)",
        **settings.network_options(),
    }
    if settings.memory:
        stack = MemoryNetwork(circuit, layers[0], settings.memory, layers[1:], neuron, optimiser, **options)
        first, network = stack.input, stack.readout
    else:
        if not rule.recurrent:
            shapes = itertools.pairwise(layers)
            options["weights"] = [
                circuit.rng(f"fit {k}").normal(0, shape[0] ** -0.5, shape) for k, shape in enumerate(shapes)
            ]
        network = layered_network(circuit, layers, neuron, rule, optimiser, batch=batch, bias=True, **options)
        first = network.layers[0]
    output = network.layers[-1]
    first.r, output.y = (linked_var(source, "shown") for source in sources)
    score = Score(circuit, output, {"cost": "cost_pre"})
    probe = Probe(circuit, "answers", output, ["u"], len(output), "tracing*scoring > 0")

    def answers() -> np.ndarray:
        return (
            probe["u"]
            .reshape(-1, batch, layers[-1])
            .transpose(1, 0, 2)
            .reshape(-1, layers[-1])[: len(test)]
            .astype(float)
        )

    rate = optimiser.parameters["learning_rate"]
    experiment = Experiment(
        *(circuit, [network], shown * len(order), max(shown * epoch_slots, 500)),
        status=lambda: (None, score.latest(epoch_slots * batch)),
        collect=lambda: (
            {"learning_rate": labelled((), rate)},
            {"train_loss": labelled("epoch", score["cost"] / (epoch_slots * batch))},
        ),
        remedy=f"Try a lower learning rate (it is {rate:g}).",
    )
    return experiment, answers


def _decoded(outputs: np.ndarray, coding: Mapping[str, Any]) -> np.ndarray:
    if "classes" in coding:
        return np.asarray(coding["classes"])[outputs.argmax(axis=1)]
    return np.asarray(outputs * np.asarray(coding["target_scale"]) + np.asarray(coding["target_offset"]))


def _warn_of_look_alikes(classes: np.ndarray) -> None:
    seen: dict[str, str] = {}
    for label in map(str, classes):
        other = seen.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip("."), label)
        if other != label:
            warnings.warn(f"The labels '{other}' and '{label}' count as two classes. Check the spelling.", stacklevel=2)


def build(settings: FitSettings) -> Experiment:
    table: Table = settings.data
    rng, held_out = np.random.default_rng([settings.seed, 7]), round(settings.test_fraction * len(table))
    if not 0 < held_out < len(table):
        raise InputError(
            f"test_fraction = {settings.test_fraction} of {len(table)} rows leaves one part empty. Give more rows."
        )
    check_size(settings, [1, 1], 1, settings.epochs * len(table) // settings.batch, settings.epochs * len(table))
    shuffled = settings.kind != "series"
    train, test = np.split(rng.permutation(len(table)) if shuffled else np.arange(len(table)), [-held_out])
    inputs = table.numbers(settings.input_names())
    # Half the range, not the sd: a column that is nearly always zero, as an image's edge, must not be blown up.
    coding = {"input_offset": inputs[train].mean(axis=0), "input_scale": np.ptp(inputs[train], axis=0) / 2}
    coding["input_scale"][coding["input_scale"] == 0] = coding["input_scale"].max() or 1
    if settings.kind == "labels":
        truth = table.column(settings.target[0]).ravel()
        truth = truth.astype(int) if truth.dtype.kind == "f" and not (truth % 1).any() else truth
        coding["classes"], codes = np.unique(truth, return_inverse=True)
        if not 2 <= len(coding["classes"]) <= min(MOST_CLASSES, len(table) // 2):
            raise InputError(
                f"Column '{settings.target[0]}' has {len(coding['classes'])} different labels in {len(table)} rows. "
                f"Labels need 2 to {MOST_CLASSES:,} classes that recur; for numbers, use --kind samples or series."
            )
        _warn_of_look_alikes(coding["classes"])
        targets = (codes[:, None] == np.arange(len(coding["classes"]))).astype(float)
    else:
        truth = table.numbers(settings.target)
        spread = truth[train].std(axis=0)
        coding |= {"target_offset": truth[train].mean(axis=0), "target_scale": np.where(spread > 0, spread, 1)}
        targets = (truth - coding["target_offset"]) / coding["target_scale"]
    epochs = [rng.permutation(train) if shuffled else train for _ in range(settings.epochs)]
    experiment, answers = _experiment(
        settings, (inputs - coding["input_offset"]) / coding["input_scale"], targets, epochs, test
    )
    of_network = experiment.collect

    def collect() -> tuple[Variables, Variables]:
        (metrics, variables), outputs = of_network(), answers()
        predicted = _decoded(outputs, coding)
        errors = outputs - targets[test] if settings.kind == "labels" else predicted - truth[test]
        costs = -targets[test] * log_softmax(outputs, axis=1) if settings.loss == "cross-entropy" else errors**2 / 2
        figure = (
            ("test_accuracy", np.mean(predicted == truth[test]))
            if settings.kind == "labels"
            else ("test_nmse", np.mean((outputs - targets[test]) ** 2))
        )
        rows = ("test_row", "target")[: predicted.ndim]
        return {
            "kind": labelled((), settings.kind),
            "test_loss": labelled((), costs.sum(axis=1).mean()),
            figure[0]: labelled((), figure[1]),
            **metrics,
        }, {
            **variables,
            **{name: labelled(name.split("_")[0], array) for name, array in coding.items()},
            "epoch": labelled("epoch", np.arange(1, settings.epochs + 1)),
            "test_row": labelled("test_row", table.rows[test]),
            "predicted": labelled(rows, predicted),
            "actual": labelled(rows, truth[test]),
        }

    experiment.collect = collect
    return experiment


def predict(result: Result | str | os.PathLike[str], data: Any, **changes: Any) -> np.ndarray:
    """What the network of a `fit` result answers for new rows: labels, or values of shape (rows, targets).

    `data` is as for `fit`, without the target; `changes` are settings such as `backend`.
    """
    result = result if isinstance(result, Result) else load(result)
    if result.task != "fit":
        raise InputError(f"Predictions need a result of 'fit', not of '{result.task}'.")
    settings = FitSettings.read({**result.settings, "weights": result.weights, "record": (), "lag": False, **changes})
    table, names, width = read_table("data", data), settings.input_names(), result["input_scale"].size
    inputs = table.numbers(["x"] if list(table.columns) == ["x"] else names)
    if inputs.shape[1] != width:
        raise InputError(
            f"The data has {inputs.shape[1]} inputs a row, but the network was trained on {width}. "
            "Give the same columns."
        )
    inputs = (inputs - result["input_offset"].values) / result["input_scale"].values
    targets = np.zeros((len(table), result["classes" if "classes" in result.data else "target_scale"].size))

    def build_reader(settings: FitSettings) -> Experiment:
        experiment, answers = _experiment(settings, inputs, targets, [], np.arange(len(table)))
        experiment.collect = lambda: ({}, {"outputs": labelled(("row", "output"), answers())})
        return experiment

    return _decoded(fit.run(settings, build_reader)["outputs"].values, result.data)  # type: ignore[arg-type]


def plot(results: Sequence[Result], ax: Any = None) -> Any:
    drawn, axes = figures.panels(2, ax=ax)
    figures.learning_curves(results, axes[0], "epoch", "training loss")
    for axis in axes[1:]:
        for place, (result, style) in enumerate(figures.styled(results)):
            actual, predicted = result["actual"].values, result["predicted"].values
            if result.metrics["kind"] == "labels":
                bar = axis.bar(
                    place, 100 * result.metrics["test_accuracy"], 0.6, color=style["color"], label=style["label"]
                )
                axis.bar_label(bar, fmt="%.1f")
                axis.set(ylabel="test accuracy (%)", ylim=(0, 105), xlim=(-1, len(results)))
                axis.set_xticks(range(len(results)), [each.label for each in results])
            elif result.metrics["kind"] == "series":
                axis.plot(
                    result["test_row"],
                    actual[:, 0],
                    color="black",
                    linewidth=5,
                    alpha=0.15,
                    label=None if place else "data",
                )
                axis.plot(result["test_row"], predicted[:, 0], linewidth=1.2, **style)
                axis.set(xlabel="held-out row", ylabel=result.settings["target"][0])
                figures.legend(axis)
            else:
                axis.plot(actual[:, 0], predicted[:, 0], ".", color=style["color"], label=style["label"])
                axis.set(xlabel=f"actual {result.settings['target'][0]}", ylabel="predicted")
                figures.legend(axis)
    return drawn


fit = Task("fit", FitSettings, build, plot, positional=["data", "target"])
