"""The kernels of a time step, in their order, for each state of the network's gates.

A gate is a shared variable whose being zero spares work (see `needless`). The plans have their first steps in common.
The last of those looks at the gates, and the time loop goes on in the plan for what it found.

A plan's number has a digit in base 3 for each gate: `SHUT` if it is zero, else `OPEN`. A gate that updates compare with
something, as in ``int(gate > 0)``, is a switch. That is `OPEN` only at 1, which simplifies them, and else `AJAR`.
"""

from __future__ import annotations

from collections.abc import Set
from dataclasses import dataclass
from typing import Any

from brian2.core.variables import ArrayVariable

from . import needless
from .folding import compared
from .joining import joined
from .kernel import Kernel
from .step import Step

OPEN, SHUT, AJAR = range(3)


@dataclass(frozen=True)
class Promise:
    """That `zero` is 0 whenever a time step uses it, and that Python code will not read the `unread` variables."""

    zero: ArrayVariable
    unread: Set[ArrayVariable]


@dataclass(frozen=True)
class _Check:
    """Stands for the object of a kernel that the plan adds."""

    name: str
    clock: Any


def _check(name: str, clock: Any) -> tuple[Step, Kernel]:
    kernel = Kernel(name, clock)
    return Step(_Check(name, clock), kernel), kernel


def _relying_on(promise: Promise, steps: list[Step], clock: Any) -> list[Step]:
    """Without the work that the promise makes needless, and with a check that it is kept."""
    sums = [place for place, step in enumerate(steps) if step.is_sum]
    start = needless.settled_from(steps, {promise.zero}, max(sums, default=len(steps)))
    check, kernel = _check(f"the check that {promise.zero.name} is 0", clock)
    kernel.lines.append(f"if ({kernel.array(promise.zero)}[0] != 0) return bf::BROKEN_PROMISE;")
    rest = needless.assuming(steps[start:], {promise.zero: 0}, clock.dt_)
    return needless.without_unread([*steps[:start], check, *rest], promise.unread)


class Plans:
    """`steps` has one step for each object. Unless `optimise` is set, the only plan is those steps as they are."""

    def __init__(self, steps: list[Step], clock: Any, optimise: bool, promise: Promise | None = None) -> None:
        self._clock = clock
        self._optimise = optimise and hasattr(clock, "dt_")
        steps = _relying_on(promise, steps, clock) if promise and self._optimise else steps
        self.gates, fork = needless.find_gates(steps, clock.dt_) if self._optimise else ([], 0)
        self._rest = steps[fork:]
        self._kept = needless.carried(steps, clock.dt_) if self._optimise else set()
        self._common = joined(steps[:fork], self._kept.union(*(step.reads for step in self._rest if step.kernel)))
        if self.gates:
            self._switches = {variable for step in self._rest if step.code for variable in compared(step.code)}
            self._common.append(self._chooser())

    def _chooser(self) -> Step:
        step, kernel = _check("the choice of a plan", self._clock)
        kernel.lines.append("int64_t plan = 0;")
        for gate in reversed(self.gates):
            value = f"{kernel.array(gate)}[0]"
            otherwise = f"{value} == 1 ? {OPEN} : {AJAR}" if gate in self._switches else OPEN
            kernel.lines.append(f"plan = 3 * plan + ({value} == 0 ? {SHUT} : {otherwise});")
        kernel.lines.append("if (plan != context->plan) return context->plan = plan, bf::OTHER_PLAN;")
        return step

    def __len__(self) -> int:
        return int(3 ** len(self.gates))

    def steps(self, number: int) -> list[Step]:
        if not self._optimise:
            return self._rest
        digits = {gate: number // 3**place % 3 for place, gate in enumerate(self.gates)}
        fixed = {gate: 1 for gate, digit in digits.items() if digit == OPEN and gate in self._switches}
        fixed |= {gate: 0 for gate, digit in digits.items() if digit == SHUT}
        rest = needless.with_unread_marked(needless.assuming(self._rest, fixed, self._clock.dt_), self._kept)
        return [*self._common, *joined(rest, self._kept, self._common)]
