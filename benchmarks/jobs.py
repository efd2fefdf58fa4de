"""Whole jobs: many targets, paths and cross-validation, each against its fastest peer."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from sklearn import linear_model
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from rcgls_gpu import estimators, ridge, ridge_path

from . import problems
from .report import peak_bytes, race, stored_bytes, table

#: Fits X and y, and returns the coefficients with a row for each target.
Fit = Callable[[Any, Any], Any]


class Job(NamedTuple):
    name: str
    load: Callable[[], tuple[Any, Any]]
    ours: Fit
    peer_name: str
    peer: Fit


def _coefficients(model: Any, X: Any, y: Any) -> Any:
    model.fit(X, y)
    return getattr(model, "best_estimator_", model).coef_


def _pair(name: str, load: Any, kind: str, **options: Any) -> Job:
    """Return the job of an estimator against scikit-learn's of that name."""
    ours, peer = (getattr(module, kind)(**options) for module in (estimators, linear_model))
    return Job(
        name, load, partial(_coefficients, ours), "scikit-learn", partial(_coefficients, peer)
    )


def _himalaya(alphas: Any, X: Any, y: Any) -> Any:
    from himalaya.ridge import RidgeCV
    from himalaya.scoring import r2_score

    batches = {"n_targets_batch": 1000, "n_alphas_batch": 4}
    options = {"score_func": r2_score, "conservative": False, **batches}
    return RidgeCV(alphas, cv=5, fit_intercept=True, solver_params=options).fit(X, y).coef_.T


def _path(alphas: Any, X: Any, y: Any) -> Any:
    return np.array([result.x for result in ridge_path(X, y, alphas, rng=0)])


def _by_hand(alphas: Any, X: Any, y: Any) -> Any:
    values, vectors = np.linalg.eigh(X.T @ X)
    return (vectors.T @ (X.T @ y) / (values + alphas[:, None])) @ vectors.T


def _grid(alphas: Any) -> Fit:
    search = GridSearchCV(linear_model.Ridge(solver="sparse_cg"), {"alpha": alphas}, cv=5)
    return partial(_coefficients, search)


@cache
def _images() -> tuple[Any, Any, Any]:
    return problems.images()


def _pixels(labels: bool) -> tuple[Any, Any]:
    return _images()[0], _images()[1 + labels]


def _wide() -> tuple[Any, Any]:
    return problems.features(partial(_pixels, True), 3000, 12_000)


def _per_target(k: int, count: int) -> dict[str, Any]:
    return {"alphas": np.geomspace(0.1, 1e5, count), "alpha_per_target": k > 1}


def jobs() -> list[Job]:
    many, each, text = problems.many_targets, _per_target(2, 12), problems.suite()[0]
    folded = partial(_coefficients, estimators.RidgeCV(cv=5, **each))
    path, six, spread = np.geomspace(0.1, 1e4, 50), np.geomspace(0.1, 30, 6), np.geomspace
    windows = TimeSeriesSplit(40, max_train_size=2000, test_size=500)
    return [
        _pair(
            "`Ridge`, 8,000 × 1,000 float32, 4,000 targets",
            partial(many, 8000, 1000, 4000),
            "Ridge",
        ),
        Job(
            "`RidgeCV(cv=5, alpha_per_target=True)`, "
            "4,000 × 1,000 float32, 4,000 targets, 12 alphas",
            *(
                partial(many, 4000, 1000, 4000),
                folded,
                "himalaya",
                partial(_himalaya, each["alphas"]),
            ),
        ),
        _pair(
            "`RidgeCV(alpha_per_target=True)`, 2,500 × 1,500 float32, 4,000 targets, 12 alphas",
            *(partial(many, 2500, 1500, 4000), "RidgeCV"),
            **each,
        ),
        Job(
            "`ridge_path`, images, 50 alphas",
            partial(_pixels, False),
            partial(_path, path),
            "one `eigh` by hand",
            partial(_by_hand, path),
        ),
        _pair(
            "`RidgeClassifierCV`, 3,000 × 12,000, 10 alphas",
            _wide,
            "RidgeClassifierCV",
            alphas=spread(0.01, 100, 10),
        ),
        _pair(
            "`RidgeClassifierCV`, images, 20 alphas",
            partial(_pixels, True),
            "RidgeClassifierCV",
            alphas=spread(0.1, 1e4, 20),
        ),
        _pair(
            "`RidgeCV(cv=5)`, images, 10 alphas",
            partial(_pixels, False),
            "RidgeCV",
            alphas=spread(0.1, 1e4, 10),
            cv=5,
        ),
        Job(
            f"`RidgeCV(cv=5)`, {text.name}, 6 alphas",
            text.load,
            partial(_coefficients, estimators.RidgeCV(six, cv=5)),
            "a grid search over `sparse_cg`",
            _grid(six),
        ),
        _pair(
            "`RidgeCV`, 100,000 × 40, 40 rolling windows",
            partial(problems.correlated, 100_000, 40),
            "RidgeCV",
            cv=windows,
        ),
        _pair("`Ridge`, 2,000 × 30", partial(problems.correlated, 2000, 30), "Ridge"),
    ]


