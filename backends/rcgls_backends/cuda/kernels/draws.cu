// Draw blocks of distinct coordinates, with no sort and no state.
//
// Each block is the start of its own pseudorandom permutation. That is a Feistel network on the
// integers below a power of 4, applied again and again until the result is a coordinate.

typedef unsigned long long u64;

// Networks with fewer rounds, or on fewer bits, favour some pairs of coordinates.
#define ROUNDS 8
#define LEAST_HALF_BITS 4

// Output n of the SplitMix64 generator.
__device__ inline u64 random_bits(u64 seed, u64 n) {
    u64 x = seed + (n + 1) * 0x9e3779b97f4a7c15ull;
    x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9ull;
    x = (x ^ (x >> 27)) * 0x94d049bb133111ebull;
    return x ^ (x >> 31);
}

__device__ inline u64 feistel(u64 key, int half_bits, u64 x) {
    const u64 mask = (1ull << half_bits) - 1;
    u64 left = x >> half_bits, right = x & mask;
    for (int round = 0; round < ROUNDS; round++) {
        const u64 mixed = left ^ (random_bits(key, right * ROUNDS + round) & mask);
        left = right;
        right = mixed;
    }
    return (left << half_bits) | right;
}

// Fill each row of a (count, width) array with distinct integers below `size`.
__global__ void draw_distinct(i64 seed, i64 size, i64 count, i64 width, i64* blocks) {
    int half_bits = LEAST_HALF_BITS;
    while ((1ll << 2 * half_bits) < size) half_bits++;
    EACH(slot, count * width) {
        const u64 key = random_bits(seed, slot / width);
        u64 x = slot % width;
        do x = feistel(key, half_bits, x);
        while (x >= (u64)size);
        blocks[slot] = x;
    }
}
