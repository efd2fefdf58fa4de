"""Products and updates with several long vectors in one pass. Arrays arrive flattened."""

from __future__ import annotations

from typing import Any

from ...protocol import Host
from .base import kernel


@kernel
def dots(xs: Any, count: int, y: Host, first: int, last: int, out: Host) -> None:
    """Add ``xs[h] * y`` into ``out[h]``, wrapping round at out's width."""
    width = out.shape[1]
    for start in range(first, last, width):
        piece = y[start : min(start + width, last)]
        for h in range(count):
            x, total = xs[h][start:], out[h]
            for i in range(len(piece)):
                total[i] += x[i] * piece[i]


@kernel
def subtract(xs: Any, count: int, y: Host, first: int, last: int, amounts: Host) -> None:
    """Take ``amounts[h] * xs[h]`` from y, repeating the amounts at their width."""
    width = amounts.shape[1]
    for start in range(first, last, width):
        piece = y[start : min(start + width, last)]
        for h in range(count):
            x, amount = xs[h][start:], amounts[h]
            for i in range(len(piece)):
                piece[i] -= amount[i] * x[i]
