"""The settings that `fit` and `trials` share, and how they go on from a trained network."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from neuron_models import InputError
from neuron_models.errors import warn
from plasticity.objectives import LOSSES

from .. import trained
from ..dataset import NOTHING, Coding, Dataset, Parts, label_name
from ..running import values
from ..running.experiment import Variables
from ..running.settings import SEARCH, MemorySettings, setting
from ..storage.result import Result

# How a test is shown: each trial from rest; all as one series from rest; or straight after the training's last rows.
APART, IN_ORDER, FOLLOWING = "apart", "in order", "following"
NEW_READOUT = " To learn other targets with this network, pass new_readout=True."
CODING_ARRAYS = ("input_offset", "input_scale", "classes", "target_offset", "target_scale")
_marks = values.takes("MARK")(values.several(lambda name, value: str(value).strip(), 0, split=False))


@values.takes("FILE")
def as_given(name: str, value: Any) -> Any:
    """For data, which `complete` reads, since how depends on other settings."""
    return value


@values.takes("N")
def read_epochs(name: str, value: Any) -> int | str:
    if isinstance(value, str) and value.strip() == SEARCH:
        return SEARCH
    try:
        return int(values.whole(0, 100_000)(name, value))
    except InputError as error:
        raise InputError(f"{error} Or give '{SEARCH}'.") from None


@values.takes("WEIGHTS")
def _read_class_weights(name: str, value: Any) -> str | dict[str, float]:
    if isinstance(value, str) and value.strip() == "balanced":
        return "balanced"
    if isinstance(value, str) and "=" in value:
        value = dict(pair.strip().partition("=")[::2] for pair in value.split(","))
    if not isinstance(value, Mapping):
        raise InputError(
            f"{name} = {value!r} is not possible. Give 'balanced', or a weight for each label, as in "
            "class_weights={'hit': 5, 'miss': 1}."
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
    test: Any = setting(
        None,
        as_given,
        "Separate data to test on, in any form that `data` takes. All of `data` is then used for training. By "
        "default a part of `data` is held out, or a function draws fresh trials.",
        added=True,
    )
    kind: Any = setting(None, values.text)
    loss: Any = setting(
        None,
        values.choice(LOSSES),
        "What learning lowers: 'squared-error' or 'cross-entropy'. By default it is the cross-entropy for labels, "
        "and the squared error for numbers.",
    )
    hidden: tuple[int, ...] = setting((100,))
    batch: int = setting(1)
    epochs: int = setting(10)
    class_weights: Any = setting(
        None,
        _read_class_weights,
        "How much each class counts in the training loss. `class_weights='balanced'` gives all classes the same "
        "share, however rare they are, and `class_weights={'hit': 5, 'miss': 1}` sets the weights. By default every "
        "label has the weight 1.",
        added=True,
    )
    curve_points: int = setting(
        0,
        values.whole(0, 1000),
        "At how many points of the training to test as well. This adds a held-out learning curve, 'held_out_loss', "
        "and changes no other result.",
        added=True,
    )
    new_readout: bool = setting(
        False,
        values.flag,
        "Whether the trained network in `weights` gets a fresh output layer, so that it can learn other classes or "
        "targets.",
        added=True,
    )

    missing: tuple[str, ...] = setting(
        (),
        _marks,
        "Further values that mark a gap in the data, as in `missing=-999`. By default only empty cells and the "
        "usual marks, such as NaN, are gaps.",
        many=True,
        added=True,
    )
    decimal: str | None = setting(
        None,
        values.takes("MARK")(values.choice(".,")),
        "The decimal mark of a text file, '.' or ','. The other one is then taken to mark thousands. By default it "
        "is inferred, and a file that leaves it in doubt is refused.",
        added=True,
    )
    sheet: str | None = setting(
        None, values.text, "The name of the sheet to read from an Excel file. By default it is the first.", added=True
    )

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

    @property
    def training_lengths(self) -> np.ndarray:
        """The frames of each trial, by its number in `epoch_orders`."""
        return self.parts.train.lengths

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
        if not seen.size or not data.known.any():
            return np.zeros(len(data), bool)
        return np.isin([data.fingerprints(), data.fingerprints(with_targets=False)], seen).any(axis=0)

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
                f"The cross-entropy needs labels, but kind = '{self.kind}'. Use kind='labels', or the squared error."
            )
        if self.class_weights is not None and self.kind != "labels":
            raise InputError(
                f"class_weights needs labels, but kind = '{self.kind}'. Use kind='labels', or leave it out."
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


def neurons_differ(settings: DataSettings) -> bool:
    """Whether they are of another model than those of the given network, whose states then mean nothing."""
    assert settings.given_network is not None
    models = {"neuron", "equations", "dt", *trained.MEMORY_SETTINGS}
    return bool(models & trained.differing(settings.given_network, settings.as_dict()))
