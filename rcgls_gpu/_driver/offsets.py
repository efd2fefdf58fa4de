"""Take large offsets, such as those of timestamps, out of a copy of the matrix.

The iterative solver centres after each product, which loses the digits that an offset takes up.
With an intercept, moving a column changes nothing else.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from rcgls_backends.cpu.dense import PlainDense
from rcgls_backends.dispatch import as_matrix
from rcgls_backends.interface.arrays import Array, Host, is_sparse, to_host
from rcgls_backends.interface.memory import host_memory
from rcgls_backends.interface.operator import Operator, Partitioned, Rows, Sparse

#: A column is moved if it lies this many times its range from 0. Its entries are then so near one
#: another that their differences are exact.
_LARGE_OFFSET = 100.0
#: The copy may take one part in this many of the memory.
_MEMORY_SHARE = 8


def without_offsets(matrix: Operator, weights: Array | None) -> tuple[Operator, Host] | None:
    """Return ``A - origin`` and the origin, or None if A has no such column or cannot be copied.

    Rows of no weight may hold fill values, so they have no say in the origin.
    """
    if not _can_copy(matrix):
        return None
    A = matrix.reduce_rows(_copy, _stack) if isinstance(matrix, Partitioned) else _copy(matrix)
    counted = A if weights is None else A[np.flatnonzero(to_host(weights))]
    lowest, highest = (
        np.ravel(ends.toarray() if is_sparse(A) else ends)
        for ends in (counted.min(axis=0), counted.max(axis=0))
    )
    origin = np.where(np.abs(lowest) > _LARGE_OFFSET * (highest - lowest), lowest, 0)
    if not origin.any():
        return None
    if is_sparse(A):  # Such a column has no zeros in the rows that count, so the pattern stays.
        A.data -= origin[A.indices]
    else:
        A -= origin
    if matrix.is_stored:
        A = A.astype(matrix.dtype, copy=False)
    return as_matrix(A), np.asarray(origin, np.float64)


def _can_copy(matrix: Operator) -> bool:
    entries = matrix.entries if matrix.is_stored else matrix.shape[0] * matrix.shape[1]
    return (
        matrix.space.xp is np
        and isinstance(matrix, (Sparse, Rows, Partitioned))
        and not (isinstance(matrix, PlainDense) and matrix.is_mapped)
        and 8 * entries <= host_memory() // _MEMORY_SHARE
    )


def _copy(matrix: Operator) -> Any:
    """Return the entries in host memory, as a NumPy array or in CSR."""
    if isinstance(matrix, Sparse):
        return matrix.to_scipy().tocsr(copy=True)
    assert isinstance(matrix, Rows)
    rows = to_host(matrix.dense_rows(slice(0, matrix.shape[0])))
    return np.array(rows, np.float32 if rows.dtype == np.float32 else np.float64)


def _stack(parts: Sequence[Any]) -> Any:
    if not any(map(is_sparse, parts)):
        return np.concatenate(parts)
    from scipy import sparse

    return sparse.vstack([sparse.csr_array(part) for part in parts], format="csr")
