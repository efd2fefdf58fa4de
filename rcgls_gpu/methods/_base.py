"""What the loop asks of a method, and the two kinds of state that methods keep."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

from rcgls_backends.protocol import Array, Host

from .._problem import Point, Problem
from .._step import Step


class Method(ABC):
    """An iteration in progress. `z` is replaced at each step, never overwritten."""

    #: Whether the method updates the residual; if not, it updates the gradient.
    keeps_residual: bool
    #: Whether z is known to have stayed in B's row space.
    in_row_space = False
    #: Whether an iteration or two should reach the rounding floor from anywhere.
    refines = False
    #: False while an epoch is only partly done.
    between_epochs = True
    #: The true gradient's size, as a first guess, for each unit of `gradient_hint`.
    optimism = 1.0

    def __init__(self, problem: Problem, start: Array | None) -> None:
        self.problem, self.space = problem, problem.side.space
        self.z = problem.zeros() if start is None else start

    @abstractmethod
    def advance(self, budget: float, single: bool) -> tuple[int, float]:
        """Take one iteration or, unless `single`, up to an epoch's; return steps and epochs."""

    @abstractmethod
    def gradient_hint(self) -> Array:
        """Return something like the gradient, at no cost."""

    @abstractmethod
    def norm_hint(self) -> Array:
        """Return about ``‖x‖``, at no cost."""

    @abstractmethod
    def resume(self, point: Point) -> None:
        """Carry on from a recomputed point, shedding the recurrences' rounding errors."""

    def keep(self, targets: Host) -> None:
        """Drop every target but these."""
        self.problem = self.problem.keep(targets)
        self.z = self.space.take(self.z, targets, axis=1)


class ResidualMethod(Method):
    """A method that reads B a block of columns at a time, against the residual."""

    keeps_residual = True

    def __init__(self, problem: Problem, start: Array | None) -> None:
        super().__init__(problem, start)
        self.residual = problem.residual(start)
        #: Each coordinate's gradient when it was last visited.
        self.seen = problem.zeros()

    def gradient_hint(self) -> Array:
        return self.seen

    def norm_hint(self) -> Array:
        x = self.z if self.problem.primal else self.residual
        return self.space.dots([x], x)[0, :] ** 0.5

    def resume(self, point: Point) -> None:
        self.z, self.residual = point.z, point.residual

    def keep(self, targets: Host) -> None:
        super().keep(targets)
        self.residual = self.space.take(self.residual, targets, axis=1)
        self.seen = self.space.take(self.seen, targets, axis=1)


class GradientMethod(Method):
    """A method that proposes ``SSᵀg`` for the whole gradient g.

    It keeps g and Hp rather than the residual and Bp. A step is then one read of A and
    one round on a cluster, and nothing as long as A's rows is stored or sent.
    """

    keeps_residual = False

    def __init__(
        self,
        problem: Problem,
        start: Array | None,
        propose: Callable[[Array], Array],
        memory: int = 1,
    ) -> None:
        super().__init__(problem, start)
        self.propose, self.step = propose, Step(problem, memory)
        if start is not None:
            self._adopt(problem.evaluate(start, with_residual=False))
        elif problem.b is problem.side.data.b:
            self._adopt(Point(self.z, self.z, 1.0 * problem.side.pull, None, problem.b_squares))
        else:
            self._adopt(problem.evaluate(self.z, with_residual=False))

    def _adopt(self, point: Point) -> None:
        self.z, self.gradient = point.z, point.gradient
        side, xp = self.problem.side, self.space.xp
        # Below its own rounding errors, the gradient points into the null space, where
        # conjugate gradients diverge. A target waits there for the next check.
        size = (
            self._measure(point.gradient)
            + xp.sum(xp.sign(side.magnitudes)) * point.residual_squares
        )
        self.noise = (self.space.eps / 2) ** 2 * size

    def _measure(self, gradient: Array) -> Array:
        magnitudes = (self.problem.side.magnitudes + self.problem.alpha)[:, None]
        return self.space.dot(self.space.ratio(gradient, magnitudes), gradient)

    def gradient_hint(self) -> Array:
        moving = self._measure(self.gradient) > self.noise
        return self.gradient * self.space.cast(moving, self.space.dtype)

    def advance(self, budget: float, single: bool) -> tuple[int, float]:
        direction = self.step.along_short(self.propose(self.gradient_hint()))
        slope = self.space.dot(self.gradient, direction.p)
        self.z, self.gradient = self.step.search(direction, slope, self.z, self.gradient)
        return 1, 1.0

    def norm_hint(self) -> Array:
        # On the dual side, ‖x‖² = zᵀBᵀBz.
        other = self.z if self.problem.primal else self.problem.bias(self.z) - self.gradient
        return self.space.xp.abs(self.space.dot(self.z, other)) ** 0.5

    def resume(self, point: Point) -> None:
        # Where the recurrence has strayed, its directions no longer suit the gradient.
        slip = self._measure(point.gradient - self.gradient)
        self.step.forget(slip > 1e-4 * self._measure(point.gradient))
        self._adopt(point)

    def keep(self, targets: Host) -> None:
        super().keep(targets)
        self.step.keep(targets)
        self.gradient = self.space.take(self.gradient, targets, axis=1)
        self.noise = self.space.take(self.noise, targets)
