"""True answers for the floats given, from the textbook formulas in 640-bit arithmetic.

Nothing here uses the library. A *precise* array is a NumPy array of FLINT's numbers.
"""

from __future__ import annotations

from decimal import localcontext
from typing import Any

import flint
import numpy as np

from .. import exact

flint.ctx.prec = 640
#: The shortest solution is the limit of ridge solutions. This share of the trace stands for it.
_VANISHING = 1e-95
#: A column is exactly a combination of others if less than the first share of its sum of squares is
#: left over. Up to the second, the library may take it for one: they agree to about 12 digits.
_DEPENDENT, _NEARLY_DEPENDENT = 1e-60, 1e-23
#: From this many rows on, BLAS sums exact products more quickly than FLINT does.
_MANY_ROWS = 250

_to_precise = np.frompyfunc(flint.arb, 1, 1)
#: FLINT keeps an interval about each number. Only its midpoint is wanted here.
_midpoints = np.frompyfunc(flint.arb.mid, 1, 1)


def precise(array: Any) -> Any:
    return _to_precise(np.asarray(array, float))


def rounded(array: Any) -> Any:
    return np.asarray(array).astype(float)


def _to_flint(array: Any) -> Any:
    return flint.arb_mat(array.tolist()).mid()


def _from_flint(matrix: Any) -> Any:
    return np.fromiter(matrix.mid().entries(), object).reshape(matrix.nrows(), matrix.ncols())


def product(left: Any, right: Any) -> Any:
    """Multiply two matrices, of floats or precise."""
    return _from_flint(_to_flint(left) * _to_flint(right))


def solve(system: Any, right: Any) -> Any:
    return _from_flint(_to_flint(system).solve(_to_flint(right), algorithm="approx"))


def _sums_of_products(table: Any, columns: int, weights: Any) -> tuple[Any, Any]:
    """Return the first rows of ``tableᵀ diag(weights) table``, and its whole diagonal."""
    are_eighths = weights.max() <= 4 and not (8 * weights % 1).any()
    if len(table) >= _MANY_ROWS and are_eighths:
        with localcontext(prec=250):
            sums = _to_precise(exact.exact_products(table, weights).astype(str).astype(object))
        return sums[:columns], sums.diagonal()
    table = precise(table)
    weighted = table if (weights == 1).all() else precise(weights)[:, None] * table
    sums = product(weighted[:, :columns].T, table)
    rest = (weighted[:, columns:] * table[:, columns:]).sum(axis=0)
    return sums, np.concatenate([sums.diagonal(), rest])


class LinearModel:
    """The normal equations of ``Σ weights (Y - X x - intercept)² + Σ penalties x²``."""

    def __init__(self, X: Any, Y: Any, weights: Any, intercept: bool) -> None:
        weights = np.ones(len(X)) if weights is None else np.asarray(weights, float)
        counted, size = weights > 0, X.shape[1]
        self.X, self.Y = X[counted].astype(float), Y[counted].astype(float)
        self.weights, self.intercept = weights[counted], intercept
        table = np.column_stack([np.ones(len(self.X)), self.X, self.Y])
        sums, squares = _sums_of_products(table, size + 1, self.weights)
        self.weight, totals = sums[0, 0], sums[0, 1:]
        self.column_squares = rounded(squares[1 : size + 1])
        means = totals / self.weight if intercept else precise(np.zeros(len(totals)))
        centred = sums[1:, 1:] - np.outer(totals[:size], means)
        self.gram, self.right = centred[:, :size], centred[:, size:]
        self.target_squares = (squares[1:] - totals * means)[size:]
        self.mean, self.target_mean = means[:size], means[size:]

    def system(self, penalties: Any) -> Any:
        return penalised(self.gram, penalties, self.column_squares)

    def coefficients(self, penalties: Any, positive: bool = False) -> Any:
        """Return x, with a column for each target. Of several that fit, it is the shortest."""
        system = self.system(penalties)
        if positive:
            return np.column_stack([_nonnegative(system, right) for right in self.right.T])
        return solve(system, self.right)

    def has_hidden_rank(self, penalties: Any) -> bool:
        free = np.flatnonzero(np.broadcast_to(penalties, len(self.gram)) == 0)
        return has_hidden_rank(self.gram[np.ix_(free, free)], self.column_squares[free])

    def intercepts(self, x: Any) -> Any:
        """Return the best intercepts for any coefficients."""
        return self.target_mean - product(self.mean[None, :], x)[0]

    def predictions(self, x: Any, rows: Any) -> Any:
        return product(rows, x) + self.intercepts(x)

    def residual_norms(self, x: Any) -> Any:
        """Return the weighted norms of the residuals of any coefficients, as floats."""
        change = (x * (product(self.gram, x) - 2 * self.right)).sum(axis=0)
        return np.sqrt(np.abs(rounded(self.target_squares + change)))

    def leave_one_out(self, penalties: Any) -> Any:
        """Return each counted row's error when it is left out: its residual over 1 - leverage."""
        centred = self.X - self.mean
        solved = solve(self.system(penalties), np.column_stack([self.right, centred.T]))
        x, directions = np.split(solved, [self.Y.shape[1]], axis=1)
        leverages = (centred * directions.T).sum(axis=1)
        if self.intercept:
            leverages = leverages + 1 / self.weight
        residuals = self.Y - self.predictions(x, self.X)
        return rounded(residuals / (1 - self.weights * leverages)[:, None])


