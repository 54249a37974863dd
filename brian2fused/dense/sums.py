"""One summed or batch-averaged line of a `DenseSynapses` model, as a Brian object."""

from __future__ import annotations

import ast
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from brian2 import DimensionMismatchError, Function, get_device
from brian2.core.base import weakproxy_with_fallback
from brian2.core.variables import ArrayVariable, Subexpression, Variables
from brian2.groups.group import CodeRunner
from brian2.parsing.expressions import parse_expression_dimensions
from brian2.synapses.synapses import SummedVariableUpdater
from brian2.units.fundamentalunits import get_unit

from .factorise import in_arithmetic, one_sided

STOCK_INDICES = {"pre": "_dense_pre", "post": "_dense_post", "synapse": "_dense_weight", "copy": "_dense_copy"}
STOCK_COUNT = "_dense_count"


def is_cuda(device: Any) -> bool:
    return any(kind.__name__ == "CUDAStandaloneDevice" for kind in type(device).__mro__)


@dataclass
class Flattened:
    """An expression without subexpressions, and what each of its names stands for."""

    expression: str = ""
    variables: dict[str, Any] = field(default_factory=dict)
    sides: dict[str, str] = field(default_factory=dict)  # of the names that vary


class DenseSum(SummedVariableUpdater):
    """Sets a variable of the pre-synaptic group, the post-synaptic group or the synapses themselves to a sum.

    Set its `when` and `order` to move it in the schedule. It takes nothing from its base class but the type, by which
    a `Network` refuses two sums onto one variable.

    Brian runs objects of the same order by name. So a sum's name has a ``_then`` for each batch mean that it reads,
    which puts it after them.
    """

    def __init__(
        self, synapses: Any, name: str, side: str, variable: str, expression: str, means_read: int = 0
    ) -> None:
        target = synapses.group_of(side)
        CodeRunner.__init__(
            self,
            synapses,
            "summed_variable",
            clock=target.clock,
            when="groups",
            order=target.order - 1,
            name=f"{synapses.name}{'_then' * means_read}_sum_{name}",
            check_units=False,
        )
        self.side, self.expression = side, expression
        self.target_var = target.variables[variable]
        self.target = weakproxy_with_fallback(target)
        self.synapses = self.group
        self.flattened = Flattened()

    def before_run(self, run_namespace: Any) -> None:
        CodeRunner.before_run(self, run_namespace)

    @property
    def suits_vectors(self) -> bool:
        """Whether the parts of one side can be computed beforehand, without losing digits in the target's type."""
        flat = self.flattened
        if "all" in flat.sides.values():
            return False
        parts = one_sided(flat.expression, flat.sides)[1].values()
        variables = (flat.variables[name] for _, part in parts for name in in_arithmetic(part))
        return np.dtype(self.target_var.dtype) != np.float32 or all(
            np.dtype(variable.dtype) in (np.float32, bool)
            or (variable.scalar and variable.name not in ("t", "timestep"))
            for variable in variables
            if isinstance(variable, ArrayVariable)
        )

    def _locate(self, name: str, side: str) -> tuple[str, Any, str]:
        """The side and the group that a name belongs to, and its name there."""
        synapses = self.synapses
        if side != "synapse" or name in synapses.variables:
            return side, synapses.group_of(side), name
        side = synapses.side_of(name)
        stem = name.removesuffix(f"_{side}") if side in ("pre", "post") else name
        if side == "pre" and synapses.delay_line is not None and stem in synapses.delay_line.delayed:
            return side, synapses.delay_line, f"{stem}_late"
        return side, synapses.group_of(side), stem

    def _flatten(self, expression: str, side: str, flat: Flattened, run_namespace: Any) -> ast.expr:
        def replace(name: str) -> ast.expr:
            where, group, stem = self._locate(name, side)
            if side == where == "synapse" and name in self.synapses.inlined:
                return self._flatten(self.synapses.inlined[name], side, flat, run_namespace)
            variable = group._resolve(stem, run_namespace, user_identifier=False)
            if isinstance(variable, Subexpression):
                return self._flatten(variable.expr, where, flat, run_namespace)
            key = f"{stem.lstrip('_')}_of_{where}"
            while flat.variables.get(key, variable) is not variable and isinstance(variable, ArrayVariable):
                key += "_too"
            if isinstance(variable, Function):
                key = stem if flat.variables.get(stem, variable) is variable else key
                if variable.auto_vectorise or not variable.stateless:
                    flat.sides[key] = "all"
            elif isinstance(variable, ArrayVariable):
                index = group.variables.indices[stem]
                if variable is self.target_var:
                    raise ValueError(f"The sum onto '{variable.name}' reads '{variable.name}'. Sum onto another one.")
                if index not in ("_idx", "0"):
                    raise NotImplementedError(
                        f"'{stem}' of '{group.name}' is linked through an index, which a dense sum cannot follow. "
                        "Copy it to a variable of the group with a '(constant over dt)' line."
                    )
                if index == "_idx" and not variable.scalar:
                    flat.sides[key] = where
            elif stem in ("inf", "pi", "e"):
                key = stem
            flat.variables[key] = variable
            return ast.Name(key, ast.Load())

        class Replacer(ast.NodeTransformer):
            def visit_Name(self, node: ast.Name) -> ast.expr:
                return replace(node.id)

        flattened: ast.expr = Replacer().visit(ast.parse(expression.strip(), mode="eval").body)
        return flattened

    def create_code_objects(self, run_namespace: Any) -> None:
        flat = self.flattened = Flattened()
        flat.expression = ast.unparse(self._flatten(self.expression, "synapse", flat, run_namespace))
        dimensions = parse_expression_dimensions(flat.expression, flat.variables)
        if dimensions is not self.target_var.dim:
            raise DimensionMismatchError(
                f"'{self.expression}' has the unit {get_unit(dimensions)!r}, but it is summed onto "
                f"'{self.target_var.name}', which has the unit {get_unit(self.target_var.dim)!r}."
            )
        self.code_objects[:] = []
        device = get_device()
        if is_cuda(device):
            from ..cuda.sums import Lowering  # only now is brian2cuda known to be there

            self.code_objects[:] = map(weakproxy_with_fallback, Lowering(self).lower())
        elif not getattr(device, "fuses_dense_sums", False):
            self.lower()

    def _refer(self, name: str, variable: ArrayVariable, index: str) -> None:
        self.variables._variables[name], self.variables.indices[name] = variable, index

    def lower(self) -> None:
        """Turn into one of Brian's own summed variables, over a synapse for each weight and batch element."""
        flat, synapses = self.flattened, self.synapses
        synapses.add_index_arrays()
        self.variables = Variables(self)
        self._refer("N", synapses.variables[STOCK_COUNT], "0")
        namespace = {}
        for name, variable in flat.variables.items():
            if isinstance(variable, ArrayVariable):
                self._refer(name, variable, STOCK_INDICES.get(flat.sides.get(name, ""), "0"))
            else:
                namespace[name] = variable
        size = len(synapses.group_of(self.side))
        self._refer("dense_target", self.target_var, STOCK_INDICES[self.side])
        self.variables.add_constant("dense_target_size", size)
        mean = f"*{1 / synapses.batch!r}" if self.side == "synapse" else ""
        self.abstract_code = f"_synaptic_var = ({flat.expression}){mean}"
        self.needed_variables = ["dense_target", "dense_target_size", STOCK_INDICES[self.side]]
        self.template_kwds = {
            "_target_var": self.target_var,
            "_target_size_name": "dense_target_size",
            "_index_var": synapses.variables[STOCK_INDICES[self.side]],
            "_target_start": 0,
            "_target_stop": size,
        }
        super().create_code_objects(namespace)
