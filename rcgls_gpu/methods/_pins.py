"""Dominant eigenvectors of H, which a sweep's steps are kept conjugate to.

They throttle a sweep in two ways. Every large block has a large part along them, which keeps
its step short. And where they make up much of each column's norm, so that the columns all
point much the same way, single coordinates take short steps too. With ``UᵀHU = I``, steps on
``H - HU(HU)ᵀ`` are free of both.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rcgls_backends.protocol import Array

from .._problem import Problem

_FOR_BLOCKS, _ROUNDS = 8, 3
_FOR_COORDINATES = 12
#: The most columns in a sample, and the least share of their squares that is worth a pass.
_SAMPLE, _WORTHWHILE = 256, 0.15
#: Pins add products with a few long vectors to each sweep, so coordinates are pinned only
#: if B has this many entries for each of its rows and columns.
_DENSITY = 200


class Pins(NamedTuple):
    """Directions U with ``UᵀHU = I``, and their images BU and HU."""

    directions: Array
    images: Array
    pulls: Array


#: Directions with their products with B and BᵀB, which serve every alpha.
_Basis = tuple[Array, Array, Array]


def find_pins(problem: Problem, block_size: int, rng: np.random.Generator) -> Pins | None:
    """Return pins for steps on blocks of that size, or None where they would not pay."""
    side, space, xp = problem.side, problem.side.space, problem.side.space.xp
    if "pins" not in side.cache:
        side.cache["pins"] = (_iterated if block_size > 1 else _sampled)(problem, rng)
    if side.cache["pins"] is None:
        return None
    directions, images, products = side.cache["pins"]
    pulls = products + problem.alpha * directions
    with space.quiet():
        values, vectors = xp.linalg.eigh(directions.T @ pulls)
        values = xp.where(values > space.eps**0.5 * xp.max(values), values, 0.0)
        mix = space.ratio(vectors, xp.sqrt(values)[None, :])
        return Pins(directions @ mix, images @ mix, pulls @ mix)


def _iterated(problem: Problem, rng: np.random.Generator) -> _Basis | None:
    """Approach the column-scaled Hessian's top eigenvectors by subspace iteration."""
    side, space, xp = problem.side, problem.side.space, problem.side.space.xp
    count = min(_FOR_BLOCKS, side.size // 8)
    if not count:
        return None
    scale = xp.sqrt(problem.gains)[:, None]
    basis = space.asarray(rng.standard_normal((side.size, count)))
    for _ in range(_ROUNDS):
        directions = scale * xp.linalg.qr(basis)[0]
        images = problem.image(directions)
        problem.count(0.5)
        products = side.view.T.matmul(images)
        basis = scale * (products + problem.alpha * directions)
    return directions, images, products


def _sampled(problem: Problem, rng: np.random.Generator) -> _Basis | None:
    """Take the top eigenvectors of a sample of the columns, for one product with B.

    They are poor eigenvectors of H, but their images are near B's top singular vectors,
    and that is what removes those from the other columns.
    """
    side, space, xp = problem.side, problem.side.space, problem.side.space.xp
    if side.matrix.entries < _DENSITY * (side.rows + side.size) or side.matrix.traits.partitions:
        return None
    # The sample's Gram matrix then costs a fraction of an epoch.
    count = min(_SAMPLE, int(3 * side.size**0.5))
    chosen = np.sort(rng.choice(side.size, count, replace=False))
    sample, scale = side.view.columns(chosen), xp.sqrt(space.take(problem.gains, chosen))[:, None]
    with space.quiet():
        gram = space.cast(space.symmetric(sample.gram(xp.float32)), space.dtype) * scale * scale.T
        values, vectors = xp.linalg.eigh(gram)
    # Each column fits itself, which says nothing of the columns outside the sample.
    values, own = values[-_FOR_COORDINATES:], xp.mean(xp.linalg.diagonal(gram))
    removed = xp.sum(space.ratio(xp.where(values > own, values - own, 0.0) ** 2, values))
    if float(removed) < _WORTHWHILE * count:
        return None
    weights = scale * vectors[:, -_FOR_COORDINATES:]
    images = sample.matmul(weights)
    problem.count(0.5)
    return space.spread(weights, chosen, side.size), images, side.view.T.matmul(images)
