"""Sparse rows that wait to be summed. They are copies, since a loader may reuse its memory."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from rcgls_backends.dispatch import as_matrix
from rcgls_backends.interface.arrays import Array, Host, library
from rcgls_backends.interface.operator import Sparse
from rcgls_backends.interface.space import Space

from ..._direct.data import Data
from ..._direct.moments import Mean, Moments, moments_of
from ..._problems.targets import Targets
from .dense_rows import MOST_ROWS, buffer_height

#: The most batches that wait, since adding one costs more the more there are.
_MOST_BATCHES = 1024


class _Entries(NamedTuple):
    """A sparse matrix, as arrays of NumPy or CuPy."""

    rows: Any
    columns: Any
    values: Any
    shape: tuple[int, int]


class SparseRows(NamedTuple):
    """Batches, each as its matrix, its targets and its weights."""

    space: Space
    batches: tuple[tuple[_Entries, Array, Array], ...] = ()
    height: int = 0
    #: How many numbers they store.
    stored: int = 0

    def has_room_for(self, data: Data, rows: int) -> bool:
        """They may take as much memory as dense rows would. A longer sum would be less accurate."""
        size, count = data.matrix.shape[1], data.targets.count
        return (
            not data.is_dense
            and len(self.batches) < _MOST_BATCHES
            and self.height + rows <= MOST_ROWS
            and self.stored < buffer_height(self.space, size, count) * (size + count)
        )

    def plus(self, data: Data, rows: Host) -> SparseRows:
        """Append those rows of the data, which are in rising order."""
        space, is_whole = self.space, len(rows) == data.matrix.shape[0]
        entries = _entries_of(data.matrix if is_whole else data.matrix_rows(rows))
        targets = space.cast(space.take(data.targets.array, rows), space.dtype)
        weights = space.ones(len(rows)) if data.weights is None else space.take(data.weights, rows)
        stored = self.stored + 3 * len(entries.values) + len(rows) * data.targets.count
        batches = (*self.batches, (entries, targets, weights))
        return SparseRows(space, batches, self.height + len(rows), stored)

    def moments(self) -> Moments:
        space, (matrices, targets, weights) = self.space, zip(*self.batches, strict=True)
        joined = Targets(space.xp.concat(targets), space)
        return _sparse_moments(space, _stacked(space, matrices), joined, space.xp.concat(weights))


def _entries_of(matrix: Any) -> _Entries:
    assert isinstance(matrix, Sparse)
    space, shape = matrix.space, matrix.shape  # type: ignore[attr-defined]
    no_indices = space.xp.zeros(0, dtype=space.xp.int32)
    # The empty piece gives a matrix of zeros its arrays, and makes `concat` copy.
    pieces = [(no_indices, no_indices, space.zeros(0)), *matrix.coordinates()]
    rows, columns, values = (space.xp.concat(arrays) for arrays in zip(*pieces, strict=True))
    return _Entries(rows, columns, values, shape)


def _stacked(space: Space, parts: Sequence[Any]) -> _Entries:
    starts = np.cumsum([0, *(part.shape[0] for part in parts)]).tolist()
    return _Entries(
        space.xp.concat([part.rows + start for part, start in zip(parts, starts, strict=False)]),
        space.xp.concat([part.columns for part in parts]),
        space.xp.concat([part.values for part in parts]),
        (starts[-1], parts[0].shape[1]),
    )


def _sparse_data(entries: _Entries, targets: Targets, weights: Array | None) -> Data:
    rows, columns, values, shape = entries
    sparse = import_module("cupyx.scipy.sparse" if library(values) == "cupy" else "scipy.sparse")
    return Data(as_matrix(sparse.coo_array((values, (rows, columns)), shape)), targets, weights)


def _sparse_moments(
    space: Space, entries: _Entries, targets: Targets, weights: Array | None
) -> Moments:
    """Take the products about an origin, as for dense rows, while the matrix stays sparse.

    Only a column that is mostly nonzero can have a mean that is large beside its spread. Those
    columns are filled in and shifted, which at most doubles their entries.
    """
    xp, (height, size) = space.xp, entries.shape
    data = _sparse_data(entries, targets, weights)
    transposed = data.matrix.T
    assert isinstance(transposed, Sparse)
    full = np.flatnonzero(2 * transposed.row_lengths() > height)
    if not len(full):
        return moments_of(data, space.dtype)
    block = data.matrix.columns(full).dense_rows(slice(0, height))  # type: ignore[attr-defined]
    shift = Data(as_matrix(block), targets, weights).origin
    if shift is None:
        return moments_of(data, space.dtype)

    is_kept = xp.asarray(~np.isin(np.arange(size), full))[entries.columns]
    shifted = _Entries(
        xp.concat([entries.rows[is_kept], xp.arange(height * len(full)) // len(full)]),
        xp.concat([entries.columns[is_kept], xp.tile(xp.asarray(full), height)]),
        xp.concat([entries.values[is_kept], xp.reshape(block - shift, (-1,))]),
        entries.shape,
    )
    moments = moments_of(_sparse_data(shifted, targets, weights), space.dtype)
    origin = space.scatter_rows(shift[:, None], full, size)[:, 0]
    return replace(moments, mean=Mean(origin, moments.mean.value))
