"""Products and updates with four long vectors in one pass. Arrays arrive flattened.

Four streams at once read twice as fast as one after another. `table` has a row for each
vector. For several targets its columns repeat theirs, so that the inner loops stay long.
"""

from __future__ import annotations

from typing import Any

from ...interface.arrays import Host
from .base import inline, kernel


@kernel
def dots(xs: Any, y: Host, table: Host) -> None:
    """Set ``table[h]`` to the product of ``xs[h]`` with y, for one target."""
    (a, b, c, d), s, t, u, v = xs, 0.0, 0.0, 0.0, 0.0
    for i in range(len(y)):
        s, t, u, v = s + a[i] * y[i], t + b[i] * y[i], u + c[i] * y[i], v + d[i] * y[i]
    table[0, 0], table[1, 0], table[2, 0], table[3, 0] = s, t, u, v


@kernel
def subtract(xs: Any, y: Host, table: Host) -> None:
    """Take ``table[h] * xs[h]`` from y, for one target."""
    (a, b, c, d), s, t, u, v = xs, table[0, 0], table[1, 0], table[2, 0], table[3, 0]
    for i in range(len(y)):
        y[i] -= s * a[i] + t * b[i] + u * c[i] + v * d[i]


@inline
def _from(start: int, width: int, xs: Any, y: Host) -> Any:
    return y[start : start + width], xs[0][start:], xs[1][start:], xs[2][start:], xs[3][start:]


@kernel
def wide_dots(xs: Any, y: Host, table: Host) -> None:
    """Add ``xs[h] * y`` into ``table[h]``, wrapping round at the table's width."""
    width, s, t, u, v = table.shape[1], table[0], table[1], table[2], table[3]
    for start in range(0, len(y), width):
        piece, a, b, c, d = _from(start, width, xs, y)
        for i in range(len(piece)):
            e = piece[i]
            s[i], t[i] = s[i] + a[i] * e, t[i] + b[i] * e
            u[i], v[i] = u[i] + c[i] * e, v[i] + d[i] * e


@kernel
def wide_subtract(xs: Any, y: Host, table: Host) -> None:
    """Take ``table[h] * xs[h]`` from y, repeating the table at its width."""
    width, s, t, u, v = table.shape[1], table[0], table[1], table[2], table[3]
    for start in range(0, len(y), width):
        piece, a, b, c, d = _from(start, width, xs, y)
        for i in range(len(piece)):
            piece[i] -= s[i] * a[i] + t[i] * b[i] + u[i] * c[i] + v[i] * d[i]
