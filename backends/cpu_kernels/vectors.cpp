// Products and updates with several (length, k) vectors in one pass over a range of their rows.
//
// Four streams at once read twice as fast as one after another. The vectors are read flat, in
// pieces of whole rows, against a table whose columns repeat the k targets. So the inner loop is
// long however few the targets are.

#include "python.h"

#include <nanobind/stl/vector.h>

namespace {

// Long enough to hide a loop's start, and short enough that four tables stay in the first cache.
constexpr i64 PIECE_ENTRIES = 256;

i64 piece_length(i64 rows, i64 k) { return k * std::min(rows, (PIECE_ENTRIES + k - 1) / k); }

// Call run(first vector, count) on groups of at most four, with the count as a constant.
template <typename Run>
void in_groups(i64 vectors, Run run) {
    for (i64 h = 0; h < vectors; h += 4) {
        switch (vectors - h) {
            case 1: run(h, std::integral_constant<int, 1>()); break;
            case 2: run(h, std::integral_constant<int, 2>()); break;
            case 3: run(h, std::integral_constant<int, 3>()); break;
            default: run(h, std::integral_constant<int, 4>());
        }
    }
}

template <int N>
KERNEL void add_products(const Input* xs, const double* y, i64 begin, i64 end, i64 piece,
                         double* table) {
    for (i64 start = begin; start < end; start += piece) {
        const i64 length = std::min(piece, end - start);
        INDEPENDENT for (i64 i = 0; i < length; i++) {
            const double value = y[start + i];
            for (int h = 0; h < N; h++) table[h * piece + i] += xs[h][start + i] * value;
        }
    }
}

template <int N>
KERNEL void subtract_products(const Input* xs, double* y, i64 begin, i64 end, i64 piece,
                              const double* table) {
    for (i64 start = begin; start < end; start += piece) {
        const i64 length = std::min(piece, end - start);
        INDEPENDENT for (i64 i = 0; i < length; i++) {
            double total = 0.0;
            for (int h = 0; h < N; h++) total += table[h * piece + i] * xs[h][start + i];
            y[start + i] -= total;
        }
    }
}

// out[h, t] += the product of column t of xs[h] with column t of y.
void dots(const std::vector<Input>& xs, Input y, i64 first, i64 last, Output out) {
    const i64 count = i64(xs.size()), k = y.width, piece = piece_length(last - first, k);
    std::vector<double> table(count * piece);
    in_groups(count, [&](i64 h, auto n) {
        add_products<n()>(&xs[h], y.data, first * k, last * k, piece, table.data() + h * piece);
    });
    for (i64 h = 0; h < count; h++) {
        for (i64 t = 0; t < k; t++) {
            double total = 0.0;
            for (i64 i = t; i < piece; i += k) total += table[h * piece + i];
            out(h, t) += total;
        }
    }
}

// y -= the sum of amounts[h] * xs[h].
void subtract(const std::vector<Input>& xs, Output y, i64 first, i64 last, Input amounts) {
    const i64 count = i64(xs.size()), k = y.width, piece = piece_length(last - first, k);
    std::vector<double> table(count * piece);
    for (i64 h = 0; h < count; h++) {
        for (i64 t = 0; t < k; t++) {
            for (i64 i = t; i < piece; i += k) table[h * piece + i] = amounts(h, t);
        }
    }
    in_groups(count, [&](i64 h, auto n) {
        subtract_products<n()>(&xs[h], y.data, first * k, last * k, piece, table.data() + h * piece);
    });
}

}  // namespace

void define_vectors(nb::module_& m) {
    define(m, "dots", dots);
    define(m, "subtract", subtract);
}
