// What every generated kernel shares with the driver, and Brian's functions on scalars.
#pragma once
#include <sched.h>
#include <stdint.h>

#define BF_INLINE inline __attribute__((always_inline))
#define BF_LAMBDA __attribute__((always_inline))
#define BF_UNROLL _Pragma("GCC unroll 32")

namespace bf {

constexpr int LONGEST_BACKLOG = 64;  // steps

union Arg { void* p; double d; int64_t i; };

// NEEDS_ROOM: the kernel changed nothing, and runs again once Python has emptied or grown its buffers.
// OTHER_PLAN: the time step goes on with the kernels of the context's new plan.
enum Status { OK = 0, NEEDS_ROOM = 1, BAD_INDEX = 2, BROKEN_PROMISE = 3, OTHER_PLAN = 4 };

struct Twister {
    static constexpr int SIZE = 624;
    uint32_t key[SIZE];
    int position;
};

// Mirrored by program.py.
struct Context {
    double (*next_double)(void*);  // NumPy's global generator, so that seed() and store() cover kernels
    void* generator;
    Twister* twister;  // its state, if it is of that kind
    int32_t* has_gauss;  // the second number of a Gaussian pair waits here
    double* gauss;
    int64_t observed;  // whether Python may look at the arrays before the next step
    int64_t plan;
    int64_t noted;  // the steps in the backlog of the kernel that runs
    int64_t arrived, generation;
};

// A kernel is called once by each of `parts` threads.
typedef int (*Kernel)(const Arg*, Context*, int part, int parts);

BF_INLINE void wait_while(const int64_t* value, int64_t old) {
    for (int spins = 0; __atomic_load_n(value, __ATOMIC_ACQUIRE) == old; spins++)
        if (spins > 20000) sched_yield();
}

inline void barrier(Context* c, int parts) {
    if (parts == 1) return;
    const int64_t generation = __atomic_load_n(&c->generation, __ATOMIC_ACQUIRE);
    if (__atomic_add_fetch(&c->arrived, 1, __ATOMIC_ACQ_REL) < parts) return wait_while(&c->generation, generation);
    __atomic_store_n(&c->arrived, 0, __ATOMIC_RELAXED);
    __atomic_store_n(&c->generation, generation + 1, __ATOMIC_RELEASE);
}

// Where a thread's share of n things starts. A single thread never pays for the division.
BF_INLINE int64_t portion(int64_t n, int part, int parts) { return part == 0 ? 0 : part == parts ? n : n * part / parts; }

// The same for array elements, in whole cache lines and whole vectors.
BF_INLINE int64_t share(int64_t n, int part, int parts) { return part == parts ? n : portion(n, part, parts) & ~int64_t(15); }

inline double uniform(Context* c) { return c->next_double(c->generator); }

// Marsaglia's polar method, drawing in the order that numpy.random.randn does.
inline double normal(Context* c) {
    if (*c->has_gauss) { *c->has_gauss = 0; return *c->gauss; }
    double x, y, radius;
    do {
        x = 2 * uniform(c) - 1;
        y = 2 * uniform(c) - 1;
        radius = x * x + y * y;
    } while (radius >= 1 || radius == 0);
    const double scale = __builtin_sqrt(-2 * __builtin_log(radius) / radius);
    *c->gauss = scale * x;
    *c->has_gauss = 1;
    return scale * y;
}

#define BF_LIBM(name, libm) BF_INLINE double name(double x) { return __builtin_##libm(x); }
BF_LIBM(sin, sin) BF_LIBM(cos, cos) BF_LIBM(tan, tan) BF_LIBM(sinh, sinh) BF_LIBM(cosh, cosh)
BF_LIBM(tanh, tanh) BF_LIBM(exp, exp) BF_LIBM(expm1, expm1) BF_LIBM(log, log) BF_LIBM(log10, log10)
BF_LIBM(log1p, log1p) BF_LIBM(sqrt, sqrt) BF_LIBM(ceil, ceil) BF_LIBM(floor, floor) BF_LIBM(trunc, trunc)
BF_LIBM(arcsin, asin) BF_LIBM(arccos, acos) BF_LIBM(arctan, atan) BF_LIBM(abs, fabs)

BF_INLINE double exprel(double x) { return abs(x) < 1e-16 ? 1 : x > 717 ? __builtin_inf() : expm1(x) / x; }
BF_INLINE double pow(double x, double y) { return __builtin_pow(x, y); }
BF_INLINE int64_t abs(int64_t x) { return x < 0 ? -x : x; }
BF_INLINE int64_t timestep(double t, double dt) { return int64_t((t + 1e-3 * dt) / dt); }

// These three serve vectors too. The first two pass NaN on.
template <class T> BF_INLINE T clip(T x, T low, T high) { x = low > x ? low : x; return high < x ? high : x; }
template <class T> BF_INLINE T sign(T x) { return x > 0 ? T{} + 1 : x < 0 ? T{} - 1 : x; }
template <int N, class T> BF_INLINE T power(T x) {
    if constexpr (N == 1) return x;
    else if constexpr (N % 2) return x * power<N - 1>(x);
    else return power<N / 2>(x * x);
}

// Python's rounding towards minus infinity; an integer division by zero gives 0, as in NumPy.
BF_INLINE int64_t mod(int64_t x, int64_t y) {
    if (y > 0 && uint64_t(x | y) >> 32 == 0) return uint32_t(x) % uint32_t(y);  // several times faster
    const int64_t r = y ? x % y : 0;
    return r && (r < 0) != (y < 0) ? r + y : r;
}
BF_INLINE int64_t floordiv(int64_t x, int64_t y) {
    if (y > 0 && uint64_t(x | y) >> 32 == 0) return uint32_t(x) / uint32_t(y);
    return y ? (x - mod(x, y)) / y : 0;
}
inline double mod(double x, double y) {
    if (x >= 0 && y > 0 && y < 1e290 && x < 1e15 * y) {  // exact too, where fmod takes a step for each bit
        const double whole = floor(x / y), r = __builtin_fma(-whole, y, x);
        return r >= 0 ? r : __builtin_fma(1 - whole, y, x);
    }
    const double r = __builtin_fmod(x, y);
    return r != 0 && (r < 0) != (y < 0) ? r + y : r;
}
inline double floordiv(double x, double y) { return y == 0 ? x / y : __builtin_rint((x - mod(x, y)) / y); }

struct TimedArray {
    const double* values;
    int64_t rows, columns;
    double dt, oversampling;
    BF_INLINE double operator()(double t, int64_t column = 0) const {
        const double row = (t / (dt / oversampling) + 0.5) / oversampling;
        if (column < 0 || column >= columns || row != row) return __builtin_nan("");
        return values[int64_t(clip(row, 0.0, double(rows - 1))) * columns + column];
    }
};

}  // namespace bf
