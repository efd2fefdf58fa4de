"""Products with a range of lines."""

from __future__ import annotations

from typing import Any

from ...protocol import Host
from .base import entry, inline, is_dense, kernel, span
from .lanes import fma, load, save, zero


@inline
def line_dot(store: Any, j: int, x: Host, like: Any) -> Any:
    """Return line j's product with x."""
    total = zero(like)
    start, stop = span(store, j)
    for p in range(start, stop):
        i, value = entry(store, j, p)
        total = fma(value, load(x, i, like), total)
    return total


@inline
def line_add(store: Any, j: int, amount: Any, out: Host, like: Any) -> None:
    """Add `amount` times line j to out."""
    start, stop = span(store, j)
    for p in range(start, stop):
        i, value = entry(store, j, p)
        save(out, i, fma(value, amount, load(out, i, like)))


@kernel
def gather(store: Any, first: int, last: int, x: Host, out: Host, like: Any) -> None:
    """Set ``out[j]`` to line j's product with x."""
    for j in range(first, last):
        save(out, j, line_dot(store, j, x, like))


@kernel
def scatter(store: Any, first: int, last: int, x: Host, out: Host, like: Any) -> None:
    """Add ``x[j]`` times line j to out."""
    for j in range(first, last):
        line_add(store, j, load(x, j, like), out, like)


@kernel
def normal(
    store: Any, first: int, last: int, z: Host, scale: Host, r: Host, out: Host, like: Any
) -> None:
    """Take each scaled line's product with z from r, then add it to out while it is cached."""
    amount = zero(like)
    for j in range(first, last):
        if is_dense(store, 0, 0):
            # Adding the last line while this one arrives keeps the memory bus busy.
            total, before = zero(like), max(first, j - 1)
            start, stop = span(store, j)
            for p in range(start, stop):
                total = fma(entry(store, j, p)[1], load(z, p, like), total)
                save(out, p, fma(entry(store, before, p)[1], amount, load(out, p, like)))
        else:
            total = line_dot(store, j, z, like)
        factor = scale[j] if len(scale) else 1.0
        residual = fma(-factor, total, load(r, j, like))
        save(r, j, residual)
        amount = fma(factor, residual, zero(like))
        if j == last - 1 or not is_dense(store, 0, 0):
            line_add(store, j, amount, out, like)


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
