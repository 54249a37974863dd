"""A kernel that takes the sums and the updates of one `DenseSynapses` in a single pass over its weights.

For each vector of synapses it first goes through the copies of the batch, with every sum and the updates of the copies'
own states, and then updates the synapses. Factors of the neurons alone are computed beforehand. ``include/walk.h`` has
the loops, for all pairs of neurons or for listed ones.
"""

from __future__ import annotations

from collections.abc import Sequence, Set
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from brian2.core.variables import ArrayVariable

from .. import cost
from ..codegen.expressions import NotVectorisable
from ..codegen.kernel import nest
from ..codegen.statements import Body, Code
from .factorise import one_sided
from .operands import SynapseKernel
from .sums import DenseSum

UNROLLED = 8  # copies
NARROWEST = 16  # shorter rows leave most of a vector empty


@dataclass(frozen=True, eq=False)
class Update:
    """Statements for each element of a side, such as for each copy of each synapse."""

    name: str
    side: str
    code: Code


Member = DenseSum | Update


def has_small_batch(synapses: Any) -> bool:
    """Larger ones are faster as matrix products, or for listed synapses with the copies in the lanes."""
    return bool(synapses.batch <= (2 if synapses.is_sparse else 4))


def _reads(member: Member) -> set[ArrayVariable]:
    if isinstance(member, Update):
        return member.code.reads
    return {variable for variable in member.flattened.variables.values() if isinstance(variable, ArrayVariable)}


def _writes(member: Member) -> set[ArrayVariable]:
    return member.code.writes if isinstance(member, Update) else {member.target_var}


def _is_last(member: Member) -> bool:
    """Whether it runs after the loop over the copies."""
    return isinstance(member, Update) and member.side == "synapse"


def _keeps_its_order(first: Member, second: Member) -> bool:
    """Whether a pass gives what the two give one after the other."""
    shared = _writes(first) & (_reads(second) | _writes(second)) | _reads(first) & _writes(second)
    if not shared:
        return True
    for member in (first, second):  # a neuron's values serve many synapses
        if isinstance(member, DenseSum):
            flat = member.flattened
            neuronal = {flat.variables[name] for name, side in flat.sides.items() if side in ("pre", "post")}
            if shared & (neuronal | ({member.target_var} if member.side in ("pre", "post") else set())):
                return False
    if isinstance(first, DenseSum) and first.target_var in _writes(second):  # the result is still in a register
        return False
    if _is_last(second):
        return True
    is_mean = isinstance(first, DenseSum) and first.side == "synapse"
    return not _is_last(first) and not (is_mean and first.target_var in shared)  # type: ignore[union-attr]


def _has_copies(member: Member) -> bool:
    return member.side == "copy" or (isinstance(member, DenseSum) and "copy" in member.flattened.sides.values())


def _is_possible(synapses: Any, member: Member) -> bool:
    if isinstance(member, DenseSum):
        if member.side in ("pre", "post") and not has_small_batch(synapses) and not _has_copies(member):
            return False
        if not member.suits_vectors:
            return False
    elif any(variable.scalar for variable in member.code.writes):
        return False
    try:
        return OnePass(synapses, [member], set(), None).work > 0
    except NotVectorisable:
        return False


def fits_a_pass(synapses: Any, members: Sequence[Member]) -> bool:
    """Whether the first member can join the others, which fit."""
    first, *others = members
    types = {np.dtype(variable.dtype) for member in members for variable in _writes(member)}
    if types not in ({np.dtype(np.float32)}, {np.dtype(np.float64)}):
        return False
    return all(_keeps_its_order(first, other) for other in others) and _is_possible(synapses, first)


def gains_from_a_pass(synapses: Any, members: Sequence[Member]) -> bool:
    if any(map(_has_copies, members)):
        return True
    if not has_small_batch(synapses):
        return False
    return bool(synapses.is_sparse or (synapses.shape[1] >= NARROWEST and any(map(_is_last, members))))


