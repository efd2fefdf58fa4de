// Block steps on a sparse matrix, each of which costs its own block and no more. Without MOMENTUM
// they are the steps of `sweep` and `grcd`. With it they are the paper's Algorithm 2.
//
// The Hessian is H = NᵀN + αI - L diag(signs) Lᵀ. A vector p is held in augmented form,
// [Np; p; Lᵀp], in which H is the diagonal `metric` = [1; α; -signs]. The iterate is held in the
// same form, as value = [residual; 0; 0] - (the net move so far). One step is:
//
//     g = offset + [N; I; Lᵀ]ᵀ (metric · value)    on the block's coordinates   steps_propose
//     d = scales · g                               the proposal                 steps_propose
//     τ = -dᵀHp / ς,   p = d + τp                  the direction                steps_apply
//     ς = pᵀHp,   μ = dᵀg / ς,   value -= μp       an exact line search         steps_apply
//
// The last two lines change every entry. Algorithm 2 avoids that by writing the iterate as h + δq
// and the direction as q / θ: where d is zero, only δ and θ change. But its θ grows geometrically,
// and on text h + δq has lost every digit within 15 steps. So here an entry counts δ and θ from the
// step at which it was last written, its stamp. Nothing cancels, and nothing needs folding back.
//
// W is the float type of the augmented vectors and of the work on each nonzero. A sweep may take
// float, which halves the vectors' traffic and spares the float64 units. Its move then has errors
// of float32's size beside the residual. What is summed over a whole step is always in double.
//
// No scalar leaves the device, and the kernels read the step's block from `schedule`. So the same
// launches serve every step, and a CUDA graph can replay them.

// Everything that stays the same from step to step. sparse_steps.py fills it in by name.
struct Steps {
    // The Hessian. N = diag(row_scale) M diag(column_scale), and a null scale means ones.
    i64 rows;
    i64 size;
    i64 rank;
    double alpha;
    const double* row_scale;
    const double* column_scale;
    const double* low_rank;  // L: (size, rank)
    const double* signs;

    // Block b has the slots from bounds[b] to bounds[b + 1]. A slot is one column of one block.
    const i64* indptr;
    const i64* bounds;
    const i64* columns;  // by slot
    const double* scales;  // by slot
    const i64* first_piece;  // by slot, and one more
    const i64* pieces;  // a table of the first `listed_pieces` of them
    i64 listed_pieces;
    i64 every_row;  // Whether a block has so many entries that it is quicker to visit every row.

    // The constants of interface/steps.py.
    double drift_limit;
    double negligible_decrease;
    double fade;

    // The working memory, for k targets. A kernel never writes what its other blocks of threads
    // are reading, so the last three arrays have two halves, which the steps use in turn.
    i64 k;
    i64 slots;
    i64 longest_run;
    i64* schedule;  // see below
    double* entries;  // (k, rows + size + rank) of Entry
    double* offset;  // (k, size)
    double* descent;  // (k, size): each coordinate's g when it was last visited
    double* long_products;  // (k, slots)
    double* decrease;  // (k): twice the fall in the objective
    double* sums;  // (2, k, LIFTED + rank)
    double* memory;  // (2, k) of Memory
    double* history;  // (2, k, longest_run) of Since
};

// A run's steps are launched in batches. Its schedule holds the first step of this batch and of
// the next, the number of steps, and then the block of each.
enum { THIS_BATCH, NEXT_BATCH, STEP_COUNT, BLOCKS };

// A step's sums: dᵀg, dᵀHd without its low-rank part, dᵀHp, and then Lᵀd.
enum { SLOPE, SQUARE, CROSS, LIFTED };

// One entry of the augmented vectors. Its fields lie together, so that a visit costs one access.
template <typename W, bool MOMENTUM> struct Entry { W value, proposal; };
template <> struct Entry<double, true> { double value, proposal, direction; i64 stamp; };

// An entry's value and direction at the present step.
template <typename W> struct Current { W value, direction; };

