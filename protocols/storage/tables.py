"""The user's data, from arrays, data frames or files, as named columns."""

from __future__ import annotations

import collections
import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from neuron_models.errors import InputError, unknown

from . import arrays, cells
from .axes import rows_first
from .grids import NUMBER, read_rows
from .headers import find_layout, numbered, refuse
from .labels import plain
from .variables import Variables

GAP_ADVICE = "Fill it in, remove the row, or pass skip_gaps=True."


@dataclass(frozen=True)
class Reading:
    """How to read a file."""

    decimal: str | None = None
    sheet: str | None = None
    missing: tuple[str, ...] = ()  # further values that mark a gap
    expected: Collection[str] = ()  # names that the header is likely to have


@dataclass(frozen=True)
class Origin:
    """What reading found out beside the values. It is not stored."""

    notes: tuple[str, ...] = ()  # what was left out
    problems: Mapping[str, str] = field(default_factory=dict)  # by column; they count only if it is used
    empty_rows: tuple[int, ...] = ()
    has_header: bool = True
    gap_marks: Mapping[str, str] = field(default_factory=dict)  # how the first gap among numbers was typed


@dataclass(frozen=True)
class Table:
    """Arrays with one row per sample, of numbers or of text. `rows` has the row numbers that a user would see."""

    columns: Mapping[str, np.ndarray]
    rows: np.ndarray
    typed: Mapping[str, np.ndarray] = field(default_factory=dict)  # the text of numbers that may be labels, as 007
    left_out: tuple[str, ...] = ()  # names of columns whose values were dropped
    origin: Origin = field(default=Origin(), compare=False)

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return f"<{len(self)} rows of {len(self.columns)} columns>"

    def matches(self, name: str) -> list[str]:
        """The columns that a name may mean: without a header's '# ', in another case, or by their first header row."""
        if name in self.columns:
            return [name]
        found = [key for key in self.columns if key.lstrip("# ") == name.lstrip("# ")]
        if any("header rows" in note for note in self.origin.notes):
            found += [key for key in self.columns if key.startswith(f"{name}_")]
        return found or [key for key in self.columns if key.casefold() == name.casefold()]

    def find(self, name: str, flags: str = "target=... or ignore=...") -> str:
        """The one column that a name means."""
        found = [name] if name in self.left_out else self.matches(name)
        if len(found) != 1:
            hint = "" if self.origin.has_header else " The data has no header, so its columns are numbered."
            raise InputError(f"{unknown('column', name, list(self.columns)[:200])}{hint} Give {flags} one of them.")
        return found[0]

    def gaps(self, name: str) -> np.ndarray:
        """Where a column lacks a value, in the column's shape."""
        values = self.columns[name]
        if not cells.is_text(values):
            return np.asarray(~np.isfinite(values))
        distinct = set(values.ravel().tolist())
        marks = set(filter(cells.is_gap, distinct)) if self.is_numbers_with_words(name) else distinct & cells.GAPS
        return np.asarray(pd.Series(values.ravel(), dtype=object).isin(marks)).reshape(values.shape)

    def is_numbers_with_words(self, name: str) -> bool:
        """Whether a column of text is one of measurements with some stray words in it, rather than of labels."""
        counts = collections.Counter(self.columns[name].ravel().tolist())
        numbers = {cell: count for cell, count in counts.items() if NUMBER.fullmatch(cell)}
        words = [count for cell, count in counts.items() if cell not in numbers and cell not in cells.GAPS]
        like_labels = len(numbers) <= 20 and min([*words, *numbers.values()], default=0) >= 3
        return 2 * sum(numbers.values()) > sum(counts.values()) and not like_labels

    def gap_problem(self, name: str) -> str | None:
        gaps = self.gaps(name)
        if not gaps.any():
            return None
        row, *place = np.argwhere(gaps)[0]
        values, count = self.columns[name], gaps.reshape(len(self), -1).any(axis=1).sum()
        first = values[gaps][0] if cells.is_text(values) else self.origin.gap_marks.get(name, values[gaps][0])
        more = f", as do {count - 1:,} more rows" if count > 1 else ""
        return (
            f"Row {self.rows[row]}, column '{name}{''.join(f'[{k}]' for k in place)}' has the missing value "
            f"'{first}'{more}. {GAP_ADVICE}"
        )

    def word_problem(self, name: str) -> str | None:
        """For a column that must hold numbers."""
        if name in self.origin.problems or not cells.is_text(self.columns[name]):
            return self.origin.problems.get(name)
        first = self.columns[name].reshape(len(self), -1)[:, 0]
        rows = [k for k, cell in enumerate(first) if not NUMBER.fullmatch(cell) and not cells.is_gap(cell)]
        if not rows:
            return f"Column '{name}' holds its numbers as text, which pandas.to_numeric converts."
        more = f", as do {len(rows) - 1:,} more rows" if len(rows) > 1 else ""
        return (
            f"Row {self.rows[rows[0]]}, column '{name}' has '{first[rows[0]][:40]}', which is not a plain number{more}."
        )

    def column(self, name: str) -> np.ndarray:
        """A column that is checked for missing values."""
        name = self.find(name)
        refuse(list(filter(None, [self.origin.problems.get(name) or self.gap_problem(name)])))
        return self.columns[name]

    def numbers(self, names: Iterable[str]) -> np.ndarray:
        """Columns of numbers side by side, as (rows, values)."""
        names = [self.find(name) for name in names]
        refuse(list(filter(None, (self.word_problem(name) or self.gap_problem(name) for name in names))))
        return np.concatenate([self.columns[name].reshape(len(self), -1) for name in names], axis=1, dtype=float)

    def only_rows(self, chosen: np.ndarray) -> Table:
        columns, typed = (
            {name: values[chosen] for name, values in each.items()} for each in (self.columns, self.typed)
        )
        return replace(self, columns=columns, rows=self.rows[chosen], typed=typed)


