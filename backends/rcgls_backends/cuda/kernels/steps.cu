// The vector work of one block step, fused; array_api/steps.py is the reference and explains
// the augmented layout. blockIdx.y is the target.
//
// The step's scalars never leave the device. `sums` is zeroed once and has FIELDS rows of k
// for each step, so that no kernel reads a scalar that another of its blocks is writing.

enum { SLOPE, CROSS, CURVATURE, LAST, DRIFT, RECENT, FALL, FIELDS };
#define SUM(step, field) sums[((step) * FIELDS + (field)) * k + blockIdx.y]

__device__ inline double ratio(double top, double bottom) {
    return bottom > 0.0 ? top / bottom : 0.0;
}

// Turn a block's raw products, in w, into its gradient and then into its move. Write the
// move's short parts into p, and leave in w the coefficients of the block's columns.
__global__ void step_weigh(const i64* index, const double* gains, i64 first, i64 count,
                           const double* scale, i64 scale_step, const double* low_rank, i64 rank,
                           i64 rows, i64 tail, const double* state, double* w, double* seen,
                           double* p, double* sums, i64 step, i64 k) {
    const i64 t = blockIdx.y;
    for (i64 n = thread_number(); n - lane() < count; n += thread_count()) {
        const bool live = n < count;
        const i64 slot = first + n, j = live ? index[slot] : 0;
        double gradient = 0.0, move = 0.0;
        if (live) {
            gradient = scale[j * scale_step] * w[slot * k + t] + state[(rows + j) * k + t];
            for (i64 h = 0; h < rank; h++) {
                gradient += low_rank[j * rank + h] * state[(tail + h) * k + t];
            }
            move = gains[slot] * gradient;
            seen[j * k + t] = gradient;
            p[(rows + j) * k + t] = move;
            w[slot * k + t] = scale[j * scale_step] * move;
        }
        warp_add(&SUM(step, SLOPE), move * gradient);
        for (i64 h = 0; h < rank; h++) {
            warp_add(p + (tail + h) * k + t, low_rank[j * rank + h] * move);
        }
    }
}

// The product of the proposal p with the last direction. Skipped without momentum.
__global__ void step_cross(const double* metric, i64 length, const double* p,
                           const double* direction, double* sums, i64 step, i64 k) {
    double total = 0.0;
    for (i64 i = thread_number(); i < length; i += thread_count()) {
        total += metric[i] * p[i * k + blockIdx.y] * direction[i * k + blockIdx.y];
    }
    warp_add(&SUM(step, CROSS), total);
}

// Form the new direction and its curvature, and clear p for the next step.
__global__ void step_conjugate(const double* metric, i64 length, double* p, double* direction,
                               double* sums, i64 step, i64 k) {
    const double tau = -ratio(SUM(step, CROSS), SUM(step, LAST));
    double total = 0.0;
    for (i64 i = thread_number(); i < length; i += thread_count()) {
        const i64 at = i * k + blockIdx.y;
        const double value = p[at] + tau * direction[at];
        direction[at] = value;
        p[at] = 0.0;
        total += metric[i] * value * value;
    }
    warp_add(&SUM(step, CURVATURE), total);
}

// Search exactly along the direction, and hand the scalars on to the next step.
__global__ void step_advance(const double* metric, i64 length, i64 rows, i64 tail,
                             double drift_limit, double negligible, double fade,
                             const double* direction, double* state, double* delta,
                             double* sums, i64 step, i64 k) {
    const double last = SUM(step, LAST), tau = -ratio(SUM(step, CROSS), last);
    const double drift = 1.0 + SUM(step, DRIFT) * ratio(tau * tau * last, SUM(step, CURVATURE));
    const double slope = drift < drift_limit * drift_limit ? SUM(step, SLOPE) : 0.0;
    const double fall = ratio(slope * slope, SUM(step, CURVATURE)), recent = SUM(step, RECENT);
    const double curvature = fall > negligible * recent ? SUM(step, CURVATURE) : 0.0;
    const double amount = ratio(SUM(step, SLOPE), curvature);
    for (i64 i = thread_number(); i < length; i += thread_count()) {
        const double move = amount * direction[i * k + blockIdx.y];
        state[i * k + blockIdx.y] -= metric[i] * move;
        if (i >= rows && i < tail) delta[(i - rows) * k + blockIdx.y] += move;
    }
    if (thread_number() == 0) {
        SUM(step + 1, LAST) = curvature;
        SUM(step + 1, DRIFT) = drift;
        SUM(step + 1, RECENT) = fall > fade * recent ? fall : fade * recent;
        SUM(step + 1, FALL) = SUM(step, FALL) + amount * SUM(step, SLOPE);
    }
}
