// Register-tiled matrix products whose sizes are known when compiling.
#pragma once
#include "sparse.h"
#include "thin.h"
#include "vector_math.h"

namespace bf {

// c[ROWS × COLUMNS] (+)= scale · a[ROWS × depth] · b[depth × COLUMNS], held in registers.
// PADDED says that the rows of b may be read to the end of their last vector.
// Meanwhile, every AHEAD-th element from `ahead` on is fetched into the cache.
template <class T, int ROWS, int COLUMNS, int A_ROW, int A_STEP, int B_ROW, int C_ROW, bool PADDED, int AHEAD>
BF_INLINE void tile(const T* a, const T* b, T* c, int depth, T scale, bool add, const T* ahead) {
    constexpr int L = LANES<T>, WIDE = ceil_div(COLUMNS, L), TAIL = COLUMNS - (WIDE - 1) * L;
    constexpr int CHAINS = ROWS * WIDE > 4 ? 1 : 4;  // a small tile would wait on its own additions
    Vector<T> sum[CHAINS][ROWS][WIDE] = {};
    auto step = [&](int chain) BF_LAMBDA {
        Vector<T> row[WIDE];
        BF_UNROLL for (int v = 0; v < WIDE; v++) row[v] = load(b + v * L, PADDED || v < WIDE - 1 ? L : TAIL);
        BF_UNROLL for (int r = 0; r < ROWS; r++) {
            const T factor = a[r * A_ROW];
            BF_UNROLL for (int v = 0; v < WIDE; v++) sum[chain][r][v] += factor * row[v];
        }
        a += A_STEP;
        b += B_ROW;
        if constexpr (AHEAD > 0) __builtin_prefetch(ahead += AHEAD, 0, 2);
    };
    _Pragma("GCC unroll 1") for (; depth >= CHAINS; depth -= CHAINS) {
        BF_UNROLL for (int chain = 0; chain < CHAINS; chain++) step(chain);
    }
    if constexpr (CHAINS > 1) for (; depth > 0; depth--) step(0);
    BF_UNROLL for (int r = 0; r < ROWS; r++) {
        BF_UNROLL for (int v = 0; v < WIDE; v++) {
            BF_UNROLL for (int chain = 1; chain < CHAINS; chain++) sum[0][r][v] += sum[chain][r][v];
            T* const out = c + r * C_ROW + v * L;
            const int n = v < WIDE - 1 ? L : TAIL;
            store(out, add ? load(out, n) + scale * sum[0][r][v] : scale * sum[0][r][v], n);
        }
    }
}

// The last few COLUMNS of a Product, for which a tile would leave most lanes empty. Here the lanes run along a.
template <class T, int M, int N, int K, int A_ROW, int A_STEP, Layout LAYOUT> class LastColumns {
    static constexpr int L = LANES<T>;

  public:
    static constexpr int COLUMNS = N % L, FIRST = N - COLUMNS;
    static constexpr bool PAYS = COLUMNS > 0 && 8 * COLUMNS <= 3 * L &&
        (A_STEP == 1 ? M >= 4 && K >= 3 * L && K <= 2048 : A_ROW == 1 && LAYOUT == ROW_MAJOR && M >= L && K >= 12);

    template <bool ADD> static BF_INLINE void run(const T* a, const T* b, T* c, T scale, int part, int parts) {
        if constexpr (A_STEP != 1) along_rows<ADD>(a, b, c, K, scale, part, parts);
        else if constexpr (LAYOUT == TRANSPOSED) along_sums<ADD>(a, b + int64_t(FIRST) * K, c + FIRST, scale, part, parts);
        else {
            alignas(64) T turned[COLUMNS * K];
            for (int k = 0; k < K; k++) BF_UNROLL for (int n = 0; n < COLUMNS; n++) turned[n * K + k] = b[int64_t(k) * N + FIRST + n];
            along_sums<ADD>(a, turned, c + FIRST, scale, part, parts);
        }
    }

    // For an a whose columns lie in order. It sums over the first `depth` rows of b.
    template <bool ADD> static BF_INLINE void along_rows(const T* a, const T* b, T* c, int depth, T scale, int part, int parts) {
        constexpr int ROWS = 4 * L, COUNT = ceil_div(M, ROWS);
        for (int64_t k = portion(COUNT, part, parts), end = portion(COUNT, part + 1, parts); k < end; k++) {
            if (k < M / ROWS) rows<ROWS, ADD>(a + k * ROWS, b + FIRST, c + FIRST + k * ROWS * N, depth, scale);
            else if constexpr (M % ROWS > 0) rows<M % ROWS, ADD>(a + k * ROWS, b + FIRST, c + FIRST + k * ROWS * N, depth, scale);
        }
    }

  private:
    // As many dot products at once as a vector has lanes.
    template <bool ADD> static BF_INLINE void along_sums(const T* a, const T* b, T* c, T scale, int part, int parts) {
        constexpr int ROWS = least(L / COLUMNS, 4), COUNT = ceil_div(M, ROWS);
        for (int64_t m = portion(COUNT, part, parts) * ROWS, end = portion(COUNT, part + 1, parts) * ROWS; m < end; m += ROWS) {
            Vector<T> sum[L] = {};
            sweep<T>(0, K, [&](int64_t k, int used) BF_LAMBDA {
                BF_UNROLL for (int r = 0; r < ROWS; r++) {
                    const Vector<T> row = load(a + int64_t(least(m + r, M - 1)) * A_ROW + k, used);
                    BF_UNROLL for (int n = 0; n < COLUMNS; n++) sum[r * COLUMNS + n] += row * load(b + n * K + k, used);
                }
            });
            alignas(64) T found[L];
            store(found, scale * totals<L>(sum));
            BF_UNROLL for (int r = 0; r < ROWS; r++) if (m + r < M) {
                BF_UNROLL for (int n = 0; n < COLUMNS; n++) c[(m + r) * N + n] = ADD ? c[(m + r) * N + n] + found[r * COLUMNS + n] : found[r * COLUMNS + n];
            }
        }
    }

    // A tile of the transposed product.
    template <int ROWS, bool ADD> static BF_INLINE void rows(const T* a, const T* b, T* c, int depth, T scale) {
        alignas(64) T found[COLUMNS][4 * L];
        tile<T, COLUMNS, ROWS, 1, N, A_STEP, 4 * L, false, 0>(b, a, found[0], depth, scale, false, b);
        for (int m = 0; m < ROWS; m++, c += N) BF_UNROLL for (int n = 0; n < COLUMNS; n++) c[n] = ADD ? c[n] + found[n][m] : found[n][m];
    }
};

// c[M × N] (+)= scale · a[M × K] · b, with a(m, k) = a[m·A_ROW + k·A_STEP], and b stored as K × N or transposed.
// Only the first TAKEN columns are computed.
template <class T, int M, int N, int K, int A_ROW, int A_STEP, Layout LAYOUT, bool SKIP_ZEROS = true, int TAKEN = N> class Product {
    template <class, int, int, int, int, int, Layout, bool, int> friend class Product;
    typedef SparseProduct<T, M, N, K, A_ROW, A_STEP> Sparse;
    typedef LastColumns<T, M, N, K, A_ROW, A_STEP, LAYOUT> Last;
    static constexpr bool MAY_SKIP = SKIP_ZEROS && LAYOUT == ROW_MAJOR && Sparse::POSSIBLE;
    static constexpr int L = LANES<T>, VECTORS = ceil_div(TAKEN, L);
    static constexpr int ACCUMULATORS = REGISTERS * 3 / 4;
    static constexpr int WIDEST = M < 3 ? 8 : REGISTERS / 8;
    static constexpr int FEWEST = ceil_div(VECTORS, WIDEST);
    static constexpr int PANELS = FEWEST > 1 ? least(FEWEST + FEWEST % 2, VECTORS) : 1;  // even, for two threads
    static constexpr int NARROW = VECTORS / PANELS, WIDER_PANELS = VECTORS % PANELS;
    static constexpr bool LARGE = int64_t(K) * N * sizeof(T) > 96 * 1024;
    // A panel of b that is reused is first copied to where it stays in the first-level cache.
    static constexpr bool PACK = LAYOUT == TRANSPOSED || (LARGE && M > 16);
    static constexpr int DEPTH = PACK ? ceil_div(ceil_div(K, ceil_div(K, 112)), L) * L : LARGE && M < 3 ? 16 : K;

    static constexpr int AHEAD = !(PACK && LARGE) ? 0 : LAYOUT == TRANSPOSED ? K : N;

    // Each tile fetches one line from every row of the next panel.
    template <int COLUMNS, int B_ROW>
    static BF_INLINE void tiles(const T* a, const T* b, T* c, int depth, T scale, bool add, const T* next, int part, int parts) {
        constexpr int COUNT = ceil_div(M, least(12, ACCUMULATORS / ceil_div(COLUMNS, L)));
        constexpr int ROWS = M / COUNT, TALLER = M % COUNT;
        const int first = portion(COUNT, part, parts), end = portion(COUNT, part + 1, parts);
        _Pragma("GCC unroll 1") for (int k = first; k < end; k++) {
            const int64_t row = k * ROWS + least(k, TALLER);
            const T *const rows = a + row * A_ROW, *const ahead = next + least(k, 7) * L - AHEAD;
            if (k >= TALLER)
                tile<T, ROWS, COLUMNS, A_ROW, A_STEP, B_ROW, N, PACK, AHEAD>(rows, b, c + row * N, depth, scale, add, ahead);
            else if constexpr (TALLER > 0)
                tile<T, ROWS + 1, COLUMNS, A_ROW, A_STEP, B_ROW, N, PACK, AHEAD>(rows, b, c + row * N, depth, scale, add, ahead);
        }
    }

    static __attribute__((noinline)) void pack_transposed(const T* b, int columns, int depth, T* packed, int width) {
        for (int column = 0; column < columns; column += L)
            for (int k = 0; k < depth; k += L) {
                Vector<T> square[L];
                const T* const corner = b + int64_t(column) * K + k;
                const int n = least(L, depth - k), rows = columns - column;
                BF_UNROLL for (int r = 0; r < L; r++) square[r] = r < rows ? load(corner + r * K, n) : Vector<T>{};
                transpose(square);
                BF_UNROLL for (int r = 0; r < L; r++) store(packed + (k + r) * width + column, square[r]);
            }
    }

    template <int COLUMNS>
    static BF_INLINE void panel(const T* a, const T* b, T* c, int column, int k, int depth, T scale, bool add, int part, int parts) {
        constexpr int WIDTH = ceil_div(COLUMNS, L) * L;
        a += int64_t(k) * A_STEP;
        if constexpr (PACK) {
            alignas(64) T packed[DEPTH * WIDTH];
            if constexpr (LAYOUT == TRANSPOSED) pack_transposed(b + int64_t(column) * K + k, COLUMNS, depth, packed, WIDTH);
            else for (int row = 0; row < depth; row++) {
                BF_UNROLL for (int v = 0; v < WIDTH; v += L) {
                    store(packed + row * WIDTH + v, load(b + int64_t(k + row) * N + column + v, least(L, COLUMNS - v)));
                }
            }
            const T* const next = b + (LAYOUT == TRANSPOSED ? int64_t(column + WIDTH) * K + k : int64_t(k) * N + column + WIDTH);
            tiles<COLUMNS, WIDTH>(a, packed, c + column, depth, scale, add, next, part, parts);
        } else tiles<COLUMNS, N>(a, b + int64_t(k) * N + column, c + column, depth, scale, add, b, part, parts);
    }

    // With few rows in a, transposing b would cost more than the product: take dot products instead.
    template <int COLUMNS, bool ADD> static BF_INLINE void dots(const T* a, const T* b, T* c, T scale) {
        for (int m = 0; m < M; m++) {
            Vector<T> sum[L] = {};
            sweep<T>(0, K, [&](int64_t k, int n) BF_LAMBDA {
                const Vector<T> factor = load(a + m * A_ROW + k, n);
                BF_UNROLL for (int r = 0; r < COLUMNS; r++) sum[r] += factor * load(b + r * K + k, n);
            });
            if constexpr (COLUMNS == 1) {
                c[m * N] = (ADD ? c[m * N] : 0) + scale * total(sum[0]);
                continue;
            }
            const Vector<T> result = scale * totals<L>(sum);
            store(c + m * N, ADD ? load(c + m * N, COLUMNS) + result : result, COLUMNS);
        }
    }

    // The part of the product that sums over k from `from` to `to`.
    static BF_INLINE void panels(const T* a, const T* b, T* c, T scale, bool add, int from, int to, int part, int parts) {
        if constexpr (MAY_SKIP)
            if (Sparse::pays(a)) return Sparse::run(a, b, c, scale, add, from, to, part, parts);
        constexpr int LAST = TAKEN - (VECTORS - NARROW) * L;
        // A large b is shared out by panels. Otherwise threads keep to the rows that they also update elsewhere.
        const bool by_panel = parts > 1 && (LARGE || M < 16) && PANELS >= parts;
        const int first = by_panel ? portion(PANELS, part, parts) : 0, end = by_panel ? portion(PANELS, part + 1, parts) : PANELS;
        if (by_panel) part = 0, parts = 1;
        for (int k = from; k < to; k += DEPTH, add = true)
            for (int p = first; p < end; p++) {
                const int column = (p * NARROW + least(p, WIDER_PANELS)) * L, depth = least(DEPTH, to - k);
                if (p == PANELS - 1) panel<LAST>(a, b, c, column, k, depth, scale, add, part, parts);
                else if (p < WIDER_PANELS) {
                    if constexpr (WIDER_PANELS > 0) panel<(NARROW + 1) * L>(a, b, c, column, k, depth, scale, add, part, parts);
                } else if constexpr (WIDER_PANELS < PANELS - 1) panel<NARROW * L>(a, b, c, column, k, depth, scale, add, part, parts);
            }
    }

    template <bool ADD> static BF_INLINE void in_vectors(const T* a, const T* b, T* c, T scale, int part, int parts) {
        if constexpr (LAYOUT == TRANSPOSED && (M < 8 || N == 1)) {
            for (int v = portion(VECTORS, part, parts), end = portion(VECTORS, part + 1, parts); v < end; v++) {
                if (v < N / L) dots<L, ADD>(a, b + int64_t(v) * L * K, c + v * L, scale);
                else if constexpr (N % L > 0) dots<N % L, ADD>(a, b + int64_t(v) * L * K, c + v * L, scale);
            }
        } else if constexpr (Last::PAYS) {
            if constexpr (MAY_SKIP)
                if (Sparse::pays(a)) return Sparse::run(a, b, c, scale, ADD, 0, K, part, parts);
            if constexpr (Last::FIRST > 0)
                Product<T, M, N, K, A_ROW, A_STEP, LAYOUT, false, Last::FIRST>::panels(a, b, c, scale, ADD, 0, K, part, parts);
            Last::template run<ADD>(a, b, c, scale, part, parts);
        } else panels(a, b, c, scale, ADD, 0, K, part, parts);
    }

    template <bool ADD> static __attribute__((noinline)) void apart(const T* a, const T* b, T* c, T scale, int part, int parts) {
        in_vectors<ADD>(a, b, c, scale, part, parts);
    }

  public:
    template <bool ADD> static BF_INLINE void run(const T* a, const T* b, T* c, T scale, int part, int parts) {
        typedef ThinProduct<T, M, N, K, A_ROW, A_STEP, LAYOUT> Thin;
        if constexpr (Thin::POSSIBLE) {
            if (part == 0) Thin::template run<ADD>(a, b, c, scale);
        } else if constexpr (int64_t(M) * N * K <= 256) {
            if (part == 0) in_vectors<ADD>(a, b, c, scale, 0, 1);
        } else apart<ADD>(a, b, c, scale, part, parts);
    }

    // Adds the part of the product that sums over the first `depth` rows of b.
    static BF_INLINE void add_first(int depth, const T* a, const T* b, T* c, T scale, int part, int parts) {
        static_assert(A_STEP != 1 && !SKIP_ZEROS);
        if constexpr (Last::PAYS && Last::FIRST > 0) {
            Product<T, M, N, K, A_ROW, A_STEP, LAYOUT, false, Last::FIRST>::panels(a, b, c, scale, true, 0, depth, part, parts);
            Last::template along_rows<true>(a, b, c, depth, scale, part, parts);
        } else panels(a, b, c, scale, true, 0, depth, part, parts);
    }

    // For large weights: each thread takes the rows of b that it also updates, so they never move between cores.
    // `spare` has room for a c from each further thread. K is at least the number of threads.
    template <bool ADD>
    static __attribute__((noinline)) void run_by_rows_of_b(const T* a, const T* b, T* c, T scale, T* spare, Context* context, int part, int parts) {
        constexpr int64_t SIZE = int64_t(M) * N;
        const int from = portion(K, part, parts), to = portion(K, part + 1, parts);
        panels(a, b, part ? spare + (part - 1) * SIZE : c, scale, ADD && !part, from, to, 0, 1);
        barrier(context, parts);
        for (int other = 0; other < parts - 1; other++)
            sweep<T>(share(SIZE, part, parts), share(SIZE, part + 1, parts), [&](int64_t k, int n) BF_LAMBDA {
                store(c + k, load(c + k, n) + load(spare + other * SIZE + k, n), n);
            });
        barrier(context, parts);
    }
};

// The sum over a batch of the outer products of a[BATCH × PRE] and b[BATCH × POST], taken a few rows at a time.
// `spare` has room for a b from each thread, with POST rounded up to a multiple of 16.
template <class T, int PRE, int POST, int BATCH> class OuterProducts {
    typedef SparseProduct<T, PRE, POST, BATCH, 1, PRE> Sparse;
    static constexpr bool ALWAYS = REGISTERS == 16 && PRE >= 32;  // then tiles are slower even if nothing is zero
    const T *const a, *const b;
    T* const packed;
    bool sparse = false, finite = true;

  public:
    BF_INLINE OuterProducts(const T* a, const T* b, T* spare, int part) : a(a), b(b), packed(spare + int64_t(part) * BATCH * ceil_div(POST, 16) * 16) {
        if constexpr (Sparse::POSSIBLE) if ((sparse = ALWAYS || Sparse::pays(a))) finite = Sparse::pack_all(b, packed);
    }

    template <int ROWS, bool ADD> BF_INLINE void rows(int64_t first, T* c, T scale) const {
        if constexpr (Sparse::POSSIBLE) if (ALWAYS || sparse) return Sparse::run_packed(a + first, packed, finite, c, ROWS, scale, ADD);
        if constexpr (BATCH == 1 && POST == 1) Product<T, 1, ROWS, 1, 1, 1, ROW_MAJOR>::template run<ADD>(b, a + first, c, scale, 0, 1);
        else Product<T, ROWS, POST, BATCH, 1, PRE, ROW_MAJOR, false>::template run<ADD>(a + first, b, c, scale, 0, 1);
    }
};

}  // namespace bf
