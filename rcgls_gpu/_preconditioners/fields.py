"""The null vectors that one-hot fields give A, found from the data.

A *field* is a run of neighbouring columns of zeros and ones that add up to a column of ones. The
difference of two fields' indicator vectors is then a null vector of A, and after centring each
indicator is one by itself. At every alpha, the answer is orthogonal to them all.
"""

from __future__ import annotations

import numpy as np

from rcgls_backends.interface.arrays import Array, Host

from .._problems.least_squares import GramSide
from .._problems.side import Side
from .base import Preconditioner

#: The relative error allowed in a sum of weights.
_WEIGHT_ROUNDING = 1e-9
#: Random integers lie below this, so that sums of up to 2³¹ of them are exact.
_RANDOM_RANGE = 1 << 22


def null_basis(side: Side) -> Array | None:
    """Return an orthonormal basis of the fields' null vectors, or None. It is for `Side.memo`."""
    if not (isinstance(side, GramSide) and side.name == "primal" and side.is_sparse):
        return None
    fields = find_fields(side)
    is_centred = side.B.view.shift is not None
    # The basis is dense, so it must stay small beside A.
    if not fields or len(fields) * side.size > 2 * side.matrix.entries:
        return None
    indicators = np.zeros((side.size, len(fields)))
    for number, field in enumerate(fields):
        indicators[field, number] = 1.0
    # Empty columns take no part, so that their coefficients stay exactly zero.
    indicators *= side.space.to_host(side.live)
    sizes = np.sqrt(indicators.sum(axis=0))
    if is_centred:
        return side.space.asarray(indicators / sizes)
    if len(fields) == 1:
        return None
    # A maps the unit indicators to multiples 1 / sizes of the ones, which have to cancel.
    cancelling = np.linalg.qr(1 / sizes[:, None], mode="complete")[0][:, 1:]
    return side.space.asarray((indicators / sizes) @ cancelling)


def without_null_part(side: Side, v: Array) -> Array:
    """Project out the fields' null vectors, if there are any. It may overwrite v."""
    basis, space = side.memo(null_basis), side.space
    if basis is None:
        return v
    return space.subtract_product(v, basis, space.transposed_product(basis, v))


class ProjectedFactor(Preconditioner):
    """A factor of a shifted G, less the fields' null vectors, along which it would be huge."""

    nearly_exact = is_singular = True

    def __init__(self, factor: Preconditioner) -> None:
        super().__init__(factor.side)
        self.factor, self.shift = factor, factor.shift
        self.kind, self.name = factor.kind, factor.name

    def apply(self, descent: Array) -> Array:
        return without_null_part(self.side, self.factor.apply(self.project(descent)))

    def project(self, z: Array) -> Array:
        return without_null_part(self.side, z * self.side.live)


def find_fields(side: GramSide) -> list[slice]:
    """Return the fields, from left to right. It takes an epoch if there seem to be any."""
    space, scale = side.space, side.B.view.row_scale
    total_weight = float(side.rows if scale is None else space.xp.sum(scale**2))
    # An indicator's sum of squares is its rows' weight, and a field's add up to the total.
    weights = np.minimum(space.to_host(side.raw_squares), 2 * total_weight)
    if scale is None:
        weights = np.where(weights == np.round(weights), weights, 2 * total_weight)
    if not len(_runs_with_sum(weights, total_weight, _WEIGHT_ROUNDING)[0]):
        return []

    # Many runs pass that test by chance. With random weights, next to none do.
    rng = np.random.default_rng(0)
    labels = rng.integers(1, _RANDOM_RANGE, (side.rows, 1), np.int32)
    total = float(labels.sum(dtype=np.int64))
    sums = space.to_host(side.B.stored.T.matmul(space.asarray(labels)))[:, 0]
    may_be_indicator = (weights < 1.5 * total_weight) & (sums >= 0) & (sums == np.round(sums))
    sums = np.where(may_be_indicator, np.minimum(sums, total + 1), total + 1)
    fields: list[slice] = []
    starts, stops = _runs_with_sum(sums.astype(np.int64), int(total), 0)
    for start, stop in zip(starts.tolist(), stops.tolist(), strict=True):
        if not fields or start >= fields[-1].stop:
            fields.append(slice(start, stop))
    return fields if fields and _add_up_to_ones(side, fields, rng) else []


def _runs_with_sum(values: Host, total: float, slack: float) -> tuple[Host, Host]:
    """Return the starts and stops of the runs of non-negative values that add up to `total`."""
    prefix = np.concatenate([np.zeros(1, values.dtype), np.cumsum(values)])
    wanted, allowed = prefix + total, slack * total
    stops = np.minimum(np.searchsorted(prefix, wanted - allowed), len(values))
    starts = np.flatnonzero(np.abs(prefix[stops] - wanted) <= allowed)
    return starts, stops[starts]


def _add_up_to_ones(side: GramSide, fields: list[slice], rng: np.random.Generator) -> bool:
    """Verify every row of every field exactly, by one product with a random combination."""
    amounts, combination = rng.integers(1, _RANDOM_RANGE, len(fields)), np.zeros((side.size, 1))
    for field, amount in zip(fields, amounts, strict=True):
        combination[field] = amount
    product = side.B.stored.matmul(side.space.asarray(combination))
    return bool(side.space.xp.all(product == float(amounts.sum())))
