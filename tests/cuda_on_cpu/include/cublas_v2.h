// cuBLAS's matrix product, by its definition: C = alpha op(A) op(B) + beta C, with matrices stored by columns.
// With CUDA_ON_CPU_BLAS, a real BLAS is given the same arguments instead.
#pragma once
#include "shim.h"

enum cublasStatus_t { CUBLAS_STATUS_SUCCESS = 0, CUBLAS_STATUS_NOT_INITIALIZED = 1, CUBLAS_STATUS_INVALID_VALUE = 7 };
enum cublasOperation_t { CUBLAS_OP_N = 0, CUBLAS_OP_T = 1 };
using cublasHandle_t = struct cublasContext*;

inline cublasStatus_t cublasCreate(cublasHandle_t* handle) {
    *handle = (cublasHandle_t) new char;
    return CUBLAS_STATUS_SUCCESS;
}

namespace shim {

template <class T>
using Fortran = void (*)(const char*, const char*, const int*, const int*, const int*, const T*, const T*, const int*,
                         const T*, const int*, const T*, T*, const int*);

// CUDA_ON_CPU_BLAS names a shared library and, after a colon, the prefix of its symbols.
void* real_blas(const char* routine);

template <class T>
__attribute__((no_sanitize_thread)) cublasStatus_t gemm(cublasHandle_t handle, cublasOperation_t turn_a,
                                                        cublasOperation_t turn_b, int m, int n, int k, const T* alpha,
                                                        const T* a, int lda, const T* b, int ldb, const T* beta, T* c,
                                                        int ldc) {
    if (!handle) return CUBLAS_STATUS_NOT_INITIALIZED;
    const bool fits = lda >= (turn_a ? k : m) && ldb >= (turn_b ? n : k) && ldc >= m;
    const bool placed = on_device(a) && on_device(b) && on_device(c) && !on_device(alpha) && !on_device(beta);
    if (!fits || !placed || c == a || c == b) return CUBLAS_STATUS_INVALID_VALUE;
    counts.launches++;
    counts.products++;
    static const auto real = (Fortran<T>)real_blas(sizeof(T) == 4 ? "sgemm_" : "dgemm_");
    if (real) {
        real(turn_a ? "T" : "N", turn_b ? "T" : "N", &m, &n, &k, alpha, a, &lda, b, &ldb, beta, c, &ldc);
        return CUBLAS_STATUS_SUCCESS;
    }
    for (long column = 0; column < n; column++) {
        for (long row = 0; row < m; row++) {
            T sum = 0;
            for (long l = 0; l < k; l++)
                sum += (turn_a ? a[l + row * lda] : a[row + l * lda]) * (turn_b ? b[column + l * ldb] : b[l + column * ldb]);
            T& out = c[row + column * ldc];
            out = *alpha * sum + (*beta == 0 ? 0 : *beta * out);
        }
    }
    return CUBLAS_STATUS_SUCCESS;
}

}  // namespace shim

inline constexpr auto cublasSgemm = shim::gemm<float>;
inline constexpr auto cublasDgemm = shim::gemm<double>;
