// Dense copies that feed BLAS: a centred block of lines, and a count sketch.

#include "python.h"

namespace {

// What centres and scales one axis of a block. An empty array stands for ones.
struct Axis {
    i64 length;
    Input shift, scale;
};

// out = (A - the outer product of the shifts) times both scales.
template <typename T, typename U>
KERNEL void centred_block(Dense<T> A, Axis lines, Axis entries, U* out) {
    for (i64 j = 0; j < lines.length; j++, out += entries.length) {
        const T* values = A.line(j);
        const double shift = lines.shift.or_one(j), scale = lines.scale.or_one(j);
        INDEPENDENT for (i64 i = 0; i < entries.length; i++) {
            const double centred = values[i] - shift * entries.shift.or_one(i);
            out[i] = U(centred * scale * entries.scale.or_one(i));
        }
    }
}

// Add each weighted line to its bucket, a row of out, for the buckets from first to last.
template <typename T>
KERNEL void sketch_lines(Dense<T> A, i64 first, i64 last, Indices buckets, Input weights,
                         Array<float> out) {
    for (i64 j = 0; j < buckets.size; j++) {
        if (buckets[j] < first || buckets[j] >= last) continue;
        float* sums = &out(buckets[j], 0);
        const double weight = weights[j];
        A.for_each(j, [&](i64 i, double value) { sums[i] += float(weight * value); });
    }
}

// Add each weighted entry of line j to its bucket in row j of out.
template <typename T>
KERNEL void sketch_entries(Dense<T> A, i64 first, i64 last, Indices buckets, Input weights,
                           Array<float> out) {
    for (i64 j = first; j < last; j++) {
        float* sums = &out(j, 0);
        A.for_each(j, [&](i64 i, double value) { sums[buckets[i]] += float(weights[i] * value); });
    }
}

}  // namespace

void define_blocks(nb::module_& m) {
    define(m, "centred_block", [](Store store, Input line_shift, Input line_scale, Input shift,
                                  Input scale, AnyArray out) {
        const Axis lines{out.shape[0], line_shift, line_scale};
        const Axis entries{out.shape[1], shift, scale};
        with_dense(store, [&](auto A) {
            with_floats(out, [&](auto* block) { centred_block(A, lines, entries, block); });
        });
    });
    define(m, "sketch_lines", [](Store store, i64 first, i64 last, Indices buckets, Input weights,
                                 Array<float> out) {
        with_dense(store, [&](auto A) { sketch_lines(A, first, last, buckets, weights, out); });
    });
    define(m, "sketch_entries", [](Store store, i64 first, i64 last, Indices buckets, Input weights,
                                   Array<float> out) {
        with_dense(store, [&](auto A) { sketch_entries(A, first, last, buckets, weights, out); });
    });
}
