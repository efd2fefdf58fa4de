"""Ridge solutions in 200-digit arithmetic, independent of the library and of LAPACK."""

from __future__ import annotations

from decimal import Decimal, localcontext
from typing import Any

import numpy as np


def _digits(array: Any) -> Any:
    return np.frompyfunc(Decimal, 1, 1)(np.asarray(array, dtype=float))


def _eliminate(system: Any, right: Any) -> Any:
    table = np.column_stack([system, right])
    for i in range(len(table)):
        table[i, i:] /= table[i, i]
        table[i + 1 :, i:] -= np.outer(table[i + 1 :, i], table[i, i:])
    for i in reversed(range(len(table))):
        table[:i, -1] -= table[:i, i] * table[i, -1]
    return table[:, -1]


def exact_ridge(A: Any, b: Any, alpha: float, intercept: bool = False, weights: Any = None) -> Any:
    """Return x for the floats given, taken as exact; at alpha 0, the shortest x."""
    with localcontext(prec=200):
        A, b = _digits(A), _digits(b)
        weights = _digits(np.ones(len(b)) if weights is None else weights)
        if intercept:
            A, b = A - weights @ A / weights.sum(), b - weights @ b / weights.sum()
        roots = np.array([weight.sqrt() for weight in weights])
        A, b = A * roots[:, None], b * roots
        # The shortest solution is the limit of ridge solutions.
        shift = Decimal(alpha) or Decimal("1e-90") * ((A * A).sum() or 1)
        ridge = shift * np.eye(min(A.shape), dtype=object)
        if A.shape[0] >= A.shape[1]:
            return _eliminate(A.T @ A + ridge, A.T @ b).astype(float)
        return (A.T @ _eliminate(A @ A.T + ridge, b)).astype(float)
