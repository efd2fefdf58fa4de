// Several targets side by side in vector registers.
//
// A kernel is a template on V, the type of one row of its (length, targets) vectors. So one read
// of the matrix serves every target with no inner loop. For one target V is a plain double, and
// the compiler vectorises along the line instead.

#pragma once

#include <stdexcept>

#include "common.h"

#ifdef __AVX2__
constexpr int REGISTER_WIDTH = 4;
#else
constexpr int REGISTER_WIDTH = 2;
#endif
// NumPy aligns a row no further than its doubles.
typedef double Register __attribute__((vector_size(8 * REGISTER_WIDTH), aligned(8)));

#define EACH_REGISTER(h) _Pragma("GCC unroll 6") for (int h = 0; h < W / REGISTER_WIDTH; h++)

template <int W>
struct Lanes {
    Register part[W / REGISTER_WIDTH];

    Lanes() = default;
    // A double stands for itself in every lane.
    INLINE Lanes(double x) { EACH_REGISTER(h) part[h] = x - Register{}; }
    // Copied by registers: compilers would move the whole through memory.
    INLINE Lanes(const Lanes& x) { EACH_REGISTER(h) part[h] = x.part[h]; }
    INLINE void operator=(const Lanes& x) { EACH_REGISTER(h) part[h] = x.part[h]; }

    INLINE void operator+=(const Lanes& x) { EACH_REGISTER(h) part[h] += x.part[h]; }
    INLINE void operator-=(const Lanes& x) { EACH_REGISTER(h) part[h] -= x.part[h]; }
    INLINE void operator*=(const Lanes& x) { EACH_REGISTER(h) part[h] *= x.part[h]; }
    INLINE friend Lanes operator+(Lanes x, const Lanes& y) { x += y; return x; }
    INLINE friend Lanes operator-(Lanes x, const Lanes& y) { x -= y; return x; }
    INLINE friend Lanes operator*(Lanes x, const Lanes& y) { x *= y; return x; }

    INLINE friend Lanes maximum(Lanes x, const Lanes& y) {
        EACH_REGISTER(h) x.part[h] = x.part[h] > y.part[h] ? x.part[h] : y.part[h];
        return x;
    }

    INLINE friend Lanes reciprocal(Lanes x) {
        EACH_REGISTER(h) x.part[h] = x.part[h] > 0.0 ? 1.0 / x.part[h] : Register{};
        return x;
    }
};

INLINE double maximum(double x, double y) { return x > y ? x : y; }
// 1 / x, and 0 where x is not positive.
INLINE double reciprocal(double x) { return ratio(1.0, x); }

// Call run with a value of the type V that holds `width` targets. tiles.py pads to these widths.
template <typename Run>
void with_lanes(i64 width, Run run) {
    switch (width) {
        case 1: return run(0.0);
        case 4: return run(Lanes<4>(0.0));
        case 8: return run(Lanes<8>(0.0));
        case 12: return run(Lanes<12>(0.0));
        default: throw std::invalid_argument("no kernel is compiled for this number of targets");
    }
}
