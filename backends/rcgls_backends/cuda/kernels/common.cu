// Prepended to each kernel file. NVRTC has no standard headers, so none is used.
//
// Vectors are C-ordered (length, k) doubles. Every integer argument is a long long and
// every float a double, which is how CuPy passes Python's numbers. Blocks are whole warps,
// and no thread leaves before the rest of its warp has finished shuffling.

typedef long long i64;

__device__ inline i64 thread_number() { return (i64)blockIdx.x * blockDim.x + threadIdx.x; }
__device__ inline i64 thread_count() { return (i64)gridDim.x * blockDim.x; }
__device__ inline int lane() { return threadIdx.x % 32; }

// Add the sum of a warp's values to *target.
__device__ inline void warp_add(double* target, double value) {
    for (int offset = 16; offset > 0; offset /= 2) {
        value += __shfl_down_sync(0xffffffffu, value, offset);
    }
    if (lane() == 0) atomicAdd(target, value);
}
