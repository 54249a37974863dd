"""Takes many time steps of a linear `Recurrence` at once, while nothing reads its states.

In each step one kernel only notes the neurons' factors. Later the other catches up, copy by copy. It goes backwards
through the notes, and works out for each post-synaptic neuron how much of each step's input is left at the end. The
states are then matrix products of that with the pre-synaptic factors, and are gone through once for all those steps.
"""

from __future__ import annotations

import itertools
from typing import Any

from brian2.core.variables import ArrayVariable

from .. import cost
from ..codegen.kernel import Kernel, aligned_zeros, nest
from ..codegen.statements import Body
from .factorise import SIDES
from .one_pass import NARROWEST
from .operands import SynapseKernel, shared_for
from .recurrence import Factor, Recurrence

LONGEST = 64  # steps; as in kernel.h
MOST_INPUTS, MOST_STATES = 4, 8  # beyond these, catching up would take longer than the steps themselves


def gains_from_a_backlog(synapses: Any, recurrence: Recurrence) -> bool:
    is_small = 0 < len(recurrence.inputs) <= MOST_INPUTS and 0 < len(recurrence.states) <= MOST_STATES
    return is_small and not synapses.is_sparse and min(synapses.shape) >= NARROWEST


class Backlog:
    """The two kernels that stand in for a recurrence."""

    def __init__(self, label: str, clock: Any, synapses: Any, recurrence: Recurrence) -> None:
        notes = self._notes = _Notes(recurrence, synapses)
        self.note: Kernel = _Note(f"the notes for {label}", clock, notes)
        self.catch_up: Kernel = _CatchUp(f"catching up on {label}", clock, notes)

    def must_precede(self, kernel: Kernel) -> bool:
        """Whether it has to catch up before another kernel runs."""
        return bool(kernel.reads.intersection(self._notes.states) or kernel.writes & {*self._notes.recurrence.states})


