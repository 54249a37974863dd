"""The one block of signals beneath every supervised protocol: when to reset, hold, warm up, learn and score.

A run is a row of sequences, first those for training and then those of the test. A sequence is a row of frames, each
of which is held for some steps. A trial is a sequence; a row of a table is a sequence of one frame; and a task that is
written as equations has frames of one step.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from brian2 import Equations, Quantity, TimedArray, second

from networks import Circuit
from networks.circuit import PerCopy
from neuron_models.editing import as_equations, as_text, fresh, identifiers, rename, substitute
from neuron_models.errors import InputError, unknown
from neuron_models.values import Value

from .running.settings import RunSettings
from .storage.memory import check_memory

# An input takes some steps to reach the output, so each frame is scored that much later. The errors are right once
# they are back, and plasticity pauses for that. A trial goes on until those of its last frame are.
SIGNALS = """
    in_test = int(t_in_timesteps >= training_steps)                                           : integer
    training = 1 - in_test                                                                    : 1
    present_steps = sequence_steps + in_test*(test_sequence_steps - sequence_steps)           : integer
    present_frames = training_frames + in_test*(test_frames - training_frames)                : integer
    phase_step = t_in_timesteps - in_test*training_steps                                      : integer
    sequence = in_test*training_sequences + phase_step // present_steps                       : integer
    sequence_step = phase_step % present_steps                                                : integer
    elapsed = sequence_step*dt                                                                : second
    resetting = int(sequence >= first_reset and sequence < last_reset)                        : integer
    starting = int(sequence_step == 0 and (resetting > 0 or sequence == start_at_rest))       : 1
    closing = int(sequence_step == present_steps - 1)                                         : 1
    ending = closing*int((sequence + 1) % epoch_sequences == 0)                               : 1
    readout_step = (sequence_step + frame_steps - memory_steps) % frame_steps                 : integer
    plastic = may_learn*training*int(sequence_step >= warm_up_steps and readout_step >= pause_steps) : 1
    answer_step = sequence_step - answer_latency                                              : integer
    answering = int(answer_step >= settle_steps and answer_step < present_frames*frame_steps) : 1
    scoring = answering*int((answer_step + 1) % frame_steps == 0)                             : 1
    tracing = int(sequence >= first_traced)                                                   : 1
"""
# For each choice of `update_every`. With `updating`, the optimiser takes one step at the end of each sequence.
UPDATES = {
    "step": "progress = clip(t/training_time, 0, 1) : 1\n",
    "trial": """
    progress = clip(sequence*sequence_steps*dt/training_time, 0, 1) : 1
    updating = may_learn*training*closing                           : 1
