"""The one place where work is counted: every product with the data goes through here."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rcgls_backends.interface.arrays import Array, Host
from rcgls_backends.interface.caching import cached_property
from rcgls_backends.interface.operator import Substitution, columns_of
from rcgls_backends.interface.steps import Move, Stepper
from rcgls_backends.interface.view import View


@dataclass
class Work:
    """Passes over the data so far."""

    epochs: float = 0.0


@dataclass(frozen=True)
class Counted:
    """A view B whose products add to `work`. One costs `share` of an epoch."""

    view: View
    work: Work
    share: float = 0.5

    def _count(self, products: float) -> None:
        self.work.epochs += products * self.share

    @cached_property
    def T(self) -> Counted:
        return Counted(self.view.T, self.work, self.share)

    @property
    def uncentred(self) -> Counted:
        return Counted(self.view.uncentred, self.work, self.share)

    @property
    def stored(self) -> Counted:
        """The matrix itself, with no weights and no centring."""
        return Counted(View(self.view.matrix), self.work, self.share)

    def matmul(self, z: Array, accurate: bool = False) -> Array:
        self._count(1)
        return self.view.accurate_matmul(z) if accurate else self.view.matmul(z)

    def normal(self, z: Array, t: Array | None) -> tuple[Array, Array]:
        self._count(2)
        return self.view.normal(z, t)

    def gram_product(self, p: Array) -> Array:
        self._count(2)
        return self.view.gram_product(p)

    def columns(self, indices: Host) -> Counted:
        share = self.share * len(indices) / self.view.matrix.shape[1]
        return Counted(self.view.columns(indices), self.work, share)

    def column_squares(self, weights: Array | None = None) -> Array:
        """Return the weighted sums of squares of the scaled, uncentred columns."""
        self._count(1)
        rows, columns = self.view.row_scale, self.view.column_scale
        if rows is not None:
            weights = rows**2 if weights is None else rows**2 * weights
        squares = columns_of(self.view.matrix).column_squares(weights)
        return squares if columns is None else squares * columns * columns

    def dense_rows(self, span: slice, dtype: Any) -> Array:
        self._count((span.stop - span.start) / self.view.matrix.shape[0])
        return self.view.dense_rows(span, dtype)

    def gram(self, dtype: Any) -> Array:
        self._count(2)
        return self.view.gram(dtype)

    def sketched_gram(self, size: int, rng: np.random.Generator) -> Array:
        self._count(2)
        return self.view.sketched_gram(size, rng)

    def triangle(self) -> Array:
        self._count(2)
        return self.view.triangle()

    def substitute(
        self, blocks: Sequence[Host], solve: Callable[[int, Array], Array], targets: int
    ) -> tuple[Array, Array]:
        """Do `Substitution.substitute`, or else the same through whole columns."""
        matrix, space = self.view.matrix, self.view.matrix.space
        if isinstance(matrix, Substitution) and self.view.row_scale is None:
            self._count(1)
            return matrix.substitute(blocks, solve, targets)
        product, moves = space.zeros(matrix.shape[0], targets), []
        for number, indices in enumerate(blocks):
            moves.append(solve(number, space.take(product, indices)))
            product += self.columns(indices).matmul(moves[-1])
        return space.xp.concat(moves), space.take(product, np.concatenate(blocks))

    def swept(self, move: Move) -> Move:
        """Count a sweep that a backend has made."""
        self._count(2 * move.passes)
        return move

    def stepped(self, stepper: Stepper, bounds: Host, order: Host, *state: Array) -> Move:
        """Run and count a backend's block steps."""
        columns = np.sum(bounds[order + 1] - bounds[order])
        self._count(2 * float(columns) / self.view.matrix.shape[1])
        return stepper.run(order, *state)
