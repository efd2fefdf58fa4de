"""Draw splits, and judge `cv_scores_` and `alpha_` by scores of the true held-out errors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sklearn import model_selection

from .data import Data
from .judge import ACCURACY, EPSILON, ROUNDINGS, root_mean_square
from .storage import to_numpy
from .trial import Trial

#: Held-out errors are promised to this share of the targets' spread, which is the default `tol`.
_RESOLUTION = 1e-6
#: A correlation does not depend on the size of the predictions, so it is held to a finer share.
_CORRELATION_RESOLUTION = 1e-10
#: Decision values that differ by less than this share of the largest may come out either way.
_TIE = 1e-6
REGRESSION_SCORES = (
    *("r2", "neg_mean_squared_error", "neg_root_mean_squared_error"),
    *("neg_mean_absolute_error", "explained_variance", "correlation"),
)

Split = tuple[Any, Any]


class Interval(NamedTuple):
    """The true scores, and the lowest and the highest that would keep the promise."""

    true: Any
    low: Any
    high: Any

    def mean_over_targets(self) -> Interval:
        return Interval(*(part.mean(axis=1, keepdims=True) for part in self))


def draw_splits(trial: Trial, rows: int) -> tuple[Any, list[Split]]:
    """Return a value for `cv`, and its splits."""
    kind = trial.pick("number", "number", "shuffled", "time", "window", "groups", "resampled")
    count = min(trial.pick(2, 3, 3, 5), rows // 4)
    count, groups = max(count, 2), None
    trial.note(f"{count} splits: {kind}")
    if kind == "groups":
        groups = trial.rng.permutation(rows) // 3 if trial.chance(0.5) else np.arange(rows) // 3
    splitters = {
        "number": lambda: model_selection.KFold(count),
        "shuffled": lambda: model_selection.KFold(count, shuffle=True, random_state=0),
        "time": lambda: model_selection.TimeSeriesSplit(count),
        "window": lambda: model_selection.TimeSeriesSplit(count, max_train_size=rows // 3),
        "groups": lambda: model_selection.GroupKFold(count),
        "resampled": lambda: model_selection.ShuffleSplit(count, test_size=0.3, random_state=0),
    }
    splitter = splitters[kind]()
    splits = list(splitter.split(np.empty((rows, 1)), groups=groups))
    return {"number": count, "groups": splits}.get(kind, splitter), splits


def _centred(values: Any, weights: Any) -> Any:
    values = values - values[np.argmax(weights)]
    return values - np.average(values, axis=0, weights=weights)


def _of_errors(name: str | None, errors: Any, Y: Any, weights: Any, rows: int) -> Any:
    """Return scikit-learn's score of each target. None is its default for leave-one-out."""
    squares = weights @ errors**2
    if name is None:
        return -squares / rows
    if name == "neg_mean_squared_error":
        return -squares / weights.sum()
    if name == "neg_root_mean_squared_error":
        return -np.sqrt(squares / weights.sum())
    if name == "neg_mean_absolute_error":
        return -weights @ errors / weights.sum()
    if name == "neg_max_error":
        return -errors.max(axis=0)
    variation = weights @ _centred(Y, weights) ** 2
    return np.where(variation == 0, squares == 0, 1 - squares / variation)


def _correlation(errors: Any, Y: Any, weights: Any, blur: Any) -> Interval:
    truth = _centred(Y, weights)
    predictions = truth - _centred(errors, weights)
    truth_norm, norm = np.sqrt(weights @ truth**2), np.sqrt(weights @ predictions**2)
    score = np.where(truth_norm * norm > 0, weights @ (truth * predictions) / truth_norm / norm, 0)
    # Predictions that hardly vary have no correlation to speak of.
    margin = ACCURACY + np.nan_to_num(2 * blur * np.sqrt(weights.sum()) / norm, nan=2.0)
    return Interval(score, score - margin, score + margin)


