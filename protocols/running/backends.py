"""Selects a back end for one run, and leaves Brian as it was afterwards."""

from __future__ import annotations

import contextlib
import os
import shutil
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import loky
import numpy as np
from brian2 import BrianObject, Function, Network, get_device, prefs, set_device
from brian2.core.variables import Subexpression
from brian2.devices.device import all_devices, reset_device

import brian2fused
from brian2fused.standalone import build_merged
from neuron_models import InputError

from . import cuda, gpus
from .experiment import Experiment
from .settings import RunSettings

_ONE_AT_A_TIME = threading.RLock()  # Brian's device and preferences belong to the process


def is_standalone(settings: RunSettings) -> bool:
    return settings.backend.endswith("standalone")


def check(settings: RunSettings) -> None:
    """Name whatever the back end lacks on this machine."""
    if settings.backend != "numpy":
        try:
            brian2fused.find_compiler()
        except brian2fused.CompilerError as error:
            raise InputError(f"{error} Or run without a compiler, slowly: backend='numpy'.") from None
    if is_standalone(settings) and shutil.which("make") is None:
        raise InputError(f"'{settings.backend}' needs make. Install it ('apt install make'), or use backend='fused'.")


@contextlib.contextmanager
def _discarding_on_error() -> Iterator[None]:
    """Brian warns of each object that goes without having run, which would bury the error that says why."""
    older = set(BrianObject.__instances__())
    try:
        yield
    except BaseException:
        for obj in (reference() for reference in set(BrianObject.__instances__()) - older):
            if obj is not None and getattr(obj, "_network", True) is None:  # one that failed to be made has none
                obj._network = obj.id
        raise


@contextlib.contextmanager
def activated(settings: RunSettings, compile_only: bool = False) -> Iterator[None]:
    wanted: dict[str, Any] = {"core.default_float_dtype": getattr(np, settings.precision), "codegen.target": "numpy"}
    with _ONE_AT_A_TIME, contextlib.ExitStack() as undo:
        options: dict[str, Any] = {"threads": settings.threads} if settings.backend == "fused" else {}
        if settings.backend == "cuda_standalone":
            wanted |= undo.enter_context(cuda.toolchain(compile_only))
        elif settings.backend == "cpp_standalone":
            wanted["devices.cpp_standalone.openmp_threads"] = settings.threads if settings.threads > 1 else 0
        name = {"numpy": "runtime", "cuda_standalone": cuda.DEVICE}.get(settings.backend, settings.backend)
        if is_standalone(settings):
            wanted["devices.cpp_standalone.extra_make_args_unix"] = ["-s", f"-j{os.cpu_count() or 1}"]
            folder = undo.enter_context(tempfile.TemporaryDirectory(prefix="prospective-"))
            options = {"build_on_run": False, "directory": folder}
            all_devices[name].reinit()
            undo.callback(all_devices[name].reinit)
        for key, value in wanted.items():
            undo.callback(prefs.__setitem__, key, prefs[key])
            prefs[key] = value
        undo.enter_context(warnings.catch_warnings())  # Brian compares states with 1e50, which float32 cannot hold
        warnings.filterwarnings("ignore", "overflow encountered in cast", module="brian2.groups.group")
        set_device(name, **options)
        undo.callback(reset_device)
        undo.callback(np.random.set_state, np.random.get_state())
        get_device().seed(settings.seed)
        undo.enter_context(_discarding_on_error())
        yield


def prepare(settings: RunSettings, experiment: Experiment) -> None:
    """No Python watches a standalone run, so its own code must end it once it has finished."""
    circuit = experiment.circuit
    if not is_standalone(settings) or "finished" not in circuit.signals.variables:
        return
    if settings.backend == "cuda_standalone":
        get_device().halt_when("circuit", circuit.clock, circuit.signals.variables["finished"])
        return
    halt = Function(None, arg_units=[1], return_unit=1, stateless=False)
    code = "inline double halt(double finished) { if (finished > 0) Network::_globally_stopped = true; return 0; }"
    halt.implementations.add_implementation("cpp", code, compiler_kwds={"headers": ['"network.h"']})
    group = circuit.group("halting", 1, "halted : 1", {"halt": halt})
    circuit.every_step(group, "halt", "halted = halt(finished)", "observe")


def _behind(group: Any, name: str) -> set[Any]:
    """The variable, or those that a subexpression is computed from."""
    variable = group.variables.get(name)
    if not isinstance(variable, Subexpression):
        return {variable}
    return {found for used in variable.identifiers for found in _behind(variable.owner, used)}


def without_learning(experiment: Experiment) -> None:
    """For a run in which `plastic` is always 0: the fused device leaves out errors, traces, gradients and optimisers.

    Whatever a monitor records stays right, and so do the layers' `r` and `u`. Python must read no other variable of the
    layers and their synapses.
    """
    device, circuit = get_device(), experiment.circuit
    if not isinstance(device, brian2fused.FusedDevice) or experiment.serve:  # an outside world may read any variable
        return
    synapses = [group for group in circuit.groups.values() if isinstance(group, brian2fused.DenseSynapses)]
    learning = {group.name for group, _ in circuit.learned}
    layers = [layer for network in experiment.networks for layer in network.layers]
    layers += [each.post for each in synapses if each.name in learning]
    arriving = [each for each in synapses if any(each.post is layer for layer in layers)]
    groups = [*layers, *arriving, *(each.copies for each in arriving)]
    own = {group.variables[name] for group in groups for name in group.equations}
    own = {variable for variable in own if any(variable.owner.id == group.id for group in groups)}
    outputs = {variable for layer in layers for name in ("r", "u") for variable in _behind(layer, name)}
    device.promise(circuit.signals.variables["plastic"], own - outputs)


def run_standalone(settings: RunSettings, experiment: Experiment, network: Network, compile_only: bool = False) -> int:
    """Generate, compile and run the project. Returns the number of steps taken."""
    device, circuit = get_device(), experiment.circuit
    network.run(experiment.steps * circuit.dt, namespace={})
    if settings.backend == "cuda_standalone" and not compile_only:
        cuda.check_fit(network, experiment.steps * float(circuit.dt))
    with contextlib.redirect_stdout(sys.stderr):
        build_merged(Path(device.build_options["directory"]), run=not compile_only)
    return experiment.steps if compile_only else round(experiment.steps * device._last_run_completed_fraction)


def worker_environments(runs: Sequence[RunSettings], workers: int | None) -> list[dict[str, str]]:
    """The environment of each local process that a sweep should start."""
    if any(settings.backend == "cuda_standalone" for settings in runs) and (cards := gpus.visible()):
        shares = [cards[k % len(cards)] for k in range(workers or len(cards))]
        return [{"OPENBLAS_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": card.uuid} for card in shares]
    count = workers or max(loky.cpu_count() // max(settings.threads for settings in runs), 1)
    return [{"OPENBLAS_NUM_THREADS": "1"}] * count
