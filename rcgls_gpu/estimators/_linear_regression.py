"""Least squares with no penalty. Pickles name this class, so it stays in this module."""

from __future__ import annotations

from typing import Any, Self

from ._base import Linear
from ._tasks import Regressor


class LinearRegression(Regressor, Linear):
    """Least squares, in place of scikit-learn's ``LinearRegression``.

    Where several coefficient vectors fit equally well, it finds the shortest.

    Parameters
    ----------
    fit_intercept : bool, default True
    copy_X, n_jobs
        Accepted and ignored: X is never written, and threads follow BLAS's limit.
    positive : bool, default False
        Whether to keep every coefficient at or above 0.
    tol, max_iter, random_state, device, method, side, sketch, block_size, progress
        As for `Ridge`.

    Attributes
    ----------
    coef_, intercept_, n_iter_, solver_, results_, n_features_in_, feature_names_in_
        As for `Ridge`.

    Examples
    --------
    >>> from rcgls_gpu.estimators import LinearRegression
    >>> LinearRegression().fit([[0], [1], [2]], [10, 12, 14]).predict([[4]]).round(6)
    array([18.])
    """

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        tol: float | None = None,
        n_jobs: int | None = None,
        positive: bool = False,
        max_iter: int | None = None,
        random_state: Any = None,
        device: str | None = None,
        method: str = "auto",
        side: str = "auto",
        sketch: Any = None,
        block_size: int | None = None,
        progress: bool = False,
    ) -> None:
        self._store(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to X of shape (n, d) and y of shape (n,) or (n, k), and return the estimator."""
        self._fit(self._check_data(X, y, sample_weight), 0.0)
        return self

    def _flattens(self, y: Any) -> bool:
        return bool(y.ndim == 1)
