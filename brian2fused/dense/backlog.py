"""Takes many time steps of a linear `Recurrence` at once, while nothing reads its states.

In each step one kernel only notes the neurons' factors. Later the other catches up, copy by copy. It goes backwards
through the notes, and works out for each post-synaptic neuron how much of each step's input is left at the end. The
states are then matrix products of that with the pre-synaptic factors, and are gone through once for all those steps.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from brian2.core.variables import ArrayVariable

from .. import cost
from ..codegen.kernel import Kernel, aligned_zeros, nest
from ..codegen.statements import Body
from .one_pass import NARROWEST, Member
from .operands import SynapseKernel, shared_for
from .recurrence import Factor, NotLinear, Recurrence

LONGEST = 64  # steps; as in driver.h
MOST_INPUTS, MOST_STATES = 4, 8  # beyond these, catching up would take longer than the steps themselves


class Backlog:
    """The two kernels that stand in for the `members`. It raises `NotLinear` if they cannot, or would gain nothing."""

    def __init__(self, synapses: Any, members: Sequence[Member], clock: Any) -> None:
        if synapses.is_sparse or min(synapses.shape) < NARROWEST:
            raise NotLinear
        recurrence = Recurrence(members, synapses.batch)
        self.states = set(recurrence.states)
        notes = _Notes(recurrence, synapses)
        if not 0 < len(notes.factors["pre"]) <= MOST_INPUTS or not 0 < len(self.states) <= MOST_STATES:
            raise NotLinear
        label = ", ".join(member.name for member in members)
        self.note: Kernel = _Note(f"the notes for {label}", clock, notes)
        self.catch_up: Kernel = _CatchUp(f"catching up on {label}", clock, notes)


class _Notes:
    """An array for the factors of each side, with the axes (copy, step, factor, neuron)."""

    def __init__(self, recurrence: Recurrence, synapses: Any) -> None:
        self.recurrence, self.synapses = recurrence, synapses
        self.widths = {"pre": synapses.shape[0], "post": -(-synapses.shape[1] // 16) * 16, "uniform": 1}
        self.factors = {side: [each for each in recurrence.factors if each.side == side] for side in self.widths}
        self._arrays: dict[str, Any] = {}

    def pointer(self, kernel: SynapseKernel, side: str) -> str:
        size = (1 if side == "uniform" else kernel.batch) * LONGEST * len(self.factors[side]) * self.widths[side]
        if side not in self._arrays:
            self._arrays[side] = aligned_zeros(size, kernel.dtype)
        return kernel.buffer(f"{side}_notes", self._arrays[side])

    def place(self, factor: Factor, step: str) -> str:
        """Where a factor's values in copy ``b`` begin."""
        others, row = self.factors[factor.side], step if factor.side == "uniform" else f"(b * {LONGEST} + {step})"
        return f"({row} * {len(others)} + {others.index(factor)}) * {self.widths[factor.side]}"


class _OnNotes(SynapseKernel):
    def __init__(self, label: str, clock: Any, notes: _Notes) -> None:
        super().__init__(label, clock, notes.synapses, next(iter(notes.recurrence.states)))
        self.notes, self.recurrence = notes, notes.recurrence
        self.noted = {side: notes.pointer(self, side) for side in notes.factors}

    def at(self, factor: Factor, step: str) -> str:
        return f"{self.noted[factor.side]} + {self.notes.place(factor, step)}"

    def along(self, length: int, lines: list[str]) -> list[str]:
        return nest(f"bf::sweep<{self.real_type}>(0, {length}, [&](int64_t j, int n) BF_LAMBDA {{", lines, "});")


class _Note(_OnNotes):
    def __init__(self, label: str, clock: Any, notes: _Notes) -> None:
        super().__init__(label, clock, notes)
        self.needs("vector_math.h")
        copying: list[str] = []
        for factor in self.recurrence.factors:
            place = self.at(factor, "context->noted")
            if factor.side == "uniform":
                body = Body(self, self.code(self.recurrence.flat, f"term := {factor.expression}", {}))
                self.lines += [*body.before, *body.inside, f"*({place}) = {body.value('term').code};"]
            else:
                values = self.operand(self.recurrence.flat, factor.expression, factor.side)
                size = self.pre if factor.side == "pre" else self.post
                copying += self.along(size, [f"bf::store({place} + j, bf::load({values} + b * {size} + j, n), n);"])
        self.lines += nest(f"for (int64_t b = 0; b < {self.batch}; b++) {{", copying)


