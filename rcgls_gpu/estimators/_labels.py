"""Class labels to targets of -1 and 1, and scores back to labels."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.multiclass import check_classification_targets

from rcgls_backends.dispatch import is_host, space_of
from rcgls_backends.interface.arrays import Array, Host

#: scikit-learn warns if more than this share of the labels are distinct.
_DISTINCT_SHARE = 0.5


def class_codes(y: Any) -> tuple[Host, Array]:
    """Return the sorted classes of 1-D labels, and each label's place among them.

    The places stay on y's device.
    """
    if not is_host(y):
        space = space_of(y)
        on_device = space.xp.sort(space.xp.unique_values(y))
        classes = np.array(space.to_host(on_device))
        check_classification_targets(np.repeat(classes, 2))
        matches = space.xp.astype(y[:, None] == on_device[None, :], space.xp.int8)
        return classes, space.xp.argmax(matches, axis=1)
    if y.dtype == object:
        return _text_codes(y)
    classes = np.unique(y)
    are_discrete = y.dtype.kind in "biuU" or (
        y.dtype.kind == "f" and np.isfinite(classes).all() and (classes % 1 == 0).all()
    )
    if not are_discrete or len(classes) > _DISTINCT_SHARE * len(y):
        with np.errstate(invalid="ignore"):
            check_classification_targets(y)
    return classes, np.searchsorted(classes, y)


def _text_codes(y: Host) -> tuple[Host, Host]:
    """Hash Python's strings, which NumPy would sort slowly."""
    labels = y.tolist()
    distinct = set(labels)
    are_text = all(isinstance(label, str) for label in distinct)
    if not are_text or len(distinct) > _DISTINCT_SHARE * len(y):
        check_classification_targets(y)
    classes = sorted(distinct)
    places = {label: place for place, label in enumerate(classes)}
    return np.array(classes), np.fromiter(map(places.__getitem__, labels), int, len(labels))


def signed_targets(codes: Array, count: int) -> Array:
    """Return a float32 column of -1 and 1 a class. Two classes share the second one's column.

    As in scikit-learn, a single class gets a column of -1.
    """
    space = space_of(codes)
    xp = space.xp
    places = xp.arange(count, device=space.device) if count > 2 else 1
    targets: Array = xp.astype(codes[:, None] == places, xp.float32)
    targets *= 2
    targets -= 1
    return targets


def class_weights(class_weight: Any, classes: Host, codes: Array) -> Array:
    """Return each row's weight in float64, from a dictionary or from "balanced"."""
    space = space_of(codes)
    if isinstance(class_weight, str) and class_weight == "balanced":
        xp = space.xp
        matches = codes[:, None] == xp.arange(len(classes), device=space.device)
        counts = space.to_host(xp.count_nonzero(matches, axis=0))
        by_class = counts.sum() / (len(classes) * counts)
    else:
        by_class = compute_sample_weight(class_weight, classes)
    weights: Array = space.xp.take(space.asarray(by_class), codes)
    return weights


def predicted_labels(scores: Any, classes: Host, multilabel: bool) -> Any:
    """Return the labels that the scores choose, on their device."""
    space = space_of(scores)
    xp = space.xp
    with space.active():
        labels = xp.asarray(classes, device=space.device)
        if multilabel:
            return xp.astype(scores > 0, labels.dtype)
        if scores.ndim == 2 and scores.shape[1] == 1:
            scores = scores[:, 0]
        if scores.ndim == 2:
            return xp.take(labels, xp.argmax(scores, axis=1))
        return xp.where(scores > 0, labels[-1:], labels[:1])
