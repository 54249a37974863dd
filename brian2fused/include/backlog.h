// The matrix products with which synapses catch up on a backlog of time steps.
#pragma once
#include "matrix.h"

namespace bf {

template <class T> BF_INLINE bool is_zero(const T* values, int64_t size) {
    for (int64_t k = 0; k < size; k += LANES<T>)
        if (bits(load(values + k, size - k < LANES<T> ? size - k : LANES<T>) != 0)) return false;
    return true;
}

template <class T> BF_INLINE bool is_finite(const T* values, int64_t size) {
    Mask<Vector<T>> found{};
    sweep<T>(0, size, [&](int64_t k, int n) BF_LAMBDA { found |= load(values + k, n) * 0 != 0; });
    return !bits(found);
}

// Kahan's sum. A slow decay from 1 would otherwise be rounded the same way in every step of every backlog.
template <class V> BF_INLINE void add_carefully(V& sum, V& lost, V term) {
    const V before = sum, added = term + lost;
    sum += added;
    lost = added - (sum - before);
}

// For each of some targets, c[PRE × POST] += scale · the sum of the outer products of the rows of a and b.
template <class T, int PRE, int POST, int MOST_ROWS> struct CatchingUp {
    static constexpr int L = LANES<T>;
    struct Target {
        const T* b;
        T* c;
        T scale;
    };

    template <int COUNT> static __attribute__((noinline)) void add(const T* a, int rows, const Target (&targets)[COUNT], int part, int parts) {
        int64_t used = 0;
        sweep<T>(0, int64_t(rows) * PRE, [&](int64_t k, int n) BF_LAMBDA { used += __builtin_popcount(bits(load(a + k, n) != 0)); });
        if (6 * used < int64_t(rows) * PRE) return one_by_one(a, rows, targets, share(PRE, part, parts), share(PRE, part + 1, parts));
        for (const Target& target : targets)
            if (!is_zero(target.b, int64_t(rows) * POST))  // as errors are, while nothing is scored
                Product<T, PRE, POST, MOST_ROWS, 1, PRE, ROW_MAJOR, false>::add_first(rows, a, target.b, target.c, target.scale, part, parts);
    }

  private:
    // For an a of spikes.
    template <int COUNT> static BF_INLINE void one_by_one(const T* a, int rows, const Target (&targets)[COUNT], int64_t first, int64_t end) {
        for (int64_t k = 0; k < rows; k++, a += PRE)
            sweep<T>(first, end, [&](int64_t start, int width) BF_LAMBDA {
                for (unsigned lanes = bits(load(a + start, width) != 0); lanes; lanes &= lanes - 1) {
                    const int64_t i = start + __builtin_ctz(lanes);
                    for (const Target& target : targets) {
                        const T factor = target.scale * a[i], *const b = target.b + k * POST;
                        T* const c = target.c + i * POST;
                        sweep<T>(0, POST, [&](int64_t j, int n) BF_LAMBDA { store(c + j, load(c + j, n) + factor * load(b + j, n), n); });
                    }
                }
            });
    }
};

}  // namespace bf
