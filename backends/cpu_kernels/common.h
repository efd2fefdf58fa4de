// What every kernel is written in: arrays, and the lines of a dense or sparse matrix.
//
// A line is a row or a column, whichever the matrix stores together. Kernels take a range of
// lines, from `first` up to `last`, so that Python can share a matrix among threads. All
// arithmetic is in double precision, whatever type the matrix is stored in.

#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <cstring>
#include <type_traits>
#include <vector>

using i64 = std::int64_t;
using u32 = std::uint32_t;
using u64 = std::uint64_t;

#define INLINE inline __attribute__((always_inline))
// The same for a lambda.
#define INLINED __attribute__((always_inline))
// Keeps a kernel out of its dispatcher, where it would compete for registers with its siblings.
#define KERNEL __attribute__((noinline))
// Promises that a loop's arrays do not overlap, so that it is vectorised without tests for that.
#ifdef __clang__
#define INDEPENDENT
#else
#define INDEPENDENT _Pragma("GCC ivdep")
#endif

INLINE void prefetch(const void* address) { __builtin_prefetch(address); }

INLINE double ratio(double top, double bottom) { return bottom > 0.0 ? top / bottom : 0.0; }

// A C-ordered NumPy array of shape (size,) or (size, width). An optional argument may be empty.
template <typename T>
struct Array {
    T* data = nullptr;
    i64 size = 0;
    i64 width = 1;

    INLINE T& operator[](i64 i) const { return data[i]; }
    INLINE T& operator()(i64 i, i64 h) const { return data[i * width + h]; }
    INLINE bool empty() const { return size == 0; }
    // Entry i of a scale, which is all ones if it is empty.
    INLINE double or_one(i64 i) const { return empty() ? 1.0 : data[i]; }

    // The rows, each as one value of type V; see lanes.h. Null if the array is empty.
    template <typename V>
    auto rows() const {
        using Row = std::conditional_t<std::is_const_v<T>, const V, V>;
        return empty() ? nullptr : reinterpret_cast<Row*>(data);
    }
};

using Input = Array<const double>;
using Output = Array<double>;
using Indices = Array<const i64>;

// Compressed lines, as in SciPy. A line never repeats an index, but need not be sorted.
template <typename T, typename I>
struct Sparse {
    static constexpr bool is_sparse = true;
    using Index = I;
    const T* data;
    const I* indices;
    const I* indptr;

    INLINE i64 start(i64 j) const { return static_cast<i64>(indptr[j]); }
    INLINE i64 stop(i64 j) const { return static_cast<i64>(indptr[j + 1]); }
    INLINE i64 index(i64 p) const { return static_cast<i64>(indices[p]); }

    INLINE void prefetch_entry(i64 p) const {
        prefetch(data + p);
        prefetch(indices + p);
    }

    // Call visit(index, value) on each entry of line j.
    template <typename Visit>
    INLINE void for_each(i64 j, Visit visit) const {
        for (i64 p = start(j), end = stop(j); p < end; p++) visit(index(p), double(data[p]));
    }
};

// Copies dense lines into contiguous doubles. It serves the rarer types and strided lines, which
// then need no kernels of their own.
class Converter {
  public:
    using Function = void (*)(const char* source, i64 step, i64 count, double* out);

    Converter(Function function, const char* source, i64 line_bytes, i64 entry_bytes)
        : function(function), source(source), line_bytes(line_bytes), entry_bytes(entry_bytes) {}

    // The copy lasts for the next seven calls: a kernel holds at most eight lines at once.
    KERNEL const double* read(i64 j, i64 start, i64 count) {
        std::vector<double>& copy = copies[calls++ % copies.size()];
        copy.resize(static_cast<std::size_t>(count));
        function(source + j * line_bytes + start * entry_bytes, entry_bytes, count, copy.data());
        return copy.data();
    }

  private:
    Function function;
    const char* source;
    i64 line_bytes, entry_bytes;
    std::array<std::vector<double>, 8> copies;
    std::size_t calls = 0;
};

// Contiguous lines of `length` entries, which start `stride` entries apart.
template <typename T>
struct Dense {
    static constexpr bool is_sparse = false;
    const T* data;
    i64 stride;
    i64 length;
    Converter* converter = nullptr;

    // `count` entries of line j, from `start` on.
    INLINE const T* part(i64 j, i64 start, i64 count) const {
        if constexpr (std::is_same_v<T, double>) {
            if (converter) return converter->read(j, start, count);
        }
        return data + j * stride + start;
    }

    INLINE const T* line(i64 j) const { return part(j, 0, length); }
    INLINE double entry(i64 j, i64 i) const { return *part(j, i, 1); }

    template <typename Visit>
    INLINE void for_each(i64 j, Visit visit) const {
        const T* values = line(j);
        for (i64 i = 0; i < length; i++) visit(i, double(values[i]));
    }
};
