"""Memory neurons of the user's own, trial-structured data, and protocols of the user's own."""

import subprocess
import sys

import brian2 as b2
import numpy as np
import pytest
import scipy.io
from brian2 import ms
from conftest import TINY, finite_difference, on

from networks import Circuit, MemoryNetwork
from neuron_models import INSTANTANEOUS, MEMORY, InputError, NeuronModel
from plasticity import SGD
from protocols import cartpole, fit, gym, predict, reach, teacher_student, tracking, trials
from protocols.running import jobs

STEPS, NEURONS = 25, 2
TERMS = ["tanh({})", "sin({})", "{}", "{}*k"]


def random_neuron(seed, states):
    """The right-hand side of each state, in words that both Brian and NumPy know."""
    rng, names = np.random.default_rng(seed), ["u", "a", "b"][:states]
    return {
        name: f"(-{name} + {rng.choice(TERMS).format('f')} + {rng.choice(TERMS).format(rng.choice(names))}/2"
        f" + k*{names[place - 1]}/3)*rate"
        for place, name in enumerate(names)
    }


@pytest.mark.parametrize(("seed", "states", "batch"), [(0, 1, 1), (1, 2, 3), (2, 3, 1), (3, 3, 3)])
def test_summed_updates_are_the_gradient_for_any_memory_neuron(seed, states, batch):
    sides = random_neuron(seed, states)
    text = "\n".join(f"d{name}/dt = {side}/ms : 1" for name, side in sides.items())
    model = NeuronModel(text, {"k": 0.4, "rate": 0.2}, learned=("k", "rate"))
    waves = {"input_equations": "r = sin(t/(3*ms) + i) : 1", "output_equations": "y = cos(t/(5*ms) + i) : 1"}
    with on("fused" if batch > 1 else "runtime"):
        circuit, frozen = Circuit(), SGD.with_parameters(learning_rate=0)
        network = MemoryNetwork(
            circuit, 2, [NEURONS], [1], INSTANTANEOUS, frozen, memory_neuron=model, batch=batch, **waves
        )
        places = {"w": (network.synapses[0], "grad")}
        for name in model.learned:
            places[name] = next((g, f"grad_{name}") for g in circuit.groups.values() if f"grad_{name}" in g.equations)
        monitors = {
            key: circuit.add(b2.StateMonitor(*place, True, when="groups", order=-1)) for key, place in places.items()
        }
        circuit.network().run(STEPS * ms, namespace={})
    readout = np.array(network.readout.synapses[0].w[:])
    values = {
        "w": np.array(network.synapses[0].w[:]).reshape(2, NEURONS),
        "k": np.full(2, 0.4),
        "rate": np.full(2, 0.2),
    }

    def loss(w, **parameters):
        state, total = dict.fromkeys(sides, np.zeros((batch, NEURONS))), 0
        for step in range(STEPS):
            total += ((state["u"] @ readout - np.cos(step / 5 + np.arange(batch))) ** 2).mean() / 2
            known = {"f": np.sin(step / 3 + np.arange(2 * batch)).reshape(batch, 2) @ w, **state, **parameters}
            state = {
                name: state[name] + eval(side, {"tanh": np.tanh, "sin": np.sin}, known) for name, side in sides.items()
            }
        return total

    for name, monitor in monitors.items():
        expected = finite_difference(lambda x, name=name: loss(**values | {name: x}), values[name])
        found = getattr(monitor, places[name][1]).sum(axis=1).reshape(-1, expected.size).mean(axis=0)
        np.testing.assert_allclose(found, expected.ravel(), rtol=1e-5, atol=1e-7)


def test_printing_a_memory_neuron_shows_its_traces():
    assert "S_omega" in str(MEMORY)


def recall(rng):
    """A cue in the first frame is asked for three to five frames later."""
    inputs, label = rng.normal(0, 0.1, (rng.integers(4, 7), 2)), rng.integers(2)
    inputs[0, label] += 1
    return inputs, ["left", "right"][label]


SMALL = {"memory": [6], "hidden": [12], "epochs": 8, "progress": False}


def test_a_cue_is_recalled_with_memory_only(tmp_path):
    drawn = {"scored_frames": 1, "train_trials": 200, "test_trials": 100}
    result = trials(recall, **SMALL | drawn, record=["memory1.u"], out=tmp_path)
    assert result.metrics["test_accuracy"] > 0.95
    assert trials(recall, **SMALL | drawn | {"memory": []}).metrics["test_accuracy"] < 0.7
    assert result["memory1.u"].dims == ("trial", "time", "memory1_neuron") and result["memory1.u"].shape == (100, 6, 6)
    fresh = np.zeros((2, 5, 2))
    fresh[0, 0, 1] = fresh[1, 0, 0] = 1
    fresh[1, 4] = np.nan
    assert predict(tmp_path, fresh).tolist() == ["right", "left"]


