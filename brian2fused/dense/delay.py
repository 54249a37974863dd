"""A conduction delay for the variables that dense synapses read from their source.

It is made of ordinary Brian objects, so it runs on every device. Each variable has a ring of past values, one row for
each step of the delay. At the start of a step the oldest row is read, and later in the step it is overwritten.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from brian2 import Equations, NeuronGroup, Quantity, have_same_dimensions, second
from brian2.core.variables import Variables
from brian2.equations.equations import PARAMETER, SingleEquation
from brian2.groups.group import CodeRunner

CLOCK_VARIABLES = ("t", "dt", "t_in_timesteps")


def delay_steps(delay: Quantity, dt: Quantity) -> int:
    if not have_same_dimensions(delay, second) or np.ndim(delay) or not 0 <= float(delay) < np.inf:
        raise ValueError(f"delay = {delay!r} is not one time of zero or more. Give one such as 2*ms.")
    steps = float(delay / dt)
    if abs(steps - round(steps)) > 1e-6 * steps:
        raise ValueError(f"delay = {delay} is not a multiple of dt = {dt}. Change one of them.")
    return round(steps)


def _changing(source: NeuronGroup, names: Iterable[str]) -> dict[str, SingleEquation]:
    """For each of the source's variables that can change, the line that declares its delayed copy."""
    lines = {}
    for name in sorted(set(names) - set(CLOCK_VARIABLES)):
        if name in source.variables:
            variable = source.variables[name]
            if not variable.constant:
                kind = "boolean" if variable.is_boolean else "integer" if variable.is_integer else "float"
                lines[name] = SingleEquation(PARAMETER, f"{name}_late", variable.dim, kind)
        elif name in source.equations:  # its link is still to be set
            linked = source.equations[name]
            lines[name] = SingleEquation(PARAMETER, f"{name}_late", linked.dim, linked.var_type)
    return lines


class DelayLine(NeuronGroup):
    """Has ``x_late`` for each delayed ``x`` of the source. It is zero until the first value arrives.

    Attributes
    ----------
    writer : BrianObject
        Takes the source's present values. By default it runs with the sums.
    reader : BrianObject
        Hands on the oldest ones, at the start of the step. Setting `filled` to 0 before it runs empties the line.
    """

    def __init__(self, source: NeuronGroup, names: Iterable[str], delay: Quantity, name: str) -> None:
        self.steps, self._delay = delay_steps(delay, source.clock.dt), delay
        self.reader: CodeRunner = None
        self.writer: CodeRunner = None
        lines, size = _changing(source, names), len(source)
        self.delayed, length = list(lines), self.steps * size
        if length >= 2**31:
            raise ValueError(f"delay = {delay} needs {length:,} past values, too many for Brian's indices. Shorten it.")
        books = Equations("oldest : integer\nnewest : integer\nfilled : integer")
        dtype = {line.varname: source.variables[key].dtype for key, line in lines.items() if key in source.variables}
        super().__init__(size, books + Equations(list(lines.values())), dtype=dtype, clock=source.clock, name=name)
        self.oldest = np.arange(size)
        for index in ("oldest", "newest"):
            self.variables[index].unique = True
        for key, line in lines.items():
            kind = self.variables[line.varname].dtype
            self.variables.add_array(f"{key}_ring", length, dimensions=line.dim, dtype=kind, index="oldest")
        read = [self._reading(key, line) for key, line in lines.items()]
        self.reader = self.run_regularly("\n".join([*read, "newest = oldest"]), name=f"{name}_reader")
        self.writer = self._writer(source, length)
        self.contained_objects.append(self.writer)

    def _reading(self, name: str, line: SingleEquation) -> str:
        if line.var_type == "boolean":
            return f"{name}_late = {name}_ring and filled == {self.steps}"
        return f"{name}_late = {name}_ring*int(filled == {self.steps})"

    def _writer(self, source: NeuronGroup, length: int) -> CodeRunner:
        """It belongs to the source, whose subexpressions need the source's own constants."""
        size = len(source)
        code = [f"delay_ring_{name} = {name}" for name in self.delayed]
        code.append(f"delay_oldest = delay_oldest + {size} - {length}*int(delay_oldest >= {length - size})")
        code.append(f"delay_filled += int(delay_filled < {self.steps})")
        writer = CodeRunner(
            source, "stateupdate", "\n".join(code), clock=source.clock, when="groups", order=source.order - 1,
            name=f"{self.name}_writer",
        )  # fmt: skip
        writer.variables = Variables(None)
        for name in ("oldest", "newest", "filled"):
            writer.variables.add_reference(f"delay_{name}", self, name)
        for name in self.delayed:
            writer.variables.add_reference(f"delay_ring_{name}", self, f"{name}_ring", index="delay_newest")
        return writer

    def before_run(self, run_namespace: Mapping[str, Any] | None = None) -> None:
        if delay_steps(self._delay, self.clock.dt) != self.steps:
            raise ValueError(f"dt has changed to {self.clock.dt} since '{self.name}' was made. Set dt first.")
        super().before_run(run_namespace)
