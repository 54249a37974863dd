// Device memory is one stretch of addresses of its own, so that any pointer can be told from the host's.
#pragma once
#include <sys/mman.h>

#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>

enum cudaError { cudaSuccess, cudaErrorInvalid };
using cudaError_t = cudaError;
enum cudaMemcpyKind { cudaMemcpyHostToDevice, cudaMemcpyDeviceToHost, cudaMemcpyDeviceToDevice };

namespace shim {

constexpr size_t SIZE = size_t(1) << 33;

// Addresses that take no memory until they are used.
inline char* reserve(size_t bytes) {
    return (char*)mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
}

inline char* arena = reserve(SIZE);
inline size_t allocated = 0;  // nothing is ever freed, so this bounds the peak from above

inline bool on_device(const void* pointer) { return size_t((const char*)pointer - arena) < SIZE; }

// Written as a line of JSON when the program ends. A cuBLAS product counts among the launches too.
inline struct Counts {
    long launches = 0, products = 0, memsets = 0, atomics = 0, copies[3] = {};

    ~Counts() {
        const char* path = getenv("CUDA_ON_CPU_COUNTS");
        if (FILE* file = path ? fopen(path, "a") : nullptr) {
            fprintf(file, "{\"launches\": %ld, \"products\": %ld, \"memsets\": %ld, \"atomics\": %ld, ", launches, products,
                    memsets, atomics);
            fprintf(file, "\"h2d\": %ld, \"d2h\": %ld, \"device_bytes\": %zu}\n", copies[cudaMemcpyHostToDevice],
                    copies[cudaMemcpyDeviceToHost], allocated);
            fclose(file);
        }
    }
} counts;

}  // namespace shim

// New memory, and a gap after it, are filled with NaN, so that reading what was never set shows in the results.
template <class T>
cudaError cudaMalloc(T** pointer, size_t bytes) {
    const size_t padded = (bytes + 31) / 16 * 16;
    *pointer = (T*)memset(shim::arena + shim::allocated, 0xff, padded);
    shim::allocated += padded;
    return cudaSuccess;
}

// `noipa` keeps these two calls of the C library, which the race detector does not take for the host's own accesses.
__attribute__((noipa)) inline cudaError cudaMemcpy(void* to, const void* from, size_t bytes, cudaMemcpyKind kind) {
    const bool to_device = kind != cudaMemcpyDeviceToHost, from_device = kind != cudaMemcpyHostToDevice;
    if (bytes && (shim::on_device(to) != to_device || shim::on_device(from) != from_device)) return cudaErrorInvalid;
    memmove(to, from, bytes);
    shim::counts.copies[kind]++;
    return cudaSuccess;
}

__attribute__((noipa)) inline cudaError cudaMemset(void* pointer, int value, size_t bytes) {
    if (!shim::on_device(pointer)) return cudaErrorInvalid;
    memset(pointer, value, bytes);
    shim::counts.memsets++;
    return cudaSuccess;
}

template <class T>
cudaError cudaMemcpyToSymbol(T& symbol, const void* from, size_t bytes) {
    memcpy(&symbol, from, bytes);
    return cudaSuccess;
}

inline cudaError cudaMemGetInfo(size_t* free, size_t* total) {
    *free = *total = shim::SIZE;
    return cudaSuccess;
}
