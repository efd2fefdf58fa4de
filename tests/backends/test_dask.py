"""Row partitions, on Dask's local scheduler and on a loopback cluster of real processes."""

import os
import pickle
import signal
import time

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from dask.sizeof import sizeof
from distributed import Client, LocalCluster, wait
from scipy import sparse
from sklearn import linear_model

from benchmarks.cluster import counted, partitioned
from benchmarks.report import stored_bytes
from rcgls_backends.dask import tasks
from rcgls_gpu import ridge, ridge_path
from rcgls_gpu.datasets import make_text_problem
from rcgls_gpu.estimators import Ridge, RidgeClassifierCV

from ..helpers import assert_solves, graded, lapack, problem

UNEVEN = (0, 25, 1, 0, 34)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array, sparse.csc_matrix])
@pytest.mark.parametrize("method", ["auto", "sweep", "cgls", "whitened", "rcgls", "ridge-sketch"])
def test_uneven_and_empty_chunks(kind, method):
    (A, b), weights = problem(60, 12, k=2), np.arange(60) % 3
    options = {"fit_intercept": True, "sample_weight": da.from_array(weights, 7), "method": method}
    result = ridge(partitioned(kind(A), UNEVEN), da.from_array(b, 11), 30.0, **options)
    x, intercept = lapack(A, b, 30.0, True, weights)
    assert_solves(result, x)
    np.testing.assert_allclose(result.intercept, intercept, atol=1e-5)
    assert result.plan.backend == "dask (3 partitions)"


@pytest.mark.parametrize("method", ["auto", "sweep"])
def test_cupy_chunks(cupy, method):
    A, b = problem(60, 12)
    blocks = [
        da.from_delayed(dask.delayed(cupy.asarray)(part), part.shape, float)
        for part in np.split(A, 2)
    ]
    with dask.config.set(scheduler="synchronous"):
        result = ridge(da.concatenate(blocks), b, 30.0, method=method, fit_intercept=True)
    assert_solves(result, lapack(A, b, 30.0, True)[0])


@pytest.mark.parametrize("shape", [(60, 12), (20, 50)])
@pytest.mark.parametrize("factored", [True, False])
def test_a_path_down_to_the_shortest_x(request, shape, factored):
    if not factored:
        request.getfixturevalue("unfactored")
    (A, b), alphas = problem(*shape), [0.0, 5.0, 0.5]
    A[:, 1] = A[:, 0]
    results = ridge_path(da.from_array(A, (7, 5)), b, alphas, fit_intercept=True)
    for alpha, result in zip(alphas, results, strict=True):
        assert_solves(result, lapack(A, b, alpha, True)[0])


def test_estimators_predict_lazily():
    A, b = problem(60, 12, k=2)
    X = partitioned(sparse.csr_array(A), UNEVEN)
    for y in (b, b[:, 0]):
        predicted = Ridge().fit(X, da.from_array(y)).predict(X)
        assert isinstance(predicted, da.Array)
        np.testing.assert_allclose(predicted, linear_model.Ridge().fit(A, y).predict(A), atol=1e-6)
    model = RidgeClassifierCV().fit(X, b.argmax(axis=1))
    theirs = linear_model.RidgeClassifier(model.alpha_).fit(A, b.argmax(axis=1))
    assert model.cv_method_ == "5-fold" and np.array_equal(model.predict(X), theirs.predict(A))


def test_frames_and_filtered_arrays():
    frames = pytest.importorskip("dask.dataframe")
    A, b = problem(60, 4)
    X, kept = da.from_array(A, (7, 4)), A[:, 0] > 0
    assert_solves(ridge(X[X[:, 0] > 0], b[kept]), lapack(A[kept], b[kept], 1.0)[0])
    table = pd.DataFrame(A, columns=list("abcd")).assign(flag=kept, y=b)
    parts, truth = frames.from_pandas(table, 3), lapack(np.column_stack([A, kept]), b, 1.0, True)
    assert_solves(ridge(parts.drop(columns="y"), parts["y"], fit_intercept=True), truth[0])
    model = Ridge().fit(parts.drop(columns="y"), parts["y"])
    np.testing.assert_allclose(model.coef_, truth[0])
    assert model.feature_names_in_.tolist() == [*"abcd", "flag"]


