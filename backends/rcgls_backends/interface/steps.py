"""What fused block steps take and return. The solvers hold the plain versions that they match."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from .arrays import ROUNDOFF, Array, Host

#: A conjugated direction is dropped once it may hold this many rounding errors.
DRIFT_LIMIT = 1e5
#: A block step whose decrease is less than this share of recent steps' had a gradient of
#: rounding errors alone. It counts as zero, which restarts the momentum as 0/0 = 0 does.
NEGLIGIBLE_DECREASE = 1e-18
#: What is left of a recent decrease after each further step.
FADE = 0.9
#: The most passes to which `sweep` conjugates each new one.
SWEEP_MEMORY = 8
#: A pass whose slope is below this share of the squared numbers that the residual has been
#: through is mostly rounding errors. The descent is then no longer orthogonal to the old passes.
SLOPE_FLOOR = (2e3 * ROUNDOFF) ** 2


@dataclass(frozen=True)
class Quadratic:
    """The Hessian that block steps work on, less alpha: ``NᵀN - L diag(signs) Lᵀ``.

    ``N = diag(row_scale) M diag(column_scale)``, where a scale of None means ones. Centring
    and deflation both arrive as columns of L, so no kernel knows about either.
    """

    row_scale: Array | None
    column_scale: Array | None
    low_rank: Array
    signs: Host
    #: Its diagonal. Blocks of several coordinates, whose steps are searched for, need it roughly.
    diagonal: Array


class Blocks(NamedTuple):
    """Blocks of distinct coordinates, on the host: block i is ``bounds[i]:bounds[i + 1]``."""

    indices: Host
    bounds: Host
    #: The diagonal of SSᵀ at each index: a step moves along this times the descent.
    scales: Host


class Move(NamedTuple):
    """The net effect of a run of steps."""

    delta: Array
    #: ``N @ delta``.
    product: Array
    #: The product of delta with the descent, which is the negative gradient, at the start.
    slope: Array
    #: Each coordinate's descent when it was last visited.
    last_descent: Array
    #: The passes over the matrix that it took, if it is a sweep.
    passes: float = 1.0


class Stepper(Protocol):
    """Exact line searches along sketched gradients. The descent is ``offset + Nᵀ residual``."""

    def load(self, blocks: Blocks) -> None:
        """Take the blocks that the next runs will name, all at once."""

    def run(self, order: Host, offset: Array, residual: Array) -> Move:
        """Take one step on each of the loaded blocks in `order`."""

    def keep(self, targets: Host) -> None:
        """Drop every right-hand side but these."""


@runtime_checkable
class DrawingStepper(Protocol):
    """A capability of a `Stepper` on a device, which would otherwise wait for the host's draws."""

    def draw(self, bounds: Host, seed: int) -> None:
        """Load equally wide blocks, each of distinct coordinates that are drawn uniformly."""


class Sweeper(Protocol):
    """One shuffled pass of steps. Only sweeps of single coordinates take unequal `alphas`."""

    def __call__(
        self, offset: Array, residual: Array, alphas: Host, rng: np.random.Generator
    ) -> Move: ...


@runtime_checkable
class BoundedSweeper(Protocol):
    def bounded(
        self,
        offset: Array,
        residual: Array,
        alphas: Host,
        rng: np.random.Generator,
        lower: Array | None,
    ) -> Move:
        """Sweep, keeping each coordinate's move at or above `lower`."""


class SweepSearch(Protocol):
    """The vector work of ``sweep``: `deflate` comes before each pass, and `step` after it."""

    def deflate(self, linear_term: Array, residual: Array) -> Array:
        """Return the linear term after an exact step along the deflation. It may overwrite it."""

    def step(
        self, move: Move, z: Array, residual: Array, travelled: Array, remembered: int
    ) -> tuple[Array, Array, Array]:
        """Conjugate a pass's move and search along it. Return the three arrays, updated.

        Only the residual may be overwritten. The newest `remembered` directions are kept, which
        may not be more than `SWEEP_MEMORY`, nor fewer than at the last step.
        """

    def forget(self, targets: Array) -> None:
        """Forget the directions of the targets where this is true."""

    def keep(self, targets: Host) -> None:
        """Drop every target but these."""


@runtime_checkable
class FusedSearch(Protocol):
    """A capability of a matrix."""

    def sweep_search(
        self, deflation: tuple[Array, Array, Array] | None, alpha: float, targets: int
    ) -> SweepSearch | None:
        """Return fused kernels, or None where they would not pay. `deflation` is U, BU and HU."""


def partition(size: int, block_size: int, contiguous: bool, seed: int) -> tuple[Host, Host]:
    """Return the indices and bounds of blocks that hold each coordinate once."""
    indices = np.arange(size) if contiguous else np.random.default_rng(seed).permutation(size)
    return indices, np.append(np.arange(0, size, block_size), size)


def sweep_of_steps(
    stepper_at: Callable[[float], Stepper],
    diagonal: Host,
    block_size: int,
    contiguous: bool,
    seed: int,
) -> Sweeper:
    """Return a sweep made of a stepper's steps, which have no momentum, scaled by the diagonal."""
    indices, bounds = partition(len(diagonal), block_size, contiguous, seed)

    @lru_cache(1)
    def loaded(alpha: float) -> Stepper:
        stepper, shifted = stepper_at(alpha), diagonal[indices] + alpha
        scales = np.divide(1.0, shifted, out=np.zeros_like(shifted), where=shifted > 0)
        stepper.load(Blocks(indices, bounds, scales))
        return stepper

    def sweep(offset: Array, residual: Array, alphas: Host, rng: np.random.Generator) -> Move:
        return loaded(float(alphas[0])).run(rng.permutation(len(bounds) - 1), offset, residual)

    return sweep
