"""Is a rule learning the right thing? Its update against the loss's gradient, which finite differences measure."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from brian2 import EventMonitor, NeuronGroup, Quantity, StateMonitor
from tqdm.auto import tqdm

from brian2fused import Stepper
from networks import Circuit
from neuron_models.derivative import without_noise
from neuron_models.editing import as_text, fresh, rename, without
from neuron_models.errors import InputError, collected_warnings, unknown, warn
from plasticity import Rule

from . import figures
from .running import backends, values
from .running.experiment import Experiment
from .running.settings import LearningSettings
from .running.task import Attach, Task, explained
from .running.watch import DivergedError
from .storage import checkpoint
from .storage.files import merged, read_config
from .storage.result import FORMAT_VERSION, Result, labelled, save_dataset

LONGEST_SPAN = 3000  # steps, unless a span is given
SMALL_MOVE, SPIKING_MOVE = 1e-6, 0.05
ASKED = "asked_update"
HOLDING = f"dw/dt = 0/dt : 1\nd{ASKED}/dt = grad/dt : 1"  # an optimiser that only adds up what it is asked for


class Alignment:
    """What `alignment` found. ``report["name"]`` is a variable of `data`, an `xarray.Dataset`.

    Attributes:
        data: For each learned `array`: the `cosine` of the angle between its update and the gradient, and the `ratio`
            of their lengths. For each `direction` that was tried: the loss's slope as the update has it (`predicted`)
            and as it was `measured`. Direction 0 is the update's own.
    """

    def __init__(self, data: xr.Dataset) -> None:
        self.data = data

    def __getitem__(self, name: str) -> xr.DataArray:
        return self.data[name]

    def __repr__(self) -> str:
        return self.data[["cosine", "ratio"]].to_dataframe().to_string(float_format="{:.3f}".format)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF file, which `xarray.load_dataset` opens."""
        save_dataset(self.data, Path(path))

    def plot(self, ax: Any = None) -> Any:
        """Draw the cosines and the ratios, and return the figure; or, given `ax`, draw the cosines there."""
        names = [figures.plain_text(name) for name in self["array"].values]
        drawn, axes = figures.panels(2, ax=ax, size=(4.0, 1.2 + 0.32 * len(names)))
        axes[0].barh(names, self["cosine"], height=0.6, color=figures.COLOURS["leaky"])
        axes[0].set(xlim=(-1.05, 1.05), xlabel="cosine between update and gradient")
        axes[0].axvline(0, color="black", linewidth=0.8)
        for axis in axes[1:]:
            axis.plot(self["ratio"].where(self["ratio"] > 0), names, "o", color=figures.COLOURS["leaky"])
            reach = 2 * np.exp(np.abs(np.log(self["ratio"].where(self["ratio"] > 0))).max().fillna(0).item())
            axis.set(xlim=(1 / reach, reach), xlabel="update's length over the gradient's", yticklabels=[])
            axis.set_xscale("log", base=2 if reach < 20 else 10)
            axis.xaxis.set_major_formatter("{x:g}")
        for axis in axes:
            axis.axvline(1, color="grey", linestyle="--", linewidth=0.8)
            axis.set_ylim(len(names) - 0.5, -0.5)
        return drawn


def _asking(rule: Rule) -> Rule:
    """The rule with a `grad` in place of any dw/dt of its own."""
    lines = rule.synaptic
    if "w" not in lines.diff_eq_names:
        return rule
    if rule.uses_optimiser:
        warn(f"The rule '{rule.name}' also moves the weights itself. Only its 'grad' is compared with the gradient.")
        return replace(rule, synapses=as_text(without(lines, ["w"])), on_pre="", on_post="")
    lines = rename(lines, {"grad": fresh("own_grad", rule.names)})
    change = without_noise(lines["w"].expr.code, lines.stochastic_variables) or "0/dt"
    synapses = f"{as_text(without(lines, ['w']))}\ngrad = -dt*({change}) : 1 (batch mean)"
    return replace(rule, synapses=synapses, on_pre="", on_post="")


