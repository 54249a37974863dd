"""The kernels of a time step, in their order, for each state of the network's gates.

A gate is a shared variable whose being zero spares work (see `needless`). The plans have their first steps in common.
The last of those looks at the gates, and the time loop goes on in the plan for what it found.
"""

from __future__ import annotations

from collections.abc import Set
from dataclasses import dataclass
from typing import Any

from brian2.core.variables import ArrayVariable

from . import needless
from .joining import joined
from .kernel import Kernel
from .step import Step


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
    rest = needless.while_zero(steps[start:], {promise.zero}, clock.dt_)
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
            self._common.append(self._chooser())

    def _chooser(self) -> Step:
        step, kernel = _check("the choice of a plan", self._clock)
        bits = [f"({kernel.array(gate)}[0] == 0) << {place}" for place, gate in enumerate(self.gates)]
        kernel.lines += [
            f"const int64_t plan = {' | '.join(bits)};",
            "if (plan != context->plan) return context->plan = plan, bf::OTHER_PLAN;",
        ]
        return step

    def __len__(self) -> int:
        return 1 << len(self.gates)

    def steps(self, number: int) -> list[Step]:
        """Bit k of a plan's `number` says that gate k is zero."""
        if not self._optimise:
            return self._rest
        zeros = {gate for place, gate in enumerate(self.gates) if number >> place & 1}
        rest = needless.with_unread_marked(needless.while_zero(self._rest, zeros, self._clock.dt_), self._kept)
        return [*self._common, *joined(rest, self._kept)]
