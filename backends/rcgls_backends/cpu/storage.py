"""Turn a NumPy array or any SciPy sparse format into a checked matrix."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..interface import sparse_checks
from ..interface.arrays import Host, float_type
from ..interface.operator import Operator
from . import kernels
from .dense import CompiledDense, PlainDense, is_mapped
from .space import CpuSpace, is_by_columns

if TYPE_CHECKING:
    from .plain_sparse import PlainSparse


def store(A: Any) -> Operator:
    """Wrap A, copying only what the kernels cannot read in place."""
    return _store_dense(A) if isinstance(A, np.ndarray) else store_sparse(A)


def _store_dense(array: Host) -> Operator:
    if array.dtype == bool:
        array = array.view(np.uint8)
    if not (array.dtype.isnative and array.flags.aligned) and not is_mapped(array):
        array = array.astype(array.dtype.newbyteorder("="))
    kind = CompiledDense if kernels.can_read(array) else PlainDense
    return kind(array, CpuSpace(), is_by_columns(array))


def _floats(data: Host) -> Host:
    return np.require(data, float_type(data.dtype), ["C", "A"])


def _compress(A: Any) -> Any:
    """Convert another format to the compression that a sweep will most likely read."""
    from scipy import sparse

    if A.format == "bsr":
        entries = sparse_checks.check_pointers(A, A.shape[0] // A.blocksize[0])
        sparse_checks.check_range(A.indices[:entries], A.shape[1] // A.blocksize[1])
    elif A.format == "lil" and list(map(len, A.rows)) != list(map(len, A.data)):
        raise sparse_checks.malformed("rows and data differ in length")
    if A.format != "coo":
        return A.tocsr()
    sparse_checks.check_coordinates(A)
    A = sparse.coo_array((_floats(A.data), (A.row, A.col)), shape=A.shape)
    return A.tocsc() if A.shape[0] > A.shape[1] else A.tocsr()


def store_sparse(A: Any) -> PlainSparse:
    """Check a sparse matrix, and sum any repeated entries in a private copy."""
    from . import compressed
    from .compressed import Structure
    from .plain_sparse import PlainSparse
    from .sparse import CompiledSparse

    A = A if A.format in ("csr", "csc") else _compress(A)
    axis = 1 if A.format == "csc" else 0
    count, length = A.shape[axis], A.shape[1 - axis]
    entries = sparse_checks.check_pointers(A, count)
    kind = np.int32 if A.indices.dtype == A.indptr.dtype == np.int32 else np.int64
    indices, indptr = (np.require(x, kind, ["C", "A"]) for x in (A.indices[:entries], A.indptr))
    data = _floats(A.data[:entries])
    lines = compressed.compressed_lines(data, indices, indptr, length, CpuSpace())
    if kernels.native is None:
        sparse_checks.check_range(indices, length)
        return PlainSparse({axis: compressed.canonical(lines)})

    structure = compressed.structure(lines)
    if structure == Structure.OUT_OF_RANGE:
        raise sparse_checks.out_of_range(length)
    if structure == Structure.REPEATED:
        lines = compressed.canonical(lines)
    # Unsorted lines are common, and the kernels read them as they are.
    lines.is_sorted = structure != Structure.UNSORTED
    return CompiledSparse({axis: lines})
