"""The fused device beside JAX, an earlier release and stock Brian: ``python -m benchmarks.speed``."""

from __future__ import annotations

import argparse
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import brian2 as b2
import numpy as np

from networks import Connection
from neuron_models import PROSPECTIVE
from plasticity import BP
from protocols import cartpole, figures, teacher_student

from .release import RELEASE, ROOT, copy_release
from .timers import (
    Timer,
    handover_timer,
    interleaved,
    on_cores,
    peak_timer,
    print_table,
    ratio,
    runtime_timer,
    standalone_timer,
)
from .workloads import WORKLOADS, student

LARGEST_STOCK = 6_000_000  # synapses times batch; beyond this a stock run takes minutes to set up
SPARSE = [(2000, 1, 0.02), (2000, 50, 0.02), (300, 1, 0.09), (300, 50, 0.09), (300, 1, 0.11), (300, 50, 0.11)]
NEAR_NANOSECONDS = 120  # cores that share a cache hand over a line faster than this
EDITED = {
    "neuron": PROSPECTIVE.with_equations("du/dt = (-u + f + tau_prime*10*tanh((f - f_prev)/10)/dt)/tau : 1"),
    "rule": BP.with_equations(synapses="feedback_pre = tanh(w)*delta_post : 1 (summed)"),
}


def multiply_adds(width: int, batch: int) -> int:
    """Of the matrix products alone: forward, gradient, backward, the teacher and the input's mixing."""
    student = 10 * width + width * width + 5 * width
    return batch * (3 * student - 10 * width + 700 + 1000)


def jax_timer(name: str) -> Timer:
    if importlib.util.find_spec("jax") is None:
        raise SystemExit("JAX is not installed. Install it with pip install '.[benchmark]'.")
    from .jax_tuning import tuned_timer  # JAX must start after the process is pinned to its core

    return tuned_timer(name)


def _medians(times: dict[str, np.ndarray]) -> list[str]:
    return [f"{np.median(each):,.1f}" for each in times.values()]


def beside_jax(names: list[str], rounds: int) -> None:
    rows = [["µs per step", "JAX", "fused", "fused vs JAX"]]
    for name in names:
        task, given = WORKLOADS[name]
        times = interleaved({"JAX": jax_timer(name), "fused": runtime_timer(task, **given)}, 2 * rounds + 1)
        rows.append([name, *_medians(times), ratio(times, "JAX", "fused")])
    print_table(rows)


def _trial_times(checkout: Path) -> dict[str, float]:
    script, environment = Path(__file__).with_name("trials_timer.py"), os.environ | {"PYTHONPATH": str(checkout)}
    done = subprocess.run([sys.executable, "-P", script], env=environment, stdout=subprocess.PIPE, check=True)
    return dict(json.loads(done.stdout))


