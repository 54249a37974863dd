"""Learning from the user's own data: rows are shown one after another, and the neurons are never reset."""

from __future__ import annotations

import importlib
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from brian2 import Quantity, linked_var, ms
from scipy.special import log_softmax

from networks import Circuit
from networks.probes import Probe
from networks.wiring import steps_to_output
from neuron_models import InputError
from neuron_models.errors import warn
from plasticity.objectives import LOSSES

from .. import figures
from ..running import values
from ..running.experiment import Experiment, Variables, check_size
from ..running.settings import MemorySettings, SupervisedSettings, setting, sizes
from ..running.task import Task
from ..storage import cells
from ..storage.headers import refuse
from ..storage.result import Result, labelled
from ..storage.tables import Reading, Table, read_table
from . import fit_data
from .presenting import add_presenter, in_slots, out_of_slots
from .sequences import Score, learning_network

MOST_CLASSES = 10_000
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
_names = values.several(
    lambda name, value: str(value) if isinstance(value, int) else values.text(name, value), 0, 10**6, split=False
)
_marks = values.several(lambda name, value: str(value).strip(), 0, split=False)


@dataclass(frozen=True, kw_only=True)
class FitSettings(SupervisedSettings, MemorySettings):
    """Learn your own labelled samples or time series, shown one row after another."""

    data: Any = setting(
        None,
        lambda name, value: value,  # `complete` reads it, since how depends on other settings
        "a text, .xlsx, .npy, .npz or .mat file; in Python also (inputs, targets), a DataFrame or a mapping of columns",
    )
    target: tuple[str, ...] = setting(
        None, _names, "the columns to predict (y; without a header, the last one)", many=True
    )
    ignore: tuple[str, ...] = setting((), _names, "columns that are not inputs", many=True)
    kind: Any = setting(
        None,
        values.choice(["labels", "series", "samples"]),
        "labels; series, shown in order; or samples, numbers in any order "
        "(labels for text or few whole numbers, else series)",
    )
    loss: Any = setting(None, values.choice(LOSSES), "squared-error or cross-entropy (cross-entropy for labels)")
    hidden: tuple[int, ...] = setting((100,), sizes(0), "hidden layers", many=True)
    batch: int = setting(1, values.whole(1, 100_000), "rows that are shown side by side")
    epochs: int = setting(10, values.whole(0, 100_000), "passes through the training rows")
    presentation: Quantity = setting(20 * ms, values.time(), "how long each row is shown")
    pause: Quantity | None = setting(
        None, values.time(zero=True), "how long plasticity waits after a switch (until the errors are back)"
    )
    test_fraction: float = setting(
        0.2, values.number(0, 1, inclusive=False), "share of rows held out; the last ones of a series"
    )
    skip_gaps: bool = setting(False, values.flag, "leave out the rows that lack a value", added=True)
    missing: tuple[str, ...] = setting(
        (), _marks, "further values that mark a gap, such as -999", many=True, added=True
    )
    decimal: str | None = setting(None, values.choice(".,"), "the decimal mark; the other marks thousands", added=True)
    sheet: str | None = setting(None, values.text, "of an Excel file (the first)", added=True)

    def complete(self) -> None:
        if self.data is None or self.target == ():
            raise InputError("There is nothing to fit. Give data, and the name of its target column.")
        table = read_table("data", self.data, Reading(self.decimal, self.sheet, self.missing, self.target or ("y",)))
        self._set("as_read", table)
        self._name_columns(table)
        table = self._usable_rows(table)
        if self.kind is None:
            self._set("kind", fit_data.guess_kind(table, self.target))
        self._check_columns(table)
        kept = {name: column for name, column in table.columns.items() if name not in self.ignore}
        typed = {name: text for name, text in table.typed.items() if self.kind == "labels" and name in self.target}
        left_out = tuple(dict.fromkeys((*table.left_out, *self.ignore)))
        self._set("data", replace(table, columns=kept, typed=typed, left_out=left_out))
        fit_data.warn_of_doubts(self.data, self.input_names(), () if self.kind == "labels" else self.target)
        if self.loss is None:
            self._set("loss", "cross-entropy" if self.kind == "labels" else "squared-error")
        if self.loss == "cross-entropy" and self.kind != "labels":
            raise InputError(
                f"The cross-entropy needs labels, but kind = '{self.kind}'. Use --kind labels, or the squared error."
            )

    def _name_columns(self, table: Table) -> None:
        if self.target is None and not table.origin.has_header:
            self._set("target", tuple(table.columns)[-1:])
            warn(f"The header is missing, so the target is the last column, '{self.target[0]}'. Choose with --target.")
        self._set("target", tuple(map(table.find, self.target or ["y"])))
        self._set("ignore", tuple(map(table.find, self.ignore)))
        for name in (name for name in self.target if name in self.ignore or name not in table.columns):
            raise InputError(f"'{name}' is the target, but it is left out. Choose another target, or do not ignore it.")
        if not table.columns.keys() - {*self.target, *self.ignore}:
            hint = "Check the file's separator and header." if len(table.columns) + len(table.left_out) == 1 else (
                "A network answers to inputs, so even a series needs one: a stimulus, "
                "or the target's value in the row before."
            )  # fmt: skip
            raise InputError(f"No column is left as an input beside {list(self.target)}. {hint}")

    def _usable_rows(self, table: Table) -> Table:
        if not self.skip_gaps:
            return table
        used = [name for name in table.columns if name not in self.ignore]
        gaps = np.any([table.gaps(name).reshape(len(table), -1).any(axis=1) for name in used], axis=0)
        if gaps.all():
            emptiest = max(used, key=lambda name: table.gaps(name).mean())
            raise InputError(
                f"Every row has a gap, most of all in '{emptiest}'. Leave it out with {fit_data.flag_for(emptiest)}."
            )
        return table.only_rows(~gaps)

    def _check_columns(self, table: Table) -> None:
        problems = []
        for name in (name for name in table.columns if name not in self.ignore):
            if name not in self.target:
                problems.append(fit_data.input_problem(table, name))
            elif self.kind != "labels" and (found := table.word_problem(name)):
                problems.append(
                    found if name in table.origin.problems else f"{found} Correct it, or pass --kind labels."
                )
            elif not cells.is_text(table.columns[name]):
                problems.append(table.origin.problems.get(name))
            problems.append(table.gap_problem(name))
        if self.kind == "labels" and (len(self.target) > 1 or table.columns[self.target[0]].size > len(table)):
            problems.append(
                f"target = {list(self.target)} has several values a row, but a label is one. Name one column."
            )
        refuse(list(filter(None, problems)))

    def identifying(self) -> dict[str, Any]:
        """With the table as it was read, as in the first release. That one shuffled rows even for a memory."""
        table = replace(self.as_read, typed=self.data.typed)  # type: ignore[attr-defined]
        return (
            super().identifying()
            | {"data": table}
            | ({"in_order": True} if self.memory and self.kind != "series" else {})
        )

    def input_names(self) -> list[str]:
        return [name for name in self.data.columns if name not in (*self.target, *self.ignore)]

    @property
    def shuffles(self) -> bool:
        return self.kind != "series" and not self.memory

    def split(self) -> tuple[np.random.Generator, np.ndarray, np.ndarray]:
        """The generator that shuffles the epochs, the rows to train on, and those to test on."""
        rng, count = np.random.default_rng([self.seed, 7]), len(self.data)
        if not 0 < (held_out := round(self.test_fraction * count)) < count:
            raise InputError(
                f"test_fraction = {self.test_fraction} of {count} rows leaves one part empty. Give more rows."
            )
        train, test = np.split(rng.permutation(count) if self.shuffles else np.arange(count), [-held_out])
        return rng, train, test

    def default_rate(self) -> float:
        return float(1e-4 * min(self.batch, 25) ** 0.5)

    def for_tuning(self) -> dict[str, Any]:
        return super().for_tuning() | {"data": self.data.only_rows(np.sort(self.split()[1]))}

    def describe(self) -> str:
        table, (_, train, test) = self.data, self.split()
        categories, skipped = fit_data.categories_of(table, self.input_names()), len(self.as_read) - len(table)  # type: ignore[attr-defined]
        notes = {name: f" ({column[0].size} values)" for name, column in table.columns.items() if column.ndim > 1}
        notes |= {name: f" ({len(each)} categories)" for name, each in categories.items()}
        left_out = [*self.ignore, *table.origin.notes, *([f"{skipped:,} rows with gaps"] if skipped else [])]
        classes = f", {len(fit_data.labels_of(table, self.target[0])[0])} classes" if self.kind == "labels" else ""
        order = "shuffled" if self.shuffles else "in order"
        return (
            f"Rows: {len(table):,}, {order}; {len(train):,} to train on and {len(test):,} held out\n"
            f"Inputs: {fit_data.listing([name + notes.get(name, '') for name in self.input_names()])}\n"
            f"Target: {fit_data.listing(self.target)} (kind: {self.kind}{classes})\n"
            f"Left out: {fit_data.listing(left_out, 80) or 'nothing'}"
        )


