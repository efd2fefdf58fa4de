"""Draws for `KernelRidge`."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from rcgls_gpu import estimators

from . import reference
from .data import AS_LARGE, Data, draw_data, draw_solver_options
from .functions import breaks_definiteness
from .judge import ACCURACY, MUCH_WORSE, judge_coefficients, prediction_errors, promises_predictions
from .reference import rounded
from .trial import Trial

KERNELS = (
    *("linear", "rbf", "rbf", "poly", "laplacian", "cosine", "sigmoid", "chi2", "additive_chi2"),
    *("precomputed", "callable"),
)


def rational_quadratic(a: Any, b: Any) -> float:
    """A kernel as a user would write one. It gets sparse rows if X is sparse."""
    if sparse.issparse(a):
        a, b = a.toarray(), b.toarray()
    return 1 / (1 + float(np.sum((a.astype(float) - b) ** 2)))


def draw_kernel_data(trial: Trial, most_rows: int = 32) -> tuple[Data, dict[str, Any]]:
    """Return raw or standardised data, and the options that choose a kernel."""
    shape = int(trial.log_uniform(10, most_rows)), trial.pick(2, 3, 4, 5, 16)
    data = draw_data(trial, shape, frames=True)
    if data.storage == "Dask":
        data.storage = "C"
    if trial.outcome.has_defaults:
        return data, {}
    name = trial.pick(*KERNELS)
    options: dict[str, Any] = {"kernel": rational_quadratic if name == "callable" else name}
    counted = data.X[data.counted].astype(float)
    if trial.chance(0.5):
        trial.note("standardised")
        mean, scale = counted.mean(axis=0), counted.std(axis=0) + 1e-3
        data.X[data.counted] = (counted - mean) / scale
        data.new_rows = ((data.new_rows - mean) / scale).astype(data.X.dtype)
    if "chi2" in name:
        data.X, data.new_rows = np.abs(data.X), np.abs(data.new_rows)
    if name in ("callable", "precomputed"):
        data.storage = trial.pick("C", "CSR") if name == "precomputed" else "C"
    elif trial.chance(0.5):
        typical = float(data.X[data.counted].astype(float).var(axis=0).sum()) or 1.0
        options["gamma"] = trial.log_uniform(0.03, 3) / typical
    if name == "poly":
        options |= {"degree": trial.pick(2, 3), "coef0": trial.pick(0, 1, 1)}
    return data, options


def kernel_between(rows: Any, X: Any, options: dict[str, Any]) -> Any:
    """Return the precise kernel matrix. A precomputed one is `rational_quadratic`'s."""
    name = options.get("kernel", "linear")
    if callable(name) or name == "precomputed":
        squares = ((rows.astype(float)[:, None] - X) ** 2).sum(axis=2)
        dtype = X.dtype if name == "precomputed" else float
        return reference.precise((1 / (1 + squares)).astype(dtype))
    gamma = options.get("gamma", 1.0 if name == "chi2" else 1 / X.shape[1])
    degree, coef0 = options.get("degree", 3), options.get("coef0", 1)
    return reference.kernel_matrix(name, rows, X, gamma, degree, coef0)


class KernelProblem:
    """The true kernel matrix of the training rows and the new ones, and what the library gets."""

    def __init__(self, data: Data, options: dict[str, Any]) -> None:
        self.data, rows = data, np.concatenate([data.X, data.new_rows])
        every = kernel_between(rows, data.X, options)
        self.K = every[: len(data.X)]
        judged = np.append(data.counted, np.arange(len(data.X), len(rows)))
        self.K_to_predict = every[judged]
        self.is_given = callable(options.get("kernel")) or options.get("kernel") == "precomputed"
        if options.get("kernel") == "precomputed":
            rows = rounded(every).astype(data.X.dtype)
            if len(rows) % 2:  # Leave K unsymmetric by rounding. Its symmetric part is solved.
                rows[0, 1] = np.nextafter(rows[0, 1], 0)
                self.K = (self.K + reference.precise(rows[: len(data.X)]).T) / 2
                self.K[0, 1] = self.K[1, 0]
        self.X, self.X_to_predict = data.stored(rows[: len(data.X)]), data.stored(rows[judged])

    def is_promised(self, alpha: float) -> bool:
        """A kernel that the caller computes is assumed to have no negative eigenvalue."""
        most = 1.0 if self.data.weights is None else self.data.weights.max()
        return not (self.is_given and breaks_definiteness(rounded(self.K), alpha / most))

    def by_lapack(self, alpha: float) -> Any:
        """Return the predictions of scikit-learn's formula, in float64."""
        data, counted = self.data, self.data.counted
        roots = np.ones(len(counted)) if data.weights is None else np.sqrt(data.weights[counted])
        system = roots[:, None] * rounded(self.K[np.ix_(counted, counted)]) * roots
        system += alpha * np.eye(len(counted))
        z = np.linalg.lstsq(system, roots[:, None] * data.Y[counted])[0]
        return rounded(self.K_to_predict[:, counted]) @ (roots[:, None] * z)


def kernel_ridge(trial: Trial) -> None:
    data, options = draw_kernel_data(trial)
    if not trial.outcome.has_defaults:
        options["alpha"] = trial.pick(1.0, trial.log_uniform(1e-3, 10), trial.log_uniform(1e-9, 1))
        options |= draw_solver_options(trial, data.X.dtype, data.storage, "max_iter")
        if options["kernel"] in ("sigmoid", "additive_chi2"):  # They are always factored.
            trial.patches.clear()
        elif options["kernel"] in ("linear", "poly") and trial.chance(0.1):
            trial.note("as large, with alpha lost in the rounding of K")
            trial.patches, trial.may_factor = trial.patches | AS_LARGE, False
            options |= {"alpha": 1e-18, "max_iter": 300}
        elif trial.chance(0.3 if options["kernel"] == "rbf" else 0.1):
            options |= {"cache_size": 1e-6, "max_iter": 60, "method": trial.pick("auto", "sweep")}
            trial.may_factor = False
    fit_and_judge(trial, data, options)


def fit_and_judge(trial: Trial, data: Data, options: dict[str, Any]) -> None:
    trial.note_options(options)
    problem, alpha = KernelProblem(data, options), options.get("alpha", 1.0)
    if not problem.is_promised(alpha):
        return
    estimator = trial.call(estimators.KernelRidge(**options).fit, problem.X, data.y, data.weights)
    predictions = trial.call(estimator.predict, problem.X_to_predict)
    x, _ = reference.dual_fit(problem.K, data.Y, data.weights, alpha, intercept=False)
    judge_coefficients(trial, estimator.results_[0], estimator.dual_coef_, rounded(x))
    truth, Y = rounded(reference.product(problem.K_to_predict, x)), data.Y[data.counted]
    errors = prediction_errors(predictions, truth, Y, is_centred=False)
    if promises_predictions(trial, options, data.X.dtype):
        trial.check("predictions", errors, ACCURACY)
    elif trial.has_warned and trial.may_factor:
        peer_errors = prediction_errors(problem.by_lapack(alpha), truth, Y, is_centred=False)
        limit = np.maximum(ACCURACY, MUCH_WORSE * peer_errors)
        trial.check("predictions beside a peer's", errors, limit)
