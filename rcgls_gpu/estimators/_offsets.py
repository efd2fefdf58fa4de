"""Predict from columns whose offsets would swamp even a float64 sum.

Times in microseconds are near 1e15, so ``X @ coef + intercept`` is off by a tenth of a coefficient
or more. Such a model also keeps an origin among its training rows, and its prediction there. It
then predicts ``(X - origin) @ coef + level``. This is done for data in host memory.
"""

from __future__ import annotations

from typing import Any, TypedDict

import numpy as np

from rcgls_backends.interface.arrays import ROUNDOFF, Host, is_sparse, spans

from ._messages import warn

#: Columns are shifted if rounding may move a prediction by this share of its target's range.
_NEGLIGIBLE = 1e-8
#: If rounding may move it by this share even then, the fit warns.
_HARMFUL = 1e-3
#: An error within this many roundoffs of the target itself cannot be avoided.
_TARGET_ROUNDOFFS = 16
#: The rows whose sizes stand for all of X's, and for all of y's.
_SAMPLED_ROWS, _SAMPLED_TARGETS = 5, 50
#: The entries of X that are shifted at once.
_BLOCK_ENTRIES = 1 << 18


class Centre(TypedDict):
    """A plain dictionary, which skops loads without being told to trust it."""

    origin: Host
    #: The prediction at the origin, for each target.
    level: Host
    #: Copies of the fitted attributes. If the user changes those, the centre no longer applies.
    coef: Host
    intercept: Host


def find_centre(
    X: Any, Y: Host, weights: Host | None, coef: Host, intercept: Host | None
) -> Centre | None:
    """Return a centre if the model needs one, and warn if its predictions are spoilt regardless.

    `coef` has a column for each of Y's. A model with no intercept cannot be centred.
    """
    rows = np.arange(len(Y)) if weights is None else np.flatnonzero(weights)
    sample = _dense_rows(X, _evenly(rows, _SAMPLED_ROWS))
    errors = _rounding_errors(sample, coef)
    if (errors <= _allowed(Y[_evenly(rows, _SAMPLED_TARGETS)], _NEGLIGIBLE)).all():
        return None
    allowed = _allowed(Y[rows], _NEGLIGIBLE)
    if (errors <= allowed).all():
        return None
    centre = None
    if intercept is not None:
        # Only the columns that matter are shifted, so that a sparse X stays sparse.
        terms = ROUNDOFF * np.abs(sample).max(axis=0)[:, None] * np.abs(coef)
        origin = np.where((terms > allowed / len(coef)).any(axis=1), np.median(sample, axis=0), 0.0)
        rests = (Y - shifted_product(X, origin, coef))[rows]
        # A mean of differences keeps a constant target exact.
        own = None if weights is None else weights[rows]
        anchor = rests[0 if own is None else own.argmax()]
        level = anchor + np.average(rests - anchor, axis=0, weights=own)
        centre = Centre(origin=origin, level=level, coef=coef.copy(), intercept=intercept.copy())
        errors = _rounding_errors(sample - origin, coef)
    if (errors > _allowed(Y[rows], _HARMFUL)).any():
        warn(
            f"Rounding may move the predictions by {errors.max():.2g}, since they are small "
            "differences of large terms. Replace nearly equal columns of X by their differences."
        )
    return centre


def shifted_product(X: Any, origin: Host, coef: Host) -> Host:
    """Return ``(X - origin) @ coef`` for a NumPy or SciPy matrix."""
    if is_sparse(X):
        from scipy import sparse

        origins = sparse.csr_array(np.ones((X.shape[0], 1))) @ sparse.csr_array(origin[None, :])
        return np.asarray((sparse.csr_array(X) - origins) @ coef)
    blocks = spans(X.shape[0], max(1, _BLOCK_ENTRIES // X.shape[1]))
    return np.concatenate([(X[span] - origin) @ coef for span in blocks])


def _evenly(rows: Host, count: int) -> Host:
    return rows[:: max(1, len(rows) // count)]


def _dense_rows(X: Any, rows: Host) -> Host:
    if not is_sparse(X):
        return np.asarray(X[rows], float)
    compressed = X if X.format in ("csr", "csc") else X.tocsr()
    return np.asarray(compressed[rows, :].toarray(), float)


def _rounding_errors(sample: Host, coef: Host) -> Host:
    """Return about the largest error of ``sample @ coef``, for each target."""
    return np.asarray(ROUNDOFF * (np.abs(sample) @ np.abs(coef)).max(axis=0))


def _allowed(Y: Host, share: float) -> Host:
    """Return that share of each target's range, plus the target's own rounding."""
    highest, lowest = Y.max(axis=0).astype(float), Y.min(axis=0)
    return np.asarray(share * (highest - lowest) + _TARGET_ROUNDOFFS * ROUNDOFF * np.abs(highest))
