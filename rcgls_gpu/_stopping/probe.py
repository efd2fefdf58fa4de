"""A lower bound on the smallest nonzero eigenvalue of M⁻¹H.

Nothing in a solve's own history can reveal a small eigenvalue that it has yet to meet. So
preconditioned conjugate gradients are run on ``min eᵀHe`` from a random e, which has a part along
every eigenvector, and whose answer is known. They multiply the part at eigenvalue λ by a
polynomial π(λ). Once e has all but vanished, no eigenvalue can lie where π is still large, unless
the random start all but missed it. The idea of a known random solution is from Avron, Druinsky
and Toledo, "Spectral condition-number estimation of large sparse matrices".
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rcgls_backends.interface.arrays import Array

from .._preconditioners.base import Preconditioner
from .._preconditioners.jacobi import Diagonal
from .._preconditioners.pseudo_inverse import PseudoInverse
from .._preconditioners.rank import is_null
from .._problems.least_squares import GramSide
from .._problems.problem import Problem
from .._problems.side import Side
from .criterion import Criterion, from_lowest, from_preconditioner

#: About the chance that the random start hides an eigenvalue.
_RISK = 1e-5
#: The iterations that a factor gets to show that it is good.
_FOR_FACTORS = 20


class Spectrum(NamedTuple):
    #: At most the smallest nonzero eigenvalue.
    lowest: float
    #: Whether the nonzero columns are independent.
    full_rank: bool


class Probe:
    """A run on ``G + shift I`` that can be continued. Sizes are measured in units of `diagonal`."""

    def __init__(self, side: Side, shift: float, diagonal: Array, rng: np.random.Generator) -> None:
        space, xp = side.space, side.space.xp
        self.shift, self.diagonal, self.iterations = shift, diagonal, 0
        self.spectrum: Spectrum | None = None
        self.is_over = False
        self.norms = xp.sqrt(diagonal)[:, None]
        self.e = space.ratio(space.asarray(rng.standard_normal((side.size, 1))), self.norms)
        self.r, self.p, self.slope = -side.matvec(self.e), 0.0 * self.e, space.zeros(1)
        self.eps = 2 * side.matrix.roundoff
        self.rounding = self.eps * float(xp.sum(space.ratio(side.magnitudes, diagonal))) ** 0.5
        # π, and the same polynomial for the direction, follow the recurrence on a grid of λ.
        self.grid = np.geomspace(1e-32, 1.0, 400)
        self.value, self.trend = np.ones_like(self.grid), np.zeros_like(self.grid)
        self.below = self.value > 0

    def run(
        self, side: Side, precondition: Callable[[Array], Array], least: float, iterations: float
    ) -> Spectrum | None:
        """Go on up to that many iterations. M is at least `least` times the diagonal."""
        while not self.is_over and self.iterations < iterations:
            self.iterations += 1
            size, misfit, steepness = self._iterate(side, precondition)
            full_rank = size <= 0.1 * _RISK
            stuck = misfit <= 1e3 * self.rounding and steepness <= 1e4 * self.eps * misfit
            self.is_over = full_rank or not misfit > 4 * self.rounding or stuck
            if full_rank:
                self._conclude(size, np.inf, True)
            elif self.is_over and least and not self.shift and self._has_found_null(side):
                self._conclude(size, misfit / least**0.5, False)
        return self.spectrum

    def _has_found_null(self, side: Side) -> bool:
        """Tell whether e is a null vector, judged with the columns scaled as `rank` judges it."""
        space, norms = side.space, side.magnitudes**0.5
        scaled, scale = norms[:, None] * self.e, space.ratio(side.live[:, 0], norms)
        return isinstance(side, GramSide) and is_null(side, scaled, scale)

    def _iterate(self, side: Side, precondition: Callable[[Array], Array]) -> list[float]:
        """Take a step; return ``‖e‖``, ``‖e‖_H`` and the size of the descent."""
        space = side.space
        descent = side.rmatvec(self.r) - self.shift * self.e
        proposal = precondition(descent)
        slope = space.dot(descent, proposal)
        beta, self.slope = space.ratio(slope, self.slope), slope
        self.p = proposal + beta * self.p
        image = side.matvec(self.p)
        parts = space.dots([(side.left_vector(self.p, image), image), (self.p, self.p)])
        length = space.ratio(slope, parts[0, :] + self.shift * parts[1, :])
        self.e, self.r = self.e + length * self.p, space.subtract(self.r, [image], length[None, :])
        sized = self.norms * self.e
        parts = space.dots(
            [(sized, sized), (side.left_vector(-self.e, self.r), self.r), (self.e, self.e)]
        )
        scalars = space.xp.concat([parts[:, 0], slope, beta, length])
        size, misfit, squares, steepness, momentum, step = space.to_host(scalars)
        self.trend = np.clip(momentum * self.trend - self.grid * self.value, -1e100, 1e100)
        self.value = np.clip(self.value + step * self.trend, -1e100, 1e100)
        # λ lies below every root of π only if no iteration has yet made π(λ) negative.
        self.below &= self.value > 0
        return list(np.sqrt(np.abs([size, misfit + self.shift * squares, steepness])))

    def _conclude(self, size: float, misfit: float, full_rank: bool) -> None:
        excluded = self.below & (_RISK * self.value > np.minimum(size, misfit / np.sqrt(self.grid)))
        first = int(np.argmax(excluded))
        # Far below the first, even an eigenvalue that is not quite zero would have gone unseen.
        if excluded.any() and self.grid[first] < 1e-6:
            last = first + int(np.argmin(np.append(excluded[first:], False))) - 1
            self.spectrum = Spectrum(float(self.grid[last]), full_rank)


def _scaling(side: Side, shift: float) -> Array:
    """Return H's diagonal. A column that centring all but annuls keeps its size from before."""
    varies = side.diagonal > 1e-9 * side.magnitudes
    diagonal: Array = side.space.xp.where(varies, side.diagonal, side.magnitudes)
    return diagonal + shift


