// The matrix product with which synapses catch up on a backlog of time steps.
#pragma once
#include "matrix.h"

namespace bf {

// c[PRE × POST] += scale · the sum of the outer products of the first `depth` rows of a[MOST × PRE] and b[MOST × POST].
// A b of zeros is skipped, as are the errors while nothing is scored.
template <class T, int PRE, int POST, int MOST>
__attribute__((noinline)) void add_outer_products(const T* a, const T* b, int depth, T* c, T scale, int part, int parts) {
    const int64_t size = int64_t(depth) * POST;
    int64_t k = 0;
    while (k < size && !bits(load(b + k, size - k < LANES<T> ? size - k : LANES<T>) != 0)) k += LANES<T>;
    if (k < size) Product<T, PRE, POST, MOST, 1, PRE, ROW_MAJOR, false>::add_first(depth, a, b, c, scale, part, parts);
}

}  // namespace bf
