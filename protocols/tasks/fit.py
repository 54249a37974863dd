"""Learning from the user's own data: rows are shown one after another, and the neurons are never reset."""

from __future__ import annotations

import importlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from brian2 import Quantity, ms

from networks.wiring import steps_to_output
from neuron_models import InputError
from neuron_models.errors import in_quotes, warn

from ..dataset import NOTHING, Coding, Dataset, Parts, half_range, split
from ..running import values
from ..running.experiment import Variables, check_size
from ..running.settings import SupervisedSettings, listed, setting, sizes
from ..running.task import Task
from ..storage import cells
from ..storage.headers import refuse
from ..storage.result import Result, labelled
from ..storage.tables import Reading, Table, read_table
from . import fit_data, fit_results
from .data_figures import plot_fit as plot
from .data_settings import (
    APART,
    FOLLOWING,
    IN_ORDER,
    DataSettings,
    as_given,
    neurons_differ,
    objective,
    read_epochs,
)
from .fit_columns import Columns, names_in_pair
from .learning_rates import only_lag
from .supervised import build

MOST_CLASSES = 10_000


@values.takes("COLUMN")
def _name(name: str, value: Any) -> Any:
    return str(value) if isinstance(value, int) else values.text(name, value)


_names = values.several(_name, 0, 10**6, split=False)


