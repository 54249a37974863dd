"""Time steps of linear traces that are put off, and then taken all at once."""

from unittest import mock

import brian2 as b2
import numpy as np
import pytest
from brian2 import ms
from brian2.devices.device import all_devices
from conftest import assert_agree, on
from generated_rules import SPIKING, sharing_small_work, traces, tracing
from hypothesis import given, settings
from hypothesis import strategies as st

from brian2fused import DenseSynapses, program

CAUSES = ["a", "-b", "r_pre", "sin(x_pre) - q_pre", "(a - r_pre)", "(b + pp_pre/3)", "p_pre"]
COEFFICIENTS = ["0.3", "tanh(q_post)/2", "int(x_post > 0)/4", "phase/3", "phase/(3 + x_post**2)"]
SUMS = st.lists(st.tuples(st.sampled_from(COEFFICIENTS), st.sampled_from(CAUSES)), min_size=1, max_size=3).map(
    lambda terms: " + ".join(f"{coefficient}*({cause})" for coefficient, cause in terms)
)


def is_put_off():
    return "// catching up" in b2.get_device().source


def check(dtype, *sizes, put_off=True, threads=1, **lines):
    def script():
        groups = tracing(*sizes, **lines)
        b2.Network(groups).run(38 * ms, namespace={})
        assert not hasattr(b2.get_device(), "source") or is_put_off() == put_off
        return traces(groups[2])

    with sharing_small_work():
        assert_agree(script, dtype, 2e-4 if dtype is np.float32 else 1e-10, threads=threads)


def test_traces_that_are_put_off_are_stock_brians():
    """With this order, the neurons move between the synapses' sums and their update."""
    check(np.float64, 1, 35, 18, 5, second="a/2 - b + x_post*q_pre*x_pre")


def test_filters_of_spikes_are_put_off_with_the_traces_that_they_drive():
    check(np.float32, 3, 35, 18, threads=2, gradient="q_post*(a + b) - total/2", **SPIKING)
    assert "start_2_" in all_devices["fused"].source


@pytest.mark.slow
@settings(max_examples=15)
@given(
    st.sampled_from([np.float32, np.float64]),
    st.tuples(st.sampled_from([1, 2, 5, 9]), st.integers(24, 70), st.integers(24, 70)),
    st.sampled_from([1, 2]),
    st.tuples(SUMS, SUMS, SUMS),
)
def test_generated_traces(dtype, sizes, threads, sums):
    lines = {"first": f"{sums[0]} - a + r_pre", "second": f"{sums[1]} - b", "gradient": f"{sums[2]} + a"}
    check(dtype, *sizes, threads=threads, **lines)


@pytest.mark.parametrize(
    "lines",
    [
        {"first": "r_pre - a*abs(a)"},
        pytest.param({"first": "x_pre - x_post - a"}, marks=pytest.mark.slow),
        pytest.param({"first": "r_pre - a*(1 + q_pre**2)"}, marks=pytest.mark.slow),
        pytest.param({"gradient": "w*a*q_post"}, marks=pytest.mark.slow),
        pytest.param({"second": "total/100 - b"}, marks=pytest.mark.slow),
        pytest.param({"gradient": "q_post*(a - total)"}, marks=pytest.mark.slow),
    ],
)
def test_other_traces_take_every_step(lines):
    check(np.float32, 3, 35, 18, put_off=False, **lines)


@pytest.mark.parametrize("watched", ["monitor", "python"])
def test_whoever_reads_or_sets_a_trace_finds_it_up_to_date(watched):
    def script():
        _, _, synapses = groups = tracing(3, 35, 18)
        seen = []

        def look():
            seen.append([synapses.copies.a[5], synapses.grad[5], synapses.total[5]])
            synapses.copies.a[:9] = 1

        watcher = b2.NetworkOperation(look, dt=7.05 * ms)
        watcher = b2.StateMonitor(synapses.copies, "a", [5], dt=2 * ms) if watched == "monitor" else watcher
        b2.Network(groups, watcher).run(16 * ms, namespace={})
        return [seen or watcher.a, *traces(synapses)]

    assert_agree(script, np.float32, 2e-4)


