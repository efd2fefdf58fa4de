// A sweep of block steps on a dense matrix, around cuBLAS's two products with each block M:
//
//     w = Mᵀ long                                             cuBLAS
//     g = w + offset + L low,   d = g / (diagonal + α)        sweep_propose
//     long = M d                                              cuBLAS
//     dᵀHd                                                    sweep_measure
//     μ = dᵀg / dᵀHd,   residual -= μ long,   long = residual sweep_apply
//
// `long` and `w` are in the matrix's float type, and the kernels apply the row and column scales.

// Everything that stays the same from step to step. sweeps.py fills it in by name.
struct Sweep {
    // The Hessian, as in sparse_steps.cu. A null scale means ones.
    i64 rows;
    i64 rank;
    double alpha;
    const double* row_scale;
    const double* column_scale;
    const double* diagonal;
    const double* low_rank;
    const double* signs;

    i64 k;
    const double* offset;
    double* residual;
    double* delta;
    double* last_descent;
    double* sums;  // (steps + 1, LIFTED + 2 rank, k), zeroed
};

// A step's sums: dᵀg, dᵀHd without its low-rank part, twice the objective's fall before the step,
// then Lᵀd, and then `low`, which is signs · Lᵀdelta before the step.
enum { SLOPE, SQUARE, DECREASE, LIFTED };

struct Sums {
    double* first;
    i64 k, rank;

    __device__ Sums(const Sweep& s, i64 step, i64 t)
        : first(s.sums + step * (LIFTED + 2 * s.rank) * s.k + t), k(s.k), rank(s.rank) {}

    __device__ double& operator[](i64 field) const { return first[field * k]; }
    __device__ double& lifted(i64 h) const { return (*this)[LIFTED + h]; }
    __device__ double& low(i64 h) const { return (*this)[LIFTED + rank + h]; }
};

// Turn the products in w into the proposal d, for the `count` columns from `first`.
template <typename T>
__global__ void sweep_propose(Sweep s, i64 step, i64 first, i64 count, T* w) {
    const i64 k = s.k;
    EACH_TARGET(t) {
        const Sums sums(s, step, t);
        // A warp stays together to the end of the block, for the sake of its sums.
        for (i64 n = thread_number(); n - lane() < count; n += thread_count()) {
            const bool is_inside = n < count;
            const i64 j = is_inside ? first + n : first, at = j * k + t;
            const double* L = s.low_rank + j * s.rank;
            double g = 0.0, d = 0.0;
            if (is_inside) {
                g = scaled(s.column_scale, j, w[at]) + s.offset[at];
                for (i64 h = 0; h < s.rank; h++) g += L[h] * sums.low(h);
                d = ratio(g, s.diagonal[j] + s.alpha);
                s.last_descent[at] = g;
                s.delta[at] = d;
                w[at] = scaled(s.column_scale, j, d);
            }
            warp_add(&sums[SLOPE], d * g);
            warp_add(&sums[SQUARE], s.alpha * d * d);
            for (i64 h = 0; h < s.rank; h++) warp_add(&sums.lifted(h), L[h] * d);
        }
    }
}

// Add ‖Nd‖² to the step's sums.
template <typename T>
__global__ void sweep_measure(Sweep s, i64 step, const T* product) {
    const i64 k = s.k;
    EACH_TARGET(t) {
        double total = 0.0;
        EACH(i, s.rows) {
            const double value = scaled(s.row_scale, i, product[i * k + t]);
            total += value * value;
        }
        warp_add(&Sums(s, step, t)[SQUARE], total);
    }
}

// Take the step, and replace the product by the operand of the next step's first product.
template <typename T>
__global__ void sweep_apply(Sweep s, i64 step, i64 first, i64 count, T* product) {
    __shared__ double mu;
    const i64 k = s.k;
    EACH_TARGET(t) {
        const Sums sums(s, step, t), next(s, step + 1, t);
        if (threadIdx.x == 0) {
            double curvature = sums[SQUARE];
            for (i64 h = 0; h < s.rank; h++) {
                curvature -= s.signs[h] * sums.lifted(h) * sums.lifted(h);
            }
            mu = ratio(sums[SLOPE], curvature);
        }
        __syncthreads();

        EACH(i, s.rows) {
            const i64 at = i * k + t;
            const double residual = s.residual[at] - mu * scaled(s.row_scale, i, product[at]);
            s.residual[at] = residual;
            product[at] = scaled(s.row_scale, i, residual);
        }
        EACH(n, count) s.delta[(first + n) * k + t] *= mu;
        EACH(h, s.rank) next.low(h) = sums.low(h) + mu * s.signs[h] * sums.lifted(h);
        if (thread_number() == 0) next[DECREASE] = sums[DECREASE] + mu * sums[SLOPE];
        __syncthreads();
    }
}

// Write the move's product with N, and add its slope to `slope`, as steps_finish does.
__global__ void sweep_finish(Sweep s, i64 steps, i64 size, const double* first_residual,
                             double* product, double* slope) {
    const i64 k = s.k;
    EACH_TARGET(t) {
        const Sums sums(s, steps, t);
        double total = thread_number() == 0 ? sums[DECREASE] : 0.0;
        EACH(i, s.rows) {
            const double move = first_residual[i * k + t] - s.residual[i * k + t];
            product[i * k + t] = move;
            total += move * move;
        }
        EACH(j, size) total += s.alpha * s.delta[j * k + t] * s.delta[j * k + t];
        EACH(h, s.rank) total -= s.signs[h] * sums.low(h) * sums.low(h);
        warp_add(&slope[t], 0.5 * total);
    }
}
