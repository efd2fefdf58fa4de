"""Build the methods of the paper: ``rcgls``, ``rcgls-sparse``, ``grcd`` and ``ridge-sketch``."""

from __future__ import annotations

import numpy as np

from rcgls_backends.interface.arrays import Array
from rcgls_backends.interface.operator import FusedSteps, LazySteps, columns_of

from .._problems.least_squares import GramSide
from .._problems.options import Sketch
from .._problems.problem import Problem
from ._base import Method
from ._rcgls import Rcgls
from ._rcgls_fused import FusedRcgls
from ._rcgls_sparse import RcglsSparse
from ._ridge_sketch import RidgeSketch
from ._sketches import Sampler


def sketched_method(
    name: str,
    problem: Problem,
    start: Array | None,
    *,
    sketch: str | Sketch | None,
    block_size: int,
    float32: bool,
    rng: np.random.Generator,
) -> Method:
    """Return the named method, ready to run, in the fastest form that the backend offers."""
    side, matrix = problem.side, problem.side.matrix
    sampler = Sampler(
        sketch or "uniform",
        side.size,
        block_size,
        lambda: side.space.to_host(side.diagonal) + problem.alphas[0],
        matrix.contiguous_blocks and matrix.rates.block_size > 1 and matrix.rates.sweeps,
        rng,
    )
    if sampler.coordinates:
        columns_of(matrix)  # Raises an error if A is only an operator.
    if name == "ridge-sketch":
        return RidgeSketch(problem, start, sampler)

    if name == "rcgls-sparse":
        if not sampler.coordinates:
            raise ValueError(
                "method='rcgls-sparse' needs a sketch of coordinates; use method='rcgls'."
            )
        if isinstance(matrix, LazySteps):
            return FusedRcgls(problem, start, sampler, name, float32)
        return RcglsSparse(problem, start, sampler)

    if sampler.coordinates and isinstance(side, GramSide) and isinstance(matrix, FusedSteps):
        return FusedRcgls(problem, start, sampler, name, float32)
    return Rcgls(problem, start, sampler, momentum=name == "rcgls")