class OnePass(SynapseKernel):
    """The `members` are in schedule order. Sums onto `private` variables are stored only when Python may look."""

    def __init__(self, synapses: Any, members: Sequence[Member], private: Set[ArrayVariable], clock: Any) -> None:
        label = ", ".join(member.name for member in members)
        super().__init__(label, clock, synapses, next(iter(_writes(members[0]))))
        self.further_headers.append("walk.h")
        self.work = sum(cost.of_sum(synapses) * (synapses.batch if _has_copies(each) else 1) ** 0.5 for each in members)
        self._private = private
        self._held: dict[ArrayVariable, str] = {}  # the results of sums, while they are in registers
        self._loaded: dict[ArrayVariable, str] = {}  # synaptic variables that a sum has read, likewise
        self._factors: dict[Any, str] = {}
        self._sums_on_post: list[tuple[str, str]] = []
        # The lines before the loops; for a vector of synapses, before, in and after the copies; at the end of a row.
        self._set_up: list[str] = []
        self._first: list[str] = []
        self._each: list[str] = []
        self._after_each: list[str] = []
        self._last: list[str] = []
        self._row: list[str] = []
        self._bodies: list[Body] = []
        self._stored: set[str] = set()
        self._places = {"synapse": "_idx", "copy": f"=b * {len(synapses)} + _idx"}
        for member in sorted(members, key=_is_last):
            self._add_update(member) if isinstance(member, Update) else self._add_sum(member)
        self._write()

    def _body(self, code: Code, lines: list[str]) -> Body:
        held = {name: self._held[each] for name, each in code.arrays.items() if each in self._held}
        loaded = {name: self._loaded[each] for name, each in code.arrays.items() if each in self._loaded}
        body = Body(self, replace(code, given={**loaded, **held, **code.given}), self.real_type)
        self.work *= body.independent
        self._bodies.append(body)
        self._stored |= body.writes
        lines += body.inside
        return body

    def _value(self, code: Code, lines: list[str]) -> str:
        return self._body(code, lines).numbers("term")

    def _in_each_copy(self, hint: str, value: str) -> str:
        """A local for a value, which the compiler would otherwise load anew after every store."""
        self._each.append(f"auto {(name := self.fresh(hint))} = {value};")
        return name

    def _factor(self, line: DenseSum, side: str, factor: str) -> str:
        """The C++ for a factor of one side."""
        flat = line.flattened
        key = (side, factor, *(flat.variables[name] for name in sorted(flat.sides) if name in factor))
        if key in self._factors:
            return self._factors[key]
        if side == "synapse":
            found = self._value(self.code(flat, f"term := {factor}", self._places), self._first)
            if factor in flat.sides and np.dtype(flat.variables[factor].dtype) == self.dtype:
                self._loaded[flat.variables[factor]] = found
        elif side == "pre":
            found = self._in_each_copy("pre", f"at.pre({self.operand(flat, factor, side)}, b)")
        else:
            values, name = self.operand(flat, factor, side), self.fresh("post_values")
            self._set_up.append(f"const auto* const {name} = walk.for_reading({values}, {self._rows()}, part);")
            found = self._in_each_copy("post", f"at.post({name}, b)")
        self._factors[key] = found
        return found

    def _rows(self) -> str:
        """Room for each thread's own post-synaptic values, as ``walk.h`` pads them."""
        return self.scratch_for_each_thread("rows", self.batch * (-(-self.post // 16) * 16 + 16))

    def _for_each_copy(self, lines: list[str]) -> list[str]:
        unrolled = "BF_UNROLL " if self.batch <= UNROLLED else ""
        return nest(f"{unrolled}for (int64_t b = 0; b < {self.batch}; b++) {{", lines) if lines else []

    def _add_sum(self, line: DenseSum) -> None:
        flat, vector = line.flattened, f"bf::Vector<{self.real_type}>"
        expression, factors = one_sided(flat.expression, flat.sides)
        given = {name: self._factor(line, side, factor) for name, (side, factor) in factors.items()}
        for variable in (flat.variables[name] for name, side in flat.sides.items() if side == "copy"):
            if variable not in {*self._loaded, *self._held} and np.dtype(variable.dtype) == self.dtype:
                load = f"bf::load({self.array(variable)} + {self._places['copy'][1:]}, _n)"
                self._loaded[variable] = self._in_each_copy(variable.name, load)
        term = self._value(self.code(flat, f"term := {expression}", self._places, given=given), self._each)
        out, total = self.array(line.target_var, written=True), self.fresh("total")
        when = "if (observed) " if line.target_var in self._private else ""
        if line.side == "post":
            self._sums_on_post.append((rows := self._rows(), out))
            self._set_up.append(f"auto* const {total} = walk.for_summing({rows}, part);")
            self._each.append(f"at.add_to_post({total}, b, {term});")
            self._stored.add(rows)
            return
        self._stored.add(out)
        if line.side == "pre":
            self._set_up.append(f"bf::RowSum<{self.real_type}> {total}[{self.batch}] = {{}};")
            self._each.append(f"at.add_to_pre({total}[b], {term});")
            self._row.append(f"{out}[b * {self.pre} + i] = {total}[b].finish();")
        elif line.side == "copy":
            self._after_each.append(f"{when}bf::store({out} + {self._places['copy'][1:]}, {term}, _n);")
            self._held[line.target_var] = term
        else:
            self._first.append(f"{vector} {total} = -{vector}{{}};  // adding to minus zero costs nothing")
            self._each.append(f"{total} += {term};")
            self._last.append(f"{total} *= {self.real_type}({1 / self.batch!r});")
            self._last.append(f"{when}bf::store({out} + _idx, {total}, _n);")
            self._held[line.target_var] = total

    def _add_update(self, update: Update) -> None:
        code, place = update.code, self._places[update.side]
        indices = {name: place if code.indices[name] == "_idx" else code.indices[name] for name in code.arrays}
        self._body(replace(code, indices=indices), self._last if update.side == "synapse" else self._each)

    def _write(self) -> None:
        kind = f"<{self.real_type}, {self.pre}, {self.post}, {self.batch}>"
        walk = f"bf::ListedPairs{kind} walk{{{', '.join(self.lists())}}}" if self.synapses.is_sparse else None
        each = [*self._first, *self._for_each_copy([*self._each, *self._after_each]), *self._last]
        lines = [
            f"const {walk or f'bf::AllPairs{kind} walk{{}}'};",
            "const bool observed = context->observed;",
            *self._set_up,
            *(line for body in self._bodies for line in body.before),
            *nest("auto visit = [&](const auto& at, int64_t _idx, int _n) BF_LAMBDA {", each, "};"),
            *nest("auto end_row = [&](int64_t i) BF_LAMBDA {", self._for_each_copy(self._row), "};"),
            "walk.over(visit, end_row, part, parts);",
        ]
        self.stage(lines, self._stored)
        if self._sums_on_post:
            collect = [f"walk.collect({rows}, {out}, part, parts);" for rows, out in self._sums_on_post]
            self.stage(collect, {out for _, out in self._sums_on_post})
