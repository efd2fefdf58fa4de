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
from rcgls_backends.interface.arrays import library

from .._problems.inputs import check_weights
from ._arrays import is_float32, to_host
from ._base import Linear, Samples
from ._labels import class_codes, class_weights, predicted_labels, signed_targets

#: A target that lies further from 0 than this many times its range would lose more than 3e-5 of
#: that range if its predictions were rounded to float32.
_LARGEST_OFFSET = 500


class Regressor(RegressorMixin):  # type: ignore[misc]
    """Numeric targets. The estimator supplies `_linear`, which predicts them."""

    def _encode(self, y: Any, weights: Any) -> tuple[Any, Any, Any]:
        """Return y as numbers, the same with a column for each target, and the weights."""
        if isinstance(y, np.ndarray) and y.dtype.kind in "biu":
            y = y.astype(np.float64)
        elif isinstance(y, np.ndarray) and y.dtype.kind != "f":
            y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y", estimator=self)
        return y, y[:, None] if y.ndim == 1 else y, weights

    def _is_flat(self, data: Samples) -> bool:
        return bool(data.y.ndim == 1)

    def _fits_float32(self, y: Any) -> bool:
        """Tell whether predictions of y can be rounded to float32 with no loss that matters."""
        if is_float32(y):
            return True
        space = space_of(y)
        with space.active():
            xp, y = space.xp, space.cast(y, space.dtype)
            highest = xp.max(y, axis=0)
            extent = highest - xp.min(y, axis=0)
            return not bool(xp.any((extent > 0) & (xp.abs(highest) > _LARGEST_OFFSET * extent)))

    def predict(self, X: Any) -> Any:
        """Predict the targets of new rows.

        Parameters
        ----------
        X : array, sparse matrix or DataFrame of shape (n_samples, n_features)
            The rows. A PyTorch tensor that requires gradients receives them.

        Returns
        -------
        array of shape (n_samples,) or (n_samples, n_targets)
            The predictions, in X's library and on its device. They are float32 if X and the
            model are, unless y had an offset that float32 cannot hold.
        """
        return self._linear(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the R² of the predictions.

        Parameters
        ----------
        X : array, sparse matrix or DataFrame of shape (n_samples, n_features)
            The rows to predict.
        y : array of shape (n_samples,) or (n_samples, n_targets)
            Their true targets.
        sample_weight : array of shape (n_samples,), default=None
            Each row's weight in the score.

        Returns
        -------
        float
            The mean of the targets' R².
        """
        predicted = np.asarray(to_host(self.predict(X)), np.float64)
        return float(r2_score(to_host(y), predicted, sample_weight=to_host(sample_weight)))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class Classifier(ClassifierMixin, Linear):  # type: ignore[misc]
    """Class labels, fitted as one target of -1 and 1 a class."""

    _multilabel: bool = False

    def _encode(self, y: Any, weights: Any) -> tuple[Any, Any, Any]:
        """Set `classes_`. Return the labels, their targets, and weights times class weights."""
        if y.ndim == 2 and y.shape[1] > 1:
            y = to_host(y)
            targets, by_class = self._encode_multilabel(y)
        else:
            if y.ndim == 2:
                y = column_or_1d(y, warn=True) if is_host(y) else y[:, 0]
            targets, by_class = self._encode_labels(y)
        if by_class is None:
            return y, targets, weights
        if weights is None:
            return y, targets, by_class
        space = space_of(by_class)
        with space.active():
            given = check_weights(to_host(weights) if is_host(y) else weights, space, y.shape[0])
            return y, targets, by_class * given

    def _encode_labels(self, y: Any) -> tuple[Any, Any]:
        with space_of(y).active():
            self.classes_, codes = class_codes(y)
            self._multilabel = False
            targets = signed_targets(codes, len(self.classes_))
            if not self.class_weight:
                return targets, None
            return targets, class_weights(self.class_weight, self.classes_, codes)

    def _encode_multilabel(self, y: Any) -> tuple[Any, Any]:
        with np.errstate(invalid="ignore"):
            check_classification_targets(y)
        binarizer = LabelBinarizer(neg_label=-1, pos_label=1)
        targets = binarizer.fit_transform(y).astype(np.float32)
        self.classes_, self._multilabel = binarizer.classes_, True
        return targets, compute_sample_weight(self.class_weight, y) if self.class_weight else None

    def _fits_float32(self, y: Any) -> bool:
        return True

    def decision_function(self, X: Any) -> Any:
        """Return the scores from which `predict` chooses.

        Parameters
        ----------
        X : array, sparse matrix or DataFrame of shape (n_samples, n_features)
            The rows. A PyTorch tensor that requires gradients receives them.

        Returns
        -------
        array of shape (n_samples,) or (n_samples, n_classes)
            Each class's score. Two classes have one score, which is positive for ``classes_[1]``.
        """
        scores = self._linear(X)
        return scores[:, 0] if scores.ndim == 2 and scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> Any:
        """Predict the labels of new rows.

        Parameters
        ----------
        X : array, sparse matrix or DataFrame of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        array of shape (n_samples,) or (n_samples, n_classes)
            The labels, in X's library and on its device unless they are text. After a multilabel
            fit, a 0 or a 1 for each class.
        """
        if self._unrounded and type(self).decision_function is Classifier.decision_function:
            # At a large alpha, the scores differ by less than float32 can tell.
            scores = self._linear_scores(X, may_round=False)
        else:
            scores = self.decision_function(X)
        classes, multilabel = np.asarray(to_host(self.classes_)), self._multilabel
        if library(scores) == "dask":
            dropped = [1] if scores.ndim == 2 and not multilabel else []
            meta = np.empty((0,) * (scores.ndim - len(dropped)), classes.dtype)
            return scores.map_blocks(
                predicted_labels, classes, multilabel, meta=meta, drop_axis=dropped
            )
        is_text = classes.dtype.kind not in "biuf"
        return predicted_labels(to_host(scores) if is_text else scores, classes, multilabel)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy of the predictions.

        Parameters
        ----------
        X : array, sparse matrix or DataFrame of shape (n_samples, n_features)
            The rows to predict.
        y : array of shape (n_samples,) or (n_samples, n_classes)
            Their true labels.
        sample_weight : array of shape (n_samples,), default=None
            Each row's weight in the score.

        Returns
        -------
        float
            The share of rows whose labels are all right.
        """
        predicted = to_host(self.predict(X))
        return float(accuracy_score(to_host(y), predicted, sample_weight=to_host(sample_weight)))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags
