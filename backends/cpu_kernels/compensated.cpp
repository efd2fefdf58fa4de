// Products that keep the rounding errors of each term and each sum, by Ogita, Rump and Oishi's Dot2.
//
// This file is compiled with no freedom to re-order or to fuse arithmetic.

#include "python.h"

namespace {

#if defined(__FMA__) || defined(__aarch64__)
INLINE double product_error(double a, double b, double product) {
    return __builtin_fma(a, b, -product);
}
#else
// The leading 26 bits, which have exact products with one another and with the rest.
INLINE double leading_half(double x) {
    u64 bits;
    std::memcpy(&bits, &x, 8);
    bits &= ~u64(0) << 27;
    std::memcpy(&x, &bits, 8);
    return x;
}

// Dekker's method. A library's fma would be a hundred times slower without the instruction.
INLINE double product_error(double a, double b, double product) {
    const double a1 = leading_half(a), a2 = a - a1, b1 = leading_half(b), b2 = b - b1;
    return (((a1 * b1 - product) + a1 * b2) + a2 * b1) + a2 * b2;
}
#endif

// A row of a (length, 2) array.
struct Sum {
    double value, error;

    INLINE void add_product(double a, double b) {
        const double term = a * b, after = value + term, part = after - value;
        error += ((value - (after - part)) + (term - part)) + product_error(a, b, term);
        value = after;
    }
};

template <typename Lines>
KERNEL void compensated_gather(Lines A, i64 first, i64 last, Input x, Sum* out) {
    for (i64 j = first; j < last; j++) {
        Sum sum = {0.0, 0.0};
        A.for_each(j, [&](i64 i, double value) { sum.add_product(value, x[i]); });
        out[j] = sum;
    }
}

template <typename Lines>
KERNEL void compensated_scatter(Lines A, i64 first, i64 last, Input x, Sum* out) {
    for (i64 j = first; j < last; j++) {
        const double amount = x[j];
        A.for_each(j, [&](i64 i, double value) { out[i].add_product(value, amount); });
    }
}

}  // namespace

void define_compensated(nb::module_& m) {
    define(m, "compensated_gather", [](Store store, i64 first, i64 last, Input x, Output out) {
        with_lines(store, [&](auto A) { compensated_gather(A, first, last, x, out.rows<Sum>()); });
    });
    define(m, "compensated_scatter", [](Store store, i64 first, i64 last, Input x, Output out) {
        with_lines(store, [&](auto A) { compensated_scatter(A, first, last, x, out.rows<Sum>()); });
    });
}
