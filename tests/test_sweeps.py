import subprocess
import sys
import threading
import time

import pytest
import xarray as xr
from conftest import TINY
from distributed import Client

from protocols import InputError, reproduce, sweep, teacher_student
from protocols.cli import main
from protocols.reproduce.table1 import PAPER_TABLE, _plan_time_steps, claims_on_table
from protocols.reproduce.theory import SECTIONS
from protocols.storage.result import Result, labelled

OVER = {"learning_rate": [1e-3, 1e4], "tau": ["50 ms", "0.2 s"], "seed": [0, 1]}
FIXED = {**TINY, "optimiser": "sgd"}


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    return folder, sweep(teacher_student, OVER, out=folder, **FIXED)


def test_a_sweep_is_the_single_runs_and_notes_those_that_diverge(local):
    folder, data = local
    single = teacher_student(**FIXED, learning_rate=1e-3, tau="200 ms", seed=1)
    assert data["test_loss"].sel(learning_rate=1e-3, tau=0.2, seed=1) == single.metrics["test_loss"]
    assert data["train_loss"].dims == ("learning_rate", "tau", "seed", "epoch") and data["tau"].attrs["units"] == "s"
    failed = data.sel(learning_rate=1e4)
    assert (
        failed["diverged"].all() and failed["test_loss"].isnull().all() and "diverged" in failed["message"].values[0, 0]
    )
    assert not data["diverged"].sel(learning_rate=1e-3).any()
    xr.testing.assert_equal(xr.load_dataset(folder / "sweep.nc")["test_loss"], data["test_loss"])


def test_finished_runs_are_not_repeated_and_no_sweep_is_overwritten(local, monkeypatch, capsys):
    folder, data = local
    monkeypatch.setattr("protocols.running.jobs._locally", None)
    xr.testing.assert_equal(sweep("teacher-student", OVER, out=folder, **FIXED), data)
    flags = "--sizes 3 7 9 2 --batch 3 --epochs 1 --duration 300ms --test-sequences 3 --optimiser sgd"
    flags += " --over learning-rate 1e-3 1e4"
    assert (
        main(
            [
                "sweep",
                "teacher-student",
                *flags.split(),
                "--over",
                "tau",
                "50ms",
                "200ms",
                "--over",
                "seed",
                "0",
                "1",
                "--out",
                str(folder),
            ]
        )
        == 0
    )
    assert "test_nmse" in capsys.readouterr().out
    with pytest.raises(InputError, match="holds runs that this sweep lacks"):
        sweep(teacher_student, {"seed": [7]}, out=folder, **FIXED)


def test_bad_sweeps_are_refused_before_any_run():
    for over, message in [
        ({"taus": [1]}, "Did you mean 'tau'"),
        ({"tau": ["1 s", 2]}, "no unit"),
        ({"seed": 3}, "needs a list"),
        ({"seed": [1, 1]}, "twice"),
    ]:
        with pytest.raises(InputError, match=message):
            sweep(teacher_student, over)


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker_gives_the_same_dataset(local, tmp_path):
    file = tmp_path / "scheduler.json"

    def start(role, *arguments):
        command = [
            sys.executable,
            "-m",
            f"distributed.cli.dask_{role}",
            "--scheduler-file",
            file,
            "--host",
            "127.0.0.1",
            "--no-dashboard",
        ]
        return subprocess.Popen([*command, "--dashboard-address", "127.0.0.1:0", *arguments], stderr=subprocess.DEVNULL)

    processes = [
        start("scheduler", "--port", "0"),
        *(start("worker", "--nthreads", "1", "--no-nanny") for _ in range(2)),
    ]
    finished_at_kill = []

    def kill_a_worker():
        deadline = time.monotonic() + 200
        while not (done := list(tmp_path.glob("runs/*.nc"))) and time.monotonic() < deadline:
            time.sleep(0.01)
        processes[1].kill()
        finished_at_kill.append(len(done))

    try:
        with Client(scheduler_file=str(file), timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            address = client.scheduler.address
        threading.Thread(target=kill_a_worker, daemon=True).start()
        remote = sweep(teacher_student, OVER, out=tmp_path, scheduler=address, **FIXED)
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert 0 < finished_at_kill[0] < 7
    xr.testing.assert_equal(remote.drop_vars("us_per_step"), local[1].drop_vars("us_per_step"))


@pytest.mark.slow
def test_the_report_has_figures_and_computed_verdicts(tmp_path):
    claims = reproduce(tmp_path, quick=True, sections=[SECTIONS[2]])
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert [claim.verdict for claim in claims] == ["reproduced"] * 2 and claims[0].measured in report
    assert "data:image/png;base64" in report and (tmp_path / "robustness.png").exists()


def test_verdicts_follow_the_measurements():
    def verdicts(changed):
        def made_up(loss):
            return Result.assemble(
                "teacher-student", {"seed": 0, "backend": "fused"}, {}, {"test_mse": labelled((), loss)}, {}
            )

        losses = {key: [loss] * 2 for key, loss in PAPER_TABLE.items()} | changed
        claims = claims_on_table({key: list(map(made_up, each)) for key, each in losses.items()})
        return {claim.statement: claim.verdict for claim in claims if claim.verdict != "reproduced"}

    assert verdicts({}) == {}
    assert verdicts({("leaky", "bp"): [2e-2, 2e-2]}) == {"Leaky BP fails.": "not reproduced"}
    assert verdicts({("leaky", "bp"): [2e-2, 13]}) == {"Leaky BP fails.": "inconclusive"}
    assert verdicts({("leaky", "rbp"): [2, 2]}) == {"Leaky RBP reaches a test loss of 0.013.": "inconclusive"}


def test_the_study_of_time_steps_puts_instantaneous_weights_into_prospective_neurons():
    student = teacher_student(**TINY, neuron="instantaneous", backend="numpy")
    task, (settings,) = _plan_time_steps({("instantaneous", "bp"): [student]})["frozen", 1]
    assert task.settings.read(settings).neuron_model().name == "prospective"
