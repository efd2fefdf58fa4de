"""Everyday fits, drawn from a seed: the estimator, its arguments and the data."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.signal import lfilter

from rcgls_gpu.datasets import make_text_problem

from .families import Rng

TALL, WIDE, KERNEL, TEXT, ONE_HOT, K_FOLD = GROUPS = (
    "tall dense", "wide", "kernel", "text", "one-hot", "K-fold",
)  # fmt: skip
#: Draws take their groups from this cycle, so that a short survey is balanced too.
_CYCLE = (
    *(TALL, WIDE, TEXT, TALL, ONE_HOT, KERNEL, TALL, K_FOLD, WIDE, TALL),
    *(TEXT, ONE_HOT, TALL, KERNEL, WIDE, TALL, TEXT, ONE_HOT, TALL, K_FOLD),
)
_PLAIN = ("Ridge", "Ridge", "Ridge", "RidgeClassifier")
_SEARCHES = ("RidgeCV", "RidgeCV", "RidgeClassifierCV")
_KERNELS = ("rbf", "rbf", "rbf", "laplacian", "polynomial", "linear", "cosine", "chi2", "sigmoid")
#: The estimators and the kinds of data of each group. Those listed twice are twice as likely.
_ESTIMATORS = {
    TALL: (*_PLAIN, *_SEARCHES, "LinearRegression", "LinearRegression"),
    WIDE: (*_PLAIN, *_SEARCHES, "LinearRegression"),
    KERNEL: ("KernelRidge",),
    TEXT: (*_PLAIN, *_PLAIN, "RidgeClassifier", "RidgeCV", "RidgeClassifierCV"),
    ONE_HOT: (*_PLAIN, *_PLAIN, "LinearRegression", "RidgeCV"),
    K_FOLD: _SEARCHES,
}
_DATA = {
    TALL: ("raw", "raw", "correlated", "correlated", "independent"),
    WIDE: ("raw", "correlated", "correlated", "independent"),
    KERNEL: ("correlated", "independent"),
    TEXT: ("text",),
    ONE_HOT: ("one-hot",),
    K_FOLD: ("raw", "raw", "correlated", "correlated", "independent", "text", "one-hot"),
}
#: Sizes are drawn again until the data and scikit-learn's fit are within these limits.
_MOST_ENTRIES, _MOST_SECONDS, _MOST_SECONDS_K_FOLD = 20_000_000, 0.6, 1.5
#: Rough rates on two cores. They only decide which sizes are drawn, and are the same everywhere.
_FLOP, _DENSE_ENTRY, _SPARSE_ENTRY, _ITERATIONS = 1.5e-11, 5e-9, 2.5e-9, 80


@dataclass(frozen=True)
class Fit:
    """One draw. Its data is made only when `load` is called."""

    seed: int
    number: int
    group: str
    estimator: str
    arguments: dict[str, Any]
    data: str
    rows: int
    columns: int
    #: Words in a document, or one-hot fields. It is 0 for dense data.
    row_length: int
    #: Targets, or for a classifier the classes.
    targets: int
    dtype: str
    #: "C" or "F" for dense data, "csr" or "csc" for sparse.
    layout: str
    weighted: bool

    @property
    def is_sparse(self) -> bool:
        return self.row_length > 0

    @property
    def is_classifier(self) -> bool:
        return "Classifier" in self.estimator

    def __str__(self) -> str:
        arguments = [
            f"{len(value)} alphas" if name == "alphas" else f"{name}={value}"
            for name, value in self.arguments.items()
        ]
        parts = [
            f"{self.estimator}({', '.join(arguments)})",
            f"{self.rows:,} × {self.columns:,} {self.data} {self.dtype} {self.layout}",
        ]
        if self.is_sparse:
            parts.append(f"{self.row_length} {'words' if self.data == 'text' else 'fields'}")
        if self.targets > 1:
            parts.append(f"{self.targets} {'classes' if self.is_classifier else 'targets'}")
        if self.weighted:
            parts.append("weights")
        return ", ".join(parts)

    def load(self) -> tuple[Any, Any, Any]:
        """Return X, y and the weights or None."""
        rng = np.random.default_rng([self.seed, self.number, 1])
        X = self._matrix(rng)
        y = _noisy_targets(rng, X, self.targets)
        if self.is_classifier:
            y = y.argmax(axis=1)
            y[: 2 * self.targets] = np.arange(2 * self.targets) % self.targets  # No class is empty.
        else:
            y = (y[:, 0] if self.targets == 1 else y).astype(self.dtype)
        if self.is_sparse:
            X = X.astype(self.dtype).asformat(self.layout)
        else:
            X = np.asarray(X, self.dtype, order=self.layout)
        return X, y, rng.uniform(0.2, 3, self.rows) if self.weighted else None

    def _matrix(self, rng: Rng) -> Any:
        shape = self.rows, self.columns
        if self.data == "text":
            return make_text_problem(*shape, words=self.row_length, rng=rng)[0]
        if self.data == "one-hot":
            return _one_hot(rng, *shape, self.row_length)
        if self.data == "raw":
            return _raw_table(rng, *shape)
        X = rng.standard_normal(shape)
        if self.data == "correlated":
            correlation = rng.choice([0.5, 0.9, 0.99])
            X = lfilter([math.sqrt(1 - correlation**2)], [1, -correlation], X, axis=1)
        if self.arguments.get("kernel") == "chi2":  # It takes histograms.
            X = np.abs(X) / np.abs(X).sum(axis=1, keepdims=True)
        return X


def _raw_table(rng: Rng, n: int, d: int) -> Any:
    """Return unscaled measurements, ages, incomes, years and flags, and perhaps dummies."""
    X = rng.standard_normal((d, n))
    X += rng.uniform(-1, 1, (d, 1)) * rng.standard_normal(n)
    for column, kind in zip(X, rng.integers(6, size=d), strict=True):
        if kind == 0:
            column[:] = np.round(45 + 12 * column)
        elif kind == 1:
            column[:] = np.round(36_000 * np.exp(0.5 * column))
        elif kind == 2:
            column[:] = np.round(2010 + 5 * column)
        elif kind == 3:
            column[:] = column > 0.5
        else:
            column[:] = 10 ** rng.uniform(-2, 3) * (column + rng.uniform(0, 10))
    if d >= 12 and rng.random() < 0.3:
        X[:4] = rng.integers(4, size=n) == np.arange(4)[:, None]
    return X.T


def _one_hot(rng: Rng, n: int, d: int, fields: int) -> Any:
    """Return fields of unequal sizes, in which some levels are far commoner than others."""
    levels = 2 + rng.multinomial(d - 2 * fields, rng.dirichlet(np.full(fields, 0.5)))
    codes = (levels * rng.random((n, fields)) ** rng.uniform(1, 3, fields)).astype(np.int32)
    codes += (np.cumsum(levels) - levels).astype(np.int32)
    starts = fields * np.arange(n + 1, dtype=np.int32)
    return sparse.csr_array((np.ones(codes.size), codes.ravel(), starts), (n, d))


def _noisy_targets(rng: Rng, X: Any, count: int) -> Any:
    effects = rng.standard_normal((X.shape[1], count))
    if not sparse.issparse(X):
        spread = X[:1000].std(axis=0)
        effects /= np.where(spread > 0, spread, 1)[:, None]
    y = X @ effects
    y = (y - y.mean(axis=0)) / y.std(axis=0)
    return y + rng.choice([0.1, 0.5, 2]) * rng.standard_normal(y.shape) + rng.uniform(0, 5)


def _log_uniform(rng: Rng, low: float, high: float) -> int:
    return round(low * (high / low) ** rng.random())


def _pick(rng: Rng, choices: Any) -> Any:
    return choices[rng.integers(len(choices))]


def _arguments(rng: Rng, group: str, estimator: str) -> dict[str, Any]:
    """Return what a user would set. Everything else stays at each library's default."""
    arguments: dict[str, Any] = {}
    if estimator.endswith("CV"):
        if rng.random() < 0.5:
            arguments["alphas"] = np.geomspace(0.1, 1000, _pick(rng, (5, 10, 20)))
    elif estimator != "LinearRegression" and rng.random() < 0.5:
        arguments["alpha"] = _pick(rng, (0.01, 0.1, 0.3, 3.0, 10.0, 100.0))
    if group == K_FOLD:
        arguments["cv"] = _pick(rng, (3, 5, 5, 10))
    if group == KERNEL:
        arguments["kernel"] = _pick(rng, _KERNELS)
        if arguments["kernel"] == "chi2":  # scikit-learn's estimator fails without a gamma.
            arguments["gamma"] = 1.0
    elif rng.random() < 0.15:
        arguments["fit_intercept"] = False
    return arguments


