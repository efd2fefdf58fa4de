"""Share the targets of a kernel call among threads, in the widths that are compiled."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..interface.arrays import Array, Host
from .threads import even_spans, run

#: `with_lanes`, in lanes.h, has the same.
_WIDTHS = (1, 4, 8, 12)


class Tile(NamedTuple):
    """A range of targets, padded with zeros to a compiled width."""

    targets: slice
    width: int

    def zeros(self, length: int) -> Host:
        return np.zeros((length, self.width))

    def pack(self, x: Array) -> Host:
        """Return this tile's columns of x, C-ordered and padded."""
        part = np.asarray(x)[:, self.targets]
        if part.shape[1] == self.width and part.flags.c_contiguous:
            return part
        packed = self.zeros(x.shape[0])
        _copy_rows(part, packed[:, : part.shape[1]])
        return packed

    def unpack(self, packed: Host) -> Host:
        """Return the columns that are not padding."""
        count = self.targets.stop - self.targets.start
        return packed if count == self.width else packed[:, :count]


@lru_cache(64)
def tiles(targets: int, threads: int) -> tuple[Tile, ...]:
    """Cut the targets into tiles, a multiple of `threads` of them if there are enough."""
    count = min(targets, threads * math.ceil(targets / (threads * _WIDTHS[-1])))
    width = next(width for width in _WIDTHS if width * count >= targets)
    return tuple(Tile(slice(*span), width) for span in even_spans(targets, count))


def by_tiles(
    task: Callable[[Tile], Sequence[Host]], parts: Sequence[Tile], threads: int
) -> list[Host]:
    """Run a task on each tile, and return its arrays for all the targets."""
    if len(parts) == 1:
        return [np.ascontiguousarray(parts[0].unpack(array)) for array in task(parts[0])]
    results = run(lambda tile: [tile.unpack(array) for array in task(tile)], parts, threads)
    return [_join(arrays) for arrays in zip(*results, strict=True)]


def _join(parts: Sequence[Host]) -> Host:
    """Put the unpacked tiles side by side."""
    ends = np.cumsum([part.shape[1] for part in parts])
    whole = np.empty((len(parts[0]), ends[-1]))
    for part, end in zip(parts, ends, strict=True):
        _copy_rows(part, whole[:, end - part.shape[1] : end])
    return whole


def _copy_rows(source: Host, target: Host) -> None:
    """Copy each short row as one item, which spares NumPy a loop for each."""
    if source.size and source.dtype == target.dtype and source.strides[1] == source.itemsize:
        source, target = (x.view(f"V{x[0].nbytes}") for x in (source, target))
    target[...] = source