@dataclass(frozen=True, kw_only=True)
class FitSettings(SupervisedSettings, DataSettings):
    """Learn your own labelled samples or time series, shown one row after another.

    The network sees each row of the table for `presentation`, and learns at every time step. Its neurons are not reset
    between the training rows. It is then tested with frozen weights, and the result has 'test_loss', and
    'test_accuracy' for labels or 'test_nmse' for numbers.
    """

    unit: ClassVar[str] = "rows"
    resets_in_training: ClassVar[bool] = False

    data: Any = setting(
        None,
        as_given,
        "The table to learn from, with one sample or time point in each row: a text, .xlsx, .npy, .npz, .mat, .h5 "
        "or .nc file. In Python it may also be a pair (inputs, targets), a DataFrame or a mapping of columns. It "
        "has no default.",
    )
    target: tuple[str, ...] = setting(
        None,
        _names,
        "The names of the columns to predict. By default it is the column 'y', or the last one in a file without a "
        "header.",
        many=True,
    )
    ignore: tuple[str, ...] = setting(
        (), _names, "The names of columns to leave out. By default every column but the target is an input.", many=True
    )
    kind: Any = setting(
        None,
        values.choice(["labels", "series", "samples"]),
        "What the target is. 'labels' are classes. 'series' is numbers whose rows are shown in their order, and "
        "'samples' is numbers whose rows are shuffled. By default text or a few whole numbers are labels, and other "
        "numbers a series.",
    )
    hidden: tuple[int, ...] = setting(
        (100,),
        sizes(0),
        "The number of neurons in each hidden layer. The data gives the sizes of the input and the output.",
        many=True,
    )
    batch: int = setting(
        1,
        values.whole(1, 100_000),
        "The number of rows that are shown side by side, each to its own copy of the network. All copies share the "
        "weights.",
    )
    epochs: int = setting(
        10,
        read_epochs,
        "The number of passes through the training rows. `epochs='search'` finds the best number on a part of those "
        "rows.",
    )
    presentation: Quantity = setting(
        20 * ms, values.time(), "How long each row is shown to the network, a multiple of `dt`."
    )
    pause: Quantity | None = setting(
        None,
        values.time(zero=True),
        "How long plasticity waits after each new row, while the new target still meets the old activity. By "
        "default it waits until the errors are back, which takes two time steps for each layer after the input.",
    )
    test_fraction: float = setting(
        0.2,
        values.number(0, 1, inclusive=False),
        "The share of the rows that is held out for the test, between 0 and 1. They are chosen at random, except in "
        "a series or with `memory`, where they are the last ones.",
    )
    skip_gaps: bool = setting(
        False,
        values.flag,
        "Whether to leave out the rows that lack a value. Otherwise a table with gaps is refused.",
        added=True,
    )
    columns: tuple[str, ...] = setting(
        (),
        _names,
        "A name for each column of the inputs, where these are one matrix, as in a pair (inputs, targets). New data "
        "is then matched to the network by name. By default a DataFrame keeps its own names, and an array has none.",
        many=True,
        added=True,
    )

    @property
    def has_rate_inputs(self) -> bool:
        return True

    def complete(self) -> None:
        if self.only_tests:
            self._read_test_only()
        else:
            self._read_data()
        self.choose_loss()
        if self.test is not None:
            self._set("test", self.network_columns.read(self.test, self._reading))
            if not set(self.target) & self.test.columns.keys():
                raise InputError(
                    f"The test lacks the target {list(self.target)}. Give it the same columns as the data."
                )

    @property
    def _reading(self) -> Reading:
        return Reading(self.decimal, self.sheet, self.missing, self.target or ("y",))

    @property
    def _carried(self) -> dict[str, Any]:
        """What the given network knows of its table, if `fit` trained it."""
        carried = {} if self.given_network is None else self.given_network.carried
        return dict(carried) if "columns" in carried else {}

    def _read_test_only(self) -> None:
        """The copies of a batch play no part in a test, unless it follows the training in each of them."""
        with_targets = not self.about_test("without_targets", False)
        self._set("data", self.network_columns.read(self.data, self._reading, with_targets))
        if self.test_layout != APART:
            self._set("batch", self.about_test("batch", 1) if self.test_layout == FOLLOWING else 1)

    def _read_data(self) -> None:
        if self.data is None or self.target == ():
            raise InputError("There is nothing to fit. Give data, and the name of its target column.")
        table = read_table("data", self.data, self._reading)
        names = self.columns or (names_in_pair(self.data) if list(table.columns) == ["x", "y"] else ())
        if names and (list(table.columns) != ["x", "y"] or table.columns["x"][0].size != len(names)):
            raise InputError(f"columns = {list(names)} must name each column of the inputs in (inputs, targets).")
        trained_on = self._carried.get("columns", {"inputs": {"x": 1}, "within_x": ()})
        if names and (trained_on["within_x"] or list(trained_on["inputs"]) != ["x"]):  # they match by name
            named = dict(zip(names, table.columns["x"].reshape(len(table), -1).T, strict=True))
            table, names = replace(table, columns=named | {"y": table.columns["y"]}), ()
        self._set("as_read", table)
        self._set("columns", names)
        self._follow_network(table)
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

    def _follow_network(self, table: Table) -> None:
        """Unless they are given, the target, the ignored columns and the kind are those of the given network."""
        if not (carried := self._carried):
            return
        if self.target is None and set(carried["columns"]["targets"]) <= table.columns.keys():
            self._set("target", tuple(carried["columns"]["targets"]))
        own = tuple(carried["columns"]["targets"])
        if self.target is not None and self.target != own and sorted(self.target) == sorted(own):
            warn(f"The targets are matched by name, and the answers come in the network's order: {in_quotes(own)}.")
            self._set("target", own)
        if not self.ignore:
            ignored = [name for name in carried["ignored"] if name in table.columns]
            self._set("ignore", tuple(name for name in ignored if name not in (self.target or ("y",))))
        if self.kind is None and not self.new_readout:
            self._set("kind", carried["kind"])

    def _name_columns(self, table: Table) -> None:
        if self.target is None and not table.origin.has_header:
            self._set("target", tuple(table.columns)[-1:])
            warn(
                f"The header is missing, so the target is the last column, '{self.target[0]}'. Give target=... to "
                "choose another."
            )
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
                f"Every row has a gap, most of all in '{emptiest}'. Leave it out with {fit_data.ignoring(emptiest)}."
            )
        return table.only_rows(~gaps)

    def _check_columns(self, table: Table) -> None:
        problems = []
        for name in (name for name in table.columns if name not in self.ignore):
            if name not in self.target:
                problems.append(fit_data.input_problem(table, name))
            elif self.kind != "labels" and (found := table.word_problem(name)):
                problems.append(
                    found if name in table.origin.problems else f"{found} Correct it, or pass kind='labels'."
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
        found = {name: value for name, value in super().identifying().items() if name != "columns"}
        table = replace(getattr(self, "as_read", self.data), typed=self.data.typed)
        return found | {"data": table} | ({"in_order": True} if self.memory and self.kind != "series" else {})

    def input_names(self) -> list[str]:
        return [name for name in self.data.columns if name not in (*self.target, *self.ignore)]

    @property
    def shuffles(self) -> bool:
        return self.kind != "series" and not self.memory

    # --- The dataset ---

    @cached_property
    def network_columns(self) -> Columns:
        if self._carried:
            return replace(Columns(**self._carried["columns"]), targets=self.target)
        return Columns.of(self.data, self.target, self.ignore, self.columns)

    def _own_table(self) -> Table:
        """`data`, with its inputs as the network knows them. None may be left over."""
        table, columns = self.data, self.network_columns
        if not self._carried or self.only_tests:
            return table
        known, given = {"x", *columns.inputs, *columns.within_x, *self.target}, columns.inputs_of(table)
        if table.origin.has_header and (extra := [name for name in table.columns if name not in known]):
            raise InputError(
                f"The network has no input for '{extra[0]}'. Leave it out with {fit_data.ignoring(extra[0])}."
            )
        targets = {name: table.columns[name] for name in self.target}
        return replace(given, columns={**given.columns, **targets}, typed={**given.typed, **table.typed})

    def _dataset(self, table: Table) -> Dataset:
        check_size(self, [1, 1], 1, 0, len(table) * self.network_columns.width * bool(self.network_columns.categories))
        return self.matched(self.network_columns.dataset(table, self.kind == "labels"))

    def _classes(self) -> np.ndarray:
        if self.kind != "labels" or (self.given_coding is not None and not self.new_readout):
            return NOTHING
        classes = fit_data.labels_of(self.data, self.target[0])[0]
        if not 2 <= len(classes) <= min(MOST_CLASSES, len(self.data) // 2):
            raise InputError(
                f"Column '{self.target[0]}' has {len(classes)} different labels in {len(self.data)} rows. "
                f"Labels need 2 to {MOST_CLASSES:,} classes that recur; for numbers, use kind='samples' or "
                "kind='series'."
            )
        fit_data.warn_of_look_alikes(classes)
        return classes

    def split(self) -> tuple[np.random.Generator, np.ndarray, np.ndarray]:
        """The generator that shuffles the epochs, the rows to train on, and those to test on."""
        rng, count = np.random.default_rng([self.seed, 7]), len(self.data)
        order = rng.permutation(count) if self.shuffles else np.arange(count)
        if self.test is not None:
            return rng, order, order[:0]
        train, test = split(order, self.test_fraction, "rows", self._seen if self.shuffles else None)
        return rng, train, test

    @cached_property
    def _seen(self) -> np.ndarray | None:
        return None if self.given_network is None else self.seen_among(self._dataset(self._own_table()))

    def _without_gaps(self, test: Dataset) -> Dataset:
        if gaps := int((test.lengths == 0).sum()):
            after = " The memory sees average inputs in their place." if self.memory else ""
            warn(f"{gaps:,} of {len(test):,} rows lack a value or have a new category, and get no answer.{after}")
        if test.known.any() and (unscored := int((~test.known.any(axis=(1, 2))).sum()) - gaps):
            warn(f"{unscored:,} of {len(test):,} rows lack a target, and are not scored.")
        if self.test_layout == APART and _outlast(self):
            warn(
                "Each new row is shown to neurons at rest, while in training they had the rows before it. These "
                f"neurons do not settle within presentation = {self.presentation}, so the two can differ much."
            )
        return test

    def _test_only(self) -> Parts:
        table, context = self.data, self.about_test("context", 0)
        data = self._dataset(table)
        if not data.known.any() and (empty := list(table.origin.empty_rows)):  # each line of a file gets an answer
            places = np.searchsorted(table.rows, empty)
            data = Dataset(
                np.insert(data.inputs, places, np.nan, axis=0),
                np.insert(data.targets, places, 0, axis=0),
                np.insert(data.known, places, False, axis=0),
                np.insert(data.numbers, places, empty),
            )
        test = self._without_gaps(data[context:])
        self.warn_of_leak(test)
        leading = data[:context] if context and self.test_layout == IN_ORDER else None
        return Parts(data[:0], test, self.coding_for(data, half_range, NOTHING), leading)

    @cached_property
    def parts(self) -> Parts:
        if self.only_tests:
            return self._test_only()
        data, (_, train, held_out), classes = self._dataset(self._own_table()), self.split(), self._classes()
        if not data.lengths.all():
            raise InputError(
                f"Row {data.numbers[data.lengths.argmin()]} has a category that the network has no input for. Its "
                f"categories are {dict(self.network_columns.categories)}. Leave such rows out."
            )
        coding = self.coding_for(data[train], half_range, classes)
        if self.test is None:
            test = data[held_out]
        else:
            test = coding.with_its_targets(self.network_columns.dataset(self.test, self.kind == "labels"))
            coding.check_classes(self._without_gaps(test), refuse=False)
        self.warn_of_leak(test)
        leads_up = self.test is None and self.test_layout == IN_ORDER
        return Parts(
            data[train],
            test,
            coding,
            data[train[-fit_results.context_rows(len(train), self.batch) :]] if leads_up else None,
        )

    def epoch_orders(self) -> list[np.ndarray]:
        count = len(self.parts.train)
        rng = self.split()[0] if self.shuffles and self.epochs else None
        return [np.arange(count) if rng is None else rng.permutation(count) for _ in range(self.epochs)]

    # --- The schedule ---

    @property
    def test_layout(self) -> str:
        """Held-out rows follow the training, unless the batch has cut a series into pieces. Others start at rest."""
        if self.only_tests:
            follows = self.about_test("layout", None) == FOLLOWING and not neurons_differ(self)
        else:
            is_whole = self.batch == 1 and (self.epochs > 0 or self.given_network is None)
            follows = self.test is None and (self.shuffles or is_whole)
        return FOLLOWING if follows else APART if self.shuffles else IN_ORDER

    @property
    def records_frames(self) -> bool:
        return self.only_tests and self.is_default("record_interval")

    def timing(self) -> dict[str, Any]:
        """For a few steps after a switch, the new target meets the old activity. That error would spoil learning."""
        shown = self.steps("presentation")
        lag = steps_to_output(self.neuron_model(), self.hidden, self.connections, self.dt)
        pause = 2 * lag if self.pause is None else self.steps("pause")
        if pause >= shown and (self.kind != "series" or self.pause is not None) and not self.only_tests:
            raise InputError(
                f"presentation = {self.presentation} is over before plasticity resumes, after {pause} steps. "
                f"Show each row for at least {(pause + 1) * self.dt}."
            )
        if self.epochs and self.warm_up_steps() > pause:
            rule = self.rule_model()
            warn(
                f"The rule '{rule.name}' needs {rule.warm_up} to settle, but plasticity waits only {pause * self.dt} "
                "after each new row. Give a pause that long, and a longer presentation."
            )
        return {"frame_steps": shown, "pause": pause if pause < shown else 0}

    # --- The result ---

    def labelled_as(self, variables: Variables) -> Variables:
        """A row has no time."""
        found = {}
        for name, variable in variables.items():
            output = {"outputs": "output", "classes": "classes"}.get(name, "target")
            axes = {"trial": "test_row", "channel": "input", "output": output}
            variable = variable.isel(time=0, missing_dims="ignore")
            dims = tuple(axes.get(str(axis), str(axis)) for axis in variable.dims)
            found[name] = labelled(dims, variable.values, variable.attrs["units"])
        return found

    def about_data(self) -> Variables:
        return {
            "test_row": labelled("test_row", self.parts.test.numbers),
            "test_layout": labelled((), self.test_layout),
        }

    @classmethod
    def learned_from(cls, result: Result, coding: Coding) -> tuple[Coding, dict[str, Any]]:
        return fit_results.learned_from(result, coding)

    @classmethod
    def own_test(cls, result: Result) -> tuple[Any, dict[str, Any]]:
        return fit_results.own_test(result)

    def default_rate(self) -> float:
        return float(1e-4 * min(self.batch, 25) ** 0.5)

    def for_tuning(self) -> dict[str, Any]:
        return super().for_tuning() | {"data": self.data.only_rows(np.sort(self.split()[1]))}

    def describe(self) -> str:
        if self.only_tests:
            return f"Rows: {len(self.parts.test):,} to test on"
        table, (_, train, test) = self.data, self.split()
        categories = fit_data.categories_of(table, self.input_names())
        skipped = len(getattr(self, "as_read", table)) - len(table)
        notes = {name: f" ({column[0].size} values)" for name, column in table.columns.items() if column.ndim > 1}
        notes |= {name: f" ({len(each)} categories)" for name, each in categories.items()}
        left_out = [*self.ignore, *table.origin.notes, *([f"{skipped:,} rows with gaps"] if skipped else [])]
        classes = f", {len(fit_data.labels_of(table, self.target[0])[0])} classes" if self.kind == "labels" else ""
        order = "shuffled" if self.shuffles else "in order"
        tested = f"{len(test):,} held out" if self.test is None else f"{len(self.test):,} others to test on"
        return (
            f"Rows: {len(table):,}, {order}; {len(train):,} to train on and {tested}\n"
            f"Inputs: {fit_data.listing([name + notes.get(name, '') for name in self.input_names()])}\n"
            f"Target: {fit_data.listing(self.target)} (kind: {self.kind}{classes})\n"
            f"Left out: {fit_data.listing(left_out, 80) or 'nothing'}"
        )


def _outlast(settings: FitSettings) -> bool:
    """Whether lagging neurons keep much of a row when the next one has been shown."""
    lagging = [model for model in listed(settings.neuron_model()) if only_lag(model)]
    taus = [float(np.max(model.typical_values().get("tau", 0))) for model in lagging]
    return 5 * max(taus, default=0) > float(settings.presentation)


def __getattr__(name: str) -> Any:
    """`predict` was here in the first release."""
    if name != "predict":
        raise AttributeError(name)
    return importlib.import_module("protocols").predict


fit = Task("fit", FitSettings, build, plot, positional=["data", "target"], objective=objective)
