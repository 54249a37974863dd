"""The kernel of a synaptic pathway: queue this step's spikes by their delays, then run those that are due."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .groups import events
from .kernel import Kernel, nest
from .statements import Body, Code


class Pathway(Kernel):
    """Keeps the spike queue in arrays during a run, and in Brian's own queue between runs."""

    pathway: Any

    def import_state(self) -> None:
        pathway = self.pathway
        sources = pathway.synapse_sources.get_value() - pathway.source.start
        self.synapses = np.argsort(sources, kind="stable").astype(np.int32)
        self.first = np.searchsorted(sources[self.synapses], np.arange(len(pathway.source) + 1)).astype(np.int64)
        steps = (pathway._delays.get_value().astype(float) / pathway.source.clock.dt_ + 0.5).astype(np.int32)
        if steps.min(initial=0) < 0:
            raise ValueError(f"'{pathway.name}' has a negative delay. Delays must be zero or more.")
        self.delays = np.ascontiguousarray(np.broadcast_to(steps, sources.shape)[self.synapses])
        offset, slots = pathway.queue._full_state()
        slots = [*slots[offset:], *slots[:offset]]
        self.offset = np.zeros(1, np.int64)
        self.lengths = np.zeros(max(len(slots), steps.max(initial=0) + 1), np.int64)
        self.slots = np.zeros((len(self.lengths), max(64, *map(len, slots))), np.int32)
        for position, waiting in enumerate(slots):
            self.lengths[position] = len(waiting)
            self.slots[position, : len(waiting)] = waiting

    def export_state(self) -> None:
        waiting = [slot[:length].tolist() for slot, length in zip(self.slots, self.lengths, strict=True)]
        self.pathway.queue._restore_from_full_state((int(self.offset[0]), waiting))

    def make_room(self) -> None:
        self.slots = np.concatenate([self.slots, np.zeros_like(self.slots)], axis=1)
        self.bind()


def pathway(kernel: Pathway, code: Code, options: Mapping[str, Any]) -> None:
    path = kernel.pathway = options["pathway"]
    space, count = events(kernel, path.source.variables[path.eventspace_name])
    synapses = kernel.pointer("synapses", np.int32, lambda: kernel.synapses)
    first = kernel.pointer("first", np.int64, lambda: kernel.first)
    delays = kernel.pointer("delays", np.int32, lambda: kernel.delays)
    offset = kernel.pointer("offset", np.int64, lambda: kernel.offset)
    lengths = kernel.pointer("lengths", np.int64, lambda: kernel.lengths)
    slots = kernel.pointer("slots", np.int32, lambda: kernel.slots)
    ring = kernel.integer("ring", lambda: len(kernel.lengths))
    capacity = kernel.integer("capacity", lambda: kernel.slots.shape[1])
    start, stop = kernel.integer("start", lambda: path.source.start), kernel.integer("stop", lambda: path.source.stop)
    body = Body(kernel, code)
    due = [f"const int64_t _idx = {slots}[now * {capacity} + k];", *body.inside]
    kernel.lines += f"""\
const int64_t now = {offset}[0];
auto for_each_synapse = [&](auto visit) {{
    for (int32_t spike = 0; spike < {count}; spike++) {{
        const int64_t source = {space}[spike];
        if (source < {start} || source >= {stop}) continue;
        for (int64_t k = {first}[source - {start}], end = {first}[source - {start} + 1]; k < end; k++)
            visit(now + {delays}[k] - (now + {delays}[k] >= {ring} ? {ring} : 0), {synapses}[k]);
    }}
}};
bool full = false;
for_each_synapse([&](int64_t slot, int32_t synapse) {{
    const int64_t place = {lengths}[slot]++;
    if (place < {capacity}) {slots}[slot * {capacity} + place] = synapse;
    else full = true;
}});
if (full) {{
    for_each_synapse([&](int64_t slot, int32_t) {{ {lengths}[slot]--; }});
    return bf::NEEDS_ROOM;
}}
const int64_t due = {lengths}[now];
{lengths}[now] = 0;
{offset}[0] = now + 1 == {ring} ? 0 : now + 1;
if (due == 0) return bf::OK;""".splitlines()
    kernel.lines += [*body.before, *nest("for (int64_t k = 0; k < due; k++) {", due)]
