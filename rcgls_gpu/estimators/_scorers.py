"""A caller's `scoring`: summed on the data's device if it can be, and else scikit-learn's own."""

from __future__ import annotations

import inspect
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring, get_scorer_names
from sklearn.utils import _safe_indexing

from rcgls_backends.interface.arrays import Host
from rcgls_backends.interface.caching import cached_property

from .._answers import Answer
from .._direct.data import Data
from .._selection.scores import SUMMED, Scoring, Tally
from ._arrays import to_host
from ._messages import warn
from ._ridge import Ridge, RidgeClassifier

#: The decision value of a class that a fold never saw. Scorers refuse an infinite one.
_NEVER = -1e30


class _Given:
    """Lets a scorer see held-out predictions, passed in place of X."""

    def _linear(self, X: Any) -> Any:
        return X


class _GivenPredictions(_Given, Ridge):
    pass


class _GivenScores(_Given, RidgeClassifier):
    pass


class Scorer:
    """Scores held-out rows for an estimator with `scoring` and `cv`.

    `parameters` are the scorer's routed arguments, if there are any. With `per_target`, scores have
    a column for each target.
    """

    def __init__(
        self,
        estimator: Any,
        data: Data,
        y: Any,
        parameters: dict[str, Any] | None,
        per_target: bool,
    ) -> None:
        self.estimator, self.data, self.per_target, self._y = estimator, data, per_target, y
        self.is_classifier = is_classifier(estimator)
        self.has_classes = self.is_classifier and not estimator._multilabel
        name = estimator.scoring
        if name is None and estimator.cv is not None:
            name = "accuracy" if self.is_classifier else "r2"
        if name is None or self._is_summed(name):
            self.scoring, self.function = Scoring(name), None
            return
        if name == "correlation":
            raise ValueError("scoring='correlation' is for regressors; use 'accuracy' or None.")
        if isinstance(name, str) and name not in get_scorer_names():
            raise ValueError(
                f"scoring={name!r} is unknown; use 'correlation', one of "
                "sklearn.metrics.get_scorer_names(), or a callable."
            )
        self.scoring = Scoring(None, keeps_errors=True)
        self.function = check_scoring(self._given, name)
        if parameters is None:
            is_weighted = data.weights is not None and _takes_weights(self.function)
            parameters = {"sample_weight": data.weights} if is_weighted else {}
            if data.weights is not None and not is_weighted:
                message = "scoring takes no sample_weight, so the weights count in the fits alone."
                warn(message, UserWarning)
        self.parameters = {key: to_host(value) for key, value in parameters.items()}

    def _is_summed(self, name: Any) -> bool:
        if not (isinstance(name, str) and name in SUMMED):
            return False
        return self.has_classes if name == "accuracy" else not self.is_classifier

    def classes_of(self, train: Host) -> Host | None:
        """Tell which classes are among those rows, or return None if all are."""
        if not self.has_classes:
            return None
        is_seen = np.bincount(self._codes[train], minlength=len(self.estimator.classes_)) > 0
        return None if is_seen.all() else is_seen

    def predictions(self, tally: Tally) -> Host:
        """Return the held-out predictions, with shape (rows, alphas, targets)."""
        truth = tally.truth(slice(0, tally.count), np.arange(self.data.targets.count))
        predictions = to_host(truth)[:, None, :] - tally.kept
        return np.asarray(predictions + _offsets(tally.classes))

    def of_tally(self, tally: Tally, with_zero_weight_rows: bool = True) -> Host:
        """Return the score at each of the tally's alphas."""
        if self.function is None:
            scores = tally.scores()
            return scores if self.per_target else np.asarray(scores.mean(axis=1))
        counted: Any = slice(None)
        if not with_zero_weight_rows and tally.weights is not None:
            counted = np.flatnonzero(to_host(tally.weights))
        rows, tables = tally.rows[counted], self.predictions(tally)[counted].swapaxes(0, 1)
        y, model = self.y[rows], self._given
        if self.per_target:
            pairs = [zip(table.T, y.T, strict=True) for table in tables]
            return np.array([[self._call(model, *pair, rows) for pair in row] for row in pairs])
        flat = [table[:, 0] if table.shape[1] == 1 else table for table in tables]
        return np.array([self._call(model, predictions, y, rows) for predictions in flat])

    def of_model(self, answer: Answer, classes: Host | None, X: Any, y: Any, rows: Host) -> float:
        """Return the score of a fold's fit on those of the caller's rows."""
        part, estimator = answer.whole(), self.estimator
        model = (RidgeClassifier if self.is_classifier else Ridge)(answer.alpha)
        coef = np.asarray(to_host(part.x), np.float64).T
        model.coef_ = coef[0] if len(coef) == 1 else coef
        model.intercept_ = to_host(part.intercept)[0] + _offsets(classes)
        for name in ("n_features_in_", "feature_names_in_", "classes_", "_multilabel"):
            if hasattr(estimator, name):
                setattr(model, name, getattr(estimator, name))
        return self._call(model, X, y, rows)

    def _call(self, model: Any, X: Any, y: Any, rows: Host) -> float:
        assert self.function is not None
        arguments = {key: _safe_indexing(value, rows) for key, value in self.parameters.items()}
        return float(self.function(model, X, y, **arguments))

    @cached_property
    def y(self) -> Host:
        return np.asarray(to_host(self._y))

    @cached_property
    def _codes(self) -> Host:
        return np.searchsorted(to_host(self.estimator.classes_), self.y)

    @cached_property
    def _given(self) -> Any:
        """A model whose X is its own predictions."""
        if not self.is_classifier:
            return _GivenPredictions()
        model = _GivenScores()
        model.classes_ = to_host(self.estimator.classes_)
        model._multilabel = self.estimator._multilabel
        return model


def _offsets(classes: Host | None) -> Host | float:
    """Return what to add to the decision values, so that only those classes are predicted."""
    if classes is None:
        return 0.0
    offsets = np.where(classes, 0.0, _NEVER)
    return offsets[1:] - offsets[:1] if len(classes) == 2 else offsets


def _takes_weights(metric: Any) -> bool:
    return "sample_weight" in inspect.signature(getattr(metric, "_score_func", metric)).parameters
