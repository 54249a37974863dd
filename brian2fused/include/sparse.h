// Matrix products that skip the zeros of their first factor, such as the rates of silent neurons.
#pragma once
#include "simd.h"

namespace bf {

// c[M × N] (+)= scale · a[M × K] · b[K × N], with a(m, k) = a[m·A_ROW + k·A_STEP].
// One row of c is held in registers, and a panel of b in the first-level cache. That takes a load for every
// multiply-add, so it pays only if enough of a is zero. If b is not finite nothing is skipped, as 0·NaN is NaN.
template <class T, int M, int N, int K, int A_ROW, int A_STEP> class SparseProduct {
    static constexpr int L = LANES<T>, VECTORS = ceil_div(N, L), PADDED = VECTORS * L, LINE = 64 / sizeof(T);
    static constexpr int PANELS = ceil_div(VECTORS, VECTOR_BYTES == 64 ? 8 : 13);
    static constexpr int WIDTH = ceil_div(VECTORS, PANELS) * L, LAST = N - (PANELS - 1) * WIDTH;
    static constexpr int DEPTH = ceil_div(K, ceil_div(K, least(64, 26000 / (WIDTH * sizeof(T)))));
    static constexpr int HEIGHT = least(M, 256);
    static constexpr bool LARGE = int64_t(K) * N * sizeof(T) > 96 * 1024;

    // Bit k of found[m] says that a(m, k) is not zero.
    static BF_INLINE void find(const T* a, int rows, int depth, uint64_t* found) {
        if constexpr (A_STEP == 1) for (int m = 0; m < rows; m++) {
            uint64_t row = 0;
            sweep<T>(0, depth, [&](int64_t k, int n) BF_LAMBDA { row |= uint64_t(bits(load(a + int64_t(m) * A_ROW + k, n) != 0)) << k; });
            found[m] = row;
        } else sweep<T>(0, rows, [&](int64_t m, int n) BF_LAMBDA {
            Mask<Vector<T>> low{}, high{};  // a true lane is -1
            for (int64_t k = least(depth, 32) - 1; k >= 0; k--) low += low - (load(a + m + k * A_STEP, n) != 0);
            for (int64_t k = depth - 1; k >= 32; k--) high += high - (load(a + m + k * A_STEP, n) != 0);
            for (int lane = 0; lane < n; lane++) found[m + lane] = uint32_t(low[lane]) | uint64_t(high[lane]) << 32;
        });
    }

    // Returns whether a panel is finite, and may copy it into whole vectors.
    template <int COLUMNS, bool COPY = true> static BF_INLINE bool pack(const T* b, int depth, T* packed) {
        Vector<T> zeros[4] = {};
        for (int k = 0; k < depth; k++, b += N) {
            BF_UNROLL for (int v = 0; v < COLUMNS; v += L, packed += L) {
                const Vector<T> x = load(b + v, least(L, COLUMNS - v));
                zeros[v / L % 4] += x * T(0);
                if constexpr (COPY) store(packed, x);
            }
        }
        return !bits(zeros[0] + zeros[1] + zeros[2] + zeros[3] != 0);
    }

    // With `next`, a row of the next panel is fetched along with each row of c.
    template <int COLUMNS, bool PACKED = true>
    static BF_INLINE void panel(const T* a, const uint64_t* found, bool finite, int rows, int depth, const T* packed, T* c, T scale, bool add, const T* next) {
        constexpr int WIDE = ceil_div(COLUMNS, L);
        const uint64_t always = finite ? 0 : ~uint64_t(0) >> (64 - depth);
        for (int m = 0; m < rows; m++, a += A_ROW, c += N) {
            if (next && m < DEPTH) BF_UNROLL for (int v = 0; v < WIDTH + LINE; v += LINE) __builtin_prefetch(next + int64_t(m) * N + v, 0, 2);
            Vector<T> sum[WIDE] = {};
            for (uint64_t left = found[m] | always; left; left &= left - 1) {
                const int64_t k = __builtin_ctzll(left);
                const T factor = a[k * A_STEP], *row = packed + k * (PACKED ? WIDE * L : N);
                asm("" : "+r"(row));  // keeps the index out of the loads, where it costs Intel's cores a further step
                BF_UNROLL for (int v = 0; v < WIDE; v++) sum[v] += factor * load(row + v * L, PACKED ? L : least(L, COLUMNS - v * L));
            }
            BF_UNROLL for (int v = 0; v < WIDE; v++) {
                const int n = least(L, COLUMNS - v * L);
                store(c + v * L, add ? load(c + v * L, n) + scale * sum[v] : scale * sum[v], n);
            }
        }
    }

    // A copy pays only if its rows are used more than once, which they are not if a holds spikes.
    template <int COLUMNS>
    static BF_INLINE void pack_and_multiply(const T* a, const uint64_t* found, int rows, int depth, const T* b, T* packed, T* c, T scale, bool add, const T* next) {
        int used = 0;
        for (int m = 0; m < rows; m++) used += __builtin_popcountll(found[m]);
        if (M > 16 || used > depth) panel<COLUMNS>(a, found, pack<COLUMNS>(b, depth, packed), rows, depth, packed, c, scale, add, next);
        else if constexpr (M <= 16) panel<COLUMNS, false>(a, found, pack<COLUMNS, false>(b, depth, packed), rows, depth, b, c, scale, add, next);
    }

  public:
    static constexpr bool POSSIBLE = M >= 8 && K >= 8 && VECTORS >= 6;  // else copying b, or waiting on sums, costs more

    // Judged from the start of a, so that all threads agree.
    static BF_INLINE bool pays(const T* a) {
        constexpr int SAMPLE = (int64_t(M) * K < 512 ? M * K : 512) / L * L;
        Vector<T> zeros{};
        for (int k = 0; k < SAMPLE; k += L) zeros += from_mask<Vector<T>>(load(a + k) == 0);
        return total(zeros) > T(0.3) * SAMPLE;
    }

    // The part of the product that sums over k from `from` to `to`.
    static __attribute__((noinline)) void run(const T* a, const T* b, T* c, T scale, bool add, int from, int to, int part, int parts) {
        const bool by_panel = LARGE && PANELS >= 2 * parts;
        const int first = by_panel ? portion(PANELS, part, parts) : 0, end = by_panel ? portion(PANELS, part + 1, parts) : PANELS;
        if (by_panel) part = 0, parts = 1;
        alignas(64) T packed[DEPTH * WIDTH];
        uint64_t found[HEIGHT];
        for (int64_t row = portion(M, part, parts), below = portion(M, part + 1, parts); row < below; row += HEIGHT)
            for (int64_t k = from; k < to; k += DEPTH) {
                const int rows = least(HEIGHT, below - row), depth = least(DEPTH, to - k);
                const T* const corner = a + row * A_ROW + k * A_STEP;
                find(corner, rows, depth, found);
                for (int p = first; p < end; p++) {
                    const T* const source = b + k * N + p * WIDTH;
                    const T* const next = !LARGE ? nullptr : p + 1 < end ? source + WIDTH : b + (k + DEPTH) * N + first * WIDTH;
                    T* const out = c + row * N + p * WIDTH;
                    const bool adding = add || k > from;
                    if (p == PANELS - 1) pack_and_multiply<LAST>(corner, found, rows, depth, source, packed, out, scale, adding, next);
                    else pack_and_multiply<WIDTH>(corner, found, rows, depth, source, packed, out, scale, adding, next);
                }
            }
    }

    // For a product that is taken a few rows at a time: copies all of b, with N rounded up to whole vectors.
    static __attribute__((noinline)) bool pack_all(const T* b, T* packed) {
        bool finite = pack<LAST>(b + N - LAST, K, packed + int64_t(N - LAST) * K);
        for (int64_t column = 0; column < N - LAST; column += WIDTH) finite &= pack<WIDTH>(b + column, K, packed + column * K);
        return finite;
    }

    static __attribute__((noinline)) void run_packed(const T* a, const T* packed, bool finite, T* c, int count, T scale, bool add) {
        uint64_t found[HEIGHT];
        for (int64_t row = 0; row < count; row += HEIGHT)
            for (int64_t k = 0; k < K; k += DEPTH) {
                const int rows = least(HEIGHT, count - row), depth = least(DEPTH, K - k);
                const T* const corner = a + row * A_ROW + k * A_STEP;
                T* const out = c + row * N;
                find(corner, rows, depth, found);
                int64_t column = 0;
                for (; column < N - LAST; column += WIDTH)
                    panel<WIDTH>(corner, found, finite, rows, depth, packed + column * K + k * WIDTH, out + column, scale, add || k, nullptr);
                panel<LAST>(corner, found, finite, rows, depth, packed + column * K + k * (PADDED - column), out + column, scale, add || k, nullptr);
            }
    }
};

}  // namespace bf
