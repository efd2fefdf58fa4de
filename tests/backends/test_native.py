"""Every build of every C++ kernel against NumPy and SciPy.

The wheels' workflow runs this file alone, so it uses nothing else from the tests.
`test_kernels.py` and `methods/test_paper.py` hold the block steps to the solvers' plain versions.
"""

import math
import sys
import threading
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from rcgls_backends.cpu import compressed, kernels, threads
from rcgls_backends.cpu.compressed import Structure
from rcgls_backends.cpu.space import CpuSpace
from rcgls_backends.cpu.storage import store
from rcgls_backends.interface.space import Space
from rcgls_backends.interface.steps import Quadratic
from rcgls_backends.interface.view import View

SPARSE = [
    f"{layout} {dtype} {index}"
    for layout in ("csr", "csc")
    for dtype in ("float32", "float64")
    for index in ("int32", "int64")
]
DENSE = [
    *(f"{order} {dtype}" for order in "CF" for dtype in ("float64", "float32", "uint8", "int16")),
    *(f"strided {dtype}" for dtype in ("float64", "int8", "uint16", "int32", "uint32", "uint64")),
    "reversed int64",
]


@pytest.fixture(autouse=True, params=sorted({"baseline", kernels.build, *kernels.usable_builds()}))
def native(request, monkeypatch):
    """Each build in turn, on three threads. A missing baseline is a failure."""
    module = kernels.load(request.param)
    monkeypatch.setattr(kernels, "native", module)
    monkeypatch.setattr(threads, "GRAIN", 50)
    monkeypatch.setattr(threads, "thread_limit", lambda: 3)
    return module


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def entries(rng, shape=(83, 45)):
    """Return small whole numbers, in lines of every length from empty to full."""
    density = np.outer(np.linspace(0, 1.4, shape[0]), np.linspace(0, 1.4, shape[1]))
    return rng.integers(1, 9, shape) * (rng.random(shape) < density) * 1.0


def stored(A, kind):
    layout, dtype, *index = kind.split()
    if index:
        matrix = sparse.csr_array(A.astype(dtype)).asformat(layout)
        matrix.indices = matrix.indices.astype(index[0])
        matrix.indptr = matrix.indptr.astype(index[0])
        return store(matrix)
    if layout == "strided":
        return store(np.repeat(A, 2, axis=1).astype(dtype)[:, ::2])
    if layout == "reversed":
        return store(A[::-1, ::-1].astype(dtype, order="C")[::-1, ::-1])
    return store(A.astype(dtype, order=layout))


def unsorted(A):
    """Return a CSR matrix whose rows run backwards."""
    flipped = sparse.csr_array(A[:, ::-1])
    indices = A.shape[1] - 1 - flipped.indices
    return sparse.csr_array((flipped.data, indices, flipped.indptr), shape=A.shape)


@pytest.mark.parametrize("kind", SPARSE + DENSE)
def test_products_and_squares(rng, kind):
    A = entries(rng)
    for matrix, M in [(stored(A, kind), A), (stored(A, kind).T, A.T)]:
        scale = rng.random(len(M))
        assert_allclose(matrix.column_squares(None), np.sum(M**2, axis=0))
        assert_allclose(matrix.column_squares(scale), scale @ M**2, rtol=1e-13)
        for k in (1, 3, 8, 11, 38):
            z, t = rng.random((M.shape[1], k)), rng.random((len(M), k))
            assert_allclose(matrix.matmul(z), M @ z, rtol=1e-13)
            assert_allclose(View(matrix).gram_product(z), M.T @ M @ z, rtol=1e-13)
            u, v = rng.random((len(M), 1)), rng.random((M.shape[1], 1))
            B = scale[:, None] * (M - u @ v.T)
            product, squares = View(matrix, scale, None, u, v).normal(z, t)
            assert_allclose(product, B.T @ (t - B @ z), atol=1e-9)
            assert_allclose(squares, np.sum((t - B @ z) ** 2, axis=0), rtol=1e-13)


@pytest.mark.parametrize("kind", ["csr float64 int32", "csc float32 int64", "C float64", "F uint8"])
def test_compensated_products_survive_cancellation(rng, kind):
    A = rng.uniform(1, 200, (3, 301)).astype(kind.split()[1]).astype(float)
    v = rng.standard_normal(301)
    v -= np.linalg.pinv(A) @ (A @ v)
    exact = [
        float(sum(Fraction(a) * Fraction(x) for a, x in zip(row, v, strict=True))) for row in A
    ]
    assert np.abs(A @ v / exact - 1).max() > 1e-3
    assert_allclose(stored(A, kind).accurate_matmul(v[:, None])[:, 0], exact, rtol=1e-10)


