"""Trials from a long table, which has a row for each trial and time, and a column for each channel."""

from __future__ import annotations

import contextlib
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from neuron_models import InputError
from neuron_models.errors import in_quotes, warn

from . import cells
from .axes import role_of, uneven
from .headers import refuse
from .labels import missing
from .memory import check_memory
from .padding import gap_for
from .tables import Table
from .variables import Variables

_ABOUT_A_TRIAL = re.compile(
    r"(session|subject|participant|animal|mouse|rat|monkey|block|run|day)\W?_?(id|number)?", re.I
)
_ODD_NUMBER = re.compile(r"[^\w\s]{0,2}\d[\d\s',]*(\.\d*)?(e[-+]?\d+)?\s?[^\d\s]{0,4}", re.I)


def column_for(role: str, names: Iterable[str]) -> str | None:
    """The column of the trials or of the times: the one with that very word, or else the only one with a like name."""
    found = [name for name in names if role_of(name) == role]
    found = [name for name in found if re.match(rf"\W*{role}", name, re.I)] or found
    found = [name for name in found if name.casefold() == role] or found
    if len(found) > 1:
        raise InputError(f"Each of the columns {found} could hold the {role}. Name the right one '{role}'.")
    return found[0] if found else None


def with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(named) if named else frame


def _trial_columns(variables: Mapping[str, Any], rows: int) -> dict[str, np.ndarray]:
    """Those that are named for trials and have a value in each row. A variable that cannot be read is none."""
    found = {}
    for name in variables.listed if isinstance(variables, Variables) else variables:
        if role_of(name) == "trial" and "trial" in name.casefold():
            with contextlib.suppress(InputError):
                if getattr(variables[name], "shape", None) == (rows,):
                    found[name] = np.asarray(variables[name])
    return found


def warn_if_long(inputs: Any, beside: Mapping[str, Any]) -> None:
    """For a matrix of inputs, which is read as (trial, time), and the variables `beside` it."""
    if not isinstance(inputs, np.ndarray | pd.DataFrame) or inputs.ndim != 2:
        return
    if isinstance(inputs, pd.DataFrame):
        beside = dict(with_index_as_columns(inputs).items())
    for name, ids in _trial_columns(beside, len(inputs)).items():
        if 1 < len(pd.unique(ids)) <= len(ids) / 2 and np.mean(np.diff(pd.factorize(ids)[0]) == 0) >= 0.5:
            warn(
                f"Each row of the inputs is read as a trial of {inputs.shape[1]} frames, but '{name}' repeats as in "
                "a long table. If a row is a time point, give one table as the data, with a column for the trial, "
                "the time, each channel and the target."
            )
        elif name in getattr(inputs, "columns", ()):
            warn(f"The column '{name}' is read as a frame. Give inputs.drop(columns='{name}').")


def _values(table: Table, name: str, as_typed: bool = False) -> np.ndarray:
    """One value a row: numbers with NaN in the gaps, or text with nothing in them."""
    refuse([table.origin.problems[name]] if name in table.origin.problems else [])
    values = table.typed[name] if as_typed and name in table.typed else table.columns[name]
    if values.ndim != 1:
        raise InputError(f"'{name}' has the shape {values.shape}. Give it one value in each row.")
    if not cells.is_text(values):
        return values
    places, texts = pd.factorize(values)  # an accent is one letter on Windows, and may be two on a Mac
    spelled = np.array([unicodedata.normalize("NFC", text).strip() for text in texts])
    return np.where(table.gaps(name), "", spelled[places])


def _numbers(table: Table, name: str, advice: str) -> np.ndarray:
    """A DataFrame may hold them as text, which is read as that of a file is."""
    if name not in table.origin.problems and cells.is_text(table.columns[name]):
        numbers, _ = cells.as_numbers(_values(table, name).tolist(), ".", stated=False, missing=())
        if numbers is not None:
            return numbers
    if problem := table.word_problem(name):
        raise InputError(f"{problem} {advice}")
    return np.asarray(_values(table, name), float)


def _complete(table: Table, name: str, values: np.ndarray) -> np.ndarray:
    if (gaps := missing(values)).any():
        raise InputError(
            f"Row {table.rows[gaps.argmax()]} has no value in the column '{name}'. Give it one in every row."
        )
    return values


