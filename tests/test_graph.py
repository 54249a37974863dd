"""Roles, lifetimes and effects, and wiring in Brian's words, to and from any layer."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from brian2 import StateMonitor, ms, second
from conftest import finite_difference, on

from networks import Circuit, Connection, FeedforwardNetwork, MemoryNetwork
from networks.presets import layered_network
from neuron_models import INSTANTANEOUS, LEAKY, LIF, NEURONS, InputError, NeuronModel, Spread
from plasticity import ADAM, BP, RULES, SGD, Rule
from protocols import fit, teacher_student
from protocols.running.readers import read_connection

WAVES = {"input_equations": "r = sin(t/(3*ms) + i) : 1", "output_equations": "y = cos(t/(5*ms) + i) : 1"}
FAST = LEAKY.with_parameters(tau=4 * ms)
X = np.random.default_rng(0).normal(size=(12, 2))


def ran(neuron=FAST, rule=BP, optimiser=SGD, steps=10, signals="", sizes=(2, 3, 2), **options):
    with on("runtime"):
        circuit = Circuit(signals=signals)
        network = FeedforwardNetwork(circuit, sizes, neuron, rule, optimiser, activation="tanh", **WAVES | options)
        circuit.check_lines()
        circuit.network().run(steps * ms, namespace={})
        return network


def matrix(synapses, name="w"):
    return synapses.as_matrix(synapses.state(name)[:])


def test_strings_for_masks_densities_and_weights():
    connections = [
        Connection(0, 1, mask="i != j", weights="i + 10*j + 1"),
        Connection(1, 1, density="exp(-abs(i - j)/5)", weights="0.1*randn()"),
        Connection(1, 2, mask="i < 50", density=0.1),
    ]
    network = FeedforwardNetwork(Circuit(), [2, 200, 10], rule=None, connections=connections)
    first, last, loop = map(matrix, network.synapses)
    assert first[:, :3].tolist() == [[0, 11, 21], [2, 0, 22]] and (last[:50] != 0).sum() == 50 and not last[50:].any()
    assert np.diag(loop).all() and (np.diag(loop, 5) != 0).mean() == pytest.approx(np.exp(-1), abs=0.1)
    assert loop[loop != 0].std() == pytest.approx(0.1, rel=0.1)
    assert read_connection("", "memory1-memory1,mask=i != j,density=clip(i/9, 0, 1)") == Connection(
        "memory1", "memory1", mask="i != j", density="clip(i/9, 0, 1)"
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delay": "j*ms"}, "delay for each synapse"),
        ({"delay": [1, 2] * ms}, "delay for each synapse"),
        ({"mask": "i + j"}, "condition"),
        ({"weights": "sigma*randn()"}, "numbers for any other names"),
        ({"density": "i + j"}, "probability"),
        ({"weights": "1/(i - j)"}, "i = 0 and j = 0"),
    ],
)
def test_strings_that_make_no_sense_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        FeedforwardNetwork(Circuit(), [2, 3], connections=[Connection(0, 1, **options)])


def test_limits_hold_to_and_from_complex_memories():
    mask = np.array([[1, 0, 1], [0, 1, 1]], bool)
    connections = [
        Connection("input", "memory1", mask=mask, excitatory=0.5),
        Connection("memory1", "memory2", plastic=False),
        Connection("memory2", "memory2", density=0.5, bounds=(-0.1, 0.1), delay=2 * ms),
        Connection("memory2", 1, mask="j == 0"),
    ]
    with on("runtime"):
        circuit = Circuit()
        MemoryNetwork(
            circuit, 2, [3, 2], [2], FAST, ADAM.with_parameters(learning_rate=0.05), connections=connections, **WAVES
        )
        names = ("memory1_synapses", "memory2_synapses", "memory2_memory2", "memory2_layer1")
        first, fixed, loop, shown = (circuit.objects[name] for name in names)
        before = [matrix(each).copy() for each in (first, fixed, loop)]
        circuit.network().run(30 * ms, namespace={})
    for name in ("w", "w_im"):
        assert not matrix(first, name)[~mask].any() and (matrix(first, name) * [[1], [-1]] >= 0).all()
        assert np.abs(matrix(loop, name)).max() <= 0.1 and (matrix(loop, name) != 0).sum() == 4
    unchanged = [np.array_equal(matrix(each), old) for each, old in zip((first, fixed, loop), before, strict=True)]
    assert unchanged == [False, True, False]
    assert matrix(shown)[:, 0].all() and not matrix(shown)[:, 1].any()


def test_the_gradient_is_exact_through_a_delay_a_mask_and_a_skip_past_the_memory():
    connections = [Connection("input", "memory1", mask="i <= j", delay=2 * ms), Connection("input", 1)]
    with on("runtime"):
        circuit, frozen = Circuit(), SGD.with_parameters(learning_rate=0)
        network = MemoryNetwork(
            circuit, 2, [2], [2], INSTANTANEOUS, frozen, memory_neuron=FAST, connections=connections, **WAVES
        )
        groups = [circuit.objects[name] for name in ("memory1_synapses", "input_layer1")]
        monitors = [circuit.add(StateMonitor(group, "grad", True, when="end")) for group in groups]
        circuit.network().run(20 * ms, namespace={})
    inputs, readout = np.sin(np.arange(20)[:, None] / 3 + [0, 1]), matrix(network.readout.synapses[0])

    def loss(weights):
        u, total = np.zeros(2), 0
        for step, x in enumerate(inputs):
            total += ((u @ readout + x @ weights[1] - np.cos(step / 5 + np.arange(2))) ** 2).sum() / 2
            u = u + ((step >= 2) * inputs[step - 2] @ weights[0] - u) / 4
        return total

    expected = finite_difference(loss, np.array([matrix(group) for group in groups]))
    np.testing.assert_allclose([each.grad.sum(axis=1) for each in monitors], expected.reshape(2, 4), atol=1e-7)


def test_every_protocol_starts_balanced():
    connections = [Connection(1, 2, excitatory=0.8), Connection(2, 3, density=0.1)]
    weights = fit(
        (X, X[:, 0]), hidden=[100, 100, 100], epochs=0, connections=connections, backend="numpy", progress=False
    ).weights
    assert weights["synapses2.w"][:80].sum() == pytest.approx(-weights["synapses2.w"][80:].sum(), rel=0.1)
    assert (weights["synapses3.w"] ** 2).sum(axis=0).mean() == pytest.approx(1, rel=0.15)


def test_biases_learn_only_from_a_teacher_and_not_in_a_frozen_layer():
    frozen = ran(bias=True, connections=[Connection(0, 1, plastic=False)])
    hebbian = ran(rule=Rule(synapses="dw/dt = r_post*(r_pre - r_post*w)/second : 1"), bias=True)
    assert [each.w[:].any() for each in (*frozen.biases, *hebbian.biases)] == [False, True, False, False]
    without = fit((X, X[:, 0]), hidden=2, epochs=0, bias=False, backend="numpy", progress=False)
    assert sorted(without.weights) == ["synapses1.w", "synapses2.w"]


def test_the_input_gets_no_line_and_no_axon_that_is_meant_for_neurons():
    rule = Rule(everywhere="dtheta/dt = (u**2 - theta)/(5*ms) : 1", synapses="dw/dt = r_pre*theta_post/second : 1")
    halving = NeuronModel(FAST.equations, FAST.parameters, axon="sent = r/2 : 1")
    network = ran([halving, FAST], rule, None, bias=True)
    np.testing.assert_allclose(network.layers[1].basal[:], np.sin(3 + np.arange(2)) @ matrix(network.synapses[0]))
    np.testing.assert_allclose(network.layers[2].basal[:], network.layers[1].r[:] @ matrix(network.synapses[1]) / 2)
    with pytest.raises(InputError, match="'theta_pre'"):
        ran(rule=rule.with_equations(synapses="dw/dt = theta_pre/second : 1"))


def test_a_rule_may_write_the_forward_pass_and_a_decay_adds_to_the_optimiser():
    binary = ran(rule=BP.with_equations(synapses="basal_post = sign(w)*r_pre : 1 (summed)"), optimiser=None)
    np.testing.assert_allclose(
        binary.layers[1].basal[:], np.sin(3 + np.arange(2)) @ np.sign(matrix(binary.synapses[0]))
    )
    added = ran(rule=BP.with_equations(synapses="dw/dt = -w/(100*ms) : 1"))
    inside = ran(optimiser=SGD.with_equations("dw/dt = -eta*grad/dt - w/(100*ms) : 1"))
    np.testing.assert_allclose(added.synapses[0].w[:], inside.synapses[0].w[:], rtol=1e-12)


def test_what_is_drawn_is_drawn_once_for_each_neuron():
    neuron = NeuronModel("du/dt = (f - u)/tau : 1\ntau : second (constant)", initial={"tau": "5*ms + i*ms*rand()"})
    rule = BP.with_equations(hidden="f_delta = k*slope*feedback : 1", parameters={"k": Spread(1, 0.5)})
    early, late = (ran(neuron, rule, steps=n, batch=2, signals="starting = 1 : 1").layers[1] for n in (1, 3))
    for name in ("tau", "k"):
        values = np.reshape(late.state(name)[:], (2, 3))
        assert (values == early.state(name)[:3]).all() and len(set(np.asarray(values[0]))) == 3


@pytest.mark.parametrize("method", ["euler", "rk2"])
def test_learned_states_rest_while_plastic_is_zero(method):
    text = "dv/dt = (2 - v)/(2*ms) : 1\ndu/dt = (f - u)/(4*ms) : 1\n"
    text += "dage/dt = 1/ms : 1 (persistent)\ncount : 1 (persistent)"
    neuron = NeuronModel(
        text, threshold="v > 1", reset="v = 0; count += 1", initial={"v": 0, "count": 0}, method=method
    )
    rule = BP.with_equations(synapses="dw/dt = xi/second**0.5 : 1")
    early, late = (ran(neuron, rule, steps=n, signals="plastic = int(t_in_timesteps < 6) : 1") for n in (6, 12))
    assert late.layers[1].age[0] == pytest.approx(6) and late.layers[1].count[0] == early.layers[1].count[0] == 3
    still = ran(neuron, rule, signals="plastic = 0 : 1")
    np.testing.assert_array_equal(still.synapses[0].w[:], ran(neuron, rule, steps=0).synapses[0].w[:])


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"neuron": FAST.with_equations("dU/dt = (tanh(f) - u)/tau : 1")}, "'U' has no effect"),
        ({"neuron": FAST.with_equations("", gain=2)}, "'gain' has no effect"),
        ({"neuron": NeuronModel(FAST.equations, FAST.parameters, learned="tau")}, "only memory neurons"),
        ({"rule": BP.with_equations(synapses="gard = r_pre : 1 (batch mean)")}, "'gard'.*descend 'grad'"),
        ({"rule": BP.with_equations(synapses="dw/dt = r_pre*r_post/second : 1")}, "'f_delta'.*dw/dt alone"),
        ({"rule": BP.with_equations(synapses="B : 1\nfeedback_pre = B*delta_post : 1 (summed)")}, "nothing sets it"),
        ({"rule": BP.with_equations(hidden="f_delta = feedback : 1"), "sizes": [2, 2]}, "no hidden layer"),
        ({"optimiser": SGD.with_equations("eta = 0.01 : 1")}, "'learning_rate' has no effect"),
        ({"connections": [Connection(0, 1, weights=2.0, bounds=(-1, 1))]}, "beyond its bounds"),
    ],
)
def test_what_nothing_reads_is_named(options, named):
    with pytest.warns(UserWarning, match=named):
        ran(steps=0, **options)


def test_shipped_models_and_recorded_lines_get_no_warning():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", category=UserWarning, module="test_graph")
        neurons = NEURONS | {"cortical": replace(NEURONS["cortical"], surrogate="int(f > 0)")}  # it ships none
        for neuron, rule in zip(neurons.values(), [BP, *RULES.values(), BP], strict=True):
            circuit, fits = Circuit(0.05 * ms), not (rule.recurrent or rule.nudges_with_errors)
            pair = [(neuron, rule)] if fits else [(neuron, BP), (FAST, rule)]
            for name, (model, each) in zip("ab", pair, strict=False):
                layered_network(circuit, [2, 2, 2], model, each, bias=True, name=name)
            circuit.network()
        watched = LIF.with_equations("drive = gain*f : 1")
        tiny = {"sizes": [2, 2], "batch": 1, "epochs": 0, "test_sequences": 1, "duration": 0.21 * second}
        teacher_student(neuron=watched, record="layer1.drive", backend="numpy", progress=False, **tiny)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"rule": BP.with_equations(synapses="grad = loss*r_pre : 1 (batch mean)")},
            r"'grad = loss\*r_pre.*'loss_post'",
        ),
        ({"rule": BP.with_equations(hidden="f_delta = feedback*ms : 1")}, "Unit error in the rule's line 'f_delta"),
        ({"optimiser": SGD.with_equations("dw/dt = -grad/(0*ms) : 1")}, "optimiser's line 'dw/dt.*by zero"),
    ],
)
def test_an_error_names_the_line_as_it_was_written(options, message):
    with pytest.raises(InputError, match=message):
        ran(**options)
