"""Class labels that arrive a batch at a time."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import column_or_1d

from rcgls_backends.dispatch import is_host, space_of
from rcgls_backends.interface.arrays import Host

from .._direct.data import Data
from .._problems.inputs import check_factors
from .._problems.operand import Operand
from .._problems.targets import ClassTargets
from ._arrays import to_host
from ._base import Samples
from ._labels import class_codes, class_weights, signed_targets
from ._streaming import Streaming

#: The most unknown labels that an error lists.
_LISTED = 5


class StreamingClassifier(Streaming):
    classes_: Any
    _multilabel: bool

    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Self:
        """Add a batch of rows. The model is then that of one `fit` on all the batches so far.

        It is solved when an attribute or a prediction is next asked for. After `fit`, this starts
        a new model and warns.

        Parameters
        ----------
        X : array, sparse matrix or DataFrame of shape (n_samples, n_features)
            The batch's rows, from NumPy, SciPy, pandas, CuPy, PyTorch, JAX or Dask.
        y : array of shape (n_samples,) or (n_samples, n_classes)
            Their labels, or a 0 or a 1 for each class of a multilabel problem.
        classes : array of shape (n_classes,), default=None
            Every label that any batch may hold. The first call needs it, unless y is multilabel.
        sample_weight : float or array of shape (n_samples,), default=None
            Each row's weight, 0 or more.

        Returns
        -------
        self
            The estimator. If the batch is refused, it is left as it was.
        """
        return self._partial_fit(X, y, sample_weight, classes)

    def _encode_batch(self, y: Any, weights: Any, classes: Any) -> tuple[Any, Any, Any]:
        if isinstance(self.class_weight, str) and self.class_weight == "balanced":
            raise ValueError(
                "class_weight='balanced' needs the classes' final counts, which partial_fit cannot "
                "know; pass a dictionary, such as {label: rows / (classes * its_rows)}."
            )
        is_multilabel = y.ndim == 2 and y.shape[1] > 1
        if self._streamed is not None and is_multilabel != self._multilabel:
            raise ValueError(
                "y must be multilabel in every batch or in none; start again with a new model."
            )
        if is_multilabel:
            return super()._encode_batch(y, weights, classes)
        if y.ndim == 2:
            y = column_or_1d(y, warn=True) if is_host(y) else y[:, 0]
        self.classes_, self._multilabel = self._checked_classes(classes), False
        space = space_of(y)
        with space.active():
            codes = space.xp.asarray(_places(to_host(y), self.classes_), device=space.device)
            targets = signed_targets(codes, len(self.classes_))
            if not self.class_weight:
                return y, targets, weights
            by_class = class_weights(self.class_weight, self.classes_, codes)
            given = to_host(weights) if is_host(y) else weights
            given = check_factors("sample_weight", given, space, y.shape[0])
            return y, targets, by_class if given is None else by_class * given

    def _checked_batch(self, operand: Operand, samples: Samples) -> Data:
        data = super()._checked_batch(operand, samples)
        if self._multilabel or data.targets.count == 1:
            return data
        return replace(data, targets=ClassTargets(data.targets.array, data.space))

    def _checked_classes(self, classes: Any) -> Host:
        known: Any = vars(self).get("classes_")
        if classes is None:
            if known is None:
                raise ValueError(
                    "classes must be passed on the first call to partial_fit; "
                    "list every label that any batch may hold."
                )
            return np.asarray(to_host(known))
        given = np.asarray(sorted(classes) if isinstance(classes, set) else to_host(classes))
        if self._streamed is not None and np.array_equal(given, known):
            return self.classes_  # type: ignore[no-any-return]
        if given.ndim != 1 or not given.size:
            raise ValueError(f"classes must list the labels, such as range(10), not {classes!r}.")
        # Repeating them spares scikit-learn's warning that so many labels are distinct.
        distinct, _ = class_codes(np.repeat(given, 2))
        if self._streamed is not None and not np.array_equal(distinct, known):
            raise ValueError(
                f"classes={distinct} is not the same as on the first call to partial_fit, "
                f"{known}; leave it out, or start again with a new model."
            )
        return distinct


def _places(labels: Host, classes: Host) -> Host:
    """Return each label's place among the sorted classes."""
    try:
        places = np.minimum(np.searchsorted(classes, labels), len(classes) - 1)
        unknown = labels[classes[places] != labels].tolist()
    except TypeError:  # Some labels cannot even be compared with the classes.
        unknown = [label for label in labels.tolist() if label not in classes.tolist()]
    if unknown:
        listed = ", ".join(sorted(set(map(repr, unknown)))[:_LISTED])
        raise ValueError(
            f"y has labels that are not in classes: {listed}. "
            "List every label in classes, on the first call to partial_fit."
        )
    return places
