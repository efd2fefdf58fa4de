"""Draws for `RidgeCV` and `RidgeClassifierCV`."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from sklearn.model_selection import KFold, StratifiedKFold

from rcgls_gpu import estimators

from .data import MANY, Data, draw_alpha, draw_data, draw_labels, draw_shape
from .fits import draw_class_weights, draw_linear_options, judge_estimator
from .judge import default_tol
from .reference import LinearModel, rounded
from .scores import (
    REGRESSION_SCORES,
    Split,
    draw_splits,
    judge_choice,
    judge_scores,
    mean_over_splits,
    nearest,
    over_rows,
)
from .trial import NothingToJudgeError, Trial


def held_out_errors(
    trial: Trial, data: Data, intercept: bool, penalties: list[Any], train: Any, test: Any
) -> list[Any]:
    """Refit on the training rows with each of the penalties, and return the test rows' errors."""
    weights = None if data.weights is None else data.weights[train]
    model = LinearModel(data.X[train], data.Y[train], weights, intercept)
    if any(map(model.has_hidden_rank, penalties)):
        trial.note("hidden rank")
        raise NothingToJudgeError
    x = np.hstack([model.coefficients(own) for own in penalties])
    model.target_mean = np.tile(model.target_mean, len(penalties))
    predictions = np.hsplit(model.predictions(x, data.X[test].astype(float)), len(penalties))
    return [rounded(data.Y[test].astype(float) - own) for own in predictions]


def _errors_by_rows(trial: Trial, estimator: Any, data: Data, penalties: list[Any]) -> Any:
    """Return each alpha's errors from leave-one-out, or from the folds that stand in for it."""
    intercept, counted = estimator.fit_intercept, data.counted
    if estimator.cv_method_ == "leave-one-out":
        model = LinearModel(data.X, data.Y, data.weights, intercept)
        if model.has_hidden_rank(penalties[0]):
            raise NothingToJudgeError
        return [model.leave_one_out(own) for own in penalties]
    errors = np.zeros((len(penalties), *data.Y.shape))
    for train, test in KFold(5, shuffle=True, random_state=0).split(data.X):
        errors[:, test] = held_out_errors(trial, data, intercept, penalties, train, test)
    return errors[:, counted]


def judge_search(
    trial: Trial,
    estimator: Any,
    data: Data,
    splits: list[Split] | None,
    options: dict[str, Any],
    scoring: str | None = None,
) -> None:
    """Judge the final fit and, if there was no warning, the scores and the choice.

    `scoring` names the score, if it is not the estimator's own or `fit`'s default.
    """
    trial.outcome.paths.add(f"cv_method_: {estimator.cv_method_.split(' (')[0]}")
    judge_estimator(trial, estimator, data, estimator.alpha_, options)
    if trial.has_warned or options.get("tol", 0) > default_tol(data.X.dtype):
        return
    alphas, intercept, name = (
        list(estimator.alphas),
        estimator.fit_intercept,
        scoring or estimator.scoring,
    )
    penalties = [alpha * options.get("penalty_factor", 1) for alpha in alphas]
    if splits is None:
        truth = over_rows(name, data, _errors_by_rows(trial, estimator, data, penalties), intercept)
    else:
        name = name or ("accuracy" if hasattr(estimator, "classes_") else "r2")
        errors_of = partial(held_out_errors, trial, data, intercept, penalties)
        truth = mean_over_splits(name, data, splits, errors_of, intercept)
    chosen = nearest(alphas, estimator.alpha_)
    if chosen.ndim == 0:
        truth = truth.mean_over_targets()
    judge_scores(trial, estimator.cv_scores_, truth)
    judge_choice(trial, chosen, truth)


def draw_search_options(trial: Trial, data: Data, allows_zero: bool) -> dict[str, Any]:
    options = draw_linear_options(trial, data, solves=2 + data.Y.shape[1])
    if not trial.outcome.has_defaults and trial.chance(0.8):
        alphas = {draw_alpha(trial, data) for _ in range(trial.pick(2, 3, 4))}
        if allows_zero and trial.chance(0.15):
            alphas.add(0.0)
        options["alphas"] = sorted(alphas)
    return options


def _search(trial: Trial, data: Data, has_folds: bool, alphas: Any = None) -> None:
    options, splits = draw_search_options(trial, data, allows_zero=has_folds), None
    if alphas is not None:
        options["alphas"] = alphas
    if has_folds:
        options["cv"], splits = draw_splits(trial, len(data.X))
    if not trial.outcome.has_defaults:
        if trial.chance(0.6):
            options["scoring"] = trial.pick(*REGRESSION_SCORES)
        if data.weights is None and data.Y.shape[1] == 1 and trial.chance(0.1):
            options["scoring"] = "neg_max_error"  # This one is left to scikit-learn.
        if data.Y.shape[1] > 1 and trial.chance(0.5):
            options["alpha_per_target"] = True
    trial.note_options(options)
    estimator = trial.call(estimators.RidgeCV(**options).fit, data.stored(), data.y, data.weights)
    judge_search(trial, estimator, data, splits, options)


def leave_one_out(trial: Trial) -> None:
    _search(trial, draw_data(trial, draw_shape(trial, most_rows=150), frames=True), False)


def folds(trial: Trial) -> None:
    trial.outcome.has_defaults = False
    _search(trial, draw_data(trial, draw_shape(trial, most_rows=300), frames=True), True)


def many_targets(trial: Trial) -> None:
    """Enough targets for float32 products, or enough alphas as well to treat them all at once."""
    trial.outcome.has_defaults = False
    shape, alphas = trial.pick((40, 6), (40, 6), (12, 16)), None
    if trial.chance(0.08):
        shape = trial.pick((MANY + 40, MANY), (MANY, MANY + 6))
    data = draw_data(trial, shape, targets=MANY)
    if shape[1] < MANY and trial.chance(0.3):
        alphas = list(draw_alpha(trial, data) * np.geomspace(1, 1e4, 12))
    _search(trial, data, trial.chance(0.6), alphas)


def classifier(trial: Trial) -> None:
    data = draw_data(trial, draw_shape(trial, most_rows=150), targets=1, frames=True)
    labels = draw_labels(trial, data, trial.pick(2, 2, 3, 4))
    options, splits = draw_search_options(trial, data, allows_zero=False), None
    if not trial.outcome.has_defaults and trial.chance(0.7):
        options["cv"], splits = draw_splits(trial, len(labels))
        if isinstance(options["cv"], int):
            options["cv"] = min(options["cv"], int(np.bincount(labels).max()))
            splits = list(StratifiedKFold(options["cv"]).split(data.X, labels))
    elif not trial.outcome.has_defaults:
        options["scoring"] = "accuracy"
    factors = draw_class_weights(trial, labels, options)
    trial.note_options(options)
    estimator = estimators.RidgeClassifierCV(**options)
    trial.call(estimator.fit, data.stored(), labels, data.weights)
    data.weights = factors if data.weights is None else factors * data.weights
    judge_search(trial, estimator, data, splits, options)
