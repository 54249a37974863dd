"""Errors are derived from the neuron that runs."""

from dataclasses import replace

import numpy as np
import pytest
from brian2 import check_units, ms, mV, nS, pF
from conftest import on

from networks import Circuit, FeedforwardNetwork, MemoryNetwork
from neuron_models import CORTICAL, GATED, LEAKY, PROSPECTIVE, InputError, NeuronModel, Spread
from neuron_models.derivative import derivative
from plasticity import BP, SGD

SIGMOID = NeuronModel("du/dt = (1/(1 + exp(-f)) - u)/(2*ms) : 1")
CONDUCTANCE = NeuronModel(
    "dv/dt = (g_L*(E_L - v) + f*5*nS*(E_e - v))/C : volt\nu = (v - E_L)/(20*mV) : 1",
    {"g_L": 10 * nS, "E_L": -70 * mV, "E_e": 0 * mV, "C": 40 * pF},
    method="exponential_euler",
)
FAST = LEAKY.with_parameters(tau=2 * ms)


@check_units(v=mV, result=1)
def gate(v):
    return np.tanh(v / (10 * mV))


def settled(neuron, duration=80 * ms, inputs=(1.5,), **options):
    """One layer with the target 0, whose neurons get the `inputs`."""
    with on("runtime"):
        circuit = Circuit()
        network = FeedforwardNetwork(circuit, [1, len(inputs)], neuron, BP, None, weights=[[inputs]], **options)
        network.layers[0].r = 1
        circuit.network().run(duration, namespace={})
        return network


@pytest.mark.parametrize(
    ("neuron", "steady"),
    [
        (SIGMOID, lambda f: 1 / (1 + np.exp(-f))),
        (replace(SIGMOID, error_model=PROSPECTIVE.with_parameters(tau=2 * ms)), lambda f: 1 / (1 + np.exp(-f))),
        (replace(SIGMOID, error_model=SIGMOID.linearised()), lambda f: 1 / (1 + np.exp(-f))),
        (CONDUCTANCE, lambda f: 3.5 * f / (2 + f)),
        (replace(CONDUCTANCE, error_model=replace(FAST, method="exact")), lambda f: 3.5 * f / (2 + f)),
        (NeuronModel("u = sqrt(clip(f, 0, inf)) : 1"), lambda f: np.sqrt(np.maximum(f, 0))),
        (NeuronModel("dv/dt = (f*5*mV - v)/(2*ms) : volt\nu = gate(v) : 1", {"gate": gate}), lambda f: np.tanh(f / 2)),
        (replace(FAST.with_equations("du/dt = (3*f - u)/tau : 1"), error_model=FAST), lambda f: 3 * f),
    ],
)
def test_the_steady_gradient_has_its_closed_form(neuron, steady):
    f = np.array([1.5, -0.5])
    expected = (steady(f + 1e-6) ** 2 - steady(f - 1e-6) ** 2) / 4e-6
    np.testing.assert_allclose(settled(neuron, inputs=f).synapses[0].grad[:], expected, rtol=1e-4, atol=1e-9)


def test_a_copy_is_the_linearisation_at_rest_as_before():
    network = settled(replace(SIGMOID, error_model="copy"))
    assert network.synapses[0].grad[0] == pytest.approx(0.25 / (1 + np.exp(-1.5)))


def test_errors_have_their_own_neurons_time_constant_and_none_of_its_noise():
    neuron = LEAKY.with_parameters(tau=Spread(20 * ms, 0.5)).with_noise(0.1 * ms**0.5)
    layer = settled(neuron, 1 * ms, [0, 0, 0], output_equations="y = -1 : 1").layers[1]
    assert layer.u[:].all() and len(set(layer.tau_[:])) == 3
    np.testing.assert_allclose(layer.delta[:], 1 * ms / layer.tau[:])


def test_a_layer_without_neurons_adds_no_gain_to_the_errors():
    with on("runtime"):
        circuit, tripling = Circuit(), FAST.with_equations("du/dt = (3*f - u)/tau : 1")
        options = {"memory_neuron": FAST, "input_equations": "r = 1 : 1", "weights": [[[2.0]]]}
        network = MemoryNetwork(circuit, 1, [1], [1], tripling, SGD.with_parameters(learning_rate=0), **options)
        circuit.network().run(80 * ms, namespace={})
    assert network.synapses[0].grad[0] == pytest.approx(36 * network.synapses[0].w[0])


def test_a_steep_sigmoid_has_a_slope_where_its_exponential_overflows():
    with np.errstate(over="ignore"):
        slope = eval(derivative("1/(1 + exp(-100*u))", "u"), vars(np) | {"u": np.float32([-3, 0, 3])})
    np.testing.assert_allclose(slope, [0, 25, 0], atol=1e-20)


def test_a_neuron_without_a_slope_asks_for_a_surrogate():
    with pytest.raises(InputError, match="surrogate"):
        settled(NeuronModel("du/dt = (int(f > 0) - u)/(2*ms) : 1"))


@pytest.mark.parametrize(
    ("neuron", "f", "u"),
    [
        (NeuronModel("du/dt = (f - u - u**3)/(200*ms) : 1"), 10, 2),
        (NeuronModel("du/dt = (f - u - a)/(200*ms) : 1\nda/dt = (sinh(u) - a)/(90*ms) : 1"), 2 + np.sinh(2), 2),
        (GATED, 30, float(GATED.rest(30)["u"])),
    ],
)
def test_an_equilibrium_without_a_closed_form_is_found_at_the_start(neuron, f, u):
    assert settled(neuron, 1 * ms, [f], start="settled").layers[1].u[0] == pytest.approx(u, rel=1e-6)


def test_hodgkin_huxleys_errors_are_printed_and_give_its_slope():
    quiet = CORTICAL.with_equations("I_in = f*100*pA : amp", sigma=0 * CORTICAL.parameters["sigma"])
    model = replace(quiet, threshold=None, refractory=False, initial={})
    assert "dm_delta/dt" in str(model) and "alpha_m_delta" in str(model)
    slope = (model.rest(0.101)["u"] - model.rest(0.099)["u"]) / 0.002
    assert float(model.linearised(0.1).rest(1)["u"]) == pytest.approx(float(slope), rel=1e-4)
