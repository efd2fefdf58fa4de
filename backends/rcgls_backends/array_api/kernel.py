"""Kernel matrices, evaluated a tile at a time and never stored whole."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ..interface.arrays import Array, Host, spans
from ..interface.operator import Operator, Rates
from ..interface.space import Space

#: Returns the dense block for the rows and the columns with these indices.
Evaluate = Callable[[Host, Host], Array]
#: A tile's side on a CPU, where it must stay in the cache, and on other devices.
_TILE, _DEVICE_TILE = 256, 4096


class KernelMatrix(Operator):
    """Some rows and columns of a symmetric matrix that `evaluate` defines."""

    name = "kernel"
    by_columns = True
    rates = Rates(flops_per_entry=200.0, block_size=512)
    is_stored = False

    def __init__(
        self, space: Space, evaluate: Evaluate, rows: Host, columns: Host, dtype: Any, tile: int
    ) -> None:
        self.space, self.evaluate, self.dtype, self.tile = space, evaluate, dtype, tile
        self._rows, self._columns = rows, columns
        self.shape, self.entries = (len(rows), len(columns)), len(rows) * len(columns)

    @classmethod
    def whole(
        cls, space: Space, evaluate: Evaluate, shape: tuple[int, int], features: int
    ) -> KernelMatrix:
        """Return all of a kernel matrix, for points with that many features."""
        # The longer the products behind each entry, the larger a tile must be to run at full rate.
        tile = _TILE * (1 if features < 64 else 4) if space.device == "cpu" else _DEVICE_TILE
        matrix = cls(space, evaluate, np.arange(shape[0]), np.arange(shape[1]), space.dtype, tile)
        matrix.rates = matrix.rates._replace(flops_per_entry=100.0 + 2 * min(features, 2000))
        return matrix

    def stored(self, report: Callable[[float], None]) -> Array:
        """Return a symmetric matrix as an array, evaluating each pair of points once."""
        space, parts = self.space, spans(self.shape[0], self.tile)
        whole = space.xp.empty(self.shape, dtype=space.dtype, device=space.device)

        def fill(pair: tuple[slice, slice]) -> None:
            block = self.evaluate(self._rows[pair[0]], self._columns[pair[1]])
            whole[pair], whole[pair[::-1]] = block, block.T

        pairs = list(combinations_with_replacement(parts, 2))
        for share in spans(len(pairs), max(64, len(pairs) // 20)):
            space.map(fill, pairs[share])
            report(share.stop / len(pairs))
        array: Array = whole
        return array

    def _part(self, rows: Host, columns: Host) -> KernelMatrix:
        return KernelMatrix(self.space, self.evaluate, rows, columns, self.dtype, self.tile)

    @cached_property
    def T(self) -> KernelMatrix:
        return self._part(self._columns, self._rows)

    def matmul(self, v: Array) -> Array:
        across = spans(self.shape[1], self.tile)

        def band(down: slice) -> Array:
            total = self.space.zeros(down.stop - down.start, v.shape[1])
            for span in across:
                total += self.evaluate(self._rows[down], self._columns[span]) @ v[span, :]
            return total

        product: Array = self.space.xp.concat(self.space.map(band, spans(self.shape[0], self.tile)))
        return product

    @property
    def terms(self) -> int:
        return min(self.shape[1], self.tile + self.shape[1] // self.tile)

    def dense_rows(self, span: slice) -> Array:
        return self.evaluate(self._rows[span], self._columns)

    def submatrix(self, indices: Host) -> Array:
        return self.evaluate(self._rows[indices], self._columns[indices])

    def columns(self, indices: Host) -> Operator:
        return self._part(self._rows, self._columns[indices])

    def column_squares(self, weights: Array | None) -> Array:
        squared = self._part(self._columns, self._rows)
        squared.evaluate = lambda rows, columns: self.evaluate(rows, columns) ** 2
        weights = self.space.zeros(self.shape[0]) + 1.0 if weights is None else weights
        return squared.matmul(weights[:, None])[:, 0]
