"""Find an array's backend, importing only that one."""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np

from .cpu.space import CpuSpace
from .cuda import exchange
from .interface.arrays import Array, float_type, is_sparse, library, to_host
from .interface.devices import device_of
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

    They share its memory. Only a device with no float64, and no CuPy to lend it, costs a copy to
    the host. A sparse tensor becomes a SciPy or CuPy sparse matrix. `use_cupy` tells whether CuPy
    works on the current device.
    """
    if is_host(array) or library(array) in ("cupy", "dask"):
        return array
    import array_api_compat

    is_torch = library(array) == "torch"
    if is_torch:
        array = array.detach()
        if is_sparse_tensor(array):
            return _borrow_sparse_tensor(array, use_cupy)
    xp, device = array_api_compat.array_namespace(array), array_api_compat.device(array)
    kind = number = None
    if is_torch or library(array).startswith("jax"):
        kind, number = array.__dlpack_device__()
    if kind == _DLPACK_CUDA:
        with exchange.current_device(number):
            if use_cupy():
                is_bfloat = "bfloat" in str(array.dtype)
                return exchange.to_cupy(xp.astype(array, xp.float32) if is_bfloat else array)
    return to_host(array) if kind == _DLPACK_CPU or not _has_float64(xp, device) else array


def is_sparse_tensor(array: Any) -> bool:
    """Tell whether this is one of PyTorch's sparse tensors."""
    return library(array) == "torch" and "sparse" in str(getattr(array, "layout", ""))


def _borrow_sparse_tensor(tensor: Any, use_cupy: Callable[[], bool]) -> Any:
    import torch

    if tensor.ndim > 2:
        raise ValueError(
            f"A sparse tensor must be 1-D or 2-D, not of shape {tuple(tensor.shape)}; "
            "pass one matrix at a time."
        )
    if tensor.sparse_dim() < 2:  # A vector, or a matrix whose stored rows are dense.
        return borrow(tensor.to_dense(), use_cupy)
    if tensor.layout == torch.sparse_csr:
        layout, parts = "csr", (tensor.values(), tensor.col_indices(), tensor.crow_indices())
    elif tensor.layout == torch.sparse_csc:
        layout, parts = "csc", (tensor.values(), tensor.row_indices(), tensor.ccol_indices())
    else:
        # The public accessors refuse repeated entries, which the backends sum.
        entries = tensor.to_sparse_coo()
        layout, parts = "coo", (entries._values(), entries._indices()[0], entries._indices()[1])
    data, *indices = (borrow(part, use_cupy) for part in parts)
    if library(data) == "torch":
        raise ValueError(
            f"A sparse tensor on {tensor.device} needs CuPy, which `rcgls doctor` checks; "
            "install it, or move the tensors to the CPU."
        )
    on_gpu = library(data) == "cupy"
    sparse = import_module("cupyx.scipy.sparse" if on_gpu else "scipy.sparse")
    with exchange.current_device(device_of(data).number):
        if data.dtype.kind != "c":
            data = data.astype(float_type(data.dtype), copy=False)
        arrays = (data, tuple(indices)) if layout == "coo" else (data, *indices)
        return getattr(sparse, f"{layout}_array")(arrays, shape=tuple(tensor.shape))


def lender(original: Any) -> Callable[[Array], Any]:
    """Return the way back from `borrow`, to an array's library and device."""
    import array_api_compat

    xp, device = array_api_compat.array_namespace(original), array_api_compat.device(original)
    has_float64 = _has_float64(xp, device)

    def give_back(x: Any) -> Any:
        if not has_float64 and x.dtype.kind in "fc":
            x = x.astype(np.complex64 if x.dtype.kind == "c" else np.float32, copy=False)
        if library(x) == "cupy":
            return exchange.from_cupy(x, xp)
        return xp.asarray(np.array(x), device=device)

    return give_back
