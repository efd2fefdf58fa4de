"""Held-out predictions at several alphas, with no copy of X."""

from __future__ import annotations

from typing import Any

import numpy as np

from rcgls_backends import library
from rcgls_backends.protocol import Array, Host

from .. import _costs
from .._api import open_solver, solve_all
from .._options import Options
from .._problem import Data, Side, short_side
from .._result import Result
from ._arrays import linear, to_host


def leave_one_out(
    X: Any, targets: Host, weights: Any, alphas: list[float], centre: bool, device: str | None
) -> Host | None:
    """Return ``√weight * (target - prediction without that row)``, of shape (n, k, alphas).

    This is the residual over one less the leverage, from one eigendecomposition of the
    smaller Gram matrix. Return None if that does not fit.
    """
    if library(X) == "dask" or 8 * min(X.shape) ** 2 > _costs.GRAM_BUDGET:
        return None
    with open_solver(X, targets, centre, weights, Options(device=device)) as solver:
        data, space = solver.data, solver.space
        side = data.sides[short_side(data.matrix)]
        scaled = space.asarray([data.problem(side.name, alpha).alpha for alpha in alphas])
        # The intercept is a column, u, that is not penalised.
        shift = data.sides["primal"].view.shift
        u = (
            space.zeros(len(targets), 1)
            if shift is None
            else shift[0] / space.dot(shift[0], shift[0]) ** 0.5
        )
        errors = (_primal if side.name == "primal" else _dual)(data, side, scaled, u)
        return space.to_host(errors * (data.b_unit / data.unit)[None, :, None])


def _primal(data: Data, side: Side, alphas: Array, u: Array) -> Array:
    space, xp = side.space, side.space.xp
    values, vectors = xp.linalg.eigh(space.symmetric(side.view.gram(space.dtype)))
    inverse = 1.0 / (xp.abs(values)[:, None] + alphas[None, :])
    coefficients = xp.reshape(
        (vectors.T @ side.pull)[:, :, None] * inverse[:, None, :], (side.size, -1)
    )
    parts = []
    for span in side.view.row_spans():
        rotated = side.view.dense_rows(span, space.dtype) @ vectors
        fitted = xp.reshape(rotated @ coefficients, (rotated.shape[0], data.b.shape[1], -1))
        slack = 1.0 - rotated**2 @ inverse - u[span, :] ** 2
        parts.append(space.ratio(data.b[span, :][:, :, None] - fitted, slack[:, None, :]))
    return xp.concat(parts)


def _dual(data: Data, side: Side, alphas: Array, u: Array) -> Array:
    space, xp = side.space, side.space.xp
    # u is a null vector. Giving it a large eigenvalue lets its share be removed accurately.
    large = data.total / side.size
    gram = space.symmetric(side.view.gram(space.dtype)) + large * u * u.T
    values, vectors = xp.linalg.eigh(gram)
    inverse = 1.0 / (xp.abs(values)[:, None] + alphas[None, :])
    rotated = xp.reshape((vectors.T @ data.b)[:, :, None] * inverse[:, None, :], (side.size, -1))
    duals = xp.reshape(vectors @ rotated, (side.size, data.b.shape[1], -1))
    slack = vectors**2 @ inverse - u**2 / (large + alphas[None, :])
    return space.ratio(duals, slack[:, None, :])


def fit_fold(
    X: Any,
    targets: Host,
    weights: Any,
    train: Host,
    alphas: list[float],
    centre: bool,
    options: Options,
) -> list[Result]:
    """Solve a path with the rows outside `train` given no weight."""
    counts = np.bincount(np.arange(len(targets))[train], minlength=len(targets))
    fold = counts if weights is None else counts * weights
    return solve_all(X, targets, alphas, centre, fold, None, options, stacklevel=5)


def predict_fold(X: Any, path: list[Result], test: Host) -> Host:
    """Return a path's predictions for those rows, of shape (rows, k, alphas), in one pass."""
    coef = np.stack([to_host(result.x) for result in path], axis=-1)
    intercept = np.stack([to_host(result.intercept) for result in path], axis=-1)
    predicted = to_host(linear(X, coef.reshape(len(coef), -1).T, intercept.ravel()))
    return np.reshape(predicted[test], (-1, *intercept.shape))
