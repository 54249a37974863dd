"""The device's shortcuts change no number: integers, differences, random streams, queues and cables."""

import subprocess
import sys

import brian2 as b2
import numpy as np
import pytest
from brian2 import cm, ms, mV, nA, ohm, siemens, uF, um
from conftest import assert_agree, on
from hypothesis import given, settings
from hypothesis import strategies as st

from brian2fused import DenseSynapses


def run(duration, *objects):
    b2.Network(*objects).run(duration, namespace={})


@settings(max_examples=4)
@given(st.sampled_from([np.int32, np.int64]), st.integers(1000, 2**30), st.sampled_from(["k = k*{}", "k *= {}"]))
def test_integers_wrap_between_statements(dtype, factor, statement):
    def script():
        group = b2.NeuronGroup(9, "k : integer\nx : 1", dtype={"k": dtype})
        group.k = np.arange(9) * 7919 + 1
        group.run_regularly(statement.format(factor) + "\nx += k % 1000 + int(k < 0)")
        run(0.6 * ms, group)
        return group.k[:], group.x[:]

    assert_agree(script, tolerance=0)


@pytest.mark.parametrize(
    ("line", "exact"),
    [
        ("out_post = w*(v_pre - v_post) : 1 (summed)", lambda a, b: (a - b).sum(1)),
        ("out_post = w*(v_pre - v_post)*(v_pre - v_post) : 1 (summed)", lambda a, b: ((a - b) ** 2).sum(1)),
        ("mean = (v_pre - v_post)*(v_pre + 65) : 1 (batch mean)", lambda a, b: ((a - b) * (a + 65)).mean(0)),
    ],
)
def test_differences_of_voltages_keep_their_digits_in_float32(line, exact):
    with on("fused", np.float32):
        source, target = b2.NeuronGroup(4 * 40, "v : 1"), b2.NeuronGroup(4 * 24, "v : 1\nout : 1")
        for group in (source, target):
            group.v = np.random.default_rng(len(group)).normal(-65, 0.01, len(group))
        synapses = DenseSynapses(source, target, f"w : 1\n{line}", 4)
        synapses.w = 1
        run(0.1 * ms, source, target, synapses)
    expected = exact(source.v[:].astype(float).reshape(4, 40, 1), target.v[:].astype(float).reshape(4, 1, 24))
    found = target.out[:] if "summed" in line else synapses.mean[:]
    np.testing.assert_allclose(found, expected.ravel(), atol=1e-5 * np.abs(expected).max())


@settings(max_examples=3)
@given(st.integers(1, 700), st.integers(0, 99))
def test_numbers_drawn_in_blocks_are_numpys_stream(size, seed):
    def script():
        b2.seed(seed)
        group, seen = b2.NeuronGroup(size, "dv/dt = xi/sqrt(ms) : 1\nx : 1", method="euler"), []
        group.run_regularly("x += rand()")
        run(1.3 * ms, group, b2.NetworkOperation(lambda: seen.append(np.random.randn()), dt=0.4 * ms))
        return group.v[:], group.x[:], seen, np.random.rand(2)

    assert_agree(script)


def test_a_function_with_a_state_is_called_once_for_each_neuron(fused):
    ticket = b2.Function(None, arg_units=[], return_unit=1, stateless=False)
    ticket.implementations.add_implementation("cpp", "double ticket() { static int n = 0; return n++; }")
    group = b2.NeuronGroup(3, "", threshold="ticket() % 4 == 0", namespace={"ticket": ticket})
    spikes = b2.SpikeMonitor(group)
    run(0.4 * ms, group, spikes)
    assert spikes.i[:].tolist() == [0, 1, 2] and spikes.t[:] / ms == pytest.approx([0, 0.1, 0.2])


