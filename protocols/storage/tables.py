"""The user's data, from arrays, ``.npz`` or CSV, as named columns."""

from __future__ import annotations

import collections
import csv
import io
import os
import re
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from neuron_models.errors import InputError, unknown

from .files import read_bytes, read_text

MISSING = {"", "na", "n/a", "nan", "null", "none", "#n/a", "?", "-"}
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class Table:
    """Arrays with one row per sample, of numbers or of text. `rows` has the row numbers that a user would see."""

    columns: Mapping[str, np.ndarray]
    rows: np.ndarray

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return f"<{len(self)} rows of {len(self.columns)} columns>"

    def column(self, name: str) -> np.ndarray:
        """A column that is checked for missing values."""
        if name not in self.columns:
            raise unknown("column", name, list(self.columns))
        values = self.columns[name]
        missing = np.isin(np.char.lower(values), list(MISSING)) if values.dtype.kind == "U" else ~np.isfinite(values)
        if values.dtype.kind == "U" and not any(_NUMBER.fullmatch(cell) for cell in set(values.ravel())):
            missing &= np.char.lower(values) != "none"  # a fair label
        if missing.any():
            row, *place = np.argwhere(missing)[0]
            raise InputError(
                f"Row {self.rows[row]}, column '{name}{''.join(f'[{k}]' for k in place)}' has the missing value "
                f"'{values[missing][0]}'. Fill it in, or remove the row."
            )
        return values

    def mostly_numbers(self, name: str) -> bool:
        """True also for a column of measurements with a stray word in it."""
        values = self.columns[name]
        return (
            values.dtype.kind != "U" or 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in values.ravel()) > values.size
        )

    def numbers(self, names: Iterable[str]) -> np.ndarray:
        """Columns side by side, as (rows, values)."""
        blocks = []
        for name in names:
            values = self.column(name)
            if values.dtype.kind == "U":
                cells = values.reshape(len(self), -1)[:, 0]
                row = next((k for k, cell in enumerate(cells) if not _NUMBER.fullmatch(cell)), 0)
                raise InputError(
                    f"Row {self.rows[row]}, column '{name}' has '{cells[row]}', which is not a plain number. "
                    f"Correct it, or leave the column out with --ignore '{name}'."
                )
            blocks.append(values.reshape(len(self), -1).astype(float))
        return np.concatenate(blocks, axis=1)


def _from_arrays(arrays: Mapping[Any, Any]) -> Table:
    columns: dict[str, np.ndarray] = {}
    for name in arrays:
        try:
            values = np.asarray(arrays[name])
        except ValueError:
            raise InputError(f"'{name}' holds Python objects or rows of unequal length. Use a plain array.") from None
        if values.dtype.kind == "O" and all(isinstance(v, int | float | None) for v in values.ravel()):
            values = values.astype(float)
        values = (
            values.astype(str) if values.dtype.kind in "OS" else values.astype(int) if values.dtype == bool else values
        )
        if values.ndim == 0 or values.size == 0 or values.dtype.kind not in "iufU":
            raise InputError(
                f"'{name}' has the shape {values.shape} and type {values.dtype}. Give rows of numbers or labels."
            )
        for other, first in list(columns.items())[:1]:
            if len(first) != len(values):
                raise InputError(
                    f"Column '{name}' has {len(values)} rows, but '{other}' has {len(first)}: row "
                    f"{min(len(first), len(values))} (from 0) lacks its partner. Give each one row per sample."
                )
        columns[str(name)] = values
    if not columns:
        raise InputError("The data has no columns. Give inputs and a target.")
    return Table(columns, np.arange(len(next(iter(columns.values())))))


def _records(text: str, delimiter: str, most: int | None = None) -> list[tuple[int, list[str]]]:
    reader, records = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True), []
    for cells in reader:
        cells = [cell.strip() for cell in cells]
        if any(cells) and not (cells[0].startswith("#") and not any(cells[1:])):
            records.append((reader.line_num, cells))
        if len(records) == most:
            break
    return records


def _delimiter(text: str) -> str:
    """The one that gives most rows the same number of cells, and more than one."""

    def regularity(delimiter: str) -> int:
        widths = [len(cells) for _, cells in _records(text, delimiter, 50)]
        width, count = collections.Counter(widths).most_common(1)[0] if widths else (0, 0)
        return count * (width > 1)

    return max("\t;|,", key=regularity)


