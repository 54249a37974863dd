"""What a spike does to a small change of a neuron's states.

A spike is a step in `distance`, which is -1 at rest and 0 at the threshold. Learning gives that step the slope of a
surrogate, and none while the neuron is refractory. The reset is differentiated as it is written, except that the
spike's own slope is left out of the voltage's reset, where it would cancel the very change that caused the spike.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable

from brian2 import Equations
from brian2.parsing.sympytools import str_to_sympy, sympy_to_str
from brian2.units.fundamentalunits import Dimension

from .definition import Definition
from .editing import identifiers, reads
from .errors import InputError
from .parsing import parse_statements
from .tangent import Flow

SURROGATE = "0.3*clip(1 - abs(distance), 0, inf)"  # as wide as from rest to the threshold


def gap_of(model: Definition) -> str:
    """How far the neuron is above its threshold: in the one comparison of the threshold that the input can move."""
    moved, gaps = reads_input(model.dynamics), []
    for node in ast.walk(ast.parse(str(model.threshold).strip(), mode="eval")):
        is_order = isinstance(node, ast.Compare) and not isinstance(node.ops[0], ast.Eq | ast.NotEq)
        if isinstance(node, ast.Compare) and is_order and identifiers(ast.unparse(node)) & moved:
            sides = [ast.unparse(node.left), ast.unparse(node.comparators[0])]
            gaps.append("({}) - ({})".format(*(sides if isinstance(node.ops[0], ast.Gt | ast.GtE) else sides[::-1])))
    if len(gaps) != 1 or "not" in re.findall(r"\w+", str(model.threshold)):
        raise InputError(
            f"threshold = '{model.threshold}' is not one comparison of a state that f drives with a bound, so there is "
            "no distance from which to learn. Write one such as 'v > -50*mV', and any further condition as refractory."
        )
    return gaps[0]


def reads_input(equations: Equations) -> set[str]:
    return {name for name in equations if "f" in reads(equations, [name], through_states=True)}


def surrogate_of(model: Definition) -> str:
    """One that reads `f` is the slope of a rate, and is meant for an ordinary layer."""
    return model.surrogate if model.surrogate and "f" not in identifiers(model.surrogate) else SURROGATE


def _falls_with(flow: Flow, gap: str, state: str) -> bool:
    """As it does with a threshold that adapts. Parameters count as positive."""
    slope = str_to_sympy(flow.change_of(gap, {state: "1.0"}) or "0")
    return bool(slope.subs(dict.fromkeys(slope.free_symbols, 1)).is_negative)


class Jumps:
    """The derivatives of the jumps that a reset makes, in terms of `spike` (1 or 0) and `spike_slope`.

    Attributes
    ----------
    voltages : set of str
        The states through which the input drives the neuron towards its threshold.
    """

    def __init__(self, model: Definition, flow: Flow, rest_gap: str) -> None:
        self.flow, gap = flow, flow.written_out(gap_of(model))
        driven = identifiers(gap) & set(flow.reached_from("f"))
        self.voltages = {state for state in driven if not _falls_with(flow, gap, state)} or driven
        self.distance = f"({gap})/{rest_gap}"
        after = flow.add_stages(parse_statements(model.reset or "", "reset"))
        jumps = {name: str_to_sympy(f"{flow.written_out(stage)} - {name}") for name, stage in after.items()}
        self.jumps = {name: str(sympy_to_str(jump)) for name, jump in jumps.items() if jump != 0}

    def derivatives(
        self, causes: Iterable[str], spike: str, slope: str
    ) -> dict[tuple[str, str], tuple[str, Dimension]]:
        """For each pair (state, cause) that has one, its expression and its dimension."""
        found = {}
        for cause in causes:
            approach = self.flow.change_of(self.distance, {cause: "1.0"})
            for state, jump in self.jumps.items():
                terms = []
                if (direct := self.flow.change_of(jump, {cause: "1.0"})) is not None:
                    terms.append(f"{spike}*({direct})")
                if approach is not None and state not in self.voltages:
                    terms.append(f"{slope}*({jump})*({approach})")
                if terms:
                    found[state, cause] = (
                        " + ".join(terms),
                        self.flow.dimension_of(state) / self.flow.dimension_of(cause),
                    )
        return found
