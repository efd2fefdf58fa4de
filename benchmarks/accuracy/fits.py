"""Draws for `Ridge`, `LinearRegression` and `RidgeClassifier`."""

from __future__ import annotations

from typing import Any

import numpy as np

from rcgls_gpu import estimators

from .data import (
    Data,
    draw_alpha,
    draw_data,
    draw_labels,
    draw_penalty_factor,
    draw_shape,
    draw_solver_options,
)
from .judge import ACCURACY, columns_of, judge_linear_fit, prediction_errors, promises_predictions
from .reference import LinearModel, rounded
from .storage import to_numpy
from .trial import Trial


def draw_linear_options(
    trial: Trial, data: Data, has_penalty: bool = True, solves: int = 1
) -> dict[str, Any]:
    if trial.outcome.has_defaults:
        return {}
    options = draw_solver_options(trial, data.X.dtype, data.storage, "max_iter", solves)
    if trial.chance(0.25):
        options["fit_intercept"] = False
    if has_penalty and trial.chance(0.12):
        options["penalty_factor"] = draw_penalty_factor(trial, data.X.shape[1])
    return options


def draw_class_weights(trial: Trial, labels: Any, options: dict[str, Any]) -> Any:
    """Perhaps ask for class weights. Return the factor on each row's weight."""
    if trial.outcome.has_defaults or not trial.chance(0.3):
        return np.ones(len(labels))
    options["class_weight"] = {0: 0.25}
    return np.where(labels == 0, 0.25, 1.0)


def judge_estimator(
    trial: Trial, estimator: Any, data: Data, alphas: Any, options: dict[str, Any]
) -> None:
    """Judge the coefficients and the predictions of a fit at one alpha, or one for each target."""
    count, intercept = data.Y.shape[1], estimator.fit_intercept
    alphas = np.broadcast_to(to_numpy(alphas), count)
    coef = to_numpy(estimator.coef_).reshape(count, -1).T
    intercepts = np.broadcast_to(to_numpy(estimator.intercept_).ravel(), count)
    rows = data.rows_to_predict(trial)
    predict = getattr(estimator, "decision_function", estimator.predict)
    predictions = columns_of(trial.call(predict, data.stored(rows)))
    for result in estimator.results_:
        own = np.flatnonzero(alphas.astype(np.float32) == np.float32(result.alpha))
        model = LinearModel(data.X, data.Y[:, own], data.weights, intercept)
        penalties = result.alpha * options.get("penalty_factor", 1)
        fitted = coef[:, own], intercepts[own]
        x = judge_linear_fit(trial, model, penalties, options, result, fitted)
        if x is not None and promises_predictions(trial, options, data.X.dtype):
            truth = rounded(model.predictions(x, rows.astype(float)))
            errors = prediction_errors(predictions[:, own], truth, model.Y, intercept)
            trial.check("predictions", errors, ACCURACY)


def _fit(trial: Trial, name: str, data: Data, y: Any, options: dict[str, Any]) -> Any:
    trial.note_options(options)
    estimator = getattr(estimators, name)(**options)
    return trial.call(estimator.fit, data.stored(), y, data.weights)


def ridge(trial: Trial) -> None:
    data = draw_data(trial, draw_shape(trial), frames=True)
    options = draw_linear_options(trial, data)
    if not trial.outcome.has_defaults:
        alphas = [draw_alpha(trial, data) for _ in range(data.Y.shape[1])]
        options["alpha"] = np.array(alphas) if trial.chance(0.3) else alphas[0]
    estimator = _fit(trial, "Ridge", data, data.y, options)
    judge_estimator(trial, estimator, data, estimator.alpha, options)


def linear_regression(trial: Trial) -> None:
    data = draw_data(trial, draw_shape(trial), frames=True)
    options = draw_linear_options(trial, data, has_penalty=False)
    if not trial.outcome.has_defaults and "method" not in options and trial.chance(0.15):
        options["positive"] = True
    judge_estimator(trial, _fit(trial, "LinearRegression", data, data.y, options), data, 0, options)


def classifier(trial: Trial) -> None:
    data = draw_data(trial, draw_shape(trial, most_rows=1000), targets=1, frames=True)
    labels, options = draw_labels(trial, data, trial.pick(2, 2, 3, 5)), {}
    if not trial.outcome.has_defaults:
        options = draw_linear_options(trial, data) | {"alpha": draw_alpha(trial, data)}
    factors = draw_class_weights(trial, labels, options)
    estimator = _fit(trial, "RidgeClassifier", data, labels, options)
    data.weights = factors if data.weights is None else factors * data.weights
    judge_estimator(trial, estimator, data, estimator.alpha, options)
