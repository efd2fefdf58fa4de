"""Estimators that choose alpha. Pickles name these classes, so they stay in this module."""

from __future__ import annotations

import inspect
from typing import Any, Self

import numpy as np
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import KFold, check_cv
from sklearn.utils import _safe_indexing

from rcgls_backends import is_sparse
from rcgls_backends.protocol import Host

from .._api import check_alphas
from .._inputs import is_host
from .._options import check_name
from ._arrays import to_host
from ._base import Classifier, Linear, Regressor
from ._ridge import Ridge, RidgeClassifier
from ._validation import fit_fold, leave_one_out, predict_fold

_FOLDS = 5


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

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose alpha, refit on all of X of shape (n, d) and y, and return the estimator."""
        alphas = check_alphas(np.ravel(to_host(self.alphas)))
        each = getattr(self, "alpha_per_target", False)
        check_name("gcv_mode", getattr(self, "gcv_mode", None) or "auto", ("auto", "svd", "eigen"))
        if self.cv is None and min(alphas) == 0:
            raise ValueError("With cv=None, alphas must be above 0; drop the 0 or set cv=5.")
        if self.cv is not None and (self.store_cv_results or each):
            name = "alpha_per_target" if each else "store_cv_results"
            raise ValueError(f"cv!=None and {name}=True are incompatible; set cv=None.")
        self._options()
        X, y, targets, weights = self._check_data(X, y, sample_weight)
        columns = targets.reshape(len(y), -1)
        if self.cv is None:
            scores = self._score_rows(X, y, columns, weights, alphas, each and columns.shape[1] > 1)
            if self.store_cv_results and targets.ndim == 1:
                self.cv_results_ = self.cv_results_[:, 0, :]
        else:
            scores = self._score_folds(X, y, columns, weights, alphas)
        best = np.argmax(np.nan_to_num(scores, nan=-np.inf), axis=0)
        self.cv_scores_ = scores
        if scores.ndim == 1:
            self.alpha_, self.best_score_ = alphas[best], float(scores[best])
        else:
            self.alpha_, self.best_score_ = np.take(alphas, best), scores[best, range(len(best))]
        self._fit(X, targets, weights, self.alpha_)
        return self

    def _score_rows(
        self, X: Any, y: Host, targets: Host, weights: Any, alphas: list[float], each: bool
    ) -> Host:
        """Score each alpha, and with `each` each target, on one held-out prediction a row."""
        roots = np.ones((len(y), 1, 1)) if weights is None else np.sqrt(weights)[:, None, None]
        errors = leave_one_out(X, targets, weights, alphas, self.fit_intercept, self.device)
        self.cv_method_ = "leave-one-out"
        if errors is None:
            self.cv_method_ = f"{_FOLDS}-fold"
            errors = np.empty((*targets.shape, len(alphas)))
            for train, test in KFold(_FOLDS, shuffle=True, random_state=0).split(targets):
                path = fit_fold(
                    X, targets, weights, train, alphas, self.fit_intercept, self._options()
                )
                errors[test] = roots[test] * (targets[test, :, None] - predict_fold(X, path, test))
        if self.scoring is None:
            stored = errors**2
            scores = -stored.mean(axis=0).T if each else -stored.mean(axis=(0, 1))
        else:
            stored = targets[:, :, None] - errors / np.where(roots > 0, roots, np.nan)
            rows = np.flatnonzero(roots)
            parts = (
                [(y[rows, j], stored[rows, j : j + 1]) for j in range(y.shape[1])] if each else []
            )
            table = [
                [self._score(part[..., i], truth, weights, rows) for i in range(len(alphas))]
                for truth, part in parts or [(y[rows], stored[rows])]
            ]
            scores = np.transpose(table) if each else np.array(table[0])
        if self.store_cv_results:
            self.cv_results_ = stored
        return np.asarray(scores)

    def _score_folds(
        self, X: Any, y: Host, targets: Host, weights: Any, alphas: list[float]
    ) -> Host:
        """Return each alpha's mean score over the folds of `cv`."""
        table = []
        for train, test in check_cv(self.cv, y, classifier=is_classifier(self)).split(targets, y):
            path = fit_fold(X, targets, weights, train, alphas, self.fit_intercept, self._options())
            if callable(self.scoring) and is_host(X):
                # A caller's own scorer may look at the model or at X itself.
                held = _safe_indexing(X.tocsr() if is_sparse(X) else X, test)
                trials: list[tuple[Any, Any]] = [(held, result) for result in path]
            else:
                trials = [(part, None) for part in np.moveaxis(predict_fold(X, path, test), -1, 0)]
            table.append([self._score(held, y[test], weights, test, fit) for held, fit in trials])
        self.cv_method_ = f"cv ({len(table)} splits)"
        return np.asarray(np.mean(table, axis=0))

    def _score(self, X: Any, y: Host, weights: Any, rows: Host, result: Any = None) -> float:
        """Score a result on X or, with none, the predictions of shape (rows, k) given as X."""
        classifier = is_classifier(self)
        if result is None:
            model = _GivenScores() if classifier else _GivenPredictions()
            X = X[:, 0] if X.shape[1] == 1 else X
        else:
            model = RidgeClassifier() if classifier else Ridge()
            coef = result.x.T
            model.coef_, model.intercept_ = coef[0] if len(coef) == 1 else coef, result.intercept
        if classifier:
            model.classes_, model._multilabel = self.classes_, self._multilabel
        scorer = check_scoring(model, self.scoring)
        metric = getattr(scorer, "_score_func", scorer) if self.scoring else model.score
        if weights is None or "sample_weight" not in inspect.signature(metric).parameters:
            return float(scorer(model, X, y))
        return float(scorer(model, X, y, sample_weight=weights[rows]))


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
        Folds are zero weights, not copies of X.
    gcv_mode : {None, "auto", "svd", "eigen"}
        Accepted and ignored: the smaller Gram matrix is used.
    store_cv_results : bool, default False
        Whether to keep `cv_results_`. Needs ``cv=None``.
    alpha_per_target : bool, default False
        Whether each target gets its own alpha. Needs ``cv=None``.
    max_iter, tol, random_state, device, method, side, sketch, block_size, progress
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
    ) -> None:
        self._store(locals())


class RidgeClassifierCV(Classifier, _ChosenAlpha):
    """`RidgeClassifier` with alpha chosen by cross-validation.

    Parameters
    ----------
    class_weight : dict or "balanced", optional
    alphas, fit_intercept, scoring, cv, store_cv_results
        As for `RidgeCV`. With `cv`, the default score is the accuracy.
    max_iter, tol, random_state, device, method, side, sketch, block_size, progress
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
    ) -> None:
        self._store(locals())
