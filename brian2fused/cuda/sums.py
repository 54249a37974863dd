"""A `DenseSum` on a GPU, without index arrays or atomics.

Large sums that factor are cuBLAS products. Any other is a gather: one thread for each value of the target.
"""

from __future__ import annotations

import ast
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from brian2.codegen.codeobject import create_runner_codeobj
from brian2.core.variables import ArrayVariable, Variables
from brian2.utils.stringtools import get_identifiers
from brian2cuda.utils.gputools import get_cuda_path

from ..dense.factorise import SIDES, Term, accurate_terms
from ..dense.sums import STOCK_INDICES
from .code_object import CodeObject
from .libraries import build_options

if TYPE_CHECKING:
    from ..dense.sums import DenseSum

LARGE_PRODUCT = 2**17  # multiplications
LONG_SUM = 1024  # terms; so many would keep a gather's few threads busy for long


def _number(expression: str) -> float | None:
    try:
        return float(ast.literal_eval(expression))
    except ValueError:
        return None


class Lowering:
    """Makes the code objects of one sum, in the order in which they run."""

    def __init__(self, line: DenseSum) -> None:
        self.line, self.flat, self.side = line, line.flattened, line.side
        self.batch, (self.pre, self.post) = line.synapses.batch, line.synapses.shape
        self.sizes = line.synapses.sizes
        self.variables = dict(self.flat.variables, dense_target=line.target_var)
        self.dtype = np.dtype(line.target_var.dtype)
        self.mean = 1 / self.batch if self.side == "synapse" else 1.0
        self.code_objects: list[Any] = []

    def lower(self) -> list[Any]:
        if drawn := [name for name, side in self.flat.sides.items() if side == "all"]:
            raise NotImplementedError(
                f"On a GPU, a dense sum cannot call {drawn[0]}() for each synapse of each copy. Draw the number in a "
                "line of its own, such as 'noise = randn() : 1 (constant over dt)'."
            )
        terms = self._large_terms()
        options = build_options(Path(get_cuda_path()), "cublas", "cublas_v2.h") if terms else None
        if terms and options:
            self._products(terms, options)
        else:
            if terms:
                warnings.warn(
                    "No cuBLAS for the toolkit's version of CUDA was found, so large dense sums are slow. Install "
                    "nvidia-cublas, or nvidia-cublas-cu12 for CUDA 12.",
                    stacklevel=1,
                )
            self._gather()
        return self.code_objects

    def _large_terms(self) -> list[Term] | None:
        length = self.sizes["copy"] // self.sizes[self.side]
        large = self.sizes["copy"] >= LARGE_PRODUCT or length >= LONG_SUM
        if length == 1 or not large or self.dtype.kind != "f":
            return None
        return accurate_terms(self.flat.expression, self.flat.sides, self.side == "synapse")

    def _add(
        self, template: str, code: str, size: int, indices: Mapping[str, str], needed: list[str], /, **keywords: Any
    ) -> None:
        """`indices` has the index of each array that is not a single number."""
        variables, namespace = Variables(self.line), {}
        variables.add_constant("N", size)
        for index in STOCK_INDICES.values():
            variables.add_auxiliary_variable(index, dtype=np.int32)
        for name in (get_identifiers(code) | set(needed)) & self.variables.keys():
            if isinstance(self.variables[name], ArrayVariable):
                variables._variables[name], variables.indices[name] = self.variables[name], indices.get(name, "0")
            else:
                namespace[name] = self.variables[name]
        made = create_runner_codeobj(
            self.line.synapses,
            code,
            template,
            namespace,
            name=f"{self.line.name}_part{len(self.code_objects)}*",
            check_units=False,
            additional_variables=variables,
            needed_variables=needed,
            template_kwds=keywords,
            codeobj_class=CodeObject,
        )
        self.code_objects.append(made)

    def _gather(self) -> None:
        pre, post = self.pre, self.post
        terms, copy, i, j = {
            "post": (pre, f"_idx / {post}", "_k", f"_idx % {post}"),
            "pre": (post, f"_idx / {pre}", f"_idx % {pre}", "_k"),
            "synapse": (self.batch, "_k", f"_idx / {post}", f"_idx % {post}"),
            "copy": (1, f"_idx / {pre * post}", f"_idx / {post} % {pre}", f"_idx % {post}"),
        }[self.side]
        indices = {name: STOCK_INDICES[side] for name, side in self.flat.sides.items()} | {"dense_target": "_idx"}
        code = f"_synaptic_var = ({self.flat.expression})*{self.mean!r}"
        loop = {"terms": terms, "copy": copy, "i": i, "j": j, "pre": pre, "post": post}
        size = self.sizes[self.side]
        self._add("dense_gather", code, size, indices, ["dense_target"], target=self.line.target_var, **loop)

    def _scratch(self, side: str) -> str:
        """The name of a new array with a value for each element of a side."""
        name, owner = f"scratch{len(self.variables)}", self.line.synapses.variables
        stored = f"_{self.line.name}_{name}"
        if stored not in owner:
            owner.add_array(stored, self.sizes[side], dtype=self.dtype)
        self.variables[name] = owner[stored]
        return name

    def _assign(self, name: str, expression: str, side: str) -> None:
        along = [each for each in self.variables if each in self.flat.sides or each not in self.flat.variables]
        self._add("stateupdate", f"{name} = {expression}", self.sizes[side], dict.fromkeys(along, "_idx"), [])

    def _operand(self, factor: str, side: str) -> str:
        """The name of an array that holds a factor."""
        if factor in self.flat.sides and np.dtype(self.variables[factor].dtype) == self.dtype:
            return factor
        name = self._scratch(side)
        self._assign(name, factor, side)
        return name

    def _product(self, term: Term, out: str, options: Mapping[str, list[str]]) -> None:
        """cuBLAS reads by columns, so it takes each of our matrices for its transpose."""
        batch, pre, post = self.batch, self.pre, self.post
        factors = {side: term.get(side, "1") for side in SIDES if side != self.side}
        scale = _number(term.get("uniform", "1"))
        if scale is None:  # it may be on the card, so it joins the smaller operand
            scale, smaller = 1.0, min(factors, key=self.sizes.__getitem__)
            factors[smaller] = f"({term['uniform']})*({factors[smaller]})"
        operands = {side: self._operand(factor, side) for side, factor in factors.items()}
        a, turn_a, lda, b, turn_b, ldb, m, n, k = {
            "post": ("synapse", "N", post, "pre", "N", pre, post, batch, pre),
            "pre": ("synapse", "T", post, "post", "N", post, pre, batch, post),
            "synapse": ("post", "N", post, "pre", "T", pre, post, pre, batch),
        }[self.side]
        arrays = {"a": operands[a], "b": operands[b], "out": out}
        self._add(
            "dense_product",
            "",
            self.sizes[self.side],
            dict.fromkeys(arrays.values(), "_idx"),
            list(arrays.values()),
            routine="cublasSgemm" if self.dtype == np.float32 else "cublasDgemm",
            turn_a=f"CUBLAS_OP_{turn_a}",
            turn_b=f"CUBLAS_OP_{turn_b}",
            alpha=repr(scale * self.mean),
            **{"lda": lda, "ldb": ldb, "m": m, "n": n, "k": k},
            **{role: self.variables[name] for role, name in arrays.items()},
        )
        for key, values in options.items():
            self.code_objects[-1].compiler_kwds[key] = [*self.code_objects[-1].compiler_kwds.get(key, []), *values]

    def _products(self, terms: list[Term], options: Mapping[str, list[str]]) -> None:
        if len(terms) == 1 and self.side not in terms[0]:
            self._product(terms[0], "dense_target", options)
            return
        parts = []
        for term in terms:
            product = self._scratch(self.side)
            self._product(term, product, options)
            parts.append(f"({term.get(self.side, 1)})*{product}")
        self._assign("dense_target", " + ".join(parts), self.side)
