"""Online learning in a memory layer: a sensitivity, multiplied by the neuron's error, is the gradient.

That is real-time recurrent learning for neurons on their own. With recurrent connections it leaves out the paths
through other neurons, and is known as RFLO for rates and as e-prop for spikes. A complex neuron's error is
``delta = dL/dRe(u) + I*dL/dIm(u)``.
"""

from __future__ import annotations

from brian2 import Equations

from neuron_models.editing import as_equations, as_text, substitute
from neuron_models.errors import InputError
from neuron_models.sensitivities import Sensitivities

from .rule import Rule

EPROP = Rule(
    name="eprop",
    hidden="delta = feedback : 1  # the error that the readout returns",
    synapses="grad = delta_post*eligibility : 1 (batch mean)  # eligibility is du/dw, derived from the neuron",
)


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


def eligibility(sensitivities: Sensitivities) -> str:
    """The synaptic line for what the error is multiplied by: the output's derivative by the weight."""
    effect = sensitivities.effects["w"][0]
    return f"eligibility = {f'conj({effect})' if sensitivities.is_holomorphic else effect} : 1"


def for_both_parts(sensitivities: Sensitivities, rule: Rule, lines: Equations) -> Equations:
    """The rule's synaptic `lines`. A complex neuron that is not holomorphic has four traces, and no one product."""
    if len(sensitivities.inputs) == 1:
        return lines
    if as_text(rule.synaptic) != as_text(EPROP.synaptic):
        raise InputError(
            f"'{sensitivities.model.name}' neurons use real, imag or conj, so they have no single 'eligibility' for an "
            "edited rule to read. Write the neuron with two real states."
        )
    gradients = {w: _with_error(sensitivities, sensitivities.effects[w], "_post") for w in sensitivities.inputs}
    return as_equations(*(f"{w.replace('w', 'grad')} = {code} : 1 (batch mean)" for w, code in gradients.items()))


def feedback_through_memory(sensitivities: Sensitivities) -> str:
    """What a synapse adds to the error of a memory layer below.

    The exact error of a memory's input lies in the future. This stands in for it: the error that the input would
    cause if it and delta were held.
    """
    at_target = {name: f"{name}_post" for name in sensitivities.names}
    terms = [
        _with_error(sensitivities, [f"{weight}*({substitute(gain, at_target)})" for gain in gains], "_post")
        for weight, gains in sensitivities.steady_gains().items()
    ]
    return " + ".join(terms)
