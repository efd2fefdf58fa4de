"""Private copies of batches, and the moments of several of them together."""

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
from ..._direct.moments import Mean, Moments, merged, moments_of
from ..._problems.targets import Targets


class _Entries(NamedTuple):
    """A sparse matrix, as arrays of NumPy or CuPy."""

    rows: Any
    columns: Any
    values: Any
    shape: tuple[int, int]


class Batch(NamedTuple):
    """Rows in memory of our own, since a data loader may write over the caller's."""

    matrix: Array | _Entries
    targets: Array
    weights: Array | None

    @classmethod
    def of(cls, data: Data, rows: Host) -> Batch:
        """Copy those rows, which are distinct and in order."""
        space, is_whole = data.space, len(rows) == data.matrix.shape[0]

        def copied(array: Array) -> Array:
            return space.copy(array) if is_whole else space.take(array, rows)

        everything = slice(0, data.matrix.shape[0])
        matrix: Array | _Entries
        if data.is_dense:
            matrix = space.cast(copied(data.dense_rows(everything)), data.matrix.dtype)
        else:
            matrix = _entries_of(data.matrix if is_whole else data.matrix_rows(rows))
        targets = copied(data.targets.stored_rows(everything))
        if targets.dtype != space.xp.float32:
            targets = space.cast(targets, space.dtype)
        return cls(matrix, targets, None if data.weights is None else copied(data.weights))

    @property
    def entries(self) -> int:
        """How many numbers it stores."""
        (rows, count), matrix = self.targets.shape, self.matrix
        stored = 3 * len(matrix.values) if isinstance(matrix, _Entries) else rows * matrix.shape[1]
        return stored + rows * count


def moments_of_batches(space: Space, batches: Sequence[Batch]) -> Moments:
    """Return the moments of all the batches' rows."""
    dense = [batch for batch in batches if not isinstance(batch.matrix, _Entries)]
    sparse = [batch for batch in batches if isinstance(batch.matrix, _Entries)]
    parts = []
    if dense:
        matrix = as_matrix(_joined(space, [batch.matrix for batch in dense]))
        parts.append(moments_of(Data(matrix, *_targets_and_weights(space, dense)), space.dtype))
    if sparse:
        entries = _stacked(space, [batch.matrix for batch in sparse])
        parts.append(_sparse_moments(space, entries, *_targets_and_weights(space, sparse)))
    return merged(parts)


def _joined(space: Space, arrays: Sequence[Any]) -> Any:
    return arrays[0] if len(arrays) == 1 else space.xp.concat(list(arrays))


def _targets_and_weights(space: Space, batches: list[Batch]) -> tuple[Targets, Array | None]:
    targets = Targets(_joined(space, [batch.targets for batch in batches]), space)
    if all(batch.weights is None for batch in batches):
        return targets, None
    weights = [
        space.ones(batch.targets.shape[0]) if batch.weights is None else batch.weights
        for batch in batches
    ]
    return targets, _joined(space, weights)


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
        _joined(space, [part.rows + start for part, start in zip(parts, starts, strict=False)]),
        _joined(space, [part.columns for part in parts]),
        _joined(space, [part.values for part in parts]),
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
