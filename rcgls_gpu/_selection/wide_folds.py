"""Any split on the side of the rows: fit on a block of their products, and predict with another."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rcgls_backends.array_api.matrix import DenseMatrix
from rcgls_backends.interface.arrays import Array, Host, scaled

from .._direct import bound
from .._direct.data import Data
from .._direct.dual import KernelEquations, row_sizes
from .._direct.factor import factors
from .predictions import tally_fits
from .scores import Tally

#: What treating an alpha by itself adds for each target, as a multiple of the order squared.
_FLOPS_PER_TARGET = 2.0


def fill_split(K: Array, roundoffs: float, train: Host, tally: Tally, alphas: Host) -> Host:
    """Fill the tally from the rows' unweighted products K. Tell which alphas are inaccurate."""
    data, space = tally.data, tally.space
    weights = None if data.weights is None else space.take(data.weights, train)
    columns = space.take(K, train, axis=1)
    matrix = DenseMatrix(space.take(columns, train), space)
    own = Data(matrix, data.targets.rows(train), weights, data.intercept)
    equations = KernelEquations(own, roundoffs, space.dtype)
    across = space.cast(space.take(columns, tally.rows), space.dtype)
    del columns

    def predict(z: Array) -> Iterator[tuple[slice, Array]]:
        products = space.matmul(across, equations.dual_coefficients(z))
        yield slice(0, tally.count), products - equations.mean_predictions(z)

    # The products with the test rows are rounded too.
    sizes = space.take(row_sizes(space, K, equations.is_semidefinite), tally.rows)
    rounded = float(space.xp.sum(scaled(tally.weights, sizes[:, None] ** 2)))
    gram, unsettled = equations.gram, np.ones(len(alphas), bool)
    extra = _FLOPS_PER_TARGET * data.targets.count * gram.size**2
    for factor, which in factors(gram, alphas, unsettled, extra):
        solved, is_sound = bound.solved_probes(factor, alphas[which])
        ((_, probed),) = predict(solved)
        squares = space.to_host(space.dot(scaled(tally.weights, probed), probed))
        gains = np.sqrt(squares.reshape(len(which), -1).mean(axis=1) + rounded)
        if is_sound.any():
            which, gains = which[is_sound], gains[is_sound]
            is_accurate = tally_fits(equations, factor, alphas, which, gains, predict, tally)
            unsettled[which[is_accurate]] = False
    return unsettled
