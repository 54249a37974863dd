"""A run says when it stopped too early, and a search finds when to stop."""

from types import SimpleNamespace

import numpy as np
import pytest

from protocols import InputError, fit, load, trials
from protocols.running.jobs import Job
from protocols.running.stopping import is_still_improving, with_best_epochs

RNG = np.random.default_rng(0)
X = RNG.normal(size=(30, 3, 2))
DATA = (X, X[:, :, 0].sum(axis=1) > 0)
SMALL = {"memory": 4, "hidden": 8}


@pytest.mark.parametrize("epochs", [8, 20, 200])
def test_a_curve_is_judged_by_the_learning_that_was_done(epochs):
    share = (np.arange(epochs) + 0.5) / epochs
    learned = share + np.sin(np.pi * share) / np.pi  # the integral of a rate that decays as a cosine
    assert is_still_improving(0.7 * np.exp(-0.3 * learned))
    assert not is_still_improving(0.1 + 0.6 * np.exp(-8 * learned))
    assert sum(is_still_improving(noise) for noise in RNG.normal(0.7, 0.02, (100, epochs))) < 10


def searched(task, loss_after, **settings):
    seen = []

    def run(jobs):
        seen.extend(job.settings for job in jobs)
        return [
            SimpleNamespace(
                settings=job.settings.as_dict(),
                metrics={"test_loss": loss_after(job.settings.epochs)},
                data=SimpleNamespace(attrs={}),
            )
            for job in jobs
        ]

    ((job, losses),) = with_best_epochs([Job.checked(task, {"epochs": "search", **settings})], run)
    return job.settings, list(losses), seen


def test_the_search_crosses_a_plateau_and_stops_after_the_best():
    curve = {20: 0.7, 40: 0.7, 80: 0.4, 160: 0.3, 320: 0.35, 640: 0.5}
    settings, tried, seen = searched(trials, curve.get, data=DATA, learning_rate="search")
    assert (settings.epochs, settings.learning_rate, tried) == (160, "search", list(curve))
    held_out = {trial.tobytes() for trial in settings.parts.test.inputs}
    assert all(len(run.data) == 24 and not held_out & {trial.tobytes() for trial in run.data.inputs} for run in seen)


def test_the_search_ends_for_a_loss_that_creeps_to_zero_and_warns_if_it_falls_on():
    rows = (X[:, 0], DATA[1])
    assert searched(fit, lambda epochs: epochs**-2.0, data=rows)[1][-1] == 640
    with pytest.warns(UserWarning, match="still falling at 2,560 epochs"):
        searched(fit, lambda epochs: 1 / np.log(epochs), data=rows)
    with pytest.raises(InputError, match=r"whole number.*'search'"):
        fit(rows, epochs="auto")


def test_the_search_says_that_its_own_split_fails():
    with pytest.raises(InputError, match=r"'search' holds out.*of 2 trials"):
        searched(trials, float, data=(X[:3], ["a", "b", "a"]))


def test_a_short_run_says_so_and_the_search_is_a_plain_run_of_its_epochs(tmp_path, capsys, monkeypatch):
    short = trials(DATA, **SMALL, batch=24)
    assert short["still_improving"] and "epochs='search'" in capsys.readouterr().err
    monkeypatch.setattr("protocols.running.stopping.DOUBLINGS", 1)
    monkeypatch.setattr("protocols.running.jobs._locally", lambda jobs, workers: [(job, job()) for job in jobs])
    with pytest.warns(UserWarning, match="still falling at 40"):
        trials(DATA, **SMALL, batch=24, epochs="search", out=tmp_path)
    result = load(tmp_path)
    assert result["searched_epochs"].values.tolist() == [20, 40]
    assert result.settings["epochs"] == result["validation_loss"].idxmin() == 40
    assert result.metrics["test_loss"] == trials(DATA, **SMALL, batch=24, epochs=40).metrics["test_loss"]
