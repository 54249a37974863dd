"""`alignment` against updates whose relation to the gradient is known."""

import json

import numpy as np
import pytest
import xarray as xr

from networks import Connection
from neuron_models import InputError, NeuronModel
from plasticity import BP
from protocols import alignment, cartpole, fit, main, teacher_student, trials

SMALL = {"sizes": [2, 3, 2], "batch": 2, "duration": "20 ms", "settle": "0 ms", "activation": "tanh", "progress": False}
SMALL |= {"backend": "numpy"}
X = np.random.default_rng(0).normal(size=(6, 3, 2))


def test_a_scaled_and_turned_error_shows_in_its_own_layer_only():
    rule = BP.with_equations(hidden="f_delta = -3*slope*feedback : 1")
    report = alignment(teacher_student, **SMALL, neuron="instantaneous", rule=rule, probes=2)
    assert report["array"].values.tolist() == ["synapses1.w", "synapses2.w"] and report.plot().axes
    np.testing.assert_allclose([report["cosine"], report["ratio"]], [[-1, 1], [3, 1]], rtol=1e-6)


def test_the_cosine_of_a_partial_update_and_the_rate_of_a_rule_that_moves_the_weights_itself():
    rule = BP.with_equations(synapses="dw/dt = -0.1*int(index_post == 1)*delta_post*r_pre/dt : 1")
    options = SMALL | {"sizes": [2, 2], "activation": None, "neuron": "instantaneous"}
    part, whole = alignment(teacher_student, **options, rule=rule), alignment(teacher_student, **options)
    assert 0.05 < part["cosine"].item() < 0.99 and part["ratio"].item() == pytest.approx(0.1 * part["cosine"].item())
    length = np.sqrt((part["measured"] ** 2).sum()).item()
    assert length == pytest.approx(whole["predicted"].values[0, 0])


def test_a_memory_its_parameters_masks_and_biases_are_covered():
    memory = NeuronModel("du/dt = (tanh(k*f) - u)/(3*ms) : 1", {"k": 0.8}, learned="k")
    connections = [Connection("input", "memory1", mask="i != j"), Connection(0, 1, plastic=False)]
    options = {
        "memory": 2,
        "hidden": [],
        "batch": 2,
        "memory_neuron": memory,
        "connections": connections,
        "span": "12 ms",
    }
    report = alignment(trials, (X, X[:, :, 0]), neuron="instantaneous", backend="numpy", progress=False, **options)
    assert report["array"].values.tolist() == ["memory1_synapses.w", "memory1.k"]
    np.testing.assert_allclose([report["cosine"], report["ratio"]], 1, rtol=1e-6)


def test_the_command_and_the_rows_of_a_table(tmp_path, capsys):
    np.savez(tmp_path / "rows.npz", x=X[:, 0], y=X[:, 0, 0] ** 2)
    flags = "--hidden 2 --neuron instantaneous --backend numpy --probes 1 --span 10 ms --json --activation tanh"
    assert main(["alignment", "fit", str(tmp_path / "rows.npz"), *flags.split(), "--out", str(tmp_path / "out")]) == 0
    assert json.loads(capsys.readouterr().out)["ratio"]["bias1.w"] == pytest.approx(1)
    assert xr.load_dataset(tmp_path / "out" / "alignment.nc")["cosine"].min() == pytest.approx(1)


def test_what_has_no_gradient_to_compare_is_refused():
    with pytest.raises(InputError, match="no loss"):
        alignment(cartpole, hidden=[2], backend="numpy")
    with pytest.raises(InputError, match="Nothing learns in the first"):
        alignment(fit, (X[:, 0], X[:, 0, 0]), hidden=2, epochs=0, backend="numpy", progress=False)
