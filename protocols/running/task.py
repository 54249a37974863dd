"""One way to run every task: settings → network → run → result."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import inspect
import json
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from brian2 import BrianObjectException, get_device

from networks import Circuit
from neuron_models import InputError
from neuron_models.errors import collected_warnings, note, warn

from .. import figures, trained
from ..schedule import Stage, check_interventions
from ..storage import checkpoint
from ..storage.digest import digest
from ..storage.files import claim_folder as claim_folder
from ..storage.files import locked, merged, read_config
from ..storage.network import TrainedNetwork
from ..storage.plain import NotStored, fingerprint, flatten
from ..storage.result import RESULT_FILE, TEST_START, Result, labelled, load
from . import backends, descriptions, loading, recording
from .experiment import Experiment, Variables
from .jobs import Job, run_all
from .search import with_best_rates
from .settings import RunSettings
from .snapshots import LearnedSoFar, NoiseState
from .spiking import watch_firing
from .stopping import STILL_IMPROVING, with_best_epochs
from .watch import DivergedError, Watch, divergence, first_bad

Attach = Callable[[Circuit], object]
# A run that only tests does not report these.
_OF_TRAINING = ("learning_rate", "episodes", "mean_episode_seconds")


def _test_loss(metrics: Mapping[str, Any]) -> float:
    if "test_loss" not in metrics:
        raise InputError(
            "A search needs a metric 'test_loss' to compare runs by. Report one, or give the task an objective."
        )
    return float(metrics["test_loss"])


def _shipped(name: str) -> Task:
    return Result.tasks[name]


@contextlib.contextmanager
def explained() -> Iterator[None]:
    """What Brian finds wrong when it prepares an object is a fault of the equations that were given."""
    try:
        yield
    except BrianObjectException as error:
        cause = error.__cause__
        while cause is not None and cause.__cause__ is not None:
            cause = cause.__cause__
        reason = cause.args[0] if isinstance(cause, KeyError) else cause
        remedy = "Correct them."
        if "No implementation available" in str(reason):
            remedy = (
                "Give each of your functions code for that target with brian2.implementation, or use backend='fused'."
            )
        raise InputError(
            f"Brian cannot run the equations of '{error._brian_objname}': {str(reason).rstrip('.')}. {remedy}"
        ) from error


def _warn_if_load_is_numpys(names: Mapping[str, object], out: object) -> None:
    if names.get("load") is np.load:
        warn(
            "'load' is NumPy's here, as after 'from brian2 import *'. "
            f"Open the result with protocols.load({str(out)!r})."
        )


class Task:
    """A protocol. Call it with settings as keyword arguments to get a `Result`.

    The decorator `protocol` is the short way to make one. Make a `Task` yourself for a settings class or a figure of
    your own.

    Args:
        name: Its name in results, and as a subcommand of `prospective`.
        settings: A frozen dataclass that extends `Settings` or `LearningSettings`, and declares its fields with
            `setting`. Its docstring describes the task, and the first line is the summary.
        build: A function that takes an instance of that class, and returns the `Experiment`.
        plot: A function that takes a list of results and Matplotlib axes, or None for a new figure, and draws them. By
            default their training loss is drawn.
        positional: The names of the settings that may be given without their names, in their order.
        objective: A function from a result's `metrics` to the number that a search for the learning rate lowers. By
            default that is `test_loss`.
    """

    def __init__(
        self,
        name: str,
        settings: type[RunSettings],
        build: Callable[[Any], Experiment],
        plot: Callable[[Sequence[Result], Any], Any] | None = None,
        positional: Sequence[str] = (),
        objective: Callable[[Mapping[str, Any]], float] = _test_loss,
    ) -> None:
        self.name, self.settings, self.build, self.positional = name, settings, build, positional
        self.plot, self.objective = plot or figures.training_curves, objective
        self.is_shipped = settings.__module__.startswith("protocols.tasks.")
        if name in Result.tasks and Result.tasks[name].is_shipped and not self.is_shipped:
            raise InputError(f"'{name}' is the name of one of our protocols. Give yours another.")
        self.description = descriptions.introduction(settings) or name
        self.summary = self.description.splitlines()[0]
        self.__doc__ = self._docstring()
        self.__signature__ = self._signature()
        Result.tasks[name] = self

    def _docstring(self) -> str:
        options = descriptions.arguments_of(Task.__call__)
        options = {name: text for name, text in options.items() if name not in ("arguments", "given")}
        options["**parameters"] = (
            "Parameters by their dotted names, as in `**{'neuron.tau_h': '5 ms'}`. This is another way to write `set`."
        )
        sections = [*descriptions.sections_of(self.settings), descriptions.section(descriptions.RUN_OPTIONS, options)]
        return "\n\n".join([self.description, *sections])

    def _signature(self) -> inspect.Signature:
        kind, defaults = (
            inspect.Parameter,
            {f.name: f.metadata.get("default") for f in dataclasses.fields(self.settings)},
        )
        first = [kind(name, kind.POSITIONAL_OR_KEYWORD, default=defaults.pop(name)) for name in self.positional]
        options = [p for p in inspect.signature(Task.__call__).parameters.values() if p.kind is kind.KEYWORD_ONLY]
        defaults |= {option.name: option.default for option in options}
        named = [kind(name, kind.KEYWORD_ONLY, default=default) for name, default in defaults.items()]
        return inspect.Signature([*first, *named, kind("parameters", kind.VAR_KEYWORD)], return_annotation=Result)

    def __repr__(self) -> str:
        return f"<{self.name}: {self.summary}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker has our tasks already, and is sent the user's."""
        if self.is_shipped:
            return _shipped, (self.name,)
        return Task, (self.name, self.settings, self.build, self.plot, self.positional, self.objective)

    def identity(self, settings: RunSettings, attach: Attach | None) -> dict[str, Any]:
        """Return all that a run's result depends on, beside the task's name. Stored runs are recognised by it.

        Args:
            settings: The run's checked settings, an instance of the task's settings class.
            attach: The run's `attach` function, or None.
        """
        code = {} if self.is_shipped else {"protocol": digest([self.build, self.settings])}
        return settings.identifying() | code | ({} if attach is None else {"attach": attach})

    def __call__(
        self,
        *arguments: Any,
        config: str | os.PathLike[str] | None = None,
        out: str | os.PathLike[str] | None = None,
        resume: bool = False,
        overwrite: bool = False,
        progress: bool = True,
        attach: Attach | None = None,
        **given: Any,
    ) -> Result:
        """Run the protocol, and return its `Result`.

        Args:
            *arguments: The settings that may be given without their names, such as the `data` of `trials`.
            config: A TOML file of settings. Those that you give beside it win. By default no file is read.
            out: A folder for the result, result.nc, and for a checkpoint every few seconds. The command line saves the
                figure there too. By default nothing is saved.
            resume: Go on from the checkpoint in `out`, which needs the same settings. If that run has finished, you get
                its result. By default a run starts from the beginning.
            overwrite: Replace what `out` holds. By default a folder that has a result or a checkpoint is refused.
            progress: Whether to show a progress bar and notes on the data and the training, as is the default.
            attach: A function that gets the `Circuit` before the run, and may change it or add monitors and other Brian
                objects. By default there is none.
            **given: The settings, by name.
        """
        if len(arguments) > len(self.positional):
            raise TypeError(f"{self.name} takes {len(self.positional)} positional arguments. Give settings by name.")
        given |= dict(zip(self.positional, arguments, strict=False))
        given = merged(read_config(config) if config else {}, given)
        stated = given.pop("out", None)
        out, settings = stated if out is None else out, self.settings.read(given)
        backends.check(settings)
        if resume and (out is None or backends.is_standalone(settings)):
            raise InputError(
                "Resuming needs out=... with the earlier run's folder, and the 'fused' or 'numpy' back end."
            )
        if out is None:
            settings, searched = self._after_searches(settings, attach, None, progress)
            return self.run(settings, self.build, progress, attach, extra=searched)
        _warn_if_load_is_numpys(sys._getframe(1).f_globals, out)
        with locked(Path(out)):
            claim_folder(Path(out), [RESULT_FILE, checkpoint.CHECKPOINT_FILE], resume or overwrite)
            return self._run_in(Path(out), settings, resume, progress, attach)

    def for_testing(self, result: Result, data: Any, changes: Mapping[str, Any], **notes: Any) -> dict[str, Any]:
        """Return the keyword arguments of the run that tests a result's network again.

        Args:
            result: A result of this protocol.
            data: Other data to test on, or None for the result's own test.
            changes: The settings and run options that are to differ from the result's.
            **notes: Notes for that run, which its settings read with `about_test`.
        """
        fields, changes = self.settings.__dataclass_fields__, dict(changes)
        if "weights" not in fields:
            raise InputError(f"The protocol '{self.name}' has no network to test. Use rerun.")
        if data is None:
            data = next((changes.pop(name) for name in ("test", *self.positional[:1]) if name in changes), None)
        training = {name: fields[name].metadata["default"] for name in self.settings.training_only if name in fields}
        for name in sorted(changes.keys() & training.keys()):
            del changes[name]
            warn(
                f"{name} has no effect: nothing learns in a test. To go on training, give the protocol weights=result."
            )
        if "attach" in result.data.attrs and "attach" not in changes:
            name = json.loads(result.data.attrs["attach"])["$object"]
            warn(f"The run had attach={name}, and this test has not. Give it again, or pass attach=None.")
        network, arrays = trained.network_of(result), changes.pop("weights", None)
        if arrays is not None:
            arrays = trained.read_weights("weights", arrays)
            if isinstance(arrays, TrainedNetwork):
                codings = ("coding", "observations", "scales")
                if any(fingerprint(arrays.carried.get(k)) != fingerprint(network.carried.get(k)) for k in codings):
                    raise InputError("The given weights are of a network with another coding. Use its own evaluate().")
                arrays = {**arrays.drawn, **arrays.learned}
            network = trained.edited(network, arrays)
        quiet = {name: fields[name].metadata["default"] for name in ("record", "record_interval", "lag")}
        stored = result.settings | training | quiet
        if isinstance(stored.get("set"), dict):
            stored["set"] = network.settings["set"]
        if not isinstance(result.settings.get("optimiser"), NotStored):  # it may have states that the network reads
            stored |= {name: result.settings[name] for name in ("optimiser",) if name in result.settings}
        own, test = self.settings.for_testing(result, data)
        if data is None:
            test["noise"] = trained.noted(result, "noise", result.prefixed(TEST_START).get("noise", ()))
            test["noise_seed"] = trained.noted(result, "noise_seed", result.settings["seed"])
        weights = dataclasses.replace(network, test=test | notes | {"new": data is not None})
        return trained.overlaid(stored | own, changes) | {"weights": weights}

    def evaluate(self, result: Result, data: Any, changes: Mapping[str, Any], **notes: Any) -> Result:
        """Test a result's network again, with frozen weights. `Result.evaluate` is the usual way to call this.

        Args:
            result: A result of this protocol.
            data: Other data to test on, or None for the result's own test.
            changes: The settings and run options that are to differ from the result's.
            **notes: Notes for that run, which its settings read with `about_test`.
        """
        return self(**self.for_testing(result, data, {"progress": False, **changes}, **notes))

    def _held_out_curve(
        self, settings: RunSettings, result: Result, notes: Mapping[int, Mapping[str, np.ndarray]]
    ) -> Variables:
        """Each note of what had been learned is tested in a run of its own, which leaves the training alone."""
        live = {
            name: getattr(settings, name) for name, value in result.settings.items() if isinstance(value, NotStored)
        }
        changes = {name: value for name, value in live.items() if name not in ("data", "test")}
        with collected_warnings():  # the run has given them
            tests = [
                result.evaluate(weights=weights, **changes, **settings.for_held_out_curve()).metrics
                for weights in notes.values()
            ]
        names = [name for name in tests[0] if name.startswith("test_")]
        curves = {name.replace("test_", "held_out_"): [test[name] for test in tests] for name in names}
        return {name: labelled("held_out_epoch", v) for name, v in (curves | {"held_out_epoch": list(notes)}).items()}

    def _after_searches(
        self, settings: RunSettings, attach: Attach | None, folder: Path | None, progress: bool
    ) -> tuple[RunSettings, Variables]:
        """The settings with the epochs and the learning rate that searches find, if asked for, and what they tried."""
        run = functools.partial(run_all, out=folder, progress=progress)
        ((job, losses),) = with_best_epochs([Job(self, settings, attach)], run)
        ((job, scores),) = with_best_rates([job], run)
        variables: dict[str, xr.Variable] = {}
        for axis, name, tried in (
            ("searched_epochs", "validation_loss", losses),
            ("searched_rate", "search_score", scores),
        ):
            if tried:
                variables |= {axis: labelled(axis, list(tried)), name: labelled(axis, list(tried.values()))}
        return job.settings, variables

    def _run_in(
        self, folder: Path, settings: RunSettings, resume: bool, progress: bool, attach: Attach | None
    ) -> Result:
        settings, searched = self._after_searches(settings, attach, folder, progress)
        run = checkpoint.identity(self.name, {"attach": None} | self.identity(settings, attach))
        saved, state = folder / checkpoint.CHECKPOINT_FILE, None
        if resume and saved.exists():
            state = checkpoint.load(saved, run)
        elif resume and (folder / RESULT_FILE).exists():
            result = load(folder)
            first_release = {"task": result.task, **json.loads(result.data.attrs["settings"])}
            stored = json.loads(result.data.attrs["run"]) if "run" in result.data.attrs else first_release
            checkpoint.check_same_run(stored, run, folder / RESULT_FILE)
            return result
        elif resume:
            warn(f"'{folder}' has no checkpoint yet, so the run starts from the beginning.")
        save = functools.partial(checkpoint.save, saved, run=run)
        result = self.run(settings, self.build, progress, attach, save, state, searched)
        result.data.attrs["run"] = json.dumps(run)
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
    def prepare(settings: RunSettings, experiment: Experiment, attach: Attach | None) -> list[Callable[[], Variables]]:
        """Add what the settings ask for to the circuit, and return the functions that read it after the run.

        Args:
            settings: The run's checked settings, with any `weights`, `record` and `lag`.
            experiment: What the task's `build` made of them.
            attach: A function to call with the circuit, or None.
        """
        check_interventions(settings, experiment.circuit)
        if settings.only_tests and not isinstance(experiment.circuit, Stage):
            raise InputError(
                "This protocol makes its own Circuit, so its test cannot be told from its training. Build it with "
                "Sequences or sequence_circuit, or call it with weights=result."
            )
        if getattr(settings, "update_every", "step") == "trial" and "updating" not in experiment.circuit.shared:
            warn(
                "update_every has no effect: this protocol has no trials of a fixed length, and updates at every step."
            )
        loading.start_from_weights(settings, experiment.circuit)
        readers = [recording.measure_lag(experiment)] if getattr(settings, "lag", False) else []
        records_attached = any(path.partition(".")[0] not in experiment.circuit.groups for path in settings.record)
        if attach is not None and records_attached:
            attach(experiment.circuit)
        readers.append(recording.record(settings, experiment))
        if attach is not None and not records_attached:
            attach(experiment.circuit)
        readers.append(watch_firing(experiment))
        backends.prepare(settings, experiment)
        return readers

    def compile(self, attach: Attach | None = None, **given: Any) -> int:
        """Generate, compile and link the code of a run without running it, and return the number of code objects.

        Args:
            attach: A function that gets the `Circuit` first, and may add Brian objects. By default there is none.
            **given: The settings by name. `backend` must be "cpp_standalone" or "cuda_standalone".
        """
        settings = self.settings.read(given)
        backends.check(settings)
        if not backends.is_standalone(settings):
            raise InputError(
                f"backend = '{settings.backend}' compiles as it runs. Use cpp_standalone or cuda_standalone."
            )
        with backends.activated(settings, compile_only=True), explained():
            experiment = self.build(settings)
            self.prepare(settings, experiment, attach)
            backends.run_standalone(settings, experiment, experiment.circuit.network(), compile_only=True)
            return len(get_device().code_objects)

    def _simulate(
        self,
        settings: RunSettings,
        experiment: Experiment,
        progress: bool,
        save: Callable[[checkpoint.State], None] | None,
        state: checkpoint.State | None,
    ) -> int:
        """Run to the end. Returns the number of steps taken."""
        experiment.circuit.check_lines()
        network = experiment.circuit.network()
        if backends.is_standalone(settings):
            steps = backends.run_standalone(settings, experiment, network)
            arrays = checkpoint.state_variables(experiment.circuit.groups.values())
            if failure := first_bad((name, variable.get_value()) for name, variable in arrays):
                raise DivergedError(divergence(experiment, failure, "by the end of the run ('fused' finds the step)"))
            return steps
        watch = Watch(experiment, network, f"{self.name}, {settings.label}" if progress else None, save)
        if state is not None:
            checkpoint.restore(network, watch.everything, state)
        start = network.t_
        watch.run()
        return round((network.t_ - start) / float(settings.dt))

    def run(
        self,
        settings: RunSettings,
        build: Callable[[Any], Experiment],
        progress: bool = False,
        attach: Attach | None = None,
        save: Callable[[checkpoint.State], None] | None = None,
        state: checkpoint.State | None = None,
        extra: Variables | None = None,
    ) -> Result:
        """Do one run and return its result, without searches or files. Calling the protocol is the usual way.

        Args:
            settings: The run's checked settings, an instance of the task's settings class.
            build: The function that makes the `Experiment` from them, usually the task's own `build`.
            progress: Whether to show a progress bar.
            attach: A function that gets the `Circuit` before the run. By default there is none.
            save: A function that gets the run's state every few seconds, to store as a checkpoint. By default none is
                stored.
            state: Such a state to go on from. By default the run starts from the beginning.
            extra: Further `labelled` variables for the result, by name. By default there are none.
        """
        if progress and settings.describe():
            print(settings.describe(), file=sys.stderr)
        with backends.activated(settings), explained(), contextlib.ExitStack() as afterwards:
            experiment = build(settings)
            if not isinstance(experiment, Experiment):
                raise InputError(f"The protocol '{self.name}' returned {experiment!r}. Return an Experiment.")
            afterwards.callback(experiment.close)
            so_far = LearnedSoFar.if_wanted(settings, experiment.circuit) if self.is_shipped else None
            readers = self.prepare(settings, experiment, attach)
            noise = NoiseState(settings, experiment.circuit)
            noise.restore()
            if settings.only_tests and self.is_shipped and attach is None:  # other code may read any variable
                backends.without_learning(experiment)
            steps = self._simulate(settings, experiment, progress, save, state)
            speed = labelled((), 1e6 * get_device()._last_run_time / max(steps, 1), "us")
            metrics, variables = experiment.collect()
            metrics = {"us_per_step": speed} | {
                name: value if isinstance(value, xr.Variable) else labelled((), value)
                for name, value in metrics.items()
                if not (settings.only_tests and name in _OF_TRAINING)
            }
            for read in readers:
                variables |= read()
            variables |= loading.trained_weights(experiment.circuit) | loading.drawn_parameters(experiment.circuit)
            variables |= noise.read() | (extra or {})
            coordinates = [name for name, each in variables.items() if each.attrs.pop("is_coordinate", False)]
            result = Result.assemble(self.name, settings.as_dict(), experiment.circuit.equations, metrics, variables)
            result.data = result.data.set_coords(coordinates)
            notes = None if so_far is None else so_far.read(result.weights)
            kinds = {name: kind for network in experiment.networks for name, kind in network.error_kinds.items()}
        result.data.update(experiment.afterwards())
        if notes is not None:
            result.data.update(self._held_out_curve(settings, result, notes))
        if progress and result.data.get("still_improving", False) and "searched_epochs" not in result.data:
            note(STILL_IMPROVING)
        result.data.attrs |= {"understood": settings.describe()} if settings.describe() else {}
        result.data.attrs["error_compartments"] = json.dumps(kinds)
        if attach is not None:
            result.data.attrs["attach"] = json.dumps(flatten(attach, {}))
        return result
