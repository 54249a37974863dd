"""What brian2cuda needs in order to build, with or without a GPU."""

from __future__ import annotations

import contextlib
import importlib.util
import logging
import os
import re
import shutil
import subprocess
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from brian2 import BrianLogger, Network, StateMonitor, get_device, prefs

from brian2fused import cost
from brian2fused.cuda import libraries
from neuron_models.errors import InputError, warn

from . import gpus

DEVICE = "cuda_tuned"
BACKEND = "devices.cuda_standalone.cuda_backend"
FAST_MATH = ("-use_fast_math", "--use_fast_math", "-ffast-math")  # with these, a negative u**2.0 is NaN
LAUNCH_MICROSECONDS = 5


def _nvcc() -> str | None:
    root = os.environ.get("CUDA_PATH")
    return (
        shutil.which("nvcc", path=f"{root}/bin")
        if root
        else shutil.which("nvcc") or shutil.which("/usr/local/cuda/bin/nvcc")
    )


def _has_gpu() -> bool:
    return bool(gpus.installed())


def missing(need_gpu: bool) -> list[str]:
    """What this machine lacks, each with its remedy."""
    extra = "install the extra with pip install '.[cuda]'"
    if sys.version_info < (3, 12):
        extra = f"it needs Python 3.12 or later, and this is {sys.version.split()[0]}: make a newer environment first"
    no_gpu = "nvidia-smi finds none, or its driver is missing; 'prospective cuda-build' compiles without one"
    lacks = {
        f"brian2cuda ({extra})": importlib.util.find_spec("brian2cuda") is None,
        "nvcc (install the CUDA toolkit, and put nvcc on the PATH or set CUDA_PATH)": _nvcc() is None,
        f"an NVIDIA GPU ({no_gpu})": need_gpu and not _has_gpu(),
    }
    return [what for what, lacking in lacks.items() if lacking]


def _root(nvcc: str) -> Path:
    """The toolkit's folder. nvcc itself knows it, even behind a wrapper script."""
    plan = subprocess.run([nvcc, "--dryrun", "-E", "-x", "cu", os.devnull], capture_output=True, text=True, check=False)
    found = re.search(r"_HERE_=(.*)", plan.stderr)
    return Path(found[1]).parent if found else Path(nvcc).resolve().parents[1]


def _is_news(record: logging.LogRecord) -> bool:
    """brian2cuda lists every preference at each build, and warns of 64-bit integers that ours never fill."""
    routine = record.levelno <= logging.INFO or "64bit integer" in record.getMessage()
    return not (routine and "brian2cuda" in record.name)


@contextlib.contextmanager
def _environment(**values: str) -> Iterator[None]:
    before = {name: os.environ[name] for name in values if name in os.environ}
    os.environ.update(values)
    try:
        yield
    finally:
        for name in values:
            del os.environ[name]
        os.environ.update(before)


def chosen_card() -> gpus.Card:
    """The one that brian2cuda's preference `gpu_id` names among the visible ones, or else the newest."""
    cards, place = gpus.visible(), prefs.get(f"{BACKEND}.gpu_id")
    if place is None:
        return max(cards, key=lambda card: card.capability or 0)
    if not 0 <= place < len(cards):
        raise InputError(f"The preference gpu_id = {place} is none of the {len(cards)} visible cards, counted from 0.")
    return cards[place]


def _capability(card: gpus.Card, toolkit: float) -> float:
    capability, driver = prefs[f"{BACKEND}.compute_capability"] or card.capability, gpus.driver_version()
    if capability is None:
        raise InputError(
            f"The driver is too old to tell the compute capability of the {card.name}. Update it, or set "
            f"prefs.{BACKEND}.compute_capability. {gpus.OR_THE_CPU}"
        )
    if driver is not None and int(driver) < int(toolkit):
        raise InputError(
            f"The driver runs CUDA up to {driver}, and nvcc is of CUDA {toolkit}. Update the driver, or set CUDA_PATH "
            f"to an older toolkit. {gpus.OR_THE_CPU}"
        )
    if toolkit >= 13 and capability < 7.5:
        raise InputError(
            f"CUDA {toolkit} does not compile for the {card.name}, of compute capability {capability}. Set CUDA_PATH "
            f"to a toolkit of CUDA 12. {gpus.OR_THE_CPU}"
        )
    return float(capability)


