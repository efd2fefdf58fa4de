"""Estimators with a given alpha. Pickles name these classes, so they stay in this module."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from .._problems.options import check_name
from ._arrays import to_host
from ._base import Linear
from ._tasks import Classifier, Regressor

_SOLVERS = ("auto", "svd", "cholesky", "lsqr", "sparse_cg", "sag", "saga", "lbfgs")


class _GivenAlpha(Linear):
    def __init__(
        self,
        alpha: Any = 1.0,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int | None = None,
        tol: float | None = None,
        solver: str = "auto",
        positive: bool = False,
        random_state: Any = None,
        warm_start: bool = False,
        device: str | None = None,
        method: str = "auto",
        side: str = "auto",
        sketch: Any = None,
        block_size: int | None = None,
        progress: bool = False,
        penalty_factor: Any = None,
    ) -> None:
        self._store(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to X of shape (n, d) and y of shape (n,) or (n, k), and return the estimator."""
        check_name("solver", self.solver, _SOLVERS)
        data, start = self._check_data(X, y, sample_weight), None
        if self.warm_start and hasattr(self, "coef_"):
            start = np.atleast_2d(to_host(self.coef_)).T
            if start.shape != (data.X.shape[1], data.targets.shape[1]):
                start = None
        self._fit(data, self.alpha, start)
        return self


class Ridge(Regressor, _GivenAlpha):
    """Least squares with the penalty ``alpha ‖w‖²``, in place of scikit-learn's ``Ridge``.

    Parameters
    ----------
    alpha : float or array of shape (k,), default 1.0
        The penalty, or one for each target.
    fit_intercept : bool, default True
    copy_X : bool, default True
        Accepted and ignored: X is never written.
    max_iter : int, optional
        The `max_epochs` of `ridge`.
    tol : float, optional
        The relative error of the coefficients: by default 1e-6, and 1e-4 in float32.
    solver : str, default "auto"
        Any of scikit-learn's names. All are solved to `tol` by `method`.
    positive : bool, default False
        Whether to keep every coefficient at or above 0.
    random_state : int, RandomState or Generator, optional
        None is a fixed seed.
    warm_start : bool, default False
        Whether to start from the last fit's coefficients, if they have the right shape.
    device, method, side, sketch, block_size, progress, penalty_factor
        As for `rcgls_gpu.ridge`.

    Attributes
    ----------
    coef_ : array of shape (d,) or (k, d)
        On X's device.
    intercept_ : float or array of shape (k,)
    n_iter_ : array of shape (k,)
    solver_ : str
        The method that ran.
    results_ : list of Result
        One for each distinct alpha, with its error bound and plan.
    n_features_in_ : int
    feature_names_in_ : array of shape (d,)

    Examples
    --------
    >>> from rcgls_gpu.estimators import Ridge
    >>> Ridge(alpha=2).fit([[0], [1], [2]], [10, 12, 14]).predict([[4]]).round(6)
    array([15.])
    """


class RidgeClassifier(Classifier, _GivenAlpha):
    """`Ridge` on one target of -1 and 1 a class, all sharing each pass over X.

    Parameters
    ----------
    class_weight : dict or "balanced", optional
        Multiplies the sample weights.
    alpha, fit_intercept, copy_X, max_iter, tol, solver, positive, random_state, warm_start
        As for `Ridge`.
    device, method, side, sketch, block_size, progress, penalty_factor
        As for `rcgls_gpu.ridge`.

    Attributes
    ----------
    classes_ : array of shape (n_classes,)
    coef_, intercept_, n_iter_, solver_, results_, n_features_in_, feature_names_in_
        As for `Ridge`. Two classes make one target.

    Examples
    --------
    >>> from rcgls_gpu.estimators import RidgeClassifier
    >>> RidgeClassifier().fit([[0], [1], [4], [5]], list("aabb")).predict([[6]]).tolist()
    ['b']
    """

    def __init__(
        self,
        alpha: Any = 1.0,
        *,
        class_weight: Any = None,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int | None = None,
        tol: float | None = None,
        solver: str = "auto",
        positive: bool = False,
        random_state: Any = None,
        warm_start: bool = False,
        device: str | None = None,
        method: str = "auto",
        side: str = "auto",
        sketch: Any = None,
        block_size: int | None = None,
        progress: bool = False,
        penalty_factor: Any = None,
    ) -> None:
        self._store(locals())
