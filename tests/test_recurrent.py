"""Recurrent and spiking memories, spikes in and out, and rules that act on spikes."""

from dataclasses import replace

import brian2 as b2
import numpy as np
import pytest
from brian2 import ms
from conftest import finite_difference, on
from generated import neurons
from hypothesis import Phase, given, settings

from networks import Circuit, Connection, FeedforwardNetwork, MemoryNetwork
from neuron_models import ALIF, INSTANTANEOUS, RATE, InputError, NeuronModel
from neuron_models.sensitivities import Sensitivities
from plasticity import EPROP, FA, SGD, Rule
from protocols import Spikes, alignment, load, plot_raster, trials
from protocols.tasks.feeding import Stream

HELD = SGD.with_parameters(learning_rate=0)
STEPS = 40
TARGET = np.cos(np.arange(STEPS) / 5)


def summed_updates(model, inputs, size, **options):
    """The circuit after a run, and the update of the input weights and of the recurrent ones."""
    with on("runtime"):
        circuit = Circuit()
        options |= {"input_equations": "r = given(t, i) : 1", "output_equations": "y = cos(t/(5*ms)) : 1"}
        options |= {"parameters": {"given": b2.TimedArray(inputs, 1 * ms)}, "recurrent": True, "memory_neuron": model}
        MemoryNetwork(circuit, inputs.shape[1], [size], [1], INSTANTANEOUS, HELD, **options)
        groups = [circuit.objects[name] for name in ("memory1_synapses", "memory1_memory1", "synapses1")]
        monitors = [circuit.add(b2.StateMonitor(group, "grad", True, when="end")) for group in groups[:2]]
        circuit.network().run(STEPS * ms, namespace={})
    weights = [np.array(group.w[:]).reshape(group.shape) for group in groups]
    return circuit, weights, [m.grad.sum(axis=1).reshape(w.shape) for m, w in zip(monitors, weights, strict=False)]


@settings(max_examples=3, phases=[Phase.generate])
@given(neurons(("euler",)))
def test_with_no_or_weak_recurrence_the_update_is_the_gradient(neuron):
    inputs = np.sin(np.arange(STEPS)[:, None] / 3 + [0, 1])
    known = vars(np) | {"exprel": lambda x: np.where(x == 0, 1, np.expm1(x) / np.where(x == 0, 1, x)), "k": 0.25}
    rest = dict.fromkeys(neuron.goals, np.zeros(2))
    for _ in range(150):
        rest = {name: eval(goal, known, rest | {"f": np.zeros(2)}) for name, goal in neuron.goals.items()}

    def loss(w, loop, readout):
        states, total = rest, 0
        for x, y in zip(inputs, TARGET, strict=True):
            u = eval(neuron.output, known, states)
            total += ((u @ readout - y) ** 2).sum() / 2
            now = states | {"f": x @ w + np.tanh(u) @ loop}
            states = {name: now[name] + (eval(goal, known, now) - now[name]) / 3 for name, goal in neuron.goals.items()}
        return total

    for strength, tolerance in ((0, 1e-4), (0.02, 0.1)):
        loop = Connection("memory1", "memory1", weights=f"{strength}*(1 - 2*i + j)")
        _, (w, back, readout), found = summed_updates(neuron.model, inputs, 2, connections=[loop])
        expected = finite_difference(lambda both, r=readout: loss(*both, r), np.array([w, back]))
        np.testing.assert_allclose(found, expected, atol=tolerance * np.abs(expected).max())


