"""What the planner is asked, and what it answers."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from rcgls_backends.interface.arrays import Array

from .._preconditioners.base import Builder
from .._problems.model import Model
from .._problems.options import MethodName, Options
from .._problems.side import Side

Precision = Literal["float32", "float64"]
#: What an alpha costs as one column of a block, against a solve of its own.
_COLUMN_SHARE = 0.3
#: A probe takes as long as two more solves.
PROBING = 3.0


@dataclass(frozen=True)
class Route:
    """One way to solve a problem."""

    method: MethodName
    side: Side
    why: str
    #: The expected time for each alpha, in epochs.
    cost: float
    #: Makes the preconditioner for the method, the stopping criterion or both.
    preconditioner: Builder | None = None
    block_size: int | None = None
    #: The arithmetic of the bulk of the work. Outer steps and checks are always in float64.
    precision: Precision = "float64"
    #: Whether its cost hardly depends on the spectrum, so that it can relieve a slow route.
    is_direct: bool = False
    #: For an iteration whose pace is known beforehand, the time in which its error falls by e.
    time_constant: float = math.inf
    #: Whether its columns may have different alphas.
    mixes_alphas: bool = False
    #: Whether they all take their steps from the products of one, and the epochs to allow that.
    shares_krylov_space: bool = False
    patience: float = math.inf
    #: If `cost` is only the least it could be: does the work to return the route with its true one.
    refine: Callable[[], Route | None] | None = None


@dataclass(frozen=True)
class Situation:
    """Some targets, to be solved at `solves` alphas of which `alpha`, scaled, is the least."""

    model: Model
    options: Options
    tol: float
    alpha: float
    targets: int
    solves: int = 1
    #: Whether the alphas could be solved as one block.
    mixed: bool = False
    #: Whether they also have the same targets.
    is_path: bool = False
    #: Whether alpha alone gives no useful bound, so that a route must learn H's spectrum.
    needs_spectrum: bool = False
    #: A diagonal below the primal H, which tells enough of it.
    below: Array | None = None

    @property
    def probing(self) -> float:
        """What learning the spectrum multiplies an iteration's cost by."""
        return PROBING if self.needs_spectrum and self.below is None else 1.0

    @property
    def _is_primal(self) -> bool:
        return self.model.nonnegative or self.below is not None

    @property
    def side(self) -> Side:
        """The side that was asked for, or else the one with fewer unknowns."""
        name = "primal" if self._is_primal else self.options.side
        sides = self.model.sides.values()
        return next((side for side in sides if side.name == name), self.model.short)

    @property
    def side_is_free(self) -> bool:
        return self.options.side == "auto" and not self._is_primal

    @property
    def other_side(self) -> Side | None:
        """The side that is not `side`, if there is one and it may be used."""
        others = (side for side in self.model.sides.values() if side is not self.side)
        return next(others, None) if self.side_is_free else None

    @cached_property
    def may_be_singular(self) -> bool:
        """Whether alpha is lost beside a typical column, and not only beside a few large ones."""
        if self.probing == 1 or self.alpha == 0:
            return self.probing > 1
        side = self.side
        noise = 20 * side.matrix.roundoff * side.typical * math.sqrt(side.size)
        return self.alpha * max(self.tol, 1e-12) <= noise

    @property
    def share(self) -> float:
        """The cost of an epoch for each alpha, in a route that mixes them."""
        return max(_COLUMN_SHARE, 1 / self.solves) if self.mixed else 1.0

    def stiffness(self, side: Side) -> float:
        """Return the Hessian's mean eigenvalue over alpha."""
        return 1.0 + side.total / side.size / self.alpha if self.alpha else math.inf

    def reduction(self, side: Side) -> float:
        """Return the logarithm of the factor by which the error must fall.

        The proven bound takes every eigenvalue for alpha, so it asks for more than `tol` does.
        """
        slack = 0.0 if self.needs_spectrum else math.log(self.stiffness(side))
        return slack * (0.5 if side.name == "dual" else 1.0) - math.log(
            min(max(self.tol, 1e-12), 0.1)
        )