class _Notes:
    """An array for the factors of each side, with the axes (copy, step, factor, neuron).

    The source moves its own states itself, so of those only the values at the start of the backlog are noted.
    """

    def __init__(self, recurrence: Recurrence, synapses: Any) -> None:
        self.recurrence, self.synapses = recurrence, synapses
        self.states = [state for state, side in recurrence.states.items() if side != "pre"]
        self.widths = {"pre": synapses.shape[0], "post": -(-synapses.shape[1] // 16) * 16, "uniform": 1}
        self.factors = {side: [each for each in recurrence.factors if each.side == side] for side in self.widths}
        dtype, rows = self.states[0].dtype, {"uniform": LONGEST} | dict.fromkeys(SIDES, synapses.batch * LONGEST)
        self.arrays = {
            side: aligned_zeros(rows[side] * len(self.factors[side]) * width, dtype)
            for side, width in self.widths.items()
        }
        self.starts = {each: aligned_zeros(each.size, dtype) for each in recurrence.states if each not in self.states}

    def place(self, factor: Factor, step: str) -> str:
        """Where a factor's values in copy ``b`` begin."""
        others, row = self.factors[factor.side], step if factor.side == "uniform" else f"(b * {LONGEST} + {step})"
        return f"({row} * {len(others)} + {others.index(factor)}) * {self.widths[factor.side]}"


class _OnNotes(SynapseKernel):
    def __init__(self, label: str, clock: Any, notes: _Notes) -> None:
        super().__init__(label, clock, notes.synapses, notes.states[0])
        self.notes, self.recurrence = notes, notes.recurrence
        self.noted = {side: self.buffer(f"{side}_notes", array) for side, array in notes.arrays.items()}
        self.starts = {state: self.buffer("start", array) for state, array in notes.starts.items()}

    def at(self, factor: Factor, step: str) -> str:
        return f"{self.noted[factor.side]} + {self.notes.place(factor, step)}"

    def along(self, begin: object, end: object, lines: list[str]) -> list[str]:
        return nest(f"bf::sweep<{self.real_type}>({begin}, {end}, [&](int64_t j, int n) BF_LAMBDA {{", lines, "});")

    def for_each_copy(self, lines: list[str]) -> list[str]:
        return nest(f"for (int64_t b = 0; b < {self.batch}; b++) {{", lines)


class _Note(_OnNotes):
    def __init__(self, label: str, clock: Any, notes: _Notes) -> None:
        super().__init__(label, clock, notes)
        self.needs("vector_math.h")
        for state, start in self.starts.items():
            copying = [f"for (int64_t k = 0; k < {state.size}; k++) {start}[k] = {self.array(state)}[k];"]
            self.lines += nest("if (context->noted == 0) {", copying)
        copying = []
        for factor in self.recurrence.factors:
            place = self.at(factor, "context->noted")
            if factor.side == "uniform":
                body = Body(self, self.code(self.recurrence.flat, f"term := {factor.expression}", {}))
                self.lines += [*body.before, *body.inside, f"*({place}) = {body.value('term').code};"]
            else:
                values = self.operand(self.recurrence.flat, factor.expression, factor.side)
                size = self.pre if factor.side == "pre" else self.post
                copying += self.along(0, size, [f"bf::store({place} + j, bf::load({values} + b * {size} + j, n), n);"])
        self.lines += self.for_each_copy(copying)


class _CatchUp(_OnNotes):
    """Step k takes the states x to ``x + A[k] x + B[k] r[k]``, where r are the inputs.

    What is *left* of the states before step k, at the end of the backlog, is ``L[k] = L[k + 1] + L[k + 1] A[k]``, which
    starts from the identity. So the states end at ``L[0] x + sum(L[k + 1] B[k] r[k])``. In the C++, ``now`` is L[k] and
    ``later`` is L[k + 1].
    """

    def __init__(self, label: str, clock: Any, notes: _Notes) -> None:
        super().__init__(label, clock, notes)
        self.needs("matrix.h")
        self.further_headers.append("backlog.h")
        self.work = cost.of_sum(self.synapses) * LONGEST
        self.states, self.inputs = notes.states, self.recurrence.inputs
        self.changes = {state: self.recurrence.change(state) for state in self.recurrence.states}
        self.causes = {state: self._reaching(state) for state in self.states}
        self.of_states = {
            (state, cause): self.scratch("left_of_state", notes.widths["post"])
            for state in self.states
            for cause in self.causes[state]
        }
        self.of_inputs = {
            state: self.scratch("left_of_input", LONGEST * len(self.inputs) * self.post) for state in self.states
        }
        self.overflows = self.scratch("overflows", self.post)  # NaN where what is left is not finite, and else 0
        wait = "bf::barrier(context, parts);"
        inputs = f"{self.at(self.inputs[0], '0')}, context->noted * {len(self.inputs) * self.pre}"
        is_finite = f"bf::is_zero({self.overflows}, {self.post}) && bf::is_finite({inputs})"
        at_once = nest(f"if ({is_finite}) {{", [*self._carry(), wait, self._add_inputs()])
        self.lines.append(f"static_assert(bf::LONGEST_BACKLOG == {LONGEST});")
        self.lines += self.for_each_copy([*self._backwards(), wait, *at_once, *nest("else {", self._replay()), wait])

    def _reaching(self, state: ArrayVariable) -> list[ArrayVariable]:
        """The states on whose earlier values one depends, with itself."""
        found = {state}
        while more := {cause for each in found for cause in self.changes[each] if cause in self.changes} - found:
            found |= more
        return [each for each in self.changes if each in found]

    def _coefficients(self) -> list[str]:
        """The factors of step ``k``, for the post-synaptic neurons from ``j`` on."""
        factors = self.notes.factors
        uniform = [f"const auto {each.name} = *({self.at(each, 'k')});" for each in factors["uniform"]]
        return uniform + [f"const auto {each.name} = bf::load({self.at(each, 'k')} + j);" for each in factors["post"]]

    def _backwards(self) -> list[str]:
        """Works out what is left of the inputs in each step, and of the states before the first."""
        vector = f"bf::Vector<{self.real_type}>"
        first, step, last = [f"{vector} overflow{{}};"], self._coefficients(), []
        step += [f"const auto {left}later = {left}now;" for left in self.of_states.values()]
        for (state, cause), left in self.of_states.items():
            first.append(f"auto {left}now = bf::splat<{vector}>({int(state is cause)});")
            last += [f"bf::store({left} + j, {left}now);", f"overflow += {left}now * 0;"]
            change = " + ".join(self._through(state, cause))
            if change and state is cause:
                first.append(f"{vector} {left}lost{{}};")
                step.append(f"bf::add_carefully({left}now, {left}lost, {change});")
            elif change:
                step.append(f"{left}now += {change};")
        for state, (number, factor) in itertools.product(self.states, enumerate(self.inputs)):
            left, place = self.fresh("left"), f"(k * {len(self.inputs)} + {number}) * {self.post} + j"
            step.append(f"const auto {left} = {' + '.join(self._through(state, factor)) or vector + '{}'};")
            step += [f"bf::store({self.of_inputs[state]} + {place}, {left}, n);", f"overflow += {left} * 0;"]
        each = [*first, *nest("for (int64_t k = context->noted - 1; k >= 0; k--) {", step), *last]
        each.append(f"bf::store({self.overflows} + j, overflow, n);")
        return self.along(f"bf::share({self.post}, part, parts)", f"bf::share({self.post}, part + 1, parts)", each)

    def _through(self, state: ArrayVariable, cause: ArrayVariable | Factor) -> list[str]:
        """The terms of what is left in a state of all that a cause changes in this step."""
        changed = (each for each in self.causes[state] if cause in self.changes[each])
        return [f"{self.of_states[state, each]}later * ({self.changes[each][cause]})" for each in changed]

    def _is_mean(self, state: ArrayVariable) -> bool:
        return self.batch > 1 and self.recurrence.states[state] == "synapse"

    def _share(self, state: ArrayVariable) -> str:
        """Of one copy in a state."""
        return f"{self.real_type}({1 / self.batch if self._is_mean(state) else 1!r})"

    def _in_copy(self, state: ArrayVariable) -> str:
        """A state's values in copy ``b``."""
        self.array(state)
        pointer = self.array(state, written=True)
        return pointer if self._is_mean(state) else f"{pointer} + b * {self.pre * self.post}"

    def _carry(self) -> list[str]:
        """Sets the states to what is left of those at the start of the backlog."""
        old = {state: self.fresh("old") for state in self.changes}
        places = {state: f"{self._in_copy(state)} + i * {self.post} + j" for state in self.states}
        each = [f"const auto {old[state]} = bf::load({places[state]}, n);" for state in self.states]
        for state in self.states:
            terms = {c: f"bf::load({self.of_states[state, c]} + j) * {old[c]}" for c in self.causes[state]}
            value = " + ".join(terms.values())
            if self._is_mean(state):  # the first copy stands for all in what they share
                shared = " + ".join(term for cause, term in terms.items() if self._is_mean(cause))
                own = (f"{term} * {self._share(state)}" for cause, term in terms.items() if not self._is_mean(cause))
                value = " + ".join([f"(b == 0 ? {shared} : {old[state]})", *own])
            each.append(f"bf::store({places[state]}, {value}, n);")
        row = [f"const auto {old[state]} = {start}[b * {self.pre} + i];" for state, start in self.starts.items()]
        return nest(shared_for("i", self.pre), [*row, *self.along(0, self.post, each)])

    def _add_inputs(self) -> str:
        kind = f"bf::CatchingUp<{self.real_type}, {self.pre}, {self.post}, {LONGEST * len(self.inputs)}>"
        targets = (
            f"{{{left}, {self._in_copy(state)}, {self._share(state)}}}" for state, left in self.of_inputs.items()
        )
        rows = f"{self.at(self.inputs[0], '0')}, context->noted * {len(self.inputs)}"
        return f"{kind}::add({rows}, {{{', '.join(targets)}}}, part, parts);"

    def _replay(self) -> list[str]:
        """Takes the steps one by one, since the products would turn 0 times an infinity into NaN."""
        now: dict[ArrayVariable | Factor, str] = {state: self.fresh("now") for state in self.changes}
        now |= {factor: f"*({self.at(factor, 'k')} + i)" for factor in self.inputs}
        first = [f"auto {now[state]} = {start}[b * {self.pre} + i];" for state, start in self.starts.items()]
        step, moves, last = self._coefficients(), [], []
        for state, change in self.changes.items():
            terms = " + ".join(f"({coefficient}) * {now[cause]}" for cause, coefficient in change.items())
            step.append(f"const auto {now[state]}change = {terms or 0};")
            moves.append(f"{now[state]} += {now[state]}change;")
        for state in self.states:
            place, end = f"{self._in_copy(state)} + i * {self.post} + j", now[state]
            start = value = f"bf::load({place}, n)"
            if self._is_mean(state):  # the first copy starts with all of it
                start = f"b == 0 ? {value} * {self.batch} : decltype({value}){{}}"
                end = f"(b == 0 ? decltype({value}){{}} : {value}) + {end} * {self._share(state)}"
            first.append(f"auto {now[state]} = {start};")
            last.append(f"bf::store({place}, {end}, n);")
        each = [*first, *nest("for (int64_t k = 0; k < context->noted; k++) {", [*step, *moves]), *last]
        return nest(shared_for("i", self.pre), self.along(0, self.post, each))
