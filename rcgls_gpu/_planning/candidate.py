"""One way to solve a request: its predicted cost, and how to build it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from rcgls_backends.interface.arrays import Array

from .._preconditioners.base import Builder, Preconditioner
from .._problems.options import MethodName
from .._problems.problem import Problem
from .._problems.side import Side
from .._stopping.criterion import Criterion
from ..methods._base import Method
from .request import Request


class Setup(NamedTuple):
    """What a method is built from."""

    request: Request
    problem: Problem
    preconditioner: Preconditioner | None
    criterion: Criterion
    #: The first z, or None for zero.
    start: Array | None
    #: Whether `start` is known to lie in B's row space.
    start_in_row_space: bool


@dataclass(frozen=True, eq=False)
class Candidate:
    """A method, on a side, with a preconditioner."""

    #: The name that the plan reports. Nothing branches on it.
    method: MethodName
    build: Callable[[Candidate, Setup], Method]
    side: Side
    why: str
    #: The expected time for each alpha, in epochs.
    cost: float
    #: If `cost` is only a lower bound: does the work to return the candidate with its true cost,
    #: or None if it turns out not to apply.
    refine: Callable[[], Candidate | None] | None = None
    #: Makes the preconditioner for the method, the stopping criterion or both.
    preconditioner: Builder | None = None
    block_size: int | None = None
    #: Whether most of the work is in float32. Outer steps and checks are always in float64.
    float32: bool = False
    #: The vectors of length n + d that it keeps for each column.
    vectors: int = 6
    #: Whether its cost hardly depends on the spectrum, so that it can replace a slow iteration.
    is_direct: bool = False
    #: Whether its factor is as accurate as LAPACK's solvers. What it cannot bound, no iteration
    #: can, and its answer is the best to be had.
    is_stable: bool = False
    #: Makes a stopping criterion of its own, in place of one that rests on H's spectrum.
    criterion: Callable[[Problem], Criterion] | None = None
    #: Whether its iterates stay in B's row space, and so tend to the shortest solution.
    stays_in_row_space: bool = False
    #: If its rate of convergence is known beforehand, the epochs in which the error falls by e.
    time_constant: float = math.inf
    #: Whether its columns may have different alphas.
    mixes_alphas: bool = False
    #: Whether all of a target's alphas take their steps from the products of one.
    shares_krylov_space: bool = False
    #: The epochs after which unconverged columns go to another candidate.
    epoch_limit: float = math.inf


#: A row of a planner's table. It returns None where it does not apply.
Row = Callable[[Request], Candidate | None]


def applicable(rows: list[Row], request: Request) -> list[Candidate]:
    """Return the candidates of the rows that apply."""
    return [candidate for row in rows if (candidate := row(request)) is not None]
