"""Advances a network a few steps at a time, without the cost of `Network.run`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from brian2 import Network, get_device, second
from brian2.devices.device import RuntimeDevice

from .device import FusedDevice


class Stepper:
    """Prepares `network` once, for a loop in which Python sets inputs and reads outputs between steps.

    Works on ``fused`` and on Brian's runtime device. Between steps the network may also be run, stored and restored.

    Args:
        network: The network, whose objects must share one clock. Those that are active now will run.
        namespace: The constants of its equations, which keep the values that they have now. By default there are only
            the groups' own namespaces.
    """

    def __init__(self, network: Network, namespace: Mapping[str, Any] | None = None) -> None:
        device = get_device()
        if not isinstance(device, RuntimeDevice):
            raise TypeError("A Stepper needs the 'fused' or the 'runtime' device: standalone code cannot pause.")
        network._clocks = {obj.clock for obj in network.sorted_objects}
        if len(network._clocks) != 1:
            raise ValueError(f"A Stepper needs one clock, but the network has {len(network._clocks)}.")
        (self._clock,) = network._clocks
        self._clock.set_interval(network.t, network.t + 0 * second)
        network.before_run(dict(namespace or {}))
        self._network = network
        self._objects = [obj for obj in network.sorted_objects if obj.active]
        self._device = device
        self._program = device.compile(network) if isinstance(device, FusedDevice) else None

    def advance(self, steps: int = 1) -> None:
        """Run the network further.

        Args:
            steps: The number of time steps, 1 by default.
        """
        if not isinstance(steps, int | np.integer) or steps < 0:
            raise ValueError(f"steps = {steps!r} is not possible. Use a whole number of time steps, 0 or more.")
        if self._program is not None:
            self._device.advance(self._program, steps)
            return
        timestep, t = (self._clock.variables[name].get_value() for name in ("timestep", "t"))
        for _ in range(steps):
            for obj in self._objects:
                obj.run()
            timestep += 1
            self._network.t_ = t[0] = timestep[0] * self._clock.dt_
