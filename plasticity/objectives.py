"""Losses, as equations of the output layer."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from brian2 import Equations

from neuron_models.derivative import derivative
from neuron_models.editing import as_text, changed, edit, identifiers, substitute
from neuron_models.numeric import evaluate
from neuron_models.parsing import BUILT_IN_NAMES, parse


@dataclass(frozen=True)
class Loss:
    """A loss, as equations of the output layer.

    Args:
        equations: Brian equations that define `cost`, each output's share of the loss given its target `y`, and
            `cost_slope`, the derivative of the loss by `u`. Neither has a unit. Here `u` is the network's answer. If
            the output has an activation, that is the rate, and the network itself applies the chain rule.
        lateral: Lines for synapses from the output layer to itself, with the `(summed)` variables that the equations
            need, such as the denominator of a softmax. Those are declared for you. By default there are none.
        name: What the loss is called in messages.
    """

    equations: str
    lateral: str = ""
    name: str = "custom"


SQUARED_ERROR = Loss(
    name="squared-error",
    equations="""
    cost = (u - y)**2/2 : 1
    cost_slope = u - y  : 1
    """,
)

LARGEST_CROSS_ENTROPY = 60  # so that single precision holds its exponential
CROSS_ENTROPY = Loss(
    name="cross-entropy",
    equations="""
    partition                    : 1  # 1/softmax(u)
    cost = y*log(partition)      : 1
    cost_slope = 1/partition - y : 1
    """,
    lateral=f"partition_post = exp(clip(u_pre - u_post, -inf, {LARGEST_CROSS_ENTROPY})) : 1 (summed)",
)

LOSSES = {loss.name: loss for loss in (SQUARED_ERROR, CROSS_ENTROPY)}


def only_where_scored(loss: Loss) -> Loss:
    """The loss times each output's `scored`, which is 1 or 0."""
    lines = parse(loss.equations)
    masked = [changed(lines[name], code=f"scored*({lines[name].expr.code})") for name in ("cost", "cost_slope")]
    return replace(loss, equations=edit(loss.equations, Equations(masked)))


def doubts_about(loss: Loss, activation: str) -> Iterator[str]:
    """Where `cost_slope` would not lead down `cost`. A loss with sums or states is left to `alignment`."""
    lines = parse(as_text(loss.equations))
    if loss.lateral or lines.names != lines.subexpr_names or not {"cost", "cost_slope"} <= lines.names:
        return
    written_out = dict(lines.get_substituted_expressions(include_subexpressions=True))
    cost, slope = (substitute(written_out[name].code, {"r": "u"}) for name in ("cost", "cost_slope"))
    if activation != "u" and activation.replace(" ", "") in cost.replace(" ", ""):
        yield f"The loss's u is already the output's rate, so {activation} is applied twice. Write u in its place."
    if identifiers(cost, slope) - BUILT_IN_NAMES <= {"u", "y", "scored", "i", "N"}:
        u, y = np.random.default_rng(0).uniform(0.05, 0.95, (2, 8))
        numbers = {"u": u, "y": y, "scored": 1.0, "i": 1.0, "N": 3.0}
        if not np.allclose(evaluate(slope, numbers), evaluate(derivative(cost, "u"), numbers), rtol=1e-3):
            yield (
                "The loss's cost_slope is not the derivative of its cost, so the network learns another loss than the "
                f"one reported. That derivative is {derivative(cost, 'u')}, without any activation's slope."
            )
