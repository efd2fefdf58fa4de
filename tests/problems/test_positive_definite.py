"""`solve_spd`, against LAPACK and the paper's formulas."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator
from scipy.spatial.distance import cdist

from rcgls_gpu import ConvergenceWarning, solve_spd

from ..helpers import assert_solves, problem
from ..methods.test_paper import Recorded, algorithm_1


def kernel(n, k=None):
    points, b = problem(n, 3, k, density=1)
    return np.exp(-0.5 * cdist(points, points, "sqeuclidean")), b


@pytest.mark.parametrize("method", ["auto", "sweep", "whitened", "cgls", "rcgls", "grcd"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_backend_and_method(xp, method, dtype):
    K, b = kernel(40, 2)
    K, q = K.astype(dtype), None if method == "auto" else 16
    result = solve_spd(xp.matrix(K), xp.vector(b), 3.0, method=method, block_size=q)
    assert_solves(result, np.linalg.solve(K.astype(float) + 3 * np.eye(40), b), result.tol)


@pytest.mark.parametrize("factored", [False, True])
@pytest.mark.parametrize("wrap", [np.asarray, sparse.csr_array, "operator"])
def test_no_shift(request, factored, wrap):
    if not factored:
        request.getfixturevalue("unfactored")
    K, b = kernel(150)
    K += 0.05 * np.eye(150)
    stored = LinearOperator(K.shape, lambda v: K @ v) if wrap == "operator" else wrap(K)
    assert_solves(solve_spd(stored, b), np.linalg.solve(K, b))


def test_the_papers_step_carries_over():
    """With K = AᵀA and b = Aᵀt, the iterates are those of Algorithm 1."""
    (A, t), sketch, seen = problem(30, 12), Recorded("coordinates"), []
    options = {"sketch": sketch, "block_size": 3, "tol": 0, "max_epochs": 3}
    with pytest.warns(ConvergenceWarning):
        solve_spd(A.T @ A, A.T @ t, callback=lambda state: seen.append(state.x), **options)
    np.testing.assert_allclose(seen, algorithm_1(A, t, sketch.drawn[:12]), atol=1e-10)


def test_nearby_blocks_beat_conjugate_gradients():
    K, b = kernel(2500)
    swept, plain = (solve_spd(K, b, 0.01, method=method) for method in ("sweep", "cgls"))
    assert_solves(swept, np.linalg.solve(K + 0.01 * np.eye(2500), b))
    assert swept.epochs < plain.epochs / 10


def test_a_large_grid():
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(150, 150))
    K, x = sparse.kronsum(line, line, "csr"), np.random.default_rng(0).integers(9, size=22_500)
    assert_solves(solve_spd(K, K @ x), x)


@pytest.mark.parametrize("method", ["auto", "sweep", "cgls", "rcgls"])
@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("alpha", [0.0, 0.1])
def test_an_indefinite_matrix(method, convert, alpha):
    K, b = kernel(60)
    values, vectors = np.linalg.eigh(K + np.eye(60))
    values[0] = -0.5
    with pytest.raises(ValueError, match="not positive definite"):
        solve_spd(convert((vectors * values) @ vectors.T), b, alpha, method=method)


def test_other_refusals():
    K, b = kernel(20)
    for bad, message in [
        (np.triu(K), "not symmetric"),
        (sparse.csr_array(np.triu(K)), "not symmetric"),
        (LinearOperator(K.shape, lambda v: np.triu(K) @ v), "not symmetric"),
        (K[:, :5], "must be square"),
        (-K, "not positive definite"),
        (K * np.nan, "NaN"),
        (K + 0j, "must be real"),
    ]:
        with pytest.raises(ValueError, match=message):
            solve_spd(bad, b)
    with pytest.raises(ValueError, match="for solve_spd, method"):
        solve_spd(K, b, method="ridge-sketch")
