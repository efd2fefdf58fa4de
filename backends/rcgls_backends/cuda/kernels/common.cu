// Prepended to each kernel file. NVRTC has no standard headers, so none is used.
//
// Vectors are C-ordered (length, k) doubles. Every integer argument is a long long and
// every float a double, which is how CuPy passes Python's numbers. Blocks are whole warps,
// and no thread leaves before the rest of its warp has finished shuffling.

typedef long long i64;

// The grid's second dimension takes the targets, of which there may be more than it can hold.
#define EACH_TARGET(t) for (i64 t = blockIdx.y; t < k; t += gridDim.y)
#define EACH(i, count) for (i64 i = thread_number(); i < (count); i += thread_count())

__device__ inline i64 thread_number() { return (i64)blockIdx.x * blockDim.x + threadIdx.x; }
__device__ inline i64 thread_count() { return (i64)gridDim.x * blockDim.x; }
__device__ inline int lane() { return threadIdx.x % 32; }

__device__ inline double ratio(double top, double bottom) {
    return bottom > 0.0 ? top / bottom : 0.0;
}

// A null scale means ones.
__device__ inline double scaled(const double* scale, i64 i, double x) {
    return scale ? scale[i] * x : x;
}

// CuPy compiles with -ftz=true, under which a plain conversion reads a subnormal float as zero.
__device__ inline double widen(double x) { return x; }
__device__ inline double widen(float x) {
    double wide;
    asm("cvt.f64.f32 %0, %1;" : "=d"(wide) : "f"(x));
    return wide;
}

// The same as widen, by moving a normal number's bits. On most cards a conversion takes a turn in
// the few float64 units, as long as the multiplication that it serves.
__device__ inline double widen_by_bits(double x) { return x; }
__device__ inline double widen_by_bits(float x) {
    const unsigned bits = __float_as_uint(x), sign = bits & 0x80000000u, magnitude = bits ^ sign;
    const unsigned exponent = magnitude >> 23;
    if (exponent == 0 || exponent == 255) return widen(x);
    const unsigned high = sign | ((magnitude >> 3) + ((1023 - 127) << 20));
    return __hiloint2double(high, bits << 29);
}

// The sum of a warp's values, in its first lane.
template <typename W>
__device__ inline W warp_sum(W value) {
    for (int offset = 16; offset > 0; offset /= 2) {
        value += __shfl_down_sync(0xffffffffu, value, offset);
    }
    return value;
}

// The same sum, in every lane.
template <typename W>
__device__ inline W warp_total(W value) {
    return __shfl_sync(0xffffffffu, warp_sum(value), 0);
}

// Add the sum of a warp's values to *target.
template <typename W>
__device__ inline void warp_add(double* target, W value) {
    value = warp_sum(value);
    if (lane() == 0) atomicAdd(target, (double)value);
}
