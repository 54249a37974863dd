"""Passes over the weights, threads, work that is left out, and listed synapses."""

import os
import subprocess
import sys
from pathlib import Path

import brian2 as b2
import numpy as np
import pytest
from brian2 import ms
from conftest import assert_agree, on
from generated_rules import FEEDBACKS, GRADIENTS, after_some_steps, learning, sharing_small_work, states
from hypothesis import example, given, settings
from hypothesis import strategies as st

from brian2fused import DenseSynapses, Stepper
from protocols import trials

ONE_PASS = (1, 37, 21, GRADIENTS[:2])


def assert_threads_agree_with_numpy(dtype, *rule):
    with on("runtime", dtype):
        expected = after_some_steps(*rule)
    for threads in (1, 2):
        with on("fused", dtype, threads=threads), sharing_small_work():
            found = after_some_steps(*rule)
            assert not b2.get_device().fallbacks
        for values, right in zip(found, expected, strict=True):
            np.testing.assert_allclose(
                values, right, atol=(1e-4 if dtype is np.float32 else 1e-12) * np.abs(right).max()
            )


def kernels():
    """For each kernel of the last run, the ends of the names of the objects that it joins."""
    labels = [line[3:].split(", ") for line in b2.get_device().source.splitlines() if line.startswith("// ")]
    return [
        {name.rpartition("_sum_")[2] if "_sum_" in name else name.rpartition("_")[2] for name in each}
        for each in labels
    ]


def test_a_small_batch_goes_over_the_weights_once():
    assert_threads_agree_with_numpy(np.float32, *ONE_PASS)
    with on("fused", np.float32):
        after_some_steps(*ONE_PASS)
        assert {"f_post", "back_pre", "grad", "stateupdater"} in kernels()


def test_traces_of_listed_synapses_on_threads():
    assert_threads_agree_with_numpy(np.float32, 5, 37, 21, ["q_post*trace", GRADIENTS[1]], FEEDBACKS[0], 0.4)


@pytest.mark.slow
@settings(max_examples=25)
@given(
    st.sampled_from([np.float32, np.float64]),
    st.sampled_from([1, 2, 4, 5, 9, 20]),
    st.integers(2, 150),
    st.integers(2, 70),
    st.lists(st.sampled_from([*GRADIENTS, "q_post*trace"]), min_size=2, max_size=4, unique=True),
    st.sampled_from(FEEDBACKS),
    st.sampled_from([None, None, 0.6]),
)
@example(np.float32, 50, 300, 300, GRADIENTS[:3], FEEDBACKS[0], None)
@example(np.float32, 8, 35, 32, ["q_post*trace"], FEEDBACKS[0], None)
@example(np.float32, 3, 35, 5, ["q_post*trace"], FEEDBACKS[0], None)
def test_generated_rules_on_one_and_two_threads(dtype, batch, pre, post, terms, feedback, density):
    assert_threads_agree_with_numpy(dtype, batch, pre, post, terms, feedback, density)


@pytest.mark.slow
@pytest.mark.parametrize("careless", [False, True])
def test_threads_do_not_race(careless, tmp_path):
    """Without the barriers ThreadSanitizer must complain, or it could not tell."""
    library = subprocess.run(["g++", "-print-file-name=libtsan.so"], capture_output=True, text=True).stdout.strip()
    if sys.platform != "linux" or not os.path.exists(library):
        pytest.skip("GCC's ThreadSanitizer is not installed")
    environment = os.environ | {
        "LD_PRELOAD": library,
        "CXX": "env -u LD_PRELOAD g++",
        "BRIAN2FUSED_FLAGS": "-fsanitize=thread",  # and plain vectors, as it cannot see masked loads and stores
        "OPENBLAS_NUM_THREADS": "1",
    }
    script = [sys.executable, Path(__file__).with_name("generated_rules.py"), *["--without-barriers"] * careless]
    done = subprocess.run(["setarch", "-R", *script], env=environment, capture_output=True, text=True)
    assert "finished" in done.stdout, done.stderr
    assert ("ThreadSanitizer: data race" in done.stderr) == careless, done.stderr[:5000]