def test_the_derived_traces_of_alif_are_those_of_e_prop():
    inputs = (np.random.default_rng(0).random((STEPS, 3)) < 0.3).astype(float)
    model = replace(ALIF.with_parameters(beta=0.3), refractory=3 * ms)
    circuit, (w, loop, readout), found = summed_updates(
        model, inputs, 4, connections=[Connection("input", "memory1", weights="0.2 + 0.1*i - 0.05*j")]
    )
    alpha, rho, beta, weights = 1 - 1 / 20, 1 - 1 / 2000, 0.3 * np.array([0, 0, 1, 1]), np.vstack([w, loop])
    v, b, u, z, since = np.zeros(4), np.zeros(4), np.zeros(4), np.zeros(4), np.full(4, 99)
    x_bar, epsilon, e_bar, expected, count = np.zeros((7, 1)), 0, 0, 0, 0
    for x, y in zip(inputs, TARGET, strict=True):
        expected = expected + (u @ readout - y) * readout.T * e_bar
        x = np.concatenate([x, z])
        v, b, u, since, x_bar = alpha * v + x @ weights, rho * b, alpha * u, since + 1, alpha * x_bar + x[:, None]
        z = (v > 0.6 + beta * b) * (since >= 3)
        e = 0.5 * np.maximum(0, 1 - np.abs(v - 0.6 - beta * b) / 0.6) * (since >= 3) * (x_bar - beta * rho * epsilon)
        epsilon, e_bar = rho * epsilon + e, alpha * e_bar + e
        v, b, u, since, count = v - 0.6 * z, b + z, u + z, since * (1 - z), count + z.sum()
    assert count > 10 and "S_of_v" not in circuit.objects["memory1_synapses"].model
    np.testing.assert_allclose(np.vstack(found), expected, rtol=1e-9)


def test_a_rate_memory_keeps_one_trace_for_each_source_and_its_rule_can_be_edited():
    inputs = np.sin(np.arange(STEPS)[:, None] / 3 + [0, 1])
    edited = EPROP.with_equations(
        hidden="delta = 2*feedback : 1", synapses="grad = delta_post*eligibility + w : 1 (batch mean)"
    )
    circuit, weights, plain = summed_updates(RATE, inputs, 3)
    _, _, found = summed_updates(RATE, inputs, 3, memory_rule=edited)
    assert (
        circuit.objects["memory1_memory1"].model.diff_eq_names == {"w"}
        and "S_of_v_for_memory1" in circuit.objects["relay1"].equations
    )
    for mine, usual, w in zip(found, plain, weights, strict=False):
        np.testing.assert_allclose(mine, 2 * usual + STEPS * w)
    circuit, _, random = summed_updates(RATE, inputs, 3, rule=FA)
    np.testing.assert_allclose(random[0], plain[0] * circuit.objects["synapses1"].B[:] / weights[2].ravel())


def test_traces_that_cannot_fit_are_refused_with_their_size():
    with pytest.raises(InputError, match=r"2 traces of 'memory1_memory1', each of 500 x 3,000 x 3,000 values.* GB"):
        MemoryNetwork(Circuit(), 1, [3000], [1], memory_neuron=ALIF, recurrent=True, batch=500)


@pytest.mark.parametrize("flag", ["clock-driven", "event-driven"])
def test_stdp_is_stock_brians_on_the_same_spikes(flag):
    model = f"dpre_trace/dt = -pre_trace/(10*ms) : 1 ({flag})\ndpost_trace/dt = -post_trace/(15*ms) : 1 ({flag})"
    on_pre = "pre_trace += 0.1; w = clip(w + post_trace, 0, 1.2)"
    on_post = "post_trace -= 0.12; w = clip(w + pre_trace, 0, 1.2)"
    inputs = np.pad(np.random.default_rng(0).random((60, 3)) < 0.15, [(1, 1), (0, 0)]).astype(float)
    neuron = NeuronModel("du/dt = f/dt - u/(20*ms) : 1", threshold="u > 1.5", reset="u = 0")
    with on("runtime"):
        circuit = Circuit()
        options = {"input_equations": "r = given(t, i) : 1", "parameters": {"given": b2.TimedArray(inputs, 1 * ms)}}
        rule, start = Rule(synapses=model, on_pre=on_pre, on_post=on_post), np.linspace(0.5, 1, 6)
        ours = FeedforwardNetwork(circuit, [3, 2], neuron, rule, weights=[start.reshape(3, 2)], **options)
        spikes = circuit.add(b2.SpikeMonitor(ours.layers[1]))
        circuit.network().run(63 * ms, namespace={})
        steps, channels = np.nonzero(inputs)
        pre = b2.SpikeGeneratorGroup(3, channels, (steps - 1) * ms, dt=1 * ms)  # an input shows the last step's spikes
        post = b2.SpikeGeneratorGroup(2, spikes.i[:], spikes.t[:], dt=1 * ms)
        stock = b2.Synapses(pre, post, f"w : 1\n{model}", on_pre, on_post=on_post, method="euler", dt=1 * ms)
        stock.connect()
        stock.w = start
        b2.Network(pre, post, stock).run(62 * ms, namespace={})
    assert spikes.num_spikes > 8 and np.abs(stock.w[:] - start).max() > 0.05
    np.testing.assert_allclose(ours.synapses[0].w[:], stock.w[:], rtol=1e-9)


