"""The table's rows for factorisations. Each returns its route, or None where it does not apply."""

from __future__ import annotations

from dataclasses import replace

from rcgls_backends.interface.operator import CountSketch

from .._preconditioners import cholesky, sparse_factor
from .._preconditioners.base import Builder
from .._preconditioners.qr import qr
from .._preconditioners.spectral import eigen, spectral
from .._problems.least_squares import GramSide
from .._problems.options import DEFAULT_MAX_EPOCHS
from .._problems.side import Side
from . import costs
from .route import PROBING, Route, Situation

#: Steps after a factor that is exact, checks included, and the further ones that a probe takes.
_EXACT_STEPS, _PROBE_STEPS = 1.5, 8.0
#: Matrix-multiply flops that take as long as a product in forming a sparse G, and as ordering
#: one of its entries: in a band, and elsewhere, where half of the searches are in vain.
_PRODUCT, _BANDED_ENTRY, _SCATTERED_ENTRY = 300.0, 2000.0, 24_000.0
#: The most such products. They bound the memory of G.
MOST_PRODUCTS = 1e8
#: A QR factorisation of a sparse A may take this many times the most epochs.
_SPARSE_QR = 5


def _dense(
    s: Situation, side: Side, builder: Builder, forming: float, factoring: float, steps: float
) -> Route | None:
    if not costs.fits(side):
        return None
    cost = costs.factorisation(side, forming, factoring * side.size**3, steps, s.solves, s.targets)
    why = f"{side.size} unknowns are few enough to factor"
    return Route("whitened", side, why, cost, builder, is_direct=True)


def _forming(side: Side, single: bool = False) -> float:
    """Return the flops to form G, which are none if that has been done."""
    if not costs.fits(side) or side.has(cholesky.gram, single):
        return 0.0
    flops, sparsely = side.dense_flops()
    return flops / side.matrix.rates.float32_speedup if single and not sparsely else flops


def _in_float32(s: Situation) -> bool:
    # It gives no bound of its own, and has too little range for an alpha that dwarfs A.
    return not s.needs_spectrum and s.alpha <= 1e9 * s.side.total and s.side.has_columns


def double(s: Situation) -> Route | None:
    side = s.side
    converting = float(side.matrix.dtype != side.space.dtype and not side.is_sparse)
    steps = converting + _EXACT_STEPS
    return _dense(s, side, cholesky.cholesky, _forming(side), costs.CHOLESKY, steps)


def single(s: Situation) -> Route | None:
    side = s.side
    converting = float(side.matrix.dtype != side.space.xp.float32)
    steps = converting + 1.0 + min(s.reduction(side), 15.0) / 5
    factoring = costs.CHOLESKY / side.matrix.rates.float32_speedup
    route = _dense(s, side, cholesky.single, _forming(side, True), factoring, steps)
    return replace(route, precision="float32") if route and _in_float32(s) else None


def sketched(s: Situation) -> Route | None:
    side = s.side
    if not (isinstance(side.matrix, CountSketch) and isinstance(side, GramSide) and _in_float32(s)):
        return None
    # A sketch of s rows for m columns leaves √(m / s) of the error at each step, or less.
    steps, speedup = 1.0 + 1.5 * s.reduction(side), side.matrix.rates.float32_speedup
    forming = cholesky.SKETCH_ROWS * side.size**3 / speedup
    route = _dense(s, side, cholesky.sketched, forming, costs.CHOLESKY / speedup, steps)
    return route and replace(route, precision="float32")


def eigendecomposition(s: Situation) -> Route | None:
    side = s.side
    if not (s.mixed or side.has(eigen, False)):
        return None
    forming = (
        0.0 if side.has(eigen, False) else _forming(side) + costs.EIGENDECOMPOSITION * side.size**3
    )
    route = _dense(s, side, spectral, forming, 0.0, _EXACT_STEPS * s.share)
    return route and replace(route, mixes_alphas=True)


def _shiftable(s: Situation) -> Side | None:
    """Return the primal side, if G may be singular: only there does a shift give the shortest x."""
    side = s.model.sides["primal"]
    allowed = s.may_be_singular and s.options.side != "dual" and isinstance(side, GramSide)
    return side if allowed and side.total else None


def shifted(s: Situation) -> Route | None:
    if (side := _shiftable(s)) is None:
        return None
    return _dense(s, side, cholesky.shifted, _forming(side), costs.CHOLESKY, 2 * _PROBE_STEPS)


def _householder(s: Situation, side: Side) -> Route | None:
    forming = 6.0 * side.rows * side.size**2 + costs.PIVOTED_QR * side.size**3
    route = _dense(s, side, qr, forming, 6 * costs.CHOLESKY, 2 * _EXACT_STEPS)
    # It makes a sparse A dense, which could take hours where iterating takes seconds.
    most = _SPARSE_QR * max(s.options.epoch_limit, DEFAULT_MAX_EPOCHS)
    affordable = route is not None and (route.cost <= most or not side.is_sparse)
    return route if affordable and isinstance(side, GramSide) else None


def householder(s: Situation) -> Route | None:
    return _householder(s, s.side)


def householder_transposed(s: Situation) -> Route | None:
    """Rows of very different sizes can hide the rank. On the other side they are columns."""
    other = s.other_side
    route = _householder(s, other) if other and s.needs_spectrum and other.size <= 2000 else None
    return route and replace(route, cost=route.cost + costs.QUICK * PROBING)


def _sparse(s: Situation, side: Side | None, builder: Builder, steps: float) -> Route | None:
    if side is None or not side.is_sparse:
        return None
    steps += _PROBE_STEPS * (s.probing > 1)
    # SuperLU and LAPACK run on the host, where a GPU's epochs are short.
    entries, rates = side.matrix.entries, side.matrix.rates
    epoch = 130.0 * (entries + 2 * side.rows + 10 * side.size + rates.overhead)
    epoch /= 1.0 if side.space.device == "cpu" else 50.0

    def analysed() -> Route | None:
        found = side.memo(sparse_factor.structure)
        stored = found.ordering.entries + 2.0 * found.edge.size
        each = 100.0 * stored / epoch
        factoring = found.ordering.flops / epoch + each * found.edge.shape[1] / 4
        cost = factoring / max(1, s.targets / 4) + steps * (1 + each)
        return replace(route, cost=cost) if 8 * stored <= sparse_factor.budget() else None

    def surveyed() -> Route | None:
        products, width = side.memo(sparse_factor.survey)
        each = _BANDED_ENTRY if 20 * width < side.size else _SCATTERED_ENTRY
        flops = _PRODUCT * products + each * min(
            products, side.size * min(2 * width + 1, side.size)
        )
        priced = replace(route, cost=steps + flops / epoch, refine=analysed)
        return priced if products <= MOST_PRODUCTS else None

    route = Route("whitened", side, "its factor stays sparse", steps, builder, is_direct=True)
    if side.has(sparse_factor.structure):
        return replace(route, refine=analysed)
    # Rows of equal length would take the fewest products.
    least = entries * (entries / side.rows if isinstance(side, GramSide) else 1)
    return replace(route, cost=steps + _PRODUCT * least / epoch, refine=surveyed)


def sparse(s: Situation) -> Route | None:
    return _sparse(s, s.side, sparse_factor.sparse_factor, 4.0)


def shifted_sparse(s: Situation) -> Route | None:
    """It goes before `sparse`, since it serves whether or not G is singular."""
    return _sparse(s, _shiftable(s), sparse_factor.shifted_sparse_factor, 3.9)
