"""Reads the variables of an HDF5 or NetCDF file, with the names of their axes and their coordinates."""

from __future__ import annotations

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from neuron_models import InputError

from .memory import memory_limit
from .variables import RECIPES, Entry, Variables, check_unpacked, size_of

# What NetCDF writes for a masked value, where a variable names no fill value.
DEFAULT_FILLS = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36, "i4": -2147483647, "i8": -9223372036854775806}
Opener = Callable[[], xr.Dataset]


def _with_vectors(dataset: xr.Dataset, name: str) -> xr.DataArray:
    """With only those coordinates that lie along one axis."""
    array = dataset[name]
    return array.drop_vars([key for key, values in array.coords.items() if values.ndim != 1 or key == name])


def _netcdf_sizes(opened: Opener, name: str) -> list[float]:
    with opened() as dataset:
        array = _with_vectors(dataset, name)
        return [size_of(each.shape, each.dtype.itemsize) for each in (array, *array.coords.values())]


def _netcdf_variable(opened: Opener, name: str) -> xr.DataArray:
    with opened() as dataset:
        array = _with_vectors(dataset, name).load().copy()
    fill = DEFAULT_FILLS.get(array.dtype.str[1:])
    if fill is not None and (filled := array == np.array(fill, array.dtype)).any():
        array = array.where(~filled)
    with contextlib.suppress(ValueError, OverflowError), warnings.catch_warnings():  # unknown units leave numbers
        warnings.simplefilter("ignore")
        return xr.decode_cf(array.to_dataset(name="<values>"), mask_and_scale=False)["<values>"].load()
    return array


def _netcdf(path: Path, groups: dict[str, dict[str, Any]], oversize: dict[str, float]) -> Variables:
    """`groups` has the options that open each."""
    entries, coordinates = {}, set()
    for group, options in groups.items():
        opened = functools.partial(xr.open_dataset, path, decode_times=False, decode_timedelta=False, **options)
        with opened() as dataset:
            for key in map(str, dataset.variables):
                name = f"{group}/{'inputs' if key == '__xarray_dataarray_variable__' else key}".lstrip("/")
                entries[name] = Entry(
                    functools.partial(_netcdf_sizes, opened, key), functools.partial(_netcdf_variable, opened, key)
                )
                coordinates |= {name} if key in dataset.coords else set()
    for name, size in oversize.items():
        entries[name] = Entry(functools.partial(list, [size]), tuple)
    return Variables(path, entries, coordinates)


def read_netcdf3(path: Path) -> Variables:
    """This format is not compressed, and its library maps the whole file."""
    check_unpacked(path.stat().st_size, path)
    return _netcdf(path, {"": {"engine": "scipy"}}, {})


def _sizes(path: Path, name: str) -> Iterator[float]:
    with h5py.File(path) as file:
        dataset = file[name]
        yield size_of(dataset.shape, dataset.dtype.itemsize)
        if h5py.check_vlen_dtype(dataset.dtype) not in (None, str, bytes):
            yield path.stat().st_size  # rows of unequal length are in no index, and are not compressed


def _axis_name(axis: Any, place: int) -> str:
    return str(axis.label or (axis[0].name.rpartition("/")[2] if len(axis) else f"dim_{place}"))


def _dataset(path: Path, name: str) -> Any:
    with h5py.File(path) as file:
        dataset = file[name]
        values = np.zeros(0) if dataset.shape is None else np.asarray(dataset[()])
        for key in {"_FillValue", "missing_value"} & dataset.attrs.keys():
            gaps = np.isin(values, dataset.attrs[key])
            values = np.where(gaps, np.nan, values) if gaps.any() and values.dtype.kind in "iuf" else values
        if values.dtype.names or not any(axis.label or len(axis) for axis in dataset.dims):
            return values
        names = [_axis_name(axis, place) for place, axis in enumerate(dataset.dims)]
        scales = {
            axis_name: axis[0][()]
            for axis_name, axis, length in zip(names, dataset.dims, values.shape, strict=True)
            if len(axis) and axis[0].shape == (length,)
        }
        return xr.DataArray(values, dims=names, coords=scales)


def read_hdf5(path: Path) -> Variables:
    """A variable in a group is named by its path, as ``session1/rates``."""
    with h5py.File(path) as file:
        items: dict[str, Any] = {}
        file.visititems(items.__setitem__)
        if "nwb_version" in file.attrs:
            raise InputError(f"'{path}' is an NWB file. Bin its spikes with pynwb. {RECIPES}")
        if any("pandas_type" in item.attrs for item in items.values()):
            raise InputError(f"'{path}' holds a table of pandas. Pass pandas.read_hdf(path), or save it as .csv.")
        datasets = {name: item for name, item in items.items() if isinstance(item, h5py.Dataset)}
        if "_NCProperties" not in file.attrs and path.suffix.lower() not in (".nc", ".nc4"):
            entries = {
                name: Entry(functools.partial(_sizes, path, name), functools.partial(_dataset, path, name))
                for name in datasets
            }
            return Variables(path, entries, [name for name, item in datasets.items() if item.is_scale])
        most = memory_limit() / 10
        sizes = {name: size_of(item.shape, item.dtype.itemsize) for name, item in datasets.items()}
    oversize = {name: size for name, size in sizes.items() if size > most}  # xarray would read a coordinate at once
    groups = {
        group: {
            "engine": "h5netcdf",
            "group": group or None,
            "phony_dims": "access",
            "drop_variables": [name.rpartition("/")[2] for name in oversize if name.rpartition("/")[0] == group],
        }
        for group in dict.fromkeys(name.rpartition("/")[0] for name in sizes)
    }
    return _netcdf(path, groups, oversize)
