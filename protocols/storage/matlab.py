"""Reads the variables of a MATLAB file: up to version 7 with SciPy, and version 7.3 with pymatreader.

Both are brought to one form. A struct is a dict, a cell array a list, and an array of structs a dict of lists.
"""

from __future__ import annotations

import functools
import io
import math
import struct
import tempfile
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pymatreader
import scipy.io
import scipy.sparse

from neuron_models import InputError

from .variables import CellGrid, Entry, Variables, check_unpacked, quoted, size_of

# From the description of the MAT-file format: the length of its header, a type of element, and classes of arrays.
HEADER, COMPRESSED, CELL, STRUCT, SPARSE, OPAQUE = 128, 15, 1, 2, 5, 17
VERSION_73 = b"\0\2IM"  # the end of the header
OBJECT_MARK = 0xDD000000  # the first of the numbers that stand for an object


def _is_object(value: Any) -> bool:
    kinds = scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabFunction | scipy.io.matlab.MatlabObject
    is_marked = getattr(value, "dtype", None) == np.uint32 and np.ravel(value)[:1].tolist() == [OBJECT_MARK]
    return value is None or isinstance(value, kinds) or is_marked


def _cells(cells: list[Any], shape: tuple[int, ...] = ()) -> Any:
    """Values from `_plain` as a list of numbers, texts or trials; or, if they are like structs, as their fields."""
    for cell in cells:
        if isinstance(cell, InputError):
            return cell
    if cells and all(isinstance(cell, dict) and cell.keys() == cells[0].keys() for cell in cells):
        return {field: _cells([cell[field] for cell in cells], shape) for field in cells[0]}
    layout = tuple(length for length in shape if length > 1)
    return CellGrid(_squeezed(cells), layout) if len(layout) > 1 else _squeezed(cells)


def _squeezed(cells: list[Any]) -> list[Any]:
    """Without the axes of length 1 that MATLAB gives to every number and vector."""
    cells = [np.squeeze(cell) if isinstance(cell, np.ndarray) else cell for cell in cells]
    cells = [cell.item() if isinstance(cell, np.ndarray) and cell.size == 1 else cell for cell in cells]
    arrays = [cell for cell in cells if isinstance(cell, np.ndarray) and cell.size]
    if not arrays:  # [] stands for a missing label
        gap = "" if any(isinstance(cell, str) for cell in cells) else np.nan
        return [gap if isinstance(cell, np.ndarray) else cell for cell in cells]
    widths = {cell.shape[1:] for cell in arrays if cell.ndim == 2}  # among matrices, a row is a trial of one frame
    return [cell[None] if isinstance(cell, np.ndarray) and {cell.shape} == widths else cell for cell in cells]


def _plain(value: Any, path: Path, name: str, shape: tuple[int, ...] = ()) -> Any:
    """`shape` is that of the cell array, if `value` is a list of its cells."""
    if scipy.sparse.issparse(value):
        check_unpacked(size_of(value.shape, 8), path, name)
        value = value.toarray()
    if _is_object(value):
        return InputError(
            f"{quoted(path, name)} holds a MATLAB table, string, categorical or other object, which only MATLAB reads. "
            "Save cellstr(...) or double(...) of it, or export a table with writetable."
        )
    if isinstance(value, dict):
        return {field: _plain(value[field], path, name) for field in sorted(value)}  # pymatreader has them in no order
    if isinstance(value, list):
        return _cells([_plain(cell, path, name) for cell in value], shape)
    value = np.asarray(value)
    if value.dtype.names:
        fields = {field: value[field].item() if value.size == 1 else value[field] for field in value.dtype.names}
        return {field: _plain(each, path, name) for field, each in fields.items()}
    if value.dtype == object:
        return _plain(list(value.ravel()), path, name, value.shape)
    value = np.char.rstrip(value.reshape(-1)) if value.dtype.kind == "U" else value
    return value.ravel() if value.ndim == 2 and 1 in value.shape else value  # MATLAB has no vectors


def _elements(data: bytes, order: str) -> Iterator[bytes]:
    """Those at the start of an array: its flags, its shape and its name."""
    while True:
        (kind,) = struct.unpack_from(f"{order}I", data)
        start, size = (4, kind >> 16) if kind >> 16 else (8, struct.unpack_from(f"{order}I", data, 4)[0])
        yield data[start : start + size]
        data = data[math.ceil((start + size) / 8) * 8 :]  # each is padded to 8 bytes


def _read_5(path: Path, name: str, start: int, length: int) -> Any:
    """SciPy gets a file of this variable alone, so that no other can fail it."""
    with open(path, "rb") as file:
        header = file.read(HEADER)
        file.seek(start)
        content = header + file.read(length)
    (value,) = (each for key, each in _loaded(io.BytesIO(content)).items() if not key.startswith("__"))
    return _plain(value, path, name)


def _loaded(file: Any, **options: Any) -> dict[str, Any]:
    try:
        return dict(scipy.io.loadmat(file, **options))
    except scipy.io.matlab.MatReadError as error:
        raise ValueError(str(error)) from None


