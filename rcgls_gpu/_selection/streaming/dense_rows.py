"""Dense rows that wait to be summed. They are copies, since a loader may reuse its memory."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rcgls_backends.dispatch import as_matrix
from rcgls_backends.interface.arrays import Array, Host, library
from rcgls_backends.interface.space import Space

from ..._direct.data import Data
from ..._direct.moments import Moments, moments_of
from ..._problems.targets import Targets

#: Forming and merging moments takes several passes over a Gram matrix, however few the rows are.
#: So rows wait until there are this many times as many as columns, or `_TALL`.
_ASPECT, _TALL = 8, 8192
#: Narrow rows wait until they fill one of the space's blocks, or until there are this many.
MOST_ROWS = 16384


def buffer_height(space: Space, size: int, targets: int) -> int:
    """Return how many rows of that size wait together."""
    filling_a_block = min(space.block_entries // (size + targets), MOST_ROWS)
    return max(min(_ASPECT * size, _TALL), filling_a_block)


@dataclass
class _Buffer:
    """Rows are only ever appended, so that several `DenseRows` can share one."""

    matrix: Any
    targets: Targets
    weights: Any
    filled: int = 0


class DenseRows(NamedTuple):
    """The first `height` rows of a buffer."""

    buffer: _Buffer
    height: int = 0
    is_weighted: bool = False

    @staticmethod
    def should_wait(data: Data, rows: int) -> bool:
        """Tell whether that many rows would leave room for more. JAX's arrays cannot be filled."""
        height = buffer_height(data.space, data.matrix.shape[1], data.targets.count)
        return 2 * rows <= height and not library(data.targets.array).startswith("jax")

    @classmethod
    def empty(cls, data: Data) -> DenseRows:
        """Return room for rows like the data's."""
        space, size, count = data.space, data.matrix.shape[1], data.targets.count
        height = buffer_height(space, size, count)
        matrix = space.xp.empty((height, size), dtype=data.matrix.dtype, device=space.device)
        targets = space.xp.empty((height, count), dtype=_target_type(data), device=space.device)
        return cls(_Buffer(matrix, type(data.targets)(targets, space), space.ones(height)))

    def has_room_for(self, data: Data, rows: int) -> bool:
        buffer = self.buffer
        return (
            data.is_dense
            and buffer.filled == self.height  # Or else a copy of the model has appended its own.
            and self.height + rows <= buffer.matrix.shape[0]
            and buffer.matrix.dtype == data.matrix.dtype
            and buffer.targets.array.dtype == _target_type(data)
        )

    def plus(self, data: Data, rows: Host) -> DenseRows:
        """Append those rows of the data, which are in rising order."""
        space, buffer = data.space, self.buffer
        buffer.filled += len(rows)
        span = slice(self.height, buffer.filled)
        matrix = data.dense_rows(slice(0, data.matrix.shape[0]))
        pairs = [(buffer.matrix, matrix), (buffer.targets.array, data.targets.array)]
        if data.weights is not None:
            pairs.append((buffer.weights, data.weights))
        for destination, source in pairs:
            destination[span, ...] = space.cast(_chosen(space, source, rows), destination.dtype)
        return DenseRows(buffer, span.stop, self.is_weighted or data.weights is not None)

    def moments(self) -> Moments:
        buffer, span = self.buffer, slice(0, self.height)
        targets = buffer.targets.rows(np.arange(self.height))
        weights = buffer.weights[span] if self.is_weighted else None
        data = Data(as_matrix(buffer.matrix[span, :]), targets, weights)
        return moments_of(data, data.space.dtype)


def _target_type(data: Data) -> Any:
    float32 = data.space.xp.float32
    return float32 if data.targets.array.dtype == float32 else data.space.dtype


def _chosen(space: Space, array: Array, rows: Host) -> Array:
    """Return those rows, as a view if they are evenly spaced, as they are when rows take turns."""
    step = int(rows[1] - rows[0]) if len(rows) > 1 else 1
    if len(rows) <= 2 or (np.diff(rows) == step).all():
        return array[int(rows[0]) : int(rows[-1]) + 1 : step, ...]
    return space.take(array, rows)
