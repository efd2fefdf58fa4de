"""Unequal penalties on wide data are factored through the rows."""

import numpy as np
import pytest
from scipy import sparse

from rcgls_gpu import ridge

from ..helpers import assert_solves


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("alpha", [1e-4, 1e-2])
def test_free_columns_of_wide_data(xp, intercept, alpha):
    rng = np.random.default_rng(0)
    P = sparse.random_array((60, 1500), density=0.02, rng=rng).toarray()
    F, b, weights = rng.normal(size=(60, 2)), rng.normal(size=60), rng.uniform(1, 3, 60)
    factors = rng.uniform(0.5, 2, 1500)
    # Generalised least squares gives the free coefficients, and the dual gives the rest.
    free = np.hstack([F, np.ones((60, int(intercept)))])
    covariance = P / factors @ P.T + np.diag(alpha / weights)
    solved = np.linalg.solve(covariance, np.column_stack([free, b]))
    own = np.linalg.solve(free.T @ solved[:, :-1], free.T @ solved[:, -1])
    truth = np.append(own[:2], P.T @ (solved[:, -1] - solved[:, :-1] @ own) / factors)

    options = {"penalty_factor": np.append([0, 0], factors), "sample_weight": weights}
    A = xp.matrix(np.hstack([F, P]))
    result = ridge(A, xp.vector(b), alpha, fit_intercept=intercept, **options)
    assert_solves(result, truth)
    assert result.plan.preconditioner == "woodbury" and result.epochs < 40
