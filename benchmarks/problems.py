"""The problems that the benchmarks and notebooks run on.

Real data is read from the folder named by ``RCGLS_DATA``; docs/data.md says what goes in it.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import lsqr

from rcgls_gpu.cli._data import Source, load
from rcgls_gpu.datasets import make_text_problem


class Case(NamedTuple):
    name: str
    group: str
    load: Callable[[], tuple[Any, Any]]


def answer(A: Any, b: Any, alpha: float) -> Any:
    """Return x* from LAPACK or, for a large sparse A, from LSQR run to its limit."""
    if min(A.shape) > 6000:
        return lsqr(A, b, damp=alpha**0.5, atol=1e-14, btol=1e-14, iter_lim=20_000)[0]
    tall = A.shape[0] >= A.shape[1]
    gram = A.T @ A if tall else A @ A.T
    gram = (gram.toarray() if sparse.issparse(gram) else gram) + alpha * np.eye(gram.shape[0])
    return linalg.solve(gram, A.T @ b) if tall else A.T @ linalg.solve(gram, b)


def data_file(name: str) -> Path | None:
    """Return the path of a real data set, if it is there."""
    path = Path(os.environ.get("RCGLS_DATA", "no folder named")) / name
    return path if path.exists() else None


def read(path: Path | str | None) -> tuple[Any, Any]:
    """Return a file's problem in float64, a sparse A as CSR."""
    data = load(Source(str(path)))
    A, b = data.A, data.b
    A = sparse.csr_matrix(A, dtype=float) if sparse.issparse(A) else np.asarray(A, float)
    if sparse.issparse(A) and A.nnz < 2**31:  # LIBLINEAR takes nothing else.
        A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    return A, b.astype(float)


def from_files(names: list[str]) -> list[Case]:
    return [Case(name, "other", partial(read, name)) for name in names]


def _real(name: str) -> tuple[Any, Any]:
    return read(data_file(name))


def _fashion() -> tuple[Any, Any]:
    A, b = _real("fashion_mnist_30k.npz")
    return A.toarray() / 255, b


def features(source: Callable[[], Any], rows: int, width: int) -> tuple[Any, Any]:
    """Return random Fourier features of the first rows."""
    (X, b), rng = source(), np.random.default_rng(0)
    A = X[:rows] @ rng.normal(0, 0.02**0.5, (X.shape[1], width))
    A += rng.uniform(0, 2 * np.pi, width)
    np.cos(A, out=A)
    A *= (2 / width) ** 0.5
    return A, b[:rows]


def correlated(n: int, d: int) -> tuple[Any, Any]:
    """Return columns with correlation 0.95 between neighbours, and a noisy linear target."""
    from scipy.signal import lfilter

    rng = np.random.default_rng(0)
    A = np.ascontiguousarray(lfilter([0.1], [1, -0.95], rng.standard_normal((n, d)), axis=1))
    return A, A @ rng.standard_normal(d) + rng.standard_normal(n)


def images() -> tuple[Any, Any, Any]:
    """Return Fashion-MNIST's pixels, target and labels, or else generated data of that shape."""
    if data_file("fashion_mnist_30k.npz"):
        A, b = _fashion()
        return A, b, b.astype(int)
    A, b = correlated(30_000, 784)
    return A, b, np.argsort(np.argsort(b)) // 3000


def many_targets(n: int, d: int, k: int) -> tuple[Any, Any]:
    """Return float32 features with a decaying spectrum, and targets with unequal noise."""
    rng = np.random.default_rng(0)

    def normal(*shape: int) -> Any:
        return rng.standard_normal(shape, np.float32)

    X = normal(n, d) + 0.3 * normal(n, 30) @ normal(30, d)
    return X, X @ (normal(d, k) / d**0.5) + normal(n, k) * np.geomspace(0.5, 20, k, dtype="f4")


