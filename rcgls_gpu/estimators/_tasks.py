"""Regression and classification: how y becomes targets, and predictions become scores."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.preprocessing import LabelBinarizer
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, column_or_1d

from rcgls_backends.dispatch import is_host, space_of
from rcgls_backends.interface.arrays import Host, library

from .._problems.inputs import check_weights
from ._arrays import to_host
from ._base import Linear, Samples


class Regressor(RegressorMixin):  # type: ignore[misc]
    def _encode(self, y: Any, weights: Any) -> tuple[Any, Any, Any]:
        if is_host(y) and y.dtype.kind != "f":
            y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y", estimator=self)
        return y, y[:, None] if y.ndim == 1 else y, weights

    def _is_flat(self, data: Samples) -> bool:
        return bool(data.y.ndim == 1)

    def predict(self, X: Any) -> Any:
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
    def _encode(self, y: Any, weights: Any) -> tuple[Any, Any, Any]:
        """Turn labels into one target of -1 and 1 a class."""
        if not is_host(y) and (y.ndim == 1 or y.shape[1] == 1):
            return self._encode_on_device(y if y.ndim == 1 else y[:, 0], weights)
        y, weights = to_host(y), to_host(weights)
        check_classification_targets(y)
        binarizer = LabelBinarizer(neg_label=-1, pos_label=1)
        targets = binarizer.fit_transform(y).astype(np.float32)
        self.classes_ = binarizer.classes_
        self._multilabel = binarizer.y_type_.startswith("multilabel")
        if not self._multilabel:
            y = column_or_1d(y, warn=True)
        if self.class_weight:
            given = check_weights(weights, space_of(y), len(y))
            weights = compute_sample_weight(self.class_weight, y) * (
                1.0 if given is None else given
            )
        return y, targets, weights

    def _encode_on_device(self, y: Any, weights: Any) -> tuple[Any, Any, Any]:
        """Only the classes and their counts visit the host."""
        space, xp = space_of(y), space_of(y).xp
        with space.active():
            classes = xp.sort(xp.unique_values(y))
            self.classes_, self._multilabel = np.array(space.to_host(classes)), False
            check_classification_targets(np.repeat(self.classes_, 2))
            members = xp.astype(y[:, None] == classes[None, :], xp.float32)
            targets = 2 * (members[:, 1:] if len(self.classes_) == 2 else members) - 1
            if self.class_weight:
                members = space.cast(members, space.dtype)
                counts = space.to_host(xp.sum(members, axis=0)).astype(int)
                each = compute_sample_weight(self.class_weight, np.repeat(self.classes_, counts))
                given = check_weights(weights, space, y.shape[0])
                weights = members @ space.asarray(each[np.cumsum(counts) - 1])
                weights = weights if given is None else weights * given
            return y, -targets if len(self.classes_) == 1 else targets, weights

    def decision_function(self, X: Any) -> Any:
        """Return scores of shape (n,) for two classes, and else (n, n_classes)."""
        return self._linear(X)

    def predict(self, X: Any) -> Any:
        """Return the labels, on X's device unless they are text."""
        scores = self.decision_function(X)
        if library(scores) == "dask":
            flat = {"drop_axis": 1} if scores.ndim == 2 and not self._multilabel else {}
            meta = np.empty((0,) * (scores.ndim - len(flat)), self.classes_.dtype)
            return scores.map_blocks(_labels, self.classes_, self._multilabel, meta=meta, **flat)
        is_text = self.classes_.dtype.kind not in "biuf"
        return _labels(to_host(scores) if is_text else scores, self.classes_, self._multilabel)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy of the predictions."""
        predicted = to_host(self.predict(X))
        return float(accuracy_score(to_host(y), predicted, sample_weight=to_host(sample_weight)))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags


def _labels(scores: Any, classes: Host, multilabel: bool) -> Any:
    space, xp = space_of(scores), space_of(scores).xp
    with space.active():
        here = xp.asarray(classes, device=space.device)
        if multilabel:
            return xp.astype(scores > 0, here.dtype)
        if scores.ndim == 2:
            return xp.take(here, xp.argmax(scores, axis=1))
        return xp.where(scores > 0, here[-1:], here[:1])
