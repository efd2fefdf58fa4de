"""Structured sparse problems: the right answer, by a factor that stays sparse or in few passes."""

import numpy as np
import pytest
from scipy import sparse

from benchmarks import exact, structured
from benchmarks.families import differences, dummies
from rcgls_gpu import lstsq, ridge
from rcgls_gpu._preconditioners import ordering, sparse_factor

from ..helpers import assert_solves, lapack, quietly


@pytest.mark.slow
@pytest.mark.parametrize("name", structured.PROBLEMS)
def test_the_benchmarks_problems(name):
    A, b, alpha, intercept = structured.PROBLEMS[name](np.random.default_rng(0))
    result = ridge(A, b, alpha, fit_intercept=intercept)
    assert_solves(result, structured.truth(name, A, b, alpha, intercept))
    assert result.epochs < 200 and result.plan.preconditioner != "qr"


def smoother(size, rng):
    return sparse.vstack(
        [dummies(rng.integers(size, size=size), size), 30 * differences(size)], "csr"
    )


@pytest.mark.parametrize("extra", ["nothing", "dense rows", "dense columns", "shuffled", "wide"])
@pytest.mark.parametrize("centred", [False, True])
def test_dense_lines_intercepts_and_weights(xp, monkeypatch, extra, centred):
    if not xp.is_sparse:
        pytest.skip("only sparse storage is factored sparsely")
    monkeypatch.setattr("rcgls_gpu._planning.costs.GRAM_BUDGET", 0)
    rng = np.random.default_rng(0)
    A = smoother(500, rng)
    A = {
        "dense rows": sparse.vstack([A, rng.random((2, 500))]),
        "dense columns": sparse.hstack([rng.random((A.shape[0], 2)), A]),
        "shuffled": A[:, rng.permutation(500)],
        "wide": differences(502).T @ differences(502)[:, :500],
    }.get(extra, A).toarray()
    A = A.T if extra == "wide" else A
    b, weights = rng.standard_normal((len(A), 2)), rng.uniform(1, 3, len(A)) if centred else None
    options = {"fit_intercept": centred, "sample_weight": weights}
    result = ridge(xp.matrix(A), xp.vector(b), 1e-4, **options)
    assert_solves(result, lapack(A, b, 1e-4, **options)[0])
    assert result.plan.preconditioner in ("sparse", "banded", "qr") or not xp.on_cpu


@pytest.mark.parametrize("intercept", [False, True])
def test_fixed_effects_with_a_raw_covariate(intercept):
    rng = np.random.default_rng(0)
    A, b, *_ = structured.PROBLEMS["fixed effects, 2% movers"](rng)
    A = sparse.hstack([A, 36_000 * rng.lognormal(0, 0.5, (len(b), 1))], "csr")
    result = lstsq(A, b, fit_intercept=intercept)
    assert_solves(result, exact.refined_ridge(A, b, np.zeros(3301), intercept, None))
    assert result.plan.preconditioner in ("sparse", "banded")


@pytest.mark.parametrize("kind", ["tree", "ring", "random"])
def test_an_ordering_bounds_its_fill(kind):
    rng, nodes = np.random.default_rng(0), np.arange(1, 2000)
    others = {
        "tree": rng.integers(nodes),
        "ring": nodes - 1,
        "random": rng.integers(2000, size=1999),
    }
    edges = (dummies(nodes, 2000) - dummies(others[kind], 2000))[:, rng.permutation(2000)]
    G = (edges.T @ edges + sparse.eye_array(2000)).tocsr()
    found = ordering.best_ordering(G)
    factor = np.linalg.cholesky(G[found.order][:, found.order].toarray())
    assert np.count_nonzero(factor) <= found.entries < 2000**2 / 4


def test_a_factor_over_the_budget_is_not_made(monkeypatch):
    monkeypatch.setattr(sparse_factor, "budget", lambda: 1000)
    A = sparse.vstack([sparse.eye_array(20_000), 3 * differences(20_000)], "csr")
    result = ridge(A, np.ones(A.shape[0]))
    assert result.converged and result.plan.preconditioner in ("", "jacobi")


@pytest.mark.slow
def test_a_tol_out_of_reach_does_not_make_a_large_matrix_dense():
    A = sparse.random_array((30_000, 8000), density=5e-4, format="csc", rng=0)
    twins = A[:, :3]
    twins.data *= 1 + 1e-7 * np.random.default_rng(0).standard_normal(twins.nnz)
    result = quietly(sparse.hstack([A, twins]), np.ones(30_000), 1e-7, tol=1e-12, max_epochs=400)
    assert result.plan.preconditioner != "qr" and result.error_bound < 1e-3
