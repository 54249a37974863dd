// The spikes in flight on one pathway. Its memory follows their number: each step of delay has a list of chunks from one pool.
#pragma once
#include "kernel.h"

namespace bf {

// Mirrored by codegen/pathways.py. A run is some synapses with one source and one delay: a range of the sorted synapses.
struct SpikeQueue {
    struct Range { int32_t begin, end; };
    struct Chunk { int32_t next, count; Range ranges[15]; };
    struct Slot { int32_t first, last; };  // chunks; -1 if there is none
    struct Books { int32_t now, free, spare; };  // the present slot, the first free chunk, and their number

    Books& books;
    Slot* slots;
    Chunk* chunks;
    int64_t ring;

    BF_INLINE bool has_room(int64_t runs) const { return books.spare >= runs / 15 + (runs < ring ? runs : ring); }

    BF_INLINE void push(int64_t delay, Range range) {
        Slot& slot = slots[books.now + delay - (books.now + delay >= ring ? ring : 0)];
        if (slot.last < 0 || chunks[slot.last].count == 15) {
            const int32_t taken = books.free;
            books.free = chunks[taken].next, books.spare--;
            chunks[taken].next = -1, chunks[taken].count = 0;
            (slot.last < 0 ? slot.first : chunks[slot.last].next) = taken;
            slot.last = taken;
        }
        Chunk& chunk = chunks[slot.last];
        chunk.ranges[chunk.count++] = range;
    }

    // Takes the present slot's chunks out, and moves on by a step. They stay intact until the next push.
    BF_INLINE Slot advance() {
        const Slot due = slots[books.now];
        slots[books.now] = {-1, -1};
        books.now = books.now + 1 == ring ? 0 : books.now + 1;
        return due;
    }

    // Frees a chunk, and gives the one after it.
    BF_INLINE int32_t release(int32_t chunk) {
        const int32_t next = chunks[chunk].next;
        chunks[chunk].next = books.free;
        books.free = chunk, books.spare++;
        return next;
    }
};

}  // namespace bf
