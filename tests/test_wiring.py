"""Connections: gradients on any graph, limits that hold while learning, and delays."""

import warnings

import brian2 as b2
import numpy as np
import pytest
from brian2 import ms, second
from conftest import TINY, cosine, finite_difference, on

from brian2fused import DenseSynapses
from networks import Circuit, Connection, FeedforwardNetwork
from neuron_models import ADAPTIVE, INSTANTANEOUS, LEAKY, PROSPECTIVE, InputError, NeuronModel
from plasticity import BP, DFA, FA, HEP_REAL, PREDICTIVE_CODING
from protocols import load, teacher_student

SIZES, BATCH = [3, 4, 5, 4, 2], 2
X, Y = (np.random.default_rng(0).normal(size=(BATCH, size)) for size in (3, 2))
GAIN = 1.7


def random_graph(seed):
    rng = np.random.default_rng(seed)
    pairs = [(a, b) for b in range(1, 5) for a in range(b) if b == a + 1 or rng.random() < 0.5]
    return [Connection(a, b, mask=rng.random((SIZES[a], SIZES[b])) < 0.7) for a, b in pairs]


def name_of(connection):
    a, b = connection.source, connection.target
    return f"synapses{b}" if b == a + 1 else f"synapses{a}_{b}"


def settled(model, rule, connections, duration):
    """The synapses of each connection, after a while with a constant input."""
    neuron = NeuronModel(model.equations, {**model.parameters, "gain": GAIN}, axon="sent = gain*r : 1")
    circuit = Circuit()
    options = {"activation": "tanh", "connections": connections, "batch": BATCH, "weight_scale": 0.5}
    network = FeedforwardNetwork(circuit, SIZES, neuron, rule, None, **options)
    network.layers[0].r, network.layers[-1].y = X.ravel(), Y.ravel()
    circuit.network().run(duration, namespace={})
    return [circuit.objects[name_of(connection)] for connection in connections]


def gradients(connections, synapses):
    weights = [np.array(each.w[:]).reshape(each.shape) for each in synapses]

    def loss(changed, w):
        rates = [X]
        for layer in range(1, 5):
            f = sum(
                GAIN * rates[c.source] @ ((w if k == changed else weights[k]) * c.mask)
                for k, c in enumerate(connections)
                if c.target == layer
            )
            rates.append(np.tanh(f))
        return ((f - Y) ** 2).sum() / 2 / BATCH

    return [finite_difference(lambda w, k=k: loss(k, w), weights[k]) for k in range(len(weights))]


@pytest.mark.parametrize(
    ("seed", "model", "duration"),
    [(0, INSTANTANEOUS, 1 * ms), (1, INSTANTANEOUS, 1 * ms), (2, PROSPECTIVE.with_parameters(tau=20 * ms), 600 * ms)],
    ids=["instantaneous", "instantaneous again", "prospective"],
)
def test_updates_are_the_gradient_on_random_graphs(seed, model, duration):
    connections = random_graph(seed)
    assert len(connections) > 4
    with on("runtime"):
        synapses = settled(model, BP, connections, duration)
    for connection, each, gradient in zip(connections, synapses, gradients(connections, synapses), strict=True):
        np.testing.assert_allclose(each.grad[:] * connection.mask.ravel(), gradient.ravel(), atol=1e-7)


def test_errors_that_nudge_follow_the_graph_too():
    connections = random_graph(3)
    with on("runtime"):
        synapses = settled(PROSPECTIVE.with_parameters(tau=20 * ms), PREDICTIVE_CODING, connections, 300 * ms)
    for connection, each, gradient in zip(connections, synapses, gradients(connections, synapses), strict=True):
        assert cosine(each.grad[:] * connection.mask.ravel(), gradient) > 0.99


def test_masks_signs_and_bounds_hold_after_learning_and_are_saved(tmp_path):
    mask = np.random.default_rng(0).random((3, 9)) < 0.5
    connections = [
        Connection(1, 2, density=0.4, excitatory=5 / 7),
        Connection(2, 3, bounds=(-0.1, 0.2), delay=2 * ms),
        Connection(0, 2, mask=mask),
        Connection(1, 1, plastic=False, weights=0.01),
    ]
    neurons = [ADAPTIVE, LEAKY, ADAPTIVE]
    teacher_student(**TINY, connections=connections, neuron=neurons, learning_rate=0.02, out=tmp_path)
    result = load(tmp_path)
    dale, bounded, skip, fixed = (result.weights[f"synapses{name}.w"] for name in ("2", "3", "0_2", "1_1"))
    assert (dale[:5] >= 0).all() and (dale[5:] <= 0).all() and 5 < (dale != 0).sum() <= round(0.4 * 63)
    assert -0.1 <= float(bounded.min()) < -0.0999 and 0.19 < float(bounded.max()) <= 0.2
    assert ((skip != 0) <= mask).all() and skip.any() and set(fixed.ravel()) <= {0, np.float32(0.01)}
    assert result.rerun(progress=False).metrics["test_loss"] == result.metrics["test_loss"]


