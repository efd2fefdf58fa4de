"""Draw the data of a fit, the form in which it is passed, and the solver's options."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .. import families
from .storage import STORAGES
from .trial import Trial

#: The rows that are kept out of the fit, to be predicted.
_NEW_ROWS = 3
#: From this many targets and unknowns on, float32 data is multiplied in float32.
MANY = 64
#: Users' usual data is drawn more often than the families that are built to be hard.
_FAMILIES = [*families.ALL, families.ordinary, families.ordinary, families.timestamps]
_FILL_VALUES = -9999.0, 1e20, 9.96921e36
#: With these limits nothing can be factored.
AS_LARGE = {
    "rcgls_gpu._planning.costs.GRAM_BUDGET": 0,
    "rcgls_gpu._planning.factors.MOST_PRODUCTS": -1,
}
#: With this, even a small matrix is taken in several blocks.
_SMALL_BLOCKS = {
    "rcgls_backends.cpu.space.CpuSpace.block_entries": 256,
    "rcgls_gpu._direct.moments.TARGET_BATCH": 2,
}
#: With these, the direct solver tries float32, which pays only with hundreds of columns.
_FLOAT32_FIRST = {
    "rcgls_gpu._driver.choice._FLOAT32_STEPS": 0,
    "rcgls_gpu._driver.choice._FLOAT64_STEPS": 0,
    "rcgls_gpu._driver.choice._SAMPLING_EPOCHS": 0,
}
#: Iterations on these take far longer, so they get few epochs.
_SLOW_STORAGES = "Dask", "array API"
PAPER_METHODS = "rcgls", "grcd", "rcgls-sparse", "ridge-sketch"


@dataclass
class Data:
    """X is dense here. `stored` gives the form that the library sees."""

    X: Any
    #: A column for each target.
    Y: Any
    weights: Any
    new_rows: Any
    storage: str

    @property
    def y(self) -> Any:
        """The targets as users pass them: one target is a vector."""
        return self.Y[:, 0] if self.Y.shape[1] == 1 else self.Y

    @property
    def counted(self) -> Any:
        """The rows that have weight."""
        return np.arange(len(self.X)) if self.weights is None else np.flatnonzero(self.weights)

    def stored(self, rows: Any = None) -> Any:
        return STORAGES[self.storage](self.X if rows is None else rows)

    def rows_to_predict(self, trial: Trial) -> Any:
        """Return the new rows and some of the training rows."""
        return np.concatenate([self.new_rows, self.X[trial.rng.choice(self.counted, 12)]])


def draw_shape(trial: Trial, most_rows: int = 3000) -> tuple[int, int]:
    if trial.chance(0.22):
        rows = int(trial.rng.integers(10, 22))
        return rows, rows + int(trial.rng.integers(0, 12))
    rows = 25 * (most_rows / 25) ** (trial.rng.random() ** 2)
    return int(rows), int(trial.log_uniform(2, 20))


def draw_matrix(trial: Trial, shape: tuple[int, int], choices: Any = _FAMILIES) -> Any:
    """Return a matrix of about that shape, in float32 or float64."""
    family, dtype = trial.pick(*choices), np.float32 if trial.chance(0.3) else np.float64
    trial.note(f"{family.__name__} in {dtype.__name__}")
    A = family(trial.rng, *shape).astype(dtype)
    return sparse.csr_array(A) if sparse.issparse(A) else A


def draw_targets(trial: Trial, A: Any, count: int) -> Any:
    """Return fits of any closeness, to the large columns, to all, or to their differences."""
    rng, A = trial.rng, A.astype(float)
    follows = trial.pick("large columns", "all columns", "differences")
    if follows == "differences" and not sparse.issparse(A):
        A = np.linalg.qr(A - A[0])[0]
    x = rng.standard_normal((A.shape[1], count))
    if follows == "all columns":
        sizes = np.sqrt(np.ravel((A * A).mean(axis=0)))
        x /= np.where(sizes > 0, sizes, 1)[:, None]
    Y = A @ x
    noise = trial.pick(0, 1e-4, 0.1, 0.1, 1, 30)
    Y += noise * (Y.std(axis=0).mean() or 1) * rng.standard_normal(Y.shape)
    trial.note(f"noise {noise}")
    return Y


def _with_quirks(trial: Trial, Y: Any) -> Any:
    quirk = trial.pick("offset", "unit", "outlier", "binary", "constant", *[None] * 12)
    if quirk is not None:
        trial.note(f"y: {quirk}")
    if quirk == "offset":
        return Y + trial.log_uniform(1e2, 1e7) * Y.std()
    if quirk == "unit":
        return Y / (np.abs(Y).max() or 1) * trial.pick(1e-24, 1e-10, 1e10, 1e22)
    if quirk == "binary":
        return (np.median(Y, axis=0) < Y).astype(float)
    if quirk == "outlier":
        Y[-1] = 999_999_999
    if quirk == "constant" and Y.shape[1] > 1:
        Y[:, 0] = 0.1
    return Y


def _draw_weights(trial: Trial, X: Any, Y: Any) -> Any:
    """Return weights. Rows of weight 0 may get a fill value in X or Y."""
    rng, rows = trial.rng, len(X)
    kind = trial.pick("eighths", "zeros", "lognormal", "decaying")
    if rows > 1000 and kind != "zeros":  # The reference sums only these quickly.
        kind = "eighths"
    trial.note(f"weights: {kind}")
    if kind == "lognormal":
        return trial.pick(1e-6, 1, 1e6) * rng.lognormal(0, 1.5, rows)
    if kind == "decaying":
        return np.geomspace(trial.pick(1e-3, 1e-8, 1e-20), 1, rows)
    weights = rng.integers(1, 33, rows) / 8
    if kind == "zeros":
        missing = np.arange(rows) % 7 == trial.pick(0, 3)
        weights[missing], fill = 0, trial.pick(*_FILL_VALUES)
        place = trial.pick("y", "y", "X", "neither")
        trial.note(f"{fill:g} in {place}")
        if place == "y":
            Y[missing] = fill
        if place == "X":
            X[missing, 0] = fill
    return weights


def draw_data(
    trial: Trial, shape: tuple[int, int], targets: int | None = None, frames: bool = False
) -> Data:
    """Return data of about that shape. A draw with every default has no weights."""
    rng, (rows, columns) = trial.rng, shape
    choices = _FAMILIES
    if columns >= MANY:
        choices = [families.ordinary, families.ordinary, families.lags, families.spectrum]
    A = draw_matrix(trial, (rows + _NEW_ROWS, columns), choices)
    A = A.toarray() if sparse.issparse(A) else A
    if columns >= MANY and trial.chance(0.8):
        A = A.astype(np.float32)
    is_new = np.isin(np.arange(len(A)), rng.choice(len(A), _NEW_ROWS, replace=False))
    X = A[~is_new]
    Y = draw_targets(trial, X, targets or trial.pick(1, 1, 1, 2, 3))
    if trial.chance(0.25):
        order = np.argsort(Y[:, 0], kind="stable")
        X, Y = X[order], Y[order]
    Y = _with_quirks(trial, Y)
    has_weights = not trial.outcome.has_defaults and trial.chance(0.5)
    weights = _draw_weights(trial, X, Y) if has_weights else None
    if X.dtype == np.float32 and np.abs(Y).max() < 1e38 and trial.chance(0.7):
        Y = Y.astype(np.float32)
    storage = trial.pick("C", "C", "C", "Fortran", "CSR", "CSR", "CSC")
    if frames and trial.chance(0.05):
        storage = "DataFrame"
    if trial.chance(0.015):
        storage = "Dask"
    elif trial.chance(0.015):
        storage = "array API"
    trial.note(f"{storage}, {Y.shape[1]} {Y.dtype} target(s)")
    trial.outcome.shape = X.shape
    if not trial.outcome.has_defaults and X.size + Y.size < 3000 and trial.chance(0.15):
        trial.patches |= _SMALL_BLOCKS
        trial.note("small blocks")
    if not trial.outcome.has_defaults and trial.chance(0.6 if Y.shape[1] >= MANY else 0.25):
        trial.patches |= _FLOAT32_FIRST
        trial.note("float32 first")
    return Data(X, Y, weights, A[is_new], storage)


def draw_labels(trial: Trial, data: Data, classes: int) -> Any:
    """Return labels that follow the first target, and make Y their columns of -1 and 1."""
    counted = data.counted
    ranks = np.argsort(np.argsort(data.Y[counted, 0], kind="stable"))
    labels = np.zeros(len(data.X), int)
    labels[counted] = classes * (ranks / len(ranks)) ** trial.pick(1, 1.5)
    present = np.unique(labels)
    data.Y = np.where(labels[:, None] == (present if len(present) > 2 else present[1:]), 1.0, -1.0)
    return labels


def draw_alpha(trial: Trial, data: Data) -> float:
    """Return a round number, or a penalty anywhere from negligible to dominant."""
    if trial.chance(0.4):
        return float(trial.pick(1e-6, 1e-3, 0.1, 1, 100))
    squares = (data.X[data.counted].astype(float) ** 2).sum(axis=0)
    return (float(np.median(squares)) or 1.0) * trial.log_uniform(1e-10, 10)


def draw_penalty_factor(trial: Trial, columns: int) -> Any:
    factors = trial.rng.choice([0.5, 1, 1, 1, 64], columns)
    factors[trial.rng.integers(columns, size=trial.pick(0, 1, 2))] = 0
    return factors


def draw_tol(trial: Trial, dtype: Any) -> dict[str, Any]:
    if trial.chance(0.7):
        return {}
    return {"tol": 10.0 ** -int(trial.rng.integers(2, 7 if dtype == np.float32 else 11))}


def draw_solver_options(
    trial: Trial, dtype: Any, storage: str, limit_name: str, solves: int = 1
) -> dict[str, Any]:
    """Return `tol` or a method, or neither. `limit_name` is the argument that limits the epochs.

    Iterating is slow on small data, so a draw that takes many solves is seldom made to iterate.
    """
    options, epochs = draw_tol(trial, dtype), 5 if storage in _SLOW_STORAGES else 60
    if trial.chance(0.2 / solves):
        trial.patches |= AS_LARGE
        trial.note("as large")
        options[limit_name] = epochs
    if trial.chance(0.2 / solves):
        options["method"] = trial.pick("sweep", "whitened", "cgls")
        options[limit_name] = epochs
    if limit_name in options:
        trial.may_factor = False
    return options
