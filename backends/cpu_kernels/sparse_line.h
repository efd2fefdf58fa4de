// The two operations on a sparse line: its product with a vector, and adding it to one.
//
// A line is read in pieces of eight entries and then a short tail. For one target a scalar loop is
// limited by its loads, so a piece is read four values, or two indices, to a load.

#pragma once

#include "lanes.h"

// The entries in a cache line of doubles.
constexpr i64 PIECE = 8;

typedef double Four __attribute__((vector_size(32)));

template <typename T, typename I>
struct FourEntries {
    Four values;
    u64 at[4];

    INLINE FourEntries(const Sparse<T, I>& A, i64 p) {
        values = Four{A.data[p], A.data[p + 1], A.data[p + 2], A.data[p + 3]};
        if constexpr (sizeof(I) == 4 && __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__) {
            u64 low, high;
            std::memcpy(&low, A.indices + p, 8);
            std::memcpy(&high, A.indices + p + 2, 8);
            at[0] = u32(low), at[1] = low >> 32, at[2] = u32(high), at[3] = high >> 32;
        } else {
            for (int h = 0; h < 4; h++) at[h] = A.indices[p + h];
        }
    }

    INLINE Four gather(const double* x) const {
        return Four{x[at[0]], x[at[1]], x[at[2]], x[at[3]]};
    }

    INLINE void add_to(double* out, const double* weights, double amount) const {
        const Four weighted = weights ? values * gather(weights) : values;
        const Four sums = gather(out) + weighted * amount;
        for (int h = 0; h < 4; h++) out[at[h]] = sums[h];
    }
};

struct DoNothing {
    INLINE void operator()() const {}
};

// Return line j's product with x. `each_piece` is called before each piece, to prefetch.
template <typename T, typename I, typename V, typename Hook = DoNothing>
INLINE V line_dot(const Sparse<T, I>& A, i64 j, const V* x, Hook each_piece = {}) {
    i64 p = A.start(j);
    const i64 stop = A.stop(j);
    V total = 0.0;
    if constexpr (std::is_same_v<V, double>) {
        if (p + PIECE <= stop) {
            Four sums = {};
            for (; p + PIECE <= stop; p += PIECE) {
                each_piece();
                const FourEntries<T, I> a(A, p), b(A, p + 4);
                sums += a.values * a.gather(x) + b.values * b.gather(x);
            }
            total = (sums[0] + sums[2]) + (sums[1] + sums[3]);
        }
    } else {
        for (; p + PIECE <= stop; p += PIECE) {
            each_piece();
            V sum = 0.0;  // A sum of its own need not wait for the piece before.
            for (i64 q = 0; q < PIECE; q++) sum += double(A.data[p + q]) * x[A.indices[p + q]];
            total += sum;
        }
    }
    for (i64 q = 0; q < PIECE - 1 && p + q < stop; q++) {
        total += double(A.data[p + q]) * x[A.indices[p + q]];
    }
    return total;
}

// Add `amount` times line j to out, each entry times its weight unless `weights` is null.
template <typename T, typename I, typename V, typename Hook = DoNothing>
INLINE void line_add(const Sparse<T, I>& A, i64 j, const double* weights, const V amount, V* out,
                     Hook each_piece = {}) {
    const auto add_entry = [&](i64 p) INLINED {
        const i64 i = A.index(p);
        out[i] += (weights ? weights[i] * A.data[p] : double(A.data[p])) * amount;
    };
    i64 p = A.start(j);
    const i64 stop = A.stop(j);
    for (; p + PIECE <= stop; p += PIECE) {
        each_piece();
        if constexpr (std::is_same_v<V, double>) {
            const FourEntries<T, I> a(A, p), b(A, p + 4);
            a.add_to(out, weights, amount);
            b.add_to(out, weights, amount);
        } else {
            for (i64 q = 0; q < PIECE; q++) add_entry(p + q);
        }
    }
    for (i64 q = 0; q < PIECE - 1 && p + q < stop; q++) add_entry(p + q);
}
