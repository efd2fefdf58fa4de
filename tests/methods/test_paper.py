"""The algorithms against the paper's formulas, written out here on their own."""

from itertools import product

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import lsqr

from rcgls_backends.dispatch import as_matrix
from rcgls_backends.interface.operator import LazySteps
from rcgls_gpu import Sketch, ridge
from rcgls_gpu._problems.design import Design
from rcgls_gpu.datasets import make_paper_problem, make_text_problem
from rcgls_gpu.methods._rcgls import Rcgls
from rcgls_gpu.methods._rcgls_fused import FusedRcgls
from rcgls_gpu.methods._rcgls_sparse import RcglsSparse
from rcgls_gpu.methods._sketches import Sampler

from ..helpers import assert_solves, error, iterates, lapack, load, problem, quietly


class Recorded:
    """A user's sketch, of coordinates or of a matrix, that keeps each S."""

    def __init__(self, kind):
        self.kind, self.drawn, self.rng = kind, [], np.random.default_rng(7)

    def draw(self, size, block_size, rng):
        indices = self.rng.choice(size, block_size, replace=False)
        gaussian = self.rng.standard_normal((size, block_size))
        self.drawn.append(gaussian if self.kind == "matrix" else np.eye(size)[:, indices])
        return gaussian if self.kind == "matrix" else indices


def algorithm_1(A, b, sketches, conjugate=True):
    x, p, xs = np.zeros(A.shape[1]), None, []
    for S in sketches:
        w = S.T @ (A.T @ (b - A @ x))
        tau = -(A @ S @ w) @ (A @ p) / np.sum((A @ p) ** 2) if conjugate and xs else 0
        p = S @ w + (tau * p if xs else 0)
        x = x + w @ w / np.sum((A @ p) ** 2) * p
        xs.append(x)
    return np.array(xs)


@pytest.mark.parametrize(
    ("kind", "method"),
    [*product(["coordinates", "matrix"], ["rcgls", "grcd"]), ("coordinates", "rcgls-sparse")],
)
@pytest.mark.parametrize("side", ["primal", "dual"])
def test_ridge_options_are_algorithm_1_on_the_augmented_system(xp, kind, method, side):
    (A, b), alpha, sketch = problem(20, 14), 0.3, Recorded(kind)
    assert isinstance(sketch, Sketch)
    options = {"method": method, "side": side, "sketch": sketch, "block_size": 3}
    ours = iterates(xp.matrix(A), xp.vector(b), alpha, 15, **options)
    root, sketches = alpha**0.5, sketch.drawn[:15]
    if side == "primal":
        V = np.vstack([A, -root * np.eye(14)])
        theirs = algorithm_1(V, np.append(b, np.zeros(14)), sketches, method != "grcd")
    else:
        U = np.vstack([root * np.eye(20), A.T])
        theirs = algorithm_1(U, np.append(b, np.zeros(14)), sketches, method != "grcd") @ A / root
    np.testing.assert_allclose(ours, theirs, atol=1e-11)


@pytest.mark.parametrize("method", ["rcgls", "rcgls-sparse", "cgls"])
def test_the_identity_sketch_gives_cgls(kernels, method):
    """LSQR has the same iterates as CGLS."""
    A, b = problem(50, 20)
    theirs = [lsqr(A, b, iter_lim=k, atol=0, btol=0)[0] for k in range(1, 9)]
    np.testing.assert_allclose(
        iterates(A, b, 0, 8, method=method, block_size=20), theirs, atol=1e-11
    )


def test_directions_are_conjugate_and_each_step_minimises_over_its_plane(kernels):
    (A, b), sketch = problem(50, 20), Recorded("coordinates")
    xs = np.vstack(
        [np.zeros(20), iterates(A, b, 0, 25, method="rcgls", sketch=sketch, block_size=4)]
    )
    moves = np.diff(xs, axis=0)
    images = moves @ A.T / np.linalg.norm(moves @ A.T, axis=1)[:, None]
    assert np.abs(np.sum(images[1:] * images[:-1], axis=1)).max() < 1e-10
    for k in range(1, 25):
        S, residual = sketch.drawn[k], b - A @ xs[k]
        plane = np.column_stack([S @ S.T @ A.T @ residual, moves[k - 1]])
        best = xs[k] + plane @ np.linalg.lstsq(A @ plane, residual)[0]
        np.testing.assert_allclose(xs[k + 1], best, atol=1e-10)


