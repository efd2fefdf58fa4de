"""Solve with one factor, and bound each answer's error in the cheapest way that will do.

factor    targets   bound
float64   any       `bound`, with no pass over the data; then `sampling`, if that is close
float32   few       `refinement`
float32   many      `sampling`
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rcgls_backends.interface.arrays import FLOAT32_ROUNDOFF, ROUNDOFF, Host
from rcgls_backends.interface.caching import cached_property

from .._answers import Code, Part
from .._problems.options import Options
from . import bound
from .equations import Equations, RightHandSides, Solution
from .factor import Cholesky, Factor
from .refinement import refined
from .sampling import Sample, sample

#: From this many targets at each alpha on, sampling costs less than a residual for each.
MANY_TARGETS = 64
#: The a priori estimate is seldom further than this above the true error. Where it exceeds `tol`
#: by more, measuring the error would be a waste of a pass.
_PESSIMISM = 1e4
#: The norms of x that are far from underflow and overflow, in float64 and in float32.
_RANGE, _FLOAT32_RANGE = 1e130, 1e30
#: A Gram matrix of at least this size has not lost its products with the targets to underflow.
_LEAST_GRAM = 1e-40


@dataclass
class CheckedFactor:
    """A factor for `columns` targets in all, at some alphas."""

    equations: Equations
    factor: Factor
    alphas: Host
    columns: int
    tol: float
    #: Whether x will be rounded to float32.
    returns_float32: bool
    options: Options

    def __post_init__(self) -> None:
        self.space, self.is_float32 = self.factor.space, self.factor.gram.is_float32
        self.refines = self.is_float32 and self.columns < MANY_TARGETS * len(self.alphas)
        # Whether alpha is so far above the rounding of G that it may bound the error by itself.
        gram = self.factor.gram
        is_regular = gram.roundoff * gram.total < self.tol * self.alphas.min() * gram.least_penalty
        self._may_prove = is_regular and self.equations.is_semidefinite and not self.is_float32
        self._samples: dict[int, Sample] = {}

    def useful(self) -> Host:
        """Return the indices of the alphas at which rounding has left the factor of any use."""
        if self._may_prove:
            return np.arange(len(self.alphas))
        if self.is_float32 and not self.refines:
            distortions = [self._sample(index).distortion for index in range(len(self.alphas))]
            return np.flatnonzero(np.array(distortions) < self.tol)
        return np.flatnonzero(self._sensitivity.inverse < np.inf)

    def solve(self, rhs: RightHandSides, owners: Host) -> Part:
        """Return the answers, where column j has the alpha with the index ``owners[j]``."""
        if self.refines:
            return self._by_refinement(rhs, owners)
        equations, space, factor = self.equations, self.space, self.factor
        alphas = self.alphas[owners]
        z = factor.solve(rhs.c, alphas[:1] if owners[0] == owners[-1] else alphas)
        answer = equations.coefficients(z)
        x = space.cast(answer, space.dtype)
        solution = Solution(rhs, alphas, x if z is answer else space.cast(z, space.dtype), x)

        norms = np.sqrt(space.to_host(space.dot(x, x)))
        z_norms = bound.scaled_norms(factor, solution.z, alphas)
        error_bound, is_proven = self._bounds(solution, owners, norms, z_norms)
        met = error_bound <= self.tol
        return Part(
            rhs.targets,
            space.cast(answer, factor.gram.matrix.dtype),
            equations.intercepts(solution),
            equations.residual_norms(solution, z_norms, wanted=met),
            error_bound,
            _statuses(met, is_proven),
        )

    def _bounds(
        self, solution: Solution, owners: Host, norms: Host, z_norms: Host
    ) -> tuple[Host, Host]:
        """Return the relative error bounds, and which of them are proven."""
        equations, factor, rhs = self.equations, self.factor, solution.rhs
        # The errors of c grow with the columns' own sizes, without alpha's part.
        target_sizes = rhs.sizes * factor.gram.data_share(solution.alphas)

        def from_rounding(sensitivity: bound.Sensitivity) -> Host:
            errors = bound.errors(factor, equations.gain(sensitivity), z_norms, norms, target_sizes)
            return self._relative(np.array(errors), norms, rhs)

        if self._may_prove:
            _, proven = from_rounding(bound.worst_case(factor, solution.alphas))
            is_proven = proven <= self.tol
            if is_proven.all():
                return proven, is_proven
        if self.is_float32:
            estimate, proven = self._relative(np.full((2, len(norms)), np.inf), norms, rhs)
        else:
            estimate, proven = from_rounding(self._sensitivity.at(owners))
        if not (estimate <= self.tol).all():
            self._improve_by_sampling(estimate, solution, owners, norms)
        is_proven = proven <= self.tol
        return np.where(is_proven, proven, estimate), is_proven

    def _improve_by_sampling(
        self, estimate: Host, solution: Solution, owners: Host, norms: Host
    ) -> None:
        """Overwrite the estimates that exceed `tol` with measured ones, where that may help."""
        # A sample cannot see errors along a null space. And where a float64 eigendecomposition
        # falls short, the Cholesky factor that comes next costs less than a sample.
        is_worthwhile = self.is_float32 or isinstance(self.factor, Cholesky)
        if self.equations.data is None or not is_worthwhile:
            return
        is_doubtful = estimate > self.tol
        if not self.is_float32:
            is_doubtful &= estimate < _PESSIMISM * self.tol
        for owner in np.unique(owners[is_doubtful]):
            columns = np.flatnonzero(is_doubtful & (owners == owner))
            some = solution.take(self.space, columns)
            errors = self._sample(owner).errors(self.equations, some)
            estimate[columns] = self._relative(errors, norms[columns], some.rhs)

    def _by_refinement(self, rhs: RightHandSides, owners: Host) -> Part:
        equations, space, alphas = self.equations, self.space, self.alphas[owners]
        found, errors = refined(equations, self.factor, rhs, alphas, self.tol / 2)
        # The residuals were rounded too, and that error is not among those that they show.
        gain = equations.gain(self._sensitivity.at(owners)).likely
        sizes = bound.scaled_norms(self.factor, found.z, alphas) + rhs.sizes
        errors = errors + ROUNDOFF * equations.residual_roundoffs() * gain * sizes
        norms = np.sqrt(space.to_host(space.dot(found.x, found.x)))
        error_bound = self._relative(errors, norms, rhs)
        statuses = _statuses(error_bound <= self.tol, is_proven=False)
        return Part(
            rhs.targets, found.x, found.intercepts, found.residual_norms, error_bound, statuses
        )

    def _relative(self, errors: Host, norms: Host, rhs: RightHandSides) -> Host:
        """Return errors over the true norm of x, or infinity where numbers are out of range."""
        limit = _FLOAT32_RANGE if self.returns_float32 or self.is_float32 else _RANGE
        is_in_range = (norms > 1 / limit) & (norms < limit) & (rhs.sizes < np.inf)
        relative = np.where(is_in_range & (errors < norms), errors / (norms - errors), np.inf)
        if self.returns_float32:
            relative += FLOAT32_ROUNDOFF
        if not norms.all():
            relative[..., (norms == 0) & self._has_zero_answer(rhs)] = 0.0
        return relative

    def _has_zero_answer(self, rhs: RightHandSides) -> Host:
        """Tell which targets are constant, or zero if there is no intercept."""
        space, gram = self.space, self.factor.gram
        is_zero = space.to_host(space.xp.all(rhs.c == 0, axis=0)) & (rhs.sizes == 0)
        if self.is_float32 and is_zero.any():  # A target that is merely small may have underflowed.
            assert self.equations.data is not None
            b, _ = self.equations.data.centred_targets(rhs.targets[is_zero])
            is_zero[is_zero] = space.to_host(space.xp.all(b == 0, axis=0))
        return np.asarray(is_zero & (gram.total > _LEAST_GRAM))

    @cached_property
    def _sensitivity(self) -> bound.Sensitivity:
        return bound.sensitivity(self.factor, self.alphas)

    def _sample(self, index: int) -> Sample:
        """Return an alpha's sample, which is drawn when it is first needed."""
        if index not in self._samples:
            alpha, rng = float(self.alphas[index]), self.options.generator
            self._samples[index] = sample(self.equations, self.factor, alpha, rng)
        return self._samples[index]


def _statuses(met: Host, is_proven: Host | bool) -> Host:
    estimated = np.where(met, int(Code.ESTIMATED), int(Code.PRECISION_LIMIT))
    return np.where(is_proven, int(Code.PROVEN), estimated)
