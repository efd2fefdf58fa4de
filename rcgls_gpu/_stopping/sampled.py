"""Check thousands of targets at once, by a few random projections of their errors.

For a Gaussian W of s columns, ``‖Wᵀe‖² / ‖e‖²`` follows a χ² law with s degrees of freedom. And
``Wᵀx* = Uᵀb`` for a U that a few solves give, so the projections of every target's error cost
one thin product with the targets. This is the small-sample estimate of Kenney and Laub.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rcgls_backends.interface.arrays import ROUNDOFF, Array, Host, spans

from .._preconditioners.base import Preconditioner
from .._problems.least_squares import GramSide

#: The most that the chance can be, for each target, that its error exceeds the bound.
RISK = 1e-9
_ROUNDS = 4


def sample_size(unknowns: int) -> int:
    """Return s. More columns give a tighter bound, and should cost a few percent of the solve."""
    return int(np.clip(unknowns // 32, 8, 32))


def least_ratio(s: int) -> float:
    """Return what ``‖Wᵀe‖ / ‖e‖`` exceeds but for `RISK`, from a bound on the χ² law's tail."""
    return math.sqrt(2 * math.exp((math.log(RISK) + math.lgamma(s / 2 + 1)) / (s / 2)))


class Sample(NamedTuple):
    """For one alpha: ``‖e‖ ≤ (‖Uᵀb - Qᵀx‖ + per_b ‖b‖ + per_x ‖x‖) / ratio``."""

    U: Array
    Q: Array
    per_b: float
    per_x: float
    ratio: float
    #: About the relative error of one solve with the factor.
    accuracy: float

    def error(self, gap: Host, b_norm: Host, x_norm: Host) -> Host:
        """Return the bound on the error of x, given ``‖Uᵀb - Qᵀx‖``."""
        return np.asarray((gap + self.per_b * b_norm + self.per_x * x_norm) / self.ratio)


def samples(
    side: GramSide, M: Preconditioner, alphas: Host, s: int, tol: float, rng: np.random.Generator
) -> list[Sample]:
    """Return a sample for each alpha. M must have s columns for each."""
    space, is_dual = side.space, side.name == "dual"
    W = space.asarray(
        np.tile(rng.standard_normal((side.rows if is_dual else side.size, s)), len(alphas))
    )
    rhs, alpha = side.rmatvec(W) if is_dual else W, space.asarray(np.repeat(alphas, s))

    def norms(block: Array) -> Host:
        squares = space.to_host(space.dot(block, block))
        return np.asarray(squares.reshape(-1, s).sum(axis=1) ** 0.5)

    V, accuracy = M.apply(rhs), None
    for attempt in range(_ROUNDS):
        image = side.matvec(V)
        product = side.rmatvec(image) + alpha * V
        correction, missed, size = M.apply(rhs - product), norms(rhs - product), norms(V)
        accuracy = norms(correction) / size if accuracy is None else accuracy
        # What is missed of V enters times e on the primal side, but times z* on the dual.
        allowed = 1e-4 * tol * size * alphas if is_dual else 0.2 * least_ratio(s)
        if attempt == _ROUNDS - 1 or (missed <= allowed).all():
            break
        V = V + correction
    assert accuracy is not None
    U, Q = side.balanced(V if is_dual else image), W if is_dual else product
    rounding = ROUNDOFF * (side.rows + side.size) * norms(U)
    per_b = rounding + (missed / alphas if is_dual else 0.0)
    per_x = rounding * side.total**0.5 + ROUNDOFF * Q.shape[0] * norms(Q)
    ratio = np.maximum(least_ratio(s) - (0.0 * missed if is_dual else missed), 0.0)
    return [
        Sample(U[:, span], Q[:, span], *map(float, scalars))
        for span, *scalars in zip(spans(V.shape[1], s), per_b, per_x, ratio, accuracy, strict=True)
    ]