def test_a_rule_on_spikes_needs_spikes_and_leaves_the_neurons_alone():
    with pytest.raises(InputError, match="'layer1' sends none"):
        FeedforwardNetwork(Circuit(), [1, 1], rule=Rule(on_post="w += 0.1"))
    with pytest.raises(InputError, match="on_pre sets 'v_post'"):
        Rule(on_pre="v_post += w")


def burst(rng):
    """One of two channels fires, in a trial of 8 to 12 ms."""
    label, length = rng.integers(2), rng.integers(8, 13)
    times = rng.uniform(0, length, 6)
    return Spikes(2, np.full(6, label), times * ms, length * ms), label


SMALL = {"memory": 3, "hidden": [], "batch": 2, "precision": "float64", "backend": "numpy", "progress": False}
SPIKING = SMALL | {"memory_neuron": "alif", "recurrent": True, "update_every": "trial", "train_trials": 4, "epochs": 2}
SPIKING |= {"test_trials": 3, "connections": [Connection("input", "memory1", weights="0.05*(1 + i + j)")]}


@pytest.fixture(scope="module")
def spiking():
    return trials(burst, **SPIKING, record=["memory1.spikes", "memory1.u", "input.r"])


def test_spikes_go_in_as_counts_and_come_out_as_counts(spiking):
    rng = np.random.default_rng([0, 12])
    for shown, length in zip(spiking["input.r"].values, spiking["lengths"].values, strict=True):
        spikes, label = burst(rng)
        counts = np.bincount((spikes.times / ms).astype(int), minlength=length)
        np.testing.assert_array_equal(shown[:length], np.outer(counts, np.arange(2) == label))
    u, counts = (spiking[f"memory1.{name}"].values for name in ("u", "spikes"))
    assert np.nansum(counts) > 3
    ticks = np.array(plot_raster(spiking).axes[0].collections[0].get_segments()).mean(axis=1)
    np.testing.assert_allclose(ticks, np.argwhere(counts[0] > 0) * [1e-3, 1] + [1e-3, 0], atol=1e-12)
    np.testing.assert_allclose(counts[:, 1:], u[:, 1:] - 0.95 * u[:, :-1], atol=1e-12)


def test_a_spiking_result_is_saved_tested_again_and_the_same_on_fused(spiking, tmp_path):
    spiking.save(tmp_path / "result.nc")
    np.testing.assert_allclose(load(tmp_path / "result.nc").evaluate()["outputs"], spiking["outputs"], rtol=1e-9)
    fused = trials(burst, **SPIKING | {"backend": "fused"})
    for name, values in spiking.weights.items():
        np.testing.assert_allclose(fused.weights[name], values, rtol=1e-7, atol=1e-12)


def test_one_update_a_trial_is_the_sum_of_the_steps_and_spikes_equal_their_counts():
    drawn = [burst(np.random.default_rng(seed)) for seed in (0, 1, 2, 3)]
    data, options = tuple(map(list, zip(*drawn, strict=True))), SMALL | {"memory_neuron": "rate"}
    options |= {
        "test": data,
        "batch": 2,
        "epochs": 1,
        "learning_rate": 1e-7,
        "optimiser": SGD.with_equations("eta = learning_rate : 1"),
    }
    start, stepwise, once = (trials(data, **options | more) for more in ({"epochs": 0}, {}, {"update_every": "trial"}))
    for name, before in start.weights.items():
        assert (once.weights[name] != before).any()
        np.testing.assert_allclose(once.weights[name] - before, stepwise.weights[name] - before, rtol=1e-3, atol=1e-12)
    counts = [
        np.histogram2d(s.times / ms, s.indices, [np.arange(s.duration / ms + 0.5), [0, 1, 2]])[0] for s in data[0]
    ]
    np.testing.assert_allclose(once.evaluate((counts, data[1]))["outputs"], once["outputs"], rtol=1e-9)


