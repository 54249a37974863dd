{# A matrix product by cuBLAS, in place of a kernel. #}
{# USES_VARIABLES { N } #}
{% extends 'common_group.cu' %}

{% block extra_headers %}
#include <cublas_v2.h>

#ifndef _BRIAN2FUSED_CUBLAS
#define _BRIAN2FUSED_CUBLAS
inline void _check_cublas(const cublasStatus_t status)
{
    if (status == CUBLAS_STATUS_SUCCESS) return;
    fprintf(stderr, "cuBLAS failed with the status %d.\n", int(status));
    exit(EXIT_FAILURE);
}

inline cublasHandle_t _cublas()
{
    static cublasHandle_t handle = NULL;
    if (!handle) _check_cublas(cublasCreate(&handle));
    return handle;
}
#endif
{% endblock %}

{% block kernel %}
{% endblock %}

{% block prepare_kernel %}
{% endblock %}

{% block kernel_call %}
    const {{c_data_type(out.dtype)}} _alpha = {{alpha}}, _beta = 0;
    _check_cublas({{routine}}(_cublas(), {{turn_a}}, {{turn_b}}, {{m}}, {{n}}, {{k}}, &_alpha,
        {{get_array_name(a, prefix='dev')}}, {{lda}}, {{get_array_name(b, prefix='dev')}}, {{ldb}},
        &_beta, {{get_array_name(out, prefix='dev')}}, {{m}}));
{% endblock %}