def _measure(fits: dict[str, Fit], X: Any, y: Any, repeats: int) -> list[tuple[float, float, Any]]:
    """Return each fit's seconds, its peak extra memory over the data's, and its answer."""
    # The untimed run also loads what the timed ones need.
    peaks = [peak_bytes(partial(fit, X, y)) / (stored_bytes(X) + y.nbytes) for fit in fits.values()]
    calls = 200 if stored_bytes(X) < 1e6 else 1
    tasks = {name: lambda f=fit: [f(X, y) for _ in range(calls)][0] for name, fit in fits.items()}
    times = race(tasks, repeats).values()
    return [(seconds / calls, peak, x) for (seconds, x), peak in zip(times, peaks, strict=True)]


def compare(job: Job, repeats: int) -> list[str]:
    (ours, our_peak, x), (theirs, their_peak, y) = _measure(
        {"ours": job.ours, "peer": job.peer}, *job.load(), repeats
    )
    x, y = np.atleast_2d(x, y)
    gap = np.median(np.linalg.norm(x - y, axis=1) / np.linalg.norm(y, axis=1))
    cells = [
        f"{ours:.3g}",
        f"{theirs:.3g}",
        f"**{theirs / ours:.2g}**",
        f"{our_peak:.2f}",
        f"{their_peak:.2f}",
    ]
    return [job.name, job.peer_name, *cells, f"{gap:.0e}"]


def growth(repeats: int) -> str:
    """Return the time and memory of ten times the targets or the alphas, and of sparse paths."""
    estimators.RidgeCV(cv=5).fit(*problems.many_targets(3000, 500, 100))  # This loads Numba.
    rows = []
    for name, cv in (("`RidgeCV(cv=5)`", 5), ("`RidgeCV`", None)):
        for k, count in ((1000, 10), (10_000, 10), (1000, 100)):
            fit = partial(_coefficients, estimators.RidgeCV(cv=cv, **_per_target(k, count)))
            ((seconds, peak, _),) = _measure(
                {name: fit}, *problems.many_targets(3000, 500, k), repeats
            )
            rows.append([name, f"{k:,}", count, f"{seconds:.2f}", f"{peak:.2f}"])
    first = table(["3,000 × 500 float32", "targets", "alphas", "seconds", "memory"], rows)
    rows, alphas = [], np.geomspace(100, 0.05, 20)
    for case in (case for case in problems.suite() if case.group == "sparse"):
        fits = {"path": partial(_path, alphas), "one": lambda X, y: ridge(X, y, 0.05, rng=0)}
        (path, *_), (one, *_) = _measure(fits, *case.load(), repeats)
        rows.append([case.name, f"{path:.2f}", f"{one:.2f}", f"{path / one:.1f}"])
    return f"{first}\n\n{table(['seconds', '20 alphas', 'the hardest alone', 'ratio'], rows)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", type=int, help="run only these rows, counting from 0")
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--growth", action="store_true", help="only the tables of growth")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", module="sklearn|himalaya")
    chosen = [job for i, job in enumerate(jobs()) if i in (arguments.rows or [i])]
    if not arguments.growth:
        heads = [
            "job",
            "peer",
            "our seconds",
            "its seconds",
            "speed-up",
            "our memory",
            "its memory",
            "difference",
        ]
        print(table(heads, [compare(job, arguments.repeats) for job in chosen]), flush=True)
    if not arguments.rows:
        print(f"\n{growth(arguments.repeats)}")


if __name__ == "__main__":
    main()