@contextlib.contextmanager
def toolchain(compile_only: bool) -> Iterator[dict[str, Any]]:
    """Sets up the environment for a build, and gives the preferences that it needs."""
    if lacks := missing(need_gpu=not compile_only):
        raise InputError(f"'cuda_standalone' needs what this machine lacks: {'; '.join(lacks)}. {gpus.OR_THE_CPU}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SyntaxWarning)
        from brian2cuda.utils import gputools

        import brian2fused.cuda.device  # noqa: F401  (registers the device and its preferences)

    root = _root(_nvcc() or "nvcc")
    wanted: dict[str, Any] = {f"{BACKEND}.detect_gpus": False, f"{BACKEND}.gpu_id": 0}
    for key in (f"{BACKEND}.extra_compile_args_nvcc", "codegen.cpp.extra_compile_args_gcc"):
        kept = [flag for flag in prefs[key] if not flag.startswith("-std=") and flag not in FAST_MATH]
        wanted[key] = [*kept, "-std=c++17"]  # CUDA 13 needs it
    for kind in ("include_dirs", "library_dirs", "runtime_library_dirs"):
        # Brian adds the Python environment's folders, which we do not need, and brian2cuda does not quote them.
        wanted[f"codegen.cpp.{kind}"] = [folder for folder in prefs[f"codegen.cpp.{kind}"] if " " not in folder]
    with contextlib.ExitStack() as undo:
        undo.enter_context(_environment(**libraries.environment(root, "curand", "curand.h"), CUDA_PATH=str(root)))
        BrianLogger.console_handler.addFilter(_is_news)
        undo.callback(BrianLogger.console_handler.removeFilter, _is_news)
        for forget in (gputools.reset_gpu_selection, gputools.reset_cuda_installation):  # of any other build
            forget()
            undo.callback(forget)
        capability = prefs[f"{BACKEND}.compute_capability"] or 8.0
        if not compile_only:
            card = chosen_card()
            capability = _capability(card, gputools.get_cuda_runtime_version())
            # By its UUID, as CUDA and nvidia-smi may count the cards in other orders.
            undo.enter_context(_environment(CUDA_VISIBLE_DEVICES=card.uuid))
        yield wanted | {f"{BACKEND}.compute_capability": capability}


def check_fit(network: Network, duration: float) -> None:
    """Once the code is generated: refuse a run that the card cannot hold, and warn of one that gains nothing."""
    device, card = get_device(), chosen_card()
    values = [(np.prod(variable.size), variable.dtype) for variable in device.arrays]
    for monitor in (obj for obj in network.sorted_objects if isinstance(obj, StateMonitor)):
        samples = monitor.n_indices * duration / monitor.clock.dt_
        values += [(samples, variable.dtype) for variable in monitor.recorded_variables.values()]
    needed = sum(count * np.dtype(dtype).itemsize for count, dtype in values)
    needed += sum(array.values.nbytes for array in device.lookup_tables.values())
    if card.memory is not None and needed > card.memory:
        raise InputError(
            f"The run needs about {needed / 1e9:.2f} GB on the card, and the {card.name} has {card.memory / 1e9:.2f} "
            f"GB. Use smaller layers or a smaller batch, or record less. {gpus.OR_THE_CPU}"
        )
    on_cpu = cost.of_step(network.sorted_objects)
    if on_cpu < (on_gpu := LAUNCH_MICROSECONDS * device.launches_per_step):
        warn(
            f"This network is too small to gain from a GPU: a step's {device.launches_per_step} launches take an "
            f"estimated {on_gpu} µs, and its work about {max(on_cpu, 1):.0f} µs on one CPU core. Use backend='fused'."
        )
