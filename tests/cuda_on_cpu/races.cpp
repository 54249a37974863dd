// A race detector. With CUDA_ON_CPU_RACES=1, g++ -fsanitize=thread calls the hooks below at each load and store.
// They end the run if two threads of one launch touch the same word, unless both only read or both are atomic;
// or if the host touches device memory. Kernels with barriers are not checked.
#include <dlfcn.h>

#include <string>

#include "shim.h"

namespace {

enum Access { READ = 1, WRITE = 2, ATOMIC = 4 };
constexpr int SEVERAL = -2;

struct Word {
    int launch, thread, accesses;
};
Word* words = (Word*)shim::reserve(shim::SIZE / 4 * sizeof(Word));

void fail(const char* what) {
    fprintf(stderr, "SHIM: %s %s\n", what, shim::kernel);
    exit(3);
}

void touch(void* address, long bytes, Access access) {
    if (!shim::arena || !shim::on_device(address) || shim::Block::running) return;
    if (shim::thread == shim::HOST) fail("the host touches device memory after");
    if (bytes < 4) return;  // neighbours in an array of booleans share a word
    Word* first = words + ((char*)address - shim::arena) / 4;
    for (Word* word = first; word < first + bytes / 4; word++) {
        if (word->launch != shim::counts.launches) *word = {int(shim::counts.launches), int(shim::thread), 0};
        if (word->thread != shim::thread) word->thread = SEVERAL;
        word->accesses |= access;
        if (word->thread == SEVERAL && word->accesses != READ && word->accesses != ATOMIC) fail("race in");
    }
}

}  // namespace

namespace shim {

void* real_blas(const char* routine) {
    if (!getenv("CUDA_ON_CPU_BLAS")) return nullptr;
    const std::string setting = getenv("CUDA_ON_CPU_BLAS");
    const size_t colon = setting.rfind(':');
    void* library = dlopen(setting.substr(0, colon).c_str(), RTLD_NOW);
    void* found = library ? dlsym(library, (setting.substr(colon + 1) + routine).c_str()) : nullptr;
    if (!found) fail(dlerror());
    return found;
}

}  // namespace shim

extern "C" {

void shim_atomic(void* address, int bytes) {
    static const bool checking = getenv("CUDA_ON_CPU_RACES");
    if (checking) touch(address, bytes, ATOMIC);
}

#define HOOKS(bytes)                                                        \
    void __tsan_read##bytes(void* address) { touch(address, bytes, READ); } \
    void __tsan_write##bytes(void* address) { touch(address, bytes, WRITE); }
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16)
void __tsan_read_range(void* address, long bytes) { touch(address, bytes, READ); }
void __tsan_write_range(void* address, long bytes) { touch(address, bytes, WRITE); }

// The compiler calls these too. With one real thread, they have nothing to guard.
void __tsan_init() {}
void __tsan_func_entry(void*) {}
void __tsan_func_exit() {}
void __tsan_vptr_update(void*, void*) {}
char __tsan_atomic8_load(char* address, int) { return *address; }
int __tsan_atomic32_fetch_add(int* address, int value, int) { return (*address += value) - value; }
}
