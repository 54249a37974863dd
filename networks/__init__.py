"""Neuron models and rules, wired into Brian groups."""

from .actor_critic import ActorCritic
from .circuit import Circuit
from .connection import Connection
from .feedforward import FeedforwardNetwork
from .memory import MemoryNetwork
from .probes import LagMeter
from .recurrent import RecurrentNetwork

__all__ = [
    "ActorCritic",
    "Circuit",
    "Connection",
    "FeedforwardNetwork",
    "LagMeter",
    "MemoryNetwork",
    "RecurrentNetwork",
]
