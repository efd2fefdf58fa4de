// The inner loops of the direct solver: products of narrow rows, and sums of held-out errors.

#include "lanes.h"
#include "python.h"

namespace {

// The rows that are shifted and widened at a time. They then stay in the first-level cache.
constexpr i64 PANEL = 64;
// A tile of products has this many rows, and up to three registers of columns.
constexpr int TILE = 4;

// Write (A - origin) * scale, for `count` rows from `first` on, into rows `width` apart.
template <typename T>
KERNEL void pack(const AnyArray& A, const T* data, i64 first, i64 count, Input origin,
                 const double* scale, double* out, i64 width) {
    const i64 columns = A.shape[1], down = A.strides[0], across = A.strides[1];
    data += first * down;
    if (across == 1 && columns >= 2 * REGISTER_WIDTH) {
        for (i64 i = 0; i < count; i++, data += down, out += width) {
            INDEPENDENT for (i64 j = 0; j < columns; j++) out[j] = (data[j] - origin[j]) * scale[i];
        }
        return;
    }
    for (i64 j = 0; j < columns; j++) {
        const T* column = data + j * across;
        const double shift = origin[j];
        for (i64 i = 0; i < count; i++) out[i * width + j] = (column[i * down] - shift) * scale[i];
    }
}

// Add to out the products of the panel's columns from i on with those from j on.
template <int REGISTERS>
INLINE void add_tile(const double* panel, i64 count, i64 width, i64 i, i64 j, double* out) {
    Register sums[TILE][REGISTERS] = {};
    for (const double *row = panel, *end = panel + count * width; row != end; row += width) {
        const Register* right = reinterpret_cast<const Register*>(row + j);
        _Pragma("GCC unroll 4") for (int a = 0; a < TILE; a++) {
            _Pragma("GCC unroll 3") for (int b = 0; b < REGISTERS; b++) {
                sums[a][b] += row[i + a] * right[b];
            }
        }
    }
    _Pragma("GCC unroll 4") for (int a = 0; a < TILE; a++) {
        Register* total = reinterpret_cast<Register*>(out + (i + a) * width + j);
        _Pragma("GCC unroll 3") for (int b = 0; b < REGISTERS; b++) total[b] += sums[a][b];
    }
}

// Add the lower triangle of the panel's Gram matrix: its diagonal, and its first `wanted` columns.
KERNEL void add_products(const double* panel, i64 count, i64 width, i64 wanted, double* out) {
    constexpr int W = REGISTER_WIDTH;
    for (i64 i = 0; i < width; i += TILE) {
        const i64 stop = std::min(i + TILE, wanted);
        i64 j = 0;
        for (; stop - j > 4 * W || stop - j == 3 * W; j += 3 * W) {
            add_tile<3>(panel, count, width, i, j, out);
        }
        for (; stop - j >= 2 * W; j += 2 * W) add_tile<2>(panel, count, width, i, j, out);
        if (j < stop) add_tile<1>(panel, count, width, i, j, out);
        if (i >= wanted) add_tile<TILE / W>(panel, count, width, i, i, out);
    }
}

// out = MᵀM for M = [X - origin, 1, Y - target_origin] * scale, but with no products of two targets
// off the diagonal. out is square, starts as zeros, and is padded to a multiple of TILE.
void row_products(const AnyArray& X, const AnyArray& Y, Input origin, Input target_origin,
                  Input scale, Output out) {
    const i64 rows = X.shape[0], size = X.shape[1], width = out.width;
    const i64 wanted = (size + TILE) / TILE * TILE;
    std::vector<double> panel(static_cast<std::size_t>(PANEL * width));
    std::array<double, PANEL> scales;
    for (i64 first = 0; first < rows; first += PANEL) {
        const i64 count = std::min(PANEL, rows - first);
        for (i64 i = 0; i < count; i++) panel[i * width + size] = scales[i] = scale.or_one(first + i);
        with_floats(X, [&](auto* data) {
            pack(X, data, first, count, origin, scales.data(), panel.data(), width);
        });
        with_floats(Y, [&](auto* data) {
            pack(Y, data, first, count, target_origin, scales.data(), &panel[size + 1], width);
        });
        add_products(panel.data(), count, width, wanted, out.data);
    }
    for (i64 i = 0; i < width; i++) {
        for (i64 j = 0; j < i; j++) out(j, i) = out(i, j);
    }
}

// out(a, t) += Σ over the rows i of (factors(i, a) * (b(i, t) - fitted(i, a, t)))².
template <typename T>
KERNEL void error_squares(const T* fitted, const T* b, const T* factors, i64 rows, Output out) {
    const i64 alphas = out.size, targets = out.width;
    for (i64 i = 0; i < rows; i++, b += targets, factors += alphas) {
        if (targets == 1) {
            INDEPENDENT for (i64 a = 0; a < alphas; a++) {
                const double error = factors[a] * (b[0] - fitted[a]);
                out[a] += error * error;
            }
            fitted += alphas;
            continue;
        }
        for (i64 a = 0; a < alphas; a++, fitted += targets) {
            double* sums = &out(a, 0);
            const T factor = factors[a];
            INDEPENDENT for (i64 t = 0; t < targets; t++) {
                const double error = factor * (b[t] - fitted[t]);
                sums[t] += error * error;
            }
        }
    }
}

}  // namespace

void define_moments(nb::module_& m) {
    m.attr("PANEL") = PANEL;
    m.attr("TILE") = TILE;
    define(m, "row_products", row_products);
    // The three arrays are C-ordered and of one float type.
    define(m, "error_squares", [](AnyArray fitted, AnyArray b, AnyArray factors, Output out) {
        with_floats(fitted, [&](auto* values) {
            using T = std::remove_pointer_t<decltype(values)>;
            error_squares<T>(values, b.as<T>(), factors.as<T>(), b.shape[0], out);
        });
    });
}