// What the steps since a stamp did where they proposed nothing: they multiplied the direction by
// `decay`, the paper's 1 / θ, and moved `distance` times the old direction, the paper's δ.
struct Since { double decay, distance; };

// What a step leaves for the next: ς, and the state of NoiseGuard in methods/_rcgls.py.
struct Memory { double curvature, drift, recent_decrease; };

struct LineSearch { double tau, mu; Memory memory; };

// One target's share of the working memory, as it is before the given step.
template <typename W, bool MOMENTUM>
struct Target {
    Entry<W, MOMENTUM>* entries;
    double* sums;
    Memory* memory;
    Since* history;
    i64 step;

    __device__ Target(const Steps& s, i64 t, i64 step) : step(step) {
        const i64 half = (step & 1) * s.k + t;
        entries = (Entry<W, MOMENTUM>*)s.entries + t * (s.rows + s.size + s.rank);
        sums = s.sums + half * (LIFTED + s.rank);
        memory = (Memory*)s.memory + half;
        history = (Since*)s.history + half * s.longest_run;
    }

    __device__ Since since(i64 stamp) const {
        return stamp == step ? Since{1.0, 0.0} : history[stamp];
    }

    __device__ Current<W> current(i64 i) const {
        const Entry<W, MOMENTUM>& entry = entries[i];
        if constexpr (MOMENTUM) {
            const Since past = since(entry.stamp);
            return {entry.value - past.distance * entry.direction, past.decay * entry.direction};
        } else {
            return {entry.value, 0};
        }
    }

    // Take the step at an entry where the proposal is d.
    __device__ void update(i64 i, W d, W tau, W mu) const {
        if (d == 0) return;
        const auto old = current(i);
        const W direction = MOMENTUM ? d + tau * old.direction : d;  // p = d + τp
        entries[i].value = old.value - mu * direction;  // value -= μp
        if constexpr (MOMENTUM) {
            entries[i].direction = direction;
            entries[i].stamp = step + 1;
        }
    }
};

// The step at place `ahead` in this batch. The last batch may reach past the schedule's end.
struct Step {
    i64 number, first_slot, end_slot;
    bool is_scheduled;

    __device__ Step(const Steps& s, i64 ahead) : number(s.schedule[THIS_BATCH] + ahead) {
        is_scheduled = number < s.schedule[STEP_COUNT];
        const i64 block = is_scheduled ? s.schedule[BLOCKS + number] : 0;
        first_slot = s.bounds[block];
        end_slot = s.bounds[block + 1];
    }
};

#define EACH_PIECE_OF(n, step) \
    for (i64 n = s.first_piece[step.first_slot] + thread_number() / 32, \
             end = s.first_piece[step.end_slot]; n < end; n += thread_count() / 32)

__device__ inline bool is_long(const Steps& s, i64 slot) {
    return s.first_piece[slot + 1] - s.first_piece[slot] > 1;
}

__device__ inline Piece piece_of(const Steps& s, const Step& step, i64 n) {
    if (n < s.listed_pieces) return listed_piece(s.pieces, n);
    return find_piece(s.indptr, s.columns, s.first_piece, step.first_slot, step.end_slot - 1, n);
}

// Return a stored entry in row i, times that row's scale.
template <typename W, typename T>
__device__ inline W row_scaled(const Steps& s, i64 i, T stored) {
    if (s.row_scale) return s.row_scale[i] * widen_by_bits(stored);
    if constexpr (sizeof(W) == sizeof(T)) return stored;
    else return widen_by_bits(stored);
}

// Return this lane's share of a piece's product with the residual, without the column's scale.
template <typename T, typename I, typename W, bool MOMENTUM>
__device__ inline W product_with_residual(const T* data, const I* indices, const Steps& s,
                                          const Piece& piece, const Target<W, MOMENTUM>& target) {
    W total = 0;
    EACH_ENTRY(p, piece) {
        const i64 i = indices[p];
        total += row_scaled<W>(s, i, data[p]) * target.current(i).value;
    }
    return total;
}

