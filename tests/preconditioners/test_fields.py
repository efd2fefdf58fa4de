"""One-hot fields are found from the data, and their null vectors projected out."""

import numpy as np
import pytest
from scipy import sparse

from benchmarks.families import dummies
from rcgls_backends.dispatch import as_matrix
from rcgls_gpu import ridge, ridge_path
from rcgls_gpu._preconditioners import fields
from rcgls_gpu._problems.design import Design

from ..helpers import assert_solves, lapack

LEVELS = (150, 2, 40, 90)


def one_hot(rows=1500):
    rng = np.random.default_rng(0)
    return [dummies((k * rng.random(rows) ** 2).astype(int), k).toarray() for k in LEVELS]


def primal(A, weights=None, intercept=False):
    ones = np.ones((len(A), 1)) if intercept else None
    return Design(as_matrix(sparse.csr_array(A)), weights, ones).sides["primal"]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("intercept", [False, True])
def test_the_basis_spans_the_null_space_among_other_columns(weighted, intercept):
    rng, (a, b, c, d) = np.random.default_rng(1), one_hot()
    times, flags = 1.7e12 * rng.random((1500, 1)), rng.random((1500, 3)) < 0.3
    A = np.hstack([times, a, b, flags, c[:, 1:], rng.normal(size=(1500, 2)), d])
    side = primal(A, rng.uniform(0.5, 2, 1500) if weighted else None, intercept)
    assert [field.stop - field.start for field in fields.find_fields(side)] == [150, 2, 90]
    basis, centred = fields.null_basis(side), A - intercept * A.mean(axis=0)
    np.testing.assert_allclose(basis.T @ basis, np.eye(2 + intercept), atol=1e-14)
    np.testing.assert_allclose(centred @ basis, 0, atol=1e-13)


@pytest.mark.parametrize("flaw", ["an entry moved to another row", "an entry of nearly 1"])
def test_a_field_must_be_exact_in_every_row(flaw):
    a = one_hot()[0]
    column = a[0].argmax()
    if flaw == "an entry of nearly 1":
        a[0, column] += 1e-12
    else:
        other = np.argmin(a[:, column])
        a[0, column], a[other, column] = 0, 1
    assert fields.find_fields(primal(a)) == []


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("alpha", [1.0, 1e-3, 0.0])
def test_projecting_gives_the_answer_in_fewer_epochs(xp, unfactored, monkeypatch, intercept, alpha):
    if not xp.is_sparse or (alpha != 1 and not xp.on_cpu):
        pytest.skip("fields are sought in sparse storage, and the host runtime is slow")
    A, b = np.hstack(one_hot()), np.random.default_rng(0).normal(size=(1500, 2))
    options = {"fit_intercept": intercept, "sample_weight": 1.0 + np.arange(1500) % 3}
    result = ridge(xp.matrix(A), xp.vector(b), alpha, **options)
    assert_solves(result, lapack(A, b, alpha, **options)[0])
    assert result.plan.preconditioner == "projected-jacobi"
    monkeypatch.setattr(fields, "find_fields", lambda side: [])
    assert result.epochs < 0.8 * ridge(xp.matrix(A), xp.vector(b), alpha, **options).epochs


@pytest.mark.parametrize("factored", [False, True])
def test_further_null_vectors_still_give_the_shortest_x(request, factored):
    if not factored:
        request.getfixturevalue("unfactored")
    a, b, c, _ = one_hot()
    nested = a.reshape(1500, 10, 15).sum(axis=2)
    A, y = np.hstack([a, b, c, nested]), np.random.default_rng(0).normal(size=1500)
    result = ridge(sparse.csr_array(A), y, 0, fit_intercept=True, x0=np.ones(A.shape[1]))
    assert_solves(result, lapack(A, y, 0, True)[0])


def test_a_path_on_two_fields_takes_few_epochs(unfactored):
    a, _, _, d = one_hot()
    A, b = np.hstack([a, d]), np.random.default_rng(0).normal(size=1500)
    results = ridge_path(sparse.csr_array(A), b, np.geomspace(100, 0.001, 6))
    for result in results:
        assert_solves(result, lapack(A, b, result.alpha)[0])
    assert sum(result.epochs for result in results) < 40
