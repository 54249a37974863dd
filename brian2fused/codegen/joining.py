"""Joins the steps of one `DenseSynapses` into a kernel that goes over its weights once.

A step may wait for a later one if nothing in between touches what it writes or writes what it reads.
"""

from __future__ import annotations

import math
from collections.abc import Sequence, Set
from dataclasses import dataclass, replace
from typing import Any

from brian2.core.variables import ArrayVariable

from ..dense.kernels import DenseKernel
from ..dense.one_pass import Member, OnePass, Update, fits_a_pass, gains_from_a_pass
from ..dense.sums import DenseSum
from .putting_off import backlog_of, unneeded
from .step import Step


@dataclass(frozen=True)
class Joined:
    """The `whole` does the work of the `parts`, at the `place` of one of them."""

    parts: list[Step]
    place: Step
    whole: Step


def _member(step: Step, synapses: Any) -> Member | None:
    if step.only_observed or step.is_joined or not step.is_pure:
        return None
    if isinstance(step.owner, DenseSum):
        return step.owner if step.owner.synapses.id == synapses.id else None
    if step.is_update and step.code is not None:
        for side in ("synapse", "copy"):
            if step.code.owner.id == synapses.group_of(side).id:
                return Update(step.owner.name, side, step.code)
    return None


def _private(steps: list[Step], group: list[Step], kept: Set[ArrayVariable]) -> set[ArrayVariable]:
    """What the group's sums write that no other kernel reads."""
    others = [step for step in steps if step not in group and step.kernel is not None and not step.only_observed]
    read = {variable for step in others for variable in step.reads}
    return {variable for step in group if step.is_sum for variable in step.writes} - read - set(kept)


def _can_wait(step: Step, steps: list[Step], group: list[Step]) -> bool:
    """Whether it can run with the group, at the place of the last of them."""
    between = steps[steps.index(step) + 1 : steps.index(group[-1])]
    crossed = (other for other in between if other not in group)
    return step.dt == group[-1].dt < math.inf and not any(map(step.conflicts_with, crossed))


def _in_one_pass(
    steps: list[Step], members: dict[Step, Member], synapses: Any, kept: Set[ArrayVariable]
) -> Joined | None:
    group: list[Step] = []
    for step in reversed(members):
        if (not group or _can_wait(step, steps, group)) and fits_a_pass(
            synapses, [members[each] for each in (step, *group)]
        ):
            group.insert(0, step)
        elif not group:
            return None
    chosen = [members[step] for step in group]
    if len(group) < 2 or not gains_from_a_pass(synapses, chosen):
        return None
    kernel = OnePass(synapses, chosen, _private(steps, group, kept), group[-1].owner.clock)
    return Joined(group, group[-1], Step(group[-1].owner, kernel))


def _drawn_forward(steps: list[Step], group: list[Step], place: Step) -> list[Step] | None:
    """With those of the group that come after a `place` right behind it; or None, if that changes the result."""
    end = steps.index(place) + 1
    late, others = [step for step in steps[end:] if step in group], [step for step in steps[end:] if step not in group]
    for step in late:
        if any(step.conflicts_with(other) for other in others if steps.index(other) < steps.index(step)):
            return None
    return [*steps[:end], *late, *others]


def _with_backlog(
    steps: list[Step], members: dict[Step, Member], synapses: Any, kept: Set[ArrayVariable], earlier: Sequence[Step]
) -> Joined | None:
    """A pass that can be put off. It runs at the place of its last sum, as neurons may move before its updates."""
    group = {step: members[step] for step in unneeded(members, [*earlier, *steps])}
    sums = [step for step in group if step.is_sum]
    if not sums or {variable for step in sums for variable in step.writes} != _private(steps, list(group), kept):
        return None
    if (reordered := _drawn_forward(steps, list(group), sums[-1])) is None:
        return None
    steps = reordered
    found = _in_one_pass(steps, group, synapses, kept)
    if found is None or found.parts != list(group):
        return None
    backlog = backlog_of(group, synapses, [*earlier, *steps])
    return None if backlog is None else Joined(list(group), sums[-1], replace(found.whole, backlog=backlog))


def _in_strips(
    steps: list[Step], members: dict[Step, Member], synapses: Any, kept: Set[ArrayVariable]
) -> Joined | None:
    """A batch mean that is a matrix product, with the update of the synapses that follows it."""
    *earlier, last = members
    update = members[last]
    if synapses.is_sparse or not isinstance(update, Update) or update.side != "synapse":
        return None
    for step in reversed(earlier):
        if step.is_sum and step.owner.side == "synapse" and _can_wait(step, steps, [last]):
            kernel, group = DenseKernel(step.owner), [step, last]
            if kernel.write_mean_and_update(update.name, update.code, bool(_private(steps, group, kept))):
                return Joined(group, last, Step(last.owner, kernel))
    return None


def joined(steps: list[Step], kept: Set[ArrayVariable], earlier: Sequence[Step] | None = None) -> list[Step]:
    """The same work in fewer kernels. Sums that are not `kept` may be stored only when Python can look.

    Steps may be put off if they and the `earlier` ones make up the whole time step.
    """
    everyone = {step.owner.synapses.id: step.owner.synapses for step in steps if step.is_sum}
    for synapses in everyone.values():
        members = {step: member for step in steps if (member := _member(step, synapses)) is not None}
        while len(members) > 1:
            found = None if earlier is None else _with_backlog(steps, members, synapses, kept, earlier)
            found = found or _in_one_pass(steps, members, synapses, kept) or _in_strips(steps, members, synapses, kept)
            if found is None:
                members.popitem()
                continue
            steps = [found.whole if step is found.place else step for step in steps]
            steps = [step for step in steps if step not in found.parts]
            members = {step: member for step, member in members.items() if step not in found.parts}
    return steps
