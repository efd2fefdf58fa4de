"""A dense matrix multiplied through the array API alone."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ..protocol import Array, Host, Matrix, Traits, scaled
from .space import Space

_BLOCK_ENTRIES = 1 << 20


class DenseMatrix(Matrix):
    """A 2-D array. Narrower types are widened a block at a time, never whole."""

    sparse = False

    def __init__(self, array: Array, space: Space, transposed: bool = False) -> None:
        self.array = array
        self.space = space
        self.shape = (int(array.shape[0]), int(array.shape[1]))
        self.entries = self.shape[0] * self.shape[1]
        self.dtype = answer_type(space, array.dtype)
        self.name = f"array_api ({type(array).__module__.split('.')[0]})"
        self.by_columns = False
        self.traits = Traits(flops_per_entry=100.0, block_size=max(1, self.shape[1] // 32))
        self._transposed = transposed

    @cached_property
    def T(self) -> DenseMatrix:
        return self._like(self.array.T, not self._transposed)

    def _like(self, array: Array, transposed: bool) -> DenseMatrix:
        return type(self)(array, self.space, transposed)

    def _slabs(self) -> Iterator[tuple[slice, Array]]:
        """Yield widened blocks of the stored rows, which are columns of a transpose."""
        stored = self.array.T if self._transposed else self.array
        height = max(1, _BLOCK_ENTRIES // stored.shape[1])
        for start in range(0, stored.shape[0], height):
            span = slice(start, min(start + height, stored.shape[0]))
            yield span, self.space.cast(stored[span, :], self.space.dtype)

    def matmul(self, v: Array) -> Array:
        if self.array.dtype == self.space.dtype:
            return self.array @ v
        if self._transposed:
            return sum(slab.T @ v[span, :] for span, slab in self._slabs())
        return self.space.xp.concat([slab @ v for _, slab in self._slabs()])

    def column_squares(self, weights: Array | None) -> Array:
        xp = self.space.xp
        if self._transposed:
            return xp.concat(
                [xp.sum(scaled(weights, slab.T**2), axis=0) for _, slab in self._slabs()]
            )
        return sum(
            xp.sum(scaled(None if weights is None else weights[span], slab**2), axis=0)
            for span, slab in self._slabs()
        )

    def dense_rows(self, start: int, stop: int) -> Array:
        return self.array[start:stop, :]

    def columns(self, indices: Host) -> Matrix:
        if np.all(np.diff(indices) == 1):
            block = self.array[:, int(indices[0]) : int(indices[-1]) + 1]
        elif self._transposed:
            block = self.space.take(self.array.T, indices).T
        else:
            block = self.space.take(self.array, indices, axis=1)
        return self._like(block, self._transposed)


def float_type(dtype: np.dtype[Any]) -> type:
    """Return `answer_type` for a NumPy or CuPy dtype."""
    return np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64


def answer_type(space: Space, stored: Any) -> Any:
    """Return float32 for float32 and narrower floats, and the working type for the rest."""
    xp = space.xp
    narrow = xp.isdtype(stored, "real floating") and xp.finfo(stored).bits <= 32
    return xp.float32 if narrow else space.dtype
