"""``rcgls demo``: a generated text problem, solved beside SciPy's LSQR."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import lsqr

from .. import ridge
from ..datasets import make_text_problem

_ALPHA, _TOL = 0.1, 1e-5
#: LSQR's tolerance for the reference answer, and those that it is timed at, loosest first.
_REFERENCE_TOL, _LSQR_TOLS = 1e-13, np.geomspace(1e-6, 1e-12, 13)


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
    truth = peer(_REFERENCE_TOL)[0]

    def error(x: Any) -> float:
        return float(np.linalg.norm(x - truth) / np.linalg.norm(truth))

    for tol in _LSQR_TOLS:
        (their_x, _, their_epochs, *_), their_time = _timed(partial(peer, tol))
        if error(their_x) <= _TOL:
            break
    print("Solving with rcgls-gpu, twice...", flush=True)
    _, first_time = _timed(ours)
    result, our_time = _timed(ours)
    print(f"\n{'solver':<12}{'seconds':>9}{'epochs':>8}{'true error':>12}")
    print(f"{'SciPy LSQR':<12}{their_time:>9.3f}{their_epochs:>8}{error(their_x):>12.1e}")
    print(f"{'rcgls-gpu':<12}{our_time:>9.3f}{result.epochs:>8.0f}{error(result.x):>12.1e}\n")
    print(f"LSQR took {their_time / our_time:.1f} times as long.")
    print(f"Our first call took {first_time:.3f} s; the table shows the second.")
    print(f"Plan: {result.plan}")
    return 0 if result.converged else 1
