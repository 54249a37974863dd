"""Runs many jobs, on this machine's cores or on a Dask cluster, so that one failure costs one run."""

from __future__ import annotations

import concurrent.futures
import contextlib
import json
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import loky
import xarray as xr
from tqdm.auto import tqdm

from networks import Circuit
from neuron_models.errors import InputError, collected_warnings, warn

from ..storage.plain import fingerprint
from ..storage.result import Result, load
from . import backends
from .settings import RunSettings
from .watch import DivergedError

if TYPE_CHECKING:
    from .task import Task

Outcome = xr.Dataset | BaseException


@dataclass(frozen=True)
class Job:
    """One run, with its settings checked and its files read, so that a worker needs no access to them."""

    task: Task
    settings: RunSettings
    attach: Callable[[Circuit], object] | None = None

    @classmethod
    def checked(cls, task: Task, given: Mapping[str, Any]) -> Job:
        settings = task.settings.read({name: value for name, value in given.items() if name != "attach"})
        return cls(task, settings, given.get("attach"))

    def with_settings(self, **changes: Any) -> Job:
        with collected_warnings():  # they were given when this job was checked
            return Job(self.task, self.task.settings.read(self.settings.as_dict() | changes), self.attach)

    @cached_property
    def key(self) -> str:
        return f"{self.task.name}-{fingerprint(self.task.identity(self.settings, self.attach))}"

    def without_result(self, **reason: str) -> xr.Dataset:
        return Result.assemble(self.task.name, self.settings.as_dict(), {}, {}, {}).data.assign_attrs(reason)

    def __call__(self) -> xr.Dataset:
        """The warnings of the user's own code can be caught only for the whole process, so one job runs at a time."""
        with backends._ONE_AT_A_TIME, collected_warnings() as messages, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                backends.check(self.settings)
                data = self.task.run(self.settings, self.task.build, attach=self.attach).data
            except DivergedError as error:
                data = self.without_result(diverged=str(error))
        messages += [str(each.message) for each in caught if each.category is UserWarning]
        return data.assign_attrs(warnings=json.dumps(list(dict.fromkeys(messages))))


def _end_with(parent: int) -> None:
    """Runs in each worker, which would otherwise compute on after its parent is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.3)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _locally(jobs: Sequence[Job], workers: int | None) -> Iterator[tuple[Job, Outcome]]:
    """Each worker has a pool of its own, since a pool ends with any of its processes."""
    places = backends.worker_environments([job.settings for job in jobs], workers)[: len(jobs)]
    pools: dict[int, Any] = {}
    running: dict[concurrent.futures.Future[xr.Dataset], tuple[Job, int]] = {}
    waiting = list(reversed(jobs))

    def start(place: int) -> None:
        if place not in pools:
            pools[place] = loky.ProcessPoolExecutor(
                1, env=places[place], initializer=_end_with, initargs=(os.getpid(),)
            )
        job = waiting.pop()
        running[pools[place].submit(job)] = job, place

    try:
        for place in range(len(places)):
            start(place)
        while running:
            for future in concurrent.futures.wait(running, return_when="FIRST_COMPLETED").done:
                (job, place), error = running.pop(future), future.exception()
                if isinstance(error, loky.BrokenProcessPool):
                    pools.pop(place).shutdown(kill_workers=True)
                if isinstance(error, loky.process_executor.TerminatedWorkerError):
                    error = ChildProcessError("its process was killed, perhaps for lack of memory")
                if waiting:
                    start(place)
                yield job, error or future.result()
    finally:
        for pool in pools.values():
            pool.shutdown(kill_workers=True)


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


def _on_dask(jobs: Sequence[Job], scheduler: Any) -> Iterator[tuple[Job, Outcome]]:
    with _dask_client(scheduler) as client:
        from distributed import as_completed

        futures = {client.submit(Job.__call__, job, pure=False): job for job in jobs}
        try:
            for future in as_completed(list(futures), loop=client.loop):
                try:
                    outcome = future.result()
                except Exception as error:
                    outcome = error
                yield futures.pop(future), outcome
        finally:
            client.cancel(list(futures))


def _has_been_corrected(result: Result) -> bool:
    settings = result.settings
    if result.task == "fit":
        return bool(settings["batch"] > 1 and (settings["kind"] == "series" or settings["memory"]))
    return result.task == "trials" and bool(settings["record"] or settings["connections"] or settings["rule"] != "bp")


def _stored(jobs: Sequence[Job], out: Path | None) -> dict[str, Result]:
    found = {}
    for key in {job.key for job in jobs} if out is not None else ():
        if out is not None and (out / "runs" / f"{key}.nc").exists():
            try:
                found[key] = load(out / "runs" / f"{key}.nc")
            except InputError as error:
                raise InputError(f"{error} Delete the file to repeat that run.") from None
    older = [each.data.attrs for each in found.values() if each.data.attrs["format_version"] == 1]
    if count := sum(
        any(f'"{kind}"' in each["settings"] for kind in ("NeuronModel", "Rule", "Optimiser")) for each in older
    ):
        warn(
            f"{count} runs in '{out}' are from the first release and use models of your own, some of whose results "
            "have been corrected since: see the manual's page on upgrading. Delete the runs to repeat them."
        )
    if count := sum(each.data.attrs["format_version"] < 3 and _has_been_corrected(each) for each in found.values()):
        warn(
            f"{count} runs in '{out}' are from an earlier release, whose recordings of trials, tests of a series and "
            "rules' warm-up have been corrected since: see the manual's page on upgrading. Delete them to repeat them."
        )
    return found


def run_all(
    jobs: Sequence[Job], out: Path | None, scheduler: Any = None, workers: int | None = None, progress: bool = True
) -> list[Result]:
    """The result of each job. Those that `out` already holds are not run again.

    A run that fails has the reason in its attribute "failed". It is not stored, so the next call tries it again.
    """
    done = _stored(jobs, out)
    waiting = list({job.key: job for job in jobs if job.key not in done}.values())
    outcomes = () if not waiting else _locally(waiting, workers) if scheduler is None else _on_dask(waiting, scheduler)
    interval = 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 15
    failures: list[BaseException] = []
    said: set[str] = set()
    options = {"desc": "sweep", "unit": "run", "mininterval": interval, "smoothing": 0, "disable": not progress}
    with tqdm(total=len(done) + len(waiting), initial=len(done), **options) as bar:
        for job, outcome in outcomes:
            if isinstance(outcome, BaseException):
                failures.append(outcome)
                kind = "" if isinstance(outcome, InputError | ChildProcessError) else f"{type(outcome).__name__}: "
                done[job.key] = Result(job.without_result(failed=f"The run failed: {kind}{outcome}"))
            else:
                for message in set(json.loads(outcome.attrs.pop("warnings"))) - said:
                    said.add(message)
                    warn(message)
                done[job.key] = Result(outcome)
                if out is not None:
                    done[job.key].save(out / "runs" / f"{job.key}.nc", overwrite=True)
            bar.update()
    if len(failures) == len(done) > 0 and all(isinstance(error, InputError) for error in failures):
        raise InputError(f"None of the {len(failures)} runs could start. The first: {failures[0]}")
    if failures:
        first = next(result.data.attrs["failed"] for result in done.values() if "failed" in result.data.attrs)
        warn(f"{len(failures)} of {len(done)} runs have no result, and are tried again next time. {first}")
    return [done[job.key] for job in jobs]
