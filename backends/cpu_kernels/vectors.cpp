// Products and updates with several (length, k) vectors in one pass over a share of their rows.
//
// Four streams at once read twice as fast as one after another. The vectors are read flat, in
// pieces of whole rows, against a table whose columns repeat the k targets. So the inner loop is
// long however few the targets are.
//
// Both functions return false, having done nothing, unless every array is C-ordered float64 and
// the shapes agree. NumPy then does the work, which is quicker than a copy.

#include "python.h"

#include <nanobind/stl/pair.h>
#include <nanobind/stl/vector.h>

namespace {

// Long enough to hide a loop's start, and short enough that four tables stay in the first cache.
constexpr i64 PIECE_ENTRIES = 256;
constexpr i64 GROUP = 4;

// One of `shares` nearly equal ranges of y's rows, in flat positions.
struct Range {
    i64 k, begin, end, piece;

    template <typename T>
    Range(const Array<T>& y, i64 share, i64 shares)
        : k(y.width), begin(k * (y.size * share / shares)), end(k * (y.size * (share + 1) / shares)),
          piece(std::min(end - begin, k * ((PIECE_ENTRIES + k - 1) / k))) {}
};

// Call run with a count from 1 to GROUP as a constant.
template <typename Run>
void with_count(i64 count, Run run) {
    switch (count) {
        case 1: return run(std::integral_constant<int, 1>());
        case 2: return run(std::integral_constant<int, 2>());
        case 3: return run(std::integral_constant<int, 3>());
        default: return run(std::integral_constant<int, 4>());
    }
}

using Group = std::array<const double*, GROUP>;

// out[h, t] += the product of column t of xs[h] with column t of y.
template <int N>
KERNEL void add_products(Group xs, const double* y, Range range, double* out) {
    const i64 k = range.k, piece = range.piece;
    std::vector<double> table(N * piece);
    for (i64 start = range.begin; start < range.end; start += piece) {
        const i64 length = std::min(piece, range.end - start);
        INDEPENDENT for (i64 i = 0; i < length; i++) {
            const double value = y[start + i];
            for (int h = 0; h < N; h++) table[h * piece + i] += xs[h][start + i] * value;
        }
    }
    for (int h = 0; h < N; h++) {
        for (i64 t = 0; t < k; t++) {
            double total = 0.0;
            for (i64 i = t; i < piece; i += k) total += table[h * piece + i];
            out[h * k + t] += total;
        }
    }
}

// y -= the sum of amounts[h] * xs[h].
template <int N>
KERNEL void subtract_products(Group xs, double* y, Range range, const double* amounts) {
    const i64 k = range.k, piece = range.piece;
    std::vector<double> table(N * piece);
    for (int h = 0; h < N; h++) {
        for (i64 t = 0; t < k; t++) {
            for (i64 i = t; i < piece; i += k) table[h * piece + i] = amounts[h * k + t];
        }
    }
    for (i64 start = range.begin; start < range.end; start += piece) {
        const i64 length = std::min(piece, range.end - start);
        INDEPENDENT for (i64 i = 0; i < length; i++) {
            double total = 0.0;
            for (int h = 0; h < N; h++) total += table[h * piece + i] * xs[h][start + i];
            y[start + i] -= total;
        }
    }
}

// The same two for one x with a single column, which stands for itself in each of y's.

KERNEL void add_column_products(const double* x, const double* y, Range range, double* out) {
    const i64 k = range.k;
    std::vector<double> totals(k);  // `out` may share a cache line with another thread's.
    for (i64 start = range.begin, i = start / k; start < range.end; start += k, i++) {
        INDEPENDENT for (i64 t = 0; t < k; t++) totals[t] += x[i] * y[start + t];
    }
    for (i64 t = 0; t < k; t++) out[t] += totals[t];
}

KERNEL void subtract_column(const double* x, double* y, Range range, const double* amounts) {
    const i64 k = range.k;
    for (i64 start = range.begin, i = start / k; start < range.end; start += k, i++) {
        const double value = x[i];
        INDEPENDENT for (i64 t = 0; t < k; t++) y[start + t] -= value * amounts[t];
    }
}

template <typename T>
bool agree(const Input& x, const Array<T>& y) {
    return x.size == y.size && y.width > 0 && (x.width == y.width || x.width == 1);
}

// Add the products of each pair's columns to this share's rows of out, which has a row for each
// share and pair. Neighbouring pairs with the same y read it once.
bool dots(const std::vector<std::pair<Input, Input>>& pairs, Output out, i64 share, i64 shares) {
    for (const auto& [x, y] : pairs) {
        if (!agree(x, y) || y.width != out.width) return false;
    }
    for (std::size_t h = 0; h < pairs.size();) {
        const Input y = pairs[h].second;
        const Range range(y, share, shares);
        double* sums = &out(share * i64(pairs.size()) + i64(h), 0);
        Group xs{};
        i64 count = 0;
        for (; h < pairs.size() && count < GROUP; h++) {
            const auto& [x, other] = pairs[h];
            if (other.data != y.data || other.size != y.size || x.width != y.width) break;
            xs[count++] = x.data;
        }
        if (count == 0) add_column_products(pairs[h++].first.data, y.data, range, sums);
        else with_count(count, [&](auto n) { add_products<n()>(xs, y.data, range, sums); });
    }
    return true;
}

// y -= the sum of amounts[h] * xs[h].
bool subtract(Output y, const std::vector<Input>& xs, Input amounts, i64 share, i64 shares) {
    if (amounts.size != i64(xs.size()) || amounts.width != y.width) return false;
    for (const Input& x : xs) {
        if (!agree(x, y)) return false;
    }
    const Range range(y, share, shares);
    for (std::size_t h = 0; h < xs.size();) {
        const double* own = &amounts(i64(h), 0);
        Group group{};
        i64 count = 0;
        for (; h < xs.size() && count < GROUP && xs[h].width == y.width; h++) {
            group[count++] = xs[h].data;
        }
        if (count == 0) subtract_column(xs[h++].data, y.data, range, own);
        else with_count(count, [&](auto n) { subtract_products<n()>(group, y.data, range, own); });
    }
    return true;
}

}  // namespace

// nanobind tries every overload without copying before it copies, so the second ones catch those.
void define_vectors(nb::module_& m) {
    define(m, "dots", dots);
    m.def("dots", [](nb::handle, nb::handle, i64, i64) { return false; });
    define(m, "subtract", subtract);
    m.def("subtract", [](nb::handle, nb::handle, nb::handle, i64, i64) { return false; });
}
