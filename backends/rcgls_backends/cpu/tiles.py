"""Share the targets of a kernel call among threads, in the widths that are compiled."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..interface.arrays import Array, Host
from .threads import even_spans

_WIDTHS = (1, 4, 8, 12)


class Tile(NamedTuple):
    """A range of targets, padded with zeros to a compiled width."""

    targets: slice
    #: A tuple as long as the width; see `kernels.lanes`.
    like: tuple[int, ...]

    def zeros(self, length: int) -> Host:
        return np.zeros((length, len(self.like)))

    def pack(self, x: Array) -> Host:
        """Return this tile's columns of x as the kernels want them."""
        part = np.asarray(x)[:, self.targets]
        if part.shape[1] == len(self.like) and part.flags.carray:
            return part
        packed = self.zeros(x.shape[0])
        _copy_rows(part, packed[:, : part.shape[1]])
        return packed

    def unpack(self, packed: Host) -> Host:
        """Return the columns that are not padding."""
        return packed[:, : self.targets.stop - self.targets.start]


def tiles(targets: int, threads: int) -> list[Tile]:
    """Cut the targets into tiles, a multiple of `threads` of them if there are enough."""
    count = min(targets, threads * -(-targets // (threads * _WIDTHS[-1])))
    width = next(width for width in _WIDTHS if width * count >= targets)
    return [Tile(slice(*span), (0,) * width) for span in even_spans(targets, count)]


def join(parts: Sequence[Host]) -> Host:
    """Put the unpacked tiles side by side."""
    if len(parts) == 1:
        return np.ascontiguousarray(parts[0])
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
