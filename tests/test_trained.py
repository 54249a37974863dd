"""A trained network that is run again: `evaluate`, `predict` and `weights=result`."""

import functools
import json
import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from brian2 import ms
from conftest import TINY

from networks import Connection
from plasticity import BP
from protocols import InputError, Sequences, cartpole, fit, gym, predict, protocol, reach, teacher_student, trials
from protocols.running import loading

EXACT = {"precision": "float64", "progress": False}
SMALL = {"memory": [3], "hidden": [5], "epochs": 1, "batch": 4, **EXACT}
UNTRAINED = {"hidden": [2], "epochs": 0, "pause": "0 ms", "backend": "numpy", **EXACT}
RNG = np.random.default_rng(0)
LENGTHS, SIDES = RNG.integers(3, 7, 30), np.array(["left", "right", "up"])[np.arange(30) % 3]
INPUTS = np.where(np.arange(6)[:, None] < LENGTHS[:, None, None], RNG.normal(2, 3, (30, 6, 2)), np.nan)
TARGETS = {
    "labels": SIDES,
    "values": 5 + np.cumsum(INPUTS, axis=1),
    "frames": np.where(INPUTS[:, :, 0] > 0, (INPUTS[:, :, 1] > 2) + (INPUTS[:, :, 0] > 4).astype(int), -1),
}
ROWS = pd.DataFrame({"a": RNG.normal(size=40), "b": RNG.normal(5, 2, 40), "cell": RNG.choice(["pv", "sst"], 40)})
COLUMNS = {"labels": np.where(ROWS.a > 0, "hit", "miss"), "samples": ROWS.a * ROWS.b, "series": ROWS.a.cumsum()}


@functools.cache
def on_trials(form="labels", **changes):
    return trials((INPUTS, TARGETS[form]), kind="values" if form == "values" else "labels", **SMALL | changes)


@functools.cache
def on_rows(kind="labels", **changes):
    return fit(ROWS.assign(y=COLUMNS[kind]), kind=kind, **SMALL | {"memory": []} | changes)


def scores(result):
    return {name: value for name, value in result.metrics.items() if name.startswith(("test_", "chance_", "normal"))}


def assert_repeats(result, again):
    assert scores(result) and scores(again) == pytest.approx(scores(result), rel=1e-9)
    for name in {"outputs", "student", "movement", "angle", "output", "test_returns"} & set(result.data):
        np.testing.assert_allclose(again[name], result[name], rtol=1e-9, atol=1e-12)
    for name, array in result.weights.items():
        np.testing.assert_array_equal(again.weights[name], array)


def cue(rng, delay=2):
    inputs, side = rng.normal(0, 0.1, (delay + 1, 2)), rng.integers(2)
    inputs[0, side] += 1
    return inputs, ["left", "right"][side]


@protocol
def drifting(settings, sequences=2):
    """Its inputs depend on the time in the run, and not in the sequence."""
    task = Sequences(settings, "50 ms", sequences)
    return task.experiment(task.network([2, 4, 1], "r = sin(40*t/second + i) : 1", "y = cos(30*t/second) : 1"))


# --- evaluate() repeats the test ---


BRIEF = {"episodes": 2, "test_episodes": 2, "hidden": [4], **EXACT}
RUNS = {
    "teacher-student": lambda: teacher_student(
        **TINY | EXACT | {"epochs": 2, "tau_spread": 0.3, "seed": 2, "noise": 1e-3}
    ),
    "reach": lambda: reach(sequences=2, test_sequences=2, memory=[2], hidden=[4], wait="50 ms", **EXACT),
    "cartpole": lambda: cartpole(**BRIEF),
    "gym": lambda: gym(**BRIEF),
    "own": lambda: drifting(learning_rate=0.01, **EXACT),
    "drawn": lambda: trials(cue, train_trials=8, test_trials=6, noise=1e-3, **SMALL),
    "delayed series": lambda: on_rows("series", batch=1, neuron="leaky", connections=(Connection(1, 2, delay=3 * ms),)),
}


