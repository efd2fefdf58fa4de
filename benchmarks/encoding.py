"""Banded ridge and cross-validated kernel ridge, against himalaya and scikit-learn.

Both sides get the same candidates, folds and score, and neither fits an intercept, which is
himalaya's default. The times and the memory cover `fit` and `predict`, each in a new process.
Memory is the rise above the data. ``--scale 0.25`` gives a quick run.

A grid search spends the same time on each alpha. So it is timed on two of the twenty, one of them
our choice, and the time is multiplied by ten. With ``--all`` it runs in full.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.kernel_ridge import KernelRidge
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV

from rcgls_gpu.estimators import BandedRidgeCV, KernelRidgeCV

from . import problems, report

ALPHAS, FOLDS, WEIGHTINGS = np.geomspace(1e-2, 1e4, 20), 8, 12
IMAGE_ALPHAS, IMAGE_FOLDS, TIMED_ALPHAS = np.geomspace(1e-3, 1e2, 20), 5, 2
#: The score that himalaya maximises.
SCORING = "neg_mean_squared_error"


class Problem(NamedTuple):
    X: Any
    y: Any
    X_test: Any
    y_test: Any
    bands: Any = None


class Run(NamedTuple):
    seconds: float
    cpu_seconds: float
    #: The rise in resident memory, and the whole process's peak.
    added_bytes: int
    peak_bytes: int
    r2: float
    alpha: Any


def _mixed_targets(rng: Any, features: list[Any], count: int) -> Any:
    """Return targets with unequal signal, each from its own mixture of the bands."""
    shares = rng.dirichlet([0.3] * len(features), count).astype("f4")
    y = sum(
        X @ rng.standard_normal((X.shape[1], count), "f4") * np.sqrt(share)
        for X, share in zip(features, shares.T, strict=True)
    )
    return y * rng.uniform(0, 1.5, count).astype("f4") + rng.standard_normal(y.shape, "f4")


def encoding_problem(scale: float = 1.0) -> Problem:
    """Return three bands of random features, each of a third of some images, and their targets."""
    rows, held_out, targets, *widths = (int(scale * n) for n in (2400, 600, 3000, 3000, 5000, 1000))
    rng, pixels = np.random.default_rng(0), problems.images()[0][: rows + held_out]
    pixels = ((pixels - pixels.mean(axis=0)) / pixels.std()).astype("f4")
    features = []
    for third, width in zip(np.array_split(pixels, 3, axis=1), widths, strict=True):
        directions = 0.09 * rng.standard_normal((third.shape[1], width), "f4")
        X = np.cos(third @ directions + rng.uniform(0, 2 * np.pi, width).astype("f4"))
        X -= X.mean(axis=0)
        features.append(X / np.sqrt((X**2).sum(axis=1).mean()))
    X, y = np.hstack(features), _mixed_targets(rng, features, targets)
    return Problem(X[:rows], y[:rows], X[rows:], y[rows:], np.repeat([0, 1, 2], widths))


def _images(scale: float) -> Problem:
    rows, (X, _, labels) = int(5000 * scale), problems.images()
    X, y = np.array(X[: rows + rows // 5]), np.eye(10)[labels[: rows + rows // 5]]
    return Problem(X[:rows], y[:rows], X[rows:], y[rows:])


def _wide_problem(scale: float) -> Problem:
    """Return four bands, each made of 50 factors and noise, and targets of the factors."""
    rows, held_out, width, targets = (int(scale * n) for n in (1000, 250, 25_000, 20_000))
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows + held_out, 4 * width), "f4")
    factors = [rng.standard_normal((len(X), 50), "f4") / 50**0.5 for _ in range(4)]
    for band, own in zip(np.split(X, 4, axis=1), factors, strict=True):
        band += own @ rng.standard_normal((50, width), "f4")
    X /= np.float32(width**0.5)
    y = _mixed_targets(rng, factors, targets)
    return Problem(X[:rows], y[:rows], X[rows:], y[rows:], np.repeat(np.arange(4), width))


def weightings() -> Any:
    rng = np.random.default_rng(0)
    drawn = [rng.dirichlet([c] * 3) for c in np.resize([0.1, 1.0], WEIGHTINGS - 1)]
    return np.array([[1 / 3] * 3, *drawn])


def our_banded(problem: Problem) -> Any:
    """Return our model, which is not yet fitted."""
    options = {"cv": FOLDS, "scoring": SCORING, "fit_intercept": False}
    return BandedRidgeCV(problem.bands, ALPHAS, n_iter=weightings(), **options)


class TheirBanded:
    """himalaya's `MultipleKernelRidgeCV` on each band's linear kernel, for NumPy or CuPy arrays."""

    def __init__(self, problem: Problem) -> None:
        from himalaya.backend import get_backend
        from himalaya.kernel_ridge import MultipleKernelRidgeCV

        self.backend, self.starts = get_backend(), np.flatnonzero(np.diff(problem.bands)) + 1
        options = {"n_iter": weightings().astype("f4"), "alphas": ALPHAS, "n_alphas_batch": 10}
        options["progress_bar"] = False
        self.model = MultipleKernelRidgeCV("precomputed", solver_params=options, cv=FOLDS)

    def _kernels(self, X: Any) -> Any:
        edges = zip([0, *self.starts], [*self.starts, None], strict=True)
        return self.backend.stack([X[:, a:b] @ self.X[:, a:b].T for a, b in edges])

    def fit(self, X: Any, y: Any) -> TheirBanded:
        self.X = X
        self.model.fit(self._kernels(X), y)
        return self

    def predict(self, X: Any) -> Any:
        return self.model.predict(self._kernels(X))


def _our_one_band(problem: Problem) -> Any:
    return BandedRidgeCV(None, ALPHAS, cv=FOLDS, scoring=SCORING, fit_intercept=False)


def _our_linear_kernel(problem: Problem) -> Any:
    options = {"cv": FOLDS, "scoring": SCORING, "fit_intercept": False}
    return KernelRidgeCV(ALPHAS, alpha_per_target=True, **options)


def _their_linear_kernel(problem: Problem) -> Any:
    from himalaya.kernel_ridge import KernelRidgeCV

    return KernelRidgeCV(ALPHAS, cv=FOLDS, warn=False)


def _gammas(problem: Problem) -> Any:
    return np.array([0.5, 1.0, 2.0]) / (problem.X.shape[1] * problem.X.var())


def _our_rbf(problem: Problem) -> Any:
    options = {"cv": IMAGE_FOLDS, "fit_intercept": False}
    return KernelRidgeCV(IMAGE_ALPHAS, kernel="rbf", gamma=_gammas(problem), **options)


def _grid_search(alphas: Any, problem: Problem) -> Any:
    grid = {"alpha": alphas, "gamma": _gammas(problem)}
    return GridSearchCV(KernelRidge(kernel="rbf"), grid, cv=IMAGE_FOLDS)


def _our_wide(problem: Problem) -> Any:
    return BandedRidgeCV(problem.bands, ALPHAS[::2], n_iter=4)


def _measured(load: Callable[[], Problem], build: Callable[[Problem], Any]) -> Run:
    warnings.filterwarnings("ignore", module="himalaya")
    problem = load()
    model = build(problem)
    report.resident_bytes(lambda: None)  # On Linux, this forgets the peak of making the data.
    before, start = report.peak_resident_bytes(), time.process_time()
    seconds, predicted = report.timed(
        lambda: model.fit(problem.X, problem.y).predict(problem.X_test)
    )
    cpu_seconds, peak = time.process_time() - start, report.peak_resident_bytes()
    if hasattr(model, "refit_time_"):  # A grid search refits only once, however long its grid.
        factor = len(IMAGE_ALPHAS) / len(model.param_grid["alpha"])
        whole = factor * (seconds - model.refit_time_) + model.refit_time_
        seconds, cpu_seconds = whole, cpu_seconds * whole / seconds
    r2 = r2_score(problem.y_test, predicted)
    return Run(seconds, cpu_seconds, peak - before, peak, r2, getattr(model, "alpha_", None))


def _row(job: str, solver: str, run: Run, peer: Run | None = None) -> list[str]:
    speed_up = ""
    if peer is not None:
        speed_up = (
            f"**{peer.seconds / run.seconds:.1f}** ({peer.cpu_seconds / run.cpu_seconds:.1f})"
        )
    times = f"{run.seconds:.3g} ({run.cpu_seconds:.3g})"
    memory = f"{run.added_bytes / 1e9:.2f} ({run.peak_bytes / 1e9:.2f})"
    return [job, solver, times, speed_up, memory, f"{run.r2:.5f}"]


def compare(job: str, scale: float, whole_grid: bool = False) -> Iterator[list[str]]:
    """Yield a row for each solver of one of the `JOBS`."""
    run = partial(report.in_new_process, _measured, partial(JOBS[job], scale))
    if job == "three bands":
        theirs = run(TheirBanded)
        yield _row(job, "himalaya's `MultipleKernelRidgeCV`", theirs)
        yield _row(job, "`BandedRidgeCV`", run(our_banded), theirs)
    elif job == "one band":
        theirs = run(_their_linear_kernel)
        yield _row(job, "himalaya's `KernelRidgeCV`", theirs)
        yield _row(job, "`BandedRidgeCV`", run(_our_one_band), theirs)
        yield _row(job, "`KernelRidgeCV`, every alpha", run(_our_linear_kernel), theirs)
    elif job == "images":
        ours, alphas, name = run(_our_rbf), IMAGE_ALPHAS, "`GridSearchCV(KernelRidge())`"
        if not whole_grid:
            alphas = alphas[np.argsort(abs(np.log(alphas / ours.alpha)))[:TIMED_ALPHAS]]
            name += f", scaled up from {TIMED_ALPHAS} alphas"
        theirs = run(partial(_grid_search, alphas))
        yield _row(job, name, theirs)
        yield _row(job, "`KernelRidgeCV`", ours, theirs)
    else:
        yield _row(job, "`BandedRidgeCV`", run(_our_wide))


JOBS = {
    "three bands": encoding_problem,
    "one band": encoding_problem,
    "images": _images,
    "very wide": _wide_problem,
}


def main() -> None:
    parser = report.command_line(__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="shrink every size by this factor")
    arguments = parser.parse_args()
    heads = [
        "job",
        "solver",
        "seconds (CPU)",
        "speed-up (CPU)",
        "GB added (process)",
        "held-out R²",
    ]
    jobs = report.chosen(arguments, JOBS)
    rows = (row for job in jobs for row in compare(job, arguments.scale, arguments.all))
    report.print_table(heads, rows)


if __name__ == "__main__":
    main()
