"""Estimators with a given alpha. Pickles name these classes, so they stay in this module."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from sklearn import linear_model

from rcgls_backends.interface.arrays import Host

from .._problems.options import check_name
from ._arrays import to_host
from ._base import Linear, Samples
from ._streaming import StreamingRegressor
from ._streaming_classifier import StreamingClassifier
from ._tasks import Classifier, Regressor

_SOLVERS = ("auto", "svd", "cholesky", "lsqr", "sparse_cg", "sag", "saga", "lbfgs")


class _GivenAlpha(Linear):
    """What `Ridge` and `RidgeClassifier` share."""

    warm_start: bool = False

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
        """Fit the coefficients.

        Parameters
        ----------
        X : array, sparse matrix or DataFrame of shape (n_samples, n_features)
            The training rows, from NumPy, SciPy, pandas, CuPy, PyTorch, JAX or Dask.
        y : array of shape (n_samples,) or (n_samples, n_targets)
            The targets or, for a classifier, the labels.
        sample_weight : float or array of shape (n_samples,), default=None
            Each row's weight, 0 or more.

        Returns
        -------
        self
            The fitted estimator.
        """
        check_name("solver", self.solver, _SOLVERS)
        data = self._check_data(X, y, sample_weight)
        self._fit(data, self.alpha, self._start(data))
        return self

    def _start(self, data: Samples) -> Host | None:
        """Return the last fit's coefficients, a column a target, if this fit starts from them."""
        if not (self.warm_start and hasattr(self, "coef_")):
            return None
        start = np.atleast_2d(to_host(self.coef_)).T
        return start if start.shape == (data.X.shape[1], data.targets.shape[1]) else None


class Ridge(Regressor, StreamingRegressor, _GivenAlpha, linear_model.Ridge):  # type: ignore[misc]
    """Least squares with the penalty ``alpha ‖w‖²``, in place of scikit-learn's ``Ridge``.

    Parameters
    ----------
    alpha : float or array of shape (n_targets,), default=1.0
        The penalty, or one for each target.
    fit_intercept : bool, default=True
        Whether to fit an intercept, which is not penalised.
    copy_X : bool, default=True
        Accepted and ignored: X is never written.
    max_iter : int, default=None
        The most passes over X that the iterations may take. None means 10,000.
    tol : float, default=None
        The relative error of `coef_`. None means 1e-6, or 1e-4 for float32 X.
    solver : str, default="auto"
        Any of scikit-learn's names, accepted and ignored: `method` chooses the algorithm.
    positive : bool, default=False
        Whether to keep every coefficient at or above 0.
    random_state : int, RandomState or Generator, default=None
        Seeds the randomised methods. None is a fixed seed.
    warm_start : bool, default=False
        Whether to start from the last fit's coefficients, if they have the right shape.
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
    penalty_factor : array of shape (n_features,), default=None
        Multiplies alpha for each coefficient. A factor of 0 leaves it unpenalised.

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
        The error bound and the plan, for each distinct alpha.
    n_features_in_ : int
        The number of X's columns.
    feature_names_in_ : array of shape (n_features,)
        Their names, if X had names that were all strings.

    Examples
    --------
    >>> from rcgls_gpu.estimators import Ridge
    >>> Ridge(alpha=2).fit([[0], [1], [2]], [10, 12, 14]).predict([[4]]).round(6)
    array([15.])
    """


class RidgeClassifier(Classifier, StreamingClassifier, _GivenAlpha, linear_model.RidgeClassifier):  # type: ignore[misc]
    """`Ridge` on one target of -1 and 1 a class, all sharing each pass over X.

    Parameters
    ----------
    alpha : float or array of shape (n_targets,), default=1.0
        The penalty, or one for each target.
    class_weight : dict or "balanced", default=None
        A weight for each class, which multiplies the sample weights. "balanced" gives every
        class the same total.
    fit_intercept : bool, default=True
        Whether to fit an intercept, which is not penalised.
    copy_X : bool, default=True
        Accepted and ignored: X is never written.
    max_iter : int, default=None
        The most passes over X that the iterations may take. None means 10,000.
    tol : float, default=None
        The relative error of `coef_`. None means 1e-6, or 1e-4 for float32 X.
    solver : str, default="auto"
        Any of scikit-learn's names, accepted and ignored: `method` chooses the algorithm.
    positive : bool, default=False
        Whether to keep every coefficient at or above 0.
    random_state : int, RandomState or Generator, default=None
        Seeds the randomised methods. None is a fixed seed.
    warm_start : bool, default=False
        Whether to start from the last fit's coefficients, if they have the right shape.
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
    penalty_factor : array of shape (n_features,), default=None
        Multiplies alpha for each coefficient. A factor of 0 leaves it unpenalised.

    Attributes
    ----------
    classes_ : array of shape (n_classes,)
        The sorted labels. Each is one target, but two classes share one.
    coef_ : array of shape (n_features,) or (n_targets, n_features)
        The coefficients, in X's library, device and float type.
    intercept_ : array of shape (n_targets,) or float
        The intercept, or 0.0 without `fit_intercept`.
    n_iter_ : array of shape (n_targets,)
        The iterations that each target took.
    solver_ : str
        The method that ran. A direct solve counts as "whitened"; see ``results_[0].plan.solver``.
    results_ : list of Result
        The error bound and the plan, for each distinct alpha.
    n_features_in_ : int
        The number of X's columns.
    feature_names_in_ : array of shape (n_features,)
        Their names, if X had names that were all strings.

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