def _circuit(settings: FitSettings, slots: int, epoch_slots: int) -> Circuit:
    shown, lag = (
        settings.steps("presentation"),
        steps_to_output(settings.neuron_model(), settings.hidden, settings.connections, settings.dt),
    )
    pause = 2 * lag if settings.pause is None else settings.steps("pause")
    if pause >= shown and (settings.kind != "series" or settings.pause is not None):
        raise InputError(
            f"presentation = {settings.presentation} is over before plasticity resumes, after {pause} steps. "
            f"Show each row for at least {(pause + 1) * settings.dt}."
        )
    timing = {
        "shown_steps": shown,
        "pause_steps": pause if pause < shown else 0,
        "epoch_slots": epoch_slots,
        "training_slots": slots,
        "training_time": max(slots, 1) * shown * settings.dt,
    }
    return Circuit(settings.dt, SIGNALS, timing, settings.seed)


def _experiment(
    settings: FitSettings, inputs: np.ndarray, targets: np.ndarray, epochs: Sequence[np.ndarray], test: np.ndarray
) -> tuple[Experiment, Callable[[], np.ndarray]]:
    """The network that is shown these rows; and a function that gives its outputs for the test rows."""
    batch, shown, rate = settings.batch, settings.steps("presentation"), settings.rate
    order = np.concatenate([in_slots(rows, batch) for rows in (*epochs, test)])
    layers = [inputs.shape[1], *settings.hidden, targets.shape[1]]
    traces = batch * layers[0] * sum(settings.memory)
    check_size(
        settings,
        [layers[0], *(4 * n for n in settings.memory), *layers[1:]],
        batch,
        shown * len(order),
        inputs.size + traces,
    )
    epoch_slots = math.ceil(len(epochs[0]) / batch) if epochs else 1
    circuit = _circuit(settings, epoch_slots * len(epochs), epoch_slots)
    shown_inputs = add_presenter(circuit, "inputs", inputs, order, "shown_step == 0")
    shown_targets = add_presenter(circuit, "targets", targets, order, "shown_step == 0")
    options = {"loss": LOSSES[settings.loss], "input_equations": "r : 1 (linked)", "output_equations": "y : 1 (linked)"}
    first, network = learning_network(settings, circuit, layers, batch=batch, **options)
    output = network.layers[-1]
    first.r, output.y = linked_var(shown_inputs, "shown"), linked_var(shown_targets, "shown")
    score = Score(circuit, output, {"cost": "cost_pre"})
    probe = Probe(circuit, "answers", output, {"u": "r"}, len(output), "tracing*scoring > 0")
    experiment = Experiment(
        circuit,
        [network],
        steps=shown * len(order),
        epoch_steps=max(shown * epoch_slots, 500),
        status=lambda: (None, score.latest(epoch_slots * batch)),
        collect=lambda: (
            {"learning_rate": labelled((), rate)},
            {"train_loss": labelled("epoch", score["cost"] / (epoch_slots * batch))},
        ),
        remedy=f"Try a lower learning rate (it is {rate:g}).",
    )
    return experiment, lambda: out_of_slots(probe["u"].reshape(-1, batch, layers[-1]), len(test)).astype(float)