def beside_release(folder: Path, rounds: int) -> None:
    """`trials` and `predict`, here and in a copy of the release that git makes."""
    copy_release(folder)
    measured = [(_trial_times(folder), _trial_times(ROOT)) for _ in range((rounds + 1) // 2)]
    rows = [["µs per trial", RELEASE, "Now", "Gain", "Now, vs training"]]
    for work in ("training", "predict"):
        times = {name: np.array([pair[k][work] for pair in measured]) for k, name in enumerate(("then", "now"))}
        training = {"training": np.array([now["training"] for _, now in measured])}
        rows.append([work, *_medians(times), ratio(times, "then", "now"), ratio(times | training, "training", "now")])
    print_table(rows)


def sparse(rounds: int) -> None:
    """The last rows lie on both sides of the density from which a connection is a masked matrix."""
    rows = [["Width", "Batch", "Density", "Dense, µs per step", "Sparse", "Gain"]]
    for width, batch, density in SPARSE:
        timers = {
            name: runtime_timer(teacher_student, **student(batch, width), connections=connections)
            for name, connections in (("dense", []), ("sparse", [Connection(1, 2, density=density)]))
        }
        times = interleaved(timers, rounds)
        rows.append([str(width), str(batch), str(density), *_medians(times), ratio(times, "dense", "sparse")])
    print_table(rows)


def beside_stock(folder: Path, widths: list[int], rounds: int, figure: Path) -> None:
    names, peak = ["numpy", "cpp_standalone", "fused", "fused, edited"], peak_timer(folder)
    rows = [["Width", "Batch", *names, "fused vs cpp_standalone", "Share of peak"]]
    drawn, axes = figures.panels(2)
    for axis, batch in zip(axes, (1, 50), strict=True):
        medians = []
        for width in widths:
            given = student(batch, width)
            timers = {"fused": runtime_timer(teacher_student, **given), "peak": peak}
            timers["fused, edited"] = runtime_timer(teacher_student, **given, **EDITED)
            if (size := batch * width**2) <= LARGEST_STOCK:
                steps = max(int(3e7 / size), 5)
                timers["cpp_standalone"] = standalone_timer(
                    teacher_student, folder / f"{batch}-{width}", steps, **given
                )
                timers["numpy"] = runtime_timer(teacher_student, **given, backend="numpy")
            times = interleaved(timers, rounds)
            medians.append([np.median(times[name]) if name in times else np.nan for name in names])
            share = np.median(multiply_adds(width, batch) / times["fused"] / times["peak"])
            cells = ["–" if np.isnan(value) else f"{value:,.{int(value < 100)}f}" for value in medians[-1]]
            gain = ratio(times, "cpp_standalone", "fused") if "cpp_standalone" in times else "–"
            rows.append([str(width), str(batch), *cells, gain, f"{share:.0%}"])
        for name, column, colour in zip(names[:3], np.transpose(medians), figures.shades(3), strict=False):
            axis.plot(widths, column, "o-", color=colour, label=name)
        axis.set(
            xscale="log",
            yscale="log",
            xlabel="width of the hidden layers",
            ylabel="time per step (µs)",
            title=f"batch {batch}",
        )
        axis.set_xticks(widths, map(str, widths))
        axis.set_xticks([], minor=True)
        figures.legend(axis)
    print(
        f"Teacher-student, µs per step on one core. "
        f"Its peak is {np.median(times['peak']) / 1e3:.1f} billion multiply-adds a second.\n"
    )
    print_table(rows)
    figures.save_figure(drawn, figure)


def threads(folder: Path, rounds: int) -> None:
    """The system may move the threads between cores that share a cache and cores that do not, so each is shown too."""
    rows = [["Width", "Batch", "1 thread", "2 threads", "Gain", "Gain on near cores", "Gain on far cores"]]
    handover = handover_timer(folder)
    for width, batch in ((100, 1), (100, 50), (300, 50), (1000, 50)):
        given = student(batch, width)
        one, two = (runtime_timer(teacher_student, threads=count, **given) for count in (1, 2))
        times = interleaved({"1": one, "before": handover, "2": two, "after": handover}, 5 * rounds)
        near = np.maximum(times["before"], times["after"]) < NEAR_NANOSECONDS
        gains = times["1"] / times["2"]
        split = [f"{np.median(part):.2f}× in {len(part)}" if len(part) else "–" for part in (gains[near], gains[~near])]
        medians = [f"{np.median(times[count]):,.1f}" for count in "12"]
        rows.append([str(width), str(batch), *medians, ratio(times, "1", "2"), *split])
    print_table(rows)


def balancing(folder: Path, rounds: int) -> None:
    timers = {
        "cpp_standalone": standalone_timer(cartpole, folder / "cartpole", 50_000),
        "fused": runtime_timer(cartpole, episodes=100_000, test_episodes=100_000),
    }
    times = interleaved(timers, rounds)
    medians = [f"{np.median(each):.3g}" for each in times.values()]
    print_table([["Model", *timers, "Gain"], ["cartpole", *medians, ratio(times, "cpp_standalone", "fused")]])


def main() -> None:
    usual, further = ["jax", "trials", "sparse"], ["stock", "cartpole", "threads"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=usual + further, default=usual)
    parser.add_argument("--workloads", nargs="+", choices=list(WORKLOADS), default=list(WORKLOADS), metavar="NAME")
    parser.add_argument("--widths", nargs="+", type=int, default=[100, 300, 1000], help="beside stock Brian")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--figure", type=Path, default=Path("results/speed.png"))
    arguments = parser.parse_args()
    b2.BrianLogger.suppress_name("unused_brian_object")
    with tempfile.TemporaryDirectory() as name:
        folder, rounds = Path(name), arguments.rounds
        parts = {
            "jax": lambda: beside_jax(arguments.workloads, rounds),
            "trials": lambda: beside_release(folder / RELEASE, rounds),
            "sparse": lambda: sparse(rounds),
            "stock": lambda: beside_stock(folder, arguments.widths, rounds, arguments.figure),
            "cartpole": lambda: balancing(folder, rounds),
            "threads": lambda: threads(folder, rounds),
        }
        for part in arguments.only:
            with on_cores(2 if part == "threads" else 1):
                parts[part]()


if __name__ == "__main__":
    main()