""",
}
# The manual's names. Any other gives way to a signal or a constant of the user's.
PUBLIC = {
    *("sequence", "sequence_step", "elapsed", "starting", "ending", "training", "plastic", "progress", "scoring"),
    *("tracing", "sequence_steps", "training_sequences", "training_time", "first_traced", "warm_up_steps"),
    "settle_steps",
}
# The generators of what is drawn once for each neuron or synapse, other than the weights.
PARAMETER_DRAWS = re.compile(r"(layer|memory|relay)\d+$| (\w*rule|task|optimiser)$")
ALWAYS = range(2**31 - 1)


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """The course of a run. Times are in steps.

    Args:
        training: The sequences that are trained on. Those after them are the test.
        frames, test_frames: Of a sequence in training, and in the test.
        frame_steps: How long a frame is held.
        tail: Further frames at the end of each sequence, in which the last answers and errors arrive.
        epoch: The signal `ending` comes after so many sequences, and `closing` after each.
        first_traced: The first sequence that figures show.
        resets: The sequences that start at rest. So does the first, if `from_rest`.
        warm_up, settle: The start of each sequence in which nothing is learned, and that in which nothing is scored.
        pause, memory_steps: The start of each frame in which nothing is learned. It counts from when the frame has
            passed the memory.
        target_delay, latency: After which a frame's target is shown; and after which the output is read, from the end
            of the frame.
        arrivals: For each layer, after how many steps a frame reaches its input, and after how many its state.
        series: The sequences that are the time axis of a stimulus, if that is not a sequence's frames.
    """

    training: int
    frames: int
    test_frames: int
    frame_steps: int = 1
    tail: int = 0
    epoch: int = 1
    first_traced: int
    resets: range = ALWAYS
    from_rest: bool = True
    warm_up: int = 0
    settle: int = 0
    pause: int = 0
    memory_steps: int = 0
    target_delay: int = 0
    latency: int = 0
    arrivals: Mapping[str, tuple[int, int]] = field(default_factory=dict)
    series: range | None = None

    @property
    def sequence_steps(self) -> int:
        return (self.frames + self.tail) * self.frame_steps

    @property
    def test_sequence_steps(self) -> int:
        return (self.test_frames + self.tail) * self.frame_steps

    @property
    def training_steps(self) -> int:
        return self.training * self.sequence_steps

    def start_of(self, sequence: int) -> int:
        tested = max(sequence - self.training, 0)
        return (sequence - tested) * self.sequence_steps + tested * self.test_sequence_steps

    def sequence_at(self, step: int) -> int:
        tested = max(step - self.training_steps, 0)
        return (step - tested) // self.sequence_steps + tested // self.test_sequence_steps

    def constants(self, dt: Quantity, learns: bool) -> dict[str, Value]:
        return {
            "training_sequences": self.training,
            "training_steps": self.training_steps,
            "training_time": max(self.training, 1) * self.sequence_steps * dt,
            "sequence_steps": self.sequence_steps,
            "test_sequence_steps": self.test_sequence_steps,
            "training_frames": self.frames,
            "test_frames": self.test_frames,
            "frame_steps": self.frame_steps,
            "epoch_sequences": self.epoch,
            "first_traced": self.first_traced,
            "first_reset": self.resets.start,
            "last_reset": self.resets.stop,
            "start_at_rest": 0 if self.from_rest else -1,
            "warm_up_steps": self.warm_up,
            "settle_steps": self.settle,
            "pause_steps": self.pause,
            "memory_steps": self.memory_steps,
            "answer_latency": self.latency,
            "may_learn": int(learns),
        }

    def frame_after(self, steps: int) -> str:
        """An expression for the frame that was shown so many steps ago. It is negative before the first."""
        if not steps:
            return f"(sequence_step // {self.frame_steps})"
        return f"((sequence_step + {steps * (self.frame_steps - 1)}) // {self.frame_steps} - {steps})"

    def frame_begins_after(self, steps: int) -> str:
        """The condition that a frame began so many steps ago."""
        return f"(sequence_step + {-steps % self.frame_steps}) % {self.frame_steps} == 0"

    def test_frame_ends_after(self, steps: int) -> str:
        """The condition that a frame of the test had its last step so many steps ago."""
        within = f"sequence_step >= {steps} and sequence_step < {steps + self.test_frames * self.frame_steps}"
        return f"tracing > 0 and {within} and {self.frame_begins_after(steps - 1)}"

    def circuit(self, settings: RunSettings, signals: str = "", parameters: Mapping[str, Value] | None = None) -> Stage:
        """With these signals, and further ones of the task."""
        own, constants = dict(parameters or {}), self.constants(settings.dt, not settings.only_tests)
        lines, given = as_equations(SIGNALS), as_equations(as_text(signals))
        ours, theirs = {*lines.names, *constants}, {*given.names, *own}
        names = {name: fresh(name, ours | theirs) for name in (ours & theirs) - PUBLIC}
        constants = {names.get(name, name): value for name, value in constants.items()}
        lines = as_equations(lines, UPDATES.get(getattr(settings, "update_every", "step"), UPDATES["step"]))
        return Stage(settings, as_equations(rename(lines, names), given), constants | own, self)


def within(steps: np.ndarray) -> PerCopy:
    """An expression that is 1 for the first so many steps of each (sequence, copy)."""
    table = {"trial_steps": TimedArray(steps.astype(float), 1 * second)}
    return "int(sequence_step < trial_steps(sequence*second, copy))", table


class Stage(Circuit):
    """A protocol's circuit. It tells the networks that are added to it which cells to silence and to stimulate."""

    def __init__(
        self,
        settings: RunSettings,
        signals: str | Equations,
        parameters: Mapping[str, Value] | None = None,
        schedule: Schedule | None = None,
    ) -> None:
        self.schedule, self._trained = schedule, settings.given_network
        super().__init__(settings.dt, signals, parameters, settings.seed)
        silence, stimulate = settings.interventions()
        self.silence = {name: np.array(neurons, int) for name, neurons in silence.items()}
        self.stimulate = {name: self._stimulus(name, given) for name, given in stimulate.items()}

    def reserve(self, needed: float, what: str, remedy: str) -> None:
        check_memory(needed, what, remedy)

    def rng(self, name: str) -> np.random.Generator:
        """A trained network keeps its neurons whatever the run's seed, and in a test its teacher too."""
        if self._trained is not None:
            if name.startswith(("teacher_", "mixing")) and "seed" in (self._trained.test or {}):
                return np.random.default_rng([(self._trained.test or {})["seed"], *name.encode()])
            if PARAMETER_DRAWS.search(name):
                return np.random.default_rng([self._trained.seed, *name.encode()])
        return super().rng(name)

    def _stimulus(self, name: str, given: str | np.ndarray) -> tuple[str, dict[str, Any]]:
        """An expression, with the tables that it reads. Its time is that of the frame which the layer is getting."""
        schedule = self.schedule
        if schedule is None:
            if isinstance(given, str):
                return given, {}
            raise InputError(
                f"The stimulus of '{name}' is an array, but this protocol's episodes have no fixed length. "
                "Give an expression, such as '0.5*int(i < 5)'."
            )
        late = schedule.arrivals.get(name, (0, 0))[0]
        frame, times = schedule.frame_after(late), max(schedule.frames, schedule.test_frames)
        elapsed = f"(elapsed - {late}*dt)"
        if schedule.series is not None:
            frame, times = f"(sequence - {schedule.series.start})", len(schedule.series)
            elapsed = f"({frame}*{schedule.test_sequence_steps}*dt + {elapsed})"
        if isinstance(given, str):
            clocks = {"frame": frame, "elapsed": elapsed}
            if (late or schedule.series) and clocks.keys() & identifiers(given):
                given = f"({given})*int(frame >= 0)"  # as an array does, it waits for the first frame to arrive
            return substitute(given, clocks), {}
        if len(given) == 1:
            return "stimulus_table(0*second, i)", {"stimulus_table": TimedArray(given, 1 * second)}
        if len(given) != times:
            raise InputError(
                f"The stimulus of '{name}' has the shape {given.shape}, but the run has {times} time points in a "
                f"sequence. Give it as (time, neuron), with {times} rows, or with one row that always holds."
            )
        table = TimedArray(np.pad(given, [(1, 1), (0, 0)]), 1 * second)
        return f"stimulus_table(clip({frame} + 1, 0, {times + 1})*second, i)", {"stimulus_table": table}


def check_interventions(settings: RunSettings, circuit: Circuit) -> None:
    """After the build: every cell that was to be silenced or stimulated exists, and the builder has seen to it."""
    silence, stimulate = settings.interventions()
    if (silence or stimulate) and not isinstance(circuit, Stage):
        raise InputError(
            "This protocol makes its own Circuit, so silence and stimulate cannot reach it. "
            "Build it with Sequences or sequence_circuit."
        )
    for name in (*silence, *stimulate):
        if name not in circuit.intervened:
            layers = [each for each in circuit.groups if re.search(r"(^input|(layer|memory)\d+)$", each)]
            raise unknown("layer to silence or stimulate,", name, layers)
        size = len(circuit.groups[name]) // circuit.batches[name]
        if max(silence.get(name, ()), default=0) >= size:
            raise InputError(
                f"Neuron {max(silence[name])} of '{name}' cannot be silenced: the layer has {size} neurons. "
                f"Give numbers from 0 to {size - 1}."
            )
        given = stimulate.get(name)
        if isinstance(given, np.ndarray) and given.shape[1] != size:
            raise InputError(
                f"The stimulus of '{name}' has the shape {given.shape}, but the layer has {size} neurons. "
                f"Give it as (time, neuron), with {size} columns."
            )
