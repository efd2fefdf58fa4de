#include "python.h"

// The caller's reference keeps the memory alive until the kernel returns.
bool load(nb::handle source, AnyArray& array) noexcept {
    nb::ndarray<nb::ro, nb::device::cpu> given;
    if (!nb::try_cast(source, given, false) || given.ndim() < 1 || given.ndim() > 2) return false;
    array.data = const_cast<void*>(given.data());
    array.dtype = given.dtype();
    for (std::size_t axis = 0; axis < given.ndim(); axis++) {
        array.shape[axis] = i64(given.shape(axis));
        if (given.shape(axis) > 1) array.strides[axis] = given.stride(axis);
    }
    return given.ndim() == 2 || array.strides[0] == 1;
}

bool load(nb::handle source, Store& store) noexcept {
    store.is_sparse = nb::isinstance<nb::tuple>(source);
    if (!store.is_sparse) return load(source, store.values);
    const auto parts = nb::borrow<nb::tuple>(source);
    return parts.size() == 3 && load(parts[0], store.values) && load(parts[1], store.indices) &&
           load(parts[2], store.indptr) && store.indices.dtype == store.indptr.dtype;
}

namespace {

template <typename T>
void convert(const char* source, i64 step, i64 count, double* __restrict out) {
    const T* values = reinterpret_cast<const T*>(source);
    const i64 stride = step / i64(sizeof(T));
    if (stride == 1) {
        for (i64 i = 0; i < count; i++) out[i] = double(values[i]);
    } else {
        for (i64 i = 0; i < count; i++) out[i] = double(values[i * stride]);
    }
}

template <typename T, typename... Others>
Converter converter_among(const AnyArray& A) {
    if (A.holds<T>()) {
        const i64 bytes = sizeof(T);
        return {convert<T>, A.as<char>(), A.strides[0] * bytes, A.strides[1] * bytes};
    }
    if constexpr (sizeof...(Others) > 0) return converter_among<Others...>(A);
    throw std::invalid_argument("expected integers, float32 or float64");
}

}  // namespace

Converter converter_for(const AnyArray& values) {
    return converter_among<double, float, std::int8_t, std::uint8_t, std::int16_t, std::uint16_t,
                           std::int32_t, u32, i64, u64>(values);
}
