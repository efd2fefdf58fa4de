// The order of a sweep; see schedule.py.

#include <cmath>

#include "python.h"

namespace {

// Shuffle within each run of `order`, by Fisher and Yates's method.
void shuffle(Array<i64> order, u64 seed, i64 run_length) {
    // Knuth's 64-bit linear congruential generator. Only its high bits are used.
    constexpr u64 MULTIPLIER = 6364136223846793005u, INCREMENT = 1442695040888963407u;
    u64 state = seed;
    for (i64 start = 0; start < order.size; start += run_length) {
        i64* run = &order[start];
        const i64 length = std::min(run_length, order.size - start);
        for (i64 i = 1; i < length; i++) {
            state = state * MULTIPLIER + INCREMENT;
            const double uniform = double(i64(state >> 12)) * 0x1p-52;
            std::swap(run[i], run[i64(uniform * double(i + 1))]);
        }
    }
}

// Fill `order` with the runs of consecutive lines that begin at `starts`, cut to its range.
void concatenate_runs(Indices starts, i64 run_length, Array<i64> order) {
    i64 count = 0;
    for (i64 s = 0; s < starts.size; s++) {
        const i64 stop = std::min(starts[s] + run_length, order.size);
        for (i64 j = std::max<i64>(starts[s], 0); j < stop; j++) order[count++] = j;
    }
}

// Move each line's `recent` half way to its share of the decrease that delta brought.
void update_recent_decrease(Output recent, Input diagonal, double alpha, Input delta) {
    const auto decrease = [&](i64 j) {
        if (delta.width == 1) return (diagonal[j] + alpha) * delta[j] * delta[j];
        double squares = 0.0;
        for (i64 t = 0; t < delta.width; t++) squares += delta(j, t) * delta(j, t);
        return (diagonal[j] + alpha) * squares;
    };
    double total = 0.0;
    for (i64 j = 0; j < recent.size; j++) total += decrease(j);
    if (std::isnormal(total) && total > 0.0) {
        const double scale = 0.5 / total;
        for (i64 j = 0; j < recent.size; j++) recent[j] = 0.5 * recent[j] + scale * decrease(j);
    } else {
        for (i64 j = 0; j < recent.size; j++) recent[j] *= 0.5;
    }
}

// Copy `lines` to `order`, less those to skip, and return how many are left. `cuts` gets the
// position at which the work so far reaches each of the rising goals.
i64 split_order(Indices lines, Input work, Array<const bool> skip, Input goals, Array<i64> order,
                Array<i64> cuts) {
    i64 count = 0, share = 0;
    double done = 0.0;
    for (i64 n = 0; n < lines.size; n++) {
        while (share < goals.size && done >= goals[share]) cuts[share++] = count;
        const i64 j = lines[n];
        if (skip[j]) continue;
        order[count++] = j;
        done += work[j];
    }
    while (share < goals.size) cuts[share++] = count;
    return count;
}

}  // namespace

void define_order(nb::module_& m) {
    define(m, "shuffle", shuffle);
    define(m, "concatenate_runs", concatenate_runs);
    define(m, "update_recent_decrease", update_recent_decrease);
    define(m, "split_order", split_order);
}
