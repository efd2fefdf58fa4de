"""Race scikit-learn on everyday fits drawn at random, and check both answers.

    python -m benchmarks.survey                  # 240 fits, in about five minutes
    python -m benchmarks.survey text one-hot     # only these groups
    python -m benchmarks.survey RidgeCV          # only fits with this in their description
    python -m benchmarks.survey --seed 1 17 42   # replay two fits, with their plans

Seed 100 is the one that is reported, so tune on others. The exit status is 1 if one of our answers
misses its `tol` without a warning.
"""

from __future__ import annotations

import argparse
import math
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, lsqr
from sklearn import kernel_ridge, linear_model
from sklearn.metrics.pairwise import pairwise_kernels
from threadpoolctl import threadpool_limits

from rcgls_gpu import estimators

from .everyday import GROUPS, K_FOLD, KERNEL, Fit, draw
from .peers import loosest_tol
from .report import geometric_mean, machine, print_table, relative_error

#: Our default `tol`, which is the error that scikit-learn's iterations are asked to match.
_TOL = {"float64": 1e-6, "float32": 1e-4}
#: The least `tol` that scikit-learn's iterations are given. Below it they only stagnate.
_LEAST_PEER_TOL = {"float64": 1e-13, "float32": 1e-7}
#: A fit runs at least twice, and until this many seconds are spent. The best run counts.
_SECONDS_TO_SPEND = 0.15
#: The true answer is computed for this many targets at most.
_CHECKED_TARGETS = 3


class Row(NamedTuple):
    fit: Fit
    seconds: float
    peer_seconds: float
    error: float
    peer_error: float
    converged: bool
    same_alpha: bool
    plan: Any

    @property
    def speed_up(self) -> float:
        return self.peer_seconds / self.seconds

    @property
    def is_wrong(self) -> bool:
        return self.converged and not self.error <= _TOL[self.fit.dtype]


def _dense_answer(X: Any, Y: Any, alpha: float) -> Any:
    if alpha == 0:
        return linalg.lstsq(X, Y, cond=1e-12, check_finite=False)[0]
    tall = X.shape[0] >= X.shape[1]
    gram = X.T @ X if tall else X @ X.T
    factor = linalg.cho_factor(gram + alpha * np.eye(len(gram)))
    x = np.zeros((len(gram), Y.shape[1]))
    for _ in range(3):  # Refinement through X removes the Gram matrix's rounding errors.
        gradient = X.T @ (Y - X @ x) if tall else Y - X @ (X.T @ x)
        x += linalg.cho_solve(factor, gradient - alpha * x)
    return x if tall else X.T @ x


def _sparse_answer(X: Any, means: Any, roots: Any, Y: Any, alpha: float) -> Any:
    transposed = X.T
    centred = LinearOperator(
        X.shape,
        matvec=lambda v: roots * (X @ v - means @ v),
        rmatvec=lambda r: transposed @ (roots * r) - (roots @ r) * means,
        dtype=float,
    )
    limits = {"atol": 1e-13, "btol": 1e-13, "iter_lim": 50_000}
    return np.column_stack([lsqr(centred, y, math.sqrt(alpha), **limits)[0] for y in Y.T])


def true_answer(fit: Fit, X: Any, Y: Any, weights: Any, alpha: float) -> Any:
    """Return the coefficients in float64, by LAPACK or by LSQR run to its limit."""
    X, weights = X.astype(float), np.ones(len(Y)) if weights is None else weights
    if fit.group == KERNEL:
        kernel, gamma = fit.arguments["kernel"], fit.arguments.get("gamma")
        K = pairwise_kernels(X, metric=kernel, filter_params=True, gamma=gamma)
        return np.linalg.solve(K + np.diag(alpha / weights), Y)
    means, roots = np.zeros(X.shape[1]), np.sqrt(weights)
    if fit.arguments.get("fit_intercept", True):
        means, Y = weights @ X / weights.sum(), Y - weights @ Y / weights.sum()
    if sparse.issparse(X):
        return _sparse_answer(X, means, roots, roots[:, None] * Y, alpha)
    X -= means
    X *= roots[:, None]
    return _dense_answer(X, roots[:, None] * Y, alpha)


def _alpha(model: Any) -> float:
    return float(getattr(model, "alpha_", getattr(model, "alpha", 0.0)))


def _judge(fit: Fit, X: Any, y: Any, weights: Any) -> Callable[[Any], float]:
    """Return a function that gives a fitted model's relative error, at the alpha it chose."""
    if fit.is_classifier:
        classes = [1] if fit.targets == 2 else np.arange(fit.targets)
        y = np.where(y[:, None] == classes, 1, -1)
    Y = y.reshape(len(y), -1).astype(float)
    checked = np.unique(np.linspace(0, Y.shape[1] - 1, _CHECKED_TARGETS).astype(int))
    truth = cache(partial(true_answer, fit, X, Y[:, checked], weights))

    def error(model: Any) -> float:
        x = model.dual_coef_ if fit.group == KERNEL else model.coef_.T
        return relative_error(x.reshape(len(x), -1)[:, checked], truth(_alpha(model)))

    return error