@pytest.mark.parametrize("sketch", ["uniform", "norm"])
def test_grcd_on_one_coordinate_is_coordinate_descent(kernels, sketch):
    A, b = problem(40, 30)
    A[:, :10] *= 3
    xs = np.vstack(
        [np.zeros(30), iterates(A, b, 0, 400, method="grcd", sketch=sketch, block_size=1, rng=0)]
    )
    chosen = []
    for x, move in zip(xs, np.diff(xs, axis=0), strict=False):
        i = np.argmax(np.abs(move))
        if abs(move[i]) > 1e-12:
            expected = np.eye(30)[i] * (A[:, i] @ (b - A @ x)) / (A[:, i] @ A[:, i])
            np.testing.assert_allclose(move, expected, atol=1e-12)
            chosen.append(i)
    share = np.sum(A[:, :10] ** 2) / np.sum(A**2) if sketch == "norm" else 1 / 3
    assert np.mean(np.less(chosen, 10)) == pytest.approx(share, abs=0.08)


def test_the_mean_error_obeys_the_theorem(kernels):
    A, b = problem(60, 6, density=1)
    x = lapack(A, b, 0)[0]
    rate = 1 - np.linalg.svd(A, compute_uv=False)[-1] ** 2 / np.sum(A**2)
    runs = [
        iterates(A, b, 0, 20, method="rcgls", sketch="norm", block_size=1, rng=s)
        for s in range(150)
    ]
    mean = np.mean(np.sum(((runs - x) @ A.T) ** 2, axis=2), axis=0) / np.sum((A @ x) ** 2)
    assert np.all(mean <= rate ** np.arange(1, 21)) and rate**20 < 0.2


@pytest.mark.parametrize(
    ("q", "epochs"), [(4, (115, 178)), (32, (108, 292)), (64, (114, 509)), (128, (26, 765))]
)
def test_step_counts_match_an_independent_implementation(q, epochs):
    A, b = make_paper_problem(1024, 128, rng=0)
    truth = lapack(A, b, 0.005)[0]

    def is_close(state):
        return bool(error(state.x, truth) < 1e-5)

    for method, expected in zip(("rcgls", "grcd"), epochs, strict=True):
        options = {"method": method, "block_size": q, "callback": is_close, "max_epochs": 5000}
        steps = quietly(A, b, 0.005, tol=0, **options).iterations
        assert steps * q / 128 == pytest.approx(expected, rel=0.25)


def test_ridge_sketch_solves_each_block_and_adds_momentum(xp):
    (A, b), sketch = problem(30, 12), Recorded("coordinates")
    ours = iterates(
        xp.matrix(A), xp.vector(b), 0.5, 20, method="ridge-sketch", sketch=sketch, block_size=4
    )
    H, x, before = A.T @ A + 0.5 * np.eye(12), np.zeros(12), np.zeros(12)
    for k, S in enumerate(sketch.drawn[:20]):
        step = S @ np.linalg.solve(S.T @ H @ S, S.T @ (A.T @ b - H @ x))
        x, before = x + step + min(0.5, 1 - 1.005 / (0.005 * k + 1)) * (x - before), x
        np.testing.assert_allclose(ours[k], x, atol=1e-10)


def generated(kind):
    """Return sparse data whose blocks seldom share a row, often do, or always do."""
    if kind == "text":
        A = make_text_problem(150, 90, words=12, rng=0)[0].toarray()
    elif kind == "scattered":
        A = problem(400, 90, density=0.01)[0]
    else:  # Lines too long for one warp, beside empty ones.
        A = problem(700, 90, density=0.02)[0]
        A[:, :6], A[:, 6:12] = problem(700, 6, density=0.9)[0] / 5, 0
    return A, np.random.default_rng(1).standard_normal((len(A), 2))


