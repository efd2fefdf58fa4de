"""What leave-one-out and folds share: factors of a Gram matrix at several alphas, and predictions.

Each factor has ``H⁻¹ = S diag(filters) Sᵀ``. Rows times S, and Sᵀ times the right-hand sides,
then serve every alpha that shares the S.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from rcgls_backends.interface.arrays import FLOAT32_ROUNDOFF, ROUNDOFF, Array, Host, spans
from rcgls_backends.interface.space import Inverse, Space

from .._direct.normal import MANY
from .._driver.regression import Regression
from .._preconditioners.spectral import Eigen
from .._problems.side import Side
from .._problems.targets import block_entries
from ._interpolation import Interpolation, interpolation

#: The relative error that is allowed in held-out residuals, by a cautious estimate.
ACCURACY = 2e-4
#: The most entries in a block of predictions or of coefficients.
_BLOCK_ENTRIES = 1 << 20
#: Blocks of predictions, each with its alpha's place in the factor and its span of the rows.
Predictions = Iterator[tuple[int, slice, Array]]


class Factor(NamedTuple):
    #: The positions of the alphas that it serves.
    which: Host
    S: Inverse
    #: A column for each of those alphas.
    filters: Host
    #: For each, about the relative error of what it predicts.
    slip: Host
    dtype: Any
    #: How to predict at most of the alphas from the predictions at a few.
    shortcut: Interpolation | None = None

    def rotate(self, rows: Array) -> Array:
        """Return ``rows @ S``."""
        return self.S.transposed_times(rows.T).T if self.S.matrix is None else rows @ self.S.matrix


def cancelled(side: Side) -> Array:
    """Return what centring takes from each diagonal entry, if it comes after the sums."""
    is_late = side.B.view.shift is not None and side.dense_flops()[1]
    return side.magnitudes - side.diagonal if is_late else side.space.zeros(side.size)


def spectral_factor(
    job: Regression, eigen: Eigen, lost: Array, alphas: Host, which: Host, dtype: Any
) -> Factor:
    """Return the factor for those of the alphas at which one eigendecomposition is accurate."""
    space = job.space
    size = abs(eigen.values[-1]) + float(space.xp.sum(lost))
    slip = eigen.slip(alphas[which], 4 * ROUNDOFF * size)
    if dtype != space.dtype:
        # Products with the eigenvectors, unlike the Gram matrix, do not square the condition.
        slip = slip + 2 * FLOAT32_ROUNDOFF * np.sqrt(1 + slip / (4 * ROUNDOFF))
    good, vectors = slip < ACCURACY, space.cast(eigen.vectors, dtype)
    S = Inverse(lambda v: vectors @ v, lambda v: vectors.T @ v, vectors)
    which, slip, shortcut = which[good], slip[good], None
    if job.count >= MANY and len(which):
        tol, roundoff = (1e-11, ROUNDOFF) if dtype == space.dtype else (1e-5, FLOAT32_ROUNDOFF)
        shortcut = interpolation(np.abs(eigen.values), alphas[which], tol, roundoff)
    slip = slip if shortcut is None else slip + shortcut.error
    return Factor(which, S, eigen.filters(alphas[which]), slip, dtype, shortcut)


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
        self._step = max(1024, _BLOCK_ENTRIES // width)
        self._known: dict[int, Array] = {}

    def __getitem__(self, span: slice) -> Array:
        """Return the rows of a span from `blocks`."""
        start = span.start - span.start % self._step
        if start not in self._known:
            if not self._kept:
                self._known.clear()
            self._known[start] = self._make(slice(start, min(start + self._step, self.count)))
        return self._known[start][span.start - start : span.stop - start, :]

    def height(self, columns: int) -> int:
        """Return the rows whose product with that many columns is of a bounded size."""
        return max(256, min(_BLOCK_ENTRIES // columns, self.count // 2))

    def blocks(self, height: int) -> Iterator[tuple[slice, Array]]:
        """Yield each span and its rows."""
        for outer in spans(self.count, self._step):
            for inner in spans(outer.stop - outer.start, height):
                span = slice(outer.start + inner.start, outer.start + inner.stop)
                yield span, self[span]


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


def predictions(job: Regression, factor: Factor, rows: Rows, rotated: Array) -> Predictions:
    """Yield ``rows diag(filters) rotated`` in blocks, for each of the factor's alphas."""
    if factor.shortcut is not None:
        yield from _interpolated(job, factor, factor.shortcut, rows, rotated)
        return
    k = rotated.shape[1]
    for group in alpha_groups(factor, k):
        coefficients = filtered(job.space, factor, group, rotated)
        for span, block in rows.blocks(rows.height(coefficients.shape[1])):
            yield from side_by_side(group, span, block @ coefficients)


def side_by_side(group: slice, span: slice, fitted: Array) -> Predictions:
    """Yield the predictions of each alpha of a group, which `filtered` has laid side by side."""
    k = fitted.shape[1] // (group.stop - group.start)
    for i, slot in enumerate(range(group.start, group.stop)):
        yield slot, span, fitted[:, i * k : (i + 1) * k]


def _interpolated(
    job: Regression, factor: Factor, shortcut: Interpolation, rows: Rows, rotated: Array
) -> Predictions:
    space, reshape, count = job.space, job.space.xp.reshape, len(shortcut.nodes)
    filters = space.asarray(factor.filters.T[shortcut.nodes, None, :], factor.dtype)
    weights = space.asarray(shortcut.weights.T, factor.dtype)
    room = 2 * block_entries(job.operand.matrix, job.targets)
    for span, block in rows.blocks(max(32, room // (count * max(rotated.shape)))):
        known = reshape(reshape(filters * block, (-1, rows.width)) @ rotated, (count, -1))
        for group in spans(len(factor.which), count):
            fitted = weights[group, :] @ known
            for i, slot in enumerate(range(group.start, group.stop)):
                yield slot, span, reshape(fitted[i, :], (-1, rotated.shape[1]))
