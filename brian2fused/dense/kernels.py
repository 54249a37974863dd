"""Kernels for the sums of `DenseSynapses`: matrix products where the expression factors, else a plain loop."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

import numpy as np

from .. import cost
from ..codegen.expressions import NotVectorisable
from ..codegen.kernel import MOST_THREADS, Kernel, nest
from ..codegen.statements import Body, Code
from .factorise import SIDES, Term, accurate_terms
from .listed import ListedKernel
from .one_pass import OnePass, fits_a_pass, has_small_batch
from .operands import SynapseKernel, shared_for
from .sums import DenseSum

SHORT_ROW = 32  # the sums over such rows stay in registers, as each would wait for its own last store
LARGEST_STRIP = 16_384  # synapses; it lies on the stack


def sum_kernel(line: DenseSum) -> Kernel:
    """The kernel that computes one sum on its own."""
    synapses = line.synapses
    if not synapses.is_sparse:
        dense = DenseKernel(line)
        dense.write_sum()
        return dense
    if (
        not has_small_batch(synapses)
        and line.suits_vectors
        and "copy" not in (line.side, *line.flattened.sides.values())
    ):
        with contextlib.suppress(NotVectorisable):
            (listed := ListedKernel(line)).write_across_copies()
            return listed
    if fits_a_pass(synapses, [line]):
        return OnePass(synapses, [line], set(), line.clock)
    (listed := ListedKernel(line)).write_one_by_one()
    return listed


class DenseKernel(SynapseKernel):
    """Computes one `DenseSum` over all pairs of neurons."""

    def __init__(self, line: DenseSum) -> None:
        super().__init__(line.name, line.clock, line.synapses, line.target_var)
        self.needs("matrix.h")
        self.line, self.flat, self.side = line, line.flattened, line.side
        self.work = cost.of_sum(line.synapses)
        self.inner = [side for side in SIDES if side != self.side]
        self.terms = (
            None
            if self.side == "copy"
            else accurate_terms(self.flat.expression, self.flat.sides, self.side == "synapse")
        )
        self.only_products = bool(self.terms) and all(self.side not in term for term in self.terms or [])
        if self.side == "synapse" and self.batch == 1 and not self.only_products:
            self.terms = None  # there is no sum, so nothing to gain

    def _operand(self, term: Term, side: str) -> str:
        if side not in term:
            return self.buffer("ones", np.ones(self.sizes[side], self.dtype))
        return self.operand(self.flat, term[side], side)

    def _prepare(self, term: Term) -> dict[str, str]:
        body = Body(self, self.code(self.flat, f"scale := {term.get('uniform', 1)}", {}))
        scale = body.value("scale").code + (f" * {1 / self.batch!r}" if self.side == "synapse" else "")
        self.lines += [*body.before, *body.inside]
        return {"scale": scale, **{side: self._operand(term, side) for side in self.inner}}

    def _product(self, operands: dict[str, str], out: str, add: bool) -> None:
        """Adds the call of one matrix product."""
        batch, pre, post = self.batch, self.pre, self.post
        # A single column is also a single row, so the better of the two layouts can be chosen.
        forward = "bf::TRANSPOSED" if post == 1 else "bf::ROW_MAJOR"
        backward = "bf::ROW_MAJOR" if post == 1 else "bf::TRANSPOSED"
        shape, a, b = {
            "post": ((batch, post, pre, pre, 1, forward), "pre", "synapse"),
            "pre": ((batch, pre, post, post, 1, backward), "post", "synapse"),
            "synapse": ((pre, post, batch, 1, pre, "bf::ROW_MAJOR"), "pre", "post"),
        }[self.side]
        first, second, method, share = operands[a], operands[b], "run", "part, parts"
        if self.side == "synapse" and batch == post == 1:
            shape, first, second = (1, shape[0], 1, 1, 1, "bf::ROW_MAJOR"), second, first
        if (
            self.side == "post"
            and post > 1
            and self.work >= cost.LARGE_WORK
            and pre >= MOST_THREADS
            and pre > 2 * batch
        ):
            spare = self.scratch_for_each_thread("spare", batch * post)
            method, share = "run_by_rows_of_b", f"{spare}, context, {share}"
        product = f"bf::Product<{self.real_type}, {', '.join(map(str, shape))}>::{method}<{str(add).lower()}>"
        self.stage([f"{product}({first}, {second}, {out}, {operands['scale']}, {share});"], {out})

    def _outer_products(self, operands: dict[str, str], lines: list[str]) -> str:
        """The name of an object that gives rows of a batch mean. Its declaration is added to `lines`."""
        name, spare = self.fresh("outer"), self.scratch_for_each_thread("spare", self.batch * -(-self.post // 16) * 16)
        kind = f"bf::OuterProducts<{self.real_type}, {self.pre}, {self.post}, {self.batch}>"
        lines.append(f"const {kind} {name}({operands['pre']}, {operands['post']}, {spare}, part);")
        return name

    def write_sum(self) -> None:
        out = self.array(self.line.target_var, written=True)
        if self.terms is None:
            return self._plain_loop(out)
        direct = [term for term in self.terms if self.side not in term]
        for position, term in enumerate(direct):
            self._product(self._prepare(term), out, position > 0)
        if self.only_products:
            return None
        buffers, parts = {"out": out}, ["out"] if direct else []
        for term in (term for term in self.terms if self.side in term):
            name = f"product{len(buffers)}"
            buffers[name] = self.scratch("product", self.sizes[self.side])
            self._product(self._prepare(term), buffers[name], False)
            parts.append(f"({term[self.side]})*{name}")
        return self.assign(self.flat, self.side, f"out = {' + '.join(parts) or '0'}", buffers)

    def _plain_loop(self, out: str) -> None:
        batch, pre, post = self.batch, self.pre, self.post
        places = {"pre": f"~b * {pre} + i", "post": f"=b * {post} + _idx", "synapse": f"=i * {post} + _idx"}
        places["copy"] = f"=(b * {pre} + i) * {post} + _idx"
        code = self.code(self.flat, f"term := {self.flat.expression}", places)
        same_type = all(
            np.dtype(getattr(code.variables[name], "dtype", None)) == self.dtype for name in self.flat.sides
        )
        body = Body.fastest(self, code, post) if same_type else Body(self, code)
        self.work *= body.independent
        term, place = body.numbers("term"), places[self.side][1:]
        if self.side == "post" and body.lane and post <= SHORT_ROW:
            rows = nest(f"for (int64_t i = 0; i < {pre}; i++) {{", [*body.inside, f"sum += {term};"])
            each = [f"bf::Vector<{body.lane}> sum{{}};", *rows, f"bf::store({out} + {place}, sum, _n);"]
            columns = nest(f"bf::sweep<{body.lane}>(0, {post}, [&](int64_t _idx, int _n) BF_LAMBDA {{", each, "});")
            return self.stage([*body.before, *nest(shared_for("b", batch), columns)], {out})
        if self.side == "pre":
            zero = f"bf::Vector<{body.lane}>{{}}" if body.lane else "0.0"
            add = f"sum += bf::first_lanes<{body.lane}>(_n) ? {term} : {zero};" if body.lane else f"sum += {term};"
            total = "bf::total(sum)" if body.lane else "sum"
            each = [f"auto sum = {zero};", *body.loop("0", str(post), [add]), f"{out}[{place}] = {total};"]
        else:
            first = {"synapse": "b == 0", "post": "i == 0", "copy": "true"}[self.side]
            scale = f" * {self.real_type}({1 / batch!r})" if self.side == "synapse" else ""
            if body.lane:
                old = f"({first} ? bf::Vector<{body.lane}>{{}} : bf::load({out} + {place}, _n))"
                add = f"bf::store({out} + {place}, {old} + {term}{scale}, _n);"
            else:
                add = f"{out}[{place}] = ({first} ? 0 : {out}[{place}]) + {term}{scale};"
            each = body.loop("0", str(post), [add])
        if self.side in ("post", "copy"):  # threads share the outer loop, which must not be the one that is summed over
            outer, count, inner, length = "b", batch, "i", pre
        else:
            outer, count, inner, length = "i", pre, "b", batch
        loop = nest(f"for (int64_t {inner} = 0; {inner} < {length}; {inner}++) {{", each)
        return self.stage([*body.before, *nest(shared_for(outer, count), loop)], {out})

    def _strip_rows(self) -> int:
        """About as many rows as stay in cache, in an even number of strips so that two threads get equal shares."""
        if self.sizes["synapse"] <= 1200:
            return self.pre
        tallest = max(min(48, LARGEST_STRIP // self.post), 1800 // self.post, 12) // 4 * 4
        strips = 2 * math.ceil(self.pre / tallest / 2)
        rows = math.ceil(self.pre / strips)
        return rows if rows < 8 else min(4 * math.ceil(rows / 4), self.pre)

    def write_mean_and_update(self, label: str, update: Code, private: bool) -> bool:
        """Compute a batch mean a few rows at a time, and update those synapses while the rows are in cache.

        If the mean is `private`, no other kernel reads it, and it is stored only when Python may look.
        Returns whether the two can be joined like this.
        """
        variable = self.line.target_var
        if not self.only_products or update.writes & {variable, *self.flat.variables.values()}:
            return False
        self.label += f", {label}"
        set_up: list[str] = []
        terms = [(self._outer_products(each, set_up), each["scale"]) for each in map(self._prepare, self.terms or [])]
        rows = self._strip_rows()
        body = Body.fastest(self, replace(update, pointers={variable: "(strip - first)"}), self.sizes["synapse"])
        mean = self.array(variable, written=True)
        place = f"{mean} + first"
        if private and rows * self.post <= LARGEST_STRIP:
            set_up.append(f"alignas(64) {self.real_type} scratch[{rows * self.post}];")
            place = f"context->observed ? {place} : scratch"

        def products(count: int) -> list[str]:
            return [
                f"{outer}.rows<{count}, {str(position > 0).lower()}>(row, strip, {scale});"
                for position, (outer, scale) in enumerate(terms)
            ]

        strips, rest = -(-self.pre // rows), self.pre % rows
        each = [
            f"const int64_t row = k * {rows}, first = row * {self.post};",
            f"const bool whole = row + {rows} <= {self.pre};",
            f"{self.real_type}* const strip = {place};",
            *nest("if (whole) {", products(rows)),
            *(nest("else {", products(rest)) if rest else []),
            *body.loop("first", f"first + (whole ? {rows} : {rest}) * {self.post}"),
        ]
        self.stage([*set_up, *body.before, *nest(shared_for("k", strips), each)], {mean, *body.writes})
        return body.independent
