"""Block steps on CUDA: against the plain methods, as graphs, and within their budgets."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import lsqr
from scipy.stats import chisquare

from benchmarks import gpu
from rcgls_backends.cuda import graphs, runtime
from rcgls_backends.cuda.lines import PIECE_LENGTH
from rcgls_backends.dispatch import as_matrix
from rcgls_backends.interface.steps import Blocks
from rcgls_gpu import ridge
from rcgls_gpu._problems.design import Design
from rcgls_gpu.cli import _main
from rcgls_gpu.datasets import make_text_problem
from rcgls_gpu.methods._rcgls_fused import FusedRcgls
from rcgls_gpu.methods._rcgls_sparse import RcglsSparse
from rcgls_gpu.methods._sketches import Sampler
from rcgls_gpu.methods._sweep import Sweep
from rcgls_gpu.methods._sweep_fused import FusedSweep

from ..helpers import assert_solves, device_sparse, error, lapack, problem, quietly


def ridge_problem(A, b, side="primal", centred=True):
    matrix = as_matrix(A)
    space, rows = matrix.space, matrix.shape[0]
    weights, ones = space.asarray(1 + np.arange(rows) % 3), space.asarray(np.ones((rows, 1)))
    design = Design(matrix, weights, ones) if centred else Design(matrix, None, None)
    return design.problem(design.sides[side], np.full(b.shape[1], 0.5), space.asarray(b))


def state_of(method):
    return [method.space.to_host(x) for x in (method.z, method.residual, method.last_descent)]


def assert_same_state(ours, theirs, tolerance=1e-9):
    for found, expected in zip(state_of(ours), state_of(theirs), strict=True):
        assert error(found, expected) < tolerance


def drawn_blocks(stepper):
    bounds = stepper.blocks.bounds.get()
    return Blocks(stepper.blocks.columns[: bounds[-1]].get(), bounds, np.ones(bounds[-1]))


def assert_follows_algorithm_2(A, b, sketch, q, epochs, **options):
    plain, stored = (ridge_problem(M, b, **options) for M in (A, device_sparse(A)))

    def sampler():
        diagonal, rng = plain.side.diagonal + 0.5, np.random.default_rng(2)
        return Sampler(sketch(), len(diagonal), q, lambda: diagonal, False, rng)

    ours = FusedRcgls(stored, None, sampler(), "rcgls-sparse", False)
    theirs = RcglsSparse(plain, None, sampler())
    if sketch() == "uniform":  # The device draws these, so the plain method is given its blocks.
        theirs.sampler.blocks = lambda: drawn_blocks(ours.stepper)
    for _ in range(epochs):
        assert ours.advance(1.0, False) == theirs.advance(1.0, False)
    assert_same_state(ours, theirs)
    return ours.stepper


@pytest.mark.parametrize("side", ["primal", "dual"])
@pytest.mark.parametrize(("sketch", "q"), [("uniform", 7), ("partition", 60), ("norm", 25)])
def test_algorithm_2_on_text(cupy, side, sketch, q):
    """On text a direction fades within a few steps, and the paper's h + δq would cancel."""
    A, b = make_text_problem(400, 240, words=15, rng=0)
    stepper = assert_follows_algorithm_2(A, b[:, None], lambda: sketch, q, 2, side=side)
    assert stepper.workspace.replay.graph is not None


def test_algorithm_2_over_more_steps_than_its_history_holds(cupy):
    A, b = problem(900, 600, k=1, density=0.004)
    stepper = assert_follows_algorithm_2(A, b, lambda: "uniform", 1, 1, centred=False)
    assert 2 * stepper.workspace.longest_run < 600


class FavoursLongColumns:
    """Every block has column 0 or 1, and from the second epoch the blocks are wider."""

    def __init__(self):
        self.draws = 0

    def draw(self, size, block_size, rng):
        self.draws += 1
        others = rng.choice(size, block_size * (1 if self.draws <= 10 else 3))
        return np.append(self.draws % 2, others)


