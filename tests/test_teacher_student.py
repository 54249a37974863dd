from unittest import mock

import numpy as np
import pytest
from brian2 import all_devices, get_device, ms, prefs
from conftest import TINY, cosine

from neuron_models import ADAPTIVE, SODIUM, NeuronModel
from neuron_models.stability import growth_per_step
from plasticity import BP
from protocols import DivergedError, InputError, plot, teacher_student
from protocols.running import cuda, watch

SMALL = {"sizes": [10, 40, 40, 5], "batch": 10, "epochs": 10, "test_sequences": 20, "progress": False}


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param({"batch": 1}, marks=pytest.mark.slow),
        {"batch": 3},
        pytest.param(
            {"rule": "hep", "neuron": "adaptive", "tau_spread": 0.2, "duration": "400 ms"}, marks=pytest.mark.slow
        ),
    ],
    ids=["batch 1", "batch 3", "hep"],
)
def test_all_back_ends_learn_the_same_weights(changes):
    settings = {**TINY, "duration": "200 ms", "settle": "0 ms", "precision": "float64", "test_sequences": 1, **changes}
    start, fused = teacher_student(**{**settings, "epochs": 0}), teacher_student(**settings)
    for backend in ("numpy", "cpp_standalone"):
        other = teacher_student(**settings, backend=backend)
        assert other.metrics["test_loss"] == pytest.approx(fused.metrics["test_loss"], rel=1e-9)
        for name, weights in fused.weights.items():
            assert np.abs(weights - start.weights[name]).max() > 1e-4
            assert np.abs(other.weights[name] - weights).max() <= 1e-9 * np.abs(weights).max()
    assert get_device() is all_devices["runtime"] and prefs.core.default_float_dtype is np.float64


def test_prospective_and_instantaneous_students_learn_and_leaky_ones_do_not():
    results = [
        teacher_student(neuron=name, learning_rate=3e-4, **SMALL) for name in ("prospective", "instantaneous", "leaky")
    ]
    prospective, instantaneous, leaky = (result.metrics["test_nmse"] for result in results)
    assert prospective < 0.2 and prospective < 1.5 * instantaneous and leaky > 0.7
    curves, traces = plot(*results).axes
    assert len(curves.lines) == 3 and len(traces.lines) == 4


def test_a_model_from_a_file_learns_on_the_fast_path(tmp_path):
    file = tmp_path / "mine.eqs"
    file.write_text(
        "du/dt = (f - u + tau*(4*(f - a) - (f - b))/(4*ms))/tau : 1\n"
        "da/dt = (f - a)/(2*ms) : 1\ndb/dt = (f - b)/(4*ms) : 1"
    )
    result = teacher_student(equations=file, **SMALL)
    assert result.metrics["test_nmse"] < 0.1 and "b_delta" in result.equations["layer2"]
    assert list(all_devices["fused"].fallbacks) == ["watch"]


def test_an_edited_rule_is_what_runs():
    frozen = BP.with_equations(synapses="grad = 0*delta_post*r_pre : 1 (batch mean)")
    start, result = teacher_student(**{**TINY, "epochs": 0}), teacher_student(**TINY, rule=frozen)
    assert all((result.weights[name] == start.weights[name]).all() for name in start.weights)


@pytest.mark.parametrize("rule", ["fa", "dfa"])
def test_alignment_grows_with_training(rule):
    def alignment(result):
        weights = result.weights
        if rule == "fa":
            return [cosine(weights[f"synapses{k}.w"], weights[f"synapses{k}.B"]) for k in (2, 3)]
        paths = [weights["synapses2.w"] @ weights["synapses3.w"], weights["synapses3.w"]]
        return [cosine(path, weights[f"direct{k}.B"].T) for k, path in enumerate(paths, 1)]

    before, after = (teacher_student(rule=rule, **{**SMALL, "epochs": epochs}) for epochs in (0, 10))
    assert all(
        abs(old) < 0.25 and new > old + 0.15 for old, new in zip(alignment(before), alignment(after), strict=True)
    )
    assert after.metrics["test_nmse"] < 0.2


