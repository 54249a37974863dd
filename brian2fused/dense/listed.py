"""Kernels for one sum over listed synapses, where it is not part of a pass."""

from __future__ import annotations

from .. import cost
from ..codegen.kernel import aligned_zeros, nest
from ..codegen.statements import Body
from .factorise import one_sided
from .operands import SynapseKernel, shared_for
from .sums import DenseSum


class ListedKernel(SynapseKernel):
    def __init__(self, line: DenseSum) -> None:
        super().__init__(line.name, line.clock, line.synapses, line.target_var)
        self.flat, self.side = line.flattened, line.side
        self.out = self.array(line.target_var, written=True)
        self.starts, self.columns = self.lists()

    def _over_a_row(self, lines: list[str]) -> list[str]:
        head = f"for (int64_t k = {self.starts}[i]; k < {self.starts}[i + 1]; k++) {{"
        return nest(head, [f"const int64_t j = {self.columns}[k];", *lines])

    def _turner(self, side: str) -> str:
        return f"bf::SideBySide<{self.real_type}, {self.pre if side == 'pre' else self.post}, {self.batch}>"

    def write_across_copies(self) -> None:
        """One synapse at a time, with the copies of the batch in the lanes."""
        self.further_headers.append("walk.h")
        self.work = cost.of_sum(self.synapses)
        stride, lane = -(-self.batch // 16) * 16, self.real_type
        rooms = {"pre": self.pre * stride, "post": self.post * stride}
        places = {"pre": f"i * {stride} + _idx", "post": f"j * {stride} + _idx"}
        expression, factors = one_sided(self.flat.expression, self.flat.sides)
        given = {}
        for name, (side, factor) in factors.items():
            values = self.operand(self.flat, factor, side)
            if side == "synapse":
                given[name] = f"bf::splat<bf::Vector<{lane}>>({values}[k])"
            else:
                turned = self.scratch("turned", rooms[side])
                self.stage([f"{self._turner(side)}::turn({values}, {turned}, part, parts);"], {turned})
                given[name] = f"bf::load({turned} + {places[side]})"
        body = Body(self, self.code(self.flat, f"term := {expression}", {}, given=given), lane)
        self.work *= body.independent
        term, zero = body.numbers("term"), f"bf::Vector<{lane}>{{}}"
        if self.side == "synapse":
            add = f"sum += bf::first_lanes<{lane}>(_n) ? {term} : {zero};"
            mean = f"{self.out}[k] = bf::total(sum) * {lane}({1 / self.batch!r});"
            each, written = [f"auto sum = {zero};", *body.loop("0", str(self.batch), [add]), mean], self.out
        else:
            written = self.scratch_for_each_thread("sums", rooms[self.side])
            place = f"{written} + part * {rooms[self.side]} + {places[self.side]}"
            each = body.loop("0", str(self.batch), [f"bf::store({place}, bf::load({place}) + {term});"])
        self.stage([*body.before, *nest(shared_for("i", self.pre), self._over_a_row(each))], {written})
        if self.side != "synapse":
            back = f"{self._turner(self.side)}::turn_back({written}, parts, {self.out}, part, parts);"
            self.stage([back], {written, self.out})

    def write_one_by_one(self) -> None:
        """For any expression, in double precision and on one thread."""
        places = {"pre": f"b * {self.pre} + i", "post": f"b * {self.post} + j", "synapse": "k"}
        places["copy"] = f"b * {self.sizes['synapse']} + k"
        indices = {side: f"={place}" for side, place in places.items()}
        body = Body(self, self.code(self.flat, f"term := {self.flat.expression}", indices))
        size = self.sizes[self.side]
        sums = self.pointer("sums", float, lambda: aligned_zeros(size, float))
        add = [f"const int64_t _idx = {places['copy']};", *body.inside]
        add.append(f"{sums}[{places[self.side]}] += {body.value('term').code};")
        rows = nest(f"for (int64_t i = 0; i < {self.pre}; i++) {{", self._over_a_row(add))
        scale = 1 / self.batch if self.side == "synapse" else 1.0
        self.lines += [
            *body.before,
            *nest(f"for (int64_t b = 0; b < {self.batch}; b++) {{", rows),
            f"for (int64_t k = 0; k < {size}; k++) {self.out}[k] = {sums}[k] * {scale!r}, {sums}[k] = 0;",
        ]
