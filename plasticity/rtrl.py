"""Real-time recurrent learning: a memory neuron's sensitivities, multiplied by its error, are the gradient.

A complex neuron's error is ``delta = dL/dRe(u) + I*dL/dIm(u)``.
"""

from __future__ import annotations

from neuron_models.editing import substitute
from neuron_models.sensitivities import Sensitivities


def _with_error(sensitivities: Sensitivities, effects: list[str], side: str = "") -> str:
    """The change of the loss, given that of each output."""
    if sensitivities.is_holomorphic:
        return f"real(conj(delta{side})*({effects[0]}))"
    return " + ".join(
        f"{delta}{side}*({effect})" for delta, effect in zip(("delta", "delta_im"), effects, strict=False)
    )


def parameter_gradient(sensitivities: Sensitivities, variable: str) -> str:
    """Of the loss in one copy of the batch, by a learned variable of the neuron."""
    return _with_error(sensitivities, sensitivities.effects[variable])


def weight_gradients(sensitivities: Sensitivities) -> str:
    """Synaptic lines for `grad`, and for the `grad_im` of a complex weight."""
    if sensitivities.is_holomorphic:
        return f"grad = delta_post*conj({sensitivities.effects['w'][0]}) : 1 (batch mean)"
    lines = []
    for weight in sensitivities.inputs:
        gradient = _with_error(sensitivities, sensitivities.effects[weight], "_post")
        lines.append(f"{weight.replace('w', 'grad')} = {gradient} : 1 (batch mean)")
    return "\n".join(lines)


def feedback_through_memory(sensitivities: Sensitivities) -> str:
    """The synaptic line that carries errors to a memory layer below.

    The exact error of a memory's input lies in the future. This stands in for it: the error that the input would
    cause if it and delta were held.
    """
    at_target = {name: f"{name}_post" for name in sensitivities.partials.values()}
    terms = [
        _with_error(sensitivities, [f"{weight}*({substitute(gain, at_target)})" for gain in gains], "_post")
        for weight, gains in sensitivities.steady_gains().items()
    ]
    return f"feedback_pre = {' + '.join(terms)} : 1 (summed)"
