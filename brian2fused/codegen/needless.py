"""Finds the work whose results nothing needs, from what the steps read and write.

A *gate* is a shared variable, such as a factor on a learning rule, whose being zero makes an update change nothing.
"""

from __future__ import annotations

from collections.abc import Iterator, Set
from dataclasses import replace

from brian2.codegen.statements import Statement
from brian2.core.variables import ArrayVariable

from .folding import Fixed, feeding, folded, is_zero
from .step import Step

MOST_GATES = 5
SMALLEST_GAIN = 500  # values that a gate must leave unwritten to be worth further kernels
Remains = list[Statement] | None  # of a step's statements; None if it stays as it is


def _with(step: Step, statements: Remains) -> list[Step]:
    """The step with only these statements; or none, if there are none."""
    if statements is None or (step.code is not None and statements == step.code.statements):
        return [step]
    return [step.with_statements(statements)] if statements else []


def _remains(steps: list[Step], fixed: Fixed, dt: float) -> Iterator[tuple[Step, Remains]]:
    known = dict(fixed)
    for step in steps:
        statements = None
        if step.is_opaque:
            known = {}
        elif step.dt == dt and step.is_update and step.reads & known.keys():
            assert step.code is not None
            statements, known = folded(step.code, known)
            statements = feeding(step.code, statements, set())
        else:
            flat = step.owner.flattened if step.dt == dt and step.is_sum else None
            vanishes = flat is not None and is_zero(flat.expression, flat.variables, known)
            known = {variable: value for variable, value in known.items() if variable not in step.writes}
            known |= dict.fromkeys(step.writes if vanishes else (), 0)
        yield step, statements


def assuming(steps: list[Step], fixed: Fixed, dt: float) -> list[Step]:
    """What remains of the steps if some arrays have `fixed` values at first. Only steps of the shortest `dt` change."""
    return [left for step, statements in _remains(steps, fixed, dt) for left in _with(step, statements)]


def _first_gain(steps: list[Step], gate: ArrayVariable, dt: float) -> int | None:
    """The position of the first step that the gate spares much work, if it is zero wherever it is read."""
    for start, step in enumerate(steps):
        if gate in step.reads and not step.is_opaque and _is_large(step):
            spared = 0
            for later, statements in _remains(steps[start:], {gate: 0}, dt):
                if later.code is not None and statements is not None:
                    spared += sum(map(_size, later.writes - replace(later.code, statements=statements).writes))
                if spared >= SMALLEST_GAIN:
                    return start
    return None


def _size(variable: ArrayVariable) -> int:
    return variable.size if isinstance(variable.size, int) else variable.get_len()


def _is_large(step: Step) -> bool:
    return (step.is_update or step.is_sum) and any(not variable.scalar for variable in step.writes)


def settled_from(steps: list[Step], gates: Set[ArrayVariable], before: int) -> int:
    """The first position from which nothing can change the gates until the position `before`."""
    changing = [place for place, step in enumerate(steps[:before]) if step.is_opaque or step.writes & gates]
    return max(changing, default=-1) + 1


def find_gates(steps: list[Step], dt: float) -> tuple[list[ArrayVariable], int]:
    """The gates, and the position at which to look at them in each time step."""
    if sum(_size(variable) for step in steps if _is_large(step) for variable in step.writes) < SMALLEST_GAIN:
        return [], 0
    read = [variable for step in steps if step.kernel and _is_large(step) for variable in step.kernel.arrays]
    shared = [variable for variable in dict.fromkeys(read) if variable.scalar and not variable.read_only]
    gains = {gate: first for gate in shared if (first := _first_gain(steps, gate, dt)) is not None}
    gates = list(gains)[:MOST_GATES]
    return gates, max((settled_from(steps, {gate}, gains[gate]) for gate in gates), default=0)


def carried(steps: list[Step], dt: float) -> set[ArrayVariable]:
    """The targets of sums that compiled code may read in a later time step than that which wrote them."""
    kernels = [step for step in steps if step.kernel is not None]
    if any(step.is_opaque for step in kernels):
        return {variable for step in steps for variable in step.writes}
    found: set[ArrayVariable] = set()
    read = {variable for step in kernels if step.dt != dt for variable in step.reads}
    for step in kernels:
        read |= step.reads
        found |= step.writes & read if step.dt == dt else step.writes
    return found


def with_unread_marked(steps: list[Step], kept: Set[ArrayVariable]) -> list[Step]:
    """A sum that is not `kept`, and that no later kernel reads, needs to run only when Python may look."""
    marked, read = [], set(kept)
    for step in reversed(steps):
        if step.is_sum and not step.writes & read:
            step = replace(step, only_observed=True)
        elif step.kernel is not None:
            read |= step.reads
        marked.append(step)
    return marked[::-1]


def without_unread(steps: list[Step], unread: Set[ArrayVariable]) -> list[Step]:
    """Without all that only computes `unread` arrays, unless something that remains reads them."""
    if any(step.is_opaque for step in steps if step.kernel is not None):
        return steps
    unread = set(unread)
    while True:
        remaining = []
        for step in steps:
            if step.code is not None and step.writes & unread:
                remaining += _with(step, feeding(step.code, step.code.statements, unread))
            elif not (step.is_sum and step.writes <= unread):
                remaining.append(step)
        read = {variable for step in remaining for variable in step.reads}
        if not unread & read:
            return remaining
        unread -= read
