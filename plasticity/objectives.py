"""Losses, as equations of the output layer."""

from __future__ import annotations

from dataclasses import dataclass, replace

from brian2 import Equations

from neuron_models.editing import changed, edit
from neuron_models.parsing import parse


@dataclass(frozen=True)
class Loss:
    """`equations` define `cost_slope`, the loss's derivative by `u`, and given a target `y`, each output's `cost`.

    `lateral` holds sums over the output layer that they need.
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

CROSS_ENTROPY = Loss(
    name="cross-entropy",
    equations="""
    partition                    : 1  # 1/softmax(u)
    cost = y*log(partition)      : 1
    cost_slope = 1/partition - y : 1
    """,
    lateral="partition_post = exp(clip(u_pre - u_post, -inf, 60)) : 1 (summed)",
)

LOSSES = {loss.name: loss for loss in (SQUARED_ERROR, CROSS_ENTROPY)}


def only_where_scored(loss: Loss) -> Loss:
    """The loss times each output's `scored`, which is 1 or 0."""
    lines = parse(loss.equations)
    masked = [changed(lines[name], code=f"scored*({lines[name].expr.code})") for name in ("cost", "cost_slope")]
    return replace(loss, equations=edit(loss.equations, Equations(masked)))
