"""One way to run every task: settings → network → run → result."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import os
import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from brian2 import get_device

from networks import Circuit
from neuron_models import InputError

from ..storage import checkpoint
from ..storage.files import merged, read_config
from ..storage.result import RESULT_FILE, Result, labelled, load
from . import backends, recording
from .experiment import Experiment, Variables
from .settings import Settings
from .watch import DivergedError, Watch, first_bad

_RUN_OPTIONS = """
config : path, optional
    A TOML file of settings; keyword arguments win over it.
out : path, optional
    A folder for the result, and for a checkpoint every few seconds.
resume : bool
    Go on from the checkpoint in `out`.
overwrite : bool
    Replace what `out` holds.
progress : bool
    Show a progress bar.
attach : function, optional
    Gets the `Circuit` before the run, to add monitors or other Brian objects.
"""


def claim_folder(folder: Path, files: Sequence[str], allowed: bool) -> None:
    """Make sure that the folder can be written, and holds nothing that would be lost."""
    for name in files:
        if (folder / name).exists() and not allowed:
            raise InputError(
                f"'{folder / name}' exists already. Choose another --out, go on with --resume, or pass --overwrite."
            )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"The folder '{folder}' cannot be written: {error.strerror}. Choose another --out.") from None


class Task:
    """A protocol. Call it with settings as keyword arguments to get a `Result`."""

    def __init__(
        self,
        name: str,
        settings: type[Settings],
        build: Callable[[Any], Experiment],
        plot: Callable[[Sequence[Result], Any], Any],
        positional: Sequence[str] = (),
    ) -> None:
        self.name, self.settings, self.build, self.plot, self.positional = name, settings, build, plot, positional
        self.summary = inspect.cleandoc(settings.__doc__ or "").splitlines()[0]
        fields = dataclasses.fields(settings)
        described = "".join(f"{f.name} = {f.metadata['default']!s}\n    {f.metadata['help']}\n" for f in fields)
        self.__doc__ = f"{self.summary}\n\nParameters\n----------\n{described}{_RUN_OPTIONS.lstrip()}"
        Result.tasks[name] = self

    def __repr__(self) -> str:
        return f"<{self.name}: {self.summary}>"

    def __call__(
        self,
        *arguments: Any,
        config: str | os.PathLike[str] | None = None,
        out: str | os.PathLike[str] | None = None,
        resume: bool = False,
        overwrite: bool = False,
        progress: bool = True,
        attach: Callable[[Circuit], Any] | None = None,
        **given: Any,
    ) -> Result:
        if len(arguments) > len(self.positional):
            raise TypeError(f"{self.name} takes {len(self.positional)} positional arguments. Give settings by name.")
        given |= dict(zip(self.positional, arguments, strict=False))
        given = merged(read_config(config) if config else {}, given)
        stated = given.pop("out", None)
        out, settings = stated if out is None else out, self.settings.read(given)
        backends.check(settings)
        if resume and (out is None or backends.is_standalone(settings)):
            raise InputError("Resuming needs the --out of the earlier run, and the 'fused' or 'numpy' back end.")
        if out is None:
            return self.run(settings, self.build, progress, attach)
        folder, run = Path(out), checkpoint.identity(self.name, settings.as_dict())
        claim_folder(folder, [RESULT_FILE, checkpoint.CHECKPOINT_FILE], resume or overwrite)
        saved, state = folder / checkpoint.CHECKPOINT_FILE, None
        if resume and saved.exists():
            state = checkpoint.load(saved, run)
        elif resume and (folder / RESULT_FILE).exists():
            result = load(folder)
            checkpoint.check_same_run(checkpoint.identity(result.task, result.settings), run, folder / RESULT_FILE)
            return result
        elif resume:
            warnings.warn(f"'{folder}' has no checkpoint yet, so the run starts from the beginning.", stacklevel=2)
        result = self.run(
            settings, self.build, progress, attach, functools.partial(checkpoint.save, saved, run=run), state
        )
        try:
            result.save(folder / RESULT_FILE, overwrite=True)
        except OSError as error:
            error.result = result  # type: ignore[attr-defined]
            error.add_note("The finished result is this error's attribute 'result'.")
            raise
        for leftover in (saved, *folder.glob(f".{saved.name}.*.part")):
            leftover.unlink(missing_ok=True)
        return result

    @staticmethod
    def _prepare(settings: Settings, experiment: Experiment) -> tuple[Experiment, list[Callable[[], Variables]]]:
        if settings.weights is not None:
            recording.load_weights(experiment.circuit, settings.weights)
        readers = [recording.measure_lag(experiment)] if settings.lag else []
        readers.append(recording.record(settings, experiment))
        backends.prepare(settings, experiment)
        return experiment, readers

    def compile(self, **given: Any) -> int:
        """Generate, compile and link for a standalone back end without running. Returns the number of kernels."""
        settings = self.settings.read(given)
        backends.check(settings)
        if not backends.is_standalone(settings):
            raise InputError(
                f"backend = '{settings.backend}' compiles as it runs. Use cpp_standalone or cuda_standalone."
            )
        with backends.activated(settings, compile_only=True):
            experiment, _ = self._prepare(settings, self.build(settings))
            backends.run_standalone(experiment, experiment.circuit.network(), compile_only=True)
            return len(get_device().code_objects)

    def run(
        self,
        settings: Settings,
        build: Callable[[Any], Experiment],
        progress: bool = False,
        attach: Callable[[Circuit], Any] | None = None,
        save: Callable[[checkpoint.State], None] | None = None,
        state: checkpoint.State | None = None,
    ) -> Result:
        with backends.activated(settings):
            experiment, readers = self._prepare(settings, build(settings))
            circuit = experiment.circuit
            if attach is not None:
                attach(circuit)
            network = circuit.network()
            if backends.is_standalone(settings):
                steps = backends.run_standalone(experiment, network)
            else:
                watch = Watch(
                    experiment, network, f"{self.name}, {settings.neuron_model().name}" if progress else None, save
                )
                if state is not None:
                    checkpoint.restore(network, watch.everything, state)
                start = network.t_
                watch.run()
                steps = round((network.t_ - start) / float(settings.dt))
            seconds = get_device()._last_run_time
            if backends.is_standalone(settings):
                arrays = checkpoint.state_variables(circuit.objects.values())
                if failure := first_bad((name, variable.get_value()) for name, variable in arrays):
                    where = "by the end of the run ('fused' finds the step)"
                    raise DivergedError(f"The run diverged: {failure} {where}. {experiment.remedy}")
            metrics, variables = experiment.collect()
            for read in readers:
                variables |= read()
            metrics = {"us_per_step": labelled((), 1e6 * seconds / max(steps, 1), "us"), **metrics}
            variables |= recording.trained_weights(circuit)
            return Result.assemble(self.name, settings.as_dict(), circuit.equations, metrics, variables)
