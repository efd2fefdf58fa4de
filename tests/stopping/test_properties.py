"""Properties that hold for any problem."""

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import sparse

from rcgls_gpu import ridge

from ..helpers import METHODS, error, iterates, lapack, problem, quietly

quick = settings(
    max_examples=25,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
problems = st.builds(
    problem, st.integers(3, 25), st.integers(1, 25), st.none(), st.integers(0, 999), st.just(0.9)
)
alphas = st.sampled_from([0.0, 1e-9, 0.1, 30.0])
methods = st.sampled_from(METHODS)


@settings(quick, max_examples=8)
@given(problems, alphas, st.booleans())
def test_backends_and_sides_agree(xp, pair, alpha, intercept):
    A, b = pair
    truth = lapack(A, b, alpha, intercept)[0]
    for side in ("primal", "dual"):
        result = ridge(xp.matrix(A), xp.vector(b), alpha, fit_intercept=intercept, side=side)
        assert error(result.x, truth) <= 1e-6


@quick
@given(problems, alphas, st.randoms())
def test_order_of_rows_and_columns_does_not_matter(pair, alpha, random):
    A, b = pair
    rows, columns = (random.sample(range(size), size) for size in A.shape)
    assert (
        error(ridge(A[rows][:, columns], b[rows], alpha).x, ridge(A, b, alpha).x[columns]) <= 2e-6
    )


@quick
@given(problems, alphas, st.booleans(), st.integers(0, 99))
def test_integer_weights_are_repeated_rows(pair, alpha, intercept, seed):
    A, b = pair
    counts = np.append([1, 2], np.random.default_rng(seed).integers(0, 4, len(b) - 2))
    weighted = ridge(A, b, alpha, fit_intercept=intercept, sample_weight=counts)
    repeated = ridge(A.repeat(counts, axis=0), b.repeat(counts), alpha, fit_intercept=intercept)
    np.testing.assert_allclose(
        [*weighted.x, weighted.intercept], [*repeated.x, repeated.intercept], atol=1e-6
    )


@settings(quick, max_examples=60)
@given(problems, alphas, methods.filter(lambda name: name != "ridge-sketch"), st.integers(1, 6))
def test_the_objective_never_rises(kernels, pair, alpha, method, q):
    """Heavy-ball momentum has no line search, so ridge-sketch is left out."""
    A, b = pair
    xs = iterates(A, b, alpha, 30, method=method, side="primal", block_size=q, rng=0)
    objective = np.append(
        b @ b, np.sum((xs @ A.T - b) ** 2, axis=1) + alpha * np.sum(xs**2, axis=1)
    )
    assert np.all(np.diff(objective) <= 1e-11 * objective[0])


@settings(quick, max_examples=60)
@given(problems, alphas, methods, st.booleans(), st.booleans(), st.sampled_from(["primal", "dual"]))
def test_inputs_are_left_untouched(kernels, pair, alpha, method, compress, extras, side):
    A, b = pair
    A, weights, start = sparse.csr_array(A) if compress else A, 1 + b**2, np.ones(A.shape[1])
    arrays = [b, weights, start, *((A.data, A.indices, A.indptr) if compress else (A,))]
    before = [array.tobytes() for array in arrays]
    options = {"fit_intercept": True, "sample_weight": weights, "x0": start} if extras else {}
    quietly(A, b, alpha, method=method, side=side, max_epochs=5, **options)
    assert [array.tobytes() for array in arrays] == before
