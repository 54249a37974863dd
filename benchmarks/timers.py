"""Each back end, prepared once, as a function that runs some steps and returns the microseconds of one."""

from __future__ import annotations

import contextlib
import ctypes
import os
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from brian2 import get_device

from brian2fused import Stepper, find_compiler
from protocols.running import backends
from protocols.running.task import Task

Timer = Callable[[], float]
SECONDS = 0.15  # of one measurement

PEAK = """
#include "simd.h"
extern "C" double multiply_adds(float x, long rounds) {
    constexpr int CHAINS = bf::REGISTERS * 3 / 4;
    bf::Floats sums[CHAINS], factor = bf::splat<bf::Floats>(x);
    BF_UNROLL for (int k = 0; k < CHAINS; k++) sums[k] = factor * float(k);
    for (long round = 0; round < rounds; round++) {
        BF_UNROLL for (int k = 0; k < CHAINS; k++) sums[k] += factor * sums[k];
    }
    float total = 0;
    BF_UNROLL for (int k = 0; k < CHAINS; k++) total += bf::total(sums[k]);
    return double(rounds) * CHAINS * bf::LANES<float> + total;
}
"""

HANDOVER = """
#include <thread>
#include "kernel.h"
extern "C" void hand_over(long times) {
    alignas(64) int64_t turn = 0;
    auto play = [&](int64_t first) {
        for (int64_t mine = first; mine < times; mine += 2) {
            bf::wait_while(&turn, mine - 1);
            __atomic_store_n(&turn, mine + 1, __ATOMIC_RELEASE);
        }
    };
    std::thread other(play, 1);
    play(0);
    other.join();
}
"""


@contextlib.contextmanager
def on_cores(count: int) -> Iterator[None]:
    """Keep this process and its children to some of its cores, where the system allows that."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(cores)[-count:])
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def peak_timer(folder: Path) -> Timer:
    """Gives the core's float32 multiply-adds per microsecond, from a loop that does nothing else."""
    (folder / "peak.so").write_bytes(find_compiler().build(PEAK))
    function = ctypes.CDLL(str(folder / "peak.so")).multiply_adds
    function.restype, function.argtypes = ctypes.c_double, (ctypes.c_float, ctypes.c_long)

    def measure() -> float:
        started = time.perf_counter()
        return float(function(0, 20_000_000) / (1e6 * (time.perf_counter() - started)))

    return measure


def handover_timer(folder: Path) -> Timer:
    """Gives the nanoseconds in which a cache line passes from one core to the other."""
    (folder / "handover.so").write_bytes(find_compiler().build(HANDOVER))
    function, times = ctypes.CDLL(str(folder / "handover.so")).hand_over, 400_000

    def measure() -> float:
        started = time.perf_counter()
        function(ctypes.c_long(times))
        return 1e9 * (time.perf_counter() - started) / times

    return measure


def runtime_timer(task: Task, **given: Any) -> Timer:
    settings = task.settings.read(given)
    with backends.activated(settings):
        stepper = Stepper(task.build(settings).circuit.network())

    clock = time.process_time if settings.threads == 1 else time.perf_counter

    def measure(steps: int) -> float:
        started = clock()
        stepper.advance(steps)
        return 1e6 * (clock() - started) / steps

    steps = max(int(1e6 * SECONDS / min(measure(2), measure(20))), 3)
    return lambda: measure(steps)


def standalone_timer(task: Task, folder: Path, steps: int, **given: Any) -> Timer:
    """Brian's own timing of its time loop, which leaves out loading and saving."""
    settings = task.settings.read({**given, "backend": "cpp_standalone"})
    with backends.activated(settings):
        experiment = task.build(settings)
        experiment.steps = steps
        backends.run_standalone(settings, experiment, experiment.circuit.network())
        shutil.copytree(get_device().project_dir, folder)
    return binary_timer(folder, steps)


def binary_timer(folder: Path, steps: int) -> Timer:
    def measure() -> float:
        subprocess.run(["./main"], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        return 1e6 * float((folder / "results" / "last_run_info.txt").read_text().split()[0]) / steps

    return measure


def interleaved(timers: Mapping[str, Timer], rounds: int) -> dict[str, np.ndarray]:
    """Each timer's measurements, taken in turn, so that a change in the machine's load meets all alike."""
    measured = np.array([[timer() for timer in timers.values()] for _ in range(rounds)])
    return dict(zip(timers, measured.T, strict=True))


def ratio(times: Mapping[str, np.ndarray], slow: str, fast: str) -> str:
    """The median of the rounds' ratios, and their range."""
    ratios = times[slow] / times[fast]
    return f"{np.median(ratios):.3g}× ({ratios.min():.3g}–{ratios.max():.3g})"


def print_table(rows: list[list[str]]) -> None:
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    print("\n".join(f"| {' | '.join(line)} |" for line in lines), end="\n\n", flush=True)
