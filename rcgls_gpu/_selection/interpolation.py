"""Predict at a few alphas, and interpolate to the rest.

A prediction is linear in the filters ``1 / (λ + α)``. Those form a Cauchy matrix, whose numerical
rank grows only with the logarithms of its range and of the accuracy. Interpolating it on rows λᵢ
and columns αᵢ leaves the relative error ``∏ (λ - λᵢ)(α - αᵢ) / ((λ + αᵢ)(α + λᵢ))``, and each next
pair is taken where that is largest: adaptive cross approximation, with complete pivoting.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rcgls_backends.interface.arrays import FLOAT32_ROUNDOFF, ROUNDOFF, Host

from .._direct.checks import MANY_TARGETS
from .._direct.factor import Eigendecomposition, Factor

#: Interpolation must spare at least this share of the alphas to repay its own work.
_LEAST_SAVING = 0.2
#: The relative error of an interpolated filter, for predictions in float64 and in float32.
_TOL, _FLOAT32_TOL = 1e-11, 3e-6


class Interpolation(NamedTuple):
    """``filters ≈ filters[:, nodes] @ weights``."""

    nodes: Host
    weights: Host
    #: For each alpha, the largest relative error of a filter, rounding included.
    error: Host


def interpolation_for(
    factor: Factor, alphas: Host, targets: int, is_float32: bool
) -> Interpolation | None:
    """Return an interpolation for predicting that many targets, if there is one that pays."""
    if not isinstance(factor, Eigendecomposition) or targets < MANY_TARGETS:
        return None
    values = factor.space.to_host(factor.values)
    if is_float32:
        return interpolation(values, alphas, _FLOAT32_TOL, FLOAT32_ROUNDOFF)
    return interpolation(values, alphas, _TOL, ROUNDOFF)


def interpolation(values: Host, alphas: Host, tol: float, roundoff: float) -> Interpolation | None:
    """Return an interpolation for those eigenvalues, unless it would take too many nodes."""
    lambdas, error = values[:, None], np.ones((len(values), len(alphas)))
    rows: list[int] = []
    nodes: list[int] = []
    while not np.abs(error).max(initial=0) <= tol:
        if len(nodes) + 1 > (1 - _LEAST_SAVING) * len(alphas):
            return None
        i, j = divmod(int(np.abs(error).argmax()), len(alphas))
        error *= (lambdas - values[i]) / (lambdas + alphas[j])
        error *= (alphas - alphas[j]) / (alphas + values[i])
        rows.append(i)
        nodes.append(j)
    # Lagrange's basis, as a rational function with its poles at the -λᵢ.
    known, poles = alphas[nodes, None, None], values[rows, None]
    others, own = known.swapaxes(0, 1), np.eye(len(nodes))[:, :, None]
    lagrange = np.where(own, 1.0, (alphas - others) / (known - others + own))
    weights = np.prod(lagrange * (known + poles) / (alphas + poles), axis=1)
    magnified = (1 / (lambdas + alphas[nodes])) @ np.abs(weights) * (lambdas + alphas)
    worst = np.max(np.abs(error) + roundoff * magnified, axis=0)
    return Interpolation(np.array(nodes), weights, worst) if np.all(worst <= 3 * tol) else None
