"""Compressed sparse lines, and the copies that can be made of them."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ..interface.arrays import Host
from . import threads
from .lines import Lines, Span, frozen
from .space import CpuSpace


def compressed_lines(
    data: Host, indices: Host, indptr: Host, length: int, space: CpuSpace
) -> Lines:
    """Wrap compressed arrays. Unsigned indices spare the kernels a test for negatives."""
    unsigned = (frozen(x.view(f"u{x.itemsize}")) for x in (indices, indptr))
    return Lines((frozen(data), *unsigned), len(indptr) - 1, length, space)


def as_csr(lines: Lines) -> Any:
    """Return a SciPy matrix with a row for each line, sharing their storage."""
    data, *rest = lines.store
    indices, indptr = (x.view(f"i{x.itemsize}") for x in rest)
    return sparse.csr_array((data, indices, indptr), shape=(lines.count, lines.length))


def _counts(lines: Lines) -> dict[Span, Host]:
    """Return how often each index occurs in each thread's range of lines."""
    from .kernels.structure import count

    kind: Any = np.uint32 if max(lines.entries, lines.count) < 2**31 else np.uint64
    counts = {span: np.zeros(lines.length, kind) for span in lines.spans(lines.private_workers)}
    threads.run(lambda span: count(lines.store, *span, counts[span]), list(counts), len(counts))
    return counts


def index_counts(lines: Lines) -> Host:
    """Return how often each index occurs."""
    if not lines.space.compiled:
        return np.bincount(as_csr(lines).indices, minlength=lines.length)
    return np.asarray(sum(_counts(lines).values()))


def transposed(lines: Lines, dtype: Any = None) -> Lines:
    """Return the same matrix compressed along the other axis, perhaps in another float type."""
    if not lines.space.compiled:
        other = as_csr(lines).tocsc()
        return compressed_lines(other.data, other.indices, other.indptr, lines.count, lines.space)
    from .kernels.structure import place

    cursors = _counts(lines)
    spans, kind = list(cursors), next(iter(cursors.values())).dtype
    indptr = np.zeros(lines.length + 1, kind)
    np.cumsum(sum(cursors.values()), out=indptr[1:])
    position = indptr[:-1]
    for span, counts in list(cursors.items()):
        cursors[span], position = position.copy(), position + counts
    data = np.empty(lines.entries, dtype or lines.store[0].dtype)
    indices = np.empty(lines.entries, kind)
    threads.run(
        lambda span: place(lines.store, *span, cursors[span], data, indices), spans, len(spans)
    )
    return compressed_lines(data, indices, indptr, lines.count, lines.space)


def shortened(lines: Lines, counts: Host) -> Lines:
    """Return a float32 copy with fewer places and the same products between lines.

    Most words of a corpus occur in one document, and most hashed features in none. They make
    every vector of a sweep long. A line's *lone* entries, which have a place to themselves, are
    rotated into a single place, empty places are dropped, and the commonest come first,
    where they stay in the cache.
    """
    from .kernels.structure import compact

    data, indices, indptr = lines.store
    shared = np.flatnonzero(counts > 1)
    places = np.full(lines.length, len(shared), indices.dtype)
    rarity = np.float32(1 / counts[shared]).view(np.uint32) >> 23  # The exponent sorts quickly.
    places[shared[np.argsort(rarity.astype(np.uint8), kind="stable")]] = np.arange(len(shared))
    copy = np.empty(len(data), np.float32), np.empty_like(indices)
    lines.each(lambda span: compact(lines.store, *span, places, len(shared), *copy), lines.workers)
    return compressed_lines(*copy, indptr, len(shared) + lines.count, lines.space)
