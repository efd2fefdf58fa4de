"""Draws for `BandedRidgeCV` and `KernelRidgeCV`."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from sklearn.model_selection import KFold

from rcgls_gpu import estimators

from . import reference
from .data import MANY, Data, draw_alpha, draw_data, draw_shape
from .judge import ACCURACY, columns_of, judge_coefficients, judge_intercepts, prediction_errors
from .kernels import KernelProblem, draw_kernel_data
from .reference import LinearModel, rounded
from .scores import (
    REGRESSION_SCORES,
    Interval,
    Split,
    draw_splits,
    judge_choice,
    judge_scores,
    mean_over_splits,
    nearest,
    over_rows,
)
from .searches import held_out_errors
from .storage import to_numpy
from .trial import Trial

#: A penalty that stands for the infinite one of a band that is left out.
_LEFT_OUT = 1e150
_WITH_GAMMA = "rbf", "poly", "laplacian", "sigmoid", "chi2"


def _draw_options(trial: Trial, rows: int) -> tuple[dict[str, Any], list[Split] | None]:
    options: dict[str, Any] = {"cv": None, "search": trial.pick("downhill", "exhaustive")}
    splits = None
    if trial.chance(0.75):
        options["cv"], splits = draw_splits(trial, rows)
    if trial.chance(0.5):
        options["scoring"] = trial.pick(*REGRESSION_SCORES)
    if trial.chance(0.25):
        options["fit_intercept"] = False
    return options, splits


def _least_certain(results: list[Any]) -> Any:
    return max(results, key=lambda result: (not result.converged, result.error_bound))


def banded(trial: Trial) -> None:
    rows, columns = draw_shape(trial, most_rows=100)
    data = draw_data(trial, (min(rows, 14) if columns >= rows else rows, min(columns, 20)))
    options, splits = {}, list(KFold(5).split(data.X))
    if not trial.outcome.has_defaults:
        options, splits = _draw_options(trial, len(data.X))
        options["bands"] = trial.rng.permutation(data.X.shape[1]) % 2
        options["alphas"] = sorted({draw_alpha(trial, data) for _ in range(3)})
        options["n_iter"] = trial.pick(2, 2, np.array([[1.0, 0.0], [0.3, 0.7]]))
    fit_and_judge_banded(trial, data, options, splits)


def banded_many_targets(trial: Trial) -> None:
    """Enough rows, columns and targets for a wide search in float32."""
    trial.outcome.has_defaults = False
    data = draw_data(trial, (MANY, MANY + 6), targets=MANY)
    options: dict[str, Any] = {"cv": 2, "n_iter": 2, "fit_intercept": trial.chance(0.5)}
    options["bands"] = trial.rng.permutation(data.X.shape[1]) % 2
    options["alphas"] = sorted({draw_alpha(trial, data) for _ in range(2)})
    fit_and_judge_banded(trial, data, options, list(KFold(2).split(data.X)))


def fit_and_judge_banded(
    trial: Trial, data: Data, options: dict[str, Any], splits: list[Split] | None
) -> None:
    trial.note_options(options)
    estimator = estimators.BandedRidgeCV(**options)
    trial.call(estimator.fit, data.stored(), data.y, data.weights)
    intercept, count = estimator.fit_intercept, data.Y.shape[1]
    bands = options.get("bands", np.zeros(data.X.shape[1], int))
    chosen = np.minimum(to_numpy(estimator.band_alphas_).astype(float), _LEFT_OUT)
    by_band = [
        np.minimum(alpha / weighting, _LEFT_OUT)
        for weighting in estimator.weightings_
        for alpha in estimator.alphas
    ]
    # The candidate with each target's penalties. A library with no float64 has rounded them.
    places = np.abs(np.log(np.array(by_band)[:, :, None] / chosen)).sum(axis=1).argmin(axis=0)
    penalties = [own[bands] for own in by_band]

    model = LinearModel(data.X, data.Y, data.weights, intercept)
    fits = {place: model.coefficients(penalties[place]) for place in set(places)}
    x = np.column_stack([fits[place][:, t] for t, place in enumerate(places)])
    coef, result = (
        to_numpy(estimator.coef_).reshape(count, -1).T,
        _least_certain(estimator.results_),
    )
    judge_coefficients(trial, result, coef, rounded(x))
    if trial.has_warned:
        return
    judge_intercepts(trial, model, coef, estimator.intercept_, result.tol)
    rows = data.rows_to_predict(trial)
    found = trial.call(estimator.predict, data.stored(rows))
    truth = rounded(model.predictions(x, rows.astype(float)))
    trial.check("predictions", prediction_errors(found, truth, model.Y, intercept), ACCURACY)

    if splits is None:
        errors = [model.leave_one_out(own) for own in penalties]
        scores = over_rows(estimator.scoring, data, errors, intercept)
    else:
        errors_of = partial(held_out_errors, trial, data, intercept, penalties)
        scores = mean_over_splits(estimator.scoring or "r2", data, splits, errors_of, intercept)
    _judge_bands_scores(trial, estimator, data, scores, places)


def _judge_bands_scores(
    trial: Trial, estimator: Any, data: Data, scores: Interval, places: Any
) -> None:
    """`scores` has a row for each alpha of each weighting, and `places` holds the chosen rows."""
    targets = np.arange(len(places))
    judge_scores(trial, estimator.best_score_, Interval(*(s[places, targets] for s in scores)))
    shape = len(estimator.weightings_), len(estimator.alphas), len(places)
    true, low, high = (part.reshape(shape) for part in scores)
    found = to_numpy(estimator.cv_scores_)
    if estimator.search == "exhaustive" or data.X.shape[1] <= len(data.X):
        judge_scores(trial, found, Interval(true.max(axis=1), low.max(axis=1), high.max(axis=1)))
        judge_choice(trial, places, scores)
        return
    # A walk downhill may end at any alpha that is as good as its neighbours.
    padded = np.pad(low, ((0, 0), (1, 1), (0, 0)), constant_values=-np.inf)
    is_peak = high >= np.maximum(padded[:, :-2], padded[:, 2:])
    misses = np.maximum(low - found[:, None], found[:, None] - high)
    ends = np.where(is_peak, misses, np.inf).argmin(axis=1, keepdims=True)
    judge_scores(
        trial, found, Interval(*(np.take_along_axis(s, ends, 1) for s in (true, low, high)))
    )


def kernel(trial: Trial) -> None:
    data, options = draw_kernel_data(trial, most_rows=20)
    splits = None
    if not trial.outcome.has_defaults:
        own, splits = _draw_options(trial, len(data.X))
        options |= own | {"alphas": sorted(trial.log_uniform(1e-6, 10) for _ in range(3))}
        options["alpha_per_target"] = trial.chance(0.5)
        if options["kernel"] in _WITH_GAMMA and "gamma" in options and trial.chance(0.6):
            options["gamma"] = [options["gamma"], 5 * options["gamma"]]
    fit_and_judge_kernel(trial, data, options, splits)


def fit_and_judge_kernel(
    trial: Trial, data: Data, options: dict[str, Any], splits: list[Split] | None
) -> None:
    trial.note_options(options)
    estimator, gammas = estimators.KernelRidgeCV(**options), options.get("gamma")
    has_choice, alphas, intercept = np.ndim(gammas) > 0, estimator.alphas, estimator.fit_intercept
    kernels = [options | {"gamma": gamma} for gamma in gammas] if has_choice else [options]
    problems = [KernelProblem(data, own) for own in kernels]
    if not problems[0].is_promised(min(alphas)):
        return
    trial.call(estimator.fit, problems[0].X, data.y, data.weights)
    gamma_place = int(nearest(gammas, estimator.gamma_)) if has_choice else 0
    problem, places = problems[gamma_place], nearest(alphas, estimator.alpha_)

    fits = [
        reference.dual_fit(problem.K, data.Y[:, [target]], data.weights, alphas[place], intercept)
        for target, place in enumerate(np.broadcast_to(places, data.Y.shape[1]))
    ]
    x, level = (np.hstack(parts) for parts in zip(*fits, strict=True))
    judge_coefficients(trial, _least_certain(estimator.results_), estimator.dual_coef_, rounded(x))
    if trial.has_warned:
        return
    found = columns_of(trial.call(estimator.predict, problem.X_to_predict))
    truth = rounded(reference.product(problem.K_to_predict, x) + level)
    errors = prediction_errors(found, truth, data.Y[data.counted], intercept)
    trial.check("predictions", errors, ACCURACY)

    tables = [_kernel_scores(estimator, data, own.K, splits) for own in problems]
    if places.ndim == 0:
        tables = [table.mean_over_targets() for table in tables]
    scores = Interval(*(np.array(parts) for parts in zip(*tables, strict=True)))
    found = to_numpy(estimator.cv_scores_).reshape(scores.true.shape)
    may_skip = estimator.search == "downhill" and places.ndim > 0
    judge_scores(trial, np.where(np.isnan(found) & may_skip, scores.true, found), scores)
    if not may_skip:
        judge_choice(trial, places, tables[gamma_place])
        best_by_gamma = Interval(*(part.max(axis=1) for part in scores)).mean_over_targets()
        judge_choice(trial, gamma_place, best_by_gamma, "gamma_")


def _kernel_scores(estimator: Any, data: Data, K: Any, splits: list[Split] | None) -> Interval:
    intercept, alphas = estimator.fit_intercept, estimator.alphas
    weights = np.ones(len(K)) if data.weights is None else data.weights
    if splits is None:
        rows = data.counted
        parts = K[np.ix_(rows, rows)], data.Y[rows], weights[rows]
        errors = [reference.dual_leave_one_out(*parts, alpha, intercept) for alpha in alphas]
        return over_rows(estimator.scoring, data, errors, intercept)

    def errors_of(train: Any, test: Any) -> list[Any]:
        parts, errors = (K[np.ix_(train, train)], data.Y[train], weights[train]), []
        for alpha in alphas:
            x, level = reference.dual_fit(*parts, alpha, intercept)
            predictions = reference.product(K[np.ix_(test, train)], x) + level
            errors.append(rounded(data.Y[test].astype(float) - predictions))
        return errors

    return mean_over_splits(estimator.scoring or "r2", data, splits, errors_of, intercept)
