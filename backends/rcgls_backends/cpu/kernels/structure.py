"""Checks and re-ordering of compressed sparse storage."""

from __future__ import annotations

from typing import Any

from ...interface.arrays import Host
from .base import entry, kernel, prefetch, span

SOUND, REPEATED, OUT_OF_RANGE = 0, 1, 2


@kernel
def inspect(store: Any, first: int, last: int, marks: Host) -> int:
    """Report the worst fault of these lines. `marks` has a -1 for each valid index."""
    indices, verdict = store[1], SOUND
    for j in range(first, last):
        start, stop = span(store, j)
        line = indices[start:stop]
        disorder = 0
        for p in range(len(line) - 1):
            disorder += line[p] >= line[p + 1]
        if disorder == 0:
            if len(line) and line[len(line) - 1] >= len(marks):
                return OUT_OF_RANGE
            continue
        for p in range(len(line)):
            i = line[p]
            if i >= len(marks):
                return OUT_OF_RANGE
            if marks[i] == j:
                verdict = REPEATED
            marks[i] = j
    return verdict


@kernel
def count(store: Any, first: int, last: int, counts: Host) -> None:
    """Count how often each index occurs in these lines."""
    for p in range(store[2][first], store[2][last]):
        counts[store[1][p]] += 1


@kernel
def place(store: Any, first: int, last: int, cursors: Host, data: Host, indices: Host) -> None:
    """Write these lines' entries into the transpose, each at its index's cursor."""
    for j in range(first, last):
        start, stop = span(store, j)
        for p in range(start, stop):
            i = store[1][p]
            position = cursors[i]
            cursors[i] += 1
            data[position] = store[0][p]
            indices[position] = j
            # There are too many cursors for the hardware to follow.
            prefetch(data, position + 2)
            prefetch(indices, position + 2)


@kernel
def compact(
    store: Any, first: int, last: int, places: Host, shared: int, data: Host, indices: Host
) -> None:
    """Copy these lines, moving each index to its place, or if that is `shared`, to the line's own.

    One of a line's own entries takes the norm of them all, and the rest stay as zeros.
    """
    for j in range(first, last):
        start, stop = span(store, j)
        total, lone = 0.0, stop
        for p in range(start, stop):
            i, value = entry(store, j, p)
            indices[p], data[p] = places[i], value
            if places[i] == shared:
                total, lone = total + value * value, p
                indices[p], data[p] = shared + j, 0.0
        if lone < stop:
            data[lone] = total**0.5