def _whole(values: np.ndarray) -> np.ndarray:
    """A file does not say whether 3 is 3.0."""
    is_whole = values.dtype.kind == "f" and (np.abs(values) < 2**53).all() and not (values % 1).any()
    return values.astype(int) if is_whole else values


def _times(table: Table, name: str) -> np.ndarray:
    days = cells.as_days(table.columns[name])
    seconds = _numbers(table, name, "Give the times as numbers.") if days is None else days * 86400
    return _complete(table, name, seconds)


@dataclass(frozen=True)
class _Places:
    """The trial and the frame of each row of a table."""

    ids: np.ndarray
    trial: np.ndarray
    frame: np.ndarray

    def spread(self, values: np.ndarray) -> np.ndarray:
        """A column as (trial, time)."""
        shape = (len(self.ids), self.frame.max() + 1)
        spread = np.full(shape, gap_for(values), values.dtype if values.dtype.kind == "U" else float)
        spread[self.trial, self.frame] = values
        return spread

    def first(self, values: np.ndarray) -> np.ndarray:
        rows = np.flatnonzero(self.frame == 0)
        return np.asarray(values[rows[np.argsort(self.trial[rows])]])

    def changes(self, values: np.ndarray) -> np.ndarray:
        """The rows that differ from the first of their trial."""
        first = self.first(values)[self.trial]
        return np.asarray((values != first) & ~(missing(values) & missing(first)))

    def is_constant(self, values: np.ndarray) -> bool:
        return not self.changes(values).any()

    def is_clock(self, values: np.ndarray) -> bool:
        """Whether it rises in every trial, by steps that are mostly even, as a time or a row number does."""
        if cells.is_text(values) or self.frame.max() < 2:
            return False
        steps = np.diff(self.spread(values), axis=1)
        steps = steps[~np.isnan(steps)]
        return bool(steps.size and steps.min() > 0 and uneven(steps)[0].mean() < 0.1)


def _check_times(table: Table, trial: str, time: str, ids: np.ndarray, order: np.ndarray, times: np.ndarray) -> None:
    """`ids` and `times` are those of the rows in `order`."""
    within = np.flatnonzero(ids[1:] == ids[:-1])
    steps = np.diff(times)[within]
    if (steps == 0).any():
        at, channel = within[(steps == 0).argmax()], next((n for n in table.columns if role_of(n) == "channel"), None)
        remedy = f"If trials are numbered anew in each session, give each its own number in '{trial}'."
        if channel is not None:
            remedy += (
                f" If each channel has its own rows, give it a column: table.pivot(index=['{trial}', '{time}', "
                f"TARGET], columns='{channel}', values=VALUE)."
            )
        raise InputError(
            f"Rows {table.rows[order[at]]} and {table.rows[order[at + 1]]} both have {trial} = {ids[at]} and "
            f"{time} = {times[at]:g}. {remedy}"
        )
    odd, usual = uneven(steps)
    if odd.any():
        at = within[odd.argmax()]
        raise InputError(
            f"In {trial} {ids[at]}, '{time}' goes from {times[at]:g} to {times[at + 1]:g} (row "
            f"{table.rows[order[at + 1]]}), but its usual step is {usual:g}. Frames are equally long: add the missing "
            "rows, or resample."
        )


def _trial_of_each_row(table: Table, name: str, has_times: bool) -> np.ndarray:
    """Merged cells leave a trial's name in its first row only. The times then show whether its rows belong together."""
    given = _values(table, name)
    named = ~missing(given)
    if name in table.typed and len(set(table.typed[name][named])) > len(set(given[named])):  # as 1.1 and 1.10
        given = _values(table, name, as_typed=True)
    if has_times and named[0] and len(set(given[named])) == named.sum() <= len(given) / 2:
        given = given[named][named.cumsum() - 1]
    return _whole(_complete(table, name, given))


def _as_counted(text: str) -> list[str | int]:
    """A key that sorts T2 before T10."""
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"(\d+)", text))]


