"""Real and certified problems. Budgets are in epochs, which do not depend on the machine."""

import re
from functools import cache

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import lsqr

from rcgls_gpu import lstsq, ridge

from ..helpers import assert_solves, error, lapack, load

NEWS, IMDB, MOVIES = "news20_tfidf.npz", "imdb_paragraphs_tfidf.npz", "movielens_onehot.npz"


@cache
def solved(data, name, alpha):
    A, b = load(data, name)
    return A, b, lsqr(A, b, damp=alpha**0.5, atol=1e-13, btol=1e-13, iter_lim=5000)[0]


@pytest.fixture
def two_threads(monkeypatch):
    monkeypatch.setattr("rcgls_backends.cpu.threads.thread_limit", lambda: 2)


@pytest.mark.slow
def test_epochs_on_text(data, two_threads):
    """LSQR's iterations to an error of 1e-5 are 40, 153, 81 and 308."""
    ratios = []
    for name, alpha, peer, most in [
        (NEWS, 1, 40, 24),
        (NEWS, 0.05, 153, 70),
        (IMDB, 1, 81, 35),
        (IMDB, 0.05, 308, 80),
    ]:
        A, b, x = solved(data, name, alpha)
        usual = ridge(A, b, alpha, tol=1e-5, rng=0)
        blocks = ridge(A, b, alpha, tol=1e-5, rng=0, method="sweep", block_size=512)
        assert_solves(usual, x, 1e-5)
        assert_solves(blocks, x, 1e-5)
        assert usual.epochs <= most
        ratios.append(blocks.epochs / peer)
    assert max(ratios) <= 0.75 and np.prod(ratios) ** 0.25 <= 0.45


@pytest.mark.parametrize("alpha", [1, 0.05, 0])
def test_movielens(data, alpha):
    A, b, x = solved(data, MOVIES, alpha)
    result = ridge(A, b, alpha)
    assert result.converged and error(result.x, x) <= 1e-6


@pytest.mark.slow
def test_fashion_bytes(data):
    A, b = load(data, "fashion_mnist_30k.npz")
    A = A.toarray()
    gram = A.T.astype(float) @ A + 3000 * np.eye(784)
    result = ridge(A, b, 3000)
    assert result.converged and error(result.x, np.linalg.solve(gram, A.T @ b)) <= 1e-6


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize(
    ("name", "alpha", "intercept"),
    [
        (name, 0, False)
        for name in ("illc1033.mtx", "well1033.mtx", "GD06_theory.mtx", "lp_e226.mtx")
    ]
    + [(name, alpha, True) for name in ("a9a", "housing_scale") for alpha in (1, 1e-5, 1e-11, 0)],
)
def test_default_settings(data, name, alpha, intercept, dense):
    A, b = load(data, name)
    b = np.random.default_rng(0).standard_normal(A.shape[0]) if b is None else b
    result = ridge(A.toarray() if dense else A, b, alpha, fit_intercept=intercept)
    assert result.converged and error(result.x, lapack(A, b, alpha, intercept)[0]) <= 1e-6


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("name", ["Longley", "Norris", "Pontius", "Wampler1"])
def test_nist_certified_coefficients(data, name, intercept, convert):
    path = data / f"{name}.dat"
    certified = [float(value) for value in re.findall(r"^\s+B\d+\s+(\S+)", path.read_text(), re.M)]
    table = np.loadtxt(path, skiprows=60)
    A = table[:, 1:] if table.shape[1] > 2 else table[:, 1:] ** np.arange(1, len(certified))
    if intercept:
        result = lstsq(convert(A), table[:, 0], fit_intercept=True)
        found = [result.intercept, *result.x]
    else:
        found = lstsq(convert(np.column_stack([np.ones(len(A)), A])), table[:, 0]).x
    np.testing.assert_allclose(found, certified, rtol=1e-7)
