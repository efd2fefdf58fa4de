"""The same solve on every array library present. notebooks/3_backends.ipynb draws it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from importlib.util import find_spec
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from rcgls_backends.cuda.health import obstacle
from rcgls_backends.interface.arrays import to_host
from rcgls_gpu import ridge
from rcgls_gpu.datasets import make_text_problem

from .paper import answer
from .report import race


def present() -> tuple[dict[str, Callable[[Any], Any]], list[str]]:
    """Return how to store a SciPy matrix in each library that works, and what is missing."""
    found: dict[str, Callable[[Any], Any]] = {
        "NumPy": lambda A: A.toarray(),
        "SciPy sparse": lambda A: A,
    }
    missing = []
    if find_spec("torch"):
        import torch

        found["PyTorch CPU"] = lambda A: torch.asarray(A.toarray())
        if torch.cuda.is_available():
            found["PyTorch CUDA"] = lambda A: torch.asarray(A.toarray(), device="cuda")
        else:
            missing.append("PyTorch CUDA: PyTorch sees no GPU.")
    else:
        missing.append("PyTorch: not installed.")
    if reason := obstacle():
        return found, [*missing, f"CuPy dense and sparse: {reason}"]
    import cupy
    from cupyx.scipy.sparse import csr_matrix

    return found | {
        "CuPy dense": lambda A: cupy.asarray(A.toarray()),
        "CuPy sparse": csr_matrix,
    }, missing


def _solve(A: Any, b: Any, q: int) -> tuple[Any, float]:
    """Reading x back synchronises a device, so the clock covers all its work."""
    result = ridge(A, b, 1.0, method="sweep", side="dual", block_size=q, tol=1e-5, rng=0)
    return to_host(result.x), result.epochs


def compare(shape: tuple[int, int], sizes: Sequence[int], repeats: int) -> pd.DataFrame:
    """Return each backend's seconds, epochs and error against LAPACK, for each float type and q."""
    A, b = make_text_problem(*shape, words=200, rng=0)
    rows = []
    for dtype, (name, store) in product(("float64", "float32"), present()[0].items()):
        stored, truth = store(A.astype(dtype)), answer(A.astype(dtype).astype(float), b, 1.0)
        _solve(stored, b, sizes[-1])  # Kernels load or compile.
        runs = race({str(q): partial(_solve, stored, b, q) for q in sizes}, repeats)
        for q, (seconds, (x, epochs)) in zip(sizes, runs.values(), strict=True):
            error = np.linalg.norm(x - truth) / np.linalg.norm(truth)
            cost = {"seconds": seconds, "epochs": epochs, "error against LAPACK": error}
            rows.append({"panel": dtype, "backend": name, "q": q, **cost})
    return pd.DataFrame(rows)
