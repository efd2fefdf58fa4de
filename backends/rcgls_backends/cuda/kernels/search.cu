// The vector work before and after each pass of `sweep`, fused. methods/_sweep.py and
// methods/_step.py have the plain version, and explain it.
//
//     along = Uᵀc + (BU)ᵀr                                          search_along
//     c -= HU along                                                 search_deflate
//     (the pass, which yields a move δ and its product Bδ)
//     excess = (HU)ᵀδ - along                                       search_excess
//     d = δ - U excess                                              search_propose
//     p = d - Σ (dᵀHpᵢ / pᵢᵀHpᵢ) pᵢ                                 search_conjugate
//     μ = slope / pᵀHp,   z += μp,   r -= μBp                       search_move
//
// The directions pᵢ lie in a ring of slots, one of which is free for the new one.

#define MOST_DEFLATED 8
#define SLOTS 9

// Everything that stays the same from pass to pass. search.py fills it in by name.
struct Search {
    i64 rows;
    i64 size;
    i64 k;
    double alpha;
    double drift_limit;
    double floor;  // Below this share of `travelled`, a slope is rounding errors.

    i64 deflated;  // the number of columns in the next three
    const double* U;
    const double* BU;
    const double* HU;

    double* directions;  // (SLOTS, size, k)
    double* products;  // (SLOTS, rows, k)
};

// One target's sums in one pass. They arrive zeroed.
struct Sums { double along[MOST_DEFLATED], lifted[MOST_DEFLATED], cross[SLOTS], curvature; };

// One target's `Step.curvatures` and `Step.drifts`. A slot with no curvature is not in use.
struct Memory { double curvatures[SLOTS], drifts[SLOTS]; };

#define EACH_DEFLATED(h) \
    _Pragma("unroll") for (int h = 0; h < MOST_DEFLATED; h++) if (h < s.deflated)
#define EACH_SLOT(m) _Pragma("unroll") for (int m = 0; m < SLOTS; m++)

// Add every thread's values to totals, with one addition to global memory for each block.
template <int N>
__device__ inline void block_add(double* totals, const double (&values)[N]) {
    __shared__ double parts[N];
    if (threadIdx.x < N) parts[threadIdx.x] = 0.0;
    __syncthreads();
#pragma unroll
    for (int n = 0; n < N; n++) warp_add(&parts[n], values[n]);
    __syncthreads();
    if (threadIdx.x < N) atomicAdd(&totals[threadIdx.x], parts[threadIdx.x]);
}

__global__ void search_along(Search s, Sums* sums, const double* c, const double* residual) {
    const i64 k = s.k;
    EACH_TARGET(t) {
        double along[MOST_DEFLATED] = {};
        EACH(j, s.size) EACH_DEFLATED(h) along[h] += s.U[j * s.deflated + h] * c[j * k + t];
        EACH(i, s.rows) EACH_DEFLATED(h) along[h] += s.BU[i * s.deflated + h] * residual[i * k + t];
        block_add(sums[t].along, along);
    }
}

__global__ void search_deflate(Search s, const Sums* sums, double* c) {
    const i64 k = s.k;
    EACH_TARGET(t) EACH(j, s.size) {
        double value = c[j * k + t];
        EACH_DEFLATED(h) value -= s.HU[j * s.deflated + h] * sums[t].along[h];
        c[j * k + t] = value;
    }
}

__global__ void search_excess(Search s, Sums* sums, const double* delta) {
    const i64 k = s.k;
    EACH_TARGET(t) {
        double lifted[MOST_DEFLATED] = {};
        EACH(j, s.size) EACH_DEFLATED(h) lifted[h] += s.HU[j * s.deflated + h] * delta[j * k + t];
        block_add(sums[t].lifted, lifted);
    }
}

// Write the proposal, or its product with B, into slot `newest` of its ring. Add `weight` times
// its products with the other slots to `cross`.
__device__ inline void propose(const Search& s, const Sums& sums, const Memory& memory, i64 t,
                               i64 newest, i64 length, const double* move, const double* basis,
                               double weight, double* ring, double (&cross)[SLOTS]) {
    double excess[MOST_DEFLATED];
    EACH_DEFLATED(h) excess[h] = sums.lifted[h] - sums.along[h];
    bool is_used[SLOTS];
    EACH_SLOT(m) is_used[m] = memory.curvatures[m] > 0.0;
    EACH(i, length) {
        double d = move[i * s.k + t];
        EACH_DEFLATED(h) d -= basis[i * s.deflated + h] * excess[h];
        ring[(newest * length + i) * s.k + t] = d;
        EACH_SLOT(m) if (is_used[m]) cross[m] += weight * d * ring[(m * length + i) * s.k + t];
    }
}

