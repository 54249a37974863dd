"""What a file holds beside the data never matters, and its index decides whether it is read."""

import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
from trial_forms import cell, save_7, save_73, save_h5

from neuron_models import InputError
from protocols.storage import memory
from protocols.storage.arrays import read_arrays
from protocols.storage.tables import read_table
from protocols.storage.trials import read_trials

X, Y = np.random.default_rng(0).normal(size=(4, 3, 2)), np.arange(4) % 2
both_versions = pytest.mark.parametrize("save", [save_7, save_73])


@both_versions
@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (X[:, :1], X[:, :1]),
        (X[:1], X[:1]),
        (np.array(["L", "R", "L"]), ["L", "R", "L"]),
        (np.array(["up", "down"]), ["up", "down"]),
        (cell(["up", "", "L"]), ["up", "", "L"]),
        (cell([1.0, np.zeros((0, 0)), 3.0]), [1, np.nan, 3]),
        (cell([X[0]]), [X[0]]),
        (cell([X[0], X[1, :1]]), [X[0], X[1, :1]]),
        (cell([X[0, :, :1].T, X[1, :2, :1]]), [X[0, :, 0], X[1, :2, 0]]),
        (cell(list(np.arange(6.0))).reshape(2, 3), list(range(6))),
    ],
)
def test_matlabs_values(tmp_path, save, value, expected):
    if save is save_73 and value.dtype == object and any(np.size(item) == 0 for item in value):
        value = cell([[] if np.size(item) == 0 else item for item in value])
    save(tmp_path / "a.mat", {"a": value})
    found = read_arrays(tmp_path / "a.mat")["a"]
    for one, wanted in zip(found, expected, strict=True):
        np.testing.assert_array_equal(one, wanted)
        assert np.shape(one) == np.shape(wanted)


@both_versions
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_grid_of_cells_is_paired_with_a_grid_of_labels(tmp_path, save):
    inputs, labels = np.arange(36.0).reshape(6, 3, 2), np.arange(6.0).reshape(2, 3)
    cells = {"x": cell(inputs).reshape(2, 3), "cells": cell(labels.ravel()).reshape(2, 3)}
    save(path := tmp_path / "a.mat", cells | {"matrix": labels, "column": labels.ravel("F")})
    for target in ("cells", "matrix"):
        trials = read_trials(path, target=target)
        assert (trials.inputs[:, 0, 0] / 6).tolist() == trials.targets.tolist() == list(range(6))
    with pytest.warns(UserWarning, match="row by row"):
        read_trials(path, target="column")


def test_matlabs_objects_matter_only_if_they_are_used(tmp_path):
    save_73(path := tmp_path / "a.mat", {"x": X, "y": Y, "info": {"rate": 30}})
    with h5py.File(path, "r+") as file:
        file["info/names"] = np.array([[0xDD000000, 2, 1, 1, 1, 1]], "u4")
        file["info/names"].attrs.update(MATLAB_class=np.bytes_("categorical"), MATLAB_object_decode=3)
    with open(path, "r+b") as file:  # other programs write no more of the header than its text
        file.write(b"MATLAB 7.3 MAT-file".ljust(128, b"\0"))
    np.testing.assert_array_equal(read_trials(path).inputs, X)
    assert list(read_table("data", path).origin.problems) == ["info.names"]
    with pytest.raises(InputError, match=r"'info\.names' in .* only MATLAB reads"):
        read_trials(path, target="info.names")


@both_versions
def test_the_fields_of_a_struct_are_offered(tmp_path, save):
    save(tmp_path / "a.mat", {"data": {"rates": X, "side": Y}})
    with pytest.raises(InputError, match=r"with inputs=\.\.\.: 'data\.rates', 'data\.side'"):
        read_trials(tmp_path / "a.mat")


def test_netcdfs_own_fill_value_is_a_gap(tmp_path):
    filled = np.where(np.arange(3)[:, None] == 2, 9.969209968386869e36, X).astype("f4")
    dataset = xr.Dataset({"x": (("trial", "time", "channel"), filled), "y": ("trial", Y)})
    dataset["start"] = ("trial", np.arange(4), {"units": "days since surgery"})
    dataset.set_coords("start").to_netcdf(tmp_path / "a.nc", encoding={"x": {"_FillValue": None}})
    trials = read_trials(tmp_path / "a.nc")
    assert trials.lengths.tolist() == [2] * 4 and trials.coordinates["start"].tolist() == [0, 1, 2, 3]


