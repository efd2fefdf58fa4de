// Products and updates with up to BATCH long vectors in one pass. blockIdx.y is the target.

#define BATCH 8
#define VECTORS const double* x0, const double* x1, const double* x2, const double* x3, \
                const double* x4, const double* x5, const double* x6, const double* x7

// out[h] += the product of vector h with y.
__global__ void vector_dots(VECTORS, i64 count, const double* y, i64 length, i64 k, double* out) {
    const double* xs[BATCH] = {x0, x1, x2, x3, x4, x5, x6, x7};
    double totals[BATCH] = {};
    for (i64 i = thread_number(); i < length; i += thread_count()) {
        const i64 at = i * k + blockIdx.y;
#pragma unroll
        for (int h = 0; h < BATCH; h++) {
            if (h < count) totals[h] += xs[h][at] * y[at];
        }
    }
#pragma unroll
    for (int h = 0; h < BATCH; h++) {
        if (h < count) warp_add(out + h * k + blockIdx.y, totals[h]);
    }
}

// y -= the sum of amounts[h] times vector h.
__global__ void vector_subtract(VECTORS, i64 count, double* y, i64 length, i64 k,
                                const double* amounts) {
    const double* xs[BATCH] = {x0, x1, x2, x3, x4, x5, x6, x7};
    for (i64 i = thread_number(); i < length; i += thread_count()) {
        const i64 at = i * k + blockIdx.y;
        double value = y[at];
#pragma unroll
        for (int h = 0; h < BATCH; h++) {
            if (h < count) value -= amounts[h * k + blockIdx.y] * xs[h][at];
        }
        y[at] = value;
    }
}