@pytest.mark.parametrize("watched", ["f", "grad before", "grad after", "grad slowly", "python"])
def test_whoever_reads_a_sum_gets_its_value(watched):
    def script():
        source, target, synapses = groups = learning(*ONE_PASS)
        seen = []
        watcher = {
            "f": lambda: b2.StateMonitor(target, "f", True, when="groups", order=1),
            "grad before": lambda: b2.StateMonitor(synapses, "grad", [3]),
            "grad after": lambda: b2.StateMonitor(synapses, "grad", [3], when="end"),
            "grad slowly": lambda: b2.StateMonitor(synapses, "grad", [3], dt=0.3 * ms),
            "python": lambda: b2.NetworkOperation(lambda: seen.append(synapses.grad[3]), dt=0.3 * ms),
        }[watched]()
        b2.Network(groups, watcher).run(1.2 * ms, namespace={})
        return [seen or getattr(watcher, watched.split()[0]), *states(source, target, synapses)]

    assert_agree(script, np.float32, 1e-4)


def test_looking_does_not_change_a_digit():
    outcomes = []
    for calls in (1, 12):
        with on("fused", np.float32):
            stepper = Stepper(b2.Network(groups := learning(*ONE_PASS)))
            for _ in range(calls):
                stepper.advance(12 // calls)
            outcomes.append(states(*groups))
    assert all((first == second).all() for first, second in zip(*outcomes, strict=True))


def test_a_gate_of_zero_skips_the_update():
    """It shows by a NaN that does not reach the weights."""
    with on("fused", np.float32):
        _, target, synapses = groups = learning(*ONE_PASS)
        stepper = Stepper(b2.Network(groups))
        stepper.advance(2)
        weights, target.q = np.array(synapses.w[:]), np.nan
        stepper.advance(2)
        assert (
            (synapses.w[:] == weights).all() and np.isfinite(synapses.m[:]).all() and np.isnan(synapses.grad[:]).all()
        )
        stepper.advance(1)
        assert np.isnan(synapses.m[:]).all()


def test_gates_in_any_brian_script():
    """One is set by Python within the step, one gates half of a sum, and the noise's stream must go on."""

    def script():
        b2.seed(3)
        model = """dv/dt = on*(1 - v)/ms : 1
                   dn/dt = on*xi/ms**0.5 : 1
                   dc/dt = (on*v - other*c)/ms : 1
                   on : 1 (shared)
                   other = int(t_in_timesteps % 3 == 0) : 1 (shared, constant over dt)"""
        group = b2.NeuronGroup(600, model, method="euler")
        group.v = "i/600."
        group.run_regularly("c *= 1 - other/2\nv += other*c", when="end")

        def switch():
            group.on = 1 - group.on[:]

        b2.Network(group, b2.NetworkOperation(switch, dt=0.2 * ms, when="groups", order=-1)).run(1.3 * ms, namespace={})
        return group.v[:], group.n[:], group.c[:]

    assert_agree(script)


@pytest.mark.parametrize(
    ("code", "dtype"),
    [
        ("step = 2*x\nstep += rand()\nv += on*step", np.float64),
        ("v += on*x\nx = (n + on*v)**7", np.float64),
        ("due = int(t > 0*ms)\nv += due*(sin(x) + exp(-x))\nx = 1 + (5 + due*v) % x", np.float32),
    ],
)
def test_what_remains_behind_a_zero(code, dtype):
    def script():
        b2.seed(1)
        group = b2.NeuronGroup(600, "v : 1\nx : 1\nn : integer\non : 1 (shared)")
        group.x, group.n = 1.5, 1000
        group.run_regularly(code)
        b2.Network(group).run(0.2 * ms, namespace={})
        return group.v[:], group.x[:]

    assert_agree(script, dtype, 1e-5)


def test_a_gradient_that_is_clipped_in_place():
    def script():
        source, target = b2.NeuronGroup(5, "r = 2*sin(i) : 1"), b2.NeuronGroup(20, "f : 1")
        model = "f_post = w*r_pre : 1 (summed)\ngrad = r_pre : 1 (batch mean)\ndw/dt = -grad/ms : 1"
        synapses = DenseSynapses(source, target, model)
        synapses.run_regularly("grad = clip(grad, -1, 1)", when="groups", order=-1, name="then_clip")
        b2.Network(source, target, synapses).run(0.3 * ms, namespace={})
        return synapses.w[:], synapses.grad[:], target.f[:]

    assert_agree(script)


def test_a_group_that_moves_in_every_third_step():
    def script():
        model = """due = int(t_in_timesteps % 3 == 1) : 1
                   dv/dt = due*(sin(v) - exp(-v))/ms : 1
                   dc/dt = v/ms : 1"""
        group = b2.NeuronGroup(300, model, method="euler")
        group.v = "i/300."
        b2.Network(group).run(0.8 * ms, namespace={})
        assert "== 0) {" in getattr(b2.get_device(), "source", "== 0) {")
        return group.v[:], group.c[:]

    assert_agree(script, np.float32, 1e-5)


def test_a_promise_leaves_out_what_only_learning_reads(fused):
    def outcome(promised, recorded=(), plastic=0):
        source = b2.NeuronGroup(3, "r = sin(t/ms + i) : 1")
        target = b2.NeuronGroup(4, "du/dt = (f - u)/ms : 1\ndq/dt = (u - q)/ms : 1\nf : 1", method="euler")
        model = "f_post = w*r_pre : 1 (summed)\ndw/dt = -plastic*q_post*r_pre/ms : 1\nplastic : 1 (shared)"
        synapses = DenseSynapses(source, target, model)
        synapses.w, synapses.plastic = 1, plastic
        monitor = b2.StateMonitor(target, ["u", *recorded], True)
        if promised:
            unread = [target.variables["u"], target.variables["q"], synapses.variables["w_drift"]]
            b2.get_device().promise(synapses.variables["plastic"], unread)
        b2.Network(source, target, synapses, monitor).run(1 * ms, namespace={})
        return np.array(monitor.u), np.array(target.q[:])

    (u, e), (same_u, no_e) = outcome(False), outcome(True)
    assert (u == same_u).all() and e.all() and not no_e.any()
    assert (outcome(True, ["q"])[1] == e).all()
    with pytest.raises(RuntimeError, match="'plastic' is not 0 at t = 0"):
        outcome(True, plastic=1)


@pytest.mark.parametrize(("device", "batch"), [("runtime", 2), ("fused", 2)])
def test_listed_synapses_are_a_masked_matrix(device, batch):
    rng = np.random.default_rng(0)
    present = rng.random((6, 30)) < 0.7
    present[2] = False
    x, y, w = rng.normal(size=(batch, 6)), rng.normal(size=(batch, 30)), rng.normal(size=present.shape)
    with on(device):
        source, target = b2.NeuronGroup(x.size, "x : 1\nback : 1"), b2.NeuronGroup(y.size, "y : 1\nf : 1")
        source.x, target.y = x.ravel(), y.ravel()
        model = """w : 1
                   f_post = w*x_pre : 1 (summed)
                   back_pre = w*y_post*(index_pre + index_post) : 1 (summed)
                   grad = x_pre*y_post : 1 (batch mean)"""
        synapses = DenseSynapses(source, target, model, batch, present=present)
        network = b2.Network(source, target, synapses)
        for mask in (present, present[::-1]):
            synapses.rewire(mask)
            synapses.w = synapses.from_matrix(w)
            network.run(0.1 * ms, namespace={})
            np.testing.assert_allclose(target.f[:], (x @ (w * mask)).ravel())
            np.testing.assert_allclose(source.back[:], (y @ (w * mask * np.indices(w.shape).sum(axis=0)).T).ravel())
            np.testing.assert_allclose(synapses.as_matrix(synapses.grad[:]), mask * (x.T @ y) / batch)
        assert len(synapses) == present.sum()
        with pytest.raises(ValueError, match="cannot be rewired"):
            synapses.rewire(~present)
        for bad, message in ((present.T, "in the shape"), (present & False, "no synapse")):
            with pytest.raises(ValueError, match=message):
                DenseSynapses(source, target, model, batch, present=bad)


@pytest.mark.slow
def test_evaluate_runs_no_errors_unless_they_are_recorded():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(12, 4, 2)), np.arange(12) % 2
    result = trials(data, memory=3, hidden=[5], batch=2, epochs=1, progress=False)
    whole = result.evaluate(attach=lambda circuit: None, record="layer1.delta", progress=False)
    lean = result.evaluate(progress=False)
    ran = b2.devices.all_devices["fused"].source
    assert "feedback" not in ran and "grad" not in ran and "drift" not in ran
    np.testing.assert_allclose(lean["outputs"], whole["outputs"], atol=1e-6)
    recorded = result.evaluate(record="layer1.delta", progress=False)["layer1.delta"]
    assert recorded.any()
    np.testing.assert_allclose(recorded, whole["layer1.delta"], atol=1e-6)


