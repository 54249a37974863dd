"""The subcommands that check the GPU path: by compiling it, and by comparing it with the CPU."""

from __future__ import annotations

import contextlib
import json
import platform
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from neuron_models.errors import InputError, unknown

from ..running import gpus
from ..storage.result import Result
from .report import Report, table

_RANDOM = np.random.default_rng(0)
_ROWS, _TRIALS = _RANDOM.normal(size=(40, 3)), _RANDOM.normal(size=(12, 5, 2))
_BRIEFLY = {"epochs": 1, "duration": "400 ms", "test_sequences": 50}
# Runs that are short enough for two back ends to agree to rounding: the task, its settings, and what is compared.
SHORT_RUNS: dict[str, tuple[str, dict[str, Any], str]] = {
    "tracking": ("tracking", {"duration": "2 s", "samples": 20}, "peak_error"),
    "teacher-student": ("teacher-student", _BRIEFLY, "student"),
    "cartpole": ("cartpole", {"episodes": 3, "test_episodes": 1}, "trained.critic_synapses2.w"),
    "reach": ("reach", {"sequences": 1, "test_sequences": 1}, "movement"),
    "fit": ("fit", {"data": (_ROWS, np.sin(_ROWS[:, 0])), "epochs": 1, "hidden": [8]}, "trained.synapses1.w"),
    "trials": (
        "trials",
        {"data": (_TRIALS, np.arange(12) % 2), "epochs": 2, "batch": 3, "memory": [4], "hidden": [8]},
        "trained.memory1_synapses.w",
    ),
    "response": ("response", {"neuron": "gated", "frequencies": [5, 20]}, "gain"),
    "wide": (
        "teacher-student",
        {"sizes": [10, 1000, 1000, 5], "epochs": 1, "duration": "30 ms", "settle": "10 ms", "test_sequences": 50},
        "student",
    ),
}
AGREEMENT = {"float64": 1e-6, "float32": 1e-2}  # the largest difference, relative to the largest value
REPORT_FILE = Path("results/cuda-report.md")


def _short_runs(names: Sequence[str]) -> list[str]:
    for name in (name for name in names if name not in SHORT_RUNS):
        raise unknown("task", name, SHORT_RUNS)
    return list(names or SHORT_RUNS)


def cuda_build(tasks: Sequence[str]) -> Report:
    """Generate, compile and link the protocols for CUDA. This needs nvcc, but no GPU.

    Args:
        tasks: The protocols to compile, or 'wide' for a network with large layers. By default all but gym are compiled.
    """
    rows: list[tuple[Any, ...]] = [("task", "code objects", "seconds")]
    for name in _short_runs(tasks):
        print(f"Compiling {name} ...", file=sys.stderr)
        (task, settings, _), started = SHORT_RUNS[name], time.monotonic()
        count = Result.tasks[task].compile(backend="cuda_standalone", **settings)
        rows.append((name, count, round(time.monotonic() - started)))
    return Report({}, f"{table(rows)}\n\nAll compiled and linked. Nothing was run.")


def compared(name: str, backend: str, precision: str) -> tuple[float, Result, Result]:
    """A short run's relative difference between a back end and 'fused', and their two results."""
    task, settings, variable = SHORT_RUNS[name]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This network is too small")
        other, fused = (
            Result.tasks[task](backend=each, precision=precision, progress=False, **settings)
            for each in (backend, "fused")
        )
    difference = np.abs(other[variable].values - fused[variable].values).max() / np.abs(fused[variable].values).max()
    return float(difference), other, fused


def _machine(result: Result) -> list[str]:
    cards = []
    with contextlib.suppress(InputError):
        cards = [f"{card.name} (compute capability {card.capability})" for card in gpus.visible()]
    versions = json.loads(result.data.attrs["versions"])
    return [
        f"- GPU: {'; '.join(cards) or 'none'}. The driver's CUDA: {gpus.driver_version()}",
        f"- System: {platform.platform()}",
        f"- Versions: {', '.join(f'{package} {version}' for package, version in versions.items())}",
    ]


def cuda_compare(tasks: Sequence[str], backend: str = "cuda_standalone", out: Path = REPORT_FILE) -> Report:
    """Run each protocol briefly on the GPU and on the CPU, compare their results and speed, and write a report.

    Args:
        tasks: The protocols to run, or 'wide' for a network with large layers. By default all but gym are run.
        backend: The back end to compare with 'fused'. By default it is 'cuda_standalone'.
        out: The file for the report. By default it is results/cuda-report.md.
    """
    header = ("task", "precision", "relative difference", "agrees", f"us/step {backend}", "us/step fused")
    rows: list[tuple[Any, ...]] = []
    machine: list[str] = []
    names, errors = _short_runs(tasks), []
    Path(out).parent.mkdir(parents=True, exist_ok=True)
    for name in names:
        for precision, allowed in AGREEMENT.items():
            print(f"Running {name} in {precision} ...", file=sys.stderr)
            try:
                difference, other, fused = compared(name, backend, precision)
            except RuntimeError as error:  # it failed to compile, crashed or diverged: that is for the report
                rows.append((name, precision, "failed", False, "", ""))
                errors.append(f"- {name} in {precision}: {error}")
                continue
            speeds = (each.metrics["us_per_step"] for each in (other, fused))
            rows.append((name, precision, difference, difference < allowed, *speeds))
            machine = machine or _machine(other)
    text = table([header, *rows])
    Path(out).write_text("\n".join([f"# {backend} against fused\n", *machine, f"\n```\n{text}\n```\n", *errors]))
    values = {"runs": [dict(zip(header, row, strict=True)) for row in rows]}
    return Report(values, f"{text}\n\nThe report is {out}. Please send it to us.", int(not all(row[3] for row in rows)))
