"""What each rule hands to the optimiser, against finite differences of a loss that NumPy computes."""

import brian2 as b2
import numpy as np
import pytest
from brian2 import ms, second
from conftest import cosine, finite_difference

from networks import Circuit, FeedforwardNetwork, LagMeter, MemoryNetwork, RecurrentNetwork
from networks.presets import layered_network
from neuron_models import ADAPTIVE, INSTANTANEOUS, LEAKY, PROSPECTIVE, InputError, NeuronModel
from plasticity import ADAM, BP, CROSS_ENTROPY, HEP, HEP_REAL, LEAST_CONTROL, PREDICTIVE_CODING, RBP, RULES, SGD

SIZES, BATCH = [3, 7, 9, 2], 3
X, Y = (np.random.default_rng(0).normal(size=(BATCH, size)) for size in (3, 2))


def feedforward(weights):
    return np.tanh(np.tanh(X @ weights[0]) @ weights[1]) @ weights[2]


def hopfield(weights):
    rates = [np.zeros((BATCH, size)) for size in SIZES[1:]]
    for _ in range(60):
        rates[0] = 1 / (1 + np.exp(2 - 4 * (X @ weights[0] + rates[1] @ weights[1].T)))
        rates[1] = 1 / (1 + np.exp(2 - 4 * (rates[0] @ weights[1] + rates[2] @ weights[2].T)))
        rates[2] = rates[1] @ weights[2]
    return rates[2]


def prepared(neuron, rule, optimiser=None, signals="", **options):
    circuit = Circuit(signals=signals)
    options |= {} if rule.recurrent else {"activation": "tanh"}
    network = layered_network(circuit, SIZES, neuron, rule, optimiser, batch=BATCH, **options)
    network.layers[0].r, network.layers[-1].y = X.ravel(), Y.ravel()
    return network, circuit.network()


def weights_of(network):
    return [np.array(synapses.w[:]).reshape(synapses.shape) for synapses in network.synapses]


def true_gradients(weights, forward, loss=lambda u: ((u - Y) ** 2).sum() / 2):
    return [
        finite_difference(lambda w, k=k: loss(forward([*weights[:k], w, *weights[k + 1 :]])) / BATCH, weights[k])
        for k in range(3)
    ]


def test_an_instantaneous_update_is_the_gradient(fused):
    network, simulation = prepared(INSTANTANEOUS, BP, SGD)
    before = weights_of(network)
    simulation.run(1 * ms, namespace={})
    for old, new, gradient in zip(before, weights_of(network), true_gradients(before, feedforward), strict=True):
        np.testing.assert_allclose((old - new) / 1e-3, gradient, atol=1e-8)


def test_cross_entropy(fused):
    network, simulation = prepared(INSTANTANEOUS, BP, loss=CROSS_ENTROPY)
    labels = np.eye(2)[[0, 1, 1]]
    network.layers[-1].y = labels.ravel()
    simulation.run(1 * ms, namespace={})
    expected = true_gradients(
        weights_of(network), feedforward, lambda u: (np.log(np.exp(u).sum(1)) - (labels * u).sum(1)).sum()
    )
    for synapses, gradient in zip(network.synapses, expected, strict=True):
        np.testing.assert_allclose(synapses.grad[:], gradient.ravel(), atol=1e-8)


