// Vectors of the widest size that the target has, in the vector extension of GCC and Clang.
// Intrinsics only speed up partial loads, truth values, rounding and the square root; each has a portable form.
#pragma once
#include <utility>

#include "kernel.h"
#if defined(__AVX__) && !defined(__clang__) && __GNUC__ < 14
// Reading all of <immintrin.h> takes as long as compiling a small model. These parts insist on its guard.
#include <smmintrin.h>
#pragma push_macro("_IMMINTRIN_H_INCLUDED")
#define _IMMINTRIN_H_INCLUDED
#include <avxintrin.h>
#include <avx2intrin.h>
#if defined(__AVX512F__)
#include <avx512fintrin.h>
#endif
#pragma pop_macro("_IMMINTRIN_H_INCLUDED")
#elif defined(__AVX__)
#include <immintrin.h>
#endif

namespace bf {

#if defined(__AVX512F__)
constexpr int VECTOR_BYTES = 64, REGISTERS = 32;
#elif defined(__AVX__)
constexpr int VECTOR_BYTES = 32, REGISTERS = 16;
#elif defined(__aarch64__)
constexpr int VECTOR_BYTES = 16, REGISTERS = 32;
#else
constexpr int VECTOR_BYTES = 16, REGISTERS = 16;
#endif

constexpr int ceil_div(int a, int b) { return (a + b - 1) / b; }
constexpr int least(int a, int b) { return a < b ? a : b; }

typedef float Floats __attribute__((vector_size(VECTOR_BYTES)));
typedef double Doubles __attribute__((vector_size(VECTOR_BYTES)));
template <class T> struct VectorOf;
template <> struct VectorOf<float> { typedef Floats type; };
template <> struct VectorOf<double> { typedef Doubles type; };
template <class T> using Vector = typename VectorOf<T>::type;
template <class V> using Lane = std::decay_t<decltype(V{}[0])>;
template <class V> using Mask = decltype(V{} < V{});
template <class T> constexpr int LANES = VECTOR_BYTES / sizeof(T);

template <class V> BF_INLINE V splat(Lane<V> x) { return x - V{}; }
template <class V> BF_INLINE V from_mask(Mask<V> mask) { return mask ? splat<V>(1) : V{}; }

template <class T> BF_INLINE Mask<Vector<T>> first_lanes(int n) {
    Vector<T> lane;
    BF_UNROLL for (int k = 0; k < LANES<T>; k++) lane[k] = k;
    return lane < T(n);
}

// The first n elements at p; the other lanes are zero, and their memory is not touched.
template <class T> BF_INLINE Vector<T> load(const T* p, int n = LANES<T>) {
    typedef T Unaligned __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(T))));
    if (__builtin_constant_p(n) && n == LANES<T>) return *(const Unaligned*)p;
#if defined(__AVX512F__)
    if constexpr (sizeof(T) == 4) return _mm512_maskz_loadu_ps((1u << n) - 1, p);
    else return _mm512_maskz_loadu_pd((1u << n) - 1, p);
#elif defined(__AVX__)
    if constexpr (sizeof(T) == 4) return _mm256_maskload_ps(p, (__m256i)first_lanes<T>(n));
    else return _mm256_maskload_pd(p, (__m256i)first_lanes<T>(n));
#else
    Vector<T> x{};
    BF_UNROLL for (int k = 0; k < LANES<T>; k++) if (k < n) x[k] = p[k];
    return x;
#endif
}

template <class T> BF_INLINE void store(T* p, Vector<T> x, int n = LANES<T>) {
    typedef T Unaligned __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(T))));
    if (__builtin_constant_p(n) && n == LANES<T>) { *(Unaligned*)p = x; return; }
#if defined(__AVX512F__)
    if constexpr (sizeof(T) == 4) _mm512_mask_storeu_ps(p, (1u << n) - 1, x);
    else _mm512_mask_storeu_pd(p, (1u << n) - 1, x);
#elif defined(__AVX__)  // in pieces, since AMD's masked stores are very slow
    if (n == LANES<T>) { *(Unaligned*)p = x; return; }
    const int bytes = n * sizeof(T);
    char* out = (char*)p;
    __m128i piece = _mm256_castsi256_si128((__m256i)x);
    if (bytes & 16) _mm_storeu_si128((__m128i*)out, piece), out += 16, piece = _mm256_extractf128_si256((__m256i)x, 1);
    if (bytes & 8) _mm_storel_epi64((__m128i*)out, piece), out += 8, piece = _mm_srli_si128(piece, 8);
    if (bytes & 4) _mm_store_ss((float*)out, (__m128)piece);
#else
    BF_UNROLL for (int k = 0; k < LANES<T>; k++) if (k < n) p[k] = x[k];
#endif
}

// Calls body(index, lanes in use) for each vector of a range.
template <class T, class Body> BF_INLINE void sweep(int64_t begin, int64_t end, Body body) {
    for (; begin + LANES<T> <= end; begin += LANES<T>) body(begin, LANES<T>);
    if (begin < end) body(begin, int(end - begin));
}

