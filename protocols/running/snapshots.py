"""Notes a network at some moments of a run: what it has learned so far, its neurons' state, or that of its noise."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from brian2 import NetworkOperation, NeuronGroup, StateMonitor

from brian2fused import DenseSynapses
from networks import Circuit
from neuron_models.errors import warn

from ..storage.checkpoint import OPTIONAL, state_variables
from ..storage.result import TEST_START, labelled
from .experiment import Variables
from .loading import laid_out
from .settings import RunSettings


class LearnedSoFar:
    """The learned arrays at the start of every so many epochs."""

    def __init__(self, circuit: Circuit, epochs: int, epoch_steps: int, points: int) -> None:
        self.circuit, self.epochs, self.every = circuit, epochs, math.ceil(epochs / points)
        interval = self.every * epoch_steps * circuit.dt
        self.monitors = {
            (group, name): circuit.add(StateMonitor(group, name, True, dt=interval, name=f"curve_{group.name}_{name}"))
            for group, name in circuit.learned
        }

    @classmethod
    def if_wanted(cls, settings: RunSettings, circuit: Circuit) -> LearnedSoFar | None:
        points, schedule = getattr(settings, "curve_points", 0), getattr(circuit, "schedule", None)
        if not points or schedule is None or not schedule.training:
            return None
        return cls(circuit, schedule.training // schedule.epoch, schedule.epoch * schedule.sequence_steps, points)

    def read(self, final: Mapping[str, np.ndarray]) -> dict[int, dict[str, np.ndarray]]:
        """By epoch, in the shapes of the `final` ones. Call this while the run's arrays are still there."""
        notes: dict[int, dict[str, np.ndarray]] = {epoch: {} for epoch in range(0, self.epochs, self.every)}
        for (group, name), monitor in self.monitors.items():
            key, samples = f"{group.name}.{name}", monitor.variables[name].get_value()
            for note, sample in zip(notes.values(), samples, strict=False):
                note[key] = laid_out(self.circuit, group, sample)[: len(final[key])]
        return notes | {self.epochs: dict(final)}


class NeuronStates:
    """The variables of some groups that are not learned. A run that never resets its neurons starts its test so."""

    def __init__(self, circuit: Circuit, groups: Iterable[NeuronGroup]) -> None:
        self.circuit, self.step = circuit, 0
        learned = {f"{group.name}.{name}" for group, name in circuit.learned}
        self.groups = [g for g in groups if not isinstance(g, DenseSynapses) and not g.name.endswith("_copies")]
        self.variables = {
            key: variable
            for key, variable in state_variables(self.groups)
            if key not in learned and not variable.scalar and not variable.read_only
        }
        self.monitors: dict[str, tuple[StateMonitor, str]] = {}

    def note_at(self, step: int) -> None:
        self.step = step
        for group in self.groups:
            names = [key.partition(".")[2] for key in self.variables if key.startswith(f"{group.name}.")]
            self._watch(group, group, [name for name in names if group.variables[name].size == len(group)])
            for name in names:
                if (size := group.variables[name].size) != len(group):  # the past values in a delay line
                    holder = self.circuit.group(f"{group.name}_{name}_in_full", size, "")
                    holder.variables.add_reference(name, group, name, index="_idx")
                    self._watch(group, holder, [name])

    def _watch(self, group: NeuronGroup, holder: NeuronGroup, names: list[str]) -> None:
        if names:
            monitor = StateMonitor(holder, names, True, dt=self.step * self.circuit.dt, name=OPTIONAL + holder.name)
            self.circuit.add(monitor)
            self.monitors |= {f"{group.name}.{name}": (monitor, name) for name in names}

    def read(self) -> dict[str, np.ndarray]:
        """Nothing, for a run that went on from a later checkpoint of an earlier release."""
        moment, states = self.step * float(self.circuit.dt), {}
        for key, (monitor, name) in self.monitors.items():
            for sample in np.flatnonzero(np.isclose(monitor.variables["t"].get_value(), moment)):
                values = np.array(monitor.variables[name].get_value()[sample])
                states[key] = values - moment if name == "lastspike" else values
        return states

    def restore(self, states: Mapping[str, np.ndarray]) -> None:
        for key, variable in self.variables.items():
            if key in states and states[key].size == variable.size:
                variable.set_value(states[key])


def has_noise(circuit: Circuit) -> bool:
    """Other than an actor's exploration, which a test leaves out."""
    texts = [text for name, text in circuit.equations.items() if not name.endswith(": choose")]
    return any(re.search(r"\b(xi(_\w+)?|randn?|poisson)\b", text) for text in texts)


class NoiseState:
    """The state of the random generator when the test begins, so that a repeated test has the same noise.

    Standalone back ends have generators of their own, which Python cannot reach.
    """

    def __init__(self, settings: RunSettings, circuit: Circuit) -> None:
        self.settings, self.noted = settings, np.zeros(0)
        schedule, is_reached = getattr(circuit, "schedule", None), not settings.backend.endswith("standalone")
        if schedule is not None and schedule.training and is_reached and has_noise(circuit):
            self._start = schedule.training_steps * circuit.dt
            circuit.add(NetworkOperation(self._note, self._start, when="before_start", name="test_start_noise"))
        self._replays = schedule is not None and schedule.training > 0
        if settings.repeats_test and has_noise(circuit) and not self._replays and not (is_reached and self._given.size):
            warn("This test draws other noise than the result's own did, so its numbers differ by chance.")

    def _note(self, t: Any) -> None:
        if np.isclose(float(t[:]), float(self._start)):
            _, key, *rest = np.random.get_state()
            self.noted = np.array([*key, *rest], float)

    @property
    def _given(self) -> np.ndarray:
        return np.asarray(self.settings.about_test("noise", ()))

    def restore(self) -> None:
        if self._given.size and not self._replays and self.settings.seed == self.settings.about_test("noise_seed", 0):
            *key, position, has_gauss, gauss = self._given
            np.random.set_state(("MT19937", np.array(key, np.uint32), int(position), int(has_gauss), gauss))

    def read(self) -> Variables:
        return {TEST_START + "noise": labelled("noise_state", self.noted)} if self.noted.size else {}
