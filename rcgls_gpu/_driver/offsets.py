"""Take large offsets, such as those of timestamps, out of a copy of the matrix.

The iterative solver centres after each product, which loses the digits that an offset takes up.
With an intercept, moving a column changes nothing else.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from rcgls_backends.cpu.dense import PlainDense
from rcgls_backends.dispatch import as_matrix
from rcgls_backends.interface.arrays import Host
from rcgls_backends.interface.memory import host_memory
from rcgls_backends.interface.operator import Operator, Sparse

#: A column is moved if it lies this many times its range from 0. Its entries are then so near one
#: another that their differences are exact.
_LARGE_OFFSET = 100.0
#: The copy may take one part in this many of the memory.
_MEMORY_SHARE = 8


def without_offsets(matrix: Operator) -> tuple[Operator, Host] | None:
    """Return ``A - origin`` and the origin, or None if A has no such column or cannot be copied."""
    if matrix.space.xp is not np or 8 * matrix.entries > host_memory() // _MEMORY_SHARE:
        return None
    A: Any
    if isinstance(matrix, Sparse):
        A = matrix.to_scipy().tocsc(copy=True)
        lowest, highest = (np.ravel(ends.toarray()) for ends in (A.min(axis=0), A.max(axis=0)))
    elif isinstance(matrix, PlainDense) and not matrix.is_mapped:
        A = np.array(matrix.array, matrix.dtype)
        lowest, highest = A.min(axis=0), A.max(axis=0)
    else:
        return None
    origin = np.where(np.abs(lowest) > _LARGE_OFFSET * (highest - lowest), lowest, 0.0)
    if not origin.any():
        return None
    if isinstance(matrix, Sparse):  # Such a column has no zeros, so the pattern stays.
        A.data -= np.repeat(origin, np.diff(A.indptr))
        A = A.astype(matrix.dtype, copy=False)
    else:
        A -= origin
    return as_matrix(A), np.asarray(origin, np.float64)
