"""Experiments on a trained network: silencing, stimulating, and sweeps of both."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from conftest import TINY
from test_trained import EXACT, SMALL, cue, on_trials

from networks import Connection
from plasticity import BP
from protocols import InputError, Result, cartpole, evaluate, load, plot, sweep, teacher_student, trials
from protocols.running import jobs, sweeps
from protocols.running.interventions import read_stimulate

STORED = Path(__file__).parent / "stored"
STUDENT = TINY | EXACT


@pytest.fixture
def here(monkeypatch):
    """A sweep's runs in this process, which saves starting another."""
    monkeypatch.setattr(jobs, "_locally", lambda waiting, _: [(job, job()) for job in waiting])


def test_a_stimulus_adds_to_the_input_in_its_own_frame():
    result, pulse = on_trials(), np.zeros((6, 5))
    pulse[2, 1] = 0.5
    plain = result.evaluate(record="layer1.f")
    for stimulus in (pulse, "0.5*int(frame == 2 and i == 1)"):
        tested = result.evaluate(record="layer1.f", stimulate={"layer1": stimulus})
        added = np.where(np.isnan(plain["layer1.f"]), np.nan, pulse)
        np.testing.assert_allclose(tested["layer1.f"] - plain["layer1.f"], added, atol=1e-12)
        np.testing.assert_array_equal(tested["outputs"][:, :2], plain["outputs"][:, :2])


def test_an_interval_is_called_idle_only_if_no_recording_follows_it(recwarn):
    result = on_trials()
    result.evaluate(record=["layer1.f", "synapses1.w"], record_interval="2 ms")
    assert not any("record_interval" in str(each.message) for each in recwarn)
    with pytest.warns(UserWarning, match="record_interval has no effect"):
        result.evaluate(record="layer1.f", record_interval="2 ms")


def test_an_expression_begins_with_the_first_frame_as_an_array_does():
    result, ramp = on_trials(tau_spread=0.5, tau="20 ms", neuron="leaky"), np.tile(np.arange(6.0)[:, None] - 9, 3)
    array, written = (result.evaluate(stimulate={"layer2": each}) for each in (ramp, "frame - 9"))
    np.testing.assert_allclose(written["outputs"], array["outputs"], rtol=1e-12)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"silence": {"layer1": [5]}}, "no neuron 5.*0 to 4"),
        ({"silence": {"layer1": [0, 0, 1, 1, 1]}}, "is a mask"),
        ({"stimulate": {"layer1": np.ones((6, 4))}}, "with 5 columns"),
    ],
)
def test_cells_that_do_not_exist_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        on_trials().evaluate(**changes)


def test_synapses_are_pruned_by_a_connection_and_an_edited_mask_says_so():
    sparse = STUDENT | {"connections": [Connection(1, 2, density=0.6)]}
    result = teacher_student(**sparse)
    kept = result.weights["synapses2.present"] * (np.arange(7) > 2)[:, None]
    with pytest.raises(InputError, match="mask="):
        result.evaluate(weights={"synapses2.present": kept})
    with pytest.warns(UserWarning, match="keeps its own"):
        teacher_student(**sparse | {"epochs": 0}, weights={**result.weights, "synapses2.present": kept})
    with pytest.warns(UserWarning, match="were cut"):
        pruned = teacher_student(**STUDENT, weights=result, connections=[Connection(1, 2, mask=kept > 0)])
    np.testing.assert_array_equal(pruned.weights["synapses2.w"] != 0, kept > 0)


def test_networks_that_share_a_seed_get_labels_that_are_no_seeds():
    results = [Result(xr.Dataset(attrs={"seed": seed})) for seed in (1, 2, 1)]
    assert sweeps._result_labels(results) == ["0: seed 1", "1: seed 2", "2: seed 1"]


def test_outputs_beyond_what_the_training_loss_counts_are_named():
    with pytest.warns(UserWarning, match="cross-entropy of a test frame is 1,0"):
        on_trials().evaluate(weights={"synapses2.w": 0, "bias2.w": [[1000, 0, 0]]})


def test_another_time_constant_scales_the_neurons_own():
    result = on_trials(tau_spread=0.5, tau="20 ms", neuron="leaky")
    slower = result.evaluate(tau="60 ms", seed=4)
    assert result.drawn["layer1.tau"].std() > 0
    np.testing.assert_allclose(slower.drawn["layer1.tau"], 3 * result.drawn["layer1.tau"])


@pytest.mark.slow
def test_what_one_rule_has_learned_is_a_parameter_of_the_next():
    first = teacher_student(rule=BP.with_equations(synapses="dF/dt = plastic*grad**2/second : 1"), **STUDENT)
    anchored = BP.with_equations(synapses="F : 1\ngrad = delta_post*r_pre + F*w : 1 (batch mean)")
    second_run = teacher_student(rule=anchored, weights=first, **STUDENT)
    assert first.weights["synapses1.F"].any()
    np.testing.assert_array_equal(second_run.weights["synapses1.F"], first.weights["synapses1.F"])


