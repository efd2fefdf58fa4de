// Products and updates with up to BATCH long vectors in one launch.

#define BATCH 8
#define EIGHT(F) F(0), F(1), F(2), F(3), F(4), F(5), F(6), F(7)
#define PAIR(h) const T* x##h, const T* y##h, i64 length##h
#define VECTOR(h) const double* x##h
#define PART(h) const double* x##h, i64 length##h
#define X(h) x##h
#define Y(h) y##h
#define LENGTH(h) length##h

// out[h] += the product of pair h, in float64. A pair that is not wanted has no length.
template <typename T>
__global__ void vector_dots(EIGHT(PAIR), i64 k, double* out) {
    const T *xs[BATCH] = {EIGHT(X)}, *ys[BATCH] = {EIGHT(Y)};
    const i64 lengths[BATCH] = {EIGHT(LENGTH)};
    EACH_TARGET(t) {
#pragma unroll
        for (int h = 0; h < BATCH; h++) {
            if (thread_number() - lane() >= lengths[h]) continue;
            double total = 0.0;
            EACH(i, lengths[h]) total += widen(xs[h][i * k + t]) * widen(ys[h][i * k + t]);
            warp_add(out + h * k + t, total);
        }
    }
}

// The same for many targets: neighbouring threads take neighbouring targets, and a span of rows.
template <typename T>
__global__ void vector_wide_dots(EIGHT(PAIR), i64 k, i64 spans, double* out) {
    const T *xs[BATCH] = {EIGHT(X)}, *ys[BATCH] = {EIGHT(Y)};
    const i64 lengths[BATCH] = {EIGHT(LENGTH)};
    EACH(task, spans * k) {
        const i64 t = task % k, first = task / k;
#pragma unroll
        for (int h = 0; h < BATCH; h++) {
            if (first >= lengths[h]) continue;
            double total = 0.0;
            for (i64 i = first; i < lengths[h]; i += spans) {
                total += widen(xs[h][i * k + t]) * widen(ys[h][i * k + t]);
            }
            atomicAdd(out + h * k + t, total);
        }
    }
}

// y -= the sum of amounts[h] times vector h.
__global__ void vector_subtract(EIGHT(VECTOR), i64 count, double* y, i64 length, i64 k,
                                const double* amounts) {
    const double* xs[BATCH] = {EIGHT(X)};
    EACH(at, length * k) {
        const i64 t = k == 1 ? 0 : at % k;
        double value = y[at];
#pragma unroll
        for (int h = 0; h < BATCH; h++) {
            if (h < count) value -= amounts[h * k + t] * xs[h][at];
        }
        y[at] = value;
    }
}

// Join matrices side by side. Each has `rows` rows, and one that is not wanted has no columns.
__global__ void vector_concat(EIGHT(PART), i64 rows, double* out) {
    const double* xs[BATCH] = {EIGHT(X)};
    const i64 lengths[BATCH] = {EIGHT(LENGTH)};
    i64 width = 0;
#pragma unroll
    for (int h = 0; h < BATCH; h++) width += lengths[h];
    EACH(at, rows * width) {
        const i64 row = at / width;
        i64 column = at - row * width;
#pragma unroll
        for (int h = 0; h < BATCH; h++) {
            if (0 <= column && column < lengths[h]) out[at] = xs[h][row * lengths[h] + column];
            column -= lengths[h];
        }
    }
}
