"""A lower bound on the smallest nonzero eigenvalue of M⁻¹H.

Nothing in a solve's own history can reveal a small eigenvalue that it has yet to meet. So
preconditioned conjugate gradients are run on ``min eᵀHe`` from a random e, which has a part along
every eigenvector, and whose answer is known. They multiply the part at eigenvalue λ by a
polynomial π(λ). Once e has all but vanished, no eigenvalue can lie where π is still large, unless
the random start all but missed it. The idea of a known random solution is from Avron, Druinsky
and Toledo, "Spectral condition-number estimation of large sparse matrices".
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rcgls_backends.interface.arrays import Array

from .._preconditioners.base import Preconditioner
from .._preconditioners.fields import ProjectedFactor, null_basis
from .._preconditioners.jacobi import diagonal_on
from .._preconditioners.pseudo_inverse import PseudoInverse
from .._preconditioners.rank import is_null
from .._problems.least_squares import GramSide
from .._problems.problem import Problem
from .._problems.side import Side
from .criterion import Criterion, from_lowest, from_preconditioner

#: About the chance that the random start hides an eigenvalue.
_RISK = 1e-5
#: About the chance that it understates the descent along a vector that is nearly null.
_SAMPLE_RISK = 1e-3
#: The iterations that a factor gets to show that it is good.
_FOR_FACTORS = 20
#: ``‖e‖_H`` is at the level of rounding within this factor of the expected errors.
_AT_ROUNDING = 4
#: Within the first of these factors it is too, if the descent is within the second of its own.
_NEAR_ROUNDING, _FLAT = 1e3, 1e4
#: The residual is recomputed, and the run goes on, if that would cut its errors by this factor.
_WORTH_REFRESHING = 30
#: The eigenvalues at which π is followed, and the size at which it is cut off.
_GRID, _HUGE = np.geomspace(1e-32, 1.0, 400), 1e100
#: The excluded eigenvalues must reach below this, or a small one would have gone unseen.
_LOW_ENOUGH = 1e-6
#: A column counts as annulled by centring if less than this share of its squares is left.
_ANNULLED = 1e-9
#: Rounding errors below this share of a factor's shift cannot swamp it.
_SMALL_SHARE = 0.1


class Spectrum(NamedTuple):
    #: At most the smallest nonzero eigenvalue.
    lowest: float
    #: Whether H has no null vector but those that the run left out.
    full_rank: bool


class _Norms(NamedTuple):
    """The state of a probe after a step."""

    #: The norm of e, in units of the diagonal.
    scaled: float
    #: ``‖e‖_H``.
    energy: float
    #: ``gᵀM⁻¹g`` before the step.
    slope: float


class Probe:
    """A run on ``G + shift I`` that can be continued. Sizes are measured in units of `diagonal`.

    `project` removes null vectors that are already known from the start.
    """

    def __init__(
        self,
        side: Side,
        shift: float,
        diagonal: Array,
        rng: np.random.Generator,
        project: Callable[[Array], Array],
    ) -> None:
        space = side.space
        self.shift, self.diagonal, self.iterations = shift, diagonal, 0
        self.spectrum: Spectrum | None = None
        self.is_over = False
        self._units = space.xp.sqrt(diagonal)[:, None]
        noise = space.asarray(rng.standard_normal((side.size, 1)))
        self.e = project(space.ratio(noise, self._units))
        self._restart(side)
        # π, and the same polynomial for the direction, follow the recurrence on a grid of λ.
        self._polynomial, self._direction_polynomial = np.ones_like(_GRID), np.zeros_like(_GRID)
        self._below_roots = np.ones(len(_GRID), bool)

    def _restart(self, side: Side) -> None:
        """Compute the residual afresh, and forget the direction."""
        space = side.space
        self.r, self.p, self._slope = (
            -side.matvec(self.e),
            space.zeros(side.size, 1),
            space.zeros(1),
        )
        self._rounding = self._expected_rounding(side)

    def _expected_rounding(self, side: Side) -> float:
        """Return the ``‖e‖_H`` that rounding errors alone would show at the present e."""
        size = math.sqrt(float(side.space.dot(side.magnitudes[:, None] * self.e, self.e)[0]))
        if isinstance(side, GramSide):
            return 2 * side.matrix.roundoff * size
        # With no B, the errors enter the norm's square.
        return math.sqrt(side.matrix.roundoff) * size / _AT_ROUNDING

    def run(
        self, side: Side, precondition: Callable[[Array], Array], least: float, iterations: float
    ) -> Spectrum | None:
        """Go on up to that many iterations. M is at least `least` times the diagonal."""
        while not self.is_over and self.iterations < iterations:
            self.iterations += 1
            norms = self._iterate(side, precondition)
            if norms.slope < 0:  # Rounding has made M indefinite, so it can bound nothing.
                self.is_over = True
            elif norms.scaled <= 0.1 * _RISK:
                self.is_over = True
                self._conclude(norms.scaled, np.inf, full_rank=True)
            elif self._is_at_rounding(side, norms):
                if _WORTH_REFRESHING * self._expected_rounding(side) < self._rounding:
                    self._restart(side)
                    continue
                self.is_over = True
                if least and not self.shift and self._has_found_null(side):
                    self._conclude(norms.scaled, norms.energy / least**0.5, full_rank=False)
        return self.spectrum

    def null_sample(self, side: Side) -> Array:
        """Return what is left of e, scaled to have a part above 1 along any unit null vector."""
        xp = side.space.xp
        takes_part = xp.abs(self._units * self.e) > 0.1 * _RISK
        largest_unit = float(xp.max(xp.where(takes_part, self._units, 0.0)))
        return self.e * (largest_unit / _SAMPLE_RISK)

    def _is_at_rounding(self, side: Side, norms: _Norms) -> bool:
        if not norms.energy > _AT_ROUNDING * self._rounding:
            return True
        is_flat = math.sqrt(norms.slope) <= _FLAT * 2 * side.matrix.roundoff * norms.energy
        return is_flat and norms.energy <= _NEAR_ROUNDING * self._rounding

    def _has_found_null(self, side: Side) -> bool:
        """Tell whether e is a null vector, judged with the columns scaled as `rank` judges it."""
        space, norms = side.space, side.magnitudes**0.5
        scaled, scale = norms[:, None] * self.e, space.ratio(side.live[:, 0], norms)
        return isinstance(side, GramSide) and is_null(side, scaled, scale)

    def _iterate(self, side: Side, precondition: Callable[[Array], Array]) -> _Norms:
        """Take a step of preconditioned conjugate gradients."""
        space = side.space
        descent = side.rmatvec(self.r) - self.shift * self.e
        proposal = precondition(descent)
        slope = space.dot(descent, proposal)
        beta, self._slope = space.ratio(slope, self._slope), slope
        self.p = proposal + beta * self.p
        Bp = side.matvec(self.p)
        parts = space.dots([(side.left_vector(self.p, Bp), Bp), (self.p, self.p)])
        length = space.ratio(slope, parts[0, :] + self.shift * parts[1, :])
        self.e, self.r = self.e + length * self.p, space.subtract(self.r, [Bp], length[None, :])

        scaled = self._units * self.e
        parts = space.dots(
            [(scaled, scaled), (side.left_vector(-self.e, self.r), self.r), (self.e, self.e)]
        )
        scalars = space.to_host(space.xp.concat([parts[:, 0], slope, beta, length]))
        scaled_squares, eGe, squares, host_slope, host_beta, host_length = scalars.tolist()
        self._follow_polynomial(host_beta, host_length)
        energy = abs(eGe + self.shift * squares)
        return _Norms(math.sqrt(scaled_squares), math.sqrt(energy), host_slope)

    def _follow_polynomial(self, beta: float, length: float) -> None:
        direction = beta * self._direction_polynomial - _GRID * self._polynomial
        self._direction_polynomial = direction.clip(-_HUGE, _HUGE)
        self._polynomial = (self._polynomial + length * direction).clip(-_HUGE, _HUGE)
        # λ lies below every root of π only if no iteration has yet made π(λ) negative.
        self._below_roots &= self._polynomial > 0

    def _conclude(self, scaled_norm: float, energy_norm: float, full_rank: bool) -> None:
        """Find the run of eigenvalues whose parts would have left more of e than there is."""
        left = np.minimum(scaled_norm, energy_norm / np.sqrt(_GRID))
        excluded = self._below_roots & (_RISK * self._polynomial > left)
        first = int(np.argmax(excluded))
        if excluded.any() and _GRID[first] < _LOW_ENOUGH:
            last = first + int(np.argmin(np.append(excluded[first:], False))) - 1
            self.spectrum = Spectrum(float(_GRID[last]), full_rank)


def _scaling(side: Side, shift: float) -> Array:
    """Return H's diagonal. A column that centring all but annuls keeps its size from before."""
    varies = side.diagonal > _ANNULLED * side.magnitudes
    diagonal: Array = side.space.xp.where(varies, side.diagonal, side.magnitudes)
    return diagonal + shift


