"""The statements with which a layer's compartments start a sequence, and those with which they take a step."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from brian2 import Equations, StateUpdateMethod

from neuron_models.complex_numbers import imaginary, split_statements
from neuron_models.editing import as_parameter, substitute, zero_of
from neuron_models.parsing import Statement, code_of

from .compartments import Dynamics
from .lifetimes import gated_step


def to_rest(
    compartments: Sequence[Dynamics], equations: Equations, kept: Collection[str], cleared: Sequence[str]
) -> list[Statement]:
    """The compartments go to their rest. All other states that are not `kept` go to zero, as do the `cleared`."""
    resting = [statement for each in compartments for statement in each.resting]
    untouched = {*kept, *map(imaginary, kept), *(name for name, _ in resting)}
    zeroed = [*sorted(equations.diff_eq_names - untouched), *cleared]
    return [*((name, zero_of(equations[name].dim)) for name in zeroed), *resting]


def to_equilibrium(compartments: Sequence[Dynamics]) -> list[Statement]:
    """Each compartment that settles goes to its equilibrium with its input."""
    statements: list[Statement] = []
    for each in compartments:
        if each.settling:
            held = f"_{each.input}_at_start"
            statements.append((held, each.input))
            statements += [(name, substitute(value, {each.input: held})) for name, value in each.settling]
    return statements


@dataclass(frozen=True)
class CompartmentsApart:
    """A state updater: some compartments take their own steps with their inputs held, and the rest Euler's."""

    held: str
    steps: str
    states: frozenset[str]

    def __call__(self, equations: Equations, variables: Mapping[str, object], method_options: object = None) -> str:
        others = Equations([as_parameter(line) if name in self.states else line for name, line in equations.items()])
        euler = StateUpdateMethod.stateupdaters["euler"](others, variables) if others.diff_eq_names else ""
        return "\n".join([self.held, euler, self.steps])


def method_of(compartments: Sequence[Dynamics], complex_variables: Collection[str]) -> str | CompartmentsApart:
    """The neuron, which is the first compartment, steps last, since its error compartments read its present state."""
    apart = [each for each in reversed(compartments) if each.step is not None]
    if not apart:
        return "euler"
    names = {each.input: f"_{each.input}_held" for each in apart}
    held = [(name, value) for value, name in names.items()]
    steps: list[Statement] = []
    for each in apart:
        step = each.step or []
        step = step if each.held_step is None else gated_step(step, each.held_step, each.stepped)
        steps += [(name, substitute(value, names)) for name, value in step]
    states = frozenset().union(*(each.stepped for each in apart))
    if complex_variables:
        inputs = {name for name, value in held if value in complex_variables}
        held += [(imaginary(name), imaginary(value)) for name, value in held if name in inputs]
        steps = split_statements(steps, {*complex_variables, *inputs})
        states |= {imaginary(name) for name in states if name in complex_variables}
    return CompartmentsApart(code_of(held), code_of(steps), states)
