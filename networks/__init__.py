"""Neuron models and rules, wired into Brian groups."""

from . import moved as moved
from .actor_critic import ActorCritic
from .circuit import Circuit
from .connection import Connection
from .presets import FeedforwardNetwork, MemoryNetwork, RecurrentNetwork
from .probes import LagMeter

__all__ = [
    "ActorCritic",
    "Circuit",
    "Connection",
    "FeedforwardNetwork",
    "LagMeter",
    "MemoryNetwork",
    "RecurrentNetwork",
]
