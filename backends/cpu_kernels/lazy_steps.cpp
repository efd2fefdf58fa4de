// The paper's Algorithm 2: block steps with momentum that touch only the block's nonzeros.
//
// The net move is h + delta * q, where q is the direction times theta. As printed, theta grows
// geometrically and h + delta * q cancels. Here q is rescaled whenever theta would leave
// [1 / THETA_RANGE, THETA_RANGE].

#include <cmath>

#include "steps.h"

namespace {

constexpr double THETA_RANGE = 16.0;
// If conjugation removes more than this share of a proposal's curvature, the rest is recomputed.
constexpr double MOST_REMOVED = 0.99;
// Entries of q whose share of its curvature is below this are rounding errors.
constexpr double NEGLIGIBLE = 1e-34;

// One entry of each augmented vector, together so that they cost one cache miss.
struct alignas(64) Entry {
    // The state when the run began, and the proposal d.
    double start, h, q, d;
    // The metric, and the Hessian's diagonal, by which an entry of q is judged negligible.
    double metric, size;
    bool in_q, in_d;
};

// A list of the entries at which a vector may be nonzero.
struct Support {
    i64* indices;
    i64 count = 0;

    INLINE void include(i64 i, bool& is_included) {
        if (is_included) return;
        is_included = true;
        indices[count++] = i;
    }
};

struct LazyIterate {
    Entry* entries;
    Support of_q, of_d;
    double delta = 0.0, theta = 1.0;

    INLINE double state(i64 i) const {
        const Entry& e = entries[i];
        return e.start - e.metric * (e.h + delta * e.q);
    }

    INLINE void add_to_proposal(i64 i, double value) {
        entries[i].d += value;
        of_d.include(i, entries[i].in_d);
    }

    // Move delta * q into h, multiply q by `factor`, and drop its entries that have decayed.
    INLINE void rescale(double factor, double least) {
        i64 kept = 0;
        for (i64 s = 0; s < of_q.count; s++) {
            Entry& e = entries[of_q.indices[s]];
            e.h += delta * e.q;
            e.q *= factor;
            e.in_q = e.size * e.q * e.q > least;
            if (e.in_q) of_q.indices[kept++] = of_q.indices[s];
            else e.q = 0.0;
        }
        of_q.count = kept;
        delta = 0.0, theta = 1.0;
    }

    // Step along d + tau * q, and clear d. Return twice the objective's decrease.
    INLINE double step(double slope, Momentum& momentum) {
        double own = 0.0, cross = 0.0;
        for (i64 s = 0; s < of_d.count; s++) {
            const Entry& e = entries[of_d.indices[s]];
            own += e.metric * e.d * e.d;
            cross += e.metric * e.d * e.q;
        }
        const double tau = -ratio(cross, momentum.curvature);
        const double removed = tau * tau * momentum.curvature;
        const bool in_range = 1 / THETA_RANGE < std::abs(tau) && std::abs(tau) < THETA_RANGE;
        const bool rescaling = !in_range || removed > MOST_REMOVED * own;
        if (rescaling) rescale(tau, NEGLIGIBLE * std::abs(own));
        else theta = 1.0 / tau;

        for (i64 s = 0; s < of_d.count; s++) {
            Entry& e = entries[of_d.indices[s]];
            e.h -= delta * theta * e.d;
            e.q += theta * e.d;
            e.d = 0.0, e.in_d = false;
            of_q.include(of_d.indices[s], e.in_q);
        }
        of_d.count = 0;

        const double curvature = rescaling ? curvature_of_q() : theta * theta * (own - removed);
        const double length = momentum.accept(theta * slope, curvature, theta * theta * removed);
        delta += length;
        return length * theta * slope;
    }