def test_a_promise_is_checked_and_can_be_withdrawn(fused):
    group = b2.NeuronGroup(2, "dv/dt = on/ms : 1\non : 1 (shared)", method="euler")
    device, zero, v = b2.get_device(), group.variables["on"], group.variables["v"]
    for bad in ((group.on, [v]), ("on", [v]), (zero, v), (zero, ["v"]), (zero, [group.v])):
        with pytest.raises(TypeError, match=r"group.variables\[name\]"):
            device.promise(*bad)
    with pytest.raises(ValueError, match="shared"):
        device.promise(v, [])
    device.promise(zero, [v])
    device.withdraw(zero)
    group.on = 1
    b2.Network(group).run(1 * ms, namespace={})
    np.testing.assert_allclose(group.v[:], 1)


def crossing(present, name="crossing"):
    source = b2.NeuronGroup(2, "x = i + 1 : 1", name=f"{name}_source")
    target = b2.NeuronGroup(2, "f : 1", name=f"{name}_target")
    synapses = DenseSynapses(source, target, "f_post = x_pre : 1 (summed)", present=present, name=name)
    return source, target, synapses


@pytest.mark.parametrize("device", ["runtime", "fused"])
def test_rewiring_reaches_a_network_that_is_under_way(device):
    straight = np.eye(2, dtype=bool)
    with on(device):
        first = crossing(straight)
        second = crossing(first[2], "alike")
        network = b2.Network(first, second)
        stepper = Stepper(network)
        network.store()
        for change, right in ((int, [1, 2]), (lambda: first[2].rewire(~straight), [2, 1]), (network.restore, [1, 2])):
            change()
            stepper.advance()
            assert list(first[1].f[:]) == list(second[1].f[:]) == right
        network.add(b2.NetworkOperation(lambda: first[2].rewire(~straight)))
        network.run(0.1 * ms, namespace={})
        assert list(second[1].f[:]) == [2, 1]


