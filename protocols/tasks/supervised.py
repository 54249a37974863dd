"""The run of `fit` and `trials`: a network learns from a dataset, and is scored on another."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr
from brian2 import NeuronGroup, linked_var

from neuron_models.errors import warn
from plasticity.objectives import LOSSES, only_where_scored
from plasticity.without_errors import learns_without_errors

from .. import scores
from ..dataset import Coding, Dataset
from ..running.backends import is_standalone
from ..running.experiment import Experiment, Variables, check_size
from ..running.loading import unit_name
from ..running.snapshots import NeuronStates
from ..running.stopping import is_still_improving
from ..schedule import ALWAYS, Schedule, within
from ..storage.result import TEST_START, labelled
from ..storage.spikes import SpikeEvents
from .data_settings import APART, CODING_ARRAYS, FOLLOWING, IN_ORDER, DataSettings
from .feeding import Feeder
from .presenting import Showing, in_slots
from .sequences import Score, learning_network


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
    is_series = layout != APART and (settings.kind == "series" or any(settings.memory))
    schedule = Schedule(
        training=training,
        epoch=epoch,
        frames=parts.train.frames if training else parts.test.frames,
        test_frames=parts.test.frames,
        first_traced=training + context,
        resets=ALWAYS if settings.resets_in_training else resets[layout],
        from_rest=not _given_states(settings),
        series=range(context, len(order)) if is_series and not training and batch == 1 else None,
        **settings.timing(),
    )
    return schedule, order, shown[context:]


def _given_states(settings: DataSettings) -> Mapping[str, np.ndarray]:
    """The state of the neurons when the test that is repeated began."""
    return settings.about_test("states", {}) if settings.test_layout == FOLLOWING else {}


def _check_size(settings: DataSettings, sizes: list[int], steps: int) -> None:
    parts = settings.parts
    frames = (len(parts.train) + len(parts.test)) * max(parts.train.frames, parts.test.frames)
    stored = frames * (parts.test.inputs.shape[2] + 2 * sizes[-1]) / 2
    check_size(settings, [sizes[0], *(4 * n for n in settings.memory if n), *sizes[1:]], settings.batch, steps, stored)


def _is_scored(settings: DataSettings, part: Dataset) -> np.ndarray:
    return np.asarray(part.known & part.last(settings.last_frames))


def _test_scores(settings: DataSettings, outputs: np.ndarray) -> scores.Scores:
    test, coding = settings.parts.test, settings.parts.coding
    scored = _is_scored(settings, test)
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


def _target_rows(settings: DataSettings, part: Dataset) -> dict[str, np.ndarray]:
    """What the network is taught in some trials, each as (trial, time, width)."""
    coding, weights = settings.parts.coding, settings.weight_of_each_class()
    targets, scored = coding.targets(part), _is_scored(settings, part) * np.ones(coding.width)
    scored = scored if weights is None else scored * (targets @ weights)[:, :, None]
    return {"targets": targets, "scored": scored}


def _delays(schedule: Schedule) -> dict[str, int]:
    return {"targets": schedule.target_delay, "scored": schedule.target_delay, "inputs": 0}


def _tabled(settings: DataSettings, showing: Showing) -> dict[str, NeuronGroup]:
    """Groups that look their rows up in tables of all trials."""
    parts, delays = settings.parts, _delays(showing.schedule)
    shown = (part for part in (parts.train, parts.context, parts.test) if part is not None)
    rows = [_target_rows(settings, part) | {"inputs": parts.coding.inputs(part)} for part in shown]
    if not showing.schedule.tail and (rows[0]["scored"] == 1).all():
        del delays["scored"]
    return {name: showing.present(name, [each[name] for each in rows], delay) for name, delay in delays.items()}


def _fed(settings: DataSettings, showing: Showing, steps: int) -> dict[str, NeuronGroup]:
    """Groups that are handed each sequence's rows as it comes, for inputs that are spikes.

    The trials may differ by epoch, so a further group marks the frames that count in the mean loss.
    """
    parts, schedule, order = settings.parts, showing.schedule, showing.order
    first_tested, frames = order[schedule.training :].min(), schedule.test_frames

    def rows_of(sequence: int) -> dict[str, np.ndarray | SpikeEvents]:
        is_test, numbers = sequence >= schedule.training, order[sequence]
        part = parts.test[numbers - first_tested] if is_test else settings.training_trials(numbers)
        counted = _is_scored(settings, part).any(axis=-1, keepdims=True) * np.ones(parts.coding.width)
        inputs = parts.coding.inputs(part) if part.spikes is None or parts.coding.scales_inputs else part.spikes
        return {**_target_rows(settings, part), "inputs": inputs, "counted": counted}

    def input_changes(part: Dataset) -> int:
        """A spike makes two, and a function that ignores its generator may draw some more than it did."""
        return frames * part.channel_count if part.spikes is None else 3 * part.spikes.most_in_a_trial

    most = dict.fromkeys(("targets", "scored", "counted"), frames * parts.coding.width)
    most["inputs"] = max(input_changes(parts.train), input_changes(parts.test))
    delays = _delays(schedule) | {"counted": schedule.target_delay}
    return Feeder(showing.circuit, schedule, rows_of, delays, most, steps, is_standalone(settings)).groups


def _lengths(settings: DataSettings, schedule: Schedule, order: np.ndarray) -> np.ndarray:
    """The steps of each copy's trial in each sequence."""
    parts, (training, testing) = settings.parts, np.split(order, [schedule.training])
    tested = np.concatenate([part.lengths for part in (parts.context, parts.test) if part is not None])
    return schedule.frame_steps * np.concatenate([settings.training_lengths[training], tested[testing - testing.min()]])


