// The exponential function in vector registers. NumPy has that for float64 only with AVX-512.
//
// This file is compiled with no freedom to re-order arithmetic.

#include "python.h"

namespace {

// Adding this rounds a double to a whole number, which then stands in its lowest bits.
constexpr double ROUNDER = 0x1.8p52;
// ln 2 in two parts, of which the first has exact products with any exponent.
constexpr double LN2 = 0x1.62e42feep-1, LN2_REST = 0x1.a39ef35793c76p-33;
constexpr double LOG2_E = 0x1.71547652b82fep0;
// At these arguments, the bits of 2^k are those of zero and of infinity.
constexpr double LEAST = -709.0, MOST = 710.0;
// Taylor's series, up to the last term that matters for |r| <= ln 2 / 2.
constexpr double SERIES[14] = {
    1.0,        1.0,         1.0 / 2,      1.0 / 6,       1.0 / 24,       1.0 / 120,
    1.0 / 720,  1.0 / 5040,  1.0 / 40320,  1.0 / 362880,  1.0 / 3628800,  1.0 / 39916800,
    1.0 / 479001600, 1.0 / 6227020800};

// Return 2^k, given k + ROUNDER.
INLINE double power_of_two(double rounded) {
    u64 bits;
    std::memcpy(&bits, &rounded, 8);
    bits = (bits + 1023) << 52;
    double power;
    std::memcpy(&power, &bits, 8);
    return power;
}

// Replace each x = k ln 2 + r by 2^k e^r. Results under about 2e-308 become zero.
void exponentiate(Output values) {
    for (i64 i = 0; i < values.size; i++) {
        double x = values[i];
        x = x < LEAST ? LEAST : x;
        x = x > MOST ? MOST : x;
        const double rounded = x * LOG2_E + ROUNDER, k = rounded - ROUNDER;
        const double r = (x - k * LN2) - k * LN2_REST, square = r * r;
        // Two chains of half the length wait less on themselves than one.
        double even = SERIES[12], odd = SERIES[13];
        for (int power = 10; power > 0; power -= 2) {
            even = even * square + SERIES[power];
            odd = odd * square + SERIES[power + 1];
        }
        values[i] = (1.0 + (r + square * (even + r * odd))) * power_of_two(rounded);
    }
}

}  // namespace

void define_exponential(nb::module_& m) { define(m, "exponentiate", exponentiate); }
