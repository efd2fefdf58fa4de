"""A linear model's predictions, summed in float64 wherever X is.

Columns with large offsets, and nearly equal columns, give terms that are far larger than their sum.
In float32 those would cancel. So only the finished predictions are rounded.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from rcgls_backends.cpu.space import CpuSpace
from rcgls_backends.interface.arrays import Array, Host, library, spans
from rcgls_backends.interface.space import Space

from .._autograd.recording import needs_gradient
from .._problems.inputs import to_space
from .._problems.operand import Operand, with_operand
from ._arrays import is_float32, to_host
from ._offsets import Centre, shifted_product

#: Rows are widened to float64 in blocks of this many entries, which stay in the cache.
_BLOCK_ENTRIES = 1 << 16
#: With many targets, a block needs this many rows for BLAS to reach its full rate.
_ROWS_FOR_BLAS = 512


class NonFiniteError(ValueError):
    """Predictions are not finite, which is the sign of such entries in X."""

    def __init__(
        self, message: str = "Input X contains NaN or infinity; drop or fill those entries."
    ) -> None:
        super().__init__(message)


class Fitted(NamedTuple):
    """A fitted attribute, and its float64 value if it was rounded to float32."""

    public: Any
    unrounded: Any = None

    def values(self, space: Space) -> Array:
        """Return the unrounded entries, except for those that the user has changed."""
        public = to_space(self.public, space)
        if self.unrounded is None or getattr(self.unrounded, "shape", None) != public.shape:
            return public
        unrounded = to_space(self.unrounded, space)
        rounded = space.cast(space.cast(unrounded, space.xp.float32), space.dtype)
        values: Array = space.xp.where(rounded == public, unrounded, public)
        return values

    def transposed(self) -> Fitted:
        """Swap a matrix's axes, and leave a vector as it is."""
        if self.public.ndim == 1:
            return self
        return Fitted(self.public.T, None if self.unrounded is None else self.unrounded.T)


def predict_linear(X: Any, coef: Fitted, intercept: Fitted, may_round: bool) -> Any:
    """Return ``X @ coef.T + intercept`` where X is. A Dask X gives a lazy answer.

    The answer is float32 if X and the coefficients are, and `may_round` is set.
    """
    rounds = may_round and is_float32(X) and is_float32(coef.public)
    if isinstance(X, np.ndarray):
        host = CpuSpace()
        return _on_host(X, coef.values(host), intercept.values(host), rounds)
    if library(X) == "dask":
        return _on_cluster(X, coef, intercept, rounds)
    if needs_gradient(X):
        return _with_gradient(X, coef, intercept, rounds)

    def task(operand: Operand) -> Any:
        matrix, space = operand.matrix, operand.matrix.space
        weights = coef.values(space)
        is_flat = weights.ndim == 1
        product = matrix.matmul(weights[:, None] if is_flat else weights.T)
        if not bool(space.xp.all(space.xp.isfinite(product))):
            raise NonFiniteError
        product = product + intercept.values(space)
        if rounds:
            product = space.cast(product, space.xp.float32)
        return operand.export(product[:, 0] if is_flat else product)

    return with_operand(X, None, None, task, "X")


def predict_about(centre: Centre, X: Any, coef: Fitted, intercept: Fitted) -> Any:
    """As `predict_linear`, but from X's differences to the origin. X is in host memory."""
    host = CpuSpace()
    weights, offsets = np.asarray(coef.values(host)), np.asarray(intercept.values(host))
    by_target = np.atleast_2d(weights).T
    is_as_fitted = np.array_equal(by_target, centre["coef"]) and np.array_equal(
        offsets.ravel(), centre["intercept"]
    )
    if not is_as_fitted:
        return predict_linear(X, coef, intercept, may_round=False)
    with np.errstate(all="ignore"):
        predictions = shifted_product(X, centre["origin"], by_target) + centre["level"]
    if not np.isfinite(predictions).all():
        raise NonFiniteError
    return predictions[:, 0] if weights.ndim == 1 else predictions


def _on_host(X: Host, coef: Any, intercept: Any, rounds: bool) -> Host:
    with np.errstate(all="ignore"):
        if X.dtype == np.float64:
            predictions: Host = X @ coef.T + intercept
        else:
            rows, columns = X.shape
            shape = np.broadcast_shapes((rows, *coef.shape[:-1]), intercept.shape)
            predictions = np.empty(shape, np.float32 if rounds else np.float64)
            targets = predictions.size // rows
            step = max(_BLOCK_ENTRIES // columns, min(targets, _ROWS_FOR_BLAS))
            for span in spans(rows, step):
                block = X[span].astype(np.float64) @ coef.T
                np.add(block, intercept, out=predictions[span])
        # A non-finite entry of X reaches all of its row's predictions, so one target tells.
        first = predictions if predictions.ndim == 1 else predictions[:, 0]
        if not np.isfinite(first).all() and not np.isfinite(X).all():
            raise NonFiniteError
    return predictions


def _on_cluster(X: Any, coef: Fitted, intercept: Fitted, rounds: bool) -> Any:
    host = CpuSpace()
    weights, offsets = coef.values(host), intercept.values(host)
    X, dtype = X.rechunk({1: -1}), np.float32 if rounds else np.float64
    if weights.ndim == 1:
        layout: dict[str, Any] = {"drop_axis": 1}
    else:
        layout = {"chunks": (X.chunks[0], weights.shape[0])}
    meta = np.empty((0,) * weights.ndim, dtype)
    return X.map_blocks(_on_chunk, weights, offsets, dtype, meta=meta, **layout)


def _on_chunk(block: Any, coef: Host, intercept: Host, dtype: Any) -> Host:
    if block.shape[0] == 0:
        return np.empty((0, *coef.shape[:-1]), dtype)
    predictions = predict_linear(block, Fitted(coef), Fitted(intercept), may_round=False)
    return np.asarray(to_host(predictions), dtype)


def _with_gradient(X: Any, coef: Fitted, intercept: Fitted, rounds: bool) -> Any:
    """Multiply in PyTorch itself, so that it records the product."""
    import torch

    # Apple's GPUs have no float64.
    dtype = torch.float32 if X.device.type == "mps" else torch.float64
    weights, offsets = (
        torch.tensor(fitted.values(CpuSpace()), dtype=dtype, device=X.device)
        for fitted in (coef, intercept)
    )
    is_flat = weights.ndim == 1
    product = X.to(dtype) @ (weights[:, None] if is_flat else weights.T) + offsets
    if not torch.isfinite(product).all():
        raise NonFiniteError
    if rounds:
        product = product.to(torch.float32)
    return product[:, 0] if is_flat else product
