// Products with compressed lines, and changes of their layout.

// With ADD, out[i] += value * scale[i] * x[slot]. Otherwise out[slot] += value * scale[i] * x[i].
// With `square`, each value is squared first. With ONE there is one target.
template <typename T, typename I, bool ADD, bool ONE>
__global__ void sparse_product(const T* data, const I* indices, const i64* pieces, i64 first,
                               i64 count, const double* scale, i64 step, i64 square,
                               const double* x, i64 targets, double* out) {
    const i64 k = ONE ? 1 : targets;
    EACH_PIECE(n, count) {
        const Piece piece(data, indices, pieces + 3 * (first + n), scale, step, square);
        for (i64 t = 0; t < k; t++) {
            double total = 0.0;
            EACH_ENTRY(e, piece) {
                const i64 at = piece.place[e] * k + t;
                if (ADD) atomicAdd(out + at, piece.value[e] * x[piece.slot * k + t]);
                else total += piece.value[e] * x[at];
            }
            if (!ADD) warp_add(out + piece.slot * k + t, total);
        }
    }
}

// Write each slot's line into that row of a zeroed dense array.
template <typename T, typename I>
__global__ void sparse_expand(const T* data, const I* indices, const i64* pieces, i64 count,
                              i64 length, T* out) {
    EACH_PIECE(n, count) {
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
    EACH_PIECE(n, count) {
        const i64* piece = pieces + 3 * n;
        for (i64 p = piece[1] + lane(); p < piece[2]; p += 32) {
            const unsigned long long position = atomicAdd(cursors + indices[p], 1ull);
            new_data[position] = data[p];
            new_indices[position] = (I)piece[0];
        }
    }
}

// Add each line's outer product, weighted by scale[line * step], to the upper triangle of out.
template <typename T, typename I>
__global__ void sparse_outer(const T* data, const I* indices, const i64* pieces, i64 count,
                             const i64* indptr, const double* scale, i64 step, i64 length,
                             double* out) {
    EACH_PIECE(n, count) {
        const i64* piece = pieces + 3 * n;
        const i64 line = piece[0];
        for (i64 p = piece[1] + lane(); p < piece[2]; p += 32) {
            const i64 row = indices[p];
            const double value = widen(data[p]) * scale[line * step];
            for (i64 q = indptr[line]; q < indptr[line + 1]; q++) {
                if (indices[q] >= row) {
                    atomicAdd(out + row * length + indices[q], value * widen(data[q]));
                }
            }
        }
    }
}
