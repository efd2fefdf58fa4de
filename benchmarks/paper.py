"""The paper's experiments. notebooks/2_paper.ipynb draws them."""

from __future__ import annotations

import time
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.sparse.linalg import lsqr

from rcgls_gpu import ConvergenceWarning, Result, ridge
from rcgls_gpu.datasets import make_paper_problem

from . import problems

_TARGET = 1e-10
_MOST_EPOCHS = 5000


def answer(A: Any, b: Any, alpha: float) -> Any:
    """Return x* from LAPACK or, for a large sparse A, from LSQR run to its limit."""
    if min(A.shape) > 6000:
        return lsqr(A, b, damp=alpha**0.5, atol=1e-14, btol=1e-14, iter_lim=20_000)[0]
    tall = A.shape[0] >= A.shape[1]
    gram = A.T @ A if tall else A @ A.T
    gram = (gram.toarray() if sparse.issparse(gram) else gram) + alpha * np.eye(gram.shape[0])
    return linalg.solve(gram, A.T @ b) if tall else A.T @ linalg.solve(gram, b)


def _run(A: Any, b: Any, alpha: float, **options: Any) -> Result:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return ridge(A, b, alpha, **({"tol": 0, "max_epochs": _MOST_EPOCHS} | options))


def _errors(target: float, A: Any, b: Any, alpha: float, x: Any, every: int, **options: Any) -> Any:
    """Return rows of step and RSE, every so many steps, until the RSE is below the target."""
    rows = [(0, 1.0)]

    def watch(state: Any) -> bool:
        if state.iteration % every == 0:
            rows.append((state.iteration, np.sum((state.x - x) ** 2) / np.sum(x**2)))
        return bool(rows[-1][1] < target)

    _run(A, b, alpha, callback=watch, **options)
    return np.array(rows)


def steps_to(target: float, A: Any, b: Any, alpha: float, x: Any, **options: Any) -> float:
    """Return the steps that bring ``RSE = ‖x - x*‖² / ‖x*‖²`` below the target, or NaN."""
    steps, reached = _errors(target, A, b, alpha, x, 1, **options)[-1]
    return float(steps) if reached < target else np.nan


def _seconds(A: Any, b: Any, alpha: float, **options: Any) -> tuple[float, Result]:
    """Time a run with no callback, which would put Python between the compiled steps."""
    best = np.inf
    for _ in range(2):
        start = time.perf_counter()
        result = _run(A, b, alpha, **options)
        best = min(best, time.perf_counter() - start)
        if best > 0.3 and result.plan.method == "ridge-sketch":
            break  # It is long, and had no kernel to load.
    return best, result


def _flops_a_step(method: str, q: int, shape: tuple[int, int]) -> float:
    """Return the paper's counts for a dense A."""
    if method == "ridge-sketch":
        return q**3 / 3 + (q * q + 5 * q + 2) * max(shape)
    return (4 * q + 7) * max(shape)


def _measure(
    A: Any, b: Any, alpha: float, x: Any, method: str, q: int, trial: int
) -> dict[str, Any]:
    """Return one run's cost to the target. `auto` stops by itself, at the same error."""
    size = min(A.shape)
    if method == "auto":
        seconds, result = _seconds(A, b, alpha, tol=_TARGET**0.5, rng=trial)
        return {"method": method, "epochs": result.epochs, "seconds": seconds}
    q = size if method == "cgls" else q
    options = {"method": method, "block_size": q, "rng": trial}
    steps = steps_to(_TARGET, A, b, alpha, x, **options)
    if np.isnan(steps):
        return {"method": method}
    seconds = _seconds(A, b, alpha, max_epochs=steps * q / size, **options)[0]
    flops = steps * _flops_a_step(method, q, A.shape)
    return {"method": method, "epochs": steps * q / size, "flops": flops, "seconds": seconds}


def _synthetic(shape: tuple[int, int], alpha: float, trial: int) -> tuple[Any, Any, float, Any]:
    A, b = make_paper_problem(*shape, rng=trial)
    # Every method gets A in the order in which its blocks are contiguous.
    A = np.asarray(A, order="F" if shape[0] >= shape[1] else "C")
    return A, b, alpha, answer(A, b, alpha)


def block_size_study(
    shapes: Sequence[tuple[int, int]], alphas: Sequence[float], sizes: Sequence[int], trials: int
) -> pd.DataFrame:
    """Return epochs and seconds against q."""
    rows = []
    for shape, alpha, trial in ((s, a, t) for s in shapes for a in alphas for t in range(trials)):
        problem = _synthetic(shape, alpha, trial)
        panel = f"{shape[0]} × {shape[1]}, λ = {alpha}"
        flat = [_measure(*problem, method, 0, trial) for method in ("cgls", "auto")]
        for q in sizes:
            runs = [_measure(*problem, method, q, trial) for method in ("rcgls", "grcd")]
            rows += [{"panel": panel, "q": q, **run} for run in runs + flat]
    return pd.DataFrame(rows)


