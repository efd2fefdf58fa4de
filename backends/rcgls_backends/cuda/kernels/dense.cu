// Float64 products with the columns `index[first : first + count]` of a strided dense matrix:
// those that cuBLAS cannot take, since they are scattered or stored as floats. Arguments mean
// what they do in sparse.cu, with rows as the places.
//
// The sum for each output is cut into chunks. With WARP, a warp takes a chunk, which suits
// sums along the contiguous axis. Otherwise a thread does, and neighbouring threads take
// neighbouring outputs. Either way a warp reads neighbouring addresses, and each value that
// it reads serves up to TILE targets.

template <typename T, bool ADD, bool WARP, int TILE>
__global__ void dense_product(const T* data, i64 row_stride, i64 column_stride, i64 rows,
                              i64 chunk, const i64* index, i64 first, i64 count,
                              const double* scale, i64 step, i64 square, const double* x,
                              i64 targets, double* out) {
    const i64 k = TILE == 1 ? 1 : targets;
    const i64 outputs = ADD ? rows : count, terms = ADD ? count : rows;
    const i64 tasks = outputs * ((terms + chunk - 1) / chunk);
    const int team = WARP ? 32 : 1;
    for (i64 task = thread_number() / team; task < tasks; task += thread_count() / team) {
        const i64 output = task % outputs, begin = task / outputs * chunk;
        const i64 end = begin + chunk < terms ? begin + chunk : terms;
        // What does not change along the sum is found once.
        const T* line = data + (ADD ? output * row_stride : index[first + output] * column_stride);
        const double factor = ADD ? scale[output * step] : 1.0;
        for (i64 t0 = 0; t0 < k; t0 += TILE) {
            double total[TILE] = {};
            for (i64 term = begin + (WARP ? lane() : 0); term < end; term += team) {
                double value = widen(
                    line[ADD ? index[first + term] * column_stride : term * row_stride]);
                if (square) value *= value;
                if (!ADD && step) value *= scale[term];
#pragma unroll
                for (int t = 0; t < TILE; t++) {
                    if (t0 + t < k) total[t] += value * x[(ADD ? first + term : term) * k + t0 + t];
                }
            }
            double* target = out + (ADD ? output : first + output) * k + t0;
#pragma unroll
            for (int t = 0; t < TILE; t++) {
                if (t0 + t < k) {
                    if (WARP) warp_add(target + t, factor * total[t]);
                    else atomicAdd(target + t, factor * total[t]);
                }
            }
        }
    }
}
