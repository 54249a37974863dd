"""Learning from the user's own trials: memory neurons follow each trial's course, and all start anew with the next."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from brian2 import NeuronGroup, Quantity, linked_var
from scipy.special import log_softmax

from networks import Circuit
from networks.probes import Probe
from networks.wiring import steps_to_output
from neuron_models import InputError, NeuronModel, trial_memory
from neuron_models.errors import warn
from plasticity.objectives import LOSSES, only_where_scored

from .. import figures
from ..running import values
from ..running.experiment import Experiment, Variables, check_size
from ..running.recording import unit_name
from ..running.settings import MemorySettings, setting, sizes
from ..running.task import Task
from ..storage.memory import check_memory
from ..storage.result import Result, labelled
from ..storage.trials import (
    INPUT_NAMES,
    Trials,
    arrays_in,
    choose_array,
    draw_trials,
    lengths_of,
    read_inputs,
    read_trials,
)
from .learning_rates import only_lag
from .presenting import add_presenter, in_slots, out_of_slots
from .sequences import Score, learning_network
from .trial_coding import Coding

# An input takes `latency` steps to reach the output, so each frame's target comes that much later. The layers' errors
# are right once they are back, and plasticity waits for that. A trial goes on until those of its last frame are.
SIGNALS = """
    slot = t_in_timesteps // trial_steps                                      : integer
    trial_step = t_in_timesteps % trial_steps                                 : integer
    frame_step = trial_step % frame_steps                                     : integer
    input_frame = int(clip(trial_step // frame_steps, 0, frames))             : integer
    late_step = trial_step - latency + frame_steps*latency                    : integer
    late_frame_step = late_step % frame_steps                                 : integer
    late_frame = late_step // frame_steps - latency                           : integer
    answering = int(late_frame >= 0 and late_frame < frames)                  : 1
    target_frame = int(answering*late_frame + (1 - answering)*frames)         : integer
    readout_step = (trial_step + frame_steps - remembering) % frame_steps     : integer
    starting = int(trial_step == 0)                                           : 1
    training = int(slot < training_slots)                                     : 1
    plastic = training*int(readout_step >= pause_steps)                       : 1
    progress = clip(t/training_time, 0, 1)                                    : 1
    scoring = answering*int(late_frame_step == frame_steps - 1)               : 1
    last_step = int(trial_step == trial_steps - 1)                            : 1
    ending = training*last_step*int((slot + 1) % epoch_slots == 0)            : 1
    tracing = 1 - training                                                    : 1
"""
USUAL_RATE = 2e-3  # at batch 20, for up to 40 of Adam's steps in a trial
OUTPUT = "y : 1 (linked)\nscored : 1 (linked)"


def _as_given(name: str, value: Any) -> Any:
    return value


@dataclass(frozen=True, kw_only=True)
class TrialsSettings(MemorySettings):
    """Learn your own trials: inputs over time, with a label for each trial or targets over time."""

    data: Any = setting(
        None, _as_given, "an .npz or .mat file; in Python also (inputs, targets), or a function that draws one trial"
    )
    test: Any = setting(None, _as_given, "trials to test on, in the same form (a held-out part of data)")
    inputs: str | None = setting(None, values.text, "name of the inputs in a file (inputs or x)")
    target: str | None = setting(None, values.text, "name of the targets in a file (targets, y or labels)")
    kind: str | None = setting(
        None, values.choice(["labels", "values"]), "labels or values (labels for one text or whole number a trial)"
    )
    loss: str | None = setting(None, values.choice(LOSSES), "squared-error or cross-entropy (cross-entropy for labels)")
    scored_frames: int | None = setting(
        None, values.whole(), "score only so many frames at the end of each trial (all that have a target)"
    )
    memory: tuple[int, ...] = setting(
        (32,), sizes(0, 0), "memory neurons; several numbers stack layers, 0 is none", many=True
    )
    learn_memory: bool = setting(True, values.flag, "whether the memory neurons and their input weights learn")
    hidden: tuple[int, ...] = setting((100,), sizes(0), "the readout's hidden layers", many=True)
    frame: Quantity = setting(
        None, values.time(), "how long each time point of the data is shown (until its errors are back)"
    )
    pause: Quantity | None = setting(
        None, values.time(zero=True), "how long plasticity waits in each frame (for those errors)"
    )
    batch: int = setting(20, values.whole(1, 100_000), "trials that are shown side by side")
    epochs: int = setting(20, values.whole(0, 100_000), "passes through the training trials")
    test_fraction: float = setting(0.2, values.number(0, 1, inclusive=False), "share of the trials that is held out")
    train_trials: int = setting(1000, values.whole(), "trials that a function draws to train on")
    test_trials: int = setting(500, values.whole(), "fresh trials that it draws to test on")

    def complete(self) -> None:
        if self.data is None:
            raise InputError(
                "There is nothing to learn. Give (inputs, targets), a file, or a function that draws a trial."
            )
        if len(self.memory) > 1 and 0 in self.memory:
            raise InputError(
                f"memory = {list(self.memory)} has an empty layer. Give positive sizes, or 0 alone for no memory."
            )
        if self.frame is None:
            self._set("frame", (self.round_trip + 1) * self.dt)
        elif self.steps("frame") <= self.round_trip and self.epochs:
            warn(
                f"frame = {self.frame} is over before its errors are back, so they meet the next frame's activity. "
                f"Data that changes fast needs frame >= {(self.round_trip + 1) * self.dt}."
            )
        if self.pause_steps >= self.steps("frame"):
            raise InputError(f"pause = {self.pause} leaves nothing of frame = {self.frame}. Make pause shorter.")
        for name in ("data", "test"):
            if getattr(self, name) is not None and not callable(getattr(self, name)):
                self._set(name, read_trials(getattr(self, name), self.inputs, self.target))
        train, test, places = self._split()
        frames = max(train.inputs.shape[1], test.inputs.shape[1])
        self._set("parts", (train.padded(frames), test.padded(frames), places))
        self._set("frames", int(train.lengths.max()))
        self._set("coding", Coding.of(train, test, self.kind))
        self._set("kind", self.coding.kind)  # type: ignore[attr-defined]
        if self.loss is None:
            self._set("loss", "cross-entropy" if self.kind == "labels" else "squared-error")
        if self.loss == "cross-entropy" and self.kind != "labels":
            raise InputError("The cross-entropy needs labels, but the targets are values. Use the squared error.")

    @property
    def readout_steps(self) -> int:
        return steps_to_output(self.neuron_model(), self.hidden, self.connections, self.dt)

    @property
    def round_trip(self) -> int:
        """The steps from the readout's input to the output, and back to the memory's error compartment."""
        return 2 * self.readout_steps + (any(self.memory) and self.readout_steps > 0)

    @property
    def pause_steps(self) -> int:
        return min(self.round_trip, self.steps("frame") - 1) if self.pause is None else self.steps("pause")

    def _drawn(self, source: Any, count: int, purpose: int) -> Trials:
        return draw_trials(source, count, np.random.default_rng([self.seed, purpose])) if callable(source) else source

    def _split(self) -> tuple[Trials, Trials, np.ndarray]:
        """The trials to train on, those to test on, and the numbers of the latter."""
        train = self._drawn(self.data, self.train_trials, 11)
        if self.test is not None or callable(self.data):
            test = self._drawn(self.data if self.test is None else self.test, self.test_trials, 12)
            return train, test, np.arange(len(test))
        if not 0 < (held_out := round(self.test_fraction * len(train))) < len(train):
            raise InputError(
                f"test_fraction = {self.test_fraction} of {len(train)} trials leaves one part empty. Give more trials."
            )
        order = np.random.default_rng([self.seed, 7]).permutation(len(train))
        places = np.sort(order[-held_out:])
        return train[np.sort(order[:-held_out])], train[places], places

    def idle(self) -> dict[str, str]:
        reasons = super().idle() | ({} if any(self.memory) else {"learn_memory": "there is no memory layer"})
        if self.test is not None or callable(self.data):
            reasons["test_fraction"] = "the test has trials of its own"
        if not callable(self.data):
            reasons["train_trials"] = "the data is not drawn by a function"
        if not callable(self.data if self.test is None else self.test):
            reasons["test_trials"] = "the test is not drawn by a function"
        return reasons | {"record_interval": "neurons are recorded once in each frame of the test trials"}

    def default_memory(self) -> NeuronModel:
        fastest_turn = (
            1.5 if self.steps("frame") > self.round_trip else 0.3
        )  # late errors must still point the right way
        return trial_memory(self.frames, self.frame, fastest_turn)  # type: ignore[attr-defined]

    def default_rate(self) -> float:
        """The longer a trial, the more of Adam's steps point the same way."""
        steps = self.frames * (self.steps("frame") - self.pause_steps)  # type: ignore[attr-defined]
        rate = USUAL_RATE * (min(self.batch, 50) / 20) ** 0.5 * min(1, 40 / steps)
        return float(f"{rate / 30 if only_lag(self.neuron_model()) else rate:.2g}")

    def for_tuning(self) -> dict[str, Any]:
        own_part = {} if callable(self.data) else {"data": self.parts[0]}  # type: ignore[attr-defined]
        return super().for_tuning() | {"test": None} | own_part

    def describe(self) -> str:
        (train, test, _), coding = self.parts, self.coding  # type: ignore[attr-defined]
        shortest, longest = train.lengths.min(), train.lengths.max()
        what = f"one of {len(coding.classes)} labels a trial" if self.kind == "labels" else f"{coding.outputs} values"
        share = coding.scored(train, self.scored_frames).any(axis=-1).sum() / train.lengths.sum()
        return (
            f"Trials: {len(train):,} to train on and {len(test):,} to test on\n"
            f"Inputs: {train.inputs.shape[2]} channels, "
            f"{shortest if shortest == longest else f'{shortest} to {longest}'} frames\n"
            f"Target: {what}, scored in {share:.0%} of the frames"
        )


def _flat(values: np.ndarray) -> np.ndarray:
    """(trial, time, width) as rows, with a row of zeros after each trial."""
    return np.pad(values, [(0, 0), (0, 1), (0, 0)]).reshape(-1, values.shape[2])


class _Showing:
    """A circuit that shows trials to a network: some epochs of them, then the `test` ones with frozen weights."""

    def __init__(
        self,
        settings: TrialsSettings,
        inputs: np.ndarray,
        targets: np.ndarray,
        scored: np.ndarray,
        epochs: Sequence[np.ndarray],
        test: np.ndarray,
    ) -> None:
        self.settings, self.frames, self.tested, batch = settings, inputs.shape[1], len(test), settings.batch
        order = np.concatenate([in_slots(trials, batch) for trials in (*epochs, test)])
        self.epoch_slots = math.ceil(len(epochs[0]) / batch) if epochs else 1
        self.circuit, self.trial_steps = self._circuit(self.epoch_slots * len(epochs))
        self.steps, layers = self.trial_steps * len(order), [inputs.shape[2], *settings.hidden, targets.shape[2]]
        stored = (inputs.size + 2 * targets.size) / 2 + batch * layers[0] * sum(settings.memory)
        check_size(
            settings, [layers[0], *(4 * n for n in settings.memory if n), *layers[1:]], batch, self.steps, stored
        )
        early = ("frame_step == 0", f"item*{self.frames + 1} + input_frame")
        late = ("late_frame_step == 0", f"item*{self.frames + 1} + target_frame")
        shown = {
            name: add_presenter(self.circuit, name, _flat(table), order, *timing)
            for name, table, timing in (("inputs", inputs, early), ("targets", targets, late), ("scored", scored, late))
        }
        options = {
            "input_equations": "r : 1 (linked)",
            "output_equations": OUTPUT,
            "batch": batch,
            "learn_memory": settings.learn_memory,
        }
        loss = only_where_scored(LOSSES[str(settings.loss)])
        first, self.network = learning_network(settings, self.circuit, layers, loss=loss, **options)
        self.output = self.network.layers[-1]
        first.r = linked_var(shown["inputs"], "shown")
        self.output.y, self.output.scored = linked_var(shown["targets"], "shown"), linked_var(shown["scored"], "shown")
        self.answers = self.recorder(self.output, "r", "answers")

    def _circuit(self, training_slots: int) -> tuple[Circuit, int]:
        settings = self.settings
        remembering, frame = int(any(settings.memory)), settings.steps("frame")
        latency = settings.readout_steps + remembering
        steps = frame * (self.frames + math.ceil((remembering + settings.round_trip) / frame))
        timing = {
            "trial_steps": steps,
            "frame_steps": settings.steps("frame"),
            "frames": self.frames,
            "latency": latency,
            "pause_steps": settings.pause_steps,
            "remembering": remembering,
            "epoch_slots": self.epoch_slots,
            "training_slots": training_slots,
            "training_time": max(training_slots, 1) * steps * settings.dt,
        }
        return Circuit(settings.dt, SIGNALS, timing, settings.seed), steps

    def recorder(self, group: NeuronGroup, variable: str, name: str) -> Callable[[], np.ndarray]:
        """Records once in each frame of the test trials, as the output answers it. Gives (trial, time, neuron)."""
        batch = self.circuit.batches[group.name]
        slots = math.ceil(self.tested / self.settings.batch)
        check_memory(
            48 * len(group) * self.frames * slots,
            f"The recordings of {group.name}",
            "Record less, or test on fewer trials.",
        )
        probe = Probe(self.circuit, name, group, {"recorded": variable}, len(group), "tracing*scoring > 0")

        def read() -> np.ndarray:
            values = probe["recorded"].reshape(slots, self.frames, batch, -1).swapaxes(1, 2)
            return out_of_slots(
                np.broadcast_to(values, (slots, self.settings.batch, *values.shape[2:])), self.tested
            ).astype(float)

        return read

    def experiment(
        self, collect: Callable[[], tuple[Variables, Variables]], status: Callable[[], str] = str
    ) -> Experiment:
        def record(group: NeuronGroup, variable: str) -> Callable[[], xr.Variable]:
            read, unit = (
                self.recorder(group, variable, f"record_{group.name}_{variable}_of"),
                unit_name(group.equations[variable].dim),
            )
            return lambda: labelled(("trial", "time", f"{group.name}_neuron"), read(), unit)

        return Experiment(
            self.circuit,
            [self.network],
            steps=self.steps,
            epoch_steps=max(self.trial_steps * self.epoch_slots, 500),
            status=lambda: (None, status()),
            collect=collect,
            remedy=(
                f"Try a lower learning rate (it is {self.settings.rate:g}), and check that the memory neuron is stable."
            ),
            record=record,
        )


def build(settings: TrialsSettings) -> Experiment:
    (train, test, places), coding, last = settings.parts, settings.coding, settings.scored_frames  # type: ignore[attr-defined]
    check_size(
        settings,
        [1, 1],
        1,
        0,
        settings.epochs * len(train) + (len(train) + len(test)) * train.inputs.shape[1] * coding.outputs,
    )
    rng = np.random.default_rng([settings.seed, 8])
    inputs = np.concatenate([coding.inputs(part.inputs) for part in (train, test)])
    targets = np.concatenate([coding.targets(part) for part in (train, test)])
    scored = np.concatenate([coding.scored(part, last) for part in (train, test)])
    if not (has_scores := scored.any(axis=(1, 2))).all():
        raise InputError(
            f"With scored_frames = {last}, {(~has_scores).sum()} trials have nothing to score. Score more frames."
        )
    tested, epochs = len(train) + np.arange(len(test)), [rng.permutation(len(train)) for _ in range(settings.epochs)]
    showing = _Showing(settings, inputs, targets, scored.astype(float), epochs, tested)
    score = Score(showing.circuit, showing.output, {"cost": "cost_pre"})
    samples = scored[: len(train)].any(axis=-1).sum() / len(train) * showing.epoch_slots * settings.batch

    def collect() -> tuple[Variables, Variables]:
        axes: tuple[str, ...]
        outputs, wanted, counted = showing.answers(), targets[tested], scored[tested]
        predicted, errors = coding.decoded(outputs, counted, test.lengths, settings.loss), counted * (outputs - wanted)
        if settings.kind == "labels":
            actual, axes = coding.labels(test), ("trial",)
            costs = (
                -(counted * wanted) * log_softmax(outputs, axis=-1)
                if settings.loss == "cross-entropy"
                else errors**2 / 2
            )
            quality = {"test_accuracy": np.mean(predicted == actual)}
        else:
            actual, axes = (
                np.where(counted, wanted * coding.target_scale + coding.target_offset, np.nan),
                ("trial", "time", "output"),
            )
            costs, quality = (errors * coding.target_scale) ** 2 / 2, {"test_nmse": (errors**2).sum() / counted.sum()}
        numbers = {
            "kind": settings.kind,
            "test_loss": costs.sum() / counted.any(axis=-1).sum(),
            **quality,
            "learning_rate": settings.rate,
        }
        return {name: labelled((), value) for name, value in numbers.items()}, {
            **coding.variables(),
            "epoch": labelled("epoch", np.arange(1, settings.epochs + 1)),
            "train_loss": labelled("epoch", score["cost"] / samples),
            "trial": labelled("trial", places),
            "time": labelled("time", (np.arange(showing.frames) + 1) * float(settings.frame), "s"),
            "outputs": labelled(("trial", "time", "output"), outputs),
            "lengths": labelled("trial", test.lengths),
            "scored": labelled(("trial", "time"), counted.any(axis=-1)),
            "predicted": labelled(axes, predicted),
            "actual": labelled(axes, actual),
            "trained_frames": labelled((), settings.frames),  # type: ignore[attr-defined]
        }

    return showing.experiment(collect, lambda: score.latest(int(samples)))


def predict_trials(result: Result, data: Any, changes: Mapping[str, Any]) -> np.ndarray:
    """Labels are read from the frames that were scored in the test, counted from each trial's end."""
    coding, stored = Coding.stored(result), result.settings
    if not isinstance(data, np.ndarray | list | tuple):
        data = choose_array(
            data if isinstance(data, Mapping) else arrays_in(data), stored["inputs"], INPUT_NAMES, "--inputs"
        )
    inputs = read_inputs(data)
    if inputs.shape[2] != len(coding.input_scale):
        raise InputError(
            f"The trials have {inputs.shape[2]} channels, but the network was trained on "
            f"{len(coding.input_scale)}. Give the same ones."
        )
    stand_in = Trials(np.zeros((2, int(result["trained_frames"]), inputs.shape[2])), np.arange(2))
    given = {
        "data": stand_in,
        "test": stand_in,
        "kind": "labels",
        "weights": result.weights,
        "record": (),
        "lag": False,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # those about the training were given then
        settings = TrialsSettings.read({**stored, **given, **changes})
    nothing, lengths = np.zeros((*inputs.shape[:2], coding.outputs)), lengths_of(inputs)

    def build_reader(settings: TrialsSettings) -> Experiment:
        showing = _Showing(settings, coding.inputs(inputs), nothing, nothing, [], np.arange(len(inputs)))
        return showing.experiment(lambda: ({}, {"outputs": labelled(("trial", "time", "output"), showing.answers())}))

    outputs = trials.run(settings, build_reader)["outputs"].values
    return coding.decoded(
        outputs, coding.usually_scored(lengths, inputs.shape[1], settings.scored_frames), lengths, settings.loss
    )


def plot(results: Sequence[Result], ax: Any = None) -> Any:
    drawn, axes = figures.panels(2, ax=ax)
    figures.learning_curves(results, axes[0], "epoch", "training loss")
    for axis in axes[1:]:
        for place, (result, style) in enumerate(figures.styled(results)):
            if result.metrics["kind"] == "labels":
                right = (
                    result["classes"].values[result["outputs"].values.argmax(axis=-1)]
                    == result["actual"].values[:, None]
                )
                running = result["lengths"].values[:, None] > np.arange(result["time"].size)
                style["label"] += f": {result.metrics['test_accuracy']:.1%} of trials"
                axis.plot(
                    result["time"], 100 * (right & running).sum(axis=0) / np.maximum(running.sum(axis=0), 1), **style
                )
                axis.set(ylabel="right output on top (% of trials)", ylim=(0, 105))
            else:
                axis.plot(
                    result["time"],
                    result["actual"][0, :, 0],
                    "o-",
                    color="black",
                    lw=5,
                    ms=3,
                    alpha=0.15,
                    label=None if place else "target",
                )
                axis.plot(result["time"], result["predicted"][0, :, 0], linewidth=1.2, **style)
                axis.set(ylabel="output 0 in a test trial")
        axis.set(xlabel="time in the trial (s)")
        figures.legend(axis)
    return drawn


trials = Task("trials", TrialsSettings, build, plot, positional=["data"])
