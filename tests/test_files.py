"""Results, checkpoints, config files and the command line."""

import errno
import json
import os
import random
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from brian2 import ms
from conftest import TINY

from neuron_models import ADAPTIVE, Spread
from plasticity import FA
from protocols import InputError, gym, load, teacher_student
from protocols.cli import main
from protocols.running import watch
from protocols.storage import checkpoint

FLAGS = ["--sizes", "3", "7", "9", "2", "--batch", "3", "--epochs", "1", "--duration", "300ms", "--test-sequences", "3"]
STORED = Path(__file__).parent / "stored"


def same_weights(a, b):
    return a.weights.keys() == b.weights.keys() and all(
        (a.weights[name] == b.weights[name]).all() for name in a.weights
    )


def test_a_saved_result_explains_and_reruns_itself(tmp_path):
    neuron = ADAPTIVE.with_equations("da/dt = (f - k*a)/tau_a : 1", k=1.001, tau=Spread(50 * ms, 0.2))
    result = teacher_student(
        **TINY, neuron=neuron, rule=FA.with_equations(hidden="f_delta = feedback : 1"), record="layer1.u", out=tmp_path
    )
    opened = load(tmp_path)
    xr.testing.assert_identical(opened.data, result.data)
    assert (
        "k*a" in opened.equations["layer1"]
        and opened["record_time"].attrs["units"] == "s"
        and "brian2" in opened.data.attrs["versions"]
    )
    assert same_weights(opened.rerun(progress=False), result) and "test_nmse" in opened._repr_html_()


def test_trained_weights_load_into_a_new_network(tmp_path):
    trained = teacher_student(**TINY, out=tmp_path)
    again = teacher_student(**{**TINY, "epochs": 0}, neuron="leaky", weights=tmp_path)
    assert same_weights(again, trained) and same_weights(again.rerun(progress=False), trained)
    with pytest.raises(InputError, match=r"shape \(3, 7\), but this network needs \(3, 8\)|shape \(7, 9\)"):
        teacher_student(**{**TINY, "sizes": [3, 8, 9, 2]}, weights=trained)


def test_nothing_is_overwritten_unasked(tmp_path):
    first = teacher_student(**TINY, out=tmp_path)
    with pytest.raises(InputError, match="exists already"):
        teacher_student(**TINY, out=tmp_path, seed=1)
    with pytest.raises(InputError, match="seed = 0, not 1"):
        teacher_student(**TINY, out=tmp_path, seed=1, resume=True)
    assert same_weights(teacher_student(**TINY, out=tmp_path, resume=True), first)
    teacher_student(**TINY, out=tmp_path, seed=1, overwrite=True)
    assert load(tmp_path).settings["seed"] == 1


def test_a_killed_run_resumes_to_the_same_bits(tmp_path):
    settings = {**TINY, "epochs": 2500, "noise": 1e-4}
    script = "from protocols import teacher_student, watch; watch.CHECKPOINT_SECONDS = 0; "
    script += f"teacher_student(out={str(tmp_path)!r}, **{settings})"
    with subprocess.Popen([sys.executable, "-c", script]) as process:
        while not (tmp_path / "checkpoint.npz").exists() and process.poll() is None:
            time.sleep(0.01)
        time.sleep(random.Random(0).uniform(0.1, 0.5))
        process.kill()
    assert 0 < np.load(tmp_path / "checkpoint.npz")["t"] < 750 and not (tmp_path / "result.nc").exists()
    resumed, whole = teacher_student(**settings, out=tmp_path, resume=True), teacher_student(**settings)
    xr.testing.assert_equal(resumed.data.drop_vars("us_per_step"), whole.data.drop_vars("us_per_step"))
    assert [path.name for path in tmp_path.iterdir()] == ["result.nc"]


