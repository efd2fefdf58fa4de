// A sweep of single-coordinate steps: the main path on a CPU.
//
// The lines are the columns of the matrix. A sweep minimises exactly over each coordinate of
// `order` in turn, which may repeat. `Quadratic`, in interface/steps.py, describes the Hessian.

#include "dense_line.h"
#include "python.h"
#include "sparse_line.h"

namespace {

// Everything that a step reads and writes, apart from the matrix and the residual.
template <typename V>
struct Coordinates {
    Input column_scale, diagonal, low_rank, signs;
    V alpha;
    // The descent is this plus the column's product with the residual.
    const V* offset;
    // Unless this is null, the move stays at or above it.
    const V* lower;
    // The move so far, and each coordinate's descent when it was last visited.
    V* delta;
    V* last_descent;
    // signs * (low_rank' delta), and twice the objective's decrease.
    V* low;
    V decrease;

    // Step on coordinate j, given its line's product with the residual. Return the multiple of
    // the line to add to the residual.
    INLINE V step(i64 j, const V& product) {
        const double scale = column_scale.or_one(j);
        const V before = delta[j], curvature = diagonal[j] + alpha;
        V descent = scale * product + (offset[j] - alpha * before);
        for (i64 h = 0; h < signs.size; h++) descent += low_rank(j, h) * low[h];
        V length = descent * reciprocal(curvature);
        V after = before + length;
        if (lower) {
            after = maximum(after, lower[j]);
            length = after - before;
            descent = length * curvature;
        }
        delta[j] = after;
        last_descent[j] = descent;
        decrease += length * descent;
        for (i64 h = 0; h < signs.size; h++) low[h] += signs[h] * low_rank(j, h) * length;
        return -scale * length;
    }

    INLINE void prefetch_coordinate(i64 j) const {
        prefetch(&diagonal[j]);
        prefetch(offset + j);
        prefetch(delta + j);
        prefetch(last_descent + j);
    }
};

// Both sweeps return twice the objective's decrease. The residual arrives multiplied by the row
// scale, whose squares are `weights`, or null for ones.

// Dense lines go two at a time, and one pair is applied while the next streams in. An extra round
// applies the last.
template <typename T, typename V>
KERNEL V sweep(Dense<T> A, Indices order, const double* weights, Coordinates<V> x, V* residual) {
    const i64 last = order.size - 1;
    const T *a = A.line(order[0]), *b = a;
    V amount_a = 0.0, amount_b = 0.0;
    for (i64 n = 0; n <= last + 2; n += 2) {
        const T* c = A.line(order[std::min(n, last)]);
        const T* d = A.line(order[std::min(n + 1, last)]);
        Total<V> product_c, product_d;
        Total<double> cross;
        const auto pass = [&](auto at, auto weight) INLINED {
            const auto r = at.row(residual) + weight * at.entry(a) * amount_a +
                           weight * at.entry(b) * amount_b;
            const auto value_c = at.entry(c), value_d = at.entry(d);
            product_c.add(at, value_c * r);
            product_d.add(at, value_d * r);
            cross.add(at, weight * value_c * value_d);
            at.set_row(residual, r);
        };
        if (weights) along<V>(A, [&](auto at) INLINED { pass(at, at.entry(weights)); });
        else along<V>(A, [&](auto at) INLINED { pass(at, 1.0); });
        a = c, b = d;
        amount_a = n <= last ? x.step(order[n], product_c.value()) : V(0.0);
        const V updated_d = product_d.value() + cross.value() * amount_a;
        amount_b = n < last ? x.step(order[n + 1], updated_d) : V(0.0);
    }
    return x.decrease;
}

// The order is random, so the hardware cannot guess what comes next. Each sparse line is fetched
// in step with the work on the one before, its start two lines ahead, and its pointer four.
template <typename T, typename I, typename V>
KERNEL V sweep(Sparse<T, I> A, Indices order, const double* weights, Coordinates<V> x,
               V* residual) {
    const auto coming = [&](i64 n) { return order[std::min(n, order.size - 1)]; };
    for (i64 n = 0; n < order.size; n++) {
        prefetch(A.indptr + coming(n + 4));
        x.prefetch_coordinate(coming(n + 4));
        A.prefetch_entry(A.start(coming(n + 2)));
        i64 ahead = A.start(coming(n + 1));
        const i64 end = A.stop(coming(n + 1));
        const auto fetch_next = [&]() INLINED {
            ahead = std::min(ahead + PIECE, end);
            A.prefetch_entry(ahead);
        };
        const i64 j = order[n];
        const V amount = x.step(j, line_dot(A, j, residual, fetch_next));
        if (weights) line_add(A, j, weights, amount, residual, fetch_next);
        else line_add(A, j, nullptr, amount, residual, fetch_next);
    }
    return x.decrease;
}

// Replace `end` by start - end, and return the sum of squares of that times `unscale`.
template <typename V>
KERNEL V difference(i64 rows, const V* start, Input unscale, V* end) {
    V squares = 0.0;
    INDEPENDENT for (i64 i = 0; i < rows; i++) {
        end[i] = start[i] - end[i];
        const V unscaled = unscale.or_one(i) * end[i];
        squares += unscaled * unscaled;
    }
    return squares;
}

}  // namespace

// The sweep runs on a private copy of the residual, and leaves its change in `product`. `gain`
// gets twice the objective's decrease, plus the move's curvature but for alpha's part.
void define_sweep(nb::module_& m) {
    define(m, "sweep", [](Store store, Indices order, Input weights, Input unscale,
                          Input column_scale, Input diagonal, Input low_rank, Input signs,
                          Input alpha, Input offset, Input lower, Input residual, Output delta,
                          Output last_descent, Output product, Output gain) {
        if (order.empty()) throw std::invalid_argument("a sweep needs a coordinate");
        std::copy_n(residual.data, residual.size * residual.width, product.data);
        with_lanes(residual.width, [&](auto zero) {
            using V = decltype(zero);
            std::vector<V> low(signs.size, zero);
            const Coordinates<V> x{column_scale, diagonal, low_rank, signs, *alpha.rows<V>(),
                                   offset.rows<V>(), lower.rows<V>(), delta.rows<V>(),
                                   last_descent.rows<V>(), low.data(), zero};
            V total = zero;
            with_lines(store, [&](auto A) {
                total = sweep(A, order, weights.rows<double>(), x, product.rows<V>());
            });
            total += difference(residual.size, residual.rows<V>(), unscale, product.rows<V>());
            for (i64 h = 0; h < signs.size; h++) total -= signs[h] * low[h] * low[h];
            *gain.rows<V>() = total;
        });
    });
}
