// The time loop: picks the clocks that are due and calls their kernels in schedule order.
// It returns to Python for an object that is not fused, and resumes where it left off.
#pragma once
#include <pthread.h>
#include <time.h>

#include "kernel.h"

namespace bf {

constexpr int LONGEST_PUT_OFF = 256;  // steps; a call can end only after one that was not put off

// Clock, Backlog, Entry, Plan, Loop and Outcome are mirrored by program.py.
struct Clock {
    int64_t* timestep;
    double* t;
    const double* times;  // an EventClock's; null for a regular clock
    double dt;
    int64_t end, runs_python, due;
};

struct Backlog;

struct Entry {
    Kernel kernel;  // null: the object runs in Python
    const Arg* args;
    int64_t clock, parallel;
    int64_t only_observed;  // nothing but Python reads what it writes
    Backlog* backlog;       // if its steps can be put off
    const int32_t* events;  // if it needs the states of a backlog whenever this count is not 0
    double seconds;
};

struct Backlog {
    Entry note, catch_up;
    int64_t noted;
};

// The plans agree as far as the kernel that chooses among them.
struct Plan {
    Entry* entries;  // null until it is first needed
    int64_t count;
};

struct Loop {
    Context context;
    Clock* clocks;
    Plan* plans;
    int64_t clock_count, fastest_clock;
    int64_t position;  // the next entry, or -1 between steps
    int64_t threads, profile, has_backlogs, stop;
    int64_t closing;  // the call is to end after the next step whose arrays are all up to date
    const Plan* behind;  // the plan whose backlogs are not empty
    int64_t may_put_off;  // in this step. That never depends on the wall clock, as the rounding would with it.
    int64_t lagged;  // whether any states were out of date during this step
    int64_t only_catch_up;
    double t, budget;
};

enum Outcome { FINISHED = 5, PAUSED = 6, PYTHON = 7 };

inline double now() {
    timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

// Decaying traces reach denormal numbers, which are a hundred times slower.
struct FlushToZero {
#if defined(__x86_64__)
    unsigned saved = __builtin_ia32_stmxcsr();
    FlushToZero() { __builtin_ia32_ldmxcsr(saved | 0x8040); }
    ~FlushToZero() { __builtin_ia32_ldmxcsr(saved); }
#elif defined(__aarch64__)
    uint64_t saved;
    FlushToZero() {
        asm volatile("mrs %0, fpcr" : "=r"(saved));
        asm volatile("msr fpcr, %0" : : "r"(saved | (1 << 24)));
    }
    ~FlushToZero() { asm volatile("msr fpcr, %0" : : "r"(saved)); }
#endif
};

// Threads start with the first kernel that is worth sharing, and never outlive a call, so fork() stays safe.
class Team {
    static constexpr int MOST = 128;
    struct Member { Team* team; int part; pthread_t thread; } members[MOST];
    Context* context;
    const Entry* job = nullptr;
    int wanted, size = 0;
    alignas(64) int64_t jobs = 0;

    static void* work(void* argument) {
        const Member& member = *static_cast<Member*>(argument);
        Team& team = *member.team;
        [[maybe_unused]] FlushToZero flush;
        for (int64_t done = 0;; done++) {
            wait_while(&team.jobs, done);
            if (!team.job) return nullptr;
            team.job->kernel(team.job->args, team.context, member.part, team.size);
            barrier(team.context, team.size);
        }
    }
    void announce(const Entry* entry) {
        job = entry;
        __atomic_add_fetch(&jobs, 1, __ATOMIC_RELEASE);
    }

  public:
    Team(Context* context, int threads) : context(context), wanted(threads < MOST ? threads : MOST) {}
    int run(const Entry& entry) {
        if (!entry.parallel || wanted == 1) return entry.kernel(entry.args, context, 0, 1);
        if (size == 0)
            for (size = 1; size < wanted; size++) {
                members[size] = {this, size, {}};
                if (pthread_create(&members[size].thread, nullptr, work, &members[size])) break;
            }
        announce(&entry);
        entry.kernel(entry.args, context, 0, size);
        barrier(context, size);
        return OK;
    }
    ~Team() {
        announce(nullptr);
        for (int part = 1; part < size; part++) pthread_join(members[part].thread, nullptr);
    }
};

// Marks the clocks of the next step, by Brian's rule for equal times. False at the end of the run.
inline bool begin_step(Loop& loop) {
    Clock* first = loop.clocks;
    for (Clock* c = first + 1; c < loop.clocks + loop.clock_count; c++)
        if (*c->t < *first->t) first = c;
    loop.t = *first->t;
    if (*first->timestep >= first->end) return false;
    const Clock& fastest = loop.clocks[loop.fastest_clock];
    bool awaited = *fastest.timestep + 1 >= fastest.end;
    for (Clock* c = loop.clocks; c < loop.clocks + loop.clock_count; c++) {
        const double dt = c->times ? first->dt : first->times || c->dt < first->dt ? c->dt : first->dt;
        c->due = *c->t - loop.t < (dt > 0 ? 1e-4 * dt : 1e-14);
        awaited |= c->runs_python && *c->t < loop.t + 1.5 * fastest.dt;
    }
    loop.context.observed = awaited || loop.closing;
    loop.may_put_off = !awaited && *fastest.timestep % LONGEST_PUT_OFF != 0;
    return true;
}

inline void catch_up(Loop& loop, Team& team) {
    for (int64_t k = 0; loop.behind && k < loop.behind->count; k++)
        if (Backlog* backlog = loop.behind->entries[k].backlog; backlog && backlog->noted) {
            loop.context.noted = backlog->noted;
            team.run(backlog->catch_up);
            backlog->noted = 0;
        }
    loop.behind = nullptr;
}

inline void put_off(Loop& loop, Team& team, Backlog& backlog) {
    loop.context.noted = backlog.noted++;
    loop.behind = loop.plans + loop.context.plan;
    loop.lagged = true;
    team.run(backlog.note);
}

// The rest of a step without any bookkeeping, which would take a tenth of a small network's time.
inline int run_directly(Loop& loop) {
    const Plan& plan = loop.plans[loop.context.plan];
    const Entry *entry = plan.entries + loop.position, *const end = plan.entries + plan.count;
    const int64_t observed = loop.context.observed;
    int status = OK;
    while (entry < end && (entry->only_observed > observed || !(status = entry->kernel(entry->args, &loop.context, 0, 1)))) entry++;
    loop.position = entry - plan.entries;
    return status;
}

inline int run_with_bookkeeping(Loop& loop, Team& team) {
    for (const Plan& plan = loop.plans[loop.context.plan]; loop.position < plan.count; loop.position++) {
        Entry& entry = plan.entries[loop.position];
        if (!loop.clocks[entry.clock].due || entry.only_observed > loop.context.observed) continue;
        if (!entry.kernel) return PYTHON;
        if (entry.backlog && loop.may_put_off) {
            put_off(loop, team, *entry.backlog);
            continue;
        }
        if (entry.events && *entry.events) catch_up(loop, team);
        const double before = loop.profile ? now() : 0;
        if (const int status = team.run(entry)) return status;
        if (loop.profile) entry.seconds += now() - before;
    }
    return OK;
}

inline int run(Loop& loop) {
    [[maybe_unused]] FlushToZero flush;
    Team team(&loop.context, loop.threads);
    if (loop.only_catch_up) return catch_up(loop, team), PAUSED;
    const double start = now();
    double checked = start;
    const Clock& fastest = loop.clocks[loop.fastest_clock];
    const bool direct = loop.clock_count == 1 && !loop.clocks->runs_python && loop.threads == 1 && !loop.profile && !loop.has_backlogs;
    for (int64_t stride = 1, countdown = 1;;) {
        if (loop.position < 0) {
            if (!begin_step(loop)) return FINISHED;
            if (loop.stop) return PAUSED;
            if (!loop.may_put_off || *fastest.timestep % LONGEST_BACKLOG == 0) catch_up(loop, team);
            loop.lagged = loop.behind != nullptr;
            loop.position = 0;
        }
        while (const int status = direct ? run_directly(loop) : run_with_bookkeeping(loop, team)) {
            if (status != OTHER_PLAN) return status;
            catch_up(loop, team);
            if (!loop.plans[loop.context.plan].entries) return status;
        }
        for (Clock* c = loop.clocks; c < loop.clocks + loop.clock_count; c++)
            if (c->due) {
                const int64_t step = ++*c->timestep;
                *c->t = c->times ? c->times[step] : step * c->dt;
            }
        loop.position = -1;
        if (loop.closing && loop.context.observed && !loop.lagged && (fastest.due || fastest.times)) loop.stop = 1;
        if (--countdown == 0) {  // read the wall clock about once a millisecond
            const double time = now();
            stride = time - checked < 1e-3 && stride < 256 ? 2 * stride : stride > 1 ? stride / 2 : 1;
            countdown = stride;
            checked = time;
            loop.closing |= time - start > loop.budget;
        }
    }
}

}  // namespace bf
