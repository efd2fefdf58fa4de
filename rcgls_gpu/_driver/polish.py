"""Mend the predictions of an answer from the dual side of an ill-conditioned matrix.

There x is ``Aᵀz``, which cancels in columns of a huge size. Its error can be within `tol` and still
spoil ``A x``. That error lies along A's largest singular vectors, which steepest descent removes.
"""

from __future__ import annotations

import numpy as np

from rcgls_backends.interface.arrays import scaled

from .._answers import Answer, has_converged
from .._direct.data import Data

#: Each step removes the error along the columns of about one size.
_STEPS = 4
#: An error in the predictions of this share of the targets' norm does no harm.
_HARMLESS = 1e-4


def polish(data: Data, answer: Answer, norm: float, tol: float) -> None:
    """Take a few steps from the answer, and keep those targets whose bounds still meet `tol`.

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
    for _ in range(_STEPS):
        descent = data.rmatmul(b - data.matmul(x)) - alpha * scaled(data.penalty, x)
        image = data.matmul(descent)
        penalised = alpha * space.dot(scaled(data.penalty, descent), descent)
        x = x + descent * space.ratio(
            space.dot(descent, descent), space.dot(image, image) + penalised
        )
    fitted, level = data.fitted(x)
    table = space.dots([(x - start, x - start), (x, x), (b - fitted, b - fitted)])
    moved, norms, residual_norms = np.sqrt(space.to_host(table))
    bound = part.bound + (1 + part.bound) * moved / norms
    polished = part._replace(
        x=x, intercept=means - level, residual_norm=residual_norms, bound=bound
    )
    answer.epochs, data.work.epochs = answer.epochs + data.work.epochs, 0.0
    kept = np.flatnonzero(has_converged(part.status) & (bound <= tol))
    if len(kept):
        answer.add(polished.some(kept))
