// Products with compressed lines, checks of their structure, and changes of their layout.

// counts[slot + 1] = the number of pieces of lines[slot], and counts[0] = 0.
__global__ void count_pieces(const i64* indptr, const i64* lines, i64 slots, i64* counts) {
    if (thread_number() == 0) counts[0] = 0;
    EACH(slot, slots) {
        const i64 length = indptr[lines[slot] + 1] - indptr[lines[slot]];
        counts[slot + 1] = length ? (length + PIECE_LENGTH - 1) / PIECE_LENGTH : 1;
    }
}

// Fill up to `room` rows of a table of pieces, given the running total of those counts.
__global__ void list_pieces(const i64* indptr, const i64* lines, i64 slots, const i64* first_piece,
                            i64 room, i64* table) {
    const i64 count = first_piece[slots];
    EACH(n, min(count, room)) {
        // Every slot has a piece, which narrows the search.
        const i64 first_slot = max(0ll, n - (count - slots)), last_slot = min(n, slots - 1);
        const Piece piece = find_piece(indptr, lines, first_piece, first_slot, last_slot, n);
        table[3 * n] = piece.slot;
        table[3 * n + 1] = piece.begin;
        table[3 * n + 2] = piece.end;
    }
}

// In a product with k targets, 2^shift neighbouring lanes take neighbouring targets of one entry,
// so that they share their accesses to the vector. The warp takes 32 / 2^shift entries at a time.
struct Team {
    int width, target, entry, entries;

    __device__ Team(i64 shift)
        : width(1 << shift), target(lane() & (width - 1)), entry(lane() >> shift),
          entries(32 >> shift) {}
};

#define EACH_ENTRY_OF_TEAM(p, piece, team) \
    _Pragma("unroll 4") for (i64 p = piece.begin + team.entry; p < piece.end; p += team.entries)

template <bool SQUARE, typename T>
__device__ inline double entry_value(T stored) {
    const double value = widen_by_bits(stored);
    return SQUARE ? value * value : value;
}

// out[slot] += Σ value · x[index]. With SQUARE, each value is squared first.
template <typename T, typename I, bool SQUARE>
__global__ void sparse_gather(const T* data, const I* indices, const i64* table, i64 count,
                              const double* x, i64 k, i64 shift, double* out) {
    const Team team(shift);
    EACH_PIECE(n, count) {
        const Piece piece = listed_piece(table, n);
        for (i64 first = 0; first < k; first += team.width) {
            const i64 t = first + team.target;
            double total = 0.0;
            if (t < k) {
                EACH_ENTRY_OF_TEAM(p, piece, team) {
                    total += entry_value<SQUARE>(data[p]) * x[indices[p] * k + t];
                }
            }
            for (int offset = 16; offset >= team.width; offset /= 2) {
                total += __shfl_down_sync(0xffffffffu, total, offset);
            }
            if (team.entry == 0 && t < k) atomicAdd(&out[piece.slot * k + t], total);
        }
    }
}

// out[index] += value · x[slot], which is the product with the transpose.
template <typename T, typename I, bool SQUARE>
__global__ void sparse_scatter(const T* data, const I* indices, const i64* table, i64 count,
                               const double* x, i64 k, i64 shift, double* out) {
    const Team team(shift);
    EACH_PIECE(n, count) {
        const Piece piece = listed_piece(table, n);
        for (i64 t = team.target; t < k; t += team.width) {
            const double amount = x[piece.slot * k + t];
            EACH_ENTRY_OF_TEAM(p, piece, team) {
                atomicAdd(&out[indices[p] * k + t], entry_value<SQUARE>(data[p]) * amount);
            }
        }
    }
}

// Add each line's outer product, times weights[line * stride], to the upper triangle of out.
template <typename T, typename I>
__global__ void sparse_outer(const T* data, const I* indices, const i64* table, i64 count,
                             const i64* indptr, const double* weights, i64 stride, i64 length,
                             double* out) {
    EACH_PIECE(n, count) {
        const Piece piece = listed_piece(table, n);
        const i64 line = piece.slot;
        for (i64 p = piece.begin + lane(); p < piece.end; p += 32) {
            const i64 row = indices[p];
            const double value = widen(data[p]) * weights[line * stride];
            for (i64 q = indptr[line]; q < indptr[line + 1]; q++) {
                if (indices[q] >= row) {
                    atomicAdd(&out[row * length + indices[q]], value * widen(data[q]));
                }
            }
        }
    }
}

// Write each slot's line into that row of a zeroed dense array.
template <typename T, typename I>
__global__ void sparse_expand(const T* data, const I* indices, const i64* table, i64 count,
                              i64 length, T* out) {
    EACH_PIECE(n, count) {
        const Piece piece = listed_piece(table, n);
        EACH_ENTRY(p, piece) out[piece.slot * length + indices[p]] = data[p];
    }
}

// Copy each slot's line. It moves by shifts[slot] places.
template <typename T, typename I>
__global__ void sparse_copy(const T* data, const I* indices, const i64* table, i64 count,
                            const i64* shifts, T* new_data, I* new_indices) {
    EACH_PIECE(n, count) {
        const Piece piece = listed_piece(table, n);
        const i64 shift = shifts[piece.slot];
        EACH_ENTRY(p, piece) {
            new_data[p + shift] = data[p];
            new_indices[p + shift] = indices[p];
        }
    }
}

// Write each entry into the transpose, at its index's cursor.
template <typename T, typename I>
__global__ void sparse_transpose(const T* data, const I* indices, const i64* table, i64 count,
                                 i64* cursors, T* new_data, I* new_indices) {
    EACH_PIECE(n, count) {
        const Piece piece = listed_piece(table, n);
        EACH_ENTRY(p, piece) {
            const i64 position = atomicAdd((unsigned long long*)&cursors[indices[p]], 1ull);
            new_data[position] = data[p];
            new_indices[position] = (I)piece.slot;
        }
    }
}

// counts[i] += the number of indices that equal i.
template <typename I>
__global__ void count_indices(const I* indices, i64 entries, i64* counts) {
    EACH(p, entries) atomicAdd((unsigned long long*)&counts[indices[p]], 1ull);
}

// Add to faults[0] for an index outside range(length), and to faults[1] if indices fail to rise.
template <typename I>
__global__ void check_indices(const I* indices, const i64* table, i64 count, const i64* indptr,
                              i64 length, double* faults) {
    bool outside = false, unsorted = false;
    EACH_PIECE(n, count) {
        const Piece piece = listed_piece(table, n);
        const i64 first = indptr[piece.slot];
        EACH_ENTRY(p, piece) {
            if (indices[p] < 0 || indices[p] >= length) outside = true;
            if (p > first && indices[p] <= indices[p - 1]) unsorted = true;
        }
    }
    if (outside) atomicAdd(&faults[0], 1.0);
    if (unsorted) atomicAdd(&faults[1], 1.0);
}
