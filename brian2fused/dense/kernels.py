"""Kernels for the sums of `DenseSynapses`: matrix products where the expression factors, else a plain loop."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
from brian2.codegen.statements import Statement
from brian2.core.variables import ArrayVariable

from ..codegen.kernel import LARGE_WORK, MOST_THREADS, Kernel, NotFusable, aligned_zeros, c_type, nest
from ..codegen.statements import Body, Code
from .factorise import SIDES, Term, accurate_terms
from .sums import DenseSum

BARRIER = "bf::barrier(context, parts);"
LARGEST_STRIP = 16_384  # synapses; it lies on the stack


def _shared_for(name: str, count: int) -> str:
    begin, end = (f"bf::portion({count}, {part}, parts)" for part in ("part", "part + 1"))
    return f"for (int64_t {name} = {begin}, end = {end}; {name} < end; {name}++) {{"


class DenseKernel(Kernel):
    """Computes one `DenseSum`."""

    def __init__(self, line: DenseSum) -> None:
        super().__init__(line.name, line.clock)
        self.needs("matrix.h")
        self.line, self.flat, self.side = line, line.flattened, line.side
        self.batch, (self.pre, self.post) = line.synapses.batch, line.synapses.shape
        self.sizes = {"pre": self.batch * self.pre, "post": self.batch * self.post, "synapse": self.pre * self.post}
        self.sizes["copy"] = self.batch * self.sizes["synapse"]
        self.dtype = line.target_var.dtype
        self.real_type = c_type(self.dtype)
        if self.real_type not in ("float", "double"):
            raise NotFusable(f"it sums onto '{line.target_var.name}', which is not a floating-point variable")
        self.work = self.sizes["synapse"] * (self.batch + 12) / 40_000  # fetching a weight costs a dozen products
        self.inner = [side for side in SIDES if side != self.side]
        self.terms = (
            None
            if self.side == "copy"
            else accurate_terms(self.flat.expression, self.flat.sides, self.side == "synapse")
        )
        self.only_products = bool(self.terms) and all(self.side not in term for term in self.terms or [])
        if self.side == "synapse" and self.batch == 1 and not self.only_products:
            self.terms = None  # there is no sum, so nothing to gain

    def _code(self, statement: str, indices: dict[str, str], buffers: dict[str, str]) -> Code:
        """`statement` as code, with an index for each side, and further arrays that lie along the loop."""
        variables = dict(self.flat.variables)
        located: dict[str, str] = defaultdict(lambda: "0")
        located.update({name: indices.get(side, "0") for name, side in self.flat.sides.items()})
        pointers = {}
        for name, pointer in buffers.items():
            variables[name] = ArrayVariable(name, None, 0, None, dtype=self.dtype)
            located[name], pointers[variables[name]] = "_idx", pointer
        target, operator, expression = statement.split(" ", 2)
        statements = [Statement(target, operator, expression, "", self.dtype)]
        return Code(statements, variables, located, self.line.synapses, pointers=pointers)

    def _scratch(self, hint: str, size: int) -> str:
        return self.buffer(hint, aligned_zeros(size, self.dtype))

    def _assign(self, side: str, statement: str, buffers: dict[str, str]) -> None:
        body = Body.fastest(self, self._code(statement, {side: "_idx"}, buffers), self.sizes[side])
        self.work *= body.independent
        self.lines += [*body.before, *body.shared_loop(str(self.sizes[side]))]

    def _operand(self, term: Term, side: str) -> str:
        """An array that holds the term's factor on one side."""
        if side not in term:
            return self.buffer("ones", np.ones(self.sizes[side], self.dtype))
        factor = term[side]
        variable = self.flat.variables.get(factor)
        if isinstance(variable, ArrayVariable) and np.dtype(variable.dtype) == self.dtype:
            return self.array(variable)
        values = self._scratch(f"{side}_factor", self.sizes[side])
        self._assign(side, f"factor = {factor}", {"factor": values})
        self.lines.append(BARRIER)
        return values

    def _prepare(self, term: Term) -> dict[str, str]:
        body = Body(self, self._code(f"scale := {term.get('uniform', 1)}", {}, {}))
        scale = body.value("scale").code + (f" * {1 / self.batch!r}" if self.side == "synapse" else "")
        self.lines += [*body.before, *body.inside]
        return {"scale": scale, **{side: self._operand(term, side) for side in self.inner}}

    def _product(self, operands: dict[str, str], out: str, add: bool) -> str:
        """The call of one matrix product."""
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
        if self.side == "post" and post > 1 and self.work >= LARGE_WORK and pre >= MOST_THREADS and pre > 2 * batch:
            spare = self.pointer(
                "spare", self.dtype, lambda: aligned_zeros((self.threads - 1) * batch * post, self.dtype)
            )
            method, share = "run_by_rows_of_b", f"{spare}, context, {share}"
        product = f"bf::Product<{self.real_type}, {', '.join(map(str, shape))}>::{method}<{str(add).lower()}>"
        return f"{product}({first}, {second}, {out}, {operands['scale']}, {share});"

    def _outer_products(self, operands: dict[str, str]) -> str:
        """The name of an object that gives rows of a batch mean."""
        name, size = self.fresh("outer"), self.batch * -(-self.post // 16) * 16
        spare = self.pointer("spare", self.dtype, lambda: aligned_zeros(self.threads * size, self.dtype))
        kind = f"bf::OuterProducts<{self.real_type}, {self.pre}, {self.post}, {self.batch}>"
        self.lines.append(f"const {kind} {name}({operands['pre']}, {operands['post']}, {spare}, part);")
        return name

    def write_sum(self) -> None:
        out = self.array(self.line.target_var)
        if self.terms is None:
            return self._plain_loop(out)
        direct = [term for term in self.terms if self.side not in term]
        for position, term in enumerate(direct):
            self.lines.append(self._product(self._prepare(term), out, position > 0))
        if self.only_products:
            return None
        buffers, parts = {"out": out}, ["out"] if direct else []
        for term in (term for term in self.terms if self.side in term):
            name = f"product{len(buffers)}"
            buffers[name] = self._scratch("product", self.sizes[self.side])
            self.lines.append(self._product(self._prepare(term), buffers[name], False))
            parts.append(f"({term[self.side]})*{name}")
        self.lines.append(BARRIER)
        return self._assign(self.side, f"out = {' + '.join(parts) or '0'}", buffers)

    def _plain_loop(self, out: str) -> None:
        batch, pre, post = self.batch, self.pre, self.post
        places = {"pre": f"~b * {pre} + i", "post": f"=b * {post} + _idx", "synapse": f"=i * {post} + _idx"}
        places["copy"] = f"=(b * {pre} + i) * {post} + _idx"
        code = self._code(f"term := {self.flat.expression}", places, {})
        same_type = all(
            np.dtype(getattr(code.variables[name], "dtype", None)) == self.dtype for name in self.flat.sides
        )
        body = Body.fastest(self, code, post) if same_type else Body(self, code)
        self.work *= body.independent
        term, place = body.numbers("term"), places[self.side][1:]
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
        self.lines += [
            *body.before,
            *nest(
                _shared_for(outer, count), nest(f"for (int64_t {inner} = 0; {inner} < {length}; {inner}++) {{", each)
            ),
        ]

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
        variable: Any = self.line.target_var
        written = {update.variables.get(statement.var) for statement in update.statements}
        if not self.only_products or written & {variable, *self.flat.variables.values()}:
            return False
        self.label += f", {label}"
        terms = [(self._outer_products(each), each["scale"]) for each in map(self._prepare, self.terms or [])]
        rows = self._strip_rows()
        body = Body.fastest(self, replace(update, pointers={variable: "(strip - first)"}), self.sizes["synapse"])
        place = f"{self.array(variable)} + first"
        if private and rows * self.post <= LARGEST_STRIP:
            self.lines.append(f"alignas(64) {self.real_type} scratch[{rows * self.post}];")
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
        self.lines += [*body.before, *nest(_shared_for("k", strips), each)]
        return body.independent
