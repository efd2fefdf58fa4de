"""Estimators that choose alpha. Pickles name these classes, so they stay in this module."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from sklearn import get_config
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from rcgls_backends.dispatch import is_host
from rcgls_backends.interface.arrays import Host, is_sparse

from .._driver.regression import Regression
from .._problems.options import check_alphas, check_name
from .._progress import Progress
from .._result import Result
from ._arrays import to_host
from ._base import Linear, Samples
from ._ridge import Ridge, RidgeClassifier
from ._search import Scorer, Search, is_summed, takes_weights
from ._tasks import Classifier, Regressor


class _Given:
    """Lets a scorer see held-out predictions, passed in place of X."""

    def _linear(self, X: Any) -> Any:
        return X


class _GivenPredictions(_Given, Ridge):
    pass


class _GivenScores(_Given, RidgeClassifier):
    pass


class _ChosenAlpha(Linear):
    alpha_: Any
    best_score_: Any
    cv_results_: Host

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """Choose alpha, refit on all of X of shape (n, d) and y, and return the estimator.

        With metadata routing on, `params` such as ``groups`` reach `cv` and `scoring`.
        """
        alphas = np.array(check_alphas(np.ravel(to_host(self.alphas))))
        check_name("gcv_mode", getattr(self, "gcv_mode", None) or "auto", ("auto", "svd", "eigen"))
        if self.cv is None and alphas.min() == 0:
            raise ValueError("With cv=None, alphas must be above 0; drop the 0 or set cv=5.")
        if self.cv is not None and self.store_cv_results:
            raise ValueError("cv!=None and store_cv_results=True are incompatible; set cv=None.")
        self._options()
        for_splitter, for_scorer = self._route(params, sample_weight)
        data = self._check_data(X, y, sample_weight)
        each = bool(getattr(self, "alpha_per_target", False)) and data.targets.shape[1] > 1

        def choose(job: Regression, progress: Progress) -> Any:
            search = Search(job, data.y, alphas, self._scorer(job, for_scorer), each)
            if self.cv is None:
                self._by_rows(search, data, progress)
            else:
                self._by_folds(search, data, for_splitter, progress)
            self._pick(alphas)
            return self.alpha_

        self._fit(data, None, choose=choose)
        return self

    def get_metadata_routing(self) -> Any:
        """Return how `fit` passes metadata on to `cv` and `scoring`."""
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        router.add(
            splitter=self.cv, method_mapping=MethodMapping().add(caller="fit", callee="split")
        )
        if callable(self.scoring):
            mapping = MethodMapping().add(caller="fit", callee="score")
            router.add(scorer=self.scoring, method_mapping=mapping)
        return router

    def _route(self, params: dict[str, Any], weights: Any) -> tuple[dict[str, Any], Any]:
        """Return the splitter's arguments, and the scorer's if they are routed."""
        if not get_config()["enable_metadata_routing"]:
            if params:
                raise ValueError(
                    f"Passing {', '.join(params)} to fit is only supported if "
                    "enable_metadata_routing=True; set that with sklearn.set_config."
                )
            return {}, None
        if weights is not None and hasattr(self.scoring, "get_metadata_routing"):
            params = params | {"sample_weight": weights}
        routed = process_routing(self, "fit", **params)
        is_routed = hasattr(self.scoring, "get_metadata_routing")
        return dict(routed.splitter.split), dict(routed.scorer.score) if is_routed else None

    def _scorer(self, job: Regression, parameters: dict[str, Any] | None) -> Scorer:
        classifier, scoring = is_classifier(self), self.scoring
        if scoring is None and self.cv is not None:
            scoring = "accuracy" if classifier else "r2"
        if scoring is None or is_summed(scoring, classifier, classifier and self._multilabel):
            return Scorer(scoring, None, {})
        scorer = check_scoring(self._stand_in(None), scoring)
        if parameters is None:
            weighted = job.data.weights is not None and takes_weights(scorer)
            parameters = {"sample_weight": job.data.weights} if weighted else {}

        def score(result: Result | None, X: Any, y: Host, arguments: dict[str, Any]) -> float:
            return float(scorer(self._stand_in(result), X, y, **arguments))

        return Scorer(None, score, parameters)

    def _stand_in(self, result: Result | None) -> Any:
        """Return the model of a fold's result or, with none, one whose X is its predictions."""
        classifier = is_classifier(self)
        if result is None:
            model: Any = _GivenScores() if classifier else _GivenPredictions()
        else:
            model = (RidgeClassifier if classifier else Ridge)(result.alpha)
            coef = to_host(result.x).T
            model.coef_ = coef[0] if len(coef) == 1 else coef
            model.intercept_ = to_host(result.intercept)
        if classifier:
            model.classes_, model._multilabel = self.classes_, self._multilabel
        return model

    def _by_rows(self, search: Search, data: Samples, progress: Progress) -> None:
        found = search.by_rows(self._terms(data), self.store_cv_results, progress)
        self.cv_scores_, self.cv_method_, stored = found
        if stored is not None:
            self.cv_results_ = stored[:, 0, :] if self._is_flat(data) else stored

    def _by_folds(
        self, search: Search, data: Samples, parameters: dict[str, Any], progress: Progress
    ) -> None:
        classifier, X = is_classifier(self), data.X
        # Labels visit the host to be stratified. A regressor's y does only for a splitter's sake.
        y = to_host(data.y) if classifier or is_host(data.y) or _reads_y(self.cv) else None
        cv, rows = check_cv(self.cv, y, classifier=classifier), np.empty((X.shape[0], 0))
        parameters = {name: to_host(value) for name, value in parameters.items()}
        count = (
            cv.get_n_splits(rows, y, parameters.get("groups")) if hasattr(cv, "get_n_splits") else 1
        )
        # A caller's own scorer may look at the model or at X itself.
        with_models = callable(self.scoring) and is_host(X) and not search.each
        held = (X.tocsr() if is_sparse(X) else X) if with_models else None
        splits = cv.split(X if is_host(X) else rows, y, **parameters)
        self.cv_scores_, self.cv_method_ = search.by_folds(
            self._terms(data), splits, count, held, progress
        )

    def _pick(self, alphas: Host) -> None:
        scores = self.cv_scores_
        if not np.isfinite(scores).any(axis=0).all():
            raise ValueError(
                "No alpha has a finite score. R² needs two or more test rows in each fold, so use "
                "fewer folds, or scoring='neg_mean_squared_error'; or else rescale y."
            )
        best = np.argmax(np.nan_to_num(scores, nan=-np.inf), axis=0)
        if scores.ndim == 1:
            self.alpha_, self.best_score_ = float(alphas[best]), float(scores[best])
        else:
            self.alpha_, self.best_score_ = alphas[best], scores[best, np.arange(len(best))]


