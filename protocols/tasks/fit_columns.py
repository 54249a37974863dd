"""Which columns a network of `fit` reads, so that any other table is read by the same names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from neuron_models import InputError

from ..dataset import Dataset
from ..storage import cells
from ..storage.axes import as_frame, rows_first
from ..storage.headers import numbered, refuse
from ..storage.tables import Reading, Table, read_table
from . import fit_data


def names_in_pair(source: Any) -> tuple[str, ...]:
    """The column names of (DataFrame or xarray, targets), whose numbers are read as one matrix 'x'."""
    inputs = as_frame(_rows_first(source)[0]) if isinstance(source, tuple) and len(source) == 2 else None
    return tuple(map(str, inputs.columns)) if isinstance(inputs, pd.DataFrame) else ()


def _rows_first(parts: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(rows_first(dict(enumerate(parts))).values())


@dataclass(frozen=True)
class Columns:
    """`inputs` has the number of channels that each column gives. `within_x` names those of a matrix 'x'."""

    inputs: Mapping[str, int]
    categories: Mapping[str, Sequence[str]]
    targets: tuple[str, ...]
    within_x: tuple[str, ...] = ()

    @classmethod
    def of(cls, table: Table, targets: Sequence[str], ignored: Sequence[str], within_x: Sequence[str]) -> Columns:
        names = [name for name in table.columns if name not in (*targets, *ignored)]
        categories = fit_data.categories_of(table, names)
        widths = {name: table.columns[name][0].size * len(categories.get(name, "1")) for name in names}
        return cls(widths, categories, tuple(targets), tuple(within_x) if names == ["x"] else ())

    @property
    def width(self) -> int:
        return sum(self.inputs.values())

    @property
    def channels(self) -> tuple[str, ...]:
        """The inputs' names, by which they match the channels of `trials`; none unless each is one named column."""
        names = set(self.inputs)
        are_named = set(self.inputs.values()) == {1} and names != {"x"} and not names <= {*numbered(len(names) + 1)}
        return tuple(self.within_x or (self.inputs if are_named else ()))

    def read(self, source: Any, reading: Reading, with_targets: bool = True) -> Table:
        """A new table, with only these inputs, and with the targets if it has them."""
        reading = replace(reading, expected=(*self.inputs, *self.targets))
        is_pair = isinstance(source, tuple) and len(source) == 2
        source = _rows_first(source if is_pair else (source,))
        if self.within_x or list(self.inputs) != ["x"]:
            source = (as_frame(source[0]), *source[1:])
        if not is_pair:
            table = read_table("data", source[0], reading)
            return self._joined(table, self.inputs_of(table), self._targets_in(table) if with_targets else {})
        table = read_table("data", source[0], reading)
        if isinstance(source[0], pd.DataFrame) and list(self.inputs) == ["x"] and not self.within_x:
            table = read_table("data", source[0].to_numpy(), reading)
        wanted = read_table("data", (np.zeros(len(table)), source[1]), reading)
        refuse(list(wanted.origin.problems.values()))
        by_name = isinstance(source[1], pd.DataFrame) and len(self.targets) > 1
        targets = self._targets_in(read_table("data", source[1], reading)) if by_name else {}
        targets = targets or self._by_place(wanted.columns["y"])
        return self._joined(table, self.inputs_of(table), targets if with_targets else {})

    def _by_place(self, values: np.ndarray) -> dict[str, np.ndarray]:
        fits = values.ndim == 2 and values.shape[1] == len(self.targets)
        return dict(zip(self.targets, values.T, strict=True)) if fits else {self.targets[0]: values}

    def _targets_in(self, table: Table) -> dict[str, np.ndarray]:
        present = [name for name in self.targets if set(table.matches(name)) - self.inputs.keys()]
        if present and len(present) < len(self.targets):
            raise InputError(f"The data has only {present} of the targets {list(self.targets)}. Give all, or none.")
        found = {name: table.find(name) for name in present}
        refuse([table.origin.problems[name] for name in found.values() if name in table.origin.problems])
        return {name: table.typed.get(theirs, table.columns[theirs]) for name, theirs in found.items()}

    def _joined(self, table: Table, inputs: Table, targets: Mapping[str, np.ndarray]) -> Table:
        return replace(inputs, columns={**inputs.columns, **targets}, origin=replace(table.origin, problems={}))

    def inputs_of(self, table: Table) -> Table:
        """Its inputs under the network's names: by name, or by place where either has none."""
        names, given = list(self.inputs), [name for name in table.columns if name not in self.targets]
        unnamed = given == ["x"] or (not table.origin.has_header and not set(names) <= set(table.columns))
        if self.within_x and not unnamed:
            names = list(self.within_x)
        if unnamed and len(given) != len(names):
            given = list(table.columns) if given != ["x"] else given
        found = given if unnamed else [table.find(name) for name in names]
        as_matrix = len(found) != len(names) or names != list(self.inputs)
        pairs = {} if as_matrix else dict(zip(names, found, strict=True))
        categorical = {theirs for name, theirs in pairs.items() if name in self.categories}
        numeric = [name for name in found if name not in categorical and cells.as_days(table.columns[name]) is None]
        problems = [table.word_problem(name) for name in numeric if not table.gaps(name).all()]
        refuse([f"{problem} Correct it." for problem in problems if problem])
        if as_matrix:
            return Table({"x": fit_data.input_matrix(table, found, {})}, table.rows)
        columns = {name: table.columns[theirs] for name, theirs in pairs.items()}
        return Table(columns, table.rows, {name: table.typed[t] for name, t in pairs.items() if t in table.typed})

    def dataset(self, table: Table, are_labels: bool) -> Dataset:
        """A row that lacks an input is a trial without frames, and one that lacks a target is not scored."""
        names = list(self.inputs) if self.inputs.keys() <= table.columns.keys() else ["x"]
        inputs = fit_data.input_matrix(table, names, self.categories if names == list(self.inputs) else {})
        if inputs.shape[1] != self.width:
            raise InputError(
                f"The data has {inputs.shape[1]} inputs a row, but the network was trained on {self.width}. "
                "Give the same columns."
            )
        whole = np.isfinite(inputs).all(axis=1, keepdims=True)
        inputs = inputs if whole.all() else np.where(whole, inputs, np.nan)
        present = [name for name in self.targets if name in table.columns]
        targets: np.ndarray
        if not present:
            targets, known = np.zeros(len(table)), np.zeros((len(table), 1), bool)
        elif are_labels:
            if table.columns[present[0]].size != len(table):
                raise InputError(f"'{present[0]}' has several values a row, but a label is one. Give one for each row.")
            classes, codes = fit_data.labels_of(table, present[0])
            targets, known = classes[codes], ~table.gaps(present[0]).reshape(-1, 1)
        else:
            targets = np.concatenate([_numbers(table, name) for name in present], axis=1)
            known = np.isfinite(targets)
        outputs = tuple(present) if not are_labels and present and targets.shape[1] == len(present) else ()
        return Dataset(inputs[:, None], targets[:, None], (known & whole)[:, None], table.rows, self.channels, outputs)


def _numbers(table: Table, name: str) -> np.ndarray:
    values = table.columns[name].reshape(len(table), -1)
    try:
        return np.where(
            table.gaps(name).reshape(values.shape), "nan" if cells.is_text(values) else np.nan, values
        ).astype(float)
    except ValueError:
        raise InputError(f"{table.word_problem(name)} Correct it.") from None
