// Products with a range of dense or sparse lines.

#include "dense_line.h"
#include "python.h"
#include "sparse_line.h"

namespace {

// The residual r = t + u * amount - scale * (lines @ z) of `normal`, which is never stored. A null
// t or an empty u means zeros.
template <typename V>
struct Residual {
    Input scale, u;
    const V* t;
    V amount;
    // r'r and u'r, so far.
    V squares = 0.0, along_u = 0.0;

    // Given line j's product with z, add r[j] to the sums and return scale[j] * r[j].
    INLINE V update(i64 j, const V& product) {
        const double factor = scale.or_one(j);
        V r = t ? t[j] : V(0.0);
        if (!u.empty()) r += u[j] * amount;
        r -= factor * product;
        squares += r * r;
        if (!u.empty()) along_u += u[j] * r;
        return factor * r;
    }

    INLINE void save_sums(V* sums) const { sums[0] = squares, sums[1] = along_u; }
};

// Sparse lines.

// out[j] = line j's product with x.
template <typename T, typename I, typename V>
KERNEL void gather(Sparse<T, I> A, i64 first, i64 last, const V* x, V* out) {
    for (i64 j = first; j < last; j++) out[j] = line_dot(A, j, x);
}

// out += x[s] times line chosen[s], or line s if none are chosen.
template <typename T, typename I, typename V>
KERNEL void scatter(Sparse<T, I> A, i64 first, i64 last, Indices chosen, const V* x, V* out) {
    for (i64 s = first; s < last; s++) line_add(A, chosen.empty() ? s : chosen[s], nullptr, x[s], out);
}

// Add scale * r times the lines to out, and form the residual's sums, in one read.
template <typename T, typename I, typename V>
KERNEL void normal(Sparse<T, I> A, i64 first, i64 last, const V* z, Residual<V> residual, V* sums,
                   V* out) {
    for (i64 j = first; j < last; j++) {
        line_add(A, j, nullptr, residual.update(j, line_dot(A, j, z)), out);
    }
    residual.save_sums(sums);
}

// out[j] = line j's weighted sum of squares.
template <typename T, typename I>
KERNEL void squares_along(Sparse<T, I> A, i64 first, i64 last, Input weights, Output out) {
    for (i64 j = first; j < last; j++) {
        double total = 0.0;
        A.for_each(j, [&](i64 i, double value) { total += value * value * weights.or_one(i); });
        out[j] = total;
    }
}

// out += each line's squares, times its weight.
template <typename T, typename I>
KERNEL void squares_across(Sparse<T, I> A, i64 first, i64 last, Input weights, Output out) {
    for (i64 j = first; j < last; j++) {
        const double weight = weights.or_one(j);
        A.for_each(j, [&](i64 i, double value) { out[i] += value * value * weight; });
    }
}

// Dense lines. They are read four at a time, one from each quarter of the range: one stream leaves
// the memory bus half idle, and one running sum waits on itself.

#define EACH_OF_FOUR(h) _Pragma("GCC unroll 4") for (int h = 0; h < 4; h++)

INLINE i64 quarter(i64 first, i64 last) { return (last - first + 3) / 4; }

template <typename T>
struct FourLines {
    i64 number[4];
    const T* values[4];
    // Where a quarter has run out, the first line stands in, and must not be added again.
    bool is_padding[4];

    INLINE FourLines(const Dense<T>& A, i64 first, i64 last, i64 round, Indices chosen = {}) {
        EACH_OF_FOUR(h) {
            const i64 j = first + round + h * quarter(first, last);
            is_padding[h] = j >= last;
            number[h] = is_padding[h] ? first + round : j;
            values[h] = A.line(chosen.empty() ? number[h] : chosen[number[h]]);
        }
    }

    INLINE double operator()(int h, i64 i) const { return values[h][i]; }