def test_a_saved_data_array_and_labelled_axes_of_hdf5(tmp_path):
    array = xr.DataArray(X.T, {"label": ("trial", Y)}, ("channel", "time", "trial"))
    array.to_netcdf(tmp_path / "a.nc")
    save_h5(tmp_path / "a.h5", {"x": X.T, "y": Y})
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        for axis, name in zip(file["x"].dims, array.dims, strict=True):
            axis.label = name
    for name in ("a.nc", "a.h5"):
        trials = read_trials(tmp_path / name)
        assert trials.inputs.tolist() == X.tolist() and trials.targets.tolist() == Y.tolist()


LARGE = (200, 100, 100)  # 16 MB


def _zeros_in_hdf5(path, name):
    with h5py.File(path, "r+") as file:
        file.create_dataset(name, LARGE, float, chunks=True)


def _large_73(path, name):
    save_73(path, {"x": X, "y": Y})
    _zeros_in_hdf5(path, name)


def _large_h5(path, name):
    save_h5(path, {"x": X, "y": Y})
    _zeros_in_hdf5(path, name)


def _large_netcdf(path, name, engine="h5netcdf"):
    variables = {"x": (("trial", "time", "channel"), X), "y": ("trial", Y), name: (list("abc"), np.zeros(LARGE))}
    xr.Dataset(variables).to_netcdf(path, engine=engine)


WITH_A_LARGE_VARIABLE = {
    "a.npz": lambda path, name: np.savez(path, x=X, y=Y, **{name: np.zeros(LARGE)}),
    "plain.mat": lambda path, name: scipy.io.savemat(path, {"x": X, "y": Y, name: np.zeros(LARGE)}),
    "cells.mat": lambda path, name: save_7(path, {"x": X, "y": Y, name: cell(list(np.zeros(LARGE)))}),
    "sparse.mat": lambda path, name: save_7(path, {"x": X, "y": Y, name: scipy.sparse.eye(2000).tocsc()}),
    "73.mat": _large_73,
    "cells73.mat": lambda path, name: save_73(path, {"x": X, "y": Y, name: cell(list(np.zeros((4, 1000, 500))))}),
    "a.h5": _large_h5,
    "a.nc": _large_netcdf,
}
ALL_LARGE = {
    "a.npy": lambda path, name: np.save(path, np.zeros(LARGE)),
    "classic.nc": lambda path, name: _large_netcdf(path, name, "scipy"),
    "a.csv": lambda path, name: path.write_bytes(b"1,2\n" * 4_000_000),
    "a.xlsx": lambda path, name: path.write_bytes(bytes(16_000_000)),
}


@pytest.mark.parametrize("name", WITH_A_LARGE_VARIABLE | ALL_LARGE)
def test_what_is_too_large_is_refused_unread(tmp_path, monkeypatch, name):
    (WITH_A_LARGE_VARIABLE | ALL_LARGE)[name](path := tmp_path / name, "raw")
    monkeypatch.setattr(memory, "_process_limits", lambda: [100_000_000])
    if name in WITH_A_LARGE_VARIABLE:
        np.testing.assert_array_equal(read_trials(path).inputs, X)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"tenth of the memory|larger than the limit"):
            read_trials(path, inputs="raw")
        assert tracemalloc.get_traced_memory()[1] < 4e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["a.npz", "plain.mat", "73.mat", "a.h5", "a.nc"])
def test_a_file_that_is_cut_short_or_empty_is_refused(tmp_path, name):
    WITH_A_LARGE_VARIABLE[name](path := tmp_path / name, "raw")
    for length in (900, 0):
        path.write_bytes(path.read_bytes()[:length])
        with pytest.raises(InputError, match="not a whole"):
            read_trials(path)


def test_an_archive_that_a_desktop_packed_again(tmp_path):
    np.savez(path := tmp_path / "a.npz", x=X[:, 0], y=Y)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("__MACOSX/._x.npy", "resources")
    table = read_table("data", path)
    assert list(table.columns) == ["x", "y"] and not table.origin.problems
