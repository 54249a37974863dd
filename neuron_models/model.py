"""A neuron model: an equation string that defines `u` from `f`, and values for its parameters."""

from __future__ import annotations

import html
import re
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from brian2 import Equations, Quantity, get_dimensions, second
from brian2.equations.codestrings import Expression
from brian2.equations.equations import PARAMETER, SingleEquation

from .errors import InputError, unknown
from .parsing import check_units, parse
from .symbolic import expanded, symbol


@dataclass(frozen=True)
class Spread:
    """A parameter that differs from neuron to neuron: log-normal, with this median and this sd of its logarithm."""

    median: Any
    sd: float

    def __str__(self) -> str:
        return f"{self.median} * exp({self.sd} * randn())"


def edit(text: str, lines: str) -> str:
    """`text`, with each of `lines` in place of the equation for the same variable, or added at the end."""
    result = textwrap.dedent(text).strip("\n")
    equation = r"(?m)^[ \t]*(?:d{0}[ \t]*/[ \t]*dt|{0})[ \t]*(?:=(?:[^:#]|#.*)*)?:.*$"
    lines = textwrap.dedent(lines).strip("\n")
    for name in parse(lines).names:
        pattern = re.compile(equation.format(re.escape(name)))
        new = "".join(match.group(0).strip() for match in pattern.finditer(lines))
        old = pattern.search(result)
        result = f"{result[: old.start()]}{new}{result[old.end() :]}" if old else f"{result}\n{new}"
    return result


class Printable:
    """A value whose printed form is its equations, in a terminal and in a notebook."""

    name: str
    parameters: Mapping[str, Any]

    def _sections(self) -> dict[str, str]:
        raise NotImplementedError

    def __str__(self) -> str:
        values = "\n".join(f"{name} = {value}" for name, value in self.parameters.items())
        sections = {**self._sections(), "parameters": values}
        parts = [
            f"{title}:\n{textwrap.indent(textwrap.dedent(text).strip(), '    ')}"
            for title, text in sections.items()
            if text
        ]
        return "\n".join([f"{type(self).__name__} '{self.name}'", *parts])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"

    def with_parameters(self, **values: Any) -> Self:
        """A copy with other values for some parameters."""
        for name in values.keys() - self.parameters.keys():
            raise unknown(f"parameter of '{self.name}',", name, self.parameters)
        return replace(self, parameters={**self.parameters, **values})  # type: ignore[type-var]


