"""What holds for any neuron, wiring, rule, optimiser and protocol. For thousands of examples, set EXAMPLES."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
from brian2 import StateMonitor, ms
from conftest import on
from generated import examples, neurons, renamed, runs, text_fields, wirings
from hypothesis import given
from hypothesis import strategies as st

from networks import Circuit, FeedforwardNetwork
from neuron_models import LEAKY, InputError
from neuron_models.editing import changed, subexpression, written
from neuron_models.parsing import parse
from plasticity import BP, PREDICTIVE_CODING
from protocols import DivergedError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
X, Y = np.random.default_rng(0).normal(size=(2, 2, 2))


def numbers(result):
    """The test's loss and all weights, in one array."""
    weights = [values for name, values in sorted(result.weights.items()) if name.endswith((".w", ".w_im"))]
    return np.concatenate([[result.metrics["test_loss"]], *map(np.ravel, weights)])


@examples(4)
@given(neurons(), wirings(), st.sampled_from([BP, PREDICTIVE_CODING]), st.sampled_from([None, "leaky"]))
def test_the_steady_update_is_the_gradient(neuron, connections, rule, errors):
    model = replace(neuron.model, error_model=errors and LEAKY.with_parameters(tau=2 * ms))
    with on("runtime"):
        circuit = Circuit()
        options = {"activation": "tanh", "connections": connections, "batch": 2, "weight_scale": 0.7}
        network = FeedforwardNetwork(circuit, [2, 2, 2], model, rule, None, **options)
        network.layers[0].r, network.layers[-1].y = X.ravel(), Y.ravel()
        circuit.network().run(250 * ms, namespace={})
    pairs = [(int(edge.source.tag), int(edge.target.tag)) for edge in network.graph.edges]
    weights, found = (
        np.array([np.reshape(each.state(n)[:], (2, 2)) for each in network.synapses]) for n in ("w", "grad")
    )

    def loss(weights):
        rates = [X, np.zeros((2, 2)), np.zeros((2, 2))]
        for _ in range(25 if any(a >= b for a, b in pairs) else 1):
            for layer, activation in ((1, np.tanh), (2, np.asarray)):
                f = sum(rates[a] @ w for (a, b), w in zip(pairs, weights, strict=True) if b == layer)
                rates[layer] = activation(neuron.steady(f))
        return ((rates[2] - Y) ** 2).sum() / 4

    direction = np.random.default_rng(1).normal(size=weights.shape)
    for k in range(len(pairs)):
        step = 1e-6 * direction * (np.arange(len(pairs)) == k)[:, None, None]
        expected = (loss(weights + step) - loss(weights - step)) / 2e-6
        assert abs(np.vdot(found[k], direction[k]) - expected) <= 0.01 * np.abs(found[k] * direction[k]).sum() + 1e-9


@examples(4)
@given(runs())
def test_a_test_changes_nothing_that_is_learned(run):
    monitors = {}

    def attach(circuit):
        for group, name in [(circuit.signals, "training"), *circuit.learned]:
            monitors[f"{group.name}.{name}"] = circuit.add(StateMonitor(group, name, True, when="start"))

    run(attach=attach)
    records = {key: monitor.variables[key.split(".")[1]].get_value() for key, monitor in monitors.items()}
    testing = records.pop("signals.training").reshape(-1) == 0
    assert testing.sum() > 2 and any((record[0] != record[-1]).any() for record in records.values())
    for key, record in records.items():
        assert (record[testing] == record[-1]).all(), key


OWN = {"neuron": ["a", "k", "tau"], "rule": ["slow", "gain", "usage", "tau_slow"], "optimiser": ["m", "speed", "eta"]}
TAKEN = ["m", "v", "eta", "tau", "k", "slow", "y", "r", "w", "delta", "slope", "basal", "feedback", "bias", "spike"]
TAKEN += ["S", "cost", "a_delta", "f_delta", "present", "stage1", "heard", "loss", "plastic", "frame", "a_by_f"]


