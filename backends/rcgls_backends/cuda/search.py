"""The vector work around each pass of ``sweep``, in the six launches of `search.cu`."""

from __future__ import annotations

import math
from typing import Any

from ..interface.arrays import Array, Host
from ..interface.steps import DRIFT_LIMIT, SLOPE_FLOOR, SWEEP_MEMORY, Move, SweepSearch
from .runtime import VECTOR_BLOCKS, Kernel
from .space import CudaSpace
from .structs import Struct

#: MOST_DEFLATED and SLOTS in `search.cu`, and the doubles in its Sums and its Memory.
_MOST_DEFLATED, _SLOTS = 8, SWEEP_MEMORY + 1
_SUMS_FIELDS, _MEMORY_FIELDS = 2 * _MOST_DEFLATED + _SLOTS + 1, 2 * _SLOTS
#: The kernels take one target at a time. Beyond this many, cuBLAS's products read less.
_MOST_TARGETS = 4
#: Each warp ends with sums over its lanes, which should be spread over a few entries.
_ENTRIES_PER_THREAD = 4
_NAMES = ("along", "deflate", "excess", "propose", "conjugate", "move")


def sweep_search(
    space: CudaSpace,
    shape: tuple[int, int],
    deflation: tuple[Array, Array, Array] | None,
    alpha: float,
    targets: int,
) -> SweepSearch | None:
    """Do `FusedSearch.sweep_search` for a matrix of that shape."""
    if targets > _MOST_TARGETS or (deflation and deflation[0].shape[1] > _MOST_DEFLATED):
        return None
    return _Search(space, shape, deflation, alpha, targets)


class _Search:
    """A `SweepSearch` that neither waits nor uploads."""

    def __init__(
        self,
        space: CudaSpace,
        shape: tuple[int, int],
        deflation: tuple[Array, Array, Array] | None,
        alpha: float,
        k: int,
    ) -> None:
        self.space, self.alpha, (self.rows, self.size) = space, alpha, shape
        self.deflated = deflation[0].shape[1] if deflation else 0
        self.bases = [space.packed(basis) for basis in deflation] if deflation else [None] * 3
        self.kernels = {name: Kernel(f"search_{name}") for name in _NAMES}
        self.memory, self.newest = space.scalars(k, _MEMORY_FIELDS), 0
        empty = space.cupy.empty
        self._use_ring(empty((_SLOTS, self.size, k)), empty((_SLOTS, self.rows, k)))

    def _use_ring(self, directions: Any, products: Any) -> None:
        self.directions, self.products, self.k = directions, products, directions.shape[2]
        U, BU, HU = self.bases
        self.struct = Struct(
            "search",
            "Search",
            rows=self.rows,
            size=self.size,
            k=self.k,
            alpha=self.alpha,
            drift_limit=DRIFT_LIMIT,
            floor=SLOPE_FLOOR,
            deflated=self.deflated,
            U=U,
            BU=BU,
            HU=HU,
            directions=directions,
            products=products,
        )

    def _launch(self, name: str, length: int, *arguments: object) -> None:
        threads = math.ceil(length / _ENTRIES_PER_THREAD)
        operands = self.struct.argument, self.sums, *arguments
        self.kernels[name](threads, *operands, targets=self.k, most=VECTOR_BLOCKS)

    def deflate(self, linear_term: Array, residual: Array) -> Array:
        self.sums = self.space.scalars(self.k, _SUMS_FIELDS)
        if self.deflated:
            linear_term, residual = self.space.packed(linear_term), self.space.packed(residual)
            self._launch("along", max(self.rows, self.size), linear_term, residual)
            self._launch("deflate", self.size, linear_term)
        return linear_term

    def step(
        self, move: Move, z: Array, residual: Array, travelled: Array, remembered: int
    ) -> tuple[Array, Array, Array]:
        space, packed, longer = self.space, self.space.packed, max(self.rows, self.size)
        delta, residual = packed(move.delta), packed(residual)
        ring, scalars = (self.memory, self.newest), (packed(move.slope), packed(travelled))
        next_z, next_travelled = space.cupy.empty(z.shape), space.cupy.empty(self.k)
        next_memory = space.scalars(self.k, _MEMORY_FIELDS)
        if self.deflated:
            self._launch("excess", self.size, delta)
        self._launch("propose", longer, *ring, delta, packed(move.product))
        self._launch("conjugate", longer, *ring, *scalars)
        outputs = next_z, next_memory, next_travelled
        self._launch("move", longer, *ring, remembered, *scalars, packed(z), residual, *outputs)
        self.memory, self.newest = next_memory, (self.newest + 1) % _SLOTS
        return next_z, residual, next_travelled

    def forget(self, targets: Array) -> None:
        self.memory = self.space.xp.where(targets[:, None], 0.0, self.memory)

    def keep(self, targets: Host) -> None:
        take = self.space.take
        self.memory = take(self.memory, targets)
        self._use_ring(take(self.directions, targets, axis=2), take(self.products, targets, axis=2))
