"""The shortest solution of singular normal equations, such as a full set of dummies gives."""

from __future__ import annotations

import math

import numpy as np

from rcgls_backends.interface.arrays import ROUNDOFF, Array, Host, scaled
from rcgls_backends.interface.operator import columns_of

from .bound import probes
from .data import Data
from .factor import Factor, Gram

#: A combination of columns is null if it is within this many roundoffs of zero, times the sum of
#: the square roots of the matrix's sides. That is no more than a QR factorisation would accept.
_NULL_ROUNDOFFS = 4
#: Rounding errors of more rows than this do not add up further.
_MOST_ROWS = 10_000
#: A single row may be left with this share of its size, which allows for the vector's own error.
_NULL_IN_A_ROW = 1e-10
#: More null vectors than this are checked through this many random mixtures of them.
_MIXTURES = 4


class PseudoInverse(Factor):
    """H's pseudo-inverse, from an eigendecomposition of H with its columns scaled to unit size.

    Scaling keeps columns in small units from passing for null ones. The null space is then taken
    back to the original units, where the answer is made orthogonal to it.
    """

    kind, name = "pseudo-inverse", "the pseudo-inverse"

    def __init__(self, gram: Gram, alpha: float) -> None:
        super().__init__(gram, gram.magnitudes)
        space, xp = self.space, self.space.xp
        shift = gram.shift(alpha)
        scale = (self.magnitudes + shift) ** -0.5
        values, vectors = space.eigh(scale[:, None] * space.symmetric(gram.matrix, shift) * scale)
        vectors = scale[:, None] * vectors
        nullity = int(xp.count_nonzero(values <= gram.roundoff * max(float(values[-1]), 1.0)))
        #: Null vectors, each of which has unit length in the scaled columns.
        self.null, self.values = vectors[:, :nullity], values[nullity:]
        self.matrix = scaled(gram.live, vectors[:, nullity:])
        #: Until `confirm` has looked at the rows, a null vector may only be a nearly null one.
        self.is_trusted = False
        self._scale, self._null_size = scale if gram.live is None else scale * gram.live, 0.0
        if nullity:
            # Householder QR is accurate row by row only when the larger rows come first.
            order = np.argsort(-space.to_host(xp.max(xp.abs(self.null), axis=1)))
            basis = space.take(xp.linalg.qr(space.take(self.null, order))[0], np.argsort(order))
            self.matrix = self.matrix - space.matmul(basis, space.matmul(basis.T, self.matrix))
            self._null_size = float(xp.sum(self.magnitudes[:, None] * basis**2)) ** 0.5

    def confirm(self, data: Data) -> bool:
        """Tell whether the null vectors are B's, and not just lost in squaring it."""
        space, (size, nullity) = self.space, self.null.shape
        if nullity in (0, size):
            return False
        null = self.null
        if nullity > _MIXTURES:
            null = space.matmul(null, space.asarray(probes(nullity)[:, :_MIXTURES]))
        # Centring again removes what the first time left of a large mean.
        image = data.centred(data.matmul(scaled(self.gram.live, null)))
        product = data.rmatmul(image)
        # The part of the image that other columns explain is only the null vector's own error.
        explained = space.dot(product, self.solve(product, np.zeros(1)))
        squares = float(space.xp.max(space.dot(image, image) - explained))
        rows = min(image.shape[0], _MOST_ROWS)
        cutoff = _NULL_ROUNDOFFS * ROUNDOFF * (math.sqrt(size) + math.sqrt(rows))
        self.is_trusted = squares <= cutoff**2 and self._annuls_every_row(data, image)
        return self.is_trusted

    def _annuls_every_row(self, data: Data, image: Array) -> bool:
        """Large rows can hide small ones, so each row is judged by its own size too."""
        xp = self.space.xp
        data.work.epochs += 0.5
        sizes = columns_of(data.matrix.T).column_squares(self._scale**2)
        sizes = scaled(data.weights, sizes[:, None])
        return bool(xp.all((image * image <= _NULL_IN_A_ROW**2 * sizes) | (sizes == 0)))

    def forward(self, v: Array) -> Array:
        return self.space.matmul(self.matrix.T, v)

    def backward(self, v: Array) -> Array:
        return self.space.matmul(self.matrix, v)

    def filters(self, alphas: Host) -> Array:
        return self.space.ones(len(alphas)) / self.values[:, None]

    def null_space_errors(self, inverse_norms: Host, z_norms: Host, norms: Host) -> Host:
        """Rounding turns the null space, and removing the answer's part in it cancels."""
        if not self.is_trusted:
            return np.full(len(norms), np.inf)
        largest_scale = float(self.space.xp.max(self._scale))
        return np.asarray(self._null_size * inverse_norms * norms + largest_scale * z_norms)
