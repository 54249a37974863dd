// cuRAND, with the right distributions but other numbers.
#pragma once
#include "runtime.h"

#define CURAND_H_
#define CURAND_RNG_PSEUDO_DEFAULT 0

enum curandStatus_t {
    CURAND_STATUS_SUCCESS,
    CURAND_STATUS_VERSION_MISMATCH,
    CURAND_STATUS_NOT_INITIALIZED,
    CURAND_STATUS_ALLOCATION_FAILED,
    CURAND_STATUS_TYPE_ERROR,
    CURAND_STATUS_OUT_OF_RANGE,
    CURAND_STATUS_LENGTH_NOT_MULTIPLE,
    CURAND_STATUS_DOUBLE_PRECISION_REQUIRED,
    CURAND_STATUS_LAUNCH_FAILURE,
    CURAND_STATUS_PREEXISTING_FAILURE,
    CURAND_STATUS_INITIALIZATION_FAILED,
    CURAND_STATUS_ARCH_MISMATCH,
    CURAND_STATUS_INTERNAL_ERROR,
};
using curandGenerator_t = std::mt19937_64*;
struct curandState {};

inline curandStatus_t curandCreateGenerator(curandGenerator_t* generator, int) {
    *generator = new std::mt19937_64;
    return CURAND_STATUS_SUCCESS;
}
inline curandStatus_t curandSetPseudoRandomGeneratorSeed(curandGenerator_t generator, unsigned long long seed) {
    generator->seed(seed);
    return CURAND_STATUS_SUCCESS;
}
SHIM_DOES_NOTHING(curandSetGeneratorOffset, CURAND_STATUS_SUCCESS)
SHIM_DOES_NOTHING(curandDestroyGenerator, CURAND_STATUS_SUCCESS)
SHIM_DOES_NOTHING(curand_init, 0)

#define SHIM_DRAWS(name, Distribution)                                                                 \
    template <class T, class... Parameters>                                                            \
    curandStatus_t name(curandGenerator_t generator, T* out, size_t count, Parameters... parameters) { \
        Distribution<T> distribution(parameters...);                                                   \
        std::vector<T> values(count);                                                                  \
        for (T& value : values) value = distribution(*generator);                                      \
        memcpy(out, values.data(), count * sizeof(T));                                                 \
        return CURAND_STATUS_SUCCESS;                                                                  \
    }
SHIM_DRAWS(curandGenerateUniform, std::uniform_real_distribution)
SHIM_DRAWS(curandGenerateUniformDouble, std::uniform_real_distribution)
SHIM_DRAWS(curandGenerateNormal, std::normal_distribution)
SHIM_DRAWS(curandGenerateNormalDouble, std::normal_distribution)
SHIM_DRAWS(curandGeneratePoisson, std::poisson_distribution)
