"""Turn CuPy input, or host input to upload, into a checked matrix."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np

from ..interface import sparse_checks
from ..interface.arrays import float_type
from ..interface.operator import Operator
from .dense import CudaDense
from .lines import DeviceLines, pointers
from .space import CudaSpace, current_space
from .sparse import CudaSparse


def _index_type(shape: tuple[int, int], indices: Any) -> type:
    return np.int32 if indices.dtype.itemsize <= 4 and max(shape) < 2**31 else np.int64


def store_on_device(A: Any) -> Operator:
    """Wrap a CuPy array or sparse matrix on its own device."""
    sparse = hasattr(A, "tocsr")
    # Even asking a sparse matrix for its device raises.
    space = CudaSpace((A.data if sparse else A).device)
    with space.active():
        if sparse:
            return _store_sparse(A, space)
        return CudaDense(A.astype(float_type(A.dtype), copy=False), space)


def upload(A: Any) -> Operator:
    """Copy a NumPy array or SciPy sparse matrix to the current device."""
    space = current_space()
    with space.active():
        if isinstance(A, np.ndarray):
            if abs(A.strides[0]) < abs(A.strides[1]):  # Keep it stored by columns.
                return CudaDense(space.asarray(A.T, float_type(A.dtype)).T, space)
            return CudaDense(space.asarray(A, float_type(A.dtype)), space)
        axis, lines = upload_lines(A, space)
        return CudaSparse({axis: lines})


def upload_lines(A: Any, space: CudaSpace) -> tuple[int, DeviceLines]:
    """Copy a SciPy sparse matrix. Return 0 and its rows, or 1 and its columns."""
    from ..cpu.storage import store_sparse

    ((axis, lines),) = store_sparse(A).stores.items()
    data, indices, indptr = lines.store
    on_device = (
        space.asarray(data, data.dtype),
        space.asarray(indices, _index_type(A.shape, indices)),
        space.asarray(indptr, np.int64),
    )
    return axis, DeviceLines(space, *on_device, indptr.astype(np.int64), lines.length)


def _store_sparse(A: Any, space: CudaSpace) -> Operator:
    if A.format not in ("csr", "csc", "coo"):
        A = A.tocsr()
    structure = (A.row, A.col) if A.format == "coo" else (A.indices, A.indptr)
    if any(array.device != space.device for array in structure):
        raise sparse_checks.malformed("its arrays are on different devices")
    if A.format != "coo":
        axis = 1 if A.format == "csc" else 0
        return CudaSparse({axis: _compressed_lines(A, axis, space)})
    sparse_checks.check_coordinates(A)
    axis = 1 if A.shape[0] > A.shape[1] else 0
    line, indices = (A.col, A.row) if axis else (A.row, A.col)
    shape = A.shape[axis], A.shape[1 - axis]
    return CudaSparse({axis: _from_coordinates(A.data, line, indices, shape, space)})


def _compressed_lines(A: Any, axis: int, space: CudaSpace) -> DeviceLines:
    """Check a CSR or CSC matrix. Its arrays are shared, unless they must be sorted or converted."""
    cupy, shape = space.cupy, (A.shape[axis], A.shape[1 - axis])
    host_indptr = A.indptr.get()
    arrays = SimpleNamespace(data=A.data, indices=A.indices, indptr=host_indptr)
    entries = sparse_checks.check_pointers(arrays, shape[0])
    data = cupy.ascontiguousarray(A.data[:entries], float_type(A.data.dtype))
    indices = cupy.ascontiguousarray(A.indices[:entries], _index_type(shape, A.indices))
    indptr = cupy.ascontiguousarray(A.indptr, np.int64)
    lines = DeviceLines(space, data, indices, indptr, host_indptr.astype(np.int64), shape[1])
    outside, unsorted = lines.index_faults()
    if outside:
        raise sparse_checks.out_of_range(shape[1])
    if not unsorted:
        return lines
    line = cupy.searchsorted(indptr[1:], cupy.arange(entries), side="right")
    return _from_coordinates(data, line, indices, shape, space)


def _from_coordinates(
    data: Any, line: Any, indices: Any, shape: tuple[int, int], space: CudaSpace
) -> DeviceLines:
    """Compress entries that come in any order. Repeated ones are summed, in a private copy."""
    cupy, (count, length) = space.cupy, shape
    index_type = _index_type(shape, indices)
    data = cupy.ascontiguousarray(data, float_type(data.dtype))
    keys = line.astype(np.int64) * length + indices.astype(np.int64, copy=False)
    if len(keys) > 1 and bool((keys[1:] <= keys[:-1]).any()):
        keys, places = cupy.unique(keys, return_inverse=True)
        sums = space.zeros(len(keys))
        cupy.add.at(sums, places, space.cast(data, np.float64))
        data, indices = space.cast(sums, data.dtype), keys % length
    indptr = pointers(space, keys // length, count)
    indices = cupy.ascontiguousarray(indices, index_type)
    return DeviceLines(space, data, indices, indptr, indptr.get(), length)
