"""Predictions, and moves between the host and wherever the data is."""

from __future__ import annotations

from typing import Any

import numpy as np

from rcgls_backends import is_sparse, library, space_of
from rcgls_backends.array_api import space as spaces
from rcgls_backends.protocol import Array, Host

from .._inputs import check_matrix, is_host


def to_host(value: Any) -> Any:
    """Return a device or Dask array as NumPy, and anything else as it is."""
    if library(value) == "dask":
        value = value.compute()
    return value if is_host(value) else spaces.to_host(value)


def like(values: Host, other: Array) -> Array:
    """Return numbers in another array's library and device. Text stays on the host."""
    if is_host(other) or values.dtype.kind not in "biuf":
        return values
    space = space_of(other)
    with space.active():
        return space.xp.asarray(values, device=space.device)


def linear(X: Any, coef: Array, intercept: Any) -> Array:
    """Return ``X @ coef.T + intercept`` where X is. A Dask X gives a lazy answer."""
    if library(X) == "dask":
        coef, intercept = to_host(coef), to_host(intercept)
        X = X.rechunk({1: -1})
        meta = np.empty((0,) * coef.ndim, np.result_type(X.dtype, coef.dtype))
        shape = {"drop_axis": 1} if coef.ndim == 1 else {"chunks": (X.chunks[0], len(coef))}
        return X.map_blocks(_on_chunk, coef, intercept, meta.dtype, meta=meta, **shape)
    if is_host(X) and not is_sparse(X):
        return X @ to_host(coef).T + to_host(intercept)
    matrix = check_matrix(X, None)[0]
    space = matrix.space

    def bring(value: Any) -> Array:
        try:
            return space.asarray(value) if is_host(value) else space.adopt("coef_", value)
        except ValueError:  # It was fitted on another device.
            return space.asarray(to_host(value))

    with space.active():
        weights = bring(coef)
        product = (
            matrix.matmul(weights[:, None])[:, 0] if coef.ndim == 1 else matrix.matmul(weights.T)
        )
        if not bool(space.xp.all(space.xp.isfinite(product))):
            raise ValueError("X contains NaN or infinity; drop or fill those entries.")
        return space.cast(product + bring(intercept), matrix.dtype)


def _on_chunk(block: Any, coef: Host, intercept: Any, dtype: Any) -> Host:
    if block.shape[0] == 0:
        return np.empty((0, *coef.shape[:-1]), dtype)
    if not is_sparse(block) and is_host(block) and not np.isfinite(block).all():
        raise ValueError("X contains NaN or infinity; drop or fill those entries.")
    return np.asarray(to_host(linear(block, coef, intercept)), dtype)
