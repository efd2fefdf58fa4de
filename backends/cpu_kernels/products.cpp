// Products with a range of dense or sparse lines.

#include "python.h"
#include "sparse_line.h"

namespace {

// The residual r = t - scale * (lines @ z) of `normal`. A null t means zeros.
template <typename V>
struct Residual {
    Input scale;
    const V* t;
    V* r;

    // Set r[j] from line j's product with z, and return scale[j] * r[j].
    INLINE V update(i64 j, const V& product) const {
        const double factor = scale.or_one(j);
        const V value = (t ? t[j] : V(0.0)) - factor * product;
        r[j] = value;
        return factor * value;
    }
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

// Form the residual, and add scale * r times the lines to out, in one read.
template <typename T, typename I, typename V>
KERNEL void normal(Sparse<T, I> A, i64 first, i64 last, const V* z, Residual<V> residual, V* out) {
    for (i64 j = first; j < last; j++) {
        line_add(A, j, nullptr, residual.update(j, line_dot(A, j, z)), out);
    }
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

    // y plus the combination of the lines' entries at i.
    template <typename V>
    INLINE V plus_combination(V y, i64 i, const V (&amounts)[4]) const {
        EACH_OF_FOUR(h) y += (*this)(h, i) * amounts[h];
        return y;
    }
};

template <typename T, typename V>
KERNEL void gather(Dense<T> A, i64 first, i64 last, const V* x, V* out) {
    for (i64 round = 0; round < quarter(first, last); round++) {
        const FourLines<T> lines(A, first, last, round);
        V totals[4] = {0.0, 0.0, 0.0, 0.0};
        for (i64 i = 0; i < A.length; i++) {
            EACH_OF_FOUR(h) totals[h] += lines(h, i) * x[i];
        }
        EACH_OF_FOUR(h) out[lines.number[h]] = totals[h];
    }
}

template <typename T, typename V>
KERNEL void scatter(Dense<T> A, i64 first, i64 last, Indices chosen, const V* x, V* out) {
    for (i64 round = 0; round < quarter(first, last); round++) {
        const FourLines<T> lines(A, first, last, round, chosen);
        V amounts[4];
        EACH_OF_FOUR(h) amounts[h] = lines.is_padding[h] ? V(0.0) : x[lines.number[h]];
        INDEPENDENT for (i64 i = 0; i < A.length; i++) {
            out[i] = lines.plus_combination(out[i], i, amounts);
        }
    }
}

// Four lines are added from the cache while the next four arrive. An extra round adds the last.
template <typename T, typename V>
KERNEL void normal(Dense<T> A, i64 first, i64 last, const V* z, Residual<V> residual, V* out) {
    const i64 rounds = quarter(first, last);
    if (rounds == 0) return;
    FourLines<T> previous(A, first, last, 0);
    V amounts[4] = {0.0, 0.0, 0.0, 0.0};
    for (i64 round = 0; round <= rounds; round++) {
        const FourLines<T> lines(A, first, last, std::min(round, rounds - 1));
        V totals[4] = {0.0, 0.0, 0.0, 0.0};
        INDEPENDENT for (i64 i = 0; i < A.length; i++) {
            EACH_OF_FOUR(h) totals[h] += lines(h, i) * z[i];
            out[i] = previous.plus_combination(out[i], i, amounts);
        }
        EACH_OF_FOUR(h) {
            amounts[h] = lines.is_padding[h] ? V(0.0) : residual.update(lines.number[h], totals[h]);
        }
        previous = lines;
    }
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
                           Output r, Output out) {
        dispatch(store, out, [&](auto A, auto row) {
            using V = decltype(row);
            const Residual<V> residual{scale, t.rows<V>(), r.rows<V>()};
            normal(A, first, last, z.rows<V>(), residual, out.rows<V>());
        });
    });
    define(m, "squares_along", [](Store store, i64 first, i64 last, Input weights, Output out) {
        with_lines(store, [&](auto A) { squares_along(A, first, last, weights, out); });
    });
    define(m, "squares_across", [](Store store, i64 first, i64 last, Input weights, Output out) {
        with_lines(store, [&](auto A) { squares_across(A, first, last, weights, out); });
    });
}
