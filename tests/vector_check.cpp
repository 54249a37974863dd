// Checks the vector functions and products against the C library and plain loops, on whatever it is compiled for.
#include <math.h>
#include <stdio.h>

#include <initializer_list>

#include "driver.h"
#include "matrix.h"

int wrong = 0;
void check(double found, double expected, double tolerance) { wrong += !(fabs(found - expected) <= tolerance * (1 + fabs(expected))); }

template <class T, int M, int N, int K, bf::Layout LAYOUT> void product(double tolerance) {
    static T a[M * K], b[K * N], c[M * N + 1];
    for (int k = 0; k < M * K; k++) a[k] = sin(k);
    for (int k = 0; k < K * N; k++) b[k] = cos(3 * k);
    c[M * N] = 7;
    for (int part = 0; part < 2; part++) bf::Product<T, M, N, K, K, 1, LAYOUT>::template run<false>(a, b, c, 0.5, part, 2);
    for (int part = 0; part < 2; part++) bf::Product<T, M, N, K, K, 1, LAYOUT>::template run<true>(a, b, c, 1.5, part, 2);
    for (int place = 0; place < M * N; place++) {
        double sum = 0;
        for (int k = 0; k < K; k++) sum += a[place / N * K + k] * b[LAYOUT == bf::ROW_MAJOR ? k * N + place % N : place % N * K + k];
        check(c[place], 2 * sum, 20 * tolerance);
    }
    check(c[M * N], 7, 0);
}

// Most of a is zero. A weight that is not finite must spoil its whole column, as it does without skipping.
template <class T, int M, int N, int K, bool ZEROS = true> void sparse_products(double tolerance) {
    static_assert(bf::SparseProduct<T, M, N, K, K, 1>::POSSIBLE);
    static T a[M * K], turned[K * M], b[K * N], c[M * N + 1], outer[M * N + 1], spare[K * (N + 15)];
    for (int k = 0; k < M * K; k++) turned[k % K * M + k / K] = a[k] = fmax(sin(k * k) - 0.2, ZEROS ? 0 : -2);
    for (int k = 0; k < K * N; k++) b[k] = cos(3 * k);
    for (T spoiler : {T(0.5), T(NAN)}) {
        b[K * N - 2] = spoiler, c[M * N] = outer[M * N] = 7;
        for (int part = 0; part < 3; part++) bf::Product<T, M, N, K, K, 1, bf::ROW_MAJOR>::template run<false>(a, b, c, 1, part, 3);
        bf::Product<T, M, N, K, 1, M, bf::ROW_MAJOR>::template run<true>(turned, b, c, 1, 0, 1);
        const bf::OuterProducts<T, M, N, K> rows(turned, b, spare, 0);
        rows.template rows<5, false>(0, outer, 1);
        rows.template rows<M - 5, false>(5, outer + 5 * N, 1);
        for (int place = 0; place < M * N; place++) {
            double sum = 0;
            for (int k = 0; k < K; k++) sum += a[place / N * K + k] * b[k * N + place % N];
            if (isnan(sum)) check(isnan(c[place]) && isnan(outer[place]), 1, 0);
            else check(c[place], 2 * sum, 20 * tolerance), check(outer[place], sum, 20 * tolerance);
        }
        check(c[M * N] + outer[M * N], 14, 0);
    }
}

template <class T> void all(double tolerance) {
    T x[999], y[999];
    for (int k = 0; k < 999; k++) x[k] = (k - 500) * 0.061;
#define FUNCTION(name, of) \
    bf::sweep<T>(0, 999, [&](int64_t k, int n) { bf::store(y + k, bf::name(of(bf::load(x + k, n))), n); }); \
    for (int k = 0; k < 999; k++) check(y[k], name(of(double(x[k]))), tolerance);
    FUNCTION(exp, ) FUNCTION(tanh, ) FUNCTION(sin, ) FUNCTION(cos, ) FUNCTION(sqrt, bf::abs) FUNCTION(trunc, )
    FUNCTION(log, 1 + bf::abs)
    for (int length = 1; length < 40; length++) {  // partial vectors of every length leave their neighbours alone
        bool truth[41] = {}, opposite[41] = {};
        T copy[41] = {};
        bf::sweep<T>(0, length, [&](int64_t k, int n) {
            bf::store_truth(truth + k, bf::sin(50 * bf::load(x + k, n)) >= 0, n);
            bf::store_truth(opposite + k, ~bf::load_truth<T>(truth + k, n), n);
            bf::store(copy + k, bf::load(x + k, n) + 1, n);
        });
        for (int k = 0; k <= length; k++) {
            check(truth[k], k < length && sin(50 * x[k]) >= 0, 0);
            check(opposite[k], k < length && !truth[k], 0);
            check(copy[k], k < length ? x[k] + 1 : 0, 0);
        }
    }
    product<T, 13, 37, 21, bf::ROW_MAJOR>(tolerance);
    product<T, 13, 19, 21, bf::TRANSPOSED>(tolerance);
    product<T, 13, 17, 53, bf::ROW_MAJOR>(tolerance);  // the last columns as dot products
    product<T, 13, 19, 53, bf::TRANSPOSED>(tolerance);
    sparse_products<T, 9, 83, 11>(tolerance);
    sparse_products<T, 70, 97, 13, false>(tolerance);
    sparse_products<T, 267, 523, 131>(tolerance);
    product<T, 1, 19, 21, bf::TRANSPOSED>(tolerance);
    product<T, 2, 2, 2, bf::ROW_MAJOR>(tolerance);  // from here on, each kind of thin product
    product<T, 1, 2, 3, bf::TRANSPOSED>(tolerance);
    product<T, 3, 32, 1, bf::ROW_MAJOR>(tolerance);
    product<T, 32, 2, 1, bf::ROW_MAJOR>(tolerance);
    product<T, 1, 32, 2, bf::TRANSPOSED>(tolerance);
    product<T, 1, 32, 4, bf::TRANSPOSED>(tolerance);
    product<T, 1, 4, 32, bf::ROW_MAJOR>(tolerance);
}

int main() {
    bf::FlushToZero flush;
    all<float>(5e-7);
    all<double>(1e-15);
    printf("%d wrong\n", wrong);
}
