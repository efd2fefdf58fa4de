"""The random matrices S from which the paper's methods take their directions ``SSᵀg``.

These are drawn on the host. Coordinate sketches come an epoch at a time, so that a device
receives their indices at once. A `DrawingStepper` draws uniform ones for itself.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from rcgls_backends.dispatch import store_in
from rcgls_backends.interface.arrays import Array, Host, is_sparse, to_host
from rcgls_backends.interface.steps import Blocks

from .._problems.options import COORDINATE_SKETCHES, Sketch
from .._problems.side import Side


class Coordinates:
    """An S of scaled columns of the identity, whose products read only that block of B."""

    def __init__(self, side: Side, indices: Host, scales: Host) -> None:
        self.side, self.indices, self.block = side, indices, side.block(indices)
        self.roots = side.space.asarray(np.sqrt(scales))[:, None]

    def times(self, w: Array) -> Array:
        """Return ``Sw``."""
        return self.side.space.scatter_rows(self.roots * w, self.indices, self.side.size)

    def matvec(self, w: Array) -> Array:
        """Return ``BSw``."""
        return self.block.matvec(self.roots * w)

    def sketched_descent(self, residual: Array, linear_term: Array) -> Array:
        """Return ``Sᵀ(Bᵀr + linear_term)``, the sketched descent."""
        return self.roots * (
            self.block.rmatvec(residual) + self.side.space.take(linear_term, self.indices)
        )

    def hessian(self, alpha: float) -> Array:
        """Return the upper triangle of ``SᵀHS``."""
        space = self.side.space
        gram = self.side.B.view.columns(self.indices).gram(space.dtype)
        return (gram + alpha * space.eye(len(self.indices))) * self.roots * self.roots.T

    def updated_descent(self, known: Array, w: Array) -> Array:
        """Return an estimate of the whole descent, with this block's entries read from w."""
        space = self.side.space
        change = w / self.roots - space.take(known, self.indices)
        return known + space.scatter_rows(change, self.indices, self.side.size)


class General:
    """Any S, with the methods of `Coordinates`. Each product reads the whole of B."""

    def __init__(self, side: Side, drawn: Any) -> None:
        self.side, self.S = side, store_in(side.space, drawn)

    def times(self, w: Array) -> Array:
        return self.S.matmul(w)

    def matvec(self, w: Array) -> Array:
        return self.side.matvec(self.times(w))

    def sketched_descent(self, residual: Array, linear_term: Array) -> Array:
        self._descent = self.side.rmatvec(residual) + linear_term
        return self.S.T.matmul(self._descent)

    def hessian(self, alpha: float) -> Array:
        S = self.times(self.side.space.eye(self.S.shape[1]))
        BS = self.side.B.view.matmul(S)
        return BS.T @ BS + alpha * (S.T @ S)

    def updated_descent(self, known: Array, w: Array) -> Array:
        return self._descent


DrawnSketch = Coordinates | General


class Sampler:
    """Draws one solve's sketches: `blocks` if `coordinates` is true, and else `matrix`.

    `diagonal` returns H's diagonal, which only the "norm" sketch needs. With `contiguous`, the
    "partition" sketch has blocks of neighbouring coordinates.
    """

    def __init__(
        self,
        sketch: str | Sketch,
        size: int,
        block_size: int,
        diagonal: Callable[[], Host],
        contiguous: bool,
        rng: np.random.Generator,
    ) -> None:
        self.sketch, self.size, self.q, self.rng = sketch, size, block_size, rng
        self.steps = -(-size // block_size)
        self.coordinates = sketch in COORDINATE_SKETCHES
        #: A caller's first draw, made early to see which kind of sketch it is.
        self._first_draw: list[Any] = []
        if sketch == "partition":
            self._partition = np.arange(size) if contiguous else rng.permutation(size)
        elif sketch == "norm":
            self._diagonal = diagonal()
            if not self._diagonal.any():
                self._diagonal = np.ones(size)
        elif not isinstance(sketch, str):
            self._first_draw = [sketch.draw(size, block_size, rng)]
            self.coordinates = np.ndim(self._first_draw[0]) == 1

    def blocks(self) -> Blocks:
        """Return an epoch's blocks of coordinates."""
        size, q, steps, rng = self.size, self.q, self.steps, self.rng
        if self.sketch == "uniform":
            return Blocks(self._distinct().ravel(), q * np.arange(steps + 1), np.ones(q * steps))
        if self.sketch == "norm":
            draws = list(rng.choice(size, (steps, q), p=self._diagonal / self._diagonal.sum()))
        elif self.sketch == "partition":
            draws = [self._partition[q * i : q * (i + 1)] for i in rng.integers(steps, size=steps)]
        else:
            draws = [self._callers_draw() for _ in range(steps)]
        # A coordinate drawn twice in a block counts twice in SSᵀ.
        step_of = np.repeat(np.arange(steps), [len(draw) for draw in draws])
        keys, counts = np.unique(step_of * size + np.concatenate(draws), return_counts=True)
        indices = keys % size
        scales = counts / (self._diagonal[indices] if self.sketch == "norm" else 1.0)
        return Blocks(indices, np.searchsorted(keys, size * np.arange(steps + 1)), scales)

    def _distinct(self) -> Host:
        """Return, for each step, q distinct coordinates in order."""
        size, q, rng = self.size, self.q, self.rng
        if q * q > 2 * size:  # Most blocks drawn with replacement would have a repeat.
            draws, to_draw = np.empty((self.steps, q), np.int64), np.arange(self.steps)
        else:
            draws = np.sort(rng.integers(size, size=(self.steps, q)), axis=1)
            to_draw = np.flatnonzero((draws[:, 1:] == draws[:, :-1]).any(axis=1))
        for step in to_draw:
            draws[step] = np.sort(rng.choice(size, q, replace=False, shuffle=False))
        return draws

    def matrix(self) -> Any:
        """Return one step's S."""
        size, rng = self.size, self.rng
        if self.sketch == "gaussian":
            return rng.standard_normal((size, self.q))
        if self.sketch == "count":
            from scipy.sparse import csr_array

            signs, buckets = rng.choice([-1.0, 1.0], size), rng.integers(self.q, size=size)
            return csr_array((signs, buckets, np.arange(size + 1)), shape=(size, self.q))
        return self._callers_draw()

    def _callers_draw(self) -> Any:
        """Return the next draw of a caller's sketch, checked, since kernels will index by it."""
        assert not isinstance(self.sketch, str)
        draw = (
            self._first_draw.pop()
            if self._first_draw
            else self.sketch.draw(self.size, self.q, self.rng)
        )
        draw = draw if is_sparse(draw) else to_host(draw)
        if self.coordinates:
            valid = draw.ndim == 1 and draw.dtype.kind in "iu" and len(draw) > 0
            valid = valid and draw.min() >= 0 and draw.max() < self.size
        else:
            valid = draw.ndim == 2 and draw.shape[0] == self.size and draw.dtype.kind in "biuf"
            valid = valid and draw.shape[1] > 0 and np.isfinite(draw.sum())
        if valid:
            return draw.astype(np.int64) if self.coordinates else draw
        raise ValueError(
            f"sketch.draw must always return integers from 0 to {self.size - 1}, or always a "
            f"finite real matrix with {self.size} rows; it returned {draw.dtype} {draw.shape}."
        )
