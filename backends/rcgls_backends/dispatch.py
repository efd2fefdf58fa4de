"""Find an array's backend, importing only that one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .cpu.space import CpuSpace
from .interface.arrays import Array, is_sparse, library, to_host
from .interface.operator import Operator
from .interface.space import Space

_DLPACK_CPU, _DLPACK_CUDA = 1, 2


def is_host(value: object) -> bool:
    """Tell whether NumPy or SciPy holds this value, or should: lists, DataFrames and so on."""
    name = library(value)
    foreign = name in ("cupy", "dask", "torch") or hasattr(value, "__array_namespace__")
    return name in ("numpy", "scipy") or not foreign


def space_of(array: Any) -> Space:
    """Return the space of a dense array."""
    if isinstance(array, np.ndarray):
        return CpuSpace()
    if library(array) == "cupy":
        from .cuda.space import CudaSpace

        return CudaSpace(array.device)
    import array_api_compat

    return Space(array_api_compat.array_namespace(array), array_api_compat.device(array))


def as_matrix(A: Any) -> Operator:
    """Return the backend's wrapper of a real 2-D array."""
    name = library(A)
    if isinstance(A, np.ndarray) or name == "scipy":
        from .cpu.storage import store

        return store(A)
    if name == "cupy":
        from .cuda.storage import store_on_device

        return store_on_device(A)
    if name == "dask":
        from .dask.matrix import partition

        return partition(A)
    from .array_api.matrix import DenseMatrix

    return DenseMatrix(A, space_of(A))


def store_in(space: Space, host: Any) -> Operator:
    """Copy a NumPy or SciPy matrix to a space."""
    if space.xp is np:
        return as_matrix(host)
    if hasattr(space, "cupy"):
        from .cuda.storage import upload

        return upload(host)
    return as_matrix(space.asarray(host.toarray() if is_sparse(host) else host))


def _has_float64(xp: Any, device: Any) -> bool:
    return "float64" in xp.__array_namespace_info__().dtypes(device=device, kind="real floating")


def borrow(array: Any, use_cupy: Callable[[], bool]) -> Any:
    """Return another library's array as NumPy's or CuPy's where that is quicker or needed.

    Their memory is shared through DLPack, which also orders the two libraries' streams. Only a
    device with no float64, and no CuPy to lend it, costs a copy to the host.
    """
    if is_host(array) or library(array) in ("cupy", "dask"):
        return array
    import array_api_compat

    array = array.detach() if library(array) == "torch" else array
    xp, device = array_api_compat.array_namespace(array), array_api_compat.device(array)
    known = library(array) == "torch" or library(array).startswith("jax")
    place = array.__dlpack_device__()[0] if known else None
    if place == _DLPACK_CUDA and use_cupy():
        import cupy

        return cupy.from_dlpack(
            xp.astype(array, xp.float32) if "bfloat" in str(array.dtype) else array
        )
    return to_host(array) if place == _DLPACK_CPU or not _has_float64(xp, device) else array


def lender(original: Any) -> Callable[[Array], Any]:
    """Return the way back from `borrow`, to an array's library and device."""
    import array_api_compat

    xp, device = array_api_compat.array_namespace(original), array_api_compat.device(original)
    wide = _has_float64(xp, device)

    def give_back(x: Any) -> Any:
        if not wide and x.dtype.kind in "fc":
            x = x.astype(np.complex64 if x.dtype.kind == "c" else np.float32, copy=False)
        if library(x) == "cupy":
            return xp.from_dlpack(x.copy())
        return xp.asarray(np.array(x), device=device)

    return give_back