def _places(table: Table, trial: str, time: str | None) -> _Places:
    ids, numbers = np.unique(_trial_of_each_row(table, trial, time is not None), return_inverse=True)
    if cells.is_text(ids):
        counted = sorted(range(len(ids)), key=lambda place: _as_counted(ids[place]))
        ids, numbers = ids[counted], np.argsort(counted)[numbers]
    times = np.arange(len(table), dtype=float) if time is None else _times(table, time)
    order = np.lexsort((times, numbers))
    if time is not None:
        _check_times(table, trial, time, ids[numbers[order]], order, times[order])
    elif np.count_nonzero(np.diff(numbers)) >= len(ids):
        raise InputError(
            f"The rows of a trial do not follow each other, and no column is named 'time'. Add one, or give each "
            f"trial its own number in '{trial}'."
        )
    frames = np.empty(len(table), int)
    frames[order] = np.arange(len(table)) - np.searchsorted(numbers[order], numbers[order])
    return _Places(ids, numbers, frames)


def _usual_inputs(table: Table, places: _Places, others: Sequence[str]) -> list[str]:
    """All other columns of numbers, but for the session and the like."""
    constant = [name for name in others if places.is_constant(_values(table, name))]
    texts = [name for name in others if _is_text(table, name) or table.gaps(name).all()]
    chosen = [
        name for name in others if name not in texts and not (name in constant and _ABOUT_A_TRIAL.fullmatch(name))
    ]
    if not chosen:
        raise InputError("The table has no column of inputs. Give each channel a column of numbers.")
    for name in texts:
        if name not in constant or table.gaps(name).all():
            warn(
                f"The column '{name}' is left out, as it holds no numbers. If the network is to see it, give it as "
                "numbers; else name the inputs: inputs='a,b'."
            )
    clocks = [name for name in chosen if role_of(name) == "time" or places.is_clock(_values(table, name))]
    if doubtful := [name for name in chosen if name in clocks or (name in constant and places.frame.any())]:
        warn(
            f"The columns {doubtful} are inputs, though they hold a time, a row number or one value for each trial. "
            "If they are not for the network to see, as a reaction time is not, name the inputs: inputs='a,b'."
            + (" Rows are sorted and checked by a column only if it is named 'time'." if clocks else "")
        )
    return chosen


def _is_text(table: Table, name: str) -> bool:
    """Numbers with stray words among them, or spelled as 1 234 or (5) or 12%, are not."""
    values = table.columns[name]
    if not cells.is_text(values):
        return False
    return 2 * sum(bool(_ODD_NUMBER.fullmatch(cell)) for cell in values[:1000].tolist()) < len(values[:1000])


def _targets(table: Table, places: _Places, names: Sequence[str], padding: np.ndarray) -> np.ndarray:
    """`padding` marks the rows after a trial's end, which need no target."""
    if len(names) > 1:
        advice = "Several targets must all be numbers."
        return np.stack([places.spread(_numbers(table, name, advice)) for name in names], axis=-1)
    (name,) = names
    if cells.is_text(table.columns[name]) and table.is_numbers_with_words(name):
        raise InputError(f"{table.word_problem(name)} Correct it.")
    values = _values(table, name, as_typed=name in table.typed and _are_codes(table, name))
    only_at_the_start = missing(values[places.frame > 0]).all()  # as a spreadsheet's merged cells are saved
    changes = places.changes(values) & ~padding
    if only_at_the_start or not changes.any():
        return _whole(places.first(values))
    if len(np.unique(places.trial[changes])) <= len(places.ids) / 5:
        row = changes.argmax()
        warn(
            f"'{name}' has one value for each trial, except in a few: trial {places.ids[places.trial[row]]} starts "
            f"with '{places.first(values)[places.trial[row]]}', and has '{values[row]}' in row {table.rows[row]}. "
            "So it is read as a target for each frame. Correct it, unless that is meant."
        )
    return places.spread(values)[:, :, None]


def _are_codes(table: Table, name: str) -> bool:
    """Whether numbers were typed as only labels are: as 007, or as 1.1 beside 1.10."""
    typed, values = table.typed[name][~table.gaps(name)], table.columns[name][~table.gaps(name)]
    return len(set(typed)) > len(set(values)) or any(re.match(r"0\d", cell) for cell in set(typed))


