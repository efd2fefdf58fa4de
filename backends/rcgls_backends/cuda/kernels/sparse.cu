// Compressed lines, cut into pieces of at most 32 * DEPTH entries so that a huge line
// spreads over many warps. A piece is three numbers: slot, begin, end. One warp takes one.
// `scale[i * step]` weighs place i, so a step of 0 gives every place the same weight.

#define DEPTH 8

// With ADD, out[i] += value * scale[i] * x[slot]. Otherwise out[slot] += value * scale[i] * x[i].
// With `square`, each value is squared first.
template <typename T, typename I, bool ADD>
__global__ void sparse_product(const T* data, const I* indices, const i64* pieces, i64 first,
                               i64 count, const double* scale, i64 step, i64 square,
                               const double* x, i64 k, double* out) {
    for (i64 n = thread_number() / 32; n < count; n += thread_count() / 32) {
        const i64* piece = pieces + 3 * (first + n);
        const i64 slot = piece[0], begin = piece[1] + lane(), end = piece[2];
        double value[DEPTH];
        i64 place[DEPTH];
#pragma unroll
        for (int e = 0; e < DEPTH; e++) {
            if (begin + 32 * e < end) {
                const double stored = data[begin + 32 * e];
                place[e] = indices[begin + 32 * e];
                value[e] = (square ? stored * stored : stored) * scale[place[e] * step];
            }
        }
        for (i64 t = 0; t < k; t++) {
            double total = 0.0;
#pragma unroll
            for (int e = 0; e < DEPTH; e++) {
                if (begin + 32 * e < end) {
                    if (ADD) atomicAdd(out + place[e] * k + t, value[e] * x[slot * k + t]);
                    else total += value[e] * x[place[e] * k + t];
                }
            }
            if (!ADD) warp_add(out + slot * k + t, total);
        }
    }
}

// Write each slot's line into that row of a zeroed dense array.
template <typename T, typename I>
__global__ void sparse_expand(const T* data, const I* indices, const i64* pieces, i64 count,
                              i64 length, T* out) {
    for (i64 n = thread_number() / 32; n < count; n += thread_count() / 32) {
        const i64* piece = pieces + 3 * n;
        for (i64 p = piece[1] + lane(); p < piece[2]; p += 32) {
            out[piece[0] * length + indices[p]] = data[p];
        }
    }
}

// Write each entry into the transpose, at its index's cursor.
template <typename T, typename I>
__global__ void sparse_place(const T* data, const I* indices, const i64* pieces, i64 count,
                             unsigned long long* cursors, T* new_data, I* new_indices) {
    for (i64 n = thread_number() / 32; n < count; n += thread_count() / 32) {
        const i64* piece = pieces + 3 * n;
        for (i64 p = piece[1] + lane(); p < piece[2]; p += 32) {
            const unsigned long long position = atomicAdd(cursors + indices[p], 1ull);
            new_data[position] = data[p];
            new_indices[position] = (I)piece[0];
        }
    }
}
