"""Predictions, and moves between the host and wherever the data is."""

from __future__ import annotations

from typing import Any

import numpy as np

from rcgls_backends.dispatch import is_host, space_of
from rcgls_backends.interface import arrays
from rcgls_backends.interface.arrays import Array, Host, is_sparse, library
from rcgls_backends.interface.space import Space

from .._problems.inputs import in_space, numeric_array
from .._problems.operand import Operand, with_operand


def to_host(value: Any) -> Any:
    """Return a device or Dask array as NumPy, and anything else as it is."""
    if library(value) == "dask":
        value = value.compute()
    if is_sparse(value) and not is_host(value):
        return value.get()
    return value if is_host(value) else arrays.to_host(value)


def to_space(value: Any, space: Space) -> Array:
    """Return fitted numbers in float64 in this space, wherever they were fitted."""
    value = numeric_array("coef_", value)
    return in_space(value if space.holds(value) else to_host(value), space)


def columns_in_order(parts: list[Any], groups: list[Host]) -> Any:
    """Join arrays along their last axis, which holds these groups of targets."""
    if len(parts) == 1:
        return parts[0]
    space, joined, count = space_of(parts[0]), None, sum(map(len, groups))
    with space.active():
        for part, group in zip(parts, groups, strict=True):
            joined = space.put(joined, group, part, count)
    return joined


def linear(X: Any, coef: Array, intercept: Any) -> Any:
    """Return ``X @ coef.T + intercept`` where X is. A Dask X gives a lazy answer."""
    if library(X) == "dask":
        coef, intercept = to_host(coef), to_host(intercept)
        X = X.rechunk({1: -1})
        meta = np.empty((0,) * coef.ndim, np.result_type(X.dtype, coef.dtype))
        shape = {"drop_axis": 1} if coef.ndim == 1 else {"chunks": (X.chunks[0], coef.shape[0])}
        return X.map_blocks(_on_chunk, coef, intercept, meta.dtype, meta=meta, **shape)
    if is_host(X) and not is_sparse(X):
        return X @ to_host(coef).T + to_host(intercept)

    def task(operand: Operand) -> Any:
        matrix, space = operand.matrix, operand.matrix.space
        weights = to_space(coef, space)
        product = matrix.matmul(weights[:, None] if coef.ndim == 1 else weights.T)
        if not bool(space.xp.all(space.xp.isfinite(product))):
            raise ValueError("X contains NaN or infinity; drop or fill those entries.")
        product = space.cast(product + to_space(intercept, space), matrix.dtype)
        return operand.export(product[:, 0] if coef.ndim == 1 else product)

    return with_operand(X, None, None, task, "X")


def _on_chunk(block: Any, coef: Host, intercept: Any, dtype: Any) -> Host:
    if block.shape[0] == 0:
        return np.empty((0, *coef.shape[:-1]), dtype)
    if not is_sparse(block) and is_host(block) and not np.isfinite(block).all():
        raise ValueError("X contains NaN or infinity; drop or fill those entries.")
    return np.asarray(to_host(linear(block, coef, intercept)), dtype)
