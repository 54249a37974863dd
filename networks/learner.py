"""An optimiser at work in a circuit."""

from __future__ import annotations

from brian2 import Equations, NeuronGroup

from neuron_models.editing import as_equations, fresh, rename
from neuron_models.parsing import parse
from neuron_models.values import typical
from plasticity import Optimiser

from .circuit import Circuit
from .scope import Part, Scope


class Learner:
    """Holds what the optimiser's weights share: the learning rate's schedule and the count of updates."""

    def __init__(self, circuit: Circuit, optimiser: Optimiser, name: str) -> None:
        self.optimiser, schedule = optimiser, parse(optimiser.schedule)
        counts = "updates" in (schedule.identifiers | parse(optimiser.equations).identifiers) - optimiser.names
        schedule = schedule if "updates" in optimiser.names else as_equations(schedule, "updates : 1")
        self._values, self._shared = typical(optimiser.parameters), list(schedule)
        self._scope = Scope([Part("optimiser", schedule, self._values)], {"stream"})
        self.group = circuit.scalars(name, self._scope.equations(), self._scope.values())
        if counts:
            circuit.every_step(self.group, "count", "updates += plastic", "sense")

    def part(self, **gradients: str) -> Part:
        """Its share of a group, which moves each parameter along the gradient that is named for it."""
        equations, taken = [], {*self._shared, *self._values, *gradients, *gradients.values()}
        for parameter, gradient in gradients.items():
            equations.append(_applied(self.optimiser, parameter, gradient, taken))
            taken |= equations[-1].names
        return Part("optimiser", as_equations(*equations), self._values, tuple(gradients), also_defines=self._shared)

    def supply(self, group: NeuronGroup, scope: Scope) -> None:
        """Give a group that has such a part the shared values."""
        for name in self._shared:
            source = self._scope.name("optimiser", name)
            group.variables.add_reference(scope.name("optimiser", name), self.group, source, index="0")


def _applied(optimiser: Optimiser, parameter: str, gradient: str, taken: set[str]) -> Equations:
    """The optimiser's equations for one parameter. Its states end in the parameter's name, unless that is `w`."""
    equations, names = parse(optimiser.equations), {}
    for name in equations.names - {"w"}:
        names[name] = fresh(name if parameter == "w" else f"{name}_{parameter}", taken)
    return rename(equations, names | {"w": parameter, "grad": gradient})
