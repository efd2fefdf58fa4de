// Products that keep each sum's rounding errors, by Knuth's two-sum.
//
// This file is compiled with no freedom to re-order or to fuse arithmetic.

#include "python.h"

namespace {

// A row of a (length, 2) array.
struct Sum {
    double value, error;

    INLINE void add(double term) {
        const double after = value + term, part = after - value;
        error += (value - (after - part)) + (term - part);
        value = after;
    }
};

template <typename Lines>
KERNEL void compensated_gather(Lines A, i64 first, i64 last, Input x, Sum* out) {
    for (i64 j = first; j < last; j++) {
        Sum sum = {0.0, 0.0};
        A.for_each(j, [&](i64 i, double value) { sum.add(value * x[i]); });
        out[j] = sum;
    }
}

template <typename Lines>
KERNEL void compensated_scatter(Lines A, i64 first, i64 last, Input x, Sum* out) {
    for (i64 j = first; j < last; j++) {
        const double amount = x[j];
        A.for_each(j, [&](i64 i, double value) { out[i].add(value * amount); });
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
