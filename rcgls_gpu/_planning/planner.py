"""The planner hands out a request's candidates, the cheapest first."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

from .._preconditioners.base import Builder
from .._problems.model import Model
from .._problems.positive_definite import System
from ..methods._base import Method
from ..methods._refinement import Refinement
from . import costs, iterations, least_squares, nonnegative, positive_definite
from .candidate import Candidate, Setup
from .request import PROBE_SLOWDOWN, Request

#: The epochs before an iteration's rate of convergence is believed.
_SETTLING = 4
#: A fallback may cost this many times the epochs so far, and must be this much quicker than
#: carrying on. One that costs under half the epochs so far is always worth it.
_MOST_OUTLAY, _LEAST_GAIN = 8.0, 1.3
#: The epochs that it takes to start sweeping the other side.
_RESTART = 3.0
#: The most epochs of a probe on a dense K, whose eigenvalues tend to fall all the way to alpha.
_SHORT_PROBE = 200


class Table(Protocol):
    """The module that lists the candidates for one kind of problem."""

    def candidates(self, request: Request) -> list[Candidate]: ...

    def safe_factors(self, request: Request) -> list[Builder]: ...


def table_for(model: Model) -> Table:
    if isinstance(model, System):
        return positive_definite
    if model.nonnegative:
        return nonnegative
    return least_squares


def _cheapest(candidates: list[Candidate]) -> Candidate | None:
    return min(candidates, key=lambda candidate: candidate.cost, default=None)


def _refinement(candidate: Candidate, setup: Setup) -> Method:
    assert setup.preconditioner is not None
    return Refinement(setup.problem, setup.preconditioner)


class Planner:
    """The candidates for one request that have not been tried yet."""

    def __init__(self, request: Request) -> None:
        self.request, self._table = request, table_for(request.model)
        self._waiting = self._table.candidates(request)
        self._tried: list[Candidate] = []

    def peek(self, limit: float = math.inf, only_direct: bool = False) -> Candidate | None:
        """Return the cheapest candidate within `limit`, refining costs only as far as needed."""
        while True:
            allowed = [c for c in self._waiting if c.is_direct or not only_direct]
            best = _cheapest(allowed)
            if best is None or best.cost > limit:
                return None
            if best.refine is None:
                return best
            self._waiting.remove(best)
            if (refined := best.refine()) is not None:
                self._waiting.append(refined)

    def take(self, candidate: Candidate) -> None:
        """Note that a candidate is being tried."""
        self._waiting.remove(candidate)
        self._tried.append(candidate)

    def discard(self, is_useless: Callable[[Candidate], bool]) -> None:
        self._waiting = [candidate for candidate in self._waiting if not is_useless(candidate)]

    def reject(self, candidate: Candidate) -> None:
        """Note that a candidate could not bound its error."""
        if candidate.is_stable:  # Only the like of it on the other side might.
            self.discard(lambda other: not other.is_stable or other.side is candidate.side)

    def replan(self, request: Request) -> None:
        """Start again with the candidates for a changed request."""
        self.request, self._waiting = request, self._table.candidates(request)

    def cheapest_for_mixed_alphas(self) -> Candidate | None:
        return _cheapest([candidate for candidate in self._waiting if candidate.mixes_alphas])

    def fallback(
        self, running: Candidate, spent: float, reduction: float, rate: float
    ) -> Candidate | None:
        """Return a candidate that would finish sooner than the running one.

        `reduction` is log(error / goal), and `rate` is its recent fall in each epoch.
        """
        if spent < _SETTLING:
            return None
        remaining = reduction / rate if rate > 0 else math.inf
        limit = min(_MOST_OUTLAY * spent, max(remaining / _LEAST_GAIN, spent / 2))
        if not self.request.mixed:
            for candidate in self._waiting:
                epochs = _RESTART + candidate.time_constant * reduction
                if epochs < min(limit, remaining):
                    return self.peek(epochs, only_direct=True) or candidate
        share = self.request.share if running.mixes_alphas else 1.0
        return self.peek(share * limit, only_direct=True)

    def _probe_limit(self) -> float:
        request = self.request
        limit = max(request.options.epoch_limit, iterations.LEAST_CRITERION_EPOCHS)
        if request.side.is_kernel and request.alpha > 0:
            return min(limit, _SHORT_PROBE)
        return limit

    def probe_epochs(self, candidate: Candidate) -> float:
        """Return how long to probe for a candidate: until a factor would have been quicker."""
        if self.request.options.method == "auto":
            rivals = [c for c in self._waiting if c.is_direct]
        else:
            rivals = [c for c in self._waiting if c.preconditioner and c.cost > candidate.cost]
        rival_cost = min((rival.cost for rival in rivals), default=math.inf)
        epochs = max(costs.QUICK, max(candidate.cost, rival_cost) / PROBE_SLOWDOWN)
        return min(epochs, self._probe_limit())

    def postpone(self, candidate: Candidate, probed: float) -> None:
        """Let a candidate whose probe is unfinished after `probed` epochs go on later."""
        if probed < self._probe_limit():
            self._waiting.append(replace(candidate, cost=2 * PROBE_SLOWDOWN * probed))

    def without_bound(self) -> list[Candidate]:
        """Return the candidates to run when none can bound its error, the most reliable first."""
        request = self.request
        factors = [
            replace(candidate, build=_refinement) if candidate.is_stable else candidate
            for builder in self._table.safe_factors(request)
            for candidate in self._tried
            if candidate.is_direct and candidate.preconditioner is builder
        ]
        others = [c for c in self._table.candidates(request) if not c.is_direct]
        others.sort(key=lambda candidate: candidate.cost)
        if request.may_be_singular and not request.side.is_kernel:
            others.sort(key=lambda candidate: not candidate.stays_in_row_space)
        return [*factors, *others, iterations.cg(request.side, "nothing else applies", 0.0)]
