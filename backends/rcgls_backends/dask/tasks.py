"""What runs on a worker. Each task is a pure function of a chunk and some host vectors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..cpu.space import CpuSpace
from ..cpu.storage import store
from ..cuda.storage import store_on_device
from ..interface.arrays import Array, Host, is_sparse, library
from ..interface.operator import FusedSweeps, Operator, Sparse, columns_of
from ..interface.steps import Quadratic
from ..interface.summation import accurate_matmul, accurate_product
from ..interface.view import View


class Chunk:
    """A checked block of A's rows."""

    def __init__(self, block: Any, shape: tuple[int, int]) -> None:
        if not (is_sparse(block) or hasattr(block, "strides")) or np.ma.is_masked(block):
            raise ValueError(
                f"A has chunks of type {type(block).__name__}; use A.map_blocks to make them "
                "NumPy, SciPy sparse or CuPy."
            )
        if block.dtype == object:  # As a frame with columns of several types gives.
            block = block.astype(float)
        if block.shape != shape or block.dtype.kind not in "biuf":
            raise ValueError(
                f"A has a {block.dtype} chunk of shape {block.shape} where it declares real "
                f"numbers of shape {shape}; rebuild A with the right chunks and dtype."
            )
        self._block = block
        self.matrix = store_on_device(block) if library(block) == "cupy" else store(block)

    def __reduce__(self) -> tuple[Any, ...]:
        # A chunk that is spilled or moved leaves its views and copies behind.
        return Chunk, (self._block, self.matrix.shape)

    def __sizeof__(self) -> int:
        # The scheduler must see that moving this is costly, or it would steal its tasks.
        block = self._block
        names = ("data", "indices", "indptr", "row", "col") if is_sparse(block) else ()
        parts = [getattr(block, name) for name in names if hasattr(block, name)] or [block]
        return sum(getattr(part, "nbytes", 0) for part in parts)


def call(task: Callable[..., tuple[Any, ...]], chunk: Chunk, *arguments: Any) -> tuple[Any, ...]:
    """Run a task on a chunk's own device, moving its float arrays there and back."""
    space = chunk.matrix.space

    def send(value: Any) -> Any:
        floats = isinstance(value, np.ndarray) and value.dtype.kind == "f"
        return space.asarray(value) if floats else value

    with space.active(), np.errstate(all="ignore"):
        return tuple(map(space.to_host, task(chunk.matrix, *map(send, arguments))))


def on_chunk(task: Callable[..., Any], chunk: Chunk, *arguments: Any) -> Any:
    """Run a task that moves its own arguments and results."""
    with chunk.matrix.space.active(), np.errstate(all="ignore"):
        return task(chunk.matrix, *arguments)


def describe(matrix: Operator) -> tuple[Array, Array]:
    """Return the totals to add up, and the dual's block size and the longest row to list."""
    totals = [matrix.entries, View(matrix).gram_flops()[0], isinstance(matrix, Sparse)]
    return np.array(totals, float), np.array([[matrix.T.rates.block_size, matrix.terms]])


def product(matrix: Operator, transposed: bool, v: Array) -> tuple[Array]:
    return ((matrix.T if transposed else matrix).matmul(v),)


def accurate(matrix: Operator, transposed: bool, v: Array) -> tuple[Array]:
    return (accurate_matmul(matrix.T if transposed else matrix, v),)


def squares(matrix: Operator, transposed: bool, weights: Array | None) -> tuple[Array]:
    return (columns_of(matrix.T if transposed else matrix).column_squares(weights),)


def normal(matrix: Operator, *arguments: Any) -> tuple[Array, Array]:
    scale, ones, mean, z, t = arguments
    return View(matrix, scale, None, ones, mean).normal(z, t)


def gram(matrix: Operator, scale: Array, ones: Array, mean: Array, dtype: Any) -> tuple[Array]:
    return (View(matrix, scale, None, ones, mean).gram(dtype),)


def triangle(matrix: Operator, scale: Array, ones: Array, mean: Array) -> tuple[Array]:
    return (View(matrix, scale, None, ones, mean).triangle(),)


def sweep(
    matrix: Operator,
    common: Quadratic,
    column_scale: Array | None,
    low_rank: Array,
    diagonal: Array,
    block_size: int,
    seeds: tuple[int, int],
    offset: Array,
    residual: Array,
    alphas: list[float],
) -> tuple[Array, ...]:
    """Sweep this chunk's rows, on the dual side, against a private copy of the residual."""
    quadratic = replace(common, column_scale=column_scale, low_rank=low_rank, diagonal=diagonal)
    if not isinstance(matrix.T, FusedSweeps):
        raise ValueError("method='sweep' cannot read such chunks; convert A with astype(float).")
    sweeper = matrix.T.sweeper(quadratic, block_size, seeds[0])
    return sweeper(offset, residual, np.array(alphas), np.random.default_rng(seeds[1]))[:4]


def add(parts: list[Host]) -> Host:
    return np.asarray(sum(parts[1:], parts[0]))


def stack(parts: list[Host]) -> Host:
    return np.concatenate(parts)


def add_accurately(stacked: Host, count: int) -> Host:
    """Add up that many equal parts, which `stack` joined."""
    parts = stacked.reshape(count, -1)
    total = accurate_product(CpuSpace(), parts.T, np.ones((count, 1)))
    return np.asarray(total).reshape(-1, stacked.shape[1])


def refactor(parts: list[Host]) -> Host:
    return np.asarray(CpuSpace().triangle(parts))


def merge(rules: tuple[Callable[[list[Host]], Host], ...], *results: tuple[Host, ...]) -> Any:
    """Combine several tasks' results, field by field."""
    return tuple(rule([result[i] for result in results]) for i, rule in enumerate(rules))