def test_the_error_compartment_can_have_its_own_model():
    result = teacher_student(**TINY, neuron=ADAPTIVE.with_parameters(tau_a=5 * ms), error_neuron=SODIUM)
    assert (
        "da/dt" in result.equations["layer1"]
        and "dh_delta/dt" in result.equations["layer1"]
        and "a_delta" not in result.equations["layer1"].replace("tau_", "")
    )


def test_the_test_loss_is_that_of_the_recorded_outputs():
    result = teacher_student(**TINY, record=["layer3.u", "layer3.cost_slope", "synapses3.w"], record_interval="1 ms")
    errors = result["layer3.cost_slope"].sel(record_time=slice(0.4995, None))
    assert float((errors**2).sum("layer3_neuron").mean() / 2) == pytest.approx(result.metrics["test_loss"], rel=1e-5)
    assert (result["synapses3.w"][300:] == result.weights["synapses3.w"]).all()


@pytest.mark.parametrize("backend", ["fused", "numpy"])
def test_a_divergence_names_the_variable_the_step_and_a_remedy(backend):
    explosive = ADAPTIVE.with_equations("da/dt = (f + a)/(2*ms) : 1")  # a grows by half in each step
    with pytest.raises(
        DivergedError, match=r"diverged: \S+\.\w+ became \S+ at t = 0\.0\d\d s\. Try a lower learning rate"
    ):
        teacher_student(**{**TINY, "epochs": 1000}, neuron=explosive, backend=backend)


def test_unstable_recurrent_weights_are_reported_as_that():
    with pytest.raises(DivergedError, match=r"weights make the step unstable.*adaptive neurons with tau_a"):
        teacher_student(**TINY, rule="rbp", weight_scale=6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"tau": 100}, "has no unit"),
        ({"tau": "-1 ms"}, "not a positive time"),
        ({"neuron": "adaptive", "tau_a": "0.5ms"}, "tau_a = 0.5 ms is shorter than dt"),
        ({"neuron": "leeky"}, "Did you mean 'leaky'.*prospective, leaky, adaptive"),
        ({"rule": "backprop"}, "Valid ones: bp, fa"),
        ({"epoch": 3}, "Did you mean 'epochs'"),
        ({"sizes": [10]}, "has 1 values"),
        ({"sizes": [10, 10**6, 5]}, "from 1 to 100,000"),
        ({"sizes": [10, *[10**5] * 50, 5]}, r"need about [\d,.]+ GB"),
        ({"dt": "0.7 ms"}, "not a multiple of dt"),
        ({"learning_rate": float("nan")}, "plain number"),
        ({"record": "layer1.v"}, "Unknown variable of 'layer1'"),
        ({"activation": "rleu"}, "Did you mean 'relu'"),
    ],
)
def test_bad_settings_are_refused_before_anything_compiles(settings, message, monkeypatch):
    monkeypatch.setattr("brian2fused.cache.load", None)
    with pytest.raises(InputError, match=message):
        teacher_student(**settings)


def test_cuda_names_what_is_missing(monkeypatch):
    monkeypatch.setattr(cuda, "_has_gpu", lambda: False)
    monkeypatch.setattr(cuda, "_nvcc", lambda: None)
    with pytest.raises(InputError, match=r"nvcc \(install.*an NVIDIA GPU"):
        teacher_student(**TINY, backend="cuda_standalone")


def test_a_loop_that_turns_unstable_during_training_is_named_and_goes_on():
    with (
        mock.patch.object(watch, "instability", side_effect=[None, "It rings."]),
        mock.patch.object(watch, "LOOK_SECONDS", np.inf),
        pytest.warns(UserWarning, match="may ring from t = 0.300 s on. It rings."),
    ):
        assert np.isfinite(teacher_student(**TINY | {"epochs": 2}, rule="rbp", backend="numpy").metrics["test_loss"])


def test_a_neuron_without_a_slope_at_rest_is_named_where_that_is_needed():
    steep = NeuronModel("du/dt = (f/sqrt(1 + f**u) - u)/(3*ms) : 1", name="steep")
    with pytest.raises(InputError, match="'steep' neurons have no finite slope at rest"):
        growth_per_step(steep, -0.5, 1 * ms)
