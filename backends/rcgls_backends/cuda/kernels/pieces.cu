// Compressed lines, cut into pieces of at most 32 * DEPTH entries so that a huge line spreads
// over many warps. A piece is three numbers: slot, begin, end. One warp takes one.
// `scale[i * step]` weighs place i, so a step of 0 gives every place the same weight.

#define DEPTH 8
#define EACH_PIECE(n, count) \
    for (i64 n = thread_number() / 32; n < (count); n += thread_count() / 32)
#define EACH_ENTRY(e, piece) _Pragma("unroll") \
    for (int e = 0; e < DEPTH; e++) if (32 * e < (piece).left)

// One lane's share of a piece, held in registers while it serves every target.
struct Piece {
    i64 slot, left, place[DEPTH];
    double value[DEPTH];

    template <typename T, typename I>
    __device__ Piece(const T* data, const I* indices, const i64* piece, const double* scale,
                     i64 step, bool square = false) {
        const i64 begin = piece[1] + lane();
        slot = piece[0], left = piece[2] - begin;
        EACH_ENTRY(e, *this) {
            const double stored = widen(data[begin + 32 * e]);
            place[e] = indices[begin + 32 * e];
            value[e] = square ? stored * stored : stored;
            if (step) value[e] *= scale[place[e]];
        }
    }
};
