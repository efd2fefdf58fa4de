// A sweep of block steps with no momentum: two launches a sparse block, and two beside cuBLAS's
// two products for a dense one.
//
// A step's length needs sums over the whole grid, so on sparse blocks it is applied one step
// late: the next gather reads the residual as if it had been, and the next scatter applies it.
//
// `sums` is zeroed once, and has a table of k columns for each step. MOVED is the move's product
// with the low-rank columns, and LOW their share of the state before the step. The steps count
// from 1, after a table that stays zero. `w` holds each slot's raw product and then `move` its move.

enum { SLOPE, CURVATURE, DECREASE, MOVED };
#define LOW (MOVED + rank)
#define SUM(step, field) sums[((step) * (MOVED + 2 * rank) + (field)) * k + t]

#define SYSTEM const i64* index, const double* row_scale, i64 row_step, \
    const double* column_scale, i64 column_step, const double* diagonal, \
    const double* low_rank, const double* signs, i64 rank, i64 rows, double alpha, i64 k, \
    const double* offset, double* residual, double* delta, double* last_descent, double* move, \
    double* sums, i64 step
#define PASS index, row_scale, row_step, column_scale, column_step, diagonal, low_rank, signs, \
    rank, rows, alpha, k, offset, residual, delta, last_descent, move, sums, step

__device__ inline double length_of(SYSTEM, i64 which, i64 t) {
    double curvature = SUM(which, CURVATURE);
    for (i64 h = 0; h < rank; h++) {
        curvature -= signs[h] * SUM(which, MOVED + h) * SUM(which, MOVED + h);
    }
    return ratio(SUM(which, SLOPE), curvature);
}

// Carry the scalars of step `which`, of that length, on to the next. One thread does this.
__device__ inline void carry(SYSTEM, i64 which, i64 t, double mu) {
    SUM(which + 1, DECREASE) = SUM(which, DECREASE) + mu * SUM(which, SLOPE);
    for (i64 h = 0; h < rank; h++) {
        SUM(which + 1, LOW + h) = SUM(which, LOW + h) + mu * signs[h] * SUM(which, MOVED + h);
    }
}

__device__ inline double descent_at(SYSTEM, i64 j, i64 t, double product) {
    double descent = column_scale[j * column_step] * product + offset[j * k + t];
    for (i64 h = 0; h < rank; h++) descent += low_rank[j * rank + h] * SUM(step, LOW + h);
    return descent;
}

// Turn the block's raw products into its move, and add that move's share to the sums.
template <typename T>
__device__ inline void weigh(SYSTEM, i64 first, i64 count, i64 t, const T* w, T* coefficients) {
    for (i64 n = thread_number(); n - lane() < count; n += thread_count()) {
        const bool live = n < count;
        const i64 at = (first + n) * k + t, j = live ? index[first + n] : 0;
        const double descent = live ? descent_at(PASS, j, t, w[at]) : 0.0;
        double own = ratio(descent, diagonal[j] + alpha);
        if (live) {
            last_descent[j * k + t] = descent;
            move[at] = own;
            if (coefficients) coefficients[at] = column_scale[j * column_step] * own;
        }
        warp_add(&SUM(step, SLOPE), own * descent);
        warp_add(&SUM(step, CURVATURE), alpha * own * own);
        for (i64 h = 0; h < rank; h++) {
            warp_add(&SUM(step, MOVED + h), low_rank[j * rank + h] * own);
        }
    }
}

template <typename T, typename I>
__global__ void sweep_gather(SYSTEM, const T* data, const I* indices, const i64* pieces,
                             i64 begin, i64 end, const double* before, double* w) {
    EACH_TARGET(t) {
        const double mu = length_of(PASS, step - 1, t);
        if (thread_number() == 0) carry(PASS, step - 1, t, mu);
        EACH_PIECE(n, end - begin) {
            const Piece piece(data, indices, pieces + 3 * (begin + n), row_scale, row_step);
            double total = 0.0;
            EACH_ENTRY(e, piece) {
                const i64 at = piece.place[e] * k + t;
                total += piece.value[e] * (residual[at] - mu * before[at]);
            }
            warp_add(w + piece.slot * k + t, total);
        }
    }
}

// Apply the step before, whose image is cleared for the step after, and form this one's image.
template <typename T, typename I>
__global__ void sweep_scatter(SYSTEM, const T* data, const I* indices, const i64* pieces,
                              i64 begin, i64 end, double* before, const double* w, double* image,
                              i64 first, i64 count, i64 first_before, i64 count_before) {
    EACH_TARGET(t) {
        const double mu = length_of(PASS, step - 1, t);
        EACH(i, rows) {
            residual[i * k + t] -= mu * before[i * k + t];
            before[i * k + t] = 0.0;
        }
        EACH(n, count_before) {
            delta[index[first_before + n] * k + t] = mu * move[(first_before + n) * k + t];
        }
        weigh<double>(PASS, first, count, t, w, 0);
        EACH_PIECE(n, end - begin) {
            const Piece piece(data, indices, pieces + 3 * (begin + n), row_scale, row_step);
            const i64 j = index[piece.slot];
            const double amount = column_scale[j * column_step]
                * ratio(descent_at(PASS, j, t, w[piece.slot * k + t]), diagonal[j] + alpha);
            // Each addition reports what it found, which gives the growth of the image's square.
            double growth = 0.0;
            EACH_ENTRY(e, piece) {
                const double term = piece.value[e] * amount;
                growth += term * (2.0 * atomicAdd(image + piece.place[e] * k + t, term) + term);
            }
            warp_add(&SUM(step, CURVATURE), growth);
        }
    }
}

template <typename T>
__global__ void sweep_weigh(SYSTEM, i64 first, i64 count, T* w) {
    EACH_TARGET(t) weigh<T>(PASS, first, count, t, w, w);
}

// Finish a dense step from its unscaled image, and leave in that array the operand of the next
// product. One block takes a target, so that the sum needs no launch of its own.
template <typename T>
__global__ void sweep_finish(SYSTEM, i64 first, i64 count, T* image) {
    __shared__ double parts[32], shared_mu;
    EACH_TARGET(t) {
        double total = 0.0;
        EACH(i, rows) {
            const double value = row_scale[i * row_step] * image[i * k + t];
            total += value * value;
        }
        total = warp_sum(total);
        if (lane() == 0) parts[threadIdx.x / 32] = total;
        __syncthreads();
        if (threadIdx.x == 0) {
            for (int warp = 0; warp < blockDim.x / 32; warp++) SUM(step, CURVATURE) += parts[warp];
            shared_mu = length_of(PASS, step, t);
            carry(PASS, step, t, shared_mu);
        }
        __syncthreads();
        const double mu = shared_mu;
        EACH(i, rows) {
            const double scale = row_scale[i * row_step];
            image[i * k + t] = scale * (residual[i * k + t] -= mu * scale * image[i * k + t]);
        }
        EACH(n, count) delta[index[first + n] * k + t] = mu * move[(first + n) * k + t];
        __syncthreads();
    }
}
