"""Six common kinds of Brian model on `fused` and on `cpp_standalone`: ``python -m benchmarks.standard_models``."""

from __future__ import annotations

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path

import brian2 as b2
import numpy as np
from brian2 import Hz, Network, NeuronGroup, SpikeMonitor, Synapses, cm, ms, mV, um
from brian2.devices.device import reset_device

import brian2fused  # noqa: F401
from brian2fused.standalone import build_merged
from neuron_models import CORTICAL

from .timers import Timer, binary_timer, interleaved, on_cores, print_table, ratio

DURATION = 500 * ms


def current_based() -> Network:
    """4,000 integrate-and-fire neurons, 2% connected, integrated exactly."""
    model = """
        dv/dt = (excitation + inhibition - (v + 49*mV))/(20*ms) : volt (unless refractory)
        dexcitation/dt = -excitation/(5*ms) : volt
        dinhibition/dt = -inhibition/(10*ms) : volt
    """
    cells = NeuronGroup(4000, model, "exact", threshold="v > -50*mV", reset="v = -60*mV", refractory=5 * ms)
    cells.v = (-60 + 10 * np.random.rand(4000)) * mV
    paths = [
        Synapses(cells[:3200], cells, on_pre="excitation += 1.62*mV"),
        Synapses(cells[3200:], cells, on_pre="inhibition -= 9*mV"),
    ]
    for synapses in paths:
        synapses.connect(p=0.02)
    return Network(cells, paths, SpikeMonitor(cells))


def hodgkin_huxley() -> Network:
    """1,000 of the cortical neurons without their noise, coupled by conductances, under exponential Euler."""
    quiet = CORTICAL.with_equations("I_noise = g*(0*mV - v) : amp\ndg/dt = -g/(5*ms) : siemens").equations + "\nf : 1"
    options = {
        "threshold": CORTICAL.threshold,
        "refractory": CORTICAL.refractory,
        "namespace": CORTICAL.typical_values(),
    }
    cells = NeuronGroup(1000, quiet, "exponential_euler", **options)
    cells.v, cells.h, cells.f = -65 * mV, 0.5, np.random.rand(1000)
    synapses = Synapses(cells, cells, on_pre="g += 0.05*nS")
    synapses.connect(p=0.05)
    return Network(cells, synapses, SpikeMonitor(cells))


def noise_and_delays() -> Network:
    """5,000 noisy neurons that inhibit each other, 5% connected, with delays of 1 to 3 ms."""
    model = "dv/dt = (25*mV - v)/(20*ms) + mV*xi/sqrt(20*ms) : volt (unless refractory)"
    cells = NeuronGroup(5000, model, "euler", threshold="v > 20*mV", reset="v = 10*mV", refractory=2 * ms)
    cells.v = 20 * np.random.rand(5000) * mV
    synapses = Synapses(cells, cells, on_pre="v -= 0.2*mV")
    synapses.connect(p=0.05)
    synapses.delay = "(1 + 2*rand())*ms"
    return Network(cells, synapses, b2.PopulationRateMonitor(cells))


def stdp() -> Network:
    """1,000 Poisson inputs onto 100 neurons, through synapses with pair-based STDP."""
    inputs = b2.PoissonGroup(1000, 15 * Hz)
    model = "dv/dt = (g*60*mV - 74*mV - v)/(10*ms) : volt\ndg/dt = -g/(5*ms) : 1"
    cells = NeuronGroup(100, model, "euler", threshold="v > -54*mV", reset="v = -60*mV")
    cells.v = -60 * mV
    traces = "w : 1\ndbefore/dt = -before/(20*ms) : 1 (event-driven)\ndafter/dt = -after/(20*ms) : 1 (event-driven)"
    on_pre = "g += w\nbefore += 1e-4\nw = clip(w - after, 0, 0.01)"
    synapses = Synapses(inputs, cells, traces, on_pre=on_pre, on_post="after += 1.05e-4\nw = clip(w + before, 0, 0.01)")
    synapses.connect()
    synapses.w = "0.01*rand()"
    return Network(inputs, cells, synapses, SpikeMonitor(cells))


def gap_junctions() -> Network:
    """1,000 neurons, each coupled electrically to about 50 others."""
    model = "dv/dt = (drive - v + gap)/(10*ms) : 1\ngap : 1\ndrive : 1"
    cells = NeuronGroup(1000, model, "euler", threshold="v > 1", reset="v = 0")
    cells.v, cells.drive = np.random.rand(1000), 1 + np.random.rand(1000)
    junctions = Synapses(cells, cells, "w : 1\ngap_post = w*(v_pre - v_post) : 1 (summed)")
    junctions.connect(p=0.05)
    junctions.w = 0.005
    return Network(cells, junctions, SpikeMonitor(cells))


