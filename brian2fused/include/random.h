// Fills arrays with the numbers that NumPy's global generator would give one by one, and leaves it in the same state.
// For its usual Mersenne twister that is done in vectors.
#pragma once
#include "vector_math.h"

namespace bf {

typedef uint32_t Words __attribute__((vector_size(VECTOR_BYTES), aligned(4), may_alias));
constexpr int WORD_LANES = VECTOR_BYTES / 4, RANDOM_BLOCK = 256;

template <class W> BF_INLINE W twisted(W first, W second, W far) {
    const W joined = (first & 0x80000000) | (second & 0x7fffffff);
    return far ^ (joined >> 1) ^ (-(joined & 1) & 0x9908b0df);
}

template <class W> BF_INLINE W tempered(W y) {
    y ^= y >> 11;
    y ^= (y << 7) & 0x9d2c5680;
    y ^= (y << 15) & 0xefc60000;
    return y ^ (y >> 18);
}

inline void renew(Twister& state) {
    constexpr int N = Twister::SIZE, M = 397;
    uint32_t* const key = state.key;
    auto range = [&](int k, int end, int far) BF_LAMBDA {
        for (; k + WORD_LANES <= end; k += WORD_LANES)
            *(Words*)(key + k) = twisted<Words>(*(Words*)(key + k), *(Words*)(key + k + 1), *(Words*)(key + k + far));
        for (; k < end; k++) key[k] = twisted(key[k], key[k + 1], key[k + far]);
    };
    range(0, N - M, M);
    range(N - M, N - 1, M - N);
    key[N - 1] = twisted(key[N - 1], key[0], key[M - 1]);
    state.position = 0;
}

inline void next_words(Twister& state, uint32_t* out, int count) {
    while (count > 0) {
        if (state.position >= Twister::SIZE) renew(state);
        const int n = least(count, Twister::SIZE - state.position);
        const uint32_t* const key = state.key + state.position;
        int k = 0;
        for (; k + WORD_LANES <= n; k += WORD_LANES) *(Words*)(out + k) = tempered<Words>(*(const Words*)(key + k));
        for (; k < n; k++) out[k] = tempered(key[k]);
        state.position += n, out += n, count -= n;
    }
}

// At most 2·RANDOM_BLOCK uniform numbers. Each has 27 bits of one word and 26 of the next. `out` has room for a whole last vector.
inline void uniform_block(Context* c, double* out, int count) {
    if (!c->twister || __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__) {
        for (int k = 0; k < count; k++) out[k] = uniform(c);
        return;
    }
    typedef uint64_t Pairs __attribute__((vector_size(VECTOR_BYTES), may_alias));
    constexpr uint64_t TWO_TO_52 = 0x4330000000000000;  // its low bits hold a whole number
    alignas(64) uint32_t words[4 * RANDOM_BLOCK + WORD_LANES];
    next_words(*c->twister, words, 2 * count);
    for (int k = 0; k < count; k += LANES<double>) {
        const Pairs pairs = *(const Pairs*)(words + 2 * k);
        const Doubles high = (Doubles)((pairs & 0xffffffff) >> 5 | TWO_TO_52) - 0x1p52;
        const Doubles low = (Doubles)(pairs >> 38 | TWO_TO_52) - 0x1p52;
        store(out + k, high * 0x1p-27 + low * 0x1p-53);
    }
}

template <class T> void fill_uniform(Context* c, T* out, int64_t count) {
    alignas(64) double block[2 * RANDOM_BLOCK + LANES<double>];
    for (int64_t done = 0; done < count; done += 2 * RANDOM_BLOCK) {
        const int n = count - done < 2 * RANDOM_BLOCK ? count - done : 2 * RANDOM_BLOCK;
        uniform_block(c, block, n);
        for (int k = 0; k < n; k++) out[done + k] = block[k];
    }
}

// The polar method, as in `normal`. Each round tries no more pairs than are still needed, so none is drawn in vain.
template <class T> void fill_normal(Context* c, T* out, int64_t count) {
    constexpr int L = LANES<double>;
    alignas(64) double block[2 * RANDOM_BLOCK + 2 * L], xs[RANDOM_BLOCK + L], ys[RANDOM_BLOCK + L];
    if (count > 0 && *c->has_gauss) *out++ = normal(c), count--;
    while (count > 2 * L) {
        const int tried = count / 2 < RANDOM_BLOCK ? count / 2 : RANDOM_BLOCK;
        uniform_block(c, block, 2 * tried);
        int found = 0;
        for (int k = 0; k < tried; k += L) {
            const Doubles a = 2 * load(block + 2 * k) - 1, b = 2 * load(block + 2 * k + L) - 1;
            const Doubles x = shuffle<Alternate<0>>(a, b), y = shuffle<Alternate<1>>(a, b), radius = x * x + y * y;
            const unsigned inside = bits((radius < 1) & (radius != 0), least(L, tried - k));
#if defined(__AVX512F__)
            store(xs + found, Doubles(_mm512_maskz_compress_pd(inside, x))), store(ys + found, Doubles(_mm512_maskz_compress_pd(inside, y)));
            found += __builtin_popcount(inside);
#else
            BF_UNROLL for (int lane = 0; lane < L; lane++) xs[found] = x[lane], ys[found] = y[lane], found += inside >> lane & 1;
#endif
        }
        store(xs + found, splat<Doubles>(0.5)), store(ys + found, splat<Doubles>(0.5));
        for (int k = 0; k < found; k += L) {
            const Doubles x = load(xs + k), y = load(ys + k), radius = x * x + y * y;
            const Doubles scale = sqrt(-2 * ordinary_log(radius) / radius);
            store(block + 2 * k, shuffle<Interleave<L, 0>>(scale * y, scale * x));
            store(block + 2 * k + L, shuffle<Interleave<L, 1>>(scale * y, scale * x));
        }
        typedef T Converted __attribute__((vector_size(L * sizeof(T)), aligned(sizeof(T)), may_alias));
        int k = 0;
        for (; k + L <= 2 * found; k += L) *(Converted*)(out + k) = __builtin_convertvector(load(block + k), Converted);
        for (; k < 2 * found; k++) out[k] = block[k];
        out += 2 * found, count -= 2 * found;
    }
    for (; count > 0; count--) *out++ = normal(c);
}

}  // namespace bf
