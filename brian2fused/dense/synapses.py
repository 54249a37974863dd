"""All-to-all synapses whose state is shared by a batch of copies of a network."""

from __future__ import annotations

from typing import Any

import numpy as np
from brian2 import Equations, NeuronGroup, second
from brian2.equations.codestrings import Expression
from brian2.equations.equations import DIFFERENTIAL_EQUATION, PARAMETER, SUBEXPRESSION, SingleEquation

from .sums import STOCK_COUNT, STOCK_INDICES, DenseSum


def _is_neuronal(name: str) -> bool:
    return name.endswith(("_pre", "_post")) and name not in ("N_pre", "N_post")


class DenseSynapses(NeuronGroup):
    """Connects every neuron of `source` to every neuron of `target`, in each of `batch` copies of both.

    Neuron ``n`` of copy ``b`` is element ``b*size + n`` of its group. The synapse from ``i`` to ``j`` is element
    ``i*N_post + j`` of this one, and serves all copies.

    Parameters
    ----------
    source, target : NeuronGroup
        Their sizes are multiples of `batch`.
    model : str or Equations
        Brian equations. Neuronal variables carry the suffix ``_pre`` or ``_post``, in three kinds of line:

        - ``f_post = w*r_pre : 1 (summed)`` sums over the other side, in each copy. So does ``..._pre``.
        - ``grad = delta_post*r_pre : 1 (batch mean)`` averages over the copies.
        - ``dw/dt = -delta_post*r_pre/tau : 1`` follows the batch mean of its right-hand side.
    batch : int
        The number of copies.
    **kwargs
        As for `NeuronGroup`: `namespace`, `method`, `dtype`, `dt`, `clock`, `order`.

    Attributes
    ----------
    pre, post : NeuronGroup
        The source and the target.
    sums : dict
        The object that computes each such line, by the line's name, with a `when` and an `order` of its own.
    shape : tuple
        ``(N_pre, N_post)``, the sizes of one copy.
    """

    def __init__(
        self,
        source: NeuronGroup,
        target: NeuronGroup,
        model: str | Equations,
        batch: int = 1,
        name: str = "densesynapses*",
        **kwargs: Any,
    ) -> None:
        for group in (source, target):
            if not isinstance(group, NeuronGroup):
                raise TypeError(f"DenseSynapses connect whole NeuronGroups, not a {type(group).__name__}.")
            if batch < 1 or len(group) % batch:
                raise ValueError(f"batch = {batch} does not divide the {len(group)} neurons of '{group.name}'.")
        self.pre, self.post, self.batch = source, target, batch  # Brian takes a group with a `source` for a subgroup
        self.shape = (len(source) // batch, len(target) // batch)
        self.model = Equations(model) if isinstance(model, str) else model
        self.inlined: dict[str, str] = {}
        self.sums: dict[str, DenseSum] = {}
        own, lines = self._sort_equations()
        kwargs.setdefault("method", "euler")
        if "dt" not in kwargs:
            kwargs.setdefault("clock", target.clock)
        super().__init__(self.shape[0] * self.shape[1], Equations(own), name=name, **kwargs)
        self.variables.add_constant("N_pre", self.shape[0])
        self.variables.add_constant("N_post", self.shape[1])
        self.add_dependency(source)
        self.add_dependency(target)
        for line, (side, variable, expression) in lines.items():
            self.sums[line] = DenseSum(self, line, side, variable, expression)
        self.contained_objects.extend(self.sums.values())

    def _sort_equations(self) -> tuple[list[SingleEquation], dict[str, tuple[str, str, str]]]:
        """The equations of the synapses' own state, and the lines that need a sum."""
        own, lines = [], {}
        for equation in self.model.ordered:
            name, flags = equation.varname, [flag for flag in equation.flags if flag != "clock-driven"]
            expression = equation.expr.code if equation.expr is not None else ""
            neuronal = any(_is_neuronal(used) or used in self.inlined for used in equation.identifiers)
            if "summed" in flags:
                variable, _, side = name.rpartition("_")
                declared = self.group_of(side).equations.get(variable) if _is_neuronal(name) else None
                if declared is None or declared.type != PARAMETER or {"linked", "shared"} & set(declared.flags):
                    raise ValueError(
                        f"'{name}' is summed, so it must be a parameter of the source (ending in _pre) or of the "
                        f"target (ending in _post). Add a line such as '{variable or name} : 1' to that group."
                    )
                lines[name] = (side, variable, expression)
            elif "batch mean" in flags:
                own.append(SingleEquation(PARAMETER, name, equation.dim))
                lines[name] = ("synapse", name, expression)
            elif neuronal and equation.type == SUBEXPRESSION:
                self.inlined[name] = expression
            elif neuronal:
                drift = f"{name}_drift"
                own.append(SingleEquation(PARAMETER, drift, equation.dim / second.dim))
                own.append(SingleEquation(DIFFERENTIAL_EQUATION, name, equation.dim, expr=Expression(drift)))
                lines[drift] = ("synapse", drift, expression)
            else:
                own.append(SingleEquation(equation.type, name, equation.dim, equation.var_type, equation.expr, flags))
        return own, lines

    def group_of(self, side: str) -> NeuronGroup:
        return {"pre": self.pre, "post": self.post, "synapse": self}[side]

    def add_index_arrays(self) -> None:
        """List a synapse for each weight in each copy, over which other devices take the sums."""
        pre, post = self.shape
        count = self.batch * pre * post
        if STOCK_COUNT in self.variables:
            return
        if count >= 2**31:
            raise ValueError(
                f"'{self.name}' has {count:,} synapses, too many for Brian's indices. Use a smaller batch."
            )
        copy, weight = np.divmod(np.arange(count), pre * post)
        indices = {"pre": copy * pre + weight // post, "post": copy * post + weight % post, "synapse": weight}
        fixed: dict[str, Any] = {"dtype": np.int32, "constant": True, "read_only": True}
        for side, values in indices.items():
            self.variables.add_array(STOCK_INDICES[side], count, values=values.astype(np.int32), **fixed)
        self.variables.add_array(STOCK_COUNT, 1, values=count, scalar=True, **fixed)
