"""Products with a range of dense lines, read four at a time from four places.

One stream leaves the memory bus half idle, and one running sum waits on itself.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...interface.arrays import Host
from .base import inline, kernel
from .lanes import fma, load, save, zero
from .products import settle

_ONES = (1.0, 1.0, 1.0, 1.0)


@inline
def _four(j: int, stride: int, last: int) -> tuple[int, int, int, int]:
    """Return a line from each quarter. Where one has run out, j stands in."""
    b, c, d = j + stride, j + 2 * stride, j + 3 * stride
    return j, b if b < last else j, c if c < last else j, d if d < last else j


@inline
def _once(lines: Any, amounts: Any, like: Any) -> Any:
    """Return the amounts, with zero for a line that only stands in."""
    return (
        amounts[0],
        amounts[1] if lines[1] != lines[0] else zero(like),
        amounts[2] if lines[2] != lines[0] else zero(like),
        amounts[3] if lines[3] != lines[0] else zero(like),
    )


@inline
def _with_products(store: Host, lines: Any, p: Any, x: Any, totals: Any) -> Any:
    return (
        fma(np.float64(store[lines[0], p]), x, totals[0]),
        fma(np.float64(store[lines[1], p]), x, totals[1]),
        fma(np.float64(store[lines[2], p]), x, totals[2]),
        fma(np.float64(store[lines[3], p]), x, totals[3]),
    )


@inline
def _with_lines(store: Host, lines: Any, p: Any, amounts: Any, y: Any) -> Any:
    for h in range(4):
        y = fma(np.float64(store[lines[h], p]), amounts[h], y)
    return y


@kernel
def gather(store: Host, first: int, last: int, x: Host, out: Host, like: Any) -> None:
    """Set ``out[j]`` to line j's product with x."""
    stride, nothing = (last - first + 3) // 4, zero(like)
    for j in range(first, first + stride):
        lines, totals = _four(j, stride, last), (nothing, nothing, nothing, nothing)
        for p in range(store.shape[1]):
            totals = _with_products(store, lines, p, load(x, p, like), totals)
        for h in range(4):
            save(out, lines[h], totals[h])


@kernel
def scatter(
    store: Host, first: int, last: int, chosen: Host, x: Host, out: Host, like: Any
) -> None:
    """Add ``x[s]`` times line ``chosen[s]`` to out."""
    stride = (last - first + 3) // 4
    for s in range(first, first + stride):
        a, b, c, d = slots = _four(s, stride, last)
        amounts = load(x, a, like), load(x, b, like), load(x, c, like), load(x, d, like)
        lines, amounts = (chosen[a], chosen[b], chosen[c], chosen[d]), _once(slots, amounts, like)
        for p in range(store.shape[1]):
            save(out, p, _with_lines(store, lines, p, amounts, load(out, p, like)))


@kernel
def normal(
    store: Host, first: int, last: int, z: Host, scale: Host, t: Host, r: Host, out: Host, like: Any
) -> None:
    """Set ``r = t - scale * (lines @ z)``, and add ``scale * r`` times the lines to out.

    Four lines are added from the cache while the next four arrive.
    """
    stride, nothing = (last - first + 3) // 4, zero(like)
    before, amounts = (first, first, first, first), (nothing, nothing, nothing, nothing)
    # The extra round only adds the last four.
    for j in range(first, first + stride + min(stride, 1)):
        lines = _four(min(j, first + stride - 1), stride, last)
        totals = nothing, nothing, nothing, nothing
        for p in range(store.shape[1]):
            totals = _with_products(store, lines, p, load(z, p, like), totals)
            save(out, p, _with_lines(store, before, p, amounts, load(out, p, like)))
        amounts = (
            settle(lines[0], totals[0], scale, t, r, like),
            settle(lines[1], totals[1], scale, t, r, like),
            settle(lines[2], totals[2], scale, t, r, like),
            settle(lines[3], totals[3], scale, t, r, like),
        )
        before, amounts = lines, _once(lines, amounts, like)


@inline
def _square(store: Host, j: int, p: int) -> Any:
    return np.float64(store[j, p]) * np.float64(store[j, p])


@kernel
def squares_along(store: Host, first: int, last: int, weights: Host, out: Host) -> None:
    """Set ``out[j]`` to line j's sum of squares, weighted unless weights is empty."""
    stride = (last - first + 3) // 4
    for j in range(first, first + stride):
        (a, b, c, d), s, t, u, v = _four(j, stride, last), 0.0, 0.0, 0.0, 0.0
        for p in range(store.shape[1]):
            weight = weights[p] if len(weights) else 1.0
            s, t = s + _square(store, a, p) * weight, t + _square(store, b, p) * weight
            u, v = u + _square(store, c, p) * weight, v + _square(store, d, p) * weight
        out[a], out[b], out[c], out[d] = s, t, u, v


@kernel
def squares_across(store: Host, first: int, last: int, weights: Host, out: Host) -> None:
    """Add the squares of each line to out, weighted unless weights is empty."""
    stride = (last - first + 3) // 4
    for j in range(first, first + stride):
        a, b, c, d = lines = _four(j, stride, last)
        own = (weights[a], weights[b], weights[c], weights[d]) if len(weights) else _ONES
        s, t, u, v = _once(lines, own, (0,))
        for p in range(store.shape[1]):
            upper = _square(store, a, p) * s + _square(store, b, p) * t
            out[p] += upper + _square(store, c, p) * u + _square(store, d, p) * v


@kernel
def fold_lines(store: Host, first: int, last: int, buckets: Host, weights: Host, out: Host) -> None:
    """Add each weighted dense line to its bucket, for the buckets from first to last."""
    for j in range(len(buckets)):
        bucket, weight = buckets[j], weights[j]
        if first <= bucket < last:
            for i in range(store.shape[1]):
                out[bucket, i] += weight * store[j, i]


@kernel
def fold_within(
    store: Host, first: int, last: int, buckets: Host, weights: Host, out: Host
) -> None:
    """Add each weighted entry of each dense line to its bucket in that line of out."""
    for j in range(first, last):
        for i in range(store.shape[1]):
            out[j, buckets[i]] += weights[i] * store[j, i]


@kernel
def adjust(store: Host, first: int, start: int, by_line: Any, by_place: Any, out: Host) -> None:
    """Fill out from line `first` and place `start` on, centred and then scaled.

    `by_line` and `by_place` each hold a factor of the shift and a factor of the scale.
    """
    (left, line_scale), (right, place_scale) = by_line, by_place
    for j in range(len(out)):
        shift, scale, line = left[j], line_scale[j], store[first + j, start:]
        for p in range(out.shape[1]):
            out[j, p] = (line[p] - shift * right[p]) * scale * place_scale[p]
