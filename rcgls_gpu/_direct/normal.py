"""The normal equations, from the moments of the rows."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from rcgls_backends.interface.arrays import Array, Host, scaled, spans
from rcgls_backends.interface.caching import cached_property
from rcgls_backends.interface.space import Space
from rcgls_backends.interface.view import view_of

from .._planning import costs
from .data import Data
from .equations import Equations, Evaluation, RightHandSides, Solution
from .factor import QR, Factor, Gram
from .moments import TARGET_BATCH, Moments, moments_of
from .singular import PseudoInverse

#: The relative error that a squared residual may have, by a cautious estimate, if it is taken from
#: float64 or from float32 moments. The real error is ten or more times less.
_RESIDUAL_ERROR, _FLOAT32_RESIDUAL_ERROR = 1e-6, 0.005


class _FromMoments(Equations):
    side = "primal"

    def __init__(self, space: Space, intercept: bool, penalty: Array | None) -> None:
        self.space, self.intercept, self.penalty = space, intercept, penalty

    @abstractmethod
    def _moments(self, targets: slice | None) -> Moments:
        """Return the moments that the fit uses: of those targets, or with None the Gram matrix."""

    def _form_gram(self) -> Gram:
        moments, space = self._moments(None), self.space
        self.mean = moments.mean.value
        magnitudes = space.cast(moments.magnitudes, space.dtype)
        # A column that is constant, or zero without an intercept, has the coefficient 0.
        live = None if float(space.xp.min(magnitudes)) > 0 else space.xp.sign(magnitudes)
        return Gram(space, moments.gram, magnitudes, moments.roundoffs, self.penalty, live)

    def right_hand_sides(self, targets: slice) -> RightHandSides:
        space, live, moments = self.space, self.gram.live, self._moments(targets)
        magnitudes, squares = space.to_host(
            space.xp.stack([moments.target_magnitudes, moments.squares])
        )
        sizes = np.sqrt(magnitudes)
        if live is not None:  # A column only seems to be zero if its squares have underflowed.
            stray = space.xp.any((live == 0)[:, None] & (moments.cross != 0), axis=0)
            sizes = np.where(space.to_host(stray), np.inf, sizes)
        indices, means = np.arange(targets.start, targets.stop), moments.target_mean.value
        return RightHandSides(indices, moments.cross, means[None, :], sizes, squares)

    def intercepts(self, solution: Solution) -> Array:
        return solution.rhs.means - self.space.transposed_product(self.mean[:, None], solution.x)

    def _residual_squares(self, solution: Solution) -> Host:
        """Use ``‖b - Bx‖² = bᵀb - cᵀx - alpha xᵀPx``, which cancels if the fit is close."""
        space, (rhs, alphas, _, x) = self.space, solution
        penalised = x if self.penalty is None else self.penalty[:, None] * x
        pairs = [(space.cast(rhs.c, space.dtype), x), (penalised, x)]
        explained, penalties = space.to_host(space.dots(pairs))
        return np.asarray(np.maximum(rhs.squares - explained - alphas * penalties, 0.0))


class StoredEquations(_FromMoments):
    """The normal equations of rows that are known by their moments alone."""

    data = None

    def __init__(
        self, space: Space, moments: Moments, intercept: bool, penalty: Array | None
    ) -> None:
        super().__init__(space, intercept, penalty)
        self.moments = moments if intercept else moments.uncentred()

    def _moments(self, targets: slice | None) -> Moments:
        return self.moments if targets is None else self.moments.of_targets(targets)

    def residual_norms(self, solution: Solution, z_norms: Host, wanted: Host) -> Host:
        return np.sqrt(self._residual_squares(solution))

    def last_resort(self, alpha: float) -> Factor:
        """The pseudo-inverse. Without the rows, its answers have no bound."""
        return PseudoInverse(self.gram, alpha)


class NormalEquations(_FromMoments):
    """The normal equations of data that is at hand, with products formed in `dtype`."""

    data: Data

    def __init__(self, data: Data, dtype: Any) -> None:
        super().__init__(data.space, data.intercept, data.penalty)
        self.data, self.dtype = data, dtype
        self._first_batch = slice(0, min(data.targets.count, TARGET_BATCH))
        self._latest: tuple[slice, Moments] | None = None
        #: The moments that the fit uses, of all the targets, if a search has left them here.
        self.whole: Moments | None = None

    def remember(self, moments: Moments) -> None:
        """Take the centred moments of all the rows and targets, in place of passes over them."""
        self.whole = moments if self.intercept else moments.uncentred()

    def flops_per_factor(self) -> float:
        """Only the latest batch's products with A are kept."""
        count = self.data.targets.count
        is_kept = self.whole is not None or count <= TARGET_BATCH
        return 0.0 if is_kept else 2.0 * self.data.matrix.entries * count

    def _moments(self, targets: slice | None) -> Moments:
        if self.whole is not None:
            return self.whole if targets is None else self.whole.of_targets(targets)
        # The Gram matrix comes with the first batch, so that most fits take a single pass.
        batch = targets or self._first_batch
        if self._latest is None or self._latest[0] != batch:
            self._latest = None
            moments = moments_of(self.data.of_targets(batch), self.dtype, targets is None)
            self._latest = batch, moments if self.intercept else moments.uncentred()
        return self._latest[1]

    def residual_norms(self, solution: Solution, z_norms: Host, wanted: Host) -> Host:
        """A residual is computed afresh if the moments leave too few of its digits."""
        gram, data, space = self.gram, self.data, self.space
        squares = self._residual_squares(solution)
        rounding = gram.roundoffs**0.5 * gram.unit_roundoff * (z_norms + solution.rhs.sizes) ** 2
        allowed = _FLOAT32_RESIDUAL_ERROR if gram.is_float32 else _RESIDUAL_ERROR
        cancelled = np.flatnonzero(wanted & (rounding > allowed * squares))
        for span in spans(len(cancelled), data.columns_at_once):
            columns = cancelled[span]
            b, _ = data.centred_targets(solution.rhs.targets[columns])
            residual = b - data.matmul(space.take(solution.x, columns, axis=1))
            squares[columns] = space.to_host(space.dot(residual, residual))
        return np.sqrt(squares)

    def evaluator(self, rhs: RightHandSides, alphas: Host) -> Callable[[Array], Evaluation]:
        data, space, shifts = self.data, self.space, self.space.asarray(alphas)
        b, means = data.centred_targets(rhs.targets)

        def evaluate(x: Array) -> Evaluation:
            fitted, level = data.fitted(x)
            errors = b - fitted
            norms = np.sqrt(space.to_host(space.dot(errors, errors)))
            residual = data.rmatmul(errors) - shifts * scaled(self.penalty, x)
            return Evaluation(x, x, scaled(self.gram.live, residual), means - level, norms)

        return evaluate

    def residual_roundoffs(self) -> float:
        """Products with A are centred afterwards, so they cancel if a column's mean is large."""
        data, space = self.data, self.space
        offsets = space.ratio(data.weight * self.mean**2, self.gram.magnitudes)
        return float((data.matrix.shape[0] * (1 + float(space.xp.max(offsets)))) ** 0.5)

    def through_data(self, v: Array) -> tuple[Array, Array]:
        u = self.data.matmul(v)
        return self.data.rmatmul(u), u

    def last_resort(self, alpha: float) -> Factor | None:
        """The pseudo-inverse, where it costs less than the iterative solver's way to it."""
        gram, matrix = self.gram, self.data.matrix
        affordable = (
            costs.QUICK * matrix.rates.flops_per_entry * (matrix.entries + matrix.rates.overhead)
        )
        if alpha > 0 or gram.is_float32 or costs.EIGENDECOMPOSITION * gram.size**3 > affordable:
            return None
        factor = PseudoInverse(gram, alpha)
        return factor if factor.confirm(self.data) else None

    def qr(self, alpha: float) -> QR | None:
        """Return a factor from the rows themselves, which takes a slow pass the first time."""
        return QR.of_root(self.gram, self._triangle, alpha)

    @cached_property
    def _triangle(self) -> Array:
        """R, of a QR factorisation of B."""
        data = self.data
        if not data.intercept:
            return view_of(data.matrix, data.roots).triangle()
        ones = self.space.ones(data.matrix.shape[0], 1)
        return view_of(data.matrix, data.roots, ones, self.mean[:, None]).triangle()[1:, 1:]