def _jacobi_probe(side: Side, shift: float, rng: np.random.Generator) -> Probe:
    diagonal = _scaling(side, shift)
    return Probe(side, shift, diagonal, rng, diagonal_on(side, diagonal, np.zeros(1)).project)


def _without_null_space(problem: Problem, lowest: float) -> Criterion:
    found = from_lowest(problem, lowest + problem.alphas)
    return replace(found, needs_row_space=not problem.is_dual)


def probe_columns(
    problem: Problem, side: Side, shift: float, epochs: float, rng: np.random.Generator
) -> tuple[Criterion | None, Probe]:
    """Probe either side, with its columns scaled. `shift` is 0, or alpha if that is to count."""
    space, probe = side.space, side.memo(_jacobi_probe, shift, rng)
    found = probe.run(side, diagonal_on(side, probe.diagonal, np.zeros(1)).apply, 1.0, epochs)
    if found is None:
        return None, probe
    if found.full_rank and side is problem.side:
        below = diagonal_on(side, found.lowest * probe.diagonal, problem.alphas - shift)
        return from_preconditioner(problem, below, 1.0), probe
    least = float(space.xp.min(space.xp.where(probe.diagonal > 0, probe.diagonal, space.xp.inf)))
    criterion = _without_null_space(problem, found.lowest * least - shift)
    if not criterion.needs_row_space or found.full_rank or not problem.alphas.any():
        return criterion, probe
    if side is not problem.side:
        # A huge column makes the rows look dependent. Only x's side can tell whether they are.
        return probe_columns(problem, problem.side, shift, epochs, rng)
    return replace(criterion, null_sample=probe.null_sample(side)), probe


