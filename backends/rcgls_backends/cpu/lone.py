"""A shorter copy of a sparse matrix, for sweeps over its columns.

Most words of a corpus occur in one document, and most hashed features in none. Their rows make
every vector of a sweep long. A column's *lone* entries, which have a row to themselves, can be
rotated into a single row, and empty rows dropped, with no change to the Gram matrix.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..protocol import Host, Shortened
from .lines import Lines, frozen

#: The copy must lose this share of the rows, and a row for every so many entries.
_LEAST_SHARE, _ENTRIES = 0.25, 64


def shortened(matrix: Any, columns: Lines) -> Shortened | None:
    """Return the copy of a matrix stored as `columns`, unless it would not repay the making."""
    rows, size = matrix.shape
    least = max(_LEAST_SHARE * rows, columns.entries / _ENTRIES) + size
    if rows < least:
        return None
    is_lone = matrix.row_lengths() <= 1
    shared = np.flatnonzero(~is_lone)
    if rows - len(shared) < least:
        return None
    from .kernels.structure import merge

    data, indices, indptr = columns.store
    places = np.full(rows, len(shared), indices.dtype)
    places[shared] = np.arange(len(shared))
    copy, norms = (np.empty_like(data), np.empty_like(indices)), np.empty((size, 1), data.dtype)
    columns.each(
        lambda span: merge(columns.store, *span, places, len(shared), *copy, norms[:, 0]),
        columns.workers,
    )

    def rotate(r: Host) -> Host:
        lone = matrix.T.matmul(r * is_lone[:, None])
        return np.concatenate([r[shared], matrix.space.ratio(lone, norms)])

    lines = Lines((*map(frozen, copy), indptr), size, len(shared) + size, matrix.space)
    return Shortened(type(matrix)({1: lines}), rotate)
