"""Finds the fastest of JAX's options, unrollings and layouts for each workload: ``python -m benchmarks.jax_tuning``.

The search changes one choice at a time, and keeps a change that is faster. It compiles some fifteen programs for a
workload, so its outcome is kept in `jax_choices.json`. Search again on another processor or with another JAX.
"""

from __future__ import annotations

import argparse
import json
import sys
from pathlib import Path
from typing import Any

import brian2 as b2
import numpy as np

from neuron_models.values import as_array
from plasticity import HEP
from protocols.running import backends

from . import jax_baseline
from .timers import SECONDS, Timer, interleaved, on_cores
from .workloads import WORKLOADS

Choices = dict[str, Any]
STORED = Path(__file__).with_name("jax_choices.json")
RATE = 1e-4
# Each of these sets of XLA's options is either on or off.
OPTIONS: dict[str, dict[str, Any]] = {
    "fast_math": {
        "xla_cpu_enable_fast_math": True,
        **{f"xla_cpu_fast_math_honor_{what}": False for what in ("division", "functions", "infs", "nans")},
    },
    "region_analysis": {"xla_cpu_copy_insertion_use_region_analysis": True},
    "wide_vectors": {"xla_cpu_prefer_vector_width": 512},
    "no_ynnpack": {"xla_cpu_experimental_ynn_fusion_type": ""},
    "eigen_on_one_thread": {"xla_cpu_multi_thread_eigen": False},
    "onednn": {"xla_cpu_use_onednn": True},
    "memory_scheduler": {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"},
    "fast_min_max": {"xla_cpu_enable_fast_min_max": True},
}


class Row:
    """The work of one row of a benchmark, with the first values and the loss of the fused device."""

    def __init__(self, name: str) -> None:
        task, given = WORKLOADS[name]
        self.name, self.given, self.batch = name, given, given["batch"]
        self.steps = int(np.clip(1e8 / (given["sizes"][1] ** 2 * (self.batch + 10)), 20, 1000))
        short = {"epochs": 1, "duration": f"{self.steps} ms", "settle": "0 ms", "learning_rate": RATE}
        settings = task.settings.read(given | short)
        with backends.activated(settings):
            circuit = task.build(settings).circuit
            self.initial = jax_baseline.initial_values(circuit)
            circuit.network().run(self.steps * b2.ms, namespace={})
            self.loss = float(circuit.objects["score_monitor"].cost[0]) / (self.steps * self.batch)

    def alternatives(self) -> dict[str, list[Any]]:
        """For each choice, where the search starts and what else it tries."""
        found: dict[str, list[Any]] = {name: [False, True] for name in OPTIONS}
        found |= {name: [True, False] for name in ("fast_math", "region_analysis", "wide_vectors")}
        found |= {"post_first": [False, True], "unroll": [1, 2, 4]}
        if self.batch < 8:
            found |= {"forward_as_sum": [False, True], "backward_as_sum": [False, True]}
        if "noise" in self.given:
            found |= {"generator": ["threefry2x32", "rbg", "unsafe_rbg"]}
        return found

    def training(self, choices: Choices) -> jax_baseline.JaxTraining:
        """Compiled, and seen to give the fused device's loss."""
        layout = jax_baseline.Layout(
            *(choices.get(name, False) for name in ("post_first", "forward_as_sum", "backward_as_sum"))
        )
        if "memory" in self.given:
            model = jax_baseline.memory(self.initial, layout)
        elif "rule" in self.given:
            parameters = {name: float(as_array(value)) for name, value in HEP.parameters.items()}
            model = jax_baseline.holomorphic(self.initial, layout, **parameters)
        else:
            tanh, noise = "activation" in self.given, self.given.get("noise", 0)
            model = jax_baseline.backpropagation(
                self.initial, layout, tanh, noise, choices.get("generator", "threefry2x32")
            )
        options = {key: value for name, each in OPTIONS.items() if choices[name] for key, value in each.items()}
        training = jax_baseline.JaxTraining(model, self.batch, self.steps, RATE, choices["unroll"], options)
        if not abs(training.loss / self.loss - 1) < 2e-3:
            raise RuntimeError(
                f"JAX gives the loss {training.loss} with {choices}, but the fused device {self.loss}: "
                "they compute different things."
            )
        return training

    def start(self) -> Choices:
        return {name: values[0] for name, values in self.alternatives().items()}

    def search(self) -> Choices:
        choices = self.start()
        best = self.training(choices)
        for name, values in self.alternatives().items():
            for value in values[1:]:
                other = self.training(choices | {name: value})
                times = interleaved({"best": best.microseconds, "other": other.microseconds}, 15)
                before, after = np.median(times["best"]), np.median(times["other"])
                print(f"{self.name}: {name} = {value} takes {after:.1f} µs, against {before:.1f}", file=sys.stderr)
                if np.median(times["other"] / times["best"]) < 0.99:
                    best, choices[name] = other, value
        return choices


def tuned_timer(name: str) -> Timer:
    """Each measurement is that of the stored choices or of the search's start, whichever is faster."""
    row = Row(name)
    both = [row.training(choices) for choices in (json.loads(STORED.read_text())[name], row.start())]
    repeats = max(int(1e6 * SECONDS / (row.steps * both[0].microseconds())), 1)
    return lambda: float(min(np.mean([each.microseconds() for _ in range(repeats)]) for each in both))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(WORKLOADS), help="their names, as in the table")
    b2.BrianLogger.suppress_name("unused_brian_object")
    stored = json.loads(STORED.read_text()) if STORED.exists() else {}
    with on_cores(1):  # before JAX starts its threads
        for name in parser.parse_args().workloads:
            stored[name] = Row(name).search()
            lines = [f"  {json.dumps(each)}: {json.dumps(choices)}" for each, choices in stored.items()]
            STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
