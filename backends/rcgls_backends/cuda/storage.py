"""Turn CuPy input, or host input to upload, into a checked matrix."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..interface import sparse_checks
from ..interface.arrays import float_type
from ..interface.operator import Operator
from .dense import CudaDense
from .space import CudaSpace, current_space
from .sparse import CudaSparse, DeviceLines, pointers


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
            flip = abs(A.strides[0]) < abs(A.strides[1])
            array = space.asarray(A.T if flip else A, float_type(A.dtype))
            return CudaDense(array.T if flip else array, space)
        from ..cpu.storage import store_sparse

        ((axis, lines),) = store_sparse(A).stores.items()
        data, indices, indptr = lines.store
        arrays = (
            space.asarray(data, data.dtype),
            space.asarray(indices, _index_type(A.shape, indices)),
        )
        return CudaSparse(
            {axis: DeviceLines(*arrays, indptr.astype(np.int64), lines.length)}, space
        )


def _store_sparse(A: Any, space: CudaSpace) -> Operator:
    import cupy

    if A.format not in ("csr", "csc", "coo"):
        A = A.tocsr()
    coordinates = A.format == "coo"
    if any(
        x.device != space.device for x in ((A.row, A.col) if coordinates else (A.indices, A.indptr))
    ):
        raise sparse_checks.malformed("its arrays are on different devices")
    axis = int(A.shape[0] > A.shape[1] if coordinates else A.format == "csc")
    count, length = A.shape[axis], A.shape[1 - axis]
    if coordinates:
        sparse_checks.check_coordinates(A)
        (line, indices), entries = (A.col, A.row) if axis else (A.row, A.col), len(A.data)
    else:
        entries = sparse_checks.check_pointers(A, count)
        indices = A.indices[:entries]
        sparse_checks.check_range(indices, length)
        line = cupy.searchsorted(
            A.indptr[1:], cupy.arange(entries, dtype=A.indptr.dtype), side="right"
        )
    kind = _index_type(A.shape, indices)
    data = cupy.ascontiguousarray(A.data[:entries], dtype=float_type(A.data.dtype))
    keys = line.astype(np.int64) * length + indices
    if entries > 1 and bool((keys[1:] <= keys[:-1]).any()):
        # Repeated entries are summed in a private copy.
        keys, slots = cupy.unique(keys, return_inverse=True)
        data = space.cast(cupy.bincount(slots, space.cast(data, np.float64)), data.dtype)
        line, indices = keys // length, keys % length
    lines = DeviceLines(
        data, cupy.ascontiguousarray(indices, dtype=kind), pointers(line, count), length
    )
    return CudaSparse({axis: lines}, space)