def test_algorithm_2_when_the_draws_outgrow_the_table_of_pieces(cupy):
    A, b = problem(6 * PIECE_LENGTH, 40, k=2, density=0.02)
    A[:, :2] = problem(len(A), 2, density=1)[0] / 7
    blocks = assert_follows_algorithm_2(A, b, FavoursLongColumns, 4, 3).blocks
    assert int(blocks.first_piece[blocks.bounds[-1]]) > len(blocks.pieces)


@pytest.mark.parametrize(
    ("store", "side", "centred", "size"),
    [
        ("sparse", "primal", False, 80),
        ("sparse", "dual", True, 80),
        ("sparse", "primal", True, 7),  # Too few columns to deflate.
        ("dense", "primal", True, 40),
    ],
)
def test_a_fused_sweep_has_the_iterates_of_a_plain_one(cupy, store, side, centred, size):
    """It runs past the memory's length, through a check and the loss of a target."""
    A, b = problem(90, size, k=3, density=0.3)
    A *= np.geomspace(1, 30, 90)[:, None]
    stored = device_sparse(A) if store == "sparse" else cupy.asarray(A)
    methods = [
        kind(ridge_problem(stored, b, side, centred), None, size // 3, False, rng)
        for kind, rng in [(FusedSweep, np.random.default_rng(0)), (Sweep, np.random.default_rng(0))]
    ]
    assert methods[0].search is not None
    for method in methods:
        for epoch in range(12 if size > 7 else 4):
            method.advance(1.0, False)
            if epoch == 0:
                method.step.forget(cupy.asarray([False, False, True]))
            if epoch == 1:
                method.keep(np.array([0, 2]))
                method.resume(method.problem.evaluate(method.z, True))
    assert_same_state(*methods, 1e-7)


@pytest.mark.parametrize("method", ["sweep", "rcgls"])
def test_steps_at_the_rounding_floor_stay_there(cupy, method):
    A, b = problem(60, 16, density=0.3)
    options = {"method": method, "block_size": 4, "tol": 0, "max_epochs": 150}
    assert error(quietly(device_sparse(A), b, 1.0, **options).x, lapack(A, b, 1.0)[0]) < 1e-13


# Draws.


def draw(cupy, size, count, width, seed=0):
    blocks = cupy.empty((count, width), np.int64)
    runtime.Kernel("draw_distinct")(blocks.size, seed, size, count, width, blocks)
    return blocks.get()


@pytest.mark.parametrize("size", [1, 2, 256, 257, 5000])
def test_a_block_of_every_coordinate_is_a_permutation(cupy, size):
    assert (np.sort(draw(cupy, size, 3, size)) == np.arange(size)).all()


@pytest.mark.parametrize("size", [5, 40])
def test_every_pair_of_coordinates_is_drawn_equally_often(cupy, size):
    first, second = draw(cupy, size, 20_000, 2).T
    counts = np.bincount(first * size + second, minlength=size**2).reshape(size, size)
    assert chisquare(counts[~np.eye(size, dtype=bool)]).pvalue > 1e-3


def test_draws_cover_a_huge_range_and_follow_the_seed(cupy):
    size = 3 * 2**32
    blocks = draw(cupy, size, 4, 2000)
    assert chisquare(np.bincount(blocks.ravel() * 48 // size, minlength=48)).pvalue > 1e-3
    assert (blocks == draw(cupy, size, 4, 2000)).all()
    assert len(np.union1d(blocks, draw(cupy, size, 4, 2000, seed=1))) == 2 * blocks.size


# Float32.


def swept_in_float32(stats):
    (name,) = {name for name in stats.kernels if "steps_finish" in name}
    return "steps_finishIf" in name


@pytest.mark.parametrize("side", ["primal", "dual"])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_sweep_in_float32_takes_no_more_iterations(stats, side, weighted):
    A, b = make_text_problem(300, 200, words=15, rng=0)
    A = A.astype("f4")
    options = {"method": "sweep", "side": side, "block_size": 50, "tol": 1e-5, "rng": 0}
    if weighted:
        options |= {"sample_weight": 1 + np.arange(300) % 3, "fit_intercept": True}
    found = ridge(device_sparse(A), b, 1.0, **options)
    assert swept_in_float32(stats)
    expected = ridge(A.toarray().astype(float), b, 1.0, **options | {"tol": 1e-10})
    assert_solves(found, expected.x, 1e-5)
    in_float64 = ridge(device_sparse(A.astype(float)), b, 1.0, **options)
    assert found.iterations <= in_float64.iterations + 1


@pytest.mark.parametrize("side", ["primal", "dual"])
@pytest.mark.parametrize(
    ("scale", "mean", "is_safe"),
    [(1e-5, 0, True), (1e4, 0, True), (1e-22, 0, False), (1e22, 0, False), (1, 1e4, False)],
)
def test_a_sweep_leaves_float32_where_it_would_overflow_or_cancel(
    stats, side, scale, mean, is_safe
):
    A, b = problem(300, 200, density=0.05)
    A[:, :3] += mean
    A, alpha = (scale * A).astype("f4"), 10.0 * scale**2
    options = {"method": "sweep", "side": side, "block_size": 20, "tol": 1e-5, "rng": 0}
    result = ridge(device_sparse(A), b, alpha, fit_intercept=True, **options)
    centred = A - A.mean(axis=0, dtype=float)
    assert_solves(result, lapack(centred, b - b.mean(axis=0), alpha)[0], 1e-5)
    assert swept_in_float32(stats) == is_safe


def test_products_read_every_kind_of_float32_exactly(cupy):
    tiny, huge = np.finfo("f4").smallest_normal, np.finfo("f4").max
    values = np.array([0, 1e-45, tiny / 2, tiny, 1 / 3, 1 + 2**-23, huge, np.inf], "f4")
    values = np.append(values, -values)
    places = np.arange(len(values) + 1)
    matrix = as_matrix(device_sparse(sparse.csr_array((values, places[:-1], places))))
    for product in (matrix.matmul, matrix.T.matmul):
        assert (product(cupy.ones((len(values), 1))).get()[:, 0] == values).all()


# Graphs.


def refuse_capture(self):
    with self._space.cupy.cuda.Stream(non_blocking=True) as stream:
        stream.begin_capture()
        try:
            stream.synchronize()  # This is illegal in a capture.
        finally:
            stream.end_capture()


def capture_twice(self):
    with self._space.cupy.cuda.Stream(non_blocking=True) as stream:
        stream.begin_capture()
        self._launch()
        self._launch()
        return stream.end_capture()


def capture_nothing(self):
    with self._space.cupy.cuda.Stream(non_blocking=True) as stream:
        stream.begin_capture()
        return stream.end_capture()


@pytest.mark.parametrize("method", ["sweep", "rcgls"])
@pytest.mark.parametrize("capture", [refuse_capture, capture_twice, capture_nothing])
def test_a_bad_graph_changes_no_iterate(stats, monkeypatch, method, capture):
    A, b = make_text_problem(200, 160, words=10, rng=0)
    options = {"method": method, "block_size": 8, "side": "primal", "max_epochs": 3}
    expected = quietly(device_sparse(A), b, **options).x.get()
    assert stats.graphs >= 6
    stats.reset()
    monkeypatch.setattr(graphs.Replay, "_capture", capture)
    assert error(quietly(device_sparse(A), b, **options).x, expected) < 1e-10
    assert stats.graphs <= 1


@pytest.mark.parametrize(
    ("capture", "fault"),
    [(refuse_capture, "capture failed"), (capture_nothing, "a replay differs")],
)
def test_doctor_reports_a_bad_graph(cupy, monkeypatch, capsys, capture, fault):
    monkeypatch.setattr(graphs.Replay, "_capture", capture)
    monkeypatch.setattr("rcgls_gpu.cli._doctor._storages", list)
    monkeypatch.setattr("rcgls_gpu.cli._doctor._SOLVES", {})
    assert _main(["doctor"]) == 1
    assert f"{'CUDA graphs':<36}FAILED: {fault}" in capsys.readouterr().out


@pytest.mark.parametrize("method", ["sweep", "rcgls-sparse"])
def test_graphs_run_on_the_callers_stream_and_device(stats, cupy, method):
    A, b = problem(80, 24, density=0.2)
    with cupy.cuda.Device(1), cupy.cuda.Stream(non_blocking=True):
        result = ridge(device_sparse(A), cupy.asarray(b), 20.0, method=method, block_size=4)
        assert_solves(result, lapack(A, b, 20.0)[0])
    assert stats.graphs


# Budgets.


def one_more_epoch(stats, A, b, **options):
    """Return the calls from the end of the second epoch's steps to the end of the third's."""
    stats.reset()
    quietly(A, b, 1e-2, tol=1e-12, max_epochs=3, **options)
    ends = [n for n, call in enumerate(stats.trace) if "_finish" in call.name]
    return stats.trace[ends[1] : ends[2]]


@pytest.mark.parametrize("method", ["sweep", "rcgls"])
def test_an_epochs_bytes_hardly_grow_with_its_steps(stats, unfactored, method):
    A = sparse.random_array((50_000, 2048), density=60_000 / 50_000 / 2048, format="csc", rng=0)
    stored, b = device_sparse(A), np.random.default_rng(0).standard_normal(50_000)
    few, many = (
        one_more_epoch(stats, stored, b, method=method, block_size=2048 // blocks)
        for blocks in (16, 256)
    )
    assert sum(call.bytes for call in many) <= 1.25 * sum(call.bytes for call in few)
    # The same of the steps alone, without the vector work that an epoch needs once.
    few, many = ([call.bytes for call in calls if call.in_graph] for calls in (few, many))
    assert 0 < sum(many) <= 1.5 * sum(few)


@pytest.mark.parametrize("method", ["sweep", "rcgls"])
@pytest.mark.parametrize("intercept", [False, True])
def test_calls_in_an_epoch_of_32_blocks(stats, unfactored, method, intercept):
    A, b = make_text_problem(600, 320, words=40, rng=0)
    options = {"method": method, "block_size": 10, "fit_intercept": intercept}
    calls = one_more_epoch(stats, device_sparse(A), b, **options)
    names = [call.name for call in calls if not call.in_graph]
    assert names.count("wait") == 1 and len(names) - 1 <= {"sweep": 20, "rcgls": 30}[method]


def test_an_epoch_of_rcgls_uploads_no_coordinates(stats, unfactored):
    A, b = make_text_problem(3000, 2000, words=10, rng=0)
    calls = one_more_epoch(stats, device_sparse(A), b, method="rcgls", block_size=250)
    assert sum(call.bytes for call in calls if call.name == "upload") < 200


def test_a_whole_solve_makes_fewer_calls_than_lsmr(stats, unfactored):
    A, b = make_text_problem(1000, 3000, words=20, rng=0)
    there = gpu.upload(A.astype("f4"), b.astype("f4"))
    truth = lsqr(A, b, damp=1.0, atol=1e-12, btol=1e-12)[0]
    stats.reset()
    assert_solves(ridge(*there, 1.0, tol=1e-4), truth, 1e-4)
    ours = stats.calls
    stats.reset()
    gpu.lsmr(*there, 1.0, 34)  # It takes this many on news20.
    assert ours <= 0.6 * stats.calls


@pytest.mark.parametrize(
    ("store", "method"), [("sparse", "sweep"), ("sparse", "rcgls"), ("dense", "sweep")]
)
def test_no_block_of_threads_gets_long_work(stats, cupy, store, method):
    """One column is full, so a kernel that left it or the rows to one block would show."""
    A, b = problem(40_000, 8, density=0.01)
    A[:, 0] = 1.0
    stored = device_sparse(sparse.csc_array(A)) if store == "sparse" else cupy.asarray(A)
    calls = one_more_epoch(stats, stored, b, method=method, block_size=2)
    steps = [call for call in calls if call.work]
    assert max(call.work.longest_thread for call in steps) < 40_000 / runtime.BLOCK


def test_ridge_sketch_needs_little_beside_a_second_layout(stats, unfactored):
    A = sparse.random_array((4000, 400), density=0.25, format="csr", dtype="f4", rng=0)
    stored, size = device_sparse(A), A.data.nbytes + A.indices.nbytes
    before = stats.live
    stats.reset()
    quietly(stored, np.ones(4000), method="ridge-sketch", block_size=25, max_epochs=0.1)
    assert stats.peak - before < 2.5 * size
