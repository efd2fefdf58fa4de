// Compressed lines are cut into pieces of bounded length, and one warp takes one piece. So a huge
// line spreads over the whole device. An empty line has one empty piece.

#define PIECE_LENGTH 256

// The entries from `begin` to `end`, of the line at place `slot` in a list of lines.
struct Piece { i64 slot, begin, end; };

// Row n of a table of pieces.
__device__ inline Piece listed_piece(const i64* table, i64 n) {
    return {table[3 * n], table[3 * n + 1], table[3 * n + 2]};
}

// Find piece n, given the number of each slot's first piece and a range of slots that holds it.
__device__ inline Piece find_piece(const i64* indptr, const i64* lines, const i64* first_piece,
                                   i64 slot, i64 last_slot, i64 n) {
    while (slot < last_slot) {
        const i64 middle = (slot + last_slot + 1) / 2;
        if (first_piece[middle] <= n) slot = middle;
        else last_slot = middle - 1;
    }
    const i64 begin = indptr[lines[slot]] + (n - first_piece[slot]) * PIECE_LENGTH;
    return {slot, begin, min(begin + PIECE_LENGTH, indptr[lines[slot] + 1])};
}

#define EACH_PIECE(n, count) \
    for (i64 n = thread_number() / 32; n < (count); n += thread_count() / 32)

// This lane's share of a piece's entries. Unrolling keeps several loads in flight.
#define EACH_ENTRY(p, piece) \
    _Pragma("unroll 4") for (i64 p = (piece).begin + lane(); p < (piece).end; p += 32)
