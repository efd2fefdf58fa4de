"""CuPy's array API namespace, with arrays joined in one launch where CuPy makes one for each."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from types import SimpleNamespace
from typing import Any

import numpy as np

from .runtime import BATCH, Kernel


@cache
def namespace() -> Any:
    """Return the namespace."""
    members = vars(import_module("array_api_compat.cupy"))
    return SimpleNamespace(**(members | {"concat": concat, "stack": stack}))


def concat(arrays: Sequence[Any], /, *, axis: int = 0) -> Any:
    """Join arrays along an axis that they have."""
    import cupy

    if not (2 <= len(arrays) <= BATCH and all(map(_is_packed, arrays)) and axis >= 0):
        return cupy.concatenate(arrays, axis=axis)
    before, after = arrays[0].shape[:axis], arrays[0].shape[axis + 1 :]
    if any(
        x.ndim <= axis or (x.shape[:axis], x.shape[axis + 1 :]) != (before, after) for x in arrays
    ):
        raise ValueError("The arrays' shapes must differ only along the axis that joins them.")
    out = cupy.empty((*before, sum(x.shape[axis] for x in arrays), *after))
    parts = [value for x in arrays for value in (x, math.prod(x.shape[axis:]))]
    parts += [out, 0] * (BATCH - len(arrays))
    Kernel("vector_concat")(out.size, *parts, math.prod(before), out)
    return out


def stack(arrays: Sequence[Any], /, *, axis: int = 0) -> Any:
    """Join arrays along a new axis."""
    import cupy

    return concat([cupy.expand_dims(x, axis) for x in arrays], axis=axis)


def _is_packed(x: Any) -> bool:
    return bool(x.dtype == np.float64 and x.flags.c_contiguous)
