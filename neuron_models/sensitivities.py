"""Derives from a memory neuron's equations how its state depends on each weight and learned parameter.

For states z with the rates g(z, f, θ), the sensitivity to a parameter follows dS/dt = (∂g/∂z) S + ∂g/∂θ, and that to a
weight dS/dt = (∂g/∂z) S + (∂g/∂f) r_pre. Here g is the change that one step of the model's method makes, divided by dt,
so Euler steps of S are exact for any method. ``a_by_b`` names the derivative of a's rate by b.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import sympy
from brian2 import Equations, get_dimensions, second
from brian2.core.variables import Constant
from brian2.equations.codestrings import Expression
from brian2.equations.equations import DIFFERENTIAL_EQUATION, SUBEXPRESSION, SingleEquation
from brian2.parsing.sympytools import sympy_to_str
from brian2.units.fundamentalunits import DIMENSIONLESS, Dimension
from sympy import Expr

from . import parsing
from .complex_numbers import complex_names, imaginary, split_complex, split_statements
from .editing import as_equations, as_parameter, as_text, changed, fresh, reads, unit_of
from .errors import InputError
from .integration import step_statements
from .symbolic import differentiate, expanded, symbol, sympy_of, time_limit
from .values import Value

if TYPE_CHECKING:
    from .model import NeuronModel

_RANDOM = {"rand", "randn", "poisson"}


def _line(kind: str, name: str, code: str, dimension: Dimension, *flags: str) -> SingleEquation:
    return SingleEquation(kind, name, dimension, expr=Expression(code), flags=list(flags))


def _check(model: NeuronModel) -> None:
    reasons = {
        "spike, and a reset has no derivative": model.threshold is not None,
        "pass f straight on to u, so that u is no memory. Let f drive a state": model.is_instantaneous,
        "have an axon, while the readout sees u itself": bool(model.axon),
    }
    for reason in (reason for reason, applies in reasons.items() if applies):
        raise InputError(f"'{model.name}' neurons cannot be memory neurons: they {reason}.")
    for name, line in model.dynamics.items():
        if line.identifiers & _RANDOM and reads(model.dynamics, [name]) & {
            *model.dynamics.diff_eq_names,
            *model.learned,
            "f",
        }:
            raise InputError(
                f"'{name}' is random and depends on what is learned. Draw the number in a line of its own."
            )


class Sensitivities:
    """A memory neuron's equations, with the sensitivities that follow from them.

    Attributes
    ----------
    dynamics : Equations
        The neuron's. A learned parameter with a unit is ``typical*exp(log_<name>)``.
    learned : dict
        The variable that learning moves, for each learned parameter.
    derivatives, neuron, synapse : Equations
        The derivatives of the rates; the sensitivities to parameters; and those to a weight.
    effects : dict
        For each learned variable and each weight, the derivative of each output by it, as an expression.
    is_holomorphic : bool
        Whether all these are in complex numbers. Otherwise a complex model has two real inputs and outputs.
    """

    def __init__(self, model: NeuronModel) -> None:
        _check(model)
        self.model, self._typical = model, model.typical_values()
        self.learned, self.dynamics = self._with_logarithms()
        self.is_holomorphic = model.is_complex and not model.dynamics.identifiers & parsing.COMPLEX_FUNCTIONS.keys()
        in_parts = model.is_complex and not self.is_holomorphic
        self.inputs = {"w": "f", "w_im": "f_im"} if in_parts else {"w": "f"}
        self._equations = split_complex(self.dynamics, ["f"]) if in_parts else self.dynamics
        self.states = sorted(self._equations.diff_eq_names)
        self._known = {**self._typical, **dict.fromkeys([*self.learned.values(), "f", "f_im"], 1)}
        self._known |= {"I": 1} if model.is_complex else {}
        self._dimensions = self._equations.dimensions | dict.fromkeys(
            [*self.learned.values(), "f", "f_im"], DIMENSIONLESS
        )
        self._taken = {*self._equations.names, *self._known}
        try:
            with time_limit(10):
                self._derive(in_parts)
        except TimeoutError:
            raise InputError(
                f"SymPy does not finish differentiating '{model.name}' neurons. Use method='euler', or fewer states."
            ) from None

    def _with_logarithms(self) -> tuple[dict[str, str], Equations]:
        """The optimiser's steps have no unit, so a quantity is learned in proportion to its size."""
        learned, lines = {}, []
        for name in self.model.learned:
            dimension = get_dimensions(self._typical[name])
            learned[name] = name if dimension.is_dimensionless else fresh(f"log_{name}", self.model.names)
            if learned[name] != name:
                if self.size_of(name) == 0:
                    raise InputError(f"{name} = 0 has a unit, so it is learned by factors. Start it off zero.")
                lines.append(
                    f"{name} = {self.size_of(name)!r}*{unit_of(dimension)}*exp({learned[name]}) : {unit_of(dimension)}"
                )
        needed = reads(self.model.dynamics, ["u"]) | {"u"}  # u is read before the lines that are constant over dt
        own = [
            changed(line, flags=[]) if name in needed and not line.identifiers & _RANDOM else line
            for name, line in self.model.dynamics.items()
        ]
        return learned, as_equations(Equations(own), *lines)

    def size_of(self, name: str) -> float:
        return float(np.median(np.asarray(self._typical[name])))

    def starting_values(self, values: Mapping[str, Value]) -> dict[str, np.ndarray]:
        """Of the learned variables, given the parameters that the neurons drew."""
        starts = {}
        for name, variable in self.learned.items():
            numbers = np.asarray(values[name], float)
            if variable != name and (numbers / self.size_of(name) <= 0).any():
                raise InputError(f"{name} has a unit, so it is learned by factors. Give all neurons the same sign.")
            starts[variable] = numbers if variable == name else np.log(numbers / self.size_of(name))
        return starts

    def _name(self, wanted: str) -> str:
        name = fresh(wanted, self._taken)
        self._taken.add(name)
        return name

    def _rates(self, in_parts: bool) -> dict[str, Expr]:
        """Each state's change in a step over dt, and each subexpression, in the states, inputs and parameters."""
        lines = self._equations.values()
        sides = expanded(Equations([as_parameter(line) if line.identifiers & _RANDOM else line for line in lines]))
        if self.model.method == "euler":
            return sides
        step = step_statements(self.dynamics, self._known, self.model.method)
        if in_parts:
            step = split_statements(step, complex_names(self.dynamics, ["f"]))
        after = {symbol(name): side for name, side in sides.items() if name not in self.states}
        for name, expression in step:
            after[symbol(name)] = sympy_of("0" if "randn" in expression else expression).xreplace(after)
        return sides | {name: (after[symbol(name)] - symbol(name)) / symbol("dt") for name in self.states}

    def _derive(self, in_parts: bool) -> None:
        rates = self._rates(in_parts)
        outputs = ["u", imaginary("u")] if in_parts else ["u"]
        causes = [*self.states, *self.inputs.values(), *self.learned.values()]
        rows = {name: rates[name] for name in (*self.states, *outputs) if name in rates}
        found = {(row, by): differentiate(side, by) for row, side in rows.items() for by in causes}
        found = {pair: expression for pair, expression in found.items() if expression != 0}
        self.partials = {(row, by): self._name(f"{row}_by_{by}") for row, by in found}
        self.derivatives = self._derivative_lines(found)
        self.effects: dict[str, list[str]] = {}
        self.traced: dict[str, str] = {}  # the state of each sensitivity
        self.neuron = as_equations(*(self._traces(name, name, outputs) for name in self.learned.values()))
        self.synapse = as_equations(*(self._traces(name, by, outputs) for name, by in self.inputs.items()))

    def _derivative_lines(self, found: dict[tuple[str, str], Expr]) -> Equations:
        names = (symbol(self._name(f"term{number}")) for number in range(1, 10**6))
        common, expressions = sympy.cse(list(found.values()), names)
        variables, lines = parsing.variables_for(self._equations, self._known), []
        for name, expression in common:
            code = sympy_to_str(expression)
            dimension = parsing.dimension_of(code, variables, "a sensitivity")
            variables[name.name] = Constant(name.name, 1.0, dimension)
            lines.append(_line(SUBEXPRESSION, name.name, code, dimension))
        for (row, by), expression in zip(found, expressions, strict=True):
            dimension = self._dimensions[row] / second.dim ** (row in self.states) / self._dimensions[by]
            parsing.check_unit(sympy_to_str(expression), dimension, variables, f"the derivative of '{row}' by '{by}'")
            lines.append(
                _line(SUBEXPRESSION, self.partials[row, by], sympy_to_str(expression), dimension, "constant over dt")
            )
        return Equations(lines)

    def _traces(self, cause: str, by: str, outputs: list[str]) -> Equations:
        """The sensitivities of all states that a parameter or a weight reaches."""
        is_weight, reached = cause in self.inputs, {by}
        while more := {row for row, each in self.partials if each in reached and row in self.states} - reached:
            reached |= more
        stem = "S" if cause == "w" else f"S_{cause}"
        traces = {s: self._name(stem if s == "u" else f"{stem}_of_{s}") for s in self.states if s in reached}
        self.traced |= {trace: state for state, trace in traces.items()}
        side, factor = ("_post", "*r_pre") if is_weight else ("", "")

        def total(row: str) -> str:
            terms = [
                f"{self.partials[row, s]}{side}*{trace}" for s, trace in traces.items() if (row, s) in self.partials
            ]
            terms += [f"{self.partials[row, by]}{side}{factor}"] if (row, by) in self.partials else []
            return " + ".join(terms) or "0"

        self.effects[cause] = [
            traces.get(output, "0") if output in self.states else total(output) for output in outputs
        ]
        flags = ["per copy"] if is_weight else []
        return Equations(
            [_line(DIFFERENTIAL_EQUATION, t, total(s), self._dimensions[s], *flags) for s, t in traces.items()]
        )

    def steady_gains(self) -> dict[str, list[str]]:
        """For each weight, how much each output would come to change with its input, if that were held."""

        def matrix(rows: list[str], columns: list[str]) -> sympy.Matrix:
            return sympy.Matrix([[sympy_of(self.partials.get((row, by), "0")) for by in columns] for row in rows])

        outputs = ["u", imaginary("u")][: len(self.inputs)]
        try:
            states = matrix(self.states, self.states).LUsolve(-matrix(self.states, list(self.inputs.values())))
        except ValueError:
            raise InputError(
                f"'{self.model.name}' neurons integrate without a leak, so they have no steady gain through which "
                "errors could reach a memory layer below. Add a leak, or use one layer."
            ) from None
        rows = [
            states[self.states.index(u), :] if u in self.states else matrix([u], self.states) * states for u in outputs
        ]
        return {weight: [sympy_to_str(row[k]) for row in rows] for k, weight in enumerate(self.inputs)}

    def sections(self) -> dict[str, str]:
        return {
            "derivatives of the rates": as_text(self.derivatives),
            "sensitivities to parameters": as_text(self.neuron),
            "eligibility traces of each weight": as_text(self.synapse),
        }
