"""Trials in every form are the same trials."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from trial_forms import FORMS, LABEL_FORMS, Study, Task

from protocols import InputError, fit, predict, trials
from protocols.storage.tables import Reading, read_table
from protocols.storage.trials import as_draw, draw_trials, read_trials, read_unlabelled, turned_hint
from protocols.tasks.trial_data import as_dataset, guess_kind, read_test

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::DeprecationWarning")


def study_of(seed=0, count=6, frames=5, channels=3, targets="numbers", ragged=True):
    rng = np.random.default_rng(seed)
    inputs = rng.integers(-(10**6), 10**6, (count, frames, channels)) / 16
    lengths = np.r_[frames, rng.integers(2, frames + 1, count - 1)] if ragged else np.full(count, frames)
    inputs[np.arange(frames) >= lengths[:, None]] = np.nan
    classes = rng.permutation(count) % 3
    over_time = np.where(rng.random((count, frames, 1)) < 0.3, np.nan, inputs[:, :, :1] + 0.5)
    over_time[:, 1] = 0.25 + classes[:, None]
    over_time[0, 0] = 7.5
    frame_labels = np.where(
        np.isnan(inputs[:, :, :1]), np.nan, (np.arange(frames)[:, None] + classes[:, None, None]) % 3
    )
    kinds = {
        "numbers": classes,
        "text": np.array(["früh", "go left", "spät"])[classes],
        "amounts": classes + 0.5,
        "over time": over_time,
        "frame labels": frame_labels,
    }
    return Study(inputs, kinds[targets])


def studies(*targets):
    sizes = {"count": st.integers(3, 6), "frames": st.integers(2, 6), "channels": st.integers(1, 4)}
    return st.builds(study_of, st.integers(0, 99), **sizes, targets=st.sampled_from(targets), ragged=st.booleans())


def assert_same(trials, study, form=""):
    np.testing.assert_array_equal(trials.inputs, study.inputs, form, strict=True)
    np.testing.assert_array_equal(trials.targets, study.targets, form)
    assert trials.targets.shape == study.targets.shape, form


@settings(max_examples=10)
@given(study=studies("numbers", "text", "amounts", "over time", "frame labels"), seed=st.integers(0, 99))
def test_every_form_gives_the_same_trials(tmp_path_factory, study, seed):
    folder, rng = tmp_path_factory.mktemp("forms"), np.random.default_rng(seed)
    for name, form in FORMS.items():
        source, names = form(study, folder, rng)
        assert_same(trials := read_trials(source, **names), study, name)
        if not isinstance(source, tuple):
            unlabelled = read_unlabelled(source, names.get("inputs"), trials.channels)
            np.testing.assert_array_equal(unlabelled.inputs, study.inputs, name)
        if any(word in name for word in ("xarray", "netcdf", "frame", "csv", "xlsx")):
            assert trials.channels == tuple(study.channels), name
            assert trials.coordinates["trial"].tolist() == list(range(10, 10 + len(trials))), name
            np.testing.assert_allclose(trials.times, 0.02 * np.arange(study.inputs.shape[1]), err_msg=name)
    if study.targets.ndim == 3:
        with pytest.warns(UserWarning, match="same trials whatever the seed"):
            draw = as_draw(Task(study))
        assert_same(draw_trials(draw, len(study.inputs), rng), study, "NeuroGym")


@settings(max_examples=30)
@given(study=studies("numbers", "text"))
def test_every_form_of_labels_gives_the_same_labels(study):
    forms = LABEL_FORMS | ({"one-hot": lambda labels: np.eye(3)[labels]} if study.targets.dtype.kind == "i" else {})
    for name, form in forms.items():
        if name in ("one-hot", "dummies") and study.inputs.shape[1] == 3:
            with pytest.raises(InputError, match="one-hot for 3 classes, or labels for 3 frames"):
                read_trials((study.inputs, form(study.targets)), kind="labels")
        else:
            assert_same(read_trials((study.inputs, form(study.targets)), kind="labels"), study, name)


def test_one_hot_frames_are_labels_only_if_the_kind_says_so():
    study = study_of(targets="frame labels")
    study.targets[:, 0] = np.nan
    one_hot = (study.targets == np.arange(3)).astype(int)
    assert_same(read_trials((study.inputs, one_hot), kind="labels"), study)
    assert read_trials((study.inputs, one_hot), kind="values").targets.shape == (6, 5, 3)
    with pytest.warns(UserWarning, match="one-hot.*kind='labels'"):
        assert read_trials((study.inputs, one_hot)).targets.shape == (6, 5, 3)


def test_text_for_each_frame():
    study = study_of(targets="frame labels")
    words = np.array(["hold", "left", "right", ""])[np.nan_to_num(study.targets[:, :, 0], nan=3).astype(int)]
    table = study.table().assign(y=words[words != ""])
    listed = [list(row[row != ""]) for row in words]
    for source in ((study.inputs, np.ma.masked_equal(words, "")), (study.listed()[0], listed), table):
        np.testing.assert_array_equal(read_trials(source).targets, words)


@pytest.mark.parametrize(
    "labels",
    [
        pd.Series(["a", "b", "a", pd.NA, "b", "a"], dtype="string"),
        pd.Series([0, 1, 0, pd.NA, 1, 0], dtype="Int64"),
        pd.Categorical(["a", "b", "a", None, "b", "a"]),
        np.ma.masked_equal([0, 1, 0, 9, 1, 0], 9),
        [0, 1, 0, None, 1, 0],
    ],
)
def test_a_missing_label_is_no_class(labels):
    with pytest.raises(InputError, match="Trial 3 has nothing to score"):
        read_trials((study_of().inputs, labels))


def test_a_mark_among_the_labels_of_whole_trials_is_pointed_out():
    inputs = study_of().inputs
    assert read_trials((inputs, [-1, 1] * 3)).targets.tolist() == [-1, 1] * 3
    assert read_trials((inputs, pd.Categorical([-1, 0, 1] * 2))).kind == "labels"
    with pytest.warns(UserWarning, match=r"2 trials have the label -100.*labels != -100"):
        read_trials((inputs, [-100, 0, 1] * 2))


def follow(message, inputs):
    """Runs the first line that a message gives."""
    line = message[message.index("give ") + 5 :]
    line = line[: line.index("]") + 1] if line.startswith("[") else line[: line.index(")") + 1]
    return eval(line, {"inputs": inputs})


@pytest.mark.parametrize(
    ("turn", "study"),
    [
        (lambda study: study.inputs.transpose(2, 1, 0), study_of(ragged=False)),
        (lambda study: study.inputs.transpose(1, 0, 2), study_of()),
        (lambda study: study.inputs.transpose(0, 2, 1), study_of()),
        (lambda study: study.inputs.transpose(0, 2, 1), study_of(ragged=False, targets="over time")),
        (lambda study: [trial.T for trial in study.listed()[0]], study_of()),
    ],
)
def test_the_error_for_transposed_arrays_has_the_line_that_mends_them(turn, study):
    with pytest.raises(InputError, match="look transposed") as caught:
        read_trials((turn(study), study.targets))
    message = str(caught.value).partition("look transposed")[2]
    assert_same(read_trials((follow(message, turn(study)), study.targets)), study)


def test_signals_with_time_last_bring_a_warning_and_many_neurons_do_not():
    rng, labels = np.random.default_rng(0), np.arange(20) % 2
    for signals in (rng.normal(size=(20, 16, 50)).cumsum(axis=2), rng.normal(size=(20, 3, 100))):
        with pytest.warns(UserWarning, match=r"MNE.*inputs\.transpose\(0, 2, 1\)"):
            read_trials((signals, labels))
        read_trials((signals.transpose(0, 2, 1), labels))
        read_trials((xr.DataArray(signals, dims=("trial", "time", "channel")), labels))
    read_trials((rng.poisson(rng.gamma(2, 1, 300), (20, 10, 300)), labels))


def test_axes_are_found_by_their_names():
    study = study_of(frames=3)
    for dims in (("Epochs", "times", "ch_name"), ("trial_id", "sample", "unit"), ("stimulus", "time_ms", "voxel")):
        array = xr.DataArray(study.inputs, dims=dims).transpose(*dims[::-1])
        assert_same(read_trials((array, xr.DataArray(study.targets, dims=dims[0]))), study)
    with pytest.warns(UserWarning, match=r"read in their order.*rename"):
        assert_same(read_trials((xr.DataArray(study.inputs, dims=list("abc")), study.targets)), study)
    with pytest.warns(UserWarning, match=r"rename\({'epoch': 'time'}\)"):
        array = xr.DataArray(study.inputs, dims=("trial", "epoch", "neuron")).transpose("epoch", ...)
        assert_same(read_trials((array, study.targets)), study)
    with pytest.raises(InputError, match=r"\('time', 'neuron'\).*expand_dims"):
        read_unlabelled(study.dataset().x.isel(trial=0))
    held = xr.DataArray(np.arange(18.0).reshape(6, 3), {"position": list("xyz")}, ("trial", "position"))
    trials = read_trials((study.dataset().x, held))
    assert trials.outputs == ("x", "y", "z") and trials.targets[1, :2].tolist() == [[3, 4, 5]] * 2


def test_a_coordinate_can_be_the_target_and_variables_the_channels():
    study = study_of(targets="text")
    dataset = study.dataset()
    array = dataset.x.assign_coords(choice=dataset.y, day=("trial", pd.date_range("2024-01-01", periods=6)))
    assert_same(trials := read_trials(array, target="choice"), study)
    assert trials[np.array([2])].coordinates["day"][0].startswith("2024-01-03")
    apart = dataset.x.to_dataset("neuron").assign(y=dataset.y)
    assert_same(read_trials(apart, inputs="cell0, cell1, cell2"), study)


def test_a_list_of_trials_is_read_by_the_names_of_its_channels():
    study = study_of()
    frames = [pd.DataFrame(trial, columns=study.channels) for trial in study.listed()[0]]
    frames[2] = frames[2].iloc[:, ::-1]
    assert_same(read_trials((frames, study.targets)), study)
    arrays = [xr.DataArray(frame, dims=("time", "channel")).T for frame in frames]
    assert_same(read_trials((arrays, study.targets)), study)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda table: table.drop(index=2), "In trial 10, 'time' goes from 0.02 to 0.06"),
        (lambda table: pd.concat([table, table]), "both have trial = 10 and time = 0.*each session"),
        (lambda table: pd.concat([table, table]).drop(columns="time"), "do not follow each other"),
        (lambda table: table.melt(["trial", "time", "y"], var_name="neuron"), "pivot.*columns='neuron'"),
        (lambda table: table.assign(cell1=table.cell1.mask(table.index == 1)), "Row 1, column 'cell1' lacks"),
        (lambda table: table.assign(trial=table.trial.mask(table.index == 3)), "Row 3 has no value.*'trial'"),
        (lambda table: table.assign(gain=[f"{k} %" for k in table.index]), "'gain' has '0 %'.*inputs="),
        (lambda table: table.assign(cell1=table.cell1.mask(table.index == 7, "#DIV/0!")), "Row 7, column 'cell1'"),
        (lambda table: table.assign(y=table.cell1.astype(str)), "'y' holds its numbers as text"),
        (lambda table: table.assign(trial=table.trial.mask((table.time > 0) | (table.index == 5))), "Rows 0 and 5"),
        (lambda table: table.assign(trial=table.trial.mask(table.time > 0)).drop(columns="time"), "Row 1 has no"),
        (lambda table: table.drop(columns="trial"), "is named 'trial'.*'fit'"),
        (lambda table: table.rename(columns={"y": "side"}), "target=.*side"),
        (lambda table: table.assign(label=1), "'label', 'y'.* could be the target"),
    ],
)
def test_a_long_table_in_doubt_is_refused_with_the_cause(spoil, message):
    with pytest.raises(InputError, match=message):
        read_trials(spoil(study_of(ragged=False).table()))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda table: table.reset_index(), r"\['index'\] are inputs"),
        (lambda table: table.rename(columns={"time": "ms"}), r"\['ms'\] are inputs"),
        (lambda table: table.rename(columns={"time": "ms"}).drop(index=7), "only if it is named 'time'"),
        (lambda table: table.drop(index=5), "at 0.02 in trial 11"),
        (lambda table: table[table.time == 0].drop(columns="time"), "Each trial has one row"),
        (lambda table: (table.drop(columns="y"), table.y), "'trial' repeats"),
        (lambda table: (table.set_index(["trial", "time"]).drop(columns="y"), table.y), "'trial' repeats"),
        (lambda table: {"x": table[["cell0", "cell1"]].values, "y": table.y, "trial": table.trial}, "'trial' repeats"),
        (lambda table: (table[["trial", "cell0"]][::5], table.y[::5]), "'trial' is read as a frame"),
        (lambda table: ([rows[["time", "cell0"]] for _, rows in table.groupby("trial")], [0, 1] * 3), "'time'.* among"),
        (lambda table: ([table[["cell0"]], table[["cell1"]]], [0, 1]), "paired by their place"),
        (lambda table: table.assign(y=np.where(table.time > 0, "go", "None")), "'None' are not scored"),
    ],
)
def test_a_table_that_may_be_misread_brings_a_warning(spoil, message):
    with pytest.warns(UserWarning, match=message):
        read_trials(spoil(study_of(ragged=False).table()))


def test_named_trials_are_sorted_as_they_are_counted():
    study = study_of()
    table = study.table()
    assert_same(trials := read_trials(table.assign(trial="T" + (table.trial - 3).astype(str))[::-1]), study)
    assert trials.coordinates["trial"].tolist() == ["T7", "T8", "T9", "T10", "T11", "T12"]


def test_a_trained_network_takes_its_own_columns_of_a_table():
    study = study_of()
    coding = SimpleNamespace(channels=tuple(study.channels))
    assert_same(read_test(study.table().assign(rt=0.4), None, None, "labels", coding, Reading()), study)


def test_other_forms_are_refused_with_what_mends_them():
    study = study_of()
    epochs = type("Epochs", (), {"__module__": "mne.epochs", "__array__": lambda self: study.inputs})()
    for read, source in ((read_trials, epochs), (read_trials, (epochs, study.targets)), (read_unlabelled, epochs)):
        with pytest.raises(InputError, match="'NWB and MNE'"):
            read(source)
    for letters in ("LRLRLL", np.array(["LRLRLL"])):
        with pytest.raises(InputError, match="each letter is a label"):
            read_trials((study.inputs, letters))
    with pytest.raises(InputError, match=r"tuple\(zip\(\*data\)\)"):
        read_trials(pairs := list(zip(*study.listed(), strict=True)))
    assert_same(read_trials(tuple(zip(*pairs, strict=True))), study)
    with pytest.raises(InputError, match=r"Unknown column 'cell9'.*inputs=\.\.\. one of them\.$"):
        read_trials(study.table(), "cell9")
    assert "inputs[None]" in turned_hint(read_unlabelled(study.inputs[0]).inputs.shape, 3)


def test_rows_that_pad_a_trial_need_no_label():
    study = study_of(targets="text")
    table = study.dataset().x.to_dataset("neuron").assign(y=study.dataset().y).to_dataframe()
    assert_same(read_trials(table.assign(y=table.y.mask(table.cell0.isna()))), study)


def test_a_wide_table_needs_no_targets():
    inputs = study_of(ragged=False, channels=1).inputs
    np.testing.assert_array_equal(read_unlabelled(pd.DataFrame(inputs[:, :, 0])).inputs, inputs)


def test_the_coordinates_of_an_xarray_are_heeded():
    study = study_of(ragged=False)
    dataset = study.dataset()
    assert_same(read_trials((dataset.x, dataset.y.to_series()[::-1])), study)
    picked = read_trials(dataset.x.assign_coords(y=dataset.y), inputs="cell2,cell0")
    np.testing.assert_array_equal(picked.inputs, study.inputs[:, :, [2, 0]])
    with pytest.warns(UserWarning, match="sortby"):
        read_trials(dataset.isel(time=[1, 0, 2]))
    with pytest.warns(UserWarning, match="from 0.04 to 0.08"):
        read_trials(dataset.isel(time=[0, 1, 2, 4]))
    with pytest.warns(UserWarning, match="rename_axis"):
        read_trials((dataset.x, dataset.y.to_series()[::-1].rename_axis(None)))


def test_a_number_that_pads_is_pointed_out():
    inputs = np.nan_to_num(study_of().inputs / 1e4, nan=-999)
    with pytest.warns(UserWarning, match="missing=-999"):
        read_unlabelled(inputs)
    read_unlabelled(inputs, reading=Reading(missing=("-999",)))


def test_inputs_and_targets_that_are_transposed_alike():
    inputs = np.random.default_rng(0).normal(size=(20, 60, 4))
    read_trials((inputs, targets := inputs.cumsum(axis=1)))
    for order in ((2, 1, 0), (1, 0, 2)):
        with pytest.warns(UserWarning, match="look transposed") as caught:
            read_trials((inputs.transpose(order), targets.transpose(order)))
        assert f"targets.transpose{order}" in str(caught[0].message)


def test_a_list_of_masked_numbers_stays_numbers():
    table = read_table("data", {"y": list(np.ma.masked_equal([1, 2, 9], 9))})
    np.testing.assert_array_equal(table.columns["y"], [1, 2, np.nan])


def test_amounts_over_time_may_be_text():
    study = study_of(targets="over time")
    assert_same(read_trials((study.inputs, study.targets[:, :, 0].astype(str))), study)


def test_negative_labels_of_frames():
    def known(labels, classes=None):
        return as_dataset(read_trials((np.ones((1, 3, 1)), [labels]), kind="labels"), True, classes).known.ravel()

    assert known([-100, -1, -1], np.array([-1, 1])).tolist() == [False, True, True]
    with pytest.warns(UserWarning, match="-45 are not scored"):
        assert known([0, -45, 45]).tolist() == [True, False, True]


def test_a_label_that_is_typed_otherwise_in_one_row():
    table = study_of(ragged=False).table()
    for typed in ("fru\u0308h", "früh "):
        assert read_trials(table.assign(y=np.where(table.index == 7, typed, "früh"))).targets.tolist() == ["früh"] * 6
    with pytest.warns(UserWarning, match="trial 11.*'Left' in row 7"):
        read_trials(table.assign(y=np.where(table.index == 7, "Left", "left")))


def test_columns_that_describe_a_trial(tmp_path):
    study = study_of(targets="text")
    table = study.table().rename(columns={"trial": "Trial ID", "time": "Time (s)", "y": "side"})
    table = table.assign(session=table["Trial ID"] // 13, mouse="m1", side=table.side.mask(table["Time (s)"] > 0))
    assert_same(trials := read_trials(table, target="side"), study)
    assert trials.coordinates["session"].tolist() == [0, 0, 0, 1, 1, 1] and trials.coordinates["mouse"][0] == "m1"
    with pytest.warns(UserWarning, match="'phase' is left out"):
        assert_same(read_trials(table.assign(phase=np.where(table.index % 2, "go", "wait")), target="Side"), study)
    table["rt"] = table["Trial ID"] / 7
    with pytest.warns(UserWarning, match=r"\['rt'\] are inputs"):
        assert read_trials(table, target="side").channels[-1] == "rt"
    table.fillna("-999").to_csv(tmp_path / "long.csv")
    reading = Reading(missing=("-999",))
    assert_same(read_trials(tmp_path / "long.csv", "cell0,cell1,cell2", "side", reading=reading), study)


def test_tables_take_masks_as_gaps_and_xarrays_by_their_names(tmp_path):
    x, y = np.arange(12.0).reshape(4, 3), np.ma.masked_equal([0, 1, 9, 1], 9)
    table = read_table("data", (np.ma.masked_equal(x, 4), y))
    assert np.argwhere(table.gaps("x")).tolist() == [[1, 1]] and table.gaps("y").tolist() == [0, 0, 1, 0]
    dataset = xr.Dataset({"x": (("feature", "image"), x.T), "y": ("image", y.data)}, {"image": np.arange(4)})
    dataset.to_netcdf(tmp_path / "rows.nc")
    for source in (dataset, (dataset.x, dataset.y), dataset.x, tmp_path / "rows.nc"):
        table = read_table("data", source)
        assert table.columns["x"].tolist() == x.tolist() and set(table.columns) <= {"x", "y"}
    for dims, values in ((("cell", "time"), x), (("time", "cell"), x.T)):
        assert read_table("data", (xr.DataArray(values, dims=dims), y)).columns["x"].tolist() == x.tolist()


class Decision:
    """A task as NeuroGym writes them, whose delay is drawn by a function of the environment itself."""

    dt = 20

    def __init__(self):
        self.rng = np.random.RandomState()
        self.delay = lambda: self.rng.randint(2, 5)

    def seed(self, seed):
        self.rng = np.random.RandomState(seed)

    def new_trial(self):
        side, frames = self.rng.randint(2), self.delay()
        self.ob, self.gt = np.zeros((frames + 1, 2), "float32"), np.zeros(frames + 1, int)
        self.ob[0, side], self.gt[-1] = 1, 1 + side


class Wrapper:
    def __init__(self, env):
        self.env = self.unwrapped = env


def test_an_environment_draws_by_the_seed_and_stays_as_it_was():
    env = Decision()
    draw = as_draw(env)
    first, again, other = (draw_trials(draw, 20, np.random.default_rng(seed)) for seed in (1, 1, 2))
    assert_same(again, first)
    assert first.lengths.tolist() != other.lengths.tolist() and not hasattr(env, "ob")
    assert (first.frame, first.kind) == (0.02, "labels")
    np.testing.assert_array_equal(np.nanmax(first.targets, axis=(1, 2)), 1 + first.inputs[:, 0, 1])
    with pytest.warns(UserWarning, match="Wrapper has no effect"):
        assert_same(draw_trials(as_draw(Wrapper(env)), 20, np.random.default_rng(1)), first)


def test_whole_floats_of_an_environment_are_not_taken_for_amounts():
    class Floats(Decision):
        def new_trial(self):
            super().new_trial()
            self.gt = self.gt.astype(float)

    with pytest.warns(UserWarning, match="3 whole numbers"):
        guess_kind(draw_trials(as_draw(env := Floats()), 9, np.random.default_rng(0)))
    env.action_space = SimpleNamespace(n=3)
    assert as_draw(env).kind == "labels"


def test_an_environment_whose_dt_may_be_in_seconds():
    env = Decision()
    env.dt = 0.02
    with pytest.warns(UserWarning, match="read as milliseconds"):
        as_draw(env)


def test_an_environment_without_answers_is_sent_to_gym():
    class Bandit(Decision):
        def new_trial(self):
            self.ob = np.zeros((1, 1))

    with pytest.raises(InputError, match=r"no 'gt'.*'gym'"):
        as_draw(Bandit())


def test_a_network_takes_its_trials_again_in_any_form(tmp_path):
    study, rng = study_of(count=12, targets="text"), np.random.default_rng(0)
    dataset = study.dataset().assign_coords(session=("trial", np.arange(12) // 6))
    result = trials(dataset, memory=4, hidden=8, epochs=1, progress=False)
    assert (result["session"] == (result["trial"] - 10) // 6).all()
    assert result["channel"].values.tolist() == study.channels
    study.table().iloc[:, ::-1].rename(columns=str.upper).to_csv(tmp_path / "capitals.csv")
    marked = np.nan_to_num(study.inputs, nan=-999)
    with pytest.warns(UserWarning, match="trained on"):
        outputs = result.evaluate((study.inputs, study.targets))["outputs"].values
        for source, changes in (
            (dataset.isel(neuron=[2, 0, 1]).transpose("time", "neuron", "trial"), {}),
            (FORMS["german csv"](study, tmp_path, rng)[0], {}),
            (tmp_path / "capitals.csv", {"inputs": "cell0,cell1,cell2"}),
            ((marked, study.targets), {"missing": -999}),
        ):
            tested = result.evaluate(source, **changes)
            np.testing.assert_array_equal(tested["outputs"].values, outputs)
            assert tested["actual"].values.tolist() == study.targets.tolist()
    assert predict(result, dataset.x.T).tolist() == tested["predicted"].values.tolist()


def test_fit_pairs_the_samples_and_features_of_xarrays_by_their_coordinates():
    x = xr.DataArray(study_of(count=20).inputs[:, 0], {"image": np.arange(20), "feature": list("abc")})
    y = x.sel(feature="a", drop=True)
    result = fit((x.T, y[::-1]), hidden=4, epochs=1, backend="numpy", presentation="8 ms", progress=False)
    np.testing.assert_allclose(result["actual"].values.ravel(), y[-4:])
    np.testing.assert_array_equal(predict(result, x[:3, ::-1].T), predict(result, x.values[:3]))
