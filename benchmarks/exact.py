"""True answers for the floats given, independent of the library.

Small systems are solved in 200-digit arithmetic, from sums that are exact. Large ones are refined
with residuals in double-double arithmetic.
"""

from __future__ import annotations

from decimal import Decimal, localcontext
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

#: Products of two slices and a weight, summed over a block of rows, stay below 2⁵³.
_BITS, _BLOCK, _WEIGHT_UNIT = 17, 4096, 8
#: Enough slices for a column whose entries span 65 decades.
_MOST_SLICES = 16
_MOST_REFINEMENTS = 40


def digits(array: Any) -> Any:
    """Return floats as exact decimals."""
    return np.frompyfunc(Decimal, 1, 1)(np.asarray(array, dtype=float))


def eliminate(system: Any, right: Any) -> Any:
    """Solve a positive definite system of decimals."""
    table, size = np.column_stack([system, right]), len(system)
    for i in range(size):
        table[i, i:] /= table[i, i]
        table[i + 1 :, i:] -= np.outer(table[i + 1 :, i], table[i, i:])
    for i in reversed(range(size)):
        table[:i, size:] -= np.outer(table[:i, i], table[i, size:])
    return table[:, size:].reshape(np.shape(right))


def exact_ridge(A: Any, b: Any, alpha: float, intercept: bool = False, weights: Any = None) -> Any:
    """Return x for a small dense A; at alpha 0, the shortest x."""
    with localcontext(prec=200):
        A, b = digits(A), digits(b)
        weights = digits(np.ones(len(b)) if weights is None else weights)
        if intercept:
            A, b = A - weights @ A / weights.sum(), b - weights @ b / weights.sum()
        roots = np.array([weight.sqrt() for weight in weights])
        A, b = A * roots[:, None], (b.T * roots).T
        # The shortest solution is the limit of ridge solutions.
        shift = Decimal(alpha) or Decimal("1e-90") * ((A * A).sum() or 1)
        ridge = shift * np.eye(min(A.shape), dtype=object)
        if A.shape[0] >= A.shape[1]:
            return eliminate(A.T @ A + ridge, A.T @ b).astype(float)
        return (A.T @ eliminate(A @ A.T + ridge, b)).astype(float)


def _slices(table: Any, units: Any) -> Any:
    """Cut each column into whole numbers of a few bits each, until nothing is left."""
    rest, parts = table / units, []
    while not parts or (rest.any() and len(parts) < _MOST_SLICES):
        rest *= 2.0**_BITS
        parts.append(np.trunc(rest))
        rest -= parts[-1]
    return np.concatenate(parts, axis=1)


