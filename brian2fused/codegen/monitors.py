"""Kernels for monitors. They record into buffers, which are emptied into Brian's arrays before Python looks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .groups import events
from .kernel import Kernel, nest
from .statements import Body, Code

BUFFERED_VALUES = 1 << 16


class Recorder(Kernel):
    """A kernel that appends rows to a monitor's variables."""

    def open(self, code: Code, columns: Mapping[str, tuple[int, ...]], most_rows: int) -> dict[str, str]:
        """Make a buffer for each variable, given the shape of its rows and the most rows that one step adds."""
        self._monitor = code.owner
        width = max((int(np.prod(shape)) for shape in columns.values()), default=1)
        capacity = most_rows + BUFFERED_VALUES // max(width, 1)
        self._filled = np.zeros(1, np.int64)
        self._buffers = {
            name: np.zeros((capacity, *shape), self._monitor.variables[name].dtype) for name, shape in columns.items()
        }
        limit = self.integer("limit", lambda: capacity - most_rows)
        self.lines += [
            f"int64_t& row = {self.buffer('filled', self._filled)}[0];",
            f"if (row > {limit}) return bf::NEEDS_ROOM;",
        ]
        return {name: self.buffer(f"recorded_{name}", values) for name, values in self._buffers.items()}

    def publish(self) -> None:
        rows = int(self._filled[0])
        if rows:
            variables = self._monitor.variables
            old = int(variables["N"].item())
            self._monitor.resize(old + rows)
            variables["N"].set_value(old + rows)
            for name, values in self._buffers.items():
                variables[name].get_value()[old:] = values[:rows]
            self._filled[0] = 0

    make_room = publish


def state_monitor(kernel: Recorder, code: Code, options: Mapping[str, Any]) -> None:
    indices, names = code.variables["_indices"], sorted(options["_recorded_variables"])
    buffers = kernel.open(code, {"t": (), **dict.fromkeys(names, (indices.size,))}, 1)
    body, width = Body(kernel, code), kernel.integer("width", indices.get_len)
    record = [f"{buffers[name]}[row * {width} + k] = {body.value(f'_to_record_{name}').code};" for name in names]
    each = [f"const int64_t _idx = {kernel.array(indices)}[k];", *body.inside, *record]
    kernel.lines += [
        *body.before,
        *nest(f"for (int64_t k = 0; k < {width}; k++) {{", each),
        f"{buffers['t']}[row++] = {kernel.array(code.variables['_clock_t'])}[0];",
    ]


def _for_each_event(kernel: Kernel, code: Code, space: Any, lines: list[str]) -> list[str]:
    """A loop over the events of the monitored (sub)group, whose first element is `start`."""
    pointer, count = events(kernel, space)
    start, stop = (kernel.integer(name, code.variables[name].item) for name in ("_source_start", "_source_stop"))
    select = [f"const int64_t _idx = {pointer}[k], start = {start};", f"if (_idx < start || _idx >= {stop}) continue;"]
    return nest(f"for (int32_t k = 0; k < {count}; k++) {{", [*select, *lines])


def event_monitor(kernel: Recorder, code: Code, options: Mapping[str, Any]) -> None:
    space, names = options["eventspace_variable"], sorted(options["record_variables"])
    buffers = kernel.open(code, dict.fromkeys(names, ()), space.size)
    body = Body(kernel, code)
    record = [f"{buffers[name]}[row] = {body.value(f'_to_record_{name}').code};" for name in names]
    each = [*body.inside, *record, f"{kernel.array(code.variables['count'], written=True)}[_idx - start]++;", "row++;"]
    kernel.lines += [*body.before, *_for_each_event(kernel, code, space, each)]


def rate_monitor(kernel: Recorder, code: Code, options: Mapping[str, Any]) -> None:
    buffers = kernel.open(code, {"t": (), "rate": ()}, 1)
    t, dt = (kernel.array(code.variables[name]) for name in ("_clock_t", "_clock_dt"))
    neurons = kernel.integer("neurons", code.variables["_num_source_neurons"].item)
    kernel.lines += [
        "double spikes = 0;",
        *_for_each_event(kernel, code, code.variables["_spikespace"], ["spikes++;"]),
        f"{buffers['rate']}[row] = spikes / {dt}[0] / {neurons};",
        f"{buffers['t']}[row++] = {t}[0];",
    ]
