"""What the planner is asked to solve."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from rcgls_backends.interface.arrays import Array
from rcgls_backends.interface.caching import cached_property

from .._problems.model import Model
from .._problems.options import Options, SideName
from .._problems.side import Side
from .._stopping.criterion import LEAST_TOL, ROUNDING_MARGIN

#: What an alpha costs as one column of a block, relative to a solve of its own.
_COLUMN_SHARE = 0.3
#: A solve with a probe of the spectrum takes this many times as long as one without.
PROBE_SLOWDOWN = 3.0
#: A diagonal bound is weak if H's typical diagonal entry is this many times its least.
_WEAK_BOUND = 100.0


@dataclass(frozen=True)
class Request:
    """Some targets, to be solved at one or more alphas."""

    model: Model
    options: Options
    tol: float
    #: The least of the alphas, in the model's units.
    alpha: float
    #: The number of targets at each alpha.
    targets: int
    #: The number of alphas that can share set-up work.
    solves: int = 1
    #: Whether the alphas are to be solved together, as the columns of one block.
    mixed: bool = False
    #: Whether they also have the same targets.
    is_path: bool = False
    #: Whether alpha is too small to bound the error, so that more must be known of H's spectrum.
    needs_spectrum: bool = False
    #: A diagonal matrix below the primal H, if one is known that bounds the error well enough.
    diagonal_bound: Array | None = None

    def on_side(self, name: SideName) -> Request:
        """Return the request with that side prescribed."""
        return replace(self, options=replace(self.options, side=name))

    @property
    def needs_probe(self) -> bool:
        """Whether only an exact factor or a probe of the spectrum can bound the error."""
        return self.needs_spectrum and self.diagonal_bound is None

    @cached_property
    def slowdown(self) -> float:
        """The factor by which a probe, or a weak diagonal bound, multiplies an iteration's cost."""
        if self.diagonal_bound is None:
            return PROBE_SLOWDOWN if self.needs_probe else 1.0
        least = float(self.side.space.xp.min(self.diagonal_bound))
        return PROBE_SLOWDOWN if self.side.typical > _WEAK_BOUND * least else 1.0

    @property
    def _needs_primal(self) -> bool:
        return self.model.nonnegative or self.diagonal_bound is not None

    @cached_property
    def side(self) -> Side:
        """The side that is prescribed, or else the one with fewer unknowns."""
        name = "primal" if self._needs_primal else self.options.side
        for side in self.model.sides.values():
            if side.name == name:
                return side
        return self.model.short

    @property
    def side_is_free(self) -> bool:
        return self.options.side == "auto" and not self._needs_primal

    @property
    def other_side(self) -> Side | None:
        """The side that is not `side`, if there is one and it may be used."""
        if not self.side_is_free:
            return None
        return next((side for side in self.model.sides.values() if side is not self.side), None)

    @cached_property
    def may_be_singular(self) -> bool:
        """Whether alpha is negligible beside a typical column, not only beside a few large ones."""
        if not self.needs_probe:
            return False
        if self.alpha == 0:
            return True
        side = self.side
        rounding = side.matrix.roundoff * side.typical * math.sqrt(side.size)
        return self.alpha * max(self.tol, LEAST_TOL) <= ROUNDING_MARGIN * rounding

    @property
    def share(self) -> float:
        """Each alpha's share of an epoch, for a candidate that solves them together."""
        return max(_COLUMN_SHARE, 1 / self.solves) if self.mixed else 1.0

    def stiffness(self, side: Side) -> float:
        """Return the Hessian's mean eigenvalue over alpha."""
        if self.alpha == 0:
            return math.inf
        return 1.0 + side.total / side.size / self.alpha

    def reduction(self, side: Side) -> float:
        """Return the logarithm of the factor by which the error must fall."""
        reduction = -math.log(min(max(self.tol, LEAST_TOL), 0.1))
        if self.needs_spectrum:
            return reduction
        # The proven bound takes every eigenvalue for alpha, so it asks for more than `tol` does.
        overestimate = math.log(self.stiffness(side))
        return reduction + (overestimate / 2 if side.name == "dual" else overestimate)
