"""The settings that all protocols share. One declaration serves Python, config files, the command line and sweeps."""

from __future__ import annotations

import dataclasses
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from brian2 import Quantity, ms, second

from neuron_models import NEURONS, InputError, NeuronModel, Spread
from neuron_models.activations import activation_expression
from neuron_models.errors import unknown
from neuron_models.parsing import parse
from neuron_models.stability import check_time_step
from plasticity import RULES, Optimiser, Rule
from plasticity.optimisers import OPTIMISERS

from ..storage.files import read_text
from ..storage.result import Result, load
from . import values
from .values import Reader

BACKENDS = ("fused", "numpy", "cpp_standalone", "cuda_standalone")
LARGEST_LAYER = 100_000
MOST_STEPS = 2**31 - 1
_FILE_PARAMETERS = {"tau": 1 * second, "tau_prime": "tau", "tau_a": 10 * ms}


def setting(default: Any, reader: Reader, description: str, many: bool = False) -> Any:
    """A field of a settings class. None is always allowed where it is the default; `many` marks a list."""
    return dataclasses.field(
        default_factory=lambda: default,
        metadata={"default": default, "read": reader, "help": description, "many": many},
    )


def named(shipped: Mapping[str, Any], kind: type) -> Reader:
    """The name of one of ours, or an object of the user's."""
    return lambda name, value: value if isinstance(value, kind) else values.choice(shipped)(name, value)


def read_activation(name: str, value: Any) -> str:
    activation_expression(value)
    return str(value)


def _read_equations(name: str, value: Any) -> NeuronModel:
    if isinstance(value, NeuronModel):
        return value
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} = {value!r} is not a path. Give the file that holds the equations.")
    text = read_text(value, "equation file")
    try:
        equations = parse(text)
        used = {"tau"} - equations.names | equations.identifiers
        parameters = {key: default for key, default in _FILE_PARAMETERS.items() if key in used}
        return NeuronModel(text, parameters, name=Path(value).name)
    except InputError as error:
        raise InputError(f"In '{value}': {error}") from None


def _read_weights(name: str, value: Any) -> dict[str, np.ndarray]:
    source = load(value) if isinstance(value, str | os.PathLike) else value
    if not isinstance(source, Result | Mapping):
        raise InputError(f"{name} = {value!r} holds no weights. Give a result, or the path of a saved one.")
    return source.weights if isinstance(source, Result) else {key: np.asarray(array) for key, array in source.items()}


def _read_variable(name: str, value: Any) -> str:
    if not isinstance(value, str) or value.count(".") != 1:
        raise InputError(
            f"{name} = {value!r} is not of the form group.variable. Write, say, 'layer1.u' or 'synapses2.w'."
        )
    return value


