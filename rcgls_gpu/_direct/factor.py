"""Factorisations of ``H = G + alpha diag(penalty)``, and the choice between them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from rcgls_backends.interface.arrays import FLOAT32_ROUNDOFF, ROUNDOFF, Array, Host, scaled
from rcgls_backends.interface.caching import cached_property
from rcgls_backends.interface.space import Space

from .._planning import costs

#: The roundoffs of a factorisation and its solves, besides one for each unknown.
_LEAST_ROUNDOFFS = 64
#: The error of an eigendecomposition, in roundoffs of the largest eigenvalue.
_EIGENVALUE_ROUNDOFFS = 16
#: Products below this lose digits to underflow, so no magnitude is taken to be smaller.
_LEAST_MAGNITUDE, _LEAST_FLOAT32_MAGNITUDE = 1e-280, 1e-28
#: The usual error of an entry of a float32 H, in roundoffs.
_FLOAT32_ROUNDOFFS = 8
#: In a QR factor, this share of its squares keeps a column that has no penalty independent.
_LEAST_SHIFT = 1e-20


@dataclass
class Gram:
    """A symmetric matrix G, with a bound on its rounding errors as `Moments` describes it."""

    space: Space
    matrix: Array
    magnitudes: Array
    roundoffs: float
    penalty: Array | None = None
    #: 0 for each unknown that is known to be zero and 1 for the rest, or None if none is.
    live: Array | None = None

    def __post_init__(self) -> None:
        self.size = self.matrix.shape[0]
        self.is_float32 = bool(self.matrix.dtype != self.space.dtype)
        self.unit_roundoff = FLOAT32_ROUNDOFF if self.is_float32 else ROUNDOFF
        #: The relative error of an entry of H, once it has been formed and factored.
        self.roundoff = (self.roundoffs + self.size + _LEAST_ROUNDOFFS) * self.unit_roundoff
        #: The sum of the magnitudes. It is not finite if G is not.
        self.total = float(self.space.xp.sum(self.magnitudes))
        self.least_penalty = 1.0 if self.penalty is None else float(self.space.xp.min(self.penalty))

    @property
    def typical_roundoff(self) -> float:
        """What `roundoff` comes to as a rule, since rounding errors mostly cancel."""
        if self.is_float32:
            return _FLOAT32_ROUNDOFFS * FLOAT32_ROUNDOFF
        return float((self.roundoff * ROUNDOFF) ** 0.5)

    def data_share(self, alphas: Host) -> Host:
        """Bound the norm of ``√G`` beside that of ``√H``. It is 1 unless alpha dwarfs G."""
        total = self.total + _LEAST_MAGNITUDE
        return np.asarray(total**0.5 / np.maximum(alphas * self.least_penalty, total) ** 0.5)

    @cached_property
    def filler(self) -> Array:
        """A diagonal that keeps H regular at the unknowns that are known to be zero."""
        assert self.live is not None
        return (1.0 - self.live) * (self.total / self.size or 1.0)

    def shift(self, alpha: float) -> Array:
        """Return the diagonal that turns G into H."""
        shift = alpha * (self.space.ones(self.size) if self.penalty is None else self.penalty)
        return shift if self.live is None else shift + self.filler

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """The float64 eigenvalues, in rising order, and the T of `Eigendecomposition`."""
        space, matrix = self.space, self.matrix
        if self.live is not None:
            matrix = space.symmetric(matrix, space.cast(self.filler, matrix.dtype))
        # Scaling the unknowns turns the penalty into the identity.
        scale = None if self.penalty is None else space.cast(self.penalty**-0.5, matrix.dtype)
        if scale is not None:
            matrix = scale[:, None] * matrix * scale
        values, vectors = space.eigh(matrix)
        live = None if self.live is None else space.cast(self.live, matrix.dtype)
        return space.cast(values, space.dtype), scaled(live, scaled(scale, vectors))


class Factor(ABC):
    """``H⁻¹ = T diag(filters) Tᵀ``, at one alpha or at all of them.

    Wherever a method takes `alphas`, it takes one for each column, or one for them all.
    """

    kind: str
    name: str
    #: T.
    matrix: Array

    def __init__(self, gram: Gram, magnitudes: Array) -> None:
        self.gram, self.space = gram, gram.space
        #: G's magnitudes, raised if the factorisation spreads rounding errors among the unknowns.
        self.magnitudes = magnitudes + (
            _LEAST_FLOAT32_MAGNITUDE if gram.is_float32 else _LEAST_MAGNITUDE
        )

    @abstractmethod
    def forward(self, v: Array) -> Array:
        """Return ``Tᵀ v``, for a v in G's float type."""

    @abstractmethod
    def backward(self, v: Array) -> Array:
        """Return ``T v``, for a v in G's float type."""

    @abstractmethod
    def filters(self, alphas: Host) -> Array:
        """Return the diagonal between T and Tᵀ in float64, a column for each alpha."""

    def solve(self, rhs: Array, alphas: Host) -> Array:
        """Return ``H⁻¹ rhs`` in G's float type."""
        cast, dtype = self.space.cast, self.gram.matrix.dtype
        return self.backward(self.forward(cast(rhs, dtype)) * cast(self.filters(alphas), dtype))

    def null_space_errors(self, inverse_norms: Host, z_norms: Host, norms: Host) -> Host | None:
        """Return x's error along H's null space for each unit of roundoff, if it has one."""
        return None

    def sizes(self, alphas: Host) -> Array:
        """Return s, a column for each alpha, such that H's error is ``roundoff s sᵀ`` at most."""
        gram, shifts = self.gram, self.space.asarray(alphas)[None, :]
        sizes = self.space.xp.sqrt(self.magnitudes[:, None] + scaled(gram.penalty, shifts))
        return scaled(gram.live, sizes)


