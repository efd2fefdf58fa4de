"""Compressed sparse lines, and the copies that can be made of them."""

from __future__ import annotations

from enum import IntEnum
from typing import Any

import numpy as np
from scipy import sparse

from ..interface.arrays import Host
from . import kernels, threads
from .lines import Lines, Span, read_only
from .space import CpuSpace


class Structure(IntEnum):
    """The worst that is true of some line's indices. structure.cpp has the same values."""

    SORTED = 0
    UNSORTED = 1
    REPEATED = 2
    OUT_OF_RANGE = 3


def compressed_lines(
    data: Host, indices: Host, indptr: Host, length: int, space: CpuSpace
) -> Lines:
    """Wrap compressed arrays, whose indices and pointers are both int32 or both int64."""
    store = read_only(data), read_only(indices), read_only(indptr)
    return Lines(store, len(indptr) - 1, length, space)


def as_csr(lines: Lines) -> Any:
    """Return a SciPy matrix with a row for each line, sharing their storage."""
    return sparse.csr_array(lines.store, shape=(lines.count, lines.length))


def from_scipy(matrix: Any, length: int, space: CpuSpace) -> Lines:
    """Wrap the arrays of a CSR or CSC matrix whose lines have that length."""
    return compressed_lines(matrix.data, matrix.indices, matrix.indptr, length, space)


def canonical(lines: Lines) -> Lines:
    """Return sorted lines with no repeated index, which are a copy unless these are so."""
    matrix = as_csr(lines)
    if matrix.has_canonical_format:
        return lines
    matrix = matrix.copy()
    matrix.sum_duplicates()
    return from_scipy(matrix, lines.length, lines.space)


def structure(lines: Lines) -> Structure:
    """Check the lines' indices. Their pointers must have been checked."""

    def inspect(span: Span) -> int:
        return int(kernels.native.inspect(lines.store, *span, lines.length))

    return Structure(max(lines.each(inspect, lines.private_workers)))


def _counts(lines: Lines) -> dict[Span, Host]:
    """Return how often each index occurs in each thread's range of lines."""
    kind = np.int32 if max(lines.entries, lines.count) < 2**31 else np.int64
    counts = {span: np.zeros(lines.length, kind) for span in lines.spans(lines.private_workers)}

    def count(span: Span) -> None:
        kernels.native.count_indices(lines.store, *span, counts[span])

    threads.run(count, list(counts), len(counts))
    return counts


def index_counts(lines: Lines) -> Host:
    """Return how often each index occurs."""
    return np.asarray(sum(_counts(lines).values()))


def transposed(lines: Lines, dtype: Any = None) -> Lines:
    """Return the same matrix compressed along the other axis, perhaps in another float type."""
    counts = _counts(lines)
    first, *others = counts.values()
    indptr = np.zeros(lines.length + 1, first.dtype)
    np.cumsum(sum(others, first), out=indptr[1:])
    # Within each new line, a thread's entries follow those of the thread before.
    cursors, position = {}, indptr[:-1]
    for span, own in counts.items():
        cursors[span], position = position.copy(), position + own
    data = np.empty(lines.entries, dtype or lines.store[0].dtype)
    indices = np.empty(lines.entries, indptr.dtype)

    def place(span: Span) -> None:
        kernels.native.transpose(lines.store, *span, cursors[span], data, indices)

    threads.run(place, list(cursors), len(cursors))
    result = compressed_lines(data, indices, indptr, lines.count, lines.space)
    result.is_sorted = True
    return result


def shortened(lines: Lines, counts: Host) -> Lines:
    """Return a float32 copy with fewer places and the same products between lines.

    Most words of a corpus occur in one document, and most hashed features in none. They make
    every vector of a sweep long. A line's *lone* entries, which have a place to themselves, are
    rotated into a single place, empty places are dropped, and the commonest come first,
    where they stay in the cache.
    """
    data, indices, indptr = lines.store
    shared = np.flatnonzero(counts > 1)
    places = np.full(lines.length, len(shared), indices.dtype)
    # The order need only be rough, and NumPy sorts bytes in linear time.
    rarity = -np.frexp(counts[shared])[1].astype(np.int8)
    places[shared[np.argsort(rarity, kind="stable")]] = np.arange(len(shared))
    copy = np.empty(len(data), np.float32), np.empty_like(indices)

    def merge(span: Span) -> None:
        kernels.native.merge_lone_entries(lines.store, *span, places, len(shared), *copy)

    lines.each(merge, lines.workers)
    return compressed_lines(*copy, indptr, len(shared) + lines.count, lines.space)
