"""How quickly iterations would converge, judged before any is run."""

from __future__ import annotations

import math

import numpy as np

from rcgls_backends.protocol import Matrix

from ._problem import Problem

#: Rows up to this long are short. On text, sweeps take half the epochs of whole passes at any
#: length, and from about here on that pays for their long vectors and re-ordered copy.
_SHORT_ROW = 32
#: The pairs of rows from which a spectrum's spread is estimated, to about 3% in its square.
_PAIRS = 64


def has_short_rows(matrix: Matrix) -> bool:
    """Tell whether B is tall, and its average entry lies in a short row.

    With the columns scaled, no eigenvalue exceeds the longest row's length, so conjugate
    gradients have few large ones to work through. They also find each null vector once,
    where a shuffled sweep stirs it up again, and one-hot data has one for every field.
    """
    rows, size = matrix.shape
    if not matrix.sparse or rows < size or matrix.entries > _SHORT_ROW * rows:
        return False
    lengths = matrix.row_lengths()
    if lengths is None:
        return False
    return float(np.einsum("i,i", lengths, lengths, dtype=float)) <= _SHORT_ROW * matrix.entries


def _stiffness(problem: Problem) -> float:
    """Return the Hessian's mean eigenvalue over alpha."""
    if problem.alpha == 0:
        return math.inf
    return 1.0 + problem.side.data.total / problem.side.size / problem.alpha


def singular_sweeps(problem: Problem, reduction: float) -> float:
    """Return the sweeps needed if BᵀB were singular, as it is on the longer side.

    Alpha alone then sets the rate: once the columns are scaled, the smallest eigenvalue
    is about ``alpha / (alpha + mean squared column norm)``. The factor is between 1.2 and 1.7
    on dense and sparse data alike, unless the other eigenvalues form one cluster.
    """
    return 1.3 * reduction * math.sqrt(_stiffness(problem))


def reduction(problem: Problem, tol: float, proven: bool) -> float:
    """Return the logarithm of the factor by which the error must fall.

    The proven bound takes every eigenvalue for alpha, so it asks for more than `tol` does.
    """
    slack = math.log(_stiffness(problem)) * (1.0 if problem.primal else 0.5) if proven else 0.0
    return slack - math.log(min(max(tol, 1e-12), 0.1))


def rate(problem: Problem) -> float:
    """Return about the share of the error that a pass leaves, or 1 if that is not small.

    Where the column-scaled Hessian's eigenvalues form one cluster, as those of independent
    columns do, this is their standard deviation over their mean, which the products of a few
    rows reveal. Differences of rows are used, since a common mean adds only one eigenvalue.
    A few small eigenvalues go unseen, so the caller must be ready to change course.
    """
    side, space, xp = problem.side, problem.side.space, problem.side.space.xp
    if side.matrix.sparse or side.matrix.traits.partitions or side.rows < 4 * _PAIRS:
        return 1.0
    if "differences" not in side.cache:
        chosen = np.random.default_rng(0).choice(side.rows, 2 * _PAIRS, replace=False)
        rows = side.view.T.columns(chosen).dense_rows(slice(0, side.size), space.dtype)
        side.cache["differences"] = rows[:, :_PAIRS] - rows[:, _PAIRS:]
    # Scaled so that the mean of their outer products is the scaled BᵀB.
    sample = side.cache["differences"] * xp.sqrt(0.5 * side.rows * problem.gains)[:, None]
    squares = sample**2
    with space.quiet():
        products = (sample.T @ sample) ** 2 - squares.T @ squares
    coupling = (xp.sum(products) - xp.sum(xp.linalg.diagonal(products))) / (_PAIRS * (_PAIRS - 1))
    # The columns are further coupled by chance, through each row's product with itself.
    coupling = xp.abs(coupling) + xp.mean(xp.sum(squares, axis=0) ** 2) / side.rows
    diagonal = xp.mean(squares, axis=1) + problem.alpha * problem.gains
    spread = float((coupling / side.size + xp.var(diagonal)) / xp.mean(diagonal) ** 2)
    return math.sqrt(spread) if 0 < spread < 1 else 1.0
