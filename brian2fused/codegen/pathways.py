"""The kernel of a synaptic pathway: queue this step's spikes by their delays, then run those that are due."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from .groups import events
from .kernel import Kernel, nest
from .statements import Body, Code

RANGES = 15  # in a chunk, whose row is: the next chunk, the count, and each range's begin and end (see include/queue.h)
NOW, FREE, SPARE = range(3)


class Pathway(Kernel):
    """Keeps the spike queue in arrays during a run, and in Brian's own queue between runs."""

    pathway: Any

    def _sort_synapses(self) -> int:
        """By source and delay, into runs that share both. Returns the longest delay in steps."""
        pathway = self.pathway
        sources = pathway.synapse_sources.get_value() - pathway.source.start
        steps = (pathway._delays.get_value().astype(float) / pathway.source.clock.dt_ + 0.5).astype(np.int32)
        if steps.min(initial=0) < 0:
            raise ValueError(f"'{pathway.name}' has a negative delay. Delays must be zero or more.")
        longest = int(steps.max(initial=0))
        keys = sources.astype(np.int64) * (longest + 1) + steps
        self.synapses = np.argsort(keys, kind="stable").astype(np.int32)
        keys = keys[self.synapses]
        starts = np.flatnonzero(np.diff(keys, prepend=-1))
        self.run_starts = np.append(starts, len(keys)).astype(np.int32)
        run_sources, self.run_delays = (part.astype(np.int32) for part in np.divmod(keys[starts], longest + 1))
        self.first_run = np.searchsorted(run_sources, np.arange(len(pathway.source) + 1)).astype(np.int32)
        return longest

    def import_state(self) -> None:
        longest = self._sort_synapses()
        offset, waiting = self.pathway.queue._full_state()
        waiting = [*waiting[offset:], *waiting[:offset]]
        self.slots = np.full((max(len(waiting), longest + 1), 2), -1, np.int32)
        self.books = np.array([0, -1, 0], np.int32)
        places, blocks, used = np.argsort(self.synapses), [np.zeros((0, 2 + 2 * RANGES), np.int32)], 0
        for slot, synapses in enumerate(waiting):
            if len(synapses):
                blocks.append(_chunks(places[np.asarray(synapses)], used))
                self.slots[slot] = used, used + len(blocks[-1]) - 1
                used += len(blocks[-1])
        self.chunks = np.concatenate(blocks)
        self._grow()

    def _waiting(self, slot: int) -> list[int]:
        synapses, chunk = [], self.slots[slot, 0]
        while chunk >= 0:
            chunk, count, *edges = self.chunks[chunk].tolist()
            for begin, end in zip(edges[: 2 * count : 2], edges[1::2], strict=False):
                synapses += self.synapses[begin:end].tolist()
        return synapses

    def export_state(self) -> None:
        waiting = [self._waiting(slot) for slot in range(len(self.slots))]
        self.pathway.queue._restore_from_full_state((int(self.books[NOW]), waiting))

    def _grow(self) -> None:
        """Doubles the pool."""
        old = len(self.chunks)
        added = np.zeros((max(old, 16), self.chunks.shape[1]), np.int32)
        added[:, 0] = [*range(old + 1, old + len(added)), self.books[FREE]]
        self.chunks = np.concatenate([self.chunks, added])
        self.books[FREE], self.books[SPARE] = old, self.books[SPARE] + len(added)

    def make_room(self) -> None:
        self._grow()
        self.bind()


def _chunks(places: np.ndarray, first: int) -> np.ndarray:
    """A list of chunks, numbered from `first`, that holds these places among the sorted synapses."""
    breaks = np.flatnonzero(np.diff(places) != 1) + 1
    ranges = np.stack([places[np.append(0, breaks)], places[np.append(breaks - 1, -1)] + 1], axis=1)
    count = -(-len(ranges) // RANGES)
    chunks = np.zeros((count, 2 + 2 * RANGES), np.int32)
    chunks[:, 0], chunks[:, 1] = (
        [*range(first + 1, first + count), -1],
        np.minimum(len(ranges) - RANGES * np.arange(count), RANGES),
    )
    chunks[:, 2:] = np.resize(ranges, (count, 2 * RANGES))
    return chunks


def pathway(kernel: Pathway, code: Code, options: Mapping[str, Any]) -> None:
    path = kernel.pathway = options["pathway"]
    kernel.further_headers.append("queue.h")
    space, count = events(kernel, path.source.variables[path.eventspace_name])
    names = ("synapses", "run_starts", "run_delays", "first_run", "books", "slots", "chunks")
    synapses, starts, delays, first, books, slots, chunks = (
        kernel.pointer(name, np.int32, functools.partial(getattr, kernel, name)) for name in names
    )
    ring = kernel.integer("ring", lambda: len(kernel.slots))
    start, stop = kernel.integer("start", lambda: path.source.start), kernel.integer("stop", lambda: path.source.stop)
    body = Body(kernel, code)
    kernel.lines += f"""\
typedef bf::SpikeQueue Queue;
Queue queue{{*(Queue::Books*){books}, (Queue::Slot*){slots}, (Queue::Chunk*){chunks}, {ring}}};
auto for_each_source = [&](auto visit) {{
    for (int32_t spike = 0; spike < {count}; spike++)
        if ({space}[spike] >= {start} && {space}[spike] < {stop}) visit({first} + {space}[spike] - {start});
}};
int64_t runs = 0;
for_each_source([&](const int32_t* first) {{ runs += first[1] - first[0]; }});
if (!queue.has_room(runs)) return bf::NEEDS_ROOM;
for_each_source([&](const int32_t* first) {{
    for (int32_t run = first[0]; run < first[1]; run++) queue.push({delays}[run], {{{starts}[run], {starts}[run + 1]}});
}});
const Queue::Slot due = queue.advance();
if (due.first < 0) return bf::OK;""".splitlines()
    each_synapse = nest(
        "for (int64_t k = range.begin; k < range.end; k++) {", [f"const int64_t _idx = {synapses}[k];", *body.inside]
    )
    each_range = nest(
        "for (int32_t place = 0; place < queue.chunks[chunk].count; place++) {",
        ["const Queue::Range range = queue.chunks[chunk].ranges[place];", *each_synapse],
    )
    each_chunk = nest("for (int32_t chunk = due.first; chunk >= 0; chunk = queue.release(chunk)) {", each_range)
    kernel.lines += [*body.before, *each_chunk]
