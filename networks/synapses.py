"""Builds the synapses between two layers from the lines that carry rates, the rule's lines and the optimiser's."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from brian2 import Equations, prefs

from brian2fused import DenseSynapses
from neuron_models import InputError
from neuron_models.editing import (
    as_equations,
    changed,
    flagged,
    reads,
    rename,
    substitute,
    without,
    without_flag,
    zero_of,
)
from neuron_models.parsing import parse
from neuron_models.values import typical
from plasticity import Rule

from .circuit import DEFAULT_SIGNALS, Circuit
from .connection import Connection, Limits
from .description import Description
from .layer import code_of
from .learner import Learner
from .neurons import Constant, Neurons
from .scope import Part, Scope

COMMON = {"w", "grad", "N_pre", "N_post", "index_pre", "index_post", *DEFAULT_SIGNALS}


class Synapses:
    """One `DenseSynapses` of a layered network, with what its schedule needs to know.

    Attributes
    ----------
    group : DenseSynapses
    carrying : list of str
        The sums that carry rates to the target.
    saved : list of str
        The variables that make up what it has learned.
    """

    def __init__(
        self,
        circuit: Circuit,
        description: Description,
        learner: Learner | None,
        name: str,
        source: Neurons | Constant,
        target: Neurons,
    ) -> None:
        self.circuit, self.description, self.learner, self.name = (
            circuit,
            description,
            learner,
            description.prefix + name,
        )
        self.source, self.target, self.rule = source, target, description.rule
        self.shape = (source.shape[1], target.shape[1])
        self.carrying: list[str] = []
        self.saved: list[str] = []
        self._traces: list[str] = []
        self._limiting = ""

    def _neuronal_name(self, name: str) -> str:
        """What the rule's ``x_pre`` or ``x_post`` is called in that layer."""
        stem, _, side = name.rpartition("_")
        layer, rule = self.source if side == "pre" else self.target, self.rule
        assert rule is not None
        own = rule.layer_names | set(rule.compartments)
        if stem in own - layer.own_names:
            if stem in ("delta", *rule.compartments) and not layer.has_errors:
                return "0"
            raise InputError(
                f"The rule's synapses use '{name}', but the rule does not define '{stem}' in '{layer.name}'. Move "
                "its line to the rule's part 'everywhere'."
            )
        if stem == "delta" and side == "pre" and layer.number == 0:  # the task sets the input, whatever its error
            return "0"
        if stem not in own and (
            stem == "outgoing" or (stem == "r" and side == "pre") or (stem == "r" and self.description.symmetric)
        ):
            return f"{layer.outgoing}_{side}"
        found = layer.scope.name("rule", stem)
        if stem in ("u", "f", "slope", "y", "cost_slope") and found not in layer.group.equations:
            raise InputError(f"The rule's synapses use '{name}', but '{layer.name}' has no '{stem}'. Use 'r_{side}'.")
        return f"{found}_{side}"

    def _make(
        self,
        frame: Sequence[str],
        lines: Equations,
        sums: dict[str, str],
        moved: bool,
        connection: Connection | None = None,
    ) -> Scope:
        """`lines` are the rule's. `sums` has the variable for each of its sums that is to be taken."""
        rule, summed = self.rule, flagged(lines, "summed")
        parts = [Part("task", values=self.description.parameters)]
        if rule is not None:
            own, used = without_flag(without(lines, summed), "persistent"), reads(lines, sums)
            parts.insert(0, Part("rule", own, typical(rule.parameters), ("grad", "w"), also_uses=used))
        if self.learner is not None:
            parts.append(self.learner.part(w="grad") if moved else self.learner.part())
        frame_lines = as_equations(*frame)
        scope = Scope(parts, COMMON | frame_lines.names, self.circuit.shared)
        model = [frame_lines]
        for kind, part in scope.parts.items():
            names = scope.names(kind)
            foreign = [n for n in names if n.endswith(("_pre", "_post")) and n not in {*COMMON, *part.defines}]
            names |= {name: self._neuronal_name(name) for name in foreign if names[name] == name}
            model.append(rename(part.equations, names))
            if kind == "rule":
                factor = "*present" if "present" in frame_lines else ""
                for name, inlet in sums.items():
                    code = substitute(lines[name].expr.code, names)
                    model.append(Equations([changed(lines[name], inlet, f"({code}){factor}" if factor else code)]))
        equations = as_equations(*model)
        self._traces = [name for name in flagged(equations, "per copy") if name in equations.diff_eq_names]
        self.group = self.circuit.add(
            DenseSynapses(
                self.source.group,
                self.target.group,
                equations,
                self.description.batch,
                self.name,
                delay=connection.delay if connection else None,
                copy_events={"restart": "starting > 0"} if self._traces else None,
                namespace=scope.values(),
            )
        )
        if self.learner is not None:
            self.learner.supply(self.group, scope)
        if rule is not None:
            self._draw_feedback(rule, scope)
            self.saved += [n for n in scope.equations_of("rule").diff_eq_names if n not in (*self._traces, "w")]
        return scope

    def _draw_feedback(self, rule: Rule, scope: Scope) -> None:
        senders = (
            self.source.shape[1]
            if self.source.number == self.description.output and not self.carrying
            else self.shape[1]
        )
        for place, name in enumerate(rule.random):
            if name in scope.parts["rule"].equations:
                rng = self.circuit.rng(f"{self.name} B{place or ''}")
                self.group.variables[scope.name("rule", name)].set_value(rng.normal(0, senders**-0.5, len(self.group)))
                self.saved.append(scope.name("rule", name))

    def _weight_lines(self, plastic: bool, sums: dict[str, str]) -> tuple[list[str], Equations, bool]:
        """The network's line for `w` if nothing moves it; the rule's lines; and whether the optimiser moves it."""
        if self.rule is None:
            return ["w : 1"], Equations(""), False
        lines = parse(self.rule.synapses)
        if "w" in lines.diff_eq_names:
            gated = changed(lines["w"], code=f"plastic*({lines['w'].expr.code})")
            learns = plastic and self.description.optimiser is not None
            return (
                ([] if learns else ["w : 1"]),
                as_equations(without(lines, ["w"]), Equations([gated] * learns)),
                False,
            )
        if not plastic:
            lines = without(lines, lines.names - sums.keys() - reads(lines, sums, through_states=True))
        moved = plastic and self.learner is not None
        return ([] if moved else ["w : 1"]), lines, moved

    def _rate_lines(self, connection: Connection) -> list[str]:
        source, target = self.source, self.target
        assert isinstance(source, Neurons)
        is_complex = self.rule is not None and self.rule.is_complex and connection.source > 0
        lines = []
        for part in ("", "_im") if is_complex else ("",):
            self.carrying.append(f"{target.rate_inlets['basal'][connection]}{part}_post")
            lines.append(f"{self.carrying[-1]} = w*{source.sent}{part}_pre : 1 (summed)")
            if "top_down" in source.rate_inlets:
                inlet = source.rate_inlets["top_down"][connection]
                lines.append(f"{inlet}{part}_pre = w*{target.sent}{part}_post : 1 (summed)")
        return lines

    def _starting_weights(self, connection: Connection, limits: Limits) -> np.ndarray:
        description, (pre, post) = self.description, self.shape
        if connection.weights is not None:
            return limits.starting(np.broadcast_to(connection.weights, self.shape))
        if description.weights is not None and connection.is_default_pair:
            given = np.asarray(description.weights[connection.source])
            if given.shape != self.shape:
                raise InputError(f"The weights for '{self.name}' have the shape {given.shape}, not {self.shape}.")
            return limits.starting(given)
        if description.symmetric or not connection.is_forward:
            sd = 0.5 * pre**-0.5  # small enough for the loop to be stable
        else:
            sd = post**-0.5 if connection.is_default_pair else pre**-0.5
        drawn = description.weight_scale * sd * self.circuit.rng(self.name).normal(size=self.shape)
        return limits.starting(limits.balanced(drawn))

    def connect(self, connection: Connection) -> Synapses:
        limits = Limits(connection, self.shape, self.circuit.rng(f"{self.name} mask"), prefs.core.default_float_dtype)
        sums = {}
        for name in flagged(parse(self.rule.synapses), "summed") if self.rule else ():
            stem, _, side = name.rpartition("_")
            layer = self.source if side == "pre" else self.target
            if isinstance(layer, Neurons) and layer.has_errors:
                sums[name] = f"{layer.rule_inlet(stem, side, connection)}_{side}"
        weight, lines, moved = self._weight_lines(connection.plastic, sums)
        arrays = {"w_low": limits.low, "w_high": limits.high} if limits.is_bounded else {}
        arrays |= {} if limits.present is None else {"present": limits.present}
        frame = [*self._rate_lines(connection), *weight, *(f"{name} : 1 (constant)" for name in arrays)]
        self.saved = ["w"] + ["present"] * (connection.density is not None)
        self._make(frame, lines, sums, moved, connection)
        for name, values in {**arrays, "w": self._starting_weights(connection, limits)}.items():
            self.group.variables[name].set_value(np.broadcast_to(values, self.shape).astype(float).ravel())
        if arrays:
            self.circuit.limits[self.name] = limits
        if arrays and not weight:
            bounded = "clip(w, w_low, w_high)" if limits.is_bounded else "w"
            self._limiting = f"w = {bounded}" if limits.present is None else f"w = present*{bounded}"
        return self

    def bias(self) -> Synapses:
        weight, lines, moved = self._weight_lines(True, {})
        self.carrying, self.saved = ["bias_post"], ["w"]
        self._make(["bias_post = w*r_pre : 1 (summed)", *weight], lines, {}, moved)
        return self

    def direct(self) -> Synapses:
        """The rule's own connection from the output."""
        assert self.rule is not None and isinstance(self.source, Neurons)
        lines, sums = parse(self.rule.direct), {}
        for name in flagged(lines, "summed"):
            stem, _, side = name.rpartition("_")
            if side == "post":
                sums[name] = f"{self.target.scope.name('rule', stem)}_post"
            else:
                sums[name] = f"{self.source.direct_inlet(stem, self.target.number)}_pre"
        self._make([], lines, sums, moved=False)
        return self

    def schedule_sensing(self) -> None:
        """What must be cleared or handed on before the step's first sum."""
        circuit, line = self.circuit, self.group.delay_line
        if self._traces:
            zeros = [(name, zero_of(self.group.model[name].dim)) for name in self._traces]
            circuit.on_event(self.group.copies, "restart", code_of(zeros), "sense")
        if line is not None:
            circuit.every_step(line, "empty", "filled = filled*int(starting == 0)", "sense")
            circuit.place("sense", line.reader)
            circuit.place("observe", line.writer)

    def schedule_rates(self) -> None:
        self.circuit.place("forward", *(self.group.sums[name] for name in self.carrying))

    def schedule_errors(self) -> None:
        sums = self.group.sums
        self.circuit.place(
            "backward", *(sums[n] for n in sums if sums[n].side in ("pre", "post") and n not in self.carrying)
        )

    def schedule_plasticity(self) -> None:
        schedule_plasticity(self.circuit, self.group)
        if self._limiting:
            self.circuit.every_step(self.group, "limits", self._limiting, "plasticity")


def schedule_plasticity(circuit: Circuit, synapses: DenseSynapses) -> None:
    """All rates of change are computed before any state moves."""
    for side in ("copy", "synapse"):
        circuit.place("plasticity", *(line for line in synapses.sums.values() if line.side == side))
    circuit.place("plasticity", synapses.state_updater)
    if synapses.copies is not synapses:
        circuit.place("plasticity", synapses.copies.state_updater)
