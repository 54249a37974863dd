"""What a task hands to the runner."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import psutil
import xarray as xr

from networks import Circuit, FeedforwardNetwork
from neuron_models import InputError

from .settings import MOST_STEPS, Settings

Variables = dict[str, xr.Variable]


@dataclass
class Experiment:
    """A circuit that is ready to run. Its signals include `tracing`, 1 during the stretch that figures show.

    If they include `finished`, the run ends early once that is 1.
    """

    circuit: Circuit
    networks: Sequence[FeedforwardNetwork]  # those whose errors can be measured
    steps: int
    epoch_steps: int  # a divergence is noticed within this many steps
    status: Callable[[], tuple[float | None, str]]  # the share that is done, if time does not tell; and the loss
    collect: Callable[[], tuple[Variables, Variables]]  # the single figures, and the other variables
    remedy: str = "Try a lower learning rate or a smaller dt."
    # An outside world is served every `epoch_steps`. A checkpoint waits until it is at rest.
    serve: Callable[[], None] | None = None
    at_rest: Callable[[], bool] = field(default=lambda: True)


def check_size(settings: Settings, sizes: Sequence[int], batch: int, steps: int, other_values: float = 0) -> None:
    """Refuse a run that cannot fit, before anything is allocated."""
    if steps > MOST_STEPS:
        raise InputError(
            f"The run would take {steps:,} steps, and the limit is {MOST_STEPS:,}. Shorten it, or use a larger dt."
        )
    matrices = [pre * post for pre, post in itertools.pairwise(sizes)]
    copies = 1 if settings.backend == "fused" else batch
    width = 4 if settings.precision == "float32" else 8
    needed = (24 + 14 * width) * sum(matrices) + 40 * width * batch * sum(sizes) + 48 * other_values
    needed += 80 * copies * sum(matrices) * (settings.backend != "fused")
    what = f"Layers of {' '.join(map(str, sizes))} at batch {batch} on '{settings.backend}'"
    check_memory(needed, what, "Use smaller layers or a smaller batch.")
    if max(max(matrices) * copies, max(sizes) * batch, other_values) >= 2**31:
        raise InputError(f"{what} need an array of over {2**31:,} values, which is Brian's limit. Use smaller ones.")


def check_memory(needed: float, what: str, remedy: str) -> None:
    total: Any = psutil.virtual_memory().total
    if needed > total:
        raise InputError(
            f"{what} need about {needed / 1e9:,.1f} GB of memory, and this machine has {total / 1e9:.1f} GB. {remedy}"
        )