def _decoded(outputs: np.ndarray, coding: Mapping[str, Any]) -> np.ndarray:
    if "classes" in coding:
        return np.asarray(coding["classes"])[outputs.argmax(axis=1)]
    return np.asarray(outputs * np.asarray(coding["target_scale"]) + np.asarray(coding["target_offset"]))


def _coded_targets(settings: FitSettings, train: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """The targets as the user gave them, as the network gets them, and what leads back."""
    table = settings.data
    if settings.kind != "labels":
        truth = table.numbers(settings.target)
        spread = truth[train].std(axis=0)
        offset, scale = truth[train].mean(axis=0), np.where(spread > 0, spread, 1)
        return truth, (truth - offset) / scale, {"target_offset": offset, "target_scale": scale}
    classes, codes = fit_data.labels_of(table, settings.target[0])
    if not 2 <= len(classes) <= min(MOST_CLASSES, len(table) // 2):
        raise InputError(
            f"Column '{settings.target[0]}' has {len(classes)} different labels in {len(table)} rows. "
            f"Labels need 2 to {MOST_CLASSES:,} classes that recur; for numbers, use --kind samples or series."
        )
    fit_data.warn_of_look_alikes(classes)
    check_size(settings, [1, 1], 1, 0, len(table) * len(classes))
    return classes[codes], (codes[:, None] == np.arange(len(classes))).astype(float), {"classes": classes}


def build(settings: FitSettings) -> Experiment:
    table, names, (rng, train, test) = settings.data, settings.input_names(), settings.split()
    categories = fit_data.categories_of(table, names)
    widest = len(table) * max(settings.epochs, sum(map(len, categories.values())))
    check_size(settings, [1, 1], 1, settings.epochs * len(table) // settings.batch, widest)
    inputs = fit_data.input_matrix(table, names, categories)
    # Half the range, not the sd: a column that is nearly always zero, as an image's edge, must not be blown up.
    offset, scale = inputs[train].mean(axis=0), np.ptp(inputs[train], axis=0) / 2
    scale[scale == 0] = scale.max() or 1
    truth, targets, coding = _coded_targets(settings, train)
    coding = {"input_offset": offset, "input_scale": scale, **coding}
    epochs = [rng.permutation(train) if settings.shuffles else train for _ in range(settings.epochs)]
    experiment, answers = _experiment(settings, (inputs - offset) / scale, targets, epochs, test)
    of_network = experiment.collect

    def collect() -> tuple[Variables, Variables]:
        (metrics, variables), outputs = of_network(), answers()
        predicted = _decoded(outputs, coding)
        if settings.kind == "labels":
            errors, quality = outputs - targets[test], {"test_accuracy": np.mean(predicted == truth[test])}
        else:
            errors, quality = predicted - truth[test], {"test_nmse": np.mean((outputs - targets[test]) ** 2)}
        costs = -targets[test] * log_softmax(outputs, axis=1) if settings.loss == "cross-entropy" else errors**2 / 2
        numbers = {"kind": settings.kind, "test_loss": costs.sum(axis=1).mean(), **quality}
        rows = ("test_row", "target")[: predicted.ndim]
        return {name: labelled((), value) for name, value in numbers.items()} | metrics, {
            **variables,
            **{name: labelled(name.split("_")[0], array) for name, array in coding.items()},
            "epoch": labelled("epoch", np.arange(1, settings.epochs + 1)),
            "test_row": labelled("test_row", table.rows[test]),
            "predicted": labelled(rows, predicted),
            "actual": labelled(rows, truth[test]),
        }

    experiment.collect = collect
    return experiment


def _new_inputs(settings: FitSettings, data: Any, width: int) -> np.ndarray:
    """One row of inputs for each row of the data, the empty ones too, with NaN where something is missing."""
    names = settings.input_names()
    table = read_table("data", data, Reading(settings.decimal, None, settings.missing, names))
    categories = fit_data.categories_of(settings.data, names)
    by_place = list(table.columns) == ["x"] or (not table.origin.has_header and not set(names) <= set(table.columns))
    if by_place and len(table.columns) != len(names):
        found, categories = list(table.columns), {}
    else:
        found = list(table.columns) if by_place else [table.find(name) for name in names]
        categories = {new: categories[old] for old, new in zip(names, found, strict=True) if old in categories}
    numeric = [name for name in found if name not in categories and cells.as_days(table.columns[name]) is None]
    refuse(
        [
            f"{problem} Correct it."
            for name in numeric
            if not table.gaps(name).all() and (problem := table.word_problem(name))
        ]
    )
    inputs = fit_data.input_matrix(table, found, categories)
    if inputs.shape[1] != width:
        raise InputError(
            f"The data has {inputs.shape[1]} inputs a row, but the network was trained on {width}. "
            "Give the same columns."
        )
    places = np.searchsorted(table.rows, table.origin.empty_rows).astype(int)
    return np.insert(inputs, places, np.nan, axis=0)


def predict_rows(result: Result, data: Any, changes: Mapping[str, Any]) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # those about the training data were given then
        settings = FitSettings.read(
            {**result.settings, "weights": result.weights, "record": (), "lag": False, **changes}
        )
    inputs = _new_inputs(settings, data, result["input_scale"].size)
    gaps = ~np.isfinite(inputs).all(axis=1)
    inputs = np.where(gaps[:, None], 0, (inputs - result["input_offset"].values) / result["input_scale"].values)
    targets = np.zeros((len(inputs), result["classes" if "classes" in result.data else "target_scale"].size))

    def build_reader(settings: FitSettings) -> Experiment:
        experiment, answers = _experiment(settings, inputs, targets, [], np.arange(len(inputs)))
        experiment.collect = lambda: ({}, {"outputs": labelled(("row", "output"), answers())})
        return experiment

    answers = _decoded(fit.run(settings, build_reader)["outputs"].values, result.data)  # type: ignore[arg-type]
    if gaps.any():
        after = " The memory sees average inputs in their place." if settings.memory else ""
        warn(f"{gaps.sum():,} of {len(gaps):,} rows lack a value or have a new category, and get no answer.{after}")
        answers = answers.astype(object if "classes" in result.data else float)
        answers[gaps] = None if "classes" in result.data else np.nan
    return answers


def __getattr__(name: str) -> Any:
    """`predict` was here in the first release."""
    if name != "predict":
        raise AttributeError(name)
    return importlib.import_module("protocols").predict


def plot(results: Sequence[Result], ax: Any = None) -> Any:
    drawn, axes = figures.panels(2, ax=ax)
    figures.learning_curves(results, axes[0], "epoch", "training loss")
    for axis in axes[1:]:
        for place, (result, style) in enumerate(figures.styled(results)):
            actual, predicted = result["actual"].values, result["predicted"].values
            target = figures.plain_text(result.settings["target"][0])
            if result.metrics["kind"] == "labels":
                bar = axis.bar(
                    place, 100 * result.metrics["test_accuracy"], 0.6, color=style["color"], label=style["label"]
                )
                axis.bar_label(bar, fmt="%.1f")
                axis.set(ylabel="test accuracy (%)", ylim=(0, 105), xlim=(-1, len(results)))
                axis.set_xticks(range(len(results)), [figures.plain_text(each.label) for each in results])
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
                axis.set(xlabel="held-out row", ylabel=target)
                figures.legend(axis)
            else:
                axis.plot(actual[:, 0], predicted[:, 0], ".", color=style["color"], label=style["label"])
                axis.set(xlabel=f"actual {target}", ylabel="predicted")
                figures.legend(axis)
    return drawn


fit = Task("fit", FitSettings, build, plot, positional=["data", "target"])
