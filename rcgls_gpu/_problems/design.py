"""The weighted, centred design matrix: what is shared by every alpha, target and side."""

from __future__ import annotations

import math
from collections.abc import Callable

from rcgls_backends.interface.arrays import Array, Host, scaled
from rcgls_backends.interface.operator import Operator
from rcgls_backends.interface.view import View, view_of

from .counted import Counted, Work
from .least_squares import Dual, GramSide, Primal
from .model import Batch, Model, power_of_two
from .options import SideName
from .problem import Problem
from .side import Side

#: Beyond this, or its inverse, the sum of A's squares is scaled to about 1.
_COMFORTABLE = 1e20


def short_side(matrix: Operator) -> SideName:
    """Return the side with fewer unknowns; on a cluster, the one that keeps vectors short."""
    wide = matrix.shape[0] < matrix.shape[1]
    return "dual" if wide and not matrix.rates.partitions else "primal"


class Design(Model):
    """`ones` is the intercept's column, or two for a complex problem, and None for no intercept.

    `first_side` guesses the side that will be solved, so that the pass that checks A is not wasted.
    """

    sides: dict[SideName, GramSide]
    short: GramSide

    def __init__(
        self,
        matrix: Operator,
        weights: Array | None,
        ones: Array | None,
        first_side: Callable[[View], SideName] = lambda view: short_side(view.matrix),
    ) -> None:
        self.matrix, self.work, self.ones = matrix, Work(), ones
        self.weights, space, xp = weights, matrix.space, matrix.space.xp
        self.weight_unit = (
            1.0 if weights is None else float(power_of_two(float(xp.max(weights)) ** -0.5))
        )
        #: What the targets' rows are multiplied by.
        self.scale = None if weights is None else xp.sqrt(weights) * self.weight_unit
        #: Each row's share of the mean, and the columns' means.
        self.shares: Array | None = None
        self.mean: Array | None = None
        if ones is not None:
            shares = ones if self.scale is None else scaled(self.scale**2, ones)
            self.shares = shares / xp.sum(shares, axis=0)
            self.mean = Counted(View(matrix), self.work).T.matmul(self.shares)
        first = first_side(view_of(matrix, self.scale, ones, self.mean))
        total = self._set_sides(self.scale, first)
        self._factor, self.alpha_unit = 1.0, self.weight_unit**2
        if total and not 1 / _COMFORTABLE < total < _COMFORTABLE:
            self._factor, self.rescaled = float(power_of_two(total**-0.5)), True
            self.alpha_unit = (self.weight_unit * self._factor) ** 2
            scale = space.zeros(matrix.shape[0]) + 1.0 if self.scale is None else self.scale
            self._set_sides(self._factor * scale, first)

    def _set_sides(self, scale: Array | None, first: SideName) -> float:
        B = Counted(view_of(self.matrix, scale, self.ones, self.mean), self.work)
        self.sides = {"primal": GramSide("primal", B), "dual": GramSide("dual", B.T)}
        self.short = self.sides[short_side(self.matrix)]
        # The sum of squares also reveals NaN and infinity.
        total = self.sides[first].total
        if not math.isfinite(total):
            raise ValueError(
                "A contains NaN, infinity or entries whose squares overflow; "
                "drop or fill those entries, or change A's units."
            )
        for side in self.sides.values():
            side.total = total
        if total < 1e-290:
            self.sides["primal"].check_range()
        return total

    def prepare(self, raw: Array) -> Batch:
        space, xp = self.matrix.space, self.matrix.space.xp
        b, unit = self._unit_targets(raw)
        means = space.zeros(1, b.shape[1])
        if self.ones is not None and self.shares is not None:
            # Shifting by one of its own entries first makes a constant target exactly zero.
            anchor = xp.take(b, xp.argmax(self.shares, axis=0), axis=0)
            b = space.subtract_product(b, self.ones, anchor)
            rest = space.transposed_product(self.shares, b)
            b, means = (
                space.subtract_product(b, self.ones, rest),
                (anchor + rest) * space.asarray(unit),
            )
        return Batch(scaled(self.scale, b), unit * self._factor, unit / self.weight_unit, means)

    def problem(self, side: Side, alphas: Host, b: Array) -> Problem:
        assert isinstance(side, GramSide)
        return (Primal if side.name == "primal" else Dual)(side, alphas, b, self.nonnegative)

    def has_zero_answer(self, b: Array) -> Host:
        side, xp = self.sides["primal"], self.matrix.space.xp
        rhs = side.B.T.matmul(b, accurate=True)
        return super().has_zero_answer(xp.where(rhs > 0, rhs, 0.0) if self.nonnegative else rhs)

    def intercept(self, means: Array, x: Array) -> Array:
        return (
            means
            if self.mean is None
            else means - self.matrix.space.transposed_product(self.mean, x)
        )
