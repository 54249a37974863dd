"""Sparse connections store only their synapses, and give the numbers of the masked matrix."""

import contextlib
from unittest import mock

import numpy as np
import pytest

from brian2fused.dense import synapses
from networks import Connection, weights
from protocols import teacher_student, tracking
from protocols.running import backends
from protocols.storage import checkpoint

RUN = {"sizes": [3, 20, 18, 2], "batch": 3, "epochs": 1, "duration": "20 ms", "settle": "0 ms", "test_sequences": 3}
RUN |= {"progress": False, "precision": "float64", "backend": "numpy"}
SPARSE = [Connection(1, 2, density=0.08, excitatory=0.7)]
SYMMETRIC = {"backend": "fused", "rule": "rbp", "connections": [Connection(1, 2, density=0.08)]}


def listed():
    """Small connections too, and in several blocks of rows."""
    both = contextlib.ExitStack()
    both.enter_context(mock.patch.object(synapses, "SMALLEST_LIST", 0))
    both.enter_context(mock.patch.object(weights, "BLOCK", 100))
    return both


def assert_as_masked(found, masked, names):
    present = masked.weights["synapses2.present"]
    assert (found.weights["synapses2.present"] == present).all()
    assert found.metrics["test_loss"] == pytest.approx(masked.metrics["test_loss"], rel=1e-9)
    for name in names:
        np.testing.assert_allclose(found[name], masked[name] * present, atol=1e-10)


@pytest.mark.parametrize("changes", [{"rule": "fa"}, pytest.param(SYMMETRIC, marks=pytest.mark.slow)])
def test_a_listed_connection_learns_as_the_masked_one(changes):
    sizes, given = [], RUN | {"connections": SPARSE, "record": "synapses2.w", "record_interval": "10 ms"} | changes
    masked = teacher_student(**given)
    with listed():
        found = teacher_student(**given, attach=lambda circuit: sizes.append(len(circuit.objects["synapses2"])))
    assert sizes == [round(0.08 * 20 * 18)]
    assert_as_masked(found, masked, ["trained.synapses2.w", "synapses2.w"])


def test_given_weights_bring_their_mask_to_a_listed_connection():
    given = RUN | {"connections": SPARSE, "rule": "fa"}
    start = {key: array for key, array in teacher_student(**given, seed=5).weights.items() if ".B" not in key}
    masked = teacher_student(**given, weights=start)
    with listed():
        found = teacher_student(**given, weights=start)
        with pytest.warns(UserWarning, match="of the given weights of 'synapses2' break its mask"):
            teacher_student(**given, weights=start | {"synapses2.w": np.ones((20, 18))})
    assert (found.weights["synapses2.present"] == start["synapses2.present"]).all()
    assert_as_masked(found, masked, ["trained.synapses2.w", "trained.synapses2.B"])


@pytest.mark.slow
def test_tracking_follows_a_listed_connection():
    given = {"sizes": [20, 18, 2], "connections": [Connection(1, 2, density=0.08)], "backend": "numpy"}
    given |= {"duration": "50 ms", "samples": 2, "progress": False}
    masked = tracking(**given)
    with listed():
        found = tracking(**given)
    numbers = [name for name, value in masked.metrics.items() if isinstance(value, float) and name != "us_per_step"]
    assert numbers and all(found.metrics[name] == pytest.approx(masked.metrics[name], rel=1e-4) for name in numbers)


def test_a_checkpoint_of_the_masked_matrix_is_taken_up():
    settings = teacher_student.settings.read(
        {k: v for k, v in RUN.items() if k != "progress"} | {"connections": SPARSE}
    )

    def after(steps, state=None):
        with backends.activated(settings):
            circuit = teacher_student.build(settings).circuit
            network, group = circuit.network(), circuit.objects["synapses2"]
            variables = dict(checkpoint.state_variables(network.sorted_objects))
            if state is not None:
                checkpoint.restore(network, variables, state)
            network.run(steps * circuit.dt, namespace={})
            return checkpoint.capture(network, variables), group.as_matrix(np.array(group.w[:]))

    with_matrix, whole = after(10)[0], after(20)[1]
    with listed():
        np.testing.assert_allclose(after(10, with_matrix)[1], whole, atol=1e-12)
