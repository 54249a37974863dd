"""The one builder: from a description to Brian objects, and their order within a step."""

from __future__ import annotations

from brian2 import NeuronGroup

from brian2fused import DenseSynapses
from neuron_models import InputError
from neuron_models.activations import activation_expression
from neuron_models.editing import as_text, substitute

from . import stability
from .circuit import Circuit
from .description import Description
from .learner import Learner
from .neurons import Constant, Neurons
from .synapses import Synapses


class LayeredNetwork:
    """Adds the layers and synapses of a `Description` to a circuit.

    Attributes
    ----------
    layers : list of NeuronGroup
    synapses : list of DenseSynapses
        ``synapses[k]`` leads from ``layers[k]`` to ``layers[k + 1]``. Those of other connections follow.
    biases, direct : list of DenseSynapses
    learned : list of (group, name)
        The variables that make up the trained network.
    """

    def __init__(self, circuit: Circuit, description: Description) -> None:
        description.check(circuit.dt)
        self.circuit, self.description, self.prefix = circuit, description, description.prefix
        self.rule, self.loss, self.batch = description.rule, description.loss, description.batch
        self.has_bias, self.input_error = description.bias, description.input_error
        self.sizes = [layer.size for layer in description.layers]
        self.neurons = [layer.neuron for layer in description.layers[1:]]
        self.activation = activation_expression(description.layers[1].activation)
        self.learner = None
        if description.rule is not None and description.optimiser is not None:
            self.learner = Learner(circuit, description.optimiser, f"{self.prefix}optimiser")
        self.parts = [Neurons(circuit, description, number) for number in range(len(description.layers))]
        self._connect()
        self.layers: list[NeuronGroup] = [part.group for part in self.parts]
        self.synapses: list[DenseSynapses] = [each.group for each in self._connections]
        self.biases: list[DenseSynapses] = [each.group for each in self._biases]
        self.direct: list[DenseSynapses] = [each.group for each in self._direct]
        holders: list[Synapses | Neurons] = [*self._connections, *self._biases, *self._direct, *self.parts]
        self.learned = [(each.group, name) for each in holders for name in dict.fromkeys(each.saved)]
        if description.rule is not None:
            circuit.learned += self.learned
        self._schedule()

    def _connect(self) -> None:
        description, parts = self.description, self.parts

        def between(name: str, source: Neurons | Constant, target: Neurons) -> Synapses:
            return Synapses(self.circuit, description, self.learner, name, source, target)

        self._connections = [
            between(each.name, parts[each.source], parts[each.target]).connect(each) for each in description.connections
        ]
        self._biases, self._direct = [], []
        if description.bias:
            constant = Constant(self.circuit, description)
            self._biases = [between(f"bias{part.number}", constant, part).bias() for part in parts[1:]]
        if self.rule is not None and self.rule.direct:
            below = [part for part in parts[:-1] if part.has_errors]
            self._direct = [between(f"direct{part.number}", parts[-1], part).direct() for part in below]

    def _schedule(self) -> None:
        """Rates go up layer by layer, and then round the loops. Errors come down from the output."""
        everything = [*self._connections, *self._biases, *self._direct]
        for synapses in everything:
            synapses.schedule_sensing()
        for part in self.parts:
            for synapses in (*self._connections, *self._biases):
                if synapses.target is part and synapses.source.number < part.number:
                    synapses.schedule_rates()
            part.schedule_restart("forward")
            self.circuit.place("forward", part.group.subexpression_updater)
        for synapses in self._connections:
            if synapses.source.number >= synapses.target.number:
                synapses.schedule_rates()
        if self.rule is not None:
            self._evaluate()
        for synapses in (*self._direct, *sorted(self._connections, key=lambda each: -each.target.number)):
            synapses.schedule_errors()
        for synapses in everything:
            synapses.schedule_plasticity()

    def _evaluate(self) -> None:
        """The sums that the loss needs, and the loss itself for the layers whose rule reads it."""
        circuit, output = self.circuit, self.layers[-1]
        if self.loss.lateral:
            of_rates = {} if self.parts[-1].activation == "u" else {"u_pre": "r_pre", "u_post": "r_post"}
            model = substitute(as_text(self.loss.lateral), of_rates)
            circuit.connect(f"{self.prefix}lateral", output, output, model, batch=self.batch, phase="evaluate")
        for part in (part for part in self.parts if part.hears_loss):
            if "cost" not in output.equations:
                raise InputError(
                    f"The rule uses the loss, but the {self.loss.name} loss has only a slope. Use 'cost_slope'."
                )
            model = "loss_post = cost_pre : 1 (summed)"
            circuit.connect(
                f"{self.prefix}loss{part.number}", output, part.group, model, batch=self.batch, phase="evaluate"
            )

    def instability(self, copy: int = 0) -> str | None:
        """Why the time step is unstable at the present state of one copy, with the remedy; None if it is stable."""
        return stability.instability(self, copy)

    def __str__(self) -> str:
        groups = [*self.layers, *self.synapses, *self.biases, *self.direct]
        return "\n\n".join(f"{group.name} ({len(group)}):\n{self.circuit.equations[group.name]}" for group in groups)
