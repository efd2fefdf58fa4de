"""What products with dense and sparse lines have in common."""

from __future__ import annotations

from typing import Any

from ...interface.arrays import Host
from .base import inline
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