// Bit k says whether lane k is true.
template <class M> BF_INLINE unsigned bits(M mask, int n = LANES<Lane<M>>) {
    unsigned found = 0;
#if defined(__AVX512F__)
    if constexpr (sizeof(Lane<M>) == 4) found = _mm512_test_epi32_mask((__m512i)mask, (__m512i)mask);
    else found = _mm512_test_epi64_mask((__m512i)mask, (__m512i)mask);
#elif defined(__AVX__)
    found = sizeof(Lane<M>) == 4 ? _mm256_movemask_ps((__m256)mask) : _mm256_movemask_pd((__m256d)mask);
#else
    BF_UNROLL for (int k = 0; k < LANES<Lane<M>>; k++) found |= mask[k] & (1 << k);
#endif
    return found & ((1u << n) - 1);
}

// Arrays of truth values have a byte for each lane.
template <class T> BF_INLINE Mask<Vector<T>> load_truth(const bool* p, int n) {
    typedef Mask<Vector<T>> M;
#if defined(__AVX2__)
    typedef int32_t Word __attribute__((may_alias, aligned(1)));
    if (n == LANES<T>) {
        const __m128i bytes = LANES<T> == 16 ? _mm_loadu_si128((const __m128i*)p)
                            : LANES<T> == 8  ? _mm_loadl_epi64((const __m128i*)p)
                                             : _mm_cvtsi32_si128(*(const Word*)p);
#if defined(__AVX512F__)
        return (M)(sizeof(T) == 4 ? _mm512_cvtepu8_epi32(bytes) : _mm512_cvtepu8_epi64(bytes)) != 0;
#else
        return (M)(sizeof(T) == 4 ? _mm256_cvtepu8_epi32(bytes) : _mm256_cvtepu8_epi64(bytes)) != 0;
#endif
    }
#endif
    M mask{};
    for (int k = 0; k < n; k++) mask[k] = -int(p[k]);
    return mask;
}

template <class M> BF_INLINE void store_truth(bool* p, M mask, int n) {
    const unsigned found = bits(mask);
    if (n == LANES<Lane<M>> && n >= 4 && __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__) {
        BF_UNROLL for (int k = 0; k < LANES<Lane<M>>; k += 4) {
            const uint32_t bytes = (found >> k & 15) * 0x00204081 & 0x01010101;  // spreads four bits over four bytes
            __builtin_memcpy(p + k, &bytes, 4);
        }
    } else for (int k = 0; k < n; k++) p[k] = found >> k & 1;
}

// Lane k of the result is lane Pick::at(k) of a and b laid end to end.
template <class Pick, class V, int... K> BF_INLINE V shuffle(V a, V b, std::integer_sequence<int, K...>) {
#if defined(__clang__)
    return __builtin_shufflevector(a, b, Pick::at(K, sizeof...(K))...);
#else
    return __builtin_shuffle(a, b, Mask<V>{Pick::at(K, sizeof...(K))...});
#endif
}
template <class Pick, class V> BF_INLINE V shuffle(V a, V b) {
    return shuffle<Pick>(a, b, std::make_integer_sequence<int, LANES<Lane<V>>>{});
}
template <int SIZE, int SECOND> struct Exchange { static constexpr int at(int k, int n) { return (k & SIZE ? k - SIZE + n : k) + SECOND * SIZE; } };
template <int BLOCK, int HALF> struct Interleave { static constexpr int at(int k, int n) { return k / BLOCK * BLOCK + k % BLOCK / 2 + HALF * BLOCK / 2 + k % 2 * n; } };
template <int ODD> struct Alternate { static constexpr int at(int k, int) { return 2 * k + ODD; } };

// Blocks of 16 bytes are exchanged first and then transposed in place, since shuffles within one are the cheapest.
template <class V, int N, int SIZE = N / 2> BF_INLINE void transpose(V (&rows)[N]) {
    constexpr int BLOCK = 16 / sizeof(Lane<V>);
    V next[N];
    BF_UNROLL for (int k = 0; k < N; k++) {
        const int first = k / BLOCK * BLOCK + k % BLOCK / 2;
        if constexpr (SIZE >= BLOCK) next[k] = k & SIZE ? shuffle<Exchange<SIZE, 1>>(rows[k ^ SIZE], rows[k]) : shuffle<Exchange<SIZE, 0>>(rows[k], rows[k ^ SIZE]);
        else next[k] = k % 2 ? shuffle<Interleave<BLOCK, 1>>(rows[first], rows[first + BLOCK / 2]) : shuffle<Interleave<BLOCK, 0>>(rows[first], rows[first + BLOCK / 2]);
    }
    BF_UNROLL for (int k = 0; k < N; k++) rows[k] = next[k];
    if constexpr (SIZE > 1) transpose<V, N, SIZE / 2>(rows);
}

template <int SIZE> struct Partner { static constexpr int at(int k, int) { return k ^ SIZE; } };

template <class V, int SIZE = 1> BF_INLINE Lane<V> total(V x) {
    if constexpr (SIZE == LANES<Lane<V>>) return x[0];
    else return total<V, 2 * SIZE>(x + shuffle<Partner<SIZE>>(x, x));
}

// Lane k of the result is the total of rows[k].
template <int N, class V> BF_INLINE V totals(const V* rows) {
    if constexpr (N == 1) return rows[0];
    else {
        const V a = totals<N / 2>(rows), b = totals<N / 2>(rows + N / 2);
        return shuffle<Alternate<0>>(a, b) + shuffle<Alternate<1>>(a, b);
    }
}

}  // namespace bf
