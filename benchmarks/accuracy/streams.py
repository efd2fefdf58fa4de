"""Draws for `partial_fit` and `merge`, which must agree with one fit on all the rows."""

from __future__ import annotations

import pickle
from typing import Any

import numpy as np
from sklearn.base import clone

from rcgls_gpu import estimators

from .data import Data, draw_alpha, draw_data, draw_labels, draw_penalty_factor, draw_shape
from .fits import judge_estimator
from .searches import judge_search
from .trial import Trial

_SCORES = "r2", "neg_mean_squared_error", "explained_variance", "correlation"
#: With these, a few classes are summed as many are.
_AS_MANY_CLASSES = {
    "rcgls_gpu._direct.classes._CLASSES": 3,
    "rcgls_gpu._direct.classes._COLUMNS": 3,
}


def _draw_options(trial: Trial, data: Data, has_penalty: bool) -> dict[str, Any]:
    options: dict[str, Any] = {}
    if trial.outcome.has_defaults:
        return options
    trial.patches |= _AS_MANY_CLASSES
    if trial.chance(0.25):
        options["fit_intercept"] = False
    if has_penalty and trial.chance(0.12):
        options["penalty_factor"] = draw_penalty_factor(trial, data.X.shape[1])
    return options


def fit_in_batches(
    trial: Trial, estimator: Any, data: Data, y: Any, folds: Any = None, merges: bool = False
) -> None:
    """Give the rows in uneven batches. With `merges`, a second model takes every other batch."""
    trial.has_one_pass, trial.may_factor = True, False
    rows = np.arange(len(data.X))
    batches = np.split(rows, np.unique(trial.rng.integers(1, len(rows), trial.pick(1, 2, 4))))
    models = [estimator, clone(estimator)] if merges else [estimator]
    trial.note(f"{len(batches)} batches for {len(models)} model(s)")
    for number, batch in enumerate(batches):
        arguments = {} if data.weights is None else {"sample_weight": data.weights[batch]}
        if hasattr(estimator, "decision_function"):
            arguments["classes"] = np.unique(y)
        if folds is not None:
            arguments["fold"] = folds[batch]
        model = models[number % len(models)]
        trial.call(model.partial_fit, data.stored(data.X[batch]), y[batch], **arguments)
    if merges:
        models[1] = pickle.loads(pickle.dumps(models[1]))  # As from another process.
        trial.call(estimator.merge, models[1])
    trial.call(getattr, estimator, "coef_")  # The solve, and any warning, come now.


def fixed_alpha(trial: Trial) -> None:
    name = trial.pick("Ridge", "Ridge", "LinearRegression", "RidgeClassifier")
    data, has_penalty = draw_data(trial, draw_shape(trial), frames=True), name != "LinearRegression"
    y = draw_labels(trial, data, trial.pick(2, 3, 3, 4)) if name == "RidgeClassifier" else data.y
    options = _draw_options(trial, data, has_penalty)
    if has_penalty and not trial.outcome.has_defaults:
        options["alpha"] = draw_alpha(trial, data)
    if not trial.outcome.has_defaults and trial.chance(0.2):
        options["positive"] = True
    trial.note_options({"class": name} | options)
    estimator = getattr(estimators, name)(**options)
    fit_in_batches(trial, estimator, data, y, merges=trial.chance(0.3))
    judge_estimator(trial, estimator, data, getattr(estimator, "alpha", 0.0), options)


def chosen_alpha(trial: Trial) -> None:
    trial.outcome.has_defaults = False
    name = trial.pick("RidgeCV", "RidgeCV", "RidgeClassifierCV")
    data = draw_data(trial, draw_shape(trial, most_rows=300), frames=True)
    options, count = _draw_options(trial, data, has_penalty=True), trial.pick(2, 3)
    options |= {"cv": count, "alphas": sorted({draw_alpha(trial, data) for _ in range(3)})}
    if name == "RidgeCV":
        y, scoring = data.y, trial.pick(*_SCORES)
        options |= {"scoring": scoring, "alpha_per_target": trial.chance(0.3)}
    else:
        y, scoring = draw_labels(trial, data, trial.pick(2, 3)), "neg_mean_squared_error"
    trial.note_options({"class": name} | options)
    estimator, rows = getattr(estimators, name)(**options), np.arange(len(data.X))
    if trial.chance(0.5):
        folds = count * rows // len(rows)
        fit_in_batches(trial, estimator, data, y, folds, merges=trial.chance(0.5))
    else:
        folds = rows % count
        fit_in_batches(trial, estimator, data, y)
    splits = [(rows[folds != fold], rows[folds == fold]) for fold in range(count)]
    judge_search(trial, estimator, data, splits, options, scoring)
