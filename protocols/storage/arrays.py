"""Reads NumPy's and MATLAB's files as named arrays, without running anything in them."""

from __future__ import annotations

import io
import os
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from neuron_models import InputError

from .files import read_bytes
from .memory import memory_limit

SUFFIXES = (".npz", ".npy", ".mat")


def check_unpacked(size: float, path: object) -> None:
    if size > memory_limit() / 10:
        raise InputError(f"'{path}' unpacks to {size / 1e9:.1f} GB, over a tenth of the memory. Use fewer rows.")


def _npy(file: io.BufferedIOBase, size: int, name: str, path: Path) -> np.ndarray:
    """The header is checked first, as it may claim any size."""
    version = np.lib.format.read_magic(file)
    read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError(f"'{name}' in '{path}' holds Python objects or rows of unequal length. Save a plain array.")
    if np.prod(shape, dtype=float) * dtype.itemsize > size:
        raise EOFError("it is cut short")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _npz(content: bytes, path: Path) -> dict[str, Any]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_unpacked(sum(entry.file_size for entry in archive.infolist()), path)
        names = {entry: entry.filename.removesuffix(".npy") for entry in archive.infolist()}
        return {name: _npy(archive.open(entry), entry.file_size, name, path) for entry, name in names.items()}  # type: ignore[arg-type]


def read_arrays(source: str | os.PathLike[str]) -> Mapping[str, Any] | np.ndarray:
    """The arrays of an ``.npz`` or ``.mat`` file by name, or the one of an ``.npy`` file."""
    path = Path(source)
    content, suffix = read_bytes(path, "data file"), path.suffix.lower()
    try:
        if suffix == ".npy":
            return _npy(io.BytesIO(content), len(content), "The array", path)
        if suffix == ".npz":
            return _npz(content, path)
        from .matlab import read_matlab  # its libraries take 20 MB, which other runs need not pay

        return read_matlab(content, path)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, TypeError, IndexError) as error:
        raise InputError(f"'{path}' is not a whole {suffix} file ({error}). Save it again.") from None