def _best_time(run: Callable[[], Any], clock: Callable[[], float]) -> float:
    times: list[float] = []
    while len(times) < 2 or sum(times) < _SECONDS_TO_SPEND:
        start = clock()
        run()
        times.append(clock() - start)
    return min(times)


def compare(fit: Fit, clock: Callable[[], float] = time.perf_counter) -> Row:
    """Time and check one fit by both libraries."""
    X, y, weights = fit.load()
    ours = getattr(estimators, fit.estimator)(**fit.arguments)
    peer_module = kernel_ridge if fit.group == KERNEL else linear_model
    peer = getattr(peer_module, fit.estimator)(**fit.arguments)
    run, run_peer = (partial(model.fit, X, y, sample_weight=weights) for model in (ours, peer))
    error = _judge(fit, X, y, weights)

    def error_at(tol: float) -> float:
        peer.tol = tol
        return error(run_peer())

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if fit.is_sparse and hasattr(peer, "tol"):
            peer.tol = loosest_tol(error_at, peer.tol, _TOL[fit.dtype], _LEAST_PEER_TOL[fit.dtype])
        times = _best_time(run, clock), _best_time(run_peer, clock)
    converged = all(result.converged for result in ours.results_)
    same_alpha = math.isclose(_alpha(ours), _alpha(peer), rel_tol=1e-6)
    return Row(fit, *times, error(ours), error(peer), converged, same_alpha, ours.results_[0].plan)


_HEADS = ["draw", "group", "fit", "ours, ms", "its, ms", "speed-up", "our error", "its error"]


def _cells(row: Row) -> list[Any]:
    error = f"{row.error:.0e}"
    if row.is_wrong:
        error += " WRONG"
    elif not row.converged:
        error += " (warned)"
    times = f"{1e3 * row.seconds:.4g}", f"{1e3 * row.peer_seconds:.4g}", f"**{row.speed_up:.2f}**"
    peer_error = f"{row.peer_error:.0e}" if row.same_alpha else f"{row.peer_error:.0e}, other alpha"
    return [row.fit.number, row.fit.group, row.fit, *times, error, peer_error]


def _group_cells(name: str, rows: list[Row]) -> list[Any]:
    speed_ups = [row.speed_up for row in rows]
    return [
        name,
        len(rows),
        f"**{geometric_mean(speed_ups):.2f}**",
        f"{min(speed_ups):.2f}",
        f"{max(speed_ups):.3g}",
        sum(speed_up < 1 for speed_up in speed_ups),
        sum(not row.error <= _TOL[row.fit.dtype] for row in rows),
        sum(not row.peer_error <= _TOL[row.fit.dtype] for row in rows),
    ]


def print_summary(rows: list[Row], worst: int) -> None:
    groups = {name: [row for row in rows if row.fit.group == name] for name in GROUPS}
    groups["all without K-fold"] = [row for row in rows if row.fit.group != K_FOLD]
    groups["all"] = rows
    heads = ["group", "fits", "geometric mean", "least", "most", "slower"]
    heads += ["we miss `tol`", "it misses `tol`"]
    print_table(heads, (_group_cells(name, some) for name, some in groups.items() if some))
    print("\nThe worst fits, and any on which we warned or were wrong:")
    ranked = sorted(rows, key=lambda row: row.speed_up)
    doubtful = [row for row in ranked[worst:] if row.is_wrong or not row.converged]
    print_table(_HEADS, map(_cells, ranked[:worst] + doubtful))


def _matches(fit: Fit, word: str) -> bool:
    groups = [name for name in GROUPS if name.lower().startswith(word.lower())]
    return fit.group in groups if groups else word.lower() in str(fit).lower()


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("rows", nargs="*", help="groups, words of a description, or draws' numbers")
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--draws", type=int, default=240, help="how many, before any are left out")
    parser.add_argument("--worst", type=int, default=10, help="how many to list again at the end")
    parser.add_argument("--list", action="store_true", help="describe the fits and stop")
    parser.add_argument(
        "--cpu-time", action="store_true", help="CPU time on one thread, for a busy machine"
    )
    arguments = parser.parse_args()
    replays = [int(word) for word in arguments.rows if word.isdigit()]
    words = [word for word in arguments.rows if not word.isdigit()]
    fits = [draw(arguments.seed, number) for number in replays or range(arguments.draws)]
    fits = [fit for fit in fits if not words or any(_matches(fit, word) for word in words)]
    if not fits:
        parser.error(f"no fit matches. The groups are {', '.join(GROUPS)}.")
    if arguments.list:
        print_table(_HEADS[:3], ([fit.number, fit.group, fit] for fit in fits))
        return 0
    clock = time.perf_counter
    if arguments.cpu_time:
        clock = time.process_time
        threadpool_limits(1)
    print(f"{machine()}; seed {arguments.seed}; {'CPU' if arguments.cpu_time else 'elapsed'} time")
    rows: list[Row] = []

    def measure(fit: Fit) -> list[Any]:
        rows.append(compare(fit, clock))
        return _cells(rows[-1])

    print_table(_HEADS, map(measure, fits))
    if replays:
        print("", *(f"{row.fit.number}: {row.plan}" for row in rows), sep="\n")
    else:
        print_summary(rows, arguments.worst)
    return int(any(row.is_wrong for row in rows))


if __name__ == "__main__":
    raise SystemExit(main())
