// The vector work of one of the paper's block steps, fused; array_api/augmented.py explains the
// layout.
//
// The step's scalars never leave the device. `sums` is zeroed once and has FIELDS rows of k
// for each step, so that no kernel reads a scalar that another of its blocks is writing.

enum { SLOPE, CROSS, CURVATURE, LAST, DRIFT, RECENT, DECREASE, FIELDS };
#define SUM(step, field) sums[((step) * FIELDS + (field)) * k + t]

// Turn a block's raw products, in w, into its descent and then into its move. Write the
// move's short parts into p, and leave in w the coefficients of the block's columns.
__global__ void step_propose(const i64* index, const double* scales, i64 first, i64 count,
                             const double* scale, i64 scale_step, const double* low_rank, i64 rank,
                             i64 rows, i64 tail, const double* state, double* w,
                             double* last_descent, double* p, double* sums, i64 step, i64 k) {
    EACH_TARGET(t) for (i64 n = thread_number(); n - lane() < count; n += thread_count()) {
        const bool live = n < count;
        const i64 slot = first + n, j = live ? index[slot] : 0;
        double descent = 0.0, move = 0.0;
        if (live) {
            descent = scale[j * scale_step] * w[slot * k + t] + state[(rows + j) * k + t];
            for (i64 h = 0; h < rank; h++) {
                descent += low_rank[j * rank + h] * state[(tail + h) * k + t];
            }
            move = scales[slot] * descent;
            last_descent[j * k + t] = descent;
            p[(rows + j) * k + t] = move;
            w[slot * k + t] = scale[j * scale_step] * move;
        }
        warp_add(&SUM(step, SLOPE), move * descent);
        for (i64 h = 0; h < rank; h++) {
            warp_add(p + (tail + h) * k + t, low_rank[j * rank + h] * move);
        }
    }
}

// The product of the proposal p with the last direction. Skipped without momentum.
__global__ void step_cross(const double* metric, i64 length, const double* p,
                           const double* direction, double* sums, i64 step, i64 k) {
    EACH_TARGET(t) {
        double total = 0.0;
        EACH(i, length) total += metric[i] * p[i * k + t] * direction[i * k + t];
        warp_add(&SUM(step, CROSS), total);
    }
}

// Form the new direction and its curvature, and clear p for the next step.
__global__ void step_conjugate(const double* metric, i64 length, double* p, double* direction,
                               double* sums, i64 step, i64 k) {
    EACH_TARGET(t) {
        const double tau = -ratio(SUM(step, CROSS), SUM(step, LAST));
        double total = 0.0;
        EACH(i, length) {
            const i64 at = i * k + t;
            const double value = p[at] + tau * direction[at];
            direction[at] = value;
            p[at] = 0.0;
            total += metric[i] * value * value;
        }
        warp_add(&SUM(step, CURVATURE), total);
    }
}

// Search exactly along the direction, and hand the scalars on to the next step.
__global__ void step_advance(const double* metric, i64 length, i64 rows, i64 tail,
                             double drift_limit, double negligible, double fade,
                             const double* direction, double* state, double* delta,
                             double* sums, i64 step, i64 k) {
    EACH_TARGET(t) {
        const double last = SUM(step, LAST), tau = -ratio(SUM(step, CROSS), last);
        const double own = SUM(step, CURVATURE), recent = SUM(step, RECENT);
        const double drift = 1.0 + SUM(step, DRIFT) * ratio(tau * tau * last, own);
        const double slope = drift < drift_limit * drift_limit ? SUM(step, SLOPE) : 0.0;
        const double decrease = ratio(slope * slope, own);
        const double curvature = decrease > negligible * recent ? own : 0.0;
        const double mu = ratio(SUM(step, SLOPE), curvature);
        EACH(i, length) {
            const double move = mu * direction[i * k + t];
            state[i * k + t] -= metric[i] * move;
            if (i >= rows && i < tail) delta[(i - rows) * k + t] += move;
        }
        if (thread_number() == 0) {
            SUM(step + 1, LAST) = curvature;
            SUM(step + 1, DRIFT) = drift;
            SUM(step + 1, RECENT) = decrease > fade * recent ? decrease : fade * recent;
            SUM(step + 1, DECREASE) = SUM(step, DECREASE) + mu * SUM(step, SLOPE);
        }
    }
}
