"""Finds the steps of a `DenseSynapses` that can wait in a `Backlog`, as no time step needs their results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence, Set
from dataclasses import replace
from typing import Any

from brian2.core.variables import ArrayVariable

from ..dense.backlog import Backlog, gains_from_a_backlog
from ..dense.one_pass import Member, Update
from ..dense.recurrence import NotLinear, Recurrence
from .folding import feeding
from .step import Step


def _regular(steps: Sequence[Step]) -> list[Step]:
    """Without the steps before which the time loop catches up: those for Python, and resets of whole groups."""
    kernels = [step for step in steps if step.kernel is not None]
    # A threshold that reads only shared variables fires for all elements or for none, which is taken to be rare.
    for_all_alike = [step for step in kernels if all(variable.scalar for variable in step.reads)]
    rare_events = {variable for step in for_all_alike for variable in step.writes}
    return [step for step in kernels if not step.only_observed and step.events not in rare_events]


def unneeded(members: Mapping[Step, Member], steps: Sequence[Step]) -> list[Step]:
    """The members whose results only such members use, among all the `steps` of a time step."""
    group, regular = [step for step, member in members.items() if member.side in ("copy", "synapse")], _regular(steps)
    while group:
        needed = {variable for step in regular if step not in group for variable in step.reads | step.writes}
        if not any(step.writes & needed for step in group):
            break
        group = [step for step in group if not step.writes & needed]
    return group


def _source_update(filtered: Set[ArrayVariable], last: Step, steps: Sequence[Step]) -> Update:
    """What moves these pre-synaptic variables, if it alone does so, from the values that the `last` member sees."""
    writers = [step for step in _regular(steps) if step.writes & filtered]
    if len(writers) != 1 or not (writers[0].is_update and writers[0].is_pure and writers[0].dt == last.dt):
        raise NotLinear
    code = writers[0].code
    assert code is not None
    code = replace(code, statements=feeding(code, code.statements, code.writes - filtered))
    start, end = steps.index(last), steps.index(writers[0])
    if end < start or code.writes != filtered or any(step.writes & code.reads for step in steps[start:end]):
        raise NotLinear
    return Update(writers[0].owner.name, "pre", code)


def _with_filters(
    found: Recurrence, members: Mapping[Step, Member], synapses: Any, steps: Sequence[Step]
) -> Recurrence:
    """Each pre-synaptic filter gives way to its input, which is cheaper if that is spikes."""
    filtered: set[ArrayVariable] = set()
    while further := found.input_arrays - filtered:
        filtered |= further
        try:
            longer = Recurrence([*members.values(), _source_update(filtered, list(members)[-1], steps)], synapses.batch)
        except NotLinear:
            break
        if len(longer.inputs) > len(found.inputs) or not gains_from_a_backlog(synapses, longer):
            break
        found = longer
    return found


def backlog_of(members: Mapping[Step, Member], synapses: Any, steps: Sequence[Step]) -> Backlog | None:
    """For `unneeded` members, if they are linear and gain from one."""
    try:
        found = Recurrence(list(members.values()), synapses.batch)
    except NotLinear:
        return None
    if not gains_from_a_backlog(synapses, found):
        return None
    label, clock = ", ".join(step.owner.name for step in members), list(members)[-1].owner.clock
    return Backlog(label, clock, synapses, _with_filters(found, members, synapses, steps))
