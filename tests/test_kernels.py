"""Each backend's kernels against the array API reference, on awkward sizes."""

import numpy as np
import pytest

from rcgls_backends import as_matrix
from rcgls_backends.array_api.matrix import DenseMatrix
from rcgls_backends.array_api.space import Space
from rcgls_backends.cpu import schedule
from rcgls_backends.protocol import Blocks, Quadratic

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

    signs, order = np.array([1.0, -1.0]), rng.permutation(size)
    quadratic = Quadratic(draw(rows), draw(size), 2.0, draw(size, 2) / size, signs, draw(size))
    found = [
        matrix.matmul(draw(size, k)),
        *matrix.normal(draw(size, k), draw(rows, k), draw(rows)),
        matrix.column_squares(draw(rows)),
        matrix.dense_rows(5, 11),
        matrix.columns(order[:4]).T.matmul(draw(rows, k)),
    ]
    xs = [draw(rows, k) for _ in range(9)]
    for count in (3, 9):
        found += [space.dots(xs[:count], draw(rows, k))]
        found += [space.subtract(draw(rows, k), xs[:count], draw(count, k))]
    for momentum in (False, True):
        stepper = matrix.stepper(quadratic, momentum)
        stepper.load(Blocks(order, np.array([0, 1, 5, size]), rng.uniform(0.5, 1.5, size)))
        for blocks in ([2, 0], [1]):
            found += stepper.run(np.array(blocks), draw(size, k), draw(rows, k))[:4]
    return [space.to_host(part) for part in found]


def assert_matches_reference(matrix, A, k):
    reference = DenseMatrix(A, Space(np, "cpu", np.dtype(float)))
    for ours, theirs in zip(outputs(matrix, k), outputs(reference, k), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-10 * np.abs(theirs).max())


@pytest.mark.parametrize(("dtype", "k"), [(np.float64, 1), (np.float32, 9)])
@pytest.mark.parametrize("transpose", [False, True])
def test_kernels_match_the_reference(xp, dtype, k, transpose):
    A = awkward(dtype)
    matrix = as_matrix(xp.matrix(A))
    assert_matches_reference(*((matrix.T, A.T) if transpose else (matrix, A)), k)


@pytest.mark.parametrize("k", [1, 5])
def test_a_coordinate_sweep_matches_the_reference(xp, monkeypatch, k):
    monkeypatch.setattr("rcgls_backends.cpu.threads.thread_limit", lambda: 1)
    A, rng = awkward(float), np.random.default_rng(2)
    low_rank, vectors = rng.random((13, 1)) / 9, (rng.random((13, k)), rng.random((2100, k)))
    gains = 1 / (np.sum(A**2, axis=0) + 2 - low_rank[:, 0] ** 2)
    moves = []
    for matrix in (as_matrix(xp.matrix(A)), DenseMatrix(A, Space(np, "cpu", np.dtype(float)))):
        send = matrix.space.asarray
        quadratic = Quadratic(None, None, 2.0, send(low_rank), np.ones(1), send(gains))
        with monkeypatch.context() as patch:
            patch.setattr(np.random, "default_rng", lambda _: InOrder())
            patch.setattr(schedule, "shuffle", lambda *_: None)
            move = matrix.sweeper(quadratic, 1, 0)(*map(send, vectors), InOrder())
        moves.append([matrix.space.to_host(part) for part in move[:4]])
    for ours, theirs in zip(*moves, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-10)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("stored", [np.float64, np.uint8])
def test_centred_blocks_of_rows(kernels, order, stored):
    rng = np.random.default_rng(0)
    A, scale, mean = rng.integers(200, size=(30, 20)), rng.random(30), rng.random(20)
    view, B = as_matrix(A.astype(stored, order)).view(scale, mean), scale[:, None] * (A - mean)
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
    found = [matrix.matmul(z), matrix.T.matmul(t), *matrix.normal(z, t, scale)]
    for ours, theirs in zip(found, [A @ z, A.T @ t, r, A.T @ (scale[:, None] * r)], strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-11)