class _CatchUp(_OnNotes):
    """``left[state, cause]`` is how much a unit of a cause, in some step, adds to a state by the end of the backlog."""

    def __init__(self, label: str, clock: Any, notes: _Notes) -> None:
        super().__init__(label, clock, notes)
        self.needs("matrix.h")
        self.further_headers.append("backlog.h")
        self.work = cost.of_sum(self.synapses) * LONGEST
        self.states, self.inputs = list(self.recurrence.states), notes.factors["pre"]
        self.changes = {state: self.recurrence.change(state) for state in self.states}
        self.causes = {state: self._reaching(state) for state in self.states}
        self.of_states = {
            (state, cause): self.scratch("left_of_state", notes.widths["post"])
            for state in self.states
            for cause in self.causes[state]
        }
        self.of_inputs = {
            state: self.scratch("left_of_input", LONGEST * len(self.inputs) * self.post) for state in self.states
        }
        wait = "bf::barrier(context, parts);"
        each = [*self._backwards(), wait, *self._carry_states(), wait, *self._add_inputs(), wait]
        self.lines += nest(f"for (int64_t b = 0; b < {self.batch}; b++) {{", each)

    def _reaching(self, state: ArrayVariable) -> list[ArrayVariable]:
        """The states on whose earlier values one depends, with itself."""
        found = {state}
        while more := {cause for each in found for cause in self.changes[each] if cause in self.changes} - found:
            found |= more
        return [each for each in self.states if each in found]

    def _backwards(self) -> list[str]:
        vector, post = f"bf::Vector<{self.real_type}>", self.post
        first = [
            f"bf::store({left} + j, bf::splat<{vector}>({int(state is cause)}));"
            for (state, cause), left in self.of_states.items()
        ]
        step = [f"const auto {each.name} = *({self.at(each, 'k')});" for each in self.notes.factors["uniform"]]
        each = [f"const auto {each.name} = bf::load({self.at(each, 'k')} + j);" for each in self.notes.factors["post"]]
        each += [f"const auto {left}now = bf::load({left} + j);" for left in self.of_states.values()]
        for state in self.states:
            for cause in self.causes[state]:
                left = self.of_states[state, cause]
                each.append(f"bf::store({left} + j, {' + '.join([f'{left}now', *self._through(state, cause)])});")
            for number, factor in enumerate(self.inputs):
                value = " + ".join(self._through(state, factor)) or f"{vector}{{}}"
                place = f"{self.of_inputs[state]} + (k * {len(self.inputs)} + {number}) * {post} + j"
                each.append(f"bf::store({place}, {value}, n);")
        own = f"bf::sweep<{self.real_type}>(bf::share({post}, part, parts), bf::share({post}, part + 1, parts), "
        own += "[&](int64_t j, int n) BF_LAMBDA {"
        steps = nest("for (int64_t k = context->noted - 1; k >= 0; k--) {", [*step, *nest(own, each, "});")])
        return [*nest(own, first, "});"), *steps]

    def _through(self, state: ArrayVariable, cause: ArrayVariable | Factor) -> list[str]:
        """The terms of what is left in a state of all that a cause changes in this step."""
        changed = (each for each in self.causes[state] if cause in self.changes[each])
        return [f"{self.of_states[state, each]}now * ({self.changes[each][cause]})" for each in changed]

    def _is_mean(self, state: ArrayVariable) -> bool:
        return self.batch > 1 and self.recurrence.states[state] == "synapse"

    def _values(self, state: ArrayVariable) -> str:
        """In copy ``b``."""
        self.array(state)
        pointer = self.array(state, written=True)
        return pointer if self._is_mean(state) else f"{pointer} + b * {self.pre * self.post}"

    def _carry_states(self) -> list[str]:
        """The states' values at the start of the backlog, as they are left at its end."""
        names = {state: self.fresh("old") for state in self.states}
        places = {state: f"{self._values(state)} + i * {self.post} + j" for state in self.states}
        each = [f"const auto {names[state]} = bf::load({places[state]}, n);" for state in self.states]
        for state in self.states:
            terms = {c: f"bf::load({self.of_states[state, c]} + j) * {names[c]}" for c in self.causes[state]}
            value = " + ".join(terms.values())
            if self._is_mean(state):  # the first copy stands for all in what they share
                shared = " + ".join(term for cause, term in terms.items() if self._is_mean(cause))
                own = (f"{term} * {self._share(state)}" for cause, term in terms.items() if not self._is_mean(cause))
                value = " + ".join([f"(b == 0 ? {shared} : {names[state]})", *own])
            each.append(f"bf::store({places[state]}, {value}, n);")
        return nest(shared_for("i", self.pre), self.along(self.post, each))

    def _share(self, state: ArrayVariable) -> str:
        return f"{self.real_type}({1 / self.batch if self._is_mean(state) else 1!r})"

    def _add_inputs(self) -> list[str]:
        add = f"bf::add_outer_products<{self.real_type}, {self.pre}, {self.post}, {LONGEST * len(self.inputs)}>"
        inputs, depth = self.at(self.inputs[0], "0"), f"context->noted * {len(self.inputs)}"
        return [
            f"{add}({inputs}, {left}, {depth}, {self._values(state)}, {self._share(state)}, part, parts);"
            for state, left in self.of_inputs.items()
        ]
