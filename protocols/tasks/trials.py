"""Learning from the user's own trials: memory neurons follow each trial's course, and all start anew with the next."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from brian2 import Quantity, second

from networks.wiring import steps_to_output
from neuron_models import InputError, NeuronModel, trial_memory
from neuron_models.errors import unknown, warn

from ..dataset import NOTHING, Coding, Dataset, Parts, split, spread
from ..running import values
from ..running.experiment import Variables
from ..running.settings import changed, listed, setting, sizes
from ..running.task import Task
from ..storage.plain import written
from ..storage.result import Result, labelled
from ..storage.spikes import are_spikes
from ..storage.tables import Reading
from ..storage.trials import Trials, as_draw, draw_trials, read_trials, turned_hint
from . import trial_results
from .data_figures import plot_trials as plot
from .data_settings import DataSettings, as_given, objective, read_epochs
from .feeding import Stream, unrepeatable
from .fit_data import warn_of_look_alikes
from .learning_rates import only_lag
from .supervised import build
from .trial_data import as_dataset, guess_kind, read_spikes, read_test

USUAL_RATE = 2e-3  # at batch 20, for up to 40 of Adam's steps in a trial
TRIAL_RATE = 5e-3  # at batch 8, for one of Adam's steps in a trial
SPIKING_CAUTION = 5  # with a step at every dt, the usual rate lets the firing run away


def _with_arguments(source: str, draw: Any, arguments: Mapping[str, Any]) -> Any:
    """A function that draws trials, with some of its further arguments fixed."""
    if not callable(draw):
        first = f"{source}.{next(iter(arguments))}"
        raise InputError(f"{first} is an argument of a function that draws trials, but {source} is none. Give one.")
    _, *parameters = inspect.signature(draw).parameters.values()
    names = [each.name for each in parameters]
    if not any(each.kind is each.VAR_KEYWORD for each in parameters):
        for name in arguments.keys() - set(names):
            raise unknown(f"argument of '{written(draw)}',", name, names)
    fixed = functools.partial(draw, **arguments)
    fixed.__name__ = f"{written(draw)}({written(arguments, ', ')})"  # type: ignore[attr-defined]
    return fixed


@dataclass(frozen=True, kw_only=True)
class TrialsSettings(DataSettings):
    """Learn your own trials: inputs over time, with a label for each trial or targets over time.

    The inputs drive a layer of memory neurons, and further layers read the answer from those. All neurons are reset
    between trials. After the training the network is tested with frozen weights, and the result has 'test_loss', and
    'test_accuracy' for labels or 'test_nmse' for numbers.
    """

    data: Any = setting(
        None,
        as_given,
        "The trials to learn from: an .npz, .mat, .nc or .h5 file with inputs of shape (trial, time, channel), or a "
        "table with a row for each trial and time. In Python it may also be a pair (inputs, targets), an xarray, a "
        "DataFrame, a NeuroGym environment, or a function that takes a NumPy generator and returns one trial's "
        "inputs and target. It has no default.",
    )
    test: Any = changed(DataSettings, "test", None, added=False)
    inputs: str | None = setting(
        None,
        values.text,
        "The name of the inputs in a file, or the names of a table's input columns, as in `inputs='a,b'`. By "
        "default it is the array 'inputs' or 'x', or a table's other columns of numbers.",
    )
    target: str | None = setting(
        None, values.text, "The name of the targets in a file or a table. By default it is 'targets', 'y' or 'labels'."
    )
    kind: Any = setting(
        None,
        values.choice(["labels", "values"]),
        "What the targets are: 'labels' for classes, or 'values' for numbers. By default they are labels if each "
        "trial has one text or whole number.",
    )
    scored_frames: int | None = setting(
        None,
        values.whole(),
        "How many frames at the end of each trial are taught and scored. To test memory, score only the end. By "
        "default all frames that have a target count.",
    )
    memory: tuple[int, ...] = setting(
        (32,),
        sizes(0, 0),
        "The number of memory neurons: slow neurons between the input and the readout, which keep the trial's past. "
        "Several numbers stack several layers, and 0 leaves the memory out.",
        many=True,
    )
    learn_memory: bool = setting(
        True,
        values.flag,
        "Whether the memory neurons' own parameters and their input weights learn. If not, only the readout does.",
    )
    hidden: tuple[int, ...] = setting(
        (100,),
        sizes(0),
        "The number of neurons in each hidden layer of the readout, the layers between the memory and the output.",
        many=True,
    )
    frame: Quantity = setting(
        None,
        values.time(),
        "How long each time bin of your data, a frame, is shown to the network. If your bins are 20 ms wide, "
        "`frame='20ms'` shows them in real time. By default a frame lasts until its errors are back, which is 6 ms "
        "in the default network; NeuroGym brings its own, and spikes are binned at `dt`.",
    )
    pause: Quantity | None = setting(
        None,
        values.time(zero=True),
        "How long plasticity waits in each frame. By default it waits until that frame's errors are back, but "
        "leaves at least one time step to learn in.",
    )
    batch: int = setting(
        20,
        values.whole(1, 100_000),
        "The number of trials that are shown side by side, each to its own copy of the network. All copies share "
        "the weights.",
    )
    epochs: int = setting(
        20,
        read_epochs,
        "The number of passes through the training trials. `epochs='search'` finds the best number on a part of "
        "those trials, which helps with small data sets.",
    )
    test_fraction: float = setting(
        0.2,
        values.number(0, 1, inclusive=False),
        "The share of the trials that is held out for the test, between 0 and 1. They are chosen at random.",
    )
    train_trials: int = setting(
        1000,
        values.whole(),
        "The number of trials to train on, if `data` draws them. Trials of spikes are drawn afresh in each epoch, "
        "and others once.",
    )
    test_trials: int = setting(
        500, values.whole(), "The number of fresh trials to test on, if `data` or `test` draws them."
    )

    @property
    def has_rate_inputs(self) -> bool:
        return self._sources[0].spikes is None

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> Self:
        """Here "data.delay" names an argument of the function that draws trials; "test.delay" the same for the test."""
        rest = {name: value for name, value in given.items() if not name.startswith(("data.", "test."))}
        for source in ("data", "test"):
            prefix = f"{source}."
            if arguments := {name.removeprefix(prefix): v for name, v in given.items() if name.startswith(prefix)}:
                draw = rest.get("data") if rest.get(source) is None else rest[source]
                only_tests = getattr(rest.get("weights"), "test", None) is not None
                rest["data" if only_tests else source] = _with_arguments(source, draw, arguments)
        return super().read(rest)

    def complete(self) -> None:
        if self.data is None:
            raise InputError(
                "There is nothing to learn. Give (inputs, targets), a file, or a function that draws a trial."
            )
        if len(self.memory) > 1 and 0 in self.memory:
            raise InputError(
                f"memory = {list(self.memory)} has an empty layer. Give positive sizes, or 0 alone for no memory."
            )
        if self.kind is None and self.given_coding is not None and not self.new_readout:
            self._set("kind", "labels" if self.given_coding.has_labels else "values")
        for name in ("data", "test"):
            if getattr(self, name) is not None:
                self._set(name, self._read(as_draw(getattr(self, name))))
        self._choose_frame()
        self._warn_of_other_times()
        if self.kind is None:
            self._set("kind", guess_kind(self._sources[0]))
        self.choose_loss()
        for part in (self.parts.train, self.parts.test):
            lacking = part.known.any(axis=(1, 2)) & ~(part.known & part.last(self.scored_frames)).any(axis=(1, 2))
            if lacking.any():
                raise InputError(
                    f"With scored_frames = {self.scored_frames}, {lacking.sum()} trials have nothing to score. "
                    "Score more frames."
                )

    def _read(self, source: Any) -> Any:
        if callable(source):
            return source
        reading = Reading(self.decimal, self.sheet, self.missing)
        if (spikes := read_spikes(source, self.kind, self._bin)) is not None:
            if are_spikes(source) and not self.only_tests:
                raise InputError("The Spikes have no targets to learn. Give (list of Spikes, targets).")
            return spikes
        if self.given_coding is None or not self.only_tests:
            return read_trials(source, self.inputs, self.target, self.kind, reading)
        target: Any = False if self.about_test("without_targets", False) else self.target
        return read_test(source, self.inputs, target, self.kind, self.given_coding, reading)

    def _choose_frame(self) -> None:
        own, has_spikes = self._sources[0].frame, self._sources[0].spikes is not None
        if self.frame is None:
            self._set("frame", (self.round_trip + 1) * self.dt if own is None else own * second)
        for source in self._sources:
            if source and source.spikes and source.frame and not math.isclose(source.frame, float(self.frame)):
                raise InputError(
                    f"The spikes are in bins of {source.frame * second}, but frame = {self.frame}. Give the Spikes "
                    "themselves together with frame, so that they are binned at that width."
                )
        if own is not None and self.given_network is not None and not math.isclose(own, float(self.frame)):
            warn(f"The data has frames of {own * second}, but they are shown for frame = {self.frame}.")
        if has_spikes and self.steps("frame") > 1 and self.has_spiking_memory:
            warn(
                f"With frame = {self.frame}, the count of each bin is shown for {self.steps('frame')} steps, so each "
                "input spike acts that many times on the spiking memory. Leave frame out to show each spike once."
            )
        if self.steps("frame") <= self.round_trip and self.epochs and not has_spikes:
            warn(
                f"frame = {self.frame} is over before its errors are back, so they meet the next frame's activity. "
                f"Data that changes fast needs frame >= {(self.round_trip + 1) * self.dt}."
            )
        if self.pause_steps >= self.steps("frame") and not self.only_tests:
            raise InputError(f"pause = {self.pause} leaves nothing of frame = {self.frame}. Make pause shorter.")

    def _warn_of_other_times(self) -> None:
        carried = {} if self.given_network is None else self.given_network.carried
        own = [trial_results.time_step(each.times) for each in self._sources if each is not None]
        steps = [step for step in (carried.get("time_step"), *own) if step]
        if steps and (others := [step for step in steps if not math.isclose(step, steps[0], rel_tol=0.1)]):
            warn(
                f"The times of the training data rise by {steps[0]:g} in each frame, but these by {others[0]:g}. The "
                "network sees only frames, so resample the data, unless its times are merely in another unit."
            )

    # --- The dataset ---

    @property
    def _bin(self) -> float:
        """The seconds into which spikes are binned."""
        return float(self.dt if self.frame is None else self.frame)

    def _drawn(self, source: Any, count: int, purpose: int, streams: bool = False) -> Trials:
        if not callable(source):
            return source
        return draw_trials(source, count, np.random.default_rng([self.seed, purpose]), self.kind, self._bin, streams)

    @cached_property
    def _first_drawn(self) -> Trials:
        return self._drawn(self.data, self.train_trials, 11, streams=True)

    @cached_property
    def _stream(self) -> Stream | None:
        """If a function draws spikes to train on. Each epoch then has fresh trials, and `parts.train` is a sample."""
        if self.only_tests or not callable(self.data) or self._first_drawn.spikes is None:
            return None
        epochs = max(self.epochs, 1) if isinstance(self.epochs, int) else 1  # a search has yet to choose them
        return Stream(self.data, self.seed, self.kind, self._bin, self.train_trials * epochs)

    @cached_property
    def _sources(self) -> tuple[Trials, Trials | None]:
        """The data, and the test's own trials unless they are held out from it."""
        if self.only_tests:
            test = self._drawn(self.data, self.test_trials, 12)
            return test, test
        data = self._first_drawn if self._stream is None else self._stream.sample()
        if self.test is None and not callable(self.data):
            return data, None
        return data, self._drawn(self.data if self.test is None else self.test, self.test_trials, 12)

    def _dataset(self, trials: Trials, classes: np.ndarray | None) -> Dataset:
        """All have the frames of the longest, so that a result has one time axis."""
        frames = max(each.inputs.shape[1] for each in self._sources if each is not None)
        return as_dataset(trials.padded(frames), self.kind == "labels", classes)

    def _classes(self, data: Dataset, training: int) -> np.ndarray:
        if not data.has_labels or (self.given_coding is not None and not self.new_readout):
            return NOTHING
        classes, cases = data.classes(), int(data.known.sum()) if data.labels_change else training
        if not 2 <= len(classes) <= max(cases // 2, 2):
            raise InputError(
                f"There are {len(classes)} different labels in {training} training trials. Labels need two or more "
                "classes that recur, and negative ones among a trial's frames are not scored. For numbers, use "
                "kind='values'."
            )
        warn_of_look_alikes(classes)
        return classes

    @cached_property
    def parts(self) -> Parts:
        (source, own_test), given = self._sources, self.given_coding
        data = self._dataset(source, None if given is None or self.new_readout else given.classes)
        data = self.matched(data, "" if given is None else turned_hint(source.inputs.shape, len(given.input_scale)))
        if self.only_tests:
            assert given is not None
            test = replace(data, numbers=self.about_test("numbers", data.numbers))
            is_new = self.about_test("windowed", not self.repeats_test) and test.known.any()
            if is_new and source.targets.ndim == 1 and given.has_labels and not given.per_frame:
                test = replace(test, known=test.known & given.usual_frames(test, self.scored_frames)[:, :, None])
            if not callable(self.data):
                self.warn_of_leak(test)
            return Parts(data[:0].trimmed(), test, given)
        train, test = data, data
        if own_test is None:
            order = np.random.default_rng([self.seed, 7]).permutation(len(data))
            train, test = (
                data[np.sort(part)] for part in split(order, self.test_fraction, "trials", self.seen_among(data))
            )
        coding = self.coding_for(train.trimmed(), spread, self._classes(data, len(train)))
        if own_test is not None:
            hint = turned_hint(own_test.inputs.shape, len(coding.input_scale))
            test = coding.with_its_targets(coding.with_its_channels(self._dataset(own_test, coding.classes), hint))
            coding.check_classes(test, refuse=False)
        if not callable(self.data if self.test is None else self.test):
            self.warn_of_leak(test)
        return Parts(train.trimmed(), test, coding)

    @property
    def epoch_size(self) -> int:
        return self.train_trials if self._stream else len(self.parts.train)

    @property
    def training_lengths(self) -> np.ndarray:
        return self._stream.lengths if self._stream else super().training_lengths

    def training_trials(self, numbers: np.ndarray) -> Dataset:
        if self._stream is None:
            return super().training_trials(numbers)
        trials, coding = self._stream[numbers], self.parts.coding
        if trials.inputs.shape[1] > self.parts.train.frames:
            raise unrepeatable()
        data = as_dataset(trials.padded(self.parts.train.frames), self.kind == "labels", coding.classes)
        return coding.with_its_targets(coding.with_its_channels(data))

    def epoch_orders(self) -> list[np.ndarray]:
        if self._stream:
            return [np.arange(self.train_trials) + epoch * self.train_trials for epoch in range(self.epochs)]
        rng = np.random.default_rng([self.seed, 8])
        return [rng.permutation(len(self.parts.train)) for _ in range(self.epochs)]

    @property
    def last_frames(self) -> int | None:
        return self.scored_frames

    # --- The schedule ---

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

    def _arrivals(self) -> dict[str, tuple[int, int]]:
        """Each layer is read when a frame has come by its slowest path, and if possible before the next by any."""
        first, frame, output = int(any(self.memory)), self.steps("frame"), len(self.hidden) + 1
        delays: dict[tuple[int | str, int | str], int] = {(layer - 1, layer): 0 for layer in range(1, output + 1)}
        for each in self.connections:
            if isinstance(each.target, int) and (isinstance(each.source, str) or each.source < each.target):
                delays[each.source, each.target] = each.delay_steps(self.dt)
        arrivals = {"inputs": (0, 0), "input": (0, 0), "layer0": (first, first)}
        arrivals |= {f"memory{number}": (0, 1) for number in range(1, len(self.memory) + 1)}
        fastest: dict[int | str, int] = {0: first} | {name: late for name, (_, late) in arrivals.items()}
        slowest, models = dict(fastest), listed(self.neuron_model())
        for layer in range(1, output + 1):
            own = not models[min(layer, len(models)) - 1].is_instantaneous
            paths = [(source, delay + own) for (source, target), delay in delays.items() if target == layer]
            fastest[layer] = min(fastest.get(source, 0) + steps for source, steps in paths)
            slowest[layer] = max(slowest.get(source, 0) + steps for source, steps in paths)
            read = max(fastest[layer], slowest[layer] - frame + 1)
            arrivals[f"layer{layer}"] = (read - own, read)
        return arrivals

    def timing(self) -> dict[str, Any]:
        memory, frame, arrivals = int(any(self.memory)), self.steps("frame"), self._arrivals()
        warm_up, rule = self.warm_up_steps(), self.rule_model()
        if self.epochs and warm_up >= (shortest := int(self.parts.train.lengths.min())) * frame:
            warm_up = 0
            warn(
                f"The rule '{rule.name}' needs {rule.warm_up} to settle, but a trial is over after "
                f"{shortest * self.frame}. Plasticity does not wait, so its errors are unsettled. Use a longer frame."
            )
        return {
            "frame_steps": frame,
            "tail": math.ceil((memory + self.round_trip) / frame),
            "warm_up": warm_up,
            "pause": self.pause_steps,
            "memory_steps": memory,
            "target_delay": self.readout_steps + memory,
            "latency": arrivals[f"layer{len(self.hidden) + 1}"][1],
            "arrivals": arrivals,
        }

    # --- The network ---

    def idle(self) -> dict[str, str]:
        reasons = super().idle() | ({} if any(self.memory) else {"learn_memory": "there is no memory layer"})
        if self.test is not None or callable(self.data):
            reasons["test_fraction"] = "the test has trials of its own"
        if not callable(self.data):
            reasons["train_trials"] = "the data is not drawn by a function"
        if not callable(self.data if self.test is None else self.test):
            reasons["test_trials"] = "the test is not drawn by a function"
        if callable(self.data) and (self.test is None or callable(self.test)):
            reasons |= dict.fromkeys(("missing", "decimal", "sheet"), "the trials are drawn by a function")
        return reasons

    def identifying(self) -> dict[str, Any]:
        """The second release made every training trial as long as the test's, or as the arrays were."""
        was_padded = not self.only_tests and self.parts.train.frames != self.parts.test.frames
        return super().identifying() | ({"training_ignores_padding": True} if was_padded else {})

    def _memory_scale(self) -> tuple[int, float]:
        """The frames that the default memory is made for, and its fastest turn. Late errors must still point right."""
        carried = {} if self.given_network is None else self.given_network.carried
        turn = 1.5 if self.steps("frame") > self.round_trip else 0.3
        return carried.get("trained_frames", self.parts.train.frames), carried.get("fastest_turn", turn)

    def default_memory(self) -> NeuronModel:
        frames, fastest_turn = self._memory_scale()
        return trial_memory(frames, self.frame, fastest_turn)

    def network_options_of_task(self) -> dict[str, Any]:
        return {"learn_memory": self.learn_memory}

    def default_rate(self) -> float:
        """The longer a trial, the more of Adam's steps point the same way."""
        steps = self.parts.train.frames * max(self.steps("frame") - self.pause_steps, 1)
        rate = USUAL_RATE * (min(self.batch, 50) / 20) ** 0.5 * min(1, 40 / steps)
        if self.update_every == "trial":
            rate = TRIAL_RATE * (min(self.batch, 50) / 8) ** 0.5
        elif self.has_spiking_memory:
            rate /= SPIKING_CAUTION
        return float(f"{rate / 30 if only_lag(self.neuron_model()) else rate:.2g}")

    def for_tuning(self) -> dict[str, Any]:
        return super().for_tuning() | ({} if callable(self.data) else {"data": self.data[self.parts.train.numbers]})

    # --- The result ---

    def about_data(self) -> Variables:
        test, coding, source = self.parts.test, self.parts.coding, self._sources[1] or self._sources[0]
        frames, fastest_turn = self._memory_scale()
        drawn = callable(self.data if self.test is None else self.test)
        memory = {"trained_frames": labelled((), frames), "fastest_turn": labelled((), fastest_turn)}
        return trial_results.variables_of(test, coding, source, float(self.frame), drawn) | memory

    @classmethod
    def for_testing(cls, result: Result, data: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        changes, notes = super().for_testing(result, data)
        return changes | ({} if callable(as_draw(data)) else {"test_trials": 500}), notes

    @classmethod
    def learned_from(cls, result: Result, coding: Coding) -> tuple[Coding, dict[str, Any]]:
        return trial_results.learned_from(result, coding)

    @classmethod
    def own_test(cls, result: Result) -> tuple[Any, dict[str, Any]]:
        return trial_results.own_test(result)

    def describe(self) -> str:
        train, test, coding = self.parts.train, self.parts.test, self.parts.coding
        if self.only_tests:
            return f"Trials: {len(test):,} to test on"
        shortest, longest = train.lengths.min(), train.lengths.max()
        use = "fresh ones in each epoch" if self._stream else "to train on"
        each = "a frame" if coding.per_frame else "a trial"
        what = f"one of {coding.width} labels {each}" if coding.has_labels else f"{coding.width} values"
        share = (train.known & train.last(self.scored_frames)).any(axis=-1).sum() / train.lengths.sum()
        return (
            f"Trials: {self.epoch_size:,} {use} and {len(test):,} to test on\n"
            f"Inputs: {train.channel_count} channel{'s' * (train.channel_count != 1)}, "
            f"{shortest if shortest == longest else f'{shortest} to {longest}'} frames\n"
            f"Target: {what}, scored in {share:.0%} of the frames"
        )


trials = Task("trials", TrialsSettings, build, plot, positional=["data"], objective=objective)
