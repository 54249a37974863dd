"""Whether the loops of a network are stable under the time step, at its present weights and slopes."""

from __future__ import annotations

import numpy as np

from neuron_models import InputError
from neuron_models.stability import growth_per_step

from .circuit import Circuit
from .graph import Graph


def loop_eigenvalues(graph: Graph, circuit: Circuit, copy: int) -> np.ndarray:
    """Of df/du over the layers that are in loops, without the connections that have a delay."""
    edges = np.cumsum([0, *(node.size for node in graph.looped)])
    places = {node: slice(edges[k], edges[k + 1]) for k, node in enumerate(graph.looped)}
    weights, slopes = np.zeros((edges[-1], edges[-1])), np.zeros(edges[-1])
    for node, place in places.items():
        layer = circuit.groups[node.name]
        slopes[place] = np.broadcast_to(layer.slope[:], len(layer)).reshape(-1, node.size)[copy]
    for edge in graph.edges:
        if {edge.source, edge.target} <= places.keys() and not edge.connection.is_delayed:
            synapses = circuit.groups[edge.name]
            weights[places[edge.source], places[edge.target]] = synapses.as_matrix(synapses.w[:])
    if not (edges[-1] and np.isfinite(weights).all() and np.isfinite(slopes).all()):
        return np.zeros(1)
    if graph.symmetric:
        roots = np.sqrt(np.abs(slopes))
        return np.linalg.eigvalsh(roots[:, None] * (weights + weights.T) * roots)
    return np.linalg.eigvals(slopes[:, None] * weights)


def instability(graph: Graph, circuit: Circuit, copy: int) -> str | None:
    """Only ringing counts. An eigenvalue beyond 1 would run away in continuous time too, and may be meant."""
    if not graph.looped or graph.rule is None:
        return None
    neuron, eigenvalues, dt = graph.looped[0].model, loop_eigenvalues(graph, circuit, copy), circuit.dt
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
