"""Large jobs: many targets, paths and cross-validation, each against its fastest peer."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from sklearn import linear_model
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from rcgls_gpu import estimators, ridge_path

from . import problems, report

#: Fits X and y, and returns the coefficients with a row for each target.
Fit = Callable[[Any, Any], Any]
#: A fit is not repeated once its runs have taken this many seconds.
_SECONDS_TO_SPEND = 3.0


class Job(NamedTuple):
    name: str
    load: Callable[[], tuple[Any, Any]]
    ours: Fit
    peer_name: str
    peer: Fit


def _coefficients(model: Any, X: Any, y: Any) -> Any:
    model.fit(X, y)
    return getattr(model, "best_estimator_", model).coef_


def same_class(name: str, load: Any, kind: str, **options: Any) -> Job:
    """Return the job of an estimator against scikit-learn's of that name."""
    ours = partial(_coefficients, getattr(estimators, kind)(**options))
    peer = partial(_coefficients, getattr(linear_model, kind)(**options))
    return Job(name, load, ours, "scikit-learn", peer)


def _himalaya(alphas: Any, X: Any, y: Any) -> Any:
    from himalaya.ridge import RidgeCV
    from himalaya.scoring import r2_score

    batches = {"n_targets_batch": 1000, "n_alphas_batch": 4}
    options = {"score_func": r2_score, "conservative": False, **batches}
    return RidgeCV(alphas, cv=5, fit_intercept=True, solver_params=options).fit(X, y).coef_.T


def _path(alphas: Any, X: Any, y: Any) -> Any:
    return np.array([result.x for result in ridge_path(X, y, alphas, rng=0)])


def _path_by_hand(alphas: Any, X: Any, y: Any) -> Any:
    values, vectors = np.linalg.eigh(X.T @ X)
    return (vectors.T @ (X.T @ y) / (values + alphas[:, None])) @ vectors.T


_images = cache(problems.images)


def _images_and_target() -> tuple[Any, Any]:
    pixels, target, _ = _images()
    return pixels, target


def _images_and_labels() -> tuple[Any, Any]:
    pixels, _, labels = _images()
    return pixels, labels


def jobs() -> list[Job]:
    text, twelve = problems.suite()[0], np.geomspace(0.1, 1e5, 12)
    fifty, six = np.geomspace(0.1, 1e4, 50), np.geomspace(0.1, 30, 6)
    grid = GridSearchCV(linear_model.Ridge(solver="sparse_cg"), {"alpha": six}, cv=5)
    return [
        same_class(
            "`Ridge`, 8,000 × 1,000 float32, 4,000 targets",
            partial(problems.many_targets, 8000, 1000, 4000),
            "Ridge",
        ),
        Job(
            "`RidgeCV(cv=5, alpha_per_target=True)`, 4,000 × 1,000 float32, 4,000 targets, "
            "12 alphas",
            partial(problems.many_targets, 4000, 1000, 4000),
            partial(_coefficients, estimators.RidgeCV(twelve, cv=5, alpha_per_target=True)),
            "himalaya",
            partial(_himalaya, twelve),
        ),
        same_class(
            "`RidgeCV(alpha_per_target=True)`, 2,500 × 1,500 float32, 4,000 targets, 12 alphas",
            partial(problems.many_targets, 2500, 1500, 4000),
            "RidgeCV",
            alphas=twelve,
            alpha_per_target=True,
        ),
        Job(
            "`ridge_path`, images, 50 alphas",
            _images_and_target,
            partial(_path, fifty),
            "one `eigh` by hand",
            partial(_path_by_hand, fifty),
        ),
        same_class(
            "`RidgeClassifierCV`, 3,000 × 12,000, 10 alphas",
            partial(problems.features, _images_and_labels, 3000, 12_000),
            "RidgeClassifierCV",
            alphas=np.geomspace(0.01, 100, 10),
        ),
        same_class(
            "`RidgeClassifierCV`, images, 20 alphas",
            _images_and_labels,
            "RidgeClassifierCV",
            alphas=np.geomspace(0.1, 1e4, 20),
        ),
        same_class(
            "`RidgeCV(cv=5)`, images, 10 alphas",
            _images_and_target,
            "RidgeCV",
            alphas=np.geomspace(0.1, 1e4, 10),
            cv=5,
        ),
        Job(
            f"`RidgeCV(cv=5)`, {text.name}, 6 alphas",
            text.load,
            partial(_coefficients, estimators.RidgeCV(six, cv=5)),
            "a grid search over `sparse_cg`",
            partial(_coefficients, grid),
        ),
        same_class(
            "`RidgeCV`, 100,000 × 40, 40 rolling windows",
            partial(problems.correlated, 100_000, 40),
            "RidgeCV",
            cv=TimeSeriesSplit(40, max_train_size=2000, test_size=500),
        ),
    ]


def _time(fits: list[Callable[[], Any]], repeats: int) -> tuple[list[float], list[Any]]:
    """Return each fit's best seconds, and its answer. They take turns, and slow ones run once."""
    times: list[list[float]] = [[] for _ in fits]
    answers: list[Any] = [None for _ in fits]
    for _ in range(repeats):
        for index, fit in enumerate(fits):
            if sum(times[index]) < _SECONDS_TO_SPEND:
                seconds, answers[index] = report.timed(fit)
                times[index].append(seconds)
    return [min(own) for own in times], answers


def compare(job: Job, repeats: int, memory: bool = False) -> list[str]:
    X, y = job.load()
    fits = [partial(job.ours, X, y), partial(job.peer, X, y)]
    (ours, theirs), answers = _time(fits, repeats)
    x, their_x = np.atleast_2d(*answers)
    gap = np.median(np.linalg.norm(x - their_x, axis=1) / np.linalg.norm(their_x, axis=1))
    cells = [job.name, job.peer_name, f"{ours:.3g}", f"{theirs:.3g}", f"**{theirs / ours:.2g}**"]
    cells.append(f"{gap:.0e}")
    if memory:
        size = report.stored_bytes(X) + y.nbytes
        cells += [f"{report.peak_bytes(fit) / size:.2f}" for fit in fits]
    return cells


def main() -> None:
    parser = report.command_line(__doc__, repeats=3)
    parser.add_argument("--memory", action="store_true", help="run each fit again to trace it")
    arguments, by_name = parser.parse_args(), {job.name: job for job in jobs()}
    warnings.filterwarnings("ignore", module="sklearn|himalaya")
    heads = ["job", "peer", "our seconds", "its seconds", "speed-up", "difference"]
    if arguments.memory:
        heads += ["our memory", "its memory"]
    names = report.chosen(arguments, by_name)
    report.print_table(
        heads, (compare(by_name[n], arguments.repeats, arguments.memory) for n in names)
    )


if __name__ == "__main__":
    main()