def _reads_y(cv: Any) -> bool:
    name = type(cv).__name__
    return hasattr(cv, "split") and ("Stratified" in name or "sklearn" not in type(cv).__module__)


class RidgeCV(Regressor, _ChosenAlpha):
    """`Ridge` with alpha chosen by cross-validation.

    Parameters
    ----------
    alphas : sequence of float, default (0.1, 1.0, 10.0)
    fit_intercept : bool, default True
    scoring : str or callable, optional
        By default the negative mean squared error, and with `cv` the R².
    cv : int, splitter or iterable of splits, optional
        None is exact leave-one-out, if X has at most 11,585 rows or columns and is not a
        Dask array. Otherwise each row's prediction comes from one of 5 shuffled folds.
    gcv_mode : {None, "auto", "svd", "eigen"}
        Accepted and ignored: the smaller Gram matrix is used.
    store_cv_results : bool, default False
        Whether to keep `cv_results_`. Needs ``cv=None``.
    alpha_per_target : bool, default False
        Whether each target gets its own alpha.
    max_iter, tol, random_state, device, method, side, sketch, block_size, progress, penalty_factor
        As for `Ridge`.

    Attributes
    ----------
    alpha_, best_score_ : float or array of shape (k,)
    cv_method_ : str
        What ran: "leave-one-out", "5-fold" or "cv (n splits)".
    cv_scores_ : array of shape (n_alphas,) or (n_alphas, k)
    cv_results_ : array of shape (n, n_alphas) or (n, k, n_alphas)
        Held-out squared errors or, with `scoring`, predictions.
    coef_, intercept_, n_iter_, solver_, results_, n_features_in_, feature_names_in_
        As for `Ridge`, from the final fit.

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


class RidgeClassifierCV(Classifier, _ChosenAlpha):
    """`RidgeClassifier` with alpha chosen by cross-validation.

    Parameters
    ----------
    class_weight : dict or "balanced", optional
    alphas, fit_intercept, scoring, cv, store_cv_results
        As for `RidgeCV`. With `cv`, the default score is the accuracy.
    max_iter, tol, random_state, device, method, side, sketch, block_size, progress, penalty_factor
        As for `Ridge`.

    Attributes
    ----------
    classes_ : array of shape (n_classes,)
    alpha_, best_score_, cv_method_, cv_scores_, cv_results_, coef_, intercept_, results_
        As for `RidgeCV`.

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
