"""The caller's right-hand sides, left where they are and brought over a batch at a time."""

from __future__ import annotations

from typing import Any

import numpy as np

from rcgls_backends.array_api.matrix import is_run
from rcgls_backends.interface.arrays import Array, Host
from rcgls_backends.interface.operator import Operator
from rcgls_backends.interface.space import Space


class Targets:
    """A 2-D array on the host or in `space`, followed by `padding` rows of zeros."""

    def __init__(self, array: Any, space: Space, padding: int = 0) -> None:
        self.array, self.space, self.padding = array, space, padding
        self.count: int = array.shape[1]
        self._resident = space.holds(array)

    @property
    def nbytes(self) -> int:
        width = 4 if "32" in str(self.array.dtype) else 8
        return int(width * self.array.shape[0] * self.count)

    def block(self, rows: slice | Host, columns: Host, dtype: Any) -> Array:
        """Return some of the array in that float type, perhaps as a view of the caller's."""
        space, part = self.space, self.array
        take: Any = space.take if self._resident else np.take
        if isinstance(rows, slice):
            part = part[rows, :]
        if is_run(columns):
            part = part[:, int(columns[0]) : int(columns[-1]) + 1]
        if not isinstance(rows, slice):
            part = take(part, rows, axis=0) if self._resident else part[rows]
        if not is_run(columns):
            part = take(part, columns, axis=1)
        return space.cast(part, dtype) if self._resident else space.asarray(part, dtype)

    def stored_rows(self, span: slice) -> Array:
        """Return those rows in the space, in float32 if they are stored so."""
        space, part = self.space, self.array[span, :]
        if self._resident:
            return part  # type: ignore[no-any-return]
        return space.asarray(part, space.xp.float32 if part.dtype == np.float32 else None)

    def rows(self, indices: Host) -> Targets:
        """Return the targets of those rows."""
        if is_run(indices):
            return type(self)(self.array[int(indices[0]) : int(indices[-1]) + 1, :], self.space)
        part = self.space.take(self.array, indices) if self._resident else self.array[indices]
        return type(self)(part, self.space)

    def columns(self, indices: Host) -> Array:
        """Return those targets in float64."""
        space = self.space
        whole = self.block(slice(None), indices, space.dtype)
        if self.padding:
            whole = space.xp.concat([whole, space.zeros(self.padding, len(indices))])
        return whole


class ClassTargets(Targets):
    """A column for each class. Every row is -1, but for a single 1."""


def block_entries(matrix: Operator, targets: Targets) -> int:
    """Return the size of a float64 block that is small beside the data, and quick to multiply."""
    stored = matrix.entries * (8 if matrix.dtype == matrix.space.dtype else 4) + targets.nbytes
    return int(np.clip(stored // 64, 1 << 16, 1 << 21))