// Start a run from this offset and residual, and from the direction that the last run left.
template <typename W, bool MOMENTUM>
__global__ void steps_begin(Steps s, const double* offset, const double* residual,
                            const double* direction, const double* memory) {
    const i64 k = s.k, length = s.rows + s.size + s.rank;
    EACH_TARGET(t) {
        const Target<W, MOMENTUM> target(s, t, 0);
        EACH(i, length) {
            Entry<W, MOMENTUM> entry = {};
            if (i < s.rows) entry.value = residual[i * k + t];
            if constexpr (MOMENTUM) entry.direction = direction[t * length + i];
            target.entries[i] = entry;
        }
        EACH(j, s.size) {
            s.offset[t * s.size + j] = offset[j * k + t];
            s.descent[t * s.size + j] = 0.0;
        }
        EACH(field, LIFTED + s.rank) target.sums[field] = 0.0;
        if (thread_number() == 0) {
            s.decrease[t] = 0.0;
            if (MOMENTUM) *target.memory = ((const Memory*)memory)[t];
        }
    }
}

// Begin a batch of that many steps.
__global__ void steps_advance(Steps s, i64 count) {
    if (thread_number() == 0) {
        s.schedule[THIS_BATCH] = s.schedule[NEXT_BATCH];
        s.schedule[NEXT_BATCH] += count;
    }
}

// Sum the products of the columns that are too long for one warp.
template <typename T, typename I, typename W, bool MOMENTUM>
__global__ void steps_long_products(const T* data, const I* indices, Steps s, i64 ahead) {
    const Step step(s, ahead);
    if (!step.is_scheduled) return;
    const i64 k = s.k;
    EACH_TARGET(t) {
        const Target<W, MOMENTUM> target(s, t, step.number);
        EACH_PIECE_OF(n, step) {
            const Piece piece = piece_of(s, step, n);
            if (!is_long(s, piece.slot)) continue;
            warp_add(&s.long_products[t * s.slots + piece.slot],
                     product_with_residual(data, indices, s, piece, target));
        }
    }
}

// Form the proposal in augmented form, and the sums that the line search needs. A warp finds its
// column's descent and at once adds the column to Nd, so a short column is read from memory once.
template <typename T, typename I, typename W, bool MOMENTUM>
__global__ void steps_propose(const T* data, const I* indices, Steps s, i64 ahead) {
    // The sums are gathered here first, since additions to one global address wait in line.
    extern __shared__ double block_sums[];
    const Step step(s, ahead);
    const i64 pieces = s.first_piece[step.end_slot] - s.first_piece[step.first_slot];
    if (!step.is_scheduled || (i64)blockIdx.x * blockDim.x / 32 >= pieces) return;
    const i64 k = s.k, tail = s.rows + s.size, fields = LIFTED + s.rank;
    EACH_TARGET(t) {
        const Target<W, MOMENTUM> target(s, t, step.number);
        for (i64 f = threadIdx.x; f < fields; f += blockDim.x) block_sums[f] = 0.0;
        __syncthreads();

        double slope = 0.0, penalty = 0.0, cross = 0.0;
        W square = 0;
        EACH_PIECE_OF(n, step) {
            const Piece piece = piece_of(s, step, n);
            const i64 j = s.columns[piece.slot];
            const double* L = s.low_rank + j * s.rank;

            // g = offset + Nᵀr + α value - L (signs · value)
            W share = 0;
            if (!is_long(s, piece.slot)) {
                share = product_with_residual(data, indices, s, piece, target);
            } else if (lane() == 0) {
                share = s.long_products[t * s.slots + piece.slot];
            }
            if (s.column_scale) share *= s.column_scale[j];
            for (i64 h = lane(); h < s.rank; h += 32) {
                share -= L[h] * s.signs[h] * target.current(tail + h).value;
            }
            const auto own = target.current(s.rows + j);
            const double g = warp_total(share) + s.offset[t * s.size + j] + s.alpha * own.value;
            const double d = s.scales[piece.slot] * g;

            // Nd. Each addition reports what it found, which gives the growth of ‖Nd‖².
            const W amount = scaled(s.column_scale, j, d);
            EACH_ENTRY(p, piece) {
                const i64 i = indices[p];
                const W term = row_scaled<W>(s, i, data[p]) * amount;
                const W before = atomicAdd(&target.entries[i].proposal, term);
                square += term * (2 * before + term);  // (before + term)² - before²
                if (MOMENTUM) cross += term * target.current(i).direction;
            }

            // d itself and Lᵀd, once for each column.
            if (n != s.first_piece[piece.slot]) continue;
            for (i64 h = lane(); h < s.rank; h += 32) {
                atomicAdd(&block_sums[LIFTED + h], L[h] * d);
                if (MOMENTUM) cross -= s.signs[h] * L[h] * d * target.current(tail + h).direction;
            }
            if (lane() == 0) {
                target.entries[s.rows + j].proposal = d;
                s.descent[t * s.size + j] = g;
                slope += d * g;
                penalty += d * d;
                if (MOMENTUM) cross += s.alpha * d * own.direction;
            }
        }

        square = warp_sum(square);
        if (lane() == 0) {
            atomicAdd(&block_sums[SLOPE], slope);
            atomicAdd(&block_sums[SQUARE], square + s.alpha * penalty);
        }
        if (MOMENTUM) warp_add(&block_sums[CROSS], cross);
        __syncthreads();
        for (i64 f = threadIdx.x; f < fields; f += blockDim.x) {
            atomicAdd(&target.sums[f], block_sums[f]);
        }
    }
}

