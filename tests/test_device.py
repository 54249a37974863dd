"""Ordinary Brian scripts give the same on the fused device as on stock Brian."""

import signal
import subprocess
import sys
import time

import brian2 as b2
import numpy as np
import pytest
from brian2 import Hz, ms
from conftest import assert_agree, on, on_both
from hypothesis import given, settings
from hypothesis import strategies as st

from brian2fused import Stepper


def run(duration, *objects, **options):
    network = b2.Network(*objects)
    network.run(duration, namespace={}, **options)
    return network


def test_spiking_network_with_delays_refractoriness_subgroups_and_plasticity():
    def script():
        b2.seed(1)
        model = "dv/dt = (g - v + 11*mV)/(10*ms) : volt (unless refractory)\ndg/dt = -g/(5*ms) : volt"
        group = b2.NeuronGroup(120, model, threshold="v > 10*mV", reset="v = 0*mV", refractory=2 * ms, method="exact")
        group.v = "rand()*10*mV"
        trace = "w : volt\ndx/dt = -x/(20*ms) : 1 (event-driven)"
        synapses = b2.Synapses(group[20:100], group[10:], trace, on_pre="g_post += w\nx += 1", on_post="w += 0.01*x*mV")
        synapses.connect(p=0.5)
        synapses.w, synapses.delay = "rand()*0.2*mV", "rand()*3*ms"
        source = b2.SpikeGeneratorGroup(2, [0, 1], [1, 3] * ms, period=5 * ms)
        drive = b2.Synapses(source, group, on_pre="v_post += 0.5*mV", delay=1 * ms)
        drive.connect()
        spikes, rate = b2.SpikeMonitor(group[5:90], "g"), b2.PopulationRateMonitor(group[:50])
        states = b2.StateMonitor(synapses, "w", [3, 70], dt=0.7 * ms)
        network = run(20 * ms, group, synapses, source, drive, spikes, rate, states)
        network.store()
        network.run(10 * ms, namespace={})
        network.restore()
        network.run(20 * ms, namespace={})
        assert spikes.num_spikes > 100 and not getattr(b2.get_device(), "fallbacks", {})
        recorded = (spikes.t_, spikes.i, spikes.g_, spikes.count, rate.rate_, states.w_, states.t_)
        return [np.array(values[:]) for values in (group.v_, *recorded)]

    assert_agree(script)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_truth_values_and_conditional_writes_in_vectors(dtype):
    def script():
        model = "dv/dt = (rate + int(flag))/ms : 1 (unless refractory)\nrate : 1\nflag : boolean\nlow : boolean"
        options = {"threshold": "v > 1.01 and not low", "reset": "v = 0", "refractory": "v < rate - 1.5 and flag"}
        group = b2.NeuronGroup(37, model, method="euler", **options)
        group.rate = "0.5 + (i % 7)/4"
        group.run_regularly("flag = not flag or rate < 0.6\nlow = rate < 0.8")
        spikes = b2.SpikeMonitor(group)
        run(3 * ms, group, spikes)
        assert spikes.num_spikes > 37 and "store_truth" in getattr(b2.get_device(), "source", "store_truth")
        return np.array(spikes.i), np.array(spikes.t_), group.flag[:], group.not_refractory[:], group.v[:]

    for found, expected in zip(*on_both(script, dtype), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_noise_draws_the_same_numbers_as_numpy_and_leaves_the_generator_in_step():
    def script():
        b2.seed(3)
        group = b2.NeuronGroup(21, "dv/dt = -v/ms + xi_1/sqrt(ms) : 1\ndw/dt = xi_2/sqrt(ms) : 1", method="euler")
        poisson = b2.PoissonGroup(9, 900 * Hz)
        spikes = b2.SpikeMonitor(poisson)
        run(2.1 * ms, group, poisson, spikes)
        return group.v[:], group.w[:], np.array(spikes.i), np.random.randn(3)

    assert_agree(script)


def test_clocks_timed_arrays_links_summed_variables_and_a_new_dt():
    def script():
        table = b2.TimedArray(np.arange(60.0).reshape(6, 10), dt=1 * ms)
        model = (
            "dv/dt = (table(t, i) + total + other - v)/ms : 1\ntotal : 1\nother : 1 (linked)\ncount : integer (shared)"
        )
        group = b2.NeuronGroup(10, model, method="euler", namespace={"table": table})
        slow = b2.NeuronGroup(4, "dx/dt = sin(t/ms + i)/ms : 1", dt=0.3 * ms, method="euler")
        group.other = b2.linked_var(slow, "x", index=np.arange(10) % 4)
        group.run_regularly("count = (count*7 - 3) % 5 + count // 2\nv += count", dt=0.6 * ms)
        synapses = b2.Synapses(slow[1:3], group, "total_post = x_pre*j : 1 (summed)")
        synapses.connect()
        network = run(3 * ms, group, slow, synapses)
        b2.defaultclock.dt = 0.05 * ms
        network.run(3 * ms, namespace={})
        return group.v[:], group.count[:], network.t_

    assert_agree(script)


@b2.check_units(x=1, result=1)
def numpy_only(x):
    return np.cbrt(x)


@b2.implementation("cpp", "double compiled(double x) { return std::cbrt(x); }")
@b2.check_units(x=1, result=1)
def compiled(x):
    return np.cbrt(x)


@b2.implementation("cpp", "double broken(double x) { return this is not C++; }")
@b2.check_units(x=1, result=1)
def broken(x):
    return np.cbrt(x)


@pytest.mark.parametrize(
    ("function", "reason"), [(compiled, None), (numpy_only, "no C++ impl"), (broken, "does not compile")]
)
def test_user_functions_are_fused_or_fall_back_with_the_reason(fused, function, reason):
    name = function.pyfunc.__name__ if hasattr(function, "pyfunc") else function.__name__
    group = b2.NeuronGroup(12, f"dv/dt = {name}(i)/ms : 1", method="euler", namespace={name: function}, name="cells")
    run(1 * ms, group)
    np.testing.assert_allclose(group.v[:], np.cbrt(np.arange(12)))
    fallbacks = b2.get_device().fallbacks
    assert reason in fallbacks["cells_stateupdater"] if reason else not fallbacks


def test_network_operations_see_monitors_and_can_stop(fused):
    group = b2.NeuronGroup(1, "dv/dt = 1/ms : 1", method="euler")
    monitor, seen = b2.StateMonitor(group, "v", 0), []

    def look(t):
        seen.append((len(monitor.t), float(group.v[0])))
        if t > 1.5 * ms:
            b2.stop()

    network = run(1000 * ms, group, monitor, b2.NetworkOperation(look, dt=1 * ms, when="end"))
    np.testing.assert_allclose(seen, [(1, 0.1), (11, 1.1), (21, 2.1)])
    assert network.t_ == pytest.approx(2.1e-3)


def test_monitors_outgrow_their_buffers(fused):
    group = b2.NeuronGroup(300, "dv/dt = 1/ms : 1", threshold="True", reset="", method="euler")
    states, spikes = b2.StateMonitor(group, "v", True), b2.SpikeMonitor(group)
    run(60 * ms, group, states, spikes)
    np.testing.assert_allclose(states.v[-1], 0.1 * np.arange(600))
    assert (spikes.i[:] == np.tile(np.arange(300), 600)).all()


def test_profile_and_report(fused):
    group, shares = b2.NeuronGroup(5000, "dv/dt = sin(v + 1)/ms : 1", method="euler", name="cells"), []
    network = run(
        50 * ms, group, profile=True, report=lambda elapsed, share, *_: shares.append(share), report_period=0 * ms
    )
    assert network.profiling_info[0][0] == "cells_stateupdater" and network.profiling_info[0][1] > 0 * ms
    assert shares[0] == 0 and shares[-1] == pytest.approx(1) and len(shares) > 2 and shares == sorted(shares)


def test_an_index_out_of_range_is_an_error_not_a_crash(fused):
    source = b2.NeuronGroup(3, "x : 1")
    group = b2.NeuronGroup(2, "dv/dt = y/ms : 1\ny : 1 (linked)\nplace : integer", method="euler")
    group.y, group.place = b2.linked_var(source, "x", index="place"), [0, 10**8]
    with pytest.raises(IndexError, match="out of range"):
        run(1 * ms, source, group)


def test_time_keeps_its_precision_in_float32_models():
    with on("fused", np.float32):
        group = b2.NeuronGroup(20, "x : 1\nphase : 1")
        group.run_regularly("x = sin(t/ms + phase)")
        network = b2.Network(group)
        network.t_ = 10_000.0
        network.run(0.2 * ms, namespace={})
        np.testing.assert_allclose(group.x[:], np.sin(1e7 + 0.1), atol=1e-6)


def test_denormals_are_flushed_inside_the_run_only(fused):
    group = b2.NeuronGroup(9, "dv/dt = -v/(0.2*ms) : 1", method="euler")
    group.v = 1e-307
    run(1 * ms, group)
    assert not group.v[:].any() and np.float64(1e-307) / 1024 > 0


@pytest.mark.parametrize("device", ["fused", "runtime"])
def test_stepper(device):
    with on(device):
        group = b2.NeuronGroup(2, "dv/dt = drive/ms : 1\ndrive : 1", method="euler")
        network = b2.Network(group)
        stepper = Stepper(network)
        for drive in (1, 10):
            group.drive = drive
            stepper.advance(5)
        assert group.v[:] == pytest.approx([5.5, 5.5]) and network.t_ == pytest.approx(1e-3)


LEAVES = st.sampled_from(["a", "b", "c", "k", "shared", "t/ms", "0.7", "2", "-3"])
UNARY = [
    "sin({})",
    "cos({})",
    "tanh({})",
    "exp(-abs({}))",
    "sqrt(abs({}) + 1)",
    "log(1 + ({})**2)",
    "clip({}, -0.4, 0.6)",
    "-({})",
    "expm1(sin({}))",
]
BINARY = [
    "({} + {})",
    "({} - {})",
    "({})*({})",
    "({})/(2 + ({})**2)",
    "int({} > 0.123 and not {} > 0.456)",
    "(1.5 + sin({}))**cos({})",
]
EXPRESSIONS = st.recursive(
    LEAVES,
    lambda inner: (
        st.builds(str.format, st.sampled_from(UNARY), inner)
        | st.builds(str.format, st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=6,
)


@settings(max_examples=12)
@given(
    EXPRESSIONS,
    EXPRESSIONS,
    st.integers(1, 70),
    st.sampled_from(["euler", "rk2"]),
    st.sampled_from([np.float32, np.float64]),
)
def test_random_equations(first, second, size, method, dtype):
    def script():
        model = f"da/dt = ({first} - a)/ms : 1\ndb/dt = (c - b)/ms : 1\nc = sin(a) + b/2 : 1\nshared : 1 (shared)"
        group = b2.NeuronGroup(size, model, method=method, namespace={"k": 1.25})
        group.run_regularly(f"b += 0.1*tanh({second})")
        group.a, group.b = np.random.default_rng(size).normal(size=(2, size))
        group.shared = 0.3
        run(0.5 * ms, group)
        return group.a[:], group.b[:]

    assert_agree(script, dtype, 1e-4 if dtype is np.float32 else 1e-11)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_vector_functions_are_accurate_and_keep_special_values(dtype):
    rng, names = np.random.default_rng(0), ["exp", "expm1", "tanh", "sin", "cos", "sqrt"]
    x = np.concatenate(
        [rng.normal(size=3000) * 10.0 ** np.linspace(-6, 7, 3000), [0, np.inf, -np.inf, np.nan, 88.5, -87, 709, -700]]
    )
    with on("fused", dtype), np.errstate(all="ignore"):
        group = b2.NeuronGroup(len(x), "x : 1\n" + "\n".join(f"of_{name} : 1" for name in names))
        group.run_regularly("\n".join(f"of_{name} = {name}(x)" for name in names))
        group.x = x
        run(0.1 * ms, group)
        assert "bf::sweep" in b2.get_device().source
        for name in names:
            exact, limits = getattr(np, name)(group.x[:].astype(float)).astype(dtype), np.finfo(dtype)
            floor = limits.eps / 4 if name in ("sin", "cos") else limits.tiny
            np.testing.assert_allclose(
                getattr(group, f"of_{name}")[:], exact, rtol=4 * limits.eps, atol=floor, err_msg=name
            )


INTERRUPTED = """
import brian2fused
from brian2 import *
set_device("fused")
group = NeuronGroup(100, "dv/dt = 1/second : 1", method="euler")
network = Network(group)
network.run(1e6*second, report=lambda *_: print("running", flush=True), report_period=1e3*second)
stopped = network.t
network.run(1*ms)
assert 0*ms < stopped and abs(network.t - stopped - 1*ms) < 1*us and abs(group.v[0]*second - network.t) < 10*us
print("usable")
"""


def test_ctrl_c_stops_the_run_and_leaves_the_network_usable():
    with subprocess.Popen([sys.executable, "-c", INTERRUPTED], stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout.readline() == "running\n"
        time.sleep(0.3)
        process.send_signal(signal.SIGINT)
        assert "usable" in process.communicate(timeout=60)[0]


@pytest.mark.slow
def test_quick_part_of_brians_own_suite():
    done = subprocess.run([sys.executable, "-m", "brian2fused.brian_suite", "--quick"], capture_output=True, text=True)
    assert done.returncode == 0 and "the stock runtime passes 0 more" in done.stdout, done.stdout[-3000:]
