"""An optimiser at work in a circuit."""

from __future__ import annotations

from collections.abc import Mapping

from brian2 import Equations, NeuronGroup

from neuron_models import InputError
from neuron_models.editing import as_equations, fresh, rename
from neuron_models.parsing import parse
from neuron_models.values import Spread, Uniform, Value, typical
from plasticity import Optimiser

from .circuit import Circuit
from .lifetimes import gated
from .scope import Part, Scope
from .written import Written

# Where the circuit has the signal `updating`, the optimiser waits for it, and then steps along the sum since the last.
SUMMING = """
    {total} = {earlier} + plastic*{gradient}                   : 1
    d{earlier}/dt = ((1 - updating)*{total} - {earlier})/dt    : 1
"""


class Learner:
    """Holds what the optimiser's weights share: the learning rate's schedule and the count of updates."""

    def __init__(self, circuit: Circuit, optimiser: Optimiser, name: str) -> None:
        self.optimiser, self.sums_up = optimiser, "updating" in circuit.shared
        self.signal = "updating" if self.sums_up else "plastic"
        waiting = {} if "plastic" in optimiser.names else {"plastic": self.signal}
        schedule, self._equations = (rename(parse(text), waiting) for text in (optimiser.schedule, optimiser.equations))
        for key, value in optimiser.parameters.items():
            if isinstance(value, Spread | Uniform) and key in schedule.identifiers:
                raise InputError(
                    f"{key} = {value} differs from weight to weight, but the optimiser's schedule is one for all. Give "
                    f"one number, and multiply dw/dt by a further parameter that has the spread."
                )
        counts = "updates" in (schedule.identifiers | self._equations.identifiers) - optimiser.names
        schedule = schedule if "updates" in optimiser.names else as_equations(schedule, "updates : 1")
        self._shared = list(schedule)
        self._sums: set[str] = set()  # of gradients, which go on between updates
        self._scope = Scope([Part("optimiser", schedule, typical(optimiser.parameters))], {"stream"})
        self.group = circuit.scalars(name, self._scope.equations(), self._scope.values())
        circuit.written.append(Written("optimiser", schedule, self._scope.names("optimiser"), self.group))
        if counts:
            circuit.every_step(self.group, "count", f"updates += {self.signal}", "sense")

    def part(self, values: Mapping[str, Value] | None = None, /, **gradients: str) -> Part:
        """Its share of a group, which moves each parameter along the gradient that is named for it."""
        values = typical(self.optimiser.parameters) if values is None else values
        equations, taken = [], {*self._shared, *values, *gradients, *gradients.values()}
        for parameter, gradient in gradients.items():
            names = {
                name: fresh(name if parameter == "w" else f"{name}_{parameter}", taken)
                for name in (self._equations.names - {"w"}) | self._equations.stochastic_variables
            }
            if self.sums_up:
                total, earlier = f"total_{gradient}", f"earlier_{gradient}"
                equations.append(parse(SUMMING.format(total=total, earlier=earlier, gradient=gradient)))
                self._sums.add(earlier)
                gradient = total
            equations.append(rename(self._equations, names | {"w": parameter, "grad": gradient}))
            taken |= equations[-1].names
        return Part("optimiser", as_equations(*equations), values, tuple(gradients), also_defines=self._shared)

    def gated(self, scope: Scope, names: Mapping[str, str] | None = None) -> Equations:
        """That part's equations in the group's names. However they are written, they rest while the signal is 0."""
        equations = scope.parts["optimiser"].equations
        names = scope.names("optimiser") if names is None else names
        states = [names[name] for name in equations.diff_eq_names - self._sums]
        return gated(rename(equations, names), states, f"int({self.signal} > 0)")

    def supply(self, group: NeuronGroup, scope: Scope) -> None:
        """Give a group that has such a part the shared values."""
        for name in self._shared:
            source = self._scope.name("optimiser", name)
            group.variables.add_reference(scope.name("optimiser", name), self.group, source, index="0")
