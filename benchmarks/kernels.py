"""Kernel ridge, against scikit-learn, himalaya and preconditioned conjugate gradients."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg
from sklearn import kernel_ridge
from sklearn.metrics.pairwise import rbf_kernel

from rcgls_gpu.estimators import KernelRidge

from . import problems
from .report import race, relative_error, resident_bytes, table, timed

TOL, ALPHA = 1e-5, 0.1


def _fitted(kind: Any, X: Any, y: Any, **options: Any) -> Any:
    return np.ravel(kind(ALPHA, kernel="rbf", **options).fit(X, y).dual_coef_)


def _himalaya(X: Any, y: Any, gamma: float) -> Any:
    """Its default solver takes an eigendecomposition, which is far slower than this one."""
    from himalaya.kernel_ridge import KernelRidge

    options = {"solver": "conjugate_gradient", "solver_params": {"tol": 1e-7, "max_iter": 1000}}
    with np.errstate(invalid="ignore"):
        return _fitted(KernelRidge, X, y, kernel_params={"gamma": gamma}, force_cpu=True, **options)


def on_images(rows: int, repeats: int) -> list[list[str]]:
    """Return each solver's row. scikit-learn's Cholesky factorisation gives the true answer."""
    X, y = (array[:rows] for array in problems.images()[:2])
    gamma = 1 / (X.shape[1] * X.var())
    tasks = {
        "rcgls-gpu": partial(_fitted, KernelRidge, X, y, gamma=gamma, tol=TOL),
        "scikit-learn": partial(_fitted, kernel_ridge.KernelRidge, X, y, gamma=gamma),
        "himalaya": partial(_himalaya, X, y, gamma),
    }
    peaks: dict[str, int] = {}

    def measured(name: str) -> Any:
        answers = []
        peaks[name] = resident_bytes(lambda: answers.append(tasks[name]()))
        return answers[0]

    # Tracing memory takes a share of a small fit's time, but not of a large one's.
    times = race({name: partial(measured, name) for name in tasks}, 1)
    times = race(tasks, repeats) if repeats > 1 else times
    ours, truth = times["rcgls-gpu"][0], times["scikit-learn"][1]
    return [
        [
            *(f"{rows:,} images", name, f"{seconds:.3g}", f"{seconds / ours:.1f}"),
            *(f"{peaks[name] / 1e9:.2f}", f"{relative_error(x, truth):.0e}"),
        ]
        for name, (seconds, x) in times.items()
    ]


def _pivoted_cholesky(X: Any, gamma: float, rank: int) -> Any:
    """Return RPCholesky's factor (Chen, Epperly, Tropp and Webber)."""
    rng, left, F = np.random.default_rng(0), np.ones(len(X)), np.zeros((len(X), rank), order="F")
    for i in range(rank):
        pivot = rng.choice(len(X), p=left / left.sum())
        column = rbf_kernel(X, X[pivot : pivot + 1], gamma)[:, 0] - F[:, :i] @ F[pivot, :i]
        F[:, i] = column / column[pivot] ** 0.5
        left = np.maximum(left - F[:, i] ** 2, 0.0)
    return F


def preconditioned_cg(times: Callable[[Any], Any], F: Any, y: Any, truth: Any, most: int) -> Any:
    """Return the passes after which the error is within `TOL`, or `most`; and that error."""
    core = linalg.cho_factor(F.T @ F + ALPHA * np.eye(F.shape[1]))
    x, r, p, slope = np.zeros_like(y), y, np.zeros_like(y), 1.0
    for passes in range(1, most + 1):
        d = (r - F @ linalg.cho_solve(core, F.T @ r)) / ALPHA
        p, slope = d + (r @ d) / slope * p, r @ d
        product = times(p) + ALPHA * p
        x, r = x + slope / (p @ product) * p, r - slope / (p @ product) * product
        if relative_error(x, truth) <= TOL or passes == most:
            return passes, relative_error(x, truth)


def unstored(rows: int) -> str:
    """Fit in 2 GB. The peer gets as many passes as we took, and our answer stands for the truth."""
    rng, gamma = np.random.default_rng(0), 0.1
    X = rng.standard_normal((rows, 10))
    y = np.sin(X[:, :3]).sum(axis=1) + X[:, 3] * X[:, 4] + 0.1 * rng.standard_normal(rows)
    model = KernelRidge(ALPHA, kernel="rbf", gamma=gamma, tol=TOL, cache_size=1000, progress=True)
    seconds, peak = timed(partial(resident_bytes, partial(model.fit, X, y)))
    result, truth = model.results_[0], model.dual_coef_

    some = rng.choice(rows, 200)
    missed = y[some] - rbf_kernel(X[some], X, gamma) @ truth - ALPHA * truth[some]

    def times(p: Any) -> Any:
        model.dual_coef_ = p
        return model.predict(X)

    F = _pivoted_cholesky(X, gamma, 500)
    passes, error = preconditioned_cg(times, F, y, truth, int(result.epochs) + 1)
    return (
        f"{rows:,} rows of 10 features, whose K takes {8 * rows**2 / 1e9:.0f} GB: "
        f"{seconds:.0f} s, {peak / 1e9:.2f} GB, {result.epochs:.1f} passes, "
        f"error bound {result.error_bound:.0e}. By scikit-learn's kernel on 200 rows, the "
        f"residual is {np.linalg.norm(missed) / np.linalg.norm(y[some]):.0e} of y. "
        f"CG with a rank-500 pivoted Cholesky factor errs by {error:.0e} after {passes} passes."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=int, nargs="*", default=[2000, 20_000])
    parser.add_argument("--unstored", type=int, nargs="*", default=[60_000])
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", module="himalaya")
    rows = [row for n in arguments.images for row in on_images(n, 5 if n <= 5000 else 1)]
    print(table(["problem", "solver", "seconds", "over ours", "GB", "error"], rows), flush=True)
    for n in arguments.unstored:
        print(f"\n{unstored(n)}", flush=True)


if __name__ == "__main__":
    main()
