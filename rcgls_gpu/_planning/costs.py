"""The unit of cost is the epoch: the time of a product with A and one with its transpose."""

from __future__ import annotations

from rcgls_backends.interface.operator import Rows
from rcgls_backends.interface.view import OwnView

from .._problems.side import Side

#: No Gram matrix is formed that would take more bytes than this in float64.
GRAM_BUDGET = 2**30
#: The bytes that sweeps over a kernel matrix hold for each row.
_SWEEP_BYTES = 16_000
#: About the epochs that sweeps take on a problem that suits them.
QUICK = 25.0
#: Flops, at the rate of a matrix product, for each unit of a factor's order cubed.
CHOLESKY, EIGENDECOMPOSITION, PIVOTED_QR = 0.5, 12.0, 25.0
#: The same for each unit of its order squared, to solve with it. Memory limits that.
_SOLVE = 30.0
#: Flops that take as long as each entry of a sparse matrix's G takes to zero, centre and copy.
GRAM_ENTRY = 300.0
#: The targets that share a pass over A at no further cost.
FREE_TARGETS = 4


def fits(side: Side) -> bool:
    """Tell whether this side's G can be formed, within the budget."""
    matrix = side.matrix
    if not isinstance(matrix, OwnView if matrix.rates.partitions else Rows):
        return False
    if side.is_kernel and matrix.is_stored:  # It may be copied once.
        budget = 8 * GRAM_BUDGET
    elif side.is_kernel:  # It was too large to store, so it gets what a sweep would take.
        budget = _SWEEP_BYTES * side.size
    elif matrix.rates.partitions:  # Every partition sends one.
        budget = GRAM_BUDGET // 8
    else:
        budget = GRAM_BUDGET
    return 8 * side.size**2 <= budget


def epochs(side: Side, flops: float) -> float:
    """Return the epochs that take as long as that many flops of matrix products."""
    rates = side.matrix.rates
    return flops / (rates.flops_per_entry * (side.matrix.entries + rates.overhead))


def epoch_length(targets: int) -> float:
    """Return the time of an epoch for that many targets, relative to that for one."""
    return max(1.0, targets / FREE_TARGETS)


def factorisation(
    side: Side, forming: float, factoring: float, steps: float, solves: int, targets: int
) -> float:
    """Return the cost of each solve, given the flops to form G once and to factor it each time."""
    # An operator must first be applied to every unit vector.
    passes = 1.0 if side.has_columns else 2.0 * min(side.matrix.shape)
    if side.is_sparse and forming:
        forming += GRAM_ENTRY * side.size**2
    setup = (passes + epochs(side, forming)) / solves + epochs(side, factoring)
    step = 1.0 + epochs(side, _SOLVE * side.size**2)
    return setup / epoch_length(targets) + steps * step