@pytest.mark.parametrize(("weights", "message"), [(0.0, "is silent"), (9.0, "has run away")])
def test_a_memory_that_is_silent_or_fires_without_bound_is_named(weights, message):
    with pytest.warns(UserWarning, match=f"'memory1' {message}"):
        trials(burst, **SPIKING | {"epochs": 0, "connections": [Connection("input", "memory1", weights=weights)]})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((2, [0, 2], [1, 2] * ms, 5 * ms), "index 2"),
        ((2, [0, 1], [1, 2], 5 * ms), "without a unit"),
        ((2, [0, 1], [1, 5] * ms, 5 * ms), "spike at 5"),
        ((2, [0], [1, 2] * ms, 5 * ms), "one of each"),
    ],
)
def test_spikes_that_make_no_sense_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Spikes(*arguments)


def test_errors_pass_a_memory_that_holds_still_between_frames():
    x = np.random.default_rng(0).normal(size=(4, 4, 1))
    options = SMALL | {"memory": [2, 2], "span": "16 ms", "probes": 1}
    report = alignment(trials, (x, x), test=(x, x), **options)
    assert report["cosine"].sel(array="memory2_synapses.w") > 0.99 and np.isfinite(report["cosine"]).all()


def regular(length, channel=0):
    return Spikes(2, np.full(length, channel), np.arange(length) * ms, length * ms)


DRIVEN = SMALL | {"memory_neuron": "alif", "neuron": "instantaneous", "epochs": 1, "update_every": "trial"}
DRIVEN |= {"connections": [Connection("input", "memory1", weights="0.1*(1 + i + j)")]}
TONIC = NeuronModel(
    "dv/dt = 1/(3.5*ms) + f/second : 1\ndu/dt = -u/(20*ms) : 1",
    threshold="v > 1",
    reset="v = 0; u += 1",
    refractory=1 * ms,
    initial={"v": 0, "u": 0},
    axon="sent = 0.5*r : 1",
)


@pytest.mark.filterwarnings("ignore:The firing")
def test_rates_and_rules_know_where_a_trial_ends_and_on_pre_counts_spikes_before_the_axon():
    data, loop = ([regular(6), regular(6), regular(14)], [0, 1, 0]), Connection("memory1", "memory1", weights=0)
    options = DRIVEN | {"memory": 1, "test": data, "connections": [loop], "batch": 3}
    options |= {"memory_neuron": TONIC}
    with pytest.warns(UserWarning, match="running_post"):
        trials.build(
            trials.settings.read({"data": data, "test": data, "memory": 1, "memory_rule": Rule(on_pre="w += 1e-3")})
        )
    result = trials(data, memory_rule=Rule(on_pre="w += running_post*1e-3"), **options)
    assert result.weights["memory1_memory1.w"].item() == pytest.approx(1e-3 * (1 + 1 + 3) / 3)  # every fourth step
    assert result.evaluate(batch=2)["memory1.firing_rate"].item() == pytest.approx((1 + 1 + 3) / 0.026)


@pytest.mark.parametrize("refractory", [3 * ms, "t - lastspike < 2.5*ms"])
def test_a_trace_wakes_with_its_voltage_and_is_cleared_by_a_restart(refractory):
    neuron = NeuronModel(
        "dv/dt = f/dt - v/(20*ms) : 1 (unless refractory)\ndu/dt = -u/(20*ms) : 1",
        threshold="v > 1 + exp((lastspike - t)/ms)",
        reset="v = 0; u += 1",
        refractory=refractory,
    )
    inputs = np.zeros((STEPS, 2))
    inputs[[1, 4], [0, 1]] = 1  # the second input comes in the first step after the refractory period

    wiring = [Connection("input", "memory1", weights="3 - 2.5*i"), Connection("memory1", "memory1", weights=0)]
    circuit, *_ = summed_updates(neuron, inputs, 1, connections=wiring)
    voltage, synapses = circuit.objects["memory1"].v[0], circuit.objects["memory1_synapses"]
    assert voltage > 0 and synapses.copies.S_of_v[1] == pytest.approx(voltage / 0.5)
    assert "u_jump_by_v = 0" in circuit.equations["memory1: on restart, when starting > 0"]