@pytest.mark.parametrize("kind", ["C float64", "F float32", "F uint8", "strided int32"])
def test_centred_blocks_sketches_and_chosen_columns(rng, kind):
    A = entries(rng)
    matrix, down, across = stored(A, kind), tuple(rng.random((2, 20))), tuple(rng.random((2, 45)))
    centred = (A[7:27] - np.outer(down[0], across[0])) * np.outer(down[1], across[1])
    for dtype in (np.float32, np.float64):
        block = matrix.adjusted_rows(slice(7, 27), down, across, dtype)
        assert_allclose(block, centred, atol=20 * np.finfo(dtype).eps)

        for scale in (None, rng.random(83)):
            arguments = matrix.array, across[0], scale
            expected = Space(np, "cpu").shifted(*arguments, np.float64)
            assert_array_equal(matrix.space.shifted(*arguments, dtype), expected.astype(dtype))

    buckets, weights = rng.integers(10, size=83), rng.random(83)
    sketch = (buckets == np.arange(10)[:, None]) * weights
    assert_allclose(matrix.count_sketch(buckets, weights, 10).array, sketch @ A, rtol=1e-6)

    chosen, w = rng.permutation(45)[:13], rng.random((13, 2))
    assert_allclose(matrix.columns(chosen).matmul(w), A[:, chosen] @ w, rtol=1e-13)


@pytest.mark.parametrize("size", [45, 750])
@pytest.mark.parametrize("kind", [*SPARSE, "unsorted"])
def test_sparse_gram(rng, kind, size):
    A, weights = entries(rng, (40, size)), rng.random(40)
    matrix = store(unsorted(A)) if kind == "unsorted" else stored(A, kind)
    assert_array_equal(matrix.sparse_gram(None), np.triu(A.T @ A))
    assert_allclose(matrix.sparse_gram(weights), np.triu(A.T * weights @ A), rtol=1e-13)


@pytest.mark.parametrize("kind", SPARSE[:4])
def test_counts_transposes_and_shortened_copies(rng, kind):
    A = entries(rng) * (rng.random((83, 45)) < 0.1)
    lines, counts = stored(A, kind).stores[0], np.count_nonzero(A, axis=0)
    assert_array_equal(compressed.index_counts(lines), counts)
    for dtype in (None, np.float32):
        other = compressed.as_csr(compressed.transposed(lines, dtype))
        assert other.has_canonical_format
        assert_array_equal(other.toarray(), A.T)
    short = compressed.as_csr(compressed.shortened(lines, counts)).toarray()
    assert 1 in counts and short.shape[1] == np.sum(counts > 1) + 83
    assert_allclose(short @ short.T, A @ A.T, rtol=1e-6)


@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize(
    ("last_line", "expected"),
    [
        ([0, 3, 4], Structure.SORTED),
        ([3, 0, 4], Structure.UNSORTED),
        ([3, 3, 4], Structure.REPEATED),
        ([3, 0, 3], Structure.REPEATED),
        ([0, 3, 5], Structure.OUT_OF_RANGE),
        ([-1, 3, 4], Structure.OUT_OF_RANGE),
    ],
)
def test_the_structure_of_lines(index, last_line, expected):
    indices, indptr = np.array([1, 4, 4, *last_line], index), np.array([0, 0, 2, 3, 3, 6], index)
    lines = compressed.compressed_lines(np.ones(6), indices, indptr, 5, CpuSpace())
    assert compressed.structure(lines) == expected


@pytest.mark.parametrize("k", [1, 3, 12])
@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("kind", [*SPARSE[4:], "F float64", "F float32", "F uint8", "F int16"])
def test_a_sweep_is_gauss_seidel(rng, monkeypatch, kind, bounded, k):
    A, rows, columns = entries(rng), rng.uniform(1, 2, 83), rng.uniform(1, 2, 45)
    N, L, signs = rows[:, None] * A * columns, rng.random((45, 2)) / 2, np.array([1.0, -1.0])
    G, alphas = N.T @ N - L * signs @ L.T, rng.uniform(1, 2, k)
    offset, residual = rng.standard_normal((45, k)), rng.standard_normal((83, k))
    lower = -0.01 * rng.random((45, k)) if bounded else None
    order = np.concatenate([rng.permutation(45), [44, 44, 7, 3]])

    descent, delta = offset + N.T @ residual, np.zeros((45, k))
    for j in order:
        delta[j] += (descent[j] - G[j] @ delta - alphas * delta[j]) / (G[j, j] + alphas)
        if bounded:
            delta[j] = np.maximum(delta[j], lower[j])

    sweeper = stored(A, kind).sweeper(Quadratic(rows, columns, L, signs, np.diag(G)), 1, 0)
    monkeypatch.setattr(sweeper.schedule, "shares", lambda *_: ([order], 1.0))
    move = sweeper.bounded(offset, residual, alphas, rng, lower)
    assert_allclose(move.delta, delta, atol=1e-12)
    assert_allclose(move.product, N @ delta, atol=1e-12)
    if not bounded:
        assert_allclose(move.slope, np.sum(delta * descent, axis=0), rtol=1e-11)