def test_pauses_change_no_digit_and_an_error_leaves_no_step_out():
    def after(longest_call, duration=70 * ms, failing=False):
        with on("fused", np.float32), mock.patch.object(program, "LONGEST_CALL", longest_call):
            network = b2.Network(groups := tracing(3, 35, 18))
            if failing:
                network.add(pointing := b2.NeuronGroup(1, "k : integer\nx : 1"))
                pointing.variables.add_reference("far", groups[0], "x", index="k")
                pointing.run_regularly("k = 1000*int(t_in_timesteps == 40)", when="start", order=-9)
                pointing.run_regularly("x = far", when="start", order=-8)
                with pytest.raises(IndexError):
                    network.run(duration, namespace={})
            else:
                network.run(duration, namespace={})
            assert is_put_off()
            return traces(groups[2])

    assert all((first == second).all() for first, second in zip(after(10), after(1e-9), strict=True))
    np.testing.assert_allclose(after(10, failing=True)[0], after(10, 4 * ms)[0], atol=1e-5)


def test_a_gain_beyond_all_numbers_leaves_a_trace_of_zero_alone():
    early = "int(t_in_timesteps < 100)"
    check(np.float32, 3, 35, 18, first=f"(1 - {early})*pp_pre + (90*{early} - 1)*a", second="a + q_post*p_pre - b")


def test_a_slow_decay_keeps_its_digits():
    with on("fused", np.float32):
        source, target = (b2.NeuronGroup(16, "r : 1") for _ in range(2))
        synapses = DenseSynapses(source, target, "dz/dt = (r_pre - z)/(20*second) : 1 (per copy)")
        synapses.z = 1
        b2.Network(source, target, synapses).run(2000 * ms, namespace={})
        assert is_put_off() and synapses.z[0] == pytest.approx(np.exp(-0.1), abs=2e-5)


def test_a_sum_that_feeds_a_filter_stays_before_the_traces_of_that_filter():
    def script():
        first = b2.NeuronGroup(16, "r = sin(t/ms + i) : 1 (constant over dt)")
        middle, last = b2.NeuronGroup(16, "f : 1\ndp/dt = (f - p)/ms : 1", "euler"), b2.NeuronGroup(16, "g : 1")
        feeding = DenseSynapses(first, middle, "f_post = w*r_pre : 1 (summed)\ndw/dt = r_pre*p_post/second : 1")
        traced = DenseSynapses(middle, last, "g_post = p_pre : 1 (summed)\ndq/dt = (p_pre - q)/ms : 1 (per copy)")
        feeding.w, traced.sums["g_post"].order = "0.01*index_pre", -2
        b2.Network(first, middle, last, feeding, traced).run(10 * ms, namespace={})
        return [traced.q[:]]

    assert_agree(script)
    assert "start_" in all_devices["fused"].source


def test_an_integer_input_keeps_its_rounding_and_an_infinite_one_reaches_only_its_own_trace():
    def script():
        source, target = b2.NeuronGroup(16, "x : 1\nlevel : integer"), b2.NeuronGroup(16, "y : 1")
        source.x = "i/15"
        source.run_regularly("level = 3*x", when="end")
        lines = "dz/dt = (level_pre - z)/ms : 1 (per copy)"
        synapses = [DenseSynapses(source, target, lines + more) for more in ("", "\ndq/dt = log(x_pre)/ms : 1")]
        with np.errstate(all="ignore"):
            b2.Network(source, target, synapses).run(10 * ms, namespace={})
        return [each.z[:] for each in synapses]

    assert_agree(script)
    assert all_devices["fused"].source.count("// catching up") == 2
