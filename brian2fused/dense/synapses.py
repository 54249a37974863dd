"""Synapses between two layers, whose state is shared by a batch of copies of a network."""

from __future__ import annotations

import warnings
import weakref
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from brian2 import Equations, NeuronGroup, Quantity, get_device, second
from brian2.devices.device import RuntimeDevice
from brian2.equations.codestrings import Expression
from brian2.equations.equations import DIFFERENTIAL_EQUATION, PARAMETER, SUBEXPRESSION, SingleEquation

from .delay import DelayLine, delay_steps
from .sums import STOCK_COUNT, STOCK_INDICES, DenseSum, is_cuda

INDICES = {"index_pre": "_flat_index // N_post", "index_post": "_flat_index % N_post"}
LISTED_INDICES = {"index_pre": "_listed_pre", "index_post": "_listed_post"}
FIXED: dict[str, Any] = {"dtype": np.int32, "constant": True, "read_only": True}
ABOUT_INDICES = "The indices of a synapse's two neurons are index_pre and index_post."
# The densities below which a list of synapses is faster than a masked matrix (see docs/benchmarks.md).
SPARSE_BELOW, SPARSE_WITH_TRACES_BELOW = 0.1, 0.03
SMALLEST_LIST = 20_000  # pairs of neurons; fewer take a few microseconds either way


def gains_from_a_list(shape: tuple[int, int], density: float, has_traces: bool = False) -> bool:
    """Whether to give such synapses `present`, on the active device. Traces are ``(per copy)`` variables."""
    is_sparse = 0 < density < (SPARSE_WITH_TRACES_BELOW if has_traces else SPARSE_BELOW)
    return is_sparse and shape[0] * shape[1] >= SMALLEST_LIST and not is_cuda(get_device())


@dataclass
class _Sorted:
    """A model's equations, by where each is computed."""

    own: list[SingleEquation] = field(default_factory=list)
    per_copy: list[SingleEquation] = field(default_factory=list)
    inlined: dict[str, str] = field(default_factory=dict)  # subexpressions that differ between the copies
    sums: dict[str, tuple[str, str, str]] = field(default_factory=dict)  # the side, the variable and the expression


def _driven(equation: SingleEquation) -> list[SingleEquation]:
    """A differential equation whose right-hand side is computed beforehand, as ``<name>_drift``."""
    name, drift = equation.varname, f"{equation.varname}_drift"
    if equation.stochastic_variables:
        raise ValueError(
            f"'d{name}/dt' is taken for each copy of the batch, where xi is not available. Add the line "
            "'noise = randn() : 1 (constant over dt)', and write noise/sqrt(dt) in place of xi."
        )
    return [
        SingleEquation(PARAMETER, drift, equation.dim / second.dim),
        SingleEquation(DIFFERENTIAL_EQUATION, name, equation.dim, expr=Expression(drift)),
    ]


