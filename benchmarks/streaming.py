"""Stream float32 rows with 100 classes into a ridge classifier, a batch at a time.

The job is 1,000,000 rows of 1,024 columns, which are positive and correlated as a network's
features are. Each contender runs in its own process, and only its calls are timed. Errors are of
the coefficients, against LAPACK on sums that were centred exactly. Peak memory is the rise over
that of the process with its batches, after a quarter of the rows and after them all.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from . import report

_COLUMNS, _CLASSES, _FOLDS = 1024, 100, 5
_ALPHA, _ALPHAS = 1.0, np.geomspace(1e-2, 1e6, 20)
#: The stream cycles through this many rows, since drawing new ones would take longer than the fit.
_DISTINCT_ROWS = 32_768


class Job(NamedTuple):
    rows: int
    batch_rows: int


class Run(NamedTuple):
    seconds: float
    cpu_seconds: float
    early_peak_bytes: int
    peak_bytes: int
    alpha: float
    #: A column for each class.
    coefficients: np.ndarray


def distinct_rows() -> tuple[np.ndarray, np.ndarray]:
    rng, latent = np.random.default_rng(0), 128
    labels = rng.integers(_CLASSES, size=_DISTINCT_ROWS)
    centres = rng.standard_normal((_CLASSES, latent), np.float32)
    mixing = rng.standard_normal((latent, _COLUMNS), np.float32) / latent**0.5
    X = np.empty((_DISTINCT_ROWS, _COLUMNS), np.float32)
    for rows, own in zip(np.split(X, 64), np.split(labels, 64), strict=True):
        hidden = 0.5 * centres[own] + rng.standard_normal((len(own), latent), np.float32)
        rows[:] = np.maximum(hidden @ mixing + 1, 0)
    return X, labels


def batch_spans(job: Job) -> Iterator[slice]:
    for done in range(0, job.rows, job.batch_rows):
        start = done % (_DISTINCT_ROWS - job.batch_rows + 1)
        yield slice(start, start + min(job.batch_rows, job.rows - done))


def signs(labels: np.ndarray, dtype: type) -> np.ndarray:
    targets = np.full((len(labels), _CLASSES), -1, dtype)
    targets[np.arange(len(labels)), labels] = 1
    return targets


def exact(job: Job, alphas: set[float]) -> dict[float, np.ndarray]:
    """Return the coefficients at each alpha. Each distinct row is weighted by its count."""
    (X, labels), counts = distinct_rows(), np.zeros(_DISTINCT_ROWS)
    for span in batch_spans(job):
        counts[span] += 1
    roots = np.sqrt(counts)[:, None]
    X, Y = (
        roots * (values - np.average(values, axis=0, weights=counts))
        for values in (X, signs(labels, float))
    )
    gram, cross = X.T @ X, X.T @ Y
    return {a: linalg.solve(gram + a * np.eye(_COLUMNS), cross, assume_a="pos") for a in alphas}


class ByHand:
    """Sum the products in float64, and subtract the means at the end."""

    def __init__(self) -> None:
        self.gram, self.cross = np.zeros((_COLUMNS, _COLUMNS)), np.zeros((_COLUMNS, _CLASSES))
        self.sums, self.target_sums, self.rows = np.zeros(_COLUMNS), np.zeros(_CLASSES), 0

    def add(self, X: np.ndarray, labels: np.ndarray) -> None:
        X, Y = X.astype(np.float64), signs(labels, np.float64)
        self.gram += X.T @ X
        self.cross += X.T @ Y
        self.sums += X.sum(axis=0)
        self.target_sums += Y.sum(axis=0)
        self.rows += len(X)

    def answer(self) -> tuple[float, np.ndarray]:
        mean = self.sums / self.rows
        gram = self.gram - np.outer(mean, self.sums) + _ALPHA * np.eye(_COLUMNS)
        cross = self.cross - np.outer(mean, self.target_sums)
        return _ALPHA, linalg.solve(gram, cross, assume_a="pos")


class Intel:
    """It sums in the type of the batches."""

    def __init__(self, dtype: type) -> None:
        from sklearnex.linear_model import IncrementalRidge

        self.model, self.dtype = IncrementalRidge(alpha=_ALPHA, copy_X=False), dtype

    def add(self, X: np.ndarray, labels: np.ndarray) -> None:
        self.model.partial_fit(X.astype(self.dtype, copy=False), signs(labels, self.dtype))

    def answer(self) -> tuple[float, np.ndarray]:
        return _ALPHA, self.model.coef_.T


class Ours:
    def __init__(self, chooses: bool) -> None:
        from rcgls_gpu.estimators import RidgeClassifier, RidgeClassifierCV

        self.model = RidgeClassifierCV(_ALPHAS, cv=_FOLDS) if chooses else RidgeClassifier(_ALPHA)

    def add(self, X: np.ndarray, labels: np.ndarray) -> None:
        self.model.partial_fit(X, labels, classes=np.arange(_CLASSES))

    def answer(self) -> tuple[float, np.ndarray]:
        return getattr(self.model, "alpha_", _ALPHA), self.model.coef_.T


CONTENDERS: dict[str, Callable[[], Any]] = {
    "rcgls-gpu": lambda: Ours(chooses=False),
    "rcgls-gpu, choosing among 20 alphas by 5 folds": lambda: Ours(chooses=True),
    "hand-written float64 loop": ByHand,
    "scikit-learn-intelex, float64": lambda: Intel(np.float64),
    "scikit-learn-intelex, float32": lambda: Intel(np.float32),
}


def run(name: str, job: Job) -> Run:
    (X, labels), contender, spans = distinct_rows(), CONTENDERS[name](), list(batch_spans(job))
    before = early = report.peak_resident_bytes()
    start, cpu_start = time.perf_counter(), time.process_time()
    for number, span in enumerate(spans):
        contender.add(X[span], labels[span])
        if number == len(spans) // 4:
            early = report.peak_resident_bytes()
    alpha, coefficients = contender.answer()
    seconds, cpu_seconds = time.perf_counter() - start, time.process_time() - cpu_start
    peak = report.peak_resident_bytes()
    return Run(seconds, cpu_seconds, early - before, peak - before, alpha, coefficients)


def compare(names: list[str], job: Job, repeats: int) -> list[list[str]]:
    """Return a row of the table for each contender. Times are also given over the first one's."""
    rounds = [[report.in_new_process(run, name, job) for name in names] for _ in range(repeats)]
    best = [min(runs, key=lambda r: r.seconds) for runs in zip(*rounds, strict=True)]
    truth, first = exact(job, {found.alpha for found in best}), best[0]
    return [
        [
            name,
            f"{found.seconds:.2f} ({found.cpu_seconds:.2f})",
            f"**{found.seconds / first.seconds:.2f}** "
            f"({found.cpu_seconds / first.cpu_seconds:.2f})",
            f"{report.relative_error(found.coefficients, truth[found.alpha]):.0e}",
            f"{found.early_peak_bytes / 1e6:.0f}, {found.peak_bytes / 1e6:.0f}",
        ]
        for name, found in zip(names, best, strict=True)
    ]


def main() -> None:
    parser = report.command_line(__doc__, repeats=1)
    parser.add_argument("--small", action="store_true", help="stream 100,000 rows")
    parser.add_argument("--batch-rows", type=int, default=4096, help="the rows in a batch")
    arguments = parser.parse_args()
    if not 1 <= arguments.batch_rows <= _DISTINCT_ROWS:
        parser.error(f"--batch-rows must be from 1 to {_DISTINCT_ROWS}")
    job = Job(100_000 if arguments.small else 1_000_000, arguments.batch_rows)
    installed = [name for name in CONTENDERS if "intelex" not in name or find_spec("sklearnex")]
    names = report.chosen(arguments, installed)
    print(f"{job.rows:,} × {_COLUMNS:,}, {_CLASSES} classes, in batches of {job.batch_rows:,}")
    heads = ["", "seconds (CPU)", "over the first (CPU)", "error", "peak MB: at a quarter, in all"]
    report.print_table(heads, compare(names, job, arguments.repeats))


if __name__ == "__main__":
    main()