def _shape(rng: Rng, group: str, data: str) -> tuple[int, int, int]:
    """Return the rows, the columns and the length of a sparse row."""
    if data == "text":
        rows, columns = _log_uniform(rng, 500, 200_000), _log_uniform(rng, 1000, 20_000)
        return rows, columns, _log_uniform(rng, 10, 200)
    if data == "one-hot":
        rows, fields = _log_uniform(rng, 1000, 500_000), int(rng.integers(3, 13))
        return rows, _log_uniform(rng, 50, min(rows, 20_000)), fields
    if group == KERNEL:
        return _log_uniform(rng, 100, 5000), _log_uniform(rng, 5, 1000), 0
    if group == WIDE or (group == K_FOLD and rng.random() < 0.2):
        rows = _log_uniform(rng, 100, 3000)
        return rows, _log_uniform(rng, 1.2 * rows, 20_000), 0
    rows = _log_uniform(rng, 100, 500_000)
    return rows, _log_uniform(rng, 5, min(rows / 1.5, 3000)), 0


def _is_affordable(fit: Fit) -> bool:
    """Tell whether the data is small enough, and scikit-learn's fit should be quick enough."""
    n, d, k = fit.rows, fit.columns, fit.targets
    short, alphas = min(n, d), len(fit.arguments.get("alphas", range(3)))
    entries = n * (fit.row_length or d)
    leaves_one_out = fit.estimator.endswith("CV") and fit.group != K_FOLD
    if fit.group == KERNEL:
        seconds = _FLOP * (n**3 / 2 + 2 * n * n * d) + 4 * _DENSE_ENTRY * n * n
        if fit.arguments["kernel"] in ("laplacian", "chi2"):  # BLAS cannot evaluate these.
            seconds += _DENSE_ENTRY / 3 * n * n * d
        if fit.arguments["kernel"] == "sigmoid":  # It may need an SVD.
            seconds += 20 * _FLOP * n**3
    elif leaves_one_out:
        seconds = 12 * _FLOP * short**3 + alphas * n * (short + k) * (_DENSE_ENTRY + _FLOP * short)
        seconds += entries * (_DENSE_ENTRY + _FLOP * short)
    elif fit.is_sparse:
        seconds = _SPARSE_ENTRY * _ITERATIONS * (entries + 2 * n) * k
        if fit.estimator == "LinearRegression":
            seconds *= 5
    else:
        passes = 10 if fit.estimator == "LinearRegression" else 1
        seconds = entries * (_DENSE_ENTRY + _FLOP * (passes * short + 4 * k)) + _FLOP * short**3
    if fit.group == K_FOLD:
        return seconds * alphas * fit.arguments["cv"] <= _MOST_SECONDS_K_FOLD
    return entries + n * k <= _MOST_ENTRIES and seconds <= _MOST_SECONDS


def draw(seed: int, number: int) -> Fit:
    """Return one fit of the survey with that seed."""
    rng = np.random.default_rng([seed, number, 0])
    group = _CYCLE[number % len(_CYCLE)]
    estimator, data = _pick(rng, _ESTIMATORS[group]), _pick(rng, _DATA[group])
    layouts = ("csr", "csr", "csr", "csc") if data in ("text", "one-hot") else ("C", "C", "F")
    details = _pick(rng, ("float64", "float64", "float32")), _pick(rng, layouts), rng.random() < 0.3
    while True:
        if "Classifier" in estimator:
            targets = 2 if rng.random() < 0.4 else _log_uniform(rng, 3, 20)
        else:
            targets = 1 if rng.random() < 0.6 else _log_uniform(rng, 2, 40)
        arguments, shape = _arguments(rng, group, estimator), _shape(rng, group, data)
        fit = Fit(seed, number, group, estimator, arguments, data, *shape, targets, *details)
        if _is_affordable(fit):
            return fit
