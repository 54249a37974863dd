"""Runs a task for every combination of some settings, on this machine's cores or on a Dask cluster."""

from __future__ import annotations

import concurrent.futures
import contextlib
import dataclasses
import itertools
import json
import math
import os
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import loky
import numpy as np
import xarray as xr
from brian2 import Quantity
from tqdm.auto import tqdm

from neuron_models.errors import InputError, unknown

from ..storage.plain import fingerprint, flatten, written
from ..storage.result import FORMAT_VERSION, SETTING, TRAINED, Result, labelled, load, load_dataset, save_dataset
from . import values
from .task import Task, claim_folder
from .watch import DivergedError

SWEEP_FILE = "sweep.nc"
MOST_RUNS = 100_000


@dataclass(frozen=True)
class Job:
    """One run, with its settings checked and its files read, so that a worker needs no access to them."""

    task: str
    settings: dict[str, Any]

    @classmethod
    def checked(cls, task: Task, given: Mapping[str, Any]) -> Job:
        return cls(task.name, task.settings.read(given).as_dict())

    @property
    def key(self) -> str:
        return f"{self.task}-{fingerprint(self.settings)}"

    def __call__(self) -> xr.Dataset:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*has no effect")  # said once, when the job was checked
                return Result.tasks[self.task](progress=False, **self.settings).data
        except DivergedError as error:
            failed = Result.assemble(self.task, self.settings, {}, {}, {}).data
            return failed.assign_attrs(diverged=str(error))


@contextlib.contextmanager
def _dask_client(scheduler: Any) -> Iterator[Any]:
    if hasattr(scheduler, "submit"):
        yield scheduler
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler needs Dask. Install the extra: pip install '.[cluster]'.") from None
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at '{scheduler}' ({error}). Check the address: tcp://host:port."
        ) from None
    with client:
        yield client


