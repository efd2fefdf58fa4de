"""What makes sweeps quick: their order, revisits, deflation and compact copy."""

from collections import Counter

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.sparse.linalg import lsqr

from benchmarks.details import sharing_among
from rcgls_backends.cpu import schedule
from rcgls_backends.dispatch import as_matrix
from rcgls_backends.interface.steps import Quadratic
from rcgls_gpu import datasets, ridge, ridge_path
from rcgls_gpu._preconditioners import deflation
from rcgls_gpu.methods._sweep import Sweep

from ..helpers import assert_solves, error, lapack, load, problem


def test_every_order_is_equally_likely():
    rng, counts = np.random.default_rng(0), Counter()
    for _ in range(6000):
        order = np.arange(4)
        schedule.shuffle(order, rng, 4)
        counts[tuple(order)] += 1
    assert len(counts) == 24 and stats.chisquare(list(counts.values())).pvalue > 1e-3


@pytest.mark.parametrize("run_length", [None, 7, 900])
@pytest.mark.parametrize("threads", [1, 2, 5])
def test_shares_are_even_and_have_no_line_in_common(kernels, run_length, threads):
    A, _ = datasets.make_text_problem(500, 300, words=30, rng=0)
    plan = schedule.Schedule(as_matrix(sparse.csr_array(A)).stores[0], run_length)
    plan.observe(np.ones(500), 0.0, np.isin(np.arange(500), [3, 400])[:, None] + 0.03)
    shares, passes = plan.shares(np.random.default_rng(0), threads)
    visits = np.bincount(np.concatenate(shares), minlength=500)
    assert visits.min() == 1 and np.flatnonzero(visits > 1).tolist() == [3, 400]
    assert sum(len(set(share)) for share in shares) == 500
    work = [plan.work[share].sum() for share in shares]
    np.testing.assert_allclose(work, [passes / threads] * threads, atol=0.01)
    assert 1 < passes <= 1.1


@pytest.mark.parametrize("convert", [np.asfortranarray, sparse.csc_array])
@pytest.mark.parametrize("k", [1, 2, 5])
def test_a_move_with_revisits_has_its_true_image_and_slope(kernels, convert, k):
    (A, _), rng = problem(90, 201), np.random.default_rng(0)
    rows, columns, low_rank = rng.uniform(1, 2, 90), rng.uniform(1, 2, 201), rng.random((201, 2))
    N, signs = rows[:, None] * A * columns, np.array([1.0, -1.0])
    diagonal = np.sum(N**2, axis=0) - low_rank**2 @ signs
    quadratic = Quadratic(rows, columns, low_rank, signs, diagonal)
    sweeper = as_matrix(convert(A)).sweeper(quadratic, 1, 0)
    sweeper.schedule.observe(np.ones(201), 0.0, 1.0 * (np.arange(201) == 5)[:, None])
    offset, residual = rng.standard_normal((201, k)), rng.standard_normal((90, k))
    move = sweeper(offset, residual, np.full(k, 3.0), rng)
    assert move.passes > 1
    np.testing.assert_allclose(move.product, N @ move.delta, atol=1e-12)
    np.testing.assert_allclose(move.slope, np.sum(move.delta * (offset + N.T @ residual), axis=0))


def test_revisits_save_epochs_on_near_copies(monkeypatch):
    rng = np.random.default_rng(0)
    A = sparse.random_array((6000, 1000), density=0.02, rng=rng, format="csc")
    twins = A[:, :6]
    twins.data *= 1 + np.geomspace(0.1, 0.4, twins.nnz) * rng.standard_normal(twins.nnz)
    A, b = sparse.hstack([A, twins]), rng.standard_normal(6000)
    quick = ridge(A, b, 0.01, method="sweep", rng=0)
    monkeypatch.setattr(schedule, "_SLOW", np.inf)
    assert_solves(quick, lapack(A.toarray(), b, 0.01)[0])
    assert quick.epochs < 0.8 * ridge(A, b, 0.01, method="sweep", rng=0).epochs


def aligned(noise, shape=(450, 600)):
    """Return a matrix with a few dominant singular vectors, and two targets."""
    rng = np.random.default_rng(0)
    A = rng.random((shape[0], 4)) @ rng.random((4, shape[1])) + noise * rng.standard_normal(shape)
    return A, rng.standard_normal((shape[0], 2))