def penalised(gram: Any, penalties: Any, column_squares: Any) -> Any:
    """Add the penalties to a Gram matrix's diagonal, and a vanishing one."""
    system, diagonal = gram.copy(), np.diag_indices(len(gram))
    vanishing = flint.arb(_VANISHING) * (float(column_squares.sum()) or 1.0)
    system[diagonal] += precise(np.broadcast_to(penalties, len(gram))) + vanishing
    return system


def has_hidden_rank(gram: Any, column_squares: Any) -> bool:
    """Tell whether a column is a combination of others to about 12 digits, but not exactly."""
    rest = gram
    for squares in column_squares:
        pivot, row, rest = rest[0, 0].mid(), rest[0, 1:], rest[1:, 1:]
        if float(pivot) <= _DEPENDENT * squares:
            continue
        if float(pivot) < _NEARLY_DEPENDENT * squares:
            return True
        rest = rest - np.outer(row / pivot, row)
    return False


def is_definite(system: Any) -> bool:
    """Tell whether elimination meets only positive pivots."""
    rest = system
    for diagonal in system.diagonal():
        pivot, row, rest = rest[0, 0].mid(), rest[0, 1:], rest[1:, 1:]
        if float(pivot) <= _DEPENDENT * abs(float(diagonal)):
            return False
        rest = rest - np.outer(row / pivot, row)
    return True


def _nonnegative(system: Any, right: Any) -> Any:
    """Return the x ≥ 0 that meets the optimality conditions, by Lawson and Hanson's method."""
    x, free = precise(np.zeros(len(right))), np.zeros(len(right), bool)
    negligible = 1e-150 * np.abs(rounded(right)).max()
    while True:
        descent = np.where(free, 0.0, rounded(right - product(system, x[:, None])[:, 0]))
        if descent.max() <= negligible:
            return x
        free[descent.argmax()] = True
        while True:
            goal = precise(np.zeros(len(right)))
            goal[free] = solve(system[np.ix_(free, free)], right[free, None])[:, 0]
            blocked = np.flatnonzero(rounded(goal) < 0)
            if not len(blocked):
                break
            steps = {place: (x[place] / (x[place] - goal[place])).mid() for place in blocked}
            first = min(steps, key=steps.__getitem__)
            x = _midpoints(x + steps[first] * (goal - x))
            free[first] = False
        x = goal


def kernel_matrix(name: str, rows: Any, X: Any, gamma: float, degree: int, coef0: float) -> Any:
    """Return one of scikit-learn's kernels between some rows and those of X."""
    rows, X = precise(rows), precise(X)
    if name == "laplacian":
        return np.exp(-gamma * np.abs(rows[:, None] - X).sum(axis=2))
    if name in ("chi2", "additive_chi2"):
        sums = rows[:, None] + X
        terms = (rows[:, None] - X) ** 2 / np.where(rounded(sums) == 0, 1, sums)
        distances = _midpoints(terms.sum(axis=2))
        return np.exp(-gamma * distances) if name == "chi2" else -distances
    products = product(rows, X.T)
    if name == "linear":
        return products
    if name in ("poly", "polynomial"):
        return _midpoints(gamma * products + coef0) ** degree
    if name == "sigmoid":
        return np.tanh(gamma * products + coef0)
    left, right = (rows * rows).sum(axis=1), (X * X).sum(axis=1)
    if name == "rbf":
        return np.exp(-gamma * (left[:, None] + right - 2 * products))
    assert name == "cosine"
    squares = np.outer(left, right)
    return products / np.sqrt(np.where(rounded(squares) == 0, flint.arb(1), squares))


def dual_fit(K: Any, Y: Any, weights: Any, alpha: float, intercept: bool) -> tuple[Any, Any]:
    """Solve ``(K + alpha W⁻¹) x + intercept = Y``, where x sums to 0 if there is an intercept."""
    weights = np.ones(len(K)) if weights is None else weights
    counted = np.flatnonzero(weights)
    system = K[np.ix_(counted, counted)]
    system[np.diag_indices(len(counted))] += float(alpha) / precise(weights[counted])
    solved = solve(system, np.column_stack([Y[counted].astype(float), np.ones(len(counted))]))
    of_targets, of_ones = solved[:, :-1], solved[:, -1]
    level = precise(np.zeros(Y.shape[1]))
    if intercept:
        level = of_targets.sum(axis=0) / of_ones.sum()
    x = precise(np.zeros(Y.shape))
    x[counted] = of_targets - np.outer(of_ones, level)
    return x, level


def dual_leave_one_out(K: Any, Y: Any, weights: Any, alpha: float, intercept: bool) -> Any:
    """Return each row's error when it is left out. With x = G Y, that is x over G's diagonal."""
    G, _ = dual_fit(K, np.eye(len(K)), weights, alpha, intercept)
    return rounded(product(G, Y.astype(float)) / G.diagonal()[:, None])
