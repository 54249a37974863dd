"""Makes one Brian group from the parts of a layer: a neuron, its error compartments, a rule and a task."""

from __future__ import annotations

import graphlib
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from brian2 import Clock, Equations, NeuronGroup
from brian2.equations.equations import EquationError

from neuron_models import InputError
from neuron_models.complex_numbers import complex_names, imaginary, split_complex
from neuron_models.definition import Definition
from neuron_models.editing import as_equations, flagged, identifiers, only, without, without_flag
from neuron_models.errors import in_quotes
from neuron_models.parsing import Statement, code_of, parse_statements
from neuron_models.values import Value, as_array

from .circuit import Circuit
from .compartments import Dynamics
from .lifetimes import gated, gated_statements
from .scope import Part, Scope
from .stepping import method_of, to_equilibrium, to_rest

AWAKE = [("lastspike", "-1e4*second"), ("not_refractory", "True")]


def _circle(parts: Sequence[Equations]) -> list[str]:
    """Subexpressions that read each other."""
    reading = {name: sorted(part[name].identifiers) for part in parts for name in sorted(part.subexpr_names)}
    try:
        graphlib.TopologicalSorter(reading).prepare()
    except graphlib.CycleError as error:
        return list(error.args[1][:-1])
    return []


class LayerGroup:
    """Gathers a layer's parts. Once they are all there, `name_parts` gives their `scope`, and `build` the `group`.

    Attributes:
        lines, values: The network's own equations in it, which belong to no part, and the values that they read.
        read_from_outside: Its names that synapses or further statements use.
        saved, drawn: The variables that are learned, and those that are drawn once for each neuron. All others are
            reset.
        spiking: The model whose threshold it has. With `notes_spikes`, `spike` is 1 in the step after each.
    """

    scope: Scope
    group: NeuronGroup

    def __init__(self, circuit: Circuit, name: str, size: int, batch: int, clock: Clock | None = None) -> None:
        self.circuit, self.name, self.shape, self.clock = circuit, name, (batch, size), clock or circuit.clock
        self.rng = circuit.rng(name)
        self.parts: list[Part] = []
        self.dynamics: dict[str, Dynamics] = {}
        self.lines: list[str] = []
        self.values: dict[str, Value] = {}
        self.read_from_outside: set[str] = set()
        self.spiking: Definition | None = None
        self.notes_spikes = False
        self.saved: list[str] = []
        self.drawn: list[str] = []
        self._on_start: dict[str, str] = {}  # the code of the events "rest" and "restart"

    @property
    def places(self) -> dict[str, str]:
        """Brian's `i` and `N`, counted within one copy of the batch."""
        return {"i": f"(i % {self.shape[1]})", "N": f"{self.shape[1]}.0"}

    def add_dynamics(self, kind: str, dynamics: Dynamics, provides: Collection[str], *codes: object) -> None:
        """`codes` are further expressions and statements that use the part's names."""
        self.dynamics[kind] = dynamics
        used = identifiers(*codes, *dynamics.codes)
        self.parts.append(Part(kind, dynamics.equations, dynamics.values, provides, also_uses=used))

    def name_parts(self, common: Collection[str]) -> None:
        self.scope = Scope(self.parts, common, self.circuit.shared)
        self.dynamics = {kind: each.renamed(self.scope.names(kind)) for kind, each in self.dynamics.items()}

    def joined(self, **in_place: Equations) -> Equations:
        """The network's own lines with the parts' equations, or with those that are given `in_place` of a part's."""
        parts = [in_place[kind] if kind in in_place else self.scope.equations_of(kind) for kind in self.scope.parts]
        parts += map(as_equations, self.lines)
        try:
            return as_equations(*parts)
        except (EquationError, ValueError) as error:
            if "dependencies" not in str(error) and "cycle" not in str(error):
                raise InputError(f"The equations of '{self.name}' do not go together: {error}") from None
            raise InputError(
                f"In '{self.name}', {in_quotes(_circle(parts))} follow from each other within one step. Put a state "
                "between them. If a rule feeds errors back into instantaneous neurons, use neurons with a state, such "
                "as prospective ones."
            ) from None

    def build(
        self,
        equations: Equations,
        *,
        complex_inputs: Sequence[str] | None = None,
        real: Collection[str] = (),
        cleared: Sequence[str] = (),
        kept: Collection[str] = (),
        rests_first: bool = False,
        at_threshold: Sequence[Statement] = (),
    ) -> None:
        """Make the group from the `joined` equations.

        Args:
            equations: What `joined` gave.
            complex_inputs: In a complex network, the variables that complex values are summed onto.
            real: The lines that see only the real part of a complex variable.
            cleared: The variables without a differential equation that a restart sets to zero.
            kept: The states that a restart leaves alone, beside the persistent ones.
            rests_first: Whether a restart brings it to rest before its input is summed, as that sum reads its state.
            at_threshold: What it works out as it notes its spikes.
        """
        self.saved = flagged(equations, "persistent") + [n for each in self.dynamics.values() for n in each.persistent]
        equations = gated(without_flag(equations, "persistent"), self.saved)
        if noting := self._noting(at_threshold):
            equations = as_equations(equations, "spike : 1")
            cleared = [*cleared, "spike", *(name for name, _ in at_threshold)]
        complex_variables: set[str] = set()
        if complex_inputs is not None:
            to_split = without(equations, real)
            complex_variables = complex_names(to_split, complex_inputs)
            equations = as_equations(split_complex(to_split, complex_inputs), only(equations, real))
            cleared = [*cleared, *(imaginary(name) for name in cleared if name in complex_variables)]
            self.saved += [imaginary(name) for name in self.saved if name in complex_variables]
        self._write_restart(equations, [*self.saved, *kept], cleared, rests_first)
        self._make_group(equations, complex_variables, noting)

    def _write_restart(
        self, equations: Equations, kept: Collection[str], cleared: Sequence[str], rests_first: bool
    ) -> None:
        compartments = list(self.dynamics.values())
        resting, settling = to_rest(compartments, equations, kept, cleared), to_equilibrium(compartments)
        if self.spiking is not None and self.spiking.refractory is not False:
            resting += AWAKE
        starts = {"rest": resting, "restart": settling} if rests_first else {"restart": resting + settling}
        self._on_start = {event: code_of(statements) for event, statements in starts.items() if statements}

    def _make_group(self, equations: Equations, complex_variables: Collection[str], noting: str) -> None:
        """A parameter with a value for each neuron is stored only if something reads it."""
        options = self._spike_options()
        used = equations.identifiers | identifiers(*self._on_start.values(), noting, *options.values())
        used |= self.read_from_outside
        of_parts = self.scope.values()
        values = {name: v for name, v in (of_parts | self.values).items() if name in used or not as_array(v).ndim}
        self.drawn = [name for name, value in of_parts.items() if name in used and as_array(value).ndim == 1]
        options["method"] = method_of(list(self.dynamics.values()), complex_variables)
        options["events"] = dict.fromkeys(self._on_start, "starting > 0")
        batch, size = self.shape
        self.group = self.circuit.group(self.name, size, equations, values, batch, clock=self.clock, **options)
        for each in self.dynamics.values():
            for name, value in each.first.items():
                self.group.variables[name].set_value(np.broadcast_to(value, self.shape).ravel())
        if noting:
            self.group.run_regularly(noting, when="before_thresholds", name=f"{self.name}_note_spikes")
            self.circuit.equations[f"{self.name}: before the threshold"] = noting

    def _threshold(self) -> str:
        assert self.spiking is not None
        return self.scope.translate("neuron", str(self.spiking.threshold))

    def _spike_options(self) -> dict[str, Any]:
        if self.spiking is None:
            return {}
        reset = parse_statements(self.scope.translate("neuron", self.spiking.reset or ""), "reset")
        refractory = self.spiking.refractory
        return {
            "threshold": "spike > 0" if self.notes_spikes else self._threshold(),
            "reset": code_of(gated_statements(reset, self.saved)),
            "refractory": self.scope.translate("neuron", refractory) if isinstance(refractory, str) else refractory,
        }

    def _noting(self, at_threshold: Sequence[Statement]) -> str:
        """The code between the state update and the threshold."""
        if self.spiking is None or not self.notes_spikes:
            return ""
        awake = "" if self.spiking.refractory is False else " and not_refractory"
        return code_of([("spike", f"int(({self._threshold()}){awake})"), *at_threshold])

    def schedule_start(self, event: str) -> None:
        """Of "rest", which comes before its input is summed, or of "restart", which comes after."""
        if event in self._on_start:
            self.circuit.on_event(self.group, event, self._on_start[event], "forward")
