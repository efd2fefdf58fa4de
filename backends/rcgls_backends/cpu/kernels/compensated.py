"""Products with dense or sparse lines that keep each sum's rounding errors, by Knuth's two-sum.

These alone are compiled with no freedom to re-order arithmetic.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...interface.arrays import Host
from .base import entry, exact_kernel, span


@exact_kernel
def multiply(store: Any, first: int, last: int, gathers: bool, x: Host, out: Host) -> None:
    """Add each line's product with x, or else the lines times x, to sums and errors in `out`."""
    for j in range(first, last):
        start, stop = span(store, j)
        for p in range(start, stop):
            i, value = entry(store, j, p)
            place, term = (np.uint64(j), value * x[i]) if gathers else (i, value * x[j])
            before = out[place, 0]
            after = before + term
            part = after - before
            out[place, 0] = after
            out[place, 1] += (before - (after - part)) + (term - part)
