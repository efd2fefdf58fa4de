"""What the loop asks of a method, and the two kinds of state that methods keep."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from rcgls_backends.interface.arrays import ROUNDOFF, Array, Host
from rcgls_backends.interface.space import Pair

from .._preconditioners.base import Preconditioner
from .._problems.problem import Point, Problem, less_penalty
from .._problems.side import Side
from ._step import Step

#: Between checks, the error can fall to about this many roundoffs of the matrix that is read.
_ATTAINABLE_ROUNDOFFS = 100
#: Directions are forgotten if a check changes the descent by more than this share of its size.
_STRAYED = 0.01


class Method(ABC):
    """An iteration in progress. `z` is replaced at each step, never overwritten."""

    #: Whether the method updates the residual; if not, it updates the descent.
    keeps_residual: bool
    #: The preconditioner that its steps use, for the plan.
    preconditioner: Preconditioner | None = None
    #: Whether z is known to have stayed in B's row space.
    in_row_space = False
    #: Whether an iteration or two should reach the rounding floor from anywhere.
    refines = False
    #: Whether a check costs so much more than an iteration that it should wait for every target.
    checks_together = False
    #: Whether further iterations would change nothing.
    is_finished = False
    #: False while an epoch is only partly done.
    between_epochs = True
    #: The true descent's size, as a first guess, for each unit of the method's estimate.
    estimate_scale = 1.0
    #: In float32, the share of the error at which it stalls until the next check. Otherwise 0.
    attainable_reduction = 0.0

    def __init__(self, problem: Problem, start: Array | None) -> None:
        self.problem, self.space = problem, problem.space
        self.z = problem.zeros() if start is None else start

    @abstractmethod
    def advance(self, budget: float, one_step: bool) -> tuple[int, float]:
        """Take up to an epoch's iterations, or only one. Return the steps and the epochs."""

    @abstractmethod
    def measure(self, energy_pair: Callable[[Array], Pair]) -> tuple[Host, Host]:
        """Estimate the descent's energy and ``‖x‖``, with one wait for the device and no pass.

        The energy is the product of the two vectors that ``energy_pair(descent)`` returns.
        """

    @abstractmethod
    def resume(self, point: Point) -> None:
        """Carry on from a recomputed point, shedding the recurrences' rounding errors."""

    def is_at_noise(self) -> Host:
        """Tell for which targets the descent was last seen to be no more than rounding errors."""
        return np.zeros(self.z.shape[1], bool)

    def keep(self, targets: Host) -> None:
        """Drop every target but these."""
        self.problem = self.problem.keep(targets)
        self.z = self.space.take(self.z, targets, axis=1)


