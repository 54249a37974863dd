// Brian's functions on vectors. exp, expm1, exprel, log, tanh, sin and cos reduce their argument and sum a Taylor series,
// to a few units in the last place; the others call the C library lane by lane. All pass NaN on.
#pragma once
#include "simd.h"

namespace bf {

template <class V> using IfVector = std::enable_if_t<sizeof(V) == VECTOR_BYTES, V>;
template <class V> constexpr bool SINGLE = sizeof(Lane<V>) == 4;
template <class V> constexpr int MANTISSA = SINGLE<V> ? 23 : 52;
// Adding this rounds to an integer, and leaves that integer in the low bits.
template <class V> constexpr Lane<V> ROUNDER = Lane<V>(int64_t(3) << (MANTISSA<V> - 1));

#define BF_LANEWISE(name, scalar)                                      \
    template <class V> inline IfVector<V> name(V x) {                  \
        for (int k = 0; k < LANES<Lane<V>>; k++) x[k] = scalar(double(x[k])); \
        return x;                                                      \
    }
#define BF_LANEWISE2(name)                                             \
    template <class V> inline IfVector<V> name(V x, V y) {             \
        for (int k = 0; k < LANES<Lane<V>>; k++) x[k] = name(double(x[k]), double(y[k])); \
        return x;                                                      \
    }
BF_LANEWISE(tan, tan) BF_LANEWISE(sinh, sinh) BF_LANEWISE(cosh, cosh) BF_LANEWISE(library_log, log)
BF_LANEWISE(log10, log10) BF_LANEWISE(log1p, log1p) BF_LANEWISE(ceil, ceil)
BF_LANEWISE(floor, floor) BF_LANEWISE(arcsin, arcsin) BF_LANEWISE(arccos, arccos)
BF_LANEWISE(arctan, arctan) BF_LANEWISE(library_sin, sin) BF_LANEWISE(library_cos, cos)
BF_LANEWISE2(pow) BF_LANEWISE2(mod) BF_LANEWISE2(floordiv)

template <class V> BF_INLINE Mask<V> sign_bit() { return (Mask<V>)(-V{}); }
template <class V> BF_INLINE IfVector<V> abs(V x) { return (V)((Mask<V>)x & ~sign_bit<V>()); }

#if defined(__AVX512F__)  // these pass NaN on too, in half the instructions
BF_INLINE Floats clip(Floats x, Floats low, Floats high) { return _mm512_min_ps(high, _mm512_max_ps(low, x)); }
BF_INLINE Doubles clip(Doubles x, Doubles low, Doubles high) { return _mm512_min_pd(high, _mm512_max_pd(low, x)); }
#endif

#if defined(__AVX512VP2INTERSECT__) && !defined(__tigerlake__)  // AMD's Zen 5, which older compilers cannot name
constexpr bool FAST_DIVIDER = true;
#else
constexpr bool FAST_DIVIDER = false;
#endif

template <class V> BF_INLINE IfVector<V> sqrt(V x) {
#if defined(__AVX512F__)
    if constexpr (SINGLE<V> && FAST_DIVIDER) return _mm512_sqrt_ps(x);
    else if constexpr (SINGLE<V>) {  // an estimate and one Newton step leave the slow divider free
        const V inverse = _mm512_rsqrt14_ps(x), root = x * inverse;
        const V refined = root + (0.5f * inverse) * (x - root * root);
        return _mm512_fixupimm_ps(refined, x, _mm512_set1_epi32(0x00100100), 0);  // 0 and +inf stay
    } else return _mm512_sqrt_pd(x);
#elif defined(__AVX__)
    if constexpr (SINGLE<V>) return _mm256_sqrt_ps(x);
    else return _mm256_sqrt_pd(x);
#else
    BF_UNROLL for (int k = 0; k < LANES<Lane<V>>; k++) x[k] = SINGLE<V> ? __builtin_sqrtf(x[k]) : __builtin_sqrt(x[k]);
    return x;
#endif
}

template <class V> BF_INLINE IfVector<V> trunc(V x) {
#if defined(__AVX512F__)
    if constexpr (SINGLE<V>) return _mm512_roundscale_ps(x, _MM_FROUND_TRUNC);
    else return _mm512_roundscale_pd(x, _MM_FROUND_TRUNC);
#elif defined(__AVX__)
    if constexpr (SINGLE<V>) return _mm256_round_ps(x, _MM_FROUND_TRUNC);
    else return _mm256_round_pd(x, _MM_FROUND_TRUNC);
#else
    BF_UNROLL for (int k = 0; k < LANES<Lane<V>>; k++) x[k] = trunc(double(x[k]));
    return x;
#endif
}

BF_INLINE Doubles timestep(Doubles t, Doubles dt) { return trunc((t + 1e-3 * dt) / dt); }

constexpr double inverse_factorial(int n) { return n < 2 ? 1 : inverse_factorial(n - 1) / n; }

// 1/FIRST! + x/(FIRST + STEP)! + x²/(FIRST + 2 STEP)! + ..., as far as LAST!.
template <int FIRST, int STEP, int LAST, class V> BF_INLINE V series(V x) {
    constexpr Lane<V> coefficient = inverse_factorial(FIRST);
    if constexpr (FIRST >= LAST) return splat<V>(coefficient);
    else return series<FIRST + STEP, STEP, LAST>(x) * x + coefficient;
}

template <class V> BF_INLINE V two_to(Mask<V> n) { return (V)((n + (SINGLE<V> ? 127 : 1023)) << MANTISSA<V>); }

// Splits x into n·log 2 + r, and returns exp(r) - 1.
template <class V> BF_INLINE V reduced_expm1(V x, Mask<V>& n) {
    typedef Lane<V> T;
    const V shifted = x * T(1.4426950408889634) + ROUNDER<V>, whole = shifted - ROUNDER<V>;
    n = (Mask<V>)shifted - (Mask<V>)splat<V>(ROUNDER<V>);
    const V r = x - whole * T(0.693145751953125) - whole * T(1.4286068203094173e-06);
    return r + r * r * series<2, 1, SINGLE<V> ? 7 : 13>(r);
}

template <class V> BF_INLINE IfVector<V> exp(V x) {
    const V limit = splat<V>(SINGLE<V> ? 110 : 800);
    Mask<V> n;
    const V fraction = reduced_expm1(clip(x, -limit, limit), n) + 1;
#if defined(__AVX512F__)
    if constexpr (SINGLE<V>) return _mm512_scalef_ps(fraction, _mm512_cvtepi32_ps((__m512i)n));
#endif
    return fraction * two_to<V>(n >> 1) * two_to<V>(n - (n >> 1));  // two factors, to overflow and underflow properly
}

template <class V> BF_INLINE V bounded_expm1(V x) {
    Mask<V> n;
    const V fraction = reduced_expm1(clip(x, splat<V>(-50), splat<V>(50)), n), scale = two_to<V>(n);
    return scale * fraction + (scale - 1);
}

template <class V> BF_INLINE IfVector<V> expm1(V x) {
    if (__builtin_expect(bits(x > 50), 0)) return x > 50 ? exp(x) : bounded_expm1(x);
    return bounded_expm1(x);
}

template <class V> BF_INLINE IfVector<V> exprel(V x) {
    return abs(x) < Lane<V>(1e-16) ? splat<V>(1) : x > 717 ? splat<V>(__builtin_inf()) : expm1(x) / x;
}

// 1/FIRST + x/(FIRST + 2) + x²/(FIRST + 4) + ..., as far as LAST.
template <int FIRST, int LAST, class V> BF_INLINE V odd_reciprocals(V x) {
    if constexpr (FIRST >= LAST) return splat<V>(Lane<V>(1.0 / FIRST));
    else return odd_reciprocals<FIRST + 2, LAST>(x) * x + Lane<V>(1.0 / FIRST);
}

// For positive numbers that are neither tiny nor infinite: x = m·2^n with m near 1, and log m = 2·artanh((m - 1)/(m + 1)).
template <class V> BF_INLINE V ordinary_log(V x) {
    typedef Lane<V> T;
    typedef std::make_unsigned_t<Lane<Mask<V>>> Word;
    typedef Word Bits __attribute__((vector_size(VECTOR_BYTES)));
    const Bits one = (Bits)splat<V>(1), lowest = (Bits)splat<V>(T(0.7071067811865476));
    const Bits biased = ((Bits)x + (one - lowest)) >> MANTISSA<V>;
    const V n = (V)((Bits)splat<V>(ROUNDER<V>) + biased) - (ROUNDER<V> + (SINGLE<V> ? 127 : 1023));
    const V f = (V)((Bits)x - (biased << MANTISSA<V>) + one) - 1, s = f / (f + 2), square = s * s;
    const V fraction = f - s * (f - 2 * square * odd_reciprocals<3, SINGLE<V> ? 9 : 21>(square));
    return n * T(0.693145751953125) + (fraction + n * T(1.4286068203094173e-06));
}

template <class V> BF_INLINE IfVector<V> log(V x) {
    const Mask<V> ordinary = (x > Lane<V>(SINGLE<V> ? 1e-37 : 1e-307)) & (x < Lane<V>(SINGLE<V> ? 1e38 : 1e308));
    return __builtin_expect(bits(~ordinary), 0) ? library_log(x) : ordinary_log(x);
}

template <class V> BF_INLINE IfVector<V> tanh(V x) {
    const V grown = bounded_expm1(2 * abs(x));
    return (V)((Mask<V>)(grown / (grown + 2)) | ((Mask<V>)x & sign_bit<V>()));
}

// sin(x - turns·π), negated where `parity` is odd. π is in three parts whose products with `turns` are exact.
template <class V> BF_INLINE V reduced_sin(V x, V turns, V parity) {
    V r;
    if constexpr (SINGLE<V>) r = x - turns * 3.140625f - turns * 9.675025939941406e-4f - turns * 1.5099579909783765e-7f;
    else r = x - turns * 3.1415926534682512 - turns * 1.2154201012607932e-10 - turns * 4.044532497591901e-21;
    const V square = -r * r, sine = r + r * square * series<3, 2, SINGLE<V> ? 13 : 21>(square);
    return (V)((Mask<V>)sine ^ ((Mask<V>)parity << (8 * sizeof(Lane<V>) - 1)));
}

template <class V> constexpr Lane<V> LARGEST_ANGLE = SINGLE<V> ? 6000 : 800000;

template <class V> BF_INLINE IfVector<V> sin(V x) {
    if (__builtin_expect(bits(abs(x) > LARGEST_ANGLE<V>), 0)) return library_sin(x);
    const V shifted = x * Lane<V>(0.3183098861837907) + ROUNDER<V>;
    return reduced_sin(x, shifted - ROUNDER<V>, shifted);
}

template <class V> BF_INLINE IfVector<V> cos(V x) {
    if (__builtin_expect(bits(abs(x) > LARGEST_ANGLE<V>), 0)) return library_cos(x);
    const V shifted = (x * Lane<V>(0.3183098861837907) + Lane<V>(0.5)) + ROUNDER<V>;
    return reduced_sin(x, (shifted - ROUNDER<V>) - Lane<V>(0.5), shifted);
}

}  // namespace bf
