"""What a task hands to the runner."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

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
    """A circuit that is ready to run. Its signals include `tracing`, 1 during the stretch that figures show.

    If they include `finished`, the run ends early once that is 1.

    Parameters
    ----------
    circuit : Circuit
    networks : sequence
        Those whose errors can be measured.
    steps, epoch_steps : int
        The length of the run, and the steps within which a divergence is noticed.
    status : function
        Gives the share that is done, or None if the time tells; and a text for the progress bar.
    collect : function
        Gives two mappings of `labelled` values after the run: the single numbers, and the other variables.
    remedy : str
        What to try if it diverges.
    serve, at_rest, close : functions, optional
        For an outside world. It is served every `epoch_steps`, a checkpoint waits until it is at rest, and it is
        closed in any case.
    afterwards : function, optional
        Gives further variables that need runs of their own, which can start only once this one has left its back end.
    record : function, optional
        Records a variable of a layer in the task's own way, and gives the function that reads it after the run.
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
