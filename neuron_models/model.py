"""A neuron model: an equation string that defines `u` from `f`, and values for its parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from brian2 import Equations, Quantity, ms

from . import values
from .checks import check_model
from .compartment import Compartment, as_error_names, linear_lines, medians, resting_point
from .editing import as_text, changed, edit, flagged, reads, rename, substitute, without, without_flag, written
from .errors import InputError
from .integration import Method
from .parsing import parse, spelled, spelled_keys
from .printing import Printable
from .sensitivities import Sensitivities
from .values import Spread as Spread
from .values import Value

USUAL_DT, USUAL_SIZE = 1 * ms, 100


@dataclass(frozen=True)
class NeuronModel(Printable):
    """The dynamics of one compartment.

    Parameters
    ----------
    equations : str or Equations
        Brian equations that define the dimensionless output `u` from the dimensionless total input `f`. All else may
        have units. A state with the flag ``(persistent)`` is never reset, and is saved with the weights.
    parameters : mapping
        A value for each other name: a number or quantity; an array that broadcasts to (batch, neurons); a `Spread` or
        `Uniform`; a `TimedArray` or Brian function; or the name of another parameter, whose value it then shares.
    name : str
        For figures and files.
    axon : str
        Optional equations that define what the neuron sends, `sent`, from its rate `r`.
    error_model : NeuronModel, optional
        The dynamics of the error compartment, if they are not to follow from the neuron's.
    method : str
        One of Brian's integration methods. `f` is held over each step.
    threshold, reset, refractory
        As for `NeuronGroup`.
    initial : mapping
        The value of some states at the start of each sequence, as quantities or expressions. The others start at rest.
    surrogate : str
        The derivative of the rate `r` by `f` that learning assumes, in place of the activation's: for spikes.
    learned : tuple of str
        The parameters that a memory layer learns. One with a unit learns its logarithm, ``log_<name>``.
    limits : str
        Statements that keep those parameters in their range, at every step.
    origin : str
        The shipped model whose tuned learning rates it has. Edits and renamed copies keep it.
    """

    equations: str
    parameters: Mapping[str, Value] = field(default_factory=dict)
    name: str = "custom"
    axon: str = ""
    error_model: NeuronModel | None = None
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
        check_model(self)

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def _sections(self) -> dict[str, str]:
        options = {"threshold": self.threshold, "reset": self.reset, "refractory": self.refractory}
        options |= {"surrogate slope": self.surrogate, "learned": ", ".join(self.learned), "limits": self.limits}
        options |= {"method": self.method} if self.method != "euler" else {}
        options["initial"] = "\n".join(f"{name} = {value}" for name, value in self.initial.items())
        sections = {"equations": self.equations, "axon": self.axon}
        sections |= {title: str(value) for title, value in options.items() if value}
        if self.learned or self.is_complex:
            sections |= Sensitivities(self).sections()
        return sections | {"error compartment": self.error_model.equations if self.error_model else ""}

    def with_equations(self, lines: str | Equations, name: str | None = None, **parameters: Value) -> NeuronModel:
        """A copy in which `lines` replace the equations for the same variables; new ones and `parameters` are added."""
        equations, parameters = edit(self.equations, lines), {**self.parameters, **spelled_keys(parameters)}
        return replace(self, equations=equations, parameters=parameters, name=name or f"edited {self.name}")

    def with_noise(self, strength: Quantity) -> NeuronModel:
        """A copy whose voltage gets the input ``f + noise*xi``; `strength` is in units of ``second**0.5``."""
        if self.is_instantaneous:
            raise InputError(
                f"'{self.name}' neurons pass f on unfiltered, so white noise would be infinite. Use others."
            )
        equations, level = parse(self.equations), "input_noise" if "noise" in self.names else "noise"
        lines = [
            written(changed(equations[name], code=substitute(side.code, {"f": f"(f + {level}*xi_input)"})))
            for name, side in equations.get_substituted_expressions()
            if "f" in side.identifiers
        ]
        noisy = self.with_equations("\n".join(lines), self.name, **{level: strength})
        return replace(noisy, error_model=self.error_model or self) if self.error_kind() == "copy" else noisy

    # --- What the model is ---

    @cached_property
    def dynamics(self) -> Equations:
        """The equations as Brian takes them: without our flag, and without lines that only declare what is given."""
        equations = without_flag(parse(self.equations), "persistent")
        equations = without(equations, [n for n in ("f", *self.parameters) if n in equations.parameter_names])
        return rename(equations, {"i": "int(i)"}) if "i" in self._places(1) else equations

    def _places(self, size: int) -> dict[str, Value]:
        """Brian's `i` and `N`, if it uses them: here they count within one copy of a layer."""
        equations = parse(self.equations)
        used = equations.identifiers - equations.names - self.parameters.keys()
        places: dict[str, Value] = {"i": np.arange(size, dtype=float), "N": float(size)}
        return {name: value for name, value in places.items() if name in used}

    @property
    def names(self) -> set[str]:
        """All that the model defines."""
        return {*self.dynamics.names, *parse(self.axon).names, *self.parameters}

    @property
    def persistent(self) -> list[str]:
        return flagged(parse(self.equations), "persistent") + flagged(parse(self.axon), "persistent")

    @property
    def is_instantaneous(self) -> bool:
        """Whether `u` follows `f` within the same time step."""
        return "u" in self.dynamics.subexpr_names and "f" in reads(self.dynamics, ["u"])

    @property
    def is_complex(self) -> bool:
        """Whether it uses the imaginary unit."""
        return "I" in self.dynamics.identifiers - self.names

    @property
    def is_linear(self) -> bool:
        return self.threshold is None and Compartment.typical(self, USUAL_DT).system().is_linear()

    def error_kind(self, dt: Quantity = USUAL_DT) -> str:
        """What its error compartment is: a "copy" of the neuron, its "linearisation" at rest, or "prospective"."""
        source = self.error_model or self
        compartment = Compartment.typical(source, dt)
        if source.threshold is not None or (compartment.point is None and not compartment.is_plain):
            return "prospective"
        if compartment.point is None:
            return "prospective" if self.error_model is None else "copy"
        silent = compartment.system()(compartment.point)[-1] == 0 and "t" not in source.dynamics.identifiers
        ordinary = compartment.is_plain and not source.persistent and not compartment.point.any()
        return "copy" if silent and (ordinary or self.error_model is not None) else "linearisation"

    def rest(self, f: float = 0.0, dt: Quantity = USUAL_DT) -> dict[str, float | Quantity]:
        """The stable resting value of each state, and of `u`, for a constant input and the typical parameters.

        Persistent states are held at their initial values. `dt` matters only for equations that use it.
        """
        system, point = resting_point(self, dt, f)
        numbers, dimensions = system.at(point), system.equations.dimensions
        names = [name for name, line in system.equations.items() if line.type != "subexpression" or name == "u"]
        return {name: Quantity(float(numbers[name]), dimensions[name]) for name in names}

    def linearised(self, f: float = 0.0, dt: Quantity = USUAL_DT) -> NeuronModel:
        """The linear model of small deviations from `rest`."""
        system, point = resting_point(self, dt, f)
        equations, coefficients = linear_lines(system, system.jacobian(point))
        method = "euler" if self.method == "euler" else "exponential_euler"
        return NeuronModel(as_text(equations), coefficients, f"linearised {self.name}", method=method)

    def typical_values(self) -> dict[str, Value]:
        return values.typical(self.parameters) | medians(self._places(USUAL_SIZE))

    def draw_values(self, size: int, rng: np.random.Generator) -> dict[str, Value]:
        """The parameters of `size` neurons."""
        return values.drawn(self.parameters, size, rng) | self._places(size)

    def as_error_compartment(self) -> tuple[Equations, dict[str, str]]:
        """The equations with `delta` for `u` and ``_delta`` after every other name, and the new names."""
        names = as_error_names(self.dynamics, self.parameters, "delta")
        return rename(self.dynamics, names), names
