"""Reads the files of NumPy, MATLAB, HDF5 and NetCDF as named arrays, without running anything in them."""

from __future__ import annotations

import functools
import math
import os
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from neuron_models import InputError

from .variables import Entry, Variables, blaming, check_unpacked, quoted, size_of

SUFFIXES = (".npz", ".npy", ".mat", ".h5", ".hdf5", ".nc", ".nc4")


def _npy_size(file: IO[bytes], stored: int, what: str) -> float:
    """From the header, which may claim any size."""
    version = np.lib.format.read_magic(file)
    read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError(
            f"{what} holds Python objects or rows of unequal length. Save a plain array: text as astype(str), and "
            "shorter trials padded with NaN."
        )
    if math.prod(shape) * dtype.itemsize > stored:
        raise EOFError("it is cut short")
    return size_of(shape, dtype.itemsize)


def _npy(path: Path) -> np.ndarray:
    with open(path, "rb") as file:
        check_unpacked(_npy_size(file, path.stat().st_size, quoted(path)), path)
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def _member_size(path: Path, member: zipfile.ZipInfo) -> list[float]:
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        return [_npy_size(file, member.file_size, quoted(path, member.filename.removesuffix(".npy")))]


def _member(path: Path, member: zipfile.ZipInfo) -> np.ndarray:
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        return np.lib.format.read_array(file, allow_pickle=False)


def _npz(path: Path) -> Variables:
    """Without the folders and hidden files that a desktop adds to an archive."""
    with zipfile.ZipFile(path) as archive:
        members = [each for each in archive.infolist() if not each.is_dir() and Path(each.filename).name[:1] != "."]
    return Variables(
        path,
        {
            member.filename.removesuffix(".npy"): Entry(
                functools.partial(_member_size, path, member), functools.partial(_member, path, member)
            )
            for member in members
        },
    )


def read_arrays(source: str | os.PathLike[str]) -> Variables | np.ndarray:
    """The arrays of a file by name, or the one of an ``.npy`` file."""
    path, suffix = Path(source), Path(source).suffix.lower()
    try:
        with open(path, "rb") as file:
            start = file.read(128)
    except OSError as error:
        raise InputError(f"The data file '{path}' cannot be read: {error.strerror}. Check the path.") from None
    with blaming(path):
        if suffix == ".npy":
            return _npy(path)
        if suffix == ".npz":
            return _npz(path)
        from . import hdf5, matlab  # their libraries take 20 MB, which other runs need not pay

        if start.startswith(b"MATLAB") or (suffix == ".mat" and not start.startswith(b"\x89HDF")):
            return matlab.read_matlab(path, start)
        return hdf5.read_netcdf3(path) if start.startswith(b"CDF") else hdf5.read_hdf5(path)
