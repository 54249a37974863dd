"""Compartment dynamics and activations, as Brian2 equation strings."""

from .activations import ACTIVATIONS
from .errors import InputError
from .model import NeuronModel, Spread
from .neurons import ADAPTIVE, COMPLEX_LEAKY, INSTANTANEOUS, LEAKY, NEURONS, PRESYNAPTIC, PROSPECTIVE, SODIUM
from .prediction_correction import prediction_correction

__all__ = [
    "ACTIVATIONS",
    "ADAPTIVE",
    "COMPLEX_LEAKY",
    "INSTANTANEOUS",
    "LEAKY",
    "NEURONS",
    "PRESYNAPTIC",
    "PROSPECTIVE",
    "SODIUM",
    "InputError",
    "NeuronModel",
    "Spread",
    "prediction_correction",
]
