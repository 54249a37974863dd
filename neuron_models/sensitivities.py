"""How a memory neuron's state depends on each weight and learned parameter: its tangent equations, driven by those.

The sensitivity to a parameter θ follows dS/dt = (∂g/∂z) S + ∂g/∂θ, and that to a weight, its eligibility trace,
dS/dt = (∂g/∂z) S + (∂g/∂f) r_pre. Paths through other neurons are left out. ``a_by_b`` names the derivative of a's rate
by b, and ``a_jump_by_b`` that of what the last step's reset added to a.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from brian2 import Equations, Function, get_dimensions
from brian2.equations.equations import PARAMETER, SingleEquation

from . import parsing
from .complex_numbers import complex_names, imaginary, split_complex, split_statements
from .definition import Definition
from .editing import (
    as_equations,
    as_text,
    changed,
    differential,
    fresh,
    only,
    reads,
    rename,
    subexpression,
    substitute,
    unit_of,
    without,
    without_flag,
)
from .errors import InputError
from .integration import step_statements
from .parsing import Statement
from .spikes import Jumps, gap_of, surrogate_of
from .tangent import Flow, Partials
from .values import Value, as_array

_RANDOM = {"rand", "randn", "poisson"}
STORED = "constant over dt"


def _check(model: Definition) -> None:
    if model.is_instantaneous:
        raise InputError(
            f"'{model.name}' neurons cannot be memory neurons: they pass f straight on to u, so that u is no memory. "
            "Let f drive a state."
        )
    changing = {*model.dynamics.diff_eq_names, *model.learned, "f"}
    for name, line in model.dynamics.items():
        if line.identifiers & _RANDOM and reads(model.dynamics, [name]) & changing:
            raise InputError(
                f"'{name}' is random and depends on what is learned. Draw the number in a line of its own."
            )


def _terms(table: Mapping[tuple[str, str], str], row: str, changes: Mapping[str, str], side: str = "") -> list[str]:
    """Of the chain rule: each derivative of `row` in the table, times the change of its cause."""
    return [f"{table[row, k]}{side}*{v}".removesuffix("*1") for k, v in changes.items() if (row, k) in table]


class Sensitivities:
    """A memory neuron's equations, with the sensitivities that follow from them, given its parameters' `values`.

    Attributes
    ----------
    dynamics : Equations
        The neuron's. A learned parameter with a unit is ``typical*exp(log_<name>)``.
    learned : dict
        The variable that learning moves, for each learned parameter.
    derivatives, neuron : Equations
        The derivatives of the rates, and the sensitivities to parameters.
    synapse, source : Equations
        The traces of a weight. If it may `factorise`, those that are the same for all targets are kept in its source,
        driven by `arriving`.
    effects : dict
        For each learned variable and each weight, the derivative of each output by it, as an expression.
    at_threshold : list of statements
        What a spiking neuron works out just before its threshold, given `spike`.
    is_holomorphic : bool
        Whether all these are in complex numbers. Otherwise a complex model has two real inputs and outputs.
    """

    def __init__(self, model: Definition, values: Mapping[str, Value], factorise: bool = True) -> None:
        _check(model)
        self._factorises = factorise and not model.is_complex
        self.model, self.values, self._typical = model, values, model.typical_values()
        self.learned, self.dynamics = self._with_logarithms()
        self.is_holomorphic = model.is_complex and not model.dynamics.identifiers & parsing.COMPLEX_FUNCTIONS.keys()
        in_parts = model.is_complex and not self.is_holomorphic
        self.inputs = {"w": "f", "w_im": "f_im"} if in_parts else {"w": "f"}
        self.outputs = ["u", imaginary("u")] if in_parts else ["u"]
        self._flow = self._stepped_flow(in_parts)
        self.states = sorted({*self._flow.rates, *dict(parsing.parse_statements(model.reset or "", "reset"))})
        self.spike, self.arriving = self._flow.new_name("spike"), self._flow.new_name("r")
        self._partials = Partials(self._flow, [*self.states, *self.inputs.values(), *self.learned.values()])
        self.partials = {
            pair: n for pair, n in self._partials.names.items() if pair[0] in (*self.states, *self.outputs)
        }
        self.jumps: dict[tuple[str, str], str] = {}
        self.at_threshold: list[Statement] = []
        self._of_spikes = self._derive_spikes() if model.threshold is not None else Equations("")
        needed = rename(self._partials.as_equations(*self.partials.values()), self._awake_in_this_step())
        self.derivatives = as_equations(Equations([*map(self._stored, needed.values())]), self._of_spikes)
        self.effects: dict[str, list[str]] = {}
        self.traced: dict[str, str] = {}  # the state of each sensitivity
        self.source = Equations("")
        self.at_start: list[Statement] = []  # of the sensitivities, where `initial` reads a learned parameter
        self.neuron = as_equations(*(self._traces(name, name) for name in self.learned.values()))
        self.synapse = as_equations(*(self._traces(name, by) for name, by in self.inputs.items()))

    def _with_logarithms(self) -> tuple[dict[str, str], Equations]:
        """The optimiser's steps have no unit, so a quantity is learned in proportion to its size."""
        learned, lines = {}, []
        for name in self.model.learned:
            dimension = get_dimensions(self._typical[name])
            learned[name] = name if dimension.is_dimensionless else fresh(f"log_{name}", self.model.names)
            if learned[name] != name:
                if self.size_of(name) == 0:
                    raise InputError(f"{name} = 0 has a unit, so it is learned by factors. Start it off zero.")
                code = f"{self.size_of(name)!r}*{unit_of(dimension)}*exp({learned[name]})"
                lines.append(subexpression(name, code, dimension))
            lines += [subexpression(alias, name, dimension) for alias, of in self.model.aliases.items() if of == name]
        needed = reads(self.model.dynamics, ["u"]) | {"u"}  # u is read before the lines that are constant over dt
        own = [
            changed(line, flags=[])
            if name in needed & self.model.dynamics.subexpr_names and not line.identifiers & _RANDOM
            else line
            for name, line in self.model.dynamics.items()
        ]
        return learned, Equations([*own, *lines])

    @property
    def names(self) -> set[str]:
        """The variables and parameters of the neuron, with its derivatives."""
        return {*self._flow.equations.names, *self.derivatives.names, *self._typical, *self.learned.values(), "f"}

    @property
    def lasting(self) -> set[str]:
        """The sensitivities of persistent states, which a restart leaves alone as it does those."""
        return {trace for trace, state in self.traced.items() if state in self.model.persistent}

    def size_of(self, name: str) -> float:
        return float(np.median(np.asarray(self._typical[name])))

    def starting_values(self, values: Mapping[str, Value]) -> dict[str, np.ndarray]:
        """Of the learned variables, given the parameters that the neurons drew."""
        starts = {}
        for name, variable in self.learned.items():
            numbers = np.asarray(values[name], float)
            if variable != name and (numbers / self.size_of(name) <= 0).any():
                raise InputError(f"{name} has a unit, so it is learned by factors. Give all neurons the same sign.")
            starts[variable] = numbers if variable == name else np.log(numbers / self.size_of(name))
        return starts

    @property
    def _known(self) -> dict[str, Value]:
        return {**self._typical, **dict.fromkeys([*self.learned.values(), "f", "f_im"], 1)}

    def step(self) -> list[Statement] | None:
        """Of the `dynamics`; None for Euler's method."""
        known = self._known | ({"I": 1} if self.model.is_complex else {})
        as_written = as_equations(without(self.dynamics, self.model.dynamics.names), self.model.dynamics)
        return None if self.model.method == "euler" else step_statements(as_written, known, self.model.method)

    def _stepped_flow(self, in_parts: bool) -> Flow:
        equations, step = self.dynamics, self.step()
        if in_parts:
            step = step and split_statements(step, complex_names(equations, ["f"]))
            equations = split_complex(equations, ["f"])
        return Flow(equations, self._known, step)

    def _derive_spikes(self) -> Equations:
        """The lines for what `at_threshold` works out."""
        flow, model = Flow(self.dynamics, self._known), self.model
        self.rest_gap, distance, slope = map(self._flow.new_name, ("gap_at_rest", "distance", "spike_slope"))
        gap = flow.dimension_of(gap_of(model))
        flow = Flow(
            as_equations(self.dynamics, Equations([SingleEquation(PARAMETER, self.rest_gap, gap)])), self._known
        )
        jumps = Jumps(model, flow, self.rest_gap)
        for state in sorted(jumps.voltages):  # the upswing of a spike would make the traces explode
            name = self.partials.get((state, state))
            if name is not None and not self._is_uniform(name):
                code, dimension = self._partials.lines[name]
                self._partials.lines[name] = (f"clip({code}, -inf/second, 0/second)", dimension)
        awake = "" if model.refractory is False else "*int(not_refractory)"
        self.at_threshold = [(slope, f"({substitute(surrogate_of(model), {'distance': distance})}){awake}")]
        lines = [SingleEquation(PARAMETER, slope, gap / gap)]
        lines.append(subexpression(distance, f"({gap_of(model)})/{self.rest_gap}", gap / gap))
        found = jumps.derivatives([*self.states, *self.learned.values()], self.spike, slope)
        names: dict[str, str] = {}  # equal ones share a name, so that each synapse reads and multiplies them once
        for (state, by), (code, dimension) in found.items():
            if code not in names:
                names[code] = self._flow.new_name(f"{state}_jump_by_{by}")
                self.at_threshold.append((names[code], code))
                lines.append(SingleEquation(PARAMETER, names[code], dimension))
            self.jumps[state, by] = names[code]
        return Equations(lines)

    def _awake_in_this_step(self) -> dict[str, str]:
        """Brian renews `not_refractory` as the states move. The derivatives come before that, and work it out."""
        period = self.model.refractory
        if period is False:
            return {}
        if isinstance(period, str) and self._flow.dimension_of(period).is_dimensionless:
            return {"not_refractory": f"(not_refractory or not ({period}))"}
        period = period if isinstance(period, str) else f"{float(period)!r}*second"
        return {"not_refractory": f"(timestep(t - lastspike, dt) >= timestep({period}, dt))"}

    def _behind(self, *names: str) -> Equations:
        """The lines from which some derivatives are worked out."""
        lines = as_equations(self._flow.equations, self._partials.as_equations(*names))
        return without_flag(only(lines, {*names, *reads(lines, names)} & lines.subexpr_names), STORED)

    def _is_uniform(self, name: str) -> bool:
        """Whether a derivative is the same for all neurons, at all times."""
        fixed = {k for k, v in self.values.items() if not as_array(v).ndim and not isinstance(v, Function)}
        lines = self._behind(name)
        used = (
            set().union(*(line.identifiers for line in lines.values())) - lines.names - fixed.difference(self.learned)
        )
        return used <= {"dt", *parsing.BUILT_IN_NAMES} - _RANDOM - self.model.names

    def _stored(self, line: SingleEquation) -> SingleEquation:
        """A derivative is worked out once in a step, unless it is a constant, which synapses need not look up."""
        is_plain = line.identifiers <= {"dt", *self.values} and not self.model.is_complex
        return changed(line, flags=[] if is_plain and self._is_uniform(line.varname) else [STORED])

    def _reached(self, by: str) -> list[str]:
        reached, pairs = {by, *self._starts(by)}, [*self.partials, *self.jumps]
        while more := {row for row, each in pairs if each in reached and row in self.states} - reached:
            reached |= more
        return [state for state in self.states if state in reached]

    def _in_source(self, reached: list[str]) -> list[str]:
        """The states whose traces depend on the presynaptic neuron alone."""

        def qualifies(state: str, others: list[str]) -> bool:
            causes = [by for by in (*reached, "f") if (state, by) in self.partials]
            jumps = any(row == state and by in reached for row, by in self.jumps)
            uniform = all(by in (*others, "f") and self._is_uniform(self.partials[state, by]) for by in causes)
            return uniform and not jumps and state not in self.model.persistent

        kept = reached if self._factorises else []
        while (fewer := [state for state in kept if qualifies(state, kept)]) != kept:
            kept = fewer
        return kept

    def _starts(self, by: str) -> dict[str, str]:
        """The derivative of each initial value by a learned variable."""
        changes = {by: "1.0"}
        for state, value in self.model.initial.items():
            restarts = isinstance(value, str) and state in self.states and state not in self.model.persistent
            if restarts and (change := self._flow.change_of(self._flow.written_out(str(value)), changes)):
                changes[state] = f"({change})"
        return {state: change for state, change in changes.items() if state != by}

    def _source_traces(self, traces: Mapping[str, str], by: str) -> Equations:
        """Those of the given states, as the presynaptic neuron keeps them."""
        driven, dimensions = {**traces, by: self.arriving}, self._flow.equations.dimensions
        own = Equations(
            [differential(traces[s], " + ".join(_terms(self.partials, s, driven)), dimensions[s]) for s in traces]
        )
        return as_equations(own, self._behind(*sorted(own.identifiers & set(self.partials.values()))))

    def _traces(self, cause: str, by: str) -> Equations:
        """The sensitivities of all states that a parameter or a weight reaches."""
        is_weight, reached, dimensions = cause in self.inputs, self._reached(by), self._flow.equations.dimensions
        stem, side = "S" if cause == "w" else f"S_{cause}", "_post" if is_weight else ""
        traces = {s: self._flow.new_name(stem if s == "u" else f"{stem}_of_{s}") for s in reached}
        self.traced |= {trace: state for state, trace in traces.items()}
        self.at_start += [(traces[state], change) for state, change in self._starts(by).items()]
        shared = self._in_source(reached) if is_weight else []
        if shared:
            self.source = self._source_traces({state: traces[state] for state in shared}, by)

        # What each state has changed by, before and after the last step's reset.
        before = {s: f"{trace}_pre" if s in shared else trace for s, trace in traces.items()}
        before[by] = "r_pre" if is_weight else "1"
        after, leaps, lines = dict(before), {}, []
        for state in reached:
            if terms := _terms(self.jumps, state, before, side):
                leaps[state] = self._flow.new_name(f"{traces[state]}_jump")
                lines.append(subexpression(leaps[state], " + ".join(terms), dimensions[state]))
                after[state] = f"({traces[state]} + {leaps[state]})"

        flags = ["per copy"] if is_weight else []
        for state in (state for state in reached if state not in shared):
            terms = _terms(self.partials, state, after, side) + ([f"{leaps[state]}/dt"] if state in leaps else [])
            lines.append(differential(traces[state], " + ".join(terms), dimensions[state], *flags))
        self.effects[cause] = [
            after.get(u, "0") if u in self.states else " + ".join(_terms(self.partials, u, after, side)) or "0"
            for u in self.outputs
        ]
        return Equations(lines)

    def steady_gains(self) -> dict[str, list[str]]:
        """For each weight, how much each output would come to change with its input, if that were held."""
        gains = {}
        for weight, by in self.inputs.items():
            found = [self._partials.steady_gain(self.states, by, output, self.jumps) for output in self.outputs]
            if None in found:
                raise InputError(
                    f"'{self.model.name}' neurons integrate without a leak, so they have no steady gain through which "
                    "errors could reach a memory layer below. Add a leak, or use one layer."
                )
            gains[weight] = [str(gain) for gain in found]
        return gains

    def sections(self) -> dict[str, str]:
        return {
            "derivatives of the rates": as_text(self.derivatives),
            "at the threshold": "\n".join(f"{name} = {value}" for name, value in self.at_threshold),
            "sensitivities to parameters": as_text(self.neuron),
            "traces of each presynaptic neuron": as_text(only(self.source, self.source.diff_eq_names)),
            "eligibility traces of each weight": as_text(self.synapse),
        }