    INLINE double curvature_of_q() const {
        double total = 0.0;
        for (i64 s = 0; s < of_q.count; s++) {
            const Entry& e = entries[of_q.indices[s]];
            total += e.metric * e.q * e.q;
        }
        return total;
    }
};

// Form the proposal of the block from `first` to `last`, and return its slope.
template <typename T, typename I>
INLINE double propose(const Sparse<T, I>& A, const System& system, const Blocks& blocks, i64 first,
                      i64 last, LazyIterate& x, Output last_descent) {
    const i64 middle = system.middle(), tail = system.tail();
    // The next block is most likely the one that follows.
    for (i64 s = last; s < std::min(2 * last - first, blocks.indices.size); s++) {
        const i64 j = blocks.indices[s];
        A.prefetch_entry(A.start(j));
        A.prefetch_entry(A.stop(j));
        prefetch(x.entries + middle + j);
    }
    for (i64 s = first; s < last; s++) {
        const i64 j = blocks.indices[s];
        double total = 0.0;
        A.for_each(j, [&](i64 i, double a) { total += a * system.row_scale[i] * x.state(i); });
        double descent = system.column_scale[j] * total + x.state(middle + j);
        for (i64 h = 0; h < system.rank(); h++) descent += system.low_rank(j, h) * x.state(tail + h);
        last_descent[j] = descent;
    }
    double slope = 0.0;
    for (i64 s = first; s < last; s++) {
        const i64 j = blocks.indices[s];
        const double move = blocks.scales[s] * last_descent[j], w = system.column_scale[j] * move;
        slope += move * last_descent[j];
        A.for_each(j, [&](i64 i, double a) { x.add_to_proposal(i, a * system.row_scale[i] * w); });
        x.add_to_proposal(middle + j, move);
        for (i64 h = 0; h < system.rank(); h++) {
            x.add_to_proposal(tail + h, system.low_rank(j, h) * move);
        }
    }
    return slope;
}

// Step on each block of `order`, and return twice the objective's decrease.
template <typename T, typename I>
KERNEL double lazy_steps(Sparse<T, I> A, System system, Input sizes, Blocks blocks, Indices order,
                         Iterate out, Momentum& momentum) {
    const i64 length = system.metric.size;
    std::vector<Entry> entries;
    entries.reserve(length);
    for (i64 i = 0; i < length; i++) {
        entries.push_back(
            {out.state[i], 0.0, out.direction[i], 0.0, system.metric[i], sizes[i], false, false});
    }
    std::vector<i64> of_q(length), of_d(length);
    LazyIterate x{entries.data(), {of_q.data()}, {of_d.data()}};
    for (i64 i = 0; i < length; i++) {
        if (entries[i].q != 0.0) x.of_q.include(i, entries[i].in_q);
    }

    double decrease = 0.0;
    for (i64 n = 0; n < order.size; n++) {
        const i64 first = blocks.bounds[order[n]], last = blocks.bounds[order[n] + 1];
        decrease += x.step(propose(A, system, blocks, first, last, x, out.last_descent), momentum);
    }

    momentum.curvature /= x.theta * x.theta;
    x.rescale(1.0 / x.theta, 0.0);
    for (i64 i = 0; i < length; i++) {
        out.state[i] -= entries[i].metric * entries[i].h;
        out.direction[i] = entries[i].q;
    }
    for (i64 j = 0; j < out.delta.size; j++) out.delta[j] += entries[system.middle() + j].h;
    return decrease;
}

}  // namespace

void define_lazy_steps(nb::module_& m) {
    define(m, "lazy_steps", [](Store store, Input row_scale, Input column_scale, Input low_rank,
                               Input metric, Indices indices, Indices bounds, Input scales,
                               Indices order, Output state, Output delta, Output last_descent,
                               Output direction, Output memory, Input limits, Input sizes) {
        Momentum momentum(memory, limits);
        double decrease = 0.0;
        with_sparse(store, [&](auto A) {
            decrease = lazy_steps(A, {row_scale, column_scale, low_rank, metric}, sizes,
                                  {indices, bounds, scales}, order,
                                  {state, delta, last_descent, direction}, momentum);
        });
        momentum.save(memory);
        return decrease;
    });
}