def _column_of(name: str, given: Any) -> np.ndarray:
    """Numbers, with NaN in the gaps; or text, with nothing in them. Dates become text, and durations seconds."""
    try:
        values = plain(given)
    except ValueError:
        raise InputError(f"'{name}' holds Python objects or rows of unequal length. Use a plain array.") from None
    if values.dtype == object:
        return cells.as_text(values.ravel().tolist()).reshape(values.shape)
    return values.astype(int) if values.dtype == bool else values


def _from_arrays(given: Mapping[Any, Any], has_header: bool = True, unread: Mapping[str, str] | None = None) -> Table:
    """`unread` has what is wrong with further columns."""
    names = ["_".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in given]
    if len(set(names)) < len(names):
        raise InputError(f"The data has a column name twice among {names}. Give each column its own name.")
    turned = rows_first({name: given[key] for name, key in zip(names, given, strict=True)})
    found = {name: _column_of(name, values) for name, values in turned.items()}
    single = [
        name
        for name, values in found.items()
        if values.ndim == 0 or (values.size == 1 and any(len(np.atleast_1d(v)) > 1 for v in found.values()))
    ]
    columns, problems = {name: values for name, values in found.items() if name not in single}, dict(unread or {})
    if not columns:
        refuse(list(problems.values()))
        raise InputError("The data has no columns. Give inputs and a target, with one row per sample.")
    length = collections.Counter(map(len, columns.values())).most_common(1)[0][0]
    first = next(name for name, values in columns.items() if len(values) == length)
    for name, values in columns.items():
        if values.size == 0 or values.dtype.kind not in "iufUO":
            problems[name] = (
                f"'{name}' has the shape {values.shape} and type {values.dtype}. Give rows of numbers or labels."
            )
        elif len(values) != length:
            hint = " If its samples are in columns, transpose it." if length in values.shape else ""
            problems[name] = (
                f"Column '{name}' has {len(values)} rows, but '{first}' has {length}. "
                f"Give each one row per sample.{hint}"
            )
    columns |= {name: np.zeros(length) for name in problems}
    notes = tuple(f"'{name}', a single value" for name in single)
    return Table(
        columns, np.arange(length), left_out=tuple(single), origin=Origin(notes, problems, has_header=has_header)
    )


def _from_variables(found: Variables, names: Iterable[str]) -> Table:
    """What is wrong with a file's variable counts only if it is used. Empty ones are left out."""
    columns, unread = {}, {}
    for name in names:
        try:
            column = _column_of(name, value := found[name])
        except InputError as error:
            unread[name] = str(error)
        else:
            columns[name] = value if column.size else 0
    return _from_arrays(columns, unread=unread)


