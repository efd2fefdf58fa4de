// A loop along dense lines, whose body is written once for single entries and for whole registers.
//
// With one target the compiler could vectorise the loop itself, but it widens bytes and floats at
// half the speed that the processor can.

#pragma once

#ifdef __AVX2__
#include <immintrin.h>
#endif

#include "lanes.h"

// A position in a line. It reads the line's entry there, and reads or writes a vector's row.
struct OneEntry {
    i64 i;

    template <typename T>
    INLINE double entry(const T* line) const { return line[i]; }

    template <typename V>
    INLINE const V& row(const V* vector) const { return vector[i]; }

    template <typename V>
    INLINE void set_row(V* vector, const V& value) const { vector[i] = value; }
};

// The same for as many neighbouring positions as fill a register, where there is one target.
struct OneRegister {
    i64 i;

    template <typename T>
    INLINE Register entry(const T* line) const {
#ifdef __AVX2__
        if constexpr (std::is_same_v<T, std::uint8_t>) {
            int bytes;
            std::memcpy(&bytes, line + i, sizeof bytes);
            return _mm256_cvtepi32_pd(_mm_cvtepu8_epi32(_mm_cvtsi32_si128(bytes)));
        } else if constexpr (std::is_same_v<T, float>) {
            return _mm256_cvtps_pd(_mm_loadu_ps(line + i));
        } else {
            return _mm256_loadu_pd(line + i);
        }
#else
        return Register{double(line[i]), double(line[i + 1])};
#endif
    }

    // By value: Clang takes a reference to a register to be aligned to its full size.
    INLINE Register row(const double* x) const { return *(const Register*)(x + i); }
    INLINE void set_row(double* x, Register value) const { *(Register*)(x + i) = value; }
};

// Call body(position) all along A's lines.
template <typename V, typename T, typename Body>
INLINE void along(const Dense<T>& A, Body body) {
    i64 i = 0;
    if constexpr (std::is_same_v<V, double>) {
        for (; i + REGISTER_WIDTH <= A.length; i += REGISTER_WIDTH) body(OneRegister{i});
    }
    for (; i < A.length; i++) body(OneEntry{i});
}

// A sum of terms from both kinds of position.
template <typename V>
struct Total {
    V of_entries = 0.0;
    Register of_registers = {};

    INLINE void add(OneEntry, const V& term) { of_entries += term; }
    INLINE void add(OneRegister, Register terms) { of_registers += terms; }

    INLINE V value() const {
        V total = of_entries;
        if constexpr (std::is_same_v<V, double>) {
            for (int h = 0; h < REGISTER_WIDTH; h++) total += of_registers[h];
        }
        return total;
    }
};
