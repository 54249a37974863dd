"""What the kernels of a `DenseSynapses` have in common: its sizes, and arrays for the factors of one side."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from brian2.codegen.statements import Statement
from brian2.core.variables import ArrayVariable

from ..codegen.kernel import Kernel, NotFusable, aligned_zeros, c_type
from ..codegen.statements import Body, Code
from .sums import Flattened


def shared_for(name: str, count: int) -> str:
    """The head of a loop over a thread's part of `count` things."""
    begin, end = (f"bf::portion({count}, {part}, parts)" for part in ("part", "part + 1"))
    return f"for (int64_t {name} = {begin}, end = {end}; {name} < end; {name}++) {{"


class SynapseKernel(Kernel):
    """Works on the synapses' values in the floating-point type of the variable `target`."""

    def __init__(self, label: str, clock: Any, synapses: Any, target: ArrayVariable) -> None:
        super().__init__(label, clock)
        self.synapses, self.batch, (self.pre, self.post) = synapses, synapses.batch, synapses.shape
        self.sizes = synapses.sizes
        self.dtype, self.real_type = target.dtype, c_type(target.dtype)
        if self.real_type not in ("float", "double"):
            raise NotFusable(f"it sums onto '{target.name}', which is not a floating-point variable")
        self._operands: dict[Any, str] = {}

    def code(
        self,
        flat: Flattened,
        statement: str,
        indices: Mapping[str, str],
        buffers: Mapping[str, str] | None = None,
        given: Mapping[str, str] | None = None,
    ) -> Code:
        """`statement` as code, with an index for each side, further arrays along the loop, and given values."""
        variables = dict(flat.variables)
        located: dict[str, str] = defaultdict(lambda: "0")
        located.update({name: indices.get(side, "0") for name, side in flat.sides.items()})
        pointers = {}
        for name, pointer in (buffers or {}).items():
            variables[name] = ArrayVariable(name, None, 0, None, dtype=self.dtype)
            located[name], pointers[variables[name]] = "_idx", pointer
        target, operator, expression = statement.split(" ", 2)
        statements = [Statement(target, operator, expression, "", self.dtype)]
        return Code(statements, variables, located, self.synapses, pointers=pointers, given=given or {})

    def scratch(self, hint: str, size: int) -> str:
        return self.pointer(hint, self.dtype, lambda: aligned_zeros(size, self.dtype))

    def scratch_for_each_thread(self, hint: str, size: int) -> str:
        return self.pointer(hint, self.dtype, lambda: aligned_zeros(self.threads * size, self.dtype))

    def assign(self, flat: Flattened, side: str, statement: str, buffers: Mapping[str, str]) -> None:
        body = Body.fastest(self, self.code(flat, statement, {side: "_idx"}, buffers), self.sizes[side])
        self.work *= body.independent
        self.stage([*body.before, *body.shared_loop(str(self.sizes[side]))], body.writes)

    def operand(self, flat: Flattened, factor: str, side: str) -> str:
        """An array that holds a factor of one side."""
        variable = flat.variables.get(factor)
        if isinstance(variable, ArrayVariable) and np.dtype(variable.dtype) == self.dtype:
            return self.array(variable)
        key = (side, factor, *(flat.variables[name] for name in sorted(flat.sides) if name in factor))
        if key not in self._operands:
            self._operands[key] = self.scratch(f"{side}_factor", self.sizes[side])
            self.assign(flat, side, f"factor = {factor}", {"factor": self._operands[key]})
        return self._operands[key]

    def lists(self) -> tuple[str, str]:
        """For listed synapses: where those of each pre-synaptic neuron start, and each one's post-synaptic neuron."""
        synapses, rows = self.synapses, np.arange(self.pre + 1)
        starts = self.pointer("starts", np.int32, lambda: np.searchsorted(synapses.pairs[0], rows).astype(np.int32))
        return starts, self.pointer("columns", np.int32, lambda: np.pad(synapses.pairs[1], (0, 16)))
