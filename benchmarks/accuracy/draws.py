"""Draw a problem, and how to ask for it, from a seed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .. import families

NAMED = ("sweep", "whitened", "cgls", "rcgls", "grcd", "rcgls-sparse", "ridge-sketch")
#: Each kind of job, and its share of the draws.
KINDS = {
    "one solve": 0.52,
    "path": 0.08,
    "many targets": 0.04,
    "leave-one-out": 0.06,
    "folds": 0.04,
    "operator": 0.06,
    "complex": 0.05,
    "penalty factors": 0.05,
    "non-negative": 0.05,
    "positive definite": 0.05,
}
#: One seed in this many has very many rows, and another has very many unknowns.
_PERIOD = 50
#: Up to this many columns, or rows, the truth is exact.
EXACT = 45


@dataclass
class Draw:
    kind: str
    family: str
    A: Any
    #: A column for each target.
    b: Any
    alphas: list[float]
    options: dict[str, Any]
    #: Whether to treat A as too large to factor, so that it takes the routes of large problems.
    as_large: bool

    @property
    def dense(self) -> Any:
        return self.A.toarray() if sparse.issparse(self.A) else self.A


def _shape(rng: np.random.Generator, seed: int) -> tuple[families.Family, int, int]:
    many = seed % _PERIOD == 1 or (seed % _PERIOD == 0 and rng.random() < 0.2)
    family = rng.choice(families.SPARSE if many else families.ALL)
    d = int(500 * 60 ** rng.random() ** 2) if many else int(rng.integers(3, 30))
    if seed % _PERIOD == 0:
        n = int(100_001 * 30 ** rng.random() ** 4)
        return family, n, d if many else min(d, max(3, 6_000_000 // n), 12)
    if many:
        return family, d * int(rng.integers(2, 6)), d
    if rng.random() < 0.2:
        return family, int(rng.integers(5, 30)), int(rng.integers(10, 38))
    return family, int(30 * 100 ** rng.random()), d


def _targets(rng: np.random.Generator, A: Any, count: int) -> Any:
    """Return fits of any closeness, in which either every column counts or the large ones do."""
    norms = np.sqrt(np.ravel((A * A).mean(axis=0))) ** rng.choice([0, 1])
    b = A @ (rng.standard_normal((A.shape[1], count)) / np.where(norms > 0, norms, 1)[:, None])
    b += rng.choice([0, 1e-4, 0.1, 3, 30]) * (b.std() or 1) * rng.standard_normal(b.shape)
    return 1.0 * (b > np.median(b, axis=0)) if rng.random() < 0.3 else b


def _options(rng: np.random.Generator, kind: str, n: int, single: bool, small: bool) -> Any:
    options = {
        "tol": 10.0 ** -rng.integers(2, 7 if single else 11),
        "fit_intercept": bool(rng.random() < 0.5),
        "sample_weight": rng.integers(1, 33, n) / 8 if rng.random() < 0.3 else None,
        "max_epochs": 400,
    }
    if kind in ("one solve", "path") and rng.random() < 0.35:
        options["method"] = str(rng.choice(NAMED if small else NAMED[:3]))
        options["side"] = str(rng.choice(["auto", "primal", "dual"], p=[0.8, 0.1, 0.1]))
        options["side"] = options["side"] if small and n < 300 else "auto"
        options["block_size"] = int(rng.choice([1, 4, 16])) if small else None
        options["max_epochs"] = 40 if options["method"] == "ridge-sketch" or not small else 400
    return options


def _kind(rng: np.random.Generator, A: Any) -> str:
    kind = str(rng.choice(list(KINDS), p=list(KINDS.values())))
    n, d = A.shape
    allowed = {
        "many targets": d <= EXACT and n <= 3000,
        "leave-one-out": d <= EXACT and n <= 600,
        "folds": d <= EXACT and n >= 9,
        "complex": d <= EXACT // 2 and n <= 3000,
        "non-negative": d <= EXACT,
    }
    return kind if allowed.get(kind, True) else "one solve"


def _positive_definite(rng: np.random.Generator, A: Any) -> Any:
    """Return a Gram matrix, or a kernel on some rows."""
    if A.shape[1] > EXACT or rng.random() < 0.4:
        K = A.T @ A
        return (K + K.T) / 2
    points = sparse.csr_array(A)[: rng.integers(20, 700)].toarray()
    points = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-300)
    squares = sum((column[:, None] - column) ** 2 for column in points.T) / points.shape[1]
    return np.exp(-(squares ** rng.choice([0.5, 1])) * 10 ** rng.uniform(-2, 1))


def draw(seed: int) -> Draw:
    rng = np.random.default_rng([21, seed])
    family, n, d = _shape(rng, seed)
    A, single = family(rng, n, d), rng.random() < 0.3
    A, kind = sparse.csr_array(A) if sparse.issparse(A) else A, _kind(rng, A)
    A = _positive_definite(rng, A) if kind == "positive definite" else A
    single &= kind != "folds"  # Their scores would hold the rounding of float32 coefficients.
    (n, d), A = A.shape, A.astype("f4" if single else "f8")
    b = _targets(rng, A.astype(float), 64 if kind == "many targets" else 1)
    if kind != "positive definite" and rng.random() < 0.6:
        order = np.argsort(b[:, 0], kind="stable") if rng.random() < 0.7 else rng.permutation(n)
        A, b = A[order], b[order]
    if kind == "complex":
        A, b = A + 1j * A[rng.permutation(n)], b + 1j * rng.permutation(b)
    if d <= EXACT and rng.random() < 0.5:
        A = A.toarray() if sparse.issparse(A) else sparse.csr_array(A)
    squares = np.ravel(abs(A.astype(complex if kind == "complex" else float) ** 2).sum(axis=0))
    size = float(np.median(A.diagonal() if kind == "positive definite" else squares)) or 1.0
    least = -3 if single and kind == "positive definite" else -10
    count = 4 if kind in ("path", "leave-one-out", "folds") else 1
    alphas = [
        1.0 if rng.random() < 0.3 else size * 10 ** rng.uniform(least, 1) for _ in range(count)
    ]
    if rng.random() < 0.2 and kind not in ("leave-one-out", "folds", "positive definite"):
        alphas[0] = 0.0
    small = seed % _PERIOD > 1
    options = _options(rng, kind, n, single, small) | {"rng": seed}
    if kind == "penalty factors":
        options["penalty_factor"] = rng.choice([0, 0.5, 1, 64], d, p=[1 / d, 0.2, 0.7 - 1 / d, 0.1])
    if kind == "non-negative":
        options["positive"] = True
    return Draw(kind, family.__name__, A, b, alphas, options, small and rng.random() < 0.2)