def test_values_from_a_matlab_file_with_unscored_frames(tmp_path):
    inputs = np.random.default_rng(0).normal(size=(200, 6, 1))
    targets = 50 + 10 * np.roll(inputs, 1, axis=1)
    targets[:, 0] = np.nan
    scipy.io.savemat(tmp_path / "trials.mat", {"inputs": inputs, "targets": targets})
    result = trials(tmp_path / "trials.mat", **SMALL | {"epochs": 20})
    assert result.metrics["test_nmse"] < 0.1 and not result["scored"][:, 0].any()
    np.testing.assert_allclose(result["actual"], targets[result["trial"]], rtol=1e-6)


def broken(rng):
    raise KeyError("no such stimulus")


ONES = np.ones((10, 4, 2))
UNSCORED = np.where(np.arange(10)[:, None, None] == 3, np.nan, ONES)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((ONES, np.arange(9) % 2), "10.*9|9.*10"),
        ((ONES[:, 0, 0], np.arange(10) % 2), "trial, time"),
        ((ONES, UNSCORED), "[Tt]rial 3"),
        (broken, "no such stimulus"),
    ],
)
def test_bad_trials_are_refused_with_the_reason(data, message):
    with pytest.raises(InputError, match=message):
        trials(data)


def test_fit_points_to_trials():
    with pytest.warns(UserWarning, match="trials"):
        fit.settings.read({"data": (np.random.default_rng(0).normal(size=(10, 4, 2)), np.arange(10) % 2)})


@pytest.mark.parametrize(
    ("task", "settings", "changed", "variable"),
    [
        (
            cartpole,
            {"episodes": 2, "test_episodes": 1, "hidden": [4]},
            {"rule": "fa", "optimiser": "adam", "pole_length": 2.0},
            "trained.critic_synapses1.w",
        ),
        (
            gym,
            {"episodes": 2, "test_episodes": 1, "hidden": [4]},
            {"rule": "dfa", "optimiser": "sgd"},
            "trained.critic_synapses1.w",
        ),
        (
            reach,
            {"sequences": 1, "test_sequences": 1, "memory": [2], "hidden": [4]},
            {"readout_rule": "fa", "directions": 3, "delay": "100 ms"},
            "trained.synapses1.w",
        ),
        (tracking, {"duration": "300 ms", "settle": "100 ms", "sines": 5}, {"rule": "fa"}, "peak_error"),
    ],
    ids=lambda each: getattr(each, "name", ""),
)
def test_every_task_takes_other_rules(task, settings, changed, variable):
    result = task(**settings, **changed, progress=False)
    assert np.isfinite(result[variable]).all() and result[variable].any()
    assert any("B" in text for text in result.equations.values())


OWN = '''
import sys
from distributed import Client
import protocols
from protocols import Sequences, protocol, sweep

@protocol
def follow(settings, sequences=3, speed=9.0):
    """Follow a sine."""
    task = Sequences(settings, "100 ms", sequences, parameters={"speed": speed})
    inputs, target = "r = sin(speed*t/second + i) : 1", "y = cos(speed*t/second) : 1"
    return task.experiment(task.network([2, 4, 1], inputs, target))

if __name__ == "__main__":
    single = follow(speed=20, backend="numpy", out="one")
    loss = single.metrics["test_loss"]
    assert protocols.load("one").rerun().metrics["test_loss"] == loss and single["train_loss"].size == 3
    with Client(n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        for where in ({"workers": 1}, {"scheduler": client}):
            data = sweep(follow, {"speed": [9, 20]}, backend="numpy", **where)
            assert data["test_loss"].sel(speed=20) == loss != data["test_loss"].sel(speed=9)
    sys.exit(protocols.main(["follow", "--speed", "20", "--backend", "numpy", "--json"]))
'''


def test_a_protocol_of_ones_own_has_flags_results_and_sweeps(tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    done = subprocess.run([sys.executable, "own.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "test_loss" in done.stdout, done.stderr[-3000:]


def test_the_search_widens_until_the_best_rate_is_inside_and_uses_another_seed(monkeypatch):
    ran = []
    monkeypatch.setattr(jobs, "_locally", lambda waiting, _: [(ran.append(job) or job, job()) for job in waiting])
    rows = np.random.default_rng(0).normal(size=(60, 2))
    result = fit((rows, rows @ [1, 2]), kind="samples", hidden=[], epochs=1, learning_rate="search", progress=False)
    rates, scores = result["searched_rate"].values, result["search_score"].values
    assert len(rates) > 3 and 0 < scores.argmin() < len(rates) - 1
    assert result.metrics["learning_rate"] == rates[scores.argmin()]
    assert all(job.settings.seed != 0 and len(job.settings.data) == 48 for job in ran)


def test_the_held_out_curve_ends_at_the_test_loss_and_changes_nothing():
    options = TINY | {"epochs": 2, "learning_rate": 1e-3}
    plain, curved = teacher_student(**options), teacher_student(**options, curve_points=2)
    assert curved.metrics["test_loss"] == plain.metrics["test_loss"]
    assert curved["held_out_epoch"].values.tolist() == [0, 1, 2]
    assert curved["held_out_loss"][-1] == pytest.approx(plain.metrics["test_loss"], rel=1e-4)