def _typed(name: str, cells: Sequence[str], decimal_comma: bool, rows: Sequence[int]) -> np.ndarray:
    distinct = set(cells)
    if not all(_NUMBER.fullmatch(cell) for cell in distinct):
        return np.array(cells, dtype=str)
    wrong = "." if decimal_comma else ","
    for row, cell in zip(rows, cells, strict=True) if any(wrong in cell for cell in distinct) else ():
        if wrong in cell:
            raise InputError(
                f"Row {row}, column '{name}' has '{cell}', whose '{wrong}' may mark thousands or decimals. Save the "
                "file with decimal points and without thousands separators."
            )
    return np.array([cell.replace(",", ".") for cell in cells], dtype=float)


def _from_csv(path: Path) -> Table:
    text = read_text(path, "data file", psutil.virtual_memory().total // 40)
    declared = re.match(r'"?sep=(.)"?\n', text)
    text = text[declared.end() - 1 :] if declared else text
    try:
        records = _records(text, declared[1] if declared else _delimiter(text))
    except csv.Error as error:
        raise InputError(f"'{path}' is not CSV: {error}. Check its quotation marks.") from None
    while records and sum(map(bool, records[0][1])) < 2 and any(sum(map(bool, cells)) > 1 for _, cells in records):
        del records[0]  # a title
    if len(records) < 2:
        raise InputError(f"'{path}' has no rows below its header. Give a row of column names, then one row per sample.")
    (_, header), body = records[0], records[1:]
    if all(_NUMBER.fullmatch(cell) for cell in header):
        raise InputError(f"'{path}' starts with numbers. Add a first row that names the columns.")
    while not header[-1]:
        header.pop()
    for row, cells in body:
        if len(cells) < len(header) or any(cells[len(header) :]):
            place = (
                f"ends before column '{header[len(cells)]}'"
                if len(cells) < len(header)
                else f"goes on after column '{header[-1]}'"
            )
            raise InputError(
                f"Row {row} has {len(cells)} values, but the header has {len(header)}: it {place}. Correct the row."
            )
    for name, count in collections.Counter(filter(None, header)).items():
        if count > 1:
            raise InputError(f"'{path}' has {count} columns named '{name}'. Give each its own name.")
    rows, columns = [row for row, _ in body], {}
    for position, name in enumerate(header):
        cells = [record[position] for _, record in body]
        if name:
            columns[name] = cells
        elif any(cells) and cells not in ([str(k + first) for k in range(len(cells))] for first in (0, 1)):
            raise InputError(f"Column {position + 1} of '{path}' has values but no name. Name it in the header.")
    distinct = {cell for cells in columns.values() for cell in cells}
    comma = any("," in cell and _NUMBER.fullmatch(cell) and not _THOUSANDS.fullmatch(cell) for cell in distinct)
    return Table({name: _typed(name, cells, comma, rows) for name, cells in columns.items()}, np.array(rows))


def read_table(name: str, source: Any) -> Table:
    """From a path, a mapping of arrays (a DataFrame too), a pair (inputs, targets), or one array of inputs."""
    if isinstance(source, Table):
        return source
    if isinstance(source, tuple) and len(source) == 2:
        return _from_arrays({"x": source[0], "y": source[1]})
    if not isinstance(source, str | os.PathLike):
        return _from_arrays(source if hasattr(source, "keys") else {"x": source})
    if Path(source).suffix.lower() != ".npz":
        return _from_csv(Path(source))
    content = read_bytes(source, "data file")
    try:
        with np.lib.npyio.NpzFile(io.BytesIO(content), allow_pickle=False) as archive:
            size = sum(entry.file_size for entry in archive.zip.infolist()) if archive.zip else 0
            if size > psutil.virtual_memory().total / 10:
                raise InputError(
                    f"'{source}' unpacks to {size / 1e9:.1f} GB, over a tenth of the memory. Use fewer rows."
                )
            return _from_arrays(archive)
    except (zipfile.BadZipFile, EOFError, OSError) as error:
        raise InputError(f"'{source}' is not a whole .npz file ({error}). Save it again with numpy.savez.") from None
