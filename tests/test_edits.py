"""Edits in which two features meet: each runs as it is written, or is named in a warning."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from brian2 import StateMonitor, ms
from conftest import on

from networks import Circuit, Connection, FeedforwardNetwork, MemoryNetwork
from neuron_models import INSTANTANEOUS, LEAKY, PROSPECTIVE, InputError, NeuronModel
from plasticity import ADAM, BP, EPROP, SGD, Loss, Optimiser, Rule
from protocols import alignment, response, teacher_student, trials

SLOW = NeuronModel("du/dt = (f - u)/(5*ms) : 1")
DATA = np.random.default_rng(0).normal(size=(4, 6, 2)), np.arange(4) % 2
TINY = {"memory": 2, "hidden": [], "epochs": 1, "batch": 2, "neuron": "instantaneous", "frame": "1 ms", "test": DATA}


def ran(sizes=(1, 1, 1), neuron=INSTANTANEOUS, rule=BP, optimiser=None, rate=1, steps=2, **options):
    """With all weights at 1, and the target at 0."""
    with on("runtime"):
        circuit, weights = Circuit(), [np.ones(shape) for shape in pairwise(sizes)]
        options = {"weights": weights, "input_equations": f"r = {rate} : 1"} | options
        network = FeedforwardNetwork(circuit, sizes, neuron, rule, optimiser, **options)
        circuit.check_lines()
        circuit.network().run(steps * ms, namespace={})
        return network


def test_places_count_within_one_copy_of_the_batch():
    rule = BP.with_equations(
        hidden="f_delta = (1 + i)/N : 1", synapses="grad = delta_post + 10*i_pre + 100*j : 1 (batch mean)"
    )
    loss = Loss("cost = (u - y)**2/(2*N) : 1\ncost_slope = (u - y)/N : 1")
    network = ran((2, 2, 4), rule=rule, loss=loss, batch=3)
    assert network.synapses[0].grad[:] == pytest.approx([0.5, 101, 10.5, 111])
    assert network.layers[2].delta[:] == pytest.approx(1)


def test_the_optimiser_sees_one_gradient_for_the_batch_with_or_without_the_flag():
    unflagged = BP.with_equations(synapses="grad = delta_post*r_pre : 1")
    first, second = (ran((1, 1), rule=rule, optimiser=ADAM, rate="1 + 3*i", batch=2) for rule in (BP, unflagged))
    assert second.synapses[0].v[:] == pytest.approx(first.synapses[0].v[:]) and first.synapses[0].v[0] > 0


def test_a_kink_far_from_rest_counts():
    capped = NeuronModel("u = f : 1", axon="sent = clip(r, -inf, 30) : 1")
    assert [each.grad[0] for each in ran(neuron=[capped, INSTANTANEOUS], rate=50).synapses] == [0, 900]
    saturating = NeuronModel("du/dt = (clip(f, -30, 30) - u)/(2*ms) : 1", error_model=PROSPECTIVE)
    assert not saturating.is_linear and ran(neuron=[saturating, INSTANTANEOUS], rate=50).synapses[0].grad[0] == 0
    elu = ran(activation="clip(u, clip(exp(u) - 1, -inf, 0), inf)", rate=-1)
    assert elu.layers[1].slope[0] == pytest.approx(np.exp(-1))


def test_an_axon_rests_with_its_neuron():
    depressing = replace(SLOW, axon="dx/dt = (1 - x)/(10*ms) - x*r/(8*ms) : 1\nsent = x*r : 1")
    network = ran(neuron=[depressing, LEAKY], activation="sigmoid", rate=0)
    assert network.layers[1].x[0] == pytest.approx(1 / (1 + 0.5 * 10 / 8))


def test_a_rule_reads_a_current_called_i():
    neuron = NeuronModel("u = I : 1\nI = f : 1")
    assert ran(neuron=neuron, rule=BP.with_equations(hidden="f_delta = I : 1"), rate=3).layers[1].delta[0] == 3


@pytest.mark.parametrize(("count", "added", "clipped"), [(0, 1, 1), (1, 1.4, 1.5), (2, 1.8, 1.5)])
def test_several_spikes_in_one_step(count, added, clipped):
    for statement, weight in {"w += 0.4": added, "w = clip(w + 0.8, 0, 1.5)": clipped}.items():
        network = ran((1, 1), rule=Rule(on_pre=statement), optimiser=SGD, rate=count, steps=1)
        assert network.synapses[0].w[0] == pytest.approx(weight)


HELD = "dv/dt = (f - v)/(5*ms) : 1\ng = tanh(v) : 1 (constant over dt)\ndz/dt = (g - z)/(3*ms) : 1\nu = z + g : 1"
STARTED = NeuronModel(
    "du/dt = (f + E - u)/tau_m + F/(9*ms) : 1",
    {"tau_m": 20 * ms, "E": 0.5, "F": "E"},
    learned=("E",),
    initial={"u": "E**2"},
)


@pytest.mark.parametrize(
    "edit",
    [
        {"memory_neuron": NeuronModel(HELD, method="rk4")},
        {"memory_neuron": STARTED},
        {"memory_neuron": SLOW, "memory_rule": EPROP.with_equations(synapses="basal_post = -w**3*r_pre : 1 (summed)")},
    ],
)
def test_a_memorys_traces_follow_what_runs(edit):
    report = alignment(trials, DATA, probes=1, backend="numpy", progress=False, **TINY | edit)
    assert report["cosine"].values == pytest.approx(1, abs=1e-4) and report["ratio"].values == pytest.approx(1, 1e-4)


def spiking_gradient(threshold):
    equations = "dv/dt = (f - v)/(10*ms) : 1\ndb/dt = -b/(50*ms) : 1\ndu/dt = b/second - u/(10*ms) : 1"
    neuron = NeuronModel(equations, threshold=threshold, reset="v -= 1; u += 1; b += 1")
    wiring = {"connections": [Connection("input", "memory1", weights=3), Connection(0, 1, weights=1)]}
    with on("runtime"):
        circuit = Circuit()
        network = MemoryNetwork(
            circuit, 1, [1], [1], INSTANTANEOUS, None, memory_neuron=neuron, input_equations="r = 1 : 1", **wiring
        )
        monitor = circuit.add(StateMonitor(network.synapses[0], "grad", 0))
        circuit.network().run(15 * ms, namespace={})
        return monitor.grad.sum()


def test_a_threshold_means_the_same_however_it_is_spelled():
    plain = spiking_gradient("v > 1")
    assert plain > 0 and spiking_gradient("b < 100 and 1 - v < 0") == pytest.approx(plain)
    with pytest.raises(InputError, match="not one comparison"):
        spiking_gradient("v > 1 or v < -1")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": Loss("cost = (u - y)**2 : 1\ncost_slope = u - y : 1")}, "not the derivative"),
        (
            {"loss": Loss("cost = tanh(u) : 1\ncost_slope = 1 - tanh(u)**2 : 1"), "activation": ["linear", "tanh"]},
            "applied twice",
        ),
        ({"connections": [Connection(0, 1, excitatory=1.0, weights=-1)]}, "negative but excitatory"),
        ({"rule": BP.with_equations(synapses="dg/dt = r_pre/ms : 1 (per copy, persistent)")}, "is not saved"),
    ],
)
def test_what_would_mislead_is_named(options, message):
    with pytest.warns(UserWarning, match=message):
        ran(**options)


def test_a_protocol_gives_an_optimiser_its_rate_and_names_rates_taken_for_spikes():
    short = {"sizes": [1, 1], "batch": 1, "epochs": 1, "test_sequences": 1, "duration": "6 ms", "settle": "1 ms"}
    short |= {"backend": "numpy", "progress": False}
    own = Optimiser("dw/dt = -learning_rate*grad/dt : 1")
    assert teacher_student(optimiser=own, learning_rate=0.02, **short).metrics["learning_rate"] == 0.02
    with pytest.warns(UserWarning, match="the inputs are rates"):
        teacher_student(rule=Rule(on_pre="w += 0.01"), **short)


@pytest.mark.parametrize("method", ["exact", "rk4"])
def test_a_method_does_not_count_on_a_state_that_is_held(method):
    drifting = NeuronModel("du/dt = (f - c - u)/(5*ms) : 1\ndc/dt = (1000 - c)/second : 1 (persistent)", method=method)
    with on("runtime"):
        circuit = Circuit(signals="plastic = int(t_in_timesteps < 1) : 1")
        options = {"rule": None, "optimiser": None, "weights": [np.zeros((1, 1))]}
        layer = FeedforwardNetwork(circuit, [1, 1], drifting, **options).layers[1]
        circuit.network().run(2 * ms, namespace={})
    after_ramp = 4 - 5 * np.exp(-0.2)
    assert (layer.c[0], layer.u[0]) == pytest.approx((1, -1 + (after_ramp + 1) * np.exp(-0.2)), abs=1e-3)


def test_a_memorys_axon_rests_with_its_neuron():
    model = NeuronModel("du/dt = (0.5 + f - u)/(5*ms) : 1", axon="dp/dt = (r - p)/(9*ms) : 1\nsent = p*r : 1")
    result = trials(DATA, memory_neuron=model, recurrent=True, record="relay1.p", **TINY, backend="numpy")
    np.testing.assert_allclose(result["relay1.p"][:, 0], 0.5, atol=1e-6)


def test_a_response_waits_for_the_way_to_its_offset():
    shunted = NeuronModel("du/dt = (f*(2 - u) - u)/(10*ms) : 1", method="exponential_euler")
    result = response(shunted, frequencies=[10], offset=4, amplitude=1e-4, dt="1 ms", backend="numpy", progress=False)
    turn = 2 * np.pi * 10e-3
    assert 1e3 * result.metrics["slow_lag"] == pytest.approx(np.angle(np.exp(1j * turn) - np.exp(-0.5)) / turn, 1e-4)


def test_a_trace_of_each_copy_reads_this_steps_gradient():
    rule = BP.with_equations(synapses="dseen/dt = (grad*r_pre - seen)/dt : 1 (per copy)")
    assert ran((1, 1), rule=rule, batch=2, steps=1).synapses[0].copies.seen[:] == pytest.approx(1)


def test_a_state_of_an_absent_synapse_stays_at_zero():
    rule = BP.with_equations(synapses="dused/dt = r_pre*delta_post/ms : 1 (persistent)")
    network = ran((2, 2), rule=rule, connections=[Connection(0, 1, mask="i == j")], steps=1)
    assert network.synapses[0].used[:] == pytest.approx([1, 0, 0, 1])


@pytest.mark.parametrize("state", ["u_post", "r_post", "helper"])
def test_a_sum_that_reads_its_target_sees_the_present_state_also_at_a_restart(state):
    helper = "\nhelper = r_post : 1" if state == "helper" else ""
    shunting = BP.with_equations(synapses=f"basal_post = w*r_pre*(2 - {state}) : 1 (summed){helper}")
    with on("runtime"):
        circuit = Circuit(signals="starting = int(t_in_timesteps % 2 == 0) : 1")
        options = {"weights": [np.ones((1, 1))] * 2, "input_equations": "r = 1 : 1"}
        layer = FeedforwardNetwork(circuit, [1, 1, 1], SLOW, shunting, None, **options).layers[1]
        monitor = circuit.add(StateMonitor(layer, "f", 0, when="end"))
        circuit.network().run(4 * ms, namespace={})
    assert monitor.f[0] == pytest.approx([2, 1.6, 2, 1.6])
    with pytest.raises(InputError, match="follow from that very sum"):
        ran(rule=shunting)


def test_the_target_of_a_lateral_sum_is_declared():
    loss = Loss("cost = total**2/(2*N) : 1\ncost_slope = total : 1", "total_post = u_pre : 1 (summed)")
    assert ran((1, 2), loss=loss).layers[1].delta[:] == pytest.approx(2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rule": BP.with_equations(hidden="nudge = -delta*f : 1"), "neuron": SLOW}, "'nudge'.* follow from each"),
        ({"rule": BP.with_equations(synapses="dx/dt = 1/(delta_pre*ms) : 1")}, "by zero. 'delta_pre' is 0"),
    ],
)
def test_a_circle_and_a_division_by_an_inputs_error_are_named(options, message):
    with pytest.raises(InputError, match=message):
        ran(**options)


def test_a_layer_that_no_complex_value_reaches_stays_real():
    unused = BP.with_equations(output="f_delta = cost_slope + real(I) : 1")
    assert ran((1, 1, 1), rule=unused).layers[2].u[:] == pytest.approx(ran((1, 1, 1)).layers[2].u[:])


@pytest.mark.parametrize("noise", ["xi", "xi_1"])
def test_a_noisy_optimiser_gives_each_learned_parameter_its_own_noise(noise):
    drifting = SGD.with_equations(f"dw/dt = 0.1*{noise}/sqrt(second) : 1")
    settings = TINY | {"batch": 1, "optimiser": drifting, "backend": "numpy", "precision": "float64"}
    before, after = (trials(DATA, **settings | {"epochs": epochs}).weights for epochs in (0, 1))
    first, second = (after[key] - before[key] for key in ("memory1.log_tau", "memory1.turn"))
    assert first.all() and second.all() and not np.allclose(first, second)


@pytest.mark.parametrize("term", ["2**(xi*ms**0.5)", "tanh(f + xi*ms**0.5)"])
def test_noise_that_is_no_factor_is_refused_by_its_line(term):
    with pytest.raises(InputError, match="equation for 'u', the noise"):
        NeuronModel(f"du/dt = (f - u + {term})/ms : 1", method="heun")


def test_what_dense_synapses_refuse_is_an_input_error():
    noisy = BP.with_equations(synapses="dslow/dt = r_pre/ms + xi/sqrt(ms) : 1 (per copy)\ngrad = delta_post*slow : 1")
    with pytest.raises(InputError, match=r"'synapses1'.*dslow/dt.*noise = randn"):
        ran(rule=noisy, optimiser=SGD, batch=2)