def _warn_of_learning_after_the_end(settings: DataSettings, lengths: np.ndarray) -> None:
    for rule in settings.rules().values():
        if lengths.size and np.ptp(lengths) and learns_without_errors(rule) and "running" not in rule.requested:
            warn(
                "The training trials differ in length, and after a shorter one its copy of the network runs on "
                f"without input. The rule '{rule.name}' learns then too, since it needs no error. To stop that, "
                "multiply its terms by 'running' (in synapses, 'running_post'), which is 0 after a trial's end."
            )


def _warn_of_lost_spikes(settings: DataSettings, schedule: Schedule) -> None:
    for rule in settings.rules().values():
        if (rule.on_pre or rule.on_post) and schedule.training and schedule.pause and settings.is_default("pause"):
            warn(
                f"Plasticity pauses for {schedule.pause} of the {schedule.frame_steps} steps of each input, so spikes "
                f"in those steps change no weight under the rule '{rule.name}'. To count them all, give pause='0 ms'."
            )


def build(settings: DataSettings) -> Experiment:
    parts, coding, batch = settings.parts, settings.parts.coding, settings.batch
    schedule, order, tested = _plan(settings)
    steps = schedule.start_of(len(order))
    sizes = [len(coding.input_scale), *settings.hidden, coding.width]
    _check_size(settings, sizes, steps)
    circuit = schedule.circuit(settings)
    showing, lengths = Showing(circuit, schedule, order, tested), _lengths(settings, schedule, order)
    _warn_of_lost_spikes(settings, schedule)
    if settings.resets_in_training:
        circuit.running = within(lengths)
        _warn_of_learning_after_the_end(settings, lengths[: schedule.training])

    has_events = parts.train.spikes is not None or parts.test.spikes is not None
    groups = _fed(settings, showing, steps) if has_events else _tabled(settings, showing)
    names = {"targets": "y", "scored": "scored", "counted": "frame_counts"}
    links = {name: groups[key] for key, name in names.items() if key in groups}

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

    counted = {"frames": f"frame_counts_pre/{coding.width}.0"} if has_events else {}
    score = Score(circuit, output, {"cost": "cost_pre", **counted}) if schedule.training else None
    scored_frames = _is_scored(settings, parts.train).any(axis=-1).sum()
    samples = max(scored_frames / max(len(parts.train), 1) * schedule.epoch * batch, 1)

    def recorder(group: NeuronGroup, variable: str, name: str) -> Callable[[], np.ndarray]:
        read = showing.recorder(group, variable, name)
        return lambda: np.where(parts.test.running[:, :, None], read(), np.nan)

    def record(group: NeuronGroup, variable: str) -> Callable[[], xr.Variable]:
        read = recorder(group, variable, f"record_{group.name}_{variable}_of")
        axes, unit = ("trial", "time", f"{group.name}_neuron"), unit_name(group.variables[variable].dim)
        return lambda: settings.labelled_as({"recorded": labelled(axes, read(), unit)})["recorded"]

    answers = recorder(output, "r", "answers")

    def collect() -> tuple[Variables, Variables]:
        metrics, variables = _test_scores(settings, answers())
        numbers = {"kind": settings.kind, **metrics, "learning_rate": settings.rate}
        losses = np.zeros(0)
        if score is not None:
            losses = (score["cost"] / (np.maximum(score["frames"], 1) if counted else samples))[: settings.epochs]
        variables |= _coding_variables(coding) | {
            "epoch": labelled("epoch", np.arange(1, settings.epochs + 1)),
            "train_loss": labelled("epoch", losses),
            "still_improving": labelled((), is_still_improving(losses)),
        }
        start = {TEST_START + key: labelled(TEST_START + key + "_element", each) for key, each in states.read().items()}
        variables = settings.labelled_as(variables) | settings.about_data() | start
        return {name: labelled((), value) for name, value in numbers.items()}, variables

    stable = ", and check that the memory neuron is stable" if any(settings.memory) else ""
    return Experiment(
        circuit,
        [network],
        steps=steps,
        epoch_steps=max(schedule.sequence_steps * schedule.epoch, 500 if schedule.training else 10_000),
        status=lambda: (None, "" if score is None else score.latest(int(samples))),
        collect=collect,
        remedy=f"Try a lower learning rate (it is {settings.rate:g}){stable}.",
        record=record if settings.records_frames else None,
        tested_steps=lengths * showing.is_read if settings.resets_in_training else None,
    )
