"""What a factorisation would cost, in epochs, from the shape and the backend's traits."""

from __future__ import annotations

import math
from typing import NamedTuple

from rcgls_backends.protocol import Matrix

from ._whitener import SKETCH_ROWS, Grade

#: No Gram matrix is formed that would take more bytes than this in float64.
GRAM_BUDGET = 2**30
#: About what sweeps take on a problem that suits them. Anything cheaper is simply done.
QUICK = 25.0
#: The interpreter's share of an epoch, in flops.
_OVERHEAD = 2e7
#: Steps after whitening, checks included. A sketch of s rows for m columns gains
#: √(m / s) or more a step, so its figure is for the usual reduction.
_STEPS = {Grade.SKETCH: 20.0, Grade.SINGLE: 4.0, Grade.DOUBLE: 1.5}


class Work(NamedTuple):
    """What a factorisation has to serve."""

    #: The alphas and the targets that share it.
    solves: int = 1
    targets: int = 1
    #: The logarithm of the factor by which the error must fall.
    reduction: float = 13.0


_USUAL = Work()


def fits(matrix: Matrix) -> bool:
    """Tell whether this side's Gram matrix can be formed, within the budget."""
    # On a cluster, every partition sends one.
    budget = GRAM_BUDGET // (8 if matrix.traits.partitions else 1)
    return matrix.factorable and 8 * matrix.shape[1] ** 2 <= budget


def whitening(matrix: Matrix, grade: Grade, work: Work = _USUAL) -> float:
    """Return the time, in epochs, of each whitened solve."""
    rows, size = matrix.shape
    if not fits(matrix) or (grade is Grade.SKETCH and not matrix.sketches):
        return math.inf
    rate = matrix.traits.flops_per_entry
    gram, read = matrix.gram_flops(), 1.0
    if grade is Grade.SKETCH:
        gram *= SKETCH_ROWS * size / rows
    # Float32 halves the time of the arithmetic, but needs a pass to convert.
    width = 1.0 if grade is Grade.DOUBLE else 0.5
    if grade is not Grade.DOUBLE:
        read += 1.0
    setup = (gram if matrix.sparse else gram * width) / work.solves + width * size**3 / 2
    # A few targets share a pass for nothing. More make each epoch longer.
    setup /= max(1.0, work.targets / 4)
    steps = _STEPS[grade] * (work.reduction / _USUAL.reduction if grade is Grade.SKETCH else 1.0)
    # Each step also reads the factor twice.
    step = 1.0 + 40.0 * width * size**2 / (rate * matrix.entries + _OVERHEAD)
    return read + setup / (rate * matrix.entries + _OVERHEAD) + step * steps


def cheapest(matrix: Matrix, exact: bool, work: Work = _USUAL) -> tuple[Grade, float]:
    """Return the quickest grade of whitener, which may have to be exact, and its cost."""
    grades = [Grade.DOUBLE] if exact else [Grade.DOUBLE, Grade.SINGLE, Grade.SKETCH]
    return min(
        ((grade, whitening(matrix, grade, work)) for grade in grades), key=lambda pair: pair[1]
    )
