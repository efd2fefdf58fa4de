"""Non-negative fits against L-BFGS and `nnls`, and operators against LSMR."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from sklearn.linear_model import Ridge

from rcgls_gpu import ridge

from . import peers, problems
from .problems import answer
from .report import race, relative_error, table

TOL = 1e-4


def _excess(truth: Any, goal: float, x: Any) -> float:
    """Return x's error as a multiple of the goal."""
    return relative_error(x, truth) / goal


def _lbfgs(A: Any, b: Any, iterations: int) -> Any:
    return Ridge(fit_intercept=False, positive=True, tol=0, max_iter=iterations).fit(A, b).coef_


def _nnls(A: Any, b: Any) -> Any:
    size = A.shape[1]
    return optimize.nnls(np.vstack([A, np.eye(size)]), np.append(b, np.zeros(size)))[0]


def _on_support(A: Any, b: Any, x: Any) -> Any:
    """Return the free answer on x's nonzeros, having checked that it is the constrained one."""
    truth = np.zeros_like(x)
    truth[x > 0] = answer(A[:, x > 0], b, 1.0)
    assert truth.min() > -1e-9 and (A.T @ (b - A @ truth))[x == 0].max(initial=0) < 1e-7
    return truth


def non_negative() -> Iterator[list[str]]:
    cases = problems.suite()
    for case in (*cases[:2], next(case for case in cases if case.group == "dense")):
        A, b = case.load()
        ours = partial(ridge, A, b, positive=True, rng=0)
        truth = _on_support(A, b, ours(tol=1e-9).x)
        tasks = {"ours": lambda ours=ours: ours(tol=TOL).x}
        if sparse.issparse(A):
            solve = partial(_lbfgs, A, b)
            count = peers.least_iterations(solve, partial(_excess, truth, TOL), patience=20)[0]
            tasks["scikit-learn's L-BFGS"] = partial(solve, count)
        else:
            tasks["`scipy.optimize.nnls`"] = partial(_nnls, A, b)
        (_, (seconds, x)), (peer, (theirs, y)) = race(tasks, 3).items()
        errors = (f"{relative_error(found, truth):.0e}" for found in (x, y))
        times = f"{seconds:.3g}", f"{theirs:.3g}", f"**{theirs / seconds:.2g}**"
        yield [case.name, peer, *times, *errors]


def _operators() -> Iterator[tuple[str, Any, Any, float]]:
    rng, offsets = np.random.default_rng(0), np.arange(-20, 21)
    blur = sparse.diags_array(np.exp(-((offsets / 6) ** 2)), offsets=offsets, shape=(4000, 4000))
    yield "a blur", blur.tocsr(), blur @ rng.random(4000), 0.1
    yield "text", *problems.generated(0.1)[1].load(), 0.1
    bases = [np.linalg.qr(rng.standard_normal((rows, 1000)))[0] for rows in (3000, 1000)]
    A = bases[0] / np.arange(1, 1001) ** 2 @ bases[1]
    yield "singular values 1 / k²", A, A @ rng.standard_normal(1000), 1e-8


def operators() -> Iterator[list[Any]]:
    """Count products with A and with its transpose, a column at a time."""
    for name, A, b, alpha in _operators():
        inner, truth, calls = aslinearoperator(A), answer(A, b, alpha), []

        def counted(product: Any, v: Any, calls: list[int] = calls) -> Any:
            calls.append(1)
            return product(v)

        products = (partial(counted, product) for product in (inner.matvec, inner.rmatvec))
        result = ridge(LinearOperator(A.shape, *products, dtype=float), b, alpha, tol=TOL, rng=0)
        error = relative_error(result.x, truth)
        solve = partial(peers.lsmr, A, b, alpha, False)
        count = peers.least_iterations(solve, partial(_excess, truth, error), patience=60)[0]
        yield [name, f"{error:.0e}", len(calls), 2 * count + 1]


def main() -> None:
    warnings.filterwarnings("ignore", module="sklearn")
    heads = ["problem", "peer", "our seconds", "its seconds", "speed-up", "our error", "its error"]
    print(table(heads, list(non_negative())), end="\n\n", flush=True)
    print(table(["operator", "error", "our products", "LSMR's"], list(operators())))


if __name__ == "__main__":
    main()
