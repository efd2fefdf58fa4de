"""What the four estimators share: input, the final fit, prediction and pickling."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.preprocessing import LabelBinarizer
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from rcgls_backends import is_sparse, library, space_of
from rcgls_backends.cpu.space import CpuSpace
from rcgls_backends.protocol import Array, Host

from .._api import solve_all
from .._inputs import check_weights, is_host, real_array
from .._options import Options, check_number
from ._arrays import like, linear, to_host

#: The layout of a pickled estimator. A change raises it and adds a step to `__setstate__`.
_FORMAT = 1


class Linear(BaseEstimator):  # type: ignore[misc]
    """A linear model whose coefficients come from `ridge`."""

    def _store(self, arguments: dict[str, Any]) -> None:
        """Keep a constructor's arguments unchanged, as scikit-learn requires."""
        for name in self._get_param_names():
            setattr(self, name, arguments[name])

    def _options(self) -> Options:
        epochs = self.max_iter
        return Options(
            method=self.method,
            side=self.side,
            sketch=self.sketch,
            block_size=self.block_size,
            tol=self.tol,
            device=self.device,
            max_epochs=None if epochs is None else check_number("max_iter", epochs),
            # Like scikit-learn's default solver, a fit is repeatable unless asked otherwise.
            rng=0 if self.random_state is None else self.random_state,
            progress=self.progress,
        )

    def _check_X(self, X: Any, reset: bool) -> Any:
        if not is_host(X):
            if len(X.shape) != 2:
                raise ValueError(f"X must be 2-D, not {X.shape}; use X.reshape(-1, 1).")
            return validate_data(self, real_array("X", X), reset=reset, skip_check_array=True)
        if np.ma.is_masked(X):
            raise ValueError("X has masked entries; fill them (.filled) or drop their rows.")
        # The solver finds NaN in its own first pass, and reads any format without a copy.
        finite = not reset and not is_sparse(X)
        return validate_data(self, X, reset=reset, accept_sparse=True, ensure_all_finite=finite)

    def _check_data(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Host, Host, Any]:
        """Return X, and on the host y, the numeric targets and the weights."""
        if y is None:
            name = type(self).__name__
            raise ValueError(f"{name} requires y to be passed, but the target y is None.")
        X = self._check_X(X, reset=True)
        y = to_host(y)
        y = y.toarray() if is_sparse(y) else y
        y = check_array(y, ensure_2d=False, dtype=None, input_name="y", estimator=self)
        if len(y) != X.shape[0]:
            raise ValueError(f"y has {len(y)} rows and X has {X.shape[0]}; give y one a sample.")
        return X, *self._encode(y, check_weights(to_host(sample_weight), CpuSpace(), len(y)))

    def _fit(self, X: Any, targets: Host, weights: Any, alpha: Any, start: Any = None) -> None:
        """Set the fitted attributes, given one alpha or one for each target."""
        columns = targets.reshape(len(targets), -1)
        k = columns.shape[1]
        alphas = np.array([check_number("alpha", value) for value in np.ravel(to_host(alpha))])
        if len(alphas) not in (1, k):
            raise ValueError(f"alpha has {len(alphas)} values for {k} targets; give 1 or {k}.")
        alphas, options = np.broadcast_to(alphas, k), self._options()
        groups = [np.flatnonzero(alphas == value) for value in np.unique(alphas)]
        self.results_ = []
        for group in groups:
            x0 = None if start is None else start[:, group]
            problem = (X, columns[:, group], [float(alphas[group[0]])])
            self.results_ += solve_all(*problem, self.fit_intercept, weights, x0, options, 4)
        order = np.argsort(np.concatenate(groups))
        space = space_of(self.results_[0].x)
        with space.active():
            coef = space.take(space.xp.concat([result.x.T for result in self.results_]), order)
            intercept = space.take(space.xp.concat([r.intercept for r in self.results_]), order)
        self.coef_ = coef[0, :] if k == 1 else coef
        self.intercept_ = intercept[0] if targets.ndim == 1 else intercept
        if not self.fit_intercept:
            self.intercept_ = 0.0
        counts = [np.full(len(g), r.iterations) for g, r in zip(groups, self.results_, strict=True)]
        self.n_iter_ = np.concatenate(counts)[order]
        self.solver_ = self.results_[0].plan.method

    def _linear(self, X: Any) -> Array:
        check_is_fitted(self, "coef_")
        return linear(self._check_X(X, reset=False), self.coef_, self.intercept_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_rcgls_format": _FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.pop("_rcgls_format", _FORMAT) > _FORMAT:
            raise ValueError("This estimator was pickled by a later rcgls-gpu; upgrade to load it.")
        super().__setstate__(state)


class Regressor(RegressorMixin, Linear):  # type: ignore[misc]
    def _encode(self, y: Host, weights: Any) -> tuple[Host, Host, Any]:
        y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y", estimator=self)
        return y, y, weights

    def predict(self, X: Any) -> Array:
        """Return predictions of shape (n,) or (n, k), on X's device."""
        return self._linear(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the R² of the predictions."""
        predicted = to_host(self.predict(X))
        return float(r2_score(to_host(y), predicted, sample_weight=to_host(sample_weight)))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class Classifier(ClassifierMixin, Linear):  # type: ignore[misc]
    def _encode(self, y: Host, weights: Any) -> tuple[Host, Host, Any]:
        """Turn labels into one target of -1 and 1 a class."""
        check_classification_targets(y)
        binarizer = LabelBinarizer(neg_label=-1, pos_label=1)
        targets = binarizer.fit_transform(y).astype(np.float64)
        self.classes_ = binarizer.classes_
        self._multilabel = binarizer.y_type_.startswith("multilabel")
        if not self._multilabel:
            y = column_or_1d(y, warn=True)
        if self.class_weight:
            balance = compute_sample_weight(self.class_weight, y)
            weights = balance if weights is None else weights * balance
        return y, targets, weights

    def decision_function(self, X: Any) -> Array:
        """Return scores of shape (n,) for two classes, and else (n, n_classes)."""
        return self._linear(X)

    def predict(self, X: Any) -> Array:
        """Return the labels, on X's device unless they are text."""
        scores = self.decision_function(X)
        if library(scores) == "dask":
            flat = {"drop_axis": 1} if scores.ndim == 2 and not self._multilabel else {}
            meta = np.empty((0,) * (scores.ndim - len(flat)), self.classes_.dtype)
            return scores.map_blocks(_labels, self.classes_, self._multilabel, meta=meta, **flat)
        return like(_labels(to_host(scores), self.classes_, self._multilabel), scores)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy of the predictions."""
        predicted = to_host(self.predict(X))
        return float(accuracy_score(to_host(y), predicted, sample_weight=to_host(sample_weight)))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags


def _labels(scores: Host, classes: Host, multilabel: bool) -> Any:
    if multilabel:
        return (scores > 0).astype(classes.dtype)
    return classes[np.where(scores > 0, -1, 0) if scores.ndim == 1 else scores.argmax(axis=1)]
