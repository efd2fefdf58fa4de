// What the two kernels of block steps share. Each runs one target.
//
// A vector is held in the augmented form [N p; p; L'p] of array_api/augmented.py, in which the
// Hessian is the diagonal `metric`.

#pragma once

#include "python.h"

struct System {
    Input row_scale, column_scale, low_rank, metric;

    // Where the second and third parts of an augmented vector start.
    INLINE i64 middle() const { return row_scale.size; }
    INLINE i64 tail() const { return row_scale.size + column_scale.size; }
    INLINE i64 rank() const { return metric.size - tail(); }
};

// `Blocks` in interface/steps.py.
struct Blocks {
    Indices indices, bounds;
    Input scales;
};

// What a step remembers of the last direction, and the test that drops one made of rounding errors.
struct Momentum {
    double curvature, squared_drift, recent_decrease;
    // DRIFT_LIMIT, NEGLIGIBLE_DECREASE and FADE in interface/steps.py.
    double drift_limit, negligible_decrease, fade;

    Momentum(Output memory, Input limits)
        : curvature(memory[0]), squared_drift(memory[1]), recent_decrease(memory[2]),
          drift_limit(limits[0]), negligible_decrease(limits[1]), fade(limits[2]) {}

    void save(Output memory) const {
        memory[0] = curvature, memory[1] = squared_drift, memory[2] = recent_decrease;
    }

    // Remember a direction whose conjugation `removed` that much curvature. Return its step length.
    INLINE double accept(double slope, double new_curvature, double removed) {
        squared_drift = 1.0 + ratio(squared_drift * removed, new_curvature);
        const bool accurate = squared_drift < drift_limit * drift_limit;
        const double decrease = accurate ? ratio(slope * slope, new_curvature) : 0.0;
        const bool sound = decrease > negligible_decrease * recent_decrease;
        recent_decrease = std::max(decrease, fade * recent_decrease);
        curvature = sound ? new_curvature : 0.0;
        return ratio(slope, curvature);
    }
};

// The vectors that a run of steps updates.
struct Iterate {
    Output state, delta, last_descent, direction;
};
