"""The symmetric matrix that kernel ridge regression solves with."""

from __future__ import annotations

from typing import Any

from rcgls_backends.array_api.kernel import SymmetricKernel
from rcgls_backends.dispatch import as_matrix
from rcgls_backends.interface.arrays import Array, is_sparse
from rcgls_backends.interface.caching import cached_property
from rcgls_backends.interface.memory import capacity
from rcgls_backends.interface.operator import Operator
from rcgls_backends.interface.space import Space

from .._problems.inputs import numeric_array
from .._problems.positive_definite import System
from .._progress import Progress
from .kernel import Kernel
from .points import Points
from .precomputed import symmetric_part

NOT_FINITE = "The kernel of X contains NaN or infinity; rescale X, or change the kernel."
#: By default, K is stored if it takes at most this share of the device's memory.
_MEMORY_SHARE = 0.25
#: Any device has room for this many bytes, and asking for its size takes a small fit's time.
_ALWAYS_STORED = 1 << 24


class WeightedKernel:
    """``√W K √W`` among the training rows, stored if it takes at most `cache_size` megabytes."""

    def __init__(
        self,
        kernel: Kernel,
        X: Any,
        on_backend: Operator,
        roots: Array | None,
        cache_size: float | None,
        progress: Progress,
    ) -> None:
        space, size = on_backend.space, on_backend.shape[0]
        self.is_semidefinite = kernel.is_semidefinite
        self.roundoffs = 0.0
        self._dense_points: Array | None = None
        self.matrix: Operator
        if kernel.is_precomputed:
            X = numeric_array("X", X)
            self.matrix = symmetric_part(on_backend, X, roots)
            #: Whether the matrix is a dense array, which the direct solver can factor.
            self.is_dense = not is_sparse(X)
            return
        points = Points.of(X, space)
        entries = kernel.entries(points, points)
        unstored = SymmetricKernel(entries if roots is None else entries.scaled(roots), size)
        self.is_dense = _can_store(space, size, cache_size)
        self.matrix = as_matrix(unstored.stored(progress.show)) if self.is_dense else unstored
        self.roundoffs = entries.roundoffs
        self._dense_points = None if points.is_sparse else points.array

    @cached_property
    def system(self) -> System:
        """The matrix as the iterative solver needs it."""
        try:
            return System(self.matrix, self._dense_points, self.roundoffs)
        except ValueError:
            raise ValueError(NOT_FINITE) from None


def _can_store(space: Space, size: int, megabytes: float | None) -> bool:
    needed = 8 * size**2
    if megabytes is not None:
        return needed <= megabytes * 2**20
    return needed <= _ALWAYS_STORED or needed <= _MEMORY_SHARE * capacity(space)
