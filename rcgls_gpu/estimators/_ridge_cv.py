"""Estimators that choose alpha. Pickles name these classes, so they stay in this module."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from sklearn import linear_model
from sklearn.utils import _safe_indexing

from rcgls_backends.dispatch import is_host
from rcgls_backends.interface.arrays import Host, is_sparse

from .._driver.regression import Regression
from .._problems.options import check_name
from .._progress import Progress
from .._selection.refits import Refit
from .._selection.search import STAND_IN_FOLDS, Search
from ._arrays import in_library_of, to_host
from ._base import Linear
from ._cross_validation import CrossValidated, Splits, best_alphas
from ._messages import warn
from ._scorers import Scorer
from ._streaming_cv import StreamingClassifierCV, StreamingRegressorCV
from ._tasks import Classifier, Regressor

#: The held-out errors that may be kept at once for a caller's scorer, however small the data is.
_LEAST_ROOM = 1 << 19


class _ChosenAlpha(CrossValidated, Linear):
    """What `RidgeCV` and `RidgeClassifierCV` share."""

    alpha_per_target: bool = False
    alpha_: Any
    best_score_: Any

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """Choose alpha, and fit the coefficients on all the rows.

        Parameters
        ----------
        X : array, sparse matrix or DataFrame of shape (n_samples, n_features)
            The training rows, from NumPy, SciPy, pandas, CuPy, PyTorch, JAX or Dask.
        y : array of shape (n_samples,) or (n_samples, n_targets)
            The targets or, for a classifier, the labels.
        sample_weight : float or array of shape (n_samples,), default=None
            Each row's weight, 0 or more, in the fits and in the scores.
        **params : dict
            With metadata routing on, arguments such as ``groups`` for `cv` and `scoring`.

        Returns
        -------
        self
            The fitted estimator.
        """
        alphas = self._check_alphas()
        check_name("gcv_mode", getattr(self, "gcv_mode", None) or "auto", ("auto", "svd", "eigen"))
        if self.cv is not None and self.store_cv_results:
            raise ValueError("cv!=None and store_cv_results=True are incompatible; set cv=None.")
        self._options()
        for_splitter, for_scorer = self._route(params, sample_weight)
        data = self._check_data(X, y, sample_weight)
        per_target = bool(self.alpha_per_target) and data.targets.shape[1] > 1
        found: dict[str, Any] = {}

        def choose(job: Regression, progress: Progress) -> Any:
            scorer = Scorer(self, job.data, data.y, for_scorer, per_target)
            shortfalls: list[str] = []
            if self.cv is None:
                scores, stored = self._leave_one_out(job, alphas, scorer, shortfalls, progress)
                if stored is not None:
                    found["cv_results_"] = stored[:, 0, :] if self._is_flat(data) else stored
            else:
                splits = self._splits(X, data, for_splitter)
                if callable(self.scoring) and is_host(X) and not per_target:
                    # A caller's own scorer may look at the model, or at X itself.
                    rows = data.X.tocsr() if is_sparse(data.X) else X
                    table = _by_models(job, alphas, scorer, splits, rows, y, shortfalls, progress)
                else:
                    table = _by_folds(job, alphas, scorer, splits, shortfalls, progress)
                scores, self.cv_method_ = table, f"cv ({splits.taken} splits)"
            for text in shortfalls:
                warn(text)
            found["cv_scores_"] = scores
            found["alpha_"], found["best_score_"] = best_alphas(alphas, scores)
            return found["alpha_"]

        self._fit(data, None, choose=choose)
        self.__dict__.pop("cv_results_", None)
        for name, value in found.items():
            is_array = isinstance(value, np.ndarray)
            setattr(self, name, in_library_of(self.coef_, value) if is_array else value)
        return self

    def _leave_one_out(
        self,
        job: Regression,
        alphas: Host,
        scorer: Scorer,
        shortfalls: list[str],
        progress: Progress,
    ) -> tuple[Host, Host | None]:
        """Score one held-out prediction for each row. Return the scores, and `cv_results_`."""
        is_stored = bool(self.store_cv_results)
        scoring = scorer.scoring._replace(keeps_errors=scorer.scoring.keeps_errors or is_stored)
        groups = [alphas] if is_stored else _alpha_batches(job, alphas, scorer)
        scores, stored = [], None
        for number, group in enumerate(groups):
            search = Search(job, group, scoring, shortfalls)
            tally = search.leave_one_out(progress.part(number / len(groups), 1 / len(groups)))
            scores.append(scorer.of_tally(tally, with_zero_weight_rows=False))
            self.cv_method_ = (
                "leave-one-out" if search.has_leave_one_out else f"{STAND_IN_FOLDS}-fold"
            )
        if is_stored:
            weights = np.ones(job.rows) if job.data.weights is None else to_host(job.data.weights)
            weights = weights[:, None, None]
            if self.scoring is None:
                stored = weights * tally.kept**2
            else:
                stored = np.where(weights > 0, scorer.predictions(tally), np.nan)
            stored = np.ascontiguousarray(stored.swapaxes(1, 2))
        return np.concatenate(scores), stored


def _alpha_batches(job: Regression, alphas: Host, scorer: Scorer) -> list[Host]:
    """Return the alphas in groups whose errors, if they are kept, are no larger than the data."""
    if not scorer.scoring.keeps_errors:
        return [alphas]
    room = max(_LEAST_ROOM, job.operand.matrix.entries, job.rows * job.count)
    size = max(1, room // (job.rows * job.count))
    return np.array_split(alphas, -(-len(alphas) // size))


def _by_folds(
    job: Regression,
    alphas: Host,
    scorer: Scorer,
    splits: Splits,
    shortfalls: list[str],
    progress: Progress,
) -> Host:
    """Return the mean scores over the splits."""
    groups, means = _alpha_batches(job, alphas, scorer), []
    each_time = splits if len(groups) == 1 else list(splits)
    for number, group in enumerate(groups):
        search = Search(job, group, scorer.scoring, shortfalls)
        part = progress.part(number / len(groups), 1 / len(groups))
        tallies = search.by_folds(each_time, splits.expected, part, scorer.classes_of)
        means.append(sum(map(scorer.of_tally, tallies)) / splits.taken)
    return np.concatenate(means)


def _by_models(
    job: Regression,
    alphas: Host,
    scorer: Scorer,
    splits: Splits,
    X: Any,
    y: Any,
    shortfalls: list[str],
    progress: Progress,
) -> Host:
    """Return the mean scores over the splits, from a fitted model for each split and alpha."""
    total = np.zeros(len(alphas))
    for number, (train, test) in enumerate(splits):
        part = progress.part(number / splits.expected, 1 / splits.expected)
        refit, classes = Refit(job, train, shortfalls), scorer.classes_of(train)
        held_out = _safe_indexing(X, test), _safe_indexing(y, test)
        for place, answer in refit.answers(alphas, part):
            total[place] += scorer.of_model(answer, classes, *held_out, test)
    return total / splits.taken


class RidgeCV(Regressor, StreamingRegressorCV, _ChosenAlpha, linear_model.RidgeCV):  # type: ignore[misc]
    """`Ridge` with alpha chosen by cross-validation.

    Parameters
    ----------
    alphas : sequence of float, default=(0.1, 1.0, 10.0)
        The penalties to choose from. Leave-one-out needs them above 0.
    gcv_mode : {None, "auto", "svd", "eigen"}, default=None
        Accepted and ignored: the smaller Gram matrix is used.
    alpha_per_target : bool, default=False
        Whether each target gets its own alpha.
    fit_intercept : bool, default=True
        Whether to fit an intercept, which is not penalised.
    scoring : str or callable, default=None
        One of scikit-learn's scorers, or "correlation" for Pearson's r. None means the negative
        mean squared error or, with `cv`, the R².
    cv : int, splitter or iterable of splits, default=None
        None is exact leave-one-out. If X is a Dask array, or its smaller Gram matrix would take
        over a twelfth of the memory, each row's prediction comes from one of 5 shuffled folds.
    store_cv_results : bool, default=False
        Whether to keep `cv_results_`. It needs ``cv=None``.
    max_iter : int, default=None
        The most passes over X that the iterations may take. None means 10,000.
    tol : float, default=None
        The relative error of `coef_`. None means 1e-6, or 1e-4 for float32 X.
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
    penalty_factor : array of shape (n_features,), default=None
        Multiplies alpha for each coefficient. A factor of 0 leaves it unpenalised.

    Attributes
    ----------
    alpha_ : float or array of shape (n_targets,)
        The alpha with the best score.
    best_score_ : float or array of shape (n_targets,)
        That score.
    cv_scores_ : array of shape (n_alphas,) or (n_alphas, n_targets)
        The score of every alpha.
    cv_method_ : str
        What ran: "leave-one-out", "5-fold" or "cv (n splits)".
    cv_results_ : array of shape (n_samples, n_alphas) or (n_samples, n_targets, n_alphas)
        With `store_cv_results`, the held-out squared errors times the weights. With `scoring`,
        the predictions instead, which are NaN for rows of weight 0.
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
    >>> from sklearn.datasets import load_diabetes
    >>> from rcgls_gpu.estimators import RidgeCV
    >>> model = RidgeCV(alphas=[0.001, 0.01, 0.1, 1]).fit(*load_diabetes(return_X_y=True))
    >>> model.alpha_, model.cv_method_
    (0.01, 'leave-one-out')
    """

    def __init__(
        self,
        alphas: Any = (0.1, 1.0, 10.0),
        *,
        gcv_mode: str | None = None,
        alpha_per_target: bool = False,
        fit_intercept: bool = True,
        scoring: Any = None,
        cv: Any = None,
        store_cv_results: bool = False,
        max_iter: int | None = None,
        tol: float | None = None,
        random_state: Any = None,
        device: str | None = None,
        method: str = "auto",
        side: str = "auto",
        sketch: Any = None,
        block_size: int | None = None,
        progress: bool = False,
        penalty_factor: Any = None,
    ) -> None:
        self._store(locals())


class RidgeClassifierCV(
    Classifier,
    StreamingClassifierCV,
    _ChosenAlpha,
    linear_model.RidgeClassifierCV,  # type: ignore[misc]
):
    """`RidgeClassifier` with alpha chosen by cross-validation.

    Parameters
    ----------
    alphas : sequence of float, default=(0.1, 1.0, 10.0)
        The penalties to choose from. Leave-one-out needs them above 0.
    class_weight : dict or "balanced", default=None
        A weight for each class, which multiplies the sample weights. "balanced" gives every
        class the same total.
    fit_intercept : bool, default=True
        Whether to fit an intercept, which is not penalised.
    scoring : str or callable, default=None
        One of scikit-learn's scorers. None means the negative mean squared error or, with `cv`,
        the accuracy.
    cv : int, splitter or iterable of splits, default=None
        None is exact leave-one-out. If X is a Dask array, or its smaller Gram matrix would take
        over a twelfth of the memory, each row's prediction comes from one of 5 shuffled folds.
    store_cv_results : bool, default=False
        Whether to keep `cv_results_`. It needs ``cv=None``.
    max_iter : int, default=None
        The most passes over X that the iterations may take. None means 10,000.
    tol : float, default=None
        The relative error of `coef_`. None means 1e-6, or 1e-4 for float32 X.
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
    penalty_factor : array of shape (n_features,), default=None
        Multiplies alpha for each coefficient. A factor of 0 leaves it unpenalised.

    Attributes
    ----------
    classes_ : array of shape (n_classes,)
        The sorted labels. Each is one target, but two classes share one.
    alpha_ : float
        The alpha with the best score.
    best_score_ : float
        That score.
    cv_scores_ : array of shape (n_alphas,)
        The score of every alpha.
    cv_method_ : str
        What ran: "leave-one-out", "5-fold" or "cv (n splits)".
    cv_results_ : array of shape (n_samples, n_alphas) or (n_samples, n_targets, n_alphas)
        With `store_cv_results`, the held-out squared errors times the weights. With `scoring`,
        the predictions instead, which are NaN for rows of weight 0.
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
    >>> from sklearn.datasets import load_digits
    >>> from rcgls_gpu.estimators import RidgeClassifierCV
    >>> X, y = load_digits(return_X_y=True)
    >>> round(RidgeClassifierCV(alphas=[1, 100]).fit(X, y).score(X, y), 2)
    0.95
    """

    def __init__(
        self,
        alphas: Any = (0.1, 1.0, 10.0),
        *,
        class_weight: Any = None,
        fit_intercept: bool = True,
        scoring: Any = None,
        cv: Any = None,
        store_cv_results: bool = False,
        max_iter: int | None = None,
        tol: float | None = None,
        random_state: Any = None,
        device: str | None = None,
        method: str = "auto",
        side: str = "auto",
        sketch: Any = None,
        block_size: int | None = None,
        progress: bool = False,
        penalty_factor: Any = None,
    ) -> None:
        self._store(locals())