@dataclass(frozen=True)
class NeuronModel(Printable):
    """The dynamics of one compartment.

    Parameters
    ----------
    equations : str
        Brian equations that define the dimensionless state `u` from the total input `f`. Euler's method integrates
        them.
    parameters : mapping
        A value for each other name: a number or quantity; an array that broadcasts to (batch, neurons); a `Spread`;
        or the name of another parameter, whose value it then shares.
    name : str
        For figures and files.
    axon : str
        Optional equations that define what the neuron sends, `sent`, from its rate `r`.
    error_model : NeuronModel, optional
        The dynamics of the error compartment, if they differ.
    """

    equations: str
    parameters: Mapping[str, Any] = field(default_factory=dict)
    name: str = "custom"
    axon: str = ""
    error_model: NeuronModel | None = None

    def __post_init__(self) -> None:
        equations = parse(self.equations)
        if "u" not in equations.names or equations["u"].type == PARAMETER or not equations["u"].dim.is_dimensionless:
            raise InputError(
                "The equations do not define a dimensionless 'u'. Add one such as 'du/dt = (f - u)/tau : 1'."
            )
        if "f" in equations.names or "f" not in equations.identifiers:
            raise InputError("The equations must use the input 'f', and not define it: 'du/dt = (f - u)/tau : 1'.")
        for name, equation in equations.items():
            if equation.type == PARAMETER or name in self.parameters:
                raise InputError(
                    f"'{name}' needs exactly one value: in a line such as '{name} = 0.5 : 1', or as a parameter."
                )
            if set(equation.flags) - {"constant over dt"}:
                raise InputError(
                    f"The flag '{equation.flags[0]}' of '{name}' has no meaning in a neuron model. Remove it."
                )
        typical = self.typical_values()
        for name, value in typical.items():
            numbers = np.asarray(value)
            if numbers.dtype.kind not in "iuf" or not np.isfinite(numbers).all():
                raise InputError(f"{name} = {value} is not a finite number or quantity.")
            if name.startswith("tau") and get_dimensions(value) is not second.dim:
                raise InputError(f"{name} = {value} is not a time. Give its unit, as in 100*ms.")
            if name.startswith("tau") and (numbers.min() < 0 or (numbers.min() == 0 and name != "tau_prime")):
                raise InputError(f"{name} = {np.min(value)} is not positive. Use a time above zero, such as 100 ms.")
        check_units(equations, {"f": 1, **typical})
        check_units(parse(self.axon), {"r": 1, **typical})
        if self.axon and "sent" not in parse(self.axon).names:
            raise InputError("The axon's equations do not define 'sent'. Add one such as 'sent = r : 1'.")

    def _sections(self) -> dict[str, str]:
        return {"equations": self.equations, "axon": self.axon, "error compartment": str(self.error_model or "")}

    def with_equations(self, lines: str, name: str | None = None, **parameters: Any) -> NeuronModel:
        """A copy in which `lines` replace the equations for the same variables; new ones and `parameters` are added."""
        equations, parameters = edit(self.equations, lines), {**self.parameters, **parameters}
        return replace(self, equations=equations, parameters=parameters, name=name or f"edited {self.name}")

    def with_noise(self, strength: Quantity) -> NeuronModel:
        """A copy whose voltage gets the input ``f + noise*xi``; `strength` is in units of ``second**0.5``."""
        if self.is_instantaneous:
            raise InputError(
                f"'{self.name}' neurons pass f on unfiltered, so white noise would be infinite. Use others."
            )
        equations, noisy_input = parse(self.equations), {"f": "(f + noise*xi_input)"}
        lines = [
            f"d{name}/dt = {substitute(side.code, noisy_input)} : {unit_of(equations[name].dim)}"
            for name, side in equations.get_substituted_expressions()
        ]
        noisy = self.with_equations("\n".join(lines), self.name, noise=strength)
        return replace(noisy, error_model=self.error_model or self)

    @property
    def is_instantaneous(self) -> bool:
        """Whether `u` follows `f` within the same time step."""
        equations = parse(self.equations)
        return "u" not in equations.diff_eq_names and bool(expanded(equations)["u"].has(symbol("f")))

    def _resolved(self, values: Mapping[str, Any]) -> dict[str, Any]:
        for value in values.values():
            if isinstance(value, str) and isinstance(values.get(value, ""), str):
                raise InputError(f"The parameter value {value!r} names no other parameter. Give a quantity: 100*ms.")
        return {name: values[value] if isinstance(value, str) else value for name, value in values.items()}

    def typical_values(self) -> dict[str, Any]:
        return self._resolved({k: v.median if isinstance(v, Spread) else v for k, v in self.parameters.items()})

    def draw_values(self, size: int, rng: np.random.Generator) -> dict[str, Any]:
        """The parameters of `size` neurons."""
        return self._resolved(
            {
                name: value.median * np.exp(value.sd * rng.standard_normal(size))
                if isinstance(value, Spread)
                else value
                for name, value in self.parameters.items()
            }
        )

    def as_error_compartment(self) -> tuple[Equations, dict[str, str]]:
        """The equations with `delta` for `u` and ``_delta`` after every other name, and the new names."""
        equations = parse(self.equations)
        own = equations.names | equations.stochastic_variables | set(self.parameters) | {"f"}
        names = {name: f"{name}_delta" for name in own} | {"u": "delta"}
        return rename(equations, names), names


def unit_of(dimension: Any) -> str:
    """A dimension as it is written after an equation's colon."""
    return "1" if dimension.is_dimensionless else repr(dimension)


def substitute(expression: str, names: Mapping[str, str]) -> str:
    return re.sub(r"(?<![\w.])[A-Za-z_]\w*", lambda match: names.get(match[0], match[0]), expression)


def rename(equations: Equations, names: Mapping[str, str]) -> Equations:
    """Rename variables and other identifiers, all at once."""

    def renamed(equation: SingleEquation) -> SingleEquation:
        code = equation.expr and substitute(equation.expr.code, names)
        name = names.get(equation.varname, equation.varname)
        return SingleEquation(
            equation.type, name, equation.dim, equation.var_type, code and Expression(code), equation.flags
        )

    return Equations([renamed(equation) for equation in equations.values()])