def sizes(least: int = 1, smallest: int = 1) -> Reader:
    return values.several(values.whole(smallest, LARGEST_LAYER), least)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What a run depends on. Building one checks every value."""

    default_tau: ClassVar[Quantity] = 1 * second

    neuron: Any = setting("prospective", named(NEURONS, NeuronModel), f"neuron model: {', '.join(NEURONS)}")
    equations: Any = setting(None, _read_equations, "file with your own neuron model instead, which defines u from f")
    error_neuron: Any = setting(None, named(NEURONS, NeuronModel), "model of the error compartment, if it differs")
    tau: Any = setting(
        None, values.time(), "membrane time constant (1 s for teacher-student, tracking and fit, else 100 ms)"
    )
    tau_prime: Any = setting(None, values.time(zero=True), "how far prospective neurons look ahead (tau)")
    tau_a: Any = setting(None, values.time(), "time constant of the adaptation current (10 ms)")
    tau_spread: float = setting(0.0, values.number(0, 3), "sd of log(tau) from neuron to neuron")
    noise: float = setting(0.0, values.number(), "white noise in the voltage's input, in sqrt(s)")
    dt: Any = setting(1 * ms, values.time(), "time step")
    weights: Any = setting(None, _read_weights, "result whose trained weights to start from")
    record: tuple[str, ...] = setting(
        (), values.several(_read_variable, 0), "variables to record, as layer1.u", many=True
    )
    record_interval: Any = setting(100 * ms, values.time(), "time between recorded samples")
    lag: bool = setting(False, values.flag, "measure how far each layer's error lags behind the instantaneous one")
    backend: str = setting("fused", values.choice(BACKENDS), ", ".join(BACKENDS))
    precision: str = setting("float32", values.choice(["float32", "float64"]), "float32 or float64")
    threads: int = setting(1, values.whole(1, 128), "threads for one run")
    seed: int = setting(0, values.whole(0, 2**32 - 1), "seed of all random values")

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> Self:
        names = [field.name for field in dataclasses.fields(cls)]
        for name in sorted(given.keys() - set(names)):
            raise unknown("setting", name, names)
        return cls(**given)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is not None or field.metadata["default"] is not None:
                self._set(field.name, field.metadata["read"](field.name, value))
        self.complete()
        model = self.neuron_model()
        for name in ("tau_prime", "tau_a"):
            if getattr(self, name) is not None and name not in {
                *model.parameters,
                *(model.error_model or model).parameters,
            }:
                warnings.warn(f"{name} has no effect: '{model.name}' neurons do not use it.", stacklevel=2)
        for part in (model, model.error_model or model):
            check_time_step(part, part.typical_values(), self.dt)

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def complete(self) -> None:
        """Fill in defaults that depend on other settings, and check combinations."""

    def as_dict(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def steps(self, name: str, duration: Quantity | None = None) -> int:
        """A time as a number of steps."""
        duration = getattr(self, name) if duration is None else duration
        ratio = float(duration / self.dt)
        if abs(ratio - round(ratio)) > 1e-6 * ratio:
            raise InputError(f"{name} = {duration} is not a multiple of dt = {self.dt}. Change one of them.")
        return round(ratio)

    def _tuned(self, model: str | NeuronModel, default_tau: bool, overrides: Mapping[str, Any]) -> NeuronModel:
        chosen = NEURONS[model] if isinstance(model, str) else model
        tau = self.default_tau if self.tau is None and default_tau else self.tau
        given = {"tau": tau, "tau_prime": self.tau_prime, "tau_a": self.tau_a, **overrides}
        parameters = {key: value if given.get(key) is None else given[key] for key, value in chosen.parameters.items()}
        if self.tau_spread and "tau" in parameters and not isinstance(parameters["tau"], Spread):
            parameters["tau"] = Spread(parameters["tau"], self.tau_spread)
        errors = chosen.error_model and self._tuned(chosen.error_model, default_tau, overrides)
        return replace(chosen, parameters=parameters, error_model=errors)

    def neuron_model(self, **overrides: Any) -> NeuronModel:
        """The model, with the time constants of these settings. A `NeuronModel` keeps those that are not given."""
        if self.equations is not None and self.neuron != "prospective":
            raise InputError(
                f"Both equations and neuron = '{getattr(self.neuron, 'name', self.neuron)}' are given. Leave one out."
            )
        model = self._tuned(self.equations or self.neuron, isinstance(self.neuron, str), overrides)
        if self.error_neuron is not None:
            model = replace(
                model, error_model=self._tuned(self.error_neuron, isinstance(self.error_neuron, str), overrides)
            )
        noise = overrides.get("noise", self.noise)
        return model.with_noise(noise * second**0.5) if np.any(noise) else model


@dataclass(frozen=True, kw_only=True)
class LearningSettings(Settings):
    learning_rate: Any = setting(None, values.number(), "by default the tuned one for the neuron and rule")


@dataclass(frozen=True, kw_only=True)
class SupervisedSettings(LearningSettings):
    rule: Any = setting("bp", named(RULES, Rule), f"learning rule: {', '.join(RULES)}")
    beta: Any = setting(None, values.number(inclusive=False), "strength of the nudge, for the rules that have one")
    optimiser: Any = setting("adam", named(OPTIMISERS, Optimiser), "adam or sgd")
    activation: Any = setting(
        None, read_activation, "a name or an expression in u (relu; shifted-sigmoid if recurrent)"
    )

    def rule_model(self) -> Rule:
        rule = RULES[self.rule] if isinstance(self.rule, str) else self.rule
        return rule if self.beta is None else rule.with_parameters(beta=self.beta)

    def optimiser_model(self, default_rate: float) -> Optimiser:
        optimiser = OPTIMISERS[self.optimiser] if isinstance(self.optimiser, str) else self.optimiser
        if self.learning_rate is None and not isinstance(self.optimiser, str):
            return optimiser
        rate = default_rate if self.learning_rate is None else self.learning_rate
        return replace(optimiser, parameters={**optimiser.parameters, "learning_rate": rate})

    def network_options(self) -> dict[str, Any]:
        return {} if self.activation is None else {"activation": self.activation}


def changed(parent: type[Settings], name: str, default: Any, description: str | None = None) -> Any:
    """A parent's field, with another default."""
    about = parent.__dataclass_fields__[name].metadata
    return setting(default, about["read"], description or about["help"], about["many"])
