// The rest of the runtime: errors, the card's properties, and casts of bits.
#pragma once
#include <math.h>

#include <cassert>

#include "launch.h"

inline cudaError cudaGetLastError() { return shim::last_error; }
inline cudaError cudaDeviceSynchronize() { return shim::last_error; }
inline const char* cudaGetErrorString(cudaError) { return "invalid launch, pointer or direction"; }

#define SHIM_DOES_NOTHING(name, result) \
    template <class... Arguments> auto name(Arguments...) { return result; }
SHIM_DOES_NOTHING(cudaFree, cudaSuccess)
SHIM_DOES_NOTHING(cudaSetDevice, cudaSuccess)
SHIM_DOES_NOTHING(cudaDeviceSetLimit, cudaSuccess)
SHIM_DOES_NOTHING(cudaProfilerStop, cudaSuccess)
SHIM_DOES_NOTHING(cudaGetDeviceProperties, cudaSuccess)
SHIM_DOES_NOTHING(cudaFuncGetAttributes, cudaSuccess)

enum { cudaLimitMallocHeapSize };
struct cudaDeviceProp {
    int multiProcessorCount = 4, maxThreadsPerBlock = 1024, maxThreadsPerMultiProcessor = 2048;
    int sharedMemPerBlock = sizeof shim::shared_memory, warpSize = 32;
};
struct cudaFuncAttributes {
    int maxThreadsPerBlock = 1024, numRegs = 0, sharedSizeBytes = 0, localSizeBytes = 0, constSizeBytes = 0;
};

// Small blocks, so that even a tiny network has several, and a last one that is not full.
template <class Kernel>
cudaError cudaOccupancyMaxPotentialBlockSize(int* blocks, int* threads, Kernel, int, int) {
    *blocks = 1;
    *threads = 8;
    return cudaSuccess;
}
template <class Kernel>
cudaError cudaOccupancyMaxActiveBlocksPerMultiprocessor(int* blocks, Kernel, int, size_t) {
    *blocks = 1;
    return cudaSuccess;
}

template <class To, class From>
To same_bits(From value) {
    To result;
    memcpy(&result, &value, sizeof result);
    return result;
}
inline int __float_as_int(float value) { return same_bits<int>(value); }
inline float __int_as_float(int value) { return same_bits<float>(value); }
inline long long __double_as_longlong(double value) { return same_bits<long long>(value); }
inline double __longlong_as_double(long long value) { return same_bits<double>(value); }

template <class T, class U> auto min(T a, U b) { return a < b ? a : b; }
template <class T, class U> auto max(T a, U b) { return a < b ? b : a; }
