"""What leave-one-out and folds share: factors of a Gram matrix at several alphas, and predictions.

Each factor has ``H⁻¹ = S diag(filters) Sᵀ``. Rows times S, and Sᵀ times the right-hand sides,
then serve every alpha that shares the S.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from rcgls_backends.interface.arrays import ROUNDOFF, SINGLE_ROUNDOFF, Array, Host, spans
from rcgls_backends.interface.space import Inverse, Space

from .._driver.many_targets import MANY
from .._driver.regression import Regression
from .._preconditioners.spectral import Eigen
from .._problems.side import Side

#: The relative error that is allowed in held-out residuals, by a cautious estimate.
ACCURACY = 2e-4
#: The most entries in a block of predictions or of coefficients.
_BLOCK_ENTRIES = 1 << 20


class Factor(NamedTuple):
    #: The positions of the alphas that it serves.
    which: Host
    S: Inverse
    #: A column for each of those alphas.
    filters: Host
    #: For each, about the relative error of what it predicts.
    slip: Host
    dtype: Any

    def rotate(self, rows: Array) -> Array:
        """Return ``rows @ S``."""
        return self.S.transposed_times(rows.T).T if self.S.matrix is None else rows @ self.S.matrix


def cancelled(side: Side) -> Array:
    """Return what centring takes from each diagonal entry, if it comes after the sums."""
    is_late = side.B.view.shift is not None and side.dense_flops()[1]
    return side.magnitudes - side.diagonal if is_late else side.space.zeros(side.size)


def spectral_factor(
    space: Space, eigen: Eigen, lost: Array, alphas: Host, which: Host, dtype: Any
) -> Factor:
    """Return the factor for those of the alphas at which one eigendecomposition is accurate."""
    size = abs(eigen.values[-1]) + float(space.xp.sum(lost))
    slip = eigen.slip(alphas[which], 4 * ROUNDOFF * size)
    if dtype != space.dtype:
        # Products with the eigenvectors, unlike the Gram matrix, do not square the condition.
        slip = slip + 2 * SINGLE_ROUNDOFF * np.sqrt(1 + slip / (4 * ROUNDOFF))
    good, vectors = slip < ACCURACY, space.cast(eigen.vectors, dtype)
    S = Inverse(lambda v: vectors @ v, lambda v: vectors.T @ v, vectors)
    return Factor(which[good], S, eigen.filters(alphas[which][good]), slip[good], dtype)


def cholesky_factor(
    space: Space, gram: Array, lost: Array, alphas: Host, position: int
) -> Factor | None:
    """Return the factor for one alpha. Its accuracy does not depend on the columns' units."""
    size = gram.shape[0]
    upper = space.cholesky(gram, space.zeros(size) + float(alphas[position]))
    if upper is None:
        return None
    noise = space.asarray(np.random.default_rng(0).standard_normal((size, 4)))
    S, norms = space.invert(upper), (space.xp.abs(space.xp.linalg.diagonal(gram)) + lost) ** 0.5
    probes = S.transposed_times(norms[:, None] * noise)
    slip = 4 * ROUNDOFF * space.to_host(space.dot(probes, probes)).mean(keepdims=True)
    return Factor(np.array([position]), S, np.ones((size, 1)), slip, space.dtype)


def working_types(job: Regression) -> list[Any]:
    """Return the float types to try: first float32, for many targets on float32 data."""
    quick = job.count >= MANY and not job.design.rescaled
    return list(dict.fromkeys([job.operand.matrix.dtype] * quick + [job.space.dtype]))


def target_batches(count: int, together: bool) -> list[Host]:
    """Cut the targets into batches, unless a score needs them `together`."""
    size = count if together else int(np.clip(-(-count // 4), MANY, 1024))
    return [np.arange(span.start, span.stop) for span in spans(count, size)]


class Rows:
    """Blocks of some rows, or of those rows times S. With `kept`, each is made only once."""

    def __init__(self, count: int, width: int, make: Callable[[slice], Array], kept: bool) -> None:
        self.count, self.width, self._make, self._kept = count, width, make, kept
        self._whole: dict[int, Array] = {}

    def blocks(self, columns: int) -> Iterator[tuple[slice, Array]]:
        """Yield blocks whose products with that many columns are of a bounded size."""
        for outer in spans(self.count, max(1024, _BLOCK_ENTRIES // self.width)):
            block = self._whole.get(outer.start)
            block = self._make(outer) if block is None else block
            if self._kept:
                self._whole[outer.start] = block
            for span in spans(
                block.shape[0], max(256, min(_BLOCK_ENTRIES // columns, self.count // 2))
            ):
                yield slice(outer.start + span.start, outer.start + span.stop), block[span, :]


def alpha_groups(factor: Factor, targets: int) -> list[slice]:
    """Return the factor's alphas in groups whose coefficients are multiplied at once."""
    return spans(
        len(factor.which), max(1, min(_BLOCK_ENTRIES // len(factor.filters), 256) // targets)
    )


def filtered(space: Space, factor: Factor, group: slice, rotated: Array) -> Array:
    """Return ``diag(filters) Sᵀ rhs`` for each alpha of a group, side by side."""
    filters = space.asarray(factor.filters[:, group], factor.dtype)
    stacked: Array = space.xp.reshape(
        filters[:, :, None] * rotated[:, None, :], (rotated.shape[0], -1)
    )
    return stacked
