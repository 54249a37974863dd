"""All-to-all synapses: their equations, their sums, and the kernels that compute those."""

from .synapses import DenseSynapses

__all__ = ["DenseSynapses"]
