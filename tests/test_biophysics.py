"""Neurons as Brian's users write them: with units, gates, spikes and slow states. And their frequency response."""

import brian2 as b2
import numpy as np
import pytest
from brian2 import ms, mV, nS, pF, second
from conftest import TINY

from networks import Circuit, FeedforwardNetwork
from neuron_models import ADAPTIVE, CORTICAL, GATED, LEAKY, LIF, SELF_TUNING, InputError, NeuronModel
from protocols import cartpole, load, reach, response, teacher_student, tracking
from protocols.cli import main

VOLTS = NeuronModel(
    "dv/dt = (g_L*(E_L - v) + f*100*pA)/C : volt\nu = (v - E_L)/(10*mV) : 1",
    {"g_L": 10 * nS, "E_L": -70 * mV, "C": 200 * pF},
)
EXACT = {"precision": "float64", "progress": False}
FREQUENCIES = np.array([1, 8, 40])


@pytest.mark.parametrize(
    ("task", "settings", "variable"),
    [
        (teacher_student, TINY, "student"),
        (tracking, {"duration": "300 ms", "settle": "100 ms", "sines": 5, "lag": False}, "peak_error"),
        (cartpole, {"episodes": 2, "test_episodes": 1, "hidden": [4]}, "trained.critic_synapses2.w"),
        (reach, {"sequences": 1, "test_sequences": 1, "memory": [2], "hidden": [4]}, "movement"),
    ],
    ids=lambda each: getattr(each, "name", ""),
)
def test_a_leaky_membrane_in_volts_is_the_leaky_neuron(task, settings, variable):
    volts, plain = (task(**settings | EXACT, neuron=each) for each in (VOLTS, LEAKY.with_parameters(tau=20 * ms)))
    np.testing.assert_allclose(volts[variable], plain[variable], rtol=1e-7, atol=1e-9)


def test_rest_and_linearisation_have_their_closed_forms():
    quadratic = NeuronModel("du/dt = (f - u + 0.1*u**2 + 0.9)/(10*ms) : 1")
    assert float(quadratic.rest()["u"]) == pytest.approx(1)
    assert float(quadratic.linearised().rest(f=0.4)["u"]) == pytest.approx(0.4 / 0.8)
    assert VOLTS.rest(f=1)["v"] / mV == pytest.approx(-60)
    kinds = [model.error_kind() for model in (LEAKY, VOLTS, quadratic, LIF)]
    assert kinds == ["copy", "linearisation", "linearisation", "prospective"]


@pytest.mark.parametrize("drift", ["1*mV + f*mV + v**2/mV", "v + f*mV - v**3/mV**2"], ids=["none", "two"])
def test_a_model_without_one_rest_asks_for_initial_values(drift):
    model = NeuronModel(f"dv/dt = ({drift})/(10*ms) : volt\nu = v/mV : 1")
    with pytest.raises(InputError, match="initial"):
        teacher_student(**TINY, neuron=model)


def test_a_spiking_layer_is_brians_own_group(fused):
    spikes = {"threshold": "v > -50*mV", "reset": "v = E_L; w += 20*pA", "refractory": 3 * ms, "method": "rk4"}
    text = "dv/dt = (g_L*(E_L - v) + f*100*pA - w)/C : volt (unless refractory)\ndw/dt = -w/(50*ms) : amp\nu = w/nA : 1"
    circuit = Circuit(dt=0.5 * ms)
    model = NeuronModel(text, VOLTS.parameters, **spikes)
    network = FeedforwardNetwork(circuit, [1, 2], model, None, None, weights=[[[3, 6]]], input_equations="r = 1 : 1")
    plain = b2.NeuronGroup(2, text + "\nf : 1", namespace=dict(VOLTS.parameters), clock=circuit.clock, **spikes)
    plain.v, plain.f = -70 * mV, [3, 6]
    ours, brians = (circuit.add(b2.SpikeMonitor(group)) for group in (network.layers[1], plain))
    simulation = circuit.network()
    simulation.add(plain)
    simulation.run(200 * ms, namespace={})
    assert ours.num_spikes > 10 and (ours.t[:] == brians.t[:]).all() and (ours.i[:] == brians.i[:]).all()


