"""Least squares with no penalty. Pickles name this class, so it stays in this module."""

from __future__ import annotations

from typing import Any, Self

from sklearn import linear_model

from ._streaming import StreamingRegressor
from ._tasks import Regressor


class LinearRegression(Regressor, StreamingRegressor, linear_model.LinearRegression):  # type: ignore[misc]
    """Least squares, in place of scikit-learn's ``LinearRegression``.

    Where several coefficient vectors fit equally well, it finds the shortest.

    Parameters
    ----------
    fit_intercept : bool, default=True
        Whether to fit an intercept, which is not penalised.
    copy_X : bool, default=True
        Accepted and ignored: X is never written.
    tol : float, default=None
        The relative error of `coef_`. None means 1e-6, or 1e-4 for float32 X.
    n_jobs : int, default=None
        Accepted and ignored: the threads follow BLAS's limit.
    positive : bool, default=False
        Whether to keep every coefficient at or above 0.
    max_iter : int, default=None
        The most passes over X that the iterations may take. None means 10,000.
    random_state : int, RandomState or Generator, default=None
        Seeds the randomised methods. None is a fixed seed.
    device : str or device, default=None
        Where to solve data that is in host memory: "cpu", "cuda", a GPU such as "cuda:1", or
        "auto" for a GPU if one works. None solves where X is.
    method : str, default="auto"
        The algorithm, as for `rcgls_gpu.ridge`.
    side : {"auto", "primal", "dual"}, default="auto"
        Whether the unknowns are one a column or one a row.
    sketch : str or Sketch, default=None
        How a sketched method draws its steps, as for `rcgls_gpu.ridge`.
    block_size : int, default=None
        The coordinates in one step. None lets the solver choose.
    progress : bool, default=False
        Whether to show a progress bar.

    Attributes
    ----------
    coef_ : array of shape (n_features,) or (n_targets, n_features)
        The coefficients, in X's library, device and float type.
    intercept_ : float or array of shape (n_targets,)
        The intercept, or 0.0 without `fit_intercept`.
    n_iter_ : array of shape (n_targets,)
        The iterations that each target took.
    solver_ : str
        The method that ran. A direct solve counts as "whitened"; see ``results_[0].plan.solver``.
    results_ : list of Result
        One result, with the error bound and the plan.
    n_features_in_ : int
        The number of X's columns.
    feature_names_in_ : array of shape (n_features,)
        Their names, if X had names that were all strings.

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
        """Fit the coefficients.

        Parameters
        ----------
        X : array, sparse matrix or DataFrame of shape (n_samples, n_features)
            The training rows, from NumPy, SciPy, pandas, CuPy, PyTorch, JAX or Dask.
        y : array of shape (n_samples,) or (n_samples, n_targets)
            The targets.
        sample_weight : float or array of shape (n_samples,), default=None
            Each row's weight, 0 or more.

        Returns
        -------
        self
            The fitted estimator.
        """
        self._fit(self._check_data(X, y, sample_weight), 0.0)
        return self

    def _flattens(self, y: Any) -> bool:
        return bool(y.ndim == 1)
