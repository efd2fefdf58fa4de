"""What the loop asks of a method, and the two kinds of state that methods keep."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from rcgls_backends.interface.arrays import ROUNDOFF, Array, Host
from rcgls_backends.interface.operator import Float32Copy
from rcgls_backends.interface.space import Pair

from .._problems.least_squares import GramSide, in_single_precision
from .._problems.problem import Point, Problem, less_penalty
from .._problems.side import Side
from ._step import Step


class Method(ABC):
    """An iteration in progress. `z` is replaced at each step, never overwritten."""

    #: Whether the method updates the residual; if not, it updates the descent.
    keeps_residual: bool
    #: Whether z is known to have stayed in B's row space.
    in_row_space = False
    #: Whether an iteration or two should reach the rounding floor from anywhere.
    refines = False
    #: Whether a check costs so much more than an iteration that it should wait for every target.
    checks_together = False
    #: False while an epoch is only partly done.
    between_epochs = True
    #: The true descent's size, as a first guess, for each unit of the method's estimate.
    estimate_scale = 1.0
    #: The share of the error below which its arithmetic stalls, until it resumes from a check.
    reach = 0.0

    def __init__(self, problem: Problem, start: Array | None) -> None:
        self.problem, self.space = problem, problem.space
        self.z = problem.zeros() if start is None else start

    @abstractmethod
    def advance(self, budget: float, single: bool) -> tuple[int, float]:
        """Take one iteration or, unless `single`, up to an epoch's; return steps and epochs."""

    @abstractmethod
    def measure(self, halves: Callable[[Array], Pair]) -> tuple[Host, Host]:
        """Return about the product of ``halves(descent)``, and ``‖x‖``: one wait and no pass."""

    @abstractmethod
    def resume(self, point: Point) -> None:
        """Carry on from a recomputed point, shedding the recurrences' rounding errors."""

    def keep(self, targets: Host) -> None:
        """Drop every target but these."""
        self.problem = self.problem.keep(targets)
        self.z = self.space.take(self.z, targets, axis=1)


class ResidualMethod(Method):
    """A method that reads B a block of columns at a time: the descent is ``Bᵀr + bias()``.

    With `single`, it reads a float32 B. It then solves for the correction since the last check,
    whose descent it takes as exact, so that the rounding errors shrink with the error.
    """

    keeps_residual = True

    def __init__(self, problem: Problem, start: Array | None, single: bool = False) -> None:
        super().__init__(problem, start)
        self.side: Side = problem.side
        if single and isinstance(self.side, GramSide) and isinstance(self.side.matrix, Float32Copy):
            self.side = self.side.memo(in_single_precision)
        self.reach = 100 * (self.side.matrix.roundoff - ROUNDOFF)
        #: The descent at the last check, plus alpha z, while solving for a correction.
        self.constant: Array | None = None
        #: Each coordinate's descent when it was last visited.
        self.last_descent = problem.zeros()
        if self.side is problem.side:
            self.residual = problem.residual(start)
        elif start is not None:
            self._correct(problem.evaluate(start, with_residual=False))
        else:
            self.residual = self._no_residual() if problem.is_dual else problem.residual(None)

    def _no_residual(self) -> Array:
        return self.space.zeros(self.side.rows, self.z.shape[1])

    def _correct(self, point: Point) -> None:
        self.constant = point.descent + self.problem.alpha * point.z
        self.residual = self._no_residual()

    def linear_term(self) -> Array:
        """Return, as a new array, the descent less ``Bᵀr``."""
        if self.constant is None:
            return self.problem.linear_term(self.z)
        return self.space.fuse(less_penalty)(
            self.space.xp, self.constant, self.problem.alpha, self.z
        )

    def measure(self, halves: Callable[[Array], Pair]) -> tuple[Host, Host]:
        is_x = self.problem.is_dual and self.constant is None
        pair = (self.residual, self.residual) if is_x else self.problem.norm_pair(self.z, None)
        energy, squares = self.space.to_host(self.space.dots([halves(self.last_descent), pair]))
        return energy, np.sqrt(np.abs(squares))

    def resume(self, point: Point) -> None:
        self.z = point.z
        if point.residual is None or point.accurate or self.side is not self.problem.side:
            self._correct(point)
        else:
            self.constant, self.residual = None, point.residual

    def keep(self, targets: Host) -> None:
        super().keep(targets)
        self.residual = self.space.take(self.residual, targets, axis=1)
        self.last_descent = self.space.take(self.last_descent, targets, axis=1)
        if self.constant is not None:
            self.constant = self.space.take(self.constant, targets, axis=1)


class DescentMethod(Method):
    """A method that keeps the descent and Hp, rather than the residual and Bp.

    A step is then one read of A and one round on a cluster, and nothing as long as A's rows is
    stored or sent.
    """

    keeps_residual = False

    def __init__(self, problem: Problem, start: Array | None, memory: int = 1) -> None:
        super().__init__(problem, start)
        self.step = Step(problem, memory)
        self._weights = self._inverse_magnitudes()
        if start is None:
            self._adopt(1.0 * problem.rhs, 0.0 if problem.is_dual else problem.b_squares)
        else:
            point = problem.evaluate(start, with_residual=False)
            self._adopt(point.descent, point.residual_squares)

    def _inverse_magnitudes(self) -> Array:
        magnitudes = self.problem.side.magnitudes[:, None] + float(self.problem.alphas.min())
        return self.space.ratio(self.space.xp.ones_like(magnitudes), magnitudes)

    def _size(self, descent: Array) -> Pair:
        return self._weights * descent, descent

    def _adopt(self, descent: Array, residual_squares: Array | float) -> None:
        # Below its own rounding errors, the descent points into the null space, where
        # conjugate gradients diverge. A target waits there for the next check.
        self.descent, side = descent, self.problem.side
        size = self.space.dot(*self._size(descent))
        noise = size + float(side.size * isinstance(side, GramSide)) * residual_squares
        self._noise = side.matrix.roundoff**2 * self.space.to_host(noise)
        self.moving = np.ones(len(self._noise), bool)

    def live_descent(self) -> Array:
        """Return the descent, with zeros for the targets that must wait."""
        return self.descent if self.moving.all() else self.descent * self.space.asarray(self.moving)

    def watched(self) -> Pair:
        """Return a further pair whose product `measure` should pass to `take_note`."""
        return self._size(self.descent)

    def take_note(self, product: Host) -> None:
        self.moving = product > self._noise

    def measure(self, halves: Callable[[Array], Pair]) -> tuple[Host, Host]:
        problem = self.problem
        descent = problem.feasible_descent(self.z, self.descent)
        pairs = [halves(descent), problem.norm_pair(self.z, self.descent), self.watched()]
        energy, squares, product = self.space.to_host(self.space.dots(pairs))
        self.take_note(product)
        return np.where(self.moving | np.isnan(energy), energy, 0.0), np.sqrt(np.abs(squares))

    def resume(self, point: Point) -> None:
        # Where the recurrence has strayed, its directions no longer suit the descent.
        sizes = self.space.dots(
            [self._size(point.descent - self.descent), self._size(point.descent)]
        )
        self.step.forget(sizes[0, :] > 1e-4 * sizes[1, :])
        self.z = point.z
        self._adopt(point.descent, point.residual_squares)

    def keep(self, targets: Host) -> None:
        super().keep(targets)
        self.step.keep(self.problem, targets)
        self.descent = self.space.take(self.descent, targets, axis=1)
        self._noise, self.moving = self._noise[targets], self.moving[targets]