    // Add the combination of the lines to out, at that position.
    template <typename Position, typename V>
    INLINE void add_to(V* out, Position at, const V (&amounts)[4]) const {
        auto y = at.row(out);
        EACH_OF_FOUR(h) y += at.entry(values[h]) * amounts[h];
        at.set_row(out, y);
    }
};

template <typename T, typename V>
KERNEL void gather(Dense<T> A, i64 first, i64 last, const V* x, V* out) {
    for (i64 round = 0; round < quarter(first, last); round++) {
        const FourLines<T> lines(A, first, last, round);
        Total<V> totals[4];
        along<V>(A, [&](auto at) INLINED {
            EACH_OF_FOUR(h) totals[h].add(at, at.entry(lines.values[h]) * at.row(x));
        });
        EACH_OF_FOUR(h) out[lines.number[h]] = totals[h].value();
    }
}

template <typename T, typename V>
KERNEL void scatter(Dense<T> A, i64 first, i64 last, Indices chosen, const V* x, V* out) {
    for (i64 round = 0; round < quarter(first, last); round++) {
        const FourLines<T> lines(A, first, last, round, chosen);
        V amounts[4];
        EACH_OF_FOUR(h) amounts[h] = lines.is_padding[h] ? V(0.0) : x[lines.number[h]];
        along<V>(A, [&](auto at) INLINED { lines.add_to(out, at, amounts); });
    }
}

// Four lines are added from the cache while the next four arrive. An extra round adds the last.
template <typename T, typename V>
KERNEL void normal(Dense<T> A, i64 first, i64 last, const V* z, Residual<V> residual, V* sums,
                   V* out) {
    const i64 rounds = quarter(first, last);
    if (rounds == 0) return;
    FourLines<T> previous(A, first, last, 0);
    V amounts[4] = {0.0, 0.0, 0.0, 0.0};
    for (i64 round = 0; round <= rounds; round++) {
        const FourLines<T> lines(A, first, last, std::min(round, rounds - 1));
        Total<V> totals[4];
        along<V>(A, [&](auto at) INLINED {
            EACH_OF_FOUR(h) totals[h].add(at, at.entry(lines.values[h]) * at.row(z));
            previous.add_to(out, at, amounts);
        });
        EACH_OF_FOUR(h) {
            const bool is_new = round < rounds && !lines.is_padding[h];
            amounts[h] = is_new ? residual.update(lines.number[h], totals[h].value()) : V(0.0);
        }
        previous = lines;
    }
    residual.save_sums(sums);
}

template <typename T>
KERNEL void squares_along(Dense<T> A, i64 first, i64 last, Input weights, Output out) {
    for (i64 round = 0; round < quarter(first, last); round++) {
        const FourLines<T> lines(A, first, last, round);
        double totals[4] = {};
        for (i64 i = 0; i < A.length; i++) {
            EACH_OF_FOUR(h) totals[h] += lines(h, i) * lines(h, i) * weights.or_one(i);
        }
        EACH_OF_FOUR(h) out[lines.number[h]] = totals[h];
    }
}

template <typename T>
KERNEL void squares_across(Dense<T> A, i64 first, i64 last, Input weights, Output out) {
    for (i64 round = 0; round < quarter(first, last); round++) {
        const FourLines<T> lines(A, first, last, round);
        double own[4];
        EACH_OF_FOUR(h) own[h] = lines.is_padding[h] ? 0.0 : weights.or_one(lines.number[h]);
        INDEPENDENT for (i64 i = 0; i < A.length; i++) {
            EACH_OF_FOUR(h) out[i] += lines(h, i) * lines(h, i) * own[h];
        }
    }
}

// Call run(lines, a value of the type of a row of `vector`).
template <typename Run>
void dispatch(const Store& store, Output vector, Run run) {
    with_lines(store, [&](auto A) { with_lanes(vector.width, [&](auto row) { run(A, row); }); });
}

}  // namespace

void define_products(nb::module_& m) {
    define(m, "gather", [](Store store, i64 first, i64 last, Input x, Output out) {
        dispatch(store, out, [&](auto A, auto row) {
            using V = decltype(row);
            gather(A, first, last, x.rows<V>(), out.rows<V>());
        });
    });
    define(m, "scatter", [](Store store, i64 first, i64 last, Indices chosen, Input x, Output out) {
        dispatch(store, out, [&](auto A, auto row) {
            using V = decltype(row);
            scatter(A, first, last, chosen, x.rows<V>(), out.rows<V>());
        });
    });
    define(m, "normal", [](Store store, i64 first, i64 last, Input z, Input scale, Input t,
                           Input u, Input amount, Output sums, Output out) {
        dispatch(store, out, [&](auto A, auto row) {
            using V = decltype(row);
            const Residual<V> residual{scale, u, t.rows<V>(), u.empty() ? row : *amount.rows<V>()};
            normal(A, first, last, z.rows<V>(), residual, sums.rows<V>(), out.rows<V>());
        });
    });
    define(m, "squares_along", [](Store store, i64 first, i64 last, Input weights, Output out) {
        with_lines(store, [&](auto A) { squares_along(A, first, last, weights, out); });
    });
    define(m, "squares_across", [](Store store, i64 first, i64 last, Input weights, Output out) {
        with_lines(store, [&](auto A) { squares_across(A, first, last, weights, out); });
    });
}
