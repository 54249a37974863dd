"""Checks the objects of a circuit for mistakes that Brian would let pass, or would explain badly."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
from brian2 import BrianObject, Synapses
from brian2.synapses.synapses import SummedVariableUpdater

from neuron_models import InputError
from neuron_models.editing import identifiers
from neuron_models.errors import warn


def _check_sums(objects: Mapping[str, BrianObject]) -> None:
    takers: dict[tuple[object, int], str] = {}
    for obj in objects.values():
        for line in (inner for inner in obj.contained_objects if isinstance(inner, SummedVariableUpdater)):
            other = takers.setdefault((line.target_var, line.target.start), obj.name)
            if other != obj.name:
                raise InputError(
                    f"'{other}' and '{obj.name}' both sum onto '{line.target_var.name}' of '{line.target.name}', so "
                    "one would erase the other. Add the connection with connections=[Connection(source, target)], or "
                    "sum onto a variable of its own."
                )


def _copy_of(batches: Mapping[str, int], synapses: Synapses, side: str) -> np.ndarray | None:
    """For each synapse, the copy of the batch that its neuron is in; None if that group has one copy."""
    group = synapses.variables[f"_synaptic_{side}"], synapses.source if side == "pre" else synapses.target
    whole = group[1] if group[1].name in batches else getattr(group[1], "source", group[1])
    batch = batches.get(whole.name, 1)
    return None if batch == 1 else group[0].get_value() // (len(whole) // batch)


def _check_copies(batches: Mapping[str, int], synapses: Synapses) -> None:
    try:
        pre, post = (_copy_of(batches, synapses, side) for side in ("pre", "post"))
        mixes = pre is not None and post is not None and (pre != post).any()
    except NotImplementedError:  # a standalone device connects them later
        mixes = True
    if mixes:
        warn(
            f"'{synapses.name}' may join neurons of different trials: each layer holds all copies of the batch, one "
            "after another. Use connections=[Connection(1, 1)] or DenseSynapses, which keep the copies apart."
        )


def check_objects(objects: Mapping[str, BrianObject], batches: Mapping[str, int]) -> None:
    _check_sums(objects)
    for obj in objects.values():
        if isinstance(obj, Synapses):
            _check_copies(batches, obj)


def read_by(objects: Iterable[BrianObject]) -> set[str]:
    """The names that monitors record, and those that Brian's own synapses use."""
    names: set[str] = set()
    for obj in objects:
        names |= set(getattr(obj, "record_variables", ()))
        if isinstance(obj, Synapses):
            names |= obj.equations.identifiers | identifiers(*(pathway.code for pathway in obj._pathways))
    return names
