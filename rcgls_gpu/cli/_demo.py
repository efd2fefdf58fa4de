"""``rcgls demo``: a generated text problem, solved beside SciPy's LSQR."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import lsqr

from .. import ridge
from ..datasets import make_text_problem

_ALPHA, _TOL = 0.1, 1e-5


def _timed(solve: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return solve(), time.perf_counter() - start


def demo() -> int:
    """Print both solvers' times and true errors, and return the exit status."""
    print("Generating a problem...", flush=True)
    A, b = make_text_problem(60_000, 20_000, words=60, rng=0)
    print(f"Ridge on generated TF-IDF text: {A.shape[0]:,} x {A.shape[1]:,}, {A.nnz:,} nonzeros,")
    print(f"alpha {_ALPHA}, to a relative error of {_TOL:g}.\n", flush=True)

    def peer(tol: float) -> Any:
        return lsqr(A, b, damp=_ALPHA**0.5, atol=tol, btol=tol, iter_lim=10_000)

    def ours() -> Any:
        return ridge(A, b, _ALPHA, tol=_TOL, device="auto", rng=0)

    print("Finding the true answer, and the loosest LSQR setting that gets there...", flush=True)
    truth = peer(1e-13)[0]

    def error(x: Any) -> float:
        return float(np.linalg.norm(x - truth) / np.linalg.norm(truth))

    for setting in np.geomspace(1e-6, 1e-12, 13):
        theirs, their_time = _timed(lambda tol=setting: peer(tol))  # type: ignore[misc]
        if error(theirs[0]) <= _TOL:
            break
    print("Solving with rcgls-gpu. The first run compiles its kernels, once...", flush=True)
    first = _timed(ours)[1]
    result, our_time = _timed(ours)
    print(f"\n{'solver':<12}{'seconds':>9}{'epochs':>8}{'true error':>12}")
    print(f"{'SciPy LSQR':<12}{their_time:>9.3f}{theirs[2]:>8}{error(theirs[0]):>12.1e}")
    print(f"{'rcgls-gpu':<12}{our_time:>9.3f}{result.epochs:>8.0f}{error(result.x):>12.1e}\n")
    print(f"LSQR took {their_time / our_time:.1f} times as long.")
    print(f"Our first call took {first:.1f} s, with loading or compiling the kernels.")
    print(f"Plan: {result.plan}")
    return 0 if result.converged else 1