def _from_file_of_arrays(path: Path, expected: Collection[str]) -> Table:
    found = arrays.read_arrays(path)
    if isinstance(found, np.ndarray):
        return _from_matrix(found)
    names = [name for name in found if name in expected or name not in found.coordinates]
    if len(names) == 1 and names[0] not in expected:
        return _from_matrix(np.asarray(*rows_first({"x": found[names[0]]}).values()))
    return _from_variables(found, names)


def _from_matrix(values: np.ndarray) -> Table:
    """A file's one array: a matrix has numbered columns."""
    if values.dtype.names:
        return _from_arrays({name: values[name] for name in values.dtype.names})
    if values.ndim != 2:
        return _from_arrays({"x": values})
    return _from_arrays(dict(zip(numbered(values.shape[1]), values.T, strict=True)), has_header=False)


def _from_rows(path: Path, reading: Reading) -> Table:
    rows, delimiter = read_rows(path, reading.expected, reading.sheet)
    layout = find_layout(rows, delimiter, path, reading.expected)
    numbers = [row for row, _ in layout.body]
    texts = {name: cells.ungrouped([row[k] for _, row in layout.body]) for k, name in enumerate(layout.names) if name}
    del rows, layout.body
    decimal = reading.decimal or ("," if any(map(cells.shows_decimal_commas, texts.values())) else ".")
    columns, typed, problems, gap_marks = {}, {}, {}, {}
    for name in list(texts):
        column = texts.pop(name)
        values, doubt = cells.as_numbers(column, decimal, reading.decimal is not None, reading.missing)
        if values is not None and cells.spelling_matters(column, values):
            typed[name] = cells.as_text(column)
        if values is not None and np.isnan(values).any():
            gap_marks[name] = column[np.isnan(values).argmax()]
        if doubt is not None:
            problems[name] = (
                f"Row {numbers[column.index(doubt)]}, column '{name}' has '{doubt}', "
                "whose separator may mark thousands "
                "or decimals. Say which mark is the decimal one: decimal='.' or decimal=','"
            )
        columns[name] = cells.as_text(["" if c in reading.missing else c for c in column]) if values is None else values
    origin = Origin(tuple(layout.notes), problems, tuple(layout.empty_rows), layout.has_header, gap_marks)
    return Table(columns, np.array(numbers), typed, origin=origin)


def with_gaps(values: np.ndarray, missing: tuple[str, ...]) -> np.ndarray:
    """Without the values that mark a gap, however they were spelled."""
    marks = [float(mark) for mark in missing if NUMBER.fullmatch(mark) and "," not in mark]
    found = np.isin(values, missing if cells.is_text(values) else marks) if missing else np.False_
    return np.where(found, "" if cells.is_text(values) else np.nan, values) if found.any() else values


def read_table(name: str, source: Any, reading: Reading | None = None) -> Table:
    """From a path, a mapping of arrays (a DataFrame too), a pair (inputs, targets), or one array of inputs."""
    reading = reading or Reading()
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in arrays.SUFFIXES:
        table = _from_file_of_arrays(Path(source), reading.expected)
    elif isinstance(source, Variables):
        table = _from_variables(source, source)
    elif isinstance(source, str | os.PathLike):
        table = _from_rows(Path(source), reading)
    elif isinstance(source, tuple) and len(source) == 2:
        mixed = isinstance(source[0], pd.DataFrame) and not all(map(pd.api.types.is_numeric_dtype, source[0].dtypes))
        table = _from_arrays({**(source[0] if mixed else {"x": source[0]}), "y": source[1]})
    elif isinstance(source, Table):
        table = source
    elif isinstance(source, np.ndarray) and source.dtype.names:
        table = _from_matrix(source)
    else:
        table = _from_arrays(source if hasattr(source, "keys") and not isinstance(source, pd.Series) else {"x": source})
    return replace(table, columns={key: with_gaps(values, reading.missing) for key, values in table.columns.items()})


def read_matrix(path: str | os.PathLike[str]) -> np.ndarray:
    """A file that holds one matrix of numbers, with or without a header."""
    table = read_table("matrix", path)
    words = [name for name in table.columns if not NUMBER.fullmatch(name)]
    if 0 < len(words) <= len(table.columns) / 2 and not all(name.isdigit() for name in table.columns.keys() - words):
        raise InputError(f"The first row of '{path}' has '{words[0]}' among numbers. Correct it.")
    return table.numbers(table.columns)
