"""A slice of the accuracy study, and proof that its references are right and its judge strict."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn import kernel_ridge, linear_model
from sklearn.metrics.pairwise import pairwise_kernels
from threadpoolctl import threadpool_limits

from benchmarks import exact
from benchmarks.accuracy import backends, functions, reference, study, summary
from rcgls_gpu import estimators

from ..helpers import error, problem


def faults(outcomes):
    return [str(outcome) for outcome in outcomes if outcome.faults]


@pytest.mark.slow
def test_a_slice_of_the_study():
    with threadpool_limits(1):
        outcomes = study.run(range(1000))
    assert faults(outcomes) == []
    assert {outcome.kind for outcome in outcomes if outcome.checks} == set(study.KINDS)
    defaults = [outcome for outcome in outcomes if outcome.has_defaults]
    assert np.mean([bool(outcome.complaints) for outcome in defaults]) < 0.1
    assert len(summary.unreached(outcomes)) < 30
    assert "| cv_scores_ |" in summary.summarise(outcomes)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(6650, id="timestamps beside fill values"),
        pytest.param(16957, id="timestamps in an operator"),
        pytest.param(17992, id="timestamps in an operator without weights"),
        pytest.param(23635, id="timestamps on a cluster"),
        pytest.param(29103, id="predictions from wide timestamps"),
        pytest.param(16915, id="predictions from wide decay curves"),
        pytest.param(18150, id="a kernel with a zero diagonal"),
        pytest.param(25420, id="a huge band of no weight"),
        pytest.param(47167, id="a nearly null vector whose descent rounds to zero"),
        pytest.param(36359, id="the residual of a non-negative answer of zero"),
        pytest.param(58640, id="a null vector beside a timestamp"),
        pytest.param(55897, id="free columns that are all zero"),
        pytest.param(45350, id="a kernel whose centring cancels"),
        pytest.param(61288, id="wide timestamps that swamp a factor's shift"),
        pytest.param(67289, id="rows that a timestamp makes look dependent"),
        pytest.param(31302, id="a refinement that diverges"),
        pytest.param(123059, id="leverages near 1 beside a target's offset"),
        pytest.param(149371, id="a refit that predicts badly from timestamps"),
    ],
)
def test_rare_draws_from_beyond_the_slice(seed):
    outcome = study.run_trial(seed).outcome
    assert outcome.checks and faults([outcome]) == []


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["CSR", "operator", "array API", "Dask"])
def test_every_option_works_or_is_refused_clearly(backend):
    assert faults(backends.run_pair(title, backend) for title in backends.CASES) == []


def quantities_at_fault(kind):
    return {check.quantity for outcome in study.run(range(200), [kind]) for check in outcome.faults}


@pytest.mark.parametrize(
    ("field", "quantity"), [("x", "x"), ("intercept", "intercept"), ("residual_norm",) * 2]
)
def test_the_judge_finds_a_spoilt_result(monkeypatch, field, quantity):
    ridge = functions.ridge

    def spoilt(*arguments, **options):
        result = ridge(*arguments, **options)
        return replace(result, **{field: 1.003 * getattr(result, field)})

    monkeypatch.setattr(functions, "ridge", spoilt)
    assert quantity in quantities_at_fault("ridge and lstsq")


@pytest.mark.parametrize("name", ["Ridge", "KernelRidge"])
def test_the_judge_finds_spoilt_predictions(monkeypatch, name):
    kind = getattr(estimators, name)
    predict = kind.predict
    monkeypatch.setattr(kind, "predict", lambda self, X: 1.003 * predict(self, X))
    assert "predictions" in quantities_at_fault(name)


def test_the_judge_finds_spoilt_scores_and_a_wrong_alpha(monkeypatch):
    def the_worst(alphas, scores):
        scores *= 1.003
        return alphas[scores.argmin(axis=0)], scores.min(axis=0)

    monkeypatch.setattr("rcgls_gpu.estimators._ridge_cv.best_alphas", the_worst)
    assert {"cv_scores_", "alpha_"} <= quantities_at_fault("RidgeCV, leave-one-out")


@pytest.mark.parametrize("rows", [8, 40, 300])
def test_the_linear_reference_agrees_with_others(rows):
    X, Y = problem(rows, 12, 2)
    weights = (1 + np.arange(rows) % 5) / 8
    model = reference.LinearModel(X, Y, weights, intercept=True)
    for alpha in (0.0, 0.3):
        x = reference.rounded(model.coefficients(alpha))
        assert error(x, exact.exact_ridge(X, Y, alpha, True, weights)) < 1e-15
    theirs = linear_model.RidgeCV([0.3], store_cv_results=True).fit(X, Y, weights)
    squares = weights[:, None] * model.leave_one_out(0.3) ** 2
    np.testing.assert_allclose(squares, theirs.cv_results_[:, :, 0], rtol=1e-7)
    theirs = linear_model.Ridge(0.3, positive=True, tol=1e-12).fit(X, Y, weights)
    assert error(reference.rounded(model.coefficients(0.3, positive=True)), theirs.coef_.T) < 1e-5


@pytest.mark.parametrize(
    "name", ["linear", "poly", "rbf", "laplacian", "cosine", "sigmoid", "chi2", "additive_chi2"]
)
def test_the_kernel_reference_agrees_with_scikit_learn(name):
    X, Y = problem(15, 4, 2)
    X, weights = np.abs(X), 1.0 + np.arange(15) % 3
    K = reference.kernel_matrix(name, X, X, gamma=0.3, degree=3, coef0=1)
    theirs = pairwise_kernels(X, metric=name, filter_params=True, gamma=0.3)
    np.testing.assert_allclose(reference.rounded(K), theirs, atol=1e-12)
    x, _ = reference.dual_fit(K, Y, weights, 100.0, intercept=False)
    fitted = kernel_ridge.KernelRidge(100.0, kernel="precomputed").fit(theirs, Y, weights)
    assert error(reference.rounded(x), fitted.dual_coef_) < 1e-10
