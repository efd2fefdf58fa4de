"""The exponential function in vector registers. NumPy has that for float64 only with AVX-512."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from ...interface.arrays import Host
from .base import kernel

#: Adding this rounds a float to a whole number, which then stands in its lowest bits.
_ROUNDER = 1.5 * 2.0**52
#: ln 2 in two parts, of which the first has exact products with any exponent.
_LN2, _LN2_REST = float.fromhex("0x1.62e42feep-1"), float.fromhex("0x1.a39ef35793c76p-33")
#: Taylor's series, up to the last term that matters for ``|r| ≤ ln 2 / 2``.
_SERIES = tuple(1 / math.factorial(k) for k in range(14))
#: At these arguments, the bits of 2ᵏ are those of zero and of infinity.
_LEAST, _MOST = -709.0, 710.0


@partial(kernel, fastmath={"contract"})
def exponentiate(values: Host) -> None:
    """Replace each ``x = k ln 2 + r`` by ``2ᵏ eʳ``. Results under about 2e-308 become zero."""
    for i in range(len(values)):
        x = values[i]
        x = _LEAST if x < _LEAST else _MOST if x > _MOST else x
        rounded = np.float64(x * (1 / math.log(2)) + _ROUNDER)
        k = rounded - _ROUNDER
        r = (x - k * _LN2) - k * _LN2_REST
        # Two chains of half the length wait less on themselves than one.
        even, odd = _SERIES[12], _SERIES[13]
        for power in range(10, 0, -2):
            even, odd = even * (r * r) + _SERIES[power], odd * (r * r) + _SERIES[power + 1]
        total = 1.0 + (r + (r * r) * (even + r * odd))
        values[i] = total * np.int64((rounded.view(np.int64) + 1023) << 52).view(np.float64)
