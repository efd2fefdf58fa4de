"""Measure the errors of many answers at once, by a few random projections.

For a Gaussian W of s columns, ``‖Wᵀe‖² / ‖e‖²`` follows a χ² law with s degrees of freedom. The
error e of x is H⁻¹ times a residual, so one solve for W serves every target, and the rest is a thin
product with the targets. This is the small-sample estimate of Kenney and Laub (1994).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rcgls_backends.interface.arrays import Array, Host, scaled

from .bound import PROBES
from .equations import Equations, Solution
from .factor import Factor

#: The most that the chance can be, for each target, that its error exceeds the bound.
RISK = 1e-9
#: The most by which the factor's inverse may differ from H's, relatively, for a sample to count.
_LARGEST_DISTORTION = 0.01


def sample_size(unknowns: int) -> int:
    """Return s. More columns give a tighter bound, and should cost a few percent of the solve."""
    return int(np.clip(unknowns // 32, 8, 32))


def least_ratio(s: int) -> float:
    """Return what ``‖Wᵀe‖ / ‖e‖`` exceeds but for `RISK`, from a bound on the χ² law's tail."""
    return math.sqrt(2 * math.exp((math.log(RISK) + math.lgamma(s / 2 + 1)) / (s / 2)))


class Sample(NamedTuple):
    """For one alpha: ``Wᵀe = Uᵀb - Qᵀz - Wᵀx``, where e is the error of x."""

    U: Array
    Q: Array
    W: Array
    #: About the relative error of a solve with the factor, in the norm of H.
    distortion: float

    def errors(self, equations: Equations, solution: Solution) -> Host:
        """Return a bound on each column's error, which fails with the chance `RISK`."""
        space, data = equations.space, equations.data
        assert data is not None
        if not self.distortion < _LARGEST_DISTORTION:
            return np.full(len(solution.alphas), np.inf)
        gap = data.target_products(self.U, solution.rhs.targets)
        gap = gap - space.matmul(self.Q.T, solution.z) - space.matmul(self.W.T, solution.x)
        norms = np.sqrt(space.to_host(space.dot(gap, gap)))
        return np.asarray(norms / least_ratio(self.W.shape[1]))


def sample(equations: Equations, factor: Factor, alpha: float, rng: np.random.Generator) -> Sample:
    """Solve for random projections, and multiply by H through the data, in float64."""
    space, xp, gram, alphas = factor.space, factor.space.xp, factor.gram, np.array([alpha])
    assert equations.data is not None
    s = sample_size(gram.size)
    W = space.asarray(rng.standard_normal((equations.data.matrix.shape[1], s)))
    pulled = scaled(gram.live, equations.pulled_back(W))

    # Further columns test the factor, in a way that does not depend on the unknowns' units.
    noise = factor.sizes(alphas) * space.asarray(rng.standard_normal((gram.size, PROBES)))
    V = space.cast(factor.solve(xp.concat([pulled, noise], axis=1), alphas), space.dtype)
    product, U = equations.through_data(V)
    product = product + alpha * scaled(gram.penalty, V)

    missed = scaled(gram.live, product[:, s:] - noise)
    correction = space.cast(factor.solve(missed, alphas), space.dtype)
    distortion = float(xp.abs(xp.sum(missed * correction) / xp.sum(noise * V[:, s:]))) ** 0.5
    return Sample(U[:, :s], product[:, :s] - pulled, W, distortion)
