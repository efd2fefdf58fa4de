"""The few operations that a method may ask of a matrix.

Vectors are float64 arrays of shape ``(length, k)``, one column a target, whatever type
the matrix is stored in. Scalars are arrays of shape ``(k,)`` and stay on the device.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from .array_api.space import Space
    from .array_api.steps import Stepper
    from .view import View

Array: TypeAlias = Any
Host: TypeAlias = NDArray[Any]

#: A conjugated direction is dropped once it may hold this many rounding errors.
DRIFT_LIMIT = 1e5
#: A block step that gains less than this share of recent steps' gains had a gradient of
#: rounding errors alone. It counts as zero, which restarts the momentum as 0/0 = 0 does.
NEGLIGIBLE_FALL = 1e-18
#: What is left of a recent gain after each further step.
FADE = 0.9


@dataclass(frozen=True)
class Quadratic:
    """The Hessian ``H = NᵀN + alpha I - L diag(signs) Lᵀ`` that block steps work on.

    ``N = diag(row_scale) M diag(column_scale)``, where a scale of None means ones. Centring
    and pinned directions both arrive as columns of L, so no kernel knows about either.
    """

    row_scale: Array | None
    column_scale: Array | None
    alpha: float
    low_rank: Array
    signs: Host
    #: One over H's diagonal, and 0 for a coordinate that cannot move. Blocks of several
    #: coordinates, whose steps are searched for, need it only roughly.
    gains: Array


class Blocks(NamedTuple):
    """Blocks of distinct coordinates, on the host: block i is ``bounds[i]:bounds[i + 1]``.

    A step moves along ``gains * gradient`` on its block, so gains are the diagonal of SSᵀ.
    """

    indices: Host
    bounds: Host
    gains: Host


class Move(NamedTuple):
    """The net effect of a run of steps."""

    delta: Array
    #: ``N @ delta``.
    image: Array
    #: The product of delta with the negative gradient at the start.
    slope: Array
    #: Each coordinate's negative gradient when it was last visited.
    seen: Array
    #: The passes over the matrix that it took, if it is a sweep.
    passes: float = 1.0


#: ``sweep(offset, residual, rng)``, where the negative gradient is ``offset + Nᵀ residual``.
Sweeper: TypeAlias = Callable[[Array, Array, np.random.Generator], Move]


class Shortened(NamedTuple):
    """``QᵀM`` for a Q with orthonormal columns that span M's, and the product with ``Qᵀ``."""

    matrix: Matrix
    #: Keeps a vector's products with the columns exactly, even where the copy was rounded.
    rotate: Callable[[Array], Array]


class Traits(NamedTuple):
    """What the planner may know about a backend's costs."""

    #: Float64 matrix-multiply flops that take as long as one stored entry takes in an epoch.
    flops_per_entry: float
    #: The block size that fills the hardware; 1 where single coordinates are compiled.
    block_size: int
    #: Whether a sweep over the columns costs little more than a pass.
    sweeps: bool = True
    #: The number of row partitions on a cluster, and 0 elsewhere.
    partitions: int = 0


class Matrix(ABC):
    """A stored matrix M. It is only ever read."""

    name: str
    space: Space
    shape: tuple[int, int]
    #: The float type in which answers are returned.
    dtype: Any
    #: The number of stored entries.
    entries: int
    sparse: bool
    #: Whether columns can be read one at a time at full speed with no re-ordered copy.
    by_columns: bool
    traits: Traits
    #: Whether this matrix's view offers `gram` and `triangle`.
    factorable: bool = True
    #: Whether `count_sketch` is available.
    sketches: bool = False

    @property
    @abstractmethod
    def T(self) -> Matrix:
        """The transpose, sharing this matrix's storage."""

    @abstractmethod
    def matmul(self, v: Array) -> Array:
        """Return ``M @ v`` as a new array."""

    @abstractmethod
    def column_squares(self, weights: Array | None) -> Array:
        """Return ``sum_i weights[i] * M[i, j]**2`` for each column j."""

    @abstractmethod
    def dense_rows(self, start: int, stop: int) -> Array:
        """Return those rows as a dense array of any real type, which may be a view."""

    @abstractmethod
    def columns(self, indices: Host) -> Matrix:
        """Return the matrix of those columns, for products with one block."""

    def normal(self, z: Array, t: Array | None, scale: Array | None) -> tuple[Array, Array]:
        """Return ``r = t - scale * (M @ z)`` and ``Mᵀ(scale * r)``, in one read if possible."""
        image = scaled(scale, self.matmul(z))
        r = -image if t is None else t - image
        return r, self.T.matmul(scaled(scale, r))

    def row_lengths(self) -> Host | None:
        """Return the entries in each row, where they differ and are quick to count."""
        return None

    def shortened(self) -> Shortened | None:
        """Return a matrix of fewer rows with the same Gram matrix, if sweeps would gain by it."""
        return None

    def sparse_gram(self, weights: Array | None) -> Array | None:
        """Return the upper triangle of ``Mᵀ diag(weights) M``, if that beats dense blocks."""
        return None

    def gram_flops(self) -> float:
        """Return the cost of the Gram matrix, in dense float64 flops."""
        return float(self.shape[0]) * self.shape[1] ** 2

    def count_sketch(self, buckets: Host, weights: Host, size: int) -> Array | None:
        """Add each weighted row to its bucket, in float32; None if the backend does not."""
        return None

    def view(self, scale: Array | None = None, mean: Array | None = None) -> View:
        """Return ``diag(scale) (M - 1 meanᵀ)`` without forming it."""
        from .view import View

        return View.of(self, scale, mean)

    def stepper(self, quadratic: Quadratic, momentum: bool) -> Stepper:
        """Return the machinery for block steps over this matrix's columns."""
        from .array_api.steps import Stepper

        return Stepper(self, quadratic, momentum)

    def lazy_stepper(self, quadratic: Quadratic) -> Stepper:
        """Return a stepper with momentum whose cost follows each block's nonzeros."""
        raise ValueError(
            f"method='rcgls-sparse' runs on NumPy and SciPy input only, not on {self.name}; "
            "use method='rcgls', which has the same iterates."
        )

    def sweeper(self, quadratic: Quadratic, block_size: int, seed: int) -> Sweeper:
        """Return a sweep: one step on each block of a fixed partition, in shuffled order."""
        size = self.shape[1]
        indices = np.arange(size)
        if self.sparse or self.by_columns:
            # Strided dense columns are only fast side by side, so they stay in order.
            indices = np.random.default_rng(seed).permutation(size)
        bounds = np.append(np.arange(0, size, block_size), size)
        stepper = self.stepper(quadratic, momentum=False)
        stepper.load(Blocks(indices, bounds, self.space.to_host(quadratic.gains)[indices]))
        return lambda offset, r, rng: stepper.run(rng.permutation(len(bounds) - 1), offset, r)

    def close(self) -> None:  # noqa: B027
        """Release what a solve holds outside this process."""


def scaled(scale: Array | None, v: Array) -> Array:
    """Return v with each row multiplied by its scale; None means ones."""
    return v if scale is None else scale[:, None] * v
