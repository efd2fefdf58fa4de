"""Every method, side and backend against LAPACK, and the arguments of `ridge`."""

import numpy as np
import pytest
from scipy import sparse

from rcgls_backends.interface.arrays import to_host
from rcgls_gpu import ConvergenceWarning, Status, lstsq, ridge, ridge_path
from rcgls_gpu._planning import factors, least_squares
from rcgls_gpu.datasets import make_text_problem

from ..helpers import METHODS, assert_solves, error, graded, iterates, lapack, problem, quietly


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("side", ["primal", "dual"])
def test_weighted_intercept_and_several_targets(xp, method, side):
    A, b = problem(*((40, 16) if side == "primal" else (16, 40)), k=2)
    weights = np.random.default_rng(1).integers(0, 4, len(A)) * 0.7
    options = {"method": method, "side": side, "block_size": None if method == "auto" else 6}
    arguments = xp.matrix(A), xp.vector(b), 9.0
    result = ridge(
        *arguments, fit_intercept=True, sample_weight=xp.vector(weights), rng=0, **options
    )
    x, intercept = lapack(A, b, 9.0, True, weights)
    assert_solves(result, x)
    np.testing.assert_allclose(to_host(result.intercept), intercept, atol=1e-5)
    assert (result.plan.side, type(result.x)) == (side, type(xp.vector(b)))


@pytest.mark.parametrize("shape", [(50, 12), (12, 50), (1, 5), (5, 1), (1, 1)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_answer_has_the_type_and_device_of_A(xp, shape, dtype):
    A, b = problem(*shape, density=1)
    A = A.astype(dtype)
    result = ridge(xp.matrix(A), xp.vector(b), 0.5)
    assert_solves(result, lapack(A, b, 0.5)[0], 1e-4 if dtype == np.float32 else 1e-6)
    like = xp.vector(A[0])
    assert (result.x.dtype, result.x.device, result.x.shape) == (
        like.dtype,
        like.device,
        like.shape,
    )
    assert result.intercept == 0.0


@pytest.mark.parametrize("side", ["primal", "dual"])
@pytest.mark.parametrize("k", [1, 3, 14, 40])
@pytest.mark.parametrize("convert", [np.array, np.asfortranarray, sparse.csr_array])
def test_coordinate_sweeps_on_threads(kernels, side, k, convert):
    A, b = problem(90, 70, k)
    options = {"fit_intercept": True, "sample_weight": np.arange(90) % 3}
    result = ridge(convert(A), b, 20.0, method="sweep", side=side, block_size=1, **options)
    assert_solves(result, lapack(A, b, 20.0, **options)[0])


@pytest.mark.parametrize("sketch", ["uniform", "partition", "norm", "gaussian", "count"])
@pytest.mark.parametrize("method", ["rcgls", "ridge-sketch"])
def test_sketches(xp, sketch, method):
    A, b = problem(40, 11)
    result = ridge(
        xp.matrix(A), xp.vector(b), 9.0, method=method, sketch=sketch, block_size=5, tol=1e-4, rng=0
    )
    assert_solves(result, lapack(A, b, 9.0)[0], 1e-4)


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "lil", "dok", "dia"])
@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_sparse_formats(kernels, kind, layout, index):
    A, b = problem(30, 20)
    stored = getattr(sparse, f"{layout}_{kind}")(A)
    if layout in ("csr", "csc"):
        stored.indices, stored.indptr = stored.indices.astype(index), stored.indptr.astype(index)
    assert_solves(ridge(stored, b, 5.0, method="sweep"), lapack(A, b, 5.0)[0])


@pytest.mark.parametrize("method", METHODS)
def test_a_seed_fixes_the_answer(kernels, method):
    A, b = problem(60, 40)
    first, again = (quietly(A, b, method=method, block_size=4, max_epochs=4, rng=5) for _ in "12")
    np.testing.assert_array_equal(first.x, again.x)


@pytest.mark.parametrize("method", ["rcgls", "grcd", "rcgls-sparse", "ridge-sketch"])
def test_a_callback_does_not_change_the_iterates(kernels, method):
    A, b = problem(60, 20)
    options = {"method": method, "block_size": 4, "rng": 2}
    plain = quietly(A, b, tol=0, max_epochs=2.4, **options)
    assert plain.iterations == 12
    np.testing.assert_allclose(iterates(A, b, 1.0, 12, **options)[-1], plain.x, atol=1e-12)


