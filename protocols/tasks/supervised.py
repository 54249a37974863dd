"""What `fit` and `trials` share: a network learns from a dataset, and is scored on another."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from brian2 import NeuronGroup, linked_var

from neuron_models import InputError
from neuron_models.errors import warn
from plasticity.objectives import LOSSES, only_where_scored

from .. import scores, trained
from ..dataset import NOTHING, Coding, Dataset, Parts, label_name
from ..running import values
from ..running.backends import is_standalone
from ..running.experiment import Experiment, Variables, check_size
from ..running.loading import unit_name
from ..running.settings import SEARCH, MemorySettings, setting
from ..running.snapshots import NeuronStates
from ..running.stopping import is_still_improving
from ..schedule import ALWAYS, Schedule
from ..storage.result import TEST_START, Result, labelled
from .feeding import Feeder
from .presenting import Showing, in_slots
from .sequences import Score, learning_network

# How a test is shown: each trial from rest; all as one series from rest; or straight after the training's last rows.
APART, IN_ORDER, FOLLOWING = "apart", "in order", "following"
NEW_READOUT = " To learn other targets with this network, pass new_readout=True."
CODING_ARRAYS = ("input_offset", "input_scale", "classes", "target_offset", "target_scale")
_marks = values.several(lambda name, value: str(value).strip(), 0, split=False)


def as_given(name: str, value: Any) -> Any:
    """For data, which `complete` reads, since how depends on other settings."""
    return value


def read_epochs(name: str, value: Any) -> int | str:
    if isinstance(value, str) and value.strip() == SEARCH:
        return SEARCH
    try:
        return int(values.whole(0, 100_000)(name, value))
    except InputError as error:
        raise InputError(f"{error} Or give '{SEARCH}'.") from None


def _read_class_weights(name: str, value: Any) -> str | dict[str, float]:
    if isinstance(value, str) and value.strip() == "balanced":
        return "balanced"
    if isinstance(value, str) and "=" in value:
        value = dict(pair.strip().partition("=")[::2] for pair in value.split(","))
    if not isinstance(value, Mapping):
        raise InputError(
            f"{name} = {value!r} is not possible. Give 'balanced', or a weight for each label, as in "
            "{'hit': 5, 'miss': 1} or hit=5,miss=1."
        )
    return {label_name(label): values.number()(f"{name}[{label!r}]", weight) for label, weight in value.items()}


@dataclass(frozen=True, kw_only=True)
class DataSettings(MemorySettings):
    """Those of a task that learns from the user's data. In a run that only tests, all of `data` is the test."""

    unit: ClassVar[str] = "trials"
    resets_in_training: ClassVar[bool] = True
    training_only: ClassVar[tuple[str, ...]] = (
        *MemorySettings.training_only,
        *("epochs", "test_fraction", "train_trials", "new_readout"),
    )

    data: Any = setting(None, as_given)
    test: Any = setting(None, as_given, "data to test on, in the same form (a held-out part of data)", added=True)
    kind: Any = setting(None, values.text)
    loss: Any = setting(None, values.choice(LOSSES), "squared-error or cross-entropy (cross-entropy for labels)")
    hidden: tuple[int, ...] = setting((100,))
    batch: int = setting(1)
    epochs: int = setting(10)
    class_weights: Any = setting(
        None, _read_class_weights, "'balanced', or each label's weight in the loss, as hit=5,miss=1", added=True
    )
    curve_points: int = setting(
        0, values.whole(0, 1000), "times in the training at which to test too, for a held-out curve", added=True
    )
    new_readout: bool = setting(
        False, values.flag, "with weights, start the output layer afresh, for other classes or targets", added=True
    )

    missing: tuple[str, ...] = setting(
        (), _marks, "further values that mark a gap, such as -999", many=True, added=True
    )
    decimal: str | None = setting(None, values.choice(".,"), "the decimal mark; the other marks thousands", added=True)
    sheet: str | None = setting(None, values.text, "of an Excel file (the first)", added=True)

    # --- What each protocol says ---

    @cached_property
    def parts(self) -> Parts:
        raise NotImplementedError

    def epoch_orders(self) -> list[np.ndarray]:
        """For each epoch, the order of the training trials."""
        raise NotImplementedError

    @property
    def epoch_size(self) -> int:
        return len(self.parts.train)

    def training_trials(self, numbers: np.ndarray) -> Dataset:
        """Those of these numbers in `epoch_orders`. Where they are drawn as needed, `parts` has only a sample."""
        return self.parts.train[numbers]

    def timing(self) -> dict[str, Any]:
        """The fields of the `Schedule` that say what happens within a sequence."""
        raise NotImplementedError

    def labelled_as(self, variables: Variables) -> Variables:
        """The result's variables, from those with the axes trial, time, channel and output."""
        return variables

    def about_data(self) -> Variables:
        """The result's further variables, such as the numbers of the test trials."""
        raise NotImplementedError

    @classmethod
    def learned_from(cls, result: Result, coding: Coding) -> tuple[Coding, dict[str, Any]]:
        """A result's whole coding, from its scales and classes; and what else its network needs.

        That includes `seen`, the fingerprints of the trials that it was trained on and not tested on.
        """
        raise NotImplementedError

    @classmethod
    def own_test(cls, result: Result) -> tuple[Any, dict[str, Any]]:
        """The data of a result's test, and notes on how it was shown."""
        raise NotImplementedError

    @property
    def test_layout(self) -> str:
        return APART

    @property
    def last_frames(self) -> int | None:
        """How many frames at the end of a trial are scored, if not all."""
        return None

    @property
    def records_frames(self) -> bool:
        """Whether neurons are recorded once in each frame of the test, and not every `record_interval`."""
        return True

    def network_options_of_task(self) -> dict[str, Any]:
        return {}

    # --- Going on from a trained network ---

    @classmethod
    def carried_by(cls, result: Result) -> dict[str, Any]:
        data, earlier = result.data, getattr(result.settings["weights"], "carried", {})
        if trained.is_evaluation(result):
            return dict(earlier)
        arrays: dict[str, Any] = {name: data[name].values if name in data else NOTHING for name in CODING_ARRAYS}
        arrays["classes"] = arrays["classes"].astype(str) if arrays["classes"].dtype == object else arrays["classes"]
        coding, own = cls.learned_from(result, Coding(**arrays))
        seen = own.pop("seen") if result.settings["epochs"] else NOTHING
        seen = np.union1d(earlier.get("seen", NOTHING).astype(np.int64), seen.astype(np.int64))
        return own | {"coding": coding.as_plain(), "kind": result.settings["kind"], "seen": seen}

    @classmethod
    def for_testing(cls, result: Result, data: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        changes: dict[str, Any] = {"epochs": 0, "test": None, "data": data}
        if "class_weight" in result.data:
            weights = zip(result["class"].values.tolist(), result["class_weight"].values.tolist(), strict=True)
            changes["class_weights"] = dict(weights)
        if data is not None:
            return changes, {}
        changes["data"], notes = cls.own_test(result)
        return changes, notes

    @cached_property
    def given_coding(self) -> Coding | None:
        carried = self.given_network.carried if self.given_network is not None else {}
        return Coding.from_plain(carried["coding"]) if "coding" in carried else None

    def seen_among(self, data: Dataset) -> np.ndarray:
        """Which of these trials the given network has learned from."""
        seen = self.given_network.carried.get("seen", NOTHING) if self.given_network is not None else NOTHING
        return np.isin(data.fingerprints(), seen) if seen.size and data.known.any() else np.zeros(len(data), bool)

    def starts_anew(self, key: str) -> bool:
        output = rf"((synapses|bias|layer)(\w+_)?{len(self.hidden) + 1}(_\d+)?|direct\d+)(_copies)?"
        return self.new_readout and bool(re.fullmatch(output, key.partition(".")[0]))

    def matched(self, data: Dataset, hint: str = "") -> Dataset:
        """New data in the order of the given network's channels and targets, if there is one."""
        coding = self.given_coding
        if coding is None:
            return data
        data, remedy = coding.with_its_channels(data, hint), "" if self.only_tests else NEW_READOUT
        if self.new_readout:
            return data
        data = coding.with_its_targets(data, remedy)
        coding.check_classes(data, not self.repeats_test, remedy)
        return data

    def coding_for(self, train: Dataset, scale: Callable[[np.ndarray], np.ndarray], classes: np.ndarray) -> Coding:
        """That of the given network; or else that of the training trials."""
        if self.given_coding is not None and self.only_tests:
            return self.given_coding
        if self.given_coding is not None:
            return (
                self.given_coding.with_targets(train, classes)
                if self.new_readout
                else self.given_coding.with_timing(train)
            )
        if self.weights is not None and self.given_network is None:
            warn(
                "The given weights are plain arrays, so the inputs are scaled and the classes ordered by this data. "
                "To keep the trained network's coding, give weights=result, or result.evaluate(weights=arrays)."
            )
        return Coding.of(train, scale, classes)

    def warn_of_leak(self, test: Dataset) -> None:
        if not self.repeats_test and (count := int(self.seen_among(test).sum())):
            warn(
                f"The network has been trained on {count:,} of the {len(test):,} {self.unit} of this test, so its "
                f"scores do not show how it does on new {self.unit}."
            )

    # --- The loss ---

    def choose_loss(self) -> None:
        if self.loss is None:
            self._set("loss", "cross-entropy" if self.kind == "labels" else "squared-error")
        if self.loss == "cross-entropy" and self.kind != "labels":
            raise InputError(
                f"The cross-entropy needs labels, but kind = '{self.kind}'. Use --kind labels, or the squared error."
            )
        if self.class_weights is not None and self.kind != "labels":
            raise InputError(
                f"class_weights needs labels, but kind = '{self.kind}'. Use --kind labels, or leave it out."
            )

    def weight_of_each_class(self) -> np.ndarray | None:
        """Balanced weights give each class the same share of the training's scored frames."""
        train, coding = self.parts.train, self.parts.coding
        if self.class_weights is None:
            return None
        if self.class_weights == "balanced":
            counts = (coding.targets(train) * train.last(self.last_frames)).sum(axis=(0, 1))
            return np.where(counts > 0, counts.sum() / (counts > 0).sum() / np.maximum(counts, 1), 1)
        weights, places = np.ones(coding.width), coding.places_of(np.array(list(self.class_weights), str))
        if (places < 0).any():
            raise InputError(
                f"class_weights has the label '{list(self.class_weights)[places.argmin()]}', but the classes are "
                f"{coding.classes[:20].tolist()}. Name those."
            )
        weights[places] = list(self.class_weights.values())
        return weights

    def idle(self) -> dict[str, str]:
        reasons = {} if self.given_network is not None else {"new_readout": "no trained network is given as weights"}
        return super().idle() | reasons | ({} if self.test is None else {"test_fraction": "the test has its own data"})

    def for_tuning(self) -> dict[str, Any]:
        return super().for_tuning() | {"test": None, "curve_points": 0}


def objective(metrics: Mapping[str, Any]) -> float:
    return float(metrics.get("test_weighted_loss", metrics["test_loss"]))


def _plan(settings: DataSettings) -> tuple[Schedule, np.ndarray, np.ndarray]:
    """The schedule, each copy's trial in each sequence, and the trials of the test.

    The trials are numbered through: first those for training, then the context, then the test.
    """
    parts, batch, layout = settings.parts, settings.batch, settings.test_layout
    epoch = max(math.ceil(settings.epoch_size / batch), 1)
    training, context = epoch * settings.epochs, 0 if parts.context is None else len(parts.context)
    check_size(settings, [1, 1], 1, training, training * batch)
    epochs = settings.epoch_orders()
    shown = max([len(parts.train), *(trials.max() + 1 for trials in epochs)]) + np.arange(context + len(parts.test))
    test_order = np.repeat(shown[:, None], batch, axis=1) if layout == IN_ORDER else in_slots(shown, batch)
    order = np.concatenate([*(in_slots(trials, batch) for trials in epochs), test_order])
    resets = {APART: range(training, ALWAYS.stop), IN_ORDER: range(training, training + 1), FOLLOWING: range(0)}
    schedule = Schedule(
        training=training,
        epoch=epoch,
        frames=parts.train.frames if training else parts.test.frames,
        test_frames=parts.test.frames,
        first_traced=training + context,
        resets=ALWAYS if settings.resets_in_training else resets[layout],
        from_rest=not _given_states(settings),
        series=range(context, len(order)) if not training and layout != APART and batch == 1 else None,
        **settings.timing(),
    )
    return schedule, order, shown[context:]


def _given_states(settings: DataSettings) -> Mapping[str, np.ndarray]:
    """The state of the neurons when the test that is repeated began."""
    return settings.about_test("states", {}) if settings.test_layout == FOLLOWING else {}


def neurons_differ(settings: DataSettings) -> bool:
    """Whether they are of another model than those of the given network, whose states then mean nothing."""
    assert settings.given_network is not None
    models = {"neuron", "equations", "dt", *trained.MEMORY_SETTINGS}
    return bool(models & trained.differing(settings.given_network, settings.as_dict()))


def _check_size(settings: DataSettings, sizes: list[int], steps: int) -> None:
    parts = settings.parts
    frames = (len(parts.train) + len(parts.test)) * max(parts.train.frames, parts.test.frames)
    stored = frames * (parts.test.inputs.shape[2] + 2 * sizes[-1]) / 2
    check_size(settings, [sizes[0], *(4 * n for n in settings.memory if n), *sizes[1:]], settings.batch, steps, stored)


def _test_scores(settings: DataSettings, outputs: np.ndarray) -> scores.Scores:
    test, coding = settings.parts.test, settings.parts.coding
    scored = test.known & test.last(settings.last_frames)
    if coding.has_labels:
        weights = settings.weight_of_each_class()
        metrics, variables = scores.label_scores(
            coding, test, outputs, scored, settings.loss, settings.last_frames, weights
        )
    else:
        metrics, variables = scores.value_scores(coding, test, outputs, scored)
    return metrics, variables | {
        "outputs": labelled(("trial", "time", "output"), outputs),
        "scored": labelled(("trial", "time"), scored.any(axis=-1)),
    }


def _coding_variables(coding: Coding) -> Variables:
    arrays = {name: getattr(coding, name) for name in CODING_ARRAYS}
    return {name: labelled("channel" if "input" in name else "output", a) for name, a in arrays.items() if a.size}


def _rows(settings: DataSettings, part: Dataset) -> dict[str, np.ndarray]:
    """What the network is shown of some trials, each as (trial, time, width)."""
    coding, weights = settings.parts.coding, settings.weight_of_each_class()
    targets, scored = coding.targets(part), (part.known & part.last(settings.last_frames)) * np.ones(coding.width)
    scored = scored if weights is None else scored * (targets @ weights)[:, :, None]
    return {"targets": targets, "scored": scored, "inputs": coding.inputs(part)}


def _delays(schedule: Schedule) -> dict[str, int]:
    return {"targets": schedule.target_delay, "scored": schedule.target_delay, "inputs": 0}


def _tabled(settings: DataSettings, showing: Showing) -> dict[str, NeuronGroup]:
    """Groups that look their rows up in tables of all trials."""
    parts, delays = settings.parts, _delays(showing.schedule)
    rows = [_rows(settings, part) for part in (parts.train, parts.context, parts.test) if part is not None]
    if not showing.schedule.tail and (rows[0]["scored"] == 1).all():
        del delays["scored"]
    return {name: showing.present(name, [each[name] for each in rows], delay) for name, delay in delays.items()}


def _fed(settings: DataSettings, showing: Showing, steps: int) -> dict[str, NeuronGroup]:
    """Groups that are handed each sequence's rows as it comes, for inputs that are spikes."""
    parts, schedule, order = settings.parts, showing.schedule, showing.order
    first_tested, frames = order[schedule.training :].min(), schedule.test_frames

    def rows_of(sequence: int) -> dict[str, np.ndarray]:
        is_test, numbers = sequence >= schedule.training, order[sequence]
        return _rows(settings, parts.test[numbers - first_tested] if is_test else settings.training_trials(numbers))

    def input_changes(part: Dataset) -> int:
        """A spike makes two, and a function that ignores its generator may draw some more than it did."""
        return frames * part.channel_count if part.spikes is None else 3 * part.spikes.most_in_a_trial

    most = dict.fromkeys(("targets", "scored"), frames * parts.coding.width)
    most["inputs"] = max(input_changes(parts.train), input_changes(parts.test))
    return Feeder(showing.circuit, schedule, rows_of, _delays(schedule), most, steps, is_standalone(settings)).groups


def build(settings: DataSettings) -> Experiment:
    parts, coding, batch = settings.parts, settings.parts.coding, settings.batch
    schedule, order, tested = _plan(settings)
    steps = schedule.training_steps + (len(order) - schedule.training) * schedule.test_sequence_steps
    sizes = [len(coding.input_scale), *settings.hidden, coding.width]
    _check_size(settings, sizes, steps)
    circuit = schedule.circuit(settings)
    showing = Showing(circuit, schedule, order, tested)

    has_events = parts.train.spikes is not None or parts.test.spikes is not None
    groups = _fed(settings, showing, steps) if has_events else _tabled(settings, showing)
    links = {name: groups[key] for name, key in (("y", "targets"), ("scored", "scored")) if key in groups}

    before = set(circuit.groups)
    first, network = learning_network(
        settings,
        circuit,
        sizes,
        batch=batch,
        loss=only_where_scored(LOSSES[settings.loss]) if "scored" in links else LOSSES[settings.loss],
        input_equations="r : 1 (linked)",
        output_equations="\n".join(f"{name} : 1 (linked)" for name in links),
        **settings.network_options_of_task(),
    )
    output = network.layers[-1]
    first.r = linked_var(groups["inputs"], "shown")
    for name, presenter in links.items():
        setattr(output, name, linked_var(presenter, "shown"))
    states = NeuronStates(circuit, [group for name, group in circuit.groups.items() if name not in before])
    states.restore(_given_states(settings))
    if settings.test_layout == FOLLOWING and schedule.training:
        states.note_at(schedule.training_steps)

    score = Score(circuit, output, {"cost": "cost_pre"})
    scored_frames = (parts.train.known & parts.train.last(settings.last_frames)).any(axis=-1).sum()
    samples = max(scored_frames / max(len(parts.train), 1) * schedule.epoch * batch, 1)

    def recorder(group: NeuronGroup, variable: str, name: str) -> Callable[[], np.ndarray]:
        read = showing.recorder(group, variable, name)
        return lambda: np.where(parts.test.running[:, :, None], read(), np.nan)

    def record(group: NeuronGroup, variable: str) -> Callable[[], xr.Variable]:
        read, axes = (
            recorder(group, variable, f"record_{group.name}_{variable}_of"),
            ("trial", "time", f"{group.name}_neuron"),
        )
        unit = unit_name(group.variables[variable].dim)
        return lambda: settings.labelled_as({"recorded": labelled(axes, read(), unit)})["recorded"]

    answers = recorder(output, "r", "answers")

    def collect() -> tuple[Variables, Variables]:
        metrics, variables = _test_scores(settings, answers())
        numbers = {"kind": settings.kind, **metrics, "learning_rate": settings.rate}
        losses = score["cost"][: settings.epochs] / samples
        variables |= _coding_variables(coding) | {
            "epoch": labelled("epoch", np.arange(1, settings.epochs + 1)),
            "train_loss": labelled("epoch", losses),
            "still_improving": labelled((), is_still_improving(losses)),
        }
        start = {TEST_START + key: labelled(TEST_START + key + "_element", each) for key, each in states.read().items()}
        return {name: labelled((), value) for name, value in numbers.items()}, settings.labelled_as(
            variables
        ) | settings.about_data() | start

    stable = ", and check that the memory neuron is stable" if any(settings.memory) else ""
    return Experiment(
        circuit,
        [network],
        steps=steps,
        epoch_steps=max(schedule.sequence_steps * schedule.epoch, 500),
        status=lambda: (None, score.latest(int(samples)) if schedule.training else ""),
        collect=collect,
        remedy=f"Try a lower learning rate (it is {settings.rate:g}){stable}.",
        record=record if settings.records_frames else None,
    )
