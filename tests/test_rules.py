"""Each part of a model keeps its own names, and rules run in their natural form."""

import re
from dataclasses import replace

import numpy as np
import pytest
from brian2 import ms, second
from conftest import TINY, on
from hypothesis import given, settings
from hypothesis import strategies as st

from networks import Circuit, FeedforwardNetwork
from neuron_models import ADAPTIVE, INSTANTANEOUS, LEAKY, PROSPECTIVE, InputError, NeuronModel
from plasticity import ADAM, BP, SGD, Optimiser, Rule
from protocols import sweep, teacher_student

WAVES = {"input_equations": "r = sin(t/(3*ms) + i) : 1", "output_equations": "y = cos(t/(5*ms)) : 1"}
NEURON = ADAPTIVE.with_parameters(tau=20 * ms)
RULE = BP.with_equations(
    hidden="f_delta = slope*feedback + leak*slow : 1\ndslow/dt = (r - slow)/tau_slow : 1",
    synapses="dusage/dt = (w**2 - usage)/tau_slow : 1\ngrad = delta_post*r_pre + leak*usage : 1 (batch mean)",
    parameters={"leak": 0.3, "tau_slow": 4 * ms},
)
OWN_NAMES = {
    "neuron": ["a", "tau", "tau_a"],
    "rule": ["slow", "leak", "tau_slow", "usage"],
    "optimiser": ["m", "v", "eta", "epsilon", "beta_1", "warmth"],
}
RENAMINGS = [
    (part, old, new)
    for part, names in OWN_NAMES.items()
    for old in names
    for new in (name for other in OWN_NAMES if other != part for name in OWN_NAMES[other])
]


def learned(neuron, rule, optimiser, steps=15, sizes=(2, 3, 1), **options):
    with on("runtime"):
        circuit = Circuit()
        network = FeedforwardNetwork(circuit, sizes, neuron, rule, optimiser, activation="tanh", **WAVES | options)
        circuit.network().run(steps * ms, namespace={})
        return np.concatenate([synapses.w[:] for synapses in network.synapses])


def renamed(model, old, new):
    def swap(text):
        return re.sub(rf"\b(d?){old}\b(/dt)?", lambda m: m[0] if m[1] and not m[2] else m[1] + new + (m[2] or ""), text)

    fields = {NeuronModel: ["equations"], Rule: ["hidden", "synapses"], Optimiser: ["equations", "schedule"]}
    texts = {name: swap(getattr(model, name)) for name in fields[type(model)]}
    return replace(model, **texts, parameters={swap(name): value for name, value in model.parameters.items()})


@pytest.fixture(scope="module")
def reference():
    return learned(NEURON, RULE, ADAM)


@settings(max_examples=5)
@given(st.sampled_from(RENAMINGS))
def test_a_part_may_use_any_name_of_another(reference, renaming):
    part, old, new = renaming
    models = {"neuron": NEURON, "rule": RULE, "optimiser": ADAM}
    models[part] = renamed(models[part], old, new)
    assert new in models[part].names and old not in models[part].names
    np.testing.assert_allclose(learned(**models), reference, rtol=1e-9)


def test_a_name_that_two_other_parts_define_is_refused():
    rule = BP.with_equations(output="f_delta = epsilon*cost_slope : 1")
    neuron = LEAKY.with_equations("du/dt = (epsilon*f - u)/tau : 1", epsilon=1.0)
    with pytest.raises(InputError, match=r"(?s)epsilon.*task.*neuron"):
        learned(neuron, rule, ADAM, output_equations="y = epsilon : 1", parameters={"epsilon": 2.0})


def test_ojas_rule_finds_the_principal_component(fused):
    oja = Rule(synapses="dw/dt = r_post*(r_pre - r_post*w)/(200*ms) : 1")
    inputs = "r = (3 + i)*sin(t/(3*ms))/5 + 0.1*(4 - 7*i)*cos(t/(7*ms))/5 : 1"
    circuit = Circuit()
    network = FeedforwardNetwork(circuit, [2, 1], INSTANTANEOUS, oja, input_equations=inputs)
    circuit.network().run(8 * second, namespace={})
    np.testing.assert_allclose(np.abs(network.synapses[0].w[:]), [0.6, 0.8], atol=0.01)