def _completed(jobs: Sequence[Job], scheduler: Any, workers: int | None) -> Iterator[tuple[Job, Any]]:
    """Each job with its finished future, in the order in which they finish."""
    if scheduler is not None:
        with _dask_client(scheduler) as client:
            from distributed import as_completed

            futures = {client.submit(Job.__call__, job, pure=False): job for job in jobs}
            try:
                yield from ((futures.pop(future), future) for future in as_completed(list(futures), loop=client.loop))
            finally:
                client.cancel(list(futures))
        return
    count = workers or max(loky.cpu_count() // max(job.settings["threads"] for job in jobs), 1)
    pool = loky.ProcessPoolExecutor(min(count, len(jobs)), env={"OPENBLAS_NUM_THREADS": "1"})
    try:
        futures = {pool.submit(job): job for job in jobs}
        yield from ((futures.pop(future), future) for future in concurrent.futures.as_completed(list(futures)))
    finally:
        pool.shutdown(kill_workers=True)


def run_all(
    jobs: Sequence[Job], out: Path | None, scheduler: Any = None, workers: int | None = None, progress: bool = True
) -> list[Result]:
    """The result of each job. Those that `out` already holds are not run again."""
    done: dict[str, Result] = {}
    waiting = {job.key: job for job in jobs}
    for key in list(waiting):
        if out is not None and (out / "runs" / f"{key}.nc").exists():
            try:
                done[key] = load(out / "runs" / f"{key}.nc")
                del waiting[key]
            except InputError as error:
                raise InputError(f"{error} Delete the file to repeat that run.") from None
    failures = []
    pace = {
        "mininterval": 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 15,
        "unit": "run",
        "smoothing": 0,
    }
    with tqdm(total=len(done) + len(waiting), initial=len(done), desc="sweep", disable=not progress, **pace) as bar:
        for job, future in _completed(list(waiting.values()), scheduler, workers) if waiting else ():
            try:
                done[job.key] = Result(future.result())
            except InputError as error:  # let the other runs finish and be kept
                failures.append(error)
            else:
                if out is not None:
                    done[job.key].save(out / "runs" / f"{job.key}.nc", overwrite=True)
            bar.update()
    if failures:
        raise InputError(f"{len(failures)} of the runs could not start. The first: {failures[0]}")
    return [done[job.key] for job in jobs]


def _coordinate(name: str, given: Sequence[Any]) -> xr.Variable:
    if all(isinstance(value, Quantity) for value in given):
        labels: list[Any] = [float(value) for value in given]
    elif all(isinstance(value, int | float) for value in given):
        labels = list(given)
    else:
        labels = [fingerprint(v) if isinstance(v, dict) else written(v) for v in given]
    if len(set(labels)) < len(labels):
        raise InputError(
            f"The sweep over {name} has the same label twice in {labels}. Give each value once, "
            "and each model its own name."
        )
    return labelled(name, labels, "s" if isinstance(given[0], Quantity) else "1")


def _combine(results: Sequence[Result], coordinates: Mapping[str, xr.Variable]) -> xr.Dataset:
    """Every variable but the weights, with a dimension for each swept setting. NaN marks what a run did not give."""
    runs = [
        result.data.drop_vars([name for name in result.data if str(name).startswith((TRAINED, SETTING))])
        for result in results
    ]
    runs = [run.rename({name: f"{name}_used" for name in coordinates if name in run.variables}) for run in runs]
    runs = [
        run.assign_coords({name: np.arange(size) for name, size in run.sizes.items() if name not in run.coords})
        for run in runs
    ]
    runs = list(xr.align(*runs, join="outer"))
    shape, data = [len(coordinate) for coordinate in coordinates.values()], {}
    for name in dict.fromkeys(name for run in runs for name in run.data_vars):
        example = next(run[name] for run in runs if name in run)
        gap = np.full(example.shape, "" if example.dtype.kind in "UO" else np.nan)
        stacked = np.stack([run[name].values if name in run else gap for run in runs])
        data[name] = ([*coordinates, *example.dims], stacked.reshape(*shape, *example.shape), example.attrs)
    messages = np.reshape([result.data.attrs.get("diverged", "") for result in results], shape)
    data |= {"diverged": (list(coordinates), messages != "", {}), "message": (list(coordinates), messages, {})}
    return xr.Dataset(data, {**{name: run[name].variable for run in runs for name in run.coords}, **coordinates})


def sweep(
    task: Task | str,
    over: Mapping[str, Sequence[Any]],
    *,
    out: str | os.PathLike[str] | None = None,
    scheduler: Any = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **fixed: Any,
) -> xr.Dataset:
    """Run `task` for every combination of the values in `over`, and gather the results in one dataset.

    Parameters
    ----------
    task : a protocol, or its name
    over : mapping
        For each setting to vary, its values. It becomes a dimension.
    out : path, optional
        A folder for ``sweep.nc``, and for each run's whole result in ``runs/``. Runs found there are not repeated.
    scheduler : str, Dask client or cluster, optional
        Where to run. By default, on this machine.
    workers : int, optional
        Local processes; by default, as many as the cores allow.
    overwrite : bool
        Replace a ``sweep.nc`` that holds runs which this sweep does not.
    **fixed
        Settings that all runs share.

    Returns
    -------
    xarray.Dataset
        A run that diverged has ``diverged`` set, the reason in ``message``, and NaN elsewhere.
    """
    if isinstance(task, str) and task not in Result.tasks:
        raise unknown("task", task, Result.tasks)
    chosen: Task = Result.tasks[task] if isinstance(task, str) else task
    workers = None if workers is None else values.whole(1, 10_000)("workers", workers)
    fields = {field.name: field for field in dataclasses.fields(chosen.settings)}
    axes = {}
    for name, listed in over.items():
        if name not in fields:
            raise unknown("setting", name, fields)
        if (
            name in fixed
            or isinstance(listed, str)
            or not hasattr(listed, "__len__")
            or getattr(listed, "ndim", 1) == 0
        ):
            raise InputError(
                f"The sweep over {name} needs a list of values, and no fixed value beside it, but has {listed!r}."
            )
        axes[name] = [None if value is None else fields[name].metadata["read"](name, value) for value in listed]
    if not 0 < (count := math.prod(map(len, axes.values())) if axes else 0) <= MOST_RUNS:
        raise InputError(f"The sweep has {count:,} runs. Give settings to vary, for 1 to {MOST_RUNS:,} combinations.")
    coordinates = {name: _coordinate(name, listed) for name, listed in axes.items()}
    jobs = [
        Job.checked(chosen, fixed | dict(zip(axes, point, strict=True))) for point in itertools.product(*axes.values())
    ]
    folder, keys = None if out is None else Path(out), [job.key for job in jobs]
    if folder is not None:
        claim_folder(folder, [], allowed=True)
        if (folder / SWEEP_FILE).exists() and not overwrite:
            earlier = load_dataset(folder / SWEEP_FILE, "sweep")
            if not set(earlier["run"].values.ravel()) <= set(keys):
                raise InputError(
                    f"'{folder / SWEEP_FILE}' holds runs that this sweep lacks. "
                    "Choose another --out, or pass --overwrite."
                )
    results = run_all(jobs, folder, scheduler, workers, progress)
    data = _combine(results, coordinates)
    data["run"] = (list(axes), np.reshape(keys, data["diverged"].shape))
    shared = json.dumps(flatten({key: value for key, value in jobs[0].settings.items() if key not in axes}, {}))
    data.attrs = {
        "format_version": FORMAT_VERSION,
        "task": chosen.name,
        "fixed": shared,
        "versions": results[0].data.attrs["versions"],
    }
    if folder is not None:
        save_dataset(data, folder / SWEEP_FILE)
    return data
