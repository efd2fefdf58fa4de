"""How far rounding can move the answer of a factored solve, with no pass over the data.

The computed z solves ``(H + E) z = c + e``, where ``|E| ≤ γ s sᵀ`` and ``|e| ≤ γ t s``. Here γ
is the Gram matrix's roundoff, s holds the sizes of the unknowns' columns, and t is the target's.
The error of z is therefore ``H⁻¹ (e - E z)``.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rcgls_backends.interface.arrays import Array, Host, scaled

from .factor import Factor

#: The number of random vectors that estimate a norm of H⁻¹.
PROBES = 8
#: Beyond this, rounding may have changed H⁻¹ too much for a first-order estimate to hold.
LARGEST_DISTORTION = 0.1
#: A factor in the proven bound, which covers the solves as well as the factorisation.
_SOLVES = 4


class Sensitivity(NamedTuple):
    """Norms of H⁻¹ at each alpha, where S is the diagonal matrix of the sizes s."""

    #: Estimates of the Frobenius norms of ``H⁻¹ S`` and of ``√H⁻¹ S``. They are infinite if the
    #: factor cannot be trusted.
    inverse: Host
    root_inverse: Host
    #: ``‖s‖``, and a lower bound on H's least eigenvalue.
    size: Host
    least_eigenvalue: Host

    def at(self, which: Host) -> Sensitivity:
        return Sensitivity._make(field[which] for field in self)


class Gain(NamedTuple):
    """The error of x for each unit of ``e - E z``, as a multiple of s: likely, and at worst."""

    likely: Host
    worst: Host


@lru_cache(maxsize=4)
def probes(size: int) -> Host:
    """Return Gaussian columns. They are always the same, so that a fit is repeatable."""
    return np.random.default_rng(0).standard_normal((size, PROBES))


def _probed(factor: Factor, alphas: Host) -> tuple[Array, Array, Host, Host]:
    """Return s, ``H⁻¹ S`` times the probes at each alpha in turn, and the estimated norms."""
    space, size, count = factor.space, factor.gram.size, len(alphas)
    sizes = factor.sizes(alphas)
    noise = sizes[:, :, None] * space.asarray(probes(size))[:, None, :]
    noise = space.xp.reshape(noise, (size, count * PROBES))
    solved = space.cast(factor.solve(noise, np.repeat(alphas, PROBES)), space.dtype)
    table = space.to_host(space.dots([(solved, solved), (noise, solved)]))
    inverse, root_inverse = np.sqrt(table.reshape(2, count, PROBES).sum(axis=2) / PROBES)
    return sizes, solved, inverse, root_inverse


def solved_probes(factor: Factor, alphas: Host) -> tuple[Array, Host]:
    """Return typical errors of z for each unit of error in the equations, `PROBES` for each alpha.

    Also tell at which alphas rounding leaves the factor near enough to H for them to be typical.
    """
    _, solved, _, root_inverse = _probed(factor, alphas)
    return solved, factor.gram.typical_roundoff * root_inverse**2 < LARGEST_DISTORTION


def sensitivity(factor: Factor, alphas: Host) -> Sensitivity:
    space, gram = factor.space, factor.gram
    sizes, _, inverse, root_inverse = _probed(factor, alphas)
    # A float32 factor's answers are always measured, so it need not allow for the worst.
    roundoff = gram.typical_roundoff if gram.is_float32 else gram.roundoff
    is_sound = roundoff * root_inverse**2 < LARGEST_DISTORTION
    return Sensitivity(
        np.where(is_sound, inverse, np.inf),
        np.where(is_sound, root_inverse, np.inf),
        np.sqrt(space.to_host(space.dot(sizes, sizes))),
        alphas * gram.least_penalty,
    )


def worst_case(factor: Factor, alphas: Host) -> Sensitivity:
    """Return what alpha alone shows, with no estimates. It takes no solve."""
    space, gram, nothing = factor.space, factor.gram, np.zeros(len(alphas))
    penalties = gram.size if gram.penalty is None else float(space.xp.sum(gram.penalty))
    size = np.sqrt(float(space.xp.sum(factor.magnitudes)) + alphas * penalties)
    return Sensitivity(nothing, nothing, size, alphas * gram.least_penalty)


def scaled_norms(factor: Factor, z: Array, alphas: Host) -> Host:
    """Return ``‖S z‖`` for each column of a float64 z."""
    space, gram = factor.space, factor.gram
    pairs = [(scaled(factor.magnitudes, z), z), (scaled(gram.penalty, z), z)]
    of_gram, of_penalty = space.to_host(space.dots(pairs))
    return np.asarray(np.sqrt(of_gram + alphas * of_penalty))


def errors(
    factor: Factor, gain: Gain, z_norms: Host, norms: Host, target_sizes: Host
) -> tuple[Host, Host]:
    """Return a cautious estimate of each column's error, and a proven bound on it.

    Both give every entry of E its largest possible size, which is far above its usual one. The
    estimate lets their signs be independent. `z_norms` are the `scaled_norms`, and `norms`
    are those of x.
    """
    roundoff, size = factor.gram.roundoff, factor.gram.size
    estimate = roundoff * gain.likely * (z_norms + target_sizes)
    along_null_space = factor.null_space_errors(gain.likely, z_norms, norms)
    if along_null_space is not None:
        estimate = estimate + roundoff * along_null_space
    proven = _SOLVES * roundoff * gain.worst * (size**0.5 * z_norms + target_sizes)
    return estimate, np.maximum(proven, estimate)
