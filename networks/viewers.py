"""Joins a memory layer to the layers that show it: it writes its output into them, and reads their errors."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from brian2 import NeuronGroup, linked_var

from neuron_models.parsing import Statement

from .graph import Graph, Node
from .layer import Layer

FIXED_INDEX = {"dtype": np.int32, "constant": True, "read_only": True, "unique": True}


def error_inlets(graph: Graph, memory: Node) -> dict[Node, str]:
    """The linked variable through which a memory reads the error of each layer that shows it."""
    viewers = [node for node in graph.nodes if memory in node.shows and node.has_errors and memory.has_errors]
    return {viewer: f"{viewer.name}_error" for viewer in viewers}


class Viewers:
    """The links between a `memory` and the layers that show it.

    Attributes:
        statements: With which the memory shows its output.
        stored_errors: The variables that must be set to a viewer's `delta` in each step, with their groups.
    """

    def __init__(self, memory: Layer, viewers: Sequence[Layer]) -> None:
        self.statements: list[Statement] = []
        self.stored_errors: list[tuple[NeuronGroup, str]] = []
        self._memory, errors = memory, error_inlets(memory.graph, memory.node)
        for viewer in viewers:
            for part, suffix in enumerate(("", "_im") if memory.node.is_complex else ("",)):
                index = self._index(viewer, part)
                handle = self._handle(f"to_{viewer.name}{suffix}", viewer, index)
                self.statements.append((handle, memory.heard(f"{viewer.node.shown}{suffix}")))
                if viewer.node in errors:
                    link = linked_var(viewer.group, self._stored_error(viewer), index=index)
                    setattr(memory.group, f"{errors[viewer.node]}{suffix}", link)

    def _index(self, viewer: Layer, part: int) -> np.ndarray | None:
        """Each neuron's place in the viewer. None if that shows nothing else, so that the copying runs in vectors."""
        (batch, size), shown = self._memory.shape, viewer.node.shows
        if viewer.node.size == size:
            return None
        first = sum(node.width for node in shown[: shown.index(self._memory.node)]) + part * size
        return np.add.outer(first + np.arange(batch) * viewer.node.size, np.arange(size)).ravel()

    def _handle(self, name: str, viewer: Layer, index: np.ndarray | None) -> str:
        """A name in the memory for the viewer's variable that it sets."""
        variables, port = self._memory.group.variables, "r" if viewer.activation == "u" else "u"
        if index is not None:
            variables.add_array(f"{name}_index", len(index), values=index, **FIXED_INDEX)
        variables.add_reference(name, viewer.group, port, index="_idx" if index is None else f"{name}_index")
        return name

    def _stored_error(self, viewer: Layer) -> str:
        """A link to a subexpression would look its constants up in the memory, so the viewer computes it."""
        group, name = viewer.group, f"delta_for_{self._memory.name}"
        if "delta" not in group.equations.subexpr_names:
            return "delta"
        if name not in group.variables:
            group.variables.add_array(name, len(group), dtype=group.variables["delta"].dtype)
            self.stored_errors.append((group, name))
        return name
