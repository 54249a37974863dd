"""An edge of the graph as `DenseSynapses`: their values, and their place in a time step."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from brian2 import Equations, Quantity, get_dimensions, prefs
from brian2.equations.equations import PARAMETER, SingleEquation

from brian2fused import DenseSynapses
from neuron_models import InputError
from neuron_models.editing import (
    as_equations,
    flagged,
    zero_of,
)
from neuron_models.parsing import code_of
from neuron_models.values import as_array

from .graph import Edge, Node
from .layer import Layer
from .learner import Learner
from .learning_parts import Derived
from .synapse_lines import SynapseLines
from .weights import Limits, feedback_weights, starting_weights


class Synapses:
    """One `DenseSynapses` of a network.

    Attributes:
        group: The `DenseSynapses`, which has the `lines`.
        saved, drawn: The variables that make up what it has learned, and the parameters that were drawn once for each
            synapse.
    """

    def __init__(self, edge: Edge, layers: Mapping[Node, Layer], derived: Derived, learner: Learner | None) -> None:
        self.edge, self.source, self.target, self.learner = edge, layers[edge.source], layers[edge.target], learner
        circuit = self.circuit = self.target.circuit
        self.graph, rng = self.target.graph, circuit.rng(f"{edge.name} mask")
        self.limits = Limits(edge.connection, edge.shape, rng, prefs.core.default_float_dtype)
        self.lines = SynapseLines(edge, self.source, self.target, self.limits, derived.get(edge.target), learner)
        self._check_size()
        self._build()
        self._set_values()
        self.saved = [*self.lines.saved, *(["present"] if edge.connection.is_random else [])]
        circuit.connections[edge.name] = edge.connection
        circuit.written += self.lines.written(self.group)
        if self.limits.is_bounded or self.limits.present is not None:
            circuit.limits[edge.name], circuit.rewire[edge.name] = self.limits, self._rewire

    @property
    def _listed(self) -> np.ndarray | None:
        """The mask, if only its synapses are stored."""
        return self.limits.present if self.lines.is_listed else None

    def _check_size(self) -> None:
        """Each trace has a value and a rate of change, and a run keeps two further copies to go back to."""
        equations = self.lines.equations
        traces, (pre, post) = equations.diff_eq_names & set(flagged(equations, "per copy")), self.edge.shape
        shape = (self.graph.batch, pre, post) if self._listed is None else (self.graph.batch, int(self._listed.sum()))
        count, remedy = math.prod(shape), "Use a smaller batch or fewer neurons."
        what = f"The {len(traces)} traces of '{self.edge.name}', each of {' x '.join(f'{n:,}' for n in shape)} values,"
        needed = 6 * len(traces) * count * np.dtype(prefs.core.default_float_dtype).itemsize
        self.circuit.reserve(needed, what, remedy)
        if traces and count >= 2**31:
            raise InputError(f"{what} need {needed / 1e9:,.1f} GB, and exceed Brian's limit of 2**31 values. {remedy}")

    def _build(self) -> None:
        equations = self.lines.equations
        limits, values = self.limits, self.lines.scope.values()
        arrays = {n: values.pop(n) for n in list(values) if as_array(values[n]).ndim}
        arrays = {name: value for name, value in arrays.items() if name in equations.identifiers}
        self.drawn = list(arrays)
        arrays |= {"w_low": limits.low, "w_high": limits.high} if limits.is_bounded else {}
        arrays |= {} if limits.present is None else {"present": limits.present}
        declared = [SingleEquation(PARAMETER, n, get_dimensions(v), flags=["constant"]) for n, v in arrays.items()]
        self._arrays: dict[str, np.ndarray | Quantity] = arrays
        ends, model = (self.source.group, self.target.group), as_equations(equations, Equations(declared))
        options: dict[str, Any] = {"delay": self.edge.connection.delay, "present": self._listed, "namespace": values}
        options["copy_events"] = {"restart": "starting > 0"} if self.lines.traces else None
        try:
            self.group = self.circuit.add(DenseSynapses(*ends, model, self.graph.batch, self.edge.name, **options))
        except ValueError as error:  # each of their refusals names a line or a value, and its remedy
            raise InputError(f"In '{self.edge.name}': {error}") from None
        if self.learner is not None:
            self.learner.supply(self.group, self.lines.scope)

    def _set_values(self) -> None:
        edge, rng, listed, arrays = self.edge, self.circuit.rng, self._listed, {}
        for name, values in self._arrays.items():
            try:
                arrays[name] = self.group.from_matrix(np.broadcast_to(np.asarray(values), edge.shape))
            except ValueError:
                raise InputError(
                    f"{name} has the shape {np.shape(values)}, which does not fit the {edge.shape} synapses of "
                    f"'{edge.name}'. Give one value, or a Spread."
                ) from None
        if self.lines.weights:
            starts = starting_weights(edge, self.limits, self.graph.weight_scale, rng, listed)
            arrays |= dict(zip(self.lines.weights, starts, strict=True))
        for place, name in self.lines.random.items():
            senders = edge.target.size if self.lines.weights else edge.source.size
            arrays[name] = feedback_weights(edge, place, senders, rng, listed)
        for name, values in arrays.items():
            self.group.variables[name].set_value(np.asarray(values, float).ravel())

    def _rewire(self, present: np.ndarray) -> None:
        """Start anew, with this mask."""
        if self.limits.present is None or not np.array_equal(present, self.limits.present):
            self.limits.present = self._arrays["present"] = present
            if self.group.is_sparse:
                self.group.rewire(present)
            self._set_values()

    # --- The order of a step ---

    def schedule_sensing(self) -> None:
        """What must be cleared or handed on before the step's first sum."""
        circuit, line = self.circuit, self.group.delay_line
        if self.lines.traces:
            zeros = [(name, zero_of(self.group.model[name].dim)) for name in self.lines.traces]
            circuit.on_event(self.group.copies, "restart", code_of(zeros), "sense")
        if line is not None:
            circuit.every_step(line, "empty", "filled = filled*int(starting == 0)", "sense")
            circuit.place("sense", line.reader)
            circuit.place("observe", line.writer)

    def schedule_rates(self) -> None:
        sums = self.group.sums
        self.circuit.place("forward", *(sums[n] for n in sums if n in self.lines.carrying and sums[n].side == "post"))

    def schedule_errors(self) -> None:
        sums = self.group.sums
        backward = [
            n for n in sums if sums[n].side == "pre" or (sums[n].side == "post" and n not in self.lines.carrying)
        ]
        self.circuit.place("backward", *(sums[name] for name in backward))

    def schedule_plasticity(self) -> None:
        """All rates of change are computed before any state moves."""
        circuit, group, limits = self.circuit, self.group, self.limits
        circuit.place("plasticity", *(line for line in group.sums.values() if line.side in ("copy", "synapse")))
        circuit.place("plasticity", group.state_updater)
        if group.copies is not group:
            circuit.place("plasticity", group.copies.state_updater)
        if self.lines.moves and (limits.is_bounded or self.lines.is_masked):
            value = "clip({0}, w_low, w_high)" if limits.is_bounded else "{0}"
            value = f"present*{value}" if self.lines.is_masked else value
            circuit.every_step(group, "limits", code_of((w, value.format(w)) for w in self.lines.weights), "plasticity")
