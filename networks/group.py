"""Makes one Brian group from the parts of a layer: a neuron, its error compartments, a rule and a task."""

from __future__ import annotations

import graphlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from brian2 import Clock, Equations, NeuronGroup, StateUpdateMethod
from brian2.equations.equations import EquationError

from neuron_models import InputError
from neuron_models.complex_numbers import complex_names, imaginary, split_complex, split_statements
from neuron_models.definition import Definition
from neuron_models.editing import (
    as_equations,
    as_parameter,
    flagged,
    identifiers,
    only,
    substitute,
    without,
    without_flag,
    zero_of,
)
from neuron_models.errors import in_quotes
from neuron_models.parsing import Statement, parse_statements
from neuron_models.values import Value, as_array

from .circuit import Circuit
from .compartments import Dynamics
from .lifetimes import gated, gated_statements, gated_step
from .scope import Part, Scope


def code_of(statements: Iterable[Statement]) -> str:
    return "\n".join(f"{name} = {value}" for name, value in statements)


@dataclass(frozen=True)
class CompartmentsApart:
    """A state updater: some compartments take their own steps with their inputs held, and the rest Euler's."""

    held: str
    steps: str
    states: frozenset[str]

    def __call__(self, equations: Equations, variables: Mapping[str, object], method_options: object = None) -> str:
        others = Equations([as_parameter(line) if name in self.states else line for name, line in equations.items()])
        euler = StateUpdateMethod.stateupdaters["euler"](others, variables) if others.diff_eq_names else ""
        return "\n".join([self.held, euler, self.steps])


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

    Attributes
    ----------
    saved, drawn : list of str
        The variables that are learned, and those that are drawn once for each neuron. All others are reset.
    spiking : NeuronModel or None
        The model whose threshold it has. With `notes_spikes`, `spike` is 1 in the step after each.
    rests_first : bool
        Whether a restart brings it to rest before its input is summed, since that sum reads its state.
    """

    scope: Scope
    group: NeuronGroup

    def __init__(self, circuit: Circuit, name: str, size: int, batch: int, clock: Clock | None = None) -> None:
        self.circuit, self.name, self.shape, self.clock = circuit, name, (batch, size), clock or circuit.clock
        self.rng = circuit.rng(name)
        self.parts: list[Part] = []
        self.dynamics: dict[str, Dynamics] = {}
        self.spiking: Definition | None = None
        self.notes_spikes = False
        self.saved: list[str] = []
        self.drawn: list[str] = []
        self.rests_first = False
        self._on_start: dict[str, str] = {}  # the code of the events "rest" and "restart"

    def add_dynamics(self, kind: str, dynamics: Dynamics, provides: Collection[str], *codes: object) -> None:
        """`codes` are further expressions and statements that use the part's names."""
        self.dynamics[kind] = dynamics
        used = identifiers(*codes, *dynamics.codes)
        self.parts.append(Part(kind, dynamics.equations, dynamics.values, provides, also_uses=used))

    def name_parts(self, common: Collection[str]) -> Scope:
        self.scope = Scope(self.parts, common, self.circuit.shared)
        self.dynamics = {kind: each.renamed(self.scope.names(kind)) for kind, each in self.dynamics.items()}
        return self.scope

    def joined(self, *frame: str | Equations) -> Equations:
        """The parts' equations, with the network's own lines."""
        parts = [*map(self.scope.equations_of, self.scope.parts), *map(as_equations, frame)]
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

    def _resting(self, equations: Equations, kept: Collection[str], cleared: Sequence[str]) -> list[Statement]:
        """Everything to rest."""
        resting = [statement for each in self.dynamics.values() for statement in each.resting]
        untouched = {*kept, *map(imaginary, kept), *(name for name, _ in resting)}
        statements = [(n, zero_of(equations[n].dim)) for n in (*sorted(equations.diff_eq_names - untouched), *cleared)]
        statements += resting
        if self.spiking is not None and self.spiking.refractory is not False:
            statements += [("lastspike", "-1e4*second"), ("not_refractory", "True")]
        return statements

    def _settling(self) -> list[Statement]:
        """Each compartment that settles, to its equilibrium with its input."""
        statements: list[Statement] = []
        for each in self.dynamics.values():
            if each.settling:
                held = f"_{each.input}_at_start"
                statements += [(held, each.input), *((n, substitute(v, {each.input: held})) for n, v in each.settling)]
        return statements

    def _method(self, complex_variables: Collection[str]) -> str | CompartmentsApart:
        """The neuron steps last, since its error compartments read its present state."""
        apart = [each for each in reversed(self.dynamics.values()) if each.step is not None]
        if not apart:
            return "euler"
        names = {each.input: f"_{each.input}_held" for each in apart}
        held = [(name, value) for value, name in names.items()]
        steps: list[Statement] = []
        for each in apart:
            step = each.step or []
            step = step if each.held_step is None else gated_step(step, each.held_step, each.stepped)
            steps += [(name, substitute(value, names)) for name, value in step]
        states = frozenset().union(*(each.stepped for each in apart))
        if complex_variables:
            inputs = {name for name, value in held if value in complex_variables}
            held += [(imaginary(name), imaginary(value)) for name, value in held if name in inputs]
            steps = split_statements(steps, {*complex_variables, *inputs})
            states |= {imaginary(name) for name in states if name in complex_variables}
        return CompartmentsApart(code_of(held), code_of(steps), states)

    def _spike_options(self) -> dict[str, object]:
        if self.spiking is None:
            return {}
        reset = parse_statements(self.scope.translate("neuron", self.spiking.reset or ""), "reset")
        refractory = self.spiking.refractory
        return {
            "threshold": "spike > 0" if self.notes_spikes else self._threshold(),
            "reset": code_of(gated_statements(reset, self.saved)),
            "refractory": self.scope.translate("neuron", refractory) if isinstance(refractory, str) else refractory,
        }

    def _threshold(self) -> str:
        assert self.spiking is not None
        return self.scope.translate("neuron", str(self.spiking.threshold))

    def _noting(self, at_threshold: Sequence[Statement]) -> str:
        """The code between the state update and the threshold."""
        if self.spiking is None or not self.notes_spikes:
            return ""
        awake = "" if self.spiking.refractory is False else " and not_refractory"
        return code_of([("spike", f"int(({self._threshold()}){awake})"), *at_threshold])

    def build(
        self,
        equations: Equations,
        frame_values: Mapping[str, Value] | None = None,
        complex_inputs: Sequence[str] | None = None,
        real: Collection[str] = (),
        cleared: Sequence[str] = (),
        kept: Collection[str] = (),
        at_threshold: Sequence[Statement] = (),
        also_uses: Collection[str] = (),
    ) -> NeuronGroup:
        """From `joined` equations, of which the `real` ones see only the real part of a complex variable.

        A restart zeroes `cleared`, and leaves `kept`.
        """
        self.saved = flagged(equations, "persistent") + [n for each in self.dynamics.values() for n in each.persistent]
        equations = gated(without_flag(equations, "persistent"), self.saved)
        if noting := self._noting(at_threshold):
            equations, cleared = (
                as_equations(equations, "spike : 1"),
                [*cleared, "spike", *(name for name, _ in at_threshold)],
            )
        complex_variables: set[str] = set()
        if complex_inputs is not None:
            to_split = without(equations, real)
            complex_variables = complex_names(to_split, complex_inputs)
            equations = as_equations(split_complex(to_split, complex_inputs), only(equations, real))
            cleared = [*cleared, *(imaginary(name) for name in cleared if name in complex_variables)]
            self.saved += [imaginary(name) for name in self.saved if name in complex_variables]
        resting, settling = self._resting(equations, [*self.saved, *kept], cleared), self._settling()
        starts = {"rest": resting, "restart": settling} if self.rests_first else {"restart": resting + settling}
        self._on_start = {event: code_of(statements) for event, statements in starts.items() if statements}
        spikes = self._spike_options()
        used = equations.identifiers | identifiers(*self._on_start.values(), noting, *spikes.values()) | set(also_uses)
        values = self.scope.values() | dict(frame_values or {})
        values = {name: value for name, value in values.items() if name in used or not as_array(value).ndim}
        self.group = self.circuit.group(
            self.name,
            self.shape[1],
            equations,
            values,
            self.shape[0],
            method=self._method(complex_variables),
            events=dict.fromkeys(self._on_start, "starting > 0"),
            clock=self.clock,
            **spikes,
        )
        self.drawn = [n for n, v in self.scope.values().items() if n in values and as_array(v).ndim == 1]
        for each in self.dynamics.values():
            for name, value in each.first.items():
                self.group.variables[name].set_value(np.broadcast_to(value, self.shape).ravel())
        if noting:
            self.group.run_regularly(noting, when="before_thresholds", name=f"{self.name}_note_spikes")
            self.circuit.equations[f"{self.name}: before the threshold"] = noting
        return self.group

    def schedule_start(self, event: str) -> None:
        """Of "rest", which comes before its input is summed, or of "restart", which comes after."""
        if event in self._on_start:
            self.circuit.on_event(self.group, event, self._on_start[event], "forward")
