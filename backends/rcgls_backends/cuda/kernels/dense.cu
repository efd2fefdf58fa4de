// Float64 products with the columns `index[first : first + count]` of a strided dense matrix:
// those that cuBLAS cannot take, since they are scattered or stored as floats. With ADD,
// out += scale · (columns x[slots]), and without it out[slots] += columnsᵀ (scale · x). The slots
// are `first : first + count`. A `step` of 0 means a scale of ones, and `square` squares entries.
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

// out += M x in float64, for a float32 M and up to WARPS * TARGETS_A_WARP targets. cuBLAS has no
// such product, and widening M for it would move five times M's bytes.
//
// A block takes OUTPUTS rows of M and a chunk of their sums, which it stages in shared memory
// TERMS at a time. Lanes divide the rows, and warps divide the targets.

#define WARPS 8
#define TARGETS_A_WARP 6
#define OUTPUTS_A_LANE 4
#define OUTPUTS (32 * OUTPUTS_A_LANE)
#define TERMS 16

__global__ void dense_tiled(const float* data, i64 row_stride, i64 column_stride, i64 by_columns,
                            i64 rows, i64 columns, i64 chunk, const double* x, i64 targets,
                            double* out) {
    // The padding puts neighbouring terms in different banks.
    __shared__ double tile[TERMS][OUTPUTS + 1], operand[TERMS * WARPS * TARGETS_A_WARP];
    const int k = targets, warp = threadIdx.x / 32;
    const i64 tiles = (rows + OUTPUTS - 1) / OUTPUTS, chunks = (columns + chunk - 1) / chunk;
    for (i64 task = blockIdx.x; task < tiles * chunks; task += gridDim.x) {
        const i64 top = task % tiles * OUTPUTS, begin = task / tiles * chunk;
        const i64 end = begin + chunk < columns ? begin + chunk : columns;
        double total[TARGETS_A_WARP][OUTPUTS_A_LANE] = {};
        for (i64 left = begin; left < end; left += TERMS) {
            const int terms = end - left < TERMS ? end - left : TERMS;
            for (int at = threadIdx.x; at < TERMS * OUTPUTS; at += 32 * WARPS) {
                const int row = by_columns ? at % OUTPUTS : at / TERMS;
                const int term = by_columns ? at / OUTPUTS : at % TERMS;
                const i64 place = (top + row) * row_stride + (left + term) * column_stride;
                tile[term][row] = top + row < rows && term < terms ? widen(data[place]) : 0.0;
            }
            for (int at = threadIdx.x; at < terms * k; at += 32 * WARPS) {
                operand[at] = x[left * k + at];
            }
            __syncthreads();
            for (int term = 0; term < terms; term++) {
                double values[OUTPUTS_A_LANE];
#pragma unroll
                for (int r = 0; r < OUTPUTS_A_LANE; r++) values[r] = tile[term][lane() + 32 * r];
#pragma unroll
                for (int c = 0; c < TARGETS_A_WARP; c++) {
                    if (warp + WARPS * c >= k) break;
                    const double factor = operand[term * k + warp + WARPS * c];
#pragma unroll
                    for (int r = 0; r < OUTPUTS_A_LANE; r++) total[c][r] += values[r] * factor;
                }
            }
            __syncthreads();
        }
#pragma unroll
        for (int c = 0; c < TARGETS_A_WARP; c++) {
#pragma unroll
            for (int r = 0; r < OUTPUTS_A_LANE; r++) {
                const i64 row = top + lane() + 32 * r, t = warp + WARPS * c;
                if (row < rows && t < k) atomicAdd(out + row * k + t, total[c][r]);
            }
        }
    }
}
