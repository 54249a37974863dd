"""What holds for a network that any protocol has trained. For many examples, set EXAMPLES."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest
from generated import examples, neurons, wirings
from hypothesis import given
from hypothesis import strategies as st
from test_trained import (
    COLUMNS,
    INPUTS,
    LENGTHS,
    ROWS,
    TARGETS,
    assert_repeats,
    assert_scores_of_labels,
    assert_scores_of_values,
    scores,
)

from protocols import cartpole, fit, gym, reach, teacher_student, trials

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BRIEF_REACH = dict.fromkeys(["wait", "stimulus", "delay", "reach_time"], "4 ms")
AGENT = {"hidden": [3], "episodes": 1, "test_episodes": 1}
PROTOCOLS = {
    "trials": (trials, {"hidden": [3], "memory": [2], "epochs": 1, "test_fraction": 0.5}),
    "fit": (fit, {"hidden": [3], "epochs": 1, "presentation": "8 ms", "test_fraction": 0.5}),
    "teacher-student": (
        teacher_student,
        {"sizes": [2, 3, 2], "duration": "20 ms", "settle": "2 ms", "epochs": 1, "test_sequences": 2},
    ),
    "reach": (reach, {"hidden": [3], "memory": [2], "sequences": 1, "test_sequences": 1, **BRIEF_REACH}),
    "cartpole": (cartpole, {"theta_limit": 0.06, "theta_rewarded": 0.03, "gravity": 500, **AGENT}),
    "gym": (gym, {"episode_steps": 6, "neuron_steps": 8, **AGENT}),
}
EVALUATE = "import json, sys, protocols as p; print(json.dumps([p.load(f).evaluate().metrics for f in sys.argv[1:]]))"


@st.composite
def results(draw, name):
    task, settings = PROTOCOLS[name]
    own = {
        "neuron": draw(
            st.sampled_from(["prospective", "leaky", "adaptive"]) | neurons(("euler",)).map(lambda n: n.model)
        ),
        "tau_spread": draw(st.sampled_from([0.2, 0])),
        "connections": draw(wirings()),
        "seed": draw(st.integers(0, 9)),
        "activation": "tanh",
    }
    if "batch" in task.settings.__dataclass_fields__:
        own |= {"batch": draw(st.sampled_from([4, 7, 2])), "rule": draw(st.sampled_from(["bp", "fa"]))}
    if name == "trials":
        form = draw(st.sampled_from(list(TARGETS)))
        own |= {"data": (INPUTS, TARGETS[form]), "kind": "values" if form == "values" else "labels"}
        own |= draw(st.sampled_from([{}, {"memory_neuron": "rate", "recurrent": True}]))
    if name == "fit":
        kind = draw(st.sampled_from(list(COLUMNS)))
        own |= {"data": ROWS.assign(y=COLUMNS[kind]), "kind": kind, "memory": draw(st.sampled_from([(), 2]))}
    return task(**settings | own, precision="float64", backend="numpy", progress=False)


def assert_silence_is_a_cut(result, layer, chosen):
    """A complex memory neuron has two rows in a matrix, of its real and of its imaginary part."""
    leaving = {
        "layer1": r"synapses(2|1_\d)\.w",
        "actor_layer1": r"actor_synapses(2|1_\d)\.w",
        "memory1": r"(synapses(1|0_\d)|memory1_memory1)\.w",
        "input": r"memory1_synapses\.w(_im)?",
    }[layer]
    cut = {key: array.copy() for key, array in result.weights.items() if re.fullmatch(leaving, key)}
    for array in cut.values():
        array.reshape(-1, 2 if layer == "memory1" else len(array), array.shape[1])[:, sorted(chosen)] = 0
    silenced, without = result.evaluate(silence={layer: chosen}), result.evaluate(weights=cut)
    assert cut and scores(silenced) == pytest.approx(scores(without), rel=1e-9)
    for name in {"outputs", "student", "movement", "angle"} & set(silenced.data):
        np.testing.assert_allclose(silenced[name], without[name], rtol=1e-9, atol=1e-12)


@pytest.mark.slow
def test_evaluate_repeats_the_test_also_in_a_new_process(tmp_path):
    saved = {}
    for name in PROTOCOLS:

        @examples(1)
        @given(results(name))
        def repeats_here(result):
            assert_repeats(result, result.evaluate())
            result.save(path := tmp_path / f"{len(saved)}.nc")
            saved[path] = scores(result)

        repeats_here()
    done = subprocess.run([sys.executable, "-c", EVALUATE, *saved], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for expected, found in zip(saved.values(), json.loads(done.stdout), strict=True):
        assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("name", ["trials", *(pytest.param(n, marks=pytest.mark.slow) for n in list(PROTOCOLS)[1:])])
@examples(1)
@given(data=st.data())
def test_silencing_equals_cutting_the_outgoing_weights(name, data):
    result = data.draw(results(name))
    layers = [each for each in ("memory1", "input", "layer1", "actor_layer1") if each in result.equations]
    assert_silence_is_a_cut(
        result, data.draw(st.sampled_from(layers)), data.draw(st.sets(st.integers(0, 1), min_size=1))
    )


@examples(2)
@given(results("trials"), st.lists(st.integers(0, 29), min_size=1, max_size=5), st.sampled_from([1, 3]))
def test_a_trials_answer_is_the_same_alone_among_others_and_at_any_batch(result, chosen, batch):
    among = result.evaluate(INPUTS, batch=30)["outputs"].values[chosen]
    few = result.evaluate([INPUTS[trial, : LENGTHS[trial]] for trial in chosen], batch=batch)
    np.testing.assert_allclose(few["outputs"], among[:, : LENGTHS[chosen].max()], rtol=1e-9, atol=1e-12)


@examples(2)
@given(results("trials") | results("fit"))
def test_the_scores_follow_from_the_stored_outputs(result):
    if result.settings["kind"] == "labels":
        assert_scores_of_labels(result)
    elif result.task == "trials":
        assert_scores_of_values(result, TARGETS["values"], result["trial"].values)
    else:
        targets = COLUMNS[result.settings["kind"]].values[:, None, None]
        assert_scores_of_values(result, targets, np.searchsorted(result.settings["data"].rows, result["test_row"]))
