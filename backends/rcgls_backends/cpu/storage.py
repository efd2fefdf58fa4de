"""Turn a NumPy array or any SciPy sparse format into a checked matrix."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..array_api.matrix import DenseMatrix
from ..interface import sparse_checks
from ..interface.arrays import Host, float_type
from ..interface.operator import Operator
from .dense import CompiledMatrix, NumpyMatrix, describe, is_mapped
from .lines import Lines
from .space import CpuSpace

if TYPE_CHECKING:
    from .sparse import SparseMatrix

#: Below these sizes a whole solve takes less time than loading Numba.
COMPILE_DENSE = 500_000
COMPILE_SPARSE = 20_000


def store(A: Any) -> Operator:
    """Wrap A, copying only what the kernels cannot read in place."""
    return _store_dense(A) if isinstance(A, np.ndarray) else store_sparse(A)


def _store_dense(array: Host) -> Operator:
    if array.dtype == bool:
        array = array.view(np.uint8)
    contiguous = array.flags.c_contiguous or array.flags.f_contiguous
    compiled = array.size >= COMPILE_DENSE
    if not is_mapped(array) and not (array.dtype.isnative and array.flags.aligned):
        array = array.astype(array.dtype.newbyteorder("="))
    if not compiled and not contiguous:
        array = np.ascontiguousarray(array)
    transposed = not array.flags.c_contiguous and abs(array.strides[0]) < abs(array.strides[1])
    if not array.dtype.isnative or array.dtype.char in "eg":
        # Numba reads neither half or extended precision nor foreign byte order.
        return describe(DenseMatrix(array, CpuSpace(compiled), transposed), sweeps=False)
    return (CompiledMatrix if compiled else NumpyMatrix)(array, CpuSpace(compiled), transposed)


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


def store_sparse(A: Any) -> SparseMatrix:
    """Check a sparse matrix, and sum any repeated entries in a private copy."""
    from scipy import sparse

    from .compressed import compressed_lines
    from .sparse import SparseMatrix

    A = A if A.format in ("csr", "csc") else _compress(A)
    axis = int(A.format == "csc")
    count, length = A.shape[axis], A.shape[1 - axis]
    entries = sparse_checks.check_pointers(A, count)
    kind = np.int32 if A.indices.dtype == A.indptr.dtype == np.int32 else np.int64
    indices, indptr = (np.require(x, kind, ["C", "A"]) for x in (A.indices[:entries], A.indptr))
    arrays = (_floats(A.data[:entries]), indices, indptr)
    space = CpuSpace(entries >= COMPILE_SPARSE)
    lines = compressed_lines(*arrays, length, space)
    if not space.compiled:
        sparse_checks.check_range(indices, length)
    if not space.compiled or _has_repeats(lines):
        tidy = sparse.csr_array(arrays, shape=(count, length), copy=True)
        tidy.sum_duplicates()
        lines = compressed_lines(tidy.data, tidy.indices, tidy.indptr, length, space)
    return SparseMatrix({axis: lines})


def _has_repeats(lines: Lines) -> bool:
    """Check the index range too. Unsorted lines are fine, and common, so they stay."""
    from .kernels import structure

    def task(span: tuple[int, int]) -> int:
        return structure.inspect(lines.store, *span, np.full(lines.length, -1))

    verdict = max(lines.each(task, lines.private_workers))
    if verdict == structure.OUT_OF_RANGE:
        raise sparse_checks.out_of_range(lines.length)
    return bool(verdict == structure.REPEATED)
