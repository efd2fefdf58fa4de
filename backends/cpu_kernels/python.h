// How NumPy's arrays reach the kernels, and how a matrix's types choose a template.

#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <stdexcept>

#include "common.h"

namespace nb = nanobind;

// Every kernel runs without the global interpreter lock.
template <typename Function>
void define(nb::module_& module, const char* name, Function function) {
    module.def(name, function, nb::call_guard<nb::gil_scoped_release>());
}

// An array of one or two dimensions whose type is known only at run time.
struct AnyArray {
    void* data = nullptr;
    nb::dlpack::dtype dtype;
    i64 shape[2] = {0, 1};
    i64 strides[2] = {1, 1};

    template <typename T>
    bool holds() const { return dtype == nb::dtype<T>(); }

    template <typename T>
    T* as() const { return static_cast<T*>(data); }
};

// `Lines.store` in Python: a 2-D array with a line in each row, or (data, indices, indptr).
struct Store {
    AnyArray values, indices, indptr;
    bool is_sparse = false;
};

bool load(nb::handle source, AnyArray& array) noexcept;
bool load(nb::handle source, Store& store) noexcept;
// Return the converter of a dense store of any real type.
Converter converter_for(const AnyArray& values);

// Call run with a pointer to an array of floats or doubles.
template <typename Run>
void with_floats(const AnyArray& array, Run run) {
    if (array.holds<double>()) return run(array.as<double>());
    if (array.holds<float>()) return run(array.as<float>());
    throw std::invalid_argument("expected float32 or float64");
}

// The same for indices. They are read as unsigned, so a negative one is merely out of range.
template <typename Run>
void with_indices(const AnyArray& array, Run run) {
    if (array.holds<std::int32_t>()) return run(array.as<u32>());
    if (array.holds<std::int64_t>()) return run(array.as<u64>());
    throw std::invalid_argument("expected int32 or int64");
}

template <typename Run>
void with_sparse(const Store& store, Run run) {
    if (!store.is_sparse) throw std::invalid_argument("expected sparse lines");
    with_floats(store.values, [&](auto* data) {
        with_indices(store.indices, [&](auto* indices) {
            using T = std::remove_pointer_t<decltype(data)>;
            using I = std::remove_pointer_t<decltype(indices)>;
            run(Sparse<T, I>{data, indices, store.indptr.as<I>()});
        });
    });
}

template <typename Run>
void with_dense(const Store& store, Run run) {
    if (store.is_sparse) throw std::invalid_argument("expected dense lines");
    const AnyArray& A = store.values;
    const i64 stride = A.strides[0], length = A.shape[1];
    if (A.strides[1] == 1) {
        using Byte = std::uint8_t;
        if (A.holds<double>()) return run(Dense<double>{A.as<double>(), stride, length});
        if (A.holds<float>()) return run(Dense<float>{A.as<float>(), stride, length});
        if (A.holds<Byte>()) return run(Dense<Byte>{A.as<Byte>(), stride, length});
    }
    Converter converter = converter_for(A);
    run(Dense<double>{nullptr, 0, length, &converter});
}

template <typename Run>
void with_lines(const Store& store, Run run) {
    if (store.is_sparse) return with_sparse(store, run);
    with_dense(store, run);
}

namespace nanobind::detail {

// An input of another type or order is copied. An output is refused, since a copy would be lost.
template <typename T>
struct type_caster<Array<T>> {
    NB_TYPE_CASTER(Array<T>, const_name("numpy.ndarray"))
    make_caster<ndarray<T, c_contig, device::cpu>> inner;

    bool from_python(handle source, uint32_t flags, cleanup_list* cleanup) noexcept {
        if (!inner.from_python(source, std::is_const_v<T> ? flags : 0, cleanup)) return false;
        const auto& array = inner.value;
        if (array.ndim() != 1 && array.ndim() != 2) return false;
        value = {array.data(), i64(array.shape(0)), array.ndim() == 2 ? i64(array.shape(1)) : 1};
        return true;
    }
};

template <>
struct type_caster<AnyArray> {
    NB_TYPE_CASTER(AnyArray, const_name("numpy.ndarray"))
    bool from_python(handle source, uint32_t, cleanup_list*) noexcept { return load(source, value); }
};

template <>
struct type_caster<Store> {
    NB_TYPE_CASTER(Store, const_name("Store"))
    bool from_python(handle source, uint32_t, cleanup_list*) noexcept { return load(source, value); }
};

}  // namespace nanobind::detail
