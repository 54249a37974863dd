"""A neuron model made concrete for one layer: its values are drawn, and its resting state is known."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from brian2 import Equations, Function, Quantity, get_dimensions, second
from brian2.equations.codestrings import Expression
from brian2.equations.equations import DIFFERENTIAL_EQUATION, SUBEXPRESSION, SingleEquation
from brian2.units.fundamentalunits import DIMENSIONLESS

from . import rest
from .complex_numbers import split_complex, split_statements
from .definition import Definition
from .editing import as_parameter, as_text, without_flag, zero_of
from .errors import InputError, warn
from .integration import Method, step_statements
from .numeric import Numbers, System, evaluate
from .parsing import Statement, parse, parse_statements
from .tangent import Flow
from .values import Value, as_array, medians

ASK_FOR_INITIAL = "Say where sequences start, as in initial={'%s': ...}."


def linear_lines(system: System, matrix: np.ndarray) -> tuple[Equations, dict[str, Value]]:
    """A linearisation as equations and their coefficients, such as ``v_by_w`` for the effect of w on dv/dt."""
    columns, lines, coefficients = [*system.states, "f"], [], {}
    dimensions = system.equations.dimensions | {"f": DIMENSIONLESS}
    for row, name in enumerate([*system.states, "u"]):
        is_state = row < len(system.states)
        if not is_state and "u" in system.states:
            break
        dimension, terms = dimensions[name] / second.dim**is_state, []
        for column, by in enumerate(columns):
            numbers = matrix[..., row, column]
            if numbers.any() or (by == "f" and row == 0 and not matrix[..., column].any()):
                alike = np.allclose(numbers, numbers.flat[0], rtol=1e-9, atol=0)
                coefficients[f"{name}_by_{by}"] = Quantity(
                    numbers.flat[0] if alike else numbers, dimension / dimensions[by]
                )
                terms.append(f"{name}_by_{by}*{by}")
        expression = Expression(" + ".join(terms) or zero_of(dimension))
        lines.append(
            SingleEquation(
                DIFFERENTIAL_EQUATION if is_state else SUBEXPRESSION, name, dimensions[name], expr=expression
            )
        )
    return Equations(lines), coefficients


@dataclass(frozen=True)
class Compartment:
    """Equations from an input to an output (`ports`), with a number or an array for each parameter."""

    equations: Equations
    values: Mapping[str, Value]
    dt: Quantity
    name: str = ""
    method: Method = "euler"
    threshold: str | None = None
    initial: Mapping[str, Value] = field(default_factory=dict)
    persistent: tuple[str, ...] = ()
    ports: tuple[str, str] = ("f", "u")
    is_complex: bool = False

    @classmethod
    def of(cls, model: Definition, values: Mapping[str, Value], dt: Quantity) -> Compartment:
        """The model's voltage, with the learned parameters within their limits."""
        limited, own = dict(values), model.dynamics.names
        for name, expression in parse_statements(model.limits, "limits"):
            numbers = System(Equations(""), limited, dt).numbers
            limited[name] = Quantity(evaluate(expression, numbers), get_dimensions(values[name]))
        return cls(
            model.dynamics,
            limited,
            dt,
            model.name,
            model.method,
            model.threshold,
            {name: value for name, value in model.initial.items() if name in own},
            tuple(name for name in model.persistent if name in own),
            is_complex=model.is_complex,
        )

    @classmethod
    def typical(cls, model: Definition, dt: Quantity) -> Compartment:
        return cls.of(model, medians(model.typical_values()), dt)

    @classmethod
    def axon(cls, model: Definition, values: Mapping[str, Value], dt: Quantity) -> Compartment:
        equations = without_flag(parse(model.axon), "persistent")
        initial = {name: value for name, value in model.initial.items() if name in equations}
        persistent = tuple(name for name in model.persistent if name in equations)
        return cls(equations, values, dt, model.name, initial=initial, persistent=persistent, ports=("r", "sent"))

    @functools.cached_property
    def real_equations(self) -> Equations:
        return split_complex(self.equations, ["f"]) if self.is_complex else self.equations

    def step(self) -> list[Statement]:
        return step_statements(self.equations, self.values, self.method)

    def held_step(self) -> list[Statement]:
        """The step of the other states, while the persistent ones stand still."""
        lines = [as_parameter(line) if name in self.persistent else line for name, line in self.equations.items()]
        return step_statements(Equations(lines), self.values, self.method)

    def flow(self, stepped: bool = False) -> Flow:
        """What the derivation works on; if `stepped`, the steps of its method."""
        return Flow(self.equations, self.values, self.step() if stepped and self.method != "euler" else None)

    @property
    def is_linear(self) -> bool:
        return self.threshold is None and self.system().is_linear()

    def initial_numbers(
        self,
        values: Mapping[str, Value],
        others: Numbers | None = None,
        rng: np.random.Generator | None = None,
        shape: tuple[int, ...] = (),
    ) -> Numbers:
        """The value of each state in `initial`, given the `others` (by default 0). Without `rng`, the typical one."""
        states = dict.fromkeys(self.real_equations.names - self.real_equations.subexpr_names, 0.0) | (others or {})
        draws = {} if rng is None else {"rand": lambda: rng.random(shape), "randn": lambda: rng.standard_normal(shape)}
        numbers: Numbers = {}
        for name, value in self.initial.items():
            known = System(self.real_equations, {**values, **states, **numbers}, self.dt, self.ports).at(np.zeros(1))
            numbers[name] = evaluate(value, known | draws) if isinstance(value, str) else np.asarray(value, float)
        return numbers

    def system(self, typical: bool = True, stepped: bool = False, hold_initial: bool = False) -> System:
        """Its dynamics, with the states that do not come to rest held at their initial values."""
        values = medians(self.values) if typical else self.values
        given = self.initial_numbers(values)
        held = {*self.persistent, *self.equations.parameter_names, *(given if hold_initial else ())}
        held |= {f"{name}_im" for name in held} & self.real_equations.names
        numbers = {name: given.get(name, 0.0) for name in held}
        step = self.step() if stepped and self.method != "euler" else None
        if step is not None and self.is_complex:
            step = split_statements(step, {"f", *(n for n in self.equations if f"{n}_im" in self.real_equations)})
        return System(
            self.real_equations, {**values, **(medians(numbers) if typical else numbers)}, self.dt, self.ports, step
        )

    def stable_points(self, held_input: float = 0.0, hold_initial: bool = False) -> list[np.ndarray]:
        system = self.system(hold_initial=hold_initial)
        numbers = medians(self.values) | system.numbers
        known = tuple(
            (name, self.values[name] if isinstance(self.values.get(name), Function) else float(as_array(value)))
            for name, value in numbers.items()
        )
        threshold = None if hold_initial else self.threshold
        key = (as_text(self.equations), known, threshold, held_input)
        if key not in _found:
            _found[key] = rest.stable_points(system, threshold, held_input)
        points = _found[key]
        if len(points) > 1 and self.initial and not hold_initial:  # the one to which its start leads
            given = medians(self.initial_numbers(medians(self.values)))
            start = np.array(
                [*(given.get(name, x) for name, x in zip(system.states, points[0], strict=False)), held_input]
            )
            end = rest.relaxed(system, start[None])[0]
            return [point for point in points if np.allclose(point / system.sizes, end / system.sizes, 1e-4, 1e-4)]
        return points

    @functools.cached_property
    def _zero_is_fixed(self) -> bool:
        system = self.system()
        origin = np.zeros(len(system.sizes))
        return not system(origin)[:-1].any() and not (self.threshold and evaluate(self.threshold, system.at(origin)))

    @property
    def is_plain(self) -> bool:
        """Dimensionless, integrated by Euler and without spikes: if nothing better is known, it starts at zero."""
        states = [self.equations[name] for name in self.equations.diff_eq_names]
        simple = self.method == "euler" and self.threshold is None and not self.initial
        return simple and all(line.dim.is_dimensionless for line in states)

    @functools.cached_property
    def point(self) -> np.ndarray | None:
        """The typical neuron's resting point without input; None if it has no single one."""
        points, system = self.stable_points(), self.system()
        origin = np.zeros(len(system.sizes))
        if self._zero_is_fixed and (self.is_plain or (not points and rest.growth_rate(system, origin) == 0)):
            return origin
        return points[0] if len(points) == 1 else None

    @property
    def rests(self) -> bool:
        return self.point is not None

    def no_single_rest(self, held_input: float = 0.0) -> str:
        """Says what is wrong, for a compartment that has none or several."""
        points, system = self.stable_points(held_input), self.system()
        where = f"'{self.name}' neurons have %s for {self.ports[0]} = {held_input:g}"
        if not points:
            return where % "no stable resting state" + ": they spike, oscillate or drift."
        outputs = " and ".join(f"{value:.4g}" for value in sorted(system(point)[-1] for point in points))
        return where % f"{len(points)} resting states" + f", with {self.ports[1]} = {outputs}."

    def each_point(self, hold_initial: bool = False) -> tuple[System, np.ndarray]:
        """The resting point of each neuron, whose parameters may differ."""
        typical = self.stable_points(hold_initial=True)[0] if hold_initial else self.point
        assert typical is not None
        system = self.system(typical=False, hold_initial=hold_initial)
        if not system.shape or (not typical.any() and not system(typical)[..., :-1].any()):
            return system, typical
        points = rest.refined(system, typical)
        if not rest.is_fixed(system, points).all():
            raise InputError(
                f"Some '{self.name}' neurons have no resting state with the parameters that they drew. Narrow the "
                "spread, or give every state a value in `initial`."
            )
        return system, points

    def resting_values(self) -> Numbers:
        """Where each state starts that `initial` does not name."""
        states = self.system().states
        if self.rests:
            others = [point for point in self.stable_points() if np.abs(point).max() > 1e-3]
            if self.is_plain and self._zero_is_fixed and others:
                self._warn_of_zero_start(f"'{self.name}' neurons have other resting states than zero.", states)
            system, points = self.each_point()
        elif self.initial and len(self.stable_points(hold_initial=True)) == 1:
            system, points = self.each_point(hold_initial=True)
        elif self.is_plain:
            self._warn_of_zero_start(self.no_single_rest(), states)
            return dict.fromkeys(states, 0.0)
        else:
            free = [name for name in states if name not in self.initial]
            raise InputError(self.no_single_rest() + " " + ASK_FOR_INITIAL % "': ..., '".join(free))
        return {name: points[..., k] for k, name in enumerate(system.states) if name not in self.initial}

    def start_point(self, held_input: float | np.ndarray = 0.0) -> np.ndarray:
        """Where each neuron's sequence starts, as a point of its `system` with that input."""
        start, system = self.resting_values(), self.system(typical=False)
        start |= self.initial_numbers(self.values, start)
        columns = [*(start[name] for name in system.states), held_input + np.zeros(system.shape)]
        return np.stack(np.broadcast_arrays(*columns), axis=-1, dtype=float)

    def resting_values_under(self, held_input: np.ndarray) -> Numbers:
        """As `resting_values`, for an input that is not 0 at rest."""
        system = self.system(typical=False)
        points = rest.relaxed(system, self.start_point(held_input)) if held_input.any() else None
        if points is None or not rest.is_fixed(system, points).all():
            return self.resting_values()
        return {name: points[..., k] for k, name in enumerate(system.states) if name not in self.initial}

    @staticmethod
    def _warn_of_zero_start(reason: str, states: list[str]) -> None:
        warn(f"{reason} They start with every state at 0. {ASK_FOR_INITIAL % states[0]}")

    def linearised(self) -> Compartment:
        """Small deviations from rest, as Euler steps that are those of its own method at its dt."""
        system, (_, points) = self.system(typical=False, stepped=True), self.each_point()
        matrix = system.jacobian(points)
        if not np.isfinite(matrix).all() or not matrix[..., -1].any() or not matrix[..., -1, :].any():
            raise InputError(
                f"At rest, '{self.name}' neurons do not pass a small input on, so their linearisation would carry no "
                "errors. Give the errors a model of their own, as in error_neuron='prospective'."
            )
        return Compartment(*linear_lines(system, matrix), self.dt, f"linearised {self.name}")


_found: dict[tuple[object, ...], list[np.ndarray]] = {}


def resting_point(model: Definition, dt: Quantity, held_input: float = 0.0) -> tuple[System, np.ndarray]:
    """The typical neuron's dynamics, and its one stable resting point for a constant input."""
    compartment = Compartment.typical(model, dt)
    points = compartment.stable_points(held_input)
    if not points and held_input == 0 and compartment.point is not None:
        points = [compartment.point] if rest.growth_rate(compartment.system(), compartment.point) == 0 else []
    if len(points) != 1:
        advice = ASK_FOR_INITIAL % compartment.system().states[0]
        raise InputError(f"{compartment.no_single_rest(held_input)} {advice}")
    return compartment.system(), points[0]
