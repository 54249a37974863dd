"""Runs a task for every combination of some settings, and gathers the results in one dataset."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import itertools
import json
import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from brian2 import Quantity

from neuron_models.errors import InputError, unknown

from ..storage.files import locked
from ..storage.plain import fingerprint, flatten, written
from ..storage.result import (
    DRAWN,
    FORMAT_VERSION,
    SETTING,
    TEST_START,
    TRAINED,
    Result,
    labelled,
    load,
    load_dataset,
    save_dataset,
)
from . import values
from .jobs import Job as Job
from .jobs import run_all as run_all
from .readers import read_parameter
from .recording import unit_name
from .search import with_best_rates
from .settings import listed
from .stopping import with_best_epochs
from .task import Task

SWEEP_FILE = "sweep.nc"
MOST_RUNS = 100_000
_LEFT_OUT = (TRAINED, DRAWN, SETTING, TEST_START, "test_inputs", "test_targets")
_BY_CONTENT = ("env", "data", "test", "attach", "connections", "weights", "silence", "stimulate")  # they have no names


def _coordinate(name: str, given: Sequence[Any]) -> xr.Variable:
    are_quantities = all(isinstance(value, Quantity) and value.ndim == 0 for value in given)
    if are_quantities:
        labels: list[Any] = [float(value) for value in given]
    elif all(isinstance(value, int | float) for value in given):
        labels = list(given)
    else:
        by_name = name in ("set", "silence", "stimulate")
        labels = [fingerprint(v) if isinstance(v, dict) and not by_name else written(v) or "none" for v in given]
        unnamed = [label for label, v in zip(labels, given, strict=True) if not isinstance(v, str | os.PathLike)]
        if name in ("data", "test") and any(len(label) > 60 for label in unnamed):  # arrays
            labels = list(range(len(given)))
        if len(set(labels)) < len(labels) and name in _BY_CONTENT:
            labels = [f"{label} ({fingerprint(value)[:6]})" for label, value in zip(labels, given, strict=True)]
    if len(set(labels)) < len(labels):
        raise InputError(
            f"The sweep over {name} has the same label twice in {labels}. Give each value once, "
            "and each model its own name."
        )
    return labelled(name, labels, unit_name(given[0].dim) if are_quantities else "1")


def _by_place(run: xr.Dataset, axis: str) -> xr.Dataset:
    """With places along an axis whose labels recur, and the labels as a variable. A trial has its place in the data."""
    if axis not in run.coords:
        return run
    places = run.get(f"{axis}_number", np.arange(run.sizes[axis]))
    return run.assign({f"{axis}_label": (axis, run[axis].values)}).assign_coords({axis: np.asarray(places)})


def _comparable(runs: list[xr.Dataset], swept: Mapping[str, xr.Variable]) -> list[xr.Dataset]:
    """The runs on common coordinates, none of which has the name of a swept setting."""
    runs = [run.drop_vars([name for name in run if str(name).startswith(_LEFT_OUT)]).reset_coords() for run in runs]
    runs = [
        run.rename({name: f"{name}_used" for name in swept if name in run.variables or name in run.dims})
        for run in runs
    ]
    runs = [
        run.assign_coords({d: np.arange(size) for d, size in run.sizes.items() if d not in run.coords}) for run in runs
    ]
    for axis in {str(axis) for run in runs for axis, index in run.indexes.items() if not index.is_unique}:
        runs = [_by_place(run, axis) for run in runs]
    for name in {name for run in runs for name in run.variables}:
        having = [run for run in runs if name in run.variables]
        if (
            len({(run[name].dims, run[name].dtype.kind in "UO") for run in having}) > 1
        ):  # labels in one, numbers in another
            runs = [run.drop_dims([name], errors="ignore").drop_vars([name], errors="ignore") for run in runs]
    return list(xr.align(*runs, join="outer"))


def _combine(results: Sequence[Result], coordinates: Mapping[str, xr.Variable]) -> xr.Dataset:
    """Every variable but the weights, with a dimension for each swept setting. NaN marks what a run did not give."""
    runs = _comparable([result.data for result in results], coordinates)
    shape, data = [len(coordinate) for coordinate in coordinates.values()], {}
    for name in dict.fromkeys(name for run in runs for name in run.data_vars):
        example = next(run[name] for run in runs if name in run)
        kind = object if example.dtype.kind in "UO" else None
        gap = np.full(example.shape, np.nan, kind)
        stacked = np.stack([np.asarray(run[name].values, kind) if name in run else gap for run in runs])
        stacked = stacked.astype(str) if kind and not pd.isna(stacked).any() else stacked
        data[name] = ([*coordinates, *example.dims], stacked.reshape(*shape, *example.shape), example.attrs)
    reasons = {
        key: np.reshape([result.data.attrs.get(key, "") for result in results], shape) for key in ("diverged", "failed")
    }
    data |= {key: (list(coordinates), reason != "", {}) for key, reason in reasons.items()}
    data["message"] = (list(coordinates), np.char.add(*reasons.values()), {})
    return xr.Dataset(data, {**{name: run[name].variable for run in runs for name in run.coords}, **coordinates})


def _axis(task: Task, name: str, listed: Any, is_test: bool) -> list[Any]:
    """The checked values of one swept setting."""
    fields = {field.name: field.metadata["read"] for field in dataclasses.fields(task.settings)}
    readers = fields | ({name: read_parameter} if "." in name else {})
    if name == "attach" or name.startswith(("data.", "test.")) or (is_test and name in ("data", "weights", "result")):
        readers[name] = lambda name, value: value
    if name not in readers:
        raise InputError(f"{unknown('setting', name, fields)} A model's parameter is named as in 'neuron.{name}'.")
    if isinstance(listed, str) or not hasattr(listed, "__len__") or getattr(listed, "ndim", 1) == 0:
        raise InputError(f"The sweep over {name} needs a list of values, but has {listed!r}.")
    return [None if value is None else readers[name](name, value) for value in listed]


def _opened(result: Any) -> Result:
    if not isinstance(result, Result | str | os.PathLike):
        raise InputError(
            f"A sweep of evaluate needs a result or its path, not {result!r}. Give result=, or sweep over it."
        )
    return result if isinstance(result, Result) else load(result)


def _result_labels(results: Sequence[Result]) -> list[Any]:
    """Their seeds, if those tell them apart. Otherwise texts, which nobody takes for seeds."""
    seeds = [int(result.data.attrs["seed"]) for result in results]
    return seeds if len(set(seeds)) == len(seeds) else [f"{k}: seed {seed}" for k, seed in enumerate(seeds)]


def _test_job(given: Mapping[str, Any]) -> Job:
    changes = dict(given)
    result, data = changes.pop("result"), changes.pop("data", None)
    return Job.checked(result.protocol, result.protocol.for_testing(result, data, changes))


def _task(task: Any) -> Task:
    if isinstance(task, str) and task not in Result.tasks:
        raise unknown("task", task, Result.tasks)
    if not isinstance(task, str | Task):
        raise InputError(
            f"'{getattr(task, '__name__', task)}' is not a protocol. Make it one with @protocols.protocol."
        )
    return Result.tasks[task] if isinstance(task, str) else task


def _check_nothing_is_lost(file: Path, keys: Sequence[str]) -> None:
    if file.exists():
        earlier = load_dataset(file, "sweep")
        with_result = earlier["run"].values[~earlier["failed"].values] if "failed" in earlier else earlier["run"].values
        if not set(with_result.ravel()) <= set(keys):
            raise InputError(
                f"'{file}' holds runs that this sweep lacks. Give out=... another folder, or pass overwrite=True."
            )


def sweep(
    task: Task | str | Callable[..., Result],
    over: Mapping[str, Sequence[Any]],
    *,
    out: str | os.PathLike[str] | None = None,
    scheduler: Any = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **fixed: Any,
) -> xr.Dataset:
    """Run a protocol for every combination of some settings, and gather the results in one dataset.

    Args:
        task: A protocol, or its name. To sweep a test of a trained network, give `result.evaluate`; or give `evaluate`,
            with a `result` that is fixed or swept.
        over: For each setting to vary, its values, as in `{"tau": ["10 ms", "1 s"], "seed": [0, 1, 2]}`. Each becomes a
            dimension of the dataset. A name such as "neuron.tau_h", "rule.beta" or "optimiser.beta_1" varies a model's
            parameter, and "data.delay" an argument of the function that draws trials.
        out: A folder for the dataset, sweep.nc, and for each run's whole result in runs/. Runs that are found there are
            not repeated. By default nothing is saved.
        scheduler: The address of a Dask scheduler whose workers are to do the runs, as tcp://HOST:PORT. In Python it
            may also be a Dask client or cluster. By default they run on this machine.
        workers: The number of processes on this machine. By default there are as many as the cores allow, or one for
            each GPU.
        overwrite: Replace a sweep.nc in `out` that holds runs which this sweep lacks. By default that is refused.
        progress: Whether to show a progress bar.
        **fixed: The settings that all runs share, and `attach`.

    Returns:
        An `xarray.Dataset` with each run's variables, but not its weights. A run that diverged has `diverged` set, the
        reason in `message`, and NaN elsewhere. One that raised an error or was killed has `failed` set instead, and the
        next sweep with this `out` tries it again.
    """
    is_test = not isinstance(task, Task) and getattr(task, "__name__", task) == "evaluate" and task not in Result.tasks
    if is_test:
        fixed |= {"result": task.__self__} if hasattr(task, "__self__") else {}
        if "result" in over:
            over = {**over, "result": [_opened(each) for each in listed(over["result"])]}
        else:
            fixed["result"] = _opened(fixed.get("result"))
        tested = [fixed["result"]] if "result" not in over else over["result"]
        if len({result.task for result in tested}) != 1:
            raise InputError(f"The results are of the protocols {[each.task for each in tested]}. Give those of one.")
    chosen, folder = tested[0].protocol if is_test else _task(task), None if out is None else Path(out)
    workers = None if workers is None else values.whole(1, 10_000)("workers", workers)
    for name in over.keys() & fixed.keys():
        raise InputError(f"{name} is swept, and has a fixed value too. Leave one out.")
    axes = {name: _axis(chosen, name, given, is_test) for name, given in over.items()}
    if not 0 < (count := math.prod(map(len, axes.values())) if axes else 0) <= MOST_RUNS:
        raise InputError(f"The sweep has {count:,} runs. Give settings to vary, for 1 to {MOST_RUNS:,} combinations.")
    coordinates = {
        name: _coordinate(name, _result_labels(given) if is_test and name == "result" else given)
        for name, given in axes.items()
    }
    points = [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]
    jobs = [_test_job(fixed | point) if is_test else Job.checked(chosen, fixed | point) for point in points]
    shared = {key: value for key, value in jobs[0].settings.as_dict().items() if key not in axes}
    shared["set"] = {key: value for key, value in (shared.get("set") or {}).items() if key not in axes} or None
    run = functools.partial(run_all, out=folder, scheduler=scheduler, workers=workers, progress=progress)
    with contextlib.nullcontext() if folder is None else locked(folder):
        jobs = [job for job, _ in with_best_epochs(jobs, run)]
        jobs = [job for job, _ in with_best_rates(jobs, run)]
        if folder is not None and not overwrite:
            _check_nothing_is_lost(folder / SWEEP_FILE, [job.key for job in jobs])
        results = run(jobs)
        data = _combine(results, coordinates)
        data["run"] = (list(axes), np.reshape([job.key for job in jobs], data["diverged"].shape))
        data.attrs = {
            "format_version": FORMAT_VERSION,
            "task": chosen.name,
            "fixed": json.dumps(flatten(shared, {})),
            "versions": results[0].data.attrs["versions"],
        }
        if folder is not None:
            save_dataset(data, folder / SWEEP_FILE)
    return data