def after_three_epochs(method):
    """Stop once within an epoch, and drop the first target on the way."""
    method.advance(0.4, False)
    method.advance(1.0, False)
    method.keep(np.array([1]))
    method.advance(2.0, False)
    method.advance(1.0, False)
    return [method.space.to_host(x) for x in (method.z, method.residual, method.last_descent)]


def weighted_and_centred(A, b, side):
    matrix = as_matrix(A)
    space, rows = matrix.space, matrix.shape[0]
    weights, ones = space.asarray(1 + np.arange(rows) % 3), space.asarray(np.ones((rows, 1)))
    design = Design(matrix, weights, ones)
    return design.problem(design.sides[side], np.full(2, 0.5), space.asarray(b))


@pytest.mark.parametrize(
    ("kind", "side", "sketch", "q"),
    [
        ("scattered", "primal", "uniform", 2),
        ("text", "dual", "norm", 9),
        ("long lines", "primal", "partition", 20),
    ],
)
def test_every_form_of_algorithm_2_has_the_iterates_of_algorithm_1(
    xp, monkeypatch, kind, side, sketch, q
):
    # All forms must get the same blocks, so a device may not draw its own.
    monkeypatch.setattr("rcgls_gpu.methods._rcgls_fused.DrawingStepper", type(None))
    A, b = generated(kind)
    plain, stored = (weighted_and_centred(M, b, side) for M in (A, xp.matrix(A)))

    def sampler():
        diagonal, rng = plain.side.diagonal + 0.5, np.random.default_rng(2)
        return Sampler(sketch, len(diagonal), q, lambda: diagonal, False, rng)

    algorithm_2 = after_three_epochs(RcglsSparse(plain, None, sampler()))
    others = [Rcgls(plain, None, sampler(), momentum=True)]
    if isinstance(stored.side.matrix, LazySteps):
        others.append(FusedRcgls(stored, None, sampler(), "rcgls-sparse", False))
    for method in others:
        for ours, theirs in zip(after_three_epochs(method), algorithm_2, strict=True):
            assert error(ours, theirs) < 1e-9


@pytest.mark.parametrize("name", ["protein.mat", "well1033.mtx"])
def test_algorithm_2_follows_algorithm_1(data, name):
    """At q = 50 on protein, rcgls itself magnifies rounding errors past 1e-8."""
    A, b = load(data, name)
    for (alpha, side), q in product([(0, "primal"), (0.05, "primal"), (0.05, "dual")], [1, 8, 25]):
        size = A.shape[side == "primal"]
        options = {"side": side, "block_size": q, "rng": 1, "tol": 0, "max_epochs": 250 * q / size}
        plain, lazy = (quietly(A, b, alpha, method=m, **options) for m in ("rcgls", "rcgls-sparse"))
        assert lazy.iterations == 250 and error(lazy.x, plain.x) < 1e-8


def test_algorithm_2_converges_over_a_long_run():
    A = sparse.random_array((3000, 1000), density=0.004, format="csc", rng=0)
    b = np.random.default_rng(0).standard_normal(3000)
    result = ridge(A, b, 0.05, method="rcgls-sparse", block_size=4, tol=1e-10, fit_intercept=True)
    assert result.iterations > 20_000
    assert_solves(result, lapack(A, b, 0.05, True)[0], 1e-10)


@pytest.mark.parametrize("shape", [(90, 40), (40, 90)])
def test_the_synthetic_problem(shape):
    (A, b), clean = make_paper_problem(*shape, rng=3), make_paper_problem(*shape, noise=0, rng=3)[1]
    assert np.linalg.svd(A, compute_uv=False)[[0, -1]] == pytest.approx([1, 1e-4])
    assert error(b, clean) == pytest.approx(0.1)
