"""A proven bound where a few raw columns, such as incomes or times, dwarf alpha.

With those columns in L, the rest in R and ``a = alpha / 2``:

    ‖Lu + Rv‖² + alpha ‖v‖²  ≥  a ‖v‖² + ‖Lu‖² a / (a + ‖R‖²)

So H lies above a diagonal that is large wherever the descent's rounding errors are.
"""

from __future__ import annotations

import numpy as np

from rcgls_backends.interface.arrays import ROUNDOFF, Array

from .._problems.least_squares import GramSide
from .._problems.side import Side
from .criterion import penalty_suffices

_MOST = 32


def diagonal_below(side: Side, alpha: float, tol: float) -> Array | None:
    """Return a diagonal below the primal H, or None unless a few columns are the trouble."""
    if not (isinstance(side, GramSide) and side.has_columns) or side.matrix.rates.partitions:
        return None
    space, magnitudes = side.space, side.space.to_host(side.magnitudes)
    large = np.argsort(-magnitudes)[: min(_MOST, side.size - 1)]
    # Columns of ordinary size are seldom independent, and gain nothing from being set apart.
    large = np.sort(large[magnitudes[large] > 1e6 * (side.typical + alpha)])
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
