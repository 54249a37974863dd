"""The fused device beside stock Brian and JAX: ``python -m benchmarks.speed``."""

from __future__ import annotations

import argparse
import importlib.util
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import brian2 as b2
import numpy as np

from neuron_models import PROSPECTIVE
from neuron_models.values import as_array
from plasticity import BP, HEP
from protocols import Experiment, Sequences, Task, cartpole, figures, protocol, teacher_student
from protocols.running import backends
from protocols.tasks.sequences import learning_network
from protocols.tasks.teacher import PUPIL, add_teacher

from .timers import (
    SECONDS,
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

LONG = {"epochs": 100_000}
LARGEST_STOCK = 6_000_000  # synapses times batch; beyond this a stock run takes minutes to set up
NEAR_NANOSECONDS = 120  # cores that share a cache hand over a line faster than this
EDITED = {
    "neuron": PROSPECTIVE.with_equations("du/dt = (-u + f + tau_prime*10*tanh((f - f_prev)/10)/dt)/tau : 1"),
    "rule": BP.with_equations(synapses="feedback_pre = tanh(w)*delta_post : 1 (summed)"),
}


def multiply_adds(width: int, batch: int) -> int:
    """Of the matrix products alone: forward, gradient, backward, the teacher and the input's mixing."""
    student = 10 * width + width * width + 5 * width
    return batch * (3 * student - 10 * width + 700 + 1000)


@protocol
def teacher_and_memory(
    settings: Any,
    sizes: Any = (10, 100, 5),
    batch: int = 50,
    epochs: int = 1,
    duration: Any = 5 * b2.second,
    settle: Any = 0 * b2.ms,
) -> Experiment:
    """Teacher-student, with memory neurons below the student."""
    run = Sequences(settings, duration, epochs, settle=settle)
    teacher = add_teacher(run.circuit, [sizes[0], 20, 20, sizes[-1]], "relu", batch, 100, 2 * np.pi / 10)
    first, student = learning_network(settings, run.circuit, sizes, batch=batch, **PUPIL)
    first.r, student.layers[-1].y = b2.linked_var(teacher.layers[0], "r"), b2.linked_var(teacher.layers[-1], "basal")
    return run.experiment(student)


def jax_timer(task: Task, given: dict[str, Any]) -> Timer:
    """The fastest of some ways to write it, once it is seen to give the fused device's loss."""
    from . import jax_baseline

    batch, width = given["batch"], given["sizes"][1]
    steps = int(np.clip(1e8 / (width**2 * (batch + 10)), 20, 1000))
    settings = task.settings.read(
        given | {"epochs": 1, "duration": f"{steps} ms", "settle": "0 ms", "learning_rate": 1e-4}
    )
    with backends.activated(settings):
        experiment = task.build(settings)
        initial = jax_baseline.initial_values(experiment.circuit)
        experiment.circuit.network().run(steps * b2.ms, namespace={})
        loss = float(experiment.circuit.objects["score_monitor"].cost[0]) / (steps * batch)
    if "memory" in given:
        models = [jax_baseline.memory(initial)]
    elif "rule" in given:
        models = [
            jax_baseline.holomorphic(
                initial, **{name: float(as_array(value)) for name, value in HEP.parameters.items()}
            )
        ]
    else:
        generators = ("threefry2x32", "rbg", "unsafe_rbg") if "noise" in given else ("threefry2x32",)
        models = [
            jax_baseline.backpropagation(initial, "activation" in given, given.get("noise", 0), each)
            for each in generators
        ]
    candidates = [jax_baseline.JaxTraining(model, batch, steps, 1e-4, unroll) for model in models for unroll in (1, 2)]
    best = min(candidates, key=lambda each: min(each.microseconds() for _ in range(2)))
    if not abs(best.loss / loss - 1) < 2e-3:
        raise RuntimeError(
            f"JAX gives the loss {best.loss}, but the fused device {loss}: they compute different things."
        )
    repeats = max(int(1e6 * SECONDS / (steps * best.microseconds())), 1)
    return lambda: float(np.mean([best.microseconds() for _ in range(repeats)]))


def dense(folder: Path, widths: list[int], rounds: int, figure: Path) -> None:
    has_jax, peak = importlib.util.find_spec("jax") is not None, peak_timer(folder)
    if not has_jax:
        print("JAX is not installed, so its column stays empty. Install it with pip install '.[benchmark]'.\n")
    names = ["numpy", "cpp_standalone", "JAX", "fused", "fused, edited"]
    rows = [["Width", "Batch", *names, "fused vs JAX", "fused vs cpp_standalone", "Share of peak"]]
    drawn, axes = figures.panels(2)
    for axis, batch in zip(axes, (1, 50), strict=True):
        medians = []
        for width in widths:
            given: dict[str, Any] = {"batch": batch, "sizes": [10, width, width, 5], **LONG}
            timers = {"fused": runtime_timer(teacher_student, **given), "peak": peak}
            timers |= {"JAX": jax_timer(teacher_student, given)} if has_jax else {}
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
            ratios = [ratio(times, name, "fused") if name in times else "–" for name in ("JAX", "cpp_standalone")]
            rows.append([str(width), str(batch), *cells, *ratios, f"{share:.0%}"])
        for name, column, colour in zip(names[:4], np.transpose(medians), figures.shades(4), strict=False):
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
        given = {"batch": batch, "sizes": [10, width, width, 5], **LONG}
        one, two = (runtime_timer(teacher_student, threads=count, **given) for count in (1, 2))
        times = interleaved({"1": one, "before": handover, "2": two, "after": handover}, 5 * rounds)
        near = np.maximum(times["before"], times["after"]) < NEAR_NANOSECONDS
        gains = times["1"] / times["2"]
        split = [f"{np.median(part):.2f}× in {len(part)}" if len(part) else "–" for part in (gains[near], gains[~near])]
        medians = [f"{np.median(times[count]):,.1f}" for count in "12"]
        rows.append([str(width), str(batch), *medians, ratio(times, "1", "2"), *split])
    print_table(rows)


def edits(rounds: int) -> None:
    """At width 100 and batch 50, each beside JAX with the same edit."""
    usual: dict[str, Any] = {"batch": 50, "sizes": [10, 100, 100, 5], **LONG}
    variants: dict[str, tuple[Task, dict[str, Any]]] = {
        "tanh": (teacher_student, usual | {"activation": "tanh"}),
        "noise": (teacher_student, usual | {"noise": 1e-4}),
        "hEP": (teacher_student, usual | {"rule": replace(HEP, warm_up=None)}),
        "32 memory neurons": (teacher_and_memory, usual | {"sizes": [10, 100, 5], "memory": [32]}),
    }
    rows = [["Edit", "JAX", "fused", "fused vs JAX"]]
    for name, (task, given) in variants.items():
        times = interleaved({"JAX": jax_timer(task, given), "fused": runtime_timer(task, **given)}, rounds)
        rows.append([name, *(f"{np.median(each):.3g}" for each in times.values()), ratio(times, "JAX", "fused")])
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
    parts = ["dense", "edits", "threads", "cartpole"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--widths", nargs="+", type=int, default=[100, 300, 1000])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--figure", type=Path, default=Path("results/speed.png"))
    arguments = parser.parse_args()
    b2.BrianLogger.suppress_name("unused_brian_object")
    with tempfile.TemporaryDirectory() as folder:
        with on_cores(1):  # before JAX starts its threads
            if "dense" in arguments.only:
                dense(Path(folder), arguments.widths, arguments.rounds, arguments.figure)
            if "edits" in arguments.only:
                edits(arguments.rounds)
            if "cartpole" in arguments.only:
                balancing(Path(folder), arguments.rounds)
        if "threads" in arguments.only:
            with on_cores(2):
                threads(Path(folder), arguments.rounds)


if __name__ == "__main__":
    main()
