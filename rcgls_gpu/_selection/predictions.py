"""Held-out errors from coefficients: multiply the test rows by them."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from rcgls_backends.interface.arrays import Array, Host, spans

from .._direct import bound
from .._direct.equations import Equations
from .._direct.factor import Factor
from .._direct.moments import Mean
from .scores import Tally

#: Yields, for spans of the test rows, the predictions less the training targets' means.
Predictor = Callable[[Array], Iterator[tuple[slice, Array]]]
#: The blocks that make up a tile of coefficients or of predictions.
TILE_BLOCKS = 4
#: A tile of fewer rows than this multiplies slowly.
LEAST_HEIGHT = 64


def row_predictor(tally: Tally, mean: Mean | None) -> Predictor:
    """Return the predictor for the data's own columns, centred at the training rows' mean."""
    data, space = tally.data, tally.space
    size = data.matrix.shape[1]

    def predict(x: Array) -> Iterator[tuple[slice, Array]]:
        if data.matrix.rates.partitions:  # Rows cannot be picked out where they lie.
            products = space.take(data.matrix.matmul(x), tally.rows)
            yield slice(0, tally.count), products - (0.0 if mean is None else mean.value @ x)
            return
        origin, level = None, None
        if mean is not None:
            origin = mean.origin if data.is_dense else None
            level = space.transposed_product(
                (mean.offset if data.is_dense else mean.value)[:, None], x
            )
        width = x.shape[1] + (size if data.is_dense else 0)
        height = max(LEAST_HEIGHT, TILE_BLOCKS * space.block_entries // width)
        for span in spans(tally.count, height):
            if data.is_dense:
                block = space.shifted(data.dense_rows(tally.rows[span]), origin, None, space.dtype)
                products = space.matmul(block, x)
            else:
                products = data.matrix_rows(tally.rows[span]).matmul(x)
            yield span, products if level is None else products - level

    return predict


def add_errors(
    tally: Tally,
    which: Host,
    columns: Host,
    means: Array,
    predictions: Iterator[tuple[slice, Array]],
) -> None:
    """Add the errors of predictions that have each of those alphas' targets side by side."""
    for span, predicted in predictions:
        truth = tally.truth(span, columns) - means
        predicted = tally.space.xp.reshape(predicted, (-1, len(which), len(columns)))
        tally.add(which, span, columns, truth[:, None, :] - predicted, predicted)


def tally_fits(
    equations: Equations,
    factor: Factor,
    alphas: Host,
    which: Host,
    gains: Host,
    predict: Predictor,
    tally: Tally,
    first_target: int = 0,
    targets: int | None = None,
) -> Host:
    """Fit at those of the alphas, fill the tally, and tell for which the errors are accurate.

    `gains` holds the norm of the test rows' predictions for each unit of error in the equations.
    The equations may have only some of the tally's targets, from `first_target` on.
    """
    space, size = factor.space, factor.gram.size
    count = tally.data.targets.count if targets is None else targets
    is_accurate = np.ones(len(which), bool)
    room = max(TILE_BLOCKS * space.block_entries // size, size)
    for batch in tally.batches(room, count):
        rhs = equations.right_hand_sides(batch)
        columns, rotated = first_target + rhs.targets, factor.forward(rhs.c)
        tally.clear(which, columns)
        for span in spans(len(which), max(1, room // len(columns))):
            own = alphas[which[span]]
            filtered = factor.filters(own)[:, :, None] * rotated[:, None, :]
            z = factor.backward(space.xp.reshape(filtered, (size, -1)))
            add_errors(tally, which[span], columns, rhs.means, predict(z))
            z_norms = bound.scaled_norms(factor, z, np.repeat(own, len(columns)))
            sizes = z_norms.reshape(len(own), -1) + rhs.sizes
            noise = factor.gram.typical_roundoff * gains[span, None] * sizes
            tolerated = tally.tolerated(which[span], columns, np.sqrt(rhs.squares))
            is_accurate[span] &= (noise <= tolerated).all(axis=1)
    return is_accurate
