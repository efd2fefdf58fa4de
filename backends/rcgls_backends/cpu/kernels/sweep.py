"""A sweep of single-coordinate steps: the main path on a CPU."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...protocol import Host
from .base import entry, is_dense, kernel, prefetch, span, warm, warm_edge
from .lanes import fma, load, save, zero
from .products import line_add, line_dot

_AHEAD = 2
_WARM_ENTRIES = np.uint64(512)


@kernel
def sweep(
    store: Any,
    order: Host,
    weights: Host,
    scale: Host,
    gains: Host,
    low_rank: Host,
    signs: Host,
    seen: Host,
    residual: Host,
    low: Host,
    like: Any,
) -> None:
    """Minimise exactly over each coordinate of `order` in turn.

    `seen` comes in as the offset and goes out as the negative gradient at each visit, so
    that the move is ``gains * seen``. `residual` is already multiplied by the row scale,
    whose squares are `weights`. Empty weights or scale mean ones.
    """
    count = len(order)
    for position in range(count):
        if position + 2 * _AHEAD < count and not is_dense(store, 0, 0):
            # The order is random, so the hardware cannot guess what comes next.
            far, near = order[position + 2 * _AHEAD], order[position + _AHEAD]
            warm_edge(store, far, 0)
            prefetch(gains, far)
            prefetch(seen, far * len(like))
            start, stop = span(store, near)
            for p in range(start, min(stop, start + _WARM_ENTRIES), np.uint64(8)):
                warm(store, near, p)
        j = order[position]
        factor = scale[j] if len(scale) else 1.0
        gradient = fma(factor, line_dot(store, j, residual, like), load(seen, j, like))
        for h in range(len(signs)):
            gradient = fma(low_rank[j, h], load(low, h, like), gradient)
        save(seen, j, gradient)
        for h in range(len(signs)):
            save(low, h, fma(signs[h] * low_rank[j, h] * gains[j], gradient, load(low, h, like)))
        amount = fma(-factor * gains[j], gradient, zero(like))
        if len(weights):
            start, stop = span(store, j)
            for p in range(start, stop):
                i, value = entry(store, j, p)
                save(residual, i, fma(value * weights[i], amount, load(residual, i, like)))
        else:
            line_add(store, j, amount, residual, like)