@pytest.mark.parametrize("kind", [np.uint8, np.float32, sparse.csr_array])
def test_a_chunk_spills_at_its_own_size(kind):
    block = kind(np.random.default_rng(0).integers(0, 3, (2000, 50)).astype(float))
    chunk = tasks.Chunk(block, block.shape)
    tasks.call(tasks.normal, chunk, np.ones(2000), None, None, np.ones((50, 1)), None)
    tasks.call(tasks.squares, chunk, True, None)
    size = stored_bytes(block)
    assert 0.9 * size < len(pickle.dumps(chunk)) < 1.1 * size
    assert 0.9 * size < sizeof(chunk) < 1.1 * size


def test_refusals():
    A, b = problem(20, 4)
    X = da.from_array(A, (5, 4))
    with pytest.raises(ValueError, match="A contains NaN"):
        ridge(X * np.nan, b)
    with pytest.raises(ValueError, match="rebuild A"):
        ridge(X.map_blocks(lambda block: block[1:], dtype=float), b)


@pytest.mark.parametrize("partitions", [1, 2, 8])
def test_auto_takes_fewer_rounds_than_cgls_and_sends_short_vectors(unfactored, partitions):
    A, b = make_text_problem(6000, 300, words=20, rng=0)
    X = partitioned(A, partitions)
    (auto, ours), (cgls, theirs) = (counted(X, b, 1.0, method=m, rng=0) for m in ("auto", "cgls"))
    assert_solves(auto, lapack(A, b, 1.0)[0])
    assert ours.rounds < theirs.rounds <= cgls.epochs + 3
    assert theirs.bytes <= 2 * b.nbytes + theirs.rounds * partitions * 2 * 8 * 301


@pytest.fixture
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with LocalCluster(dashboard_address=None, **options) as cluster, Client(cluster) as client:
        yield client


def tasks_held(client):
    return len(client.cluster.scheduler.tasks)


@pytest.mark.slow
def test_a_lost_worker_costs_only_time(client):
    A, b = graded(400, 60, 30)
    X, workers = partitioned(A, 6).persist(), client.run(os.getpid)
    wait(X)

    def end_a_worker(state):
        if state.iteration == 5:
            holder = max(client.has_what().items(), key=lambda pair: len(pair[1]))[0]
            os.kill(workers.pop(holder), signal.SIGKILL)

    options = {"fit_intercept": True, "sample_weight": 1 + np.arange(400) % 2}
    result = ridge(X, b, 0.01, method="cgls", callback=end_a_worker, **options)
    assert len(workers) == 1 and result.iterations > 10
    assert_solves(result, lapack(A, b, 0.01, **options)[0])


@pytest.mark.slow
def test_nothing_grows_and_an_interrupt_releases_everything(client):
    (A, b), held = graded(400, 60, 1e3), []
    X = partitioned(A, 4)

    def watch(state):
        held.append(tasks_held(client))
        if state.iteration == 40:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as interrupted:
        ridge(X, b, 1e-6, method="cgls", sample_weight=np.ones(400), callback=watch)
    assert 0 < min(held[-10:]) <= max(held[:10]) and interrupted.traceback
    deadline = time.monotonic() + 30
    while tasks_held(client) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert tasks_held(client) == 0


@pytest.mark.parametrize("method", ["auto", "cgls", "whitened", "rcgls"])
def test_penalty_factors_and_complex_numbers(method):
    (A, b), factors = problem(60, 4), np.array([2.0, 1, 0, 5])
    result = ridge(da.from_array(A, (25, 4)), b, penalty_factor=factors, method=method)
    assert_solves(result, np.linalg.solve(A.T @ A + np.diag(factors), A.T @ b))
    Z = A + 1j * A[::-1]
    result = ridge(da.from_array(Z, (25, 4)), b, method=method)
    truth = np.linalg.solve(Z.conj().T @ Z + np.eye(4), Z.conj().T @ b)
    assert np.linalg.norm(result.x - truth) <= 1e-6 * np.linalg.norm(truth)


def test_a_well_conditioned_fit_is_one_round():
    (A, b), weights = problem(900, 12, k=2), 1.0 + np.arange(900) % 3
    options = {"fit_intercept": True, "sample_weight": weights}
    result, cluster = counted(da.from_array(A + 1e3, (100, 12)), b, 1.0, **options)
    assert_solves(result, lapack(A, b, 1.0, **options)[0])
    assert cluster.rounds == 1