def exact_products(table: Any, weights: Any = None) -> Any:
    """Return ``tableᵀ diag(weights) table``, for weights that are eighths from 0 to 4."""
    width, units = table.shape[1], 2.0 ** np.frexp(np.abs(table).max(axis=0))[1]
    counts = _WEIGHT_UNIT * (np.ones(len(table)) if weights is None else weights)
    sums, used = np.zeros((_MOST_SLICES * width,) * 2, np.int64), 0
    for start in range(0, len(table), _BLOCK):
        parts = _slices(table[start : start + _BLOCK], units)
        size = parts.shape[1]
        sums[:size, :size] += ((parts.T * counts[start : start + _BLOCK]) @ parts).astype(np.int64)
        used = max(used, size // width)
    places = np.array([2 ** (_BITS * (used - 1 - i)) for i in range(used)], object)
    blocks = sums[: used * width, : used * width].astype(object).reshape(used, width, used, width)
    whole = (blocks * places[:, None, None, None] * places[:, None]).sum(axis=(0, 2))
    scale = digits(units) / 2 ** (_BITS * used)
    return whole * np.outer(scale, scale) / _WEIGHT_UNIT


def penalised(gram: Any, penalties: Any) -> Any:
    """Add the penalties to the diagonal, and a vanishing one that picks the shortest answer."""
    return gram + np.diag(digits(penalties) + Decimal("1e-90") * (gram.trace() or 1))


def _halves(values: Any) -> tuple[Any, Any]:
    """Split floats into two parts of 26 bits, whose products are exact (Dekker)."""
    scaled = (2.0**27 + 1) * values
    high = scaled - (scaled - values)
    return high, values - high


class _DoubleDouble:
    """A sparse matrix whose products with a vector carry about 30 digits."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = sparse.csr_array(matrix)
        self.halves = _halves(self.matrix.data)
        self.lengths = np.diff(self.matrix.indptr)
        self.starts = self.matrix.indptr[:-1][self.lengths > 0]

    def _row_sums(self, terms: Any) -> Any:
        sums = np.zeros(len(self.lengths))
        sums[self.lengths > 0] = np.add.reduceat(terms, self.starts)
        return sums

    def _extract(self, terms: Any) -> Any:
        """Remove the terms' leading bits, and return their exact sum (Rump, Ogita and Oishi)."""
        grid = np.repeat(np.ldexp(4.0, np.frexp(self._row_sums(np.abs(terms)))[1]), self.lengths)
        leading = (terms + grid) - grid
        terms -= leading
        return self._row_sums(leading)

    def times(self, high: Any, low: Any) -> tuple[Any, Any]:
        """Return the product with ``high + low``, as such a pair."""
        x = high[self.matrix.indices]
        terms, (a1, a2), (x1, x2) = self.matrix.data * x, self.halves, _halves(x)
        errors = ((a1 * x1 - terms) + a1 * x2 + a2 * x1) + a2 * x2
        first, second = self._extract(terms), self._extract(terms)
        total = first + second
        rest = (first - total) + second + self._row_sums(terms + errors) + self.matrix @ low
        rounded = total + rest
        return rounded, rest - (rounded - total)


def _factor(system: Any) -> Any:
    if system.shape[0] <= 2500:
        factor = linalg.cho_factor(system.toarray())
        return lambda v: linalg.cho_solve(factor, v)
    options = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    # Minimum degree is quadratic in a dense row's length. Those come last in the designs here.
    ordering = "NATURAL" if np.diff(system.indptr).max() > 200 else "MMD_AT_PLUS_A"
    return splu(system.tocsc(), ordering, **options).solve


def _conjugate_gradients(A: Any, W: Any, penalties: Any) -> Any:
    """Return a rough solver of the normal equations that forms no Gram matrix."""
    shape, transposed = (A.shape[1],) * 2, A.T
    system = LinearOperator(
        shape, lambda v: transposed @ (W @ (A @ v)) + penalties * v, dtype=float
    )
    return lambda v: cg(system, v, rtol=1e-7, maxiter=2000)[0]


def refined_ridge(
    A: Any, b: Any, penalties: Any, intercept: bool, weights: Any, factor: bool = True
) -> Any:
    """Return x for a sparse A of any size, or None if refinement does not settle.

    Without `factor`, the corrections come from conjugate gradients, which suits penalised text.
    """
    (rows, size), A = A.shape, sparse.csr_array(A, dtype=float)
    if intercept:
        A, penalties = sparse.hstack([A, np.ones((rows, 1))], "csr"), np.append(penalties, 0.0)
    W = sparse.diags_array(np.ones(rows) if weights is None else weights, format="csr")
    shift = np.zeros(A.shape[1])
    if factor:
        gram = (A.T @ W @ A).tocsr()
        if not penalties.any():  # A uniform shift keeps every correction in the row space.
            shift[:size] = 1e-5 * np.median(gram.diagonal())
        try:
            solve = _factor(gram + sparse.diags_array(penalties + shift + 1e-15 * gram.diagonal()))
        except (RuntimeError, linalg.LinAlgError):
            return None
    else:
        solve = _conjugate_gradients(A, W, penalties)
    forward, weigh = _DoubleDouble(sparse.hstack([-A, b[:, None]])), _DoubleDouble(W)
    backward = _DoubleDouble(sparse.hstack([A.T, -sparse.diags_array(penalties)]))

    def descent(x: Any, share: float) -> Any:
        """Return ``AᵀW(share b - Ax) - penalties x``."""
        high, low = x.astype(float), (x - x.astype(float)).astype(float)
        r_high, r_low = weigh.times(*forward.times(np.append(high, share), np.append(low, 0.0)))
        return backward.times(np.append(r_high, high), np.append(r_low, low))[0]

    x = _refine(lambda x: solve(descent(x, 1.0)), A.shape[1], size)
    if x is None:
        return None
    if penalties.any():
        return x[:size].astype(float)
    # The factor's errors leave a trace in the null space. The shortest x is AᵀWAw for some w.
    x[size:], w = 0, np.zeros_like(x)
    for _ in range(_MOST_REFINEMENTS):
        w += solve((x + descent(w, 0.0)).astype(float))
    trace = (x + descent(w, 0.0)).astype(float)
    return (x - shift * solve(shift * solve(trace)))[:size].astype(float)


def _refine(correction: Any, length: int, judged: int) -> Any:
    """Add corrections until the first `judged` entries settle. Return None if they never do."""
    x = np.zeros(length, np.longdouble)
    for _ in range(_MOST_REFINEMENTS):
        step = correction(x)
        x += step
        if np.linalg.norm(step[:judged]) <= 1e-17 * np.linalg.norm(x[:judged]):
            return x
    return None


def refined_solve(K: Any, b: Any, alpha: float) -> Any:
    """Return the answer of ``(K + alpha I) x = b``, or None if refinement does not settle."""
    K, identity = sparse.csr_array(K, dtype=float), sparse.eye_array(len(b))
    try:
        solve = _factor((K + alpha * identity).tocsr())
    except (RuntimeError, linalg.LinAlgError):
        return None
    whole = _DoubleDouble(sparse.hstack([-K, -alpha * identity, b[:, None]]))

    def correction(x: Any) -> Any:
        high, low = x.astype(float), (x - x.astype(float)).astype(float)
        return solve(whole.times(np.r_[high, high, 1.0], np.r_[low, low, 0.0])[0])

    x = _refine(correction, len(b), len(b))
    return None if x is None else x.astype(float)
