"""What a result of `trials` keeps of its data, and how a later run reads that back."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from neuron_models import InputError

from ..dataset import NOTHING, Coding, Dataset, Window
from ..running.experiment import Variables
from ..storage.axes import uneven
from ..storage.plain import NotStored
from ..storage.result import Result, labelled
from ..storage.spikes import SpikeEvents
from ..storage.trials import Trials, pad
from ..trained import noted
from .data_settings import CODING_ARRAYS
from .trial_data import as_dataset

# The result's own names, which a coordinate of the data must not take.
_TAKEN = {
    *("time", "channel", "output", "outputs", "class", "classes", "epoch", "kind"),
    *("lengths", "scored", "predicted", "actual", "probabilities", "confusion", "actual_class", "predicted_class"),
    *("trial_number", "class_weight", "learning_rate", "train_loss", "test_loss", "test_accuracy"),
    *("trained_frames", "fastest_turn", "frames_with_labels", *CODING_ARRAYS),
}


def variables_of(test: Dataset, coding: Coding, source: Trials, frame: float, drawn: bool) -> Variables:
    """Trials that were `drawn` are kept whole, since no result holds the function."""
    variables = {
        "trial": labelled("trial", test.coordinates.get("trial", test.numbers)),
        "time": labelled("time", (np.arange(test.frames) + 1) * frame, "s"),
        "lengths": labelled("trial", test.lengths),
    }
    variables |= {
        axis: labelled(axis, n) for axis, n in (("channel", coding.channels), ("output", coding.outputs)) if n
    }
    if coding.has_labels:
        axis = "frame_from_start" if coding.window.counted_from == "start" else "frame_from_end"
        variables["frames_with_labels"] = labelled(axis, coding.window.frames)
        variables["frames_with_labels"].attrs |= {
            "counted_from": coding.window.counted_from,
            "per_frame": int(coding.per_frame),
        }
    if drawn:
        source = source.padded(test.frames)
        variables["test_inputs"] = labelled(("trial", "time", "test_channel"), source.inputs)
        variables["test_targets"] = labelled(("trial", "time", "test_output")[: source.targets.ndim], source.targets)
        if source.spikes is not None:
            variables |= {
                f"test_spike_{name}": labelled(() if name == "channels" else f"test_spike_{name}_place", value)
                for name, value in vars(source.spikes).items()
            }
        variables |= {"test_channel": labelled("test_channel", source.channels)} if source.channels else {}
    coordinates = {
        f"data_{name}" if name in _TAKEN else name: labelled("trial", each)
        for name, each in test.coordinates.items()
        if name != "trial"
    }
    coordinates |= {"trial_number": labelled("trial", test.numbers)} if "trial" in test.coordinates else {}
    coordinates |= (
        {} if source.times is None else {"data_time": labelled("time", pad(source.times[None], test.frames)[0])}
    )
    for variable in coordinates.values():
        variable.attrs["is_coordinate"] = True
    return variables | coordinates


def time_step(times: np.ndarray | None) -> float:
    """The usual one of the data's own times; 0 if it has none."""
    steps = np.diff([] if times is None else times)
    return uneven(steps[np.isfinite(steps)])[1]


def _numbers(result: Result) -> np.ndarray:
    """The places of the test trials in the data."""
    return np.asarray(result["trial_number" if "trial_number" in result.data.coords else "trial"].values)


def learned_from(result: Result, coding: Coding) -> tuple[Coding, dict[str, Any]]:
    found, settings = result.data, result.settings
    channels, outputs = (tuple(map(str, found[a].values)) if a in found else () for a in ("channel", "output"))
    coding = replace(coding, channels=channels, outputs=outputs)
    if coding.has_labels:
        stored = found["frames_with_labels"]
        window = Window(stored.values, stored.attrs.get("counted_from", "end"))
        if "counted_from" not in stored.attrs:  # format 2 always counted from the end
            in_test = Window.of(found["scored"].values, found["lengths"].values)
            window = window if in_test.counted_from == "end" else in_test
        coding = replace(coding, window=window, per_frame=bool(stored.attrs.get("per_frame", 0)))
    own = {name: found[name].item() for name in ("trained_frames", "fastest_turn") if name in found}
    own |= {"time_step": time_step(found["data_time"].values)} if "data_time" in found else {}
    if isinstance(settings["data"], NotStored):
        return coding, own | {"seen": NOTHING}
    data = as_dataset(settings["data"], coding.has_labels, coding.classes)
    held_out = np.isin(np.arange(len(data)), _numbers(result) if settings["test"] is None else NOTHING)
    return coding, own | {"seen": coding.with_its_targets(coding.with_its_channels(data)).trained_on(held_out)}


def own_test(result: Result) -> tuple[Any, dict[str, Any]]:
    found, settings, numbers = result.data, result.settings, _numbers(result)
    source = settings["data"] if settings["test"] is None else settings["test"]
    if "test_inputs" in found:
        targets = found["test_targets"].values
        channels = tuple(map(str, found["test_channel"].values)) if "test_channel" in found else ()
        source = Trials(
            found["test_inputs"].values, targets.astype(str) if targets.dtype == object else targets, channels
        )
        if "test_spike_starts" in found:
            arrays = (found[f"test_spike_{name}"].values for name in ("starts", "frames", "indices"))
            events = SpikeEvents(int(found["test_spike_channels"]), *arrays)
            source = replace(source, spikes=events, frame=float(settings["frame"]))
    elif isinstance(source, NotStored):
        raise InputError(
            f"This result is from an earlier release, and lacks the test trials that '{source}' drew. Give the "
            f"function again, as in evaluate({source}), and it draws the same ones."
        )
    elif len(source) > len(numbers):
        source = source[numbers]
    notes = {"numbers": numbers, "windowed": noted(result, "windowed", noted(result, "new", False))}
    return source.padded(found.sizes["time"]), notes
