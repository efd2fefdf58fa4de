"""Checks and re-ordering of compressed sparse storage."""

from __future__ import annotations

from typing import Any

from ...protocol import Host
from .base import kernel, prefetch, span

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
