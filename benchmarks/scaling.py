"""Start-up time, and time and memory as a run grows: ``python -m benchmarks.scaling``. Each run is a new process."""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
from typing import Any

from .timers import print_table

RUN = """
import json, resource, sys, time
from brian2 import NetworkOperation, second
from protocols import teacher_student
imported, first_step = time.perf_counter(), []
def attach(circuit):
    circuit.add(NetworkOperation(lambda: first_step.append(time.perf_counter()), dt=1e6*second))
result = teacher_student(progress=False, attach=attach, **json.loads(sys.argv[1]))
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
print(json.dumps([first_step[0] - imported, result.metrics["us_per_step"], time.perf_counter() - imported, peak]))
"""
SHORT = {"epochs": 2, "test_sequences": 50}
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["starts", "sizes"])
    runs = {"starts": STARTS, "sizes": SIZES, None: STARTS | SIZES}[parser.parse_args().only]
    rows = [["Run", "Imports to first step (s)", "µs per step", "Whole run (s)", "Peak memory (MB)"]]
    with tempfile.TemporaryDirectory() as cache:
        for name, settings in runs.items():
            command, environment = (
                [sys.executable, "-c", RUN, json.dumps(settings)],
                {**os.environ, "BRIAN2FUSED_CACHE": cache},
            )
            start, step, whole, peak = json.loads(subprocess.check_output(command, env=environment))
            rows.append([name, f"{start:.1f}", f"{step:.0f}", f"{whole:.0f}", f"{peak:.0f}"])
    print_table(rows)


if __name__ == "__main__":
    main()
