// Block steps with or without momentum: the paper's Algorithms 1 and 3.

#include "steps.h"

namespace {

// A block of N's columns, but for their scale. The lines are columns or, if dense, may be rows.
template <typename Lines>
struct Block {
    Lines A;
    bool by_rows;
    Input row_scale;
    const i64* columns;
    i64 size;

    // out[s] = column s's product with x.
    INLINE void dot(const double* x, double* out) const {
        if constexpr (!Lines::is_sparse) {
            if (by_rows) {
                std::fill_n(out, size, 0.0);
                for (i64 i = 0; i < row_scale.size; i++) {
                    const double factor = row_scale[i] * x[i];
                    for (i64 s = 0; s < size; s++) out[s] += factor * A.entry(i, columns[s]);
                }
                return;
            }
        }
        for (i64 s = 0; s < size; s++) {
            double total = 0.0;
            A.for_each(columns[s], [&](i64 i, double a) { total += a * row_scale[i] * x[i]; });
            out[s] = total;
        }
    }

    // out += the columns times w.
    INLINE void add(const double* w, double* out) const {
        if constexpr (!Lines::is_sparse) {
            if (by_rows) {
                for (i64 i = 0; i < row_scale.size; i++) {
                    double total = 0.0;
                    for (i64 s = 0; s < size; s++) total += w[s] * A.entry(i, columns[s]);
                    out[i] += row_scale[i] * total;
                }
                return;
            }
        }
        for (i64 s = 0; s < size; s++) {
            const double amount = w[s];
            A.for_each(columns[s], [&](i64 i, double a) { out[i] += a * row_scale[i] * amount; });
        }
    }
};

// Write the block's proposal into d, which was zero, and return its slope. w is scratch.
template <typename Lines>
INLINE double propose(const Block<Lines>& block, const double* scales, const System& system,
                      const Iterate& x, double* w, double* d) {
    const i64 middle = system.middle(), tail = system.tail();
    block.dot(x.state.data, w);
    double slope = 0.0;
    for (i64 s = 0; s < block.size; s++) {
        const i64 j = block.columns[s];
        double descent = system.column_scale[j] * w[s] + x.state[middle + j];
        for (i64 h = 0; h < system.rank(); h++) descent += system.low_rank(j, h) * x.state[tail + h];
        const double move = scales[s] * descent;
        x.last_descent[j] = descent;
        slope += move * descent;
        d[middle + j] = move;
        for (i64 h = 0; h < system.rank(); h++) d[tail + h] += system.low_rank(j, h) * move;
        w[s] = system.column_scale[j] * move;
    }
    block.add(w, d);
    return slope;
}

// Step along d, conjugated to the last direction unless `momentum` is null, and clear d. Return
// the step length.
double step_on_all(const System& system, const Iterate& x, Momentum* momentum, double slope,
                   double* d) {
    const Input metric = system.metric;
    const Output p = x.direction;
    double tau = 0.0;
    if (momentum && momentum->curvature > 0.0) {
        for (i64 i = 0; i < metric.size; i++) tau -= metric[i] * d[i] * p[i];
        tau /= momentum->curvature;
    }
    double curvature = 0.0;
    INDEPENDENT for (i64 i = 0; i < metric.size; i++) {
        p[i] = d[i] + tau * p[i];
        curvature += metric[i] * p[i] * p[i];
        d[i] = 0.0;
    }
    const double length = momentum
        ? momentum->accept(slope, curvature, tau * tau * momentum->curvature)
        : ratio(slope, curvature);
    for (i64 i = 0; i < metric.size; i++) x.state[i] -= length * metric[i] * p[i];
    for (i64 j = 0; j < x.delta.size; j++) x.delta[j] += length * p[system.middle() + j];
    return length;
}

struct Nonzero {
    i64 index;
    double value;
};

// The same with no momentum, touching only a sparse block's nonzeros. `nonzeros` is scratch.
template <typename Lines>
INLINE double step_on_nonzeros(const Block<Lines>& block, const System& system, const Iterate& x,
                               double slope, double* d, Nonzero* nonzeros) {
    const i64 middle = system.middle();
    i64 count = 0;
    double curvature = 0.0;
    const auto collect = [&](i64 i, double metric) {
        if (d[i] == 0.0) return;
        nonzeros[count++] = {i, metric * d[i]};
        curvature += metric * d[i] * d[i];
        d[i] = 0.0;
    };
    for (i64 s = 0; s < block.size; s++) {
        block.A.for_each(block.columns[s], [&](i64 i, double) { collect(i, 1.0); });
    }
    for (i64 i = system.tail(); i < system.metric.size; i++) collect(i, system.metric[i]);
    for (i64 s = 0; s < block.size; s++) {
        const i64 i = middle + block.columns[s];
        curvature += system.metric[i] * d[i] * d[i];
    }
    const double length = ratio(slope, curvature);
    for (i64 n = 0; n < count; n++) x.state[nonzeros[n].index] -= length * nonzeros[n].value;
    for (i64 s = 0; s < block.size; s++) {
        const i64 j = block.columns[s], i = middle + j;
        x.delta[j] += length * d[i];
        x.state[i] -= length * system.metric[i] * d[i];
        d[i] = 0.0;
    }
    return length;
}

// Step on each block of `order`, and return twice the objective's decrease.
template <typename Lines>
KERNEL double steps(Lines A, bool by_rows, System system, Blocks blocks, Indices order, Iterate x,
                    Momentum* momentum) {
    const bool only_nonzeros = Lines::is_sparse && !momentum;
    std::vector<double> d(system.metric.size), w(x.delta.size);
    std::vector<Nonzero> nonzeros(only_nonzeros ? system.middle() + system.rank() : 0);
    double decrease = 0.0;
    for (i64 n = 0; n < order.size; n++) {
        const i64 first = blocks.bounds[order[n]], size = blocks.bounds[order[n] + 1] - first;
        const Block<Lines> block{A, by_rows, system.row_scale, blocks.indices.data + first, size};
        const double slope = propose(block, blocks.scales.data + first, system, x, w.data(), d.data());
        const double length = only_nonzeros
            ? step_on_nonzeros(block, system, x, slope, d.data(), nonzeros.data())
            : step_on_all(system, x, momentum, slope, d.data());
        decrease += length * slope;
    }
    return decrease;
}

}  // namespace

void define_steps(nb::module_& m) {
    define(m, "steps", [](Store store, Input row_scale, Input column_scale, Input low_rank,
                          Input metric, Indices indices, Indices bounds, Input scales,
                          Indices order, Output state, Output delta, Output last_descent,
                          Output direction, Output memory, Input limits, bool by_rows,
                          bool with_momentum) {
        Momentum momentum(memory, limits);
        double decrease = 0.0;
        with_lines(store, [&](auto A) {
            decrease = steps(A, by_rows, {row_scale, column_scale, low_rank, metric},
                             {indices, bounds, scales}, order,
                             {state, delta, last_descent, direction},
                             with_momentum ? &momentum : nullptr);
        });
        momentum.save(memory);
        return decrease;
    });
}