class Cholesky(Factor):
    """One alpha's factor. Its accuracy does not depend on the units of the columns."""

    kind, name = "cholesky", "a Cholesky factor"

    def __init__(self, gram: Gram, upper: Array) -> None:
        super().__init__(gram, gram.magnitudes)
        self.upper, self._inverse = upper, gram.space.invert(upper)

    @classmethod
    def of(cls, gram: Gram, alpha: float) -> Cholesky | None:
        """Return the factor, or None if H is not positive definite once it is rounded."""
        upper = gram.space.cholesky(gram.matrix, gram.shift(alpha))
        return None if upper is None else cls(gram, upper)

    @cached_property
    def matrix(self) -> Array:  # type: ignore[override]
        inverse = self._inverse.matrix
        return self.space.triangular_inverse(self.upper) if inverse is None else inverse

    def forward(self, v: Array) -> Array:
        return self._inverse.transposed_times(v)

    def backward(self, v: Array) -> Array:
        return self._inverse.times(v)

    def filters(self, alphas: Host) -> Array:
        return self.space.ones(self.gram.size, len(alphas))

    def solve(self, rhs: Array, alphas: Host) -> Array:
        return self.backward(self.forward(self.space.cast(rhs, self.gram.matrix.dtype)))


class QR(Cholesky):
    """The same factor from the rows themselves, so that the condition number is not squared."""

    kind, name = "qr", "a QR factorisation"

    @classmethod
    def of_root(cls, gram: Gram, root: Array, alpha: float) -> QR | None:
        """Return the factor, given the R of a QR factorisation of B, or None if H is singular."""
        space, xp, shift = gram.space, gram.space.xp, gram.shift(alpha)
        shift = xp.where(shift > 0, shift, _LEAST_SHIFT * space.dot(root, root))
        upper = space.triangle([root, space.eye(gram.size) * xp.sqrt(shift)])
        pivots = xp.abs(space.diagonal(upper))
        return cls(gram, upper) if bool(xp.all((pivots > 0) & xp.isfinite(pivots))) else None


class Eigendecomposition(Factor):
    """Every alpha's factor. Columns in small units suffer the errors of those in large ones."""

    kind, name = "eigendecomposition", "an eigendecomposition"

    def __init__(self, gram: Gram) -> None:
        xp, (values, vectors) = gram.space.xp, gram.spectrum
        penalty = gram.space.ones(gram.size) if gram.penalty is None else gram.penalty
        #: The eigenvalues, in rising order, without their signs.
        self.values, self.matrix = xp.abs(values), vectors
        error = _EIGENVALUE_ROUNDOFFS * gram.unit_roundoff * self.values[-1]
        #: A lower bound on the least eigenvalue, with its sign.
        self.least_value = values[0] - error
        # A kernel may be indefinite. Dropping the signs is then an error beyond rounding.
        negative = xp.abs(values[0] + error) - (values[0] + error)
        spread = error / gram.roundoff + negative / gram.typical_roundoff
        super().__init__(gram, gram.magnitudes + spread * penalty)

    def forward(self, v: Array) -> Array:
        return self.space.matmul(self.matrix.T, v)

    def backward(self, v: Array) -> Array:
        return self.space.matmul(self.matrix, v)

    def filters(self, alphas: Host) -> Array:
        filters: Array = 1.0 / (self.values[:, None] + self.space.asarray(alphas))
        return filters


def factors(
    gram: Gram,
    alphas: Host,
    unsettled: Host,
    extra_flops: float = 0.0,
    last_resort: Callable[[float], Factor | None] = lambda alpha: None,
) -> Iterator[tuple[Factor, Host]]:
    """Yield factors, each with the indices of the `unsettled` alphas that it is to serve.

    The caller clears `unsettled` for the alphas that a factor served well enough. The rest get a
    slower and more accurate one: an eigendecomposition first if it is the quickest, then Cholesky,
    then the caller's `last_resort`. `extra_flops` is the caller's own work for each further factor.
    """
    if not np.isfinite(gram.total):
        return
    count, cube = np.count_nonzero(unsettled), float(gram.size) ** 3
    one_by_one = count * costs.CHOLESKY * cube + (count - 1) * (extra_flops + gram.space.call_flops)
    together = 0.0 if "spectrum" in vars(gram) else costs.EIGENDECOMPOSITION * cube
    if count > 1 and gram.least_penalty > 0 and together < one_by_one:
        yield Eigendecomposition(gram), np.flatnonzero(unsettled)
    for index in np.flatnonzero(unsettled):
        for build in (partial(Cholesky.of, gram), last_resort):
            factor = build(float(alphas[index])) if unsettled[index] else None
            if factor is not None:
                yield factor, np.array([index])
            del factor  # The next one is as large as G.