@pytest.mark.parametrize("convert", [np.array, np.float32, sparse.csr_array])
@pytest.mark.parametrize("centred", [False, True])
def test_deflation_saves_epochs_on_aligned_columns(kernels, monkeypatch, convert, centred):
    A, b = aligned(0.1)
    A = A.astype(np.float32).astype(float)
    data = {"fit_intercept": True, "sample_weight": np.arange(450) % 3} if centred else {}
    options = {"method": "sweep", "side": "dual", "tol": 1e-6, "rng": 0, **data}
    quick = ridge(convert(A), b, 3.0, **options)
    monkeypatch.setattr(deflation, "_WORTHWHILE", np.inf)
    assert_solves(quick, lapack(A, b, 3.0, **data)[0])
    assert quick.epochs < 0.7 * ridge(convert(A), b, 3.0, **options).epochs


@pytest.mark.parametrize("side", ["primal", "dual"])
def test_deflation_vectors_that_hold_whole_columns(kernels, side):
    A, b = aligned(0.0)
    A[:40], A[:, :40], alphas = 0, 0, [1e3, 1.0, 1e-2]
    stored = np.asfortranarray(A) if side == "primal" else A
    for alpha, result in zip(
        alphas, ridge_path(stored, b, alphas, method="sweep", side=side, rng=0), strict=True
    ):
        assert_solves(result, lapack(A, b, alpha)[0])


def test_a_flat_spectrum_is_not_deflated(kernels, monkeypatch):
    monkeypatch.setattr("rcgls_backends.cpu.threads.thread_limit", lambda: 2)
    A, first = np.random.default_rng(0).standard_normal((450, 2000)), []
    ridge(A, A[:, 0], method="sweep", rng=0, callback=lambda state: first.append(state.epoch))
    assert first[0] < 1.7  # The norms, a sample of the columns, and one sweep.


def rare_words(dtype=np.float64):
    """Return wide rows whose columns are mostly empty or used once, with the first row empty."""
    rng = np.random.default_rng(0)
    A = sparse.random_array((60, 3000), density=0.004, rng=rng).toarray()
    A[:, :30] = rng.random((60, 30))
    A[0], A[1, 30:] = 0, 0
    return sparse.csr_array(A.astype(dtype)), rng.standard_normal((60, 2))


def test_a_shortened_matrix_has_the_same_products(kernels):
    A, _ = rare_words()
    short = as_matrix(A).T.in_float32(keep_rows=False).matmul(np.eye(60))
    assert len(short) == np.sum(np.bincount(A.indices) > 1) + 60
    np.testing.assert_allclose(short.T @ short, (A @ A.T).toarray(), rtol=3e-7)


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-10), (np.float32, 1e-7)])
@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("warm", [False, True])
def test_sweeps_of_a_shortened_matrix(kernels, monkeypatch, dtype, tol, centred, warm):
    (A, b), lengths, original = rare_words(dtype), set(), Sweep.advance
    data = {"fit_intercept": True, "sample_weight": np.arange(60) % 3} if centred else {}

    def advance(self, *arguments):
        lengths.add(len(self.residual))
        return original(self, *arguments)

    monkeypatch.setattr(Sweep, "advance", advance)
    x0 = np.ones((3000, 2)) if warm else None
    result = ridge(A, b, 0.01, method="sweep", tol=tol, x0=x0, rng=0, **data)
    assert_solves(result, lapack(A.toarray().astype(float), b, 0.01, **data)[0], tol)
    assert max(lengths) < 300


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "count"), [("news20_tfidf.npz", 4), ("imdb_paragraphs_tfidf.npz", 16)]
)
def test_many_cores_cost_few_more_epochs(data, name, count):
    A, b = load(data, name)
    options = {"tol": 1e-5, "fit_intercept": count == 4}
    with sharing_among(1):
        alone = ridge(A, b, 0.2, **options)
    with sharing_among(count):
        shared, again = (ridge(A, b, 0.2, **options) for _ in range(2))
    assert error(shared.x, alone.x) <= 2e-5 and np.array_equal(shared.x, again.x)
    assert shared.epochs <= 1.5 * alone.epochs


def test_the_other_side_relieves_a_slow_sweep(unfactored):
    A, b = datasets.make_text_problem(6000, 1500, words=60, rng=0)
    copies = A.copy()
    copies.data *= 1 + 0.02 * np.random.default_rng(0).standard_normal(A.nnz)
    A = sparse.hstack([A, copies, copies], "csr") / 3**0.5
    result = ridge(A, b, 0.3)
    assert_solves(result, lsqr(A, b, damp=0.3**0.5, atol=1e-14, btol=1e-14)[0])
    assert result.plan.side == "dual" and result.plan.switched_from
    assert result.epochs < ridge(A, b, 0.3, method="sweep", side="primal").epochs
