"""An optimiser at work in a circuit."""

from __future__ import annotations

from brian2 import Equations, NeuronGroup

from plasticity import Optimiser

from .circuit import Circuit, as_equations


class Learner:
    """Holds what the optimiser's weights share: the learning rate's schedule and the count of updates."""

    def __init__(self, circuit: Circuit, optimiser: Optimiser, name: str) -> None:
        self.optimiser = optimiser
        self.group = circuit.scalars(name, as_equations(optimiser.schedule, "updates : 1"), optimiser.parameters)
        if "updates" in optimiser.schedule + optimiser.equations:
            circuit.every_step(self.group, "count", "updates += plastic", "sense")

    def equations(self, **gradients: str) -> Equations:
        """The equations that move each parameter along the gradient that is named for it."""
        return as_equations(*(self.optimiser.applied_to(name, gradient) for name, gradient in gradients.items()))

    def supply(self, group: NeuronGroup) -> None:
        """Give a group that has those equations the values that they use."""
        group.namespace.update(self.optimiser.parameters)
        for name in self.group.equations.names:
            group.variables.add_reference(name, self.group, index="0")