def test_callback_sees_every_target_and_can_stop():
    A, b = graded(80, 30, 30)
    targets, states = np.column_stack([b, 0 * b, 0 * b, A[:, 0]]), []
    result = ridge(A, targets, 0.1, method="sweep", callback=states.append)
    assert [s.iteration for s in states] == list(range(1, result.iterations + 1))
    assert np.all(np.diff([s.epoch for s in states]) > 0)
    np.testing.assert_allclose(states[-1].x, result.x, atol=1e-12)
    assert error(states[0].x[:, 0], result.x[:, 0]) > 1e-3
    with pytest.warns(ConvergenceWarning, match="callback"):
        stopped = ridge(A, b, 0.1, method="cgls", callback=lambda s: s.iteration == 3)
    assert (stopped.status, stopped.iterations, stopped.converged) == (Status.STOPPED, 3, False)


@pytest.mark.parametrize("side", ["primal", "dual"])
def test_a_good_start_saves_epochs(side):
    A, b = graded(80, 60, 100)
    x = lapack(A, b, 0.01)[0]
    cold, warm = (ridge(A, b, 0.01, method="cgls", side=side, x0=x0) for x0 in (None, x))
    assert_solves(warm, x)
    assert warm.epochs < cold.epochs / 4


def test_auto_switches_when_sweeps_are_slow(iterative):
    A, b = graded(200, 100, 1e4)
    result = ridge(A, b, 1e-5, block_size=1)
    assert_solves(result, lapack(A, b, 1e-5)[0])
    assert result.plan.method == "whitened" and result.plan.switched_from == "sweep"
    assert result.epochs < 20


@pytest.mark.parametrize(
    ("row", "name"), [("count_sketch", "count-sketch"), ("cholesky32", "cholesky-float32")]
)
@pytest.mark.parametrize("shape", [(900, 70), (70, 900)])
@pytest.mark.parametrize(("condition", "alpha"), [(10, 1e-2), (1e6, 1e-7)])
def test_rough_factors_still_reach_tol(
    kernels, iterative, monkeypatch, row, name, shape, condition, alpha
):
    fallbacks = least_squares.EXACT if condition > 10 else []
    monkeypatch.setattr(least_squares, "FACTORS", [getattr(factors, row), *fallbacks])
    A, b = graded(*shape, condition)
    options = {"fit_intercept": True, "sample_weight": 1 + np.arange(len(A)) % 2}
    result = ridge(A, b, alpha, method="whitened", **options)
    assert_solves(result, lapack(A, b, alpha, **options)[0])
    assert condition > 10 or result.plan.preconditioner == name


def test_path_on_every_backend(xp):
    A, b = problem(40, 12, k=2)
    alphas = [0.1, 30.0, 0.0, 2.0, 2.0]
    results = ridge_path(xp.matrix(A), xp.vector(b), alphas, fit_intercept=True)
    for alpha, result in zip(alphas, results, strict=True):
        assert_solves(result, lapack(A, b, alpha, True)[0])


@pytest.mark.parametrize("shape", [(500, 300), (300, 900)])
@pytest.mark.parametrize(("method", "share"), [("auto", 0.4), ("sweep", 0.85)])
def test_path_shares_work(unfactored, shape, method, share):
    A, b = make_text_problem(*shape, words=70, rng=0)
    b, alphas = np.column_stack([b, np.arange(len(b)) % 7, 0 * b]), np.geomspace(100, 0.05, 20)
    path = ridge_path(A, b, alphas, method=method, rng=0)
    for alpha, result in zip(alphas[::3], path[::3], strict=True):
        assert error(result.x[:, :2], lapack(A, b[:, :2], alpha)[0]) <= result.error_bound <= 1e-6
    alone = sum(ridge(A, b, alpha, method=method, rng=0).epochs for alpha in alphas)
    assert sum(result.epochs for result in path) < share * alone


def test_tol_zero_runs_to_max_epochs():
    with pytest.warns(ConvergenceWarning, match="max_epochs"):
        result = lstsq(*problem(30, 5), method="cgls", tol=0, max_epochs=40)
    assert (result.iterations, result.status) == (40, Status.MAX_EPOCHS)


def test_summary_history_and_progress(capsys):
    result = ridge(*graded(80, 30, 30), 0.01, method="cgls", progress=True)
    assert "100%" in capsys.readouterr().err
    assert result.history[-1].epoch == result.epochs
    assert result.history[0].error > 1e-2 and result.history[-1].error < 1e-6
    lines = repr(result).splitlines()
    assert len(lines) == 4 and "converged (proven)" in lines[0] and "cgls, primal" in lines[3]