__global__ void search_propose(Search s, Sums* sums, const Memory* memory, i64 newest,
                               const double* delta, const double* product) {
    const i64 k = s.k;
    EACH_TARGET(t) {
        double cross[SLOTS] = {};  // dᵀHpᵢ
        propose(s, sums[t], memory[t], t, newest, s.size, delta, s.U, s.alpha, s.directions, cross);
        propose(s, sums[t], memory[t], t, newest, s.rows, product, s.BU, 1.0, s.products, cross);
        block_add(sums[t].cross, cross);
    }
}

// The pass's slope, and that of the exact step along U.
__device__ inline double whole_slope(const Search& s, const Sums& sums, double slope) {
    EACH_DEFLATED(h) slope += sums.along[h] * sums.along[h];
    return slope;
}

// Subtract the other slots' multiples from slot `newest`. Return this thread's share of its square.
__device__ inline double conjugate(const Search& s, const double* amounts, i64 t, i64 newest,
                                   i64 length, double* ring) {
    double square = 0.0;
    EACH(i, length) {
        double p = ring[(newest * length + i) * s.k + t];
        EACH_SLOT(m) if (amounts[m] != 0.0) p -= amounts[m] * ring[(m * length + i) * s.k + t];
        ring[(newest * length + i) * s.k + t] = p;
        square += p * p;
    }
    return square;
}

__global__ void search_conjugate(Search s, Sums* sums, const Memory* memory, i64 newest,
                                 const double* slope, const double* travelled) {
    __shared__ double amounts[SLOTS];
    const i64 k = s.k;
    EACH_TARGET(t) {
        if (threadIdx.x < SLOTS) {
            const int m = threadIdx.x;
            const bool is_above_floor = whole_slope(s, sums[t], slope[t]) > s.floor * travelled[t];
            amounts[m] = is_above_floor ? ratio(sums[t].cross[m], memory[t].curvatures[m]) : 0.0;
        }
        __syncthreads();
        const double curvature[1] = {
            s.alpha * conjugate(s, amounts, t, newest, s.size, s.directions)
            + conjugate(s, amounts, t, newest, s.rows, s.products)};
        block_add(&sums[t].curvature, curvature);
    }
}

// Return the step's length. With a `next`, which arrives zeroed, also remember the step there.
__device__ inline double line_search(const Search& s, const Sums& sums, const Memory& memory,
                                     i64 newest, i64 remembered, double slope, double travelled,
                                     Memory* next) {
    const bool is_above_floor = slope > s.floor * travelled;
    double inherited = 0.0;
    for (int m = 0; m < SLOTS && is_above_floor; m++) {
        const double amount = ratio(sums.cross[m], memory.curvatures[m]);
        inherited += amount * amount * memory.drifts[m];
    }
    // A direction that is mostly rounding errors is skipped, and the rest are forgotten.
    if (!(inherited < s.drift_limit * s.drift_limit * sums.curvature)) return 0.0;
    if (next) {
        if (is_above_floor) *next = memory;
        next->curvatures[newest] = sums.curvature;
        next->drifts[newest] = sums.curvature + inherited;
        next->curvatures[(newest + SLOTS - remembered) % SLOTS] = 0.0;  // Forget the oldest.
    }
    return slope / sums.curvature;
}

__global__ void search_move(Search s, const Sums* sums, const Memory* memory, i64 newest,
                            i64 remembered, const double* slope, const double* travelled,
                            const double* z, double* residual, double* next_z, Memory* next_memory,
                            double* next_travelled) {
    __shared__ double mu;
    const i64 k = s.k;
    EACH_TARGET(t) {
        if (threadIdx.x == 0) {
            const double whole = whole_slope(s, sums[t], slope[t]);
            Memory* next = blockIdx.x == 0 ? &next_memory[t] : nullptr;
            mu = line_search(s, sums[t], memory[t], newest, remembered, whole, travelled[t], next);
            if (next) next_travelled[t] = travelled[t] + mu * whole;
        }
        __syncthreads();
        const double* p = s.directions + newest * s.size * k;
        const double* Bp = s.products + newest * s.rows * k;
        EACH(j, s.size) next_z[j * k + t] = z[j * k + t] + mu * p[j * k + t];
        EACH(i, s.rows) residual[i * k + t] -= mu * Bp[i * k + t];
        __syncthreads();
    }
}
