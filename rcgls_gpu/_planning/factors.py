"""The tables' rows for factorisations. Each returns its candidate, or None."""

from __future__ import annotations

from dataclasses import replace

from rcgls_backends.interface.operator import CountSketch

from .._preconditioners import cholesky, sparse_factor
from .._preconditioners.base import Builder
from .._preconditioners.qr import qr
from .._preconditioners.spectral import eigen, spectral
from .._preconditioners.woodbury import long_rows, woodbury
from .._problems.options import DEFAULT_MAX_EPOCHS
from .._problems.side import Side
from . import builders, costs
from .candidate import Candidate
from .request import PROBE_SLOWDOWN, Request

#: The steps after an exact dense factor and after a sparse one, checks included, and the further
#: steps that a probe of a factor takes.
_EXACT_STEPS, _SPARSE_STEPS, _PROBE_STEPS = 1.5, 4.0, 8.0
#: The logarithm of the fall in error at each step with a float32 factor, and in all.
_FLOAT32_GAIN, _FLOAT32_REDUCTION = 5.0, 15.0
#: An alpha this many times G's trace leaves G outside float32's range of digits.
_FLOAT32_RANGE = 1e9
#: Matrix-multiply flops that take as long as a product in forming a sparse G, and as ordering
#: one of its entries: in a band, and elsewhere, where half of the searches are in vain.
_PRODUCT, _BANDED_ENTRY, _SCATTERED_ENTRY = 300.0, 2000.0, 24_000.0
#: The same for an entry of A in an epoch, and for an entry of a sparse factor in a solve.
_EPOCH_ENTRY, _FACTOR_ENTRY = 130.0, 100.0
#: The same for a row whose length is surveyed.
_SURVEYED_ROW = 200.0
#: How much shorter a GPU's epoch is than the host's, where sparse factorisations run.
_GPU_SPEEDUP = 50.0
#: A matrix counts as banded if its order is this many times its half-bandwidth.
_NARROW_BAND = 20
#: The most products in forming a sparse G. They bound its memory.
MOST_PRODUCTS = 1e8
#: A QR factorisation of a sparse A may take this many times the most epochs.
_SPARSE_QR = 5
#: The most unknowns for a QR factorisation on the side that has more of them.
_LONG_SIDE_QR = 2000
#: Woodbury's identity pays if B has fewer than this many rows for each column, penalties included.
_FEW_LONG_ROWS = 1.8


def _dense(
    request: Request, side: Side, builder: Builder, forming: float, factoring: float, steps: float
) -> Candidate | None:
    """Price a dense factor. `forming` is in flops, and `factoring` in flops over order cubed."""
    if not costs.fits(side):
        return None
    cost = costs.factorisation(
        side, forming, factoring * side.size**3, steps, request.solves, request.targets
    )
    why = f"{side.size} unknowns are few enough to factor"
    return Candidate(
        "whitened", builders.whitened, side, why, cost, preconditioner=builder, is_direct=True
    )


def _gram_flops(side: Side, float32: bool = False) -> float:
    """Return the flops to form G, which are none if that has been done."""
    if not costs.fits(side) or side.has(cholesky.gram, float32):
        return 0.0
    flops, is_summed_sparsely = side.dense_flops()
    if float32 and not is_summed_sparsely:
        return flops / side.matrix.rates.float32_speedup
    return flops


def _allows_float32(request: Request) -> bool:
    """A float32 factor cannot bound the error, so alpha must."""
    side = request.side
    in_range = request.alpha <= _FLOAT32_RANGE * side.total
    return side.has_columns and in_range and not request.needs_spectrum


def cholesky64(request: Request, builder: Builder = cholesky.cholesky) -> Candidate | None:
    side, steps = request.side, _EXACT_STEPS
    if side.matrix.dtype != side.space.dtype and not side.is_sparse:
        steps += 1  # Converting A takes a pass.
    return _dense(request, side, builder, _gram_flops(side), costs.CHOLESKY, steps)


def cholesky32(request: Request) -> Candidate | None:
    side = request.side
    if not _allows_float32(request):
        return None
    steps = 1.0 + min(request.reduction(side), _FLOAT32_REDUCTION) / _FLOAT32_GAIN
    if side.matrix.dtype != side.space.xp.float32:
        steps += 1  # Converting A takes a pass.
    forming = _gram_flops(side, float32=True)
    factoring = costs.CHOLESKY / side.matrix.rates.float32_speedup
    found = _dense(request, side, cholesky.cholesky32, forming, factoring, steps)
    return found and replace(found, float32=True)


def count_sketch(request: Request) -> Candidate | None:
    side = request.side
    if not (isinstance(side.matrix, CountSketch) and _allows_float32(request)):
        return None
    # A sketch of s rows for m columns leaves √(m / s) of the error at each step, or less.
    steps, speedup = 1.0 + 1.5 * request.reduction(side), side.matrix.rates.float32_speedup
    forming = cholesky.SKETCH_ROWS * side.size**3 / speedup
    found = _dense(request, side, cholesky.sketched, forming, costs.CHOLESKY / speedup, steps)
    return found and replace(found, float32=True)


def eigendecomposition(request: Request) -> Candidate | None:
    side = request.side
    if side.has(eigen):
        forming = 0.0
    elif request.mixed:
        forming = _gram_flops(side) + costs.EIGENDECOMPOSITION * side.size**3
    else:
        return None
    found = _dense(request, side, spectral, forming, 0.0, _EXACT_STEPS * request.share)
    return found and replace(found, mixes_alphas=True)