def _held(task: Task, given: Mapping[str, Any]) -> LearningSettings:
    """The user's settings, changed so that the weights stay where they are."""
    settings = task.settings.read(given)
    if not isinstance(settings, LearningSettings):
        raise InputError(f"Nothing learns in '{task.name}'. Give a protocol such as teacher_student, fit or trials.")
    optimiser, rules = settings.optimiser_model(), settings.rules()
    kept = {
        key: v for key, v in (settings.set or {}).items() if not key.startswith(("optimiser.", "rule.", "memory_rule."))
    }
    changes: dict[str, Any] = {name: _asking(rule) for name, rule in rules.items()}
    changes |= {"set": kept or None, "learning_rate": None}
    changes |= {"optimiser": replace(optimiser, equations=HOLDING, name=ASKED), "precision": "float64"}
    changes |= {"backend": "numpy" if settings.backend == "numpy" else "fused"}
    idle = {"record", "record_interval", "lag", "curve_points", "update_every", "beta"}
    plain = {name: value for name, value in given.items() if name not in idle and "." not in name}
    with collected_warnings():  # the user's own settings have given them
        held = task.settings.read(plain | changes)
    assert isinstance(held, LearningSettings)
    return held


@dataclass(frozen=True)
class _Array:
    """A learned variable. A memory neuron's parameter has the same value in each of so many `copies`."""

    group: NeuronGroup
    name: str
    copies: int

    def of(self, name: str) -> np.ndarray:
        return np.array(self.group.variables[name].get_value()).reshape(self.copies, -1)[0]

    @property
    def asked(self) -> str:
        return ASKED if self.name == "w" else f"{ASKED}_{self.name}"

    @property
    def exists(self) -> np.ndarray:
        return self.of("present") > 0 if "present" in self.group.equations else np.ones(len(self.of(self.name)), bool)


class _Repeater:
    """Runs the start of an experiment again and again, and sums its loss over the steps in which it learns."""

    def __init__(self, experiment: Experiment, steps: int) -> None:
        circuit, network = experiment.circuit, experiment.networks[0]
        if experiment.serve or len(experiment.networks) > 1 or "cost" not in network.layers[-1].equations:
            raise InputError("This protocol has no loss to compare with. Give a supervised one, such as fit or trials.")
        self.steps, self.batch = steps, network.batch
        self._meter = circuit.group(
            "alignment", 1, "now : 1\ndtotal/dt = plastic*now/dt : 1\ndsteps/dt = plastic/dt : 1"
        )
        circuit.connect(
            "alignment_sum", network.layers[-1], self._meter, "now_post = cost_pre : 1 (summed)", phase="observe"
        )
        self._nudges = network.rule is not None and "nudge" in network.rule.layer_names
        self._nudging = self._switch_for_nudges(circuit)
        circuit.check_lines()
        self._feeder = circuit.objects.pop("feeder", None)  # it has a clock of its own, so it is called from here
        self._network = circuit.network()
        if self._feeder is not None:
            self._feeder._network = self._feeder.id  # or Brian would warn that it never ran
        self._network.remove([obj for obj in circuit.objects.values() if isinstance(obj, EventMonitor | StateMonitor)])
        for obj in self._network.sorted_objects:
            obj.active &= not obj.name.endswith(("_limits", "_keep_stable"))
            if obj.clock is not circuit.clock:
                raise InputError(f"'{obj.name}' has a clock of its own, which alignment cannot rewind. Leave it out.")
        self._stepper = Stepper(self._network)
        self._variables = dict(checkpoint.state_variables([*circuit.groups.values(), circuit.clock]))
        self._start = checkpoint.capture(self._network, self._variables)

    def _switch_for_nudges(self, circuit: Circuit) -> np.ndarray:
        """The loss is that of the network left alone, as in a test. So this clears `training`, but not `plastic`."""
        if not self._nudges:
            return np.ones(1)
        circuit.signals.variables.add_array("nudging", 1, scalar=True, constant=True)
        switch = circuit.signals.run_regularly("training = training*nudging", name="alignment_switch")
        switch.when, switch.order = "start", -1
        return np.asarray(circuit.signals.variables["nudging"].get_value())

    def _advance(self) -> None:
        window = self.steps if self._feeder is None else round(self._feeder.clock.dt_ / self._meter.clock.dt_)
        for start in range(0, self.steps, window):
            if self._feeder is not None:
                self._feeder.run()
            self._stepper.advance(min(window, self.steps - start))

    def run(self, array: _Array | None = None, move: np.ndarray | None = None) -> float:
        """With an array moved, the loss. Without, the run leaves the updates that the rule asks for."""
        checkpoint.restore(self._network, self._variables, self._start)
        self._nudging[0] = array is None
        if array is not None and move is not None:
            array.group.variables[array.name].set_value(np.tile(array.of(array.name) + move, array.copies))
        with np.errstate(all="ignore"):
            self._advance()
        if not self._meter.steps[0]:
            raise InputError(
                f"Nothing learns in the first {self.steps} steps. Give a longer span, and an epoch or more."
            )
        if not np.isfinite(loss := float(self._meter.total[0]) / self.batch):
            raise DivergedError("The run diverged with the weights held. Run the protocol itself, which says where.")
        return loss


