"""Looks at a running network now and then, to show progress, write checkpoints and catch a divergence."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from brian2 import Network, NetworkOperation, second
from tqdm.auto import tqdm

from neuron_models.compartment import Compartment
from neuron_models.errors import warn

from ..storage import checkpoint
from .experiment import Experiment

LOOK_STEPS = 500
LOOK_SECONDS = 0.25
CHECKPOINT_SECONDS = 2.0
CHECKPOINT_PAUSE = 10  # times the last one's duration, so that a large state does not take up the run's time
LARGEST_VALUE = 1e30
FIRST = {"when": "before_start", "order": -1}


class DivergedError(RuntimeError):
    """A run blew up. The message says which variable, when, and what to try."""


def first_bad(arrays: Iterable[tuple[str, np.ndarray]]) -> str | None:
    for name, array in arrays:
        if array.dtype.kind == "f" and array.size and not -LARGEST_VALUE < array.min() <= array.max() < LARGEST_VALUE:
            return f"{name} became {array.ravel()[np.argmax(~(np.abs(array.ravel()) < LARGEST_VALUE))]:.3g}"
    return None


def divergence(experiment: Experiment, failure: str, when: str) -> str:
    """The message for a variable that blew up."""
    remedy = experiment.remedy
    for part in (part for network in experiment.networks for part in network.parts if "error" in part.dynamics):
        source = part.node.model.own_error_model or part.node.model
        in_errors = any(failure.startswith(f"{part.name}.{name} ") for name in part.dynamics["error"].equations)
        if part.error_kind == "copy" and not Compartment.typical(source, experiment.circuit.dt).is_linear:
            where = "That is in the error compartment, which" if in_errors else "The error compartment"
            remedy = (
                f"{where} is a copy of the nonlinear '{source.name}' neuron, and errors are far larger than its usual "
                f"input. Leave the errors' model out, or use error_neuron='prospective'. Or: {experiment.remedy}"
            )
        elif in_errors and not part.node.model.is_linear:
            remedy = (
                "That is in the error compartment, which follows the neuron's own slopes. They grow without bound "
                "where the neuron is unstable, as in a spike's upswing. Give a spiking neuron a threshold and a "
                f"surrogate. Or: {experiment.remedy}"
            )
        if in_errors:
            break
    return f"The run diverged: {failure} {when}. {remedy}"


def instability(experiment: Experiment) -> str | None:
    reasons = (network.instability() for network in experiment.networks)
    return next(filter(None, reasons), None)


class Watch:
    """Runs a network on a runtime device. It takes no part in the model, except to serve an outside world."""

    def __init__(
        self,
        experiment: Experiment,
        network: Network,
        label: str | None,
        save: Callable[[checkpoint.State], None] | None,
    ) -> None:
        self.experiment, self.network, self.label, self.save = experiment, network, label, save
        self.dt = experiment.circuit.dt
        self.interval = experiment.epoch_steps if experiment.serve else min(LOOK_STEPS, experiment.epoch_steps)
        self.everything = dict(checkpoint.state_variables(network.sorted_objects))
        self.groups = dict(checkpoint.state_variables(experiment.circuit.groups.values()))
        self._timestep = experiment.circuit.clock.variables["timestep"].get_value()
        signals = experiment.circuit.signals.variables
        self._finished = signals["finished"].get_value() if "finished" in signals else np.zeros(1)
        self._operation = NetworkOperation(lambda: self._look(), dt=self.interval * self.dt, name="watch", **FIRST)
        self._checked_step, self._checked, self._saved = -experiment.epoch_steps, 0.0, time.monotonic()
        self._healthy: checkpoint.State = {}
        self._failure: str | None = None
        self._instability: str | None = None
        self._bar: Any = None
        network.add(self._operation)

    def _bad(self, variables: Mapping[str, Any]) -> str | None:
        return first_bad((name, variable.get_value()) for name, variable in variables.items())

    def _look(self) -> None:
        experiment, step, now = self.experiment, int(self._timestep[0]), time.monotonic()
        epoch_over = not experiment.serve and step + self.interval > self._checked_step + experiment.epoch_steps
        if experiment.at_rest() and (epoch_over or experiment.serve or now - self._checked > LOOK_SECONDS):
            self._checked_step, self._checked = step, now
            self._check(epoch_over)
            self._show(step)
            if now - self._saved > CHECKPOINT_SECONDS:
                self._checkpoint()
        if self._finished[0]:
            self.network.stop()
        elif experiment.serve:
            experiment.serve()

    def _checkpoint(self) -> None:
        started = time.monotonic()
        try:
            if self.save is not None:
                self.save(checkpoint.capture(self.network, self.everything))
        except OSError as error:
            warn(f"{error.strerror} The run goes on without this checkpoint.")
        self._saved = started + CHECKPOINT_PAUSE * (time.monotonic() - started)

    def _check(self, stability: bool) -> None:
        self._failure = self._bad(self.groups)
        if self._failure:
            raise DivergedError
        if stability and self._instability is None:
            self._check_stability()
        if not self.experiment.serve:
            self._healthy = checkpoint.capture(self.network, self.groups)

    def _check_stability(self) -> None:
        """The times of later checks depend on the wall clock, and a network may recover. So only the first stops it."""
        self._instability = instability(self.experiment)
        if self._instability is not None and self._timestep[0] == 0:
            raise DivergedError(f"The run stopped at t = 0 s. {self._instability}")
        if self._instability is not None:
            warn(f"The activity may ring from t = {self.network.t_:.3f} s on. {self._instability}")

    def _show(self, step: int) -> None:
        if self.label is None:
            return
        share, text = self.experiment.status()
        done = 100 * min(step / self.experiment.steps if share is None else share, 1)
        if self._bar is None:
            watched = sys.stderr.isatty() or "ipykernel" in sys.modules
            layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} so far, {remaining} left{postfix}"
            options = {"mininterval": 0.2 if watched else 15, "miniters": 0, "bar_format": layout}
            self._bar = tqdm(total=100, initial=done, desc=self.label, **options)
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(done - self._bar.n)

    def _replay(self) -> str:
        """Go back to the last healthy state, and find the very step and variable that went wrong."""
        failure, when, end = self._failure, f"by t = {self.network.t_:.3f} s", self.network.t_
        if self._healthy:
            checkpoint.restore(self.network, self.groups, self._healthy)
            self._operation.active = False
            self._instability = self._instability or instability(self.experiment)

            def look() -> None:
                nonlocal failure, when
                if found := self._bad(self.groups):
                    failure, when = found, f"at t = {self.network.t_:.3f} s"
                    self.network.stop()

            for obj in self.network.sorted_objects:
                obj._check_for_invalid_states = lambda: None  # Brian's warning would only repeat the error
            self.network.add(NetworkOperation(look, clock=self.experiment.circuit.clock, name="replay", **FIRST))
            self.network.run((end - self.network.t_) * second + self.dt, namespace={})
        message = divergence(self.experiment, str(failure), when)
        return message if self._instability is None else f"{message} {self._instability}"

    def run(self) -> None:
        """To the end. Ctrl-C leaves a checkpoint, and is passed on."""
        network, end = self.network, self.experiment.steps * self.dt
        try:
            with np.errstate(all="ignore"):
                try:
                    network.run(max(end - network.t, 0 * second), namespace={})
                    self._check(stability=False)
                except DivergedError as error:
                    raise (DivergedError(self._replay()) if self._failure else error) from None
            if network.t < end - self.dt / 2 and not self._finished[0]:
                if not self.experiment.serve:
                    self._checkpoint()
                raise KeyboardInterrupt
            self._show(self.experiment.steps)
        finally:
            Network._globally_running = False  # the stock runtime leaves it set after an exception
            if self._bar is not None:
                self._bar.close()
