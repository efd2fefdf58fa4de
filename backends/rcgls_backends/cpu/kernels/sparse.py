"""Products with a range of sparse lines.

Lines are read in pieces of a fixed length and then a short tail. The compiler unrolls both,
where it would wrap a plain loop in a vector prologue that costs more than a short line does.
Starting at ``max(first, 0)`` spares it the tests for negative indices.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...interface.arrays import Host
from .base import entry, inline, kernel, span
from .gathers import add_eight, dot_of_eight
from .lanes import fma, load, save, zero
from .products import settle

#: Entries in a cache line of values.
PIECE = np.uint64(8)


@inline
def pieces(store: Any, j: int) -> tuple[Any, Any, Any]:
    """Return where line j starts, where its whole pieces end, and the length of its tail."""
    start, stop = span(store, j)
    tail = (stop - start) % PIECE
    return start, stop - tail, tail


@inline
def piece_dot(store: Any, start: Any, length: Any, x: Host, total: Any, like: Any) -> Any:
    """Return `total` plus the product with x of at most a piece."""
    if len(like) == 1 and length == PIECE:
        return total + dot_of_eight(store, start, x)
    own = zero(like)
    for offset in range(PIECE):
        if offset == length:
            break
        i, value = entry(store, 0, start + offset)
        own = fma(value, load(x, i, like), own)
    return fma(1.0, own, total)


@inline
def piece_add(
    store: Any, start: Any, length: Any, weights: Any, amount: Any, out: Host, like: Any
) -> None:
    """Add `amount` times at most a piece to out, weighted unless weights is None."""
    if len(like) == 1 and length == PIECE:
        add_eight(store, start, weights, amount, out)
        return
    for offset in range(PIECE):
        if offset == length:
            break
        i, value = entry(store, 0, start + offset)
        weighted = value if weights is None else value * weights[i]
        save(out, i, fma(weighted, amount, load(out, i, like)))


@inline
def _dot(store: Any, j: int, x: Host, like: Any) -> Any:
    (start, whole, tail), total = pieces(store, j), zero(like)
    while start < whole:
        total = piece_dot(store, start, PIECE, x, total, like)
        start += PIECE
    return piece_dot(store, whole, tail, x, total, like)


@inline
def _add(store: Any, j: int, amount: Any, out: Host, like: Any) -> None:
    start, whole, tail = pieces(store, j)
    while start < whole:
        piece_add(store, start, PIECE, None, amount, out, like)
        start += PIECE
    piece_add(store, whole, tail, None, amount, out, like)


@kernel
def gather(store: Any, first: int, last: int, x: Host, out: Host, like: Any) -> None:
    """Set ``out[j]`` to line j's product with x."""
    for j in range(max(first, 0), last):
        save(out, j, _dot(store, j, x, like))


@kernel
def scatter(store: Any, first: int, last: int, x: Host, out: Host, like: Any) -> None:
    """Add ``x[j]`` times line j to out."""
    for j in range(max(first, 0), last):
        _add(store, j, load(x, j, like), out, like)


@kernel
def normal(
    store: Any, first: int, last: int, z: Host, scale: Host, t: Host, r: Host, out: Host, like: Any
) -> None:
    """Set ``r = t - scale * (lines @ z)``, and add ``scale * r`` times the lines to out."""
    for j in range(max(first, 0), last):
        _add(store, j, settle(j, _dot(store, j, z, like), scale, t, r, like), out, like)


@kernel
def squares_along(store: Any, first: int, last: int, weights: Host, out: Host) -> None:
    """Set ``out[j]`` to line j's sum of squares, weighted unless weights is empty."""
    for j in range(first, last):
        total = 0.0
        start, stop = span(store, j)
        for p in range(start, stop):
            i, value = entry(store, j, p)
            total += value * value * (weights[i] if len(weights) else 1.0)
        out[j] = total


@kernel
def squares_across(store: Any, first: int, last: int, weights: Host, out: Host) -> None:
    """Add the squares of each line to out, weighted unless weights is empty."""
    for j in range(first, last):
        weight = weights[j] if len(weights) else 1.0
        start, stop = span(store, j)
        for p in range(start, stop):
            i, value = entry(store, j, p)
            out[i] += value * value * weight


@kernel
def outer_products(store: Any, first: int, last: int, weights: Host, out: Host) -> None:
    """Add each sparse line's weighted outer product to the upper triangle of out."""
    for j in range(first, last):
        start, stop = span(store, j)
        for p in range(start, stop):
            a, value = entry(store, j, p)
            value *= weights[j] if len(weights) else 1.0
            for q in range(p, stop):
                b, other = entry(store, j, q)
                out[min(a, b), max(a, b)] += value * other
