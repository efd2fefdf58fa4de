"""What is kept of the rows so far. A stream never changes, so a failed batch leaves no trace."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rcgls_backends.cpu.space import CpuSpace
from rcgls_backends.interface.arrays import Array, Host, to_host
from rcgls_backends.interface.memory import capacity
from rcgls_backends.interface.operator import columns_of
from rcgls_backends.interface.space import Space

from ..._direct.data import Data
from ..._direct.moments import Moments, merged, moments_of
from ..._problems.inputs import to_space
from .dense_rows import DenseRows, buffer_height
from .sparse_rows import SparseRows

#: The Gram matrices that a merge or a solve holds at once, besides those of the folds.
_WORKING_COPIES = 5


@dataclass(frozen=True)
class Fold:
    """Some rows, as their moments and as the batches that are not yet among those."""

    rows: int = 0
    weight: float = 0.0
    moments: Moments | None = None
    waiting: DenseRows | SparseRows | None = None

    def with_rows(self, data: Data, rows: Host) -> Fold:
        """Return the fold with those rows of the data added."""
        space, weight = data.space, float(len(rows))
        if data.weights is not None:
            weight = float(space.xp.sum(space.take(data.weights, rows)))
        grown = replace(self, rows=self.rows + len(rows), weight=self.weight + weight)
        if weight == 0:
            return grown
        is_large = data.is_dense and not DenseRows.should_wait(data, len(rows))
        if is_large or data.matrix.rates.partitions:
            some = data if len(rows) == data.matrix.shape[0] else data.rows(rows)
            return grown._with_moments(moments_of(some, space.dtype))
        waiting = self.waiting
        if waiting is None or not waiting.has_room_for(data, len(rows)):
            grown = grown.summed()
            waiting = DenseRows.empty(data) if data.is_dense else SparseRows(space)
        return replace(grown, waiting=waiting.plus(data, rows))

    def summed(self) -> Fold:
        """Return the fold with no batch waiting."""
        if self.waiting is None:
            return self
        return replace(self, waiting=None)._with_moments(self.waiting.moments())

    def plus(self, other: Fold) -> Fold:
        """Return the fold with the rows of another, which has no batch waiting."""
        grown = replace(self, rows=self.rows + other.rows, weight=self.weight + other.weight)
        return grown if other.moments is None else grown._with_moments(other.moments)

    def converted(self, convert: Callable[[Any], Array]) -> Fold:
        """Return a fold that has no batch waiting, with its arrays converted."""
        if self.moments is None:
            return self
        return replace(self, moments=self.moments.converted(convert))

    def _with_moments(self, moments: Moments) -> Fold:
        whole = moments if self.moments is None else merged([self.moments, moments])
        return replace(self, moments=whole)


@dataclass(frozen=True)
class Stream:
    """The folds, whose arrays are all in `space`. A fit with a given alpha has one fold."""

    space: Space
    folds: tuple[Fold, ...]

    @classmethod
    def empty(cls, folds: int) -> Stream:
        return cls(CpuSpace(), (Fold(),) * folds)

    @property
    def rows(self) -> int:
        return sum(fold.rows for fold in self.folds)

    def with_batch(self, data: Data, folds: Host | None) -> Stream:
        """Add each row to its fold, or with None in turn. The targets must be on the device."""
        height, count = data.matrix.shape[0], len(self.folds)
        if self.rows == 0 or not _is_same(self.space, data.space):
            check_memory(data.space, data.matrix.shape[1], data.targets.count, count)
        _check_range(data)
        stream = self.moved_to(data.space)
        if folds is None:
            folds = (self.rows + np.arange(height)) % count
        grown = list(stream.folds)
        for number in np.flatnonzero(np.bincount(folds)):
            grown[number] = grown[number].with_rows(data, np.flatnonzero(folds == number))
        return Stream(stream.space, tuple(grown))

    def plus(self, other: Stream) -> Stream:
        """Add another stream's rows, fold by fold."""
        theirs = other.summed().moved_to(self.space).folds
        with self.space.active():
            return Stream(self.space, tuple(map(Fold.plus, self.folds, theirs)))

    def summed(self) -> Stream:
        """Return the stream with no batch waiting."""
        with self.space.active(), np.errstate(all="ignore"):
            return Stream(self.space, tuple(fold.summed() for fold in self.folds))

    def moved_to(self, space: Space) -> Stream:
        if _is_same(self.space, space):
            return self
        folds = self.summed().folds
        with space.active():
            return Stream(space, tuple(f.converted(lambda x: to_space(x, space)) for f in folds))

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds moments alone, on the host, so that it resumes on any device."""
        return {"folds": tuple(fold.converted(to_host) for fold in self.summed().folds)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, space=CpuSpace())


def check_memory(space: Space, size: int, targets: int, folds: int) -> None:
    """Refuse a stream whose moments, and the work on them, would not fit on the device."""
    waiting = 2 * folds * buffer_height(space, size, targets) * (size + targets)
    needed = 8 * ((folds + _WORKING_COPIES) * size * (size + targets) + waiting)
    available = capacity(space)
    if needed > available:
        fewer = "fewer columns" if folds == 1 else "fewer columns or folds"
        raise MemoryError(
            f"partial_fit keeps the products of all pairs of columns. For {size:,} columns and "
            f"{targets:,} targets that needs {needed / 1e9:,.1f} GB, and there are "
            f"{available / 1e9:,.1f} GB. Use {fewer}, or call fit on all the rows, as a sparse "
            "matrix, a memory map or a Dask array."
        )


def _is_same(one: Space, other: Space) -> bool:
    return one.xp is other.xp and bool(one.device == other.device)


def _check_range(data: Data) -> None:
    """Refuse a batch now if it would spoil the moments later."""
    space, weights = data.space, data.weights
    if not math.isfinite(float(space.xp.sum(columns_of(data.matrix).column_squares(weights)))):
        raise ValueError(
            "X contains NaN, infinity or entries whose squares overflow; "
            "drop or fill those entries, or change X's units."
        )
    targets = data.targets.array
    if targets.dtype == space.dtype:  # The squares of narrower types cannot overflow in float64.
        largest = float(space.xp.max(space.xp.abs(targets)))
        if not math.isfinite(data.weight * largest * largest):
            raise ValueError("y has entries whose squares overflow; change y's units.")