def test_the_order_of_a_sweep(rng, native):
    order = np.empty(10, np.int64)
    native.concatenate_runs(np.array([6, -2, 2]), 4, order)
    assert order.tolist() == [6, 7, 8, 9, 0, 1, 2, 3, 4, 5]
    native.shuffle(order, 1, 4)
    assert [set(order[i : i + 4]) for i in (0, 4, 8)] == [{6, 7, 8, 9}, {0, 1, 2, 3}, {4, 5}]

    lines, work, skip = rng.permutation(50), rng.random(50), rng.random(50) < 0.2
    goals, order, cuts = np.array([3.0, 9, 99]), np.empty(50, np.int64), np.empty(3, np.int64)
    kept = lines[~skip[lines]]
    assert_array_equal(order[: native.split_order(lines, work, skip, goals, order, cuts)], kept)
    assert_array_equal(cuts, np.minimum(np.searchsorted(work[kept].cumsum(), goals) + 1, len(kept)))

    for k in (1, 3):
        recent, delta = work.copy(), rng.random((50, k))
        decrease = (work + 2) * np.sum(delta**2, axis=1)
        native.update_recent_decrease(recent, work, 2.0, delta)
        assert_allclose(recent, (work + decrease / decrease.sum()) / 2, rtol=1e-13)


@pytest.mark.parametrize("length", [0, 1, 7, 1031])
@pytest.mark.parametrize("k", [1, 3, 300])
@pytest.mark.parametrize("order", "CF")
def test_vector_operations_match_the_plain_ones_and_overwrite(rng, length, k, order):
    ours, plain = CpuSpace(), Space(np, "cpu")
    y, *xs = (np.asarray(rng.random((length, k)), order=order) for _ in range(8))
    column, short = rng.random((length, 1)), rng.random((5, k))
    pairs = [*((x, y) for x in xs), (short, short), (column, y), (y, xs[0])]
    assert_allclose(ours.dots(pairs), plain.dots(pairs), rtol=1e-13)

    for some in ([], xs[:1], xs[:3], [*xs[:2], column, *xs]):
        amounts, own = -rng.random((len(some), k)), y.copy(order)
        assert ours.subtract(own, some, amounts) is own
        assert_allclose(own, plain.subtract(y, some, amounts), rtol=1e-13)
    for basis in (column, rng.random((length, 4))):
        amounts, own = -rng.random((basis.shape[1], k)), y.copy(order)
        assert_allclose(ours.transposed_product(basis, y), basis.T @ y, rtol=1e-13)
        assert ours.subtract_product(own, basis, amounts) is own
        assert_allclose(own, y - basis @ amounts, rtol=1e-13)


def test_a_read_only_vector_is_not_overwritten():
    y = np.broadcast_to(np.ones((5, 1)), (5, 1))
    assert_array_equal(CpuSpace().subtract(y, [y], np.full((1, 1), 3.0)), -2 * np.ones((5, 1)))
    assert_array_equal(y, 1)


def test_the_exponential(rng):
    exp = CpuSpace().exponential(1)
    x = rng.uniform(-708, 709, (30, 31))
    x[::2] /= 700
    assert_allclose(exp(x.copy()), np.vectorize(math.exp)(x), rtol=4e-16)
    edges = exp(np.array([np.nan, -np.inf, -1e300, -750, 0, 1e300]))
    assert_array_equal(edges, [np.nan, 0, 0, 0, 1, np.inf])


@pytest.mark.parametrize("kind", ["csr float64 int32", "C float64", "F float32"])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_values_that_are_not_finite_reach_the_squares(rng, kind, bad):
    A = entries(rng)
    A[80, 40] = bad
    assert np.flatnonzero(~np.isfinite(stored(A, kind).column_squares(None))).tolist() == [40]


def test_sums_do_not_depend_on_where_an_array_lies(rng):
    A, x, found = rng.random((9, 1003)), rng.random((1003, 1)), set()
    for offset in range(8):
        moved_A, moved_x = (
            np.append(np.zeros(offset), array)[offset:].reshape(array.shape) for array in (A, x)
        )
        matrix = store(moved_A)
        sums = matrix.matmul(moved_x), matrix.T.column_squares(None), matrix.space.dot(x, moved_x)
        found.add(b"".join(part.tobytes() for part in sums))
    assert len(found) == 1


def test_a_kernel_releases_the_interpreter_lock(native):
    """With switching all but off, the other thread can run only while a kernel lets it."""
    A, x, out = np.ones((300, 300)), np.ones((300, 1)), np.empty((300, 1))
    go, ran, interval = threading.Event(), [], sys.getswitchinterval()
    other = threading.Thread(target=lambda: ran.append(go.wait()))
    other.start()
    sys.setswitchinterval(1000)
    try:
        go.set()
        for _ in range(100_000):
            native.gather(A, 0, 300, x, out)
            if ran:
                break
        assert ran
    finally:
        sys.setswitchinterval(interval)
        other.join()
