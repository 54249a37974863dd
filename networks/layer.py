"""Makes one Brian group from the parts of a layer: a neuron, its error compartments, a rule and a task."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from brian2 import Clock, Equations, NeuronGroup, StateUpdateMethod
from brian2.equations.equations import EquationError

from neuron_models import InputError, NeuronModel
from neuron_models.complex_numbers import complex_names, imaginary, split_complex, split_statements
from neuron_models.editing import as_equations, as_parameter, flagged, substitute, without, without_flag, zero_of
from neuron_models.parsing import Statement
from neuron_models.values import Value, as_array

from .circuit import Circuit
from .compartments import Dynamics, identifiers
from .scope import Part, Scope

SEEN_AS_REAL = ("cost", "slope")  # in a complex network, these see the real part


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


class LayerGroup:
    """Gathers a layer's parts. Once they are all there, `name_parts` gives their `scope`, and `build` the `group`."""

    scope: Scope
    group: NeuronGroup

    def __init__(self, circuit: Circuit, name: str, size: int, batch: int, clock: Clock | None = None) -> None:
        self.circuit, self.name, self.shape, self.clock = circuit, name, (batch, size), clock or circuit.clock
        self.rng = circuit.rng(name)
        self.parts: list[Part] = []
        self.dynamics: dict[str, Dynamics] = {}
        self.spiking: NeuronModel | None = None
        self.saved: list[str] = []  # the states that outlast sequences
        self.restart_code = ""

    def add_dynamics(self, kind: str, dynamics: Dynamics, provides: Collection[str], *codes: object) -> None:
        """`codes` are further expressions and statements that use the part's names."""
        self.dynamics[kind] = dynamics
        used = identifiers(*codes, *(value for _, value in dynamics.resting))
        self.parts.append(Part(kind, dynamics.equations, dynamics.values, provides, also_uses=used))

    def name_parts(self, common: Collection[str]) -> Scope:
        self.scope = Scope(self.parts, common, self.circuit.shared)
        self.dynamics = {kind: each.renamed(self.scope.names(kind)) for kind, each in self.dynamics.items()}
        return self.scope

    def _joined(self, frame: Sequence[str]) -> Equations:
        try:
            return as_equations(self.scope.equations(), *frame)
        except (EquationError, ValueError) as error:
            if "dependencies" not in str(error) and "cycle" not in str(error):
                raise InputError(f"The equations of '{self.name}' do not go together: {error}") from None
            raise InputError(
                "This rule feeds errors back into the voltages, and instantaneous neurons would make each depend on "
                "the other within one step. Use neurons with a state, such as prospective ones."
            ) from None

    def _restart(self, equations: Equations, kept: Collection[str], cleared: Sequence[str]) -> list[Statement]:
        """Everything to rest, and then each compartment that settles to its equilibrium with its input."""
        resting = [statement for each in self.dynamics.values() for statement in each.resting]
        untouched = {*kept, *map(imaginary, kept), *(name for name, _ in resting)}
        statements = [(n, zero_of(equations[n].dim)) for n in (*sorted(equations.diff_eq_names - untouched), *cleared)]
        statements += resting
        for each in self.dynamics.values():
            if each.settling:
                held = f"_{each.input}_at_start"
                statements += [(held, each.input), *((n, substitute(v, {each.input: held})) for n, v in each.settling)]
        if self.spiking is not None and self.spiking.refractory is not False:
            statements += [("lastspike", "-1e4*second"), ("not_refractory", "True")]
        return statements

    def _method(self, complex_variables: Collection[str]) -> str | CompartmentsApart:
        apart = [each for each in self.dynamics.values() if each.step is not None]
        if not apart:
            return "euler"
        held = [(f"_{each.input}_held", each.input) for each in apart]
        steps = [(n, substitute(v, {each.input: f"_{each.input}_held"})) for each in apart for n, v in each.step or ()]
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
        options = {
            "threshold": self.spiking.threshold,
            "reset": self.spiking.reset or "",
            "refractory": self.spiking.refractory,
        }
        return {key: self.scope.translate("neuron", v) if isinstance(v, str) else v for key, v in options.items()}

    def build(
        self,
        frame: Sequence[str] = (),
        frame_values: Mapping[str, Value] | None = None,
        complex_inputs: Sequence[str] | None = None,
        cleared: Sequence[str] = (),
        kept: Collection[str] = (),
    ) -> NeuronGroup:
        """`frame` has the network's own lines, in the group's names. A restart zeroes `cleared`, and leaves `kept`."""
        equations = self._joined(frame)
        self.saved = flagged(equations, "persistent") + [n for each in self.dynamics.values() for n in each.persistent]
        equations = without_flag(equations, "persistent")
        complex_variables: set[str] = set()
        if complex_inputs is not None:
            to_split = without(equations, SEEN_AS_REAL)
            complex_variables = complex_names(to_split, complex_inputs)
            equations = as_equations(split_complex(to_split, complex_inputs), without(equations, to_split.names))
        self.restart_code = code_of(self._restart(equations, [*self.saved, *kept], cleared))
        values = self.scope.values() | dict(frame_values or {})
        spikes = self._spike_options()
        used = equations.identifiers | identifiers(self.restart_code, *spikes.values())
        self.group = self.circuit.group(
            self.name,
            self.shape[1],
            equations,
            {name: value for name, value in values.items() if name in used or not as_array(value).ndim},
            self.shape[0],
            method=self._method(complex_variables),
            events={"restart": "starting > 0"} if self.restart_code else {},
            clock=self.clock,
            **spikes,
        )
        for each in self.dynamics.values():
            for name, value in each.first.items():
                self.group.variables[name].set_value(np.broadcast_to(value, self.shape).ravel())
        return self.group

    def schedule_restart(self, phase: str) -> None:
        if self.restart_code:
            self.circuit.on_event(self.group, "restart", self.restart_code, phase)
