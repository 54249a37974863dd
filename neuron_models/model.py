"""A neuron model: an equation string that defines `u` from `f`, and values for its parameters."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace

import numpy as np
from brian2 import Equations, Quantity, ms

from .checks import check_model
from .compartment import Compartment, linear_lines, resting_point
from .definition import Definition
from .editing import as_text, changed, edit, identifiers, rename, substitute, written
from .error_compartment import as_error_names, error_kind, shown_errors
from .errors import InputError
from .parsing import parse, spelled_keys
from .printing import Printable
from .sensitivities import Sensitivities
from .values import Spread as Spread
from .values import Value

USUAL_DT = 1 * ms


@dataclass(frozen=True)
class NeuronModel(Definition, Printable):
    """The dynamics of one compartment.

    Parameters
    ----------
    equations : str or Equations
        Brian equations that define the dimensionless output `u` from the dimensionless total input `f`. All else may
        have units. A state with the flag ``(persistent)`` is learned: it is never reset, stands still while
        the signal `plastic` is 0, and is saved with the weights.
    parameters : mapping
        A value for each other name: a number or quantity; an array that broadcasts to (batch, neurons); a `Spread` or
        `Uniform`; a `TimedArray` or Brian function; or the name of another parameter, whose value it then shares.
    name : str
        For figures and files.
    axon : str
        Optional equations that define what the neuron sends, `sent`, from its rate `r`.
    error_model : NeuronModel or "copy", optional
        The dynamics of the error compartment, if they are not to be derived from the neuron's. The neuron still gives
        the gain. "copy" drives a second copy of the neuron with the error, which is right only for a linear neuron.
    method : str
        One of Brian's integration methods. `f` is held over each step.
    threshold, reset, refractory
        As for `NeuronGroup`.
    initial : mapping
        The value of some states at the start of each sequence, as quantities or expressions. The others start at rest.
        For a variable that nothing changes, such as ``tau : second (constant)``, it is drawn once for each neuron.
    surrogate : str
        For spikes, which have no derivative. In an ordinary layer it is the slope of the rate `r` against `f` that
        learning assumes. In a memory layer it is the slope of a spike against `distance`, which is -1 at rest and 0 at
        the threshold.
    learned : tuple of str
        The parameters that a memory layer learns. One with a unit learns its logarithm, ``log_<name>``.
    limits : str
        Statements that keep those parameters in their range, at every step.
    origin : str
        The shipped model whose tuned learning rates it has. Edits and renamed copies keep it.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        check_model(self)

    def _sections(self) -> dict[str, str]:
        options = {"threshold": self.threshold, "reset": self.reset, "refractory": self.refractory}
        options |= {"surrogate slope": self.surrogate, "learned": ", ".join(self.learned), "limits": self.limits}
        options |= {"method": self.method} if self.method != "euler" else {}
        options["initial"] = "\n".join(f"{name} = {value}" for name, value in self.initial.items())
        sections = {"equations": self.equations, "axon": self.axon}
        sections |= {title: str(value) for title, value in options.items() if value}
        if not self.is_complex:
            with contextlib.suppress(InputError):  # a run says why it has none
                sections |= shown_errors(self, USUAL_DT)
        if self.learned or self.is_complex or (self.threshold and "f" not in identifiers(self.surrogate)):
            with contextlib.suppress(InputError):  # it cannot be a memory neuron
                sections |= Sensitivities(self, self.draw_values(2, np.random.default_rng(0))).sections()
        return sections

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
        return self.with_equations("\n".join(lines), self.name, **{level: strength})

    @property
    def is_linear(self) -> bool:
        return Compartment.typical(self, USUAL_DT).is_linear

    def error_kind(self, dt: Quantity = USUAL_DT) -> str:
        """What its error compartment is: a "copy" of a model, its "linearisation", or "prospective"."""
        return error_kind(self, dt)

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

    def as_error_compartment(self) -> tuple[Equations, dict[str, str]]:
        """The equations with `delta` for `u` and ``_delta`` after every other name, and the new names."""
        names = as_error_names(self.dynamics, self.parameters, "delta")
        return rename(self.dynamics, names), names
