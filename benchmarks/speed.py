"""The fused device beside stock Brian and JAX: ``python -m benchmarks.speed``."""

from __future__ import annotations

import argparse
import importlib.util
import tempfile
from pathlib import Path
from typing import Any

import brian2 as b2
import numpy as np
from brian2.devices.device import reset_device

from neuron_models import PROSPECTIVE
from plasticity import BP
from protocols import cartpole, figures, teacher_student
from protocols.running import backends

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


def jax_timer(batch: int, sizes: list[int]) -> Timer:
    """The faster of two unrollings, once it is seen to give the fused device's loss."""
    from .jax_baseline import JaxTeacherStudent, initial_values

    steps = int(np.clip(1e8 / (sizes[1] ** 2 * (batch + 10)), 20, 1000))
    given = {
        "batch": batch,
        "sizes": sizes,
        "epochs": 1,
        "duration": f"{steps} ms",
        "settle": "0 ms",
        "learning_rate": 1e-4,
    }
    settings = teacher_student.settings.read(given)
    with backends.activated(settings):
        experiment = teacher_student.build(settings)
        initial = initial_values(experiment.circuit)
        experiment.circuit.network().run(steps * b2.ms, namespace={})
        loss = float(experiment.circuit.objects["score_monitor"].cost[0]) / (steps * batch)
    candidates = [JaxTeacherStudent(initial, batch, steps, 1e-4, unroll) for unroll in (1, 2)]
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
    names = ["numpy", "cpp_standalone", "JAX", "fused", "fused, tanh", "fused, edited"]
    rows = [["Width", "Batch", *names, "fused vs JAX", "fused vs cpp_standalone", "Share of peak"]]
    drawn, axes = figures.panels(2)
    for axis, batch in zip(axes, (1, 50), strict=True):
        medians = []
        for width in widths:
            given: dict[str, Any] = {"batch": batch, "sizes": [10, width, width, 5], **LONG}
            timers = {"fused": runtime_timer(teacher_student, **given), "peak": peak}
            timers |= {"JAX": jax_timer(batch, given["sizes"])} if has_jax else {}
            timers["fused, tanh"] = runtime_timer(teacher_student, **given, activation="tanh")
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


def cuba_timer(device: str) -> Timer:
    """4,000 integrate-and-fire neurons with current-based synapses, connected with probability 0.02."""
    ms, mV = b2.ms, b2.mV
    b2.set_device(device)
    b2.prefs.codegen.target = "cython"
    b2.seed(0)
    model = """
        dv/dt = (excitation + inhibition - (v + 49*mV))/(20*ms) : volt (unless refractory)
        dexcitation/dt = -excitation/(5*ms) : volt
        dinhibition/dt = -inhibition/(10*ms) : volt
    """
    cells = b2.NeuronGroup(4000, model, "exact", threshold="v > -50*mV", reset="v = -60*mV", refractory=5 * ms)
    cells.v = (-60 + 10 * np.random.rand(4000)) * mV
    paths = [
        b2.Synapses(cells[:3200], cells, on_pre="excitation += 1.62*mV"),
        b2.Synapses(cells[3200:], cells, on_pre="inhibition -= 9*mV"),
    ]
    for synapses in paths:
        synapses.connect(p=0.02)
    network = b2.Network(cells, paths, b2.SpikeMonitor(cells))
    reset_device()

    def measure() -> float:
        b2.set_device(device)
        network.run(0.5 * b2.second, namespace={})
        seconds = b2.get_device()._last_run_time
        reset_device()
        return float(1e6 * seconds / 5000)

    return measure


def others(folder: Path, rounds: int) -> None:
    rows = [["Model", "Stock back end", "Stock", "fused", "Gain"]]
    balancing = {
        "stock": standalone_timer(cartpole, folder / "cartpole", 50_000),
        "fused": runtime_timer(cartpole, episodes=100_000, test_episodes=100_000),
    }
    spiking = {"stock": cuba_timer("runtime"), "fused": cuba_timer("fused")}
    for model, stock, timers in (("cartpole", "cpp_standalone", balancing), ("CUBA", "Cython runtime", spiking)):
        times = interleaved(timers, rounds)
        rows.append(
            [model, stock, *(f"{np.median(each):.3g}" for each in times.values()), ratio(times, "stock", "fused")]
        )
    print_table(rows)


def main() -> None:
    parts = ["dense", "threads", "others"]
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
            if "others" in arguments.only:
                others(Path(folder), arguments.rounds)
        if "threads" in arguments.only:
            with on_cores(2):
                threads(Path(folder), arguments.rounds)


if __name__ == "__main__":
    main()
