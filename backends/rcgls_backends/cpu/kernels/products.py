"""What products with dense and sparse lines have in common."""

from __future__ import annotations

from typing import Any

from ...protocol import Host
from .base import entry, inline, kernel, span
from .lanes import fma, load, save, zero


@inline
def settle(j: int, product: Any, scale: Host, t: Host, r: Host, like: Any) -> Any:
    """Set ``r[j] = t[j] - scale[j] * product``, and return ``scale[j] * r[j]``.

    An empty scale means ones, and an empty t zeros.
    """
    factor = scale[j] if len(scale) else 1.0
    residual = fma(-factor, product, load(t, j, like) if len(t) else zero(like))
    save(r, j, residual)
    return fma(factor, residual, zero(like))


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
