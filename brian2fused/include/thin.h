// Matrix products with a side that is shorter than a vector, for which tiles would waste most lanes and stall on partial loads.
#pragma once
#include "simd.h"

namespace bf {

enum Layout { ROW_MAJOR, TRANSPOSED };

template <int TIMES, int PIECE> struct Repeat { static constexpr int at(int k, int n) { return (PIECE * n + k) / TIMES; } };

// c[M × N] (+)= scale · a[M × K] · b, as in Product. Small enough to be inlined, and left to one thread.
template <class T, int M, int N, int K, int A_ROW, int A_STEP, Layout LAYOUT> class ThinProduct {
    typedef Vector<T> V;
    static constexpr int L = LANES<T>;
    static constexpr int64_t SIZE = int64_t(M) * N * K;
    static constexpr bool SCALARS = SIZE <= 8;
    static constexpr bool SCALED_ROWS = K == 1 && N % L == 0;
    static constexpr bool SHORT_ROWS = K == 1 && N < L && L % N == 0 && A_ROW == 1 && M % L == 0;
    static constexpr bool SHORT_DOTS = M == 1 && LAYOUT == TRANSPOSED && K < L && L % K == 0 && N % L == 0;
    static constexpr bool FEW_COLUMNS = M == 1 && LAYOUT == ROW_MAJOR && N < L && L % N == 0 && A_STEP == 1 && K % L == 0;

    template <int COUNT, int STEP = 1> static BF_INLINE V cycled(const T* x) {
        V result;
        BF_UNROLL for (int k = 0; k < L; k++) result[k] = x[k % COUNT * STEP];
        return result;
    }

    // Calls body(piece, lanes) for the N vectors that hold each lane of x N times in a row.
    template <int PIECE = 0, class Body> static BF_INLINE void repeated(V x, Body body) {
        body(PIECE, shuffle<Repeat<N, PIECE>>(x, x));
        if constexpr (PIECE + 1 < N) repeated<PIECE + 1>(x, body);
    }

  public:
    static constexpr bool POSSIBLE = SIZE <= 1024 && (SCALARS || SCALED_ROWS || SHORT_ROWS || SHORT_DOTS || FEW_COLUMNS);

    template <bool ADD> static BF_INLINE void run(const T* a, const T* b, T* c, T scale) {
        auto put = [&](int at, V x) BF_LAMBDA { store(c + at, ADD ? load(c + at) + scale * x : scale * x); };
        if constexpr (SCALARS) {
            BF_UNROLL for (int at = 0; at < M * N; at++) {
                auto term = [&](int k) BF_LAMBDA { return a[at / N * A_ROW + k * A_STEP] * b[LAYOUT == TRANSPOSED ? at % N * K + k : k * N + at % N]; };
                T sum = term(0);
                BF_UNROLL for (int k = 1; k < K; k++) sum += term(k);
                c[at] = ADD ? c[at] + scale * sum : scale * sum;
            }
        } else if constexpr (SCALED_ROWS) {
            for (int m = 0; m < M; m++) {
                const T factor = a[m * A_ROW];
                _Pragma("GCC unroll 8") for (int n = 0; n < N; n += L) put(m * N + n, factor * load(b + n));
            }
        } else if constexpr (SHORT_ROWS) {
            const V row = cycled<N>(b);
            for (int m = 0; m < M; m += L) repeated(load(a + m), [&](int piece, V x) BF_LAMBDA { put(m * N + piece * L, x * row); });
        } else if constexpr (SHORT_DOTS) {
            const V factors = cycled<K, A_STEP>(a);
            for (int n = 0; n < N; n += L) {
                V terms[K];
                BF_UNROLL for (int k = 0; k < K; k++) terms[k] = factors * load(b + n * K + k * L);
                put(n, totals<K>(terms));
            }
        } else {
            V sums[N] = {};
            for (int k = 0; k < K; k += L) repeated(load(a + k), [&](int piece, V x) BF_LAMBDA { sums[piece] += x * load(b + k * N + piece * L); });
            BF_UNROLL for (int piece = 1; piece < N; piece++) sums[0] += sums[piece];
            BF_UNROLL for (int n = 0; n < N; n++) {
                T sum = sums[0][n];
                BF_UNROLL for (int lane = n + N; lane < L; lane += N) sum += sums[0][lane];
                c[n] = ADD ? c[n] + scale * sum : scale * sum;
            }
        }
    }
};

}  // namespace bf