def test_a_branched_cable():
    def script():
        shape = b2.Soma(20 * um)
        shape.a, shape.b = (b2.Cylinder(diameter=width * um, length=80 * um, n=7) for width in (1, 2))
        shape.a.c, shape.a.d = (b2.Cylinder(diameter=0.5 * um, length=50 * um, n=n) for n in (1, 4))
        model = "Im = g*(-70*mV - v)*(1 + x) : amp/meter**2\ndx/dt = (v/mV/70 + 1 - x)/ms : 1\nI : amp (point current)"
        options = {"Cm": 1 * uF / cm**2, "Ri": 100 * ohm * cm, "namespace": {"g": 1e-4 * siemens / cm**2}}
        cell = b2.SpatialNeuron(shape, model, method="euler", **options)
        cell.v, cell.I[10] = -70 * mV, 0.1 * nA
        run(3 * ms, cell)
        return cell.v_[:] + 0.07, cell.Ic_[:]

    assert_agree(script, tolerance=1e-5)  # a soma's huge conductance amplifies rounding, on every target


def printed(script):
    start = "import os, resource, signal, threading, brian2fused\nfrom brian2 import *\nset_device('fused')\n"
    done = subprocess.run([sys.executable, "-c", start + script], capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def test_the_queues_memory_follows_the_spikes_in_flight():
    script = """
cells = NeuronGroup(600, "v : 1", threshold="t_in_timesteps % 101 == 0")
synapses = Synapses(cells, cells, on_pre="v_post += 1")
synapses.connect()
synapses.delay = "0.1*ms + 100*ms*int(i + j == 0)"
run(1*ms)
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
run(3*second)
print((resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)/1e3, cells.v[1])
"""
    megabytes, arrived = map(float, printed(script).split())
    assert megabytes < 100 and arrived == 600 * 298


def test_ctrl_c_is_heard_while_a_monitor_fills():
    script = """
cells = NeuronGroup(2000, "dv/dt = sin(v + 1)/ms : 1", threshold="i < 20", method="euler")
network = Network(cells, SpikeMonitor(cells))
network.run(1*ms)
threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
network.run(500*second)
print(network.t_)
"""
    assert float(printed(script)) < 499


@pytest.mark.slow
def test_a_function_for_cython_alone_runs_as_in_stock_brian():
    script = """
twice = Function(None, arg_units=[1], return_unit=1)
twice.implementations.add_implementation("cython", "cdef double twice(double x):\\n    return 2*x")
cells = NeuronGroup(2, "dv/dt = twice(i)/ms : 1", method="euler")
run(1*ms)
print(cells.v[1])
"""
    assert float(printed(script)) == pytest.approx(2)


def test_counts_of_steps_stay_exact_late_in_a_float32_run():
    counts = ["t_in_timesteps", "timestep(t, dt)", "floor(t/dt + 0.5)", "late", "abs(step)"]
    with on("fused", np.float32):
        model = "period : 1\ncount : 1\nlate : 1 (shared)\nstep = t_in_timesteps : integer (shared, constant over dt)"
        groups = [b2.NeuronGroup(8, model, dtype={"late": np.float64}) for _ in counts]
        for group, count in zip(groups, counts, strict=True):
            group.period = 10
            group.run_regularly(f"late = t_in_timesteps\ncount += int({count} % period == 1)")
        network = b2.Network(groups)
        network.t_ = 2000.0
        network.run(10 * ms, namespace={})
        assert [group.count[0] for group in groups] == [10] * len(counts)


@pytest.mark.parametrize("count", [1, 3])
def test_spikes_that_are_set_during_a_run_come_when_asked(fused, count):
    source = b2.SpikeGeneratorGroup(3, [0], [1] * ms)
    spikes = b2.SpikeMonitor(source)

    def feed(t):
        if t > 0 * ms:
            source.set_spikes(np.arange(count), t + np.arange(2, 2 + count) * ms)

    b2.Network(source, spikes, b2.NetworkOperation(feed, dt=5 * ms)).run(15 * ms, namespace={})
    np.testing.assert_allclose(spikes.t / ms, [1, *range(7, 7 + count), *range(12, 12 + count)])