def test_bcm_settles_where_the_rate_meets_its_threshold(fused):
    bcm = Rule(
        everywhere="dtheta/dt = (r**2 - theta)/(20*ms) : 1 (persistent)",
        synapses="dw/dt = r_pre*r_post*(r_post - theta_post)/(500*ms) : 1",
    )
    circuit = Circuit()
    network = FeedforwardNetwork(circuit, [1, 1], INSTANTANEOUS, bcm, weights=[[[0.2]]], input_equations="r = 2 : 1")
    circuit.network().run(5 * second, namespace={})
    assert network.synapses[0].w[0] == pytest.approx(0.5, abs=1e-4)


def test_node_perturbation_estimates_the_gradient_from_the_loss_alone(fused):
    layer = "nudge = 0.05*randn() : 1 (constant over dt)\ndelta = (loss - usual)*nudge/0.05**2 : 1"
    layer += "\ndusual/dt = (loss - usual)/(20*ms) : 1"
    rule = Rule(hidden=layer, output=layer, synapses="grad = delta_post*r_pre : 1 (batch mean)")
    circuit = Circuit()
    options = {"weights": [[[0.5]], [[2.0]]], "activation": "linear", "batch": 500}
    network = FeedforwardNetwork(
        circuit, [1, 1, 1], INSTANTANEOUS, rule, SGD.with_parameters(learning_rate=0), **options
    )
    network.layers[0].r, network.layers[-1].y = 1, 3
    circuit.network().run(200 * ms, namespace={})
    found = [synapses.grad[0] for synapses in network.synapses]
    np.testing.assert_allclose(found, [(1 - 3) * 2, (1 - 3) * 0.5], atol=0.7)


def test_a_rule_gets_further_compartments_with_the_neurons_dynamics():
    lines = "f_apical = slope*feedback : 1\ndelta = apical : 1"
    rule = Rule(hidden=lines, output=BP.output, synapses=BP.synapses)
    np.testing.assert_allclose(learned(NEURON, rule, SGD), learned(NEURON, BP, SGD), rtol=1e-12)


def test_an_edited_optimiser_follows_its_closed_form():
    decay = SGD.with_equations("dw/dt = -rate*w/dt : 1", rate=0.1)
    before = learned(PROSPECTIVE, BP, decay, steps=0)
    np.testing.assert_allclose(learned(PROSPECTIVE, BP, decay, steps=5), before * 0.9**5)


def test_learned_feedback_weights_are_saved_and_loaded():
    lines = "feedback_pre = B*delta_post : 1 (summed)\ndB/dt = -eta*delta_post*r_pre/dt : 1"
    options = TINY | {"rule": BP.with_equations(synapses=lines), "optimiser": "sgd", "learning_rate": 1e-4}
    first = teacher_student(**options)
    again = teacher_student(**options | {"epochs": 0}, weights=first)
    assert first.weights["synapses3.B"].any()
    np.testing.assert_array_equal(again.weights["synapses3.B"], first.weights["synapses3.B"])


def silence(circuit):
    circuit.objects["synapses3"].w = 0


def test_parameters_are_swept_by_name_and_attach_is_never_dropped():
    options = TINY | {"epochs": 0, "neuron": "sodium"}
    data = sweep(teacher_student, {"neuron.tau_h": ["5 ms", "40 ms"], "attach": [None, silence]}, workers=1, **options)
    single = teacher_student(**options, set={"neuron.tau_h": 40 * ms})
    lesioned = teacher_student(**options, attach=silence)
    nmse = data["test_nmse"].values
    assert nmse[1, 0] == single.metrics["test_nmse"] != nmse[0, 0]
    assert nmse[0, 1] == lesioned.metrics["test_nmse"] == pytest.approx(1)
    with pytest.raises(InputError, match="attach"):
        lesioned.rerun()


def test_a_setting_without_effect_is_named():
    with pytest.warns(UserWarning, match="tau_a has no effect"):
        teacher_student.settings.read({"tau_a": "5 ms"})
    with pytest.raises(InputError, match="tau_h"):
        teacher_student.settings.read({"set": {"neuron.tau_h": "5 ms"}})


def test_the_default_rate_does_not_depend_on_a_name():
    def rate(neuron):
        return teacher_student.settings.read({"neuron": neuron}).rate

    assert (
        rate(LEAKY.with_equations("du/dt = (f - u)/tau : 1")) == rate(LEAKY) < rate(replace(PROSPECTIVE, name="leaky"))
    )