def _jacobi_probe(side: Side, shift: float, rng: np.random.Generator) -> Probe:
    return Probe(side, shift, _scaling(side, shift), rng)


def _without_null_space(problem: Problem, lowest: float) -> Criterion:
    found = from_lowest(problem, lowest + problem.alphas)
    return replace(found, needs_row_space=not problem.is_dual)


def probe_columns(
    problem: Problem, side: Side, shift: float, epochs: float, rng: np.random.Generator
) -> tuple[Criterion | None, Probe]:
    """Probe either side, with its columns scaled. `shift` is 0, or alpha if that is to count."""
    space, probe = side.space, side.memo(_jacobi_probe, shift, rng)
    jacobi = Diagonal(side, probe.diagonal, np.zeros(1))
    found = probe.run(side, jacobi.apply, 1.0, epochs)
    if found is None:
        return None, probe
    if found.full_rank and side is problem.side:
        below = Diagonal(side, found.lowest * probe.diagonal, problem.alphas - shift)
        return from_preconditioner(problem, below, 1.0), probe
    least = float(space.xp.min(space.xp.where(probe.diagonal > 0, probe.diagonal, space.xp.inf)))
    return _without_null_space(problem, found.lowest * least - shift), probe


def probe_factor(problem: Problem, M: Preconditioner, rng: np.random.Generator) -> Criterion | None:
    """Measure how good a factor is. Only a uniformly shifted one may be of a singular G."""
    side = problem.side
    shift = float(problem.alphas[0]) if M.shift is None else 0.0
    probe = Probe(side, shift, _scaling(side, shift), rng)
    least = 0.0 if M.shift is None else M.shift / side.typical
    found = probe.run(side, M.apply, least, _FOR_FACTORS)
    if found is None or found.full_rank:
        return found and from_preconditioner(problem, M, found.lowest)
    return from_preconditioner(problem, PseudoInverse(M), found.lowest**2)
