"""The kernel of a `SpatialNeuron`'s cable equation.

An implicit step is a linear system on a tree, whose nodes are the compartments and the points at which sections meet.
Hines's elimination solves it in one pass from the tips to the root and one back. Nodes lie in the order of their depth,
so that neighbours in memory belong to different branches, and the processor works on several at once.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from .kernel import Kernel, aligned_zeros, nest
from .statements import Body, Code


class Cable(Kernel):
    """Takes the tree from the coefficients that Brian works out before each run."""

    variables: Mapping[str, Any]

    def import_state(self) -> None:
        get = {name: np.asarray(self.variables[name].get_value()) for name in _FROM_BRIAN}
        size, first, last = len(get["_ab_star1"]), get["_starts"], get["_ends"] - 1
        above, own = size + get["_morph_parent_i"], size + 1 + np.arange(len(first))  # each section's two points
        count = own[-1] + 1
        # Each node's row is: diagonal*x + upward*(its parent's x) + the sum of downward*x over its children = source.
        parents, (diagonal, upward, downward) = np.arange(count) - 1, np.zeros((3, count))
        diagonal[:size], upward[1:size], downward[1:size] = (
            get["_ab_star1"],
            get["_ab_star2"][:-1],
            get["_ab_star0"][1:],
        )
        outward = np.append(1.0, get["_invr0"][1:])  # the root's end is sealed
        parents[first], upward[first], downward[first] = above, -get["_b_minus"][first], -outward
        parents[own], upward[own], downward[own] = last, -get["_invrn"], -get["_b_plus"][last]
        diagonal[own] = get["_invrn"]
        np.add.at(diagonal, above, outward)
        depths = np.zeros(count, int)
        for begin, end, point, below in zip(first, last + 1, above, own, strict=True):
            depths[begin:end] = depths[point] + 1 + np.arange(end - begin)
            depths[below] = depths[end - 1] + 1
        order = np.argsort(depths, kind="stable")
        self.places = np.argsort(order).astype(np.int32)
        self.parents = self.places[parents[order]]
        self.passive, self.upward, self.downward = diagonal[order], upward[order], downward[order]
        self.diagonal, self.sources = np.zeros((2, count))


_FROM_BRIAN = (
    "_ab_star0",
    "_ab_star1",
    "_ab_star2",
    "_b_plus",
    "_b_minus",
    "_invr0",
    "_invrn",
    "_starts",
    "_ends",
    "_morph_parent_i",
)


def cable(kernel: Cable, code: Code, options: Mapping[str, Any]) -> None:
    kernel.variables, size = code.variables, int(code.variables["N"].item())
    body = Body.fastest(kernel, code, size, size)
    dtype = np.float32 if body.lane == "float" else np.float64
    conductance, current = (kernel.buffer(name, aligned_zeros(size, dtype)) for name in ("conductance", "current"))
    stores = [
        f"bf::store({array} + _idx, {body.numbers(name)}, _n);"
        if body.lane
        else f"{array}[_idx] = {body.numbers(name)};"
        for array, name in ((conductance, "_gtot"), (current, "_I0"))
    ]
    places, parents = (
        kernel.pointer(name, np.int32, functools.partial(getattr, kernel, name)) for name in ("places", "parents")
    )
    passive, upward, downward, diagonal, source = (
        kernel.pointer(name, float, functools.partial(getattr, kernel, name))
        for name in ("passive", "upward", "downward", "diagonal", "sources")
    )
    v, capacitance, dt = (kernel.array(code.variables[name]) for name in ("v", "Cm", "dt"))
    v, capacitive = (kernel.array(code.variables[name], written=True) for name in ("v", "Ic"))
    count, nodes = kernel.integer("count", lambda: size), kernel.integer("nodes", lambda: len(kernel.places))
    each = f"for (int64_t k = 0; k < {count}; k++) {{"
    kernel.lines += [
        *body.before,
        *body.loop("0", count, stores),
        f"const double per_step = 1 / {dt}[0];",
        f"for (int64_t k = 0; k < {nodes}; k++) {diagonal}[k] = {passive}[k], {source}[k] = 0;",
        *nest(
            each,
            [
                f"{diagonal}[{places}[k]] -= {conductance}[k];",
                f"{source}[{places}[k]] = -{capacitance}[k] * per_step * {v}[k] - {current}[k];",
            ],
        ),
        *nest(
            f"for (int64_t k = {nodes} - 1; k > 0; k--) {{",
            [
                f"const double inverse = 1 / {diagonal}[k];",
                f"{diagonal}[k] = {upward}[k] * inverse, {source}[k] *= inverse;",
                f"{diagonal}[{parents}[k]] -= {downward}[k] * {diagonal}[k];",
                f"{source}[{parents}[k]] -= {downward}[k] * {source}[k];",
            ],
        ),
        f"{source}[0] /= {diagonal}[0];",
        f"for (int64_t k = 1; k < {nodes}; k++) {source}[k] -= {diagonal}[k] * {source}[{parents}[k]];",
        *nest(
            each,
            [
                f"{capacitive}[k] = {capacitance}[k] * per_step * ({source}[{places}[k]] - {v}[k]);",
                f"{v}[k] = {source}[{places}[k]];",
            ],
        ),
    ]
