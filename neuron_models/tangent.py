"""The one derivation: how a compartment's states change when something that drives them changes a little.

For states z with the rates g(z, f) and the output u(z, f), a small change s of the states follows
ds/dt = (∂g/∂z) s + (∂g/∂f) e, at the present state. Driven by the error that arrives, that is the error compartment.
Driven by a presynaptic rate, it is an eligibility trace. At rest, it is the linearisation.

Each line is differentiated on its own, so the work grows with the model's length and no faster.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import sympy
from brian2 import Equations, amp, farad, hertz, second, siemens, volt
from brian2.core.variables import Constant
from brian2.equations.equations import SUBEXPRESSION
from brian2.parsing.sympytools import str_to_sympy, sympy_to_str
from brian2.units.fundamentalunits import Dimension

from . import parsing
from .derivative import change_of, without_noise
from .editing import fresh, identifiers, subexpression, substitute, unit_of, zero_of
from .parsing import Statement
from .values import Value

USUAL_SIZES = {volt.dim: 1e-2, amp.dim: 1e-10, siemens.dim: 1e-8, farad.dim: 1e-10, second.dim: 1e-2, hertz.dim: 10.0}


def needed_lines(lines: Mapping[str, str], *expressions: str) -> dict[str, str]:
    """Of `lines` that are in order, those that the expressions read."""
    used, needed = identifiers(*expressions), []
    for name in reversed(list(lines)):
        if name in used:
            needed.append(name)
            used |= identifiers(lines[name])
    return {name: lines[name] for name in reversed(needed)}


@dataclass(frozen=True)
class Change:
    """What follows from a change of some names. Whatever does not change is left out.

    Attributes
    ----------
    names : dict
        An expression for the change of each name, which for a line is the name of the line below.
    lines : dict
        The change of each line, by the name of that line.
    rates : dict
        The change of each state's rate.
    """

    names: dict[str, str]
    lines: dict[str, str]
    rates: dict[str, str]


class Flow:
    """A compartment without its noise: `lines` that are worked out in order, and then the `rates` of its states.

    Given the statements of a `step`, the rates are those that the step achieves in dt, so that Euler steps of a change
    are exact for any method. Its intermediate values are then further lines, the `stages`.
    """

    def __init__(
        self, equations: Equations, values: Mapping[str, Value], step: Sequence[Statement] | None = None
    ) -> None:
        self.equations, self.values, noises = equations, values, equations.stochastic_variables
        self.taken = {*equations.names, *equations.identifiers, *values}
        self.is_real = "I" not in equations.identifiers - equations.names - values.keys()
        self.lines: dict[str, str] = {}
        self.stages: list[str] = []
        for line in equations.ordered:
            if line.type == SUBEXPRESSION:
                self.lines[line.varname] = without_noise(line.expr.code, noises) or zero_of(line.dim)
        self.rates = {name: self._rate(name, noises) for name in equations if name in equations.diff_eq_names}
        if step is not None:
            after = self.add_stages(step)
            self.rates = {name: f"({after.get(name, name)} - {name})/dt" for name in self.rates}

    def _rate(self, state: str, noises: set[str]) -> str:
        line = self.equations[state]
        rate = without_noise(line.expr.code, noises) or zero_of(line.dim / second.dim)
        return f"int(not_refractory)*({rate})" if "unless refractory" in line.flags else rate

    def new_name(self, wanted: str) -> str:
        name = fresh(wanted, self.taken)
        self.taken.add(name)
        return name

    def add_stages(self, statements: Iterable[Statement]) -> dict[str, str]:
        """Make each statement a line with a name of its own. Returns the line that has each variable's last value."""
        latest: dict[str, str] = {}
        zeros: set[str] = set()
        for name, value in statements:
            quiet = without_noise(value, zeros)
            if quiet is None and name not in self.equations:
                zeros.add(name)
                continue
            stage = self.new_name(f"stage{len(self.stages) + 1}")
            self.lines[stage] = substitute(quiet or zero_of(self.equations[name].dim), latest)
            self.stages.append(stage)
            latest[name] = stage
        return latest

    @functools.cached_property
    def _variables(self) -> parsing.Variables:
        given = {"f": 1, "f_im": 1, "r": 1, "I": 1, "not_refractory": 1, "lastspike": second, "t_in_timesteps": 1}
        return parsing.variables_for(self.equations, {**given, **parsing.COMPLEX_FUNCTIONS, **self.values})

    def dimension_of(self, expression: str) -> Dimension:
        for name in identifiers(expression) & self.lines.keys() - self._variables.keys():
            self._variables[name] = Constant(name, 1.0, self.dimension_of(self.lines[name]))
        return parsing.dimension_of(expression, self._variables, f"'{expression}'")

    def size_of(self, expression: str) -> str:
        dimension = self.dimension_of(expression)
        return "1" if dimension.is_dimensionless else f"({USUAL_SIZES.get(dimension, 1)}*{unit_of(dimension)})"

    def change_of(self, expression: str, changes: Mapping[str, str]) -> str | None:
        return change_of(expression, changes, self.size_of, self.is_real)

    def along(self, changes: Mapping[str, str], name_for: Callable[[str], str]) -> Change:
        """`changes` has an expression for some states, inputs or parameters. `name_for` names a line's change."""
        names, lines = dict(changes), {}
        for name, expression in self.lines.items():
            if (change := self.change_of(expression, names)) is not None:
                names[name], lines[name] = name_for(name), change
        rates = {state: self.change_of(rate, names) for state, rate in self.rates.items()}
        return Change(names, lines, {state: rate for state, rate in rates.items() if rate is not None})

    def reached_from(self, cause: str, held: Collection[str] = ()) -> list[str]:
        """The states that a change of the `cause` gets to, but not through the `held` ones."""
        reached: list[str] = []
        while True:
            rates = self.along({name: name for name in (cause, *reached)}, str).rates
            found = [state for state in rates if state not in held]
            if len(found) == len(reached):
                return found
            reached = found

    def is_linear_in(self, causes: Collection[str], output: str) -> bool:
        """Whether no slope of a rate or of the output reads one of the `causes`, however far from rest that shows."""
        change = self.along({name: f"{name}__change" for name in causes}, "{}__change".format)
        codes = [*change.rates.values(), change.names.get(output, "0")]
        needed = needed_lines(self.lines | {f"{name}__change": code for name, code in change.lines.items()}, *codes)
        return not identifiers(*codes, *needed.values()) & set(causes)

    def written_out(self, expression: str) -> str:
        """With each line's expression in place of its name."""
        used = identifiers(expression) & self.lines.keys()
        return substitute(expression, {name: f"({self.written_out(self.lines[name])})" for name in used})