class DenseSynapses(NeuronGroup):
    """Connects every neuron of `source` to every neuron of `target`, in each of `batch` copies of both.

    Neuron ``n`` of copy ``b`` is element ``b*size + n`` of its group. The synapse from ``index_pre`` to ``index_post``
    is element ``i = index_pre*N_post + index_post`` of this one, and serves all copies.

    Args:
        source: The pre-synaptic neurons of all copies. Their number is a multiple of `batch`.
        target: The post-synaptic neurons, likewise.
        model: Brian equations. Neuronal variables carry the suffix ``_pre`` or ``_post``, in four kinds of line:

            - ``f_post = w*r_pre : 1 (summed)`` sums over the other side, in each copy. So does ``..._pre``.
            - ``grad = delta_post*r_pre : 1 (batch mean)`` averages over the copies, before the lines that read it.
            - ``dw/dt = -delta_post*r_pre/tau : 1`` follows the batch mean of its right-hand side.
            - ``dtrace/dt = (r_pre - trace)/tau : 1 (per copy)`` has a value for each copy.

            The right-hand sides of the last two are taken once a step, as in Euler's method, whatever the `method`.
        batch: The number of copies, 1 by default.
        name: The group's name. By default it is "densesynapses", with a number if that is taken.
        delay: A time that is a multiple of the source's dt. All those lines see the pre-synaptic variables as they were
            this long ago, and zero until then. By default there is no delay.
        present: True or False for each pair of neurons, in the shape (N_pre, N_post). Only these synapses exist, and
            the group has an element for each, in the order of ``np.nonzero(present)``. Given other `DenseSynapses`, it
            has the same synapses as they, also after they are rewired. By default all pairs have a synapse.
        copy_events: The condition of each event of `copies` by its name, for code that resets the ``(per copy)``
            variables. By default there are none.
        **kwargs: As for `NeuronGroup`: `namespace`, `method` ("euler" by default), `dtype`, `dt` or `clock` (the
            target's by default), and `order`.

    Attributes:
        pre: The source.
        post: The target.
        sums: The object that computes each such line, by the line's name, with a `when` and an `order` of its own. That
            of ``dw/dt`` is "w_drift".
        shape: ``(N_pre, N_post)``, the sizes of one copy.
        is_sparse: Whether only the synapses of `present` exist.
    """

    def __init__(
        self,
        source: NeuronGroup,
        target: NeuronGroup,
        model: str | Equations,
        batch: int = 1,
        name: str = "densesynapses*",
        *,
        delay: Quantity | None = None,
        present: np.ndarray | DenseSynapses | None = None,
        copy_events: Mapping[str, str] | None = None,
        **kwargs: Any,
    ) -> None:
        if not isinstance(batch, int | np.integer):
            raise TypeError(f"batch = {batch!r} is not a whole number. Give the number of copies as an int.")
        for group in (source, target):
            if not isinstance(group, NeuronGroup):
                raise TypeError(f"DenseSynapses connect whole NeuronGroups, not a {type(group).__name__}.")
            if batch < 1 or len(group) % batch:
                raise ValueError(f"batch = {batch} does not divide the {len(group)} neurons of '{group.name}'.")
        self.pre, self.post, self.batch = source, target, batch  # Brian takes a group with a `source` for a subgroup
        self.shape = (len(source) // batch, len(target) // batch)
        like = present if isinstance(present, DenseSynapses) else None
        if like is not None and like.shape != self.shape:
            raise ValueError(f"present = '{like.name}' has the shape {like.shape}, not {self.shape}. Give a mask.")
        pairs = None if present is None or isinstance(present, DenseSynapses) else self._listed(present)
        self.is_sparse: bool = pairs is not None or (like is not None and like.is_sparse)
        self._wired_alike: weakref.WeakSet[DenseSynapses] = weakref.WeakSet() if like is None else like._wired_alike
        self.model = Equations(model) if isinstance(model, str) else model
        self.sums: dict[str, DenseSum] = {}
        self.delay_line: DelayLine | None = None
        self._copies: NeuronGroup | None = None
        lines = self._sort_equations()
        self.inlined = lines.inlined
        kwargs.setdefault("method", "euler")
        if "dt" not in kwargs:
            kwargs.setdefault("clock", target.clock)
        if copy_events and not lines.per_copy:
            kwargs["events"] = {**(kwargs.get("events") or {}), **copy_events}
        size = len(like) if like is not None else self.shape[0] * self.shape[1] if pairs is None else len(pairs[0])
        super().__init__(size, Equations(lines.own), name=name, **kwargs)
        self._add_indices(pairs, like)
        self._wired_alike.add(self)
        self.add_dependency(source)
        self.add_dependency(target)
        if lines.per_copy:
            self._copies = NeuronGroup(
                batch * len(self),
                Equations(lines.per_copy),
                "euler",
                events=dict(copy_events or {}),
                namespace={},
                clock=self.clock,
                name=f"{self.name}_copies",
            )
            self.contained_objects.append(self._copies)
        if delay is not None and delay_steps(delay, source.clock.dt):
            used = [name.removesuffix("_pre") for name in self.model.identifiers if self.side_of(name) == "pre"]
            self.delay_line = DelayLine(source, used, delay, f"{self.name}_delay")
            self.contained_objects.append(self.delay_line)
        for line in sorted(lines.sums, key=lambda line: (self._means_read(line), lines.sums[line][0] == "synapse")):
            side, variable, expression = lines.sums[line]
            self.sums[line] = DenseSum(self, line, side, variable, expression, self._means_read(line))
        self.contained_objects.extend(self.sums.values())
        if "i" in self.model.identifiers:
            self._warn_of_flat_index()
        self._warn_of_shared_traces(lines)

    @property
    def copies(self) -> NeuronGroup:
        """Holds the ``(per copy)`` variables, in the order (copy, pre, post). With one copy, it is the synapses."""
        return self if self._copies is None else self._copies

    @property
    def sizes(self) -> dict[str, int]:
        """The number of values on each side."""
        return {"pre": len(self.pre), "post": len(self.post), "synapse": len(self), "copy": self.batch * len(self)}

    @property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The pre-synaptic and the post-synaptic neuron of each synapse."""
        if not self.is_sparse:
            return np.divmod(np.arange(len(self)), self.shape[1])
        return self.variables["_listed_pre"].get_value(), self.variables["_listed_post"].get_value()

    def as_matrix(self, values: np.ndarray) -> np.ndarray:
        """From a last axis with a value for each synapse to the axes (pre, post). Absent synapses get zero.

        Args:
            values: Such as ``synapses.w[:]``. Earlier axes are kept. A unit is dropped, which leaves SI values.
        """
        values = np.asarray(values)
        if not self.is_sparse:
            return values.reshape(*values.shape[:-1], *self.shape)
        matrix = np.zeros((*values.shape[:-1], *self.shape), values.dtype)
        matrix[..., *self.pairs] = values
        return matrix

    def from_matrix(self, matrix: np.ndarray) -> np.ndarray:
        """The reverse of `as_matrix`.

        Args:
            matrix: Its last two axes need only broadcast to (pre, post). A unit is dropped, which leaves SI values.
        """
        matrix = np.broadcast_to(matrix, (*np.shape(matrix)[:-2], *self.shape))
        return matrix[..., *self.pairs] if self.is_sparse else matrix.reshape(*matrix.shape[:-2], -1)

    def rewire(self, present: np.ndarray) -> None:
        """Move listed synapses to as many other places. Their variables keep their order.

        Args:
            present: True or False for each pair of neurons, in the shape (N_pre, N_post).
        """
        pairs, device = self._listed(present), get_device()
        if not isinstance(device, RuntimeDevice) and any(STOCK_COUNT in each.variables for each in self._wired_alike):
            raise NotImplementedError(f"On a standalone device, rewire '{self.name}' before its first run.")
        if not self.is_sparse or len(pairs[0]) != len(self):
            raise ValueError(
                f"'{self.name}' has {len(self):,} synapses, and cannot be rewired to {len(pairs[0]):,}. Make it with "
                "present=, and give a mask with as many."
            )
        for side, indices in zip(("pre", "post"), pairs, strict=True):
            self.variables[f"_listed_{side}"].set_value(indices)
        self._renew_index_arrays()
        if getattr(device, "fuses_dense_sums", False):
            device.follow_rewiring()

    def _listed(self, present: np.ndarray) -> tuple[np.ndarray, ...]:
        if is_cuda(get_device()):
            raise NotImplementedError(
                "On a GPU, DenseSynapses connect all pairs. Multiply by a mask in place of present=."
            )
        if np.shape(present) != self.shape or np.asarray(present).dtype != bool:
            raise ValueError(
                f"present has the shape {np.shape(present)} and the type {np.asarray(present).dtype}. Give True or "
                f"False for each pair of neurons, in the shape {self.shape}."
            )
        if not np.any(present):
            raise ValueError("present has no synapse, and Brian has no empty groups. Leave these synapses out.")
        return tuple(indices.astype(np.int32) for indices in np.nonzero(present))

    def group_of(self, side: str) -> NeuronGroup:
        """The group that holds a side's variables.

        Args:
            side: "pre", "post", "copy" or "synapse".
        """
        return {"pre": self.pre, "post": self.post, "synapse": self, "copy": self.copies}[side]

    def side_of(self, name: str) -> str:
        """Where a name in the model has its values: "pre", "post", "copy" or "synapse".

        Args:
            name: As the model has it, such as "r_pre".
        """
        if name in self.model.names and "per copy" in self.model[name].flags and self.batch > 1:
            return "synapse" if self.model[name].type == SUBEXPRESSION else "copy"
        stem, _, side = name.rpartition("_")
        if side not in ("pre", "post") or stem in ("", "N"):
            return "synapse"
        neurons = self.pre if side == "pre" else self.post
        return "synapse" if stem == "index" and "index" not in neurons.equations else side

    def _add_indices(self, pairs: tuple[np.ndarray, ...] | None, like: DenseSynapses | None) -> None:
        self.variables.add_constant("N_pre", self.shape[0])
        self.variables.add_constant("N_post", self.shape[1])
        self.variables.add_reference("_flat_index", self, "i")
        for place, name in enumerate(LISTED_INDICES.values() if self.is_sparse else ()):
            if pairs is None:
                self.variables.add_reference(name, like, index="_idx")
            else:
                self.variables.add_array(name, len(self), values=pairs[place], **FIXED)
        for name, expression in (LISTED_INDICES if self.is_sparse else INDICES).items():
            if self.side_of(name) == "synapse":
                self.variables.add_subexpression(name, expression, dtype=np.int32)

    def _sort_equations(self) -> _Sorted:
        lines = _Sorted()
        for equation in self.model.ordered:
            name, expression = equation.varname, equation.expr.code if equation.expr is not None else ""
            flags = [flag for flag in equation.flags if flag not in ("clock-driven", "per copy")]
            varies = any(self.side_of(used) != "synapse" or used in lines.inlined for used in equation.identifiers)
            if "summed" in flags:
                variable, _, side = name.rpartition("_")
                self._check_target(name)
                lines.sums[name] = (side, variable, expression)
            elif self.side_of(name) == "copy" and equation.type == PARAMETER:
                lines.per_copy.append(SingleEquation(PARAMETER, name, equation.dim, equation.var_type, flags=flags))
            elif equation.type == DIFFERENTIAL_EQUATION and self.side_of(name) == "copy":
                lines.per_copy += _driven(equation)
                lines.sums[f"{name}_drift"] = ("copy", f"{name}_drift", expression)
            elif equation.type == DIFFERENTIAL_EQUATION and (varies or "batch mean" in flags):
                lines.own += _driven(equation)
                lines.sums[f"{name}_drift"] = ("synapse", f"{name}_drift", expression)
            elif "batch mean" in flags:
                lines.own.append(SingleEquation(PARAMETER, name, equation.dim))
                lines.sums[name] = ("synapse", name, expression)
            elif varies:
                if "constant over dt" in flags and equation.identifiers & {"rand", "randn", "poisson"}:
                    raise ValueError(
                        f"'{name}' is random and uses neuronal variables, so each sum would draw it anew. Draw the "
                        "number in a line of its own: 'noise = randn() : 1 (constant over dt)'."
                    )
                lines.inlined[name] = expression
            else:
                lines.own.append(
                    SingleEquation(equation.type, name, equation.dim, equation.var_type, equation.expr, flags)
                )
        return lines

    def _check_target(self, name: str) -> None:
        variable, _, side = name.rpartition("_")
        declared = self.group_of(side).equations.get(variable) if side in ("pre", "post") else None
        if side in ("pre", "post") and declared is None and variable in self.group_of(side).namespace:
            raise ValueError(
                f"'{name}' is summed, but '{variable}' is one number for all of '{self.group_of(side).name}'. "
                f"It needs a value for each neuron: in a model, give an array of zeros as the parameter '{variable}'."
            )
        if declared is None or declared.type != PARAMETER or {"linked", "shared"} & set(declared.flags):
            raise ValueError(
                f"'{name}' is summed, so it must be a parameter of the source (ending in _pre) or of the "
                f"target (ending in _post). Add a line such as '{variable or name} : 1' to that group."
            )

    def _reads(self, lines: Iterable[str]) -> set[str]:
        """The names that some lines use, also through subexpressions."""
        found, waiting = set(), [used for name in lines for used in self.model[name].identifiers]
        while waiting:
            name = waiting.pop()
            if name not in found:
                found.add(name)
                if name in self.model.subexpr_names:
                    waiting += self.model[name].identifiers
        return found

    def _means_read(self, line: str) -> int:
        """How many batch means a sum needs, directly or through others."""
        read = self._reads([line if line in self.model.names else line.removesuffix("_drift")])
        return sum("batch mean" in self.model[name].flags for name in read & self.model.subexpr_names)

    def _warn_of_shared_traces(self, lines: _Sorted) -> None:
        """A state that follows the neurons, and is paired with them again but carries no signal, is a trace."""
        if self.batch == 1:
            return
        carrying = self._reads(name for name, (side, _, _) in lines.sums.items() if side in ("pre", "post"))
        averaged = {name.removesuffix("_drift") for name, (side, _, _) in lines.sums.items() if side == "synapse"}
        averaged &= self.model.names
        for name in sorted((averaged & self.model.diff_eq_names) - carrying):
            if "batch mean" not in self.model[name].flags and name in self._reads(averaged - {name}):
                warnings.warn(
                    f"'{name}' has one value for all {self.batch} copies of the batch, and follows their mean. If it "
                    "is a trace, flag it '(per copy)'. If the mean is meant, flag it '(batch mean)'.",
                    stacklevel=3,
                )

    def _warn_of_flat_index(self) -> None:
        warnings.warn(
            f"In DenseSynapses, 'i' counts the synapses, not the pre-synaptic neurons. {ABOUT_INDICES}", stacklevel=1
        )

    def _resolve(
        self,
        identifier: str,
        run_namespace: Mapping[str, Any],
        user_identifier: bool = True,
        additional_variables: Any = None,
    ) -> Any:
        if identifier == "i" and user_identifier:
            self._warn_of_flat_index()
        try:
            return super()._resolve(identifier, run_namespace, user_identifier, additional_variables)
        except KeyError:
            if identifier in ("j", "i_pre", "i_post"):
                raise KeyError(f"DenseSynapses have no '{identifier}' here. {ABOUT_INDICES}") from None
            raise

    def _stock_indices(self) -> dict[str, np.ndarray]:
        copy, weight = np.divmod(np.arange(self.sizes["copy"]), len(self))
        (pre, post), (rows, columns) = self.shape, self.pairs
        indices = {"pre": copy * pre + rows[weight], "post": copy * post + columns[weight], "synapse": weight}
        if self._copies is not None:
            indices["copy"] = np.arange(len(copy))
        return {side: values.astype(np.int32) for side, values in indices.items()}

    def add_index_arrays(self) -> None:
        """List a synapse for each weight in each copy, over which stock devices take the sums."""
        count = self.sizes["copy"]
        if STOCK_COUNT in self.variables:
            return
        if count >= 2**31:
            raise ValueError(
                f"'{self.name}' has {count:,} synapses, too many for Brian's indices. Use a smaller batch."
            )
        for side, values in self._stock_indices().items():
            self.variables.add_array(STOCK_INDICES[side], count, values=values, **FIXED)
        self.variables.add_array(STOCK_COUNT, 1, values=count, scalar=True, **FIXED)

    def _renew_index_arrays(self) -> None:
        """The listed synapses have moved."""
        for synapses in self._wired_alike:
            if STOCK_COUNT in synapses.variables:
                for side, values in synapses._stock_indices().items():
                    synapses.variables[STOCK_INDICES[side]].set_value(values)

    def _full_state(self) -> dict[str, Any]:
        """Without the index arrays, which a network that has not run yet lacks, as does one on the fused device."""
        derived = {STOCK_COUNT, *STOCK_INDICES.values()}
        return {name: values for name, values in super()._full_state().items() if name not in derived}

    def _restore_from_full_state(self, state: Mapping[str, Any]) -> None:
        super()._restore_from_full_state(state)
        if self.is_sparse:
            self._renew_index_arrays()
