"""How quickly iterations would converge, judged before any is run."""

from __future__ import annotations

import math

import numpy as np

from rcgls_backends.interface.arrays import Array
from rcgls_backends.interface.operator import Sparse

from .._problems.side import Side

#: Rows up to this long are short. On text, sweeps take half the epochs of whole passes at any
#: length, and from about here on that pays for their long vectors and re-ordered copy.
_SHORT_ROW = 32
#: The pairs of rows from which a spectrum's spread is estimated, to about 3% in its square.
_PAIRS = 64
#: The epochs in which the error falls by e, over the root of the stiffness: on the shorter side of
#: text, and where G is singular. The second is between 1.2 and 1.7 on dense and sparse data alike,
#: unless the other eigenvalues form one cluster.
_EPOCHS_PER_ROOT, _SINGULAR_SWEEPS_PER_ROOT = 0.5, 1.3


def has_short_rows(side: Side) -> bool:
    """Tell whether B is tall, and its average entry lies in a short row.

    With the columns scaled, no eigenvalue exceeds the longest row's length, so conjugate
    gradients have few large ones to work through. They also find each null vector once,
    where a shuffled sweep stirs it up again, and one-hot data has one for every field.
    """
    matrix = side.matrix
    if not isinstance(matrix, Sparse) or not side.size <= side.rows >= matrix.entries / _SHORT_ROW:
        return False
    lengths = matrix.row_lengths()
    return float(np.einsum("i,i", lengths, lengths, dtype=float)) <= _SHORT_ROW * matrix.entries


def singular_sweeps(stiffness: float) -> float:
    """Return the sweeps in which the error falls by e if G is singular, as on the longer side.

    Alpha alone then sets the rate: once the columns are scaled, the smallest eigenvalue
    is about ``alpha / (alpha + mean squared column norm)``.
    """
    return _SINGULAR_SWEEPS_PER_ROOT * math.sqrt(stiffness)


def sparse_epochs(stiffness: float, reduction: float) -> float:
    """Return about the most epochs that an iteration takes on the shorter side of sparse data."""
    return _EPOCHS_PER_ROOT * math.sqrt(stiffness) * reduction


def can_sample(side: Side) -> bool:
    dense = side.has_columns and not side.is_sparse and not side.matrix.rates.partitions
    return dense and side.rows >= 4 * _PAIRS


def _differences(side: Side) -> Array:
    chosen = np.random.default_rng(0).choice(side.rows, 2 * _PAIRS, replace=False)
    rows = side.B.view.T.columns(chosen).dense_rows(slice(0, side.size), side.space.dtype)
    return rows[:, :_PAIRS] - rows[:, _PAIRS:]


def rate(side: Side, alpha: float) -> float:
    """Return about the share of the error that a pass leaves, or 1 if that is not small.

    Where the column-scaled Hessian's eigenvalues form one cluster, as those of independent
    columns do, this is their standard deviation over their mean, which the products of a few
    rows reveal. Differences of rows are used, since a common mean adds only one eigenvalue.
    A few small eigenvalues go unseen, so the caller must be ready to change course.
    """
    space, xp = side.space, side.space.xp
    inverse_diagonal = space.ratio(xp.ones_like(side.diagonal), side.diagonal + alpha)
    # Scaled so that the mean of their outer products is the scaled G.
    sample = side.memo(_differences) * xp.sqrt(0.5 * side.rows * inverse_diagonal)[:, None]
    squares = sample**2
    with space.serial_blas():
        products = (sample.T @ sample) ** 2 - squares.T @ squares
    coupling = (xp.sum(products) - xp.sum(xp.linalg.diagonal(products))) / (_PAIRS * (_PAIRS - 1))
    # The columns are further coupled by chance, through each row's product with itself.
    coupling = xp.abs(coupling) + xp.mean(xp.sum(squares, axis=0) ** 2) / side.rows
    diagonal = xp.mean(squares, axis=1) + alpha * inverse_diagonal
    variance = float((coupling / side.size + xp.var(diagonal)) / xp.mean(diagonal) ** 2)
    return math.sqrt(variance) if 0 < variance < 1 else 1.0
