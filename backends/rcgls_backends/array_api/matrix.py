"""A dense matrix multiplied through the array API alone."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from ..interface.arrays import Array, Host, scaled, spans
from ..interface.caching import cached_property
from ..interface.operator import Operator, Rates
from ..interface.space import Space

_BLOCK_ENTRIES = 1 << 20


class DenseMatrix(Operator):
    """A 2-D array. Narrower types are widened a block at a time, never whole."""

    def __init__(self, array: Array, space: Space, by_columns: bool = False) -> None:
        self.array, self.space, self.by_columns = array, space, by_columns
        self.shape = (int(array.shape[0]), int(array.shape[1]))
        self.entries = self.shape[0] * self.shape[1]
        self.dtype = answer_type(space, array.dtype)
        self.name = f"array_api ({type(array).__module__.split('.')[0]})"
        self.rates = Rates(flops_per_entry=100.0, block_size=max(1, self.shape[1] // 32))
        self.contiguous_blocks = not by_columns

    @cached_property
    def T(self) -> Self:
        return type(self)(self.array.T, self.space, not self.by_columns)

    def _slabs(self) -> Iterator[tuple[slice, Array]]:
        """Yield widened blocks of the stored lines, which are rows unless `by_columns`."""
        stored = self.array.T if self.by_columns else self.array
        for span in spans(stored.shape[0], max(1, _BLOCK_ENTRIES // stored.shape[1])):
            yield span, self.space.cast(stored[span, :], self.space.dtype)

    def matmul(self, v: Array) -> Array:
        if self.array.dtype == self.space.dtype:
            return self.array @ v
        if not self.by_columns:
            stacked: Array = self.space.xp.concat([slab @ v for _, slab in self._slabs()])
            return stacked
        total = self.space.zeros(self.shape[0], v.shape[1])
        for span, slab in self._slabs():
            total += slab.T @ v[span, :]
        return total

    def column_squares(self, weights: Array | None) -> Array:
        space = self.space
        if self.by_columns:
            sums = [space.dot(scaled(weights, slab.T), slab.T) for _, slab in self._slabs()]
            joined: Array = space.xp.concat(sums)
            return joined
        total = space.zeros(self.shape[1])
        for span, slab in self._slabs():
            total += space.dot(scaled(None if weights is None else weights[span], slab), slab)
        return total

    def dense_rows(self, span: slice) -> Array:
        return self.array[span, :]

    def submatrix(self, indices: Host) -> Array:
        if is_run(indices):
            span = slice(int(indices[0]), int(indices[-1]) + 1)
            return self.array[span, span]
        where = self.space.xp.asarray(indices, device=self.space.device)
        if self.by_columns:
            return self.array.T[where[:, None], where[None, :]].T
        return self.array[where[:, None], where[None, :]]

    def columns(self, indices: Host) -> Operator:
        if is_run(indices):
            block = self.array[:, int(indices[0]) : int(indices[-1]) + 1]
        elif self.by_columns:
            block = self.space.take(self.array.T, indices).T
        else:
            block = self.space.take(self.array, indices, axis=1)
        return type(self)(block, self.space, self.by_columns)


def is_run(indices: Host) -> bool:
    """Tell whether each index follows the one before, so that a slice can stand for them."""
    return bool(np.all(np.diff(indices) == 1))


def answer_type(space: Space, stored: Any) -> Any:
    """Return float32 for float32 and narrower floats, and float64 for the rest."""
    xp = space.xp
    narrow = xp.isdtype(stored, "real floating") and xp.finfo(stored).bits <= 32
    return xp.float32 if narrow else space.dtype