def size_study(
    families: dict[str, Sequence[tuple[int, int]]], alphas: Sequence[float], q: int, trials: int
) -> pd.DataFrame:
    """Return flops and seconds against the longer side of A."""
    rows = []
    for (name, shapes), alpha in ((f, a) for f in families.items() for a in alphas):
        for shape, trial in ((s, t) for s in shapes for t in range(trials)):
            problem = _synthetic(shape, alpha, trial)
            for method in ("rcgls", "ridge-sketch", "cgls", "auto"):
                run = _measure(*problem, method, q, trial)
                rows.append({"panel": f"{name}, λ = {alpha}", "size": max(shape), **run})
    return pd.DataFrame(rows)


def real_curves(sets: dict[str, tuple[Any, Any, int]], epochs: int, trials: int) -> pd.DataFrame:
    """Return the RSE against epochs, flops and seconds, at λ = 0.05, down to 1e-4.

    Seconds are those of a second run of the same length, spread evenly over its steps.
    """
    frames = []
    for name, (A, b, block_size) in sets.items():
        x, size = answer(A, b, 0.05), min(A.shape)
        density = (A.nnz if sparse.issparse(A) else A.size) / np.prod(A.shape, dtype=float)
        for method, trial in (
            (m, t) for m in ("rcgls", "ridge-sketch", "cgls") for t in range(trials)
        ):
            q = size if method == "cgls" else min(block_size, size)
            options = {"method": method, "block_size": q, "rng": trial}
            steps, rse = _errors(1e-4, A, b, 0.05, x, -(-size // q), max_epochs=epochs, **options).T
            seconds = _seconds(A, b, 0.05, max_epochs=steps[-1] * q / size, **options)[0]
            columns = {"epochs": steps * q / size, "seconds": seconds * steps / steps[-1]}
            # The paper's dense count, with the products scaled by the share of nonzeros.
            columns["flops"] = steps * _flops_a_step(method, q, (density * max(A.shape), 0))
            frames.append(
                pd.DataFrame(
                    {"panel": name, "method": method, "trial": trial, "RSE": rse, **columns}
                )
            )
        seconds, result = _seconds(A, b, 0.05, tol=1e-2)
        rse = [1.0, np.sum((result.x - x) ** 2) / np.sum(x**2)]
        columns = {"epochs": [0, result.epochs], "seconds": [0, seconds], "RSE": rse}
        frames.append(pd.DataFrame({"panel": name, "method": "auto", "trial": 0, **columns}))
    return pd.concat(frames, ignore_index=True)


def real_sets() -> tuple[dict[str, tuple[Any, Any, int]], list[str]]:
    """Return the paper's data sets at hand, each with its q, and the files that are not."""
    files = {
        "protein.mat": 50,
        "real-sim.bz2": 2000,
        "ledgar_lexglue_tfidf_train.svm.bz2": 500,
        "gisette_scale.bz2": 50,
    }
    paths = {name: problems.data_file(name) for name in files}
    sets = {
        name.split(".")[0]: (*problems.read(path), files[name])
        for name, path in paths.items()
        if path
    }
    if "protein" in sets:
        sets["protein, transposed"] = (
            *problems.changed(lambda: sets["protein"][:2], lambda A: A.T),
            50,
        )
    if not sets:
        from sklearn.datasets import load_digits

        A, b = load_digits(return_X_y=True)
        sets["digits (a stand-in)"] = (A / 16, b.astype(float), 16)
    return sets, [name for name, path in paths.items() if not path]


def ratios(frame: pd.DataFrame, x: str, rival: str, costs: list[str]) -> pd.DataFrame:
    """Return each method's cost over that of `rcgls`: the least and greatest of the panels."""
    medians = frame.groupby(["method", "panel", x])[costs].median()
    columns = {}
    for method, cost in [
        *((rival, cost) for cost in costs),
        ("cgls", "seconds"),
        ("auto", "seconds"),
    ]:
        spread = (medians.loc[method, cost] / medians.loc["rcgls", cost]).groupby(x)
        texts = [
            f"{low:.2g} to {high:.2g}" for low, high in zip(spread.min(), spread.max(), strict=True)
        ]
        columns[f"{method} / rcgls, {cost}"] = pd.Series(texts, spread.min().index)
    return pd.DataFrame(columns)