def test_connections_in_a_config_file(tmp_path):
    (tmp_path / "run.toml").write_text('[[connections]]\nsource = 1\ntarget = 2\ndensity = 0.5\ndelay = "2 ms"\n')
    result = teacher_student(**TINY | {"epochs": 0}, config=tmp_path / "run.toml", backend="numpy")
    assert (result.weights["synapses2.w"] != 0).sum() in (31, 32)
    assert result.settings["connections"][0] == Connection(1, 2, density=0.5, delay=2 * ms)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"connections": [Connection(1, 7)]}, "layer"),
        ({"connections": [Connection(1, 2, mask=np.ones((2, 2)))]}, r"\(7, 9\)"),
        ({"connections": [Connection(1, 2, delay=0.5 * ms)]}, "multiple of dt"),
        ({"connections": [Connection(1, 2, delay=2 * ms)], "rule": HEP_REAL}, "delay"),
        ({"connections": [Connection(1, 1)], "neuron": INSTANTANEOUS}, "in a loop"),
        ({"neuron": [LEAKY, LEAKY]}, "3"),
    ],
)
def test_wiring_that_makes_no_sense_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        teacher_student(**TINY, **settings)


@pytest.mark.parametrize("rule", [FA, DFA], ids=["fa", "dfa"])
def test_random_feedback_teaches_a_skip(rule):
    options = TINY | {"rule": rule, "connections": [Connection(0, 2, weights=0.0)], "backend": "numpy"}
    assert np.abs(teacher_student(**options).weights["synapses0_2.w"]).max() > 1e-3


@pytest.mark.parametrize("device", ["fused", "runtime", pytest.param("cpp_standalone", marks=pytest.mark.slow)])
def test_a_delayed_sum_is_the_sum_of_earlier_values(device, tmp_path):
    options = {"directory": str(tmp_path)} if device == "cpp_standalone" else {}
    with on(device, **options):
        source = b2.NeuronGroup(6, "r = sin(t/ms + i) : 1")
        target = b2.NeuronGroup(4, "f : 1")
        synapses = DenseSynapses(source, target, "w : 1\nf_post = w*r_pre : 1 (summed)", 2, delay=0.3 * ms)
        synapses.w = weights = np.arange(6.0)
        monitor = b2.StateMonitor(target, "f", True, when="end")
        b2.Network(source, target, synapses, monitor).run(1 * ms, namespace={})
        found = np.array(monitor.f).T
        if options:
            b2.get_device().reinit()
    rates = np.sin(0.1 * np.arange(7)[:, None] + np.arange(6)).reshape(7, 2, 3)
    np.testing.assert_allclose(found[3:], (rates @ weights.reshape(3, 2)).reshape(7, 4), atol=1e-12)
    assert not found[:3].any()


def test_a_trace_for_each_copy_and_a_warning_without(fused):
    source, target = b2.NeuronGroup(4, "r : 1"), b2.NeuronGroup(2, "delta : 1")
    source.r, target.delta = [1, 2, 3, 4], [1, -1]
    model = "dtrace/dt = r_pre/ms : 1 {}\ngrad = delta_post*trace : 1 (batch mean)"
    with pytest.warns(UserWarning, match=r"\(per copy\)"):
        DenseSynapses(source, target, model.format(""), 2)
    synapses = DenseSynapses(source, target, model.format("(per copy)"), 2)
    b2.Network(source, target, synapses).run(1.1 * ms, namespace={})
    np.testing.assert_allclose(synapses.grad[:], [(1 - 3) / 2, (2 - 4) / 2])


def test_the_flat_index_is_warned_of_and_a_second_sum_refused(fused):
    source, target = b2.NeuronGroup(5, "r : 1"), b2.NeuronGroup(3, "f : 1")
    first, again = (DenseSynapses(source, target, "w : 1\nf_post = w*r_pre : 1 (summed)") for _ in range(2))
    with pytest.warns(UserWarning, match="index_pre"):
        first.w = "int(i >= 4)"
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "In DenseSynapses")
        first.w = "int(index_pre >= 4) + 10*index_post"
    assert first.w[:].reshape(5, 3).tolist() == [[0, 10, 20]] * 4 + [[1, 11, 21]]
    with pytest.raises(NotImplementedError, match="summed"):
        b2.Network(source, target, first, again).run(0 * second, namespace={})