template <typename W, bool MOMENTUM>
__device__ inline LineSearch line_search(const Steps& s, const Target<W, MOMENTUM>& target) {
    const double slope = target.sums[SLOPE], *lifted = target.sums + LIFTED;
    double square = target.sums[SQUARE];  // dᵀHd
    for (i64 h = 0; h < s.rank; h++) square -= s.signs[h] * lifted[h] * lifted[h];
    if (!MOMENTUM) return {0.0, ratio(slope, square), {}};

    const Memory last = *target.memory;
    const double tau = -ratio(target.sums[CROSS], last.curvature);  // τ = -dᵀHp / ς
    const double removed = tau * tau * last.curvature;
    double curvature = square - removed;  // ς = dᵀHd - τ²ς

    // That recurrence magnifies rounding errors by `drift`, which the guard keeps in bounds.
    const double drift = 1.0 + last.drift * ratio(removed, curvature);
    const bool has_drifted = drift >= s.drift_limit * s.drift_limit;
    const double decrease = has_drifted ? 0.0 : ratio(slope * slope, curvature);
    if (decrease <= s.negligible_decrease * last.recent_decrease) curvature = 0.0;  // Restart.
    const double recent_decrease = fmax(decrease, s.fade * last.recent_decrease);
    return {tau, ratio(slope, curvature), {curvature, drift, recent_decrease}};
}

// Return *x, and leave zero. Of many threads that ask at once, only one gets the number.
__device__ inline float claim(float* x) { return atomicExch(x, 0.0f); }
__device__ inline double claim(double* x) {
    return __longlong_as_double(atomicExch((unsigned long long*)x, 0ull));
}

