// Loops over the synapses between two layers, a vector at a time, for kernels that do several things with each weight.
// The visitor gets a place, which reads the neurons' values for the vector's lanes and adds terms onto their sums.
#pragma once
#include "vector_math.h"

namespace bf {

// The sum over a row. A vector at its end may also hold the first terms of the next.
template <class T> struct RowSum {
    Vector<T> now, next;
    BF_INLINE T finish() {
        const T sum = total(now);
        now = next, next = Vector<T>{};
        return sum;
    }
};

// Each thread sums onto post-synaptic rows of its own, whose padding continues with the row's first neurons.
template <class T, int POST, int BATCH> struct PostRows {
    static constexpr int L = LANES<T>;
    static constexpr int64_t STRIDE = ceil_div(POST, 16) * 16 + 16, SIZE = BATCH * STRIDE;

    static BF_INLINE T* for_summing(T* rows, int part) {
        rows += part * SIZE;
        for (int64_t k = 0; k < SIZE; k += L) store(rows + k, Vector<T>{});
        return rows;
    }

    static BF_INLINE void collect(const T* rows, T* out, int part, int parts) {
        for (int64_t b = 0; b < BATCH; b++)
            sweep<T>(share(POST, part, parts), share(POST, part + 1, parts), [&](int64_t j, int n) BF_LAMBDA {
                Vector<T> sum{};
                for (const T* row = rows + b * STRIDE; row < rows + parts * SIZE; row += SIZE)
                    sum += j == 0 ? load(row) + load(row + POST) : load(row + j);
                store(out + b * POST + j, sum, n);
            });
    }
};

// Rows are seldom whole vectors, and loads across cache lines would take half as long again. So the weights are taken
// as one long array, and a vector may hold the end of one row and the start of the next.
template <class T, int PRE, int POST, int BATCH> struct AllPairs : PostRows<T, POST, BATCH> {
    typedef Vector<T> V;
    typedef PostRows<T, POST, BATCH> Rows;
    static constexpr int L = LANES<T>;

    struct Within {
        int64_t i, j;
        BF_INLINE V pre(const T* values, int64_t b) const { return splat<V>(values[b * PRE + i]); }
        BF_INLINE V post(const T* rows, int64_t b) const { return load(rows + b * Rows::STRIDE + j); }
        BF_INLINE void add_to_pre(RowSum<T>& sum, V x) const { sum.now += x; }
        BF_INLINE void add_to_post(T* rows, int64_t b, V x) const { store(rows + b * Rows::STRIDE + j, post(rows, b) + x); }
    };

    struct AtTheEnd : Within {
        int64_t below;
        Mask<V> own, used;
        BF_INLINE V pre(const T* values, int64_t b) const { return own ? Within::pre(values, b) : splat<V>(values[b * PRE + below]); }
        BF_INLINE void add_to_pre(RowSum<T>& sum, V x) const { sum.now += own ? x : V{}, sum.next = own ? V{} : x; }
        BF_INLINE void add_to_post(T* rows, int64_t b, V x) const { Within::add_to_post(rows, b, used ? x : V{}); }
    };

    struct Short : AtTheEnd {
        BF_INLINE V pre(const T* values, int64_t b) const { return Within::pre(values, b); }
        BF_INLINE void add_to_pre(RowSum<T>& sum, V x) const { sum.now += this->own ? x : V{}; }
    };

    static BF_INLINE const T* for_reading(const T* values, T* rows, int part) {
        if constexpr (POST % L == 0 && BATCH == 1) return values;
        rows += part * Rows::SIZE;
        for (int64_t b = 0; b < BATCH; b++, values += POST) {
            T* const row = rows + b * Rows::STRIDE;
            sweep<T>(0, POST, [&](int64_t j, int n) BF_LAMBDA { store(row + j, load(values + j, n)); });
            store(row + POST, load(values, least(L, POST)));
        }
        return rows;
    }

    template <class Visit, class EndRow> static BF_INLINE void over(Visit visit, EndRow end_row, int part, int parts) {
        const int64_t first = share(PRE, part, parts), end = share(PRE, part + 1, parts);
        for (int64_t i = first, k = first * POST; i < end; i++) {
            if constexpr (POST < L) visit(Short{{{i, 0}, i, first_lanes<T>(POST), first_lanes<T>(POST)}}, i * POST, POST);
            else {
                int64_t j = k - i * POST;
                _Pragma("GCC unroll 2") for (; j + L <= POST; j += L, k += L) visit(Within{i, j}, k, L);
                if constexpr (POST % L > 0) if (j < POST) {
                    const bool last = i + 1 == end;
                    const int n = last ? POST - j : L;
                    visit(AtTheEnd{{i, j}, last ? i : i + 1, first_lanes<T>(POST - j), first_lanes<T>(n)}, k, n);
                    k += L;
                }
            }
            end_row(i);
        }
    }
};

// Only the listed synapses, which are sorted by row. `columns` may be read for a vector beyond its end.
template <class T, int PRE, int POST, int BATCH> struct ListedPairs : PostRows<T, POST, BATCH> {
    typedef Vector<T> V;
    static constexpr int L = LANES<T>;
    const int32_t *starts, *columns;

    BF_INLINE ListedPairs(const int32_t* starts, const int32_t* columns) : starts(starts), columns(columns) {}

    struct Place {
        int64_t i;
        const int32_t* columns;
        int n;
        BF_INLINE V pre(const T* values, int64_t b) const { return splat<V>(values[b * PRE + i]); }
        BF_INLINE V post(const T* values, int64_t b) const {
            V x;
            BF_UNROLL for (int k = 0; k < L; k++) x[k] = values[b * POST + columns[k]];
            return x;
        }
        BF_INLINE void add_to_pre(RowSum<T>& sum, V x) const { sum.now += first_lanes<T>(n) ? x : V{}; }
        BF_INLINE void add_to_post(T* rows, int64_t b, V x) const {
            alignas(64) T lanes[L];
            store(lanes, first_lanes<T>(n) ? x : V{});
            BF_UNROLL for (int k = 0; k < L; k++) rows[b * ListedPairs::STRIDE + columns[k]] += lanes[k];
        }
    };

    static BF_INLINE const T* for_reading(const T* values, T*, int) { return values; }

    template <class Visit, class EndRow> BF_INLINE void over(Visit visit, EndRow end_row, int part, int parts) const {
        for (int64_t i = portion(PRE, part, parts), end = portion(PRE, part + 1, parts); i < end; i++) {
            for (int64_t k = starts[i], stop = starts[i + 1]; k < stop; k += L) {
                const int n = least(L, stop - k);
                visit(Place{i, columns + k, n}, k, n);
            }
            end_row(i);
        }
    }
};

// For listed synapses and a large batch, the lanes are copies. `turned` holds each neuron's copies side by side.
template <class T, int N, int BATCH> struct SideBySide {
    static constexpr int L = LANES<T>;
    static constexpr int64_t STRIDE = ceil_div(BATCH, 16) * 16, SIZE = N * STRIDE;

    static void turn(const T* values, T* turned, int part, int parts) {
        sweep<T>(share(N, part, parts), share(N, part + 1, parts), [&](int64_t i, int n) {
            for (int64_t b = 0; b < BATCH; b += L) {
                Vector<T> square[L];
                BF_UNROLL for (int r = 0; r < L; r++) square[r] = b + r < BATCH ? load(values + (b + r) * N + i, n) : Vector<T>{};
                transpose(square);
                BF_UNROLL for (int r = 0; r < L; r++) if (r < n) store(turned + (i + r) * STRIDE + b, square[r]);
            }
        });
    }

    // Adds up `count` turned arrays, and leaves them zero.
    static void turn_back(T* turned, int count, T* values, int part, int parts) {
        sweep<T>(share(N, part, parts), share(N, part + 1, parts), [&](int64_t i, int n) {
            for (int64_t b = 0; b < BATCH; b += L) {
                Vector<T> square[L] = {};
                for (T* corner = turned + i * STRIDE + b; corner < turned + count * SIZE; corner += SIZE) {
                    BF_UNROLL for (int r = 0; r < L; r++) if (r < n) square[r] += load(corner + r * STRIDE), store(corner + r * STRIDE, Vector<T>{});
                }
                transpose(square);
                BF_UNROLL for (int r = 0; r < L; r++) if (b + r < BATCH) store(values + (b + r) * N + i, square[r], n);
            }
        });
    }
};

}  // namespace bf
