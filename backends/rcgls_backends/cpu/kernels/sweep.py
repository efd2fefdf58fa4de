"""A sweep of single-coordinate steps: the main path on a CPU."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...protocol import Host
from .base import entry, inline, is_dense, kernel, prefetch, span, warm, warm_edge
from .lanes import fma, load, save, zero
from .products import line_add

#: Entries in a cache line of values.
_PIECE = np.uint64(8)


@inline
def _dot(store: Any, j: int, start: Any, length: Any, x: Host, like: Any) -> Any:
    total = zero(like)
    for offset in range(length):
        i, value = entry(store, j, start + offset)
        total = fma(value, load(x, i, like), total)
    return total


@inline
def _add(
    store: Any, j: int, start: Any, length: Any, weights: Host, amount: Any, out: Host, like: Any
) -> None:
    for offset in range(length):
        i, value = entry(store, j, start + offset)
        weighted = value * weights[i] if len(weights) else value
        save(out, i, fma(weighted, amount, load(out, i, like)))


@inline
def _visit(j: int, product: Any, system: Any, seen: Host, low: Host, like: Any) -> Any:
    """Step on coordinate j, given its line's product with the residual.

    Return the multiple of the line to add to the residual.
    """
    scale, gains, low_rank, signs = system
    factor = scale[j] if len(scale) else 1.0
    gradient = fma(factor, product, load(seen, j, like))
    for h in range(len(signs)):
        gradient = fma(low_rank[j, h], load(low, h, like), gradient)
    save(seen, j, gradient)
    for h in range(len(signs)):
        save(low, h, fma(signs[h] * low_rank[j, h] * gains[j], gradient, load(low, h, like)))
    return fma(-factor * gains[j], gradient, zero(like))


@inline
def _pairs(
    store: Any, order: Host, system: Any, seen: Host, residual: Host, low: Host, like: Any
) -> None:
    """Sweep dense lines two at a time, applying one pair while the next streams in."""
    first, second, a, b = zero(like), zero(like), order[0], order[0]
    for position in range(0, len(order), 2):
        c, d = order[position], order[position + 1]
        upper, lower, cross = zero(like), zero(like), 0.0
        start, stop = span(store, c)
        for p in range(start, stop):
            updated = fma(entry(store, a, p)[1], first, load(residual, p, like))
            updated = fma(entry(store, b, p)[1], second, updated)
            save(residual, p, updated)
            x, y = entry(store, c, p)[1], entry(store, d, p)[1]
            upper, lower, cross = fma(x, updated, upper), fma(y, updated, lower), cross + x * y
        first = _visit(c, upper, system, seen, low, like)
        second = _visit(d, fma(cross, first, lower), system, seen, low, like)
        a, b = c, d
    line_add(store, a, first, residual, like)
    line_add(store, b, second, residual, like)


@kernel
def sweep(
    store: Any,
    order: Host,
    weights: Host,
    system: Any,
    seen: Host,
    residual: Host,
    low: Host,
    like: Any,
) -> None:
    """Minimise exactly over each coordinate of `order` in turn.

    `system` is ``(column_scale, gains, low_rank, signs)``. `seen` comes in as the offset
    and goes out as the negative gradient at each visit, so that the move is
    ``gains * seen``. `residual` is already multiplied by the row scale, whose squares are
    `weights`. Empty weights or scale mean ones.
    """
    count, paired = len(order), 0
    if is_dense(store, 0, 0) and not len(weights) and count > 1:
        paired = count - count % 2
        _pairs(store, order[:paired], system, seen, residual, low, like)
    for position in range(paired, count):
        # The order is random, so the hardware cannot guess what comes next. The next line
        # is fetched a cache line at a time, in step with the work on this one.
        j, far = order[position], order[min(position + 4, count - 1)]
        warm_edge(store, far, 0)
        prefetch(system[1], far)
        prefetch(seen, far * len(like))
        warm(store, 0, span(store, order[min(position + 2, count - 1)])[0])
        ahead, end = span(store, order[min(position + 1, count - 1)])
        start, stop = span(store, j)
        whole = stop - (stop - start) % _PIECE
        total = zero(like)
        for piece in range(start, whole, _PIECE):
            ahead = min(ahead + _PIECE, end)
            warm(store, 0, ahead)
            total = fma(1.0, _dot(store, j, piece, _PIECE, residual, like), total)
        total = fma(1.0, _dot(store, j, whole, stop - whole, residual, like), total)
        amount = _visit(j, total, system, seen, low, like)
        for piece in range(start, whole, _PIECE):
            ahead = min(ahead + _PIECE, end)
            warm(store, 0, ahead)
            _add(store, j, piece, _PIECE, weights, amount, residual, like)
        _add(store, j, whole, stop - whole, weights, amount, residual, like)


@kernel
def difference(start: Host, private: Host, unscale: Host, squares: Host, like: Any) -> None:
    """Replace `private` by ``start - private``, and sum the squares of that, unscaled."""
    total = zero(like)
    for i in range(len(private)):
        value = fma(-1.0, load(private, i, like), load(start, i, like))
        save(private, i, value)
        value = fma(unscale[i] if len(unscale) else 1.0, value, zero(like))
        total = fma(value, value, total)
    save(squares, 0, total)
