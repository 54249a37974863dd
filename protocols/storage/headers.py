"""Finds the table in a file's rows: its header, if it has one, its index, and the rows that are data."""

from __future__ import annotations

import collections
import itertools
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from neuron_models import InputError
from neuron_models.errors import warn

from .cells import is_gap
from .grids import NUMBER, SAMPLE_ROWS, Row

MOST_HEADER_ROWS, MOST_LISTED = 5, 8


@dataclass
class Layout:
    names: list[str]  # empty for a column that is left out
    body: list[Row]
    empty_rows: list[int]  # among the data
    notes: list[str] = field(default_factory=list)
    has_header: bool = True


def numbered(count: int) -> list[str]:
    return [f"column{number}" for number in range(1, count + 1)]


def refuse(problems: Sequence[str]) -> None:
    """Report all problems at once."""
    if problems:
        more = [f"There are {len(problems) - MOST_LISTED:,} more such problems."] if len(problems) > MOST_LISTED else []
        raise InputError("\n".join([*problems[:MOST_LISTED], *more]))


def _is_comment(cells: list[str], width: int) -> bool:
    marked = bool(cells) and cells[0].startswith("#") and not is_gap(cells[0])
    if width == 1:
        return marked and cells[0][1:2] in ("", " ", "#")
    return marked and (not any(cells[1:]) or len(cells) != width)


def _commented_header(comment: list[str], width: int, delimiter: str) -> list[str] | None:
    """NumPy's savetxt puts '# ' before the header, whose names may have another separator than the numbers."""
    text = delimiter.join(comment).lstrip("# ")
    for names in (re.split(r"\s*[,;\t]\s*", text), text.split()):
        if len(names) == width:
            return names
    return None


def _without_preamble(rows: list[Row], width: int, expected: Collection[str]) -> list[Row]:
    """Without titles and notes above the table."""
    for place, (_, cells) in enumerate(rows):
        filled = sum(map(bool, cells))
        under_an_index = len(cells) == width and not cells[0] and filled == width - 1
        is_title = filled < min(2, width) and not under_an_index and not set(cells) & set(expected)
        later = [len(other) for _, other in rows[place + 1 : place + 4]]
        is_note = len(cells) != width and width in later and _is_header_like(rows[place + 1 + later.index(width)][1])
        if not (is_title or is_note):
            return rows[place:]
    return rows


def _is_header_like(cells: list[str]) -> bool:
    return not any(map(NUMBER.fullmatch, cells))


def _numeric_columns(rows: list[Row], width: int) -> list[int]:
    sample = [cells for _, cells in rows[-SAMPLE_ROWS:] if len(cells) >= width]
    counts = [[bool(NUMBER.fullmatch(cells[k])) for cells in sample if not is_gap(cells[k])] for k in range(width)]
    return [k for k, each in enumerate(counts) if each and 2 * sum(each) >= len(each)]


def _starts_with_data(rows: list[Row], width: int, path: Path) -> bool:
    first, below = rows[0][1], [cells for _, cells in rows[1:] if len(cells) >= width]
    numeric = _numeric_columns(rows[1:] or rows, width)
    if len(first) < width or not any(NUMBER.fullmatch(first[k]) for k in numeric):
        return False
    if not all(NUMBER.fullmatch(first[k]) or is_gap(first[k]) for k in numeric):
        return False
    named = [cell for cell in first if cell]
    if named == [str(k) for k in range(len(named))] and (not first[0] or width > 2 or any("." in c for c in below[0])):
        warn(f"The first row of '{path}' counts from 0, and is read as the header, as pandas writes it.")
        return False
    recurring = []
    for k in (k for k in range(width) if k not in numeric and not is_gap(first[k])):
        others = {cells[k] for cells in below}
        if first[k] not in others and len(others) < len(below):
            return False  # a name above labels
        recurring.append(first[k] in others)
    return (all(recurring) and bool(first[0])) or not all(first[k].isdigit() for k in numeric if first[k])


def _header_rows(rows: list[Row], width: int) -> int:
    """Further header rows, such as units or DeepLabCut's, have words where two or more columns have numbers."""
    numeric, count = _numeric_columns(rows[1:], width), 1
    while len(numeric) > 1 and count < min(MOST_HEADER_ROWS, len(rows) - 1) and len(rows[count][1]) >= width:
        cells = [rows[count][1][k] for k in numeric]
        if all(map(is_gap, cells)) or any(re.match(r"[-+.,]?\d", cell) and cell != "1/s" for cell in cells):
            break
        count += 1
    return count