@pytest.mark.slow
def test_a_lesion_curve_over_seeds(here, tmp_path):
    results, lesions = [on_trials(seed=0), on_trials(seed=1)], [{}, {"layer1": [0, 1]}]
    data = sweep(evaluate, {"result": results, "silence": lesions}, out=tmp_path, progress=False)
    assert data["silence"].values.tolist() == ["none", "layer1=0 1"]
    assert data["test_loss"].sel(silence="none").values == pytest.approx(
        [each.metrics["test_loss"] for each in results]
    )
    assert (data["test_loss"][:, 0] != data["test_loss"][:, 1]).all()
    for each in (data, xr.load_dataset(tmp_path / "sweep.nc")):  # the seeds have other test trials
        assert each["actual"].isnull().any()
        right = (each["predicted"] == each["actual"]).where(each["actual"].notnull())
        np.testing.assert_allclose(right.mean("trial"), each["test_accuracy"])
    (axis,) = plot(data).axes
    means = next(line for line in axis.lines if line.get_label() == "mean").get_ydata()
    np.testing.assert_allclose(means, data["test_accuracy"].mean("result"))


def test_a_sweep_lines_up_trials_whose_labels_recur_by_their_places():
    runs = [
        xr.Dataset({"lengths": ("trial", [5, 6])}, {"trial": labels, "trial_number": ("trial", places)})
        for labels, places in (([1, 1], [0, 2]), ([2, 1], [1, 2]))
    ]
    first, second = sweeps._comparable(runs, {})
    np.testing.assert_array_equal(first["lengths"], [5, np.nan, 6])
    np.testing.assert_array_equal(second["trial_label"], [np.nan, 2, 1])


def test_a_sweep_labels_files_by_their_paths_however_long():
    paths = [f"{'folder/' * 10}{name}.csv" for name in "ab"]
    assert sweeps._coordinate("data", paths).values.tolist() == paths


@pytest.mark.slow
def test_a_sweep_varies_an_argument_of_the_function_that_draws_trials(here):
    data = sweep(trials, {"data.delay": [1, 2]}, data=cue, train_trials=8, test_trials=6, **SMALL)
    assert data["lengths"].max("trial").values.tolist() == [2, 3]
    with pytest.raises(InputError, match=r"Unknown argument of 'cue', 'dealy'. Did you mean 'delay'"):
        trials(cue, **{"data.dealy": 3})


@pytest.mark.slow
def test_each_runs_warnings_come_back_from_a_worker_with_several_threads():
    from distributed import Client

    def attach(circuit):
        warnings.warn(f"mine, of seed {circuit.seed}", stacklevel=1)

    wiring = {"connections": [Connection(1, 2, bounds=(0, 1e-3))], "attach": attach}
    weights = dict(teacher_student(**STUDENT).weights)
    cut = [weights | {"synapses2.w": -1.0 * (np.arange(63) < count).reshape(7, 9)} for count in (1, 2, 3)]
    with Client(n_workers=1, threads_per_worker=4, dashboard_address=None) as client, pytest.warns() as said:
        sweep(teacher_student, {"weights": cut, "seed": [0, 1]}, scheduler=client, **STUDENT, **wiring)
    messages = [str(each.message) for each in said]
    assert {f"mine, of seed {seed}" for seed in (0, 1)} <= set(messages)
    assert {message[0] for message in messages if "of the given weights" in message} == {"1", "2", "3"}


@pytest.mark.parametrize("name", ["format-2/trials", "released-1/reach"])
def test_a_result_of_an_earlier_format_repeats_its_test(name):
    result = load(STORED / f"{name}.nc")
    assert result.evaluate().metrics["test_loss"] == pytest.approx(result.metrics["test_loss"], rel=1e-7)


def test_an_earlier_format_says_what_it_lacks():
    result = load(STORED / "released-1/fit-series.nc")
    with pytest.warns(UserWarning, match="lacks the neurons' state"):
        assert result.evaluate()["test_row"].equals(result["test_row"])


def test_a_labelled_stimulus_is_read_by_its_axes_and_never_by_the_place_of_a_name():
    square = xr.DataArray([[0, 1], [0, 0]], dims=("neuron", "time"))
    assert read_stimulate("stimulate", {"input": square})["input"].tolist() == [[0, 0], [1, 0]]
    with pytest.raises(InputError, match=r"columns \['mt', 'v1'\]"):
        read_stimulate("stimulate", {"input": square.assign_coords(neuron=["mt", "v1"])})


def test_an_agent_keeps_the_scale_of_its_observations_under_other_limits():
    result = load(STORED / "released-1/cartpole.nc")
    chosen = cartpole.settings.read(cartpole.for_testing(result, None, {"theta_limit": 0.6}))
    constants = cartpole.build(chosen).circuit.groups["actor_layer0"].namespace
    assert (chosen.theta_limit, constants["theta_scale"]) == pytest.approx((0.6, np.radians(12)))