def interrupt_after(saves, monkeypatch):
    save, count = checkpoint.save, iter(range(10**9))

    def save_then_stop(*arguments, **options):
        save(*arguments, **options)
        if next(count) == saves:
            raise KeyboardInterrupt

    monkeypatch.setattr(watch, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(watch, "CHECKPOINT_PAUSE", 0)
    monkeypatch.setattr(checkpoint, "save", save_then_stop)


def test_a_gymnasium_run_resumes_between_episodes(tmp_path, monkeypatch):
    settings = {"env": "Pendulum-v1", "episodes": 6, "test_episodes": 1, "progress": False}
    interrupt_after(3, monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        gym(**settings, out=tmp_path)
    assert same_weights(gym(**settings, out=tmp_path, resume=True), gym(**settings))


def test_damaged_and_newer_files_get_a_clear_message(tmp_path, monkeypatch):
    result, file, saved = teacher_student(**TINY), tmp_path / "r.nc", tmp_path / "checkpoint.npz"
    result.save(file)
    file.write_bytes(file.read_bytes()[:-2000])
    with pytest.raises(InputError, match="cut short"):
        load(file)
    result.data.attrs["format_version"] = 4
    result.save(file, overwrite=True)
    with pytest.raises(InputError, match=r"format 4.*Upgrade"):
        load(file)
    interrupt_after(1, monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        teacher_student(**TINY, out=tmp_path)
    state = dict(np.load(saved))
    for damage, message in [
        (lambda: saved.write_bytes(saved.read_bytes()[:999]), "cut short"),
        (lambda: np.savez(saved, **{**state, "format_version": 3}), "format 3"),
    ]:
        damage()
        with pytest.raises(InputError, match=message):
            teacher_student(**TINY, out=tmp_path, resume=True)


def test_a_full_disk_loses_neither_the_old_file_nor_the_new_result(tmp_path, monkeypatch):
    first = teacher_student(**TINY, out=tmp_path)

    def full(descriptor):
        os.truncate(descriptor, 10)
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    monkeypatch.setattr(watch, "CHECKPOINT_SECONDS", 0)
    with (
        pytest.warns(UserWarning, match="goes on without"),
        pytest.raises(OSError, match=r"No space left.*Earlier files are intact") as caught,
    ):
        teacher_student(**TINY, out=tmp_path, seed=1, overwrite=True)
    assert same_weights(load(tmp_path), first) and caught.value.result.settings["seed"] == 1
    assert [path.name for path in tmp_path.iterdir()] == ["result.nc"]


def test_files_of_format_1_keep_opening(tmp_path):
    """Never regenerate these: they stand for what users have on their disks."""
    stored = load(STORED / "result-1.nc")
    assert stored.rerun(progress=False).metrics["test_loss"] == pytest.approx(stored.metrics["test_loss"], rel=1e-6)
    (tmp_path / "checkpoint.npz").write_bytes((STORED / "checkpoint-1.npz").read_bytes())
    resumed = teacher_student(config=STORED / "config-1.toml", out=tmp_path, resume=True, progress=False)
    np.testing.assert_allclose(resumed.weights["synapses1.w"], stored.weights["synapses1.w"], rtol=1e-6)


def cli(capsys, *arguments):
    status = main([str(argument) for argument in arguments])
    return status, *capsys.readouterr()


@pytest.mark.parametrize(
    ("encoding", "newline", "tau"),
    [
        ("utf-8", "\n", "100ms"),
        ("utf-8-sig", "\r\n", "0.1 s"),
        ("utf-16", "\r\n", "100000 µs"),
        ("utf-16-le", "\r", "100*ms"),
    ],
)
def test_config_and_equation_files_read_the_same_however_they_were_saved(tmp_path, capsys, encoding, newline, tau):
    (tmp_path / "c.toml").write_text(
        f'tau = "{tau}"\nequations = "m.eqs"\nseed = 3\nepochs = 50\n', encoding, newline=newline
    )
    (tmp_path / "m.eqs").write_text(
        "# τ is the time constant\ndu/dt = (f - u)\n    / tau : 1\n", encoding, newline=newline
    )
    status, out, _ = cli(
        capsys, "teacher-student", "--config", tmp_path / "c.toml", *FLAGS, "--learning-rate", "1e-3", "--json"
    )
    expected = teacher_student(**TINY, neuron="leaky", tau=100 * ms, seed=3, learning_rate=1e-3)
    assert status == 0 and json.loads(out)["test_loss"] == pytest.approx(expected.metrics["test_loss"], rel=1e-6)


@pytest.mark.parametrize(
    ("arguments", "keys"),
    [
        (["teacher-student", *FLAGS, "--tau", "0.1", "s"], {"test_loss", "test_nmse"}),
        (["tracking", "--duration", "2s", "--sines", "5"], {"tracking_error", "error_lag_ms"}),
        (["cartpole", "--episodes", "3"], {"solved", "episodes", "mean_episode_seconds"}),
        (["reach", "--sequences", "1", "--test-sequences", "1"], {"test_loss", "normalized_loss"}),
        (["gym", "CartPole-v1", "--episodes", "2", "--test-episodes", "1"], {"test_return"}),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_json_is_one_object_and_progress_goes_to_standard_error(tmp_path, capsys, arguments, keys):
    status, out, err = cli(capsys, *arguments, "--json", "--out", tmp_path)
    assert status == 0 and keys | {"task", "backend", "us_per_step"} <= json.loads(out).keys() and "left" in err
    assert (tmp_path / "figure.png").read_bytes()[1:4] == b"PNG" and load(tmp_path).task == arguments[0]


def test_fit_and_predict(tmp_path, capsys):
    (tmp_path / "d.csv").write_text(
        "size,label\n" + "".join(f"{k},{'big' if k > 50 else 'small'}\n" for k in range(100))
    )
    (tmp_path / "new.csv").write_text("size\n3\n97\n")
    status, out, _ = cli(capsys, "fit", tmp_path / "d.csv", "--target", "label", "--json", "--out", tmp_path / "run")
    assert status == 0 and json.loads(out)["test_accuracy"] >= 0.9
    assert cli(capsys, "predict", tmp_path / "run", tmp_path / "new.csv")[1] == "label\nsmall\nbig\n"


def test_compare(tmp_path, capsys):
    status, out, _ = cli(capsys, "compare", *FLAGS, "--out", tmp_path)
    assert (
        status == 0
        and out.split()[:3] == ["prospective", "instantaneous", "leaky"]
        and (tmp_path / "figure.png").exists()
    )
    assert cli(capsys, "compare", *FLAGS, "--out", tmp_path)[1] == out


def test_exit_statuses(tmp_path, capsys):
    (tmp_path / "c.toml").write_text("test_sequence = 3")
    (tmp_path / "code.toml").write_text(f"tau = \"open({str(tmp_path / 'ran')!r}, 'w')\"")
    for arguments, expected, message in [
        (["--tau", "100"], 2, "has no unit"),
        (["--tau", "-5ms"], 2, "not a positive time"),
        (["--neurno", "leaky"], 2, "Did you mean '--neuron'"),
        (["--config", tmp_path / "c.toml"], 2, "Did you mean 'test_sequences'"),
        (["--config", tmp_path / "code.toml"], 2, "is not a time"),
        (["--equations", tmp_path / "none"], 2, "cannot be read"),
        (["--resume"], 2, "needs --out DIR"),
        ([*FLAGS, "--optimiser", "sgd", "--learning-rate", "1e4"], 3, "diverged"),
    ]:
        status, out, err = cli(capsys, "teacher-student", *arguments, "--json")
        assert (status, out) == (expected, "") and message in err
    assert not (tmp_path / "ran").exists()