class ResidualMethod(Method):
    """A method that reads B a block of columns at a time. Its descent is ``Bᵀr + linear_term()``.

    With `float32`, it reads a float32 B. It then solves for the correction since the last check,
    whose descent it takes as exact, so that the rounding errors shrink with the error.
    """

    keeps_residual = True

    def __init__(self, problem: Problem, start: Array | None, float32: bool = False) -> None:
        super().__init__(problem, start)
        self.side: Side = problem.side.in_float32() if float32 else problem.side
        self.attainable_reduction = _ATTAINABLE_ROUNDOFFS * (self.side.matrix.roundoff - ROUNDOFF)
        #: The descent at the last check, plus alpha z, while solving for a correction.
        self.constant: Array | None = None
        #: Each coordinate's descent when it was last visited.
        self.last_descent = problem.zeros()
        if self.side is problem.side:
            self.residual = problem.residual(start)
        elif start is not None:
            self._start_correction(problem.evaluate(start, with_residual=False))
        elif problem.is_dual:  # The float32 B may have fewer rows.
            self.residual = self._zero_residual()
        else:
            self.residual = problem.residual(None)

    def _zero_residual(self) -> Array:
        return self.space.zeros(self.side.rows, self.z.shape[1])

    def _start_correction(self, point: Point) -> None:
        self.constant = point.descent + self.problem.alpha * point.z
        self.residual = self._zero_residual()

    def linear_term(self) -> Array:
        """Return, as a new array, the descent less ``Bᵀr``."""
        if self.constant is None:
            return self.problem.linear_term(self.z)
        return self.space.fuse(less_penalty)(
            self.space.xp, self.constant, self.problem.alpha, self.z
        )

    def measure(self, energy_pair: Callable[[Array], Pair]) -> tuple[Host, Host]:
        if self.problem.is_dual and self.constant is None:  # The residual is -x.
            norm_pair = self.residual, self.residual
        else:
            norm_pair = self.problem.norm_pair(self.z, None)
        sums = self.space.dots([energy_pair(self.last_descent), norm_pair])
        energy, squares = self.space.to_host(sums)
        return energy, np.sqrt(np.abs(squares))

    def resume(self, point: Point) -> None:
        self.z = point.z
        if point.residual is None or point.accurate or self.side is not self.problem.side:
            self._start_correction(point)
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

    Below its own rounding errors, the descent points into the null space, where conjugate
    gradients diverge. A target whose descent is that small waits for the next check.
    """

    keeps_residual = False

    def __init__(
        self, problem: Problem, start: Array | None, memory: int = 1, may_be_singular: bool = True
    ) -> None:
        super().__init__(problem, start)
        self.step = Step(problem, memory, may_be_singular)
        magnitudes = problem.side.magnitudes[:, None] + float(problem.alphas.min())
        self._weights = self.space.ratio(self.space.xp.ones_like(magnitudes), magnitudes)
        if start is None:
            residual_squares = 0.0 if problem.is_dual else problem.b_squares
            self._set_descent(self.space.xp.asarray(problem.rhs, copy=True), residual_squares)
        else:
            point = problem.evaluate(start, with_residual=False)
            self._set_descent(point.descent, point.residual_squares)

    def _scaled_pair(self, descent: Array) -> Pair:
        """Return two vectors whose product is the squared norm with B's columns scaled to 1."""
        return self._weights * descent, descent

    def _set_descent(self, descent: Array, residual_squares: Array | float) -> None:
        self.descent, side = descent, self.problem.side
        noise = self.space.dot(*self._scaled_pair(descent)) + side.rmatvec_sums * residual_squares
        self._noise = side.matrix.roundoff**2 * self.space.to_host(noise)
        self.moving = np.ones(len(self._noise), bool)

    def is_at_noise(self) -> Host:
        return ~self.moving

    def moving_descent(self) -> Array:
        """Return the descent, with zeros for the targets that must wait."""
        if self.moving.all():
            return self.descent
        return self.descent * self.space.asarray(self.moving)

    def size_pair(self) -> Pair:
        """Return two vectors whose product `measure` passes to `note_size`."""
        return self._scaled_pair(self.descent)

    def note_size(self, size: Host) -> None:
        """Decide from the descent's squared size which targets may move."""
        self.moving = size > self._noise

    def measure(self, energy_pair: Callable[[Array], Pair]) -> tuple[Host, Host]:
        problem = self.problem
        descent = problem.feasible_descent(self.z, self.descent)
        pairs = [energy_pair(descent), problem.norm_pair(self.z, self.descent), self.size_pair()]
        energy, squares, size = self.space.to_host(self.space.dots(pairs))
        self.note_size(size)
        # An energy of zero calls for a check.
        return np.where(self.moving | np.isnan(energy), energy, 0.0), np.sqrt(np.abs(squares))

    def resume(self, point: Point) -> None:
        # Where the recurrence has strayed, its directions no longer suit the descent.
        change = point.descent - self.descent
        sizes = self.space.dots([self._scaled_pair(change), self._scaled_pair(point.descent)])
        self.step.forget(sizes[0, :] > _STRAYED**2 * sizes[1, :])
        self.z = point.z
        self._set_descent(point.descent, point.residual_squares)

    def keep(self, targets: Host) -> None:
        super().keep(targets)
        self.step.keep(self.problem, targets)
        self.descent = self.space.take(self.descent, targets, axis=1)
        self._noise, self.moving = self._noise[targets], self.moving[targets]
