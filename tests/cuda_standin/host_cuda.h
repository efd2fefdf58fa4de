// Runs CUDA kernels on the host, one warp at a time. Each lane is a fiber that yields at a
// shuffle. Barriers and shared memory are left undefined, so using them fails to compile.
#include <setjmp.h>
#include <ucontext.h>

#include <functional>
#include <string>
#include <utility>

#define __global__
#define __device__

struct Dim { unsigned x, y; };
static Dim threadIdx, blockIdx, blockDim, gridDim;

template <typename T> T atomicAdd(T* address, T value) {
    T old = *address;
    *address += value;
    return old;
}

namespace host {
static jmp_buf scheduler, lanes[32];
static char stacks[32][1 << 16];
static std::function<void()> body;
static double slots[2][32];
static int current, turn, waiting;

static void yield() { if (!_setjmp(lanes[current])) _longjmp(scheduler, 1); }
static void fiber() { for (;;) { yield(); body(); } }

static void start() {
    static ucontext_t contexts[32];
    for (current = 0; current < 32; current++) {
        getcontext(&contexts[current]);
        contexts[current].uc_stack = {stacks[current], 0, sizeof stacks[0]};
        makecontext(&contexts[current], fiber, 0);
        if (!_setjmp(scheduler)) setcontext(&contexts[current]);
    }
}

// Returns false if some lanes reached a shuffle that others never did.
static bool warp(unsigned first) {
    for (turn = 0;; turn++) {
        waiting = 0;
        for (current = 0; current < 32; current++) {
            threadIdx.x = first + current;
            if (!_setjmp(scheduler)) _longjmp(lanes[current], 1);
        }
        if (waiting == 0) return true;
        if (waiting < 32) return start(), false;
    }
}

template <typename... A, size_t... I>
int launch(void (*kernel)(A...), const unsigned* shape, void** arguments, std::index_sequence<I...>) {
    static bool started = (start(), true);
    body = [&] { kernel(*(A*)arguments[I]...); };
    gridDim = {shape[0], shape[1]}, blockDim = {shape[2], 1};
    for (blockIdx.y = 0; blockIdx.y < gridDim.y; blockIdx.y++)
        for (blockIdx.x = 0; blockIdx.x < gridDim.x; blockIdx.x++)
            for (unsigned first = 0; first < blockDim.x; first += 32)
                if (!warp(first)) return 1;
    return 0;
}
template <typename... A> int launch(void (*kernel)(A...), const unsigned* shape, void** arguments) {
    return launch(kernel, shape, arguments, std::index_sequence_for<A...>());
}

template <typename T> struct Name;
template <> struct Name<int> { static std::string get() { return "int32"; } };
template <> struct Name<long long> { static std::string get() { return "int64"; } };
template <> struct Name<unsigned long long> { static std::string get() { return "uint64"; } };
template <> struct Name<float> { static std::string get() { return "float32"; } };
template <> struct Name<double> { static std::string get() { return "float64"; } };
template <typename T> struct Name<T*> { static std::string get() { return Name<T>::get() + "*"; } };
template <typename T> struct Name<const T*> : Name<T*> {};

template <typename... A> const char* signature(void (*)(A...)) {
    static std::string text;
    text = ((Name<A>::get() + " ") + ...);
    return text.c_str();
}
}  // namespace host

inline double __shfl_down_sync(unsigned, double value, int offset) {
    const int lane = host::current, side = host::turn % 2;
    host::slots[side][lane] = value;
    host::waiting++;
    host::yield();
    return lane + offset < 32 ? host::slots[side][lane + offset] : value;
}