def _independent(n: int, d: int) -> tuple[Any, Any]:
    """Return standard normal entries, which suit LSQR best, and a noisy linear target."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((n, d))
    return A, A @ rng.standard_normal(d) + rng.standard_normal(n)


def one_hot(n: int, levels: list[int]) -> tuple[Any, Any]:
    """Return a field for each number of levels, with a few levels far commoner than the rest."""
    rng, ends = np.random.default_rng(0), np.cumsum(levels)
    picks = ends - 1 - (levels * rng.random((n, len(levels))) ** 3).astype(int)
    A = sparse.csr_matrix((np.ones(picks.size), picks.ravel(), len(levels) * np.arange(n + 1)))
    return A, A @ rng.standard_normal(A.shape[1]) + rng.standard_normal(n)


def _text(n: int, d: int, words: int) -> tuple[Any, Any]:
    A, b = make_text_problem(n, d, words=words, rng=0)
    return sparse.csr_matrix(A), b


def _counts(A: Any) -> Any:
    """Return whole numbers from 1 up, with rows as unequal as raw word counts make them."""
    A = A.copy()
    A.data = np.random.default_rng(0).geometric(0.7, A.nnz).astype(float)
    return A


def _hashed(A: Any) -> Any:
    """Return A spread over 2²⁰ columns, the default of scikit-learn's HashingVectorizer."""
    places = np.random.default_rng(0).permutation(2**20).astype(A.indices.dtype)
    return sparse.csr_matrix((A.data, places[A.indices], A.indptr), (A.shape[0], 2**20))


def changed(source: Callable[[], Any], change: Callable[[Any], Any]) -> tuple[Any, Any]:
    """Return a problem with its A changed, and a random linear target if b no longer fits."""
    A, b = source()
    A = change(A)
    if A.shape[0] != len(b):
        rng = np.random.default_rng(0)
        b = A @ rng.standard_normal(A.shape[1]) + rng.standard_normal(A.shape[0])
    return A, b


def generated(scale: float = 1.0) -> list[Case]:
    """Return problems that need no data, with their sides multiplied by `scale`."""

    def size(count: int) -> int:
        return max(50, int(count * scale))

    dense = partial(correlated, size(30_000), size(800))
    return [
        Case("text-wide", "sparse", partial(_text, size(20_000), size(150_000), 200)),
        Case("text-tall", "sparse", partial(_text, size(80_000), size(20_000), 35)),
        Case("correlated", "dense", dense),
        Case("fourier-wide", "dense", partial(features, dense, size(5000), size(12_000))),
    ]


def suite() -> list[Case]:
    """Return the speed suite if its data is there, and else the generated problems."""
    names = ("news20_tfidf", "imdb_paragraphs_tfidf", "movielens_onehot", "fashion_mnist_30k")
    if not all(data_file(f"{name}.npz") for name in names):
        return generated()
    return [
        *(Case(n.rpartition("_")[0], "sparse", partial(_real, f"{n}.npz")) for n in names[:3]),
        Case("fashion", "dense", _fashion),
        Case("features-tall", "dense", partial(features, _fashion, 30_000, 4000)),
        Case("features-wide", "dense", partial(features, _fashion, 6000, 16_000)),
    ]


def others() -> list[Case]:
    """Return problems of other kinds, to see whether `auto` holds up beyond the suite."""
    cases = suite()
    wide, tall, dense = cases[0], cases[1], next(c for c in cases if c.group == "dense")
    changes = [
        (wide, "transposed", lambda A: A.T.tocsr()),
        (tall, "transposed", lambda A: A.T.tocsr()),
        (tall, "as counts", _counts),
        (wide, "hashed", _hashed),
        (wide, "in float32", lambda A: A.astype(np.float32)),
        (dense, "in float32", lambda A: A.astype(np.float32)),
    ]
    return [
        *(Case(n, "other", partial(_real, n)) for n in ("a9a", "protein.mat") if data_file(n)),
        *(Case(f"{c.name} {how}", "other", partial(changed, c.load, f)) for c, how, f in changes),
        Case(
            "one-hot, 6 fields", "other", partial(one_hot, 200_000, [9000, 4000, 900, 200, 30, 7])
        ),
        Case("correlated columns", "other", partial(correlated, 20_000, 2000)),
        Case("independent columns", "other", partial(_independent, 20_000, 2000)),
        Case("200,000 × 100", "other", partial(correlated, 200_000, 100)),
        Case("5,000 × 50", "other", partial(correlated, 5000, 50)),
    ]