class Partials:
    """The derivative of each rate and each line by each of some `causes`, as lines of their own.

    Attributes
    ----------
    names : dict
        For a pair (state or line, cause), the name of that derivative, such as ``v_by_w``. Zeros are left out.
    lines : dict
        The expression and the dimension of each, in an order in which they can be worked out.
    """

    def __init__(self, flow: Flow, causes: Iterable[str]) -> None:
        self.flow = flow
        self.names: dict[tuple[str, str], str] = {}
        self.lines: dict[str, tuple[str, Dimension]] = {}
        for cause in causes:
            change = flow.along({cause: "1.0"}, functools.partial(self._named, cause=cause))
            for row, code in (change.lines | change.rates).items():
                per_time = second.dim if row in change.rates else second.dim**0
                dimension = flow.dimension_of(row) / per_time / flow.dimension_of(cause)
                self.lines[self._named(row, cause)] = (code, dimension)

    def _named(self, row: str, cause: str) -> str:
        if (row, cause) not in self.names:
            self.names[row, cause] = self.flow.new_name(f"{row}_by_{cause}")
        return self.names[row, cause]

    def as_equations(self, *expressions: str) -> Equations:
        """The derivatives that the expressions read, and the stages that those need."""
        stages = {name: self.flow.lines[name] for name in self.flow.stages}
        needed = needed_lines(stages | {name: code for name, (code, _) in self.lines.items()}, *expressions)
        return Equations(
            [
                subexpression(name, code, self.flow.dimension_of(name) if name in stages else self.lines[name][1])
                for name, code in needed.items()
            ]
        )

    def _row(self, row: str, causes: Sequence[str], is_rate: bool) -> list[sympy.Expr]:
        """A factor that a rate has as a whole moves no steady state, and is left out, since it may be 0 for a while."""
        names = [self.names.get((row, cause)) for cause in causes]
        written = {name: str_to_sympy(self.lines[name][0]) for name in names if name}
        factors = [{each for each in sympy.Mul.make_args(code) if each.is_Symbol} for code in written.values()]
        common = sympy.Mul(*set.intersection(*factors)) if factors and is_rate else 1
        return [0 if not name else str_to_sympy(name) if common == 1 else written[name] / common for name in names]

    def steady_gain(
        self, states: Sequence[str], cause: str, output: str, jumps: Mapping[tuple[str, str], str] | None = None
    ) -> str | None:
        """By how much the output would come to change with a lasting change of the cause; None without a leak.

        `jumps` names the derivatives of what resets add to the states in each step.
        """
        causes, settled = [*states, cause], []
        if states:
            rates = sympy.Matrix([self._row(state, causes, is_rate=not jumps) for state in states])
            for (state, by), name in (jumps or {}).items():
                if by in causes:
                    rates[states.index(state), causes.index(by)] += str_to_sympy(f"{name}/dt")
            try:
                settled = list(rates[:, :-1].LUsolve(-rates[:, -1]))
            except ValueError:
                return None
        if output in states:
            return str(sympy_to_str(settled[states.index(output)]))
        terms = zip(self._row(output, causes, is_rate=False), [*settled, 1], strict=True)
        return str(sympy_to_str(sympy.Add(*(slope * change for slope, change in terms))))
