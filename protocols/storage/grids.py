"""Reads a text file or a spreadsheet as rows of cells, as typed and with the row numbers that a user sees."""

from __future__ import annotations

import collections
import csv
import datetime
import io
import re
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path

import pandas as pd

from neuron_models import InputError
from neuron_models.errors import in_quotes, unknown, warn

from .files import LOOK_ALIKES, read_bytes, read_text
from .memory import memory_limit
from .variables import RECIPES, check_unpacked

NUMBER = re.compile(r"[-+]?(?:\d++[.,]?\d*+|[.,]\d++)(?:[eE][-+]?\d++)?", re.ASCII)
Row = tuple[int, list[str]]
SAMPLE_ROWS = 50


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    lines: Iterator[str] = (
        line[0] for line in re.finditer(r".*\n|.+", text)
    )  # StringIO would copy it, at 4 bytes a letter
    if delimiter == " ":
        lines = (line.strip(" \t\n").replace("\t", " ") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        yield reader.line_num, [cell.strip() for cell in cells]


def _regularity(text: str, delimiter: str) -> int:
    """How many of the first rows have the same number of cells, if that is more than one."""
    sample = []
    for _, cells in _rows(text, delimiter):
        sample += [cells] if any(cells) and not cells[0].startswith("#") else []
        if len(sample) == SAMPLE_ROWS:
            break
    if delimiter == " ":  # spaces also stand in labels, in dates and after other separators
        has_numbers = 2 * sum(any(map(NUMBER.fullmatch, cells)) for cells in sample) >= len(sample)
        if not has_numbers or any(cell.endswith((",", ";")) or cell == "|" for cells in sample[-3:] for cell in cells):
            return 0
    width, count = collections.Counter(map(len, sample)).most_common(1)[0] if sample else (0, 0)
    return count * (width > 1)


def _text_rows(path: Path, expected: Collection[str]) -> tuple[list[Row], str]:
    text = read_text(path, "data file", memory_limit() // 40)
    declared = re.match(r'"?sep=(.)"?\n', text)
    text = text[declared.end() - 1 :] if declared else text
    limit = csv.field_size_limit(2**31 - 1)
    try:
        if declared:
            delimiter = declared[1]
        elif len(expected) == 1 and text.partition("\n")[0].strip('" ') in expected and '"' not in text:
            delimiter = ";"  # one column, in which a comma can only mark decimals
        else:
            delimiter = max("\t;|, ", key=lambda each: _regularity(text, each))
        return list(_rows(text, delimiter)), delimiter
    except csv.Error as error:
        raise InputError(f"'{path}' is not CSV: {error}. Check its quotation marks.") from None
    finally:
        csv.field_size_limit(limit)


def _as_typed(cell: object) -> str:
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return str(cell).translate(LOOK_ALIKES).strip()


def _sheet_rows(path: Path, sheet: str | None) -> list[Row]:
    content = read_bytes(path, "data file", memory_limit() // 40)
    try:
        check_unpacked(4 * sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist()), path)
        book = pd.ExcelFile(io.BytesIO(content), engine="openpyxl")
    except InputError:
        raise
    except (zipfile.BadZipFile, KeyError, OSError, ValueError, SyntaxError) as error:
        raise InputError(f"'{path}' is not a whole Excel file ({error}). Save it again as .xlsx or .csv.") from None
    names = [str(name) for name in book.sheet_names]
    if sheet is not None and sheet not in names:
        raise unknown("sheet", sheet, names)
    if sheet is None and len(names) > 1:
        warn(f"'{path}' has the sheets {in_quotes(names)}, and the first is read. Give sheet=... for another.")
    frame = pd.read_excel(book, sheet or names[0], header=None, dtype=object, na_filter=False)
    return [(number, [_as_typed(cell) for cell in cells]) for number, cells in enumerate(frame.to_numpy(), 1)]


def read_rows(path: Path, expected: Collection[str] = (), sheet: str | None = None) -> tuple[list[Row], str]:
    """All rows, the empty ones too; and the separator, which for a spreadsheet is empty."""
    if path.suffix.lower() in (".nwb", ".fif"):
        raise InputError(f"'{path}' needs pynwb or MNE to be cut into trials. {RECIPES}")
    if path.suffix.lower() in (".xls", ".ods", ".numbers", ".pkl", ".parquet", ".rds"):
        raise InputError(
            f"'{path}' is of a kind that is not read. Save it as .csv, .xlsx, .npz, .mat, .nc or .h5, or pass a "
            "DataFrame."
        )
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        return _sheet_rows(path, sheet), ""
    return _text_rows(path, expected)