@b2.implementation("cpp", "double squash(double x) { return x/(1 + fabs(x)); }")
@b2.check_units(x=1, result=1)
def squash(x):
    return x / (1 + np.abs(x))


def test_greek_names_timed_arrays_functions_and_a_persistent_state(tmp_path):
    model = NeuronModel(
        b2.Equations("du/dt = (squash(f)*gain(t) - u)/tau : 1"),
        {"tau": 5 * ms, "gain": b2.TimedArray([1, 0.5], 300 * ms), "squash": squash},
    ).with_equations("dθ/dt = 1/τ_slow : 1 (persistent)", τ_slow=1 * second)
    result = teacher_student(**TINY | EXACT, neuron=model, out=tmp_path)
    np.testing.assert_allclose(load(tmp_path).weights["layer1.theta"], result.weights["layer1.theta"])
    assert result.weights["layer1.theta"].min() > 0.299 and 0 < np.abs(result["student"]).max() < 0.5


def test_an_equation_file_says_the_same_as_python(tmp_path):
    (tmp_path / "lif.eq").write_text(
        'dv/dt = (E + f*10*mV - v)/tau_m : volt\nu = (v - E)/(10*mV) : 1\nthreshold = "v > -60*mV"\nreset = "v = E"\n'
        'refractory = "2 ms"\nmethod = "exact"\nparameters.E = "-70 mV"\nparameters.tau_m = "10 ms"\n'
    )
    model = response.settings.read({"equations": tmp_path / "lif.eq"}).model
    assert (model.threshold, model.reset, model.method) == ("v > -60*mV", "v = E", "exact")
    assert model.refractory == "2*ms" and model.parameters["E"] == -70 * mV


@pytest.mark.parametrize(
    ("model", "transfer"),
    [
        (VOLTS, lambda s: 1 / (1 + 0.02 * s)),
        (ADAPTIVE.with_parameters(tau=50 * ms), lambda s: (1 + 0.05 * s / (1 + 0.01 * s)) / (1 + 0.05 * s)),
    ],
    ids=["leaky", "adaptive"],
)
def test_the_response_of_linear_models_is_their_transfer_function(model, transfer):
    result, omega = response(model, frequencies=FREQUENCIES, progress=False), 2 * np.pi * FREQUENCIES
    expected = transfer(1j * omega)
    np.testing.assert_allclose(result["gain"], np.abs(expected), rtol=0.01)
    np.testing.assert_allclose(result["lag"], -np.angle(expected) / omega, rtol=0.01, atol=2e-6)


def test_the_gate_cancels_the_lag(tmp_path, capsys):
    assert main(["response", "--neuron", "gated", "--frequencies", "1", "--out", str(tmp_path)]) == 0
    blocked = response(GATED.with_parameters(g_K=0 * nS), frequencies=[1], progress=False)
    assert abs(load(tmp_path).metrics["slow_lag"]) < 1e-3 and blocked.metrics["slow_lag"] == pytest.approx(0.02, 0.02)


def test_the_cortical_neuron_leads_slow_inputs():
    result = response(CORTICAL, frequencies=[2], population=150, duration="1 s", amplitude=0.1, progress=False)
    assert -0.035 < result.metrics["slow_lag"] < -0.008 and 5 < result.metrics["mean_rate"] < 15


def test_a_silent_population_has_no_lag():
    with pytest.raises(InputError, match="did not spike"):
        response(LIF.with_parameters(gain=0.1), frequencies=[20], population=2, duration="50 ms", progress=False)


def test_self_tuning_neurons_find_their_own_time_constant(fused):
    model = SELF_TUNING.with_parameters(tau=100 * ms, tau_prime=40 * ms)
    circuit = Circuit()
    inputs = "r = sin(3*t/second) + sin(7*t/second) : 1"
    network = FeedforwardNetwork(circuit, [1, 1], model, None, None, weights=[[[1]]], input_equations=inputs)
    circuit.network().run(60 * second, namespace={})
    assert network.layers[1].ahead[0] / ms == pytest.approx(100, rel=0.05)


def test_models_print_as_latex():
    assert r"\frac{d}{d t}" in VOLTS._repr_latex_() or r"\frac{\mathrm{d}" in VOLTS._repr_latex_()
    assert "g_{L}" in VOLTS._repr_latex_()
