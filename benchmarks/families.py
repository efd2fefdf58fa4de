"""Matrices with the structure of real designs. Each takes a generator and about its shape."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

Rng = np.random.Generator


def dummies(codes: Any, levels: int) -> Any:
    """Return a column for each level of a field."""
    return sparse.csr_array(
        (np.ones(len(codes)), codes, np.arange(len(codes) + 1)), (len(codes), levels)
    )


def differences(size: int, order: int = 2) -> Any:
    matrix = sparse.eye_array(size, format="csr")
    for _ in range(order):
        matrix = matrix[1:] - matrix[:-1]
    return matrix


def one_hot(rng: Rng, n: int, d: int) -> Any:
    """Two fields beside raw ages, incomes, prices or times."""
    raw = [
        rng.integers(18, 80, n),
        np.round(36_000 * rng.lognormal(0, 0.5, n)),
        rng.choice([9.99, 19.99, 149.99], n),
        rng.choice([1.7e9, 1.7e12]) * (1 + 0.02 * rng.random(n)),
    ]
    chosen = [raw[i] for i in rng.choice(4, rng.integers(1, 3), replace=False)]
    levels = max(2, d - min(50, d // 3) - len(chosen)), max(2, min(50, d // 3))
    fields = [dummies((count * rng.random(n) ** 2).astype(int), count) for count in levels]
    return sparse.hstack([*fields, np.column_stack(chosen)], "csr", float)


def polynomial(rng: Rng, n: int, d: int) -> Any:
    points = rng.choice([0.0, 1.0, 2000.0]) + 10 ** rng.uniform(-1, 2) * rng.random(n)
    return np.vander(points, min(d, rng.integers(2, 9)))


def spline(rng: Rng, n: int, d: int) -> Any:
    """Cubic B-splines, over a penalty on their second differences."""
    d = max(d, 5)
    knots = np.arange(-3, d + 1) / (d - 3)
    basis = BSpline.design_matrix(0.999 * rng.random(n), knots, 3)
    return sparse.vstack([basis, 10 ** rng.uniform(-2, 2) * differences(d)], "csr")


def lags(rng: Rng, n: int, d: int) -> Any:
    """A random walk's past values, as for an autoregression."""
    series = rng.choice([0.0, 100.0]) + np.cumsum(rng.standard_normal(n + d - 1))
    return np.lib.stride_tricks.sliding_window_view(series, d).copy()


def smoother(rng: Rng, n: int, d: int) -> Any:
    """Observed points, over stiff differences."""
    stiffness, order = 10 ** rng.uniform(0, 3.5), int(rng.integers(1, 3))
    return sparse.vstack([dummies(rng.integers(d, size=n), d), stiffness * differences(d, order)])


def graph(rng: Rng, n: int, d: int) -> Any:
    """Matches between players, mostly of like rank, who may form several leagues."""
    first = rng.integers(d, size=n)
    second = (first + rng.geometric(0.3, n) * rng.choice([1, 2])) % d
    return dummies(first, d) - dummies(second, d)


