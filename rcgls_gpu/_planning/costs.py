"""What factorisations would cost, in epochs, from the shape and the backend's rates."""

from __future__ import annotations

from rcgls_backends.interface.operator import Rows
from rcgls_backends.interface.view import OwnView

from .._problems.side import Side

#: No Gram matrix is formed that would take more bytes than this in float64.
GRAM_BUDGET = 2**30
#: What sweeps over a kernel matrix hold for each row.
_SWEEP_BYTES = 16_000
#: About what sweeps take on a problem that suits them. Anything cheaper is simply done.
QUICK = 25.0
#: Flops, at the rate of a matrix product, for each unit of a factor's order cubed.
CHOLESKY, EIGENDECOMPOSITION, PIVOTED_QR = 0.5, 12.0, 25.0


def fits(side: Side) -> bool:
    """Tell whether this side's G can be formed, within the budget."""
    matrix = side.matrix
    # On a cluster, every partition sends one.
    budget = GRAM_BUDGET // (8 if matrix.rates.partitions else 1)
    if side.is_kernel:
        # A stored K may be copied once. One that was too large to store gets what a sweep takes.
        budget = 8 * budget if matrix.is_stored else _SWEEP_BYTES * side.size
    return isinstance(matrix, (Rows, OwnView)) and 8 * side.size**2 <= budget


def epochs(side: Side, flops: float) -> float:
    """Return the epochs that take as long as that many flops of matrix products."""
    rates = side.matrix.rates
    return flops / (rates.flops_per_entry * (side.matrix.entries + rates.overhead))


def factorisation(
    side: Side, forming: float, factoring: float, steps: float, solves: int, targets: int
) -> float:
    """Return the time of each solve, given the flops to form G once and to factor it each time."""
    # An operator must first be applied to every unit vector, which is a last resort.
    passes = 1.0 if side.has_columns else 2.0 * min(side.matrix.shape)
    # A few targets share a pass for nothing. More make each epoch longer.
    setup = ((passes + epochs(side, forming)) / solves + epochs(side, factoring)) / max(
        1, targets / 4
    )
    # Each step also reads the factor twice.
    return setup + steps * (1.0 + epochs(side, 30.0 * side.size**2))