def _directions(update: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Rows of length 1 at right angles to each other: the update's own direction, and so many at random."""
    columns = rng.normal(size=(len(update), min(count + 1, len(update))))
    columns[:, 0] = update if update.any() else columns[:, 0]
    basis = np.linalg.qr(columns)[0].T
    return np.asarray(basis * np.sign(basis[0] @ columns[:, 0]))


def _slopes(
    repeater: _Repeater, array: _Array, rows: np.ndarray, length: float, tick: Callable[[], object]
) -> np.ndarray:
    slopes, move = [], np.zeros(len(array.exists))
    for row in rows:
        move[array.exists] = length * row
        slopes.append((repeater.run(array, move) - repeater.run(array, -move)) / (2 * length))
        tick()
    return np.array(slopes)


def _measure(experiment: Experiment, steps: int, probes: int, move: float | None, progress: bool) -> xr.Dataset:
    circuit = experiment.circuit
    arrays = {
        key: _Array(group, name, circuit.batches[group.name] if key in circuit.same_in_all_copies else 1)
        for group, name in circuit.learned
        for key in [f"{group.name}.{name}"]
    }
    arrays = {key: each for key, each in arrays.items() if each.asked in each.group.variables and each.exists.any()}
    if not arrays:
        raise InputError("No weight learns in this run, so there is no update to check. Make a connection plastic.")
    if move is None:
        move = SPIKING_MOVE if any("spike" in group.events for group in circuit.groups.values()) else SMALL_MOVE
    repeater = _Repeater(experiment, steps)
    repeater.run()
    updates = {key: each.of(each.asked)[each.exists] for key, each in arrays.items()}
    sizes = {key: float(np.linalg.norm(each.of(each.name))) or 1.0 for key, each in arrays.items()}
    rows = {key: _directions(update, probes, circuit.rng(f"{key} directions")) for key, update in updates.items()}
    found = np.full((2, len(arrays), max(map(len, rows.values()))), np.nan)
    with tqdm(total=sum(map(len, rows.values())), desc="alignment", disable=not progress) as bar:
        for place, (key, array) in enumerate(arrays.items()):
            measured = _slopes(repeater, array, rows[key], move * sizes[key], bar.update)
            found[:, place, : len(measured)] = rows[key] @ updates[key], measured
    return _summary(list(arrays), found[0], found[1], np.array([len(update) for update in updates.values()]))


def _summary(names: list[str], predicted: np.ndarray, measured: np.ndarray, counts: np.ndarray) -> xr.Dataset:
    """The random directions are a sample of all those at right angles to the update."""
    tried = np.isfinite(measured).sum(axis=1) - 1
    across = np.nansum(measured[:, 1:] ** 2, axis=1) * (counts - 1) / np.maximum(tried, 1)
    gradient, update = np.sqrt(measured[:, 0] ** 2 + across), predicted[:, 0]
    for name, length, asked in zip(names, gradient, update, strict=True):
        if not length:
            warn(f"The loss does not depend on '{name}' in this span, so its cosine and ratio are NaN.")
        elif not asked:
            warn(f"The rule asks for no update of '{name}' in this span, so its cosine and ratio are 0.")
    gradient = np.where(gradient > 0, gradient, np.nan)
    variables = {
        "array": labelled("array", names),
        "cosine": labelled("array", measured[:, 0] * (update > 0) / gradient),
        "ratio": labelled("array", update / gradient),
        "predicted": labelled(("array", "direction"), predicted),
        "measured": labelled(("array", "direction"), measured),
    }
    return xr.Dataset(variables, attrs={"format_version": FORMAT_VERSION})


def alignment(
    protocol: Task | str,
    *arguments: Any,
    span: Quantity | str | None = None,
    probes: int = 16,
    move: float | None = None,
    config: str | os.PathLike[str] | None = None,
    progress: bool = True,
    attach: Attach | None = None,
    **settings: Any,
) -> Alignment:
    """Compare each learned array's update with the true gradient, at the start of a protocol's training.

    The weights are held. The update is the rule's `grad`, summed over the steps in which learning is on. The gradient
    is that of the loss in the same steps, and is measured by moving the weights a little and running again. It all runs
    in double precision on a CPU.

    Args:
        protocol: A supervised protocol, such as `teacher_student` or `trials`, or its name.
        *arguments: The settings that the protocol takes without their names, such as its data.
        span: How long each run lasts, as in `span='500ms'`. By default it is one epoch, but at most 3,000 time steps.
        probes: How many random directions to try in each array, beside the update's own. More make the estimate of the
            gradient's length more exact, and each costs two runs. By default there are 16.
        move: How far an array is moved, as a share of its length. By default it is 1e-6, or 0.05 if any neurons spike,
            since a smaller move would change no spike.
        config: A TOML file of settings. Those that you give beside it win. By default no file is read.
        progress: Whether to show a progress bar.
        attach: A function that gets the `Circuit` before the runs, as for the protocol. By default there is none.
        **settings: The protocol's settings. `weights=result` checks a trained network.

    Returns:
        A report, with the methods `plot()` and `save(path)`. For each learned array, `report["cosine"]` is the cosine
        of the angle between update and gradient, and `report["ratio"]` is the update's length over the gradient's. Both
        are 1 for exact gradient descent.
    """
    if not isinstance(protocol, Task) and protocol not in Result.tasks:
        raise unknown("protocol", protocol, Result.tasks)
    task = protocol if isinstance(protocol, Task) else Result.tasks[protocol]
    if len(arguments) > len(task.positional):
        raise TypeError(f"{task.name} takes {len(task.positional)} positional arguments. Give settings by name.")
    given = merged(
        read_config(config) if config else {}, settings | dict(zip(task.positional, arguments, strict=False))
    )
    held, probes = _held(task, given), values.whole(1)("probes", probes)
    move = None if move is None else values.number(inclusive=False)("move", move)
    with backends.activated(held), explained(), collected_warnings() as messages:
        experiment = task.build(held)
        task.prepare(held, experiment, attach)
        steps = (
            min(experiment.epoch_steps, LONGEST_SPAN)
            if span is None
            else held.steps("span", values.time()("span", span))
        )
        data = _measure(experiment, min(steps, experiment.steps), probes, move, progress)
    for message in messages:
        if ASKED not in message:
            warn(message)
    return Alignment(data.assign_attrs(task=task.name))