def branched_cable() -> Network:
    """A soma with 10 dendrites that fork twice: 1,401 compartments with a leak and a slow potassium current."""
    shape = b2.Soma(20 * um)

    def grow(parent: b2.Morphology, name: str, depth: int) -> None:
        parent[name] = b2.Cylinder(diameter=(0.5 + depth / 2) * um, length=100 * um, n=20)
        for side in ("left", "right") if depth else ():
            grow(parent[name], side, depth - 1)

    for number in range(10):
        grow(shape, f"dendrite{number}", 2)
    model = """
        Im = (-70*mV - v)*1e-4*siemens/cm**2 + n*(-90*mV - v)*1e-3*siemens/cm**2 + I/area : amp/meter**2
        dn/dt = (1/(1 + exp(-(v + 40*mV)/(8*mV))) - n)/(20*ms) : 1
        I : amp
    """
    cell = b2.SpatialNeuron(shape, model, Cm=1 * b2.uF / cm**2, Ri=100 * b2.ohm * cm, method="exponential_euler")
    cell.v, cell.I[0] = -70 * mV, 0.5 * b2.nA
    return Network(cell, b2.StateMonitor(cell, "v", 0))


MODELS = (current_based, hodgkin_huxley, noise_and_delays, stdp, gap_junctions, branched_cable)


def fused_timer(model: Callable[[], Network]) -> Timer:
    """Like a standalone run, each measurement starts from the beginning."""
    b2.set_device("fused")
    b2.seed(0)
    network = model()
    network.store()
    reset_device()

    def measure() -> float:
        b2.set_device("fused")
        network.restore()
        network.run(DURATION, namespace={})
        seconds = b2.get_device()._last_run_time
        reset_device()
        return float(1e6 * seconds * b2.defaultclock.dt / DURATION)

    return measure


def stock_timer(model: Callable[[], Network], folder: Path) -> Timer:
    b2.set_device("cpp_standalone", build_on_run=False)
    b2.get_device().reinit()
    b2.get_device().activate(build_on_run=False)
    b2.prefs["devices.cpp_standalone.extra_make_args_unix"] = ["-s"]
    np.random.seed(0)
    b2.seed(0)
    model().run(DURATION, namespace={})
    build_merged(folder, run=True)
    reset_device()
    return binary_timer(folder, round(float(DURATION / b2.defaultclock.dt)))


def operation_timer(device: str) -> Timer:
    """Ten noisy neurons, and a network operation that does nothing at every step."""
    b2.set_device(device)
    cells = NeuronGroup(10, "dv/dt = -v/ms + xi/sqrt(ms) : 1", "euler")
    network = Network(cells, b2.NetworkOperation(lambda: None))
    reset_device()

    def measure() -> float:
        b2.set_device(device)
        network.run(DURATION, namespace={})
        seconds = b2.get_device()._last_run_time
        reset_device()
        return float(1e6 * seconds * b2.defaultclock.dt / DURATION)

    return measure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--only", nargs="+", choices=[model.__name__ for model in MODELS])
    arguments = parser.parse_args()
    rows, gains = [["Model", "cpp_standalone", "fused", "Gain"]], []
    with tempfile.TemporaryDirectory() as folder, on_cores(1):
        for model in (model for model in MODELS if model.__name__ in (arguments.only or [model.__name__])):
            timers = {"stock": stock_timer(model, Path(folder) / model.__name__), "fused": fused_timer(model)}
            times = interleaved(timers, arguments.rounds)
            gains.append(np.median(times["stock"] / times["fused"]))
            rows.append(
                [model.__name__, *(f"{np.median(each):.3g}" for each in times.values()), ratio(times, "stock", "fused")]
            )
        print_table(rows)
        print(f"Geometric mean: {np.exp(np.mean(np.log(gains))):.2f}×")
        if not arguments.only:
            times = interleaved({name: operation_timer(name) for name in ("runtime", "fused")}, arguments.rounds)
            medians = ", ".join(f"{name} {np.median(each):.1f}" for name, each in times.items())
            print(f"A network operation at every step: {medians} µs")


if __name__ == "__main__":
    main()
