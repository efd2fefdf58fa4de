"""How well predictions match the targets."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from rcgls_backends.interface.arrays import Host

from ._model import Model
from ._spelling import format_number

#: How many labels a warning lists.
_LISTED_LABELS = 5


def score(model: Model, predicted: Host, b: Host, classes: Host | None) -> dict[str, str]:
    """Return the accuracy, or R² and RMSE, by name. With `classes`, b has a column for each."""
    if model.classes is not None:
        return {"accuracy": f"{_accuracy(model.classes, predicted, b, classes):.6g}"}
    if b.shape != predicted.shape or classes is not None:
        raise ValueError(f"The targets have shape {b.shape}, unlike the model's; match them.")
    b = b.astype(np.result_type(b.dtype, np.float64), copy=False)
    if not np.isfinite(b).all():
        raise ValueError("The targets hold NaN or infinity; fill them, or give --skip-missing.")
    # In units of each target's largest value, squares neither overflow nor vanish.
    scale = np.abs(b).max(axis=0)
    scale = np.where(scale > 0, scale, 1.0)
    with np.errstate(over="ignore"):
        mean_squares = np.mean(np.abs((b - predicted) / scale) ** 2, axis=0)
    variances = np.var(b / scale, axis=0)
    r2 = "none for a constant target"
    if np.all(variances > 0):
        r2 = f"{np.mean(1 - mean_squares / variances):.6g}"
    return {"R²": r2, "RMSE": f"{np.mean(scale * np.sqrt(mean_squares)):.6g}"}


def _accuracy(known: Host, predicted: Host, b: Host, classes: Host | None) -> float:
    """Return the share of rows whose labels are exactly right. Warn of labels not in `known`."""
    if b.ndim == 2 and classes is None:
        raise ValueError("The model predicts labels; give the targets one column.")
    if classes is None:
        classes, b = np.unique(b, return_inverse=True)
    position = {_label_key(label, known): i for i, label in enumerate(known)}
    as_known = np.array([position.get(_label_key(label, known), -1) for label in classes])
    is_unseen = as_known < 0
    has_unseen = is_unseen[b] if b.ndim == 1 else b[:, is_unseen].any(axis=1)
    if has_unseen.any():
        warnings.warn(
            f"{np.count_nonzero(has_unseen)} of the {len(b)} rows have a label that the model has "
            f"not seen, and count as wrong: {_list_labels(classes[is_unseen])}. "
            f"The model's labels are {_list_labels(known)}",
            stacklevel=1,
        )
    if b.ndim == 1 and predicted.ndim == 1:
        return float(np.mean((known[as_known[b]] == predicted) & ~has_unseen))
    # With several labels a row, compare masks of the model's classes.
    if b.ndim == 1:
        true_mask = as_known[b][:, None] == np.arange(len(known))
    else:
        true_mask = np.zeros((len(b), len(known)), bool)
        true_mask[:, as_known[~is_unseen]] = b[:, ~is_unseen] > 0
    predicted_mask = predicted if predicted.ndim == 2 else predicted[:, None] == known
    return float(np.mean((true_mask == predicted_mask).all(axis=1) & ~has_unseen))


def _label_key(label: Any, known: Host) -> str:
    """Return a label as text. If the `known` labels are numbers, 1.00 is the same as 1."""
    if isinstance(label, str) and known.dtype.kind == "U":
        return str(label)
    try:
        return format_number(float(label))
    except ValueError:
        return str(label)


def _list_labels(labels: Host) -> str:
    shown = [repr(_label_key(label, labels)[:40]) for label in labels[:_LISTED_LABELS]]
    if len(labels) > _LISTED_LABELS:
        shown.append("...")
    return ", ".join(shown)