def _joined_names(levels: list[list[str]]) -> list[str]:
    if levels[0][0] == "scorer":  # DeepLabCut: the first column has the names of the levels, above the frame numbers
        levels = [["", *level[1:]] for level in levels[1:]]
    elif len(levels) > 1 and not any(levels[-1][1:]):  # pandas puts the name of the index in a row of its own
        levels = [["", *level[1:]] for level in levels[:-1]]
    return ["_".join(filter(None, parts)) for parts in itertools.zip_longest(*levels, fillvalue="")]


def _has_row_names(header: list[str], body: list[Row], delimiter: str) -> bool:
    """R writes no header cell for them. Among commas, decimal commas could give the same picture."""
    if not all(len(cells) == len(header) + 1 for _, cells in body) or not any(cells[-1] for _, cells in body):
        return False
    names = [cells[0] for _, cells in body]
    counted = names == [str(number) for number in range(1, len(names) + 1)]
    return len(set(names)) == len(names) and (delimiter != "," or counted or not any(map(NUMBER.fullmatch, names)))


def _check(layout: Layout, path: Path) -> None:
    names, problems = layout.names, []
    for row, cells in layout.body:
        if len(cells) < len(names) or any(cells[len(names) :]):
            place = (
                f"ends before column '{names[len(cells)]}'"
                if len(cells) < len(names)
                else f"goes on after column '{names[-1]}'"
            )
            problems.append(
                f"Row {row} has {len(cells)} values, but the header has {len(names)}: it {place}. Correct the row."
            )
    for name, count in collections.Counter(filter(None, names)).items():
        if count > 1:
            problems.append(f"'{path}' has {count} columns named '{name}'. Give each its own name.")
    refuse(problems)
    filled = [k for k in range(len(names)) if names[k] or any(cells[k] for _, cells in layout.body)]
    for position in (k for k in filled if not names[k]):
        cells = [record[position] for _, record in layout.body]
        if position != filled[0] and cells not in ([str(k + first) for k in range(len(cells))] for first in (0, 1)):
            problems.append(f"Column {position + 1} of '{path}' has values but no name. Name it in the header.")
        layout.notes.append(f"column {position + 1}, an index without a name")
    refuse(problems)


def _empty_rows(rows: list[Row], body: list[Row], width: int) -> list[int]:
    """Rows whose cells are all empty. In a single column that is a blank line, unless the file is double-spaced."""
    inside = [(row, cells) for row, cells in rows if body[0][0] - 2 < row < body[-1][0] and not any(cells)]
    blank_lines_count = len(body) < 3 or sum(not cells for _, cells in inside) < len(body) - 1
    return [row for row, cells in inside if len(cells) >= width or (width == 1 and blank_lines_count)]


def find_layout(rows: list[Row], delimiter: str, path: Path, expected: Collection[str] = ()) -> Layout:
    """`expected` are names that the header is likely to have."""
    filled = [row for row in rows if any(row[1])]
    plain = [cells for _, cells in filled[-SAMPLE_ROWS:] if not cells[0].startswith("#")]
    widths = collections.Counter(map(len, plain[1:] or plain))
    width = max(widths, key=lambda each: (widths[each], each == len(plain[0])), default=0)
    comments = list(itertools.takewhile(lambda row: row[1][0].startswith("#") and not is_gap(row[1][0]), filled))
    table = _without_preamble([row for row in filled if not _is_comment(row[1], width)], width, expected)
    if delimiter == " ":
        table = [row for row in table if row[1][0] != "#"]
    if not table:
        raise InputError(f"'{path}' has no rows. Give a row of column names, then one row per sample.")
    notes, has_header = [], True
    if _starts_with_data(table, width, path) and not (expected and set(expected) <= set(table[0][1])):
        names = _commented_header(comments[-1][1], width, delimiter) if comments else None
        names, body, has_header = names or numbered(width), table, names is not None
        while len(names) > 1 and not any(any(cells[len(names) - 1 :]) for _, cells in body):
            names = names[:-1]  # a separator at the end of each line
    else:
        count = _header_rows(table, min(width, len(table[0][1]))) if len(table) > 2 else 1
        count += count > 1 and len(table) > count + 1 and not any(table[count][1][1:])
        names, body = _joined_names([cells for _, cells in table[:count]]), table[count:]
        notes += [f"{count - 1} more header rows, which are joined to the names"] if count > 1 else []
        names = ["", *names] if body and _has_row_names(names, body, delimiter) else names
        while names and not names[-1]:
            names.pop()
    if not body:
        raise InputError(f"'{path}' has no rows below its header. Give a row of column names, then one row per sample.")
    layout = Layout(names, body, _empty_rows(rows, body, width), notes, has_header)
    _check(layout, path)
    return layout
