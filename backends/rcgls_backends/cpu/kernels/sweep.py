"""A sweep of single-coordinate steps: the main path on a CPU.

Both kernels minimise exactly over each coordinate of `order` in turn, which may repeat.

- `system` is ``(column_scale, diagonal, low_rank, signs)``; an empty scale means ones.
- `state` is ``(offset, delta, last_descent, low, decrease, alpha, lower)``. The offset and each
  lane's alpha are only read. Delta gathers the move, which stays above `lower` unless that is
  empty, and `decrease` gathers twice the objective's.
- `residual` is already multiplied by the row scale, whose squares are `weights` (or None).
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...interface.arrays import Host
from .base import inline, kernel, prefetch, span, warm
from .lanes import fma, load, maximum, reciprocal, save, zero
from .sparse import PIECE, piece_add, piece_dot, pieces


@inline
def _visit(j: int, product: Any, system: Any, state: Any, like: Any) -> Any:
    """Step on coordinate j, given its line's product with the residual.

    Return the multiple of the line to add to the residual.
    """
    scale, diagonal, low_rank, signs = system
    offset, delta, last_descent, low, decrease, alphas, lower = state
    factor, moved = scale[j] if len(scale) else 1.0, load(delta, j, like)
    alpha, nothing = load(alphas, 0, like), zero(like)
    descent = fma(factor, product, fma(alpha, fma(-1.0, moved, nothing), load(offset, j, like)))
    for h in range(len(signs)):
        descent = fma(low_rank[j, h], load(low, h, like), descent)
    step = fma(reciprocal(fma(1.0, alpha, diagonal[j])), descent, nothing)
    new = fma(1.0, step, moved)
    if len(lower):
        new = maximum(new, load(lower, j, like))
        step = fma(-1.0, moved, new)
        descent = fma(step, fma(1.0, alpha, diagonal[j]), nothing)
    save(last_descent, j, descent)
    save(delta, j, new)
    save(decrease, 0, fma(step, descent, load(decrease, 0, like)))
    for h in range(len(signs)):
        save(low, h, fma(signs[h] * low_rank[j, h], step, load(low, h, like)))
    return fma(-factor, step, nothing)


@kernel
def dense_sweep(
    store: Host, order: Host, weights: Any, system: Any, state: Any, residual: Host, like: Any
) -> None:
    """Sweep dense lines two at a time, applying one pair while the next streams in."""
    count, first, second, a, b = len(order), zero(like), zero(like), order[0], order[0]
    # The extra round only applies the last pair.
    for position in range(0, count + 2, 2):
        c, d = order[min(position, count - 1)], order[min(position + 1, count - 1)]
        upper, lower, cross = zero(like), zero(like), 0.0
        for p in range(store.shape[1]):
            weight = 1.0 if weights is None else weights[p]
            updated = fma(weight * np.float64(store[a, p]), first, load(residual, p, like))
            updated = fma(weight * np.float64(store[b, p]), second, updated)
            save(residual, p, updated)
            x, y = np.float64(store[c, p]), np.float64(store[d, p])
            upper, lower = fma(x, updated, upper), fma(y, updated, lower)
            cross += weight * x * y
        first, second, a, b = zero(like), zero(like), c, d
        if position < count:
            first = _visit(c, upper, system, state, like)
        if position + 1 < count:
            second = _visit(d, fma(cross, first, lower), system, state, like)


@kernel
def sparse_sweep(
    store: Any, order: Host, weights: Any, system: Any, state: Any, residual: Host, like: Any
) -> None:
    """Sweep sparse lines, fetching each in step with the work on the one before.

    The order is random, so the hardware cannot guess what comes next.
    """
    last = len(order) - 1
    for position in range(len(order)):
        j, far = order[position], order[min(position + 4, last)]
        prefetch(store[2], far)
        prefetch(system[1], far)
        prefetch(state[0], far * len(like))
        prefetch(state[1], far * len(like))
        prefetch(state[2], far * len(like))
        warm(store, 0, span(store, order[min(position + 2, last)])[0])
        ahead, end = span(store, order[min(position + 1, last)])
        (start, whole, tail), total = pieces(store, j), zero(like)
        for piece in range(start, whole, PIECE):
            ahead = min(ahead + PIECE, end)
            warm(store, 0, ahead)
            total = piece_dot(store, piece, PIECE, residual, total, like)
        total = piece_dot(store, whole, tail, residual, total, like)
        amount = _visit(j, total, system, state, like)
        for piece in range(start, whole, PIECE):
            ahead = min(ahead + PIECE, end)
            warm(store, 0, ahead)
            piece_add(store, piece, PIECE, weights, amount, residual, like)
        piece_add(store, whole, tail, weights, amount, residual, like)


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
