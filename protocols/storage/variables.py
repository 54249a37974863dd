"""The named arrays of a file. Each is read when it is asked for, once the file's index has shown that it fits."""

from __future__ import annotations

import contextlib
import struct
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from neuron_models.errors import InputError, in_quotes

from .memory import memory_limit

_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, struct.error, EOFError, OSError, RuntimeError),
    *(ValueError, TypeError, LookupError, AttributeError, OverflowError),
)
RECIPES = "The manual's page 'NWB and MNE' shows how."


class CellGrid(list[Any]):
    """The cells of a MATLAB cell array that has several rows and columns, row by row."""

    def __init__(self, cells: Iterable[Any], layout: tuple[int, ...]) -> None:
        super().__init__(cells)
        self.layout = layout


def quoted(path: Path, name: str | None = None) -> str:
    """A file, or one of its variables, for a message."""
    return f"'{path}'" if name is None else f"'{name}' in '{path}'"


def check_unpacked(size: float, path: Path, name: str | None = None) -> None:
    if size > (limit := memory_limit()) / 10:
        raise InputError(
            f"{quoted(path, name)} unpacks to {size / 1e9:,.2f} GB, over a tenth of the memory ({limit / 1e9:.1f} GB). "
            "Use fewer rows or trials."
        )


def size_of(shape: Iterable[int] | None, itemsize: int) -> float:
    """In bytes. Narrow numbers count as 2 each, since they are widened to 8."""
    size = float(max(itemsize, 2))
    for length in shape or ():
        size *= length
    return size


@contextlib.contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Libraries report a damaged file in many ways."""
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"'{path}' is not a whole {path.suffix.lower()} file ({error}). Save it again.") from None


@dataclass(frozen=True)
class Entry:
    """A variable in a file's index. If it `has_fields`, `read` may give a dict, whose items are ``name.field``."""

    sizes: Callable[[], Iterable[float]]  # of its parts, in bytes
    read: Callable[[], Any]
    has_fields: bool = False


class Variables(Mapping[str, Any]):
    """What is wrong with a variable is raised only when that one is asked for."""

    def __init__(self, path: Path, entries: Mapping[str, Entry], coordinates: Collection[str] = ()) -> None:
        self.path, self.coordinates, self._entries = path, coordinates, entries
        self._read: dict[str, dict[str, Any]] = {}
        self._unpacked = 0.0

    @property
    def listed(self) -> list[str]:
        """The names in the index that are neither cells nor structs. Nothing is read for these."""
        return [name for name, entry in self._entries.items() if not entry.has_fields]

    def _items_of(self, name: str) -> dict[str, Any]:
        if name not in self._read:
            try:
                with blaming(self.path):
                    size, most = self._unpacked, memory_limit() / 10
                    for part in self._entries[name].sizes():
                        if (size := size + part) > most:
                            check_unpacked(size, self.path, name)
                    self._read[name], self._unpacked = dict(_flat(name, self._entries[name].read())), size
            except InputError as error:
                self._read[name] = {name: error}
        return self._read[name]

    def _find(self, name: str) -> str | None:
        """The entry that holds it. A path in an HDF5 file may start with a slash."""
        for key in (name, name.removeprefix("/")):
            if key in self._entries:
                return key
        for key, entry in self._entries.items():
            if entry.has_fields and name.startswith(f"{key}."):
                items = self._items_of(key)
                if name in items or isinstance(items.get(key), InputError):
                    return key
        return None

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and self._find(name) is not None

    def __getitem__(self, name: str) -> Any:
        if (key := self._find(name)) is None:
            raise KeyError(name)
        items = self._items_of(key)
        value = items.get(name, items.get(key))
        if value is None:
            raise InputError(f"{quoted(self.path, name)} is a struct. Name one of its fields: {in_quotes(items)}.")
        if isinstance(value, InputError):
            raise value
        return value

    def __iter__(self) -> Iterator[str]:
        for name, entry in self._entries.items():
            yield from self._items_of(name) if entry.has_fields else [name]

    def __len__(self) -> int:
        return sum(1 for _ in self)


def _flat(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for field, each in value.items():
            yield from _flat(f"{name}.{field}", each)
    else:
        yield name, value
