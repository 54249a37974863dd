"""The settings that protocols share, and the models that follow from them."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from brian2 import Quantity, ms, second

from networks import Connection
from networks.wiring import Neurons
from neuron_models import MEMORY, NEURONS, InputError, NeuronModel, Spread
from neuron_models.activations import ACTIVATIONS, Activation
from neuron_models.definition import COPY
from neuron_models.editing import as_text, identifiers, without
from neuron_models.error_compartment import kind_apart
from neuron_models.errors import unknown
from neuron_models.neurons import MEMORY_NEURONS
from neuron_models.parsing import BUILT_IN_NAMES, parse
from neuron_models.stability import check_time_step
from neuron_models.values import Value, as_array
from plasticity import EPROP, RULES, Optimiser, Rule
from plasticity.optimisers import OPTIMISERS

from .. import trained
from ..storage.network import TrainedNetwork
from ..storage.plain import NotStored, flatten
from ..storage.result import Result
from . import values
from .descriptions import with_settings_in_docstring
from .effects import warn_of_idle_settings
from .fields import changed as changed
from .fields import named as named
from .fields import one_or_each
from .fields import setting as setting
from .fields import sizes as sizes
from .interventions import read_silence, read_stimulate
from .readers import FILE_TAU, read_connection, read_equations, read_set, read_variable
from .readers import read_activation as read_activation

BACKENDS = ("fused", "numpy", "cpp_standalone", "cuda_standalone")
MOST_STEPS = 2**31 - 1
SEARCH = "search"
Model = TypeVar("Model", Rule, Optimiser)
_ALSO_SETTINGS = ("neuron.tau", "neuron.tau_prime", "neuron.tau_a", "rule.beta", "optimiser.learning_rate")
_neuron = named(NEURONS, NeuronModel)


def listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def constants_of(model: NeuronModel) -> set[str]:
    """The lines that only give a name to a number, as equation files have them."""
    equations = model.dynamics
    return {
        name for name in equations.subexpr_names if equations[name].identifiers <= BUILT_IN_NAMES - {"rand", "randn"}
    }


def with_values(model: NeuronModel, given: Mapping[str, Value]) -> NeuronModel:
    """With those of the given values for which it has a parameter or a constant."""
    constants = given.keys() & constants_of(model)
    equations = as_text(without(parse(model.equations), constants)) if constants else model.equations
    taken = {name: value for name, value in given.items() if name in model.parameters or name in constants}
    return replace(model, equations=equations, parameters={**model.parameters, **taken}) if taken else model


@dataclass(frozen=True, kw_only=True)
class RunSettings:
    """What any run depends on. Building one checks every value."""

    default_tau: ClassVar[Quantity] = 1 * second
    training_only: ClassVar[tuple[str, ...]] = (
        "optimiser",
        "learning_rate",
        "update_every",
        "curve_points",
    )  # idle in a test

    neuron: Any = setting(
        "prospective",
        one_or_each(_neuron),
        f"The neuron model: one of {', '.join(NEURONS)}. In Python it may also be a `NeuronModel`. Several "
        "models give one to each layer after the input.",
        many=True,
    )
    equations: NeuronModel | None = setting(
        None,
        read_equations,
        "A file with the equations of your own neuron model, which define the output u from the input f. It takes "
        "the place of `neuron`. By default no file is read.",
    )
    tau: Quantity | None = setting(
        None,
        values.time(),
        "The membrane time constant, with its unit, as in `tau='100ms'`. By default it is 100 ms in cartpole, gym "
        "and reach, and 1 s elsewhere; a `NeuronModel` object keeps its own.",
    )
    tau_prime: Quantity | None = setting(
        None,
        values.time(zero=True),
        "The time by which prospective neurons look ahead: they add this much of their input's derivative. By "
        "default it equals `tau`, which cancels the lag, and 0 ms makes them leaky.",
    )
    tau_a: Quantity | None = setting(
        None,
        values.time(),
        "The time constant of the adaptation current, from which adaptive neurons estimate their input's "
        "derivative. By default it is the model's own, which is 10 ms for ours.",
    )
    tau_spread: float = setting(
        0.0,
        values.number(0, 3),
        "How much the membrane time constant differs from neuron to neuron. Each neuron draws its own from a "
        "log-normal distribution with the median `tau`, and this is the standard deviation of its logarithm.",
    )
    noise: float = setting(
        0.0,
        values.number(),
        "The strength of white noise in each neuron's input, which becomes f + noise*xi. It is a plain number, in "
        "units of the square root of a second.",
    )
    set: Mapping[str, Value] | None = setting(
        None,
        read_set,
        "Values for any parameters of the models, as in `set={'neuron.tau_h': '5ms'}`. The part before the dot is "
        "'neuron', 'error_neuron', 'memory_neuron', 'rule', 'memory_rule' or 'optimiser'. By default the models "
        "keep their own values.",
        many=True,
        added=True,
    )
    dt: Quantity = setting(1 * ms, values.time(), "The time step of the simulation, with its unit.")
    record: tuple[str, ...] = setting(
        (),
        values.several(read_variable, 0),
        "The variables to record, each as group.variable, as in `record=['layer1.u', 'synapses2.w']`. A spiking "
        "group also has the variable 'spikes'. `Result.equations` lists the groups. By default nothing "
        "is recorded.",
        many=True,
    )
    record_interval: Quantity = setting(
        100 * ms,
        values.time(),
        "The time between two samples of a recording, a multiple of `dt`. The protocol trials records once in each "
        "frame of the test instead.",
    )
    backend: str = setting(
        "fused",
        values.choice(BACKENDS),
        "What runs the equations: 'fused' is the included fast device for CPUs, 'numpy' is slow but needs no "
        "compiler, 'cpp_standalone' is Brian's own C++ device, and 'cuda_standalone' is for NVIDIA GPUs.",
    )
    precision: str = setting(
        "float32",
        values.choice(["float32", "float64"]),
        "The type of the floating-point numbers: 'float32', which is faster, or 'float64'.",
    )
    threads: int = setting(
        1, values.whole(1, 128), "The number of CPU threads for one run, on the back ends 'fused' and 'cpp_standalone'."
    )
    seed: int = setting(
        0,
        values.whole(0, 2**32 - 1),
        "The seed of all that is random, such as the initial weights, the inputs and the noise.",
    )

    @property
    def has_rate_inputs(self) -> bool:
        """Whether the inputs are known not to be spikes."""
        return False

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> Self:
        """Make the settings from a mapping, as a call of the protocol does.

        Args:
            given: The values by name. A name with a dot, such as "neuron.tau_h", goes into `set`. A trained network in
                `weights` supplies its own settings where none is given.
        """
        names = [field.name for field in dataclasses.fields(cls)]
        if "weights" in names and given.get("weights") is not None and not isinstance(given["weights"], NotStored):
            given = {**given, "weights": trained.read_weights("weights", given["weights"])}
            if isinstance(given["weights"], TrainedNetwork):
                defaults = {field.name: field.metadata["default"] for field in dataclasses.fields(cls)}
                given = trained.overlaid(trained.inherited(given["weights"], defaults, cls.default_tau), given)
        dotted = {name: value for name, value in given.items() if "." in name}
        plain = {name: value for name, value in given.items() if "." not in name}
        for name in sorted(plain.keys() - {*names}):
            raise unknown("setting", name, names)
        for name, value in plain.items():
            if isinstance(value, NotStored):
                raise InputError(
                    f"This run's {name} was '{value}', and a result holds no functions or environments. Give it again, "
                    f"as {name}=..."
                )
        if dotted:
            plain["set"] = [*listed(plain.get("set") or []), dotted]
        return cls(**plain)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            if "read" not in field.metadata:
                raise InputError(
                    f"The setting '{field.name}' has no reader. Declare it as {field.name}: ... = setting(default)."
                )
            value = getattr(self, field.name)
            if value is not None or field.metadata["default"] is not None:
                self._set(field.name, field.metadata["read"](field.name, value))
        self._set("set", self.set or None)
        self.complete()
        self._check_names_in_set()
        for model in self.models_by_part()["neuron"]:
            for part in filter(None, (model, model.own_error_model)):
                check_time_step(part, part.typical_values(), self.dt)
        warn_of_idle_settings(self)

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def complete(self) -> None:
        """Fill in defaults that depend on other settings, and check combinations."""

    def idle(self) -> dict[str, str]:
        """Return the task's own settings that would have no effect in this run, each with the reason."""
        return {}

    def describe(self) -> str:
        """Return a text on what was understood of the user's data, which is printed before the training."""
        return ""

    def as_dict(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def is_default(self, name: str) -> bool:
        """Say whether a setting has its default value.

        Args:
            name: The setting's name.
        """
        about = self.__dataclass_fields__[name].metadata
        default = None if about["default"] is None else about["read"](name, about["default"])
        return bool(flatten(getattr(self, name), {}) == flatten(default, {}))

    def identifying(self) -> dict[str, Any]:
        """Return the settings that tell this run from another, by which a stored run is recognised."""
        fields = dataclasses.fields(self)
        return {f.name: getattr(self, f.name) for f in fields if not (f.metadata["added"] and self.is_default(f.name))}

    def steps(self, name: str, duration: Quantity | None = None) -> int:
        """Return a time as a number of time steps. One that is no multiple of `dt` is refused.

        Args:
            name: The name of the setting that holds the time; or, with `duration`, what to call it in the error.
            duration: The time, as a quantity. By default it is the value of that setting.
        """
        duration = getattr(self, name) if duration is None else duration
        ratio = float(duration / self.dt)
        if abs(ratio - round(ratio)) > 1e-6 * ratio:
            raise InputError(f"{name} = {duration} is not a multiple of dt = {self.dt}. Change one of them.")
        return round(ratio)

    # --- A trained network ---

    @property
    def given_network(self) -> TrainedNetwork | None:
        weights = getattr(self, "weights", None)
        return weights if isinstance(weights, TrainedNetwork) else None

    @property
    def only_tests(self) -> bool:
        """Whether this is a run of `evaluate` or `predict`, in which nothing learns."""
        return self.given_network is not None and self.given_network.test is not None

    @property
    def repeats_test(self) -> bool:
        """Whether this run repeats the test with which the given network's own run ended."""
        return self.only_tests and not self.about_test("new", False)

    def about_test(self, name: str, default: Any) -> Any:
        """Return one of the notes that `for_testing` has left for a run of `evaluate`.

        Args:
            name: The note's name.
            default: What to return if there is no such note, as in a run that trains.
        """
        return (getattr(self.given_network, "test", None) or {}).get(name, default)

    @classmethod
    def carried_by(cls, result: Result) -> dict[str, Any]:
        """Return what belongs to a trained network beside its settings and arrays, such as the scale of its inputs.

        Args:
            result: The result of this task that holds the network.
        """
        return {}

    @classmethod
    def for_testing(cls, result: Result, data: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the changes of settings that leave only a run's test, and notes on where that test begins.

        Override it so that `evaluate` skips the training. Without any changes, the whole run is repeated with frozen
        weights.

        Args:
            result: The result whose network is to be tested.
            data: Other data to test on, or None for the result's own test.
        """
        if data is not None:
            raise InputError(
                f"The protocol '{result.task}' makes its own inputs, and takes no data. Change its settings instead."
            )
        return {}, {}

    def for_held_out_curve(self) -> dict[str, Any]:
        """Return the changes of settings for the test at each point of a held-out learning curve."""
        return {}

    def starts_anew(self, key: str) -> bool:
        """Say whether an array of the given `weights` is left out, so that it starts as in a new network.

        Args:
            key: The array's name, such as "synapses2.w".
        """
        return False

    def interventions(self) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
        """Return the neurons to silence and the stimuli, each as a mapping by layer."""
        # A protocol of the user's may use these two names for something else.
        silence, stimulate = (getattr(self, name, None) for name in ("silence", "stimulate"))
        return silence if isinstance(silence, dict) else {}, stimulate if isinstance(stimulate, dict) else {}

    # --- Parameters by name ---

    def given_for(self, part: str) -> dict[str, Value]:
        """Return the values that `set` has for one model, by the names of its parameters.

        Args:
            part: The name before the dot, such as "neuron" or "rule".
        """
        return {key.partition(".")[2]: v for key, v in (self.set or {}).items() if key.startswith(f"{part}.")}

    def models_by_part(self) -> dict[str, list[Any]]:
        """The models that run, by the name of their part in `set`."""
        return {"neuron": listed(self.neuron_model())}

    def _check_names_in_set(self) -> None:
        models = self.models_by_part() if self.set else {}
        for key in self.set or ():
            part, _, name = key.partition(".")
            if not models.get(part):
                raise InputError(f"{key} is set, but this run has no {part}. Leave it out.")
            names = [each for model in models[part] for each in model.parameters]
            if name not in names:
                constants = [c for model in models[part] if isinstance(model, NeuronModel) for c in constants_of(model)]
                raise unknown(f"parameter of the {part},", name, dict.fromkeys(names + constants))
            if key in _ALSO_SETTINGS and not self.is_default(name):
                raise InputError(f"Both {name} and {key} are given. Leave one out.")

    # --- The neuron ---

    def _tuned(self, model: str | NeuronModel, default_tau: bool, overrides: Mapping[str, Value]) -> NeuronModel:
        chosen = NEURONS[model] if isinstance(model, str) else model
        tau = self.default_tau if self.tau is None and default_tau else self.tau
        times = {"tau": tau, "tau_prime": self.tau_prime, "tau_a": self.tau_a}
        given = {name: value for name, value in times.items() if value is not None and name in chosen.parameters}
        tuned = with_values(chosen, {**given, **overrides})
        if self.tau_spread and "tau" in tuned.parameters and not isinstance(tuned.parameters["tau"], Spread):
            tuned = tuned.with_parameters(tau=Spread(tuned.typical_values()["tau"], self.tau_spread))
        if not isinstance(chosen.error_model, NeuronModel):
            return tuned
        return replace(tuned, error_model=self._tuned(chosen.error_model, default_tau, overrides))

    def _one_neuron(self, choice: str | NeuronModel, overrides: Mapping[str, Value]) -> NeuronModel:
        """A model that is chosen by name gets the task's tau, and so does one from a file that states none."""
        from_file = self.equations is not None and np.array_equal(
            as_array(self.equations.parameters.get("tau", 0)), FILE_TAU
        )
        return self._tuned(choice, isinstance(choice, str) or from_file, self.given_for("neuron") | dict(overrides))

    def neuron_model(self, **overrides: Value) -> Neurons:
        """Return the `NeuronModel` that runs, or one for each layer, with these settings' values in it.

        Args:
            **overrides: Values for its parameters, or for `noise`, that win over the settings. Names that a model lacks
                are ignored.
        """
        if self.equations is not None and self.neuron != "prospective":
            raise InputError(
                f"Both equations and neuron = '{getattr(self.neuron, 'name', self.neuron)}' are given. Leave one out."
            )
        noise = overrides.pop("noise", self.noise)
        models = [self._one_neuron(choice, overrides) for choice in listed(self.equations or self.neuron)]
        models = [model.with_noise(noise * second**0.5) if as_array(noise).any() else model for model in models]
        return tuple(models) if isinstance(self.neuron, tuple) else models[0]

    @property
    def label(self) -> str:
        return " + ".join(dict.fromkeys(getattr(each, "name", each) for each in listed(self.equations or self.neuron)))


@with_settings_in_docstring
@dataclass(frozen=True, kw_only=True)
class Settings(RunSettings):
    """The settings of a task with a layered network. Extend this dataclass to write a `Task` of your own.

    All arguments are given by name, and each value is checked as the object is made.
    """

    rule_setting: ClassVar[str] = "rule"

    error_neuron: Any = setting(
        None,
        named({**NEURONS, COPY: COPY}, NeuronModel),
        "The model of the error compartment, the part of each neuron that carries its teaching signal. It is any "
        "model that `neuron` takes, or 'copy' to drive a second copy of the neuron with the error. By default it is "
        "derived from the neuron's equations, so that errors lag as the voltage does.",
    )
    connections: tuple[Connection, ...] = setting(
        (),
        values.several(read_connection, 0, 10_000, split=False),
        "Connections to add, or to replace those from each layer to the next. Layers count from 0 for the input, so "
        "`connections=['0-2', '1-2,density=0.3,delay=4ms']` adds a skip, and makes one connection sparse and "
        "delayed. The options are the arguments of `networks.Connection`, whose objects Python may give instead. By "
        "default each layer is connected to the next, all to all.",
        many=True,
        added=True,
    )
    activation: Activation | Sequence[Activation] | None = setting(
        None,
        one_or_each(read_activation),
        f"The function that turns a hidden neuron's voltage u into its rate: one of {', '.join(ACTIVATIONS)}, "
        "or an expression in u. Several give one to each hidden layer. By default it is relu, or shifted-sigmoid "
        "under the recurrent rules rbp, hep and hep-real.",
        many=True,
        added=True,
    )
    bias: bool | None = setting(
        None,
        values.flag,
        "Whether each neuron has a learned bias. By default it has, except in teacher-student and tracking.",
        added=True,
    )
    rule: Any = setting(
        "bp",
        named(RULES, Rule),
        "The learning rule, which says how errors reach each layer and what gradient they give each weight: one of "
        f"{', '.join(RULES)}. The first three are backpropagation, feedback alignment and direct feedback "
        "alignment. In Python it may also be a `Rule`.",
        added=True,
    )
    beta: float | None = setting(
        None,
        values.number(inclusive=False),
        "The strength of the nudge, an extra input that pushes the voltages towards the target during training. It "
        "has no unit. Only some rules have one, such as hep and predictive-coding, and by default each keeps its "
        "own.",
        added=True,
    )
    weights: Mapping[str, np.ndarray] | None = setting(
        None,
        values.takes("RESULT")(trained.read_weights),
        "A trained network to start from: a result, or the folder or file of a saved one. It brings its neurons, "
        "layers and rule along, unless you give others. In Python, a mapping from names such as 'synapses1.w' to "
        "arrays sets only those. By default the weights are drawn at random.",
    )
    silence: Any = setting(
        None,
        read_silence,
        "The neurons that send nothing, by layer and by their numbers from 0, as in `silence={'layer1': [0, 3]}`. "
        "Their own voltage goes on. By default none is silenced.",
        many=True,
        added=True,
    )
    stimulate: Any = setting(
        None,
        read_stimulate,
        "What to add to the input f of a layer's neurons, as in `stimulate={'layer1': '0.5*int(i < 5)'}`, where i "
        "is the neuron's number. It has no unit. In Python it may also be an array of shape (time, neuron). By "
        "default nothing is added.",
        many=True,
        added=True,
    )
    lag: bool = setting(
        False,
        values.flag,
        "Whether to measure how late each layer's error is, against a twin network without dynamics. The result "
        "then has 'error_lag', in ms, from the last sequence or episode of the test.",
    )

    def _one_neuron(self, choice: str | NeuronModel, overrides: Mapping[str, Value]) -> NeuronModel:
        model, given = super()._one_neuron(choice, overrides), self.given_for("error_neuron")
        if self.error_neuron == COPY:
            model = replace(model, error_model=model.error_model or COPY)
        elif self.error_neuron is not None:
            return replace(
                model,
                error_model=self._tuned(self.error_neuron, isinstance(self.error_neuron, str), {**overrides, **given}),
            )
        if given and isinstance(model.error_model, NeuronModel):
            return replace(model, error_model=with_values(model.error_model, given))
        if given and kind_apart(model, self.dt) == "copy":
            return replace(model, error_model=with_values(replace(model, error_model=None), given))
        return model

    def models_by_part(self) -> dict[str, list[Any]]:
        models = super().models_by_part()
        errors = [model.error_model for model in models["neuron"] if model.own_error_model]
        return models | {"error_neuron": errors, "rule": [self.rule_model()]}

    def _with_given(self, part: str, model: Model) -> Model:
        given = {name: value for name, value in self.given_for(part).items() if name in model.parameters}
        return model.with_parameters(**given) if given else model

    def rule_model(self) -> Rule:
        """Return the `Rule` that runs, with the values of `beta` and `set` in it."""
        choice = getattr(self, self.rule_setting)
        rule = self._with_given("rule", RULES[choice] if isinstance(choice, str) else choice)
        if self.beta is not None and "beta" not in rule.parameters:
            raise InputError(
                f"beta = {self.beta} has no effect: the rule '{rule.name}' has no such parameter. Leave it out."
            )
        return rule if self.beta is None else rule.with_parameters(beta=self.beta)

    def rules(self) -> dict[str, Rule]:
        """Return the rules that run, each under the name of its setting."""
        return {self.rule_setting: self.rule_model()}

    def warm_up_steps(self) -> int:
        """Return the number of time steps for which plasticity waits at the start of a sequence."""
        warm_up = self.rule_model().warm_up
        return 0 if warm_up is None else round(float(warm_up / self.dt))

    def network_options(self) -> dict[str, Any]:
        """Return `connections`, and any `activation` and `bias`, as keyword arguments for a network."""
        optional = {"activation": self.activation, "bias": self.bias}
        return {"connections": self.connections} | {name: v for name, v in optional.items() if v is not None}


@values.takes("RATE")
def _read_rate(name: str, value: Any) -> float | str:
    return SEARCH if isinstance(value, str) and value.strip() == SEARCH else values.number()(name, value)


@with_settings_in_docstring
@dataclass(frozen=True, kw_only=True)
class LearningSettings(Settings):
    """The settings of a task in which the network learns: those of `Settings`, and the optimiser's."""

    optimiser: Any = setting(
        "adam",
        named(OPTIMISERS, Optimiser),
        "What turns a gradient into a change of weight: 'adam', or 'sgd' for plain gradient descent. In Python it "
        "may also be an `Optimiser`.",
        added=True,
    )
    learning_rate: Any = setting(
        None,
        _read_rate,
        "The size of the optimiser's steps at the start of training, as a plain number. `learning_rate='search'` "
        "finds the best one in further runs, which do not see this run's test. By default the task chooses a rate "
        "that suits its settings, and reports it; an `Optimiser` object keeps its own.",
    )
    update_every: str = setting(
        "step",
        values.choice(["step", "trial"]),
        "When the weights change: 'step' is at every time step, and 'trial' sums the gradient over each trial or "
        "sequence and applies it at the end.",
        added=True,
    )

    def default_rate(self) -> float:
        """Return the learning rate of an optimiser that is chosen by name. Override it to tune your task's."""
        return 3e-4

    def base_optimiser(self) -> Optimiser:
        return OPTIMISERS[self.optimiser] if isinstance(self.optimiser, str) else self.optimiser

    def optimiser_model(self, default_rate: float | None = None) -> Optimiser:
        """Return the `Optimiser` that runs, with `learning_rate` and the values of `set` in it.

        Args:
            default_rate: The learning rate to use if none is given and the optimiser is chosen by name. By default it
                is what the method `default_rate` returns.
        """
        optimiser, rate = self._with_given("optimiser", self.base_optimiser()), self.learning_rate
        if "learning_rate" in identifiers(optimiser.equations, optimiser.schedule) - optimiser.names:
            optimiser = optimiser.with_equations(name=optimiser.name, learning_rate=default_rate or self.default_rate())
        if rate not in (None, SEARCH):
            if "learning_rate" not in optimiser.parameters:
                raise InputError(
                    f"learning_rate = {rate} has no effect: the optimiser '{optimiser.name}' has no such parameter. "
                    "Set one of its own, as optimiser.NAME."
                )
            return optimiser.with_parameters(learning_rate=rate)
        if not isinstance(self.optimiser, str) or "learning_rate" in self.given_for("optimiser"):
            return optimiser
        return optimiser.with_parameters(learning_rate=self.default_rate() if default_rate is None else default_rate)

    def models_by_part(self) -> dict[str, list[Any]]:
        return super().models_by_part() | {"optimiser": [self.optimiser_model()]}

    @property
    def rate(self) -> float:
        """The learning rate that runs; NaN for an optimiser that has none."""
        return float(as_array(self.optimiser_model().parameters.get("learning_rate", np.nan)))

    def for_tuning(self) -> dict[str, Any]:
        """Return the changes of settings for the runs of a search, which must not see this run's test."""
        return {"seed": 1000 + (self.seed == 1000), "record": (), "lag": False}


@dataclass(frozen=True, kw_only=True)
class SupervisedSettings(LearningSettings):
    """Those of a task with a target. They are `LearningSettings`, all of which such a task has always had."""

    rule: Any = changed(Settings, "rule", "bp", added=False)
    beta: float | None = changed(Settings, "beta", None, added=False)
    optimiser: Any = changed(LearningSettings, "optimiser", "adam", added=False)
    activation: Activation | Sequence[Activation] | None = changed(Settings, "activation", None, added=False)


def _read_memory(name: str, value: Any) -> Any:
    """0 alone is no memory, as in `trials`."""
    return () if sizes(0, 0)(name, value) == (0,) else sizes(0)(name, value)


@dataclass(frozen=True, kw_only=True)
class MemorySettings(LearningSettings):
    """Those of a task that may have memory layers."""

    memory: tuple[int, ...] = setting(
        (),
        _read_memory,
        "The number of memory neurons: slow neurons between the input and the other layers, which keep the input's "
        "past. Several numbers stack several layers. By default there are none.",
        many=True,
    )
    memory_neuron: Any = setting(
        None,
        one_or_each(named(MEMORY_NEURONS, NeuronModel)),
        "The model of the memory neurons: 'rate', or 'alif' for adaptive spiking neurons. In Python it may also be "
        "a `NeuronModel`, or a list with one for each memory layer. By default it is a leaky neuron with a complex "
        "state, which oscillates as it decays.",
        added=True,
    )
    memory_equations: NeuronModel | None = setting(
        None,
        read_equations,
        "A file with the equations of your own memory neuron, in place of `memory_neuron`. By default no file is read.",
        added=True,
    )
    recurrent: bool = setting(
        False, values.flag, "Whether each memory layer is also connected to itself, all to all.", added=True
    )
    memory_rule: Any = setting(
        "eprop",
        named({"eprop": EPROP}, Rule),
        "The learning rule of the synapses into the memory layers. 'eprop' multiplies each synapse's eligibility "
        "trace by its neuron's error. In Python it may also be a `Rule`.",
        added=True,
    )

    def default_memory(self) -> NeuronModel:
        return MEMORY

    def memory_model(self) -> Neurons:
        if self.memory_neuron is not None and self.memory_equations is not None:
            raise InputError("Both memory_neuron and memory_equations are given. Leave one out.")
        chosen = listed(self.memory_equations or self.memory_neuron or self.default_memory())
        chosen = [MEMORY_NEURONS[model] if isinstance(model, str) else model for model in chosen]
        models = [with_values(model, self.given_for("memory_neuron")) for model in chosen]
        return tuple(models) if isinstance(self.memory_neuron, tuple) else models[0]

    @property
    def has_spiking_memory(self) -> bool:
        given = any(self.memory) and (self.memory_neuron or self.memory_equations)
        return bool(given) and any(model.threshold is not None for model in listed(self.memory_model()))

    def memory_rule_model(self) -> Rule:
        return self._with_given("memory_rule", EPROP if isinstance(self.memory_rule, str) else self.memory_rule)

    def rules(self) -> dict[str, Rule]:
        return super().rules() | ({"memory_rule": self.memory_rule_model()} if any(self.memory) else {})

    def models_by_part(self) -> dict[str, list[Any]]:
        if not any(self.memory):
            return super().models_by_part()
        own = {"memory_neuron": listed(self.memory_model()), "memory_rule": [self.memory_rule_model()]}
        return super().models_by_part() | own

    def idle(self) -> dict[str, str]:
        names = () if any(self.memory) else ("memory_neuron", "memory_equations", "recurrent", "memory_rule")
        return super().idle() | dict.fromkeys(names, "there is no memory layer")