@pytest.mark.parametrize(
    "name",
    [name if name in ("teacher-student", "own") else pytest.param(name, marks=pytest.mark.slow) for name in RUNS],
)
def test_evaluate_repeats_the_test_of_every_protocol(name):
    result = RUNS[name]()
    tested = result.evaluate()
    assert_repeats(result, tested)
    if name in ("teacher-student", "delayed series"):
        assert_repeats(result, tested.evaluate())


@pytest.mark.slow
def test_a_saved_result_is_evaluated_in_a_new_process_by_the_command(tmp_path):
    result = trials(cue, train_trials=8, test_trials=6, out=tmp_path / "run", **SMALL)
    command = [sys.executable, "-m", "protocols", "evaluate", tmp_path / "run", "--json", "--batch", "2"]
    done = subprocess.run([*command, "--out", tmp_path / "test"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["test_loss"] == pytest.approx(result.metrics["test_loss"], rel=1e-9)
    assert (tmp_path / "test" / "figure.png").exists()


# --- An answer depends on its own trial alone ---


def test_a_rows_answer_is_its_own_and_that_of_a_series_depends_only_on_the_past():
    samples, series = on_rows("samples"), on_rows("series", batch=4, memory=(3,))
    np.testing.assert_allclose(predict(samples, ROWS[::-3], batch=1), predict(samples, ROWS)[::-3], rtol=1e-9)
    whole = predict(series, ROWS)
    np.testing.assert_allclose(predict(series, ROWS[:9], batch=4), whole[:9], rtol=1e-9)
    np.testing.assert_allclose(series["predicted"], whole[32:], rtol=1e-9)


def test_training_depends_neither_on_padding_nor_on_the_test():
    padded = np.pad(INPUTS, [(0, 0), (0, 4), (0, 0)], constant_values=np.nan)
    plain = trials((INPUTS, SIDES), test=(INPUTS[:4], SIDES[:4]), **SMALL)
    with pytest.warns(UserWarning, match=r"no output for the labels \['down'\]"):
        other = trials((padded, SIDES), test=(np.ones((2, 15, 2)), ["down", "up"]), **SMALL)
    for name, array in plain.weights.items():
        np.testing.assert_array_equal(other.weights[name], array)


@pytest.mark.parametrize(
    "changes",
    [
        {"connections": [Connection(0, 2)]},
        *(pytest.param(each, marks=pytest.mark.slow) for each in ({}, {"frame": "1 ms", "epochs": 0})),
    ],
)
def test_every_recording_belongs_to_its_own_frame(changes):
    inputs = np.zeros((8, 6, 1))
    inputs[:, 3:, 0], inputs[6:, 5] = np.arange(8)[:, None] % 2, np.nan
    names = ["input.r", "memory1.f", "memory1.u", "layer0.r", "layer1.f", "layer1.u", "layer2.f", "layer2.u"]
    data = inputs, np.arange(8) % 2
    result = trials(data, test=data, record=names, **SMALL | changes)
    for name in [*names, "outputs"]:
        recorded = result[name].values
        differs = np.abs(recorded[1] - recorded[0]).max(axis=-1) > 1e-9
        assert differs.tolist() == [False] * 3 + [True] * 3, name
        assert np.isnan(recorded).any(axis=-1).tolist() == np.isnan(inputs[:, :, 0]).tolist(), name


@pytest.mark.slow
def test_a_label_is_read_in_the_frames_that_had_it_in_training():
    labels = np.where(np.arange(6) == 1, np.arange(30)[:, None] % 2, -1)
    result = trials((INPUTS, labels), kind="labels", **SMALL)
    tested = INPUTS[result["trial"].values]
    np.testing.assert_allclose(result.evaluate(tested)["probabilities"], result["probabilities"], rtol=1e-9)
    assert scores(result.evaluate((tested, result["actual"].values))) == pytest.approx(scores(result))


@pytest.mark.slow
def test_plasticity_waits_for_a_rules_warm_up():
    result = trials((INPUTS, SIDES), rule=replace(BP, warm_up=12 * ms), record="signals.plastic", **SMALL)
    assert not np.allclose(result.weights["synapses2.w"], on_trials().weights["synapses2.w"])
    with pytest.warns(UserWarning, match="needs 1. s to settle"):
        trials.settings.read({"data": (INPUTS, SIDES), "rule": replace(BP, warm_up=1000 * ms)}).timing()


# --- The scores ---


def assert_scores_of_labels(result):
    classes, outputs = result["classes"].values, result["outputs"].values
    outputs = outputs.reshape(len(outputs), -1, len(classes))
    scored = result["scored"].values.reshape(outputs.shape[:2])
    logs = outputs - np.log(np.exp(outputs).sum(axis=-1, keepdims=True))
    actual = np.broadcast_to(result["actual"].values.reshape(len(outputs), -1), scored.shape)
    loss = -logs[scored][actual[scored][:, None] == classes].mean()
    if result["actual"].ndim == 1:
        evidence, actual, found = np.nanmean(logs, axis=1), actual[:, 0], result["probabilities"].values
    else:
        evidence, actual, found = logs[scored], actual[scored], result["probabilities"].values[scored]
    answers, present = classes[evidence.argmax(axis=-1)], np.unique(actual)
    expected = {
        "test_loss": loss,
        "test_accuracy": np.mean(answers == actual),
        "test_balanced_accuracy": np.mean([np.mean(answers[actual == each] == each) for each in present]),
        "chance_accuracy": max(np.mean(actual == each) for each in present),
        "chance_balanced_accuracy": 1 / len(present),
    }
    assert {name: result.metrics[name] for name in expected} == pytest.approx(expected)
    np.testing.assert_allclose(found, np.exp(evidence) / np.exp(evidence).sum(axis=-1, keepdims=True))
    counts = [[np.sum((actual == a) & (answers == b)) for b in classes] for a in classes]
    assert result["confusion"].values.tolist() == counts


@pytest.mark.parametrize("result", [on_trials, lambda: on_trials("frames"), on_rows], ids=["trials", "frames", "rows"])
def test_the_scores_of_labels_follow_from_the_outputs(result):
    result = result()
    assert_scores_of_labels(result)
    assert "chance" in [line.get_label() for axis in result.plot().axes for line in axis.lines]


def assert_scores_of_values(result, targets, tested):
    """`targets` are (trial, time, output), and `tested` the places of the test's trials."""
    actual, training = targets[tested], np.delete(targets, tested, axis=0)
    predicted = result["outputs"].values.reshape(actual.shape) * np.nanstd(training, axis=(0, 1)) + np.nanmean(
        training, axis=(0, 1)
    )
    squares = np.nanmean((predicted - actual) ** 2, axis=(0, 1))
    assert scores(result) == pytest.approx(
        {
            "test_loss": squares.sum() / 2,
            "test_nmse": np.mean(squares / np.nanvar(training, axis=(0, 1))),
            "test_r2": np.mean(1 - squares / np.nanvar(actual, axis=(0, 1))),
            "chance_nmse": np.nanmean((actual - np.nanmean(training, axis=(0, 1))) ** 2 / np.nanvar(training, (0, 1))),
        }
    )


def test_the_scores_of_values_follow_from_the_outputs():
    assert_scores_of_values(result := on_trials("values"), TARGETS["values"], result["trial"].values)


@pytest.mark.slow
def test_class_weights_move_the_answer_of_a_blind_network_to_the_weighted_share():
    data, options = (np.zeros((100, 1)), np.arange(100) < 10), {"hidden": [], "batch": 100, "epochs": 40, **EXACT}
    for weights, share in [("balanced", 0.5), ({True: 3}, 0.25)]:
        result = fit(data, test=data, class_weights=weights, learning_rate=0.02, **options)
        assert float(result["probabilities"].sel({"class": 1}).mean()) == pytest.approx(share, abs=0.01)
    assert_repeats(result, result.evaluate())


@pytest.mark.slow
def test_the_held_out_curve_runs_from_the_untrained_test_to_the_trained():
    curved, untrained = on_trials(epochs=2, curve_points=1), on_trials(epochs=0)
    assert curved["held_out_epoch"].values.tolist() == [0, 2]
    np.testing.assert_allclose(curved["held_out_loss"], [untrained["test_loss"], curved["test_loss"]], rtol=1e-9)


def test_whole_numbers_in_doubt_are_named_and_rounding_gives_no_scale():
    with pytest.warns(UserWarning, match="taken as classes"):
        trials.settings.read({"data": (INPUTS, np.arange(30) % 3)})
    with pytest.warns(UserWarning, match="taken as amounts"):
        trials.settings.read({"data": (INPUTS, TARGETS["frames"])})
    jitter = np.where(np.arange(30)[:, None, None] % 2, 0.1 + 0.2, 0.3) * np.ones((30, 6, 1))
    coding = trials.settings.read({"data": (jitter, jitter)}).parts.coding
    assert coding.input_scale == coding.target_scale == 1


# --- weights=result ---


def test_a_network_keeps_its_settings_coding_neurons_and_test_trials():
    result = on_trials(tau_spread=0.5, tau="20 ms", neuron="leaky")
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert_repeats(result, trials((INPUTS, SIDES), weights=result, epochs=0, seed=5, **EXACT))
    shifted = trials((INPUTS[:, :4] + 3, SIDES), test=(INPUTS + 1e-5, SIDES), weights=result, epochs=0, seed=5, **EXACT)
    np.testing.assert_allclose(shifted["outputs"][result["trial"].values], result["outputs"], atol=1e-4)


def test_rows_that_were_trained_on_are_not_held_out_or_else_named():
    result, table = on_rows(), ROWS.assign(y=COLUMNS["labels"])
    again = fit(table[["y", "cell", "b", "a"]], weights=result, epochs=0, seed=1, **EXACT)
    assert set(again["test_row"].values) == set(result["test_row"].values)
    np.testing.assert_allclose(again["outputs"].sel(test_row=result["test_row"]), result["outputs"], atol=0.01)
    with pytest.warns(UserWarning, match="trained on 32 of the 40 rows"):
        again.evaluate(table)


def test_a_trial_that_was_trained_on_is_known_under_another_label():
    result = on_trials()
    renamed = {"data": (INPUTS, np.arange(30) % 2), "weights": result, "new_readout": True, "seed": 3}
    assert set(trials.settings.read(renamed).about_data()["trial"].values) == set(result["trial"].values)


def test_an_input_that_recurs_does_not_make_a_fresh_row_a_trained_one():
    rng = np.random.default_rng(0)
    old, new = (pd.DataFrame({"dose": rng.integers(30, size=60), "y": rng.normal(size=60)}) for _ in range(2))
    result = fit(old, kind="samples", presentation="2 ms", **UNTRAINED | {"epochs": 1, "pause": "0 ms"})
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message=".*trained on")
        result.evaluate(new)
    with pytest.warns(UserWarning, match="trained on 48 of the 60"):
        result.evaluate(old)


def test_channels_match_by_name_and_coordinates_are_carried():
    named = xr.DataArray(INPUTS, {"trial": 100 + np.arange(30), "channel": ["v1", "mt"]}, ("trial", "time", "channel"))
    named = named.assign_coords(session=("trial", np.arange(30) // 10))
    result = trials((named, SIDES), **SMALL)
    turned = named.sel(trial=result["trial"].values, channel=["mt", "v1"]).transpose("channel", "trial", "time")
    tested = result.evaluate(turned)
    xr.testing.assert_allclose(tested["outputs"].drop_vars("trial_number"), result["outputs"].drop_vars("trial_number"))
    assert (tested["outputs"].session == (tested["trial"] - 100) // 10).all()
    with pytest.raises(InputError, match="channels 'v1', 'v4', but the network was trained on 'v1', 'mt'"):
        result.evaluate(named.assign_coords(channel=["v1", "v4"]))


def test_a_coordinate_of_the_data_does_not_take_a_name_of_the_result():
    named = xr.DataArray(INPUTS, {"trial_number": ("trial", np.arange(30)[::-1])}, ("trial", "time", "channel"))
    variables = trials.settings.read({"data": (named, SIDES)}).about_data()
    assert "trial_number" not in variables
    np.testing.assert_array_equal(variables["data_trial_number"], 29 - variables["trial"].values)


def test_trials_matches_its_channels_to_the_columns_of_fit_and_names_the_other_memory():
    result = fit(ROWS[["a", "b"]].assign(y=COLUMNS["labels"]), **UNTRAINED, presentation="2 ms", memory=[1])
    named = xr.DataArray(INPUTS, {"channel": ["b", "a"]}, ("trial", "time", "channel"))
    chosen = trials.settings.read({"data": (named, COLUMNS["labels"][:30]), "weights": result})
    np.testing.assert_array_equal(chosen.parts.test.inputs, INPUTS[chosen.parts.test.numbers, :, ::-1])
    with pytest.warns(UserWarning, match="other memory neurons than 'fit'"):
        loading.start_from_weights(chosen, trials.build(chosen).circuit)


def test_fit_matches_its_columns_to_the_channels_of_trials():
    named = xr.DataArray(INPUTS, {"channel": ["b", "a"]}, ("trial", "time", "channel"))
    result = trials((named, SIDES), hidden=[2], memory=0, epochs=0, backend="numpy", **EXACT)
    table = ROWS[["a", "b"]].assign(y=np.resize(SIDES, 40))
    chosen = fit.settings.read({"data": table, "weights": result})
    np.testing.assert_array_equal(chosen.parts.test.inputs[:, 0], table[["b", "a"]].values[chosen.split()[2]])
    later = fit(table, weights=result, epochs=0, pause="0 ms", presentation="4 ms", backend="numpy", **EXACT)
    for start in (later, later.rerun(weights=later)):
        np.testing.assert_allclose(start.evaluate()["outputs"], later["outputs"])
    with pytest.raises(InputError, match="channels 'a', 'c', but the network was trained on 'b', 'a'"):
        fit(table.rename(columns={"b": "c"}), weights=result)


def test_a_students_test_on_its_training_sequences_is_named():
    result = teacher_student(**TINY | EXACT)
    with pytest.warns(UserWarning, match="first 1 batches of seed = 0"):
        teacher_student.settings.read({"weights": result, "epochs": 0})
    with warnings.catch_warnings(action="error"):
        teacher_student.settings.read({"weights": result, "epochs": 1})


def test_other_lengths_and_times_that_the_network_cannot_know_of_are_named():
    named = xr.DataArray(np.nan_to_num(INPUTS), {"time": np.arange(6) / 100}, ("trial", "time", "channel"))
    labels = np.where(np.arange(6) == 2, np.arange(30)[:, None] % 2, -1)
    result = trials((named, labels), kind="labels", **UNTRAINED | {"memory": 0, "frame": "1 ms"})
    for data, message in ((named[:, :5], "as far from the end"), (named.assign_coords(time=range(6)), "by 0.01")):
        with pytest.warns(UserWarning, match=message):
            result.evaluate(data)


def test_the_time_of_a_stimulus_runs_through_a_series():
    result = fit(ROWS.assign(y=COLUMNS["series"]), presentation="2 ms", **UNTRAINED)
    tested = result.evaluate(ROWS[:5], stimulate={"layer1": "int(elapsed > 5.5*ms)"}, record="layer1.stimulus")
    assert tested["layer1.stimulus"].values[:, 0].tolist() == [0, 0, 0, 1, 1]


def test_independent_rows_are_no_time_axis_for_a_stimulus():
    result = fit(ROWS.assign(y=COLUMNS["labels"]), presentation="2 ms", **UNTRAINED)
    with pytest.raises(InputError, match="has 1 time points"):
        result.evaluate(stimulate={"layer1": np.ones((8, 2))})


@pytest.mark.filterwarnings("ignore:The given weights")
@pytest.mark.parametrize("way", ["plain weights", "in place"])
def test_a_drawn_array_of_the_users_outlasts_another_setting(way):
    own, options = np.full((1, 2), 0.05), {"neuron": "leaky", "tau_spread": 0.3, "presentation": "2 ms", **UNTRAINED}
    result = fit(
        ROWS.assign(y=COLUMNS["labels"]), weights={"layer1.tau": own} if way == "plain weights" else None, **options
    )
    if way == "in place":
        result.drawn["layer1.tau"][:] = own
    chosen = fit.settings.read(fit.for_testing(result, None, {"presentation": "3 ms"}))
    circuit = fit.build(chosen).circuit
    loading.start_from_weights(chosen, circuit)
    np.testing.assert_allclose(circuit.groups["layer1"].tau_[:], 0.05)


@pytest.mark.slow
def test_the_columns_of_a_data_frame_match_by_name_also_in_a_pair():
    result = fit((ROWS[["a", "b"]], COLUMNS["samples"]), kind="samples", **SMALL | {"memory": []})
    expected = predict(result, ROWS[["a", "b"]].to_numpy())
    np.testing.assert_array_equal(predict(result, ROWS[["cell", "b", "a"]]), expected)
    again = fit((ROWS[["b", "a"]], COLUMNS["samples"]), weights=result, epochs=0, **EXACT)
    np.testing.assert_allclose(predict(again, ROWS), expected, rtol=1e-9)


def test_other_classes_are_refused_unless_the_readout_is_new():
    other = INPUTS, np.array(["a", "b"])[np.arange(30) % 2]
    with pytest.raises(InputError, match=r"no output for the labels \['a', 'b'\].*new_readout"):
        trials(other, weights=on_trials())
    result = trials(other, weights=on_trials(), new_readout=True, epochs=0, **EXACT)
    assert result.weights["synapses2.w"].shape == (5, 2) and not result.weights["bias2.w"].any()
    np.testing.assert_array_equal(result.weights["synapses1.w"], on_trials().weights["synapses1.w"])


def test_a_setting_beside_the_weights_wins_and_a_new_connection_starts_as_alone():
    wiring = [Connection(1, 2, weights=0, plastic=False), Connection(0, 2)]
    cut, alone = on_trials().evaluate(connections=wiring), on_trials(epochs=0, connections=tuple(wiring))
    assert not cut.weights["synapses2.w"].any()
    np.testing.assert_array_equal(cut.weights["synapses0_2.w"], alone.weights["synapses0_2.w"])
    np.testing.assert_array_equal(cut.weights["synapses1.w"], on_trials().weights["synapses1.w"])


def test_edited_weights_take_effect():
    result = on_trials(seed=3)
    tested = result.evaluate(weights={"synapses2.w": 0}, neuron="instantaneous")
    np.testing.assert_allclose(tested["outputs"][:, 0], np.tile(result.weights["bias2.w"], (6, 1)))
    with pytest.warns(UserWarning, match="changes 'synapses2.w' in the result itself"):
        result.weights["synapses2.w"] = np.zeros((5, 3))
    assert not result["trained.synapses2.w"].any()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": np.ones((4, 6, 3))}, "3 channels, but the network was trained on 2"),
        ({"data": (INPUTS, np.arange(30))}, "no output for the labels"),
        ({"weights": {"synapse2.w": 0}}, "Did you mean 'synapses2.w'"),
        ({"weights": {"synapses2.w": np.ones((3, 5))}}, r"shape \(3, 5\)"),
        ({"silence": {"layer9": [0]}}, "layer9"),
        ({"silence": ["layer1=0", "layer1=3"]}, "names 'layer1' twice"),
        ({"silence": [0, 1]}, "Name the layer"),
        ({"silence": {"layer1": [True, False]}}, "flatnonzero"),
        ({"stimulate": {"layer1": np.ones((4, 5))}}, "with 6 rows"),
        ({"stimulate": {"layer1": np.ones(5)}}, r"shape \(5,\).*\(time, neuron\)"),
    ],
)
def test_what_cannot_match_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        on_trials().evaluate(**changes)