def probe_factor(problem: Problem, M: Preconditioner, rng: np.random.Generator) -> Criterion | None:
    """Measure how good a factor is. Only a uniformly shifted one may be of a singular G."""
    side = problem.side
    shift = float(problem.alphas[0]) if M.shift is None else 0.0
    has_fields = M.shift is not None and side.memo(null_basis) is not None
    probed = ProjectedFactor(M) if has_fields else M
    probe = Probe(side, shift, _scaling(side, shift), rng, probed.project)
    least = 0.0 if M.shift is None else M.shift / side.typical
    found = probe.run(side, probed.apply, least, _FOR_FACTORS)
    if found is None:
        return None
    if found.full_rank:
        return from_preconditioner(problem, probed, found.lowest)
    if _is_shift_swamped(side, probed, least * side.typical, rng):
        return None
    return from_preconditioner(problem, PseudoInverse(M), found.lowest**2)


def _is_shift_swamped(
    side: Side, M: Preconditioner, shift: float, rng: np.random.Generator
) -> bool:
    """Tell whether rounding errors in huge columns outweigh a factor's shift in the null space.

    The factor would then favour another x than the shortest. A null vector is drawn in the columns'
    own units, to see whether those columns have a part in it.
    """
    xp, errors, limit = side.space.xp, side.matrix.roundoff * side.magnitudes, _SMALL_SHARE * shift
    is_huge = errors >= limit
    if not bool(xp.any(is_huge)):
        return False
    diagonal = _scaling(side, 0.0)
    probe = Probe(side, 0.0, diagonal, rng, lambda e: M.project(diagonal[:, None] ** 0.5 * e))
    probe.run(side, M.apply, 0.0, _FOR_FACTORS)
    along_null = float(xp.sum(xp.where(is_huge, errors, 0.0) * probe.e[:, 0] ** 2))
    return math.isnan(along_null) or along_null >= limit
