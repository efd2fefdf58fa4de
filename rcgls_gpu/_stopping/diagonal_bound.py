"""Diagonal matrices below the primal H, which give a proven bound where alpha alone does not.

Rows with a single entry, such as a smoother's observations, add a diagonal to H outright.

Or a few raw columns, such as incomes or times, may dwarf alpha. With those columns in L, the rest
in R and ``a = alpha / 2``:

    ‖Lu + Rv‖² + alpha ‖v‖²  ≥  a ‖v‖² + ‖Lu‖² a / (a + ‖R‖²)

So H lies above a diagonal that is large wherever the descent's rounding errors are.
"""

from __future__ import annotations

import numpy as np

from rcgls_backends.interface.arrays import ROUNDOFF, Array

from .._preconditioners.woodbury import long_rows, short_row_squares
from .._problems.least_squares import GramSide
from .._problems.side import Side
from .criterion import ROUNDING_MARGIN, penalty_suffices

#: The most columns that are set apart, and how many times the usual magnitude they must have.
_MOST_RAW, _RAW = 32, 1e6


def diagonal_below(side: Side, alpha: float, tol: float) -> Array | None:
    """Return a diagonal below the primal H that should allow `tol`, or None."""
    if not (isinstance(side, GramSide) and side.has_columns) or side.matrix.rates.partitions:
        return None
    found = _from_short_rows(side, alpha, tol)
    if found is None and alpha > 0:
        return _from_raw_columns(side, alpha, tol)
    return found


def _from_short_rows(side: GramSide, alpha: float, tol: float) -> Array | None:
    if side.rows < side.size or side.rows - len(side.memo(long_rows)) < side.size:
        return None
    diagonal: Array = side.memo(short_row_squares) + alpha
    # The forecast of the rounding floor needs no margin: it overrates such problems' residuals.
    least = ROUNDING_MARGIN * float(side.space.xp.min(diagonal))
    return diagonal if penalty_suffices(side, least, tol) else None


def _from_raw_columns(side: GramSide, alpha: float, tol: float) -> Array | None:
    space, magnitudes = side.space, side.space.to_host(side.magnitudes)
    large = np.argsort(-magnitudes)[: min(_MOST_RAW, side.size - 1)]
    # Columns of ordinary size are seldom independent, and gain nothing from being set apart.
    large = np.sort(large[magnitudes[large] > _RAW * (side.typical + alpha)])
    rest = float(np.delete(magnitudes, large).sum())
    if not len(large) or not penalty_suffices(side, alpha / 2, tol, rest):
        return None
    columns, norms = side.B.columns(large), np.sqrt(magnitudes[large])
    gram = space.gram(lambda span: columns.dense_rows(span, space.dtype), columns.view.row_spans())
    values = np.linalg.eigvalsh(space.to_host(gram) / norms / norms[:, None], "U")
    least = values[0] - ROUNDOFF * (side.rows * values[-1] + 8 * len(large) * values[-1] ** 0.5)
    diagonal = np.full(side.size, alpha / 2)
    diagonal[large] = alpha + least * magnitudes[large] * alpha / (alpha + 2 * rest)
    return space.asarray(diagonal) if least > 0 else None