@pytest.mark.parametrize("device", ["runtime", "fused"])
def test_a_new_network_restores_dense_synapses_from_a_file(device, tmp_path):
    straight = np.eye(2, dtype=bool)
    with on("runtime"):
        network = b2.Network(crossing(~straight))
        network.run(0.1 * ms, namespace={})
        network.store(filename=tmp_path / "state")
    with on(device):
        network = b2.Network(crossing(straight))
        network.restore(filename=tmp_path / "state")
        network.run(0.1 * ms, namespace={})
        assert list(network["crossing_target"].f[:]) == [2, 1]


def test_a_stepper_follows_spikes_in_flight_through_a_restore_and_a_run():
    def script():
        group = b2.NeuronGroup(1, "q : 1", threshold="t_in_timesteps == 2", reset="")
        synapses = b2.Synapses(group, group, on_pre="q += 1", delay=0.2 * ms)
        synapses.connect()
        network = b2.Network(group, synapses)
        stepper, counts = Stepper(network), []
        network.store()
        for between in (lambda: (stepper.advance(3), network.restore()), lambda: network.run(0.3 * ms, namespace={})):
            network.restore()
            between()
            stepper.advance(6)
            counts.append(group.q[0])
        assert counts == [1, 1]
        for bad in (1.5, -1):
            with pytest.raises(ValueError, match="whole number"):
                stepper.advance(bad)
        return counts

    assert_agree(script)


@pytest.mark.parametrize("device", ["runtime", "fused"])
def test_a_line_runs_after_the_batch_means_that_it_reads(device):
    model = """mean = x_pre : 1 (batch mean)
               deviation = (x_pre - mean)**2 : 1 (batch mean)
               da/dt = x_pre*deviation/dt : 1"""
    with on(device):
        group = b2.NeuronGroup(2, "x = 1 + 4*i : 1")
        synapses = DenseSynapses(group, group, model, 2)
        b2.Network(group, synapses).run(0.1 * ms, namespace={})
        np.testing.assert_allclose([synapses.mean[0], synapses.deviation[0], synapses.a[0]], [3, 4, 12])
        with pytest.raises(ValueError, match="in place of xi"):
            DenseSynapses(group, group, "dw/dt = x_pre/ms + xi/sqrt(ms) : 1", 2)
        with pytest.raises(TypeError, match="whole number"):
            DenseSynapses(group, group, "w : 1", 2.0)
