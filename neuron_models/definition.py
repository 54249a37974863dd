"""What a neuron model says: its fields, and what can be read off them. `NeuronModel` adds what follows from them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Final, Literal

import numpy as np
from brian2 import Equations, Quantity

from . import values
from .editing import as_text, flagged, identifiers, reads, rename, without, without_flag
from .integration import Method
from .numeric import as_numbers, evaluate
from .parsing import parse, parse_statements, spelled, spelled_keys
from .values import Value, medians

USUAL_SIZE = 100
COPY: Final = "copy"


@dataclass(frozen=True)
class Definition:
    """`NeuronModel` explains the fields."""

    equations: str
    parameters: Mapping[str, Value] = field(default_factory=dict)
    name: str = "custom"
    axon: str = ""
    error_model: Definition | Literal["copy"] | None = None
    method: Method = "euler"
    threshold: str | None = None
    reset: str | None = None
    refractory: Quantity | str | bool = False
    initial: Mapping[str, Value] = field(default_factory=dict)
    surrogate: str = ""
    learned: tuple[str, ...] = ()
    limits: str = ""
    origin: str = ""

    def __post_init__(self) -> None:
        tidied = {
            "equations": as_text(self.equations),
            "axon": as_text(self.axon),
            "parameters": {name: values.as_function(v) for name, v in spelled_keys(self.parameters).items()},
            "initial": spelled_keys(self.initial),
            "learned": tuple(map(spelled, [self.learned] if isinstance(self.learned, str) else self.learned)),
            "method": tuple(self.method) if isinstance(self.method, list) else self.method,
        }
        for name in ("threshold", "reset", "refractory", "surrogate", "limits"):
            if isinstance(getattr(self, name), str):
                tidied[name] = spelled(getattr(self, name))
        for name, value in tidied.items():
            object.__setattr__(self, name, value)

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def codes(self) -> list[str]:
        """The model's strings other than its equations, such as the threshold and the reset."""
        given = (self.threshold, self.reset, self.refractory, self.surrogate, self.limits, *self.initial.values())
        return [code for code in given if isinstance(code, str)]

    @cached_property
    def constants(self) -> dict[str, Value]:
        """The initial value of each variable that nothing changes. It is drawn once, like a parameter."""
        lines = parse(self.equations)
        changing = {name for name, _ in parse_statements(self.reset or "", "reset")} | set(self.persistent)
        constants: dict[str, Value] = {}
        for name, value in self.initial.items():
            varies = identifiers(value) & ({"t", "dt", "f", *lines.names} - {*constants, *self.parameters})
            if name in lines.parameter_names - changing - self.parameters.keys() and not varies:
                constants[name] = value
        return constants

    @cached_property
    def dynamics(self) -> Equations:
        """The equations as Brian takes them: without the flag `(persistent)`, or lines that only declare a name."""
        equations = without_flag(parse(self.equations), "persistent")
        equations = without(equations, equations.parameter_names & {"f", *self.parameters, *self.constants})
        return rename(equations, {"i": "int(i)"}) if "i" in self._places(1) else equations

    def _places(self, size: int) -> dict[str, Value]:
        """Brian's `i` and `N`, if it uses them: here they count within one copy of a layer."""
        equations, axon = parse(self.equations), parse(self.axon)
        used = equations.identifiers | axon.identifiers | identifiers(*self.codes)
        places: dict[str, Value] = {"i": np.arange(size, dtype=float), "N": float(size)}
        return {k: v for k, v in places.items() if k in used - equations.names - axon.names - self.parameters.keys()}

    def _with_constants(self, known: dict[str, Value], draws: Mapping[str, object]) -> dict[str, Value]:
        dimensions = parse(self.equations).dimensions
        for name, value in self.constants.items():
            if isinstance(value, str):
                value = Quantity(evaluate(value, as_numbers(known) | dict(draws)), dimensions[name])
            known[name] = value
        return known

    def given_values(self) -> dict[str, Value]:
        """Return the typical value of each parameter, such as a distribution's median, without the `constants`."""
        return values.typical(self.parameters) | medians(self._places(USUAL_SIZE))

    def typical_values(self) -> dict[str, Value]:
        return self._with_constants(self.given_values(), {})

    def draw_values(self, size: int, rng: np.random.Generator) -> dict[str, Value]:
        """Return the parameters of a layer, with a value for each neuron in place of each distribution.

        Args:
            size: The number of neurons.
            rng: The NumPy generator to draw from.
        """
        draws = {"rand": lambda: rng.random(size), "randn": lambda: rng.standard_normal(size)}
        draws["poisson"] = lambda mean: rng.poisson(mean, size)  # type: ignore[assignment, misc]
        return self._with_constants(values.drawn(self.parameters, size, rng) | self._places(size), draws)

    @property
    def names(self) -> set[str]:
        """The names of all variables and parameters that the model defines."""
        return {*self.dynamics.names, *parse(self.axon).names, *self.parameters, *self.constants}

    @property
    def aliases(self) -> dict[str, str]:
        """The parameters that share another's value, each with that other's name."""
        return {name: value for name, value in self.parameters.items() if isinstance(value, str)}

    @property
    def persistent(self) -> list[str]:
        return flagged(parse(self.equations), "persistent") + flagged(parse(self.axon), "persistent")

    @property
    def own_error_model(self) -> Definition | None:
        """The `error_model`, if that is a model, and otherwise None."""
        return self.error_model if isinstance(self.error_model, Definition) else None

    @property
    def is_instantaneous(self) -> bool:
        """Whether `u` follows `f` within the same time step."""
        return "u" in self.dynamics.subexpr_names and "f" in reads(self.dynamics, ["u"])

    @property
    def is_complex(self) -> bool:
        """Whether its equations use the imaginary unit `I`."""
        return "I" in self.dynamics.identifiers - self.names
