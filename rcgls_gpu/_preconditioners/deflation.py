"""Deflation: keep a sweep's steps conjugate to H's dominant eigenvectors.

Those throttle a sweep in two ways. Every large block has a large part along them, which keeps
its step short. And where they make up much of each column's norm, so that the columns all
point much the same way, single coordinates take short steps too. With ``UᵀHU = I``, steps on
``H - HU(HU)ᵀ`` are free of both.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rcgls_backends.interface.arrays import Array
from rcgls_backends.interface.space import Space

from .._problems.side import Side

#: The vectors for blocks, and the rounds of subspace iteration that find them.
_FOR_BLOCKS, _ROUNDS = 8, 3
#: The vectors for single coordinates.
_FOR_COORDINATES = 12
#: A direction counts as dependent on the others below this share of the largest eigenvalue.
_DEPENDENT = 1e-8
#: The most columns in a sample, and the least share of their squares that is worth a pass.
_SAMPLE, _WORTHWHILE = 256, 0.15
#: Deflation adds products with a few long vectors to each sweep, so for single coordinates
#: B must have this many entries for each of its rows and columns.
_DENSITY = 200


class Deflation(NamedTuple):
    """Deflation vectors U, with BU, and GU or HU as `products`."""

    vectors: Array
    BU: Array
    products: Array


def deflation(
    side: Side, alpha: float, in_blocks: bool, rng: np.random.Generator
) -> Deflation | None:
    """Return vectors with ``UᵀHU = I`` for blocks or single steps, or None if none pay."""
    found = side.once(_iterated if in_blocks else _sampled, alpha, rng)
    if found is None:
        return None
    products = found.products + alpha * found.vectors
    with side.space.serial_blas():
        mix = orthonormaliser(side.space, found.vectors.T @ products)
        return Deflation(found.vectors @ mix, found.BU @ mix, products @ mix)


def orthonormaliser(space: Space, gram: Array) -> Array:
    """Return T with ``TᵀGT = I``, but for zero columns where G is all but singular."""
    xp = space.xp
    values, vectors = space.eigh(gram)
    values = xp.where(values > _DEPENDENT * xp.max(values), values, 0.0)
    return space.ratio(vectors, xp.sqrt(values)[None, :])


def _scaling(side: Side, alpha: float) -> Array:
    diagonal = side.diagonal[:, None] + alpha
    return side.space.ratio(side.space.xp.ones_like(diagonal), diagonal**0.5)


def _iterated(side: Side, alpha: float, rng: np.random.Generator) -> Deflation | None:
    """Approach the column-scaled Hessian's top eigenvectors by subspace iteration."""
    space, count = side.space, min(_FOR_BLOCKS, side.size // 8)
    if not count:
        return None
    start = rng.random((side.size, count), np.float32) - np.float32(0.5)  # It is quick to draw.
    scale, basis = _scaling(side, alpha), space.asarray(start)
    for _ in range(_ROUNDS):
        vectors = scale * space.xp.linalg.qr(basis)[0]
        BU = side.matvec(vectors)
        products = side.rmatvec(BU)
        basis = scale * (products + alpha * vectors)
    return Deflation(vectors, BU, products)


def _sampled(side: Side, alpha: float, rng: np.random.Generator) -> Deflation | None:
    """Take the top eigenvectors of a sample of the columns, for one product with B.

    They are poor eigenvectors of H, but their products with B are near B's top singular vectors,
    and that is what removes those from the other columns.
    """
    space, xp = side.space, side.space.xp
    if side.matrix.entries < _DENSITY * (side.rows + side.size) or side.matrix.rates.partitions:
        return None
    # The sample's Gram matrix then costs a fraction of an epoch.
    count = min(_SAMPLE, int(3 * side.size**0.5))
    chosen = np.sort(rng.choice(side.size, count, replace=False))
    sample, scale = side.B.columns(chosen), space.take(_scaling(side, alpha), chosen)
    with space.serial_blas():
        gram = space.cast(space.symmetric(sample.gram(xp.float32)), space.dtype) * scale * scale.T
        values, vectors = xp.linalg.eigh(gram)
    # Each column fits itself, which says nothing of the columns outside the sample.
    values, own = values[-_FOR_COORDINATES:], xp.mean(xp.linalg.diagonal(gram))
    removed = xp.sum(space.ratio(xp.where(values > own, values - own, 0.0) ** 2, values))
    if float(removed) < _WORTHWHILE * count:
        return None
    weights = scale * vectors[:, -_FOR_COORDINATES:]
    BU = sample.matmul(weights)
    return Deflation(space.scatter_rows(weights, chosen, side.size), BU, side.rmatvec(BU))