def _index_5(path: Path, order: str) -> Iterator[tuple[str, Entry]]:
    """scipy.io.whosmat gives no size for cells and structs, and fails on objects."""
    end = path.stat().st_size
    with open(path, "rb") as file:
        start = HEADER
        while end - start >= 8:
            file.seek(start)
            data = file.read(4096)
            kind, length = struct.unpack_from(f"{order}II", data)
            if start + 8 + length > end:
                raise EOFError("it is cut short")
            data = zlib.decompressobj().decompress(data[8:], 1024) if kind == COMPRESSED else data
            size, elements = float(struct.unpack_from(f"{order}I", data, 4)[0]), _elements(data[8:], order)
            of_class = struct.unpack_from(f"{order}I", next(elements))[0] & 0xFF
            shape = [] if of_class == OPAQUE else np.frombuffer(next(elements), f"{order}i4").tolist()
            size = max(size, size_of(shape, 8 if of_class in (CELL, STRUCT, SPARSE) else 1))
            if name := next(elements).decode("latin-1"):
                read = functools.partial(_read_5, path, name, start, 8 + length)
                yield name, Entry(functools.partial(list, [size]), read, of_class in (CELL, STRUCT))
            start += 8 + length


def _read_4(path: Path, name: str) -> Any:
    return _plain(_loaded(path, variable_names=[name])[name], path, name)


def _index_4(path: Path) -> Iterator[tuple[str, Entry]]:
    try:
        listed = scipy.io.whosmat(path)
    except scipy.io.matlab.MatReadError as error:
        raise ValueError(str(error)) from None
    for name, shape, _ in listed:
        yield name, Entry(functools.partial(list, [size_of(shape, 8)]), functools.partial(_read_4, path, name))


def _parts(item: Any) -> Iterator[float]:
    if "MATLAB_sparse" in item.attrs:
        yield size_of((int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1), 8)
    elif isinstance(item, h5py.Group):
        for field in item.values():
            yield from _parts(field)
    else:
        yield size_of(item.shape, item.dtype.itemsize)
        for reference in item[()].ravel() if h5py.check_ref_dtype(item.dtype) else ():
            yield from _parts(item.file[reference])


def _sizes_73(path: Path, keys: tuple[str, ...]) -> Iterator[float]:
    with h5py.File(path) as file:
        yield from _parts(file["/".join(keys)])


def _decoded_73(path: Path, name: str) -> Any:
    """pymatreader reads whole variables, so it gets a file whose only one is a link to this variable or field."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of objects, which get an error if they are used
        with h5py.File(link := Path(folder) / "link.mat", "w", userblock_size=512) as file:
            file["value"] = h5py.ExternalLink(str(path.resolve()), name)
        with open(link, "r+b") as start:
            start.write(b"MATLAB 7.3".ljust(HEADER - len(VERSION_73)) + VERSION_73)
        return pymatreader.read_mat(link)["value"]


def _read_73(path: Path, keys: tuple[str, ...]) -> Any:
    """pymatreader drops every axis of length 1, and lists cells by columns. The index has their true shape."""
    with h5py.File(path) as file:
        item = file["/".join(keys)]
        is_array = isinstance(item, h5py.Dataset) and "MATLAB_empty" not in item.attrs
        shape, of_class = item.shape[::-1] if is_array else (), item.attrs.get("MATLAB_class")
        has_cells = is_array and h5py.check_ref_dtype(item.dtype)
    value = _decoded_73(path, "/".join(keys))
    if shape and has_cells:
        cells = [value] if np.prod(shape) == 1 and of_class == b"cell" else value
        value = [cells[place] for place in np.arange(len(cells)).reshape(shape, order="F").ravel()]
    elif shape and of_class == b"char":
        value = np.array(list(value) if shape[0] > 1 else [value])
    elif shape and value is not None:
        value = np.reshape(value, shape)
    return _plain(value, path, ".".join(keys), shape)


def _index_73(path: Path, group: h5py.Group, above: tuple[str, ...] = ()) -> Iterator[tuple[str, Entry]]:
    for key in (key for key in group if not key.startswith("#")):
        item, keys = group[key], (*above, key)
        if isinstance(item, h5py.Group) and "MATLAB_sparse" not in item.attrs:
            yield from _index_73(path, item, keys)
        else:
            sizes, read = functools.partial(_sizes_73, path, keys), functools.partial(_read_73, path, keys)
            has_cells = isinstance(item, h5py.Dataset) and bool(h5py.check_ref_dtype(item.dtype))
            yield ".".join(keys), Entry(sizes, read, has_cells)


def read_matlab(path: Path, start: bytes) -> Variables:
    """`start` has the file's first bytes."""
    if start.startswith(b"MATLAB 7.3") or start.endswith(VERSION_73):
        with h5py.File(path) as file:
            return Variables(path, dict(_index_73(path, file)))
    if start.startswith(b"# Created by Octave"):
        raise InputError(f"'{path}' is in Octave's text format. Save it with save -v7.")
    order = {b"IM": "<", b"MI": ">"}.get(start[HEADER - 2 : HEADER])
    return Variables(path, dict(_index_5(path, order) if order else _index_4(path)))
