"""A neuron's voltage, its axon and its error compartment, as parts of a layer, each with the way it starts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from brian2 import Equations, Quantity
from brian2.units.fundamentalunits import DIMENSIONLESS

from neuron_models import PROSPECTIVE, InputError, NeuronModel
from neuron_models.compartment import Compartment
from neuron_models.definition import COPY
from neuron_models.editing import as_equations, fresh, reads, rename, subexpression, substitute, zero_of
from neuron_models.error_compartment import as_error_names, derived, is_derived, kind_apart, steady_gain
from neuron_models.errors import warn
from neuron_models.numeric import transfer
from neuron_models.parsing import Statement
from neuron_models.settling import settling
from neuron_models.stability import check_compartment
from neuron_models.values import Value

from .scope import qualified


@dataclass
class Dynamics:
    """One or more compartments in the names of one part, and what the layer must know about them."""

    equations: Equations
    values: dict[str, Value]
    input: str = "f"
    resting: list[Statement] = field(default_factory=list)  # at the start of a sequence
    settling: list[Statement] = field(default_factory=list)  # after those, where it starts with its input
    first: dict[str, np.ndarray] = field(default_factory=dict)  # the states before any step
    persistent: tuple[str, ...] = ()
    step: list[Statement] | None = None  # None for Euler's method
    stepped: frozenset[str] = frozenset()  # the states of that step
    held_step: list[Statement] | None = None  # the same while its persistent states stand still, if it moves any

    @property
    def codes(self) -> list[str]:
        return [value for _, value in (*self.resting, *self.settling, *(self.step or ()), *(self.held_step or ()))]

    def renamed(self, names: Mapping[str, str]) -> Dynamics:
        def statements(lines: list[Statement]) -> list[Statement]:
            return [(names.get(name, name), substitute(value, names)) for name, value in lines]

        return Dynamics(
            rename(self.equations, names),
            {names.get(name, name): value for name, value in self.values.items()},
            names.get(self.input, self.input),
            statements(self.resting),
            statements(self.settling),
            {names.get(name, name): value for name, value in self.first.items()},
            tuple(names.get(name, name) for name in self.persistent),
            None if self.step is None else statements(self.step),
            frozenset(names.get(name, name) for name in self.stepped),
            None if self.held_step is None else statements(self.held_step),
        )

    def joined(self, axon: Dynamics) -> Dynamics:
        return replace(
            self,
            equations=as_equations(self.equations, axon.equations),
            values=self.values | axon.values,
            resting=self.resting + axon.resting,
            first=self.first | axon.first,
            persistent=self.persistent + axon.persistent,
        )


def _moved_at_start(equations: Equations, output: str, start: str) -> set[str]:
    """settled: all states go to equilibrium with the input. unsettled: only those that are not the output itself."""
    shown = {output} if output in equations.diff_eq_names else reads(equations, [output])
    return {"zero": set(), "settled": equations.diff_eq_names, "unsettled": equations.diff_eq_names - shown}[start]


def dynamics_of(
    compartment: Compartment,
    shape: tuple[int, int],
    rng: np.random.Generator,
    start: str = "zero",
    resting_input: np.ndarray | None = None,
) -> Dynamics:
    """`shape` is (batch, neurons). Neurons that spike always start at rest."""
    check_compartment(compartment)
    equations, values, resting = compartment.equations, dict(compartment.values), []
    rest = compartment.resting_values() if resting_input is None else compartment.resting_values_under(resting_input)

    def assignment(state: str, value: np.ndarray | float) -> Statement:
        dimension = compartment.real_equations[state].dim
        if not np.any(value):
            return state, zero_of(dimension)
        name = fresh(f"{state}_at_start", {*values, *equations.names, *equations.identifiers})
        values[name] = Quantity(value, dimension)
        return state, name

    resting += [assignment(state, value) for state, value in rest.items()]
    for state, value in compartment.initial.items():
        if state not in compartment.persistent:
            resting.append((state, value) if isinstance(value, str) else assignment(state, np.asarray(value)))
    first = rest | compartment.initial_numbers(compartment.values, rest, rng, shape)
    first |= {name: np.broadcast_to(first[name], shape)[0] for name in compartment.persistent if name in first}
    moved = _moved_at_start(equations, "u", start if compartment.threshold is None else "zero")
    has_step, can_hold = compartment.method != "euler", bool(equations.diff_eq_names & {*compartment.persistent})
    return Dynamics(
        equations,
        values,
        resting=resting,
        settling=settling(equations, values, {*compartment.persistent, *compartment.initial}, moved),
        first={name: value for name, value in first.items() if np.any(value)},
        persistent=compartment.persistent,
        step=compartment.step() if has_step else None,
        stepped=frozenset(equations.diff_eq_names),
        held_step=compartment.held_step() if has_step and can_hold else None,
    )


def _gain_at_rest(compartment: Compartment) -> float:
    """1 for a compartment that has none: without a rest, or without a leak."""
    if compartment.point is None:
        return 1.0
    matrix = compartment.system().jacobian(compartment.point)
    try:
        gain = float(transfer(matrix, np.zeros(())).real)
    except np.linalg.LinAlgError:
        return 1.0
    return 1.0 if abs(gain - 1) < 1e-7 or not 1e-12 < abs(gain) < 1e12 else gain


@dataclass
class ErrorCompartments:
    """Makes a layer's compartments that carry errors. Its `neuron` is None if it has no neurons of its own."""

    model: NeuronModel
    neuron: Compartment | None
    dt: Quantity
    shape: tuple[int, int]
    rng: np.random.Generator
    start: str

    @property
    def _is_derived(self) -> bool:
        return self.neuron is not None and is_derived(self.model, self.dt)

    @property
    def kind(self) -> str:
        if self.neuron is None and is_derived(self.model, self.dt) and not self.model.is_linear:
            return "prospective" if kind_apart(self.model, self.dt) == "prospective" else "linearisation"
        return self.model.error_kind(self.dt) if self._is_derived else kind_apart(self.model, self.dt)

    def make(self, state: str) -> Dynamics:
        """The compartment `state`, with the input ``f_<state>``."""
        start = "zero" if self.start == "settled" else self.start
        if self.neuron is None or not self._is_derived:
            return self._apart(state, start)
        found = derived(self.neuron, state, self._of_neuron(self.neuron))
        moved = _moved_at_start(found.equations, state, start)
        return Dynamics(
            found.equations,
            {},
            f"f_{state}",
            settling=settling(found.equations, {}, (), moved),
            step=found.step,
            stepped=frozenset(found.equations.diff_eq_names),
        )

    @staticmethod
    def _of_neuron(neuron: Compartment) -> dict[str, str]:
        return {name: qualified("neuron", name) for name in (*neuron.equations.names, *neuron.values)}

    def _apart(self, state: str, start: str) -> Dynamics:
        """A compartment with a model of its own, which gives only the timing."""
        source = PROSPECTIVE if self.kind == "prospective" else self.model.own_error_model or self.model
        compartment = Compartment.of(source, source.draw_values(self.shape[1], self.rng), self.dt)
        own_gain = _gain_at_rest(compartment)
        if self.kind == "linearisation":
            compartment = compartment.linearised()
        dynamics = dynamics_of(compartment, self.shape, self.rng, start)
        names = as_error_names(dynamics.equations, [*dynamics.values, *dict(dynamics.settling)], state)
        dynamics = dynamics.renamed(names)
        factor, lines = self._factor(own_gain, state)
        if factor is None:
            return dynamics
        scaled = fresh(f"scaled_f_{state}", names.values())
        dynamics = dynamics.renamed({f"f_{state}": scaled})
        line = Equations([subexpression(scaled, f"{factor}*f_{state}", DIMENSIONLESS)])
        return replace(dynamics, equations=as_equations(dynamics.equations, lines, line))

    def _factor(self, own_gain: float, state: str) -> tuple[str | None, Equations]:
        """What the input of a compartment with a gain of its own is multiplied by, and the lines that this reads."""
        model, nothing = self.model, Equations("")
        if model.error_model == COPY or model.threshold is not None or (model.surrogate and self.neuron is not None):
            return None, nothing
        if self.neuron is None:
            keeps_its_gain = own_gain == 1 or (model.own_error_model and self._passes_input_on())
            return None if keeps_its_gain else f"{1 / own_gain!r}", nothing
        try:
            gain = steady_gain(self.neuron)
        except InputError:  # a neuron without a leak has no gain to give
            return None, nothing
        if gain is None or gain.expression == "0":
            if own_gain != 1:
                warn(
                    f"The error model of '{model.name}' neurons has a steady gain of {own_gain:.4g}, so each layer "
                    "scales the errors by that, and the updates are not the gradient. Give it a gain of 1."
                )
            return None, nothing
        names = self._of_neuron(self.neuron) | {name: f"{name}_for_{state}" for name in gain.equations}
        return f"({substitute(gain.expression, names)})/{own_gain!r}", rename(gain.equations, names)

    def _passes_input_on(self) -> bool:
        return _gain_at_rest(Compartment.typical(self.model, self.dt)) == 1