def few_long_rows(request: Request) -> Candidate | None:
    """It applies where all but a few of B's rows have one entry, as penalties on wide data do."""
    side, matrix = request.side, request.side.matrix
    if side.name != "primal" or not side.size < side.rows < _FEW_LONG_ROWS * side.size:
        return None
    count = len(side.memo(long_rows))
    if not 0 < count < (_FEW_LONG_ROWS - 1) * side.size or 8 * count**2 > costs.GRAM_BUDGET:
        return None
    forming = 3.0 * count**2 * side.size
    if side.is_sparse:
        forming = min(forming, _PRODUCT * matrix.entries**2 / side.size)
    setup = costs.epochs(side, forming + costs.CHOLESKY * count**3)
    steps = _SPARSE_STEPS + (_PROBE_STEPS if request.needs_probe else 0.0)
    cost = setup / costs.epoch_length(request.targets) + 2 * steps
    why = f"{count} rows are few enough to factor"
    return Candidate(
        "whitened", builders.whitened, side, why, cost, preconditioner=woodbury, is_direct=True
    )


def _side_to_shift(request: Request) -> Side | None:
    """Return the primal side, if G may be singular. Only there does a shift give the shortest x."""
    side = request.model.sides["primal"]
    if request.may_be_singular and request.options.side != "dual" and side.total > 0:
        return side
    return None


def shifted_cholesky(request: Request) -> Candidate | None:
    side = _side_to_shift(request)
    if side is None:
        return None
    forming = _gram_flops(side)
    found = _dense(request, side, cholesky.shifted, forming, costs.CHOLESKY, 2 * _PROBE_STEPS)
    if found is None or side is request.model.short:
        return found
    # On wide data the shift often hides small singular values, and the work is then lost.
    return replace(found, cost=2 * found.cost)


def _householder(request: Request, side: Side) -> Candidate | None:
    forming = 6.0 * side.rows * side.size**2 + costs.PIVOTED_QR * side.size**3
    found = _dense(request, side, qr, forming, 6 * costs.CHOLESKY, 2 * _EXACT_STEPS)
    # It makes a sparse A dense, which could take hours where iterating takes seconds.
    most = _SPARSE_QR * max(request.options.epoch_limit, DEFAULT_MAX_EPOCHS)
    if found is None or (side.is_sparse and found.cost > most):
        return None
    return replace(found, is_stable=True)


def householder(request: Request) -> Candidate | None:
    return _householder(request, request.side)


def householder_transposed(request: Request) -> Candidate | None:
    """Rows of very different sizes can hide the rank. On the other side they are columns."""
    side = request.other_side
    if side is None or not request.needs_spectrum or side.size > _LONG_SIDE_QR:
        return None
    found = _householder(request, side)
    return found and replace(found, cost=found.cost + PROBE_SLOWDOWN * costs.QUICK)


def _sparse(request: Request, side: Side, builder: Builder, steps: float) -> Candidate | None:
    """Price a sparse factor in three stages, each of which takes more work than the last."""
    if not side.is_sparse:
        return None
    if request.needs_probe:
        steps += _PROBE_STEPS
    matrix = side.matrix
    epoch = _EPOCH_ENTRY * (matrix.entries + 2 * side.rows + 10 * side.size + matrix.rates.overhead)
    if side.space.device != "cpu":
        epoch /= _GPU_SPEEDUP
    why = "its factor stays sparse"
    candidate = Candidate(
        "whitened", builders.whitened, side, why, steps, preconditioner=builder, is_direct=True
    )

    def from_ordering() -> Candidate | None:
        structure = side.memo(sparse_factor.structure)
        stored = structure.ordering.entries + 2.0 * structure.edge.size
        if 8 * stored > sparse_factor.budget():
            return None
        solve = _FACTOR_ENTRY * stored / epoch
        border = solve * structure.edge.shape[1] / costs.FREE_TARGETS
        factoring = (structure.ordering.flops / epoch + border) / costs.epoch_length(
            request.targets
        )
        return replace(candidate, cost=factoring + steps * (1 + solve))

    def from_row_lengths() -> Candidate | None:
        products, width = side.memo(sparse_factor.survey)
        if products > MOST_PRODUCTS:
            return None
        entries = min(products, side.size * min(2 * width + 1, side.size))
        per_entry = _BANDED_ENTRY if _NARROW_BAND * width < side.size else _SCATTERED_ENTRY
        flops = _PRODUCT * products + per_entry * entries
        return replace(candidate, cost=steps + flops / epoch, refine=from_ordering)

    if side.has(sparse_factor.structure):
        return replace(candidate, refine=from_ordering)
    # Even counting the rows' lengths takes the host a while, which is long beside a GPU's epoch.
    least = (_PRODUCT * sparse_factor.fewest_products(side) + _SURVEYED_ROW * side.rows) / epoch
    return replace(candidate, cost=steps + least, refine=from_row_lengths)


def sparse(request: Request, builder: Builder = sparse_factor.sparse_factor) -> Candidate | None:
    return _sparse(request, request.side, builder, _SPARSE_STEPS)


def shifted_sparse(request: Request) -> Candidate | None:
    """It is priced just below `sparse`, since it serves whether or not G is singular."""
    side = _side_to_shift(request)
    if side is None:
        return None
    return _sparse(request, side, sparse_factor.shifted_sparse_factor, _SPARSE_STEPS - 0.1)
