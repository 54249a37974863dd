"""A learning rule: the equations that it adds to layers and to synapses."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from neuron_models.errors import InputError, unknown
from neuron_models.model import Printable, edit
from neuron_models.parsing import parse

PARTS = ("hidden", "output", "everywhere", "synapses", "direct")


@dataclass(frozen=True)
class Rule(Printable):
    """How errors reach each layer, and what gradient they give each weight.

    Layer equations may use the voltage `u`, the rate `r`, the activation's derivative `slope`, the loss's derivative
    `cost_slope` (output only) and `training` (1 or 0). A rule with a parameter `omega` may use `transit`, the time that
    a sine of that angular velocity takes from the output's input to the layer's voltage.

    Parameters
    ----------
    hidden, output : str
        Layer equations. They define either `f_delta`, the input of an error compartment `delta` that has the neuron
        model's dynamics, or `delta` itself. If they define `nudge`, it is added to the voltage's input.
    synapses : str
        `DenseSynapses` lines for each connection, whose weight is `w`. They define `grad`, which the optimiser
        descends. The targets of their sums are declared for you. Inputs have ``delta = 0``, and take no sums.
    everywhere : str
        Equations for all layers, the input included.
    direct : str
        Lines for further connections, from the output to each hidden layer.
    random : tuple of str
        Synaptic parameters to draw once: Gaussian, with sd 1/sqrt(size of the layer that sends the error).
    recurrent : bool
        Whether each connection also carries rates backwards, as in a Hopfield network.
    warm_up : Quantity, optional
        How long plasticity waits at the start of a sequence.
    """

    hidden: str
    output: str
    synapses: str
    everywhere: str = ""
    direct: str = ""
    parameters: Mapping[str, Any] = field(default_factory=dict)
    random: tuple[str, ...] = ()
    recurrent: bool = False
    warm_up: Any = None
    name: str = "custom"

    def __post_init__(self) -> None:
        names = {part: parse(getattr(self, part)).names for part in PARTS}
        for part in ("hidden", "output"):
            if not {"f_delta", "delta"} & (names[part] | names["everywhere"]):
                raise InputError(f"The rule's {part} equations define no error. Add a line for 'f_delta' or 'delta'.")
        if "grad" not in names["synapses"]:
            raise InputError("The rule's synapses define no 'grad'. Add 'grad = delta_post*r_pre : 1 (batch mean)'.")

    def _sections(self) -> dict[str, str]:
        return {part: getattr(self, part) for part in PARTS}

    def with_equations(
        self, name: str | None = None, parameters: Mapping[str, Any] | None = None, **parts: str
    ) -> Rule:
        """A copy in which the given lines replace those for the same variables: ``with_equations(synapses="...")``."""
        for part in parts.keys() - set(PARTS):
            raise unknown("part of a rule,", part, PARTS)
        edited: dict[str, Any] = {part: edit(getattr(self, part), lines) for part, lines in parts.items()}
        values = {**self.parameters, **(parameters or {})}
        return replace(self, **edited, parameters=values, name=name or f"edited {self.name}")
