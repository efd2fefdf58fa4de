"""What runs on a worker. Each task is a pure function of a chunk and some host vectors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .. import as_matrix, is_sparse
from ..cpu.space import CpuSpace
from ..protocol import Array, Host, Matrix, Quadratic


class Chunk:
    """A checked block of A's rows."""

    def __init__(self, block: Any, shape: tuple[int, int]) -> None:
        if not (is_sparse(block) or hasattr(block, "strides")) or np.ma.is_masked(block):
            raise ValueError(
                f"A has chunks of type {type(block).__name__}; use A.map_blocks to make them "
                "NumPy, SciPy sparse or CuPy."
            )
        if block.shape != shape or block.dtype.kind not in "biuf":
            raise ValueError(
                f"A has a {block.dtype} chunk of shape {block.shape} where it declares real "
                f"numbers of shape {shape}; rebuild A with the right chunks and dtype."
            )
        self.matrix = as_matrix(block)

    def __sizeof__(self) -> int:
        # The scheduler must see that moving this is costly, or it would steal its tasks.
        return self.matrix.entries * (12 if self.matrix.sparse else 8)


def call(task: Callable[..., tuple[Any, ...]], chunk: Chunk, *arguments: Any) -> tuple[Any, ...]:
    """Run a task on a chunk's own device, moving its float arrays there and back."""
    space = chunk.matrix.space

    def send(value: Any) -> Any:
        floats = isinstance(value, np.ndarray) and value.dtype.kind == "f"
        return space.asarray(value) if floats else value

    with space.active(), np.errstate(all="ignore"):
        return tuple(map(space.to_host, task(chunk.matrix, *map(send, arguments))))


def describe(matrix: Matrix) -> tuple[Array, Array]:
    """Return the entries and Gram flops to add up, and the dual's block size to list."""
    totals = [matrix.entries, matrix.gram_flops(), matrix.sparse]
    return matrix.space.asarray(totals), matrix.space.asarray([matrix.T.traits.block_size])


def product(matrix: Matrix, transposed: bool, v: Array) -> tuple[Array]:
    return ((matrix.T if transposed else matrix).matmul(v),)


def squares(matrix: Matrix, transposed: bool, weights: Array | None) -> tuple[Array]:
    return ((matrix.T if transposed else matrix).column_squares(weights),)


def normal(matrix: Matrix, scale: Array, mean: Array, z: Array, t: Array) -> tuple[Array, Array]:
    return matrix.view(scale, mean).normal(z, t)


def gram(matrix: Matrix, scale: Array, mean: Array, dtype: Any) -> tuple[Array]:
    return (matrix.view(scale, mean).gram(dtype),)


def triangle(matrix: Matrix, scale: Array, mean: Array) -> tuple[Array]:
    return (matrix.view(scale, mean).triangle(),)


def sweep(
    matrix: Matrix,
    common: Quadratic,
    column_scale: Array | None,
    low_rank: Array,
    gains: Array,
    block_size: int,
    seeds: tuple[int, int],
    offset: Array,
    residual: Array,
) -> tuple[Array, ...]:
    """Sweep this chunk's rows, on the dual side, against a private copy of the residual."""
    quadratic = replace(common, column_scale=column_scale, low_rank=low_rank, gains=gains)
    sweeper = matrix.T.sweeper(quadratic, block_size, seeds[0])
    return sweeper(offset, residual, np.random.default_rng(seeds[1]))[:4]


def add(parts: list[Host]) -> Host:
    return np.asarray(sum(parts[1:], parts[0]))


def stack(parts: list[Host]) -> Host:
    return np.concatenate(parts)


def refactor(parts: list[Host]) -> Host:
    return np.asarray(CpuSpace().triangle(parts))


def merge(rules: tuple[Callable[[list[Host]], Host], ...], *results: tuple[Host, ...]) -> Any:
    """Combine several tasks' results, field by field."""
    return tuple(rule([result[i] for result in results]) for i, rule in enumerate(rules))
