"""Default learning rates, chosen by what a neuron and a rule are. ``learning_rate="search"`` finds the best one."""

from __future__ import annotations

import re

from networks.wiring import Neurons
from neuron_models import NEURONS, NeuronModel
from neuron_models.editing import as_text
from neuron_models.parsing import parse
from plasticity import Rule

from ..running.settings import listed

# Adam's on teacher-student, from ``python -m benchmarks.tune`` (seed 100).
RECURRENT_RATE = 3e-5
_TUNED = {  # for backpropagation, for random feedback, and for errors that nudge the voltages
    "instantaneous": (3e-5, 3e-5, 3e-4),
    "lagging": (1e-6, 1e-6, 1e-6),
    "filtering": (3e-4, 1e-4, 3e-4),
    "other": (1e-4, 1e-4, 3e-4),
}


def _form(neuron: NeuronModel) -> list[str]:
    """Its equations with numbers for names."""
    words = re.findall(r"\w+|\S", as_text(neuron.dynamics) + as_text(parse(neuron.axon)))
    names = {name: place for place, name in enumerate(dict.fromkeys(word for word in words if word in neuron.names))}
    return [str(names.get(word, names.get(word[1:], word))) for word in words]


def kind_of(neuron: NeuronModel) -> str:
    """lagging: it has one state, and so no way to look ahead. filtering: one of ours that do so with further states."""
    if neuron.is_instantaneous:
        return "instantaneous"
    if neuron.origin or any(_form(neuron) == _form(each) for each in NEURONS.values() if each.origin):
        return "filtering"
    states = (neuron.dynamics.diff_eq_names | parse(neuron.axon).diff_eq_names) - set(neuron.persistent)
    steps_by_itself = neuron.threshold is not None or "dt" in neuron.dynamics.identifiers
    return "lagging" if len(states) == 1 and not steps_by_itself else "other"


def only_lag(neurons: Neurons) -> bool:
    """Whether errors come late in any layer, so that only slow learning is stable."""
    return any(kind_of(neuron) == "lagging" for neuron in listed(neurons))


def tuned_rate(neurons: Neurons, rule: Rule) -> float:
    """For several models, the lowest of theirs."""
    if rule.recurrent:
        return RECURRENT_RATE
    column = 2 if rule.nudges_with_errors else 1 if rule.random else 0
    return min(_TUNED[kind_of(neuron)][column] for neuron in listed(neurons))
