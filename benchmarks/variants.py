"""Variants of the suite's text, which stand in for text that the solver has not seen.

The solver's constants may be tuned on `tuning` alone, so that `held_out` is a fair test.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.preprocessing import normalize

from .problems import Case, suite

Change = Callable[[Any, Any, np.random.Generator], tuple[Any, Any]]


def _fewer_rows(A: Any, b: Any, rng: np.random.Generator) -> tuple[Any, Any]:
    rows = np.sort(rng.choice(len(b), len(b) // 3, replace=False))
    return A[rows], b[rows]


def _capped(A: Any, b: Any, rng: np.random.Generator) -> tuple[Any, Any]:
    """Keep the commonest words, about three for every four rows or the commonest quarter."""
    count = 3 * len(b) // 4 if A.shape[1] > len(b) else A.shape[1] // 4
    return normalize(A[:, np.sort(np.argsort(-np.bincount(A.indices))[:count])]), b


def _counts(A: Any, b: Any, rng: np.random.Generator) -> tuple[Any, Any]:
    return sparse.csr_matrix((rng.geometric(0.7, A.nnz) / 10, A.indices, A.indptr)), b


def _binary(A: Any, b: Any, rng: np.random.Generator) -> tuple[Any, Any]:
    return normalize(A.sign()), b


def _repeats(A: Any, b: Any, rng: np.random.Generator) -> tuple[Any, Any]:
    """Add near copies of a third of the columns, as n-grams nearly repeat their words."""
    copies = A[:, rng.choice(A.shape[1], A.shape[1] // 3, replace=False)]
    copies.data[rng.random(copies.nnz) >= 0.9] = 0
    copies.eliminate_zeros()
    return normalize(sparse.hstack([A, copies], "csr")), b


def _duplicates(A: Any, b: Any, rng: np.random.Generator) -> tuple[Any, Any]:
    rows = rng.permutation(np.append(np.arange(len(b)), rng.integers(len(b), size=len(b) // 4)))
    return A[rows], b[rows]


_CHANGES: dict[str, Change] = {
    "a third of the rows": _fewer_rows,
    "capped vocabulary": _capped,
    "counts": _counts,
    "binary": _binary,
    "repeated columns": _repeats,
    "duplicated rows": _duplicates,
}


def _load(case: Case, change: Change) -> tuple[Any, Any]:
    return change(*case.load(), np.random.default_rng(0))


def _half(parity: int) -> list[Case]:
    return [
        Case(f"{case.name}, {name}", "sparse", partial(_load, case, change))
        for i, case in enumerate(suite()[:2])
        for j, (name, change) in enumerate(_CHANGES.items())
        if (i + j) % 2 == parity
    ]


tuning, held_out = partial(_half, 1), partial(_half, 0)