def test_a_silenced_memory_neuron_learns_nothing_and_a_trials_update_is_a_whole_step():
    data = [regular(4), regular(4, 1)], [0, 1]
    options = DRIVEN | {"memory_neuron": "rate", "test": data, "silence": {"memory1": [0]}, "learning_rate": 0.01}
    moved = trials(data, **options).weights["memory1_synapses.w"] - 0.1 * (1 + np.add.outer(range(2), range(3)))
    np.testing.assert_allclose(np.abs(moved), [[0, 0.01, 0.01]] * 2, atol=1e-5)


def test_the_loss_of_fresh_trials_is_a_mean_over_their_own_frames():
    def silent(rng):
        return Spikes(2, [], [], rng.choice([2, 9]) * ms), rng.integers(2)

    options = {"memory_neuron": "rate", "train_trials": 2, "test_trials": 1, "epochs": 3, "learning_rate": 1e-12}
    np.testing.assert_allclose(trials(silent, **DRIVEN | options)["train_loss"], np.log(2))


@pytest.mark.parametrize(
    ("targets", "options", "loss"),
    [
        ([0, 1], {"class_weights": {0: 0, 1: 1}}, np.log(2) / 2),
        (np.array([[[1, 1], [1, np.nan]], [[-1, -1], [-1, np.nan]]]), {}, (1 + 0.5) / 2),
    ],
)
def test_a_frame_of_spikes_counts_once_in_the_loss_whatever_its_weight_and_its_gaps(targets, options, loss):
    data = [Spikes(2, [], [], 2 * ms)] * 2, targets
    options = DRIVEN | options | {"memory_neuron": "rate", "test": data, "learning_rate": 1e-12}
    np.testing.assert_allclose(trials(data, **options)["train_loss"], loss)


def test_a_stream_reads_its_targets_in_one_way_whatever_the_batch():
    def draw(rng):
        return regular(rng.choice([3, 6])), np.arange(3.0)

    stream = Stream(draw, 0, None, 1e-3, 9)
    assert stream[np.flatnonzero(stream.lengths == 3)].targets.shape[1:] == (3, 3)


def test_what_a_spiking_memory_would_lose_is_named():
    data = [regular(4), regular(4, 1)], [0, 1]
    binned = trials.settings.read({"data": data, "test": data})
    with pytest.raises(InputError, match=r"bins of 1. ms, but frame = 2. ms"):
        trials.settings.read({"data": binned.data, "frame": "2 ms"})
    stdp = {"memory": 1, "memory_neuron": replace(ALIF, reset="v = 0"), "memory_rule": Rule(on_post="w += 0.1")}
    with pytest.warns(UserWarning) as said:
        trials.build(trials.settings.read({"data": (np.eye(6), np.arange(6) % 2), **stdp})).circuit.network()
    assert all(any(text in str(each.message) for each in said) for text in ("pause='0 ms'", "u += 1"))


def test_a_three_factor_rule_is_for_memories_and_errors_pass_a_spiking_one():
    tagged = EPROP.with_equations(synapses="c : 1\ndw/dt = -c*delta_post/second : 1", on_post="c += 1")
    MemoryNetwork(Circuit(), 1, [1], [1], memory_neuron=ALIF, memory_rule=tagged)
    with pytest.raises(InputError, match="no error for the output"):
        FeedforwardNetwork(Circuit(), [1, 1], rule=tagged)
    (gain,) = Sensitivities(ALIF, ALIF.typical_values()).steady_gains()["w"]
    rates = {"v_by_f": 1e3, "v_by_v": -50, "u_by_u": -50, "dt": 1e-3, "b_by_b": -1}
    assert eval(gain, rates | {"b_jump_by_v": 0.5, "b_jump_by_b": 0}) == pytest.approx(200)