// Take the step wherever the proposal is not zero, and clear the proposal for the next step.
template <typename I, typename W, bool MOMENTUM>
__global__ void steps_apply(const I* indices, Steps s, i64 ahead) {
    __shared__ LineSearch search;
    const Step step(s, ahead);
    if (!step.is_scheduled) return;
    const i64 k = s.k;
    EACH_TARGET(t) {
        const Target<W, MOMENTUM> target(s, t, step.number), next(s, t, step.number + 1);
        if (threadIdx.x == 0) search = line_search(s, target);
        __syncthreads();
        const W tau = search.tau, mu = search.mu;

        const auto update_and_clear = [&](i64 i) {
            const W d = target.entries[i].proposal;
            if (d != 0) target.entries[i].proposal = 0;
            target.update(i, d, tau, mu);
        };
        if (s.every_row) {
            EACH(i, s.rows) update_and_clear(i);
        } else {
            EACH_PIECE_OF(n, step) {
                const Piece piece = piece_of(s, step, n);
                EACH_ENTRY(p, piece) {
                    const i64 i = indices[p];
                    target.update(i, claim(&target.entries[i].proposal), tau, mu);
                }
            }
        }
        EACH(n, step.end_slot - step.first_slot) {
            const i64 slot = step.first_slot + n;
            update_and_clear(s.rows + s.columns[slot]);
            s.long_products[t * s.slots + slot] = 0.0;
        }
        EACH(h, s.rank) target.update(s.rows + s.size + h, target.sums[LIFTED + h], tau, mu);

        // Everywhere else the step is only recorded.
        if (MOMENTUM) {
            EACH(stamp, step.number + 1) {
                const Since past = target.since(stamp);
                const double decay = tau * past.decay;  // 1 / θ = τ / θ
                next.history[stamp] = {decay, past.distance + mu * decay};  // δ += μ / θ
            }
        }
        EACH(field, LIFTED + s.rank) next.sums[field] = 0.0;
        if (thread_number() == 0) {
            s.decrease[t] += search.mu * target.sums[SLOPE];
            if (MOMENTUM) *next.memory = search.memory;
        }
        __syncthreads();
    }
}

// Bring every entry up to date after an even number of steps, so that the history can start again.
__global__ void steps_restamp(Steps s, i64 taken) {
    const i64 k = s.k;
    EACH_TARGET(t) {
        const Target<double, true> target(s, t, taken);
        EACH(i, s.rows + s.size + s.rank) {
            const auto now = target.current(i);
            target.entries[i] = {now.value, 0.0, now.direction, 0};
        }
    }
}

// Write a Move's fields, and what the next run starts from. `slope` and `memory` arrive zeroed.
template <typename W, bool MOMENTUM>
__global__ void steps_finish(Steps s, i64 taken, const double* residual, double* delta,
                             double* product, double* slope, double* last_descent,
                             double* direction, double* memory) {
    const i64 k = s.k, tail = s.rows + s.size, length = tail + s.rank;
    EACH_TARGET(t) {
        const Target<W, MOMENTUM> target(s, t, taken);
        double move_curvature = 0.0, direction_curvature = 0.0;
        EACH(i, length) {
            const auto now = target.current(i);
            const W first_value = i < s.rows ? residual[i * k + t] : 0.0;
            const double move = first_value - now.value;
            double metric;
            if (i < s.rows) {
                metric = 1.0;
                product[i * k + t] = move;
            } else if (i < tail) {
                const i64 j = i - s.rows;
                metric = s.alpha;
                delta[j * k + t] = move;
                last_descent[j * k + t] = s.descent[t * s.size + j];
            } else {
                metric = -s.signs[i - tail];
            }
            move_curvature += metric * move * move;
            if (MOMENTUM) {
                direction[t * length + i] = now.direction;
                direction_curvature += metric * now.direction * now.direction;
            }
        }
        // The objective fell by decrease / 2 = slope - curvature / 2. Unlike a product with the
        // descent, this gives the slope without cancellation.
        const double decrease = thread_number() == 0 ? s.decrease[t] : 0.0;
        warp_add(&slope[t], 0.5 * (decrease + move_curvature));

        if (MOMENTUM) {
            // ς is summed afresh, which sheds the errors of its recurrence.
            const Memory last = *target.memory;
            Memory& kept = ((Memory*)memory)[t];
            if (last.curvature > 0.0) warp_add(&kept.curvature, direction_curvature);
            if (thread_number() == 0) {
                kept.drift = last.drift;
                kept.recent_decrease = last.recent_decrease;
            }
        }
    }
}
