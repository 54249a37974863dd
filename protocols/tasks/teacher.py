"""The teacher: an instantaneous network with fixed weights, whose input is a mixture of sines."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from brian2 import Hz, linked_var

from networks import Circuit, FeedforwardNetwork
from networks.circuit import NEXT_UNIFORM, STREAM, advanced
from neuron_models import INSTANTANEOUS
from neuron_models.activations import Activation

SINES = """
    wave = sin(omega*elapsed + phase) : 1
    omega                             : Hz
    phase                             : 1
"""
NEW_SINES = f"""
{NEXT_UNIFORM}
omega = omega_0*(1 + stream/2147483647)
{NEXT_UNIFORM}
phase = 2*pi*stream/2147483647
"""
PUPIL = {"input_equations": "r : 1 (linked)", "output_equations": "y : 1 (linked)"}


def add_teacher(
    circuit: Circuit,
    sizes: Sequence[int],
    activation: Activation | Sequence[Activation],
    batch: int,
    sines: int,
    omega_0: float | np.ndarray,
    same_sines: bool = False,
    skipped: int = 0,
) -> FeedforwardNetwork:
    """Each sequence has new sines, with angular velocities from `omega_0` (in rad/s) to twice that."""
    bank = circuit.group(
        "sines", sines, SINES + STREAM, {"omega_0": omega_0 * Hz}, batch, events={"restart": "starting > 0"}
    )
    if same_sines:
        bank.stream = np.tile(circuit.rng("sines").integers(1, 2147483647, sines), batch)
    if skipped:  # each sequence takes two numbers
        bank.stream = advanced(np.asarray(bank.variables["stream"].get_value()), 2 * skipped)
    circuit.on_event(bank, "restart", NEW_SINES, "sense")
    teacher = FeedforwardNetwork(
        circuit, sizes, INSTANTANEOUS, None, activation=activation, batch=batch, weight_scale=3, name="teacher"
    )
    model = "w : 1 (constant)\nr_post = w*wave_pre : 1 (summed)"
    mixing = circuit.connect("mixing", bank, teacher.layers[0], model, batch=batch, phase="sense")
    mixing.w = circuit.rng("mixing").normal(0, sines**-0.5, len(mixing))
    return teacher


def teach(teacher: FeedforwardNetwork, student: FeedforwardNetwork) -> None:
    """Give a student that was built with `PUPIL` the teacher's input, and the teacher's output as its target."""
    student.layers[0].r = linked_var(teacher.layers[0], "r")
    student.layers[-1].y = linked_var(teacher.layers[-1], "basal")
