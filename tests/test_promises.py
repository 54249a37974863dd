"""Released programs keep their numbers, and released files keep opening. Never regenerate what is in `stored/`."""

import importlib
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import released_program
import xarray as xr
from released_program import PARTS

from protocols import Result, load, sweep

STORED = Path(__file__).parent / "stored" / "released-1"
RUNS = sorted(path.stem for path in STORED.glob("*.nc"))
# These have nonlinear neurons or a Spread, whose errors are now derived. With "copy", they give their old numbers.
CORRECTED = {"spread", "own neuron", "released-1/teacher-student-edited", "format-2/teacher-student"}


def as_released(name):
    return {"progress": False} | ({"error_neuron": "copy"} if name in CORRECTED else {})


def assert_same_numbers(found, stored, tolerance=1e-7):
    for name, expected in stored.data.data_vars.items():
        if name == "us_per_step" or name.startswith("setting."):
            continue
        if expected.dtype.kind == "f":
            scale = np.nanmax(np.abs(expected.values), initial=0)
            np.testing.assert_allclose(found[name], expected, rtol=tolerance, atol=tolerance * scale, err_msg=name)
        else:
            np.testing.assert_array_equal(found[name], expected, err_msg=name)


@pytest.mark.parametrize("name", PARTS)
def test_a_released_program_gives_the_same_numbers(fused, name, monkeypatch):
    if name in CORRECTED:
        build = released_program.feedforward
        monkeypatch.setattr(
            released_program, "feedforward", lambda neuron, *a, **k: build(replace(neuron, error_model="copy"), *a, **k)
        )
    np.testing.assert_allclose(PARTS[name](), np.load(STORED / "numbers.npz")[name], rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("name", RUNS)
def test_a_released_result_opens_and_reruns_and_its_checkpoint_resumes(name, tmp_path):
    stored = load(STORED / f"{name}.nc")
    assert stored.plot().axes
    assert_same_numbers(stored.rerun(**as_released(f"released-1/{name}")), stored)
    shutil.copy(STORED / f"{name}.npz", tmp_path / "checkpoint.npz")
    resumed = Result.tasks[stored.task](**stored.settings, out=tmp_path, resume=True, progress=False)
    assert_same_numbers(resumed, stored, 1e-2 if f"released-1/{name}" in CORRECTED else 1e-7)


def test_a_released_sweep_is_reused(tmp_path):
    folder = shutil.copytree(STORED / "sweep", tmp_path / "sweep")
    settings = {"sizes": [2, 4, 3, 1], "teacher_hidden": [4], "batch": 2, "epochs": 2, "duration": "300 ms"}
    settings |= {"test_sequences": 2, "precision": "float64", "progress": False}
    again = sweep("teacher-student", {"neuron": ["prospective", "leaky"]}, out=folder, **settings)
    stored = xr.load_dataset(STORED / "sweep" / "sweep.nc")
    xr.testing.assert_equal(again[["us_per_step", "test_loss"]], stored[["us_per_step", "test_loss"]])


@pytest.mark.parametrize(
    ("package", "modules"),
    [
        ("protocols", "backends checkpoint cli commands cuda experiment files plain recording result settings sweeps"),
        ("protocols", "tables task unity_build values watch"),
        ("networks", "actor_critic circuit description feedforward layer layered learner memory neurons recurrent"),
        ("brian2fused", "dense dense_kernels dense_sum expressions factorise functions groups kernel monitors"),
        ("brian2fused", "pathways plan statements"),
    ],
)
def test_released_module_paths_import(package, modules):
    for name in modules.split():
        assert importlib.import_module(f"{package}.{name}") is getattr(importlib.import_module(package), name)


@pytest.mark.parametrize("path", sorted((STORED.parent / "format-2").glob("*.nc")), ids=lambda path: path.stem)
def test_a_result_of_format_2_opens_and_reruns(path):
    stored = load(path)
    assert stored.data.attrs["format_version"] == 2 and stored.plot().axes
    assert_same_numbers(stored.rerun(**as_released(f"format-2/{path.stem}")), stored)


@pytest.mark.parametrize("name", ["released-2/trials", "released-2/shared-traces", "format-3/fit"])
def test_a_later_checkpoint_resumes(name, tmp_path):
    stored = load(STORED.parent / f"{name}.nc")
    shutil.copy(STORED.parent / f"{name}.npz", tmp_path / "checkpoint.npz")
    resumed = Result.tasks[stored.task](**stored.settings, out=tmp_path, resume=True, progress=False)
    np.testing.assert_allclose(resumed["outputs"], stored["outputs"], rtol=1e-7 if "shared" not in name else 1e-4)


@pytest.mark.parametrize("name", ["fit", "trials", "evaluated"])
def test_a_result_of_format_3_opens_and_repeats_its_test(name):
    stored = load(STORED.parent / "format-3" / f"{name}.nc")
    assert stored.data.attrs["format_version"] == 3
    np.testing.assert_allclose(stored.evaluate()["outputs"], stored["outputs"], rtol=1e-7)


def test_a_sweep_of_format_3_has_gaps_among_its_labels():
    stored = xr.load_dataset(STORED.parent / "format-3" / "sweep.nc")
    assert stored["actual"].notnull().sum("trial").values.tolist() == [2, 2] and stored.sizes["trial"] > 2
