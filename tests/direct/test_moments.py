"""Moments against extended precision, and the CPU's fused products against the plain ones."""

import numpy as np
import pytest

from rcgls_backends.cpu.space import CpuSpace
from rcgls_backends.dispatch import as_matrix
from rcgls_backends.interface.space import Space
from rcgls_gpu._direct.data import Data
from rcgls_gpu._direct.moments import merged, moments_of
from rcgls_gpu._problems.targets import Targets


def moments(X, Y, weights):
    matrix = as_matrix(X)
    return moments_of(Data(matrix, Targets(Y, matrix.space), weights), np.float64)


@pytest.mark.parametrize("size", [4, 260])
@pytest.mark.parametrize("parts", [1, 2, 37])
def test_merged_parts_are_within_their_stated_rounding(size, parts):
    """The first column is sorted timestamps, and the second is constant."""
    rng = np.random.default_rng(0)
    X, Y = rng.standard_normal((3000, size)), 1e9 + rng.standard_normal((3000, 2))
    X[:, 0], X[:, 1] = 1.7e15 + np.sort(rng.integers(10**6, size=3000)), 19.99
    weights = rng.lognormal(0, 3, 3000) * (np.arange(3000) % 7 > 0)
    pieces = np.array_split(np.arange(3000), parts)
    found = merged([moments(X[rows], Y[rows], weights[rows]) for rows in pieces])

    shares = np.longdouble(weights) / np.sum(np.longdouble(weights))
    columns = np.longdouble(np.hstack([X[:, :4] - X[1, :4], Y - Y[1]]))  # These shifts are exact.
    columns -= shares @ columns
    exact = columns.T * weights @ columns
    sizes = np.sqrt(np.append(found.magnitudes[:4], found.target_magnitudes))
    allowed = found.roundoffs * 2.0**-53 * np.outer(sizes, sizes)
    assert np.all(abs(np.hstack([found.gram[:4, :4], found.cross[:4]]) - exact[:4]) <= allowed[:4])
    assert np.all(abs(found.squares - exact.diagonal()[4:]) <= allowed.diagonal()[4:])
    assert found.magnitudes[1] == 0 and np.all(sizes**2 <= 100 * exact.diagonal())


@pytest.mark.parametrize("shape", [(1, 1, 1), (63, 3, 1), (200, 11, 9), (130, 40, 2), (65, 2, 70)])
@pytest.mark.parametrize("layout", ["C", "F", "strided"])
@pytest.mark.parametrize("dtype", ["f8", "f4", "i2"])
@pytest.mark.parametrize("plain", [True, False])
def test_the_fused_row_products(shape, layout, dtype, plain):
    (rows, size, targets), rng = shape, np.random.default_rng(0)
    X, Y = ((9 * rng.standard_normal((rows, 2 * n))).astype(dtype) for n in (size, targets))
    X, Y = (A[::-1, ::2] if layout == "strided" else A[:, ::2].copy(layout) for A in (X, Y))
    origins = (None, None) if plain else (rng.standard_normal(size), rng.standard_normal(targets))
    arguments = X, Y, origins, None if plain else rng.random(rows), np.float64, True
    fused, expected = (space.row_products(*arguments) for space in (CpuSpace(), Space(np, "cpu")))
    for ours, theirs in zip(fused[:-1], expected[:-1], strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-9)


@pytest.mark.parametrize("shape", [(50, 3, 1), (50, 1, 5), (7, 4, 33)])
@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("by_alphas", [False, True])
def test_the_fused_error_squares(shape, dtype, by_alphas):
    rng = np.random.default_rng(0)
    fitted, b, factors = (rng.random(s, dtype) for s in (shape, shape[::2], shape[:2]))
    if by_alphas:
        fitted = fitted.swapaxes(0, 1).copy().swapaxes(0, 1)
    expected = np.sum((factors[:, :, None] * (b[:, None, :] - fitted)) ** 2, axis=0)
    for space in (CpuSpace(), Space(np, "cpu")):
        np.testing.assert_allclose(space.error_squares(fitted, b, factors), expected, rtol=1e-5)