def near_duplicates(rng: Rng, n: int, d: int) -> Any:
    """Sparse columns, a few of which nearly repeat others."""
    places = (d * np.arange(n)[:, None] // n + rng.integers(8, size=(n, 3))) % d
    A = sparse.csr_array((rng.standard_normal(3 * n), places.ravel(), 3 * np.arange(n + 1)), (n, d))
    copies = A[:, : min(3, d)].tocsr()
    copies.data *= 1 + 10 ** rng.uniform(-9, -2) * rng.standard_normal(copies.nnz)
    return sparse.hstack([A, copies], "csr")


def few_rows(rng: Rng, n: int, d: int) -> Any:
    """A few distinct rows of prices, with and without a rounded tax."""
    price = np.round(rng.uniform(1, 200, rng.integers(3, 9))) - 0.01
    taxed = [np.round(rng.uniform(1.05, 1.25) * price, 2) for _ in range(min(d, 3) - 1)]
    rows = np.column_stack([np.ones(len(price)), price, *taxed])
    return rows[rng.integers(len(price), size=n)]


def spectrum(rng: Rng, n: int, d: int) -> Any:
    """Singular values that are graded, or level but for one."""
    size, decades = min(n, d), rng.uniform(0, 10)
    left, right = (np.linalg.qr(rng.standard_normal((m, size)))[0] for m in (n, d))
    values = np.logspace(0, -decades, size) if rng.random() < 0.5 else rng.uniform(0.5, 1, size)
    values[-1] = 10.0**-decades
    return (left * values) @ right.T


def uneven(rng: Rng, n: int, d: int) -> Any:
    """Random entries with offsets, repeated lines, or rows or columns in very different units."""
    A, decades = rng.standard_normal((n, d)), rng.uniform(0, 10)
    kind = rng.choice(["offset", "columns", "rows", "dependent"])
    if kind == "offset":
        return A + 10 ** (decades / 2) * rng.random(d)
    A *= rng.random((n, d)) < rng.uniform(0.05, 1.5)
    if rng.random() < (1 if kind == "dependent" else 0.3):
        A[:, -1], A[-1] = A[:, 0], A[0]
        A[:, d // 2] = rng.choice([0.0, 0.3])
    shape = {"columns": d, "rows": (n, 1), "dependent": ()}[kind]
    return A * 2.0 ** np.round(3.3 * rng.uniform(-decades / 2, decades / 2, shape))


def ordinary(rng: Rng, n: int, d: int) -> Any:
    """Correlated measurements in moderately different units."""
    shared = rng.standard_normal((n, 2)) @ rng.standard_normal((2, d))
    A = rng.standard_normal((n, d)) + rng.choice([0, 1, 5]) * shared + rng.choice([0, 3])
    return A * 10 ** (rng.choice([0, 1, 3]) * rng.random(d))


def timestamps(rng: Rng, n: int, d: int) -> Any:
    """Start times, and mostly end times, in seconds, milliseconds or microseconds since 1970."""
    per_second = rng.choice([1, 1e3, 1e6])
    start = np.round(per_second * (1.7e9 + 10 ** rng.uniform(3, 7.5) * np.sort(rng.random(n))))
    end = start + np.round(rng.exponential(10 ** rng.uniform(0.5, 4), n))
    times = [start, end] if rng.random() < 0.7 else [start]
    others = max(d - len(times), 1)
    if rng.random() < 0.4:
        return np.column_stack([dummies(rng.integers(others, size=n), others).toarray(), *times])
    return np.column_stack([*times, rng.standard_normal((n, others))])


def derived(rng: Rng, n: int, d: int) -> Any:
    """Amounts of money, beside a total, a conversion or a change of unit computed from them."""
    amounts = np.round(rng.lognormal(rng.uniform(2, 13), 1.2, (n, max(d - 1, 2))))
    first = amounts[:, 0]
    formulas = [amounts.sum(axis=1), 0.92 * first, np.round(0.92 * first, 2), 1.8 * first + 32]
    return np.column_stack([amounts, formulas[rng.integers(len(formulas))]])


def constants(rng: Rng, n: int, d: int) -> Any:
    """Measurements, beside a column that is constant in all rows, most rows or all but one."""
    rows = np.arange(n)
    columns = [
        np.full(n, rng.choice([1.0, 0.1, 2024.0])),
        np.where(rows > 0.85 * n, 21.99, 19.99),
        rows == rng.integers(n),
    ]
    return np.column_stack([columns[rng.integers(3)], rng.standard_normal((n, max(d - 1, 1)))])


def decays(rng: Rng, n: int, d: int) -> Any:
    """Exponential decays at several rates, as in relaxation measurements."""
    return np.exp(-np.linspace(10, 320, n)[:, None] / np.geomspace(10, 2000, d))


def words(rng: Rng, n: int, d: int) -> Any:
    """Counts of words, a few of which are far more common than the rest."""
    length = int(rng.integers(3, 12))
    places = (d * rng.random(n * length) ** 3).astype(int)
    A = sparse.csr_array((np.ones(n * length), places, length * np.arange(n + 1)), (n, d))
    A.sum_duplicates()
    return A


Family = Callable[[Rng, int, int], Any]
#: The families that stay sparse with any number of columns.
SPARSE: list[Family] = [one_hot, spline, smoother, graph, near_duplicates]
ALL: list[Family] = [
    *(*SPARSE, polynomial, lags, few_rows, spectrum, uneven),
    *(ordinary, timestamps, derived, constants, decays, words),
]
