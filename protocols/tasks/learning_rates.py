"""Adam's default rate on teacher-student, from ``python -m benchmarks.tune`` (seed 100)."""

from __future__ import annotations

from neuron_models import NeuronModel
from plasticity import Rule

_RULES = ("bp", "fa", "dfa", "rbp", "hep", "hep-real", "predictive-coding", "least-control")
_TUNED = {
    "instantaneous": (3e-5, 3e-5, 3e-5, None, None, None, None, None),
    "prospective": (1e-4, 1e-4, 1e-4, 3e-5, 3e-5, 3e-5, 3e-4, 3e-4),
    "adaptive": (3e-4, 1e-4, 1e-4, 3e-5, 3e-5, 3e-5, 3e-4, 3e-4),
    "sodium": (3e-4, 1e-4, 1e-4, 3e-5, 3e-5, 3e-5, 3e-4, 3e-4),
    "presynaptic": (3e-4, 1e-4, 1e-4, 3e-5, 3e-5, 3e-5, 3e-4, 3e-4),
    "leaky": (1e-6, 1e-6, 1e-6, 3e-5, 3e-5, 3e-5, 1e-6, 1e-6),
}


def tuned_rate(neuron: NeuronModel, rule: Rule) -> float:
    """An edited model or rule gets its original's rate; any other, that of prospective neurons, or of bp or rbp."""
    row = _TUNED.get(neuron.name.split()[-1], _TUNED["instantaneous" if neuron.is_instantaneous else "prospective"])
    name = rule.name.split()[-1]
    column = _RULES.index(name if name in _RULES else "rbp" if rule.recurrent else "bp")
    return row[column] or _TUNED["prospective"][column] or 0.0
