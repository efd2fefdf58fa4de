"""Mend the predictions of an answer from the dual side of an ill-conditioned matrix.

There x is ``Aᵀz``, which cancels in columns of a huge size. Its error can be within `tol` and still
spoil ``A x``. That error lies along A's largest singular vectors, which the first steps of
conjugate gradients remove.
"""

from __future__ import annotations

import numpy as np

from rcgls_backends.interface.arrays import Array, Host, scaled

from .._answers import Answer, has_converged, moved_bound
from .._direct.data import Data

#: Each step removes the error along about one singular value, from the largest down.
_STEPS = 8
#: An error in the predictions of this share of the targets' norm does no harm.
_HARMLESS = 1e-4


def polish(data: Data, answer: Answer, norm: float, tol: float) -> None:
    """Take a few steps from the answer, and keep each target's last one that still meets `tol`.

    `norm` is at least A's, and shows where no error within the bound could matter.
    """
    space, part, alpha = data.space, answer.whole(), answer.alpha
    if not space.holds(part.x):
        return
    b, means = data.centred_targets(part.targets)
    start = x = space.cast(part.x, space.dtype)
    x_norms, b_norms = np.sqrt(space.to_host(space.dots([(x, x), (b, b)])))
    may_matter = part.bound * x_norms * norm > _HARMLESS * b_norms
    if not (may_matter & has_converged(part.status)).any():
        return

    def bound_at(x: Array) -> Host:
        distances = np.sqrt(space.to_host(space.dot(x - start, x - start)))
        return moved_bound(part.bound, distances / x_norms)

    kept, direction, squares = start, space.zeros(*x.shape), space.zeros(x.shape[1])
    for _ in range(_STEPS):
        descent = data.rmatmul(b - data.matmul(x)) - alpha * scaled(data.penalty, x)
        previous, squares = squares, space.dot(descent, descent)
        direction = descent + direction * space.ratio(squares, previous)
        image = data.matmul(direction)
        penalised = alpha * space.dot(scaled(data.penalty, direction), direction)
        curvature = space.dot(image, image) + penalised
        x = x + direction * space.ratio(space.dot(descent, direction), curvature)
        is_within_tol = space.asarray(bound_at(x) <= tol) > 0
        kept = space.xp.where(is_within_tol, x, kept)
    fitted, level = data.fitted(kept)
    polished = part._replace(
        x=kept,
        intercept=means - level,
        residual_norm=np.sqrt(space.to_host(space.dot(b - fitted, b - fitted))),
        bound=bound_at(kept),
    )
    answer.epochs, data.work.epochs = answer.epochs + data.work.epochs, 0.0
    better = np.flatnonzero(has_converged(part.status) & (polished.bound <= tol))
    if len(better):
        answer.add(polished.some(better))
