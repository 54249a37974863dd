"""Whether the loops of a network are stable under the time step, at its present weights and slopes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from neuron_models import InputError
from neuron_models.stability import growth_per_step

if TYPE_CHECKING:
    from .layered import LayeredNetwork


def loop_eigenvalues(network: LayeredNetwork, copy: int) -> np.ndarray:
    """Of df/du over the layers that are in loops, without the connections that have a delay."""
    description, sizes = network.description, network.sizes
    edges = np.cumsum([0, *(sizes[number] for number in description.looped)])
    places = {number: slice(edges[k], edges[k + 1]) for k, number in enumerate(description.looped)}
    weights, slopes = np.zeros((edges[-1], edges[-1])), np.zeros(edges[-1])
    for number, place in places.items():
        layer = network.layers[number]
        slopes[place] = np.broadcast_to(layer.slope[:], len(layer)).reshape(-1, sizes[number])[copy]
    for connection, synapses in zip(description.connections, network.synapses, strict=True):
        if {connection.source, connection.target} <= places.keys() and not connection.is_delayed:
            weights[places[connection.source], places[connection.target]] = synapses.w[:].reshape(synapses.shape)
    if not (edges[-1] and np.isfinite(weights).all() and np.isfinite(slopes).all()):
        return np.zeros(1)
    if description.symmetric:
        roots = np.sqrt(np.abs(slopes))
        return np.linalg.eigvalsh(roots[:, None] * (weights + weights.T) * roots)
    return np.linalg.eigvals(slopes[:, None] * weights)


def instability(network: LayeredNetwork, copy: int) -> str | None:
    """Only ringing counts. An eigenvalue beyond 1 would run away in continuous time too, and may be meant."""
    description, dt = network.description, network.circuit.dt
    if not description.looped or description.rule is None:
        return None
    neuron, eigenvalues = description.layers[description.looped[0]].neuron, loop_eigenvalues(network, copy)
    eigenvalues = eigenvalues[eigenvalues.real < 0]
    if neuron.threshold is not None or not eigenvalues.size:
        return None
    try:
        growth = growth_per_step(neuron, eigenvalues, dt)
    except InputError:  # it has no rest at which to tell
        return None
    if growth.max() <= np.maximum(1, growth_per_step(neuron, 0, dt)) + 1e-9:
        return None
    worst = eigenvalues[growth.argmax()]
    tau_a = np.ceil(1.2 * abs(1 - worst) ** 2 / (1 - worst.real) / 2) * 1e3 * float(dt)
    return (
        f"The recurrent weights make the step unstable: df/du has the eigenvalue {np.real_if_close(worst):.2f}, at "
        f"which '{neuron.name}' neurons ring at the step frequency, however small dt is. Use adaptive neurons with "
        f"tau_a >= {tau_a:g} ms, or smaller weights (a lower weight_scale or learning rate)."
    )
