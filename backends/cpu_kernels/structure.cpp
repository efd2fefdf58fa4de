// Checks and re-ordered copies of sparse lines.

#include <cmath>

#include "python.h"

namespace {

// From best to worst. `Structure` in compressed.py has the same values.
enum Structure { SORTED, UNSORTED, REPEATED, OUT_OF_RANGE };

// Return the worst that is true of these lines, whose indices should be below `length`.
template <typename T, typename I>
KERNEL Structure inspect(Sparse<T, I> A, i64 first, i64 last, i64 length) {
    const i64 begin = A.start(first), end = A.start(last);
    if (begin == end) return SORTED;
    // One flat pass counts the indices that do not rise. Only a line's first may be among them.
    I largest = A.indices[begin], falls = 0;
    for (i64 p = begin + 1; p < end; p++) {
        largest = std::max(largest, A.indices[p]);
        falls += A.indices[p] <= A.indices[p - 1];
    }
    if (std::make_signed_t<I>(largest) < 0 || i64(largest) >= length) return OUT_OF_RANGE;
    for (i64 j = first; j < last; j++) {
        const i64 p = A.start(j);
        if (begin < p && p < A.stop(j)) falls -= A.indices[p] <= A.indices[p - 1];
    }
    if (falls == 0) return SORTED;

    std::vector<I> last_line(length, I(-1));
    bool repeated = false;
    for (i64 j = first; j < last; j++) {
        A.for_each(j, [&](i64 i, double) {
            repeated |= last_line[i] == I(j);
            last_line[i] = I(j);
        });
    }
    return repeated ? REPEATED : UNSORTED;
}

// counts[i] += how often index i occurs in these lines.
template <typename T, typename I, typename J>
KERNEL void count_indices(Sparse<T, I> A, i64 first, i64 last, J* counts) {
    for (i64 p = A.start(first), end = A.start(last); p < end; p++) counts[A.indices[p]]++;
}

// Write these lines' entries into the transpose, each at its index's cursor.
template <typename T, typename I, typename U, typename J>
KERNEL void transpose(Sparse<T, I> A, i64 first, i64 last, J* cursors, U* data, J* indices) {
    for (i64 j = first; j < last; j++) {
        A.for_each(j, [&](i64 i, double value) {
            const J position = cursors[i]++;
            data[position] = U(value);
            indices[position] = J(j);
            // There are too many cursors for the hardware to follow.
            prefetch(data + position + 2);
            prefetch(indices + position + 2);
        });
    }
}

// Copy these lines with each index i renamed places[i]. The entries for which that is `lone` move
// to the line's own place, lone + j: one takes the norm of them all, and the rest stay as zeros.
template <typename T, typename I>
KERNEL void merge_lone_entries(Sparse<T, I> A, i64 first, i64 last, const I* places, i64 lone,
                               float* data, I* indices) {
    for (i64 j = first; j < last; j++) {
        double squares = 0.0;
        i64 holder = -1;
        for (i64 p = A.start(j), stop = A.stop(j); p < stop; p++) {
            const double value = A.data[p];
            indices[p] = places[A.indices[p]];
            data[p] = float(value);
            if (i64(indices[p]) == lone) {
                squares += value * value;
                holder = p;
                indices[p] = I(lone + j);
                data[p] = 0.0f;
            }
        }
        if (holder >= 0) data[holder] = float(std::sqrt(squares));
    }
}

}  // namespace

void define_structure(nb::module_& m) {
    define(m, "inspect", [](Store store, i64 first, i64 last, i64 length) {
        int structure = SORTED;
        with_sparse(store, [&](auto A) { structure = inspect(A, first, last, length); });
        return structure;
    });
    define(m, "count_indices", [](Store store, i64 first, i64 last, AnyArray counts) {
        with_sparse(store, [&](auto A) {
            with_indices(counts, [&](auto* out) { count_indices(A, first, last, out); });
        });
    });
    define(m, "transpose", [](Store store, i64 first, i64 last, AnyArray cursors, AnyArray data,
                              AnyArray indices) {
        with_sparse(store, [&](auto A) {
            with_floats(data, [&](auto* values) {
                with_indices(cursors, [&](auto* at) {
                    transpose(A, first, last, at, values, static_cast<decltype(at)>(indices.data));
                });
            });
        });
    });
    define(m, "merge_lone_entries", [](Store store, i64 first, i64 last, AnyArray places, i64 lone,
                                       Array<float> data, AnyArray indices) {
        with_sparse(store, [&](auto A) {
            using I = typename decltype(A)::Index;
            merge_lone_entries(A, first, last, places.as<I>(), lone, data.data, indices.as<I>());
        });
    });
}
