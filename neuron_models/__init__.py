"""Compartment dynamics and activations, as Brian2 equation strings."""

from .activations import ACTIVATIONS
from .errors import InputError
from .model import NeuronModel
from .neurons import (
    ADAPTIVE,
    ALIF,
    COMPLEX_LEAKY,
    CORTICAL,
    GATED,
    INSTANTANEOUS,
    LEAKY,
    LIF,
    MEMORY,
    NEURONS,
    PRESYNAPTIC,
    PROSPECTIVE,
    RATE,
    SELF_TUNING,
    SODIUM,
    trial_memory,
)
from .prediction_correction import prediction_correction
from .values import Spread, Uniform

__all__ = [
    "ACTIVATIONS",
    "ADAPTIVE",
    "ALIF",
    "COMPLEX_LEAKY",
    "CORTICAL",
    "GATED",
    "INSTANTANEOUS",
    "LEAKY",
    "LIF",
    "MEMORY",
    "NEURONS",
    "PRESYNAPTIC",
    "PROSPECTIVE",
    "RATE",
    "SELF_TUNING",
    "SODIUM",
    "InputError",
    "NeuronModel",
    "Spread",
    "Uniform",
    "prediction_correction",
    "trial_memory",
]
