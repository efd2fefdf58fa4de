"""``whitened``: preconditioned conjugate gradients, the paper's method with one fixed S.

With ``SSᵀ = M⁻¹`` and an exact factor M, it is iterative refinement on the semi-normal equations.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rcgls_backends.interface.arrays import Array, Host
from rcgls_backends.interface.space import Pair

from .._preconditioners.base import Preconditioner
from .._problems.problem import Point, Problem
from ._base import DescentMethod

#: Once a step leaves no more than this share of the error, the next needs no line search.
_STEEP = 0.02


class Whitened(DescentMethod):
    """Conjugate gradients with the preconditioner M.

    With `unit_steps`, a step whose length must be near 1 is taken with no pass over A.
    `shared_with_criterion` tells that errors are measured with M too, so one solve serves both.
    """

    preconditioner: Preconditioner

    def __init__(
        self,
        problem: Problem,
        start: Array | None,
        M: Preconditioner,
        *,
        is_exact: bool,
        unit_steps: bool,
        shared_with_criterion: bool,
        may_be_singular: bool,
    ) -> None:
        super().__init__(problem, start, may_be_singular=may_be_singular)
        self.preconditioner, self.refines = M, is_exact
        #: Whether to follow the energy ``gᵀM⁻¹g``, whose fall tells when a unit step will do.
        self._follows_energy = unit_steps and M.nearly_exact and not is_exact
        self._energy = np.zeros(problem.b.shape[1])
        self._next_is_unit = unit_steps and is_exact and start is None and not M.is_singular
        #: At the rounding floor, a line search would see only the largest eigenvalues' noise.
        self._unit_after_checks = unit_steps and M.is_exact
        self._shares_proposal = shared_with_criterion and (self._follows_energy or is_exact)
        #: ``M⁻¹g``, if it has been computed for the present descent.
        self._proposal: Array | None = None

    def advance(self, budget: float, one_step: bool) -> tuple[int, float]:
        d = self._proposal
        if d is None:
            d = self.preconditioner.apply(self.moving_descent())
        if self._next_is_unit:
            # A descent of zero calls for the check that gives the true one.
            self.z, self.descent = self.z + d, self.problem.zeros()
            self._proposal = self.problem.zeros()
        else:
            self.z, self.descent = self.step.with_descent(d, None, self.z, self.descent)
            self._proposal = None
        self._next_is_unit = False
        return 1, 1.0

    def _energy_pair(self, descent: Array) -> Pair:
        if self._proposal is None:
            self._proposal = self.preconditioner.apply(descent)
        return self._proposal, descent

    def measure(self, energy_pair: Callable[[Array], Pair]) -> tuple[Host, Host]:
        return super().measure(self._energy_pair if self._shares_proposal else energy_pair)

    def size_pair(self) -> Pair:
        return self._energy_pair(self.descent) if self._follows_energy else super().size_pair()

    def note_size(self, size: Host) -> None:
        # With a factor no target waits: it has no null space to stray into, and along small
        # singular vectors it gains from descents that look like noise.
        if not (self.refines or self._follows_energy):
            super().note_size(size)
        elif self._follows_energy and size.any():
            self._next_is_unit = bool((size <= _STEEP**2 * self._energy).all())
            self._energy = size

    def resume(self, point: Point) -> None:
        super().resume(point)
        self._proposal = None
        if self._unit_after_checks and point.accurate:
            self._next_is_unit = True

    def keep(self, targets: Host) -> None:
        super().keep(targets)
        self.preconditioner = self.preconditioner.keep(targets)
        self._energy, self._proposal = self._energy[targets], None
