"""Measure the promise that `converged` means the error of x is within `tol`."""

from __future__ import annotations

import argparse
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from typing import Any
from unittest import mock

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr
from threadpoolctl import threadpool_limits

from rcgls_gpu import Status, ridge

from .exact import exact_ridge
from .report import table

NAMED = ("sweep", "whitened", "cgls", "rcgls", "grcd", "rcgls-sparse", "ridge-sketch")


def draw_matrix(rng: np.random.Generator) -> Any:
    """Return a matrix of random shape, spectrum, sparsity, scaling and dependence."""
    n, d = rng.permutation([rng.integers(2, 30), rng.integers(10, 120)])
    size, decades = min(n, d), rng.uniform(0, 10)
    kind = rng.choice(["graded", "one small", "sparse", "scaled", "offset", "dependent"])
    if kind in ("graded", "one small"):
        left, right = (np.linalg.qr(rng.standard_normal((m, size)))[0] for m in (n, d))
        values = np.logspace(0, -decades, size) if kind == "graded" else rng.uniform(0.5, 1, size)
        values[-1] = 10.0**-decades
        return (left * values) @ right.T
    A = rng.standard_normal((n, d))
    if kind == "offset":
        return A + 10 ** (decades / 2) * rng.random(d)
    A *= rng.random((n, d)) < rng.uniform(0.05, 0.6 if kind == "sparse" else 1.5)
    if kind == "dependent":
        A[:, -1], A[-1] = A[:, 0], A[0]
        A[:, d // 2] = rng.choice([0.0, 0.3])
    return A * 10 ** rng.uniform(-decades / 2, decades / 2, d) if kind == "scaled" else A


def draw_problem(seed: int) -> tuple[Any, Any, dict[str, Any], bool]:
    """Return A, b, the arguments of `ridge`, and whether to treat A as too large to factor."""
    rng = np.random.default_rng([20, seed])
    single = rng.random() < 0.3
    A = (draw_matrix(rng) * 10 ** rng.uniform(-3, 3)).astype("f4" if single else "f8")
    n, d = A.shape
    b = A @ rng.standard_normal(d)
    b += rng.choice([0, 1e-4, 0.1, 3]) * (b.std() or 1) * rng.standard_normal(n)
    size = float(np.sum(A.astype(float) ** 2)) / d
    method = "auto" if rng.random() < 0.5 else str(rng.choice(NAMED))
    options = {
        "alpha": 0.0 if rng.random() < 0.3 else size * 10 ** rng.uniform(-14, 1),
        "tol": 10.0 ** -rng.integers(2, 8 if single else 12),
        "fit_intercept": bool(rng.random() < 0.4),
        "sample_weight": rng.integers(1, 5, n) * rng.random(n) if rng.random() < 0.3 else None,
        "method": method,
        "side": str(rng.choice(["auto", "primal", "dual"], p=[0.8, 0.1, 0.1])),
        "block_size": None if method == "auto" else int(rng.choice([1, 4, 16])),
        "max_epochs": 60 if method == "ridge-sketch" else 400,
        "rng": seed,
    }
    return sparse.csr_array(A) if rng.random() < 0.5 else A, b, options, rng.random() < 0.3


def run(seed: int) -> dict[str, Any]:
    """Solve one problem with this library and with its peers at their defaults."""
    from sklearn.linear_model import Ridge

    A, b, options, as_large = draw_problem(seed)
    dense = A.toarray() if sparse.issparse(A) else A
    alpha, intercept, weights = (options[k] for k in ("alpha", "fit_intercept", "sample_weight"))
    truth = exact_ridge(dense, b, alpha, intercept, weights)

    def error(x: Any) -> float:
        distance = np.nan_to_num(np.linalg.norm(x - truth), nan=np.inf)
        return float(distance) / max(float(np.linalg.norm(truth)), 1e-50)

    with warnings.catch_warnings(record=True) as caught, ExitStack() as patches:
        warnings.simplefilter("always")
        if as_large:
            # Small problems then take the routes, and the kernels, of very large ones.
            patches.enter_context(mock.patch("rcgls_gpu._planning.costs.GRAM_BUDGET", 0))
            for name in ("COMPILE_DENSE", "COMPILE_SPARSE"):
                patches.enter_context(mock.patch(f"rcgls_backends.cpu.storage.{name}", 0))
        result = ridge(A, b, **options)
        caught.clear()
        model = Ridge(alpha, fit_intercept=intercept).fit(A, b, sample_weight=weights)
        peers = {"scikit-learn": (error(model.coef_), not caught)}
        if not intercept and weights is None:
            x, stop = lsqr(A, b, damp=alpha**0.5)[:2]
            peers["LSQR"] = error(x), stop in (0, 1, 2, 4, 5)
    group = "auto" if options["method"] == options["side"] == "auto" else "a named method or side"
    return {
        "seed": seed,
        "group": group + (", never factored" if as_large else ""),
        "tol": options["tol"],
        "error": error(result.x),
        "bound": result.error_bound,
        "converged": result.converged,
        "status": result.status,
        "epochs": result.epochs,
        "peers": peers,
    }


def summarise(runs: list[dict[str, Any]]) -> str:
    """Return the tables of docs/accuracy.md."""
    groups: dict[str, list[dict[str, Any]]] = defaultdict(list)
    for one in runs:
        groups[one["group"]].append(one)
    rows = []
    for name, group in [*sorted(groups.items(), reverse=True), ("all", runs)]:
        done = [r for r in group if r["converged"]]
        slack = [r["bound"] / r["error"] for r in done if r["error"] > 0]
        rows.append(
            [
                name,
                len(group),
                len(done),
                sum(r["error"] > r["tol"] for r in done),
                sum(r["error"] > max(r["bound"], 1e-15) for r in group),
                sum(r["error"] <= r["tol"] for r in group if not r["converged"]),
                " / ".join(f"{value:,.0f}" for value in np.percentile(slack or [0], [10, 50, 90])),
            ]
        )
    heads = ["problems", "converged", "false successes", "bound below error", "false alarms"]
    first = table(["solver", *heads, "bound ÷ error (10% / median / 90%)"], rows)
    ours = [r for r in runs if r["group"] == "auto"]
    solvers = {"rcgls-gpu, `auto`": [(r["error"], r["converged"]) for r in ours if r["tol"] < 1e-3]}
    for peer in ("scikit-learn", "LSQR"):
        solvers[peer] = [r["peers"][peer] for r in ours if peer in r["peers"] and r["tol"] < 1e-3]
    rows = [
        [
            name,
            len(pairs),
            f"{np.median([error for error, _ in pairs]):.0e}",
            f"{np.mean([not error <= 0.01 for error, _ in pairs]):.1%}",
            f"{np.mean([not error <= 0.01 and quiet for error, quiet in pairs]):.1%}",
        ]
        for name, pairs in solvers.items()
    ]
    second = table(["solver", "problems", "median error", "over 1% off", "and says nothing"], rows)
    limited = [r["epochs"] for r in ours if r["status"] is Status.PRECISION_LIMIT] or [0]
    return (
        f"{first}\n\n{second}\n\n`auto` reports a precision limit within {max(limited):.0f} epochs."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=6000)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.problems)
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        runs = list(pool.map(run, seeds, chunksize=20))
    print(summarise(runs))
    for one in runs:
        if one["error"] > max(one["bound"], 1e-15):
            print("bound below error:", one)


if __name__ == "__main__":
    main()