def from_long_table(
    table: Table, inputs: Sequence[str], targets: Sequence[str], unused: Sequence[str] = ()
) -> tuple[np.ndarray, np.ndarray | None, dict[str, Any]]:
    """The inputs, the targets, and further fields of `Trials`. Trials are sorted by their column, and rows by time."""
    channels = tuple(inputs)
    inputs = [table.find(name, "inputs=...") for name in inputs]
    targets = [table.find(name, "target=...") for name in targets]
    for name in (*inputs, *targets):
        if name not in table.columns:
            raise InputError(f"'{name}' is a single value. Give it one in each row.")
    free = [name for name in table.columns if name not in (*inputs, *targets, *unused)]
    trial, time = column_for("trial", free), column_for("time", free) or column_for("time", inputs)
    if trial is None:
        raise InputError(
            f"None of the columns {in_quotes(list(table.columns)[:20])} is named 'trial'. Give a row for each "
            "trial and time, with columns of those names; or use 'fit' for a table with a sample in each row."
        )
    places, others = _places(table, trial, time), [name for name in free if name not in (trial, time)]
    inputs = inputs or _usual_inputs(table, places, others)
    if time is not None:
        _warn_of_late_starts(places, trial, time, places.first(_times(table, time)))
    elif len(inputs) > 1 and not places.frame.any():
        warn(
            f"Each trial has one row, so it is read as one frame of {len(inputs)} channels. If the columns are time "
            "points, give (table[columns], table[target]); if not, 'fit' suits such a table."
        )
    size = 16.0 * len(places.ids) * (places.frame.max() + 1) * len(inputs)
    check_memory(size, "The inputs", "Use fewer or shorter trials.")
    advice = "Correct it, or name the inputs without it: inputs='a,b'."
    values = np.stack([places.spread(_numbers(table, name, advice)) for name in inputs], axis=-1)
    _check_gaps(table, places, values, inputs)
    readable = [n for n in others if n not in inputs and n not in table.origin.problems and table.columns[n].ndim == 1]
    described = {name: _values(table, name) for name in readable}
    padding = np.isnan(values[places.trial, places.frame, 0])
    coordinates = {
        name: _whole(places.first(each)) for name, each in described.items() if padding[places.changes(each)].all()
    }
    details = {
        "channels": channels or tuple(inputs),
        "coordinates": coordinates | {"trial": places.ids},
        "times": None if time is None else _shared_times(places, _times(table, time)),
    }
    return values, _targets(table, places, targets, padding) if targets else None, details


def _warn_of_late_starts(places: _Places, trial: str, time: str, starts: np.ndarray) -> None:
    """Trials may each start at their own time, but if only a few do, they are likely to have lost rows."""
    late = starts > starts.min()
    if 0 < late.mean() <= 1 / 5:
        warn(
            f"'{time}' starts at {starts.min():g} in most trials, but at {starts[late][0]:g} in {trial} "
            f"{places.ids[late][0]}. Frames are counted from a trial's first row: add the rows that are missing."
        )


def _check_gaps(table: Table, places: _Places, inputs: np.ndarray, names: Sequence[str]) -> None:
    """Rows without any input may pad a trial's end."""
    filled = ~np.isnan(inputs).all(axis=-1)
    running = np.logical_or.accumulate(filled[:, ::-1], axis=1)[:, ::-1]
    gaps = (running[:, :, None] & ~np.isfinite(inputs))[places.trial, places.frame]
    refuse(
        [
            f"Row {table.rows[rows.argmax()]}, column '{name}' lacks a number before its trial's end"
            + (f", as do {rows.sum() - 1:,} more rows" if rows.sum() > 1 else "")
            + ". Fill the gap, or remove the trial."
            for name, rows in zip(names, gaps.T, strict=True)
            if rows.any()
        ]
    )


def _shared_times(places: _Places, times: np.ndarray) -> np.ndarray | None:
    """The time of each frame, if it is the same in all trials."""
    usual = np.nanmax(places.spread(times), axis=0)
    return usual if np.allclose(times, usual[places.frame], rtol=0, atol=1e-6 * np.ptp(usual)) else None
