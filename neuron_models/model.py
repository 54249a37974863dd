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
    """A neuron model: Brian equations that turn a neuron's total input `f` into its output `u`.

    A model is a frozen description, from which networks make their `NeuronGroup` objects. `with_equations` and
    `with_parameters` give edited copies, and printing a model shows all that will run.

    Args:
        equations: A string or `Equations` that define `u` from `f`. These two have no unit, and all other variables may
            have one. A state with the flag `(persistent)` is learned: it is never reset, stands still while the signal
            `plastic` is 0, and is saved with the weights.
        parameters: A value for each other name in the equations. It may be a number or a quantity; an array that
            broadcasts to (batch, neurons); a `Spread` or a `Uniform`; a `TimedArray` or a Brian function; or the name
            of another parameter, whose value it then shares. By default there are none.
        name: What the model is called in figures, messages and files.
        axon: Equations that define what the neuron sends, `sent`, from its rate `r`, which is the activation of `u`. By
            default it sends its rate.
        error_model: The dynamics of the error compartment, which carries the neuron's teaching signal. By default they
            are derived from the neuron's own equations. Another `NeuronModel` replaces these dynamics, while the neuron
            still gives the gain. "copy" drives a second copy of the neuron with the error, which is right only for a
            linear neuron.
        method: The name of one of Brian's integration methods. The input `f` is held constant over each time step.
        threshold: The condition for a spike, such as "v > -50*mV", as for `NeuronGroup`. By default the neuron has no
            spikes.
        reset: The statements that run after a spike, such as "v = -70*mV". By default there are none.
        refractory: The time after a spike in which the neuron cannot spike again, or a condition for that, as for
            `NeuronGroup`. By default there is no such time.
        initial: The values of some states at the start of each sequence, as quantities or expressions. By default all
            states start at rest. For a variable that nothing changes, such as `tau : second (constant)`, the value is
            drawn once for each neuron.
        surrogate: An expression for the slope that learning assumes where there is no derivative, as with spikes. In an
            ordinary layer it is the slope of the rate `r` against `f`, such as "int(f > 0)". In a memory layer it is
            the slope of a spike against `distance`, which is -1 at rest and 0 at the threshold; there the default is
            "0.3*clip(1 - abs(distance), 0, inf)".
        learned: The names of the parameters that each neuron learns when this is the model of a memory layer. One with
            a unit learns its logarithm, `log_<name>`. By default none is learned.
        limits: Statements that run at every time step to keep the `learned` parameters in their range, such as "bias =
            clip(bias, -1, 1)". By default there are none.
        origin: The name of the included model whose tuned learning rates this one takes. Edited and renamed copies keep
            it. By default the rates are chosen from the form of the equations.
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
        """Return a copy with some equations replaced or added.

        Args:
            lines: Brian equations. Each replaces the line for the same variable, or is added if there is none.
            name: The copy's name. By default it is this model's, with "edited" before it.
            **parameters: Values for new parameters, or new values for the present ones.
        """
        equations, parameters = edit(self.equations, lines), {**self.parameters, **spelled_keys(parameters)}
        return replace(self, equations=equations, parameters=parameters, name=name or f"edited {self.name}")

    def with_noise(self, strength: Quantity) -> NeuronModel:
        """Return a copy with white noise in its input, which becomes `f + noise*xi`.

        Args:
            strength: The value of `noise`, a quantity in `second**0.5`.
        """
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
        """Whether the equations are linear in the states and the input."""
        return Compartment.typical(self, USUAL_DT).is_linear

    def error_kind(self, dt: Quantity = USUAL_DT) -> str:
        """Say what the error compartment is: a "copy" of a model, the neuron's "linearisation", or "prospective".

        Args:
            dt: The time step of the run.
        """
        return error_kind(self, dt)

    def rest(self, f: float = 0.0, dt: Quantity = USUAL_DT) -> dict[str, float | Quantity]:
        """Return the stable resting value of each state, and of `u`, for the typical parameters.

        Persistent states are held at their initial values.

        Args:
            f: The constant input, which has no unit.
            dt: The time step. It matters only for equations that use `dt`.
        """
        system, point = resting_point(self, dt, f)
        numbers, dimensions = system.at(point), system.equations.dimensions
        names = [name for name, line in system.equations.items() if line.type != "subexpression" or name == "u"]
        return {name: Quantity(float(numbers[name]), dimensions[name]) for name in names}

    def linearised(self, f: float = 0.0, dt: Quantity = USUAL_DT) -> NeuronModel:
        """Return the linear model of small deviations from `rest`.

        Args:
            f: The constant input at which the neuron rests, which has no unit.
            dt: The time step. It matters only for equations that use `dt`.
        """
        system, point = resting_point(self, dt, f)
        equations, coefficients = linear_lines(system, system.jacobian(point))
        method = "euler" if self.method == "euler" else "exponential_euler"
        return NeuronModel(as_text(equations), coefficients, f"linearised {self.name}", method=method)

    def as_error_compartment(self) -> tuple[Equations, dict[str, str]]:
        """The equations with `delta` for `u` and ``_delta`` after every other name, and the new names."""
        names = as_error_names(self.dynamics, self.parameters, "delta")
        return rename(self.dynamics, names), names
