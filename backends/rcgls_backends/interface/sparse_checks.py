"""Checks on sparse structure, for NumPy or CuPy arrays, made before any kernel sees it."""

from __future__ import annotations

from typing import Any

import numpy as np

from .arrays import to_host

#: The lines, and the entries in each, from which the bandwidth is estimated.
_SAMPLED_LINES, _SAMPLED_ENTRIES = 64, 4


def malformed(fault: str) -> ValueError:
    """Return the error for a sparse matrix whose arrays contradict one another."""
    return ValueError(f"A is a malformed sparse matrix: {fault}. Rebuild it from its entries.")


def check_pointers(matrix: Any, count: int) -> int:
    """Check a compressed matrix of `count` lines but for its index range; return its size."""
    data, indices, indptr = matrix.data, matrix.indices, matrix.indptr
    if any(x.ndim != 1 or x.dtype.kind not in "iu" for x in (indices, indptr)):
        raise malformed("indices and indptr must be 1-D integer arrays")
    if len(indptr) != count + 1:
        raise malformed(f"indptr has {len(indptr)} entries where the shape needs {count + 1}")
    if bool((indptr[0] != 0) | (indptr[1:] < indptr[:-1]).any()):
        raise malformed("indptr must start at 0 and never fall")
    entries = int(indptr[-1])
    if entries > min(len(data), len(indices)):
        raise malformed("indptr points past the end of data or indices")
    return entries


def relative_bandwidth(indices: Any, indptr: Any, length: int) -> float:
    """Return the widest span of indices in a sample of compressed lines, as a share of `length`.

    `indptr` is on the host, and only a few of the `indices` are read.
    """
    lines = np.random.default_rng(0).integers(len(indptr) - 1, size=_SAMPLED_LINES)
    starts, stops = indptr[lines].astype(np.int64), indptr[lines + 1].astype(np.int64)
    places = np.linspace(starts, stops - 1, _SAMPLED_ENTRIES, dtype=np.int64)[:, stops > starts]
    return float(np.ptp(to_host(indices[places]), axis=0).max(initial=0)) / length


def check_range(indices: Any, length: int) -> None:
    """Check that every index lies in ``range(length)``."""
    if len(indices) and bool((indices.min() < 0) | (indices.max() >= length)):
        raise out_of_range(length)


def check_coordinates(matrix: Any) -> None:
    """Check a matrix in coordinate format."""
    if not len(matrix.row) == len(matrix.col) == len(matrix.data):
        raise malformed("row, col and data differ in length")
    check_range(matrix.row, matrix.shape[0])
    check_range(matrix.col, matrix.shape[1])


def out_of_range(length: int) -> ValueError:
    """Return the error for an index outside ``range(length)``."""
    return malformed(f"its indices must lie between 0 and {length - 1}")
