"""Turns a column's cells into numbers or text, and says where that is in doubt."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from .grids import NUMBER

# In any column; among numbers, in any case and with a few more. So 'Na' and '-' can be labels.
GAPS = {
    "",
    "NA",
    "N/A",
    "n/a",
    "NaN",
    "nan",
    "NaT",
    "<NA>",
    "NULL",
    "?",
    "#N/A",
    "#DIV/0!",
    "#VALUE!",
    "#NUM!",
    "#REF!",
    "#NAME?",
    "#NULL!",
}
_GAPS_AMONG_NUMBERS = {*(gap.lower() for gap in GAPS), "none", "-", ".", "inf", "-inf", "+inf", "-nan"}
_ALL_NUMBERS = re.compile(rf"(?:{NUMBER.pattern}\n)*+", re.ASCII)
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:[{other}]\d*)?") for mark, other in (".,", ",.")
}
_SPACED = re.compile(r"^[-+]?[1-9]\d{0,2}(?:[ ']\d{3})+(?:[.,]\d*)?$", re.ASCII | re.MULTILINE)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[-+]\d\d:?\d\d)?)?")
WIDEST_TEXT = 64  # an array of fixed width would take that of its longest cell for every row


def is_gap(cell: str) -> bool:
    """Whether a cell among numbers stands for a missing one."""
    return cell.lower() in _GAPS_AMONG_NUMBERS


def is_text(values: np.ndarray) -> bool:
    return values.dtype.kind in "UO"


def as_text(cells: Sequence[str] | np.ndarray) -> np.ndarray:
    flat = np.ravel(cells) if isinstance(cells, np.ndarray) else cells
    return np.array(cells, dtype=str if max(map(len, flat), default=0) <= WIDEST_TEXT else object)


def ungrouped(cells: list[str]) -> list[str]:
    """A column of numbers without the spaces or apostrophes between their thousands; any other column as it is."""
    if not _SPACED.search("\n".join(cells)):
        return cells
    plain = [re.sub("[ ']", "", cell) if _SPACED.fullmatch(cell) else cell for cell in cells]
    return plain if all(NUMBER.fullmatch(cell) or is_gap(cell) for cell in set(plain)) else cells


def shows_decimal_commas(cells: Sequence[str]) -> bool:
    """Whether a cell has a comma that cannot mark thousands."""
    if "," not in "".join(cells):
        return False
    return any("," in cell and NUMBER.fullmatch(cell) and not _GROUPED[","].fullmatch(cell) for cell in set(cells))


def _doubt(cells: Sequence[str], decimal: str) -> str | None:
    """A cell whose separator may mark thousands."""
    other, joined = "," if decimal == "." else ".", "".join(cells)
    if other in joined:
        return next(cell for cell in cells if other in cell)
    if (
        decimal == "." and "." in joined and re.search(r"\n-?\d{3}\n", "\n".join(["", *cells, ""]))
    ):  # as 1.010 after 980
        pointed = [cell for cell in cells if "." in cell]
        are_grouped = all(re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", cell) for cell in pointed)
        if are_grouped and all(len(cell.lstrip("-")) <= 3 for cell in cells if "." not in cell):
            return pointed[0]
    return None


def as_numbers(
    cells: Sequence[str], decimal: str, stated: bool, missing: Collection[str]
) -> tuple[np.ndarray | None, str | None]:
    """The column as numbers, with NaN in its gaps, or None if it has other text; and a cell that is in doubt.

    If the `decimal` mark is `stated`, the other one marks thousands.
    """
    other, present, plain = "," if decimal == "." else ".", cells, cells
    if missing or not _ALL_NUMBERS.fullmatch("\n".join(cells) + "\n") or any("\n" in cell for cell in cells):
        gaps = {cell for cell in set(cells) if is_gap(cell) or cell in missing}
        present = [cell for cell in cells if cell not in gaps]
        if not present or not all(NUMBER.fullmatch(cell) or _GROUPED[other].fullmatch(cell) for cell in set(present)):
            return None, None
        plain = ["nan" if cell in gaps else cell for cell in cells]
    if stated:
        doubt = next((cell for cell in present if other in cell and not _GROUPED[other].fullmatch(cell)), None)
    else:
        doubt = _doubt(present, decimal)
    if doubt is not None:
        return None, doubt
    if decimal == "," or stated:
        plain = [cell.replace(other, "").replace(",", ".") for cell in plain]
    return np.array(plain, dtype=float), None


def spelling_matters(cells: Sequence[str], numbers: np.ndarray) -> bool:
    """Whether these numbers could be labels that would not come back as they were typed, such as 007 or 1.10."""
    if len(set(cells[:1000])) > 900:
        return False
    pairs = {cell: number for cell, number in zip(cells, numbers.tolist(), strict=True) if number == number}
    if len(pairs) > len(cells) / 2:
        return False
    if all(re.fullmatch(r"-?(0|[1-9]\d{0,14})\.0", cell) for cell in pairs):
        return False  # whole numbers that passed through floats
    return any(cell != (str(int(number)) if number.is_integer() else repr(number)) for cell, number in pairs.items())


def as_days(values: np.ndarray) -> np.ndarray | None:
    """Dates such as 2024-01-31 as days since 1970; None for other text."""
    distinct = set(values.ravel().tolist()) - GAPS if is_text(values) else set()
    if not distinct or values.ndim != 1 or not all(map(_ISO_DATE.fullmatch, distinct)):
        return None
    times = pd.to_datetime(pd.Series(values), format="ISO8601", utc=True, errors="coerce")
    return np.asarray((times - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1), float)