@examples(3)
@given(runs(), st.data())
def test_renaming_a_variable_changes_no_number(run, data):
    names = {part: run.settings[part].names for part in OWN if part in run.settings}
    part, old = data.draw(st.sampled_from([(part, n) for part in names for n in OWN[part] if n in names[part]]))
    model = run.settings[part]
    used = set(
        re.findall(r"[A-Za-z]\w*?(?=_pre\b|_post\b|\b)", " ".join(getattr(model, f) for f in text_fields(model)))
    )
    means_something = {"neuron": set(), "rule": {"w", "delta", "f_delta"}, "optimiser": {"w"}}[part]
    new = data.draw(st.sampled_from([name for name in TAKEN if name not in used | names[part] | means_something]))
    np.testing.assert_allclose(numbers(run(**{part: renamed(model, old, new)})), numbers(run()), rtol=1e-8, atol=1e-12)


@examples(2)
@given(runs(), st.sampled_from([1, 2]))
def test_fused_equals_numpy(run, threads):
    np.testing.assert_allclose(numbers(run(backend="fused", threads=threads)), numbers(run()), rtol=1e-7, atol=1e-10)


def lines_of(run):
    """Each line that the run's user could edit."""
    models = {
        part: run.settings[part] for part in ("neuron", "memory_neuron", "rule", "optimiser") if part in run.settings
    }
    fields = [(part, model, field) for part, model in models.items() for field in text_fields(model)]
    return [(*place, line) for place in fields for line in parse(getattr(*place[1:])).values() if line.expr is not None]


def with_line(model, field, old, text):
    lines = [text if line.varname == old.varname else written(line) for line in parse(getattr(model, field)).values()]
    return replace(model, **{field: "\n".join(lines)})


@examples(4)
@given(runs(), st.data())
def test_an_edit_changes_the_result_or_is_named(run, data):
    part, model, field, line = data.draw(st.sampled_from(lines_of(run)))
    is_misspelt = data.draw(st.booleans()) and "summed" not in line.flags
    if is_misspelt:
        stray = subexpression("stray", f"({line.expr.code})" + "*dt" * (line.type == "differential equation"), line.dim)
        edited = with_line(model, field, line, f"{written(line)}\n{written(stray)}")
    else:
        edited = with_line(model, field, line, written(changed(line, code=f"0.9*({line.expr.code})")))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        after = numbers(run(**{part: edited}))
    name = "stray" if is_misspelt else line.varname
    assert any(f"'{name}'" in str(each.message) for each in caught) or not np.array_equal(after, numbers(run()))


WORDS = ["u", "f", "r", "w", "y", "delta", "loss", "slope", "grad", "t", "i", "ms", "0", "xi", "rand()", "nothing"]
WORDS += [
    "u_pre",
    "f_post",
    "y_pre",
    "delta_pre",
    "a_post",
    "spike_pre",
    "eligibility",
    "1e30",
    "I",
    "cost",
    "feedback",
]
GENERATED = re.compile(
    r"\b(constant'|relay\d|stage\d|\w+__\w+|\w+_by_\w+|\w+_drift|_\w+|\w+_of_(pre|post|synapse)|twin_)"
)


@examples(8)
@given(runs(), st.data())
def test_any_input_ends_in_a_result_or_in_an_error_that_names_the_users_line(run, data):
    part, model, field, line = data.draw(st.sampled_from(lines_of(run)))
    old = data.draw(st.sampled_from(list(re.finditer(r"[A-Za-z]\w*\b(?!\()|[\d.]+", line.expr.code))))
    word = data.draw(st.sampled_from(WORDS))
    code = line.expr.code[: old.start()] + word + line.expr.code[old.end() :]
    try:
        result = run(**{part: with_line(model, field, line, written(line).replace(line.expr.code, code, 1))})
    except DivergedError:
        return
    except InputError as error:
        theirs = {line.varname, word, old[0], word.rpartition("_")[0], model.name, *model.names} - {""}
        assert any(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", str(error)) for name in theirs), error
        assert not GENERATED.search(str(error)), error
    else:
        assert np.isfinite(numbers(result)).all()
