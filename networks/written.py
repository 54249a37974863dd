"""Checks the lines that the user wrote where they run, so that an error names the line and not a Brian object."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass

import sympy
from brian2 import Equations, NeuronGroup, second
from brian2.core.variables import Constant
from brian2.equations.equations import DIFFERENTIAL_EQUATION, SingleEquation
from brian2.parsing.sympytools import str_to_sympy

from brian2fused import DenseSynapses
from neuron_models import InputError, parsing
from neuron_models.editing import identifiers, substitute, written


def _variable(group: NeuronGroup, name: str) -> object | None:
    if isinstance(group, DenseSynapses):
        if name in group.model and "summed" not in group.model[name].flags:
            return Constant(name, True if group.model[name].var_type == "boolean" else 1.0, group.model[name].dim)
        if (side := group.side_of(name)) in ("pre", "post"):
            return _variable(group.group_of(side), name.rpartition("_")[0])
    with contextlib.suppress(KeyError):
        return group.resolve_all([name], {}, user_identifiers=set())[name]
    return None


@dataclass(frozen=True)
class Written:
    """The `lines` of a rule, an optimiser or a task, and what their `names` are called in a `group`."""

    owner: str
    lines: Equations
    names: Mapping[str, str]
    group: NeuronGroup

    def check(self) -> None:
        """Once all links and signals are there. Names that only a run's namespace would give count as unknown."""
        for line in self.lines.values():
            if line.expr is not None:
                self._check_line(line, f"the {self.owner}'s line '{written(line)}'")

    def _check_line(self, line: SingleEquation, where: str) -> None:
        in_synapses, code = isinstance(self.group, DenseSynapses), substitute(line.expr.code, self.names)
        is_rate, noises = line.type == DIFFERENTIAL_EQUATION, self.lines.stochastic_variables
        variables: dict = {
            name: Constant(name, 1.0, (second**-0.5).dim)
            for name in identifiers(*(self.names.get(n, n) for n in noises))
        }
        for name in sorted(line.identifiers - noises):
            for known in identifiers(self.names.get(name, name)):
                variables[known] = _variable(self.group, known)
                if variables[known] is None and known not in ("I", *parsing.COMPLEX_FUNCTIONS):
                    sides = f" A neuron's variable is '{name}_pre' or '{name}_post' there." if in_synapses else ""
                    raise InputError(
                        f"In {where}, '{name}' is not defined for '{self.group.name}'.{sides} Give it as a parameter, "
                        "or define it in a line of its own."
                    )
        if "I" in variables and variables["I"] is None and not any(n.endswith("_im") for n in self.group.equations):
            raise InputError(f"In {where}, 'I' is not defined for '{self.group.name}'. Give it as a parameter.")
        if None not in variables.values():
            hint = " A derivative needs a division by a time, such as /tau." if is_rate else ""
            parsing.check_unit(code, line.dim / second.dim**is_rate, variables, where, hint)
        zeros = sorted(name for name in line.identifiers if self.names.get(name) == "0")
        if (is_rate or zeros) and str_to_sympy(code).has(sympy.zoo, sympy.nan):
            reason = "".join(f" '{name}' is 0 in '{self.group.name}'." for name in zeros)
            raise InputError(f"In {where}, something is divided by zero.{reason} Correct it.")
