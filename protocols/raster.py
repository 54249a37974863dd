"""Draws the spikes that a run has recorded."""

from __future__ import annotations

from typing import Any

import numpy as np

from neuron_models.errors import InputError, unknown

from . import figures
from .storage.result import Result


def plot_raster(result: Result, layer: str | None = None, trial: int = 0, ax: Any = None) -> Any:
    """Draw a tick for each sample in which a neuron spiked, and return the figure or the given axes.

    Args:
        result: The result of a run with `record="memory1.spikes"`, or the same for other layers.
        layer: The name of the layer to draw. By default all that were recorded are drawn, one above the other.
        trial: The place of a trial in the test, from 0; or, for a run that is recorded throughout, of a copy in the
            batch.
        ax: Matplotlib axes to draw one layer on. By default a new figure is made.
    """
    layers = [str(name).removesuffix(".spikes") for name in result.data if str(name).endswith(".spikes")]
    if not layers:
        raise InputError(
            "This result has no spikes. Run or evaluate it with record='memory1.spikes', or another layer's."
        )
    if layer is not None and layer not in layers:
        raise unknown("layer with recorded spikes,", layer, layers)
    layers = layers if layer is None else [layer]
    drawn, axes = figures.panels(1, len(layers), ax, size=(7.5, 2.2))
    for name, axis in zip(layers, axes, strict=False):
        counts = result[f"{name}.spikes"]
        for across in [axis for axis in counts.dims[:-1] if axis == "trial" or str(axis).endswith("_copy")]:
            if not 0 <= trial < counts.sizes[across]:
                raise InputError(f"trial = {trial} is not among the {counts.sizes[across]} that were recorded.")
            counts = counts.isel({across: trial})
        clock = counts[counts.dims[0]]
        samples, neurons = np.nonzero(counts.values > 0)
        axis.vlines(clock.values[samples], neurons - 0.45, neurons + 0.45, color="black", linewidth=1)
        axis.set(xlim=(0, float(clock.max())), ylim=(-0.5, counts.shape[1] - 0.5), ylabel=f"neuron of {name}")
        axis.set_xlabel("time (s)" if clock.attrs.get("units") == "s" else str(clock.name))
    return drawn