def test_adam_and_its_cosine_schedule_follow_the_textbook(fused):
    network, simulation = prepared(
        INSTANTANEOUS, BP, ADAM.with_parameters(learning_rate=0.01), "progress = t/(5*ms) : 1"
    )
    weights = weights_of(network)
    m, v = [0, 0, 0], [0, 0, 0]
    for step in range(1, 6):
        rate = 0.01 * (1 + np.cos(np.pi * (step - 1) / 5)) / 2
        for k, gradient in enumerate(true_gradients(weights, feedforward)):
            m[k], v[k] = 0.9 * m[k] + 0.1 * gradient, 0.999 * v[k] + 0.001 * gradient**2
            weights[k] = weights[k] - rate * m[k] / (1 - 0.9**step) / (np.sqrt(v[k] / (1 - 0.999**step)) + 1e-8)
    simulation.run(5 * ms, namespace={})
    for found, expected in zip(weights_of(network), weights, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_the_prospective_update_converges_to_the_gradient_long_before_the_leaky_one(fused):
    gaps = []
    for neuron in (PROSPECTIVE, LEAKY):
        network, simulation = prepared(neuron, BP)
        expected = true_gradients(weights_of(network), feedforward)
        for duration in (10 * ms, 20 * second):
            simulation.run(duration, namespace={})
            pairs = zip(network.synapses, expected, strict=True)
            gaps.append(max(np.abs(s.grad[:] - g.ravel()).max() / np.abs(g).max() for s, g in pairs))
    assert gaps[0] < 0.01 and gaps[1] < 1e-7 and gaps[2] > 0.9


@pytest.mark.parametrize(
    ("rule", "least"),
    [(RBP, 0.9999), (HEP, 0.98), (HEP_REAL, 0.98), (PREDICTIVE_CODING, 0.9999), (LEAST_CONTROL, 0.999)],
    ids=lambda x: getattr(x, "name", ""),
)
def test_each_layers_update_points_along_the_gradient(fused, rule, least):
    network, simulation = prepared(PROSPECTIVE, rule)
    monitors = [b2.StateMonitor(synapses, "grad", True, when="end") for synapses in network.synapses]
    simulation.add(monitors)
    simulation.run(600 * ms, namespace={})
    for monitor, gradient in zip(
        monitors, true_gradients(weights_of(network), hopfield if rule.recurrent else feedforward), strict=True
    ):
        update = monitor.grad[:, -200:].mean(axis=1)
        assert cosine(update, gradient) >= least and np.linalg.norm(update) == pytest.approx(
            np.linalg.norm(gradient), rel=0.25
        )


OWN = NeuronModel("du/dt = (f - u + 50*tanh(f - a))/(100*ms) : 1\nda/dt = (f - a)/(2*ms) : 1")


@pytest.mark.parametrize("rule", RULES)
def test_a_users_neuron_learns_with_every_rule(fused, rule):
    signals = "plastic = int(t > 300*ms) : 1\ntraining = int(t < 3*second) : 1"
    network, simulation = prepared(
        OWN, RULES[rule], ADAM.with_parameters(learning_rate=5e-4), signals.replace("300*ms", "300*ms and t < 3*second")
    )
    before = ((hopfield if RULES[rule].recurrent else feedforward)(weights_of(network)) - Y) ** 2
    simulation.run(3.5 * second, namespace={})
    assert ((network.layers[-1].u[:] - Y.ravel()) ** 2).mean() < before.mean() / 5
    assert not b2.get_device().fallbacks


def test_pairs_that_make_no_sense_are_refused(fused):
    for neuron, rule, options, message in [
        (INSTANTANEOUS, RBP, {}, "recurrent network has none"),
        (INSTANTANEOUS, PREDICTIVE_CODING, {}, "within one step.*instantaneous neurons"),
        (PROSPECTIVE, HEP, {"activation": "relu"}, "not holomorphic"),
    ]:
        with pytest.raises(InputError, match=message):
            layered_network(Circuit(), SIZES, neuron, rule, **options)
    with pytest.raises(InputError, match="made for a RecurrentNetwork"):
        FeedforwardNetwork(Circuit(), SIZES, PROSPECTIVE, RBP)


def test_a_step_that_is_reported_unstable_does_ring_and_the_remedy_calms_it(fused):
    ringing = []
    for neuron in (PROSPECTIVE, ADAPTIVE.with_parameters(tau_a=2 * ms)):
        circuit = Circuit()
        network = RecurrentNetwork(
            circuit, [1, 1, 1], neuron, RBP, None, activation="tanh", weights=[[[0.05]], [[1.3]]]
        )
        network.layers[0].r = 1
        reported, simulation, monitor = (
            network.instability(),
            circuit.network(),
            b2.StateMonitor(network.layers[1], "u", 0),
        )
        simulation.add(monitor)
        network.layers[1].state_updater.order = 1
        simulation.run(2 * ms, namespace={})
        network.layers[1].u, network.layers[2].u = 0.5, -0.5
        simulation.run(20 * ms, namespace={})
        ringing.append((np.abs(np.diff(monitor.u[0, -6:], 2)).max() > 0.5, reported))
    assert (
        ringing[0][0] and "eigenvalue -1.30" in ringing[0][1] and "adaptive neurons with tau_a >= 2 ms" in ringing[0][1]
    )
    assert ringing[1] == (False, None)


@pytest.mark.parametrize("rule", [BP, RBP], ids=["feedforward", "recurrent"])
def test_the_lag_meter_finds_the_leaky_neurons_time_constant(fused, rule):
    circuit = Circuit()
    wave = "y = sin(3*t/second) + sin(5*t/second) : 1"
    network = layered_network(circuit, [1, 1], LEAKY.with_parameters(tau=20 * ms), rule, None, output_equations=wave)
    meter = LagMeter(network, "t > 200*ms")
    circuit.network().run(4 * second, namespace={})
    lag, correlation = meter.lags()["layer1"]
    assert lag == pytest.approx(0.02, abs=1e-3) and correlation > 0.999


STEPS = 300


def memory_loss(parameters, readout):
    """Of a whole sequence, for one or more layers of (log_tau, omega, w)."""
    states, total = [np.zeros(len(layer[0]), complex) for layer in parameters], 0.0
    for step in range(STEPS):
        parts = [np.concatenate([u.real, u.imag]) for u in states]
        total += (
            (np.maximum(np.concatenate(parts) @ readout[0], 0) @ readout[1] - np.cos(step / 50 + np.arange(2))) ** 2
        ).sum() / 2
        inputs = [np.sin(step / 30 + np.arange(2)), *map(np.tanh, parts)]
        states = [
            u + 1e-3 * (x @ w - (1 + 1j * omega) * u) / np.exp(log_tau)
            for u, x, (log_tau, omega, w) in zip(states, inputs, parameters, strict=False)
        ]
    return total


def summed_updates(memory):
    """For each memory layer, the buffered update and the true gradient of log_tau, omega, Re w and Im w."""
    circuit = Circuit()
    options = {"input_equations": "r = sin(t/(30*ms) + i) : 1", "output_equations": "y = cos(t/(50*ms) + i) : 1"}
    network = MemoryNetwork(circuit, 2, memory, [5, 2], INSTANTANEOUS, SGD.with_parameters(learning_rate=0), **options)
    names = [("grad_log_tau", "grad_omega"), ("grad", "grad_im")]
    monitors = [
        [b2.StateMonitor(g, n, True, when="groups", order=-1) for g, n in zip(pair, names, strict=True)]
        for pair in zip(network.memories, network.synapses, strict=True)
    ]
    simulation = circuit.network()
    simulation.add(monitors)
    simulation.run(STEPS * ms, namespace={})
    layers = [
        [m.log_tau[:], m.omega[:], (s.w[:] + 1j * s.w_im[:]).reshape(s.shape)]
        for m, s in zip(network.memories, network.synapses, strict=True)
    ]
    readout, outcome = weights_of(network.readout), []
    for k, (log_tau, omega, w) in enumerate(layers):

        def loss(*layer, k=k):
            return memory_loss([*layers[:k], layer, *layers[k + 1 :]], readout)

        true = [
            finite_difference(lambda x, o=omega, w=w: loss(x, o, w), np.array(log_tau)),
            finite_difference(lambda x, t=log_tau, w=w: loss(t, x, w), np.array(omega)),
            finite_difference(lambda x, t=log_tau, o=omega, w=w: loss(t, o, x + 1j * w.imag), w.real.copy()),
            finite_difference(lambda x, t=log_tau, o=omega, w=w: loss(t, o, w.real + 1j * x), w.imag.copy()),
        ]
        found = [
            getattr(monitor, name).sum(axis=1)
            for monitor, pair in zip(monitors[k], names, strict=True)
            for name in pair
        ]
        outcome.append((np.concatenate(found), np.concatenate([each.ravel() for each in true])))
    return outcome


def test_buffered_rtrl_updates_are_the_gradient_of_the_whole_sequence(fused):
    ((update, gradient),) = summed_updates([3])
    np.testing.assert_allclose(update, gradient, rtol=1e-5, atol=1e-6)


def test_in_a_stack_the_top_layer_is_exact_and_the_lower_one_close(fused):
    lower, top = summed_updates([3, 2])
    np.testing.assert_allclose(*top, rtol=1e-5, atol=1e-6)
    assert 0.9 < cosine(*lower) < 1 - 1e-9


def test_sensitivities_match_finite_differences(fused):
    def final(**nudges):
        circuit = Circuit()
        network = MemoryNetwork(
            circuit,
            1,
            [3],
            [1],
            INSTANTANEOUS,
            SGD.with_parameters(learning_rate=0),
            input_equations="r = cos(t/(30*ms)) : 1",
        )
        layer, synapses = network.memories[0], network.synapses[0]
        layer.log_tau = np.log([0.2, 0.5, 1]) + nudges.get("log_tau", 0)
        layer.omega += nudges.get("omega", 0)
        synapses.w += nudges.get("w", 0)
        circuit.network().run(100 * ms, namespace={})
        pairs = {"u": (layer, "u"), "log_tau": (layer, "S_log_tau"), "omega": (layer, "S_omega"), "w": (synapses, "S")}
        return {key: group.state(name)[:] + 1j * group.state(f"{name}_im")[:] for key, (group, name) in pairs.items()}

    base = final()
    for name in ("log_tau", "omega", "w"):
        np.testing.assert_allclose((final(**{name: 1e-7})["u"] - base["u"]) / 1e-7, base[name], rtol=1e-5)
