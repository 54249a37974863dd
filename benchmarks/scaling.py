"""Start-up time, and time and memory as a run grows: ``python -m benchmarks.scaling``. Each run is a new process."""

from __future__ import annotations

import argparse
import itertools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from .release import RELEASE, ROOT, copy_release
from .timers import print_table, ratio

RUN = """
import json, resource, sys, time
launched = time.perf_counter()
from brian2 import NetworkOperation, second
from protocols import teacher_student
imported, first_step = time.perf_counter(), []
def attach(circuit):
    circuit.add(NetworkOperation(lambda: first_step.append(time.perf_counter()), dt=1e6*second))
result = teacher_student(progress=False, attach=attach, **json.loads(sys.argv[1]))
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
importing, start, end = (moment - launched for moment in (imported, first_step[0], time.perf_counter()))
print(json.dumps([importing, start, result.metrics["us_per_step"], end, peak]))
"""
SHORT = {"epochs": 2, "test_sequences": 50}
BRIEF = {**SHORT, "epochs": 1}
STARTS: dict[str, dict[str, Any]] = {
    "empty cache": SHORT,
    "second run": SHORT,
    "new τ and learning rate": {**SHORT, "tau": "0.3 s", "learning_rate": 1e-4},
}
SIZES: dict[str, dict[str, Any]] = {
    "10× the batch (2 epochs)": {**SHORT, "batch": 500},
    "10× the weights (width 332, 2 epochs)": {**SHORT, "sizes": [10, 332, 332, 5]},
    "the usual 100 epochs": {},
    "10× the epochs": {"epochs": 1000},
}


def _run(settings: dict[str, Any], cache: Path, code: Path = ROOT, **environment: str) -> list[float]:
    command = [sys.executable, "-c", RUN, json.dumps(settings)]
    environment = {**os.environ, "BRIAN2FUSED_CACHE": str(cache), "PYTHONPATH": str(code), **environment}
    return list(json.loads(subprocess.check_output(command, env=environment, cwd=code)))


def each_run(folder: Path, runs: dict[str, dict[str, Any]]) -> None:
    rows = [["Run", "Imports to first step (s)", "µs per step", "Whole run (s)", "Peak memory (MB)"]]
    for name, settings in runs.items():
        importing, start, step, end, peak = _run(settings, folder / "cache")
        rows.append([name, f"{start - importing:.1f}", f"{step:.0f}", f"{end - importing:.0f}", f"{peak:.0f}"])
    print_table(rows)


def beside_release(folder: Path) -> None:
    """Python's own compiled files are kept, as they are in an installation. The first round makes them."""
    copy_release(folder / RELEASE)
    bytecode = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(folder / "bytecode")}
    codes, rows = {"then": folder / RELEASE, "now": ROOT}, [["Seconds from before the imports", RELEASE, "Now", "Gain"]]
    for name, rounds, is_empty in (("filled cache", 11, False), ("empty cache", 7, True)):
        measured: dict[str, list[list[float]]] = {key: [] for key in codes}
        for number, (key, code) in itertools.product(range(rounds + 1), codes.items()):
            measured[key].append(_run(BRIEF, folder / (f"{key}{number}" if is_empty else key), code, **bytecode))
        for column, until in ((1, "the first step"), (3, "the end")):
            times = {key: np.array(each)[1:, column] for key, each in measured.items()}
            medians = [f"{np.median(each):.2f}" for each in times.values()]
            rows.append([f"{name}, to {until}", *medians, ratio(times, "then", "now")])
    print_table(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["starts", "sizes", "release"])
    only = parser.parse_args().only
    with tempfile.TemporaryDirectory() as name:
        if only != "release":
            each_run(Path(name), {"starts": STARTS, "sizes": SIZES, None: STARTS | SIZES}[only])
        if only in ("release", None):
            beside_release(Path(name))


if __name__ == "__main__":
    main()
