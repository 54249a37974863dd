"""What a task hands to the runner."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from brian2 import NeuronGroup

from brian2fused.dense.synapses import gains_from_a_list
from networks import Circuit
from networks.build import LayeredNetwork
from neuron_models import InputError

from ..storage.memory import check_memory
from .settings import MOST_STEPS, RunSettings

Variables = dict[str, xr.Variable]


@dataclass
class Experiment:
    """A circuit that is ready to run, and the functions that read its results. A protocol's own code returns one.

    The circuit's signals must include `tracing`, which is 1 during the stretch that figures show. If they include
    `finished`, the run ends early once that is 1. None of the functions takes an argument, except `record`.

    Args:
        circuit: The `Circuit` with all Brian objects of the run.
        networks: The layered networks in it. Their stability is checked, and `lag=True` measures their errors.
        steps: The length of the run, in time steps.
        epoch_steps: The number of time steps within which a divergence is noticed, usually those of one sequence.
        status: A function that returns two things for the progress bar: the share of the run that is done, or None to
            take that from the time; and a short text.
        collect: A function that is called after the run, and returns two mappings from names to `labelled` values: the
            single numbers that become the result's `metrics`, and its other variables.
        remedy: The advice with which the error ends if the run diverges.
        serve: A function that is called every `epoch_steps`, to exchange values with a world outside Brian, such as a
            Gymnasium environment. By default there is none.
        at_rest: A function that says whether that world is between two episodes. A checkpoint waits until it is. By
            default it always is.
        close: A function that is called at the end, even after an error, to close that world. By default it does
            nothing.
        afterwards: A function that returns further variables which need runs of their own. It is called once this run
            has left its back end. By default there are none.
        record: A function that records a layer's variable in the task's own way. It gets the group and the variable's
            name, and returns the function that reads the recording after the run. By default a `StateMonitor` samples
            every `record_interval`.
        tested_steps: For each (sequence, copy), how many steps from its start belong to the test. By default, all
            steps in which `tracing` is 1 do.
    """

    circuit: Circuit
    networks: Sequence[LayeredNetwork]
    steps: int
    epoch_steps: int
    status: Callable[[], tuple[float | None, str]]
    collect: Callable[[], tuple[Variables, Variables]]
    remedy: str = "Try a lower learning rate or a smaller dt."
    serve: Callable[[], None] | None = None
    at_rest: Callable[[], bool] = field(default=lambda: True)
    close: Callable[[], None] = field(default=lambda: None)
    afterwards: Callable[[], Variables] = field(default=lambda: {})
    record: Callable[[NeuronGroup, str], Callable[[], xr.Variable]] | None = None
    tested_steps: np.ndarray | None = None


def check_size(settings: RunSettings, sizes: Sequence[int], batch: int, steps: int, other_values: float = 0) -> None:
    """Refuse a run that cannot fit, before anything is allocated."""
    if steps > MOST_STEPS:
        raise InputError(
            f"The run would take {steps:,} steps, and the limit is {MOST_STEPS:,}. Shorten it, or use a larger dt."
        )
    matrices, listed = {(k, k + 1): pre * post for k, (pre, post) in enumerate(itertools.pairwise(sizes))}, 0
    for connection in getattr(settings, "connections", ()):
        if not connection.has_names and max(connection.source, connection.target) < len(sizes):
            delay = float(connection.delay / settings.dt) if connection.is_delayed else 0
            other_values += delay * batch * sizes[connection.source] / 4
            shape, density = (sizes[connection.source], sizes[connection.target]), connection.density
            is_listed = isinstance(density, float) and gains_from_a_list(shape, density)
            matrices[connection.source, connection.target] = round(math.prod(shape) * (density if is_listed else 1))
            listed += math.prod(shape) * is_listed
    copies = 1 if settings.backend in ("fused", "cuda_standalone") else batch
    width = 4 if settings.precision == "float32" else 8
    needed = (24 + 14 * width) * sum(matrices.values()) + 40 * width * batch * sum(sizes) + 48 * other_values
    needed += 80 * copies * sum(matrices.values()) * (settings.backend in ("numpy", "cpp_standalone"))
    needed += (4 + 3 * width) * listed  # their masks, and the matrices of the result
    what = f"Layers of {' '.join(map(str, sizes))} at batch {batch} on '{settings.backend}'"
    check_memory(needed, what, "Use smaller layers or a smaller batch.")
    if max(max(matrices.values()) * copies, max(sizes) * batch, other_values) >= 2**31:
        raise InputError(f"{what} need an array of over {2**31:,} values, which is Brian's limit. Use smaller ones.")
