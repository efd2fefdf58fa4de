// The upper triangle of M' diag(weights) M, for a sparse M.

#include "python.h"

namespace {

// Add the outer products of a range of rows. This suits a result that fits in the cache.
// Where a row's indices are not sorted, some of its products fall in the lower triangle instead.
template <typename T, typename I>
KERNEL void gram_by_rows(Sparse<T, I> rows, i64 first, i64 last, Input weights, Output out) {
    for (i64 i = first; i < last; i++) {
        const double weight = weights.or_one(i);
        for (i64 p = rows.start(i), stop = rows.stop(i); p < stop; p++) {
            double* sums = &out(rows.index(p), 0);
            const double amount = weight * rows.data[p];
            for (i64 q = p; q < stop; q++) sums[rows.indices[q]] += amount * rows.data[q];
        }
    }
}

// Form every `step`th row of the result from `first` on, by Gustavson's method: row j combines the
// rows of M that column j touches. It stays in the cache, and no other thread writes to it.
// The rows' indices must be sorted.
template <typename Rows, typename Columns>
KERNEL void gram_by_columns(Rows rows, Columns columns, i64 first, i64 step, Input weights,
                            Output out) {
    for (i64 j = first; j < out.size; j += step) {
        double* sums = &out(j, 0);
        for (i64 p = columns.start(j), stop = columns.stop(j); p < stop; p++) {
            prefetch(rows.indptr + columns.index(std::min(p + 8, stop - 1)) + 1);
            rows.prefetch_entry(rows.stop(columns.index(std::min(p + 4, stop - 1))) - 1);
            const i64 i = columns.index(p);
            const double amount = weights.or_one(i) * columns.data[p];
            // Row i holds index j, so a walk back from its end stops there.
            i64 q = rows.stop(i);
            do {
                q--;
                sums[rows.indices[q]] += amount * rows.data[q];
            } while (rows.index(q) > j);
        }
    }
}

}  // namespace

void define_gram(nb::module_& m) {
    define(m, "gram_by_rows", [](Store store, i64 first, i64 last, Input weights, Output out) {
        with_sparse(store, [&](auto rows) { gram_by_rows(rows, first, last, weights, out); });
    });
    define(m, "gram_by_columns", [](Store by_rows, Store by_columns, Input weights, Output out,
                                    i64 first, i64 step) {
        with_sparse(by_rows, [&](auto rows) {
            with_sparse(by_columns, [&](auto columns) {
                gram_by_columns(rows, columns, first, step, weights, out);
            });
        });
    });
}
