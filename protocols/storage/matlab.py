"""Reads the variables of a MATLAB file, of version 7.3 too."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from neuron_models import InputError

from .arrays import check_unpacked


def _from_matlab(name: str, value: Any, path: Path) -> dict[str, Any]:
    """A struct's fields become ``name.field``, and a cell array a list."""
    if isinstance(value, scipy.io.matlab.MatlabOpaque):
        raise InputError(
            f"'{path}' holds a MATLAB table, string or other object, which only MATLAB reads. Export it with "
            "writetable, or save plain arrays and cell arrays."
        )
    value = value.toarray() if hasattr(value, "toarray") else value
    if value.dtype.names:
        fields = {field: value[field].item() if value.size == 1 else value[field] for field in value.dtype.names}
        return {k: v for field, each in fields.items() for k, v in _from_matlab(f"{name}.{field}", each, path).items()}
    if value.dtype == object:
        cells = [np.asarray(cell) for cell in value.ravel()]
        return {name: ["".join(cell.ravel()) if cell.dtype.kind == "U" else cell for cell in cells]}
    return {name: np.char.rstrip(value) if value.dtype.kind == "U" else value}


def _from_hdf5(item: Any, file: h5py.File) -> Any:
    """MATLAB's version 7.3 stores arrays transposed, and text as character codes."""
    if h5py.check_ref_dtype(item.dtype):
        return [_from_hdf5(file[reference], file) for reference in item[()].T.ravel()]
    if item.attrs.get("MATLAB_class") != b"char":
        return item[()].T
    rows = ["".join(map(chr, row)).rstrip() for row in item[()].T]
    return rows[0] if len(rows) == 1 else np.array(rows)


def _mat(content: bytes, path: Path) -> dict[str, Any]:
    if b"MATLAB 7.3" not in content[:20]:
        listed = scipy.io.whosmat(io.BytesIO(content))
        check_unpacked(sum(8 * np.prod(shape, dtype=float) for _, shape, _ in listed), path)
        variables = {k: v for k, v in scipy.io.loadmat(io.BytesIO(content)).items() if not k.startswith("__")}
        return {k: v for name, value in variables.items() for k, v in _from_matlab(name, value, path).items()}
    with h5py.File(io.BytesIO(content)) as file:
        items: dict[str, Any] = {}
        file.visititems(lambda name, item: items.update({name: item}) if isinstance(item, h5py.Dataset) else None)
        check_unpacked(sum(item.nbytes for item in items.values()), path)
        if any("MATLAB_object_decode" in item.attrs for item in items.values()):
            _from_matlab("", scipy.io.matlab.MatlabOpaque(np.zeros(0)), path)
        return {name.replace("/", "."): _from_hdf5(item, file) for name, item in items.items() if name[0] != "#"}


def _without_matlabs_axes(value: Any) -> Any:
    """MATLAB has no vectors, only matrices of one row or column."""
    if isinstance(value, list):
        return [cell.item() if np.size(cell) == 1 and not isinstance(cell, str) else cell for cell in value]
    return value.ravel() if np.ndim(value) == 2 and 1 in value.shape else value


def read_matlab(content: bytes, path: Path) -> dict[str, Any]:
    try:
        return {name: _without_matlabs_axes(value) for name, value in _mat(content, path).items()}
    except scipy.io.matlab.MatReadError as error:
        raise ValueError(str(error)) from None
