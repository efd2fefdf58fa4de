"""Each backend's kernels against the array API reference, on awkward sizes."""

import numpy as np
import pytest

from rcgls_backends.array_api.matrix import DenseMatrix
from rcgls_backends.cpu import schedule
from rcgls_backends.dispatch import as_matrix
from rcgls_backends.interface.operator import FusedSteps, FusedSweeps
from rcgls_backends.interface.space import Space
from rcgls_backends.interface.steps import Quadratic
from rcgls_backends.interface.view import View
from rcgls_gpu._problems.design import Design
from rcgls_gpu.methods._rcgls import Rcgls
from rcgls_gpu.methods._sketched import FusedRcgls
from rcgls_gpu.methods._sketches import Sampler
from rcgls_gpu.methods._sweep import plain_sweeper

#: Empty columns, a huge one, and lengths around a warp, a block and a chunk.
LENGTHS = [0, 1, 31, 32, 33, 0, 255, 256, 257, 2100, 2, 64, 0]


def awkward(dtype):
    rng = np.random.default_rng(0)
    A = np.zeros((2100, len(LENGTHS)), dtype)
    for j, length in enumerate(LENGTHS):
        A[rng.choice(2100, length, replace=False), j] = rng.standard_normal(length)
    return A


def outputs(matrix, k):
    space, (rows, size), rng = matrix.space, matrix.shape, np.random.default_rng(1)

    def draw(*shape):
        return space.asarray(rng.uniform(0.5, 1.5, shape))

    view = View(matrix, draw(rows), draw(size), draw(rows, 1), draw(size, 1))
    found = [
        matrix.matmul(draw(size, k)),
        *view.normal(draw(size, k), draw(rows, k)),
        view.accurate_matmul(draw(size, k)),
        matrix.column_squares(draw(rows)),
        view.dense_rows(slice(5, 11), space.dtype),
        matrix.columns(rng.permutation(size)[:4]).T.matmul(draw(rows, k)),
    ]
    xs = [draw(rows, k) for _ in range(9)]
    for count in (3, 9):
        found += [space.dots([(x, xs[0]) for x in xs[:count]])]
        found += [space.subtract(draw(rows, k), xs[:count], draw(count, k))]
    design = Design(matrix, draw(rows), space.zeros(rows, 1) + 1.0)
    problem = design.problem(design.sides["primal"], np.full(k, 2.0), draw(rows, k))
    for name in ("grcd", "rcgls"):
        sampler = Sampler("partition", size, size // 3, None, False, np.random.default_rng(2))
        if isinstance(matrix, FusedSteps):
            method = FusedRcgls(problem, None, sampler, name, False)
        else:
            method = Rcgls(problem, None, sampler, momentum=name == "rcgls")
        for budget in (0.5, 1.0, 1.0):
            method.advance(budget, False)
        found += [method.z, method.residual]
    return [space.to_host(part) for part in found]


def reference(A):
    return DenseMatrix(A, Space(np, "cpu"))


def assert_matches_reference(matrix, A, k):
    for ours, theirs in zip(outputs(matrix, k), outputs(reference(A), k), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-10 * np.abs(theirs).max())


@pytest.mark.parametrize(("dtype", "k"), [(np.float64, 1), (np.float32, 9)])
@pytest.mark.parametrize("transpose", [False, True])
def test_kernels_match_the_reference(xp, dtype, k, transpose):
    A = awkward(dtype)
    matrix = as_matrix(xp.matrix(A))
    assert_matches_reference(*((matrix.T, A.T) if transpose else (matrix, A)), k)


@pytest.mark.parametrize(("q", "k"), [(1, 1), (1, 5), (5, 1), (5, 3)])
def test_a_sweep_matches_the_reference(xp, monkeypatch, q, k):
    monkeypatch.setattr("rcgls_backends.cpu.threads.thread_limit", lambda: 1)
    monkeypatch.setattr(schedule, "shuffle", lambda *_: None)
    A, rng = awkward(float), np.random.default_rng(2)
    weights, low_rank, signs = rng.uniform(1, 2, 2100), rng.random((13, 2)) / 9, np.array([1, -1.0])
    vectors, moves = (rng.random((13, k)), rng.random((2100, k))), []
    monkeypatch.setattr(np.random, "default_rng", lambda _: InOrder())
    for matrix in (as_matrix(xp.matrix(A)), reference(A)):
        send = matrix.space.asarray
        side = Design(matrix, send(weights), None).sides["primal"]
        scale = side.B.view.row_scale
        diagonal = matrix.space.to_host(scale) ** 2 @ A**2 - low_rank**2 @ signs
        quadratic = Quadratic(scale, None, send(low_rank), signs, send(diagonal))
        fused = isinstance(matrix, FusedSweeps)
        sweep = matrix.sweeper(quadratic, q, 0) if fused else plain_sweeper(side, quadratic, q, 0)
        move = sweep(*map(send, vectors), np.full(k, 2.0), InOrder())
        moves.append([matrix.space.to_host(part) for part in move[:4]])
    for ours, theirs in zip(*moves, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-10)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("stored", [np.float64, np.uint8])
def test_centred_blocks_of_rows(kernels, order, stored):
    rng = np.random.default_rng(0)
    A, scale, mean = rng.integers(200, size=(30, 20)), rng.random(30), rng.random(20)
    view = View(as_matrix(A.astype(stored, order)), scale, None, np.ones((30, 1)), mean[:, None])
    B = scale[:, None] * (A - mean)
    for own, whole, dtype in [(view, B, np.float32), (view.T, B.T, np.float64)]:
        block = own.dense_rows(slice(3, 17), dtype)
        assert block.dtype == dtype
        np.testing.assert_allclose(block, whole[3:17], rtol=4 * np.finfo(dtype).eps)


class InOrder:
    permutation = staticmethod(np.arange)
    integers = staticmethod(int)


@pytest.mark.parametrize("count", [1, 2, 3, 5, 6, 7, 30])
@pytest.mark.parametrize("k", [1, 3, 7, 12])
def test_dense_products_with_few_lines(kernels, count, k):
    rng = np.random.default_rng(0)
    A, z, t, scale = (rng.random(shape) for shape in [(count, 70), (70, k), (count, k), count])
    matrix, r = as_matrix(A), t - scale[:, None] * (A @ z)
    found = [matrix.matmul(z), matrix.T.matmul(t), *View(matrix, scale).normal(z, t)]
    expected = [A @ z, A.T @ t, A.T @ (scale[:, None] * r), np.sum(r**2, axis=0)]
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-11)
