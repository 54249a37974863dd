// A launch is a loop over its threads, in the order that CUDA_ON_CPU_ORDER names.
#pragma once
#include <ucontext.h>

#include <algorithm>
#include <numeric>
#include <random>
#include <vector>

#include "memory.h"

struct dim3 {
    unsigned x = 0, y = 0, z = 0;
};
inline dim3 threadIdx, blockIdx, blockDim, gridDim;

namespace shim {

constexpr long HOST = -1;
inline long thread = HOST;  // the one that is running
inline const char* kernel = "";
inline cudaError last_error = cudaSuccess;
inline char shared_memory[49152];

inline std::vector<int> in_chosen_order(long count) {
    static const char* chosen = getenv("CUDA_ON_CPU_ORDER") ? getenv("CUDA_ON_CPU_ORDER") : "forward";
    static std::mt19937 generator;
    std::vector<int> order(count);
    std::iota(order.begin(), order.end(), 0);
    if (!strcmp(chosen, "reverse")) std::reverse(order.begin(), order.end());
    if (!strcmp(chosen, "shuffle")) std::shuffle(order.begin(), order.end(), generator);
    return order;
}

inline void become(long block, long within) {
    blockIdx.x = block;
    threadIdx.x = within;
    thread = block * blockDim.x + within;
}

// The threads of a block that may wait for each other. Each has a stack, and runs to its next barrier in turn.
struct Block {
    static constexpr size_t STACK = 1 << 16;
    static inline ucontext_t scheduler, *running = nullptr;
    static inline void (*call)(void*);
    static inline void* body;
    static inline bool returned;

    static void run(long block) {
        static char* stacks = reserve(1024 * STACK);
        static ucontext_t contexts[1024];
        std::vector<int> waiting = in_chosen_order(blockDim.x);
        // Thread 0 goes last: the queues count on the others to read what it then overwrites, as they do in lockstep.
        std::stable_partition(waiting.begin(), waiting.end(), [](int within) { return within != 0; });
        for (int within : waiting) {
            getcontext(&contexts[within]);
            contexts[within].uc_stack = {stacks + within * STACK, 0, STACK};
            contexts[within].uc_link = &scheduler;
            makecontext(&contexts[within], +[] { call(body), returned = true; }, 0);
        }
        while (!waiting.empty()) {
            std::vector<int> unfinished;
            for (int within : waiting) {
                become(block, within);
                returned = false;
                swapcontext(&scheduler, running = &contexts[within]);
                if (!returned) unfinished.push_back(within);
            }
            waiting = unfinished;
        }
        running = nullptr;
    }
};

template <class T> bool may_be_passed(T) { return true; }
template <class T> bool may_be_passed(T* pointer) { return !pointer || on_device(pointer); }

struct Launch {
    const char* name;
    long blocks, width;

    Launch(const char* name, long blocks, long width, size_t shared_bytes = 0) : name(name), blocks(blocks), width(width) {}

    template <class Kernel, class... Arguments>
    void operator()(Kernel function, Arguments... arguments) {
        if (blocks < 1 || blocks > INT32_MAX || width < 1 || width > 1024 || !(may_be_passed(arguments) && ...)) {
            last_error = cudaErrorInvalid;
            return;
        }
        auto body = [&] { function(arguments...); };
        kernel = name;
        counts.launches++;
        gridDim.x = blocks;
        blockDim.x = width;
        // Only the kernels of synaptic pathways have barriers.
        if (strstr(name, "push_spikes") || strstr(name, "_pre_codeobject") || strstr(name, "_post_codeobject")) {
            Block::body = &body;
            Block::call = [](void* body_) { (*(decltype(body)*)body_)(); };
            for (int block : in_chosen_order(blocks)) Block::run(block);
        } else {
            for (int k : in_chosen_order(blocks * width)) {
                become(k / width, k % width);
                body();
            }
        }
        thread = HOST;
    }
};

}  // namespace shim

inline void __syncthreads() {
    if (!shim::Block::running) {
        fprintf(stderr, "The stand-in has no barrier in %s.\n", shim::kernel);
        exit(3);
    }
    swapcontext(shim::Block::running, &shim::Block::scheduler);
}
inline void __threadfence() {}

extern "C" void shim_atomic(void* address, int bytes);  // tells the race detector

template <class T, class Change>
__attribute__((no_sanitize_thread)) T atomically(T* address, Change change) {
    shim_atomic(address, sizeof(T));
    shim::counts.atomics++;
    const T old = *address;
    *address = change(old);
    return old;
}
template <class T, class U> T atomicAdd(T* address, U value) {
    return atomically(address, [=](T old) { return old + value; });
}
template <class T, class U> T atomicExch(T* address, U value) {
    return atomically(address, [=](T) { return value; });
}
template <class T, class U, class V> T atomicCAS(T* address, U expected, V value) {
    return atomically(address, [=](T old) { return old == T(expected) ? T(value) : old; });
}
