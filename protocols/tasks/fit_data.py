"""What `fit` makes of a table: its kind, its inputs as numbers, and warnings where that is a guess."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping, Sequence

import numpy as np

from neuron_models.errors import warn

from ..storage import cells
from ..storage.tables import Table

MOST_GUESSED_CLASSES, MOST_CATEGORIES, MOST_NAMED = 100, 1000, 12
Categories = Mapping[str, Sequence[str]]  # of each input column that has any


def ignoring(name: str) -> str:
    return f"ignore={str(name)!r}"


def guess_kind(table: Table, targets: Sequence[str]) -> str:
    """Text is labels. So are few whole numbers, unless they thin out as counts do."""
    name, values = targets[0], table.columns[targets[0]]
    if len(targets) > 1 or values.size > len(values):
        return "series"
    if cells.is_text(values):
        return "series" if table.is_numbers_with_words(name) else "labels"
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if (distinct % 1).any() or len(distinct) > MOST_GUESSED_CLASSES:
        return "series"
    are_counts = len(distinct) > 10 and (counts <= 2).sum() >= 2
    if are_counts:
        warn(
            f"The target '{name}' has {len(distinct)} whole numbers, which are taken as amounts. For classes, "
            "pass kind='labels'."
        )
    elif len(distinct) > 2:
        warn(
            f"The target '{name}' has {len(distinct)} whole numbers, which are taken as classes. For amounts, "
            "such as counts, pass kind='samples' or kind='series'."
        )
    return "series" if are_counts else "labels"


def is_category(table: Table, name: str) -> bool:
    values = table.columns[name]
    if not cells.is_text(values) or name in table.origin.problems:
        return False
    return not table.is_numbers_with_words(name) and cells.as_days(values) is None


def categories_of(table: Table, names: Sequence[str]) -> dict[str, list[str]]:
    return {
        name: sorted(set(table.columns[name].ravel().tolist()) - cells.GAPS)
        for name in names
        if is_category(table, name)
    }


def input_problem(table: Table, name: str) -> str | None:
    """Why a column cannot be an input."""
    values = table.columns[name]
    if is_category(table, name):
        count = len(set(values.ravel().tolist()))
        if count <= min(MOST_CATEGORIES, max(len(table) / 2, 2)):
            return None
        problem = (
            f"Column '{name}' has {count:,} different texts in {len(table):,} rows, "
            f"such as '{values.flat[0][:40]}': too many for categories."
        )
        return (
            f"{problem} Leave it out with {ignoring(name)}, or write it as plain numbers, or as dates like 2024-01-31."
        )
    if cells.is_text(values) and cells.as_days(values) is not None:
        return None
    found = table.word_problem(name)
    return found and f"{found} Correct it, or leave the column out with {ignoring(name)}."


def encoded(table: Table, name: str, categories: Categories) -> np.ndarray:
    """One input column as (rows, values), with NaN in its gaps. A category that is not known is a gap."""
    values = table.columns[name]
    if name in categories:
        texts = table.typed.get(name, values)
        texts = texts if cells.is_text(texts) else np.char.mod("%.15g", texts)
        matches = texts.reshape(len(table), -1, 1).astype(object) == np.array(categories[name], object)
        return np.where(matches.any(axis=-1, keepdims=True), matches, np.nan).reshape(len(table), -1)
    if cells.is_text(values):
        days = cells.as_days(values)
        values = np.full(values.shape, np.nan) if days is None else days
    return np.asarray(values.reshape(len(table), -1), float)


def input_matrix(table: Table, names: Sequence[str], categories: Categories) -> np.ndarray:
    return np.concatenate([encoded(table, name, categories) for name in names], axis=1)


def labels_of(table: Table, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The classes, as they were typed, and each row's place among them."""
    values = table.columns[name].ravel()
    if name not in table.typed:
        return np.unique(
            values.astype(int) if values.dtype.kind == "f" and not (values % 1).any() else values, return_inverse=True
        )
    classes, first, codes = np.unique(table.typed[name], return_index=True, return_inverse=True)
    order = np.argsort(values[first], kind="stable")
    return classes[order], np.argsort(order)[codes]


def warn_of_look_alikes(classes: Sequence[object] | np.ndarray) -> None:
    seen: dict[str, str] = {}
    for label in map(str, classes):
        other = seen.setdefault(unicodedata.normalize("NFKC", label).casefold().strip().rstrip("."), label)
        if other != label:
            warn(f"The labels '{other}' and '{label}' count as two classes. Check the spelling.")


def _counts_rows(values: np.ndarray) -> bool:
    """Whether the values rise or fall with every row, or number the rows in some order."""
    steps = np.diff(values)
    return len(values) >= 10 and bool((steps > 0).all() or (steps < 0).all() or (np.diff(np.sort(values)) == 1).all())


def _lone_extreme(values: np.ndarray) -> int | None:
    """The row of a value that stretches the range tenfold."""
    distinct, first, counts = np.unique(values, return_index=True, return_counts=True)
    if len(distinct) < 10:
        return None
    core = distinct[-2] - distinct[1]
    for end, neighbour in ((0, 1), (-1, -2)):
        if abs(distinct[end] - distinct[neighbour]) > 9 * core and counts[end] <= max(1, len(values) / 5):
            return int(first[end])
    return None


def warn_of_doubts(table: Table, inputs: Sequence[str], numeric_targets: Sequence[str]) -> None:
    for name in (name for name in (*inputs, *numeric_targets) if not is_category(table, name)):
        block, where = encoded(table, name, {}), table.columns[name]
        if where.ndim > 2:
            warn(
                f"'{name}' has the shape {where.shape}, and fit flattens each row into one sample, as suits images. If "
                "its axes are (trial, time, channel), use the protocol 'trials'."
            )
        for place, values in enumerate(block.T[:MOST_CATEGORIES] if where.ndim < 3 else ()):
            label = name if where.ndim == 1 else f"{name}[{place}]"
            if name in inputs and (cells.is_text(where) or _counts_rows(values)):
                warn(
                    f"The input '{label}' looks like a row counter or a time. If the rows are sorted, it gives the "
                    f"answers away. Leave it out with {ignoring(name)}, unless it is a measurement."
                )
            if (row := _lone_extreme(values)) is not None:
                warn(
                    f"Row {table.rows[row]}, column '{label}' has {values[row]:g}, "
                    "which alone sets the column's range and "
                    f"squeezes the other values. If it marks a gap, pass missing={values[row]:g} and skip_gaps=True."
                )


def listing(names: Sequence[str], longest: int = 60) -> str:
    more = f" and {len(names) - MOST_NAMED:,} more" if len(names) > MOST_NAMED else ""
    return ", ".join(name[:longest] for name in names[:MOST_NAMED]) + more