def _accuracy(errors: Any, Y: Any, weights: Any, is_seen: Any) -> Interval:
    values = Y - errors
    if Y.shape[1] == 1:
        values, Y = np.hstack([-values, values]), np.hstack([-Y, Y])
    tie = _TIE * np.abs(values).max(axis=1) + ROUNDINGS * EPSILON
    values = np.where(is_seen, values, -np.inf)
    leads = values[Y > 0] - np.where(Y > 0, -np.inf, values).max(axis=1)
    true, low, high = (np.average(leads > t, weights=weights) for t in (0, tie, -tie))
    return Interval(*np.array([[true], [low - ACCURACY], [high + ACCURACY]]))


def true_scores(
    name: str | None, data: Data, train: Any, test: Any, errors: Any, is_centred: bool
) -> Interval:
    """Score the errors of those test rows that have weight."""
    weights = np.ones(len(data.Y)) if data.weights is None else data.weights
    rows, train, test = len(test), train[weights[train] > 0], test[weights[test] > 0]
    Y, fitted, weights = data.Y[test].astype(float), data.Y[train].astype(float), weights[test]
    if name == "accuracy":
        signs = fitted if fitted.shape[1] > 1 else np.hstack([-fitted, fitted])
        return _accuracy(errors, Y, weights, (signs > 0).any(axis=0))
    spread = root_mean_square(fitted - fitted.mean(axis=0) if is_centred else fitted)
    rounding = ROUNDINGS * EPSILON * np.abs(Y).max(axis=0)
    if name == "correlation":
        return _correlation(errors, Y, weights, _CORRELATION_RESOLUTION * spread + rounding)
    blur = _RESOLUTION * spread + rounding
    if name == "explained_variance":
        blur = blur + ROUNDINGS * EPSILON * np.abs(errors).max(axis=0)
        errors = _centred(errors, weights)
    sizes = np.abs(errors)
    true, low, high = (
        _of_errors(name, some, Y, weights, rows)
        for some in (sizes, sizes + blur, np.maximum(sizes - blur, 0))
    )
    perfect = 1.0 if name in ("r2", "explained_variance") else 0.0
    margin = ACCURACY * (perfect - true) + ROUNDINGS * EPSILON * perfect
    return Interval(true, low - margin, high + margin)


def over_rows(name: str | None, data: Data, errors: list[Any], is_centred: bool) -> Interval:
    """Score each candidate's errors, of which there is one for each row that has weight."""
    rows = np.arange(len(data.Y))
    table = [true_scores(name, data, rows, rows, own, is_centred) for own in errors]
    return Interval(*np.swapaxes(table, 0, 1))


def mean_over_splits(
    name: str | None,
    data: Data,
    splits: list[Split],
    errors_of: Callable[[Any, Any], list[Any]],
    is_centred: bool,
) -> Interval:
    """Return scores with a row for each candidate and a column for each target.

    `errors_of` takes training and test rows that have weight, and gives each candidate's errors.
    """
    tables, counted = [], data.counted
    for train, test in splits:
        errors = errors_of(train[np.isin(train, counted)], test[np.isin(test, counted)])
        tables.append([true_scores(name, data, train, test, own, is_centred) for own in errors])
    return Interval(*np.mean(tables, axis=0).swapaxes(0, 1))


def nearest(candidates: Any, chosen: Any) -> Any:
    """Return the place of each chosen value, which a library with no float64 has rounded."""
    return np.abs(to_numpy(chosen)[..., None] - np.array(candidates)).argmin(axis=-1)


def judge_scores(trial: Trial, found: Any, truth: Interval) -> None:
    found = to_numpy(found).reshape(truth.true.shape)
    limits = np.where(found > truth.true, truth.high - truth.true, truth.true - truth.low)
    rounding = np.finfo(found.dtype).eps * np.abs(truth.true)
    trial.check("cv_scores_", np.abs(found - truth.true), limits + rounding)


def judge_choice(trial: Trial, chosen: Any, truth: Interval, name: str = "alpha_") -> None:
    """`chosen` holds a row of the scores for each of their columns. It must be among the best."""
    columns, best = np.arange(truth.true.shape[1]), truth.true.argmax(axis=0)
    loss = truth.true[best, columns] - truth.true[chosen, columns]
    slack = (truth.true - truth.low)[best, columns] + (truth.high - truth.true)[chosen, columns]
    trial.check(name, loss, slack)
